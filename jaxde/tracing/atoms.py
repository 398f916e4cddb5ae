"""The operands of a jaxpr's equations: variables and literals."""

from collections.abc import Iterable
from typing import cast

from jax.core import Atom, ShapedArray
from jax.extend.core import Literal, Var


def aval_of(atom: Atom) -> ShapedArray:
    """Its shape and type. JAX declares only an abstract value, which has neither."""
    return cast(ShapedArray, atom.aval)


def variables_in(atoms: Iterable[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
