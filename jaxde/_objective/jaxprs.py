"""Reading a jaxpr: its operands, what depends on what, and how much work it is."""

import math
import weakref
from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import jax
from jax.core import Atom, ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var, primitives

from jaxde._base import compat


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


LAPACK = {"cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "schur", "svd"}
LAPACK |= {"geqp3", "hessenberg", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
_PRODUCTS = "dot_general", "conv_general_dilated"
_PASSES = 1000  # of a loop whose length depends on the data
# Any other, such as a callback or a kernel of the user's, may take any time on any device.
_KNOWN = LAPACK | {"custom_vmap_call", "empty", "platform_index", "random_unwrap", "random_wrap"}
_KNOWN |= {
    value.name
    for module in (primitives, jax.lax, jax.lax.linalg)
    for value in vars(module).values()
    if isinstance(value, Primitive)
}


class Work(NamedTuple):
    """Its operations on single numbers, and the passes of its loops, which follow each other."""

    operations: float
    passes: float


_WORKS: weakref.WeakKeyDictionary[Jaxpr, Work] = weakref.WeakKeyDictionary()


def estimate_work(jaxpr: Jaxpr) -> Work:
    if jaxpr not in _WORKS:
        _WORKS[jaxpr] = work_of(jaxpr.eqns)
    return _WORKS[jaxpr]


def work_of(eqns: Iterable[JaxprEqn]) -> Work:
    return _total(map(_of_equation, eqns))


def _of_equation(eqn: JaxprEqn) -> Work:
    if (name := eqn.primitive.name) not in _KNOWN:
        return Work(math.inf, 0)
    body = _total(map(estimate_work, compat.jaxprs_in_params(eqn.params)))
    passes = {"scan": eqn.params.get("length", 0), "while": _PASSES}.get(name, 0)
    sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in (*eqn.invars, *eqn.outvars)]
    own: float = max(sizes, default=0)
    if name in _PRODUCTS:
        own = math.sqrt(math.prod(sizes))
    elif name in LAPACK:
        own **= 1.5
    return Work(own + max(passes, 1) * body.operations, passes + max(passes, 1) * body.passes)


def _total(parts: Iterable[Work]) -> Work:
    parts = list(parts)
    return Work(sum(part.operations for part in parts), sum(part.passes for part in parts))
