"""Driving the loop from the host, in segments, with signals and a progress bar between them."""

import contextlib
import ctypes
import dataclasses
import logging
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxde._base import checks, devices
from jaxde._base.precision import Mode
from jaxde._base.pytree import Replaceable
from jaxde._base.types import PyTree
from jaxde._core import Status
from jaxde._core.loop import Carry, Plan
from jaxde._core.result import Remark, Result, as_given
from jaxde._host.objective import Calls, OtherForm
from jaxde._host.runners import Cutoff
from jaxde._run.programs import Programs, Pulse
from jaxde._storage.checkpoint import Checkpoint
from jaxde._storage.origins import Origin


class Terminated(BaseException):
    """SIGTERM has ended a run, and is yet to be passed on. It has the `result`, if there is one."""


@dataclasses.dataclass
class Signals:
    """Their handlers. While it is `patient`, only a second Ctrl-C ends the work in hand.

    Attributes:
        announces: Whether to say so, as the wait may be long.
    """

    cutoff: Cutoff
    patient: bool = True
    announces: bool = False

    def error(self) -> BaseException:
        return Terminated() if self.cutoff.is_terminated else KeyboardInterrupt()

    def interrupt(self, *_: object) -> None:
        again, self.cutoff.is_interrupted = self.cutoff.is_interrupted, True
        if again or not self.patient:
            raise KeyboardInterrupt
        if self.announces:
            with contextlib.suppress(RuntimeError):  # the signal may have come during a print
                print("Finishing this generation. Interrupt again to stop now.", file=sys.stderr)

    def terminate(self, *_: object) -> None:
        again, self.cutoff.is_terminated = self.cutoff.is_terminated, True
        if not again and not self.patient:
            raise Terminated


@contextlib.contextmanager
def noted_signals(cutoff: Cutoff, saves: bool) -> Iterator[Signals]:
    """Take Ctrl-C, unless the program has its own use for it; and SIGTERM, if the run `saves`."""
    signals = Signals(cutoff)
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                stack.enter_context(_handling(signal.SIGINT, signals.interrupt))
            if saves and signal.getsignal(signal.SIGTERM) is not signal.SIG_IGN:
                stack.enter_context(_handling(signal.SIGTERM, signals.terminate))
        yield signals


def passed_on(ending: Terminated) -> Result:
    """Let SIGTERM do what it would have done. The program's own handler may let it live on."""
    has_handler = callable(signal.getsignal(signal.SIGTERM))
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    signal.raise_signal(signal.SIGTERM)
    if has_handler and hasattr(ending, "result"):
        checks.warn("SIGTERM has ended the run early. The same call resumes from its checkpoint.")
        return cast(Result, ending.result)
    if not has_handler:
        # `jax.distributed` looks for the signal once a second. If one process has left by then and
        # another has not, both hang for three minutes.
        time.sleep(2)
    leaving = SystemExit(128 + signal.SIGTERM)
    vars(leaving).update(vars(ending))
    raise leaving from None


@contextlib.contextmanager
def _handling(number: int, handler: Callable[..., None]) -> Iterator[None]:
    # Python knows nothing of a handler in C, such as that of `jax.distributed`.
    address, code = ctypes.c_void_p, ctypes.c_int
    native = ctypes.PYFUNCTYPE(address, code)(("PyOS_getsig", ctypes.pythonapi))(number)
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before or signal.SIG_DFL)
        ctypes.PYFUNCTYPE(address, code, address)(("PyOS_setsig", ctypes.pythonapi))(number, native)


