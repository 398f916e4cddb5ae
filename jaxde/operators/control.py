"""Parts for `DE(control=...)`: they adapt F and CR, or keep an archive."""

import functools
import itertools
import math
from typing import Annotated, ClassVar, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.outcome import worst_outcomes
from jaxde._base.pytree import (
    KW_ONLY,
    Record,
    concatenate,
    flagged_first,
    required,
    static,
    take,
    where,
)
from jaxde._base.types import Count, Fraction, NonNegative, Scalar, within
from jaxde._core import Draws, Members
from jaxde._core.fronts import Crowding, Stored, check_vector, prune, standing
from jaxde.operators.pool import Adaptive, Contest, Entry, Pool, distinct

_TERMINAL = -1.0


class Slots(Record):
    """The remembered means, and the slot to write next."""

    F: Array
    CR: Array
    next: Array


class SuccessHistory(Adaptive[Slots]):
    r"""Adapts F and CR by sampling around the means of recently successful values.

    This is the parameter control of JADE (Zhang and Sanderson 2009) and SHADE (Tanabe and Fukunaga
    2013), and goes in `DE(control=...)`. Each trial vector picks a random slot of the memory, and
    draws F from a Cauchy and CR from a normal distribution around the slot's values.

    After a generation with any improvement, the next slot moves toward the weighted mean of the
    successful values. For F that is the Lehmer mean, which favors long steps:

    .. math::

        \frac{\sum_i w_i F_i^2}{\sum_i w_i F_i}

    Attributes:
        slots: The size of the memory.
        F, CR: The initial means. None leaves that parameter unadapted.
        rate: The learning rate of a slot, from 0 to 1.
        spread: The scale of both distributions.
        weighted: Whether each success is weighted by its improvement. Otherwise all weigh the same.
        lehmer_CR: Whether to use the Lehmer mean for CR too, as L-SHADE does. A slot whose
            successes all had CR = 0 then yields exactly 0.
        fixed: If given, the last slot always has this mean for both parameters, as in jSO.
    """

    slots: Count = static(default=6)
    _: KW_ONLY
    F: Fraction | None = 0.5
    CR: Fraction | None = 0.5
    rate: Fraction = 1.0
    spread: Annotated[Scalar, within(1e-6, 1)] = 0.1
    weighted: bool = static(default=True)
    lehmer_CR: bool = static(default=False)
    fixed: Fraction | None = None

    def init(self, draws: Draws, pool: Pool) -> Slots:
        F, CR = (jnp.full(self.slots, 0.0 if m is None else m, float) for m in (self.F, self.CR))
        return Slots(F, CR, jnp.int32(0))

    def choose(self, memory: Slots, draws: Draws, pool: Pool) -> dict[str, Array]:
        means = memory.F, memory.CR
        if self.fixed is not None:
            means = memory.F.at[-1].set(self.fixed), memory.CR.at[-1].set(self.fixed)
        mean_F, mean_CR = take(means, draws.integers(self.slots, pool.count))
        F = positive_cauchy(draws, mean_F, self.spread, pool.count)
        CR = jnp.where(mean_CR < 0, 0, clipped_normal(draws, mean_CR, self.spread))
        return ({} if self.F is None else {Entry.F: F}) | (
            {} if self.CR is None else {Entry.CR: CR}
        )

    def learn(self, memory: Slots, draws: Draws, pool: Pool, contest: Contest) -> Slots:
        weights = gain_weights(contest) if self.weighted else contest.improved.astype(float)
        F, CR = (jnp.broadcast_to(a.mean(axis=1), pool.count) for a in (pool.F, pool.CR))
        if self.lehmer_CR:
            ended = (jnp.sum(weights * CR) == 0) | (memory.CR[memory.next] == _TERMINAL)
            mean_CR = jnp.where(ended, _TERMINAL, weighted_mean(CR, weights * CR))
        else:
            mean_CR = weighted_mean(CR, weights)
        success = contest.improved.any()
        rate = self.rate * (success & (jnp.arange(self.slots) == memory.next))
        return Slots(
            (1 - rate) * memory.F + rate * weighted_mean(F, weights * F),
            (1 - rate) * memory.CR + rate * mean_CR,
            (memory.next + success) % self.slots,
        )


