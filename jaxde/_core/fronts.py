"""Pareto fronts: dominance, archives, crowding distances (here called room), and indicators."""

from collections.abc import Callable
from typing import Annotated, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import fori_loop, while_loop

from jaxde._base import checks
from jaxde._base.outcome import Outcome, fitness_of
from jaxde._base.precision import namespace
from jaxde._base.pytree import Record, concatenate, index_leaves, put, take
from jaxde._base.types import A, Check, Int, NDArray, PyTree, Scalar, one_of
from jaxde._base.vectorized import count
from jaxde._core import Fitness, Members, Search
from jaxde._core.contenders import Contenders

MANY = 4  # objectives, from which on nearly all points are non-dominated
_BITS = 32
_LEAST_LEAD = 1e-5  # in one objective, that is worth the whole range of another
_NOTICEABLE = 1e-3  # in ranges of an objective
_ROUNDS = 6
_SLIGHT_LEAD = 0.1  # the fraction of a squared distance below which a lead counts for little
_PAIRS_AT_ONCE = 2**18

Crowding = Annotated[str, one_of("cuboid", "neighbors", "shifted", "auto")]


class Standing(Record):
    """What `Fitness` is to one cost, with a point's `costs` on the last axis."""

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

    def dominates(self, other: Self) -> Array:
        return self.covers(other) & ~other.covers(self)

    def against(self, other: Self) -> tuple[Self, Self]:
        """The two, shaped so that comparing them gives a matrix of all pairs."""
        return jax.tree.map(lambda a: a[:, None], self), index_leaves(other, None)

    def bound_trade_offs(self, present: Array, spans: Array | None) -> Self:
        """Costs by which a point is dominated if it buys next to nothing with a great loss.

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
        """Which present points are no repeats, and are not dominated even by bounded trade-offs."""
        kept = self.nondominated(present) & ~self.repeats(present)
        return kept if spans is None else self.bound_trade_offs(kept, spans).nondominated(kept)

    def nondominated(self, present: Array) -> Array:
        return present & (self.dominators(present) == 0)

    def dominators(self, present: Array) -> Array:
        """For each point, how many of the present ones dominate it."""
        own = index_leaves(self, None)
        return _count(lambda rival, counts: counts & rival.dominates(own), self, present)

    def repeats(self, present: Array) -> Array:
        """Which points equal a present one in an earlier row."""
        own, rows = index_leaves(self, None), _rows(present)

        def is_earlier_twin(rival: Standing, row: Array) -> Array:
            return (row < rows[None]) & rival.covers(own) & own.covers(rival)

        return _count(is_earlier_twin, self, jnp.where(present, rows, len(rows))) > 0

    def repeats_last(self, present: Array) -> Self:
        """With the repeats of sound points after all sound points, but still before the rest."""
        own = jnp.where(self.is_sound, 0, jnp.inf) if self.violation is None else self.violation
        is_repeat = self.is_sound & self.repeats(present)
        return self.replace(violation=jnp.where(is_repeat, jnp.finfo(self.costs.dtype).tiny, own))

    def fronts(self, present: Array, enough: Int) -> Array:
        """The number of each present point's front until `enough` have one; else that of rows."""
        rows, bits = len(present), np.uint32(1) << np.arange(_BITS, dtype=np.uint32)

        def in_words(array: Array) -> Array:
            padding = [(0, -rows % _BITS)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding).reshape(-1, _BITS, 1, *array.shape[1:])

        def pack(flags: Array) -> Array:
            return jax.lax.reduce_or(jnp.where(flags, bits[None, :, None], np.uint32(0)), (1,))

        # With a bit for each pair, peeling off a front is next to no work.
        own = jax.tree.map(lambda a: a[None, None], self)
        above = pack(jax.tree.map(in_words, self).dominates(own))

        def is_open(carry: tuple[Array, Array]) -> Array:
            ranked = carry[0] < rows
            return (ranked.sum(dtype=jnp.int32) < enough) & (present & ~ranked).any()

        def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            fronts, number = carry
            left = present & (fronts == rows)
            dominated = ((above & pack(in_words(left))) != 0).any(axis=0)
            return jnp.where(left & ~dominated, number, fronts), number + 1

        return while_loop(is_open, peel, (jnp.full(rows, rows, jnp.int32), jnp.int32(0)))[0]