@contextlib.contextmanager
def progress_bar(plan: Plan, wanted: bool) -> Iterator[Callable[[Pulse], None]]:
    """A function that shows how far the trials have come. At first the bar says "compiling"."""
    if not wanted:
        yield lambda pulse: None
        return
    by_generations = plan.budget.generations is not None
    total = plan.budget.generations if by_generations else plan.budget.evaluations
    unit = " generations" if by_generations else " evaluations"
    total = None if plan.budget.is_endless else total
    with _bars()(desc="compiling", total=total, unit=unit, leave=False) as bar:

        def show(pulse: Pulse) -> None:
            if bar.desc:  # the rate leaves out the compilation
                bar.set_description_str("", refresh=False)
                bar.reset()
                bar.leave = True
            running, generation, nfev = np.asarray(pulse.counts).tolist()
            notes = {} if plan.objective.vector else {"best": f"{float(pulse.best):.6g}"}
            if plan.trials is not None:
                notes["finished"] = f"{plan.trials - running}/{plan.trials}"
            bar.set_postfix(notes, refresh=False)
            bar.update((generation - 1 if by_generations else nfev) - bar.n)

        yield show


@contextlib.contextmanager
def saying(words: str, wanted: bool) -> Iterator[None]:
    """A line that stays for as long as a step without a bar takes."""
    with contextlib.ExitStack() as stack:
        if wanted:
            stack.enter_context(_bars()(desc=words, bar_format="{desc}", leave=False))
        yield


def _bars() -> type:
    with warnings.catch_warnings():
        # A notebook without widgets gets the text bar, which needs no warning.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm


# Ctrl-C waits for a segment; but each maps its memory anew, which is expensive for a large state.
_SEGMENT_SECONDS = 0.8
_LOG = logging.getLogger("jaxde")

NEEDS_THE_HOST = (
    "max_seconds, progress, callback and checkpoint need the host, so they cannot be used under "
    "jit or vmap. Leave them out, or call minimize directly, with trials=n for a batch."
)


@dataclasses.dataclass(frozen=True)
class Hooks(Replaceable):
    """What gets a turn between segments.

    Attributes:
        cutoff: It holds `max_seconds`.
        mesh: Its processes agree on when to stop.
        caller: The settings of JAX around the call of `minimize`.
    """

    cutoff: Cutoff
    progress: bool = False
    callback: Callable[[Result], object] | None = None
    mesh: Mesh | None = None
    caller: Mode = dataclasses.field(default_factory=Mode.present)
    checkpoint: Checkpoint | None = None
    calls: Calls | None = None

    @property
    def needs_the_host(self) -> bool:
        return self.progress or self.cutoff.seconds is not None or self.callback is not None


def run(programs: Programs, plan: Plan, key: Array, origin: Origin | None, hooks: Hooks) -> Result:
    """Run a plan to its end. Under `jit` or `vmap` it is one segment."""
    driver = _Driver(programs, plan, hooks, _giving(programs.begin(plan, key, origin)))
    if checks.is_traced((plan, driver.carry)):
        return driver.in_one_segment()
    with noted_signals(hooks.cutoff, saves=hooks.checkpoint is not None) as signals:
        try:
            signals.announces = hooks.calls is not None
            halted = driver.search(signals)
            if halted is None:
                return driver.in_one_segment()
            return driver.finish(halted, signals)
        except BaseException as error:
            # A signal also reaches workers and callbacks, and comes back from them as other errors.
            if hooks.cutoff.is_signalled and not isinstance(error, KeyboardInterrupt | Terminated):
                raise driver.with_the_work(signals.error()) from None
            if not isinstance(error, OtherForm):
                driver.with_the_work(error)
            raise


