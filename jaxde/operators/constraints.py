"""`DE(constraints=...)`: the rules by which points rank during a constrained search."""

from collections.abc import Sequence
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks, types
from jaxde._base.outcome import Outcome, fitness_of, is_constrained, violation, violations
from jaxde._base.pytree import KW_ONLY, Record, rarely, required, static, where
from jaxde._base.types import Check, Count, Finite, Fraction, M, NonNegative, Scalar, one_of, within
from jaxde._core import Draws, Fitness, Members, State
from jaxde._core.rule import Relaxation
from jaxde.operators.pool import Adaptive, Contest, Pool

__all__ = ["ConstraintRule", "DeathPenalty", "DesignCentering", "FeasibilityFirst", "Lampinen"]
__all__ += ["AugmentedLagrangian", "Barrier", "MultiplicativePenalty", "Penalty"]
__all__ += ["AdaptiveTolerance", "EpsilonLevel", "PacedTolerance", "ShrinkingTolerance"]

_Peaks = Array | None  # the largest residual of each constraint so far, if they are weighted


class ConstraintRule(Adaptive[M]):
    """The base class for constraint handling, which goes in `DE(constraints=...)`.

    By itself it ranks feasible points first (Deb 2000). A subclass overrides `merit`, `accepts` or
    both. A rule has no effect on an unconstrained problem. See docs/reference/constraints.md.
    """

    def merit(self, memory: M, outcome: Outcome) -> Fitness:
        """Return the fitness of standardized outcomes. Rows not yet evaluated are infinite."""
        return fitness_of(outcome)

    def accepts(self, memory: M, candidates: Outcome, targets: Outcome) -> Array:
        """Return a mask of the trial vectors that may replace their target vectors."""
        return ~self.merit(memory, targets).beats(self.merit(memory, candidates))

    def works_on_sum(self, outcome: Outcome) -> bool:
        """Whether the rule is still itself if these constraints come as one summed violation."""
        return True


class _Generational(ConstraintRule[M]):
    """A rule whose memory changes once in a pass over the members, however many asks it takes."""

    @required
    def advance(self, memory: M, pool: Pool) -> M:
        """The next memory, from the population after a pass; the initial population is one."""

    def revise(self, memory: M, draws: Draws, pool: Pool) -> tuple[M, Members]:
        if pool.window is None:
            return self.advance(memory, pool), pool.members
        is_last = jnp.asarray((pool.made >= pool.size) & (pool.made % pool.size < pool.count))
        return rarely(is_last, lambda: self.advance(memory, pool), memory), pool.members


class FeasibilityFirst(ConstraintRule[_Peaks]):
    """Ranks feasible points first, by cost, and infeasible points by violation (Deb 2000).

    Use it when there are only inequalities, or when an early feasible point matters more than the
    optimum. It is a poor choice for a nonlinear equality: nearly every step along it violates it,
    so the population converges wherever it first satisfies it. The violation is measured `by`:

    - "sum": the sum of the violations.
    - "residual": the same, but a violated equality counts with all of `abs(h)` and not only its
      excess over the tolerance, as in Zielinski's thesis.
    - "weighted": the sum of those residuals, each divided by its largest value so far. Use it when
      the scales of the constraints differ widely.
    - "count": the number of violated constraints, with ties broken by the sum.
    """

    by: Annotated[str, one_of("sum", "residual", "weighted", "count")] = "sum"

    def init(self, draws: Draws, pool: Pool) -> _Peaks:
        return jnp.zeros(_count(pool.members.outcome)) if self.by == "weighted" else None

    def learn(self, memory: _Peaks, draws: Draws, pool: Pool, contest: Contest) -> _Peaks:
        if memory is None:
            return None
        seen = _largest(_residuals(contest.candidates.outcome), contest.fresh | contest.tried)
        return jnp.maximum(memory, seen)

    def merit(self, memory: _Peaks, outcome: Outcome) -> Fitness:
        total = violation(outcome)
        if memory is not None:
            missed, most = _residuals(outcome), memory[None]
            # A first violation is its own largest, and no share may round to none.
            shares = jnp.where(most > 0, missed / most, missed > 0).sum(axis=-1)
            shares = jnp.maximum(shares, jnp.finfo(total.dtype).tiny)
            total = jnp.where((total > 0) & (total < jnp.inf), shares, total)
        elif self.by == "count":
            outcome = outcome.replace(cost=jnp.where(total > 0, total, outcome.cost))
            total = jnp.where(jnp.isinf(total), total, (violations(outcome) > 0).sum(axis=-1))
        elif self.by == "residual" and outcome.equality is not None:
            missed = jnp.abs(outcome.equality) > outcome.tolerance
            total += outcome.tolerance * missed.sum(axis=-1).astype(total.dtype)
        return fitness_of(outcome, total)

    def works_on_sum(self, outcome: Outcome) -> bool:
        return self.by == "sum" or _count(outcome) <= 1


