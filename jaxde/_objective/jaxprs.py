"""Reading a jaxpr, for what depends on what and how much work it is; and faster forms of one."""

import functools
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.core import Atom, ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, primitives
from jax.interpreters.partial_eval import dce_jaxpr

from jaxde._base import compat
from jaxde._base.types import M, T
from jaxde._base.vectorized import SHORT, short_sum

LAPACK = {"cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "schur", "svd"}
LAPACK |= {"geqp3", "hessenberg", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
# Any other, such as a callback or a kernel of the user's, may take any time on any device.
_KNOWN = LAPACK | {"custom_vmap_call", "empty", "platform_index", "random_unwrap", "random_wrap"}
for _module in primitives, jax.lax, jax.lax.linalg:
    _KNOWN |= {value.name for value in vars(_module).values() if isinstance(value, Primitive)}
_PASSES = 1000  # of a loop whose length depends on the data
_MANY = 32  # pieces of one input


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


def cache_weakly(compute: Callable[[M], T]) -> Callable[[M], T]:
    """Keep each result for as long as its jaxpr lives."""
    known: weakref.WeakKeyDictionary[M, T] = weakref.WeakKeyDictionary()
    return lambda key: known[key] if key in known else known.setdefault(key, compute(key))


class Work(NamedTuple):
    """Its operations on single numbers, and the passes of its loops, which follow each other."""

    operations: float
    passes: float


def work_of(eqns: Iterable[JaxprEqn]) -> Work:
    operations = passes = 0.0
    for eqn in eqns:
        if (name := eqn.primitive.name) not in _KNOWN:
            operations = math.inf
            continue
        sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in (*eqn.invars, *eqn.outvars)]
        if name in ("dot_general", "conv_general_dilated"):
            operations += math.sqrt(math.prod(sizes))
        else:
            operations += max(sizes, default=0) ** (1.5 if name in LAPACK else 1)
        passes += (turns := {"scan": eqn.params.get("length", 0), "while": _PASSES}.get(name, 0))
        for body in map(estimate_work, compat.jaxprs_in_params(eqn.params)):
            operations += max(turns, 1) * body.operations
            passes += max(turns, 1) * body.passes
    return Work(operations, passes)


estimate_work: Callable[[Jaxpr], Work] = cache_weakly(lambda jaxpr: work_of(jaxpr.eqns))


def make_call(fun: Callable, invars: Sequence[Atom], outvars: Sequence[Var]) -> JaxprEqn:
    """An equation that calls a function."""
    like = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in map(aval_of, invars)]
    [call] = jax.make_jaxpr(jax.jit(fun))(*like).eqns
    return call.replace(invars=invars, outvars=outvars)


def with_short_sum(eqn: JaxprEqn) -> JaxprEqn:
    """In the form for a CPU, if it is a short sum. One in a loop or a call stays as it is."""
    if eqn.primitive.name == "reduce_sum":
        terms, axes = aval_of(eqn.invars[0]), tuple(eqn.params["axes"])
        is_short = 1 < math.prod(terms.shape[axis] for axis in axes) <= SHORT
        if is_short and terms.dtype in (np.float32, np.float64):
            return make_call(functools.partial(short_sum, axes=axes), eqn.invars, eqn.outvars)
    return eqn


# For each variable that only rearranges one input: that input, and the places of its numbers there.
_Views = dict[Var, tuple[Var, np.ndarray]]
# What each operation does to those places, by its parameters.
_MOVES: dict[str, Callable[..., list[np.ndarray]]] = {
    "split": lambda a, sizes, axis, **_: np.split(a, np.cumsum(sizes)[:-1], axis),
    "concatenate": lambda *pieces, dimension, **_: [np.concatenate(pieces, dimension)],
    "stack": lambda *pieces, axis, **_: [np.stack(pieces, axis)],
}


def with_gathers(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, with one gather wherever many pieces of an input are joined again.

    A space of many variables is split for the objective, which mostly stacks them first thing. XLA
    takes a minute to compile a stack of 2,000.
    """
    jaxpr = closed.jaxpr
    splits = (eqn for eqn in jaxpr.eqns if eqn.primitive.name == "split")
    sources = {eqn.invars[0] for eqn in splits if len(eqn.outvars) > _MANY} & set(jaxpr.invars)
    if not sources:
        return closed
    views = {v: (v, np.arange(v.aval.size, dtype=np.int32).reshape(v.aval.shape)) for v in sources}
    eqns, constants = [], dict(zip(jaxpr.constvars, closed.consts, strict=True))
    for eqn in jaxpr.eqns:
        views |= (made := _views(eqn, views))
        if made and len(eqn.invars) > 1:
            [(source, places)] = made.values()
            constants[indices := Var(jax.typeof(places))] = places
            eqn = make_call(lambda a, places: a.ravel()[places], [source, indices], eqn.outvars)
        eqns.append(eqn)
    jaxpr = jaxpr.replace(constvars=[], invars=[*constants, *jaxpr.invars], eqns=eqns)
    given = [False] * len(constants) + [True] * len(closed.in_avals)
    jaxpr, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), given)
    values = [value for value, is_used in zip(constants.values(), used, strict=False) if is_used]
    constvars, invars = jaxpr.invars[: len(values)], jaxpr.invars[len(values) :]
    return ClosedJaxpr(jaxpr.replace(constvars=constvars, invars=invars), values)


def _views(eqn: JaxprEqn, views: _Views) -> _Views:
    """Those of the results of an equation."""
    inputs = [views[a] for a in variables_in(eqn.invars) if a in views]
    if not inputs or len(inputs) < len(eqn.invars) or not eqn.outvars:
        return {}
    sources, places = zip(*inputs, strict=True)
    name, result = eqn.primitive.name, aval_of(eqn.outvars[0])
    if len(set(sources)) > 1 or result.dtype != aval_of(sources[0]).dtype:
        return {}
    if _is_reshape(eqn) and len(places) == 1 and result.size == places[0].size:
        return {eqn.outvars[0]: (sources[0], places[0].reshape(result.shape))}
    moved = _MOVES[name](*places, **eqn.params) if name in _MOVES else []
    return {output: (sources[0], a) for output, a in zip(eqn.outvars, moved, strict=False)}


def _is_reshape(eqn: JaxprEqn) -> bool:
    """Whether it keeps the order of the numbers, as `jnp.ravel` and `jnp.atleast_1d` do."""
    if (name := eqn.primitive.name) == compat.JIT and eqn.params["name"] in ("ravel", "atleast_1d"):
        return all(map(_is_reshape, eqn.params["jaxpr"].eqns))
    is_plain_reshape = name == "reshape" and eqn.params["dimensions"] is None  # with no transpose
    return is_plain_reshape or name in ("squeeze", "broadcast_in_dim", "convert_element_type")
