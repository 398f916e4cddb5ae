"""Driving the loop from the host, in segments, so that Python gets a turn between them."""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxde import checks
from jaxde.core import Status
from jaxde.host.calls import Calls, OtherForm
from jaxde.precision import Mode
from jaxde.pytree import Replaceable
from jaxde.run.driver import devices
from jaxde.run.driver.origins import Origin
from jaxde.run.driver.programs import Programs, Pulse
from jaxde.run.driver.progress import progress_bar, saying
from jaxde.run.loop import Carry, Plan
from jaxde.run.result import Result
from jaxde.run.storage.checkpoint import Checkpoint
from jaxde.types import PyTree

# Ctrl-C waits for a segment; but each maps its memory anew, which is expensive for a large state.
_SEGMENT_SECONDS = 0.8

NEEDS_THE_HOST = (
    "max_seconds, progress, callback and checkpoint need the host, so they cannot be used under "
    "jit or vmap. Leave them out, or call minimize directly, with trials=n for a batch."
)


@dataclasses.dataclass(frozen=True)
class Hooks(Replaceable):
    """What gets a turn between segments.

    Attributes:
        mesh: Its processes agree on when to stop.
        caller: The settings of JAX around the call of `minimize`.
    """

    max_seconds: float | None = None
    progress: bool = False
    callback: Callable[[Result], object] | None = None
    mesh: Mesh | None = None
    caller: Mode = dataclasses.field(default_factory=Mode.present)
    checkpoint: Checkpoint | None = None
    calls: Calls | None = None

    @property
    def needs_the_host(self) -> bool:
        return self.progress or self.max_seconds is not None or self.callback is not None


@dataclasses.dataclass
class _Interrupts:
    """Ctrl-C. A patient run only notes the first press, and stops where its state is complete."""

    pressed: bool = False
    patient: bool = True

    def __call__(self, *_: object) -> None:
        again, self.pressed = self.pressed, True
        if again or not self.patient:
            raise KeyboardInterrupt


@contextlib.contextmanager
def _noted_interrupts() -> Iterator[_Interrupts]:
    """Take over Ctrl-C, unless the program has its own use for it."""
    interrupts = _Interrupts()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupts
        return
    signal.signal(signal.SIGINT, interrupts)
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def run(programs: Programs, plan: Plan, key: Array, origin: Origin | None, hooks: Hooks) -> Result:
    """Run a plan to its end. Under `jit` or `vmap` it is one segment."""
    driver = _Driver(programs, plan, hooks, _giving(programs.begin(plan, key, origin)))
    if checks.is_traced((plan, driver.carry)):
        return driver.in_one_segment()
    with _noted_interrupts() as interrupts:
        try:
            halted = driver.search(interrupts)
            if halted is None:
                return driver.in_one_segment()
            return driver.finish(halted, interrupts)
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


