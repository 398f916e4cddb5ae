"""Where the calls are made, and when those of a generation are given up."""

import _thread
import concurrent.futures
import contextlib
import dataclasses
import functools
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Protocol

from jaxde._base.types import UserFunction
from jaxde._host.remote import Ending, Shipped, attempt, reseeded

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
    def enforce(self) -> Iterator[None]:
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


_NOT_OF_THE_POINT = concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError

Endings = Generator[tuple[int, Ending]]


class Runner(Protocol):
    def ended(self, jobs: Sequence[tuple], is_over: Callable[[], bool]) -> Endings:
        """Call `fun(*job, *args)`, and give each job's number as it ends, until it `is_over`."""


@dataclasses.dataclass(frozen=True)
class InThread:
    """One call after another."""

    fun: UserFunction
    args: tuple
    cutoff: Cutoff

    def ended(self, jobs: Sequence[tuple], is_over: Callable[[], bool]) -> Endings:
        cutoff = self.cutoff
        for number, job in enumerate(jobs):
            if is_over():
                return
            try:
                cutoff.is_calling = True
                ending = attempt(self.fun, *job, *self.args)
                cutoff.is_calling = False
            except CutOff:
                return
            finally:
                cutoff.is_calling = False
            if cutoff.has_struck:  # `fun` has caught it, and may have returned anything
                return
            yield number, ending


@dataclasses.dataclass(frozen=True)
class InExecutor:
    """The user's. Only a process can be ended, so with a timeout each call gets its own there."""

    executor: concurrent.futures.Executor
    fun: UserFunction
    args: tuple
    timeout: float | None
    x64: bool
    seeds: Iterator[object]

    def ended(self, jobs: Sequence[tuple], is_over: Callable[[], bool]) -> Endings:
        suspects = []
        for number, ending in self._together(dict(enumerate(jobs)), is_over):
            if ending[0] == "crash" and ending[1] is None and len(jobs) > 1:
                suspects.append(number)
            else:
                yield number, ending
        # A worker takes all its calls with it. Alone, only the guilty one kills it again.
        for number in suspects:
            yield from self._together({number: jobs[number]}, is_over)

    @functools.cached_property
    def _wrapper(self) -> tuple:
        if self.timeout is None:
            return Shipped(attempt), Shipped(reseeded)
        from jaxde._host.workers import isolated  # loky is slow to import

        return Shipped(isolated), self.timeout, self.x64, Shipped(reseeded)

    def _together(self, jobs: dict[int, tuple], is_over: Callable[[], bool]) -> Endings:
        futures: dict[concurrent.futures.Future, int] = {}
        ended: queue.SimpleQueue = queue.SimpleQueue()
        began = time.monotonic()
        try:
            for number, job in () if is_over() else jobs.items():
                call = self.fun, next(self.seeds), *job, *self.args
                future = self.executor.submit(*self._wrapper, *call)
                futures[future] = number
                future.add_done_callback(ended.put)
            while futures and not (is_over() and ended.empty()):
                try:
                    future = ended.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                yield futures.pop(future), _ending(future, time.monotonic() - began)
        finally:
            for future in futures:
                future.cancel()


def _ending(future: concurrent.futures.Future, seconds: float) -> Ending:
    try:
        return future.result()
    except _NOT_OF_THE_POINT:
        raise
    except Exception as error:  # the executor's own, since `attempt` returns those of `fun`
        if type(error).__name__ == "KilledWorker":  # Dask's
            return "crash", None, seconds
        return "exception", [error], seconds
