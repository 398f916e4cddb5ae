"""Stopping criteria, for the `stop` argument of `jaxde.minimize` and `jaxde.pareto`.

`a | b` stops when either criterion is met, and `a & b` when both are met in the same generation.
Each trial stops independently. See docs/reference/stopping.md, also for `Auto` and `Restarts`.

Distances are measured in the internal coordinates of the population, which are not the values of a
log-scaled or discrete variable. Criteria on distance or progress do not wait while a constraint
rule is relaxed, so they can end a run that has no feasible point yet.

The criteria whose names begin with "Front" are multi-objective. They look at the archive if there
is one, and otherwise at the population. Their hypervolumes have the reference point a tenth of each
objective's range beyond its worst value.

Short names such as NoAcc are those of Zielinski's thesis. Her ComCrit is
`Improvement(...) & Spread(..., of="distance")`, and her Diff_MaxDistQuick is
`Spread(..., feasible=0) & Spread(..., of="distance", share=...)`.
"""

import math
from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.outcome import Outcome, violation
from jaxde._base.pytree import KW_ONLY, static, where
from jaxde._base.types import Fraction, Generations, Int, NonNegative, PyTree, at_least, one_of
from jaxde._core import Context, Rule, Search, Status, fronts
from jaxde._core.rule import has_converged, idle_generations, is_relaxed
from jaxde.operators.constraints import Center

__all__ = ["Agreement", "Centered", "Converged", "Improvement", "Movement", "Spread", "Stalled"]
__all__ += ["AllNondominated", "FrontCrowding", "FrontImprovement", "FrontReached", "FrontStalled"]
__all__ += ["Rule"]

_MARGIN = 0.1  # how far beyond the worst costs the reference point of a hypervolume is, in ranges

_Verdict = tuple[PyTree, Array]  # the next memory, and whether to stop
_Points = tuple[Array, Array]  # the costs of some rows, and which of those count


class _CountRule(Rule[Array]):
    """Its memory is a number of quiet generations in a row."""

    def init(self, context: Context, search: Search) -> Array:
        return jnp.zeros((), jnp.int32)


class _MeasureRule(Rule):
    """Its name says which of several measures it uses."""

    @property
    def names(self) -> tuple[str, ...]:
        return (f"{type(self).__name__}({vars(self)['of']})",)


def _is_same_start(before: Search, after: Search) -> Array:
    """False for an initial population and a restart, which set a count back to 0."""
    return before.is_evaluated & (after.made > before.made) & (after.report.tried > 0)


class Stalled(_CountRule):
    """Stops when no trial vector has beaten its target for `generations` in a row.

    This is Zielinski's NoAcc. Choose a large number: DE can stagnate for long, and then improve.

    Attributes:
        ties: Whether a tie counts as a success too, as in the stall criterion of Price et al.
            (2005). The criterion is then never met on a plateau.
    """

    generations: Generations
    _: KW_ONLY
    ties: bool = static(default=False)

    def check(self, memory: Array, context: Context, before: Search, after: Search) -> _Verdict:
        successes = after.report.accepted if self.ties else after.report.improved
        count = jnp.where((successes == 0) & _is_same_start(before, after), memory + 1, 0)
        return count, count >= self.generations


class _SmallChange(_CountRule, _MeasureRule):
    """`Improvement` and `Movement`, which differ only in their measures."""

    below: NonNegative
    generations: Generations
    _: KW_ONLY
    of: str

    def check(self, memory: Array, context: Context, before: Search, after: Search) -> _Verdict:
        count = jnp.where(self._measure(before, after) <= self.below, memory + 1, 0)
        if self.of != "best":  # shrinking sorts the rows, so they cannot be compared one by one
            count = jnp.where(before.size == after.size, count, memory)
        count = jnp.where(_is_same_start(before, after), count, 0)
        return count, count >= self.generations

    def _measure(self, before: Search, after: Search) -> Array:
        if self.of == "best":
            return _gains(before.best.outcome, after.best.outcome)[0]
        if self.of == "x":
            return jnp.abs(after.members.x - before.members.x).mean(axis=1).mean(where=after.alive)
        gains = _gains(before.members.outcome, after.members.outcome)
        return jnp.mean(jnp.abs(gains) if self.of == "cost" else gains, where=after.alive)


