"""Fitness, the one ordering of points: less violation first, then less cost."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.pytree import Record, put, sliced, stored_as
from jaxde.vectorized import count

# Up to this many members, comparing all pairs is faster than XLA's sort.
_PAIRWISE_MOST = 512


@stored_as("Merit")
class Fitness(Record):
    """What points are ranked by; less is better. No field holds NaN, and infinity is the worst.

    Attributes:
        cost: One number a point.
        violation: One number a point, or None if there are no constraints.
    """

    cost: Array
    violation: Array | None = None

    @classmethod
    def feasible_first(cls, cost: Array, violation: Array) -> Self:
        """An infinite cost does no harm at an infeasible point, and puts a feasible one last."""
        return cls(cost, jnp.where((violation == 0) & jnp.isinf(cost), jnp.inf, violation))

    def beats(self, other: "Fitness") -> Array:
        """Whether each point is strictly better than its counterpart."""
        cheaper = self.cost < other.cost
        if self.violation is None or other.violation is None:
            return cheaper
        return jnp.where(
            self.violation == other.violation, cheaper, self.violation < other.violation
        )

    def gain_over(self, other: "Fitness") -> Array:
        """By how much each point is better, in whichever field decides; 0 if it is not."""
        gain = other.cost - self.cost
        if self.violation is not None and other.violation is not None:
            level = self.violation == other.violation
            gain = jnp.where(level, gain, other.violation - self.violation)
        return jnp.where(self.beats(other), gain, 0)

    def only(self, mask: Array) -> "Fitness":
        """With the points outside the mask as bad as can be."""
        violation = None if self.violation is None else jnp.where(mask, self.violation, jnp.inf)
        return Fitness(jnp.where(mask, self.cost, jnp.inf), violation)

    def __neg__(self) -> Self:
        """The opposite order, in which the worst point comes first."""
        return jax.tree.map(jnp.negative, self)

    def best(self) -> Array:
        """The index of the best point; the first, in a tie."""
        rows = jnp.arange(len(self.cost), dtype=jnp.int32)
        if self.violation is None:
            leading = self.cost == self.cost.min()
        else:
            least = self.violation == self.violation.min()
            leading = least & (self.cost == jnp.where(least, self.cost, jnp.inf).min())
        # Two plain reductions are faster than argmin's one over pairs.
        return jnp.where(leading, rows, len(rows) - 1).min()

    def ranks(self) -> Array:
        """Each point's place, 0 for the best. Ties go by index."""
        rows = jnp.arange(len(self.cost), dtype=jnp.int32)
        if len(rows) > _PAIRWISE_MOST:
            return put(rows, self.order(), rows)

        def is_ahead(rivals: tuple[Fitness, Array]) -> Array:
            (rival, row), own = jax.tree.map(lambda a: a[:, None], rivals), sliced(self, None)
            return jnp.where(row < rows[None], ~own.beats(rival), rival.beats(own))

        return count(is_ahead, (self, rows))

    def order(self) -> Array:
        """The indices from the best point to the worst. Ties go by index."""
        rows = jnp.arange(len(self.cost), dtype=jnp.int32)
        if len(rows) <= _PAIRWISE_MOST:
            return put(rows, self.ranks(), rows)
        keys = [self.cost] if self.violation is None else [self.cost, self.violation]
        return jnp.lexsort(keys).astype(jnp.int32)
