"""Driving the loop from the host, in segments, so that Python gets a turn between them."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxde import checks
from jaxde.host.calls import Calls
from jaxde.run import devices, programs
from jaxde.run.checkpoint import Checkpoint
from jaxde.run.finish import Allotted
from jaxde.run.interrupts import Interrupts, noted_interrupts
from jaxde.run.loop import Plan, Trial
from jaxde.run.origins import Origin
from jaxde.run.progress import progress_bar
from jaxde.run.result import Result, Status

# Ctrl-C waits for a segment; but each maps its memory anew, which is dear for a large state.
_SEGMENT_SECONDS = 0.8

NEEDS_THE_HOST = (
    "max_seconds, progress, callback and checkpoint need the host, so they cannot be used under "
    "jit or vmap. Leave them out, or call minimize directly, with trials=n for a batch."
)


class OtherForm(Exception):
    """The first outcomes of an objective on the host have not the form that was guessed."""


@dataclasses.dataclass(frozen=True)
class Hooks:
    """What gets a turn between segments."""

    max_seconds: float | None = None
    progress: bool = False
    callback: Callable[[Result], Any] | None = None
    checkpoint: Checkpoint | None = None
    calls: Calls | None = None


def run(
    plan: Plan, finishes: tuple[Allotted, ...], key: Array, origin: Origin | None, hooks: Hooks
) -> Result:
    """Run a plan to its end. Under `jit` or `vmap` it is one segment."""
    if checks.is_traced((plan, key, origin)):
        return _traced(plan, finishes, programs.begin(plan, key, origin), hooks)
    driver = _Driver(plan, hooks, programs.begin(plan, key, origin))
    if checks.is_traced(driver.trial):
        return _traced(plan, finishes, driver.trial, hooks)
    with noted_interrupts() as interrupts:
        try:
            halted = driver.search(interrupts)
            if halted is None:
                return _traced(plan, finishes, driver.trial, hooks)
            return driver.finish(finishes, halted, interrupts)
        except OtherForm:
            if interrupts.pressed:
                raise KeyboardInterrupt from None
            raise
        except BaseException as error:
            # Ctrl-C also reaches workers and callbacks, and comes back from them as other errors.
            if interrupts.pressed and not isinstance(error, KeyboardInterrupt):
                raise driver.with_the_work(KeyboardInterrupt()) from None
            driver.with_the_work(error)
            raise


def _traced(plan: Plan, finishes: tuple[Allotted, ...], trial: Trial, hooks: Hooks) -> Result:
    if hooks != Hooks():
        raise ValueError(NEEDS_THE_HOST)
    trial, _ = programs.advance(plan, trial, np.int32(checks.MOST))
    return programs.conclude(plan, finishes, trial, np.int32(Status.RUNNING))


@dataclasses.dataclass
class _Driver:
    """One run on the host.

    Attributes:
        trial: As the last sound segment left it.
        has_run: Whether the loop has got past its compilation.
        in_step: Whether all processes are known to be stopping together.
    """

    plan: Plan
    hooks: Hooks
    trial: Trial
    has_run: bool = False
    is_saved: bool = True
    in_step: bool = False

    def search(self, interrupts: Interrupts) -> Status | None:
        """The status for trials that are cut short; None if the objective holds a traced value."""
        plan, hooks, length, deadline = self.plan, self.hooks, 1, None
        with progress_bar(plan, hooks.progress) as show:
            while True:
                began = time.monotonic()
                trial, pulse = programs.advance(plan, self.trial, np.int32(length))
                if checks.is_traced(pulse):
                    return None
                running = np.asarray(pulse.counts)[0]
                now, self.has_run = time.monotonic(), True
                self._check_calls(interrupts)
                self.trial, self.is_saved = trial, False
                show(pulse)

                seconds, halted = _SEGMENT_SECONDS, Status.RUNNING
                if hooks.max_seconds is not None:
                    deadline = deadline or now + hooks.max_seconds  # after the compilation
                    seconds = min(seconds, deadline - now)
                    halted = halted if seconds > 0 else Status.MAX_SECONDS
                if hooks.callback is not None and _is_yes(hooks.callback(self._result())):
                    halted = Status.CALLBACK
                if hooks.callback is None and hooks.calls is None:
                    growth = min(seconds / max(now - began, 1e-6), 64)
                    length = min(max(1, int(length * growth)), checks.MOST)
                is_due = hooks.checkpoint is not None and hooks.checkpoint.is_due

                agreed = devices.greatest(plan.mesh, interrupts.pressed, halted, is_due, -length)
                if agreed[0]:
                    self.in_step = True
                    raise KeyboardInterrupt
                if agreed[1] or not running:
                    return Status(agreed[1])
                if agreed[2]:
                    self._save()
                length = -agreed[3]

    def finish(
        self, finishes: tuple[Allotted, ...], halted: Status, interrupts: Interrupts
    ) -> Result:
        """Save the search, and then take the last steps, which are not part of a checkpoint."""
        self._save()
        interrupts.patient = False
        if interrupts.pressed:
            raise KeyboardInterrupt
        result = self._result(halted, finishes)
        if finishes:
            result.nfev.block_until_ready()
            self._check_calls(interrupts)
        return result

    def with_the_work(self, error: BaseException) -> BaseException:
        """The error that ends the run, with the work so far saved and attached."""
        calls = self.hooks.calls
        if calls is not None:
            calls.error = calls.error or error  # ends a callback that is still under way
        if not self.has_run or (devices.is_shared(self.plan.mesh) and not self.in_step):
            return error
        work: dict[str, Any] = {"result": self._result(Status.INTERRUPTED)}
        if calls is not None:
            work["evaluated"] = list(calls.answers.values())
        with contextlib.suppress(AttributeError):  # an exception may be frozen
            for name, value in work.items():
                setattr(error, name, value)
            error.add_note(
                "The run so far is in this exception's attribute `result` (at a prompt: "
                f"sys.last_value.result):\n{work['result']!r}"
            )
        self._save()
        return error

    def _check_calls(self, interrupts: Interrupts) -> None:
        """Refuse a segment in which the objective on the host failed."""
        calls = self.hooks.calls
        if calls is None:
            return
        if interrupts.pressed and calls.caught:  # those failures may be Ctrl-C's doing
            calls.error = KeyboardInterrupt()
        if devices.greatest(self.plan.mesh, calls.error is not None)[0]:
            self.in_step = True
            raise calls.error or RuntimeError("fun failed in another process; see its output.")
        if calls.learned is not None:
            raise OtherForm
        calls.next_generation()

    def _result(
        self, halted: Status = Status.RUNNING, finishes: tuple[Allotted, ...] = ()
    ) -> Result:
        return programs.conclude(self.plan, finishes, self.trial, np.int32(halted))

    def _save(self) -> None:
        if self.hooks.checkpoint is not None and not self.is_saved:
            self.is_saved = True  # a saving that fails is not tried again on the way out
            self.hooks.checkpoint.save(self.plan, self.trial)


def _is_yes(answer: Any) -> bool:
    return answer is not None and bool(np.all(answer))
