"""`on_host`: which candidates need a call, and the place in the loop where it is made."""

import concurrent.futures
import contextlib
import dataclasses
import itertools
import logging
import math
import numbers
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.outcome import Outcome
from jaxde._base.precision import Mode
from jaxde._base.pytree import index_leaves, static
from jaxde._base.tally import CallTally, Fate
from jaxde._base.types import Bool, NDArray, PyTree, T, UserFunction
from jaxde._host.asks import Answer, Answers, Ask, Operands, asks_in, trials_in
from jaxde._host.form import Form, Receipt, as_limits, tabulate
from jaxde._host.log import Log, as_line, printable
from jaxde._host.remote import Ending, seeds_for
from jaxde._host.runners import Cutoff, InExecutor, InThread, Runner
from jaxde._objective.wrappers import Objective, as_objective
from jaxde._space import Space
from jaxde._space.discrete import with_options

_LOG = logging.getLogger("jaxde")
# The exit codes of a process that was told to stop, as the run itself may be about to be.
_STOPPED = {code for n in (signal.SIGINT, signal.SIGTERM) for code in (-n, 128 + n)}
_SIGNAL_SECONDS = 0.5
_BARE = Form.of(Outcome(np.zeros(1)))


class Task(NamedTuple):
    """One call, for one row of an ask or, if `fun` is batched, for several."""

    ask: Ask
    rows: list[int]
    names: list[str]


class OtherForm(Exception):
    """The first outcomes have not the form that was guessed."""


class Team(Protocol):
    """The processes that share the calls of a run."""

    def own(self, count: int) -> slice:
        """Which of so many calls this process makes."""

    def merge(self, table: T, filled: np.ndarray, error: BaseException | None) -> T:
        """The rows that each has `filled`. If any has an error, all raise."""


