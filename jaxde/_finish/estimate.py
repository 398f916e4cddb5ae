"""A last look at a noisy or moving objective, so that the result is neither lucky nor stale."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.noise import mean_outcome
from jaxde._base.outcome import fitness_of
from jaxde._base.pytree import index_leaves, static, take, where
from jaxde._base.tally import CallTally, count_spared
from jaxde._base.types import Int
from jaxde._core import Draws, Members, State, best_of
from jaxde._core.loop import Finish, Plan
from jaxde._objective.wrappers import Objective
from jaxde._space import Space

# The points left in each round of the race. The last round chooses nothing, so it is not lucky.
_RIVALS = 8, 4, 2, 1
_RACE_LEAST, _RACE_USUAL, _RACE_MOST = 32, 64, 256
_BUDGET_PARTS = 20  # it takes at most one of them
_BRANCH = 16  # of the draws; the phases of a step have the first few


class FreshEstimate(Finish):
    """Choose again among the best point, the population's center and its best members.

    They are evaluated in the landscape of the last generation. Under noise they race by sequential
    halving (Karnin et al. 2013). The winner's outcome is a mean that had no part in choosing it.
    """

    noisy: bool = static()

    def evaluations(self, dimension: int, budget: int | None) -> int:
        spare = _RACE_USUAL if budget is None else max(budget // _BUDGET_PARTS, 1)
        if not self.noisy:
            return min(spare, _RIVALS[0])
        return spare if spare < _RACE_LEAST else min(spare - spare % _RACE_LEAST, _RACE_MOST)

    def widths(self, space: Space, evaluations: int) -> set[int]:
        return {evaluations // len(_RIVALS) if evaluations >= _RACE_LEAST else evaluations}

    def __call__(self, plan: Plan, state: State, evaluations: int) -> State:
        wanted = jnp.bool_(True) if state.running is None else state.running
        draws = Draws(state.seed).fold(state.asks).branch(_BRANCH)
        generation = jnp.maximum(state.generation - 1, 0)
        (width,) = self.widths(state.space, evaluations)
        rows, places = (jnp.arange(n, dtype=jnp.int32) for n in (width, _RIVALS[0]))

        def evaluate(x: Array, rivals: Int, tally: CallTally | None) -> tuple:
            keys = draws.fold(rivals).keys(width)
            if plan.objective.shared_key:  # the rivals meet the same draws
                keys = keys[rows // rivals]
            inputs = state.space, state.space.values(x), keys, generation, plan.arguments
            return plan.objective.evaluate(*inputs, jnp.broadcast_to(wanted, width), tally)

        def race(carry: tuple, rivals: Array) -> tuple[tuple, Members]:
            (x, tally), whose = carry, rows % rivals
            samples, tally = evaluate(take(x, whose), rivals, tally)
            samples = jax.tree.map(lambda a: a[:, None].repeat(len(x), axis=1), samples)
            means = mean_outcome(samples, whose[:, None] == places[None, :])
            order = fitness_of(means).only(places < rivals).order()
            return (take(x, order), tally), take(Members(x, means), places[:1])

        x = _finalists(state)
        if (recommended := plan.algorithm.recommend(state.search)) is not None:
            x = jnp.where(recommended[1], state.box.clip(recommended[0][None]), x)
        if self.noisy:
            rounds = jnp.array(_RIVALS if evaluations >= _RACE_LEAST else [1], jnp.int32)
            (_, tally), winners = jax.lax.scan(race, (x, state.tally), rounds)
            best = index_leaves(winners, -1)
        else:
            outcome, tally = evaluate(x[:width], 0, state.tally)
            best = best_of(state.best, Members(x[:width], outcome), True)
        nfev = state.nfev + evaluations * wanted - count_spared(state.tally, tally)
        return state.replace(best=where(wanted, best, state.best), nfev=nfev, tally=tally)


def fresh_estimate(objective: Objective) -> Finish | None:
    """The finish that an objective needs, if it needs one."""
    varies = objective.noisy or objective.dynamic
    return FreshEstimate(objective.noisy) if varies and not objective.vector else None


def _finalists(state: State) -> Array:
    x, alive = state.search.members.x, state.search.alive
    leaders = take(state.search.fitness.order(), jnp.arange(_RIVALS[0] - 2) % alive.sum())
    center = state.box.clip(jnp.mean(x, axis=0, where=alive[:, None], keepdims=True))
    return jnp.concatenate([state.best.x, center, take(x, leaders)])