@dataclasses.dataclass
class _Driver:
    """One run on the host.

    Attributes:
        latest: Gives the carry, as the last sound segment left it.
        has_run: Whether the loop has got past its compilation.
        in_step: Whether all processes are known to be stopping together.
    """

    programs: Programs
    plan: Plan
    hooks: Hooks
    latest: Callable[[], Carry]
    has_run: bool = False
    is_saved: bool = True
    in_step: bool = False

    @property
    def carry(self) -> Carry:
        return self.latest()

    def in_one_segment(self) -> Result:
        """The whole run, for values that are traced."""
        plan, carry, calls = self.plan, self.carry, self.hooks.calls
        if self.hooks.needs_the_host or self.hooks.checkpoint is not None:
            raise ValueError(NEEDS_THE_HOST)
        if calls is not None:  # only the first generation's answers can be needed again
            carry, _ = self.programs.advance(plan, carry, 1)
            calls.next_generation(keep_answers=False)
        carry, _ = self.programs.advance(plan, carry, checks.MOST)
        return self.programs.conclude(plan, carry, Status.RUNNING)

    def search(self, interrupts: _Interrupts) -> Status | None:
        """The status for trials that are cut short; None if a part holds a traced value."""
        plan, hooks, length, deadline = self.plan, self.hooks, 1, None
        step = None if hooks.calls is None else self.programs.stepper(plan, self.carry)
        with progress_bar(plan, hooks.progress) as show:
            while True:
                began = time.monotonic()
                latest, pulse = self._segment(length) if step is None else step()
                if checks.is_traced(pulse):
                    return None
                running = np.asarray(pulse.counts)[0]
                now, self.has_run = time.monotonic(), True
                self._check_calls(interrupts)
                self.latest, self.is_saved = latest, False
                show(pulse)

                seconds, halted = _SEGMENT_SECONDS, Status.RUNNING
                if hooks.max_seconds is not None:
                    deadline = deadline or now + hooks.max_seconds  # after the compilation
                    seconds = min(seconds, deadline - now)
                    halted = halted if seconds > 0 else Status.MAX_SECONDS
                if hooks.callback is not None and self._is_called_off(hooks.callback):
                    halted = Status.CALLBACK
                if hooks.callback is None and hooks.calls is None:
                    growth = min(seconds / max(now - began, 1e-6), 64)
                    length = min(max(1, int(length * growth)), checks.MOST)
                is_due = hooks.checkpoint is not None and hooks.checkpoint.is_due

                agreed = devices.greatest(hooks.mesh, interrupts.pressed, halted, is_due, -length)
                if agreed[0]:
                    self.in_step = True
                    raise KeyboardInterrupt
                if agreed[1] or not running:
                    return Status(agreed[1])
                if agreed[2]:
                    self._save()
                length = -agreed[3]

    def finish(self, halted: Status, interrupts: _Interrupts) -> Result:
        """Save the search, and then take the last steps, which are not part of a checkpoint."""
        self._save()
        interrupts.patient = False
        if interrupts.pressed:
            raise KeyboardInterrupt
        with saying("compiling the last step", self.hooks.progress and bool(self.plan.finishes)):
            result = self._result(self.plan, halted)
            if self.plan.finishes:
                result.nfev.block_until_ready()
        return result

    def with_the_work(self, error: BaseException) -> BaseException:
        """The error that ends the run, with the work so far saved and attached."""
        calls = self.hooks.calls
        # On the host a failure is shared with the other processes before it is raised.
        in_step = self.in_step or not devices.is_shared(self.hooks.mesh)
        if not (calls.has_begun if calls is not None else self.has_run and in_step):
            return error
        result = self.hooks.caller.usable(self._so_far(Status.INTERRUPTED))
        work: dict[str, object] = {"result": result}
        if calls is not None:
            work["evaluated"] = list(calls.answers.values())
        with contextlib.suppress(AttributeError):  # an exception may be frozen
            for name, value in work.items():
                setattr(error, name, value)
            error.add_note(
                "The run so far is in this exception's attribute `result` (at a prompt: "
                f"sys.last_value.result):\n{result!r}"
            )
        self._save()
        return error

    def _segment(self, length: int) -> tuple[Callable[[], Carry], Pulse]:
        carry, pulse = self.programs.advance(self.plan, self.carry, length)
        return _giving(carry), pulse

    def _check_calls(self, interrupts: _Interrupts) -> None:
        """Refuse a generation on the host whose failures may be Ctrl-C's doing."""
        if (calls := self.hooks.calls) is None:
            return
        if devices.greatest(self.hooks.mesh, interrupts.pressed and calls.caught > 0)[0]:
            raise KeyboardInterrupt
        calls.next_generation()

    def _is_called_off(self, callback: Callable[[Result], object]) -> bool:
        result, caller = self._so_far(Status.RUNNING), self.hooks.caller
        self.in_step = True
        with devices.failing_together(self.hooks.mesh, "the callback"), caller.entered():
            is_yes = _is_yes(callback(caller.usable(result)))
        self.in_step = False
        return is_yes

    def _so_far(self, halted: Status) -> Result:
        return self._result(self.plan.replace(finishes=()), halted)

    def _result(self, plan: Plan, halted: Status) -> Result:
        result = self.programs.conclude(plan, self.carry, halted)
        calls = self.hooks.calls
        if calls is not None and calls.failure and np.isinf(result.fun).any():
            return result.replace(failure=calls.failure)
        return result

    def _save(self) -> None:
        if self.hooks.checkpoint is not None and not self.is_saved:
            self.is_saved = True  # a saving that fails is not tried again on the way out
            self.hooks.checkpoint.save(self.plan, self.carry)


def _giving(carry: Carry) -> Callable[[], Carry]:
    return lambda: carry


def _is_yes(answer: PyTree) -> bool:
    """A function may return something by the way, as `file.write` does. That ends no run."""
    leaves = jax.tree.leaves(answer)
    if all(getattr(leaf, "dtype", type(leaf)) in (bool, np.bool_) for leaf in leaves):
        return bool(leaves) and bool(np.all(answer))
    is_number = all(
        isinstance(leaf, int | float | np.number | np.ndarray | Array) for leaf in leaves
    )
    if is_number and not all(np.all(leaf) for leaf in leaves):
        return False
    is_one = is_number and all(np.all(leaf == 1) for leaf in leaves)
    checks.warn(
        f"the callback returned a value of type {type(answer).__name__}, which "
        f"{'ends the run, as it is 1' if is_one else 'is ignored'}. Return True to end the run, "
        "and None or False to continue."
    )
    return is_one
