"""An index beyond the end of an array. NumPy refuses it, and JAX reads the nearest entry."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import Literal, Var

from jaxde.tracing.program import Program, Recent, inner_jaxprs

_KNOWN: Recent[list[str]] = Recent(256)


def stray_index(program: Program) -> str | None:
    """The first that is a Python integer, in words. Arrays of indices may be padded on purpose."""
    if "dynamic_slice" not in program.summary.primitives:
        return None
    return next(iter(_KNOWN.get(program.summary.digest, lambda: [*_strays(program.jaxpr)])), None)


def _strays(jaxpr: Any) -> Iterator[str]:
    typed: dict[Var, int] = {}
    for eqn in jaxpr.eqns:
        name, first = eqn.primitive.name, eqn.invars[0] if eqn.invars else None
        # JAX reads index i as `select(i < 0, i + length, i)`.
        if name == "lt" and all(isinstance(a, Literal) for a in eqn.invars):
            typed[eqn.outvars[0]] = eqn.invars[0].val
        elif name == "select_n" and isinstance(first, Var) and first in typed:
            typed[eqn.outvars[0]] = typed[first]
        elif name == "dynamic_slice":
            shape = eqn.invars[0].aval.shape
            for start, length in zip(eqn.invars[1:], shape, strict=False):
                index = typed.get(start) if isinstance(start, Var) else None
                if index is not None and not -length <= index < length:
                    yield (
                        f"fun reads index {int(index)} on an axis of length {length}, and JAX "
                        "takes the nearest entry for it. Correct the index, or give the space as "
                        "many variables as fun reads."
                    )
        for inner in inner_jaxprs(eqn.params):
            yield from _strays(inner)
