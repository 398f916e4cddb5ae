"""Constraint handling rules, for `DE(constraints=...)`: how points rank during the search.

Whatever the rule, the result is the best point by the true violation and then by cost.
"""

import dataclasses
from collections.abc import Sequence
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.outcome import Outcome, fitness_of, violation, violations
from jaxde._base.pytree import KW_ONLY, Record, rarely, required, static, where
from jaxde._base.types import (
    Check,
    Count,
    Finite,
    Fraction,
    M,
    NDArray,
    NonNegative,
    PyTree,
    Scalar,
    one_of,
    within,
)
from jaxde._core import Draws, Fitness, Members, State
from jaxde._core.rule import Relaxation
from jaxde.operators.pool import Adaptive, Contest, Pool


class ConstraintRule(Adaptive[M]):
    """The base class for constraint handling, which goes in `DE(constraints=...)`.

    By itself it ranks feasible points first (Deb 2000). A subclass overrides `merit`, `accepts` or
    both. A rule has no effect on an unconstrained problem. See docs/reference/constraints.md.
    """

    def merit(self, memory: M, outcome: Outcome) -> Fitness:
        """Return the fitness of a batch of standardized outcomes.

        Rows that have not been evaluated are infinite, and rank last.
        """
        return fitness_of(outcome)

    def accepts(self, memory: M, candidates: Outcome, targets: Outcome) -> Array:
        """Return a mask of the trial vectors that may replace their target vectors."""
        return ~self.merit(memory, targets).beats(self.merit(memory, candidates))

    def works_on_sum(self, outcome: Outcome) -> bool:
        """Whether the rule is still itself if these constraints come as one summed violation."""
        return True


def has_one_constraint(outcome: Outcome) -> bool:
    return violations(outcome).shape[-1] <= 1


class Generational(ConstraintRule[M]):
    """A rule whose memory changes once in a pass over the members, however many asks it takes."""

    @required
    def advance(self, memory: M, pool: Pool) -> M:
        """The next memory, from the population after a pass; the initial population is one."""

    def revise(self, memory: M, draws: Draws, pool: Pool) -> tuple[M, Members]:
        if pool.window is None:
            return self.advance(memory, pool), pool.members
        is_last = jnp.asarray((pool.made >= pool.size) & (pool.made % pool.size < pool.count))
        return rarely(is_last, lambda: self.advance(memory, pool), memory), pool.members


def time_left(pool: Pool, until: Scalar) -> Array:
    """From 1 at the latest start to 0 once `until` of the budget that was left then is spent."""
    context = pool.context
    spent, allowed = context.progress - context.began, until * (1 - context.began)
    return jnp.where(spent < allowed, 1 - spent / jnp.where(allowed > 0, allowed, 1), 0)


def fraction_of(flags: Array, pool: Pool) -> Array:
    """The fraction of the living members that are flagged, for each column if there are several."""
    alive = pool.alive.reshape(-1, *(1,) * (flags.ndim - 1))
    return (flags & alive).sum(axis=0).astype(float) / pool.size


def least(values: Array, share: Scalar, pool: Pool) -> Array:
    """Which living members make up the given share with the least values: at least one."""
    ranks = Fitness(jnp.where(pool.alive, values, jnp.inf)).ranks()
    return ranks < jnp.maximum(jnp.round(share * pool.size), 1)


def largest(values: Array, mask: Array) -> Array:
    """The largest finite value in the masked rows, by column; 0 if there is none above 0."""
    mask = mask.reshape(-1, *(1,) * (values.ndim - 1))
    return jnp.where(mask & jnp.isfinite(values), values, 0).max(axis=0, initial=0)