def standing_of(outcome: Outcome, ranking: Fitness | None = None) -> Standing:
    """How standardized outcomes stand, feasibility first or as a constraint rule ranked them.

    A rule's penalty is added to every objective. Infeasible points rank as they do with one cost.
    """
    ranking = fitness_of(outcome) if ranking is None else ranking
    usable = jnp.isfinite(outcome.cost) & jnp.isfinite(ranking.cost)
    penalty = ranking.cost - outcome.cost
    costs = jnp.where(usable[:, None], outcome.objectives + penalty[:, None], jnp.inf)
    if ranking.violation is not None:
        costs = jnp.where(ranking.violation[:, None] > 0, ranking.cost[:, None], costs)
    return Standing(costs, ranking.violation)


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
    """The archive of all searches between restarts, which takes in the archives of each."""

    has_gained: Array  # from the present search


def holders(search: Search) -> tuple[Members, Array]:
    """The rows of a search's archives, or else its members, and which of them are in use."""
    overall = [one.rows for one in search.memories(Overall)]
    archives = overall or [one.rows for one in search.memories(Stored)]
    return concatenate(*archives) if archives else (search.members, search.alive)


def front_of(
    search: Search, spans: Array | None, calls: Contenders | None = None
) -> tuple[Members, Array]:
    """The `holders`, or `calls` that dominate them; and which of those are on the front."""
    members, used = holders(search)
    members = members if calls is None else calls.improve(members)
    points = standing_of(members.outcome)
    return members, points.on_front(points.is_sound & used, spans)


def has_advanced(before: tuple[Members, Array], after: tuple[Members, Array]) -> Array:
    """Whether `holders` have moved ahead or grown noticeably. By a hair, a front always does."""
    (old, was), (new, now) = ((standing_of(one.outcome), used) for one, used in (before, after))
    sound, offered = (was & old.is_sound)[:, None], (now & new.is_sound)[:, None]
    ideal = jnp.where(sound, old.costs, jnp.inf).min(axis=0)
    least = _NOTICEABLE * (jnp.where(sound, old.costs, -jnp.inf).max(axis=0) - ideal)
    winner, loser = new.against(old)
    is_clear = ~loser.is_sound | (loser.costs - winner.costs > least[None, None]).any(axis=2)
    wins = now[:, None] & was[None] & winner.dominates(loser) & is_clear
    return wins.any() | (offered & ~(new.costs >= (ideal - least)[None])).any()


def room(costs: Array, present: Array, crowding: str = "cuboid") -> Array:
    """The crowding distance of each present point among those present. It is never NaN."""
    kind, points = _normalize(costs, present, crowding)
    if kind == "cuboid":
        return _cuboid_room(_link(points, present)[1])
    if kind == "shifted":
        return _shifted_gaps(points, present).min(axis=0)
    return _neighbor_room(points, present, points, _rows(present))[0]


def prune(
    costs: Array, present: Array, removable: Array, size: Int, crowding: str, stepwise: bool
) -> Array:
    """`present`, less the `removable` points with the least room, so that at most `size` are left.

    `stepwise` measures the room anew after each removal, on the scale of the first measurement.
    """
    if not stepwise:
        return _cut(present, _only(removable, room(costs, present, crowding)), size)
    kind, points = _normalize(costs, present, crowding)
    if kind == "shifted":
        return _cut(present, _shifted_room(points, present, removable, is_exact=True), size)
    remove = _prune_cuboids if kind == "cuboid" else _prune_neighbors
    return remove(points, present, removable, present.sum(dtype=jnp.int32) - size)


