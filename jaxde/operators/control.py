"""`DE(control=...)`: parts that adapt F and CR, or keep points aside."""

import itertools
import math
from typing import Annotated, ClassVar, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks, pytree
from jaxde._base.outcome import worst_outcomes
from jaxde._base.pytree import KW_ONLY, Record, put, rarely, required, static, take, where
from jaxde._base.types import Count, Fraction, NonNegative, Scalar, within
from jaxde._core import Draws, Members
from jaxde._core.fronts import Crowding, Stored, check_vector, prune, standing_of
from jaxde.operators.pool import Adaptive, Contest, Entry, Pool, distinct

__all__ = ["CostRatio", "Evolved", "Factorial", "Inherited", "SuccessHistory", "SwarmFactorial"]
__all__ += ["Auxiliary", "ParetoArchive"]

S = TypeVar("S", bound=Stored)
_TERMINAL = -1.0  # the mean CR of a slot that yields 0 for good
_MOST_REPLICATES = 10
_GAP = 0.05  # the least distance between two levels, and from 0


class Slots(Record):
    F: Array  # the mean in each slot
    CR: Array
    next: Array  # the slot to write next


class SuccessHistory(Adaptive[Slots]):
    r"""Adapts F and CR by sampling around the means of recent successes, in `DE(control=...)`.

    This is the control of JADE (Zhang and Sanderson 2009) and SHADE (Tanabe and Fukunaga 2013).
    Each trial vector draws F from a Cauchy and CR from a normal distribution, around the values of
    a random slot of the memory. After a generation with any improvement, the next slot moves toward
    the weighted mean of the successful values. For F that is the Lehmer mean,
    :math:`\sum_i w_i F_i^2 / \sum_i w_i F_i`, which favors long steps.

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
        return ({} if self.F is None else {"F": F}) | ({} if self.CR is None else {"CR": CR})

    def learn(self, memory: Slots, draws: Draws, pool: Pool, contest: Contest) -> Slots:
        weights = gain_weights(contest) if self.weighted else contest.improved.astype(float)
        F, CR = (jnp.broadcast_to(a.mean(axis=1), pool.count) for a in (pool.F, pool.CR))
        mean_CR = weighted_mean(CR, weights * CR if self.lehmer_CR else weights)
        if self.lehmer_CR:
            ended = (jnp.sum(weights * CR) == 0) | (memory.CR[memory.next] == _TERMINAL)
            mean_CR = jnp.where(ended, _TERMINAL, mean_CR)
        success = contest.improved.any()
        rate = self.rate * (success & (jnp.arange(self.slots) == memory.next))
        F = (1 - rate) * memory.F + rate * weighted_mean(F, weights * F)
        CR = (1 - rate) * memory.CR + rate * mean_CR
        return Slots(F, CR, (memory.next + success) % self.slots)


def positive_cauchy(draws: Draws, center: Array, scale: Scalar, count: int) -> Array:
    """Cauchy draws, as if drawn again while not above 0, and cut down to 1 where above it."""
    # The tangent of a uniform angle is Cauchy, so limiting the angle spares the loop.
    angle = draws.uniform(count, -jnp.arctan(center / scale), math.pi / 2 - 1e-4)
    # A Pade approximant, good to 1e-4 up to tan = 10. On a CPU, `jnp.tan` is not vectorized.
    square = angle**2
    tangent = angle * (945 + square * (square - 105)) / (945 + square * (15 * square - 420))
    return jnp.clip(center + scale * tangent, 1e-6, 1)


def clipped_normal(draws: Draws, center: Array, scale: Scalar) -> Array:
    return jnp.clip(center + scale * draws.normal(center.shape), 0, 1)


def gain_weights(contest: Contest) -> Array:
    """The gains, scaled to at most 1. An infinite one counts as much as the greatest other."""
    finite = jnp.isfinite(contest.gain)
    greatest = jnp.where(finite, contest.gain, 0).max()
    scaled = jnp.where(finite & (greatest > 0), contest.gain / greatest, 1)
    return jnp.where(contest.improved, scaled, 0)


def weighted_mean(values: Array, weights: Array) -> Array:
    total = weights.sum()
    return jnp.sum(weights * values) / jnp.where(total > 0, total, 1)


class Inherited(Adaptive[None]):
    """Self-adapts F and CR as jDE does, with values that each member carries (Brest et al. 2006).

    It goes in `DE(control=...)`. They start at 0.5 and 0.9. A trial vector inherits its target's,
    but draws each anew with the probability `change`: F uniform on (0.1, 1), and CR on (0, 1).
    """

    change: Fraction = 0.1

    def traits(self, draws: Draws, rows: int) -> dict[str, Array]:
        return {"F": jnp.full(rows, 0.5), "CR": jnp.full(rows, 0.9)}

    def choose(self, memory: None, draws: Draws, pool: Pool) -> dict[str, Array]:
        own, chosen = pool.of_targets(pool.members.traits), {}
        for name, least in ("F", 0.1), ("CR", 0.0):
            new = draws.uniform(pool.count, least, 1.0)
            chosen[name] = jnp.where(draws.chance(self.change, pool.count), new, own[name])
        return chosen


class Evolved(Adaptive[None]):
    """Self-adapts F and CR by applying differential mutation to the values that members carry.

    A new value is `p0 + Normal(0, s) * (p1 - p2)`, from those of three donors, where s is
    `F_spread` or `CR_spread`. The values start uniform on (0, 1), and are reflected back into that
    interval. The mutation scatters them widely, so it adapts weakly. It goes in `DE(control=...)`.
    """

    F_spread: NonNegative = 0.5
    CR_spread: NonNegative = 1.0

    def traits(self, draws: Draws, rows: int) -> dict[str, Array]:
        return {"F": draws.uniform(rows), "CR": draws.uniform(rows)}

    def choose(self, memory: None, draws: Draws, pool: Pool) -> dict[str, Array]:
        chosen = {}
        for name, spread in ("F", self.F_spread), ("CR", self.CR_spread):
            rows = distinct(draws, pool.size, 3, [pool.indices])
            base, a, b = (take(pool.members.traits[name], row) for row in rows)
            chosen[name] = 1 - jnp.abs((base + spread * draws.normal(pool.count) * (a - b)) % 2 - 1)
        return chosen


class CostRatio(Adaptive[None]):
    """Sets F to `max(least, 1 - min(q, 1/q))`, where q is `abs(worst cost / best cost)`.

    It goes in `DE(control=...)`, and shortens the steps as the members' costs converge. It is poor
    if the minimum is 0, where F stays near 1; a constant added to the costs changes its behavior.
    """

    least: Fraction = 0.4

    def choose(self, memory: None, draws: Draws, pool: Pool) -> dict[str, Array]:
        cost = pool.merit.cost
        ends = jnp.abs(jnp.stack([cost.min(), jnp.where(jnp.isfinite(cost), cost, -jnp.inf).max()]))
        ratio = jnp.where(ends[0] == ends[1], 1, ends.min() / ends.max())
        return {"F": jnp.maximum(self.least, 1 - ratio)}


class Experiment(Record):
    levels: Array  # the low and the high one of each parameter
    responses: Array  # by replicate and group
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
        if pool.count < (groups := memory.responses.shape[1]):
            raise ValueError(
                f"{type(self).__name__} needs at least {groups} trial vectors at once; got "
                f"{pool.count}. Use the default updating, and a population_size that is a "
                f"multiple of {groups}."
            )
        group = draws.permutation(pool.count, jnp.minimum(pool.count, pool.size)) % groups
        high = jnp.asarray(_design(len(self.limits))[0] > 0)[:, group]
        values = jnp.where(high, memory.levels[:, 1:], memory.levels[:, :1])
        return dict(zip(self.limits, values, strict=True)) | {Entry.GROUP: group}

    def learn(self, memory: Experiment, draws: Draws, pool: Pool, contest: Contest) -> Experiment:
        factors = len(self.limits)
        responses = memory.responses.at[memory.replicates].set(self._responses(pool, contest))
        replicates = memory.replicates + contest.tried.any()
        effects = significant_effects(responses, replicates, vars(self)["alpha"])
        main, (_, pairs) = effects[:factors], _design(factors)
        is_open = (effects[factors:] != 0) & (main[pairs[:, 0]] == main[pairs[:, 1]])
        involved = (pairs[:, :, None] == np.arange(factors)).any(axis=1)
        at_random = (is_open[:, None] & involved).any(axis=0)
        ways = jnp.where(at_random, jnp.where(draws.chance(0.5, factors), 1, -1), main)
        over = (ways != 0).any() | (replicates == _MOST_REPLICATES)
        levels = move_levels(memory.levels, ways, jnp.array([*self.limits.values()]))
        return Experiment(levels, responses, jnp.where(over, 0, replicates))

    def _responses(self, pool: Pool, contest: Contest) -> Array:
        """Each group's mean score or gain. A gain with no common measure counts as the mean one."""
        member = pool.settings[Entry.GROUP][:, None] == jnp.arange(2 ** len(self.limits))[None]
        member &= contest.tried[:, None]

        def mean(member: Array, values: Array) -> Array:
            totals = jnp.sum(jnp.where(member, values[:, None], 0), axis=0).astype(float)
            return totals / jnp.maximum(member.sum(axis=0), 1).astype(float)

        if contest.candidates.outcome.objectives is not None:
            return mean(member, self._scores(pool, contest))
        measured = contest.improved & jnp.isfinite(contest.gain)
        if contest.merit.violation is not None:
            measured &= (contest.merit.violation > 0) | (pool.of_targets(pool.merit).violation == 0)
        return mean(member & measured[:, None], contest.gain) * mean(member, contest.improved)

    @required
    def _scores(self, pool: Pool, contest: Contest) -> Array:
        """What each candidate scores if there are several objectives: 2, 1 or 0."""