class FeasibilityFirst(ConstraintRule[Array | None]):
    """Ranks feasible points first, by cost, and infeasible points by violation (Deb 2000).

    Use it when there are only inequalities, or when an early feasible point matters more than the
    optimum. It is a poor choice for a nonlinear equality. Nearly every step along the equality
    violates it, so the population converges wherever it first satisfies it.

    Attributes:
        by: How the violation is measured.

            - "sum": the sum of the violations.
            - "residual": the same, but a violated equality counts with all of `abs(h)` and not only
              its excess over the tolerance, as in Zielinski's thesis.
            - "weighted": the sum of those residuals, each divided by its largest value so far. Use
              it when the scales of the constraints differ widely.
            - "count": the number of violated constraints, with ties broken by the sum.
    """

    by: Annotated[str, one_of("sum", "residual", "weighted", "count")] = "sum"

    def init(self, draws: Draws, pool: Pool) -> Array | None:
        """The largest residual of each constraint, if they are weighted."""
        count = violations(pool.members.outcome).shape[-1]
        return jnp.zeros(count) if self.by == "weighted" else None

    def learn(
        self, memory: Array | None, draws: Draws, pool: Pool, contest: Contest
    ) -> Array | None:
        if memory is None:
            return None
        seen = largest(_residuals(contest.candidates.outcome), contest.fresh | contest.tried)
        return jnp.maximum(memory, seen)

    def merit(self, memory: Array | None, outcome: Outcome) -> Fitness:
        total = violation(outcome)
        if memory is not None:
            missed, most = _residuals(outcome), memory[None]
            # A first violation is its own largest, and no share may round to none.
            shares = jnp.where(most > 0, missed / most, missed > 0).sum(axis=-1)
            shares = jnp.maximum(shares, jnp.finfo(total.dtype).tiny)
            return fitness_of(outcome, jnp.where((total > 0) & (total < jnp.inf), shares, total))
        if self.by == "count":
            count = jnp.where(jnp.isinf(total), total, (violations(outcome) > 0).sum(axis=-1))
            return fitness_of(
                outcome.replace(cost=jnp.where(total > 0, total, outcome.cost)), count
            )
        if self.by == "residual" and outcome.equality is not None:
            missed = jnp.abs(outcome.equality) > outcome.tolerance
            total += outcome.tolerance * missed.sum(axis=-1).astype(total.dtype)
        return fitness_of(outcome, total)

    def works_on_sum(self, outcome: Outcome) -> bool:
        return self.by == "sum" or has_one_constraint(outcome)


def _residuals(outcome: Outcome) -> Array:
    """The violations, with the whole of abs(h) for an equality that is not met."""
    return jnp.where(violations(outcome) > 0, violations(outcome.replace(tolerance=0.0)), 0)


class Lampinen(ConstraintRule[None]):
    """Accepts a trial vector that violates no constraint more than its target (Lampinen 2002).

    If the target vector is feasible, the trial vector's cost must also be no higher. The violations
    are not summed, so the scales of the constraints do not matter. Where a strategy needs the best
    member, the summed violation decides.

    Use it when there are few inequalities. With many constraints, few trial vectors are accepted.
    """

    def accepts(self, memory: None, candidates: Outcome, targets: Outcome) -> Array:
        no_costlier = (violation(targets) > 0) | (candidates.cost <= targets.cost)
        return violates_no_more(candidates, targets) & no_costlier

    def works_on_sum(self, outcome: Outcome) -> bool:
        return has_one_constraint(outcome)


class DeathPenalty(ConstraintRule[None]):
    """Treats all infeasible points as equally bad.

    Use it when the feasible region is large and violations cannot be measured, since a value of 0
    or 1 is enough. It is a poor choice for a small feasible region, because infeasible members move
    at random until they find a feasible point.
    """

    def merit(self, memory: None, outcome: Outcome) -> Fitness:
        return fitness_of(outcome).only(violation(outcome) == 0)


def violates_no_more(candidates: Outcome, targets: Outcome) -> Array:
    return (violations(candidates) <= violations(targets)).all(axis=-1)


def _positive(name: str, value: PyTree) -> NDArray:
    if checks.is_traced(value):
        return jnp.asarray(value, float)
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        raise TypeError(f"{name} must be a number, or one for each constraint; got {value!r}.")
    if not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be finite and above 0; got {value!r}.")
    return array.astype(float)


PerConstraint = Annotated[ArrayLike | Sequence[float], Check(_positive)]


