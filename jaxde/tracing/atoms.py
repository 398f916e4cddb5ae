"""The operands of a jaxpr's equations, and what depends on what."""

from collections.abc import Iterable, Iterator
from typing import cast

from jax.core import Atom, ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxde import compat


def aval_of(atom: Atom) -> ShapedArray:
    """Its shape and type. JAX declares only an abstract value, which has neither."""
    return cast(ShapedArray, atom.aval)


def variables_in(atoms: Iterable[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def walk(eqns: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """The equations, and those in the bodies of their loops and calls."""
    for eqn in eqns:
        yield eqn
        for body in compat.jaxprs_in_params(eqn.params):
            yield from walk(body.eqns)


def downstream(jaxpr: Jaxpr, sources: Iterable[Var]) -> set[Var]:
    """The sources, and the variables that depend on them."""
    reached = set(sources)
    for eqn in jaxpr.eqns:
        if not reached.isdisjoint(variables_in(eqn.invars)):
            reached.update(eqn.outvars)
    return reached


def upstream(jaxpr: Jaxpr) -> set[Var]:
    """The outputs, and the variables that they depend on."""
    needed = set(variables_in(jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        if not needed.isdisjoint(eqn.outvars):
            needed.update(variables_in(eqn.invars))
    return needed
