"""Whether integers that the user typed in 64 bits can overflow in a trace that has them in 32."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxde import checks

_PRODUCTS = "mul", "dot_general"
_SUMS = "reduce_sum", "cumsum", "dot_general"


def may_overflow(jaxpr: Any, sizes: list[float | None]) -> bool:
    """`sizes` has the greatest magnitude of each constant and input; None for no such integers.

    They are carried through the arithmetic outside of loops.
    """
    return max(_carried(jaxpr, sizes)[1], default=0) > checks.MOST


def size_of(value: Any) -> float | None:
    """That of integers from Python or NumPy."""
    if isinstance(value, int | np.ndarray | np.generic) and np.asarray(value).dtype.kind == "i":
        return float(np.abs(value, dtype=float).max(initial=0))
    return None


def _carried(jaxpr: Any, sizes: list[float | None]) -> tuple[list[float | None], list[float]]:
    """The sizes of the outputs, and all those on the way."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], sizes, strict=False))
    seen: list[float] = []

    def read(atom: Any) -> float | None:
        return size_of(np.asarray(atom.val)) if isinstance(atom, Literal) else known.get(atom)

    for eqn in jaxpr.eqns:
        if all(isinstance(atom, Literal) or known.get(atom) is None for atom in eqn.invars):
            continue
        inputs = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name == "jit" and not eqn.params["jaxpr"].consts:
            outputs, inner = _carried(eqn.params["jaxpr"].jaxpr, inputs)
            seen += inner
        else:
            outputs = [
                _size(eqn, inputs) if out.aval.dtype == jnp.int32 else None for out in eqn.outvars
            ]
            seen += filter(None, outputs)
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars], seen


def _size(eqn: Any, inputs: list[float | None]) -> float | None:
    name, sizes = eqn.primitive.name, [size for size in inputs if size is not None]
    if name == "integer_pow":
        return min(sizes[0], checks.MOST) ** min(eqn.params["y"], 32)
    if name in ("gather", "dynamic_slice", "div", "rem"):
        return inputs[0]
    size = min(math.prod(sizes), 2.0**63) if name in _PRODUCTS else max(sizes)
    return size * max(eqn.invars[0].aval.shape, default=1) if name in _SUMS else size