class Penalty(ConstraintRule[None]):
    r"""Handles constraints with a static penalty that is added to the cost.

    With v the violation of each constraint, w its weight and p its power, points rank by

    .. math::

        \text{cost} + \sum_i w_i v_i^{p_i}

    Use it when you know weights above the Lagrange multipliers. The penalized optimum is feasible
    only with such weights and a power of 1. Otherwise the population converges outside the feasible
    region, and the result is a poor feasible point.

    Attributes:
        weight, power: A number, or one for each constraint, the inequalities first.
    """

    weight: PerConstraint
    power: PerConstraint = 1.0

    def merit(self, memory: None, outcome: Outcome) -> Fitness:
        weight, power = _row("weight", self.weight, outcome), _row("power", self.power, outcome)
        return _penalized(outcome, outcome.cost + (weight * violations(outcome) ** power).sum(-1))

    def works_on_sum(self, outcome: Outcome) -> bool:
        is_linear = not checks.is_traced(self.power) and np.all(np.asarray(self.power) == 1)
        return bool(is_linear and np.ndim(self.weight) == 0) or has_one_constraint(outcome)


class MultiplicativePenalty(ConstraintRule[None]):
    r"""Handles constraints with a penalty that multiplies the cost (Lampinen and Zelinka 1999).

    With v the violation of each constraint, w its weight and p its power, points rank by

    .. math::

        (\text{cost} + \text{offset}) \prod_i (1 + w_i v_i)^{p_i}

    Use it when the cost is well above 0.

    Attributes:
        weight, power: A number, or one for each constraint, the inequalities first.
        offset: A constant that should keep `cost + offset` above 0. Near 0 the penalty vanishes,
            and a negative sum is divided by the product instead.
    """

    weight: PerConstraint = 1.0
    power: PerConstraint = 1.0
    _: KW_ONLY
    offset: Finite = 0.0

    def merit(self, memory: None, outcome: Outcome) -> Fitness:
        weight, power = _row("weight", self.weight, outcome), _row("power", self.power, outcome)
        logarithm = (power * jnp.log1p(weight * violations(outcome))).sum(axis=-1)
        shifted = outcome.cost + self.offset
        # Written as an addition, it leaves a feasible cost its last digits whatever the offset.
        return _penalized(
            outcome, outcome.cost + shifted * jnp.expm1(jnp.sign(shifted) * logarithm)
        )

    def works_on_sum(self, outcome: Outcome) -> bool:
        return has_one_constraint(outcome)


class Barrier(ConstraintRule[None]):
    """Handles inequality constraints with a barrier, or interior penalty.

    With g the value of each inequality and w its weight, feasible points rank by
    `cost + sum(w * p(g))` (Price et al. 2005, 4.3.2). Infeasible points rank after them, by
    violation, so the initial population need not be feasible. Equalities get no barrier.

    Use it when the members should stay away from the boundary of the feasible region. They then
    cannot reach an optimum on the boundary. On a convex problem, "log" ends above the optimal cost
    by at most the sum of the weights.

    Attributes:
        weight: A number, or one for each inequality.
        kind: "log" for `p(g) = -log(-g)`, or "inverse" for `p(g) = -1 / g`.
    """

    weight: PerConstraint
    kind: Annotated[str, one_of("log", "inverse")] = "log"

    def merit(self, memory: None, outcome: Outcome) -> Fitness:
        plain = fitness_of(outcome)
        if outcome.inequality is None:
            return plain
        limits = jnp.finfo(outcome.cost.dtype)
        room = jnp.clip(-outcome.inequality, limits.tiny, limits.max)
        weight = _row("weight", self.weight, outcome.replace(equality=None))
        barrier = (weight * (-jnp.log(room) if self.kind == "log" else 1 / room)).sum(axis=-1)
        return plain.replace(cost=outcome.cost + jnp.where(violation(outcome) == 0, barrier, 0))

    def works_on_sum(self, outcome: Outcome) -> bool:
        return False  # a summed violation is 0, the very edge, all over the region


class Multipliers(Record):
    """By constraint: its multiplier, its weight, and its residual at the latest update."""

    values: Array
    weights: Array
    residuals: Array
    age: Array


