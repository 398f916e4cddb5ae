"""Pareto fronts: dominance, crowding distances (here called room), and measures."""

import math
from collections.abc import Callable
from typing import Annotated, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.outcome import Outcome, fitness_of
from jaxde._base.precision import namespace
from jaxde._base.pytree import Record, concatenate, index_leaves, put, take
from jaxde._base.types import A, Check, Int, NDArray, Scalar, one_of
from jaxde._base.vectorized import count
from jaxde._core import Fitness, Members, Search
from jaxde._core.contenders import Contenders

_BITS = 32
_NOTICEABLE = 1e-3  # in ranges of an objective
_LEAST_LEAD = 1e-5  # in one objective, that is worth the whole range of another


class Standing(Record):
    """What `Fitness` is to one cost. Neither field holds NaN; the worst value is infinity.

    Attributes:
        costs: A point on the last axis.
        violation: One number a point, or None if there are no constraints.
    """

    costs: Array
    violation: Array | None = None

    @property
    def is_sound(self) -> Array:
        """Which points are feasible and have finite costs."""
        finite = jnp.isfinite(self.costs).all(axis=-1)
        return finite if self.violation is None else finite & (self.violation == 0)

    def covers(self, other: "Standing") -> Array:
        """Whether each point dominates its counterpart or equals it."""
        # One objective at a time, since a reduction over so short an axis is not vectorized.
        covers = self.costs[..., 0] <= other.costs[..., 0]
        for objective in range(1, self.costs.shape[-1]):
            covers &= self.costs[..., objective] <= other.costs[..., objective]
        if self.violation is None or other.violation is None:
            return covers
        level = self.violation == other.violation
        return jnp.where(level, covers, self.violation < other.violation)

    def dominates(self, other: "Standing") -> Array:
        """Whether each point is no worse than its counterpart in any cost, and better in one."""
        return self.covers(other) & ~other.covers(self)

    def against(self, other: "Standing") -> tuple["Standing", "Standing"]:
        """The two, shaped so that comparing them gives a matrix of all pairs."""
        return jax.tree.map(lambda a: a[:, None], self), index_leaves(other, None)

    def bounded(self, present: Array, spans: Array | None) -> "Standing":
        """With costs by which a point is dominated if it buys next to nothing with a great loss.

        Otherwise a lead by a rounding error keeps it, however far behind the front it is. Both are
        measured in ranges of their objective; but a lead in its usual span, if that is less, so
        that the far end of a steep front does not swamp the rest.
        """
        if spans is None:
            return self
        sound, halves = (present & self.is_sound)[:, None], self.costs / 2  # against overflow
        low = jnp.where(sound, halves, jnp.inf).min(axis=0, keepdims=True)
        above = jnp.where(sound, halves - low, 0)
        width = above.max(axis=0, keepdims=True)
        losses = (above / jnp.where(width > 0, width, 1)).sum(axis=1, keepdims=True)
        slack = 2 * _LEAST_LEAD * jnp.minimum(width, spans[None] / 2)
        # A least value that is a hair below zero shows how far zero has been rounded.
        is_zero = (jnp.abs(halves) <= -low) & (-low < _LEAST_LEAD * width)
        return self.replace(costs=jnp.where(is_zero, 0, self.costs) + slack * losses)

    def on_front(self, present: Array, spans: Array | None) -> Array:
        """Which present points are no repeats, and are not dominated even if `bounded`."""
        kept = self.nondominated(present) & ~self.repeats(present)
        return kept if spans is None else self.bounded(kept, spans).nondominated(kept)

    def nondominated(self, present: Array) -> Array:
        """Which of the present points no other of them dominates."""
        return present & (self.dominators(present) == 0)

    def dominators(self, present: Array) -> Array:
        """For each point, how many of the present ones dominate it."""

        def dominates(rivals: tuple[Standing, Array]) -> Array:
            rival, own = rivals[0].against(self)
            return rivals[1][:, None] & rival.dominates(own)

        return count(dominates, (self, present))

    def repeats(self, present: Array) -> Array:
        """Which points equal a present one in an earlier row."""
        rows = jnp.arange(len(present), dtype=jnp.int32)

        def is_earlier_twin(rivals: tuple[Standing, Array]) -> Array:
            rival, own = rivals[0].against(self)
            return (rivals[1][:, None] < rows[None]) & rival.covers(own) & own.covers(rival)

        return count(is_earlier_twin, (self, jnp.where(present, rows, len(rows)))) > 0

    def repeats_last(self, present: Array) -> "Standing":
        """With the repeats of sound points after all sound points, but still before the rest."""
        violation = (
            jnp.where(self.is_sound, 0, jnp.inf) if self.violation is None else self.violation
        )
        slight = jnp.finfo(self.costs.dtype).tiny
        demoted = self.is_sound & self.repeats(present)
        return self.replace(violation=jnp.where(demoted, slight, violation))

    def fronts(self, present: Array, enough: Int) -> Array:
        """The number of each present point's front, from 0, until `enough` points have one.

        The others get the number of rows.
        """
        rows = len(present)
        rival, own = jax.tree.map(_in_words, self), jax.tree.map(lambda a: a[None, None], self)
        # With a bit for each pair, peeling off a front is next to no work.
        above = _packed(jax.tree.map(lambda a: a[:, :, None], rival).dominates(own))

        def is_open(carry: tuple[Array, Array]) -> Array:
            ranked = carry[0] < rows
            return (ranked.sum(dtype=jnp.int32) < enough) & (present & ~ranked).any()

        def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            fronts, number = carry
            left = present & (fronts == rows)
            dominated = ((above & _packed(_in_words(left)[..., None])) != 0).any(axis=0)
            return jnp.where(left & ~dominated, number, fronts), number + 1

        return jax.lax.while_loop(is_open, peel, (jnp.full(rows, rows, jnp.int32), jnp.int32(0)))[0]