class Lampinen(ConstraintRule[None]):
    """Accepts a trial vector that violates no constraint more than its target (Lampinen 2002).

    If the target is feasible, the cost must also be no higher. The scales of the constraints do not
    matter, except that the summed violation decides which member is the best. Use it when there are
    few inequalities: with many constraints, few trial vectors are accepted.
    """

    def accepts(self, memory: None, candidates: Outcome, targets: Outcome) -> Array:
        no_costlier = (violation(targets) > 0) | (candidates.cost <= targets.cost)
        return (violations(candidates) <= violations(targets)).all(axis=-1) & no_costlier

    def works_on_sum(self, outcome: Outcome) -> bool:
        return _count(outcome) <= 1


class DeathPenalty(ConstraintRule[None]):
    """Treats all infeasible points as equally bad, so that they move at random until feasible.

    Use it when violations cannot be measured, since a value of 0 or 1 is enough, and the feasible
    region is large. It is a poor choice for a small one.
    """

    def merit(self, memory: None, outcome: Outcome) -> Fitness:
        return fitness_of(outcome).only(violation(outcome) == 0)


def _as_positive(name: str, value: types.PyTree) -> types.NDArray:
    if checks.is_traced(value):
        return jnp.asarray(value, float)
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        raise TypeError(f"{name} must be a number, or one for each constraint; got {value!r}.")
    if not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be finite and above 0; got {value!r}.")
    return array.astype(float)


_PerConstraint = Annotated[ArrayLike | Sequence[float], Check(_as_positive)]


def _as_row(name: str, value: _PerConstraint, outcome: Outcome) -> Array:
    if np.shape(value) not in ((), (count := _count(outcome),)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {count} constraints; got shape "
            f"{np.shape(value)}. A state from init without outcome= has one, the summed violation."
        )
    return jnp.broadcast_to(jnp.asarray(value, float), (1, count))


def _penalize(outcome: Outcome, penalty: Array) -> Fitness:
    """Rank by the cost plus the penalty. Points without those come after the rest, by violation."""
    cost = outcome.cost + penalty
    known = jnp.isfinite(cost) & jnp.isfinite(violation(outcome))
    ranked = outcome.replace(cost=jnp.where(known, cost, jnp.inf))
    return fitness_of(ranked, jnp.where(known, 0, violation(outcome)))


class Penalty(ConstraintRule[None]):
    """Adds a static penalty to the cost: the sum of `weight * violation**power`.

    Use it when you know weights above the Lagrange multipliers. The penalized optimum is feasible
    only with such weights and a power of 1. Otherwise the population converges outside the feasible
    region, and the result is a poor feasible point.
    `weight` and `power` are each a number, or one for each constraint, the inequalities first.
    """

    weight: _PerConstraint
    power: _PerConstraint = 1.0

    def merit(self, memory: None, outcome: Outcome) -> Fitness:
        w, p = _as_row("weight", self.weight, outcome), _as_row("power", self.power, outcome)
        return _penalize(outcome, (w * violations(outcome) ** p).sum(axis=-1))

    def works_on_sum(self, outcome: Outcome) -> bool:
        is_linear = not checks.is_traced(self.power) and np.all(np.asarray(self.power) == 1)
        return bool(is_linear and np.ndim(self.weight) == 0) or _count(outcome) <= 1


class MultiplicativePenalty(ConstraintRule[None]):
    """Handles constraints with a penalty that multiplies the cost (Lampinen and Zelinka 1999).

    Points rank by `(cost + offset) * prod((1 + weight * violation)**power)`, with `weight` and
    `power` as in `Penalty`. Use it when the cost is well above 0, or lift it there by the constant
    `offset`. Near 0 the penalty vanishes, and a negative sum is divided by the product instead.
    """

    weight: _PerConstraint = 1.0
    power: _PerConstraint = 1.0
    _: KW_ONLY
    offset: Finite = 0.0

    def merit(self, memory: None, outcome: Outcome) -> Fitness:
        w, p = _as_row("weight", self.weight, outcome), _as_row("power", self.power, outcome)
        logarithm = (p * jnp.log1p(w * violations(outcome))).sum(axis=-1)
        shifted = outcome.cost + self.offset
        # Written as an addition, it leaves a feasible cost its last digits whatever the offset.
        return _penalize(outcome, shifted * jnp.expm1(jnp.sign(shifted) * logarithm))

    def works_on_sum(self, outcome: Outcome) -> bool:
        return _count(outcome) <= 1