class AugmentedLagrangian(Generational[Multipliers]):
    r"""Handles constraints by the augmented Lagrangian method of Hestenes, Powell and Rockafellar.

    With a multiplier m and a weight w for each constraint, both adapted, points rank by

    .. math::

        \text{cost} + \sum_i (m_i c_i + \frac{w_i}{2} c_i^2)

    Here c is h for an equality, and `max(g, -m / w)` for an inequality. At each update a multiplier
    increases by `w * c` at the best member.

    Use it when the problem is smooth and well scaled. The penalized function stays smooth, and its
    optimum becomes feasible at a finite weight. If the initial weight is far too small, the
    population converges outside the feasible region before the weight has grown.

    Attributes:
        weight: The initial weight. It is a number, or one for each constraint, the inequalities
            first.
        growth: The factor by which a weight increases if its constraint is violated by more than
            half as much as at the previous update.
        period: The number of generations between updates.
    """

    weight: PerConstraint = 10.0
    _: KW_ONLY
    growth: Annotated[Scalar, within(1)] = 2.0
    period: Count = 5

    def init(self, draws: Draws, pool: Pool) -> Multipliers:
        weights = _row("weight", self.weight, pool.members.outcome)[0]
        unknown = jnp.full_like(weights, jnp.inf)
        return Multipliers(jnp.zeros_like(weights), weights, unknown, jnp.int32(0))

    def merit(self, memory: Multipliers, outcome: Outcome) -> Fitness:
        c = _shifted_constraints(memory, outcome)
        terms = c * (memory.values[None] + memory.weights[None] / 2 * c)
        return _penalized(outcome, outcome.cost + terms.sum(axis=-1))

    def advance(self, memory: Multipliers, pool: Pool) -> Multipliers:
        outcome, best = pool.members.outcome, pool.merit.best()
        c = _shifted_constraints(memory, outcome)[best]
        lags = (violations(outcome)[best] > 0) & (jnp.abs(c) > memory.residuals / 2)
        # Beyond this factor the cost is lost in rounding, and overflow is all that can follow.
        most = _row("weight", self.weight, outcome)[0] / jnp.finfo(c.dtype).eps
        weights = jnp.where(lags, jnp.minimum(memory.weights * self.growth, most), memory.weights)
        updated = Multipliers(memory.values + memory.weights * c, weights, jnp.abs(c), memory.age)
        due = (memory.age % self.period == self.period - 1) & jnp.isfinite(updated.values).all()
        return where(due, updated, memory).replace(age=memory.age + 1)

    def works_on_sum(self, outcome: Outcome) -> bool:
        return outcome.inequality is None and outcome.equality is None


def _shifted_constraints(memory: Multipliers, outcome: Outcome) -> Array:
    columns = [] if outcome.equality is None else [outcome.equality]
    if outcome.inequality is not None:
        slack = (-memory.values / memory.weights)[None, : outcome.inequality.shape[1]]
        columns.insert(0, jnp.maximum(outcome.inequality, slack))
    return jnp.concatenate(columns, axis=1)


def _penalized(outcome: Outcome, cost: Array) -> Fitness:
    """Rank by the new cost. Points that have none come after the rest, by violation."""
    known = jnp.isfinite(cost) & jnp.isfinite(violation(outcome))
    ranked = outcome.replace(cost=jnp.where(known, cost, jnp.inf))
    return fitness_of(ranked, jnp.where(known, 0, violation(outcome)))


def _row(name: str, value: PerConstraint, outcome: Outcome) -> Array:
    count = violations(outcome).shape[-1]
    if np.shape(value) not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {count} constraints; got shape "
            f"{np.shape(value)}. A state from init without outcome= has one, the summed violation."
        )
    return jnp.broadcast_to(jnp.asarray(value, float), (1, count))


_MET = 0.2  # a constraint that this fraction of the members truly meets needs no slack
_PATIENCE = 20  # passes without an improvement, after which slack is of no more use


def excused(outcome: Outcome, relaxed: Array) -> Fitness:
    """Rank by a relaxed violation. A point without a cost has only its true one to go by."""
    return fitness_of(outcome, jnp.where(jnp.isinf(outcome.cost), violation(outcome), relaxed))


class Level(Relaxation):
    """The violation that was excused at first, negative until it is known, and is now."""

    first: Array
    now: Array

    @property
    def is_open(self) -> Array:
        return (self.now > 0).any()


