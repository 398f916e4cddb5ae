"""`on_host`: the place in the loop where a function on the host is called."""

import concurrent.futures
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.host.calls import Calls
from jaxde.host.form import Form, tabulated
from jaxde.objective import Objective, as_objective
from jaxde.outcome import Outcome, standardized
from jaxde.pytree import static

_AT_ONCE = "expand_dims"  # under vmap, one callback for all trials keeps the workers busy
_TICKETS = itertools.count()
_OPEN: dict[int, Calls] = {}


class HostObjective(Objective):
    """An objective whose function runs on the host.

    Attributes:
        form: That of its outcomes, or None if it is taken to be bare costs.
        ticket: In a stand-in, the number of the open `Calls` that answer for it.
    """

    executor: Any = static(default=None)
    catch: tuple[type[Exception], ...] = static(default=())
    form: Form | None = static(default=None)
    ticket: Any = None

    def _outcomes(
        self, points: Any, keys: Array, wanted: Array, generation: Array, args: tuple
    ) -> Outcome:
        form = self.form or Form.of(Outcome(np.zeros((1, 2) if self.vector else 1)))
        if form.is_vector != self.vector:
            raise ValueError(
                f"on_host was given an outcome of the form {form}, but jaxde.minimize takes one "
                "cost and jaxde.pareto several."
            )
        traced = {place: arg for place, arg in enumerate(args) if checks.is_traced(arg)}
        known = tuple(None if place in traced else arg for place, arg in enumerate(args))
        like, results = form.abstract(()), form.abstract(wanted.shape)
        operands = wanted, (points, jax.random.key_data(keys), generation, traced)

        def answer(ticket: Any, wanted: Any, operands: tuple) -> Outcome:
            calls = Calls(self, known) if ticket is None else _OPEN[np.asarray(ticket).item(0)]
            return calls.outcomes(form, like, wanted, operands)

        if not checks.is_traced(operands):
            table = answer(self.ticket, *operands)
        elif self.ticket is None:
            table = _call_back(functools.partial(answer, None), results, operands)
        else:
            table = jax.pure_callback(answer, results, self.ticket, *operands, vmap_method=_AT_ONCE)
        return standardized(table, len(wanted), self.vector)


def on_host(
    fun: Callable[..., Any],
    executor: concurrent.futures.Executor | None = None,
    *,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    outcome: Any = None,
) -> Objective:
    """Call `fun` as plain Python, with NumPy arrays: once for each evaluation that `nfev` counts.

    Unless `jit` encloses the call, it runs in the caller's thread. Points and costs are float64.
    A masked cost counts as the worst. An exception from `fun` comes out of `minimize` as itself,
    with the attributes `point` and `result`. If `fun` is noisy, its key is an array that seeds
    `numpy.random.default_rng`.

    Args:
        fun: Returns a cost or an `Outcome`.
        executor: Runs the calls of a generation side by side. Start processes with "spawn", since
            JAX does not survive a fork. By default the calls are made one after another.
        catch: Exceptions that count as the worst cost, and do not end the run.
        outcome: What `fun` returns for some one point; only its form matters. It is needed only
            for more than a bare cost under `jit` or `step`, or over several processes.

    >>> import jaxde, math
    >>> result = jaxde.minimize(on_host(lambda x: math.hypot(*(x - 1))), [(-5, 5)] * 2, target=0.01)
    >>> result.message
    'reached the target'
    """
    if executor is not None and not isinstance(executor, concurrent.futures.Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(8) or a "
            f"Dask client's get_executor(pure=False); got {executor!r}."
        )
    kinds = catch if isinstance(catch, tuple) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"catch must be an exception class or a tuple of them; got {catch!r}.")
    form = None if outcome is None else Form.of(tabulated(outcome, None, None))
    own: dict[str, Any] = {"executor": executor, "catch": kinds, "form": form}
    return HostObjective(**(vars(as_objective(fun)) | own))


@contextlib.contextmanager
def opened(calls: Calls) -> Iterator[HostObjective]:
    """A stand-in for which these calls answer, in a program that is run `stepwise`.

    It holds neither function nor executor, so another of either causes no new compilation.
    """
    ticket = next(_TICKETS)
    _OPEN[ticket] = calls
    try:
        yield calls.objective.replace(fun=None, executor=None, catch=(), ticket=np.int32(ticket))
    finally:
        del _OPEN[ticket]


def _call_back(function: Callable[..., Any], results: Any, operands: tuple) -> Any:
    """`jax.pure_callback`, whose thread may not have x64 on. So 64 bits travel as two words."""

    def is_wide(like: Any) -> bool:
        return like.dtype.itemsize == 8 and like.dtype.kind != "c"

    def on_host(*words: Any) -> Any:
        def joined(like: Any, a: Any) -> Any:
            return np.ascontiguousarray(a).view(like.dtype)[..., 0] if is_wide(like) else a

        def split(a: np.ndarray) -> np.ndarray:
            return a[..., None].view(np.uint32) if is_wide(a) else a

        return jax.tree.map(split, function(*jax.tree.map(joined, kinds, words)))

    def split(a: Array) -> Array:
        return jax.lax.bitcast_convert_type(a, np.uint32) if is_wide(a) else a

    def joined(like: Any, a: Array) -> Array:
        return jax.lax.bitcast_convert_type(a, like.dtype) if is_wide(like) else a

    operands = jax.tree.map(jnp.asarray, operands)
    kinds = jax.tree.map(lambda a: jax.ShapeDtypeStruct((), a.dtype), operands)
    shapes = jax.eval_shape(lambda tree: jax.tree.map(split, tree), results)
    words = jax.pure_callback(on_host, shapes, *jax.tree.map(split, operands), vmap_method=_AT_ONCE)
    return jax.tree.map(joined, results, words)
