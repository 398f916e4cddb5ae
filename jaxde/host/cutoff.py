"""When the calls of a generation are given up: at `max_seconds`, and on SIGTERM."""

import _thread
import contextlib
import dataclasses
import signal
import sys
import threading
import time
from collections.abc import Iterator

_GRACE_SECONDS = 1.0  # in which a generation may still end as a whole
_POLL_SECONDS = 0.1


class CutOff(BaseException):
    """Raised inside a call in the caller's thread."""


@dataclasses.dataclass
class Cutoff:
    """The clock of a run, and the signals that it has had.

    Attributes:
        seconds: `max_seconds`.
        is_for_each_ask: Whether it starts anew each time, as it does after the search.
        is_interrupted, is_terminated: Whether Ctrl-C has been pressed, and SIGTERM has come.
        is_calling, has_struck: Whether `fun` runs in this thread, and `CutOff` was raised in it.
    """

    seconds: float | None = None
    deadline: float | None = None
    is_for_each_ask: bool = False
    is_interrupted: bool = False
    is_terminated: bool = False
    is_calling: bool = False
    has_struck: bool = False

    @property
    def is_signalled(self) -> bool:
        return self.is_interrupted or self.is_terminated

    def start(self) -> None:
        """Start the clock, unless it runs."""
        if self.seconds is not None and (self.deadline is None or self.is_for_each_ask):
            self.has_struck = False
            self.deadline = time.monotonic() + self.seconds

    def is_due(self) -> bool:
        is_late = self.deadline is not None and time.monotonic() > self.deadline + _GRACE_SECONDS
        return is_late or self.is_terminated

    @contextlib.contextmanager
    def striking(self) -> Iterator[None]:
        """Meanwhile, end a call in this thread once that is due. Only the main thread allows it."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        # Not SIGALRM or SIGINT, for which `fun` and its program may have uses of their own.
        number = signal.SIGABRT if sys.platform == "win32" else signal.SIGURG
        main, done = threading.get_ident(), threading.Event()

        def strike(*_: object) -> None:
            if self.is_calling and self.is_due():
                self.has_struck = True
                raise CutOff

        def watch() -> None:
            pause = _POLL_SECONDS
            while not done.wait(pause):
                if self.is_calling and self.is_due():
                    pause = _GRACE_SECONDS  # time for `fun` to tidy up
                    if sys.platform == "win32":
                        _thread.interrupt_main(number)
                    else:
                        signal.pthread_kill(main, number)

        before = signal.signal(number, strike)
        (watcher := threading.Thread(target=watch, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
            signal.signal(number, before or signal.SIG_DFL)
