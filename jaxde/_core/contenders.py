"""The calls of a multi-objective run that may be on its front."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.outcome import violation, worst_outcomes
from jaxde._base.pytree import Record, put, take, where
from jaxde._core.search import Members


class Contenders(Record):
    """A ring of the feasible calls that no member dominated. The search never reads it.

    A front of fixed size drops points to make room, and later admits some that those dominate.
    """

    members: Members
    head: Array

    @classmethod
    def empty(cls, like: Members) -> Self:
        each = sum(a[:1].size for a in jax.tree.leaves((like.x, like.outcome)))
        rows = max(2**18 // each, 16 * len(like.x))  # a megabyte in float32, or 16 populations
        x = jnp.zeros((rows, like.x.shape[1]))
        return cls(Members(x, worst_outcomes(like.outcome, rows)), jnp.int32(0))

    def include(self, calls: Members, members: Members, running: Array | None) -> Self:
        """The `members` are earlier calls, so what one of them covers need not be kept."""
        covers = is_sound(members)[:, None]
        for old, new in zip(members.outcome.objectives.T, calls.outcome.objectives.T, strict=True):
            covers &= old[:, None] <= new[None]
        enters = is_sound(calls) & ~covers.any(axis=0) & (True if running is None else running)
        size, places = len(self.members.x), jnp.cumsum(enters, dtype=jnp.int32)
        ring = put(self.members, (self.head + places - 1) % size, calls, only=enters)
        return self.replace(members=ring, head=(self.head + places[-1]) % size)

    def improve(self, points: Members) -> Members:
        """For each point, a call that dominates it and is dominated by none; or else itself."""
        columns = self.members.outcome.objectives.T

        def best_within(costs: Array) -> tuple[Array, Array]:
            rivals = (columns <= costs).all(axis=0) & (columns < costs).any(axis=0)
            for column in columns:
                rivals &= column == jnp.where(rivals, column, jnp.inf).min()
            return rivals.any(), jnp.argmax(rivals)

        is_beaten, rows = jax.lax.map(best_within, points.outcome.objectives[..., None])
        own = Members(points.x, points.outcome)  # without their traits
        return where(is_beaten & is_sound(points), take(self.members, rows), own)


def spans_of(points: Members) -> Array | None:
    """From the least value of each objective to its median; 0 if no point has finite costs."""
    if (costs := points.outcome.objectives) is None:
        return None
    costs = jnp.sort(costs, axis=0)
    median = take(costs, jnp.isfinite(costs[:, 0]).sum() // 2)
    return jnp.where(jnp.isfinite(median), median - costs[0], 0)


def is_sound(points: Members) -> Array:
    """Which points are feasible and have a finite cost."""
    return jnp.isfinite(points.cost) & (violation(points.outcome) == 0)