def standing(outcome: Outcome, ranking: Fitness | None = None) -> Standing:
    """How standardized outcomes stand, feasibility first or as a constraint rule ranked them.

    A rule's penalty is added to every objective. Points that it calls infeasible rank as they do
    with one cost.
    """
    ranking = fitness_of(outcome) if ranking is None else ranking
    usable = jnp.isfinite(outcome.cost) & jnp.isfinite(ranking.cost)
    penalty = ranking.cost - outcome.cost
    costs = jnp.where(usable[:, None], outcome.objectives + penalty[:, None], jnp.inf)
    if ranking.violation is not None:
        costs = jnp.where(ranking.violation[:, None] > 0, ranking.cost[:, None], costs)
    return Standing(costs, ranking.violation)


def check_vector(part: object, outcome: Outcome) -> None:
    """Raise an error for a single-objective run."""
    if outcome.objectives is None:
        raise ValueError(
            f"{type(part).__name__} is for multi-objective runs, and this one has one cost. Call "
            "jaxde.pareto instead of minimize, or give init a vector of costs as outcome=."
        )


def _in_words(array: Array) -> Array:
    """With the rows in groups of 32, the last filled up with zeros."""
    padding = [(0, -len(array) % _BITS)] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(-1, _BITS, *array.shape[1:])


def _packed(flags: Array) -> Array:
    """Flags of shape (words, 32, columns) as bits, in shape (words, columns)."""
    bits = (np.uint32(1) << np.arange(_BITS, dtype=np.uint32))[None, :, None]
    return jax.lax.reduce_or(jnp.where(flags, bits, np.uint32(0)), (1,))


class Stored(Record):
    """The rows of an archive. The first `size` are filled; the rest are worse than any point."""

    members: Members
    size: Array

    @property
    def rows(self) -> tuple[Members, Array]:
        """With which are filled. On one axis, also if there is an archive on each island."""
        shape, axis = self.members.cost.shape, self.size.ndim
        used = self.size[..., None] > jax.lax.broadcasted_iota(jnp.int32, shape, axis)
        return jax.tree.map(lambda a: jax.lax.collapse(a, 0, used.ndim), (self.members, used))


class Overall(Stored):
    """The archive of all searches between restarts, which takes in the archives of each.

    Attributes:
        has_gained: Whether the present search has advanced it.
    """

    has_gained: Array


