"""The adaptive DEs, from jDE to L-SRTDE: each a recipe, followed by the parts that only it has."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import operators as op
from jaxde._algorithms.de import DE, Part, PopulationSize, recipe
from jaxde._base.pytree import Record, concatenate, put, static, take
from jaxde._base.types import Scalar
from jaxde._core import Draws, Members
from jaxde.operators.control import clipped_normal, gain_weights, weighted_mean
from jaxde.operators.parameters import Probability
from jaxde.operators.pool import Adaptive, Contest, Entry, Pool, distinct
from jaxde.operators.selection import RingInTurn

_CROSSED = 3  # SaDE's strategies that have a crossover; they come first
_BINS = 100  # in which SaDE counts successful CRs
_SLOTS = 5  # of L-SRTDE's history of CR


def JDE(*, population_size: PopulationSize = 100, **parts: Part) -> DE:
    r"""jDE (Brest et al. 2006): self-adaptive DE in which each member has its own F and CR.

    It has the least overhead of the adaptive variants, and is strong on separable, multimodal
    problems. A trial vector is made by rand/1/bin with the F and CR of its target vector. With
    probability 0.1 each, they are first drawn again, uniformly:

    .. math:: F \sim U(0.1, 1), \qquad CR \sim U(0, 1)

    New values survive only if the trial vector does. The parts are `Inherited()` and `clip`. It is
    a poor choice for rotated, ill-conditioned problems and for small budgets: use `Auto` there.

    Args:
        population_size: The number of members.
        **parts: Other arguments of the `DE` that it returns, in place of its own; see there.

    Example:
        >>> from jaxde import JDE, minimize, problems
        >>> rastrigin = problems.rastrigin(2)
        >>> minimize(rastrigin.fun, rastrigin.space, algorithm=JDE(), target=1e-5).message
        'reached the target'
    """
    return recipe(parts, population_size, control=op.Inherited(), repair=op.clip)


def SaDE(*, population_size: PopulationSize = 50, period: int = 50, **parts: Part) -> DE:
    r"""SaDE (Qin, Huang and Suganthan 2009): self-adaptive DE that chooses among four strategies.

    Use it when you do not know which mutation suits the problem. Of rand/1/bin, rand/2/bin,
    current-to-best/2/bin and current-to-rand/1, strategy :math:`k` has the probability :math:`p_k`:

    .. math:: p_k \propto s_k + 0.01, \qquad F \sim N(0.5, 0.3^2), \qquad CR \sim N(m_k, 0.1^2)

    Here :math:`s_k` is the strategy's success rate and :math:`m_k` its median successful CR (to
    within 0.01). CR is truncated to [0, 1]. The parts are `Switching` and `redraw`.

    It is a poor choice for short runs, since nothing adapts in the first `period` generations, and
    for rotated, ill-conditioned problems. Use `Auto` there.

    Args:
        population_size: The number of members.
        period: The learning period: the number of latest generations from which s and m come.
        **parts: Other arguments of the `DE` that it returns, in place of its own; see there.

    Example:
        >>> from jaxde import SaDE, minimize, problems
        >>> rastrigin = problems.rastrigin(2)
        >>> minimize(rastrigin.fun, rastrigin.space, algorithm=SaDE(), target=1e-5).message
        'reached the target'
    """
    crossed = op.Differential(), op.Differential("rand", 2), op.Differential("target", 2, True)
    plain = op.WeightedSum({"target": 1}, {"r2": 1, "r3": -1}, pull={"r1": 1, "target": -1}, K=_K)
    mutation = op.Switching((*crossed, plain), period=period)
    control = _MedianRates(mutation.period)
    return recipe(parts, population_size, mutation=mutation, control=control, repair=op.redraw)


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
    """SaDE's F and CR."""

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


def JADE(
    *,
    population_size: PopulationSize = 100,
    p: Probability = 0.05,
    rate: Scalar = 0.1,
    **parts: Part,
) -> DE:
    r"""JADE (Zhang and Sanderson 2009): adaptive DE with current-to-pbest mutation and an archive.

    It needs no tuning of F and CR, and no budget. A target vector :math:`x` has the mutant vector

    .. math:: v = x + F (x_{pbest} - x) + F (x_a - x_b)

    where :math:`x_{pbest}` is one of the best members, :math:`x_a` is a random member, and
    :math:`x_b` is a random member or a replaced one from the archive. Crossover is binomial. Each
    trial vector draws F from a Cauchy distribution and CR from a normal one, both with scale 0.1.
    Their centers follow the :math:`n` trial vectors that improved on their targets in a generation:

    .. math::

        \mu_F \leftarrow (1 - c) \mu_F + c \frac{\sum F_i^2}{\sum F_i}, \qquad
        \mu_{CR} \leftarrow (1 - c) \mu_{CR} + c \frac{\sum CR_i}{n}

    The parts are `CurrentToPBest(p)` and `SuccessHistory(1, rate=rate, weighted=False)`. It is a
    poor choice for rotated, ill-conditioned problems and for small budgets: use `Auto` there.

    Args:
        population_size: The number of members.
        p: The fraction of the population, counted from the best, from which pbest is drawn.
        rate: The learning rate :math:`c`.
        **parts: Other arguments of the `DE` that it returns, in place of its own; see there.

    Example:
        >>> from jaxde import JADE, minimize, problems
        >>> sphere = problems.sphere(2)
        >>> minimize(sphere.fun, sphere.space, algorithm=JADE(), target=1e-6).message
        'reached the target'
    """
    control = op.SuccessHistory(1, rate=rate, weighted=False)
    return recipe(parts, population_size, mutation=op.CurrentToPBest(p), control=control)


