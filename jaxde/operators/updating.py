"""`DE(updating=...)`: which members are the target vectors of an ask."""

import jax.numpy as jnp
from jax import Array

from jaxde._base.pytree import Settings
from jaxde._base.types import Count, Int

__all__ = ["Sequential", "Updating"]


class Updating(Settings):
    """Updates the population synchronously. The default, and the base class, of `DE(updating=...)`.

    All trial vectors of a generation come from the previous population, and so can run in parallel.
    """

    def width(self, rows: int, dimension: int) -> int:
        """Return the number of trial vectors in one ask."""
        return rows

    def turns(self, rows: int) -> int:
        """Return the number of asks in a generation."""
        return 1

    def window(self, made: Array, size: Int, width: int) -> Array | None:
        """Return the rows of the next targets, or None for all. `made` is that of a `Pool`."""
        return None


class Sequential(Updating):
    """Updates the population asynchronously, after each trial vector.

    A winner can be a donor, or the best member, for the very next trial vector. That saves
    evaluations, but only independent trials run in parallel: each ask returns one point, also in
    the initial population, and a generation has an ask for each row. A permutation or an offset is
    drawn anew in each, so the bases "permutation" and "offset" behave like "rand".

    Each target gets `steps` trial vectors in a row, with a selection after each. Above 1 this is
    the transversal scheme of Feoktistov (2006).
    """

    steps: Count = 1

    def width(self, rows: int, dimension: int) -> int:
        return 1

    def turns(self, rows: int) -> int:
        return rows

    def window(self, made: Array, size: Int, width: int) -> Array:
        return jnp.where(made < size, made, (made - size) // self.steps % size)[None]