@dataclasses.dataclass
class _Driver:
    """One run on the host.

    Attributes:
        latest: Gives the carry, as the last sound segment left it.
        has_run: Whether the loop has got past its compilation.
        in_step: Whether all processes are known to be stopping together.
        partial: After a generation that `max_seconds` has cut short. It is not saved.
    """

    programs: Programs
    plan: Plan
    hooks: Hooks
    latest: Callable[[], Carry]
    has_run: bool = False
    is_saved: bool = True
    in_step: bool = False
    partial: Carry | None = None

    @property
    def carry(self) -> Carry:
        return self.latest()

    def in_one_segment(self) -> Result:
        """The whole run, for values that are traced."""
        plan, carry, calls = self.plan, self.carry, self.hooks.calls
        if self.hooks.needs_the_host or self.hooks.checkpoint is not None:
            raise ValueError(NEEDS_THE_HOST)
        if calls is not None:
            calls.evaluated = None  # no exception gets them
        carry, _ = self.programs.advance(plan, carry, checks.MOST)
        return self.programs.conclude(plan, carry, Status.RUNNING)

    def search(self, signals: Signals) -> Status | None:
        """The status for trials that are cut short; None if a part holds a traced value."""
        plan, hooks, cutoff, length = self.plan, self.hooks, self.hooks.cutoff, self.plan.block
        step = None if hooks.calls is None else self._stepper(hooks.calls)
        with progress_bar(plan, hooks.progress) as show:
            while True:
                began = time.monotonic()
                latest, pulse = self._segment(length) if step is None else step()
                if checks.is_traced(pulse):
                    return None
                running, now = np.asarray(pulse.counts)[0], time.monotonic()
                if hooks.calls is not None and hooks.calls.is_cut:
                    self._agreed(signals)
                    self.partial, self.is_saved = latest(), False
                    return Status.MAX_SECONDS
                self._adopt(latest, now)
                show(pulse)

                seconds, halted = _SEGMENT_SECONDS, Status.RUNNING
                if cutoff.deadline is not None:
                    seconds = min(seconds, cutoff.deadline - time.monotonic())
                    halted = halted if seconds > 0 else Status.MAX_SECONDS
                if hooks.callback is not None and self._is_called_off(hooks.callback):
                    halted = Status.CALLBACK
                if hooks.callback is None and hooks.calls is None:
                    growth = min(seconds / max(now - began, 1e-6), 64)
                    length = min(max(plan.block, int(length * growth)), checks.MOST)
                is_due = hooks.checkpoint is not None and hooks.checkpoint.is_due

                status, saves, shortest = self._agreed(signals, halted, is_due, -length)
                if status or not running:
                    return Status(status)
                if saves:
                    self._save()
                length = -shortest

    def finish(self, halted: Status, signals: Signals) -> Result:
        """Save the search, and then take the last steps, which are not part of a checkpoint."""
        plan, calls, cutoff = self.plan, self.hooks.calls, self.hooks.cutoff
        if calls is not None and self.partial is None:
            calls.is_guess = False  # if no call has shown a form, none will
            calls.settle()
        self._save_and_yield_to(signals)
        if calls is not None:
            calls.is_cut, cutoff.is_for_each_ask = False, True
        with saying("compiling the last step", self.hooks.progress and bool(plan.finishes)):
            result = self._result(plan, halted)
            if plan.finishes:
                result.nfev.block_until_ready()
        if calls is not None and plan.finishes:
            self.is_saved = False  # their calls are kept
            self._save_and_yield_to(signals)
            if calls.is_cut and (plan.objective.noisy or plan.objective.dynamic):
                # Half an estimate is none, but its calls were made.
                counts = {name: getattr(result, name) for name in ("nfev", "njev", "failed")}
                return self._so_far(halted).replace(**counts)
        return result

    def with_the_work(self, error: BaseException) -> BaseException:
        """The error that ends the run, with the work so far saved and attached."""
        calls = self.hooks.calls
        # On the host a failure is shared with the other processes before it is raised.
        in_step = self.in_step or not devices.is_shared(self.hooks.mesh)
        if not (calls.has_begun if calls is not None else self.has_run and in_step):
            return error
        result = as_given(self.hooks.caller.usable(self._so_far(Status.INTERRUPTED)))
        work: dict[str, object] = {"result": result}
        if calls is not None:
            work["evaluated"], self.is_saved = list(calls.evaluated or ()), False
        note = ""
        try:
            self._save()
        except Exception as failure:  # it must not take the place of the error with the result
            _LOG.error(note := f"The checkpoint could not be saved: {failure!r}\n")
        with contextlib.suppress(AttributeError):  # an exception may be frozen
            for name, value in work.items():
                setattr(error, name, value)
            error.add_note(
                f"{note}The run so far is in this exception's attribute `result` (at a prompt: "
                f"sys.last_value.result):\n{result!r}"
            )
        return error

    def _stepper(self, calls: Calls) -> Callable[[], tuple[Callable[[], Carry], Pulse]]:
        if calls.objective.workers:  # compile while they start, so that none waits for it later
            calls.is_rehearsal = True
            self.programs.stepper(self.plan, self.carry)()[0]()
            calls.is_rehearsal = False
        return self.programs.stepper(self.plan, self.carry)

    def _adopt(self, latest: Callable[[], Carry], now: float) -> None:
        """Take in a whole segment. The clock leaves out the compilation of the first."""
        calls, cutoff = self.hooks.calls, self.hooks.cutoff
        if calls is not None:
            calls.settle()
            if not self.has_run and cutoff.deadline is not None and calls.ended_at is not None:
                cutoff.deadline += now - calls.ended_at
        cutoff.start()
        self.latest, self.is_saved, self.has_run = latest, False, True

    def _agreed(self, signals: Signals, *values: int) -> list[int]:
        """The greatest of each value over the processes. A signal to any of them stops all."""
        cutoff = self.hooks.cutoff
        flags = cutoff.is_interrupted, cutoff.is_terminated
        pressed, terminated, *agreed = devices.greatest(self.hooks.mesh, *flags, *values)
        if pressed or terminated:
            self.in_step, cutoff.is_terminated = True, bool(terminated)
            raise signals.error()
        return agreed

    def _segment(self, length: int) -> tuple[Callable[[], Carry], Pulse]:
        carry, pulse = self.programs.advance(self.plan, self.carry, length, not self.has_run)
        return _giving(carry), pulse

    def _is_called_off(self, callback: Callable[[Result], object]) -> bool:
        result, caller = self._so_far(Status.RUNNING), self.hooks.caller
        self.in_step = True
        with devices.failing_together(self.hooks.mesh, "the callback"), caller.entered():
            is_yes = _is_yes(callback(as_given(caller.usable(result))))
        self.in_step = False
        return is_yes

    def _so_far(self, halted: Status) -> Result:
        return self._result(self.plan.replace(finishes=()), halted)

    def _result(self, plan: Plan, halted: Status) -> Result:
        carry, calls = self.carry, self.hooks.calls
        if (partial := self.partial) is not None:  # what was not evaluated has ended no trial
            status = np.where(partial.status == Status.TARGET, partial.status, carry.status)
            carry = partial.replace(status=status)
        result = self.programs.conclude(plan, carry, halted)
        if calls is None:
            return result
        return result.replace(failure=Remark(calls.answers.failure, partial is not None))

    def _save_and_yield_to(self, signals: Signals) -> None:
        signals.patient = True
        self._save()
        signals.patient = False
        if self.hooks.cutoff.is_signalled:
            raise signals.error()

    def _save(self) -> None:
        if self.hooks.checkpoint is not None and not self.is_saved:
            self.is_saved = self.in_step = True  # if it fails, it does in every process
            self.hooks.checkpoint.save(self.plan, self.carry, self.hooks.calls)
            self.in_step = False


def _giving(carry: Carry) -> Callable[[], Carry]:
    return lambda: carry


def _is_yes(answer: PyTree) -> bool:
    """A function may return something by the way, as `file.write` does. That ends no run."""
    items = answer if isinstance(answer, list | tuple) else [answer]
    flags = [np.all(a) for a in items if getattr(a, "dtype", type(a)) in (bool, np.bool_)]
    if len(flags) < len(items) and jax.tree.leaves(answer):
        checks.warn(
            f"the callback returned a value of type {type(answer).__name__}, which is ignored. "
            "Return True to end the run, and None or False to continue."
        )
    return 0 < len(items) == sum(flags)