@dataclasses.dataclass
class Calls:
    """Those of one objective.

    Attributes:
        mode: The settings of JAX under which `fun` runs.
        points: How many the space has.
        is_guess: Whether no call has yet shown the form. Another one is then noted in `learned`.
        is_rehearsal: Whether the loop only runs to be compiled, so that no call is made.
        is_cut: Whether a wanted call was given up.
        evaluated: The point and the returned value of the calls of this generation.
        ended_at: When the latest ask was answered.
    """

    objective: "HostObjective"
    args: tuple
    mode: Mode
    runner: Runner
    cutoff: Cutoff
    answers: Answers
    team: Team | None = None
    log: Log | None = None
    points: float = math.inf
    is_guess: bool = False
    learned: Form | None = None
    is_rehearsal: bool = False
    is_cut: bool = False
    has_begun: bool = False
    evaluated: list[tuple[PyTree, PyTree]] | None = dataclasses.field(default_factory=list)
    ended_at: float | None = None

    def receipt(self, form: Form, like: Receipt, operands: Operands) -> Receipt:
        """For the wanted rows. The other axes of `operands`, if any, are those of `vmap`."""
        operands = jax.tree.map(np.asarray, operands)
        receipt = like.blank((*trials_in(operands), operands.wanted.shape[-1]), form.is_bare)
        if self.is_rehearsal:
            return receipt
        self.has_begun = True
        if self.team is None:
            self._fill(receipt, form, operands)
        else:
            error = None
            try:
                self._fill(receipt, form, operands)
            except BaseException as raised:
                error = raised
            receipt = self.team.merge(receipt, np.not_equal(receipt.fates, Fate.SKIPPED), error)
        self.is_cut |= bool((operands.wanted & (receipt.fates == Fate.SKIPPED)).any())
        return receipt

    def settle(self) -> None:
        """A generation is over. Until the form is known, the search may have to start again."""
        if self.evaluated:
            self.evaluated.clear()
        if not self.is_guess:
            self.answers.settle()

    def start_again(self) -> Form | None:
        """If the outcomes had another form, get ready to give the same answers again in that."""
        learned, self.learned, self.is_guess, self.is_cut = self.learned, None, False, False
        self.answers.rewind()
        return learned

    def _fill(self, receipt: Receipt, form: Form, operands: Operands) -> None:
        answers, tasks, asks = self.answers, [], list(asks_in(operands))
        waiting: list[tuple[tuple[int, ...], bool, str]] = []
        with self.mode.enter():
            claimed: set[str] = set()
            for ask in asks:
                tasks += self._tasks(ask, self._needed(receipt, form, ask, waiting, claimed))
            if tasks:
                self._run(receipt, form, tasks[self.team.own(len(tasks))] if self.team else tasks)
        if self.learned is not None:
            raise OtherForm
        for place, is_new, name in waiting:  # a trial counts what it would if it ran alone
            if (answer := answers.cached(name)) is not None:
                receipt.write(place, answer.fate if is_new else Fate.REPEATED, answer.value)
        for ask in asks if answers.caches else ():
            receipt.is_exhausted[ask.place] = answers.count(ask.trial) >= self.points
        if self.is_guess and any(one.value is not None for one in answers.latest.values()):
            self.is_guess = False

    def _needed(
        self, receipt: Receipt, form: Form, ask: Ask, waiting: list, claimed: set[str]
    ) -> list[tuple[int, str]]:
        """The rows that take a call, with their names.

        The others are entered, or are `waiting` for the cache. `claimed` are on their way there.
        """
        answers, needed = self.answers, []
        is_named = answers.caches or answers.ahead or answers.journal or self.is_guess
        for row in np.flatnonzero(ask.operands.wanted).tolist():
            place, name = (*ask.place, row), ask.name(row, answers.caches) if is_named else ""
            is_new = not answers.caches or answers.is_new(ask.trial, name)
            if receipt.limits is not None and not self._passes(receipt.limits, ask, row):
                receipt.fates[place] = Fate.SCREENED if is_new else Fate.REPEATED
            elif answers.caches and (name in claimed or answers.cached(name)):
                waiting.append((place, is_new, name))
            elif name in answers.ahead:
                self._enter(receipt, form, place, name, answers.ahead[name])
            else:
                needed.append((row, name))
                claimed.add(name)
        return needed

    def _passes(self, limits: PyTree, ask: Ask, row: int) -> bool:
        found = as_limits(cast(UserFunction, self.objective.screen)(ask.point(row)))
        if len(found) != limits.shape[-1]:
            raise ValueError(
                f"screen must return as many numbers at every point; got {limits.shape[-1]}, and "
                f"then {len(found)} at {ask.point(row)!r}."
            )
        with np.errstate(over="ignore"):
            limits[(*ask.place, row)] = found
        return not (limits[(*ask.place, row)] > 0).any()

    def _tasks(self, ask: Ask, needed: list[tuple[int, str]]) -> list[Task]:
        if not (self.objective.batched and needed):
            return [Task(ask, [row], [name]) for row, name in needed]
        size = self.objective.chunk or -(-len(needed) // (self.objective.workers or 1))
        rows, names = zip(*needed, strict=True)
        groups = (slice(start, start + size) for start in range(0, len(rows), size))
        return [Task(ask, list(rows[group]), list(names[group])) for group in groups]

    def _job(self, task: Task) -> tuple:
        """The arguments of `fun`; but the runner has `args`, unless some are traced."""
        objective, operands, rows = self.objective, task.ask.operands, self._rows(task)
        job = [task.ask.point(rows)]
        if objective.noisy:
            job.append(operands.keys[rows].copy())
        if objective.dynamic:
            job.append(int(operands.generation))
        if operands.traced:
            traced = jax.tree.map(lambda a: a[()].copy(), operands.traced)
            job += [traced.get(place, arg) for place, arg in enumerate(self.args)]
        return tuple(job)

    def _rows(self, task: Task) -> int | np.ndarray:
        return np.array(task.rows) if self.objective.batched else task.rows[0]

    def _run(self, receipt: Receipt, form: Form, tasks: list[Task]) -> None:
        errors: list[Exception] = []

        def is_over() -> bool:
            return bool(errors) or self.is_cut or self.cutoff.is_due()

        self.cutoff.start()
        endings = self.runner.ended([self._job(task) for task in tasks], is_over)
        with contextlib.closing(endings):
            for number, ending in endings:
                try:
                    self._take(receipt, form, tasks[number], ending)
                except Exception as error:  # those that have ended meanwhile are still kept
                    point = tasks[number].ask.point(self._rows(tasks[number]))
                    with contextlib.suppress(AttributeError):  # an exception may be frozen
                        error.add_note(printable(f"fun was evaluating the point {point!r}"))
                        error.point = point  # type: ignore[attr-defined]
                    errors.append(error)
        self.ended_at = time.monotonic()
        if errors:
            raise errors[0]

    def _take(self, receipt: Receipt, form: Form, task: Task, ending: Ending) -> None:
        (kind, returned, seconds), answers, ask = ending, self.answers, task.ask
        if kind == "returned":
            fate, cause, values = Fate.RETURNED, None, self._values(returned, len(task.rows))
        elif self._may_be_the_signal(ending):
            self.is_cut = True
            return
        else:
            fate, cause, values = Fate[kind.upper()], _cause(ending), [None] * len(task.rows)
        error = cast(list, returned)[0] if fate == Fate.EXCEPTION else None
        ends_the_run = error is not None and not isinstance(error, self.objective.catch)
        if fate == Fate.EXCEPTION and not ends_the_run:
            answers.failure = answers.failure or _shortened(cast(str, cause))

        for row, name, value in zip(task.rows, task.names, values, strict=True):
            line, answer = "", Answer(fate, value)
            if self.log is not None:
                when = {"generation": ask.operands.generation, "trial": ask.operands.number}
                line = as_line(ask.point(row), value, seconds, cause, **when)
            if not ends_the_run:
                self._enter(receipt, form, (*ask.place, row), name, answer)
                if answers.journal is not None:
                    answers.journal(name, answer, line)
            if self.log is not None:
                self.log.write(line)
        if error is not None and ends_the_run:
            self.objective.check_arguments(error, self.args)
            raise error
        if cause is not None:
            words = f"fun failed at {ask.point(self._rows(task))}, which counts as the worst"
            _LOG.info(printable(f"{words}: {_shortened(cause)}"))
        if self.evaluated is not None:
            self.evaluated.append((ask.point(self._rows(task)), np.nan if cause else returned))

    def _may_be_the_signal(self, ending: Ending) -> bool:
        """A signal often reaches workers and their programs too. That is no point's failure."""
        kind, value, _ = ending
        code = getattr(cast(list, value)[0], "returncode", None) if kind == "exception" else value
        if kind != "timeout" and isinstance(code, int) and code in _STOPPED:
            time.sleep(0 if self.cutoff.is_signalled else _SIGNAL_SECONDS)
        return self.cutoff.is_signalled and kind != "timeout"

    def _values(self, returned: PyTree, count: int) -> list[float | Outcome | None]:
        """For each point of a call. None is a failure, which fits every form."""
        batched, vector = self.objective.batched, self.objective.vector
        is_number = isinstance(returned, float | np.floating)
        if returned is np.ma.masked or (is_number and not math.isfinite(returned)):
            return [None] * count
        if is_number and not batched and not vector:
            return [float(returned)]
        table = tabulate(returned, count if batched else None, vector)
        if Form.of(table).is_bare:
            return [cost if math.isfinite(cost) else None for cost in table.cost.tolist()]
        return [index_leaves(table, slice(row, row + 1)) for row in range(count)]

    def _enter(
        self, receipt: Receipt, form: Form, place: tuple[int, ...], name: str, answer: Answer
    ) -> None:
        value = answer.value
        found = form if value is None else _BARE if isinstance(value, float) else Form.of(value)
        if found is form or (found is _BARE and form.is_bare) or form.admits(found):
            receipt.write(place, *answer)
        elif self.is_guess:
            self.learned = found
        else:
            raise ValueError(
                f"fun must keep to one form of outcome, {form}; got {found}. If that is the "
                "form it always has, give an example of it: on_host(fun, outcome=...)."
            )
        if name:
            self.answers.latest[name] = answer


def _shortened(text: str) -> str:
    line = " ".join(text.split())
    return line if len(line) <= 120 else f"{line[:70]} ... {line[-45:]}"


def _cause(ending: Ending) -> str:
    kind, value, _ = ending
    if kind == "exception":
        (error,) = cast(list, value)
        return f"{type(error).__name__}: {error}"
    if kind == "timeout":
        return f"timeout: no answer in {value:g} s"
    return "crash: the worker died" + ("" if value is None else f" with exit code {value}")


_AT_ONCE = "expand_dims"  # under vmap, one callback for all trials keeps the workers busy
_OF_A_RUN = "workers", "timeout", "cache", "log", "screen"
_NOT_COMPILED = dict.fromkeys(("fun", "executor", "catch", "workers", "timeout", "log", "screen"))
_TRACED = object()  # in the place of such an argument, which comes with each ask
_TICKETS = itertools.count()
_OPEN: dict[int, Calls] = {}


class HostObjective(Objective):
    """An objective whose function runs on the host. Most attributes are arguments of `on_host`.

    Attributes:
        form: That of the outcomes of `fun`, or None if it is taken to be bare costs.
        limits: How many numbers `screen` returns, once a run has found out.
        ticket: In a stand-in, the number of the open `Calls` that answer for it.
    """

    executor: concurrent.futures.Executor | None = static(default=None)
    catch: tuple[type[Exception], ...] = static(default=())
    form: Form | None = static(default=None)
    workers: int | None = static(default=None)
    timeout: float | None = static(default=None)
    cache: bool = static(default=False)
    log: Path | None = static(default=None)
    screen: UserFunction | None = static(default=None)
    limits: int = static(default=0)
    ticket: np.int32 | Array | None = None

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
        receipt = self._receipt(operands, args)
        outcome = receipt.outcome(self.vector)
        if tally is not None:
            tally = tally.include(wanted, receipt.fates, receipt.is_exhausted[0])
        return self.as_kept(outcome), tally

    def _receipt(self, operands: Operands, args: tuple) -> Receipt:
        form = self.form or Form.of(Outcome(np.zeros((1, 2) if self.vector else 1)))
        if form.is_vector != self.vector:
            raise ValueError(
                f"on_host was given an outcome of the form {form}, but jaxde.minimize takes one "
                "cost and jaxde.pareto several."
            )
        like = Receipt.abstract(form.abstract(operands.wanted.shape), self.limits)
        if self.ticket is not None:

            def by_ticket(ticket: ArrayLike, operands: Operands) -> Receipt:
                return _OPEN[np.asarray(ticket).item(0)].receipt(form, like, operands)

            return jax.pure_callback(by_ticket, like, self.ticket, operands, vmap_method=_AT_ONCE)

        for name in _OF_A_RUN:
            if getattr(self, name):
                raise ValueError(
                    f"on_host({name}=...) lasts for a run, so it cannot be used under jit or with "
                    "step. Call minimize or pareto directly, with trials=n for a batch."
                )

        args = without_tracers(args)

        def answer(operands: Operands) -> Receipt:
            with calls_of(self, args, Mode.present(), Cutoff()) as calls:
                return calls.receipt(form, like, operands)

        if not checks.is_traced(operands):
            return answer(operands)
        return _call_back(answer, like, (operands,))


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
        timeout=_as_timeout(timeout),
        cache=cache,
        log=None if log is None else checks.file("log", log, "calls.jsonl"),
        screen=screen,
    )


