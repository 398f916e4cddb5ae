"""The one ordering of points: less violation first, then less cost."""

import jax.numpy as jnp
from jax import Array

from jaxde.pytree import Record, put

# Up to this many members, comparing all pairs is faster than XLA's sort.
_PAIRWISE_MOST = 512


class Merit(Record):
    """What points are ranked by. Neither field holds NaN; the worst value is infinity.

    Attributes:
        cost: One number a point.
        violation: One number a point, or None if there are no constraints.
    """

    cost: Array
    violation: Array | None = None

    def beats(self, other: "Merit") -> Array:
        """Whether each point is strictly better than its counterpart."""
        cheaper = self.cost < other.cost
        if self.violation is None or other.violation is None:
            return cheaper
        return jnp.where(
            self.violation == other.violation, cheaper, self.violation < other.violation
        )

    def gain_over(self, other: "Merit") -> Array:
        """By how much each point is better, in whichever field decides; 0 if it is not."""
        gain = other.cost - self.cost
        if self.violation is not None and other.violation is not None:
            level = self.violation == other.violation
            gain = jnp.where(level, gain, other.violation - self.violation)
        return jnp.where(self.beats(other), gain, 0)

    def only(self, mask: Array) -> "Merit":
        """With the points outside the mask as bad as can be."""
        violation = None if self.violation is None else jnp.where(mask, self.violation, jnp.inf)
        return Merit(jnp.where(mask, self.cost, jnp.inf), violation)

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
        rival, own = self._index((slice(None), None)), self._index((None, slice(None)))
        ahead = jnp.where(rows[:, None] < rows[None, :], ~own.beats(rival), rival.beats(own))
        return jnp.sum(ahead, axis=0, dtype=jnp.int32)

    def order(self) -> Array:
        """The indices from the best point to the worst. Ties go by index."""
        rows = jnp.arange(len(self.cost), dtype=jnp.int32)
        if len(rows) <= _PAIRWISE_MOST:
            return put(rows, self.ranks(), rows)
        keys = [self.cost] if self.violation is None else [self.cost, self.violation]
        return jnp.lexsort(keys).astype(jnp.int32)

    def _index(self, index: tuple[slice | None, ...]) -> "Merit":
        return Merit(self.cost[index], None if self.violation is None else self.violation[index])