def thin(costs: Array, present: Array, size: Int, crowding: str) -> Array:
    """Nearly `prune(..., stepwise=True)`, in fixed rounds, for which a GPU need not wait.

    A removal only adds room. So a point with less than all its neighbors will go with just the room
    that it has, and all such points can be taken out at once. That room then gives their order.
    """
    kind, points = _normalize(costs, present, crowding)
    if kind == "shifted":
        return _cut(present, _shifted_room(points, present, present, is_exact=False), size)
    rounds = _cuboid_rounds if kind == "cuboid" else _neighbor_rounds
    return _cut(present, _only(present, rounds(points, present)), size)


def _normalize(costs: Array, present: Array, crowding: str) -> tuple[str, Array]:
    """The kind of crowding, and a row for each objective, from 0 to 1 over the present points."""
    if crowding == "auto":
        crowding = {2: "cuboid", 3: "neighbors"}.get(costs.shape[1], "shifted")
    usable, halves = present[None] & jnp.isfinite(costs.T), costs.T / 2  # against overflow
    low = jnp.where(usable, halves, jnp.inf).min(axis=1, keepdims=True)
    width = jnp.where(usable, halves, -jnp.inf).max(axis=1, keepdims=True) - low
    return crowding, jnp.where(usable, _ratio(halves - low, width, 0), 0)


def _only(removable: Array, room: Array) -> Array:
    """The room by which even an extreme point goes before one that must stay."""
    return jnp.where(removable, jnp.minimum(room, jnp.finfo(room.dtype).max), jnp.inf)


def _cut(present: Array, room: Array, size: Int) -> Array:
    return present & (Fitness(room).ranks() >= present.sum(dtype=jnp.int32) - size)


def _link(points: Array, present: Array) -> tuple[Array, Array]:
    """Chains in the order of each objective, so that a removal needs no new sort.

    By objective, side and point, they have the row of the next point, or -1, and its value.
    """
    rows, steps = _rows(present), np.array([[-1], [1]], np.int32)

    def chain(values: Array) -> tuple[Array, Array]:
        places = Fitness(jnp.where(present, values, jnp.inf)).ranks()
        beside = places[None] + steps
        inside = (beside >= 0) & (beside < present.sum(dtype=jnp.int32))
        links = take(put(rows, places, rows), jnp.where(inside, beside, 0))
        ends = jnp.where(values.max() > 0, steps * np.inf, 0)  # a constant one has no extremes
        return jnp.where(inside, links, -1), jnp.where(inside, take(values, links), ends)

    return jax.vmap(chain)(points)


def _cuboid_room(values: Array) -> Array:
    """The sides of the cuboid between a point's neighbors, summed (Deb et al. 2002)."""
    return jnp.asarray(sum(values[:, 1] - values[:, 0]))


