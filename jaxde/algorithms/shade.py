"""JADE and its descendants. Each takes any argument of `DE`, in place of the paper's choice."""

import math

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.de import DE, PopulationSize
from jaxde.algorithms.recipe import Part, recipe
from jaxde.core import Draws
from jaxde.operators.control.history import SuccessHistory
from jaxde.operators.mutation.pbest import CurrentToPBest
from jaxde.operators.parameters import Probability
from jaxde.operators.pool import Entry, Pool
from jaxde.operators.resize import LinearShrinking
from jaxde.operators.slots import Adaptive
from jaxde.pytree import stored_as, take
from jaxde.types import Scalar


def JADE(
    *,
    population_size: PopulationSize = 100,
    p: Probability = 0.05,
    rate: Scalar = 0.1,
    **parts: Part,
) -> DE:
    """JADE with an archive (Zhang and Sanderson 2009): one running mean each for F and CR.

    Args:
        population_size: The number of members.
        p: The fraction of the members that lead the rest.
        rate: How far the means move in a generation; the paper's c.
        **parts: Other arguments of `DE`.
    """
    control = SuccessHistory(1, rate=rate, weighted=False)
    return recipe(parts, population_size, mutation=CurrentToPBest(p), control=control)


def SHADE(
    *, population_size: PopulationSize = 100, slots: int = 100, winners: bool = False, **parts: Part
) -> DE:
    """Success-history DE (Tanabe and Fukunaga 2013): JADE with a memory of many means.

    It is sturdy and needs no budget, but slow on rotated, ill-conditioned problems.

    Args:
        population_size: The number of members.
        slots: The length of the memory.
        winners: Archive the winning candidates, not the beaten targets as the paper says. Its
            table of results is matched better so.
        **parts: Other arguments of `DE`.
    """
    mutation = CurrentToPBest(_shade_p, winners=winners)
    return recipe(parts, population_size, mutation=mutation, control=SuccessHistory(slots))


def LSHADE(
    *, population_size: PopulationSize = None, p: Probability = 0.11, slots: int = 6, **parts: Part
) -> DE:
    """SHADE with a population that shrinks from 18 D to 4 (Tanabe and Fukunaga 2014).

    It plans for the whole budget, so it converges only near the end.

    Args:
        population_size: The number of members at the start.
        p: The fraction of the members that lead the rest.
        slots: The length of the memory.
        **parts: Other arguments of `DE`.
    """
    return recipe(
        parts,
        _lshade_size if population_size is None else population_size,
        mutation=CurrentToPBest(p, archive=2.6),
        control=SuccessHistory(slots, lehmer_CR=True),
        resize=LinearShrinking(4),
    )


def JSO(*, population_size: PopulationSize = None, **parts: Part) -> DE:
    """jSO (Brest, Maucec and Boskovic 2017): L-SHADE held to wide, cautious steps early on.

    It plans for the whole budget, so it converges only near the end.

    Args:
        population_size: The number of members at the start. By default 25 sqrt(D) ln(D), and no
            fewer than 12, since that is 0 at D = 1.
        **parts: Other arguments of `DE`.
    """
    history = SuccessHistory(5, F=0.3, CR=0.8, rate=0.5, lehmer_CR=True, fixed=0.9)
    return recipe(
        parts,
        _jso_size if population_size is None else population_size,
        mutation=_JsoMutation(_jso_p, pull=_jso_pull),
        control=(history, _JsoLimits()),
        resize=LinearShrinking(4),
    )


@stored_as("_shade_share")
def _shade_p(draws: Draws, pool: Pool) -> Array:
    return draws.uniform(pool.count, jnp.minimum(2 / pool.size, 0.2), 0.2)


def _lshade_size(dimension: int) -> int:
    return 18 * dimension


def _jso_size(dimension: int) -> int:
    return max(round(25 * math.sqrt(dimension) * math.log(dimension)), 12)


@stored_as("_jso_share")
def _jso_p(draws: Draws, pool: Pool) -> Array:
    return 0.25 * (1 - pool.context.progress / 2)


def _jso_pull(draws: Draws, pool: Pool) -> Array:
    progress = pool.context.progress
    return jnp.where(progress < 0.2, 0.7, jnp.where(progress < 0.4, 0.8, 1.2))


class _JsoMutation(CurrentToPBest):
    """In the first half of the run no target is its own leader."""

    def leader(self, draws: Draws, pool: Pool) -> Array:
        leaders = self.leader_count(draws, pool)
        own = pool.of_targets(pool.merit.ranks())
        barred = (own < leaders) & (pool.context.progress < 0.5)
        rank = draws.integers(leaders - barred, pool.count)
        return take(pool.merit.order(), rank + (barred & (rank >= own)))


class _JsoLimits(Adaptive[None]):
    def choose(self, memory: None, draws: Draws, pool: Pool) -> dict[str, Array]:
        progress = pool.context.progress
        least_CR = jnp.where(progress < 0.25, 0.7, jnp.where(progress < 0.5, 0.6, 0.0))
        most_F = jnp.where(progress < 0.6, 0.7, 1.0)
        F, CR = pool.settings[Entry.F], pool.settings[Entry.CR]
        return {Entry.F: jnp.minimum(F, most_F), Entry.CR: jnp.maximum(CR, least_CR)}
