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
    r"""jDE (Brest et al. 2006): self-adaptive DE in which each member has its own F and CR.

    It has the least overhead of the adaptive variants, and is strong on separable, multimodal
    problems. A trial vector is made by rand/1/bin with the F and CR of its target vector. With
    probability 0.1 each, they are first drawn again:

    .. math::

        F \sim U(0.1, 1)

        CR \sim U(0, 1)

    Here :math:`U` is the uniform distribution. New values survive only if the trial vector does.
    The recipe returns a `DE` with the parts `Inherited()` and `clip`.

    It is a poor choice for rotated, ill-conditioned problems and for small budgets. Use `Auto`
    there.

    Args:
        population_size: The number of members.
        **parts: Other arguments of `DE`, such as `start` or `constraints`. Any of them replaces
            the recipe's own part; but a `control` that chooses neither F nor CR is added to it.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> def rastrigin(x):  # multimodal, with its global minimum at (1, 1)
        ...     return jnp.sum((x - 1) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))
        >>> algorithm = jaxde.JDE()
        >>> result = jaxde.minimize(rastrigin, [(-5, 5)] * 2, algorithm=algorithm, target=1e-5)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """
    return recipe(parts, population_size, control=Inherited(), repair=clip)


def SaDE(*, population_size: PopulationSize = 50, period: int = 50, **parts: Part) -> DE:
    r"""SaDE (Qin, Huang and Suganthan 2009): self-adaptive DE that chooses among four strategies.

    Use it when you do not know which mutation suits the problem. The strategies are rand/1/bin,
    rand/2/bin, current-to-best/2/bin and current-to-rand/1. A trial vector uses strategy :math:`k`
    with probability :math:`p_k`:

    .. math::

        p_k \propto s_k + 0.01

        F \sim N(0.5, 0.3^2)

        CR \sim N(m_k, 0.1^2)

    Here :math:`s_k` is the strategy's success rate and :math:`m_k` its median successful CR (to
    within 0.01), both over the last `period` generations. CR is truncated to [0, 1]. The recipe
    returns a `DE` with the parts `Switching` and `redraw`.

    It is a poor choice for short runs, since nothing adapts in the first `period` generations, and
    for rotated, ill-conditioned problems. Use `Auto` there.

    Args:
        population_size: The number of members.
        period: The learning period, which is the number of generations that are remembered.
        **parts: Other arguments of `DE`, such as `start` or `constraints`. Any of them replaces
            the recipe's own part; but a `control` that chooses neither F nor CR is added to it.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> def rastrigin(x):  # multimodal, with its global minimum at (1, 1)
        ...     return jnp.sum((x - 1) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))
        >>> algorithm = jaxde.SaDE()
        >>> result = jaxde.minimize(rastrigin, [(-5, 5)] * 2, algorithm=algorithm, target=1e-5)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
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
