"""Which members are the targets of an ask, and so how soon a winner can be a donor."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.pytree import Settings


class Updating(Settings):
    """Two arrays: all candidates of a generation come from the population before it."""

    def width(self, rows: int, dimension: int) -> int:
        """The number of candidates in an ask."""
        return rows

    def turns(self, rows: int) -> int:
        """The number of asks in a generation."""
        return 1

    def window(self, made: Array, size: Any, width: int) -> Array | None:
        """The targets after `made` candidates, the first population included; None for all."""
        return None


class Sequential(Updating):
    """One candidate at a time: a winner is a donor, or the best, for the very next.

    It needs fewer evaluations than two arrays, but only trials run in parallel, not members.
    Each ask gives one candidate, in the first population too. A generation is as many candidates
    as the population has rows.

    Attributes:
        steps: Candidates in a row for each target. Above 1 this is the transversal scheme of
            Feoktistov (2006), with a selection after each step.
    """

    steps: int = 1

    def __post_init__(self) -> None:
        self._set(steps=checks.whole("steps", self.steps))

    def width(self, rows: int, dimension: int) -> int:
        return 1

    def turns(self, rows: int) -> int:
        return rows

    def window(self, made: Array, size: Any, width: int) -> Array:
        return jnp.where(made < size, made, (made - size) // self.steps % size)[None]
