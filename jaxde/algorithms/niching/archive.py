"""The optima found so far, and the test that tells two of them apart.

Two points lie in different basins if the cost rises and falls again on the line between them. So no
radius has to be chosen.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import Context, Fitness, Members
from jaxde.core.rule import scale
from jaxde.outcome import unevaluated, violation
from jaxde.pytree import Record, concatenate, put, sliced, take, where
from jaxde.space.layout import apart
from jaxde.space.neighbors import agree, is_discrete
from jaxde.vectorized import total

LINE_LEAST = 6  # points
_SPARE = 16  # rows beyond those wanted, so that DE has a population to breed from
_SPACING = 0.05  # in widths of the box, between the points that stand for a flat valley
_ALONG_A_WALL = 0.02  # how far apart two searches may end there, as a fraction of the size of x


def line(context: Context, start: Array, end: Array, points: int) -> Array:
    """Points in order between two others. They crowd at the start, whose basin may be small."""
    fractions = np.r_[4.0 ** np.arange(-4, -1), np.arange(1, points - 2) / (points - 2)]
    way = context.box.nearest(end, start) - start
    return context.box.clip(start[None] + jnp.asarray(fractions, float)[:, None] * way[None])


class HillTest(Record):
    """A row to be tested, and the row of its rival at so many widths of the box."""

    row: Array
    rival: Array
    distance: Array


class OptimaArchive(Record):
    """Feasible points at which searches have converged, in no order.

    Each is tested against its rival: the nearest better one with the same discrete values. When
    that changes it is tested again, so the result does not depend on which was found first.

    Attributes:
        members: An unused row has an infinite cost.
        tolerance: How much of each cost may be rounding. It is negated for a point of a plateau,
            which stays only for as long as nothing better is known.
        confirmed: Which have passed a test.
        rival, clearance: The row of the rival in that test, and the distance to it.
        due: Which wait for a test.
    """

    members: Members
    tolerance: Array
    confirmed: Array
    rival: Array
    clearance: Array
    due: Array

    @classmethod
    def empty(cls, like: Members, count: int) -> Self:
        rows = count + _SPARE
        members = Members(jnp.repeat(like.x[:1], rows, axis=0), unevaluated(like.outcome, rows))
        zeros, no = jnp.zeros(rows), jnp.zeros(rows, bool)
        return cls(members, zeros, no, jnp.arange(rows, dtype=jnp.int32), zeros, no)

    @property
    def count(self) -> int:
        """The number of optima wanted."""
        return self.due.shape[-1] - _SPARE

    @property
    def used(self) -> Array:
        return jnp.isfinite(self.members.cost)

    @property
    def cutoff(self) -> Array:
        """The cost that a point has to beat to be among the best `count`."""
        cost = jnp.where(self.confirmed, self.members.cost, jnp.inf)
        return -jax.lax.top_k(-cost, self.count)[0][-1]

    def distances(self, context: Context, x: Array) -> Array:
        """From each row, in widths of the box; infinite from the unused."""
        return jnp.where(self.used, _lengths(context, self._offsets(context, x)), jnp.inf)

    def admitting(self, context: Context, point: Members, tolerance: Array) -> Self:
        """With one point in the place of its twin, or else of the worst, if it is better."""
        x, cost = point.x[0], point.cost[0]
        distances = self._among_like(context, x)
        # Near a smooth minimum the cost is flat for the root of the float type's precision.
        has_twin = distances.min() <= jnp.finfo(x.dtype).eps ** 0.5 * _size(context, x)
        row = Fitness(jnp.where(has_twin, distances, -self.members.cost)).best()

        is_outdone = self._is_behind(cost, row) & (distances < self.clearance)
        others = self.replace(due=self.used & (is_outdone | (self.rival == row)))
        new = take(self, row[None]).replace(members=point, tolerance=tolerance[None])
        first = new.replace(confirmed=jnp.zeros(1, bool), due=jnp.ones(1, bool))
        admitted = put(where(has_twin, self, others), row[None], where(has_twin, new, first))
        least = jnp.minimum(self.members.cost.min(), cost)
        is_stale = _is_high_plateau(admitted.members.cost, admitted.tolerance, least)
        admitted = where(is_stale, self.empty(point, self.count), admitted)
        is_wanted = ~_is_high_plateau(cost, tolerance, least)
        return where(is_wanted & (cost < take(self.members.cost, row)), admitted, self)

    def next_test(self, context: Context) -> HillTest:
        """Of a row that is due. The worst goes first, so that no optimum is ever there twice."""
        row = Fitness(-self.members.cost).only(self.due).best()
        own = take(self.members, row)
        is_ahead = ~self._is_behind(own.cost, row) & (jnp.arange(len(self.due)) != row)
        distances = jnp.where(is_ahead, self._among_like(context, own.x), jnp.inf)
        return HillTest(row, Fitness(distances).best(), distances.min())

    def tested(self, context: Context, test: HillTest, between: Members) -> Self:
        """After the points of the `line` from a row to its rival have been evaluated."""
        own, rival = take(self, test.row[None]), take(self, test.rival[None])
        tolerance = jnp.abs(own.tolerance[0]) + jnp.abs(rival.tolerance[0])
        path = concatenate(own.members, between, rival.members)
        cost = jnp.where(violation(path.outcome) > 0, jnp.inf, path.cost)
        heights = cost - own.members.cost[0]
        # Two points at one optimum on a curved constraint, or a cliff, have that between them.
        is_wall = ((heights <= tolerance) | (heights >= heights.max() / 2)).all()
        is_wall &= test.distance < _ALONG_A_WALL * _size(context, own.members.x[0])
        # Points far apart in a flat valley show that the cost does not fix x.
        is_valley = (jnp.abs(heights) <= tolerance).all() & (test.distance > _SPACING)
        # Wherever the way leads, from a minimum it first leads up.
        rises = take(heights, jnp.argmax(jnp.abs(heights) > tolerance)) > tolerance
        stays = jnp.isinf(test.distance) | is_valley | (rises & ~is_wall)

        yes = jnp.ones(1, bool)
        kept = own.replace(
            confirmed=yes, rival=test.rival[None], clearance=test.distance[None], due=~yes
        )
        gone = sliced(self.empty(own.members, 0), slice(1))
        others = self.replace(due=self.due | (~stays & self.used & (self.rival == test.row)))
        return put(others, test.row[None], where(stays, kept, gone))

    def _is_behind(self, cost: Array, row: Array) -> Array:
        """For each row, against a cost in another. Ties go by the row."""
        own = self.members.cost
        return (own > cost) | ((own == cost) & (jnp.arange(len(own)) > row))

    def _offsets(self, context: Context, x: Array) -> Array:
        return jax.vmap(lambda row: apart(context.space, context.box, row, x))(self.members.x)

    def _among_like(self, context: Context, x: Array) -> Array:
        """The distances in the continuous variables; infinite where a discrete one differs."""
        offsets = jnp.where(is_discrete(context.space)[None], 0, self._offsets(context, x))
        is_like = jax.vmap(lambda row: agree(context.space, row, x))(self.members.x)
        return jnp.where(is_like & self.used, _lengths(context, offsets), jnp.inf)


def _is_high_plateau(cost: Array, tolerance: Array, least: Array) -> Array:
    return jnp.signbit(tolerance) & (cost + tolerance > least)


def _lengths(context: Context, offsets: Array) -> Array:
    return jnp.sqrt(total((offsets / context.box.unit[None]) ** 2))


def _size(context: Context, x: Array) -> Array:
    """Of the continuous coordinates, in widths of the box: a wide one says little of the scale."""
    most = scale(context.box, x)
    sizes = jnp.clip(jnp.abs(x), 1e-3 * most, most) / context.box.unit
    return jnp.where(is_discrete(context.space), 0, sizes).max()