def holders(search: Search) -> tuple[Members, Array]:
    """The rows of a search's archives, or else its members, and which of them are in use."""
    stored = search.memories(Stored)
    overall = [one for one in stored if isinstance(one, Overall)]
    archives = [one.rows for one in overall or stored]
    return concatenate(*archives) if archives else (search.members, search.alive)


def front_of(
    search: Search, spans: Array | None, calls: Contenders | None = None
) -> tuple[Members, Array]:
    """The `holders`, or `calls` that dominate them; and which of those are on the front."""
    members, used = holders(search)
    members = members if calls is None else calls.improve(members)
    points = standing(members.outcome)
    return members, points.on_front(points.is_sound & used, spans)


def has_advanced(before: tuple[Members, Array], after: tuple[Members, Array]) -> Array:
    """Whether a set of `holders` has moved ahead, or grown, by a noticeable part of its extent.

    On a continuous front some point is always dominated by a hair.
    """
    (old, was), (new, now) = ((standing(one.outcome), used) for one, used in (before, after))
    sound, offered = (was & old.is_sound)[:, None], (now & new.is_sound)[:, None]
    ideal = jnp.where(sound, old.costs, jnp.inf).min(axis=0)
    least = _NOTICEABLE * (jnp.where(sound, old.costs, -jnp.inf).max(axis=0) - ideal)
    winner, loser = new.against(old)
    is_clear = ~loser.is_sound | (loser.costs - winner.costs > least[None, None]).any(axis=2)
    wins = now[:, None] & was[None] & winner.dominates(loser) & is_clear
    return wins.any() | (offered & ~(new.costs >= (ideal - least)[None])).any()


Crowding = Annotated[str, one_of("cuboid", "neighbors", "shifted", "auto")]

MANY = 4  # objectives, from which on nearly all points are non-dominated
_ROUNDS = 6
_TRADE = 0.01
_SLIGHT_LEAD = 0.1  # the fraction of a squared distance below which a lead counts for little


def room(costs: Array, present: Array, crowding: str = "cuboid") -> Array:
    """The crowding distance of each present point among those present. It is never NaN."""
    points = _normalized(costs, present)
    if _kind(crowding, costs) == "cuboid":
        return _chains(points, present).room
    if _kind(crowding, costs) == "shifted":
        return _shifted_gaps(points, present).min(axis=0)
    return _neighbor_room(points, present, points, jnp.arange(len(costs)))[0]


def prune(
    costs: Array, present: Array, removable: Array, size: Int, crowding: str, stepwise: bool
) -> Array:
    """`present`, less the `removable` points with the least room, so that at most `size` are left.

    `stepwise` measures the room anew after each removal, on the scale of the first measurement.
    """
    excess = present.sum(dtype=jnp.int32) - size
    if not stepwise:
        places = Fitness(_only(removable, room(costs, present, crowding))).ranks()
        return present & (places >= excess)
    prune = {"cuboid": _prune_cuboids, "neighbors": _prune_neighbors, "shifted": _prune_shifted}
    return prune[_kind(crowding, costs)](_normalized(costs, present), present, removable, excess)


def thin(costs: Array, present: Array, size: Int, crowding: str) -> Array:
    """Nearly `prune(..., stepwise=True)`, in fixed rounds, for which a GPU need not wait.

    A removal only adds room. So a point with less than all its neighbors will go with just the room
    that it has, and all such points can be taken out at once. That room then gives their order.
    """
    points = _normalized(costs, present)
    rounds = {"cuboid": _cuboid_rounds, "neighbors": _neighbor_rounds, "shifted": _shifted_rounds}
    places = Fitness(_only(present, rounds[_kind(crowding, costs)](points, present))).ranks()
    return present & (places >= present.sum(dtype=jnp.int32) - size)


def _cuboid_rounds(points: Array, present: Array) -> Array:
    """The room of each point when it is taken out, or else after the last round."""
    rows = jnp.arange(len(present), dtype=jnp.int32)

    def one_round(_: int, carry: tuple[Array, _Chains]) -> tuple[Array, _Chains]:
        left, chains = carry
        room = chains.room
        goes = left & jnp.isfinite(room)
        for beside in (*chains.below.row, *chains.above.row):
            goes &= (beside < 0) | _is_less(room, rows, take(room, jnp.maximum(beside, 0)), beside)
        left &= ~goes
        return left, _Chains(chains.below.past(goes, left), chains.above.past(goes, left))

    return jax.lax.fori_loop(0, _ROUNDS, one_round, (present, _chains(points, present)))[1].room


