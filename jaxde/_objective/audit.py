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
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.lax import GatherScatterMode

from jaxde._base import checks, compat, precision
from jaxde._base.draws import blank_keys
from jaxde._base.outcome import as_outcome
from jaxde._base.precision import GRAIN, SERIOUS
from jaxde._base.types import NDArray, PyTree, T
from jaxde._objective.jaxprs import (
    aval_of,
    downstream,
    estimate_work,
    upstream,
    variables_in,
    walk,
    work_of,
)
from jaxde._objective.program import Lifted, LRUCache, lift
from jaxde._objective.reach import TOO_MUCH, Marks, digest, global_generators, is_installed
from jaxde._space import Space
from jaxde._space.layout import by_coordinate

POINTS = 16
# A larger program would add more than a tenth to the first call, if it were compiled again.
_MOST_EQUATIONS, _MOST_OPERATIONS = 80, 1e6
_COMPILED: LRUCache[jax.stages.Wrapped] = LRUCache(16)


def is_quick(eqns: list[JaxprEqn]) -> bool:
    """Whether they take next to no time to compile and to run."""
    is_long = any(itertools.islice(walk(eqns), _MOST_EQUATIONS, None))
    return not is_long and work_of(eqns).operations <= _MOST_OPERATIONS


def spread(space: Space, count: int = POINTS) -> np.ndarray:
    """In widths of the box: two opposite corners, and a Latin hypercube."""
    rng, strata = np.random.default_rng(0), np.arange(count - 2.0)[:, None]
    inner = rng.permuted(strata + rng.random((count - 2, space.dimension)), axis=0) / (count - 2)
    # On the very bound of a real variable, rounding decides a comparison.
    margin = by_coordinate(space, lambda variable: 1e-3 * variable.is_continuous)
    return np.vstack([1 - margin, margin, inner]).astype(np.float32)


