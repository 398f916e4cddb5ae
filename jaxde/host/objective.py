"""`on_host`: the place in the loop where a function on the host is called."""

import concurrent.futures
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import checks
from jaxde.host.calls import Calls
from jaxde.host.form import Form, tabulated
from jaxde.objective import Objective, as_objective
from jaxde.outcome import Outcome, standardized
from jaxde.pytree import static
from jaxde.types import NDArray, PyTree, T, UserFunction

_AT_ONCE = "expand_dims"  # under vmap, one callback for all trials keeps the workers busy
_TICKETS = itertools.count()
_OPEN: dict[int, Calls] = {}


class HostObjective(Objective):
    """An objective whose function runs on the host.

    Attributes:
        form: That of its outcomes, or None if it is taken to be bare costs.
        ticket: In a stand-in, the number of the open `Calls` that answer for it.
    """

    executor: concurrent.futures.Executor | None = static(default=None)
    catch: tuple[type[Exception], ...] = static(default=())
    form: Form | None = static(default=None)
    ticket: np.int32 | Array | None = None

    @property
    def is_parallel(self) -> bool:
        return self.executor is not None or super().is_parallel

    def _outcomes(
        self, points: PyTree, keys: Array, wanted: Array, generation: Array, args: tuple
    ) -> Outcome:
        form = self.form or Form.of(Outcome(np.zeros((1, 2) if self.vector else 1)))
        if form.is_vector != self.vector:
            raise ValueError(
                f"on_host was given an outcome of the form {form}, but jaxde.minimize takes one "
                "cost and jaxde.pareto several."
            )
        traced = {place: arg for place, arg in enumerate(args) if checks.is_traced(arg)}
        known = tuple(None if place in traced else arg for place, arg in enumerate(args))
        results = form.abstract(wanted.shape)
        operands = wanted, (points, jax.random.key_data(keys), generation, traced)

        def answer(ticket: ArrayLike | None, wanted: NDArray, operands: tuple) -> Outcome:
            calls = Calls(self, known) if ticket is None else _OPEN[np.asarray(ticket).item(0)]
            return calls.outcomes(form, results, wanted, operands)

        if not checks.is_traced(operands):
            table = answer(self.ticket, *operands)
        elif self.ticket is None:
            table = _call_back(functools.partial(answer, None), results, operands)
        else:
            table = jax.pure_callback(answer, results, self.ticket, *operands, vmap_method=_AT_ONCE)
        return standardized(table, len(wanted), self.vector)


def on_host(
    fun: UserFunction,
    executor: concurrent.futures.Executor | None = None,
    *,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    outcome: PyTree = None,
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
    objective = HostObjective(**vars(as_objective(fun)))
    return objective.replace(executor=executor, catch=kinds, form=form)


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


def _call_back(function: Callable[..., Outcome], results: Outcome, operands: tuple) -> Outcome:
    """`jax.pure_callback`, whose thread may not have x64 on. So 64 bits travel as two words."""

    def on_host(*words: object) -> Outcome:
        words = jax.tree.map(lambda a: np.asarray(a, order="C"), words)
        return _split(function(*_joined(words, kinds)))

    operands = jax.tree.map(jnp.asarray, operands)
    kinds = jax.tree.map(lambda a: jax.ShapeDtypeStruct((), a.dtype), operands)
    shapes = jax.eval_shape(_split, results)
    words = jax.pure_callback(on_host, shapes, *_split(operands), vmap_method=_AT_ONCE)
    return _joined(words, results)


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize == 8 and dtype.kind != "c"


def _split(tree: T) -> T:
    return jax.tree.map(lambda a: a[..., None].view(np.uint32) if _is_wide(a.dtype) else a, tree)


def _joined(words: T, like: T) -> T:
    def join(a: NDArray, kind: jax.ShapeDtypeStruct) -> NDArray:
        return a.view(kind.dtype)[..., 0] if _is_wide(kind.dtype) else a

    return jax.tree.map(join, words, like)