def _gains(before: Outcome, after: Outcome) -> Array:
    """The relative fall of each cost or violation; the plain one from 0."""
    was, now = violation(before), violation(after)
    old, new = jnp.where(was > 0, was, before.cost), jnp.where(now > 0, now, after.cost)
    gains = jnp.where(old == new, 0, (old - new) / jnp.where(old == 0, 1, jnp.abs(old)))
    # A relaxed rule can also give feasibility up, and that is no sign of an end either.
    return jnp.where(((was > 0) != (now > 0)) | ~jnp.isfinite(gains), jnp.inf, gains)


class Improvement(_SmallChange):
    """Stops when the relative decrease of the cost has been small for `generations` in a row.

    For infeasible points the constraint violation is used instead of the cost, and becoming
    feasible is an infinite improvement. The threshold says little about the accuracy of the result.

    Attributes:
        below: The largest relative decrease in one generation that counts as small.
        of: "mean" averages the decrease over the members (Zielinski's ImpAv). "best" takes that of
            the best member (ImpBest), which often stops too early.
    """

    _: KW_ONLY
    of: Annotated[str, one_of("mean", "best")] = "mean"


class Movement(_SmallChange):
    """Stops when the mean movement of the members has been small for `generations` in a row.

    Attributes:
        below: The largest mean movement in one generation that counts as small.
        of: "x" measures the absolute change of a coordinate (Zielinski's MovPar). "cost" measures
            the absolute value of the relative change that `Improvement` uses (MovObj).
    """

    _: KW_ONLY
    of: Annotated[str, one_of("x", "cost")] = "x"


class Centered(Rule[tuple[Center, Array]]):
    """Stops design centering when the time average of the population's mean has settled.

    Use it with `jaxde.operators.DesignCentering`. The average begins once all members are feasible
    (Price et al. 2005, 4.5.2).

    Attributes:
        below: The largest change of the average, in any coordinate, that counts as settled.
        generations: The number of consecutive generations.
    """

    below: NonNegative
    generations: Generations = 10

    def init(self, context: Context, search: Search) -> tuple[Center, Array]:
        return Center(search.members.x[0], jnp.int32(0)), jnp.int32(0)

    def check(self, memory: tuple, context: Context, before: Search, after: Search) -> _Verdict:
        old, count = where(_is_same_start(before, after), memory, self.init(context, after))
        new = old.include(after.members.x, after.members.outcome, after.alive)
        is_quiet = (new.count > 1) & (jnp.abs(new.x - old.x) <= self.below).all()
        count = jnp.where(is_quiet, count + 1, 0)
        return (new, count), count >= self.generations


class Converged(_CountRule):
    """Stops when the members agree to rounding error, or none has improved for 50 generations.

    This is the default if `jaxde.minimize` is given no budget, target or other criterion. It only
    compares costs, so shifting or scaling them changes nothing. It waits while a constraint rule is
    still relaxed. Under `jaxde.Auto` it counts passes over the members, not generations.

    Near zero, coordinates agree if they are within 1e-12 of their range, but at most about 1e-8. So
    very wide bounds do not end a run early. With `jaxde.Restarts` it is met once three searches
    have ended with the best solution, and with `jaxde.Auto` once three to five have.
    """

    @property
    def status(self) -> Status:
        return Status.CONVERGED if self.names == ("Converged",) else Status.RULE

    def check(self, memory: Array, context: Context, before: Search, after: Search) -> _Verdict:
        strict = ~is_relaxed(after)
        idle = jnp.where(strict, idle_generations(memory, after), 0)
        return idle, strict & has_converged(context.box, after, idle)