class EpsilonLevel(Generational[Level]):
    r"""Handles constraints by the epsilon constrained method (Takahama and Sakai 2006).

    A point whose summed violation is at most epsilon counts as feasible, and ranks by cost. Epsilon
    decreases with the fraction t of the budget that is spent, and is 0 from `until` on:

    .. math::

        \epsilon = \epsilon_0 (1 - t / \text{until})^{\text{power}}

    After a restart, t is a fraction of the budget that was left. The rule needs a budget; use it
    when that is ample.

    Attributes:
        share: The initial epsilon admits this fraction of the initial population.
        power: The exponent. With a larger one, epsilon decreases faster at first.
        until: The fraction of the budget at which epsilon reaches 0.
        equalities_only: Whether to keep the inequalities strict, as Zielinski does.
    """

    _: KW_ONLY
    share: Fraction = 0.2
    power: NonNegative = 5.0
    until: Fraction = 0.2
    equalities_only: bool = static(default=False)

    def init(self, draws: Draws, pool: Pool) -> Level:
        return Level(jnp.full((), -1, float), jnp.zeros(()))

    def advance(self, memory: Level, pool: Pool) -> Level:
        relaxed = violation(self._relaxed(pool.members.outcome))
        found = largest(relaxed, least(relaxed, self.share, pool))
        first = jnp.where(memory.first < 0, found, memory.first)
        left = time_left(pool, self.until)
        return Level(first, jnp.where(left > 0, first * left**self.power, 0))

    def merit(self, memory: Level, outcome: Outcome) -> Fitness:
        strict = violation(outcome.replace(equality=None)) if self.equalities_only else 0
        relaxed = violation(self._relaxed(outcome))
        return excused(outcome, strict + jnp.where(relaxed <= memory.now, 0, relaxed))

    def works_on_sum(self, outcome: Outcome) -> bool:
        return not self.equalities_only or outcome.equality is None

    def _relaxed(self, outcome: Outcome) -> Outcome:
        return outcome.replace(inequality=None) if self.equalities_only else outcome


class Band(Relaxation):
    """How far below and above 0 each equality may be; infinite until that is known."""

    below: Array
    above: Array
    tolerance: float = static()

    @property
    def is_open(self) -> Array:
        return (jnp.maximum(self.below, self.above) > self.tolerance).any()


class _Banded(Generational[Band]):
    """Feasibility first, with each equality widened to a band. Inequalities stay strict."""

    def init(self, draws: Draws, pool: Pool) -> Band:
        unknown = jnp.full(_equalities(pool.members.outcome).shape[1], jnp.inf, float)
        return Band(unknown, unknown, pool.members.outcome.tolerance)

    def merit(self, memory: Band, outcome: Outcome) -> Fitness:
        strict = violation(outcome.replace(equality=None))
        return excused(outcome, strict + _outside(memory, outcome).sum(axis=-1))

    def works_on_sum(self, outcome: Outcome) -> bool:
        return outcome.equality is None


class ShrinkingTolerance(_Banded):
    """Ranks feasible points first, with a tolerance on the equalities that shrinks geometrically.

    Each equality's tolerance is divided by a constant in every generation, down to the true
    tolerance. Inequalities stay strict. Use it when you know the scales of the equalities.

    The defaults are those that Zielinski's thesis reports (4.3.1). With
    `start=None, divisor=1.01, when=0.6` it is ASCHEA's dynamic adjustment (Hamida and Schoenauer
    2002).

    Attributes:
        start: The initial tolerance. None takes the largest `abs(h)` in the initial population.
        divisor: The constant, at least 1.
        when: A tolerance shrinks only while at least this fraction of the members is within it.
    """

    start: NonNegative | None = 1e-3
    divisor: Annotated[Scalar, within(1)] = 1.00195
    _: KW_ONLY
    when: Fraction = 0.0

    def advance(self, memory: Band, pool: Pool) -> Band:
        outcome = pool.members.outcome
        widest = largest(jnp.abs(_equalities(outcome)), pool.alive)
        due = fraction_of(_outside(memory, outcome) == 0, pool) >= self.when
        width = jnp.where(due, memory.above / self.divisor, memory.above)
        width = jnp.where(jnp.isinf(width), widest if self.start is None else self.start, width)
        width = jnp.maximum(width, outcome.tolerance)
        return memory.replace(below=width, above=width)