class Factorial(_TwoLevels):
    """Adapts F and CR by a running two-level factorial experiment, after Zielinski's thesis.

    Each generation is one replicate: the trial vectors, which should be at least 52, are split at
    random into four groups, one for each combination of levels. A group's response is its mean
    improvement. When an analysis of variance finds an effect at the significance level `alpha`, the
    levels of that parameter move the better way, or at random if an interaction leaves that open.
    Ten replicates without an effect are discarded. `F` and `CR` are the initial (low, high) levels.
    It goes in `DE(control=...)`. Short steps succeed more often, so F can fall until the search
    stagnates; see docs/evidence/zielinski.md.

    With several objectives, as in `GDE3(control=Factorial())`, a trial vector scores 2 if it
    dominates its target, 0 if its target dominates it, and 1 otherwise. That rewards any move along
    the Pareto front, so CR can rise toward 1 even where a low CR converges faster, as on ZDT1.
    """

    limits: ClassVar[dict[str, float]] = {"F": 2.0, "CR": 1.0}
    F: tuple[Scalar, Scalar] = (0.5, 0.9)
    CR: tuple[Scalar, Scalar] = (0.2, 0.9)
    alpha: Annotated[float, within(1e-12, 1)] = static(default=0.05)

    def _scores(self, pool: Pool, contest: Contest) -> Array:
        targets = pool.of_targets(standing_of(pool.members.outcome, pool.merit))
        beaten = targets.dominates(standing_of(contest.candidates.outcome, contest.merit))
        return jnp.where(contest.improved, 2, jnp.where(beaten, 0, 1))


