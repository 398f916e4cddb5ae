"""The contracts of a DE's slots. A part is a function, or a `Settings` that can be called."""

from collections.abc import Callable
from typing import Annotated, NamedTuple, Protocol, runtime_checkable

from jax import Array

from jaxde.core import Context, Members
from jaxde.draws import Draws
from jaxde.fields import function_like
from jaxde.operators.pool import Contest, Pool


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
