"""A trace in a faster form: short sums for a CPU, and gathers for pieces that are joined again.

A space of many variables is split for the objective, which mostly stacks them first thing. XLA
takes a minute to compile a stack of 2,000.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var
from jax.interpreters.partial_eval import dce_jaxpr

from jaxde._base import compat
from jaxde._base.vectorized import SHORT, short_sum
from jaxde._objective.jaxprs import aval_of, variables_in

_MANY = 32

# For each variable that only rearranges one input: that input, and the places of its numbers there.
Views = dict[Var, tuple[Var, np.ndarray]]

# What each operation does to the places that its numbers have in the input, by its parameters.
_MOVES: dict[str, Callable[..., list[np.ndarray]]] = {
    "split": lambda a, sizes, axis, **_: np.split(a, np.cumsum(sizes)[:-1], axis),
    "concatenate": lambda *pieces, dimension, **_: [np.concatenate(pieces, dimension)],
    "stack": lambda *pieces, axis, **_: [np.stack(pieces, axis)],
}
_RESHAPES = "reshape", "squeeze", "broadcast_in_dim", "convert_element_type"


def with_gathers(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function. One that splits no input into many pieces is left as it is."""
    jaxpr = closed.jaxpr
    splits = (eqn for eqn in jaxpr.eqns if eqn.primitive.name == "split")
    sources = {eqn.invars[0] for eqn in splits if len(eqn.outvars) > _MANY} & set(jaxpr.invars)
    if not sources:
        return closed
    views = {v: (v, np.arange(v.aval.size).reshape(v.aval.shape)) for v in sources}
    eqns, constants = [], dict(zip(jaxpr.constvars, closed.consts, strict=True))
    for eqn in jaxpr.eqns:
        views |= (made := _views(eqn, views))
        if made and len(eqn.invars) > 1:
            [(output, (source, places))] = made.items()
            indices = places.astype(np.int32)
            eqn = _gather(source, indices, output)
            constants[eqn.invars[1]] = indices
        eqns.append(eqn)
    jaxpr = jaxpr.replace(constvars=[], invars=[*constants, *jaxpr.invars], eqns=eqns)
    given = [False] * len(constants) + [True] * len(closed.in_avals)
    jaxpr, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), given)
    values = [value for value, is_used in zip(constants.values(), used, strict=False) if is_used]
    count = len(values)
    return ClosedJaxpr(
        jaxpr.replace(constvars=jaxpr.invars[:count], invars=jaxpr.invars[count:]), values
    )


def _views(eqn: JaxprEqn, views: Views) -> Views:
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
    if eqn.primitive.name == compat.JIT:
        return eqn.params["name"] in ("ravel", "atleast_1d") and all(
            map(_is_reshape, eqn.params["jaxpr"].eqns)
        )
    is_transposed = eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None
    return eqn.primitive.name in _RESHAPES and not is_transposed


def _gather(source: Var, indices: np.ndarray, output: Var) -> JaxprEqn:
    """Its second input is a new variable, for the indices."""
    like = jax.ShapeDtypeStruct(aval_of(source).shape, aval_of(source).dtype)
    [call] = jax.make_jaxpr(_taken)(like, indices).eqns
    return call.replace(invars=[source, Var(call.invars[1].aval)], outvars=[output])


@jax.jit
def _taken(source: jax.Array, places: jax.Array) -> jax.Array:
    return source.ravel()[places]


def with_short_sums(jaxpr: Jaxpr) -> Jaxpr:
    """Those in the bodies of its loops and calls stay as they are."""
    return jaxpr.replace(eqns=list(map(_rewritten, jaxpr.eqns)))


def _rewritten(eqn: JaxprEqn) -> JaxprEqn:
    if eqn.primitive.name != "reduce_sum":
        return eqn
    terms, axes = aval_of(eqn.invars[0]), tuple(eqn.params["axes"])
    is_short = 1 < math.prod(terms.shape[axis] for axis in axes) <= SHORT
    if not is_short or terms.dtype not in (jnp.float32, jnp.float64):
        return eqn
    like = jax.ShapeDtypeStruct(terms.shape, terms.dtype)
    [call] = jax.make_jaxpr(jax.jit(functools.partial(short_sum, axes=axes)))(like).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
