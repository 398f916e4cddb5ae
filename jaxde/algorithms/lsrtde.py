"""L-SRTDE: F and the pressure of selection follow the rate of success."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.de import DE, PopulationSize
from jaxde.algorithms.recipe import Part, recipe
from jaxde.core import Draws, Members
from jaxde.operators.control.history import clipped_normal, gain_weights, weighted_mean
from jaxde.operators.pool import Contest, Entry, Pool, distinct
from jaxde.operators.repair import redraw
from jaxde.operators.resize import LinearShrinking
from jaxde.operators.selection.classic import Ring
from jaxde.operators.slots import Adaptive
from jaxde.pytree import Record, concatenate, take

_SLOTS = 5


def LSRTDE(*, population_size: PopulationSize = None, **parts: Part) -> DE:
    """L-SRTDE (Stanovov and Semenkin 2024), for large budgets on problems with many minima.

    The members are the latest winners, and the best points so far are kept beside them. The
    paper's winners join at once; here a generation is evaluated as a whole. It plans for the whole
    budget, so it converges only near the end.

    Args:
        population_size: The number of members at the start; by default 20 D.
        **parts: Other arguments of `DE`.
    """
    return recipe(
        parts,
        _size if population_size is None else population_size,
        mutation=_SuccessRate(),
        repair=redraw,
        selection=Ring(),
        resize=LinearShrinking(4),
    )


def _size(dimension: int) -> int:
    return 20 * dimension


class _Memory(Record):
    """The best points so far, in order; the latest rate of success; the means of CR, in a ring."""

    top: Members
    rate: Array
    CR: Array
    next: Array


class _SuccessRate(Adaptive[_Memory]):
    """x + F (pbest - x) + F (a - b): x and a are members, pbest and b are of the best so far."""

    donors: ClassVar[int] = 2

    def init(self, draws: Draws, pool: Pool) -> _Memory:
        return _Memory(pool.members, jnp.full((), 0.5), jnp.ones(_SLOTS), jnp.int32(0))

    def choose(self, memory: _Memory, draws: Draws, pool: Pool) -> dict[str, Array]:
        mean_CR = take(memory.CR, draws.integers(_SLOTS, pool.count))
        return {
            Entry.TARGET: draws.integers(pool.size, pool.count),
            Entry.F: 0.4 + 0.25 * jnp.tanh(5 * memory.rate) + 0.02 * draws.normal(pool.count),
            Entry.CR: clipped_normal(draws, mean_CR, 0.05),
        }

    def __call__(self, draws: Draws, pool: Pool) -> Array:
        memory = pool.memory_of(self)
        leaders = jnp.maximum((0.7 * pool.size * jnp.exp(-7 * memory.rate)).astype(jnp.int32), 2)
        pbest = draws.integers(leaders, pool.count)
        [other] = distinct(draws, pool.size, 1, [pbest])
        # Ranks with weights exp(-3 rank / size), by inverting their distribution.
        share = -jnp.log(draws.uniform(pool.count, math.exp(-3), 1.0)) / 3
        rank = jnp.clip((share * pool.size).astype(jnp.int32), 0, pool.size - 1)
        ahead = take(memory.top.x, pbest) + pool.at(take(pool.merit.order(), rank))
        return pool.targets + pool.F * (ahead - pool.targets - take(memory.top.x, other))

    def learn(self, memory: _Memory, draws: Draws, pool: Pool, contest: Contest) -> _Memory:
        arrivals = contest.merit.only(contest.no_worse | contest.fresh)
        order = concatenate(arrivals, pool.rank(memory.top.outcome)).order()
        top = take(concatenate(contest.candidates, memory.top), order[: len(memory.top.x)])

        tried, successes = contest.tried.sum(), contest.no_worse.sum()
        rate = jnp.where(tried > 0, successes / jnp.maximum(tried, 1), memory.rate)
        realised = (contest.candidates.x != pool.targets).astype(float).mean(axis=1)
        weights = gain_weights(contest) * realised
        mean = jnp.where(weights.any(), weighted_mean(realised, weights), 1)
        written = (successes > 0) & (jnp.arange(_SLOTS) == memory.next)
        CR = jnp.where(written, (memory.CR + mean) / 2, memory.CR)
        return _Memory(top, rate.astype(float), CR, (memory.next + (successes > 0)) % _SLOTS)
