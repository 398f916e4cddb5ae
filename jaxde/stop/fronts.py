"""Zielinski's rules for several objectives. They watch the archive, or else the members."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.operators.pareto import measures
from jaxde.operators.pareto.archive import front_of, holders
from jaxde.operators.pareto.crowding import room
from jaxde.operators.pareto.dominance import Standing, check_vector, standing
from jaxde.operators.population import Context
from jaxde.pytree import static
from jaxde.stop.rule import Rule, check_choice

# How far beyond the worst costs the reference point of a hypervolume is, in ranges.
_MARGIN = 0.1


class _FrontRule(Rule):
    def init(self, context: Context, search: Any) -> Any:
        check_vector(self, search.members.outcome)
        if getattr(self, "front", None) is not None:
            objectives = search.members.outcome.objectives
            measures.check_objectives("front", self.front, objectives)  # type: ignore[attr-defined]
        return self.first_memory()

    def first_memory(self) -> Any:
        return None


class FrontStalled(_FrontRule):
    """No new point has dominated one of the front for so many generations (NoAcc_MO).

    Zielinski recommends it, with 6 or 7 generations.

    Attributes:
        most: So many dominating points in a generation still count as none. With one generation
            this is DomInd, which stops too early.
        filled: The rule waits until this share of the rows is feasible and non-dominated, since
            a young front changes erratically.
    """

    generations: Any
    _: dataclasses.KW_ONLY
    most: Any = 0
    filled: Any = 0.95

    def __post_init__(self) -> None:
        self._set(generations=_whole("generations", self.generations, 1))
        self._set(most=_whole("most", self.most, 0), filled=_share("filled", self.filled))

    def first_memory(self) -> Array:
        return jnp.int32(0)

    def check(self, memory: Array, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
        (old, was), (new, now) = _front(before), _front(after)
        winner, loser = Standing(new).against(Standing(old))
        wins = now & (winner.dominates(loser) & was[None]).any(axis=1)
        quiet = (wins.sum() <= self.most) & was.any() & _is_filled(after, self.filled)
        count = jnp.where(quiet, memory + 1, 0)
        return count, count >= self.generations


class FrontImprovement(_FrontRule):
    """A measure of the front has gained at most the share `below` for so many generations.

    A loss counts as no gain.

    Attributes:
        of: The measure.
            "hypervolume" (ImpHV), with one reference point for both generations.
            "gd": the distance to the front of the generation before (ImpGD).
            "spacing" (DistSpacing), or "spread" (DistSpread), which needs `front`.
            "coverage" of the front before (ImpC). As the thesis has it, this one counts the
            generations in which the measure falls by at least `below`.
        front: The true front, or just its ends.
        filled: As in `FrontStalled`.
    """

    below: Any
    generations: Any
    _: dataclasses.KW_ONLY
    of: str = "hypervolume"
    front: Any = None
    filled: Any = 0.95

    def __post_init__(self) -> None:
        check_choice("of", self.of, ("hypervolume", "gd", "spacing", "spread", "coverage"))
        if (self.front is None) == (self.of == "spread"):
            raise ValueError(f'front goes with of="spread", which needs it; got of={self.of!r}.')
        if self.front is not None:
            self._set(front=measures.as_front("front", self.front))
        self._set(
            below=checks.number("below", self.below, 0),
            generations=_whole("generations", self.generations, 1),
            filled=_share("filled", self.filled),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return (f"FrontImprovement({self.of})",)

    def first_memory(self) -> tuple[Array, Array]:
        return jnp.int32(0), jnp.full((), jnp.inf, float)

    def check(self, memory: Any, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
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


class FrontCrowding(_FrontRule):
    """The greatest finite crowding distance on the front has settled (MaxCD).

    Its standard deviation over so many generations must be at most `below`. Zielinski recommends
    it, with limits from 0.0002 to 0.002 for 100 points.

    Attributes:
        filled: As in `FrontStalled`.
    """

    below: Any
    generations: int = static(default=40)
    _: dataclasses.KW_ONLY
    filled: Any = 0.95

    def __post_init__(self) -> None:
        self._set(
            below=checks.number("below", self.below, 0),
            generations=checks.whole("generations", self.generations, least=2),
            filled=_share("filled", self.filled),
        )

    def first_memory(self) -> Array:
        return jnp.full(self.generations, jnp.inf, float)

    def check(self, memory: Array, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
        costs, mask = _front(after)
        distances = room(costs, mask)
        greatest = jnp.where(mask & jnp.isfinite(distances), distances, 0).max()
        recent = jnp.append(memory[1:], jnp.where(mask.any(), greatest, jnp.inf))
        known = jnp.isfinite(recent).all()
        settled = known & (jnp.where(known, recent - recent[-1], 0).std() <= self.below)
        return recent, settled & _is_filled(after, self.filled)


class FrontReached(_FrontRule):
    """The front is as near to the true `front` as `limit` asks: for problems with known answers.

    Attributes:
        of: "gd", "igd", "error_ratio", or the "coverage" by the true front, each at most `limit`;
            or "hypervolume", at least that share of the true front's.
        within: For the error ratio, the distance up to which a point is on the front.
    """

    front: Any
    limit: Any
    _: dataclasses.KW_ONLY
    of: str = "igd"
    within: Any = 0.01

    def __post_init__(self) -> None:
        check_choice("of", self.of, ("igd", "gd", "error_ratio", "coverage", "hypervolume"))
        most = math.inf if self.of in ("igd", "gd") else 1
        self._set(
            front=measures.as_front("front", self.front),
            limit=checks.number("limit", self.limit, 0, most),
            within=checks.number("within", self.within, 0),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return (f"FrontReached({self.of})",)

    def check(self, memory: Any, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
        found, true = (
            _front(after),
            (jnp.asarray(self.front, float), jnp.ones(len(self.front), bool)),
        )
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


class AllNondominated(_FrontRule):
    """Every member is feasible and none dominates another (IdParetoRank).

    Alone it stops a DE too early; use it with `&`, to hold another rule back.
    """

    def check(self, memory: Any, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
        points = standing(after.members.outcome)
        return None, jnp.all(points.nondominated(points.is_sound & after.alive), where=after.alive)


def _front(search: Any) -> tuple[Array, Array]:
    members, mask = front_of(search)
    return members.outcome.objectives, mask


def _is_filled(search: Any, share: Any) -> Array:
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


def _share(name: str, value: Any) -> Any:
    return checks.number(name, value, 0, 1)


def _whole(name: str, value: Any, least: int) -> Any:
    return (checks.number if checks.is_traced(value) else checks.whole)(name, value, least)
