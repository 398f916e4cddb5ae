"""Whether a trace means what the function does. One can succeed and not."""

import contextlib
import functools
import gc
import inspect
import re
import types
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks, compat
from jaxde.draws import blank_keys
from jaxde.space import Space
from jaxde.tracing import probes
from jaxde.tracing.atoms import aval_of, upstream
from jaxde.tracing.program import Lifted, lifted
from jaxde.tracing.reach import TOO_MUCH, Marks, digest, global_generators, is_installed
from jaxde.tracing.work import estimate_work
from jaxde.types import PyTree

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
    # JAX would not run a jitted function again. Making it do so is slow, so it takes a suspicion.
    with contextlib.nullcontext() if (before, drawn) == untouched else compat.cache_key(object()):
        second = trace()
    changed = [path for path, mark in marks().items() if before.get(path) != mark]
    if sum(map(checks.is_traced, second.arrays)) > sum(map(checks.is_traced, first.arrays)):
        return  # a cache has kept a tracer, and JAX is about to say so
    if drawn != global_generators() or not _is_same(first, second):
        raise TypeError(
            "fun gives another program each time that it is traced, as when it draws from NumPy's "
            "generator or reads the clock, and the search would see one frozen draw. Use "
            f"jaxde.noisy(fun) and draw from its key. Or: {_ON_HOST}."
        )
    if changed:
        raise TypeError(
            f"fun changes {changed[0]}, which would happen only while JAX traces it, and not at "
            f"each evaluation. {_ON_HOST}; or use Outcome(aux=...), history= or jaxde.noisy."
        )


def _is_same(one: Lifted, other: Lifted) -> bool:
    if one.program.summary.digest != other.program.summary.digest:
        return False
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(a is b or checks.is_traced((a, b)) or digest(a) == digest(b) for a, b in pairs)


def may_differ(trace: Lifted, marks: Marks) -> bool:
    """Whether plain calls are worth their price, which is to compile each operation by itself.

    A pure function does what its trace does, unless it catches an error or expects NumPy's arrays.
    """
    needed = upstream(trace.program.jaxpr)
    unused = (v for eqn in trace.program.jaxpr.eqns for v in eqn.outvars[:1] if v not in needed)
    if _expects_numpy(trace) or any(aval_of(v).dtype == np.bool_ for v in unused):
        return True
    codes = {mark for mark in marks.values() if isinstance(mark, types.CodeType)}
    for code in (code for code in codes if not is_installed(code.co_filename)):
        with contextlib.suppress(OSError, SyntaxError):  # it was not read from a file
            if re.search(r"^\s*except\b|\bsuppress\(", inspect.getsource(code), re.MULTILINE):
                return True
    return False


def _expects_numpy(trace: Lifted) -> bool:
    """Whether it ignores the point, or sorts in place, which JAX does to a copy."""
    jaxpr = trace.program.jaxpr
    needed = upstream(jaxpr)
    sorts = (eqn for eqn in jaxpr.eqns if eqn.params.get("name") == "sort")
    return needed.isdisjoint(trace.inputs) or any(needed.isdisjoint(e.outvars) for e in sorts)


def check_plain_calls(
    call: Callable[..., PyTree],
    trace: Lifted,
    space: Space,
    rows: tuple[int, ...],
    answer: Array | None = None,
) -> None:
    """Refuse a trace whose values are not the function's: over the box, or else at the answer."""
    if not probes.can_run(trace, space):
        return
    has_loops = estimate_work(trace.program.jaxpr).passes > 0  # a plain call compiles them anew
    convert = np.array if _expects_numpy(trace) else jnp.asarray

    def value_of(fun: Callable[..., PyTree], x: Array) -> np.ndarray:
        values = jax.tree.map(convert, space.values(jnp.broadcast_to(x, (*rows, len(x)))))
        run: Callable = functools.partial(fun, values, blank_keys(rows), np.int32(0))
        if checks.is_traced(trace):
            run = probes.with_stand_ins(lifted(jax.ensure_compile_time_eval()(run), ()))
        return np.hstack([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(run())])

    # Operation by operation, so that both round alike.
    with jax.core.eval_context(), jax.disable_jit(not has_loops), np.errstate(all="ignore"):
        box, units = space.box(), probes.spread(space, 3 if has_loops else probes.POINTS)
        points = [box.start_low + box.width * unit for unit in units]
        scale = 0.0
        for x in points if answer is None else [points[-1], answer]:
            try:
                plain, compiled = value_of(call, x), value_of(trace.as_traced, x)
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