def positive_cauchy(draws: Draws, center: Array, scale: Scalar, count: int) -> Array:
    """Cauchy draws, as if drawn again while not above 0, and cut down to 1 where above it."""
    # The tangent of a uniform angle is Cauchy, so limiting the angle spares the loop.
    angle = draws.uniform(count, -jnp.arctan(center / scale), math.pi / 2 - 1e-4)
    return jnp.clip(center + scale * _tangent(angle), 1e-6, 1)


def _tangent(angle: Array) -> Array:
    """A Pade approximant, good to 1e-4 up to tan = 10. On a CPU, `jnp.tan` is not vectorized."""
    square = angle**2
    return angle * (945 + square * (square - 105)) / (945 + square * (15 * square - 420))


def clipped_normal(draws: Draws, center: Array, scale: Scalar) -> Array:
    """Normal draws, cut to [0, 1]."""
    return jnp.clip(center + scale * draws.normal(center.shape), 0, 1)


def gain_weights(contest: Contest) -> Array:
    """The gains, scaled to at most 1. An infinite one counts as much as the greatest other."""
    finite = jnp.isfinite(contest.gain)
    greatest = jnp.where(finite, contest.gain, 0).max()
    scaled = jnp.where(finite & (greatest > 0), contest.gain / greatest, 1)
    return jnp.where(contest.improved, scaled, 0)


def weighted_mean(values: Array, weights: Array) -> Array:
    """0 if the weights are."""
    total = weights.sum()
    return jnp.sum(weights * values) / jnp.where(total > 0, total, 1)


class Inherited(Adaptive[None]):
    """Self-adapts F and CR as jDE does, with values that each member carries (Brest et al. 2006).

    It goes in `DE(control=...)`. A trial vector inherits the F and CR of its target, or
    occasionally draws new ones. They start at 0.5 and 0.9. A new F is uniform on (0.1, 1), and a
    new CR is uniform on (0, 1).

    Attributes:
        change: The probability of a new value, independently for F and for CR.
    """

    change: Fraction = 0.1

    def traits(self, draws: Draws, rows: int) -> dict[str, Array]:
        return {"F": jnp.full(rows, 0.5), "CR": jnp.full(rows, 0.9)}

    def choose(self, memory: None, draws: Draws, pool: Pool) -> dict[str, Array]:
        own = pool.of_targets(pool.members.traits)

        def varied(name: str, least: float) -> Array:
            new = draws.uniform(pool.count, least, 1.0)
            return jnp.where(draws.chance(self.change, pool.count), new, own[name])

        return {"F": varied("F", 0.1), "CR": varied("CR", 0.0)}


class Evolved(Adaptive[None]):
    """Self-adapts F and CR by applying differential mutation to the values that members carry.

    It goes in `DE(control=...)`. A new value is `p0 + Normal(0, s) * (p1 - p2)`, from the values of
    three donors. The values start uniform on (0, 1), and are reflected back into that interval. The
    mutation scatters them widely, so the adaptation is weak.

    Attributes:
        F_spread, CR_spread: The standard deviation s for each parameter.
    """

    F_spread: NonNegative = 0.5
    CR_spread: NonNegative = 1.0

    def traits(self, draws: Draws, rows: int) -> dict[str, Array]:
        return {"F": draws.uniform(rows), "CR": draws.uniform(rows)}

    def choose(self, memory: None, draws: Draws, pool: Pool) -> dict[str, Array]:
        def mutated(name: str, spread: NonNegative) -> Array:
            rows = distinct(draws, pool.size, 3, [pool.indices])
            base, a, b = (take(pool.members.traits[name], row) for row in rows)
            value = base + spread * draws.normal(pool.count) * (a - b)
            return 1 - jnp.abs(value % 2 - 1)

        return {"F": mutated("F", self.F_spread), "CR": mutated("CR", self.CR_spread)}


