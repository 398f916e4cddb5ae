"""An index beyond the end of an array. NumPy refuses it, and JAX reads the nearest entry."""

from collections.abc import Iterator

from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params

from jaxde.tracing.atoms import aval_of
from jaxde.tracing.program import Program, Recent

_KNOWN: Recent[list[str]] = Recent(256)


def stray_index(program: Program) -> str | None:
    """The first that is a Python integer, in words. Arrays of indices may be padded on purpose."""
    if "dynamic_slice" not in program.summary.primitives:
        return None
    return next(iter(_KNOWN.get(program.summary.digest, lambda: [*_strays(program.jaxpr)])), None)


def _strays(jaxpr: Jaxpr) -> Iterator[str]:
    typed: dict[Var, int] = {}
    for eqn in jaxpr.eqns:
        name, first = eqn.primitive.name, eqn.invars[0] if eqn.invars else None
        # JAX reads index i as `select(i < 0, i + length, i)`.
        if name == "lt" and isinstance(first, Literal) and isinstance(eqn.invars[1], Literal):
            typed[eqn.outvars[0]] = first.val
        elif name == "select_n" and isinstance(first, Var) and first in typed:
            typed[eqn.outvars[0]] = typed[first]
        elif name == "dynamic_slice":
            for start, length in zip(eqn.invars[1:], aval_of(eqn.invars[0]).shape, strict=False):
                index = typed.get(start) if isinstance(start, Var) else None
                if index is not None and not -length <= index < length:
                    yield (
                        f"fun reads index {int(index)} on an axis of length {length}, and JAX "
                        "takes the nearest entry for it. Correct the index, or give the space as "
                        "many variables as fun reads."
                    )
        for inner in jaxprs_in_params(eqn.params):
            yield from _strays(inner)
