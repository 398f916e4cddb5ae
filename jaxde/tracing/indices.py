"""An index beyond the end of an array. NumPy refuses it, and JAX reads the nearest entry."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.lax import GatherScatterMode

from jaxde import checks
from jaxde.space import Space
from jaxde.tracing import probes
from jaxde.tracing.atoms import aval_of, downstream, variables_in, walk
from jaxde.tracing.program import Lifted
from jaxde.tracing.reach import is_installed

_READS = {"dynamic_slice", "gather"}
_REMEDY = (
    "and JAX takes the nearest entry for it. Correct the index or the space: Integer(0, n) "
    "includes n. If the nearest entry is meant, clip the index."
)


def check_indices(trace: Lifted, space: Space, rows: tuple[int, ...]) -> None:
    """Refuse an index that was typed beyond an array, and any other that bears on the outcome."""
    jaxpr = trace.program.jaxpr
    if _READS.isdisjoint(trace.program.summary.primitives):
        return
    typed: dict[Var, int] = {}
    for eqn in walk(jaxpr.eqns):
        name, first = eqn.primitive.name, next(iter(eqn.invars), None)
        # JAX reads index i as `select(i < 0, i + length, i)`.
        if name == "lt" and isinstance(first, Literal):
            typed[eqn.outvars[0]] = first.val
        elif name == "select_n" and isinstance(first, Var) and first in typed:
            typed[eqn.outvars[0]] = typed[first]
        elif name == "dynamic_slice" and _is_read(eqn):
            for start, length in zip(eqn.invars[1:], aval_of(eqn.invars[0]).shape, strict=True):
                if isinstance(start, Var) and not -length <= typed.get(start, 0) < length:
                    raise IndexError(
                        f"fun reads index {int(typed[start])} on an axis of length {length}, at "
                        f"{_place(eqn)}, {_REMEDY}"
                    )
    if not probes.can_run(trace, space):
        return
    # Of a simulator only the quick part is tried, unless that shows something.
    parts = [trace] if probes.is_quick(jaxpr.eqns) else [_quick_part(trace), trace]
    if all(_reads_beyond(part, space, rows) for part in parts):
        places = dict.fromkeys(map(_place, filter(_is_read, walk(jaxpr.eqns))))
        raise IndexError(
            f"fun reads beyond an array for some points, at {' or '.join([*places][:4])}, {_REMEDY}"
        )


def _reads_beyond(trace: Lifted, space: Space, rows: tuple[int, ...]) -> bool:
    """Whether the outputs change if such a read gives another value. Padding changes none."""
    jaxpr = trace.program.jaxpr
    hidden = [v for v, a in zip(trace.variables, trace.arrays, strict=False) if checks.is_traced(a)]
    unknown, moving = downstream(jaxpr, hidden), downstream(jaxpr, trace.inputs)

    def is_sure(eqn: JaxprEqn) -> bool:
        """With stand-ins, only an index that follows from the point alone proves anything."""
        indices = variables_in(eqn.invars[1:] if _is_read(eqn) else eqn.invars)
        return not hidden or (unknown.isdisjoint(indices) and not moving.isdisjoint(indices))

    if not any(map(_is_read, walk(filter(is_sure, jaxpr.eqns)))):
        return False
    marked = trace.replace_equations([_marked(e) if is_sure(e) else e for e in jaxpr.eqns])
    with contextlib.suppress(Exception):  # the run will say what is wrong
        usual, other = (probes.evaluate(one, space, rows)[1] for one in (trace, marked))
        return not all(map(functools.partial(np.allclose, equal_nan=True), usual, other))
    return False


def _is_read(eqn: JaxprEqn) -> bool:
    """Whether it is `a[i]` in the user's own code. Other ways to read say what an edge does."""
    if eqn.primitive.name not in _READS or eqn.source_info.traceback is None:
        return False
    callers = (frame.function_name for frame in eqn.source_info.traceback.frames)
    return any("_getitem" in name for name in callers) and not is_installed(_place(eqn))


def _place(eqn: JaxprEqn) -> str:
    return source_info_util.summarize(eqn.source_info)


def _marked(part: object) -> object:
    """An equation or one of its parameters, in which a read beyond an array gives another value."""
    if isinstance(part, ClosedJaxpr):
        return part.replace(jaxpr=part.jaxpr.replace(eqns=list(map(_marked, part.jaxpr.eqns))))
    if type(part) is tuple:
        return tuple(map(_marked, part))
    if not isinstance(part, JaxprEqn):
        return part
    if not _is_read(part) or not jnp.issubdtype(aval_of(part.outvars[0]).dtype, jnp.number):
        return part.replace(params={name: _marked(value) for name, value in part.params.items()})
    if part.primitive.name == "gather":
        filled = {"mode": GatherScatterMode.FILL_OR_DROP, "fill_value": 77}
        return part.replace(params=part.params | filled)

    def read(array: Array, *starts: Array) -> Array:
        axes = zip(starts, array.shape, part.params["slice_sizes"], strict=True)
        strays = [(start < 0) | (start >= length) for start, length, size in axes if size == 1]
        return jnp.where(sum(strays), 77, part.primitive.bind(array, *starts, **part.params))

    like = [jax.ShapeDtypeStruct(aval_of(a).shape, aval_of(a).dtype) for a in part.invars]
    [call] = jax.make_jaxpr(jax.jit(read))(*like).eqns
    return call.replace(invars=part.invars, outvars=part.outvars)


def _quick_part(trace: Lifted) -> Lifted:
    """The equations that need no long one. Their outputs are what the others read of them."""
    jaxpr: Jaxpr = trace.program.jaxpr
    kept: list[JaxprEqn] = []
    made, lost, read = set[Var](), set[Var](), list(jaxpr.outvars)
    for eqn in jaxpr.eqns:
        if lost.isdisjoint(variables_in(eqn.invars)) and probes.is_quick([*kept, eqn]):
            kept.append(eqn)
            made.update(eqn.outvars)
        else:
            lost.update(eqn.outvars)
            read += eqn.invars
    numbers = [v for v in variables_in(read) if jnp.issubdtype(aval_of(v).dtype, jnp.number)]
    return trace.replace_equations(kept, [v for v in dict.fromkeys(numbers) if v in made])