_MOST_REPLICATES = 10
_GAP = 0.05


class Experiment(Record):
    """The low and high level of each parameter, and each group's response in each replicate."""

    levels: Array
    responses: Array
    replicates: Array


class _TwoLevels(Adaptive[Experiment]):
    """A subclass has a field `alpha`, and a field of levels for each name in `limits`."""

    limits: ClassVar[dict[str, float]]

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, most in self.limits.items():
            levels = getattr(self, name)
            if not isinstance(levels, tuple | list) or len(levels) != 2:
                raise TypeError(f"{name} must be a (low, high) pair of levels; got {levels!r}.")
            low, high = (checks.number(name, level, 0, most) for level in levels)
            if not checks.is_traced(levels) and low >= high:
                raise ValueError(f"{name} must have its low level below its high; got {levels}.")
            self._set(**{name: (low, high)})

    def init(self, draws: Draws, pool: Pool) -> Experiment:
        levels = jnp.array([getattr(self, name) for name in self.limits])
        return Experiment(levels, jnp.zeros((_MOST_REPLICATES, 2 ** len(levels))), jnp.int32(0))

    def choose(self, memory: Experiment, draws: Draws, pool: Pool) -> dict[str, Array]:
        groups = memory.responses.shape[1]
        if pool.count < groups:
            raise ValueError(
                f"{type(self).__name__} needs at least {groups} trial vectors at once; got "
                f"{pool.count}. Use the default updating, and a population_size that is a "
                f"multiple of {groups}."
            )
        group = draws.permutation(pool.count, jnp.minimum(pool.count, pool.size)) % groups
        high = jnp.asarray(_signs(len(self.limits)) > 0)[:, group]
        values = jnp.where(high, memory.levels[:, 1:], memory.levels[:, :1])
        return dict(zip(self.limits, values, strict=True)) | {Entry.GROUP: group}

    def learn(self, memory: Experiment, draws: Draws, pool: Pool, contest: Contest) -> Experiment:
        factors = len(self.limits)
        member = pool.settings[Entry.GROUP][:, None] == jnp.arange(2**factors)[None]
        member &= contest.tried[:, None]
        if contest.candidates.outcome.objectives is None:
            latest = _mean_gains(member, pool, contest)
        else:
            latest = _means(member, self._points(pool, contest))
        responses = memory.responses.at[memory.replicates].set(latest)
        replicates = memory.replicates + contest.tried.any()
        effects = significant_effects(responses, replicates, vars(self)["alpha"])
        main, pairs = effects[:factors], _pairs(factors)
        is_open = (effects[factors:] != 0) & (main[pairs[:, 0]] == main[pairs[:, 1]])
        involved = (pairs[:, :, None] == np.arange(factors)).any(axis=1)
        at_random = (is_open[:, None] & involved).any(axis=0)
        ways = jnp.where(at_random, jnp.where(draws.chance(0.5, factors), 1, -1), main)
        over = (ways != 0).any() | (replicates == _MOST_REPLICATES)
        levels = moved(memory.levels, ways, jnp.array([*self.limits.values()]))
        return Experiment(levels, responses, jnp.where(over, 0, replicates))

    @required
    def _points(self, pool: Pool, contest: Contest) -> Array:
        """What each candidate scores if there are several objectives: 2, 1 or 0."""


