"""Whether a trace means what the function does, by its values at a few points of the box."""

import contextlib
import functools
import gc
import inspect
import itertools
import linecache
import math
import re
import types
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var
from jax.extend.source_info_util import summarize

from jaxde._base import checks, compat, devices, placement, precision
from jaxde._base.draws import blank_keys
from jaxde._base.outcome import as_outcome
from jaxde._base.types import NDArray, PyTree, T
from jaxde._objective import jaxprs, reach
from jaxde._objective.jaxprs import aval_of, variables_in, walk
from jaxde._objective.program import Lifted, call_jitted, lift
from jaxde._space.layout import Space, by_coordinate

_POINTS = 16
# A larger program would add more than a tenth to the first call, if it were compiled again.
_MOST_EQUATIONS, _MOST_OPERATIONS = 80, 1e6
_COUNTS = "iota", "add", "convert_element_type"  # they give, or start at, the sum of their inputs
_ON_HOST = "Wrap plain Python in jaxde.on_host(fun)"
_BEYOND = (
    "JAX would read the nearest entry, or drop a write. Correct the index or the space: Integer(0, "
    'n) includes n. If that is meant, use .at[k] with mode="clip" or mode="drop".'
)


def is_quick(eqns: list[JaxprEqn]) -> bool:
    """Whether they take next to no time to compile and to run."""
    is_long = any(itertools.islice(walk(eqns), _MOST_EQUATIONS, None))
    return not is_long and jaxprs.work_of(eqns).operations <= _MOST_OPERATIONS


def can_run(trace: Lifted, space: Space) -> bool:
    """Whether a few more evaluations are sure to end, and to be noticed by nothing."""
    if checks.is_traced(space) or trace.program.calls_back:
        return False
    if checks.is_traced(trace):
        return "while" not in trace.program.summary.primitives
    return precision.is_known(trace)


