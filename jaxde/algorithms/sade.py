"""The first self-adaptive DEs. Each takes any argument of `DE`, in place of the paper's choice."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.de import DE, PopulationSize
from jaxde.algorithms.recipe import Part, recipe
from jaxde.core import Draws
from jaxde.operators.control.inherited import Inherited
from jaxde.operators.mutation.differential import Differential
from jaxde.operators.mutation.switching import Switching
from jaxde.operators.mutation.weighted import WeightedSum
from jaxde.operators.pool import Contest, Entry, Pool
from jaxde.operators.repair import clip, redraw
from jaxde.operators.slots import Adaptive
from jaxde.pytree import Record, put, static, take

_CROSSED = 3  # SaDE's strategies that have a crossover; they come first
_BINS = 100


def JDE(*, population_size: PopulationSize = 100, **parts: Part) -> DE:
    """jDE (Brest et al. 2006): rand/1/bin in which each member carries its own F and CR.

    It is the cheapest adaptive DE, and strong on separable problems with many minima.

    Args:
        population_size: The number of members.
        **parts: Other arguments of `DE`.
    """
    return recipe(parts, population_size, control=Inherited(), repair=clip)


def SaDE(*, population_size: PopulationSize = 50, period: int = 50, **parts: Part) -> DE:
    """SaDE (Qin, Huang and Suganthan 2009): four strategies, each used as often as it succeeds.

    They are rand/1/bin, rand/2/bin, current-to-best/2/bin and current-to-rand/1.

    Args:
        population_size: The number of members.
        period: The generations over which successes are remembered.
        **parts: Other arguments of `DE`.
    """
    to_rand = WeightedSum({"target": 1}, {"r2": 1, "r3": -1}, pull={"r1": 1, "target": -1}, K=_K)
    mutations = Differential(), Differential("rand", 2), Differential("target", 2, True), to_rand
    mutation = Switching(mutations, period=period)
    control = _MedianRates(mutation.period)
    return recipe(parts, population_size, mutation=mutation, control=control, repair=redraw)


def _K(draws: Draws, pool: Pool) -> Array:
    return draws.uniform()


def _strategies(pool: Pool) -> Array:
    """With a mutation of the user's there is only one."""
    return pool.settings.get(Entry.STRATEGY, jnp.zeros(pool.count, jnp.int32))


class _Successes(Record):
    """Successful CRs, counted by strategy and bin; and where each recent candidate was counted."""

    counts: Array
    cells: Array


class _MedianRates(Adaptive[_Successes]):
    """F ~ Normal(0.5, 0.3), and CR ~ Normal(a strategy's median successful CR, 0.1) in [0, 1]."""

    period: int = static(default=50)

    def init(self, draws: Draws, pool: Pool) -> _Successes:
        cells = jnp.full(self.period * pool.capacity, _CROSSED * _BINS, jnp.int32)
        return _Successes(jnp.zeros(_CROSSED * _BINS, jnp.int32), cells)

    def choose(self, memory: _Successes, draws: Draws, pool: Pool) -> dict[str, Array]:
        below = jnp.cumsum(memory.counts.reshape(_CROSSED, _BINS), axis=1)
        medians = (jnp.sum(2 * below < below[:, -1:], axis=1) + 0.5) / _BINS
        medians = jnp.where(below[:, -1] > 0, medians, draws.uniform(_CROSSED))
        medians = jnp.where(pool.made > len(memory.cells), medians, 0.5)
        strategy = _strategies(pool)
        center = take(medians, jnp.minimum(strategy, _CROSSED - 1))
        ends = (jax.lax.erf((end - center) / (0.1 * 2**0.5)) for end in (0, 1))
        CR = center + 0.1 * 2**0.5 * jax.lax.erf_inv(draws.uniform(pool.count, *ends))
        F = 0.5 + 0.3 * draws.normal(pool.count)
        return {Entry.F: F, Entry.CR: jnp.where(strategy < _CROSSED, jnp.clip(CR, 0, 1), 1)}

    def learn(self, memory: _Successes, draws: Draws, pool: Pool, contest: Contest) -> _Successes:
        bins = jnp.minimum((pool.CR[:, 0] * _BINS).astype(jnp.int32), _BINS - 1)
        cells = jnp.where(contest.no_worse, _strategies(pool), _CROSSED) * _BINS + bins
        rows = (pool.made + jnp.arange(pool.count, dtype=jnp.int32)) % len(memory.cells)
        counts = memory.counts.at[take(memory.cells, rows)].add(-1, mode="drop")
        return _Successes(counts.at[cells].add(1, mode="drop"), put(memory.cells, rows, cells))