def SHADE(
    *, population_size: PopulationSize = 100, slots: int = 100, winners: bool = False, **parts: Part
) -> DE:
    r"""SHADE (Tanabe and Fukunaga 2013): adaptive DE with a success history of F and CR.

    It is a robust general-purpose DE that needs no budget and has little overhead: `JADE` with a
    memory of many means. Each trial vector draws F and CR around those in a random slot, and p
    uniformly from 2/N to 0.2, for N members. A generation with any improvement sets the next slot:

    .. math::

        \mu_F = \frac{\sum w_i F_i^2}{\sum w_i F_i}, \qquad
        \mu_{CR} = \frac{\sum w_i CR_i}{\sum w_i}

    where :math:`w_i` is how much trial vector :math:`i` improved on its target vector, or 0. The
    parts are `CurrentToPBest` and `SuccessHistory(slots)`. It is a poor choice for rotated,
    ill-conditioned problems and for small budgets, since it converges slowly there: use `Auto`.

    Args:
        population_size: The number of members.
        slots: The length of the memory.
        winners: Archive the successful trial vectors. By default the replaced target vectors are
            archived, as the paper says, but True matches its table of results better.
        **parts: Other arguments of the `DE` that it returns, in place of its own; see there.

    Example:
        >>> from jaxde import SHADE, minimize, problems
        >>> rastrigin = problems.rastrigin(2)
        >>> minimize(rastrigin.fun, rastrigin.space, algorithm=SHADE(), target=1e-5).message
        'reached the target'
    """
    mutation = op.CurrentToPBest(_shade_p, winners=winners)
    return recipe(parts, population_size, mutation=mutation, control=op.SuccessHistory(slots))


def _shade_p(draws: Draws, pool: Pool) -> Array:
    return draws.uniform(pool.count, jnp.minimum(2 / pool.size, 0.2), 0.2)


def LSHADE(
    *, population_size: PopulationSize = None, p: Probability = 0.11, slots: int = 6, **parts: Part
) -> DE:
    r"""L-SHADE (Tanabe and Fukunaga 2014): SHADE with linear population size reduction.

    Use it when the budget is known and only the final result matters. Unlike `Auto`, it is fixed by
    its paper, and so stays the same between releases. Each generation drops the worst members, to

    .. math:: N = \mathrm{round}(N_0 + (4 - N_0) t)

    where :math:`t` is the fraction that is spent of the budget of `minimize` or `init`. Unlike
    `SHADE`, it has a fixed p, and uses the Lehmer mean for CR as well as for F. The parts are
    `CurrentToPBest(p, archive=2.6)`, `SuccessHistory(slots, lehmer_CR=True)` and
    `LinearShrinking(4)`. The loop is compiled for several decreasing population sizes, so that at
    most 1.3 points are computed for each one counted. That makes it slow to compile.

    It is a poor choice if the run may stop early, because it converges only near the end of its
    budget. Use `Auto` or `Restarts(SHADE())` then.

    Args:
        population_size: The initial number of members :math:`N_0`; by default 18 per dimension.
        p: The fraction of the population, counted from the best, from which pbest is drawn.
        slots: The length of the memory.
        **parts: Other arguments of the `DE` that it returns, in place of its own; see there.

    Example:
        >>> from jaxde import LSHADE, minimize, problems
        >>> sphere = problems.sphere(2)
        >>> result = minimize(sphere.fun, sphere.space, algorithm=LSHADE(), max_evaluations=3000)
        >>> bool(result.fun < 1e-6)
        True
    """
    size = _lshade_size if population_size is None else population_size
    mutation, control = op.CurrentToPBest(p, archive=2.6), op.SuccessHistory(slots, lehmer_CR=True)
    return recipe(parts, size, mutation=mutation, control=control, resize=op.LinearShrinking(4))


def _lshade_size(dimension: int) -> int:
    return 18 * dimension