def evaluate(trace: Lifted, space: Space, x: NDArray | None = None) -> tuple[NDArray, np.ndarray]:
    """The coordinates of some points, by default all over the box, and a row of outputs each."""
    rows = _batch_shape(trace)
    shape = -(-_POINTS // math.prod(rows)), *rows, space.dimension
    points = np.resize(_spread(space) if x is None else x, shape).astype(trace.scalars.dtype)
    with jax.core.eval_context():
        inputs = _with_stand_ins(trace), space, points, x is None
        x, outputs = call_jitted(_evaluate, *inputs, xla_backend_optimization_level=0)
    count = math.prod(shape[:-1])
    return np.asarray(x), np.hstack([np.asarray(a, float).reshape(count, -1) for a in outputs])


def _evaluate(trace: Lifted, space: Space, x: Array, in_widths: Array) -> tuple[Array, list[Array]]:
    def outputs(x: Array) -> list[Array]:
        returned = trace(space.values(x), blank_keys(x.shape[:-1]), jnp.int32(0))
        return jax.tree.leaves(as_outcome(returned).replace(aux=None))

    low, width = (jnp.broadcast_to(a, x.shape) for a in (space.box().start_low, space.box().width))
    x = jnp.where(in_widths, low + width * x, x)
    return x, jax.vmap(outputs)(x)


def _batch_shape(trace: Lifted) -> tuple[int, ...]:
    return aval_of(trace.inputs[-2]).shape  # that of its keys


def _spread(space: Space, count: int = _POINTS) -> np.ndarray:
    """In widths of the box: two opposite corners, and a Latin hypercube."""
    rng, strata = np.random.default_rng(0), np.arange(count - 2.0)[:, None]
    inner = rng.permuted(strata + rng.random((count - 2, space.dimension)), axis=0) / (count - 2)
    # On the very bound of a real variable, rounding decides a comparison.
    margin = by_coordinate(space, lambda variable: 1e-3 * variable.is_continuous)
    return np.vstack([1 - margin, margin, inner]).astype(np.float32)


def _with_stand_ins(tree: T) -> T:
    """With ordinary numbers for the values that the caller's `jit` or `vmap` hides."""

    def stand_in(leaf: Array) -> NDArray:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jnp.broadcast_to(jax.random.key(0, impl=jax.random.key_impl(leaf)), leaf.shape)
        return np.random.default_rng(0).uniform(0.5, 1, leaf.shape).astype("f4").astype(leaf.dtype)

    return jax.tree.map(lambda leaf: stand_in(leaf) if checks.is_traced(leaf) else leaf, tree)


def as_of_today(marks: reach.Marks) -> contextlib.AbstractContextManager:
    """Trace the functions that `fun` calls anew, unless what they read is known to be the same."""
    functions = (path for path, mark in marks.items() if isinstance(mark, types.CodeType))
    inner = tuple(f"{path}." for path in functions if "." in path)
    is_jitted = any(path.endswith(".__wrapped__") for path in marks)  # its arguments may be static
    read = tuple(mark for path, mark in marks.items() if is_jitted or path.startswith(inner))
    # JAX's own caches know a jitted function or a loop's body by identity.
    return compat.cache_key(object() if reach.TOO_MUCH in read else hash(read) if read else None)


def forget_conversions(arrays: list[np.ndarray]) -> None:
    """Have JAX convert these arrays anew, if it knows one by old values or in another precision.

    It keeps such a copy for as long as any trace holds it.
    """

    @np.errstate(over="ignore")
    def is_stale() -> bool:
        known = jax.make_jaxpr(lambda: arrays)().consts
        fresh = [a.astype(jax.dtypes.canonicalize_dtype(a.dtype)) for a in arrays]
        return not all(
            a is own or (a.dtype == b.dtype and np.asarray(a).tobytes() == b.tobytes())
            for a, b, own in zip(known, fresh, arrays, strict=False)  # JAX 0.6 makes no copy
        )

    if arrays and is_stale():
        gc.collect()
        if is_stale():
            jax.clear_caches()
            gc.collect()


def check_purity(first: Lifted, trace: Callable, marks: Callable, untouched: tuple) -> None:
    """Refuse a function that draws or has a side effect. The first trace may have filled a cache.

    `untouched` has the function's marks and the global generators from before that trace.
    """
    before, drawn, jaxpr = marks(), reach.global_generators(), first.program.jaxpr
    # JAX would not run a jitted function or a loop's body again. For a long one that is slow.
    is_jitted = any(path.endswith("__wrapped__") for path in before)
    has_bodies = is_jitted or jaxprs.estimate_work(jaxpr).passes > 0
    is_short = not any(itertools.islice(walk(jaxpr.eqns), 500, None))
    is_anew = (has_bodies and is_short) or (before, drawn) != untouched
    with compat.cache_key(object()) if is_anew else contextlib.nullcontext():
        second = trace(_batch_shape(first))
    if sum(map(checks.is_traced, second.arrays)) > sum(map(checks.is_traced, first.arrays)):
        return  # a cache has kept a tracer, and JAX is about to say so
    is_same = first.program.summary.digest == second.program.summary.digest and all(
        a is b or checks.is_traced((a, b)) or reach.digest(a) == reach.digest(b)
        for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    )
    if not is_same or drawn != reach.global_generators():
        raise TypeError(
            "fun gives another program each time that it is traced, as when it draws from NumPy's "
            "generator or reads the clock, and the search would see one frozen draw. Use "
            f"jaxde.noisy(fun) and draw from its key. {_ON_HOST}."
        )
    if changed := [path for path, mark in marks().items() if before.get(path) != mark]:
        raise TypeError(
            f"fun changes {changed[0]}, which would happen only while JAX traces it, and not at "
            f"each evaluation. {_ON_HOST}; or use Outcome(aux=...), history= or jaxde.noisy."
        )


def may_differ(trace: Lifted, marks: reach.Marks) -> bool:
    """Whether plain calls are worth their price, which is to compile each operation by itself.

    A pure function does what its trace does, unless it catches an error or expects NumPy's arrays.
    """
    codes = {mark for mark in marks.values() if isinstance(mark, types.CodeType)}
    for code in (code for code in codes if not reach.is_installed(code.co_filename)):
        with contextlib.suppress(OSError, SyntaxError):  # it was not read from a file
            if re.search(r"^\s*except\b|\bsuppress\(", inspect.getsource(code), re.MULTILINE):
                return True
    return any(_symptoms(trace))


def _symptoms(trace: Lifted) -> tuple[bool, bool]:
    """Whether it may have caught the error of an `if`, and whether it expects NumPy's arrays."""
    needed = jaxprs.upstream(trace.program.jaxpr)
    idle = [eqn for eqn in trace.program.jaxpr.eqns if needed.isdisjoint(eqn.outvars)]
    ignores_a_test = any(aval_of(v).dtype == bool for eqn in idle for v in eqn.outvars[:1])
    ignores_a_sort = any(eqn.params.get("name") == "sort" for eqn in idle)  # JAX sorts a copy
    return ignores_a_test, ignores_a_sort or needed.isdisjoint(trace.inputs)


def check_plain_calls(call: Callable, trace: Lifted, space: Space, answer: NDArray | None) -> None:
    """Refuse a trace whose values are not the function's: over the box, or else at the answer."""
    if not can_run(trace, space):
        return
    jaxpr, rows = trace.program.jaxpr, _batch_shape(trace)
    has_loops = jaxprs.estimate_work(jaxpr).passes > 0  # a plain call compiles them anew
    ignores_a_test, expects_numpy = _symptoms(trace)
    count = 1000 if ignores_a_test and is_quick(jaxpr.eqns) else _POINTS
    units = _spread(space, 3 if has_loops or answer is not None else count)

    def value_of(fun: Callable, x: NDArray) -> np.ndarray:
        values = space.values(jnp.broadcast_to(x, (*rows, len(x))))
        values = jax.tree.map(np.array if expects_numpy else jnp.asarray, values)
        run: Callable = functools.partial(fun, values, blank_keys(rows), np.int32(0))
        if checks.is_traced(trace):
            run = _with_stand_ins(lift(jax.ensure_compile_time_eval()(run), ()))
        return np.hstack([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(run())])

    # Operation by operation and on the CPU, so that both round alike.
    eagerly = jax.disable_jit(not has_loops)
    with jax.core.eval_context(), eagerly, placement.on_cpu(), np.errstate(all="ignore"):
        box, scale, as_traced = space.box(), 0.0, functools.partial(trace, is_tuned=False)
        points = np.asarray(box.start_low) + np.asarray(box.width) * units
        for x in points if answer is None else [points[-1], answer]:
            try:
                plain, compiled = value_of(call, x), value_of(as_traced, x)
            except Exception:  # that shows nothing about the trace
                continue
            scale = max(scale, np.abs(plain[np.isfinite(plain)]).max(initial=0))
            is_same = plain.shape == compiled.shape
            if not (is_same and np.allclose(plain, compiled, 1e-4, 1e-6 * scale, equal_nan=True)):
                raise TypeError(
                    f"JAX cannot trace fun: at {x} it gives {plain}, and compiled {compiled}. It "
                    "may catch the error that `if` or `math` raises for a traced x, or change x in "
                    f"place. {_ON_HOST}, or write it with jax.numpy."
                )


def check_indices(trace: Lifted, space: Space, x: NDArray | None) -> None:
    """Refuse an index that was typed beyond an array, and any other that bears on the outcome."""
    jaxpr = trace.program.jaxpr
    if stray := _find_stray_read(jaxpr, follows_loops=False):
        raise IndexError(f"fun reads {stray}. {_BEYOND}")
    places = [summarize(eqn.source_info) for eqn in walk(jaxpr.eqns) if _is_indexing(eqn)]
    if not (places and can_run(trace, space)):
        return
    # Of a simulator only the quick part is tried, unless that or a loop's counter shows something.
    is_due = is_quick(jaxpr.eqns) or _find_stray_read(jaxpr, follows_loops=True)
    if (is_due or _goes_beyond(_quick_part(trace), space, x)) and _goes_beyond(trace, space, x):
        listed = " or ".join([*dict.fromkeys(places)][:4])
        raise IndexError(f"fun indexes beyond an array, at {listed}. {_BEYOND}")


def _find_stray_read(jaxpr: Jaxpr, follows_loops: bool) -> str | None:
    """One beyond an array, at an index that was typed, or that a loop may have counted up to."""
    known: dict[Var, PyTree] = {}
    for eqn in walk(jaxpr.eqns):
        name, params, atoms = eqn.primitive.name, eqn.params, eqn.invars
        values = [known.get(a) if isinstance(a, Var) else np.asarray(a.val).item() for a in atoms]
        if name == "dynamic_slice" and _is_indexing(eqn):
            for start, length in zip(atoms[1:], aval_of(atoms[0]).shape, strict=True):
                if isinstance(start, Var) and not -length <= known.get(start, 0) < length:
                    place = summarize(eqn.source_info)
                    return f"index {known.get(start, 0)} on an axis of length {length}, at {place}"
        elif name in ("lt", "select_n") and values[0] is not None:
            known[eqn.outvars[0]] = values[0]  # JAX reads index i as select(i < 0, i + length, i)
        elif follows_loops and name == "scan":
            starts = zip(params["jaxpr"].jaxpr.invars, values, strict=False)
            known |= {v: start + params["length"] - 1 for v, start in starts if start is not None}
        elif follows_loops and name in _COUNTS and None not in values:
            known[eqn.outvars[0]] = sum(values)
    return None


def _goes_beyond(trace: Lifted, space: Space, x: NDArray | None) -> bool:
    """Whether the outputs change if such an index has another effect. Padding changes none."""
    jaxpr = trace.program.jaxpr
    hidden = [v for v, a in zip(trace.variables, trace.arrays, strict=False) if checks.is_traced(a)]
    unknown, moving = jaxprs.downstream(jaxpr, hidden), jaxprs.downstream(jaxpr, trace.inputs)

    def is_sure(eqn: JaxprEqn) -> bool:
        """With stand-ins, only an index that follows from the point alone proves anything."""
        last = 2 if eqn.primitive.name.startswith("scatter") else None
        indices = variables_in(eqn.invars[1:last] if _is_indexing(eqn) else eqn.invars)
        return not hidden or (unknown.isdisjoint(indices) and not moving.isdisjoint(indices))

    if not any(map(_is_indexing, walk(filter(is_sure, jaxpr.eqns)))):
        return False
    other = trace.replace_equations([_mark_strays(e) if is_sure(e) else e for e in jaxpr.eqns])
    # On the CPU, since a GPU's scatters add in another order each time.
    with contextlib.suppress(Exception), placement.on_cpu():  # the run will say what is wrong
        traces, space = jax.tree.map(devices.uncommit, ((trace, other), space))
        usual, marked = (evaluate(one, space, x)[1] for one in traces)
        return not np.allclose(usual, marked, equal_nan=True)
    return False


def _is_indexing(eqn: JaxprEqn) -> bool:
    """Whether it is `a[i]` in the user's own code, or a write there that names no `mode`."""
    is_write, traceback = eqn.primitive.name.startswith("scatter"), eqn.source_info.traceback
    if not (is_write or eqn.primitive.name in ("dynamic_slice", "gather")) or traceback is None:
        return False
    place = re.match(r"(.*?):(\d+)", summarize(eqn.source_info))
    if place is None or reach.is_installed(place[1]):
        return False
    if not is_write:
        return any("_getitem" in frame.function_name for frame in traceback.frames)
    # A trace has the same mode for a write that was asked to drop, and for one that was not.
    lines = [linecache.getline(place[1], int(place[2]) + k) for k in range(3)]
    return bool(re.search(r"\.at\[|segment_", lines[0])) and "mode" not in "".join(lines)


def _mark_strays(part: object) -> object:
    """An equation or one of its parameters, where an index beyond an array has another effect."""
    if isinstance(part, ClosedJaxpr):
        return part.replace(jaxpr=part.jaxpr.replace(eqns=list(map(_mark_strays, part.eqns))))
    if not isinstance(part, JaxprEqn):
        return tuple(map(_mark_strays, part)) if type(part) is tuple else part
    name, params, modes = part.primitive.name, part.params, jax.lax.GatherScatterMode
    if not _is_indexing(part) or not jnp.issubdtype(aval_of(part.outvars[0]).dtype, jnp.number):
        return part.replace(params={key: _mark_strays(value) for key, value in params.items()})
    if name.startswith("scatter"):
        return part.replace(params=params | {"mode": modes.CLIP, "unique_indices": False})
    if name == "gather":
        return part.replace(params=params | {"mode": modes.FILL_OR_DROP, "fill_value": 77})

    def read(array: Array, *starts: Array) -> Array:
        axes = zip(starts, array.shape, params["slice_sizes"], strict=True)
        strays = [(start < 0) | (start >= length) for start, length, size in axes if size == 1]
        return jnp.where(sum(strays), 77, part.primitive.bind(array, *starts, **params))

    return jaxprs.make_call(read, part.invars, part.outvars)


def _quick_part(trace: Lifted) -> Lifted:
    """The equations that need no long one. Their outputs are what the others read of them."""
    kept: list[JaxprEqn] = []
    made, lost, read = set[Var](), set[Var](), list(trace.program.jaxpr.outvars)
    for eqn in trace.program.jaxpr.eqns:
        if lost.isdisjoint(variables_in(eqn.invars)) and is_quick([*kept, eqn]):
            kept.append(eqn)
            made.update(eqn.outvars)
        else:
            lost.update(eqn.outvars)
            read += eqn.invars
    numbers = [v for v in variables_in(read) if jnp.issubdtype(aval_of(v).dtype, jnp.number)]
    return trace.replace_equations(kept, [v for v in dict.fromkeys(numbers) if v in made])
