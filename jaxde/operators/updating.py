"""Which members are the targets of an ask, and so how soon a winner can be a donor."""

import jax.numpy as jnp
from jax import Array

from jaxde.pytree import Settings
from jaxde.types import Count, Int


class Updating(Settings):
    """Synchronous updating: a generation's trial vectors all come from the last population."""

    def width(self, rows: int, dimension: int) -> int:
        """The number of candidates in an ask."""
        return rows

    def turns(self, rows: int) -> int:
        """The number of asks in a generation."""
        return 1

    def window(self, made: Array, size: Int, width: int) -> Array | None:
        """The targets after `made` candidates, the first population included; None for all."""
        return None


class Sequential(Updating):
    """Asynchronous updating: a winner is a donor, or the best, for the very next trial vector.

    It needs fewer evaluations than synchronous updating, but only trials run in parallel.
    Each ask gives one candidate, in the first population too. A generation is as many candidates
    as the population has rows.

    Attributes:
        steps: Candidates in a row for each target. Above 1 this is the transversal scheme of
            Feoktistov (2006), with a selection after each step.
    """

    steps: Count = 1

    def width(self, rows: int, dimension: int) -> int:
        return 1

    def turns(self, rows: int) -> int:
        return rows

    def window(self, made: Array, size: Int, width: int) -> Array:
        return jnp.where(made < size, made, (made - size) // self.steps % size)[None]
