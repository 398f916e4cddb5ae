"""A second population, of candidates that lost."""

import jax.numpy as jnp

from jaxde import checks
from jaxde.draws import Draws
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.population import Members
from jaxde.outcome import merit
from jaxde.pytree import put, rarely, static, take, where


class Auxiliary(Adaptive):
    """Keeps each target's best rejected candidate, and brings the best of those back.

    After Ali and Törn (2004). It goes in `DE(control=...)`. The auxiliary population starts
    empty, so it costs no evaluations.

    Attributes:
        every: The generations between two exchanges.
        count: At an exchange, so many of its best trade places with the worst members, each only
            if it is better.
    """

    every: int = 10
    count: int = static(default=2)

    def __post_init__(self) -> None:
        self._set(every=checks.whole("every", self.every), count=checks.whole("count", self.count))

    def init(self, draws: Draws, pool: Pool) -> Members:
        return pool.members  # not evaluated, so worse than any candidate

    def learn(self, memory: Members, draws: Draws, pool: Pool, contest: Contest) -> Members:
        held = take(memory, pool.indices)
        better = merit(contest.candidates.outcome).beats(merit(held.outcome))
        enters = contest.tried & ~contest.no_worse & better
        return put(memory, pool.indices, where(enters, contest.candidates, held))

    def revise(self, memory: Members, draws: Draws, pool: Pool) -> tuple[Members, Members]:
        def exchanged() -> tuple[Members, Members]:
            places = jnp.arange(min(self.count, len(pool.x)))
            best = take(merit(memory.outcome).order(), places)
            worst = take(pool.merit.order(), (pool.size - 1 - places) % len(pool.x))
            coming, going = take(memory, best), take(pool.members, worst)
            trades = (places < pool.size) & merit(coming.outcome).beats(merit(going.outcome))
            return (
                put(memory, best, where(trades, going, coming)),
                put(pool.members, worst, where(trades, coming, going)),
            )

        context = pool.context
        due = (context.generation % self.every == 0) & (context.turn == 0) & context.running
        return rarely(due, exchanged, (memory, pool.members))
