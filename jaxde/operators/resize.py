"""Populations that change in size. The rows stay; those beyond the size are dead."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde.operators.pool import Pool
from jaxde.operators.population import Context, Members
from jaxde.pytree import Settings, put, rarely, take


class Resize(Settings):
    """Says how many members live on after each ask."""

    def least(self, rows: int, dimension: int) -> int:
        """The size below which the population never falls."""
        raise NotImplementedError

    def first(self, context: Context, rows: int) -> Any:
        """The size at a start or a restart."""
        return rows

    def __call__(self, pool: Pool) -> Any:
        """The size after a selection. More than `pool.size` counts as no change."""
        raise NotImplementedError

    def stages(self, rows: int, dimension: int) -> tuple[int, ...]:
        """Falling numbers of rows. `minimize` compiles a loop for each, to spare the dead rows."""
        return (rows,)

    def most_generations(self, rows: int, dimension: int, evaluations: int) -> int:
        """A bound on the generations that so many evaluations last, to size a history."""
        return evaluations // self.least(rows, dimension)

    def survivors(self, pool: Pool, size: Array) -> Members:
        """The rows, with the `size` members that live on in front: the best, in their order."""

        def best_first() -> Members:
            rows = jnp.arange(len(pool.x), dtype=jnp.int32)
            kept = pool.merit.ranks() < size
            kept_so_far = jnp.cumsum(kept, dtype=jnp.int32)
            places = jnp.where(kept, kept_so_far - 1, size + rows - kept_so_far)
            return take(pool.members, put(rows, places, rows))

        return rarely((size < pool.size) & pool.context.running, best_first, pool.members)
