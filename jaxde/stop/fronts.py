"""Zielinski's multi-objective stopping criteria. They use the archive, or else the population."""

import math
from typing import Annotated, cast

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.core import Context, Rule, Search
from jaxde.fronts import measures
from jaxde.fronts.crowding import room
from jaxde.fronts.dominance import Standing, check_vector, front_of, holders, standing
from jaxde.pytree import KW_ONLY, static
from jaxde.types import Fraction, Generations, Int, M, NonNegative, Scalar, at_least, one_of

# How far beyond the worst costs the reference point of a hypervolume is, in ranges.
_MARGIN = 0.1


class _FrontRule(Rule[M]):
    def init(self, context: Context, search: Search) -> M:
        check_vector(self, search.members.outcome)
        return self.first_memory(search.members.outcome.objectives)

    def first_memory(self, objectives: Array) -> M:
        return cast(M, None)


class FrontStalled(_FrontRule[Array]):
    """Stops when no new point has dominated a point of the front for a number of generations.

    This is Zielinski's NoAcc_MO, which she recommends with 6 or 7 generations.

    Attributes:
        generations: The number of consecutive generations.
        most: Up to this many dominating points in a generation count as none. With one generation
            this is her DomInd, which stops too early.
        filled: The criterion waits until this fraction of the archive or population is feasible and
            non-dominated, since an early front changes erratically.
    """

    generations: Generations
    _: KW_ONLY
    most: Annotated[Int, at_least(0, may_be_traced=True)] = 0
    filled: Fraction = 0.95

    def first_memory(self, objectives: Array) -> Array:
        return jnp.int32(0)

    def check(
        self, memory: Array, context: Context, before: Search, after: Search
    ) -> tuple[Array, Array]:
        (old, was), (new, now) = _front(before), _front(after)
        winner, loser = Standing(new).against(Standing(old))
        wins = now & (winner.dominates(loser) & was[None]).any(axis=1)
        quiet = (wins.sum() <= self.most) & was.any() & _is_filled(after, self.filled)
        count = jnp.where(quiet, memory + 1, 0)
        return count, count >= self.generations


class FrontImprovement(_FrontRule[tuple[Array, Array]]):
    """Stops when a quality indicator of the front has hardly improved for a number of generations.

    A deterioration counts as no improvement.

    Attributes:
        below: The largest relative improvement in one generation that counts as none.
        generations: The number of consecutive generations.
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
    front: measures.TrueFront | None = None
    filled: Fraction = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.front is None) == (self.of == "spread"):
            raise ValueError(f'front goes with of="spread", which needs it; got of={self.of!r}.')

    @property
    def names(self) -> tuple[str, ...]:
        return (f"FrontImprovement({self.of})",)

    def first_memory(self, objectives: Array) -> tuple[Array, Array]:
        if self.front is not None:
            measures.check_objectives("front", self.front, objectives)
        return jnp.int32(0), jnp.full((), jnp.inf, float)

    def check(
        self, memory: tuple, context: Context, before: Search, after: Search
    ) -> tuple[tuple, Array]:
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

    def _measure(self, old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
        if self.of == "spread":
            return measures.spread(*new, jnp.asarray(self.front, float))
        if self.of == "spacing":
            return measures.spacing(*new)
        return (measures.gd if self.of == "gd" else measures.coverage)(*new, *old)


class FrontCrowding(_FrontRule[Array]):
    """Stops when the largest finite crowding distance on the front has settled.

    This is Zielinski's MaxCD, which she recommends with `below` from 0.0002 to 0.002 for 100
    points.

    Attributes:
        below: The largest standard deviation of that distance that counts as settled.
        generations: The number of latest generations over which it is taken.
        filled: As in `FrontStalled`.
    """

    below: NonNegative
    generations: Annotated[int, at_least(2)] = static(default=40)
    _: KW_ONLY
    filled: Fraction = 0.95

    def first_memory(self, objectives: Array) -> Array:
        return jnp.full(self.generations, jnp.inf, float)

    def check(
        self, memory: Array, context: Context, before: Search, after: Search
    ) -> tuple[Array, Array]:
        costs, mask = _front(after)
        distances = room(costs, mask)
        greatest = jnp.where(mask & jnp.isfinite(distances), distances, 0).max()
        recent = jnp.append(memory[1:], jnp.where(mask.any(), greatest, jnp.inf))
        known = jnp.isfinite(recent).all()
        settled = known & (jnp.where(known, recent - recent[-1], 0).std() <= self.below)
        return recent, settled & _is_filled(after, self.filled)


class FrontReached(_FrontRule[None]):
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

    front: measures.TrueFront
    limit: Scalar
    _: KW_ONLY
    of: Annotated[str, one_of("igd", "gd", "error_ratio", "coverage", "hypervolume")] = "igd"
    within: NonNegative = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        most = math.inf if self.of in ("igd", "gd") else 1
        self._set(limit=checks.number("limit", self.limit, 0, most))

    @property
    def names(self) -> tuple[str, ...]:
        return (f"FrontReached({self.of})",)

    def first_memory(self, objectives: Array) -> None:
        measures.check_objectives("front", self.front, objectives)

    def check(
        self, memory: None, context: Context, before: Search, after: Search
    ) -> tuple[None, Array]:
        found = _front(after)
        true = jnp.asarray(self.front, float), jnp.ones(len(self.front), bool)
        if self.of == "hypervolume":
            volume, whole = _volumes(found, true, by=true)
            return None, found[1].any() & (volume >= self.limit * whole)
        if self.of == "coverage":
            value = measures.coverage(*true, *found)
        elif self.of == "error_ratio":
            value = measures.error_ratio(*found, true[0], self.within)
        else:
            value = (measures.gd if self.of == "gd" else measures.igd)(*found, true[0])
        return None, found[1].any() & (value <= self.limit)


class AllNondominated(_FrontRule[None]):
    """Stops when every member is feasible and no member dominates another.

    This is Zielinski's IdParetoRank. Alone it stops a DE too early, so combine it with another
    criterion by `&`.
    """

    def check(
        self, memory: None, context: Context, before: Search, after: Search
    ) -> tuple[None, Array]:
        points = standing(after.members.outcome)
        return None, jnp.all(points.nondominated(points.is_sound & after.alive), where=after.alive)


def _front(search: Search) -> tuple[Array, Array]:
    members, mask = front_of(search, None)
    return members.outcome.objectives, mask


def _is_filled(search: Search, share: Scalar) -> Array:
    """Members that repeat each other count, so that a population that has collapsed does stop."""
    members, used = holders(search)
    points = standing(members.outcome)
    count = points.nondominated(points.is_sound & used).sum()
    return count >= share * len(used) * (1 - 1e-6)


def _volumes(*sets: tuple[Array, Array], by: tuple[Array, Array] | None = None) -> list[Array]:
    """The hypervolume of each set, on the scale of the set `by` or else of them all."""
    costs, mask = by or map(jnp.concatenate, zip(*sets, strict=True))
    low = jnp.where(mask[:, None], costs, jnp.inf).min(axis=0, keepdims=True)
    width = jnp.where(mask[:, None], costs, -jnp.inf).max(axis=0, keepdims=True) - low
    width, reference = jnp.where(width > 0, width, 1), jnp.full(low.size, 1 + _MARGIN, float)
    return [measures.hypervolume((one - low) / width, kept, reference) for one, kept in sets]