def _as_timeout(timeout: object) -> float | None:
    if timeout is not None and (not isinstance(timeout, numbers.Real) or isinstance(timeout, bool)):
        raise TypeError(f"timeout must be a number of seconds, such as 60; got {timeout!r}.")
    if timeout is not None and not float(timeout) > 0:
        raise ValueError(f"timeout must be above 0 seconds; got {timeout}. For none, pass None.")
    return None if timeout is None or timeout == np.inf else float(timeout)


def point_at(objective: HostObjective, space: Space, x: ArrayLike) -> PyTree:
    """What `fun` gets for these coordinates."""
    points = objective.points(space, space.values(jnp.asarray(x)))
    return with_options(jax.tree.map(lambda a: np.array(a)[()], points))


def without_tracers(args: tuple) -> tuple:
    return tuple(_TRACED if checks.is_traced(arg) else arg for arg in args)


def worker_count(workers: object) -> int:
    count = checks.integer("workers", workers, least=-1)
    if count == 0:
        raise ValueError("workers must be at least 1, or -1 for all cores; got 0.")
    if count > 0:
        return count
    import loky  # it is slow to import

    return loky.cpu_count()  # those that a container or a scheduler allows


@contextlib.contextmanager
def calls_of(
    objective: HostObjective,
    args: tuple,
    mode: Mode,
    cutoff: Cutoff,
    options: Sequence[object] = (),
) -> Iterator[Calls]:
    """With the workers started and the log open. `options` are the objects of the space."""
    if objective.cache and (objective.noisy or objective.dynamic):
        raise ValueError(
            "cache=True would keep one value for each point, and fun is noisy or dynamic. Leave "
            "it out."
        )
    fun, timeout = objective.fun, objective.timeout
    fixed = () if any(arg is _TRACED for arg in args) else args
    runner: Runner
    with contextlib.ExitStack() as stack:
        path = objective.log
        log = None if path is None else stack.enter_context(contextlib.closing(Log(path)))
        if objective.executor is not None:
            seeds = seeds_for(fun, args, options)
            runner = InExecutor(objective.executor, fun, fixed, timeout, mode.x64, seeds)
        elif objective.workers or timeout:
            from jaxde._host.workers import Workers

            workers = Workers(objective.workers or 1, fun, fixed, timeout, mode.x64, options)
            runner = stack.enter_context(contextlib.closing(workers))
        else:
            runner = InThread(fun, fixed, cutoff)
        yield Calls(objective, args, mode, runner, cutoff, Answers(objective.cache), log=log)


@contextlib.contextmanager
def open_calls(calls: Calls) -> Iterator[HostObjective]:
    """A stand-in for which these calls answer, in a program that is run `stepwise`.

    It has nothing that only the host needs, so another function causes no new compilation.
    """
    ticket = next(_TICKETS)
    _OPEN[ticket] = calls
    try:
        yield calls.objective.replace(**_NOT_COMPILED, ticket=np.int32(ticket))
    finally:
        del _OPEN[ticket]


def _call_back(function: Callable[..., T], results: T, operands: tuple) -> T:
    """`jax.pure_callback`, whose thread may not have x64 on. So 64 bits travel as two words."""

    def on_host(*words: object) -> T:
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
