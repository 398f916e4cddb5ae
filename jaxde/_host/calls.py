"""The calls of a run: which candidates need one, and what has come of each."""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import logging
import math
import operator
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxde._base import checks, devices
from jaxde._base.precision import Mode
from jaxde._base.pytree import static
from jaxde._base.tally import Fate
from jaxde._base.types import NDArray, PyTree, UserFunction
from jaxde._host.executors import Cutoff, Runner
from jaxde._host.form import Form, Receipt, Value, as_limits, as_values
from jaxde._host.log import Log, as_line
from jaxde._host.workers import Ending
from jaxde._objective.wrappers import Objective
from jaxde._space.choice import Picked, with_options

_LOG = logging.getLogger("jaxde")
# The exit codes of a process that was told to stop, as the run itself may be about to be.
_STOPPED = {code for n in (signal.SIGINT, signal.SIGTERM) for code in (-n, 128 + n)}
_SIGNAL_SECONDS = 0.5


class HostSettings(Objective):
    """The arguments of `on_host`, and what a run adds to them."""

    executor: Executor | None = static(default=None)
    catch: tuple[type[Exception], ...] = static(default=())
    form: Form | None = static(default=None)  # that of the outcomes; None is taken for bare costs
    workers: int | None = static(default=None)
    timeout: float | None = static(default=None)
    cache: bool = static(default=False)
    log: Path | None = static(default=None)
    screen: UserFunction | None = static(default=None)
    limits: int = static(default=0)  # how many numbers `screen` returns
    ticket: np.int32 | jax.Array | None = None  # in a stand-in, the open `Calls` that answer for it


class Operands(NamedTuple):
    """What the loop hands over. Each array has any axes of `vmap` in front."""

    wanted: NDArray  # these three have a row for each candidate
    points: PyTree
    keys: NDArray
    generation: NDArray
    traced: dict[int, PyTree]  # the `args` that differ under `vmap`, by their place
    number: NDArray | None  # which trial it is
    seed: NDArray | None


class Ask:
    """A trial's candidates and its part of the receipt. So many `twins` before it have its seed."""

    def __init__(self, operands: Operands, receipt: Receipt, form: Form, twins: int = 0) -> None:
        self.operands, self.receipt, self.form, self._twins = operands, receipt, form, twins
        self._leaves, self._structure = jax.tree.flatten(operands.points)
        self._has_options = _has_options(self._structure)

    @functools.cached_property
    def trial(self) -> str:
        return _digest(np.asarray(self.operands.seed).tobytes(), self._problem, bytes(self._twins))

    @functools.cached_property
    def _problem(self) -> bytes:
        return b"".join(a.tobytes() for a in jax.tree.leaves(self.operands.traced))

    def point(self, rows: int | np.ndarray) -> PyTree:
        """One or several. It is a copy, since `fun` may write to it."""
        point = jax.tree.unflatten(self._structure, [a[rows].copy() for a in self._leaves])
        return with_options(point) if self._has_options else point

    def name(self, row: int, by_point: bool) -> str:
        """The same in every process. Unless it goes `by_point` alone, each call has its own."""
        values = [(a[row] + 0).tobytes() for a in self._leaves]  # -0.0 + 0 is 0.0
        key = b"" if by_point else self.operands.keys[row].tobytes()
        return _digest(key, self._problem, *values)


@functools.lru_cache(32)
def _has_options(structure: jax.tree_util.PyTreeDef) -> bool:
    points = structure.unflatten([0] * structure.num_leaves)
    nodes = jax.tree.leaves(points, is_leaf=lambda node: isinstance(node, Picked))
    return any(isinstance(node, Picked) for node in nodes)