class Factorial(_TwoLevels):
    """Adapts F and CR by a running two-level factorial experiment, after Zielinski's thesis.

    It goes in `DE(control=...)`, and should have at least 52 members. Each generation is one
    replicate: the trial vectors are split at random into four groups, one for each combination of
    levels, and a group's response is its mean improvement. When an analysis of variance finds a
    significant effect, the levels of that parameter move in the better direction. If an interaction
    leaves the direction open, they move at random. Ten replicates without a significant effect are
    discarded.

    Short steps succeed more often, so F can decrease until the search stagnates; see
    docs/evidence/zielinski.md.

    In multi-objective optimization, as in `GDE3(control=Factorial())`, a trial vector scores 2 if
    it dominates its target, 0 if its target dominates it, and 1 otherwise. That rewards any move
    along the Pareto front, so CR can increase toward 1 even where a low CR converges faster, as on
    ZDT1.

    Attributes:
        F, CR: The initial (low, high) levels.
        alpha: The significance level.
    """

    limits: ClassVar[dict[str, float]] = {"F": 2.0, "CR": 1.0}

    F: tuple[Scalar, Scalar] = (0.5, 0.9)
    CR: tuple[Scalar, Scalar] = (0.2, 0.9)
    alpha: Annotated[float, within(1e-12, 1)] = static(default=0.05)

    def _points(self, pool: Pool, contest: Contest) -> Array:
        targets = pool.of_targets(standing(pool.members.outcome, pool.merit))
        beaten = targets.dominates(standing(contest.candidates.outcome, contest.merit))
        return jnp.where(contest.improved, 2, jnp.where(beaten, 0, 1))


class SwarmFactorial(_TwoLevels):
    """Adapts the coefficients of a particle swarm by a running two-level factorial experiment.

    This is `Factorial` for `PSO(control=...)`. There are eight groups, and the response is the
    improvement of the personal bests.

    In multi-objective optimization a particle scores 2 if it dominates a point of the archive, and
    1 if it only dominates its personal best. Without an archive, the non-dominated personal bests
    are used.

    Attributes:
        w, c1, c2: The initial (low, high) levels, in the inertia weight form.
        alpha: The significance level.
    """

    limits: ClassVar[dict[str, float]] = {"w": 1.0, "c1": 4.0, "c2": 4.0}

    w: tuple[Scalar, Scalar] = (0.4, 0.8)
    c1: tuple[Scalar, Scalar] = (1.2, 1.9)
    c2: tuple[Scalar, Scalar] = (0.5, 1.2)
    alpha: Annotated[float, within(1e-12, 1)] = static(default=0.05)

    def _points(self, pool: Pool, contest: Contest) -> Array:
        archive = next((one for one in pool.memories.values() if isinstance(one, Stored)), None)
        if archive is None:
            front = standing(pool.members.outcome)
            held = front.nondominated(pool.alive)
        else:
            members, held = archive.rows
            front = standing(members.outcome)
        new, old = standing(contest.candidates.outcome).against(front)
        return jnp.where((new.dominates(old) & held[None]).any(axis=1), 2, contest.improved)


def _signs(factors: int) -> np.ndarray:
    """A row for each parameter: 1 for the groups that have its high level, and else -1."""
    return np.array([*itertools.product((-1, 1), repeat=factors)]).T


def _pairs(factors: int) -> np.ndarray:
    return np.array([*itertools.combinations(range(factors), 2)])


def _means(member: Array, values: Array) -> Array:
    """The mean of the values in each group, or 0. `member` has a column of flags for each."""
    totals = jnp.sum(jnp.where(member, values[:, None], 0), axis=0).astype(float)
    return totals / jnp.maximum(member.sum(axis=0), 1).astype(float)


def _mean_gains(member: Array, pool: Pool, contest: Contest) -> Array:
    """Each group's gain for a member. A gain with no common measure counts as the group's mean."""
    measured = contest.improved & jnp.isfinite(contest.gain)
    if contest.merit.violation is not None:
        measured &= (contest.merit.violation > 0) | (pool.of_targets(pool.merit).violation == 0)
    return _means(member & measured[:, None], contest.gain) * _means(member, contest.improved)