class AdaptiveTolerance(_Banded):
    """Ranks feasible points first, with a band around each equality that follows the population.

    This is ASCHEA's adaptive adjustment (Hamida and Schoenauer 2002), and is meant for comparisons
    with that algorithm. Inequalities stay strict.

    Attributes:
        when: A band narrows once at least this fraction of the members is inside it.
        keep: It narrows until it just holds this fraction of the members, those with the smallest
            `abs(h)`. It is never narrower than the true tolerance.
    """

    _: KW_ONLY
    when: Fraction = 0.7
    keep: Fraction = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_traced(self) and self.keep >= self.when:
            raise ValueError(
                f"keep must be below when, or no band narrows; got {self.keep} and {self.when}."
            )

    def advance(self, memory: Band, pool: Pool) -> Band:
        outcome = pool.members.outcome

        def reach(values: Array) -> Band:
            kept = least(jnp.abs(values), self.keep, pool)
            return memory.replace(below=largest(-values, kept), above=largest(values, kept))

        def narrowed(old: Array, new: Array) -> Array:
            return jnp.where(due | jnp.isinf(old), jnp.clip(new, outcome.tolerance, old), old)

        due = fraction_of(_outside(memory, outcome) == 0, pool) >= self.when
        return jax.tree.map(narrowed, memory, jax.vmap(reach)(_equalities(outcome).T))


def _equalities(outcome: Outcome) -> Array:
    return jnp.zeros((len(outcome.cost), 0)) if outcome.equality is None else outcome.equality


def _outside(band: Band, outcome: Outcome) -> Array:
    values = _equalities(outcome)
    excess = jnp.maximum(values - band.above[None], -values - band.below[None])
    return jnp.where(jnp.isinf(values), jnp.inf, jnp.maximum(excess, 0))


class Slack(Level):
    """A level for each constraint, and what paces it.

    Attributes:
        within: How many candidates of this pass were within it.
        tried: How many there were in all.
        idle: Passes since the latest improvement.
    """

    within: Array
    tried: Array
    idle: Array


class PacedTolerance(Generational[Slack]):
    """Ranks feasible points first, but temporarily relaxes the constraints that are hard to meet.

    This is the default constraint handling. It lets the population move along a nonlinear equality,
    where `FeasibilityFirst` converges prematurely. It needs no budget and no scaling of the
    constraints. Each constraint has its own slack, a violation that counts as none:

    - The slack starts at the range of the members' violations of that constraint, and never exceeds
      the current range.
    - It shrinks while more than the fraction `when` of the trial vectors is within it.
    - It becomes 0 for good once a fifth of the members satisfy the true constraint, no member has
      improved in 20 passes over the population, or the fraction `until` of the budget is spent.

    So a constraint that a fifth of the initial population satisfies is strict throughout. A restart
    resets the slack. A run that `max_seconds` or a stopping criterion ends early may not have a
    feasible point yet. If an early feasible point matters more than the optimum, use
    `FeasibilityFirst`.

    Attributes:
        when: The fraction of the trial vectors within the slack above which it shrinks.
        rate: Each pass over the population multiplies the slack by
            `exp(-rate * (fraction - when))`, where `fraction` is the observed one.
        until: The fraction of the budget, if there is one, by which all slack is gone. After a
            restart it is a fraction of the budget that was left.
    """

    _: dataclasses.KW_ONLY
    when: Fraction = 0.5
    rate: NonNegative = 0.5
    until: Fraction = 0.9

    def init(self, draws: Draws, pool: Pool) -> Slack:
        none, zero = jnp.zeros(violations(pool.members.outcome).shape[1]), jnp.int32(0)
        return Slack(none - 1, none, none.astype(jnp.int32), zero, zero)

    def merit(self, memory: Slack, outcome: Outcome) -> Fitness:
        excess = jnp.maximum(violations(outcome) - memory.now[None], 0)
        return excused(outcome, excess.sum(axis=-1))

    def learn(self, memory: Slack, draws: Draws, pool: Pool, contest: Contest) -> Slack:
        within = violations(contest.candidates.outcome) <= memory.now[None]
        return memory.replace(
            within=memory.within + (within & contest.tried[:, None]).sum(axis=0, dtype=jnp.int32),
            tried=memory.tried + contest.tried.sum(dtype=jnp.int32),
            idle=jnp.where(contest.improved.any(), 0, memory.idle),
        )

    def advance(self, memory: Slack, pool: Pool) -> Slack:
        missed = violations(pool.members.outcome)
        fewest = jnp.where(pool.alive[:, None], missed, jnp.inf).min(axis=0)
        spread = jnp.maximum(largest(missed, pool.alive) - fewest, 0)
        first = jnp.where(memory.first < 0, spread, memory.first)
        share = memory.within.astype(float) / jnp.maximum(memory.tried, 1).astype(float)
        narrowed = memory.now * jnp.exp(-self.rate * jnp.maximum(share - self.when, 0))
        # Members that converged at the edge of a wider slack could never walk back.
        now = jnp.where(memory.first < 0, spread, jnp.minimum(narrowed, spread))
        if pool.context.has_budget:
            now = jnp.minimum(now, first * time_left(pool, self.until) ** 5)
        needed = (fraction_of(missed == 0, pool) < _MET) & (memory.idle < _PATIENCE)
        now = jnp.where(needed, now, 0)
        return Slack(first, now, 0 * memory.within, 0 * memory.tried, memory.idle + 1)