def _split_trials(operands: Operands, receipt: Receipt, form: Form) -> Iterator[Ask]:
    """One for each trial that wants anything."""
    if not (trials := receipt.fates.shape[:-1]):
        yield Ask(operands, receipt, form)
        return
    operands = jax.tree.map(lambda a: np.broadcast_to(a, trials + a.shape[len(trials) :]), operands)
    seeds: collections.Counter[bytes] = collections.Counter()
    for place in np.ndindex(trials):
        seed = b"" if operands.seed is None else operands.seed[place].tobytes()
        if operands.wanted[place].any():
            own, part = jax.tree.map(operator.itemgetter(place), (operands, receipt))
            yield Ask(own, part, form, seeds[seed])
        seeds[seed] += 1


def _digest(*parts: bytes) -> str:
    return hashlib.blake2b(b"".join(parts), digest_size=12).hexdigest()


class Answer(NamedTuple):
    """How a call ended for one point."""

    fate: Fate
    value: Value = None


class Answers:
    """By the name of the point. A checkpoint is at a generation's end, and `settle` marks those."""

    def __init__(self, caches: bool) -> None:
        self.caches = caches  # whether they are kept for good
        self.ahead: dict[str, Answer] = {}  # made before; they count as calls once asked for
        self.latest: dict[str, Answer] = {}  # asked for since the last `settle`
        self.cache: dict[str, Answer] = {}  # asked for before it
        # With a cache, the names that each trial has asked for, split likewise.
        self.seen: dict[str, set[str]] = collections.defaultdict(set)
        self.newly_seen: dict[str, set[str]] = collections.defaultdict(set)
        self.failure = ""  # the first exception that was caught
        # It is told each new answer, with its line for the log.
        self.journal: Callable[[str, Answer, str], None] | None = None

    def find(self, name: str) -> Answer | None:
        return self.cache.get(name) or self.latest.get(name)

    def is_new(self, trial: str, name: str) -> bool:
        """Whether the trial asks for it for the first time. This counts as asking."""
        if name in self.seen[trial] or name in self.newly_seen[trial]:
            return False
        self.newly_seen[trial].add(name)
        return True

    def settle(self) -> None:
        """The search has taken in all that it asked for."""
        if self.caches:
            self.cache |= self.latest
            for trial, names in self.newly_seen.items():
                self.seen[trial] |= names
        self.ahead = {name: one for name, one in self.ahead.items() if name not in self.latest}
        self.latest.clear()
        self.newly_seen.clear()

    def rewind(self) -> None:
        """The search goes back to where it was at the last `settle`."""
        self.ahead |= self.latest
        self.latest.clear()
        self.newly_seen.clear()


class Task(NamedTuple):
    """One call, for one row of an ask or, if `fun` is batched, for several."""

    ask: Ask
    rows: int | np.ndarray
    names: dict[int, str]  # by row


class OtherForm(Exception):
    """The first outcomes have not the form that was guessed."""