class Spread(Rule[None]):
    """Stops when the costs or the positions of the members differ by at most a tolerance.

    The spread of the costs is the most reliable of Zielinski's criteria. Set `below` to a tenth of
    the accuracy that you want. It is met at once on a plateau; to prevent that, add
    `& Spread(below, of="distance")`.

    Attributes:
        below: The tolerance.
        of: What is measured.

            - "cost": `max(cost) - min(cost)`. By default every member must be feasible. This is the
              spread of Price et al. (2005), and Zielinski's Diff with p = 1.
            - "distance": The largest distance from the best member (MaxDist).
            - "diameter": The largest distance between two members.
            - "deviation": The standard deviation of the members around their mean.
            - "norm": The standard deviation of their distances from the origin (StdDev). It does
              not detect members that are spread over a sphere around the origin.

        share: If given, only this fraction of the members is measured, the best and at least two.
            They must all be feasible (MaxDistQuick, StdDevQuick).
        feasible: If given, infeasible members are ignored, and only this fraction of the measured
            members, and at least two, must be feasible. Use it if some members may never become
            feasible. Zielinski's Diff has 0, which also stops if the first two feasible members
            have the same cost, as is likely when the cost takes few values.
    """

    below: NonNegative
    _: KW_ONLY
    of: Annotated[str, one_of("cost", "distance", "diameter", "deviation", "norm")] = "cost"
    share: Fraction | None = None
    feasible: Fraction | None = None

    @property
    def names(self) -> tuple[str, ...]:
        whose = " best" * (self.share is not None) + " feasible" * (self.feasible is not None)
        return (f"Spread({self.of}{' of the' if whose else ''}{whose})",)

    def check(self, memory: None, context: Context, before: Search, after: Search) -> _Verdict:
        is_feasible, chosen = violation(after.members.outcome) == 0, after.alive
        if self.share is not None:
            count = jnp.maximum(_count_share(self.share, after.size), 2)
            chosen &= after.fitness.ranks() < count
        ready = after.is_evaluated
        if self.feasible is not None:
            needed = jnp.maximum(_count_share(self.feasible, chosen.sum()), 2)
            chosen &= is_feasible
            ready &= chosen.sum() >= needed
        elif self.of == "cost" or self.share is not None:
            ready &= jnp.all(is_feasible, where=chosen)
        return None, ready & (self._measure(after, chosen) <= self.below)

    def _measure(self, search: Search, chosen: Array) -> Array:
        if self.of == "cost":
            cost = search.members.cost
            return jnp.where(chosen, cost, -jnp.inf).max() - jnp.where(chosen, cost, jnp.inf).min()
        # From a member, the offsets keep the digits that a mean of large coordinates would lose.
        x = search.members.x if self.of == "norm" else search.members.x - search.best.x
        if self.of == "deviation":
            return jnp.sqrt(jnp.var(x, axis=0, ddof=1, where=chosen[:, None]).sum())
        if self.of == "diameter":
            distances = jnp.linalg.norm(x[:, None] - x[None], axis=-1)
            return jnp.where(chosen[:, None] & chosen[None], distances, 0).max()
        lengths = jnp.linalg.norm(x, axis=1)
        if self.of == "norm":
            return jnp.std(lengths - lengths[jnp.argmax(chosen)], ddof=1, where=chosen)
        return jnp.where(chosen, lengths, 0).max()


class Agreement(Rule[None]):
    """Stops when most members are close to the best member in every coordinate.

    This is the percent-converged criterion of Price et al. (2005, 7.4), which allows for outliers.

    Attributes:
        within: The largest distance, in one coordinate, that counts as close.
        share: The fraction of the members that must be close, in each coordinate.
    """

    within: NonNegative
    share: Fraction = 0.9

    def check(self, memory: None, context: Context, before: Search, after: Search) -> _Verdict:
        near = (jnp.abs(after.members.x - after.best.x) <= self.within) & after.alive[:, None]
        agree = near.sum(axis=0) >= _count_share(self.share, after.size)
        return None, after.is_evaluated & agree.all()


def _count_share(share: Fraction, size: Int) -> Array:
    # Rounding can put a product such as 0.3 * 50 just above the integer that is meant.
    return jnp.ceil(share * size * (1 - 1e-6))


class _FrontRule(Rule):
    def init(self, context: Context, search: Search) -> PyTree:
        fronts.check_vector(self, search.members.outcome)
        if (front := getattr(self, "front", None)) is not None:
            fronts.check_objectives("front", front, search.members.outcome.objectives)
        return self._first_memory()

    def _first_memory(self) -> PyTree:
        return None