class SwarmFactorial(_TwoLevels):
    """Adapts the coefficients of a particle swarm as `Factorial` does, in `PSO(control=...)`.

    `w`, `c1` and `c2` are the initial (low, high) levels, in the inertia weight form. There are
    eight groups, and the response is the improvement of the personal bests. With several objectives
    a particle scores 2 if it dominates a point of the archive, and 1 if it only dominates its
    personal best. Without an archive, the non-dominated personal bests are used.
    """

    limits: ClassVar[dict[str, float]] = {"w": 1.0, "c1": 4.0, "c2": 4.0}
    w: tuple[Scalar, Scalar] = (0.4, 0.8)
    c1: tuple[Scalar, Scalar] = (1.2, 1.9)
    c2: tuple[Scalar, Scalar] = (0.5, 1.2)
    alpha: Annotated[float, within(1e-12, 1)] = static(default=0.05)

    def _scores(self, pool: Pool, contest: Contest) -> Array:
        if archives := [one for one in pool.memories.values() if isinstance(one, Stored)]:
            members, held = archives[0].rows
            front = standing_of(members.outcome)
        else:
            front = standing_of(pool.members.outcome)
            held = front.nondominated(pool.alive)
        new, old = standing_of(contest.candidates.outcome).against(front)
        return jnp.where((new.dominates(old) & held[None]).any(axis=1), 2, contest.improved)


def _design(factors: int) -> tuple[np.ndarray, np.ndarray]:
    """The sign of each factor's level (a row) in each group (a column), and all pairs of them."""
    signs = np.array([*itertools.product((-1, 1), repeat=factors)]).T
    return signs, np.array([*itertools.combinations(range(factors), 2)])