class Barrier(ConstraintRule[None]):
    """Handles inequalities with a barrier, or interior penalty (Price et al. 2005, 4.3.2).

    Feasible points rank by `cost + sum(weight * p(g))`, with one `weight` for all inequalities g
    or one each. `p(g)` is `-log(-g)` for the `kind` "log", and `-1 / g` for "inverse". Equalities
    get no barrier. Infeasible points come last, by violation, so the start need not be feasible.

    Use it to keep the members off the boundary of the feasible region, even if the optimum is on
    it. On a convex problem, "log" ends above the optimal cost by at most the sum of the weights.
    """

    weight: _PerConstraint
    kind: Annotated[str, one_of("log", "inverse")] = "log"

    def merit(self, memory: None, outcome: Outcome) -> Fitness:
        plain = fitness_of(outcome)
        if outcome.inequality is None:
            return plain
        limits = jnp.finfo(outcome.cost.dtype)
        room = jnp.clip(-outcome.inequality, limits.tiny, limits.max)
        weight = _as_row("weight", self.weight, outcome.replace(equality=None))
        barrier = (weight * (-jnp.log(room) if self.kind == "log" else 1 / room)).sum(axis=-1)
        return plain.replace(cost=outcome.cost + jnp.where(violation(outcome) == 0, barrier, 0))

    def works_on_sum(self, outcome: Outcome) -> bool:
        return False  # a summed violation is 0, the very edge, all over the region


class Multipliers(Record):
    values: Array  # one for each constraint
    weights: Array
    residuals: Array  # at the latest update
    age: Array

    def constraints(self, outcome: Outcome) -> Array:
        """The c of `AugmentedLagrangian`, with a column for each constraint."""
        g = outcome.inequality
        if g is not None:
            g = jnp.maximum(g, (-self.values / self.weights)[None, : g.shape[1]])
        return jnp.concatenate(jax.tree.leaves((g, outcome.equality)), axis=1)


class AugmentedLagrangian(_Generational[Multipliers]):
    r"""Handles constraints by the augmented Lagrangian method of Hestenes, Powell and Rockafellar.

    Points rank by :math:`\text{cost} + \sum_i (m_i c_i + w_i c_i^2 / 2)`. Each constraint has a
    multiplier m and a weight w, both adapted, and c is h for an equality and `max(g, -m / w)` for
    an inequality. At each update a multiplier increases by `w * c` at the best member.

    Use it when the problem is smooth and well scaled. The penalized function stays smooth, and its
    optimum becomes feasible at a finite weight. If the initial weight is far too small, the
    population converges outside the feasible region before the weight has grown.

    Attributes:
        weight: The initial weight: a number, or one for each constraint, the inequalities first.
        growth: The factor on a weight whose violation has not halved since the previous update.
        period: The number of generations between updates.
    """

    weight: _PerConstraint = 10.0
    _: KW_ONLY
    growth: Annotated[Scalar, within(1)] = 2.0
    period: Count = 5

    def init(self, draws: Draws, pool: Pool) -> Multipliers:
        weights = _as_row("weight", self.weight, pool.members.outcome)[0]
        unknown = jnp.full_like(weights, jnp.inf)
        return Multipliers(jnp.zeros_like(weights), weights, unknown, jnp.int32(0))

    def merit(self, memory: Multipliers, outcome: Outcome) -> Fitness:
        c = memory.constraints(outcome)
        terms = c * (memory.values[None] + memory.weights[None] / 2 * c)
        return _penalize(outcome, terms.sum(axis=-1))

    def advance(self, memory: Multipliers, pool: Pool) -> Multipliers:
        outcome, best = pool.members.outcome, pool.merit.best()
        c = memory.constraints(outcome)[best]
        lags = (violations(outcome)[best] > 0) & (jnp.abs(c) > memory.residuals / 2)
        # Beyond this factor the cost is lost in rounding, and overflow is all that can follow.
        most = _as_row("weight", self.weight, outcome)[0] / jnp.finfo(c.dtype).eps
        weights = jnp.where(lags, jnp.minimum(memory.weights * self.growth, most), memory.weights)
        updated = Multipliers(memory.values + memory.weights * c, weights, jnp.abs(c), memory.age)
        due = (memory.age % self.period == self.period - 1) & jnp.isfinite(updated.values).all()
        return where(due, updated, memory).replace(age=memory.age + 1)

    def works_on_sum(self, outcome: Outcome) -> bool:
        return not is_constrained(outcome)


