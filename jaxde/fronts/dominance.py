"""Pareto dominance, and the front of a multi-objective search."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import Fitness, Members, Search
from jaxde.core.contenders import Contenders
from jaxde.outcome import Outcome, fitness_of
from jaxde.pytree import Record, concatenate, sliced
from jaxde.types import Int
from jaxde.vectorized import count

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
        return jax.tree.map(lambda a: a[:, None], self), sliced(other, None)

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
    members = members if calls is None else calls.improving(members)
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
