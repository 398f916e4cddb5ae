"""The contracts of a DE's parts: a function for each slot, and `Adaptive` for a memory."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, Generic, NamedTuple, Protocol, cast, runtime_checkable

from jax import Array

from jaxde.core import Context, Draws, Members
from jaxde.operators.pool import Contest, Pool
from jaxde.pytree import Settings
from jaxde.types import M, function_like


class Mutants(NamedTuple):
    """Mutants with their base vectors, which some repairs use. Else the targets stand in."""

    x: Array
    base: Array


Start = Annotated[Callable[[Draws, Context, int], Array], function_like("operators.uniform")]
Mutation = Annotated[
    Callable[[Draws, Pool], Array | Mutants], function_like("operators.Differential()")
]
Crossover = Annotated[Callable[[Draws, Pool, Array], Array], function_like("operators.binomial")]
Repair = Annotated[Callable[[Draws, Pool, Array], Array], function_like("operators.midpoint")]
Selection = Annotated[
    Callable[[Draws, Pool, Contest], Members], function_like("operators.OneToOne()")
]


@runtime_checkable
class NeedsDonors(Protocol):
    """A mutation that says how many members it needs besides the target. Others need one."""

    @property
    def donors(self) -> int: ...


def donors_of(*mutations: object) -> int:
    """The most that any of them needs."""
    return max(one.donors if isinstance(one, NeedsDonors) else 1 for one in mutations)


def mutants_of(mutation: Mutation, draws: Draws, pool: Pool) -> Mutants:
    made = mutation(draws, pool)
    return made if isinstance(made, Mutants) else Mutants(made, pool.targets)


class Adaptive(Settings, Generic[M]):
    """A part that sets F, CR or anything else for each trial vector, or learns from results.

    It goes in `DE(control=...)`. A mutation, crossover or selection can be one too, and finds its
    memory with `pool.memory_of(self)`. Override only what you need. A restart forgets everything.
    """

    def init(self, draws: Draws, pool: Pool) -> M:
        """The first memory: a pytree of arrays. No member has been evaluated yet."""
        return cast(M, None)

    def traits(self, draws: Draws, rows: int) -> dict[str, Array]:
        """First values of settings that each member carries, in `pool.members.traits`.

        A candidate carries the settings of the same names that it was made with.
        """
        return {}

    def choose(self, memory: M, draws: Draws, pool: Pool) -> dict[str, Array]:
        """Entries for `pool.settings`, with a value a candidate. Later parts see them."""
        return {}

    def learn(self, memory: M, draws: Draws, pool: Pool, contest: Contest) -> M:
        """The next memory. `pool` is as it was before selection."""
        return memory

    def revise(self, memory: M, draws: Draws, pool: Pool) -> tuple[M, Members]:
        """The next memory and population. `pool` is as it is after selection."""
        return memory, pool.members


def adaptive_parts(tree: object) -> list[Adaptive]:
    """The adaptive parts in a tuple of parts, those that they hold included, outermost first."""
    if isinstance(tree, tuple):
        return [part for item in tree for part in adaptive_parts(item)]
    if not isinstance(tree, Settings):
        return []
    held = tuple(getattr(tree, field.name) for field in dataclasses.fields(tree))
    own = [tree] if isinstance(tree, Adaptive) else []
    return own + adaptive_parts(held)


def as_tuple(control: "Controls | list[Adaptive]") -> tuple[Adaptive, ...]:
    return tuple(control) if isinstance(control, tuple | list) else (control,)


Controls = Adaptive | tuple[Adaptive, ...]