def _excuse(outcome: Outcome, relaxed: Array) -> Fitness:
    """Rank by a relaxed violation. A point without a cost has only its true one to go by."""
    return fitness_of(outcome, jnp.where(jnp.isinf(outcome.cost), violation(outcome), relaxed))


class Level(Relaxation):
    first: Array  # the violation that was excused at first; negative until it is known
    now: Array

    @property
    def is_open(self) -> Array:
        return (self.now > 0).any()


class EpsilonLevel(_Generational[Level]):
    r"""Handles constraints by the epsilon constrained method (Takahama and Sakai 2006).

    A point counts as feasible, and ranks by cost, if its summed violation is at most
    :math:`\epsilon = \epsilon_0 (1 - t / \text{until})^{\text{power}}`. Here t is the spent
    fraction of the budget, or of what was left of it at a restart. It needs an ample budget.

    Attributes:
        share: The initial epsilon admits this fraction of the initial population.
        power: The exponent. With a larger one, epsilon decreases faster at first.
        until: The fraction of the budget from which epsilon is 0.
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
        excusable = self._excusable(pool.members.outcome)
        found = _largest(excusable, _is_among_least(excusable, self.share, pool))
        first = jnp.where(memory.first < 0, found, memory.first)
        left = _time_left(pool, self.until)
        return Level(first, jnp.where(left > 0, first * left**self.power, 0))

    def merit(self, memory: Level, outcome: Outcome) -> Fitness:
        strict = violation(outcome.replace(equality=None)) if self.equalities_only else 0
        excusable = self._excusable(outcome)
        return _excuse(outcome, strict + jnp.where(excusable <= memory.now, 0, excusable))

    def works_on_sum(self, outcome: Outcome) -> bool:
        return not self.equalities_only or outcome.equality is None

    def _excusable(self, outcome: Outcome) -> Array:
        return violation(outcome.replace(inequality=None) if self.equalities_only else outcome)


class Band(Relaxation):
    below: Array  # how far from 0 each equality may be; infinite until that is known
    above: Array
    tolerance: float = static()

    @property
    def is_open(self) -> Array:
        return (jnp.maximum(self.below, self.above) > self.tolerance).any()

    def excess(self, outcome: Outcome) -> Array:
        values = _equalities(outcome)
        excess = jnp.maximum(values - self.above[None], -values - self.below[None])
        return jnp.where(jnp.isinf(values), jnp.inf, jnp.maximum(excess, 0))


class _BandRule(_Generational[Band]):
    """Feasibility first, with each equality widened to a band. Inequalities stay strict."""

    def init(self, draws: Draws, pool: Pool) -> Band:
        unknown = jnp.full(_equalities(pool.members.outcome).shape[1], jnp.inf, float)
        return Band(unknown, unknown, pool.members.outcome.tolerance)

    def merit(self, memory: Band, outcome: Outcome) -> Fitness:
        strict = violation(outcome.replace(equality=None))
        return _excuse(outcome, strict + memory.excess(outcome).sum(axis=-1))

    def works_on_sum(self, outcome: Outcome) -> bool:
        return outcome.equality is None


class ShrinkingTolerance(_BandRule):
    """Ranks feasible points first, with a tolerance on each equality that shrinks to the true one.

    It begins at `start`, or if that is None at the largest `abs(h)` in the initial population. It
    is divided by `divisor`, at least 1, in each generation in which at least the fraction `when` of
    the members is within it. Inequalities stay strict. Use it when you know the equalities' scales.

    The defaults are those that Zielinski's thesis reports (4.3.1). With `start=None, divisor=1.01,
    when=0.6` it is ASCHEA's dynamic adjustment (Hamida and Schoenauer 2002).
    """

    start: NonNegative | None = 1e-3
    divisor: Annotated[Scalar, within(1)] = 1.00195
    _: KW_ONLY
    when: Fraction = 0.0

    def advance(self, memory: Band, pool: Pool) -> Band:
        outcome = pool.members.outcome
        widest = _largest(jnp.abs(_equalities(outcome)), pool.alive)
        due = _share_of(memory.excess(outcome) == 0, pool) >= self.when
        width = jnp.where(due, memory.above / self.divisor, memory.above)
        width = jnp.where(jnp.isinf(width), widest if self.start is None else self.start, width)
        width = jnp.maximum(width, outcome.tolerance)
        return memory.replace(below=width, above=width)


class AdaptiveTolerance(_BandRule):
    """Ranks feasible points first, with a band around each equality that follows the population.

    Once at least the fraction `when` of the members is inside a band, it narrows to just hold the
    fraction `keep` with the smallest `abs(h)`, but never below the true tolerance. Inequalities
    stay strict. This is ASCHEA's adaptive adjustment (Hamida and Schoenauer 2002), for comparisons.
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
        due = _share_of(memory.excess(outcome) == 0, pool) >= self.when

        def fit(values: Array) -> Band:
            kept = _is_among_least(jnp.abs(values), self.keep, pool)
            return memory.replace(below=_largest(-values, kept), above=_largest(values, kept))

        def narrow(old: Array, new: Array) -> Array:
            return jnp.where(due | jnp.isinf(old), jnp.clip(new, outcome.tolerance, old), old)

        return jax.tree.map(narrow, memory, jax.vmap(fit)(_equalities(outcome).T))


class Slack(Level):
    within: Array  # the candidates of this pass that were within each constraint's level
    tried: Array  # all candidates of this pass
    idle: Array  # passes since the latest improvement


class PacedTolerance(_Generational[Slack]):
    """Ranks feasible points first, but temporarily relaxes the constraints that are hard to meet.

    This is the default constraint handling. It lets the population move along a nonlinear equality,
    where `FeasibilityFirst` converges prematurely. It needs no budget and no scaling of the
    constraints. Each constraint has its own slack, a violation that counts as none:

    - It starts at the range of the members' violations, and never exceeds their current range.
    - While the share s of the trial vectors within it is above `when`, each pass over the
      population multiplies it by `exp(-rate * (s - when))`.
    - It becomes 0 for good once a fifth of the members satisfy the true constraint, no member has
      improved in 20 passes, or the fraction `until` of the budget, if there is one, is spent.

    So a constraint that a fifth of the initial population satisfies is strict throughout. A restart
    resets the slack, and `until` is then a fraction of the budget that was left. A run that
    ends before its budget, as by a stopping criterion, may not have a feasible point yet. If an
    early feasible point matters more than the optimum, use `FeasibilityFirst`.
    """

    _: KW_ONLY
    when: Fraction = 0.5
    rate: NonNegative = 0.5
    until: Fraction = 0.9

    def init(self, draws: Draws, pool: Pool) -> Slack:
        none, zero = jnp.zeros(_count(pool.members.outcome)), jnp.int32(0)
        return Slack(none - 1, none, none.astype(jnp.int32), zero, zero)

    def merit(self, memory: Slack, outcome: Outcome) -> Fitness:
        return _excuse(outcome, jnp.maximum(violations(outcome) - memory.now[None], 0).sum(axis=-1))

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
        spread = jnp.maximum(_largest(missed, pool.alive) - fewest, 0)
        first = jnp.where(memory.first < 0, spread, memory.first)
        share = memory.within.astype(float) / jnp.maximum(memory.tried, 1).astype(float)
        narrowed = memory.now * jnp.exp(-self.rate * jnp.maximum(share - self.when, 0))
        # Members that converged at the edge of a wider slack could never walk back.
        now = jnp.where(memory.first < 0, spread, jnp.minimum(narrowed, spread))
        if pool.context.has_budget:
            now = jnp.minimum(now, first * _time_left(pool, self.until) ** 5)
        is_needed = (_share_of(missed == 0, pool) < 0.2) & (memory.idle < 20)
        now = jnp.where(is_needed, now, 0)
        return Slack(first, now, 0 * memory.within, 0 * memory.tried, memory.idle + 1)


class Center(Record):
    x: Array  # the mean of the members, over the `count` generations in which all were feasible
    count: Array

    def include(self, x: Array, outcome: Outcome, alive: Array) -> "Center":
        """With one more generation. Until all members are feasible, it is just their mean."""
        mean = jnp.mean(x, axis=0, where=alive[:, None])
        count = jnp.where(((violation(outcome) == 0) | ~alive).all(), self.count + 1, 0)
        return Center(self.x + (mean - self.x) / jnp.maximum(count, 1), count)


class DesignCentering(_Generational[Center]):
    """Finds the center of the feasible region, where a design tolerates the most error.

    It ignores the cost, and spreads the members over the region (Price et al. 2005, 4.5): every
    feasible trial vector is accepted, and infeasible ones as by `Lampinen`. Use a strategy that
    favors no member, such as "rand/1/bin", with F of at least 0.75, and `jaxde.stop.Centered`.
    The answer is `center(result.state)` or `innermost(result.state)`, and not `result.x`.
    """

    def init(self, draws: Draws, pool: Pool) -> Center:
        return Center(pool.x[0], jnp.int32(0))

    def merit(self, memory: Center, outcome: Outcome) -> Fitness:
        return Fitness(jnp.zeros_like(outcome.cost), violation(outcome))

    def accepts(self, memory: Center, candidates: Outcome, targets: Outcome) -> Array:
        return (violations(candidates) <= violations(targets)).all(axis=-1)

    def advance(self, memory: Center, pool: Pool) -> Center:
        return memory.include(pool.x, pool.members.outcome, pool.alive)

    def center(self, state: State) -> types.PyTree:
        """Return the mean of the population, averaged over the generations since all were feasible.

        If the feasible region is not convex, the point may lie outside it; use `innermost` then.
        """
        if not (centers := state.search.memories(Center)):
            raise ValueError(
                "state must come from a run with constraints=DesignCentering(), of an objective "
                "that has constraints; this one holds no center."
            )
        return state.space.decode(centers[0].x)

    def innermost(self, state: State) -> types.PyTree:
        r"""Return the feasible member with most others near it: about the center of any region.

        It maximizes :math:`\sum_k \exp(-2 d_k^2)`, where :math:`d_k` is the root mean square
        distance to member k, in standard deviations of each coordinate. The idea is that of the
        center index of Price et al. (2005, 4.5.2); the formula is ours and may differ from (4.53).
        """

        def pick(state: State) -> Array:
            members, alive = state.search.members, state.search.alive
            spread = jnp.std(members.x, axis=0, where=alive[:, None], keepdims=True)
            x = members.x / jnp.where(spread > 0, spread, 1)
            nearness = jnp.exp(-2 * jnp.mean((x[:, None] - x[None]) ** 2, axis=-1))
            crowd = jnp.sum(nearness, axis=1, where=alive[None])
            return members.x[Fitness(-crowd, violation(members.outcome)).only(alive).best()]

        return state.space.decode(state.per_trial(pick))


def _count(outcome: Outcome) -> int:
    return violations(outcome).shape[-1]


def _equalities(outcome: Outcome) -> Array:
    return jnp.zeros((len(outcome.cost), 0)) if outcome.equality is None else outcome.equality


def _residuals(outcome: Outcome) -> Array:
    """The violations, with the whole of abs(h) for an equality that is not met."""
    return jnp.where(violations(outcome) > 0, violations(outcome.replace(tolerance=0.0)), 0)


def _time_left(pool: Pool, until: Scalar) -> Array:
    """From 1 at the latest start to 0 once `until` of the budget that was left then is spent."""
    spent, allowed = pool.context.progress - pool.context.began, until * (1 - pool.context.began)
    return jnp.where(spent < allowed, 1 - spent / jnp.where(allowed > 0, allowed, 1), 0)


def _share_of(flags: Array, pool: Pool) -> Array:
    """For each column, the fraction of the living members that are flagged."""
    return (flags & pool.alive[:, None]).sum(axis=0).astype(float) / pool.size


def _is_among_least(values: Array, share: Scalar, pool: Pool) -> Array:
    """Which living members make up the given share with the least values: at least one."""
    ranks = Fitness(jnp.where(pool.alive, values, jnp.inf)).ranks()
    return ranks < jnp.maximum(jnp.round(share * pool.size), 1)


def _largest(values: Array, mask: Array) -> Array:
    """The largest finite value in the masked rows, by column; 0 if there is none above 0."""
    mask = mask.reshape(-1, *(1,) * (values.ndim - 1))
    return jnp.where(mask & jnp.isfinite(values), values, 0).max(axis=0, initial=0)
