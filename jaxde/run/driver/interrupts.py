"""Ctrl-C, put off until the run is at a place where it can stop whole."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator


@dataclasses.dataclass
class Interrupts:
    """Whether Ctrl-C was pressed. The first press is only noted, as long as the run is patient."""

    pressed: bool = False
    patient: bool = True

    def __call__(self, *_: object) -> None:
        again, self.pressed = self.pressed, True
        if again or not self.patient:
            raise KeyboardInterrupt


@contextlib.contextmanager
def noted_interrupts() -> Iterator[Interrupts]:
    """Take over Ctrl-C, unless the program has its own use for it."""
    interrupts = Interrupts()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupts
        return
    signal.signal(signal.SIGINT, interrupts)
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
