"""The calls of a run: which candidates need one, and what is made of how it ends."""

import contextlib
import dataclasses
import logging
import math
import signal
import time
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

import jax
import numpy as np

from jaxde.host.answers import Answer, Answers
from jaxde.host.asks import Ask, Operands, asks_in, trials_in
from jaxde.host.cutoff import Cutoff
from jaxde.host.form import Form, tabulated
from jaxde.host.log import Log, as_line, printable
from jaxde.host.receipt import Receipt, as_limits
from jaxde.host.remote import Ending
from jaxde.host.runners import Runner
from jaxde.outcome import Outcome
from jaxde.precision import Mode
from jaxde.pytree import sliced
from jaxde.tally import Fate
from jaxde.types import PyTree, T, UserFunction

if TYPE_CHECKING:
    from jaxde.host.objective import HostObjective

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

    def merged(self, table: T, filled: np.ndarray, error: BaseException | None) -> T:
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
            receipt = self.team.merged(receipt, np.not_equal(receipt.fates, Fate.SKIPPED), error)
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
        with self.mode.entered():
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
        table = tabulated(returned, count if batched else None, vector)
        if Form.of(table).is_bare:
            return [cost if math.isfinite(cost) else None for cost in table.cost.tolist()]
        return [sliced(table, slice(row, row + 1)) for row in range(count)]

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