@dataclasses.dataclass
class Calls:
    """Those of one objective."""

    objective: HostSettings
    args: tuple
    mode: Mode  # the settings of JAX under which `fun` runs
    runner: Runner
    cutoff: Cutoff
    answers: Answers
    log: Log | None
    team: devices.Processes | None = None  # they share the calls
    points: float = math.inf  # how many the space has
    is_guess: bool = False  # whether no call has yet shown the form
    learned: Form | None = None  # the one that a call has then shown, if the guess was wrong
    is_rehearsal: bool = False  # whether the loop only runs to be compiled, so no call is made
    is_cut: bool = False  # whether a wanted call was given up
    has_begun: bool = False
    ended_at: float | None = None  # when the latest ask was answered
    # The calls of this generation, with what they returned.
    evaluated: list[tuple[Task, PyTree]] | None = dataclasses.field(default_factory=list)

    def answer(self, form: Form, like: Receipt, operands: Operands) -> Receipt:
        """For the wanted rows of all trials. `like` has the shapes for one trial."""
        if not isinstance(operands.keys, np.ndarray):  # or else all are NumPy's already
            operands = jax.tree.map(np.asarray, operands)
        *trials, rows = operands.wanted.shape
        if trials:  # an axis of `vmap` has the length 1 where an array does not vary along it
            shapes = [a.shape[: len(trials)] for a in jax.tree.leaves(operands)]
            trials = list(np.broadcast_shapes(*shapes))
        receipt, error = like.blank((*trials, rows), form.is_bare), None
        if self.is_rehearsal:
            return receipt
        self.has_begun = True
        try:
            self._fill(list(_split_trials(operands, receipt, form)))
        except BaseException as raised:
            if self.team is None:
                raise
            error = raised
        if self.team is not None:
            receipt = self.team.merge(receipt, np.not_equal(receipt.fates, Fate.SKIPPED), error)
        if Fate.SKIPPED in receipt.fates.tolist() or trials:  # seldom, and NumPy is slow to ask
            self.is_cut |= bool((operands.wanted & (receipt.fates == Fate.SKIPPED.value)).any())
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

    def _fill(self, asks: list[Ask]) -> None:
        answers, tasks = self.answers, []
        waiting: list[tuple[Ask, int, str, bool]] = []  # for the cache
        claimed: set[str] = set()  # on their way there
        is_named = answers.caches or answers.ahead or answers.journal or self.is_guess
        with self.mode.enter():
            for ask in asks:
                needed = {}
                for row in ask.operands.wanted.nonzero()[0].tolist():
                    name = ask.name(row, answers.caches) if is_named else ""
                    is_new = not answers.caches or answers.is_new(ask.trial, name)
                    if self._is_screened_out(ask, row):
                        ask.receipt.fates[row] = Fate.SCREENED if is_new else Fate.REPEATED
                    elif answers.caches and (name in claimed or answers.find(name)):
                        waiting.append((ask, row, name, is_new))
                    elif name in answers.ahead:
                        self._enter(ask, row, name, answers.ahead[name])
                    else:
                        needed[row] = name
                        claimed.add(name)
                tasks += self._divide(ask, needed)
            if tasks:
                self._run(tasks[self.team.own(len(tasks))] if self.team else tasks)
        if self.learned is not None:
            raise OtherForm
        for ask, row, name, is_new in waiting:  # a trial counts what it would if it ran alone
            if (answer := answers.find(name)) is not None:
                ask.receipt.write(row, answer.fate if is_new else Fate.REPEATED, answer.value)
        for ask in asks if answers.caches else ():
            seen = len(answers.seen[ask.trial]) + len(answers.newly_seen[ask.trial])
            ask.receipt.is_exhausted[:] = seen >= self.points
        if self.is_guess and any(one.value is not None for one in answers.latest.values()):
            self.is_guess = False

    def _is_screened_out(self, ask: Ask, row: int) -> bool:
        if (screen := self.objective.screen) is None or (limits := ask.receipt.limits) is None:
            return False
        if len(found := as_limits(screen(ask.point(row)))) != limits.shape[1]:
            raise ValueError(
                f"screen must return as many numbers at every point; got {limits.shape[1]}, and "
                f"then {len(found)} at {ask.point(row)!r}."
            )
        with np.errstate(over="ignore"):
            limits[row] = found
        return (limits[row] > 0).any()

    def _divide(self, ask: Ask, names: dict[int, str]) -> list[Task]:
        if not (self.objective.batched and names):
            return [Task(ask, row, {row: name}) for row, name in names.items()]
        size = self.objective.chunk or -(-len(names) // (self.objective.workers or 1))
        groups = np.split(np.array(list(names)), range(size, len(names), size))
        return [Task(ask, rows, {row: names[row] for row in rows}) for rows in groups]

    def _arguments(self, task: Task) -> tuple:
        operands, job = task.ask.operands, [task.ask.point(task.rows)]
        if self.objective.noisy:
            job.append(operands.keys[task.rows].copy())
        if self.objective.dynamic:
            job.append(int(operands.generation))
        if not self.args:
            return tuple(job)
        traced = operands.traced and jax.tree.map(lambda a: a[()].copy(), operands.traced)
        return *job, *[traced.get(place, arg) for place, arg in enumerate(self.args)]

    def _run(self, tasks: list[Task]) -> None:
        errors: list[Exception] = []
        jobs = [self._arguments(task) for task in tasks]
        self.cutoff.start()
        endings = self.runner(jobs, lambda: bool(errors) or self.is_cut or self.cutoff.is_due())
        with contextlib.closing(endings):
            for number, ending in endings:
                try:
                    self._record(tasks[number], ending)
                except Exception as error:  # those that have ended meanwhile are still kept
                    point = tasks[number].ask.point(tasks[number].rows)
                    with contextlib.suppress(AttributeError):  # an exception may be frozen
                        error.add_note(checks.printable(f"fun was evaluating the point {point!r}"))
                        error.point = point  # type: ignore[attr-defined]
                    errors.append(error)
        self.ended_at = time.monotonic()
        if errors:
            raise errors[0]

    def _record(self, task: Task, ending: Ending) -> None:
        (ask, rows, names), (kind, returned, seconds) = task, ending
        is_plain = isinstance(returned, float) and kind == "returned" and ask.form.is_bare
        if is_plain and self.log is None and isinstance(rows, int) and not names[rows]:
            ask.receipt.write(rows, Fate.RETURNED, returned)  # the hot path: nothing is kept
            if self.evaluated is not None:
                self.evaluated.append((task, returned))
            return
        objective, answers, fate = self.objective, self.answers, Fate[kind.upper()]
        if fate == Fate.RETURNED:
            count = len(names) if objective.batched else None
            cause, values = None, as_values(returned, count, objective.vector)
        elif fate != Fate.TIMEOUT and self._may_be_the_signal(ending):
            self.is_cut = True
            return
        else:
            cause, values = _describe_failure(ending), [None] * len(names)
        ends_the_run = fate == Fate.EXCEPTION and not isinstance(returned[0], objective.catch)
        if cause and fate == Fate.EXCEPTION and not ends_the_run:
            answers.failure = answers.failure or _shorten(cause)

        for (row, name), value in zip(names.items(), values, strict=True):
            line, answer = "", Answer(fate, value)
            if self.log is not None:
                when = {"generation": ask.operands.generation, "trial": ask.operands.number}
                line = as_line(ask.point(row), value, seconds, cause, **when)
            if not ends_the_run:
                self._enter(ask, row, name, answer)
                if answers.journal is not None:
                    answers.journal(name, answer, line)
            if self.log is not None:
                self.log.write(line)
        if ends_the_run:
            objective.check_arguments(returned[0], self.args)
            raise returned[0]
        if cause is not None:
            words = f"fun failed at {ask.point(rows)}, which counts as the worst: {_shorten(cause)}"
            _LOG.info(checks.printable(words))
        if self.evaluated is not None:
            self.evaluated.append((task, np.nan if cause else returned))

    def _may_be_the_signal(self, ending: Ending) -> bool:
        """A signal often reaches workers and their programs too. That is no point's failure."""
        kind, value, _ = ending
        code = getattr(value[0], "returncode", None) if kind == "exception" else value
        if isinstance(code, int) and code in _STOPPED and not self.cutoff.is_signalled:
            time.sleep(_SIGNAL_SECONDS)
        return self.cutoff.is_signalled

    def _enter(self, ask: Ask, row: int, name: str, answer: Answer) -> None:
        if (other := ask.form.mismatch(answer.value)) is None:
            ask.receipt.write(row, *answer)
        elif self.is_guess:
            self.learned = other
        else:
            raise ValueError(
                f"fun must keep to one form of outcome, {ask.form}; got {other}. If that is the "
                "form it always has, give an example of it: on_host(fun, outcome=...)."
            )
        if name:
            self.answers.latest[name] = answer


def _shorten(text: str) -> str:
    line = " ".join(text.split())
    return line if len(line) <= 120 else f"{line[:70]} ... {line[-45:]}"


def _describe_failure(ending: Ending) -> str:
    kind, value, _ = ending
    if kind == "exception":
        return f"{type(value[0]).__name__}: {value[0]}"
    if kind == "timeout":
        return f"timeout: no answer in {value:g} s"
    return "crash: the worker died" + ("" if value is None else f" with exit code {value}")