def with_stand_ins(tree: T) -> T:
    """With ordinary numbers for the values that the caller's `jit` or `vmap` hides."""

    def known(leaf: PyTree) -> PyTree:
        if not checks.is_traced(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jnp.broadcast_to(jax.random.key(0, impl=jax.random.key_impl(leaf)), leaf.shape)
        numbers = np.random.default_rng(0).uniform(0.5, 1, leaf.shape).astype(np.float32)
        return numbers.astype(leaf.dtype)

    return jax.tree.map(known, tree)


def can_run(trace: Lifted, space: Space) -> bool:
    """Whether a few more evaluations are sure to end, and to be noticed by nothing."""
    program = trace.program
    if checks.is_traced(space) or program.calls_back:
        return False
    if checks.is_traced(trace):
        return "while" not in program.summary.primitives
    return all(getattr(array, "is_fully_addressable", True) for array in trace.arrays)


def evaluate(
    trace: Lifted, space: Space, x: np.ndarray | None = None, in_widths: bool = True
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The coordinates of some points, by default those of `spread`; and each output but `aux`."""
    shape = -(-POINTS // math.prod(_rows(trace))), *_rows(trace), space.dimension
    points = np.resize(spread(space) if x is None else x, shape).astype(trace.scalars.dtype)
    jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    key = trace.program, jax.tree.structure(space), in_widths
    run = _COMPILED.get(key, lambda: jit(functools.partial(_evaluate, in_widths)))
    with jax.core.eval_context():
        x, outputs = jax.device_get(run(with_stand_ins(trace), space, points))
    return x, [np.asarray(a, float).reshape(x.size // space.dimension, -1) for a in outputs]


def _rows(trace: Lifted) -> tuple[int, ...]:
    """The shape of the batch that it takes, which is that of its keys."""
    return aval_of(trace.inputs[-2]).shape


def _evaluate(in_widths: bool, trace: Lifted, space: Space, x: Array) -> tuple[Array, list[Array]]:
    def outputs(x: Array) -> list[Array]:
        returned = trace(space.values(x), blank_keys(x.shape[:-1]), jnp.int32(0))
        return jax.tree.leaves(as_outcome(returned).replace(aux=None))

    if in_widths:
        box = space.box()
        x = jnp.broadcast_to(box.start_low, x.shape) + jnp.broadcast_to(box.width, x.shape) * x
    return x, jax.vmap(outputs)(x)


_ON_HOST = "Wrap plain Python in jaxde.on_host(fun)"


@contextlib.contextmanager
def as_of_today(marks: Marks) -> Iterator[None]:
    """Trace the functions that `fun` calls anew, unless what they read is known to be the same."""
    inner = tuple(
        f"{path}."
        for path, mark in marks.items()
        if isinstance(mark, types.CodeType) and "." in path
    )
    is_jitted = any(path.endswith(".__wrapped__") for path in marks)  # its arguments may be static
    read = tuple(mark for path, mark in marks.items() if is_jitted or path.startswith(inner))
    # JAX's own caches know a jitted function or a loop's body by identity.
    with compat.cache_key(object() if TOO_MUCH in read else hash(read) if read else None):
        yield


def forget_conversions(arrays: list[np.ndarray]) -> None:
    """Have JAX convert these arrays anew, if it knows one by old values or in another precision.

    It keeps such a copy for as long as any trace holds it.
    """

    def is_stale() -> bool:
        known = jax.make_jaxpr(lambda: arrays)().consts
        with np.errstate(over="ignore"):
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


def check_purity(
    first: Lifted, trace: Callable[[], Lifted], marks: Callable[[], Marks], untouched: tuple
) -> None:
    """Refuse a function that draws or has a side effect. The first trace may have filled a cache.

    `untouched` has the function's marks and the global generators from before that trace.
    """
    before, drawn = marks(), global_generators()
    # JAX would not run a jitted function or a loop's body again. For a long one that is slow.
    has_bodies = any(path.endswith("__wrapped__") for path in before) or _has_loops(first)
    is_short = not any(itertools.islice(walk(first.program.jaxpr.eqns), 500, None))
    is_anew = (has_bodies and is_short) or (before, drawn) != untouched
    with compat.cache_key(object()) if is_anew else contextlib.nullcontext():
        second = trace()
    changed = [path for path, mark in marks().items() if before.get(path) != mark]
    if sum(map(checks.is_traced, second.arrays)) > sum(map(checks.is_traced, first.arrays)):
        return  # a cache has kept a tracer, and JAX is about to say so
    if drawn != global_generators() or not _is_same(first, second):
        raise TypeError(
            "fun gives another program each time that it is traced, as when it draws from NumPy's "
            "generator or reads the clock, and the search would see one frozen draw. Use "
            f"jaxde.noisy(fun) and draw from its key. {_ON_HOST}."
        )
    if changed:
        raise TypeError(
            f"fun changes {changed[0]}, which would happen only while JAX traces it, and not at "
            f"each evaluation. {_ON_HOST}; or use Outcome(aux=...), history= or jaxde.noisy."
        )


def _has_loops(trace: Lifted) -> bool:
    return estimate_work(trace.program.jaxpr).passes > 0


def _is_same(one: Lifted, other: Lifted) -> bool:
    if one.program.summary.digest != other.program.summary.digest:
        return False
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(a is b or checks.is_traced((a, b)) or digest(a) == digest(b) for a, b in pairs)


def may_differ(trace: Lifted, marks: Marks) -> bool:
    """Whether plain calls are worth their price, which is to compile each operation by itself.

    A pure function does what its trace does, unless it catches an error or expects NumPy's arrays.
    """
    if _expects_numpy(trace) or _ignores_a_test(trace):
        return True
    codes = {mark for mark in marks.values() if isinstance(mark, types.CodeType)}
    for code in (code for code in codes if not is_installed(code.co_filename)):
        with contextlib.suppress(OSError, SyntaxError):  # it was not read from a file
            if re.search(r"^\s*except\b|\bsuppress\(", inspect.getsource(code), re.MULTILINE):
                return True
    return False


def _ignores_a_test(trace: Lifted) -> bool:
    """As it does if the error of an `if` was caught."""
    needed, eqns = upstream(trace.program.jaxpr), trace.program.jaxpr.eqns
    return any(v not in needed and aval_of(v).dtype == bool for e in eqns for v in e.outvars[:1])


def _expects_numpy(trace: Lifted) -> bool:
    """Whether it ignores the point, or sorts in place, which JAX does to a copy."""
    jaxpr = trace.program.jaxpr
    needed = upstream(jaxpr)
    sorts = (eqn for eqn in jaxpr.eqns if eqn.params.get("name") == "sort")
    return needed.isdisjoint(trace.inputs) or any(needed.isdisjoint(e.outvars) for e in sorts)


def check_plain_calls(
    call: Callable[..., PyTree], trace: Lifted, space: Space, answer: np.ndarray | None = None
) -> None:
    """Refuse a trace whose values are not the function's: over the box, or else at the answer."""
    if not can_run(trace, space):
        return
    has_loops = _has_loops(trace)  # a plain call compiles them anew
    convert, rows = np.array if _expects_numpy(trace) else jnp.asarray, _rows(trace)

    def value_of(fun: Callable[..., PyTree], x: NDArray) -> np.ndarray:
        values = jax.tree.map(convert, space.values(jnp.broadcast_to(x, (*rows, len(x)))))
        run: Callable = functools.partial(fun, values, blank_keys(rows), np.int32(0))
        if checks.is_traced(trace):
            run = with_stand_ins(lift(jax.ensure_compile_time_eval()(run), ()))
        return np.hstack([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(run())])

    # Operation by operation, so that both round alike.
    with jax.core.eval_context(), jax.disable_jit(not has_loops), np.errstate(all="ignore"):
        box, scale = space.box(), 0.0
        count = 1000 if _ignores_a_test(trace) and is_quick(trace.program.jaxpr.eqns) else POINTS
        units = spread(space, 3 if has_loops or answer is not None else count)
        for unit in units if answer is None else [units[-1], answer]:
            x = answer if unit is answer else box.start_low + box.width * unit
            try:
                as_traced = functools.partial(trace, is_tuned=False)
                plain, compiled = value_of(call, x), value_of(as_traced, x)
            except Exception:  # that shows nothing about the trace
                continue
            scale = max(scale, np.abs(plain[np.isfinite(plain)]).max(initial=0))
            is_same = plain.shape == compiled.shape
            if not (is_same and np.allclose(plain, compiled, 1e-4, 1e-6 * scale, equal_nan=True)):
                raise TypeError(
                    f"JAX cannot trace fun: at {np.asarray(x)} it gives {plain}, and compiled "
                    f"{compiled}. It may catch the error that `if` or `math` raises for a traced "
                    f"x, or change x in place. {_ON_HOST}, or write it with jax.numpy."
                )


_READS = {"dynamic_slice", "gather"}
_REMEDY = (
    "JAX would read the nearest entry, or drop a write. Correct the index or the space: Integer(0, "
    'n) includes n. If that is meant, use .at[k] with mode="clip" or mode="drop".'
)


def check_indices(trace: Lifted, space: Space, x: np.ndarray | None = None) -> bool:
    """Refuse an index that was typed beyond an array, and any other that bears on the outcome.

    `x` is in widths of the box. It returns whether there are indices that were tried.
    """
    jaxpr = trace.program.jaxpr
    if not any(map(_is_indexing, walk(jaxpr.eqns))):
        return False
    typed: dict[Var, int] = {}
    for eqn in walk(jaxpr.eqns):
        name, first = eqn.primitive.name, next(iter(eqn.invars), None)
        # JAX reads index i as `select(i < 0, i + length, i)`.
        if name == "lt" and isinstance(first, Literal):
            typed[eqn.outvars[0]] = first.val
        elif name == "select_n" and isinstance(first, Var) and first in typed:
            typed[eqn.outvars[0]] = typed[first]
        elif name == "dynamic_slice" and _is_indexing(eqn):
            for start, length in zip(eqn.invars[1:], aval_of(eqn.invars[0]).shape, strict=True):
                if isinstance(start, Var) and not -length <= typed.get(start, 0) < length:
                    raise IndexError(
                        f"fun reads index {int(typed[start])} on an axis of length {length}, at "
                        f"{_place(eqn)}. {_REMEDY}"
                    )
    if not can_run(trace, space):
        return False
    # Of a simulator only the quick part is tried, unless that shows something.
    parts = [trace] if is_quick(jaxpr.eqns) else [_quick_part(trace), trace]
    if all(_goes_beyond(part, space, x) for part in parts):
        places = [*dict.fromkeys(map(_place, filter(_is_indexing, walk(jaxpr.eqns))))][:4]
        raise IndexError(f"fun indexes beyond an array, at {' or '.join(places)}. {_REMEDY}")
    return True


def _goes_beyond(trace: Lifted, space: Space, x: np.ndarray | None) -> bool:
    """Whether the outputs change if such an index has another effect. Padding changes none."""
    jaxpr = trace.program.jaxpr
    hidden = [v for v, a in zip(trace.variables, trace.arrays, strict=False) if checks.is_traced(a)]
    unknown, moving = downstream(jaxpr, hidden), downstream(jaxpr, trace.inputs)

    def is_sure(eqn: JaxprEqn) -> bool:
        """With stand-ins, only an index that follows from the point alone proves anything."""
        last = 2 if eqn.primitive.name.startswith("scatter") else None
        indices = variables_in(eqn.invars[1:last] if _is_indexing(eqn) else eqn.invars)
        return not hidden or (unknown.isdisjoint(indices) and not moving.isdisjoint(indices))

    if not any(map(_is_indexing, walk(filter(is_sure, jaxpr.eqns)))):
        return False
    marked = trace.replace_equations([_marked(e) if is_sure(e) else e for e in jaxpr.eqns])
    with contextlib.suppress(Exception):  # the run will say what is wrong
        usual, other = (evaluate(one, space, x)[1] for one in (trace, marked))
        return not all(map(functools.partial(np.allclose, equal_nan=True), usual, other))
    return False


def _is_indexing(eqn: JaxprEqn) -> bool:
    """Whether it is `a[i]` in the user's own code, or a write there that names no `mode`."""
    is_write = eqn.primitive.name.startswith("scatter")
    if not (is_write or eqn.primitive.name in _READS) or eqn.source_info.traceback is None:
        return False
    if (place := re.match(r"(.*?):(\d+)", _place(eqn))) is None or is_installed(place[1]):
        return False
    if not is_write:
        return any("_getitem" in frame.function_name for frame in eqn.source_info.traceback.frames)
    # A trace has the same mode for a write that was asked to drop, and for one that was not.
    first, *rest = (linecache.getline(place[1], int(place[2]) + k) for k in range(3))
    return bool(re.search(r"\.at\[|segment_", first)) and "mode" not in "".join([first, *rest])


def _place(eqn: JaxprEqn) -> str:
    return source_info_util.summarize(eqn.source_info)


def _marked(part: object) -> object:
    """An equation or one of its parameters, where an index beyond an array has another effect."""
    if isinstance(part, ClosedJaxpr):
        return part.replace(jaxpr=part.jaxpr.replace(eqns=list(map(_marked, part.jaxpr.eqns))))
    if type(part) is tuple:
        return tuple(map(_marked, part))
    if not isinstance(part, JaxprEqn):
        return part
    if not _is_indexing(part) or not jnp.issubdtype(aval_of(part.outvars[0]).dtype, jnp.number):
        return part.replace(params={name: _marked(value) for name, value in part.params.items()})
    if part.primitive.name.startswith("scatter"):
        clipped = {"mode": GatherScatterMode.CLIP, "unique_indices": False}
        return part.replace(params=part.params | clipped)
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
        if lost.isdisjoint(variables_in(eqn.invars)) and is_quick([*kept, eqn]):
            kept.append(eqn)
            made.update(eqn.outvars)
        else:
            lost.update(eqn.outvars)
            read += eqn.invars
    numbers = [v for v in variables_in(read) if jnp.issubdtype(aval_of(v).dtype, jnp.number)]
    return trace.replace_equations(kept, [v for v in dict.fromkeys(numbers) if v in made])


_PRODUCTS = "mul", "integer_pow", "square", "reduce_prod", "cumprod", "dot_general", "shift_left"
_OF_THE_TYPE = [getattr(np.finfo(float), name) for name in ("max", "tiny", "smallest_subnormal")]


def find_loss(
    single: Lifted,
    retrace: Callable[[], Lifted],
    space: Space,
    data: dict[str, object],
    is_optional: bool,
) -> str | None:
    """What float32 loses, in words.

    Args:
        retrace: Traces the function again, under x64.
        data: What it was given or can reach, before any rounding.
        is_optional: Whether float64 can be had, so that a suspicion is enough. Otherwise the loss
            must be one that spoils the search.
    """
    jaxpr = single.program.jaxpr
    known = [*(a for a in single.arrays if isinstance(a, np.ndarray)), *single.scalars]
    is_free = is_optional and is_quick(jaxpr.eqns) and not single.program.draws
    integers = (
        a for a in single.arrays if not checks.is_traced(a) and jax.typeof(a).dtype == np.int32
    )
    may_overflow = _multiplies_integers(jaxpr) or any(map(_has_millions, integers))
    double = None
    if is_free or may_overflow or any(map(precision.may_be_rounded, known)):
        # It may be written for float32 alone.
        with compat.enable_x64(), contextlib.suppress(Exception):
            double = retrace()
            data = data | _constants(double, single)
    lost = precision.first_loss(data)
    suspect = lost or precision.first_large(data)
    if is_optional and suspect:
        return suspect
    if not (is_free or may_overflow or suspect):
        return None
    error = None if double is None else _disagreement(single, double, space)
    if error is None:
        return lost
    # Other bits are drawn in float64, so there only an overflow stands out.
    limit = 0.5 if single.program.draws else GRAIN if is_optional else SERIOUS
    if error <= limit or (single.program.draws and not is_optional):
        return lost if single.program.draws else None
    return suspect or f"what fun computes, which is off by {error:.2g} of its range over the space"


def check_data(trace: Lifted, space: Space) -> None:
    """Refuse data in float32 that are so large that their last bit decides the cost."""

    def nudged(array: NDArray) -> NDArray:
        if not precision.is_coarse(array):
            return array
        signs = np.random.default_rng(0).choice(np.array([-np.inf, np.inf], "f4"), array.shape)
        return np.nextafter(np.asarray(array), signs)

    if any(map(precision.is_coarse, trace.arrays)) and can_run(trace, space):
        other = evaluate(trace.replace(arrays=list(map(nudged, trace.arrays))), space)
        if _error(other[1], evaluate(trace, space)[1]) > SERIOUS:
            raise ValueError(
                "fun has data in float32 that are so large that rounding has taken their "
                "differences, as jnp.array does to dates. Pass them as NumPy's float64 and leave "
                "dtype out, or subtract an offset first."
            )


def _constants(double: Lifted, single: Lifted) -> dict[str, object]:
    # Those that follow the type, as `finfo(...).tiny` does, are no data.
    with np.errstate(over="ignore"):
        typed = np.isin(double.scalars.astype(np.float32), single.scalars)
    typed &= ~np.isin(np.abs(double.scalars), _OF_THE_TYPE)
    constants = [*double.arrays, *double.scalars[typed]]
    return {f"the data that fun reads ({place})": a for place, a in enumerate(constants)}


def _has_millions(array: NDArray) -> bool:
    return getattr(array, "is_fully_addressable", True) and np.abs(array).max(initial=0) > 1e6


def _multiplies_integers(jaxpr: Jaxpr) -> bool:
    """Outside of loops, where they are mostly indices."""
    return any(
        _multiplies_integers(eqn.params["jaxpr"].jaxpr)
        if eqn.primitive.name == compat.JIT
        else eqn.primitive.name in _PRODUCTS and aval_of(eqn.outvars[0]).dtype == jnp.int32
        for eqn in jaxpr.eqns
    )


def _disagreement(single: Lifted, double: Lifted, space: Space) -> float | None:
    """None if the two cannot be run."""
    if not can_run(single, space):
        return None
    try:
        x, rounded = evaluate(single, space)
        with compat.enable_x64():
            exact = evaluate(double, space, x, in_widths=False)[1]
    except Exception:  # the run will say what is wrong
        return None
    return _error(rounded, exact)


def _error(found: list[np.ndarray], exact: list[np.ndarray]) -> float:
    """The greatest of any output, as a fraction of its range over the points."""
    if not exact or [a.shape for a in found] != [a.shape for a in exact]:
        return 0.0
    a, b = (np.ma.masked_invalid(np.hstack(outputs)) for outputs in (found, exact))
    # An overflow at a bad point does no harm, since it counts as the worst cost.
    if ((a.count(axis=0) == 0) & (b.count(axis=0) > 0)).any():
        return math.inf
    return (abs(a - b).max(axis=0) / b.ptp(axis=0)).filled(0).max()