def _neighbor_rounds(points: Array, present: Array) -> Array:
    rows, leads = jnp.arange(len(present), dtype=jnp.int32), _leaders(points, present)

    def one_round(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, earlier = carry
        room, reach = _neighbor_room(points, left, points, rows)
        room = jnp.where(left & ~leads, room, earlier)

        def goes_earlier(rivals: tuple[Array, ...]) -> Array:
            their_reach, their_room, row = (a[:, None] for a in rivals[1:])
            squares = _squared_distances(rivals[0].T, points)
            is_near = squares <= jnp.maximum(their_reach, reach[None])
            return is_near & _is_less(their_room, row, room[None], rows[None])

        waits = count(goes_earlier, (points.T, reach, jnp.where(left, room, jnp.inf), rows)) > 0
        return left & (leads | waits), room

    return jax.lax.fori_loop(0, _ROUNDS, one_round, (present, jnp.full(len(rows), jnp.inf, float)))[
        1
    ]


def _is_less(room: Array, row: Array, other_room: Array, other_row: Array) -> Array:
    return (room < other_room) | ((room == other_room) & (row < other_row))


class _Side(Record):
    """For each objective and point, the row and the value of the next point on one side."""

    row: Array
    value: Array

    def without(self, row: Array) -> "_Side":
        beyond = jax.tree.map(lambda a: take(a.T, row)[:, None], self)
        return jax.tree.map(lambda new, old: jnp.where(self.row == row, new, old), beyond, self)

    def past(self, gone: Array, left: Array) -> "_Side":
        """The points that are `left` look past those that are `gone`. No two of those adjoin."""
        rows = jnp.maximum(self.row, 0)
        beyond = jax.vmap(take)(self, rows)
        skips = left[None] & (self.row >= 0) & take(gone, rows)
        return jax.tree.map(lambda new, old: jnp.where(skips, new, old), beyond, self)


class _Chains(Record):
    """The points linked in the order of each objective, so that a removal needs no new sort."""

    below: _Side
    above: _Side

    @property
    def room(self) -> Array:
        """The sides of the cuboid between a point's neighbors, summed (Deb et al. 2002)."""
        return cast(Array, sum(self.above.value - self.below.value))


def _chains(points: Array, present: Array) -> _Chains:
    rows, size = jnp.arange(len(present), dtype=jnp.int32), present.sum(dtype=jnp.int32)

    def linked(values: Array) -> _Chains:
        places = Fitness(jnp.where(present, values, jnp.inf)).ranks()
        order = put(rows, places, rows)
        end = jnp.where(values.max() > 0, jnp.inf, 0)  # a constant objective has no extremes

        def side(step: int) -> _Side:
            inside = (places + step >= 0) & (places + step < size)
            row = take(order, jnp.where(inside, places + step, 0))
            value = jnp.where(inside, take(values, row), step * end)
            return _Side(jnp.where(inside, row, -1), value)

        return _Chains(side(-1), side(1))

    return jax.vmap(linked)(points)


def _prune_cuboids(points: Array, present: Array, removable: Array, excess: Array) -> Array:
    def remove(_: Array, carry: tuple[Array, _Chains]) -> tuple[Array, _Chains]:
        present, chains = carry
        row = Fitness(_only(present & removable, chains.room)).best()
        chains = _Chains(chains.below.without(row), chains.above.without(row))
        return present & (jnp.arange(len(present)) != row), chains

    return jax.lax.fori_loop(jnp.int32(0), excess, remove, (present, _chains(points, present)))[0]


def _neighbor_room(points: Array, present: Array, own: Array, rows: Array) -> tuple[Array, Array]:
    """The geometric mean of the distances from the points `own`, in `rows`, to their neighbors.

    There are as many neighbors as objectives (Kukkonen and Deb 2006). The second array has the
    squared distance to the farthest of them.
    """
    index = jnp.arange(len(present), dtype=jnp.int32)[:, None]
    squares = _squared_distances(points, own)
    # A missing neighbor is farther away than any in the unit cube.
    far = 2.0 * len(points)
    squares = jnp.where(present[:, None] & (index != rows[None]), squares, far)
    logs, found = jnp.zeros(len(rows)), jnp.zeros(len(rows), jnp.int32)
    last, reach = logs - 1, logs
    for _ in points:
        last = jnp.where(squares > last[None], squares, far).min(axis=0)
        upto = jnp.minimum((squares <= last[None]).sum(axis=0, dtype=jnp.int32), len(points))
        upto = jnp.where(last == far, len(points), upto)
        logs += jnp.where(upto > found, (upto - found) * jnp.log(last), 0)  # ties count each
        reach, found = jnp.where(upto > found, last, reach), upto
    return jnp.exp(logs / (2 * len(points))), reach


def _squared_distances(points: Array, others: Array) -> Array:
    return cast(
        Array, sum((a[:, None] - b[None]) ** 2 for a, b in zip(points, others, strict=True))
    )


def _leaders(points: Array, present: Array) -> Array:
    """Which points are the best in some objective."""
    rows = jax.vmap(lambda values: Fitness(jnp.where(present, values, jnp.inf)).best())(points)
    return (jnp.arange(len(present), dtype=jnp.int32)[None] == rows[:, None]).any(axis=0)


def _prune_neighbors(points: Array, present: Array, removable: Array, excess: Array) -> Array:
    rows = jnp.arange(len(present), dtype=jnp.int32)
    leads = _leaders(points, present)

    def measured(present: Array, chosen: Array) -> Array:
        distance = _neighbor_room(points, present, take(points.T, chosen).T, chosen)[0]
        return _only(take(removable, chosen), jnp.where(take(leads, chosen), jnp.inf, distance))

    # A removal only ever adds room. So an old figure is a lower bound, and only the least needs
    # to be measured again: if it is still the least, that point goes.
    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        present, known, excess = carry
        row = Fitness(known).best()
        fresh = measured(present, row[None])[0]
        known = jnp.where(rows == row, fresh, known)
        goes = ~(known.min() < fresh)
        gone = goes & (rows == row)
        return present & ~gone, jnp.where(gone, jnp.inf, known), excess - goes

    start = present, measured(present, rows), excess
    return jax.lax.while_loop(lambda carry: carry[2] > 0, attempt, start)[0]


def _shifted_gaps(points: Array, present: Array) -> Array:
    """The room that the point of each row leaves to that of each column.

    It is their squared distance, but less if the column leads in little of that, and 0 if it is
    dominated. So a point behind the front is crowded, as in the shift-based density of Li, Yang and
    Liu (2014); their measure is the lead alone, which spreads less evenly.
    """
    leads = cast(Array, sum(jnp.maximum(a[:, None] - a[None], 0) ** 2 for a in points))
    squares = _squared_distances(points, points)
    gaps = jnp.where(leads > 0, squares * leads / (leads + _SLIGHT_LEAD * squares), 0)
    # The ends of the front stay, but not one that buys a hair with much of the other objectives.
    is_end = _leaders(points + _TRADE * points.sum(axis=0, keepdims=True), present)
    counts = present[:, None] & ~is_end[None] & ~jnp.eye(len(present), dtype=bool)
    return jnp.where(counts, gaps, jnp.inf)


def _last_room(gaps: Array, removable: Array, room: Array) -> Array:
    """The room of each point among those that outlast it, if theirs is `room` when they go.

    Its fixed point is the order in which the most crowded points would go, one at a time.
    """
    rows = jnp.arange(len(room), dtype=jnp.int32)
    outlasts = _is_less(gaps, rows[None], room[:, None], rows[:, None])
    return _only(removable, jnp.where(outlasts, gaps, jnp.inf).min(axis=0))


def _shifted_rounds(points: Array, present: Array) -> Array:
    gaps, endless = _shifted_gaps(points, present), jnp.full(len(present), jnp.inf, float)
    return jax.lax.fori_loop(0, _ROUNDS, lambda _, room: _last_room(gaps, present, room), endless)


def _prune_shifted(points: Array, present: Array, removable: Array, excess: Array) -> Array:
    gaps, endless = _shifted_gaps(points, present), jnp.full(len(present), jnp.inf, float)
    room, _ = jax.lax.while_loop(
        lambda rooms: (rooms[0] != rooms[1]).any(),
        lambda rooms: (_last_room(gaps, removable, rooms[0]), rooms[0]),
        (endless, -endless),
    )
    return present & (Fitness(room).ranks() >= excess)


def _normalized(costs: Array, present: Array) -> Array:
    """A row for each objective, from 0 to 1 over the present points; 0 where that has no sense."""
    usable = present[None] & jnp.isfinite(costs.T)
    halves = costs.T / 2  # their differences cannot overflow
    low = jnp.where(usable, halves, jnp.inf).min(axis=1, keepdims=True)
    width = jnp.where(usable, halves, -jnp.inf).max(axis=1, keepdims=True) - low
    return jnp.where(usable & (width > 0), (halves - low) / jnp.where(width > 0, width, 1), 0)


def _only(removable: Array, distance: Array) -> Array:
    """Distances by which even an extreme point goes before one that must stay."""
    return jnp.where(removable, jnp.minimum(distance, jnp.finfo(distance.dtype).max), jnp.inf)


def _kind(crowding: str, costs: Array) -> str:
    if crowding != "auto":
        return crowding
    return "cuboid" if costs.shape[1] == 2 else "neighbors" if costs.shape[1] < MANY else "shifted"


_PAIRS_AT_ONCE = 2**18


def distances(costs: A, mask: NDArray, others: A, present: NDArray | None = None) -> A:
    """From each point to the nearest of the others; 0 outside the mask."""
    xp = namespace(costs, mask, others)
    squares = _nearest(_blanked(costs, mask), others, present, lambda step: step**2)
    return xp.where(mask, xp.sqrt(squares), 0)


def gd(costs: A, mask: NDArray, front: A, present: NDArray | None = None) -> A:
    return _mean(distances(costs, mask, front, present), mask, math.inf)


def igd(costs: A, mask: NDArray, front: A) -> A:
    return gd(front, np.ones(len(front), bool), costs, mask)


def maximum_error(costs: A, mask: NDArray, front: A) -> A:
    greatest = distances(costs, mask, front).max(initial=0)
    return namespace(greatest).where(mask.any(), greatest, math.inf)


def error_ratio(costs: A, mask: NDArray, front: A, within: Scalar) -> A:
    return _mean((distances(costs, mask, front) > within).astype(costs.dtype), mask, 1)


def coverage(costs: A, mask: A, others: A, present: A) -> A:
    """The fraction of the others that some point dominates or equals."""
    misses = _nearest(_blanked(others, present), costs, mask, lambda step: step < 0)
    return _mean((misses == 0).astype(costs.dtype), present, 1)


def spacing(costs: A, mask: NDArray) -> A:
    gaps = _gaps(costs, mask)
    return _mean((gaps - _mean(gaps, mask, 0)) ** 2, mask, 0) ** 0.5


def spread(costs: A, mask: NDArray, front: A) -> A:
    xp = namespace(costs, mask, front)
    gaps = _gaps(costs, mask)
    unevenness = xp.where(mask, abs(gaps - _mean(gaps, mask, 0)), 0).sum()
    if len(costs) == 0:
        return xp.inf
    ends = _blanked(costs, mask)[xp.where(mask[:, None], costs, xp.inf).argmin(axis=0)]
    short = abs(ends - front[front.argmin(axis=0)]).sum()
    return xp.where(mask.any(), _ratio(short + unevenness, short + gaps.sum(), 0), xp.inf)


def maximum_spread(costs: A, mask: NDArray, front: A) -> A:
    xp = namespace(costs, mask, front)
    high = xp.where(mask[:, None], costs, -xp.inf).max(axis=0, initial=-xp.inf)
    low = xp.where(mask[:, None], costs, xp.inf).min(axis=0, initial=xp.inf)
    fractions = _ratio(xp.maximum(high - low, 0), front.max(axis=0) - front.min(axis=0), 1)
    return xp.where(mask.any(), (fractions**2).mean() ** 0.5, 0)


def hypervolume(costs: A, mask: NDArray, reference: NDArray) -> A:
    xp = namespace(costs, mask, reference)
    costs = xp.where(mask[:, None], xp.minimum(costs, reference[None]), reference[None])
    if costs.shape[1] == 2:
        costs = costs[xp.argsort(costs[:, 0])]
        widths = xp.diff(costs[:, 0], append=reference[:1])
        return (widths * (reference[1] - xp.minimum.accumulate(costs[:, 1]))).sum()
    try:
        import moocore
    except ImportError as error:
        raise ImportError(
            "the hypervolume of more than two objectives needs moocore: pip install moocore."
        ) from error

    def exact(costs: NDArray, reference: NDArray) -> np.ndarray:
        points, corner = np.array(costs, float), np.array(reference, float)
        points = points[(points < corner).all(axis=1)]
        return np.asarray(
            moocore.hypervolume(points, ref=corner) if len(points) else 0, costs.dtype
        )

    if xp is np:
        return cast(A, exact(costs, reference))
    shape = jax.ShapeDtypeStruct((), costs.dtype)
    return jax.pure_callback(exact, shape, costs, reference, vmap_method="sequential")


def _gaps(costs: A, mask: NDArray) -> A:
    """From each point to its nearest neighbor, summed over the objectives; 0 if it has none."""
    xp, costs = namespace(costs, mask), _blanked(costs, mask)
    nearest = _nearest(costs, costs, mask, abs, skips_own=True)
    return xp.where(mask & (mask.sum() > 1), nearest, 0)


def _nearest(
    costs: A, others: A, present: NDArray | None, length: Callable[[A], A], skips_own: bool = False
) -> A:
    """For each point, the least sum of the `length` of its steps from one of the others."""
    xp = namespace(costs, others, present)
    present = np.ones(len(others), bool) if present is None else present
    columns, rows = _blanked(others, present).T, xp.arange(len(costs))

    def least(point: A, row: NDArray) -> A:
        steps = (length(a - b).astype(a.dtype) for a, b in zip(point, columns, strict=True))
        counts = present & (xp.arange(len(others)) != row) if skips_own else present
        return xp.where(counts, sum(steps), xp.inf).min(axis=-1, initial=xp.inf)

    size = max(_PAIRS_AT_ONCE // max(len(others), 1), 1)
    if xp is not np:
        return jax.lax.map(lambda one: least(*one), (costs, rows), batch_size=size)
    blocks = np.array_split(rows, len(rows) // size + 1)
    return cast(A, np.concatenate([least(costs[b].T[..., None], b[:, None]) for b in blocks]))


def _blanked(costs: A, mask: NDArray) -> A:
    return namespace(costs, mask).where(mask[:, None], costs, 0)


def _mean(values: A, mask: NDArray, if_empty: float) -> A:
    total = namespace(values, mask).where(mask, values, 0).sum()
    return _ratio(total, mask.sum().astype(values.dtype), if_empty)


def _ratio(above: A, below: NDArray, if_zero: float) -> A:
    xp = namespace(above, below)
    return xp.where(below > 0, above / xp.where(below > 0, below, 1), if_zero)


def as_front(name: str, value: object) -> NDArray:
    """A matrix of finite costs. A traced one has only its shape checked."""
    front = value if isinstance(value, jax.core.Tracer) else as_numbers(name, value)
    if front.ndim != 2 or len(front) < 1 or front.shape[1] < 2:
        raise ValueError(
            f"{name} must have a row of two or more costs for each of its points; got shape "
            f"{front.shape}."
        )
    if isinstance(front, np.ndarray) and not np.isfinite(front).all():
        raise ValueError(f"{name} must be finite; got NaN or infinity. Leave those rows out.")
    return front


TrueFront = Annotated[NDArray, Check(as_front)]


def as_numbers(name: str, value: object) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        hint = " Call it first." if callable(value) else ""
        raise TypeError(f"{name} must be an array of costs; got {value!r}.{hint}") from error


def check_objectives(name: str, given: NDArray, costs: NDArray) -> None:
    if given.shape[-1] != costs.shape[-1]:
        raise ValueError(
            f"{name} has {given.shape[-1]} objectives, but the points have {costs.shape[-1]}. "
            "Give a column for each."
        )