def significant_effects(responses: Array, replicates: Array, alpha: float) -> Array:
    """The signs of the parameters' effects, then of each pair's; 0 where not significant."""
    groups = responses.shape[1]
    signs = _signs(groups.bit_length() - 1)
    contrasts = np.concatenate([signs, signs[_pairs(len(signs))].prod(axis=1)])
    filled = (jnp.arange(len(responses)) < replicates)[:, None]
    responses = jnp.where(filled, responses, 0)
    responses /= jnp.where(responses.any(), responses.max(), 1)  # so that the squares stay in range
    n = jnp.maximum(replicates, 2).astype(float)
    means = responses.sum(axis=0, keepdims=True) / n
    error = jnp.sum(jnp.where(filled, responses - means, 0) ** 2) / (groups * (n - 1))
    effects = jnp.mean(jnp.asarray(contrasts, float) * means, axis=1)
    critical = jnp.asarray(_critical_values(alpha, groups))[jnp.maximum(replicates, 2) - 2]
    found = (replicates >= 2) & (error > 0) & (groups * n * effects**2 > critical * error)
    return jnp.where(found, jnp.sign(effects), 0)


def moved(levels: Array, ways: Array, most: Array) -> Array:
    """The levels after a move up (1) or down (-1) for each parameter. A move also narrows them."""
    steps = jnp.where(ways[:, None] > 0, jnp.array([[0.1, 0.05]]), jnp.array([[-0.05, -0.1]]))
    low, high = (levels + steps).T
    low = jnp.clip(low, _GAP, most - _GAP)
    new = jnp.stack([low, jnp.clip(high, low + _GAP, most)], axis=1)
    return jnp.where(ways[:, None] != 0, new, levels)


@functools.cache
def _critical_values(alpha: float, groups: int) -> np.ndarray:
    from scipy.special import fdtri  # slow to import, and needed nowhere else

    return fdtri(1, groups * np.arange(1, _MOST_REPLICATES), 1 - alpha)


S = TypeVar("S", bound=Stored)


class ParetoArchive(Adaptive[Stored]):
    """Keeps a bounded archive of the non-dominated points among all that are evaluated.

    It goes in `DE(control=...)`, and does not affect the search. `jaxde.pareto` then returns the
    archive. Until a feasible point is found, it holds the point with the smallest violation.

    Attributes:
        size: The maximum number of points. Beyond that, the most crowded are removed.
        crowding, stepwise: As in `NondominatedSorting`.
    """

    size: Count = static(default=100)
    _: KW_ONLY
    crowding: Crowding = "auto"
    stepwise: bool = static(default=True)

    def init(self, draws: Draws, pool: Pool) -> Stored:
        return self.empty(pool.members)

    def learn(self, memory: Stored, draws: Draws, pool: Pool, contest: Contest) -> Stored:
        live = contest.fresh | contest.tried
        return self.include(memory, contest.candidates, live, pool.context.spans)

    def empty(self, like: Members) -> Stored:
        """An archive with nothing in it, for points such as these."""
        check_vector(self, like.outcome)
        x = jnp.repeat(like.x[:1], self.size, axis=0)
        return Stored(Members(x, worst_outcomes(like.outcome, self.size)), jnp.int32(0))

    def include(self, stored: S, offered: Members, live: Array, spans: Array | None = None) -> S:
        """The archive after the live rows of `offered` have been put to it."""
        both = concatenate(stored.members, Members(offered.x, offered.outcome))
        present = jnp.concatenate([jnp.arange(self.size) < stored.size, live])
        points = standing(both.outcome)
        kept = points.on_front(present, spans)
        kept = prune(points.costs, kept, kept, self.size, self.crowding, self.stepwise)
        members, size = take(both, flagged_first(kept)[: self.size]), kept.sum(dtype=jnp.int32)
        blank = worst_outcomes(members.outcome, self.size)
        outcome = where(jnp.arange(self.size) < size, members.outcome, blank)
        return stored.replace(members=members.replace(outcome=outcome), size=size)