class FrontStalled(_FrontRule):
    """Stops when no new point has dominated a point of the front for `generations` in a row.

    This is Zielinski's NoAcc_MO, which she recommends with 6 or 7 generations.

    Attributes:
        most: Up to this many dominating points in a generation count as none. With one generation
            this is her DomInd, which stops too early.
        filled: The criterion waits until this fraction of the archive or population is feasible and
            non-dominated, since an early front changes erratically.
    """

    generations: Generations
    _: KW_ONLY
    most: Annotated[Int, at_least(0, may_be_traced=True)] = 0
    filled: Fraction = 0.95

    def _first_memory(self) -> Array:
        return jnp.int32(0)

    def check(self, memory: Array, context: Context, before: Search, after: Search) -> _Verdict:
        (old, was), (new, now) = _front(before), _front(after)
        winner, loser = fronts.Standing(new).against(fronts.Standing(old))
        wins = now & (winner.dominates(loser) & was[None]).any(axis=1)
        quiet = (wins.sum() <= self.most) & was.any() & _is_filled(after, self.filled)
        count = jnp.where(quiet, memory + 1, 0)
        return count, count >= self.generations


class FrontImprovement(_FrontRule, _MeasureRule):
    """Stops when a quality indicator of the front has hardly improved for `generations` in a row.

    Attributes:
        below: A relative improvement of at most this in a generation, or a loss, counts as none.
        of: The indicator, with Zielinski's name for the criterion.

            - "hypervolume": With one reference point for both generations (ImpHV).
            - "gd": The generational distance to the previous front (ImpGD).
            - "spacing": As in `jaxde.stats.spacing` (DistSpacing).
            - "spread": As in `jaxde.stats.front_spread` (DistSpread). It needs `front`.
            - "coverage": The coverage of the previous front (ImpC). As in the thesis, this one
              counts the generations in which it decreases by at least the fraction `below`.

        front: The true Pareto front, or only its extreme points.
        filled: As in `FrontStalled`.
    """

    below: NonNegative
    generations: Generations
    _: KW_ONLY
    of: Annotated[str, one_of("hypervolume", "gd", "spacing", "spread", "coverage")] = "hypervolume"
    front: fronts.TrueFront | None = None
    filled: Fraction = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.front is None) == (self.of == "spread"):
            raise ValueError(f'front goes with of="spread", which needs it; got of={self.of!r}.')

    def _first_memory(self) -> tuple[Array, Array]:
        return jnp.int32(0), jnp.full((), jnp.inf, float)

    def check(self, memory: tuple, context: Context, before: Search, after: Search) -> _Verdict:
        (count, earlier), old, new = memory, _front(before), _front(after)
        if self.of == "hypervolume":
            earlier, latest = (-volume for volume in _volumes(old, new))
        else:
            latest = jnp.where(old[1].any(), self._measure(old, new), jnp.inf)
        fall, limit = earlier - latest, self.below * jnp.abs(earlier)
        quiet = fall >= limit if self.of == "coverage" else fall <= limit
        quiet &= jnp.isfinite(earlier) & old[1].any() & _is_filled(after, self.filled)
        count = jnp.where(quiet, count + 1, 0)
        return (count, latest), count >= self.generations

    def _measure(self, old: _Points, new: _Points) -> Array:
        if self.of == "spread":
            return fronts.spread(*new, jnp.asarray(self.front, float))
        if self.of == "spacing":
            return fronts.spacing(*new)
        return (fronts.gd if self.of == "gd" else fronts.coverage)(*new, *old)


