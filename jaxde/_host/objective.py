"""`on_host`, and the place in the loop where its function is called."""

import concurrent.futures
import contextlib
import itertools
import numbers
import os
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.outcome import Outcome
from jaxde._base.precision import Mode
from jaxde._base.tally import CallTally
from jaxde._base.types import Bool, NDArray, PyTree, T, UserFunction
from jaxde._host.calls import Answers, Calls, HostSettings, Operands
from jaxde._host.executors import Cutoff, InExecutor, InThread, Runner
from jaxde._host.form import Form, Receipt, tabulate
from jaxde._host.log import Log
from jaxde._host.workers import Workers, count_cores
from jaxde._objective.wrappers import Objective, as_objective
from jaxde._space import Space
from jaxde._space.choice import with_options

_AT_ONCE = "expand_dims"  # under vmap, one callback for all trials keeps the workers busy
_NOT_COMPILED = dict.fromkeys(("fun", "executor", "catch", "workers", "timeout", "log", "screen"))
_TICKETS = itertools.count()
_OPEN: dict[int, Calls] = {}


class HostObjective(HostSettings):
    """An objective whose function runs on the host."""

    @property
    def is_parallel(self) -> bool:
        return self.executor is not None or self.at_once > 1 or super().is_parallel

    @property
    def at_once(self) -> int:
        return (self.workers or 1) * (self.chunk if self.batched and self.chunk else 1)

    @property
    def spares_calls(self) -> bool:
        return self.cache or self.screen is not None or self.limits > 0

    def points(self, space: Space, values: list[Array]) -> PyTree:
        space = space.in_arrays() if self.batched else space
        return space.structure.unflatten(space.mark_objects(values))

    def evaluate(
        self,
        space: Space,
        values: list[Array],
        keys: Array,
        generation: Array,
        args: tuple,
        wanted: Bool = True,
        tally: CallTally | None = None,
    ) -> tuple[Outcome, CallTally | None]:
        wanted, points = jnp.broadcast_to(wanted, len(keys)), self.points(space, values)
        traced = {place: arg for place, arg in enumerate(args) if checks.is_traced(arg)}
        trial = (None, None) if tally is None else (tally.number, tally.seed)
        operands = Operands(wanted, points, jax.random.key_data(keys), generation, traced, *trial)
        receipt = self._receipt(operands, without_tracers(args))
        if tally is not None:
            tally = tally.include(wanted, receipt.fates, receipt.is_exhausted[0])
        return self.as_kept(receipt.outcome(self.vector)), tally

    def _receipt(self, operands: Operands, args: tuple) -> Receipt:
        form = self.form or Form.of(Outcome(np.zeros((1, 2) if self.vector else 1)))
        if form.is_vector != self.vector:
            raise ValueError(
                f"on_host was given an outcome of the form {form}, but jaxde.minimize takes one "
                "cost and jaxde.pareto several."
            )
        like = Receipt.abstract(form, len(operands.wanted), self.limits)

        def by_ticket(ticket: ArrayLike, operands: Operands) -> Receipt:
            return _OPEN[np.asarray(ticket).item(0)].answer(form, like, operands)

        def alone(operands: Operands) -> Receipt:
            with start_calls(self, args, Mode.present(), Cutoff()) as calls:
                return calls.answer(form, like, operands)

        if self.ticket is not None:
            return jax.pure_callback(by_ticket, like, self.ticket, operands, vmap_method=_AT_ONCE)
        for name in "workers", "timeout", "cache", "log", "screen":
            if getattr(self, name):
                raise ValueError(
                    f"on_host({name}=...) lasts for a run, so it cannot be used under jit or with "
                    "step. Call minimize or pareto directly, with trials=n for a batch."
                )
        return _call_back(alone, like, operands) if checks.is_traced(operands) else alone(operands)


