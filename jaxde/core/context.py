"""What an algorithm, a part or a rule is told about the run that it is in."""

import dataclasses
import numbers
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.pytree import Record, Replaceable
from jaxde.space import Box, Space
from jaxde.tally import CallTally
from jaxde.types import Bool, Int, Scalar

if TYPE_CHECKING:
    from jaxde.core.search import Search


class Budget(Record):
    """The limits of a run, for methods that plan ahead. None where there is no limit."""

    evaluations: Int | None = None
    generations: Int | None = None

    @property
    def is_endless(self) -> bool:
        """Whether only the counter's range limits a known budget, as when a clock ends the run."""
        return self.evaluations is not None and int(self.evaluations) > 2**31 - 2**24


@dataclasses.dataclass(frozen=True)
class Outlook(Replaceable):
    """What is known of a run before it is compiled, and so may decide its shapes.

    Attributes:
        search: The one that it goes on with, whose shapes are settled; None for a new run.
        noisy, shared_key: As `jaxde.noisy` says of the objective.
        parallel: Whether the objective is known to evaluate many points in the time of one.
        at_once: How many, if it has workers.
    """

    dimension: int
    budget: Budget = dataclasses.field(default_factory=Budget)
    search: "Search | None" = None
    noisy: bool = False
    shared_key: bool = False
    parallel: bool = False
    at_once: int = 1

    @property
    def evaluations(self) -> int | None:
        """Their limit, if there is one and it is not traced."""
        limit = self.budget.evaluations
        return None if limit is None or checks.is_traced(limit) else int(limit)


@dataclasses.dataclass(frozen=True)
class Context(Replaceable):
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
        turns: The number of asks in a generation.
        guesses: The number of points in `x0`, if it has several. `begin` gets the first, and the
            others then take the next rows.
        tally: For an objective on the host, what has become of the candidates.
        units: What each equality in the outcomes has been divided by; None stands for 1.
        spans: How much each of several objectives varied in the first population.
    """

    space: Space
    box: Box
    budget: Budget
    generation: Array
    turn: Int
    nfev: Array
    running: Bool = True
    restarts: Int = 0
    began: Scalar = 0.0
    room: Int | None = None
    turns: int = 1
    guesses: int = 0
    tally: CallTally | None = None
    units: Array | None = None
    spans: Array | None = None

    @property
    def is_last_turn(self) -> Bool:
        return self.turn == self.turns - 1

    def is_due(self, every: Int) -> Array:
        # Once in so many generations, and never for a finished trial.
        return (self.generation % every == 0) & (self.turn == 0) & self.running

    @property
    def has_budget(self) -> bool:
        return self.budget.evaluations is not None or self.budget.generations is not None

    @property
    def progress(self) -> Array:
        """The fraction of the budget that is spent, from 0 to 1."""
        if not self.has_budget:
            raise ValueError(
                "this algorithm plans by its budget, and has none. Pass max_evaluations or "
                "max_generations, to minimize or to init."
            )
        used = (self.nfev, self.budget.evaluations), (self.generation, self.budget.generations)
        spent = [n.astype(float) / jnp.maximum(most, 1) for n, most in used if most is not None]
        return jnp.minimum(jnp.maximum(spent[0], spent[-1]), 1)


def as_budget(max_evaluations: Scalar | None, max_generations: Scalar | None) -> Budget:
    def limit(name: str, value: Scalar | None, least: int) -> Int | None:
        if value is None:
            return None
        if checks.is_traced(value):
            return jnp.asarray(checks.number(name, value)).astype(jnp.int32)
        if isinstance(value, numbers.Real) and float(value) >= checks.MOST:
            raise ValueError(
                f"{name}={value} would overflow a 32-bit counter; it must be below "
                f"{checks.MOST:,}. Spread the work over more trials, or over several runs."
            )
        return checks.integer(name, value, least, checks.MOST - 1)

    return Budget(
        limit("max_evaluations", max_evaluations, 1), limit("max_generations", max_generations, 0)
    )
