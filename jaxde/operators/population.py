"""The members of a population, and what is known about the run that they are in."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde.outcome import Outcome
from jaxde.pytree import Record
from jaxde.space import Box, Space


class Members(Record):
    """Points, one to a row, with their standardized outcomes and the traits that they pass on."""

    x: Array
    outcome: Outcome
    traits: dict[str, Array] = dataclasses.field(default_factory=dict)

    @property
    def cost(self) -> Array:
        return self.outcome.cost


class Budget(Record):
    """The limits of a run, for methods that plan ahead. None where there is no limit."""

    evaluations: Any = None
    generations: Any = None


@dataclasses.dataclass(frozen=True)
class Context:
    """Where a run stands.

    Attributes:
        space: The variables.
        box: The limits of their coordinates.
        budget: The limits of the run.
        generation: The generation in hand; the first population is 0.
        turn: Which ask of that generation this is; always 0 if it has only one.
        nfev: Evaluations so far. In `tell`, that includes those being told.
        running: False for a finished trial of a batch, whose work is thrown away.
        restarts: How often the search has been restarted.
        began: The progress at which the latest start took place.
        room: At a restart, the most members that there is room for; None if all rows are.
    """

    space: Space
    box: Box
    budget: Budget
    generation: Array
    turn: Any
    nfev: Array
    running: Any = True
    restarts: Any = 0
    began: Any = 0.0
    room: Any = None

    @property
    def has_budget(self) -> bool:
        return self.budget.evaluations is not None or self.budget.generations is not None

    @property
    def progress(self) -> Array:
        """The share of the budget that is spent, from 0 to 1."""
        if not self.has_budget:
            raise ValueError(
                "this algorithm plans by its budget, and has none. Pass max_evaluations or "
                "max_generations, to minimize or to init."
            )
        used = (self.nfev, self.budget.evaluations), (self.generation, self.budget.generations)
        shares = [n.astype(float) / jnp.maximum(most, 1) for n, most in used if most is not None]
        return jnp.minimum(jnp.maximum(shares[0], shares[-1]), 1)
