"""Calling a function on the host for the wanted rows of an ask, here or in an executor."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import itertools
import logging
import math
import queue
from collections.abc import Callable, Generator, Iterable
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

import jax
import numpy as np

from jaxde.host.form import Form, tabulated
from jaxde.outcome import Outcome, unevaluated
from jaxde.precision import Mode
from jaxde.types import NDArray, PyTree, T

if TYPE_CHECKING:
    from jaxde.host.objective import HostObjective

_POLL_SECONDS = 0.1
_NOT_OF_THE_POINT = concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError
_LOG = logging.getLogger("jaxde")


class Task(NamedTuple):
    """One call.

    Attributes:
        place: Its rows in the table of all trials.
        rows: Their number, or None for a point on its own.
        name: Differs between any two calls for different points of a run.
    """

    place: tuple
    rows: int | None
    name: bytes
    point: PyTree
    arguments: tuple


class OtherForm(Exception):
    """The first outcomes have not the form that was guessed."""


class Team(Protocol):
    """The processes that share the calls of a run."""

    def own(self, count: int) -> slice:
        """Which of so many calls this process makes."""

    def merged(self, table: Outcome, filled: np.ndarray, error: BaseException | None) -> Outcome:
        """The rows that each has `filled`. If any has an error, all raise."""


@dataclasses.dataclass
class Calls:
    """The calls of one objective, and how they went.

    Attributes:
        mode: The settings of JAX under which `fun` runs; by default those of the moment.
        learns: Whether an outcome of another form is noted in `learned`, and not refused.
        answers: The point and the returned value of the calls of this generation, by name.
        caught: How many of them failed, and count as the worst value.
        failure: The first such failure of the run.
    """

    objective: "HostObjective"
    args: tuple
    mode: Mode = dataclasses.field(default_factory=Mode.present)
    team: Team | None = None
    learns: bool = False
    learned: Form | None = None
    answers: dict[bytes, tuple[PyTree, PyTree]] = dataclasses.field(default_factory=dict)
    caught: int = 0
    failure: str = ""
    has_begun: bool = False
    _keeps_answers: bool = True
    _replay: dict[bytes, tuple[PyTree, PyTree]] = dataclasses.field(default_factory=dict)

    def outcomes(self, form: Form, like: Outcome, wanted: NDArray, operands: tuple) -> Outcome:
        """A table for the rows of `wanted`. Its other axes, if any, are those of `vmap`."""
        axes, self.has_begun = wanted.ndim - 1, True
        wanted, operands = jax.tree.map(np.asarray, (wanted, operands))
        if axes:
            leaves = jax.tree.leaves((wanted, operands))
            trials = np.broadcast_shapes(*(a.shape[:axes] for a in leaves))
            wanted, operands = jax.tree.map(
                lambda a: np.broadcast_to(a, trials + a.shape[axes:]), (wanted, operands)
            )
        tasks = self._tasks(wanted, operands)
        if form.is_bare:
            table = Outcome(np.full(wanted.shape, np.inf, like.cost.dtype))  # type: ignore[arg-type]
        else:
            table = unevaluated(like, wanted.shape, np)
        if self.team is None:
            self._fill(table, form, tasks)
            return table
        filled, error = np.zeros(wanted.shape, bool), None
        for task in (tasks := tasks[self.team.own(len(tasks))]):
            filled[task.place] = True
        try:
            self._fill(table, form, tasks)
        except BaseException as raised:
            error = raised
        return self.team.merged(table, filled, error)

    def next_generation(self, keep_answers: bool = True) -> None:
        self.answers, self.caught, self.learns, self._replay = {}, 0, False, {}
        self._keeps_answers = keep_answers

    def start_again(self) -> Form | None:
        """If the outcomes had another form, get ready to give the same answers again in that."""
        learned = self.learned
        if learned is not None:
            self._replay, self.answers = self.answers, {}
            self.learns, self.learned, self.caught = False, None, 0
        return learned

    def _fill(self, table: Outcome, form: Form, tasks: list[Task]) -> None:
        with self.mode.entered(), contextlib.closing(self._ended(tasks)) as ended:
            for task, result in ended:
                try:
                    self._enter(table, form, task, result)
                except Exception as error:
                    with contextlib.suppress(AttributeError):  # an exception may be frozen
                        error.add_note(f"fun was evaluating the point {task.point!r}")
                        error.point = task.point  # type: ignore[attr-defined]
                    raise
        if self.learned is not None:
            raise OtherForm

    def _tasks(self, wanted: np.ndarray, operands: tuple) -> list[Task]:
        objective, tasks = self.objective, []
        for trial in itertools.product(*map(range, wanted.shape[:-1])):
            points, keys, generation, traced = _copied(operands, trial) if trial else operands
            leaves, structure = jax.tree.flatten(points)
            as_point = functools.partial(jax.tree_util.tree_unflatten, structure)
            traced = _copied(traced, ()) if traced else traced
            args = [traced.get(k, arg) for k, arg in enumerate(self.args)]
            rows = wanted[trial].nonzero()[0]
            # `fun` may write to its point, so it gets a copy of its own.
            kept, spare = ([a[rows] for a in leaves] for _ in range(2))
            keys, groups = keys[rows], cast(Iterable[int | slice], range(len(rows)))
            if objective.batched and len(rows):
                size = objective.chunk or len(rows)
                groups = [slice(start, start + size) for start in range(0, len(rows), size)]
            for group in groups:
                extras = (keys[group],) * objective.noisy + (int(generation),) * objective.dynamic
                own, place = [a[group] for a in kept], rows[group]
                name = b"".join([keys[group].tobytes(), *[a.tobytes() for a in own]])
                arguments = as_point([a[group] for a in spare]), *extras, *args
                count = len(place) if objective.batched else None
                tasks.append(Task((*trial, place), count, name, as_point(own), arguments))
        return tasks

    def _ended(self, tasks: list[Task]) -> Generator[tuple[Task, Callable[[], PyTree]]]:
        """Each task as it ends, with a function that returns its value or raises its error."""
        fun, executor, fresh = self.objective.fun, self.objective.executor, []
        for task in tasks:
            if task.name in self._replay:
                yield task, functools.partial(_as_it_is, self._replay[task.name][1])
            elif executor is not None:
                fresh.append(task)
            else:
                yield task, functools.partial(fun, *task.arguments)
        if executor is None:
            return

        futures: dict[concurrent.futures.Future, Task] = {}
        ended: queue.SimpleQueue = queue.SimpleQueue()
        try:
            for task in fresh:
                futures[future := executor.submit(fun, *task.arguments)] = task
                future.add_done_callback(ended.put)
            while futures:
                with contextlib.suppress(queue.Empty):
                    future = ended.get(timeout=_POLL_SECONDS)
                    yield futures.pop(future), future.result
        finally:
            for future in futures:
                future.cancel()

    def _enter(self, table: Outcome, form: Form, task: Task, result: Callable[[], PyTree]) -> None:
        try:
            returned = result()
        except _NOT_OF_THE_POINT:
            raise
        except self.objective.catch as error:
            _LOG.info("fun failed at %s, which counts as the worst: %r", task.point, error)
            returned, self.caught = np.nan, self.caught + 1
            self.failure = self.failure or f"{type(error).__name__}: {error}"
        except TypeError as error:
            self.objective.check_arguments(error, self.args)
            raise
        if self._keeps_answers:
            self.answers[task.name] = task.point, returned
        is_number = isinstance(returned, float | np.floating)
        if returned is np.ma.masked or (is_number and not math.isfinite(returned)):
            return  # a failure fits every form
        if is_number and task.rows is None and form.is_bare and table.cost.itemsize == 8:
            table.cost[task.place] = returned
            return
        rows = tabulated(returned, task.rows, self.objective.vector)
        if form.admits(found := Form.of(rows)):
            _write(table, task, rows)
        elif self.learns:
            self.learned = found
        else:
            raise ValueError(
                f"fun must keep to one form of outcome, {form}; got {found}. If that is the "
                "form it always has, give an example of it: on_host(fun, outcome=...)."
            )


def _as_it_is(value: T) -> T:
    return value


def _copied(tree: T, index: tuple[int, ...] | np.ndarray) -> T:
    return jax.tree.map(lambda a: a[index].copy(), tree)


def _write(table: Outcome, task: Task, rows: Outcome) -> None:
    for whole, part in zip(jax.tree.leaves(table), jax.tree.leaves(rows), strict=True):
        with np.errstate(over="ignore"):  # too great for float32 is as bad as infinite
            values = part.astype(whole.dtype, casting="same_kind")
        whole[task.place] = values[0] if task.rows is None else values