def JSO(*, population_size: PopulationSize = None, **parts: Part) -> DE:
    r"""jSO (Brest, Maucec and Boskovic 2017): L-SHADE with schedules that favor early exploration.

    Like `LSHADE`, it is for runs with a known budget, shrinks its population linearly to 4, and is
    slow to compile. With the fraction :math:`t` of the budget spent, the mutant vector is

    .. math:: v = x + k F (x_{pbest} - x) + F (x_a - x_b), \qquad p = 0.25 (1 - t / 2)

    where the vectors are as in `JADE`, with :math:`x_{pbest}` from the best fraction :math:`p`.

    - :math:`k` is 0.7 until t = 0.2, then 0.8 until t = 0.4, and then 1.2.
    - F is at most 0.7 until t = 0.6.
    - CR is at least 0.7 until t = 0.25, and at least 0.6 until t = 0.5.

    The parts are these limits, `CurrentToPBest`, `LinearShrinking(4)` and
    `SuccessHistory(5, F=0.3, CR=0.8, rate=0.5, lehmer_CR=True, fixed=0.9)`. Like `LSHADE`, it is a
    poor choice if the run may stop early: use `Auto` or `Restarts(SHADE())` then.

    Args:
        population_size: The initial number of members. By default 25 sqrt(D) ln(D) for dimension D,
            and at least 12.
        **parts: Other arguments of the `DE` that it returns, in place of its own; see there.

    Example:
        >>> from jaxde import JSO, minimize, problems
        >>> sphere = problems.sphere(2)
        >>> result = minimize(sphere.fun, sphere.space, algorithm=JSO(), max_evaluations=3000)
        >>> bool(result.fun < 1e-6)
        True
    """
    size = _jso_size if population_size is None else population_size
    history = op.SuccessHistory(5, F=0.3, CR=0.8, rate=0.5, lehmer_CR=True, fixed=0.9)
    mutation, control = _JsoMutation(_jso_p, pull=_jso_pull), (history, _JsoLimits())
    return recipe(parts, size, mutation=mutation, control=control, resize=op.LinearShrinking(4))


def _jso_size(dimension: int) -> int:
    return max(round(25 * math.sqrt(dimension) * math.log(dimension)), 12)


def _jso_p(draws: Draws, pool: Pool) -> Array:
    return 0.25 * (1 - pool.context.progress / 2)


def _jso_pull(draws: Draws, pool: Pool) -> Array:
    progress = pool.context.progress
    return jnp.where(progress < 0.2, 0.7, jnp.where(progress < 0.4, 0.8, 1.2))


class _JsoMutation(op.CurrentToPBest):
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


def LSRTDE(*, population_size: PopulationSize = None, **parts: Part) -> DE:
    r"""L-SRTDE (Stanovov and Semenkin 2024): DE whose F follows the success rate.

    It is for large budgets on multimodal problems with a global structure, such as a rotated bowl
    covered in local minima. The population holds the latest successful trial vectors, and an elite
    set holds the best points so far. A random target vector :math:`x` has the mutant vector

    .. math::

        v = x + F (x_{pbest} - x) + F (x_a - x_b)

        F \sim N(0.4 + 0.25 \tanh(5 s), 0.02^2), \qquad p = 0.7 \exp(-7 s)

    where :math:`s` is the success rate of the last generation. :math:`x_{pbest}` is from the best
    fraction :math:`p` of the elite, :math:`x_b` is any other elite point, and :math:`x_a` is a
    member drawn with a bias toward the best. CR follows a history of its successful values.

    The other parts are `Ring()`, `redraw` and `LinearShrinking(4)`, so like `LSHADE` it is slow to
    compile. A trial vector whose target has been replaced by an earlier one competes with that one.
    But all are made at once, whereas in the paper a success can be a donor in its own generation.

    It is a poor choice for curved valleys, and for runs that may stop early, since it plans for the
    whole budget. Use `Auto` there.

    Args:
        population_size: The initial number of members. By default 20 D, for dimension D.
        **parts: Other arguments of the `DE` that it returns, in place of its own; see there.

    Example:
        >>> from jaxde import LSRTDE, minimize, problems
        >>> sphere = problems.sphere(2)
        >>> result = minimize(sphere.fun, sphere.space, algorithm=LSRTDE(), max_evaluations=3000)
        >>> bool(result.fun < 1e-6)
        True
    """
    size = _size if population_size is None else population_size
    own = {"mutation": _SuccessRate(), "repair": op.redraw, "selection": RingInTurn()}
    return recipe(parts, size, resize=op.LinearShrinking(4), **own)


def _size(dimension: int) -> int:
    return 20 * dimension


class _Memory(Record):
    """The best points so far, in order; the latest rate of success; the means of CR, in a ring."""

    top: Members
    rate: Array
    CR: Array
    next: Array


class _SuccessRate(Adaptive[_Memory]):
    """L-SRTDE's mutation, which also chooses the targets, F and CR."""

    donors: ClassVar[int] = 2

    def init(self, draws: Draws, pool: Pool) -> _Memory:
        return _Memory(pool.members, jnp.full((), 0.5), jnp.ones(_SLOTS), jnp.int32(0))

    def choose(self, memory: _Memory, draws: Draws, pool: Pool) -> dict[str, Array]:
        mean_CR = take(memory.CR, draws.integers(_SLOTS, pool.count))
        target = draws.integers(pool.size, pool.count)
        F = 0.4 + 0.25 * jnp.tanh(5 * memory.rate) + 0.02 * draws.normal(pool.count)
        return {Entry.TARGET: target, Entry.F: F, Entry.CR: clipped_normal(draws, mean_CR, 0.05)}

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