class Center(Record):
    """The mean of the members over the `count` generations in which all were feasible."""

    x: Array
    count: Array

    def include(self, x: Array, outcome: Outcome, alive: Array) -> "Center":
        """With one more generation. Until all members are feasible, it is just their mean."""
        mean = jnp.mean(x, axis=0, where=alive[:, None])
        count = jnp.where(((violation(outcome) == 0) | ~alive).all(), self.count + 1, 0)
        return Center(self.x + (mean - self.x) / jnp.maximum(count, 1), count)


class DesignCentering(Generational[Center]):
    """Finds the center of the feasible region, where a design tolerates the most error.

    It goes in `DE(constraints=...)`, ignores the cost, and spreads the members over the feasible
    region (Price et al. 2005, 4.5). Every feasible trial vector is accepted, and infeasible ones
    follow the rule of `Lampinen`. Use a strategy that favors no member, such as "rand/1/bin", with
    F of at least 0.75, and stop with `jaxde.stop.Centered`.

    The answer is `center(result.state)` or `innermost(result.state)`, and not `result.x`.
    """

    def init(self, draws: Draws, pool: Pool) -> Center:
        return Center(pool.x[0], jnp.int32(0))

    def merit(self, memory: Center, outcome: Outcome) -> Fitness:
        return Fitness(jnp.zeros_like(outcome.cost), violation(outcome))

    def accepts(self, memory: Center, candidates: Outcome, targets: Outcome) -> Array:
        return violates_no_more(candidates, targets)

    def advance(self, memory: Center, pool: Pool) -> Center:
        return memory.include(pool.x, pool.members.outcome, pool.alive)

    def center(self, state: State) -> PyTree:
        """Return the mean of the population, averaged over the generations.

        The average begins once all members are feasible. If the feasible region is not convex, the
        point may lie outside it; use `innermost` then.
        """
        centers = state.search.memories(Center)
        if not centers:
            raise ValueError(
                "state must come from a run with constraints=DesignCentering(), of an objective "
                "that has constraints; this one holds no center."
            )
        return state.space.decode(centers[0].x)

    def innermost(self, state: State) -> PyTree:
        r"""Return the feasible member that has the most other members near it.

        This is an approximate center of a region of any shape. It maximizes

        .. math::

            \sum_k \exp(-2 d_k^2)

        where the sum is over the members, and d is the root mean square distance to a member, in
        standard deviations of each coordinate. The idea is that of the book's center index, but the
        formula is ours, because equation 4.53 was missing from the copy used.
        """

        def pick(state: State) -> Array:
            members, alive = state.search.members, state.search.alive
            spread = jnp.std(members.x, axis=0, where=alive[:, None], keepdims=True)
            x = members.x / jnp.where(spread > 0, spread, 1)
            nearness = jnp.exp(-2 * jnp.mean((x[:, None] - x[None]) ** 2, axis=-1))
            crowd = jnp.sum(nearness, axis=1, where=alive[None])
            return members.x[Fitness(-crowd, violation(members.outcome)).only(alive).best()]

        return state.space.decode(state.per_trial(pick))