class FrontCrowding(_FrontRule):
    """Stops when the largest finite crowding distance on the front has settled.

    This is Zielinski's MaxCD. For 100 points she recommends `below` from 0.0002 to 0.002.

    Attributes:
        below: The largest standard deviation of that distance that counts as settled.
        generations: The number of latest generations over which it is taken.
        filled: As in `FrontStalled`.
    """

    below: NonNegative
    generations: Annotated[int, at_least(2)] = static(default=40)
    _: KW_ONLY
    filled: Fraction = 0.95

    def _first_memory(self) -> Array:
        return jnp.full(self.generations, jnp.inf, float)

    def check(self, memory: Array, context: Context, before: Search, after: Search) -> _Verdict:
        costs, mask = _front(after)
        distances = fronts.room(costs, mask)
        greatest = jnp.where(mask & jnp.isfinite(distances), distances, 0).max()
        recent = jnp.append(memory[1:], jnp.where(mask.any(), greatest, jnp.inf))
        known = jnp.isfinite(recent).all()
        settled = known & (jnp.where(known, recent - recent[-1], 0).std() <= self.below)
        return recent, settled & _is_filled(after, self.filled)


class FrontReached(_FrontRule, _MeasureRule):
    """Stops when the front is close enough to the true Pareto front, for benchmark problems.

    Attributes:
        front: The true Pareto front, with the objective values of one point in each row.
        limit: The threshold of the indicator.
        of: The indicator, with Zielinski's name for the criterion.

            - "igd": The inverted generational distance is at most `limit`.
            - "gd": The generational distance is at most `limit` (RefCritGD).
            - "error_ratio": The error ratio is at most `limit` (RefCritER).
            - "coverage": The coverage by the true front is at most `limit` (RefCritC).
            - "hypervolume": The hypervolume is at least the fraction `limit` of that of the true
              front (RefCritHV).

        within: For the error ratio, the distance up to which a point counts as on the front.
    """

    front: fronts.TrueFront
    limit: float | Array
    _: KW_ONLY
    of: Annotated[str, one_of("igd", "gd", "error_ratio", "coverage", "hypervolume")] = "igd"
    within: NonNegative = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        most = math.inf if self.of in ("igd", "gd") else 1
        self._set(limit=checks.number("limit", self.limit, 0, most))

    def check(self, memory: None, context: Context, before: Search, after: Search) -> _Verdict:
        found = _front(after)
        true = jnp.asarray(self.front, float), jnp.ones(len(self.front), bool)
        if self.of == "hypervolume":
            volume, whole = _volumes(found, true, by=true)
            return None, found[1].any() & (volume >= self.limit * whole)
        if self.of == "coverage":
            value = fronts.coverage(*true, *found)
        elif self.of == "error_ratio":
            value = fronts.error_ratio(*found, true[0], self.within)
        else:
            value = (fronts.gd if self.of == "gd" else fronts.igd)(*found, true[0])
        return None, found[1].any() & (value <= self.limit)


class AllNondominated(_FrontRule):
    """Stops when every member is feasible and no member dominates another.

    This is Zielinski's IdParetoRank. Alone it stops a DE too early, so combine it with another
    criterion by `&`.
    """

    def check(self, memory: None, context: Context, before: Search, after: Search) -> _Verdict:
        points = fronts.standing_of(after.members.outcome)
        return None, jnp.all(points.nondominated(points.is_sound & after.alive), where=after.alive)


def _front(search: Search) -> _Points:
    members, mask = fronts.front_of(search, None)
    return members.outcome.objectives, mask


def _is_filled(search: Search, share: Fraction) -> Array:
    """Members that repeat each other count, so that a population that has collapsed does stop."""
    members, used = fronts.holders(search)
    points = fronts.standing_of(members.outcome)
    count = points.nondominated(points.is_sound & used).sum()
    return count >= share * len(used) * (1 - 1e-6)


def _volumes(*sets: _Points, by: _Points | None = None) -> list[Array]:
    """The hypervolume of each set, on the scale of the set `by` or else of them all."""
    costs, mask = by or map(jnp.concatenate, zip(*sets, strict=True))
    low = jnp.where(mask[:, None], costs, jnp.inf).min(axis=0, keepdims=True)
    width = jnp.where(mask[:, None], costs, -jnp.inf).max(axis=0, keepdims=True) - low
    width, reference = jnp.where(width > 0, width, 1), jnp.full(low.size, 1 + _MARGIN, float)
    return [fronts.hypervolume((one - low) / width, kept, reference) for one, kept in sets]
