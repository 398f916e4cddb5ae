"""Synchronous and asynchronous updating: which members are the target vectors of an ask."""

import jax.numpy as jnp
from jax import Array

from jaxde._base.pytree import Settings
from jaxde._base.types import Count, Int


class Updating(Settings):
    """Updates the population synchronously, once in each generation.

    All trial vectors of a generation come from the previous population, so they can be evaluated in
    parallel. This is the default, and the base class for `DE(updating=...)`.
    """

    def width(self, rows: int, dimension: int) -> int:
        """Return the number of trial vectors in one ask."""
        return rows

    def turns(self, rows: int) -> int:
        """Return the number of asks in a generation."""
        return 1

    def window(self, made: Array, size: Int, width: int) -> Array | None:
        """Return the row indices of the next target vectors, or None for all rows.

        `made` is the number of points generated so far, including the initial population.
        """
        return None


class Sequential(Updating):
    """Updates the population asynchronously, after each trial vector.

    A successful trial vector can be a donor, or the best member, for the very next one. This needs
    fewer evaluations than synchronous updating, but only independent trials run in parallel, and
    members do not. Each ask returns one point, also in the initial population. A generation is as
    many trial vectors as the population has rows.

    A new permutation or offset is drawn for each trial vector, so the bases "permutation" and
    "offset" behave like "rand".

    Attributes:
        steps: The number of consecutive trial vectors for each target. Above 1 this is the
            transversal scheme of Feoktistov (2006), with a selection after each step.
    """

    steps: Count = 1

    def width(self, rows: int, dimension: int) -> int:
        return 1

    def turns(self, rows: int) -> int:
        return rows

    def window(self, made: Array, size: Int, width: int) -> Array:
        return jnp.where(made < size, made, (made - size) // self.steps % size)[None]