def significant_effects(responses: Array, replicates: Array, alpha: float) -> Array:
    """The signs of the parameters' effects, then of each pair's; 0 where not significant."""
    from scipy.special import fdtri  # slow to import, and needed nowhere else

    groups = responses.shape[1]
    signs, pairs = _design(groups.bit_length() - 1)
    contrasts = np.concatenate([signs, signs[pairs].prod(axis=1)])
    filled = (jnp.arange(len(responses)) < replicates)[:, None]
    responses = jnp.where(filled, responses, 0)
    responses /= jnp.where(responses.any(), responses.max(), 1)  # so that the squares stay in range
    n = jnp.maximum(replicates, 2).astype(float)
    means = responses.sum(axis=0, keepdims=True) / n
    error = jnp.sum(jnp.where(filled, responses - means, 0) ** 2) / (groups * (n - 1))
    effects = jnp.mean(jnp.asarray(contrasts, float) * means, axis=1)
    quantiles = jnp.asarray(fdtri(1, groups * np.arange(1, _MOST_REPLICATES), 1 - alpha))
    critical = quantiles[jnp.maximum(replicates, 2) - 2]
    found = (replicates >= 2) & (error > 0) & (groups * n * effects**2 > critical * error)
    return jnp.where(found, jnp.sign(effects), 0)


def move_levels(levels: Array, ways: Array, most: Array) -> Array:
    """The levels after a move up (1) or down (-1) for each parameter. A move also narrows them."""
    steps = jnp.where(ways[:, None] > 0, jnp.array([[0.1, 0.05]]), jnp.array([[-0.05, -0.1]]))
    low, high = (levels + steps).T
    low = jnp.clip(low, _GAP, most - _GAP)
    new = jnp.stack([low, jnp.clip(high, low + _GAP, most)], axis=1)
    return jnp.where(ways[:, None] != 0, new, levels)


class Auxiliary(Adaptive[Members]):
    """Keeps each target's best rejected trial vector, and reinserts some, in `DE(control=...)`.

    This auxiliary population (Engelbrecht 2007, 13.3.2) starts empty, so it uses no evaluations.
    Once in `every` generations, its `count` best swap with the worst members, each if it is better.
    """

    every: Count = 10
    count: Count = static(default=2)

    def init(self, draws: Draws, pool: Pool) -> Members:
        return pool.members  # not evaluated, so worse than any candidate

    def learn(self, memory: Members, draws: Draws, pool: Pool, contest: Contest) -> Members:
        held = take(memory, pool.indices)
        enters = contest.tried & ~contest.no_worse & contest.candidates.fitness.beats(held.fitness)
        return put(memory, pool.indices, where(enters, contest.candidates, held))

    def revise(self, memory: Members, draws: Draws, pool: Pool) -> tuple[Members, Members]:
        def exchange() -> tuple[Members, Members]:
            places = jnp.arange(min(self.count, len(pool.x)))
            best = take(memory.fitness.order(), places)
            worst = take(pool.merit.order(), (pool.size - 1 - places) % len(pool.x))
            coming, going = take(memory, best), take(pool.members, worst)
            trades = (places < pool.size) & coming.fitness.beats(going.fitness)
            aside, inside = where(trades, (going, coming), (coming, going))
            return put(memory, best, aside), put(pool.members, worst, inside)

        return rarely(pool.context.is_due(self.every), exchange, (memory, pool.members))


class ParetoArchive(Adaptive[Stored]):
    """Keeps an archive of the non-dominated points among all evaluated, for `pareto` to return.

    It goes in `DE(control=...)`, and does not affect the search. Until a feasible point is found,
    it holds the one with the smallest violation. Beyond `size` points the most crowded are removed,
    with `crowding` and `stepwise` as in `NondominatedSorting`.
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
        both = pytree.concatenate(stored.members, Members(offered.x, offered.outcome))
        present = jnp.concatenate([jnp.arange(self.size) < stored.size, live])
        points = standing_of(both.outcome)
        kept = points.on_front(present, spans)
        kept = prune(points.costs, kept, kept, self.size, self.crowding, self.stepwise)
        members = take(both, pytree.order_by_flag(kept)[: self.size])
        size, blank = kept.sum(dtype=jnp.int32), worst_outcomes(members.outcome, self.size)
        outcome = where(jnp.arange(self.size) < size, members.outcome, blank)
        return stored.replace(members=members.replace(outcome=outcome), size=size)