def _prune_cuboids(points: Array, present: Array, removable: Array, excess: Array) -> Array:
    def remove(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        present, links, values = carry
        row = Fitness(_only(present & removable, _cuboid_room(values))).best()
        chains = (jnp.where(links == row, take(a.T, row).T[..., None], a) for a in (links, values))
        return present & (_rows(present) != row), *chains

    return fori_loop(jnp.int32(0), excess, remove, (present, *_link(points, present)))[0]


def _cuboid_rounds(points: Array, present: Array) -> Array:
    """The room of each point when it is taken out, or else after the last round."""

    def one_round(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left, links, values = carry
        room, beside = _cuboid_room(values), jnp.maximum(links, 0)
        goes = left & jnp.isfinite(room)
        for row in links.reshape(-1, len(left)):
            goes &= (row < 0) | _is_less(room, _rows(left), take(room, jnp.maximum(row, 0)), row)
        # Those that are left look past those that go, of which no two adjoin.
        skips = (left & ~goes)[None, None] & (links >= 0) & take(goes, beside)
        chains = (jnp.where(skips, jax.vmap(jax.vmap(take))(a, beside), a) for a in (links, values))
        return left & ~goes, *chains

    return _cuboid_room(fori_loop(0, _ROUNDS, one_round, (present, *_link(points, present)))[2])


def _neighbor_room(points: Array, present: Array, own: Array, rows: Array) -> tuple[Array, Array]:
    """The geometric mean of the distances from the points `own`, in `rows`, to their neighbors.

    There are as many neighbors as objectives (Kukkonen and Deb 2006). The second array has the
    squared distance to the farthest of them.
    """
    far = 2.0 * len(points)  # a missing neighbor is farther away than any in the unit cube
    counts = present[:, None] & (_rows(present)[:, None] != rows[None])
    squares = jnp.where(counts, _squared_distances(points, own), far)
    logs, found = jnp.zeros(len(rows)), jnp.zeros(len(rows), jnp.int32)
    last, reach = logs - 1, logs
    for _ in points:
        last = jnp.where(squares > last[None], squares, far).min(axis=0)
        upto = jnp.minimum((squares <= last[None]).sum(axis=0, dtype=jnp.int32), len(points))
        upto = jnp.where(last == far, len(points), upto)
        logs += jnp.where(upto > found, (upto - found) * jnp.log(last), 0)  # ties count each
        reach, found = jnp.where(upto > found, last, reach), upto
    return jnp.exp(logs / (2 * len(points))), reach


def _prune_neighbors(points: Array, present: Array, removable: Array, excess: Array) -> Array:
    rows, leads = _rows(present), _leaders(points, present)

    def measure(present: Array, chosen: Array) -> Array:
        room = _neighbor_room(points, present, take(points.T, chosen).T, chosen)[0]
        return _only(take(removable, chosen), jnp.where(take(leads, chosen), jnp.inf, room))

    # A removal only ever adds room. So an old figure is a lower bound, and only the least needs
    # to be measured again: if it is still the least, that point goes.
    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        present, known, excess = carry
        row = Fitness(known).best()
        fresh = measure(present, row[None])[0]
        known = jnp.where(rows == row, fresh, known)
        goes = ~(known.min() < fresh)
        gone = goes & (rows == row)
        return present & ~gone, jnp.where(gone, jnp.inf, known), excess - goes

    return while_loop(lambda c: c[2] > 0, attempt, (present, measure(present, rows), excess))[0]


def _neighbor_rounds(points: Array, present: Array) -> Array:
    rows, leads = _rows(present), _leaders(points, present)

    def one_round(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, earlier = carry
        room, reach = _neighbor_room(points, left, points, rows)
        room = jnp.where(left & ~leads, room, earlier)

        def goes_earlier(rival: Array, its_reach: Array, its_room: Array, row: Array) -> Array:
            squares = _squared_distances(rival[:, 0].T, points)
            is_near = squares <= jnp.maximum(its_reach, reach[None])
            return is_near & _is_less(its_room, row, room[None], rows[None])

        waits = _count(goes_earlier, points.T, reach, jnp.where(left, room, jnp.inf), rows) > 0
        return left & (leads | waits), room

    return fori_loop(0, _ROUNDS, one_round, (present, jnp.full(len(rows), jnp.inf, float)))[1]


def _shifted_gaps(points: Array, present: Array) -> Array:
    """The room that the point of each row leaves to that of each column.

    It is their squared distance, but less if the column leads in little of that, and 0 if it is
    dominated. So a point behind the front is crowded, as in the shift-based density of Li, Yang and
    Liu (2014); their measure is the lead alone, which spreads less evenly.
    """
    leads = sum(jnp.maximum(a[:, None] - a[None], 0) ** 2 for a in points)
    squares = _squared_distances(points, points)
    gaps = jnp.where(leads > 0, squares * leads / (leads + _SLIGHT_LEAD * squares), 0)
    # The ends of the front stay, but not one that buys a hair with much of the other objectives.
    is_end = _leaders(points + 0.01 * points.sum(axis=0, keepdims=True), present)
    counts = present[:, None] & ~is_end[None] & ~jnp.eye(len(present), dtype=bool)
    return jnp.where(counts, gaps, jnp.inf)


def _shifted_room(points: Array, present: Array, removable: Array, is_exact: bool) -> Array:
    """The room of each point among those that outlast it, if the most crowded go one at a time."""
    gaps, rows = _shifted_gaps(points, present), _rows(present)
    endless = jnp.full(len(rows), jnp.inf, float)

    def refine(room: Array) -> Array:
        outlasts = _is_less(gaps, rows[None], room[:, None], rows[:, None])
        return _only(removable, jnp.where(outlasts, gaps, jnp.inf).min(axis=0))

    if not is_exact:
        return fori_loop(0, _ROUNDS, lambda _, room: refine(room), endless)
    start = endless, -endless  # the latest two, which are equal at the fixed point
    return while_loop(lambda r: (r[0] != r[1]).any(), lambda r: (refine(r[0]), r[0]), start)[0]


def _squared_distances(points: Array, others: Array) -> Array:
    return jnp.asarray(sum(map(lambda a, b: (a[:, None] - b[None]) ** 2, points, others)))


def _leaders(points: Array, present: Array) -> Array:
    """Which points are the best in some objective."""
    rows = jax.vmap(lambda values: Fitness(jnp.where(present, values, jnp.inf)).best())(points)
    return (_rows(present)[None] == rows[:, None]).any(axis=0)


def _is_less(room: Array, row: Array, other_room: Array, other_row: Array) -> Array:
    return (room < other_room) | ((room == other_room) & (row < other_row))


def _rows(present: Array) -> Array:
    return jnp.arange(len(present), dtype=jnp.int32)


def _count(relation: Callable[..., Array], *rivals: PyTree) -> Array:
    """For each column of `relation`, which gets the rivals as a column, its true entries."""
    return count(lambda some: relation(*jax.tree.map(lambda a: a[:, None], some)), rivals)


# The indicators that `jaxde.stats` describes. They stay in NumPy unless they get JAX's arrays.
def distances(costs: A, mask: NDArray, others: A, present: NDArray | None = None) -> A:
    """From each point to the nearest of the others."""
    present = np.ones(len(others), bool) if present is None else present
    squares = _nearest(costs, mask, others, present, lambda step: step**2)
    return namespace(squares).sqrt(squares)


def gd(costs: A, mask: NDArray, front: A, present: NDArray | None = None) -> A:
    return _mean(distances(costs, mask, front, present), mask, np.inf)


def igd(costs: A, mask: NDArray, front: A) -> A:
    return gd(front, np.ones(len(front), bool), costs, mask)


def maximum_error(costs: A, mask: NDArray, front: A) -> A:
    greatest = distances(costs, mask, front).max(initial=0)
    return namespace(greatest).where(mask.any(), greatest, np.inf)


def error_ratio(costs: A, mask: NDArray, front: A, within: Scalar) -> A:
    return _mean((distances(costs, mask, front) > within).astype(costs.dtype), mask, 1)


def coverage(costs: A, mask: A, others: A, present: A) -> A:
    misses = _nearest(others, present, costs, mask, lambda step: step < 0)
    return _mean((misses == 0).astype(costs.dtype), present, 1)


def spacing(costs: A, mask: NDArray) -> A:
    gaps = _gaps(costs, mask)
    return _mean((gaps - _mean(gaps, mask, 0)) ** 2, mask, 0) ** 0.5


def spread(costs: A, mask: NDArray, front: A) -> A:
    xp, gaps = namespace(costs, mask, front), _gaps(costs, mask)
    if len(costs) == 0:
        return xp.inf
    unevenness = xp.where(mask, abs(gaps - _mean(gaps, mask, 0)), 0).sum()
    leaders = xp.where(mask[:, None], costs, xp.inf).argmin(axis=0)
    short = abs(xp.where(mask[:, None], costs, 0)[leaders] - front[front.argmin(axis=0)]).sum()
    return xp.where(mask.any(), _ratio(short + unevenness, short + gaps.sum(), 0), xp.inf)


def maximum_spread(costs: A, mask: NDArray, front: A) -> A:
    xp = namespace(costs, mask, front)
    width = sum(xp.max(a, 0, initial=-xp.inf, where=mask[:, None]) for a in (costs, -costs))
    fractions = _ratio(xp.maximum(width, 0), xp.ptp(front, axis=0), 1)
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
        raise ImportError("for more than two objectives, pip install moocore.") from error

    def exact(costs: NDArray, reference: NDArray) -> PyTree:
        points, corner = np.array(costs, float), np.array(reference, float)
        points = points[(points < corner).all(axis=1)]
        return np.array(moocore.hypervolume(points, ref=corner) if len(points) else 0, costs.dtype)

    if xp is np:
        return exact(costs, reference)
    shape = jax.ShapeDtypeStruct((), costs.dtype)
    return jax.pure_callback(exact, shape, costs, reference, vmap_method="sequential")


def _gaps(costs: A, mask: NDArray) -> A:
    """From each point to its nearest neighbor, summed over the objectives; 0 if it has none."""
    return _nearest(costs, mask & (mask.sum() > 1), costs, mask, abs, skips_own=True)


def _nearest(
    costs: A, mask: NDArray, others: A, present: NDArray, length: Callable, skips_own: bool = False
) -> A:
    """For each point in the mask, the least sum of the `length` of its steps from another."""
    xp = namespace(costs, mask, others, present)
    costs, columns = xp.where(mask[:, None], costs, 0), xp.where(present[:, None], others, 0).T
    rows, size = xp.arange(len(costs)), max(_PAIRS_AT_ONCE // max(len(others), 1), 1)

    def least(point: A, row: NDArray) -> A:
        steps = (length(a - b).astype(a.dtype) for a, b in zip(point, columns, strict=True))
        counts = present & (xp.arange(len(others)) != row) if skips_own else present
        return xp.where(counts, sum(steps), xp.inf).min(axis=-1, initial=xp.inf)

    if xp is np:
        blocks = np.array_split(rows, len(rows) // size + 1)
        found = np.concatenate([least(costs[b].T[..., None], b[:, None]) for b in blocks])
    else:
        found = jax.lax.map(lambda one: least(*one), (costs, rows), batch_size=size)
    return xp.where(mask, found, 0)


def _mean(values: A, mask: NDArray, if_empty: float) -> A:
    total = namespace(values, mask).where(mask, values, 0).sum()
    return _ratio(total, mask.sum().astype(values.dtype), if_empty)


def _ratio(above: A, below: NDArray, if_zero: float) -> A:
    xp = namespace(above, below)
    return xp.where(below > 0, above / xp.where(below > 0, below, 1), if_zero)


def as_finite(name: str, value: object) -> NDArray:
    if callable(value):
        raise TypeError(f"{name} must be made of numbers; got {value!r}. Call it first.")
    if checks.is_traced(value):
        return jnp.asarray(value, float)
    if not np.isfinite(numbers := checks.real_array(name, value).astype(float)).all():
        raise ValueError(f"{name} must be finite; got {numbers}.")
    return numbers


def as_front(name: str, value: object) -> NDArray:
    front = as_finite(name, value)
    if front.ndim != 2 or len(front) < 1 or front.shape[1] < 2:
        raise ValueError(f"{name} must have rows of two or more costs; got shape {front.shape}.")
    return front


TrueFront = Annotated[NDArray, Check(as_front)]


def check_objectives(name: str, given: NDArray, costs: NDArray) -> None:
    if (wrong := given.shape[-1]) != (right := costs.shape[-1]):
        raise ValueError(f"{name} has {wrong} objectives; it needs the {right} of the points.")


def check_vector(part: object, outcome: Outcome) -> None:
    if outcome.objectives is None:
        raise ValueError(
            f"{type(part).__name__} is for multi-objective runs, and this one has one cost. Call "
            "jaxde.pareto instead of minimize, or give init a vector of costs as outcome=."
        )