def on_host(
    fun: UserFunction,
    executor: concurrent.futures.Executor | None = None,
    *,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    outcome: PyTree = None,
    workers: int | None = None,
    timeout: float | None = None,
    cache: bool = False,
    log: str | os.PathLike | None = None,
    screen: UserFunction | None = None,
) -> Objective:
    """Mark a black-box objective, such as an expensive simulator, that runs as plain Python.

    `fun` is called with NumPy arrays, once for each evaluation that `nfev` counts. By default the
    calls are made one after another, in the caller's thread unless `jit` encloses the run. Points
    and costs are float64. A masked cost counts as the worst. An exception from `fun` comes out of
    `minimize` as itself, with the attributes `point` and `result`. If `fun` is noisy, its key is an
    array that seeds `numpy.random.default_rng`. See docs/reference/on-host.md.

    Args:
        fun: Returns a cost or an `Outcome`.
        executor: Runs the calls of a generation in parallel, as Dask's does on many machines.
        catch: Exceptions that count as the worst cost, and do not end the run.
        outcome: What `fun` returns for some one point; only its form matters. It is needed only
            for more than a bare cost under `jit` or `step`, or over several processes.
        workers: The number of processes that the run starts and ends; -1 for one on each core.
            `fun` may be a lambda or come from a notebook. A worker that dies is replaced, and its
            call counts as the worst.
        timeout: The seconds after which a call is killed, with the programs that it started, and
            counts as the worst. `fun` then always runs in another process.
        cache: Whether to remember every point, so that none is evaluated twice. A run ends when it
            has seen all of a finite space.
        log: A file that gets a line of JSON as each call ends.
        screen: `screen(x)` gives cheap inequalities, at most 0 where they are met. Where one is
            not, `fun` is not called.

    >>> import jaxde, math
    >>> result = jaxde.minimize(on_host(lambda x: math.hypot(*(x - 1))), [(-5, 5)] * 2, target=0.01)
    >>> result.message
    'reached the target'
    """
    if executor is not None and not isinstance(executor, concurrent.futures.Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(8) or a "
            f"Dask client's get_executor(); got {executor!r}. For processes, pass workers=n."
        )
    if executor is not None and workers is not None:
        raise ValueError(
            "workers starts processes, and an executor has its own. Pass only one; to fill the "
            f"executor, pass algorithm=Auto(batch_size={workers})."
        )
    kinds = catch if isinstance(catch, tuple) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"catch must be an exception class or a tuple of them; got {catch!r}.")
    checks.instance("cache", cache, bool, "True, with checkpoint= to keep it between calls")
    if screen is not None:
        checks.function("screen", screen, "lambda x: x[0] + x[1] - 1")
    if isinstance(fun, HostObjective):
        raise TypeError("fun is on the host already. Give all the options to one call of on_host.")
    return HostObjective(**vars(as_objective(fun))).replace(
        executor=executor,
        catch=kinds,
        form=None if outcome is None else Form.of(tabulate(outcome, None, None)),
        workers=None if workers is None else worker_count(workers),
        timeout=None if timeout is None else _as_timeout(timeout),
        cache=cache,
        log=None if log is None else checks.file("log", log, "calls.jsonl"),
        screen=screen,
    )


def _as_timeout(timeout: object) -> float | None:
    if not isinstance(timeout, numbers.Real) or isinstance(timeout, bool):
        raise TypeError(f"timeout must be a number of seconds, such as 60; got {timeout!r}.")
    if not float(timeout) > 0:
        raise ValueError(f"timeout must be above 0 seconds; got {timeout}. For none, pass None.")
    return None if timeout == np.inf else float(timeout)


def point_at(objective: HostObjective, space: Space, x: ArrayLike) -> PyTree:
    """What `fun` gets for these coordinates."""
    points = objective.points(space, space.values(jnp.asarray(x)))
    return with_options(jax.tree.map(lambda a: np.array(a)[()], points))


def without_tracers(args: tuple) -> tuple:
    """Such an argument comes with each ask."""
    return tuple(None if checks.is_traced(arg) else arg for arg in args)


def worker_count(workers: object) -> int:
    count = checks.integer("workers", workers, least=-1)
    if count == 0:
        raise ValueError("workers must be at least 1, or -1 for all cores; got 0.")
    return count if count > 0 else count_cores()


@contextlib.contextmanager
def start_calls(
    objective: HostObjective, args: tuple, mode: Mode, cutoff: Cutoff, options: Sequence = ()
) -> Iterator[Calls]:
    """With the workers started and the log open. `options` are the objects of the space."""
    if objective.cache and (objective.noisy or objective.dynamic):
        raise ValueError(
            "cache=True keeps one value for each point, and fun is noisy or dynamic. Leave it out."
        )
    path, work = objective.log, (objective.fun, objective.timeout, mode.x64, (*args, *options))
    with contextlib.ExitStack() as stack:
        log = None if path is None else stack.enter_context(contextlib.closing(Log(path)))
        runner: Runner = InThread(objective.fun, cutoff)
        if objective.executor is not None:
            runner = InExecutor(objective.executor, *work)
        elif objective.workers or objective.timeout:
            runner = stack.enter_context(contextlib.closing(Workers(objective.workers or 1, *work)))
        yield Calls(objective, args, mode, runner, cutoff, Answers(objective.cache), log)


@contextlib.contextmanager
def stand_in_for(calls: Calls) -> Iterator[HostSettings]:
    """A stand-in for which these calls answer, in a program that is run `stepwise`.

    It has nothing that only the host needs, so another function causes no new compilation.
    """
    ticket = next(_TICKETS)
    _OPEN[ticket] = calls
    try:
        yield calls.objective.replace(**_NOT_COMPILED, ticket=np.int32(ticket))
    finally:
        del _OPEN[ticket]


def _call_back(function: Callable[[Operands], T], results: T, operands: Operands) -> T:
    """`jax.pure_callback`, whose thread may not have x64 on. So 64 bits travel as two words."""

    def callback(words: Operands) -> T:
        words = jax.tree.map(lambda a: np.asarray(a, order="C"), words)
        return _split(function(jax.tree.map(_join, words, kinds)))

    operands = jax.tree.map(jnp.asarray, operands)
    kinds, shapes = jax.tree.map(jax.typeof, operands), jax.eval_shape(_split, results)
    words = jax.pure_callback(callback, shapes, _split(operands), vmap_method=_AT_ONCE)
    return jax.tree.map(_join, words, results)


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize == 8 and dtype.kind != "c"


def _split(tree: T) -> T:
    return jax.tree.map(lambda a: a[..., None].view(np.uint32) if _is_wide(a.dtype) else a, tree)


def _join(words: NDArray, like: jax.ShapeDtypeStruct) -> NDArray:
    return words.view(like.dtype)[..., 0] if _is_wide(like.dtype) else words
