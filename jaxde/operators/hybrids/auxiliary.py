"""A second population, of candidates that lost."""

import jax.numpy as jnp

from jaxde.core import Members
from jaxde.draws import Draws
from jaxde.fields import Count
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.pool import Contest, Pool
from jaxde.pytree import put, rarely, static, take, where


class Auxiliary(Adaptive[Members]):
    """Keeps each target's best rejected candidate, and brings the best of those back.

    After Ali and Törn (2004). It goes in `DE(control=...)`. The auxiliary population starts
    empty, so it costs no evaluations.

    Attributes:
        every: The generations between two exchanges.
        count: At an exchange, so many of its best trade places with the worst members, each only
            if it is better.
    """

    every: Count = 10
    count: Count = static(default=2)

    def init(self, draws: Draws, pool: Pool) -> Members:
        return pool.members  # not evaluated, so worse than any candidate

    def learn(self, memory: Members, draws: Draws, pool: Pool, contest: Contest) -> Members:
        held = take(memory, pool.indices)
        better = contest.candidates.fitness.beats(held.fitness)
        enters = contest.tried & ~contest.no_worse & better
        return put(memory, pool.indices, where(enters, contest.candidates, held))

    def revise(self, memory: Members, draws: Draws, pool: Pool) -> tuple[Members, Members]:
        def exchanged() -> tuple[Members, Members]:
            places = jnp.arange(min(self.count, len(pool.x)))
            best = take(memory.fitness.order(), places)
            worst = take(pool.merit.order(), (pool.size - 1 - places) % len(pool.x))
            coming, going = take(memory, best), take(pool.members, worst)
            trades = (places < pool.size) & coming.fitness.beats(going.fitness)
            return (
                put(memory, best, where(trades, going, coming)),
                put(pool.members, worst, where(trades, coming, going)),
            )

        return rarely(pool.context.is_due(self.every), exchanged, (memory, pool.members))
