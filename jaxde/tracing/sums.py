"""An objective's short sums, in the form that is fast on a CPU."""

import functools
import math

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from jaxde.tracing.atoms import aval_of
from jaxde.vectorized import SHORT, short_sum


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
