"""Ctrl-C and SIGTERM during a run."""

import contextlib
import ctypes
import dataclasses
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import cast

from jaxde._base import checks
from jaxde._core.result import Result
from jaxde._host.executors import Cutoff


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
def catch_signals(cutoff: Cutoff, saves: bool) -> Iterator[Signals]:
    """Take Ctrl-C, unless the program has its own use for it; and SIGTERM, if the run `saves`."""
    signals = Signals(cutoff)
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                stack.enter_context(_handle(signal.SIGINT, signals.interrupt))
            if saves and signal.getsignal(signal.SIGTERM) is not signal.SIG_IGN:
                stack.enter_context(_handle(signal.SIGTERM, signals.terminate))
        yield signals


def pass_on(ending: Terminated) -> Result:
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
def _handle(number: int, handler: Callable[..., None]) -> Iterator[None]:
    # Python knows nothing of a handler in C, such as that of `jax.distributed`.
    address, code = ctypes.c_void_p, ctypes.c_int
    native = ctypes.PYFUNCTYPE(address, code)(("PyOS_getsig", ctypes.pythonapi))(number)
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before or signal.SIG_DFL)
        ctypes.PYFUNCTYPE(address, code, address)(("PyOS_setsig", ctypes.pythonapi))(number, native)
