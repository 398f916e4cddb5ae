"""Calls in the caller's thread or in an executor, and when they are given up."""

import _thread
import contextlib
import dataclasses
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future

from jaxde._host import workers
from jaxde._host.workers import Ending, Endings, Shipped

_GRACE_SECONDS = 1.0  # in which a generation may still end as a whole
_POLL_SECONDS = 0.1

# It calls `fun(*job)` for each job, and gives their numbers as they end, until `is_over()`.
Runner = Callable[[Sequence[tuple], Callable[[], bool]], Endings]


class CutOff(BaseException):
    """Raised inside a call in the caller's thread."""


@dataclasses.dataclass
class Cutoff:
    """The clock of a run, and the signals that it has had."""

    seconds: float | None = None  # `max_seconds`
    deadline: float | None = None
    is_for_each_ask: bool = False  # whether it starts anew each time, as it does after the search
    is_interrupted: bool = False  # by Ctrl-C
    is_terminated: bool = False  # by SIGTERM
    is_calling: bool = False  # whether `fun` runs in this thread
    has_struck: bool = False  # whether `CutOff` was raised in it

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


@dataclasses.dataclass(frozen=True)
class InThread:
    """One call after another."""

    fun: Callable
    cutoff: Cutoff

    def __call__(self, jobs: Sequence[tuple], is_over: Callable[[], bool]) -> Endings:
        cutoff = self.cutoff
        for number, job in enumerate(jobs):
            if is_over():
                return
            try:
                cutoff.is_calling = True
                ending = workers.attempt(self.fun, *job)
                cutoff.is_calling = False
            except CutOff:
                return
            finally:
                cutoff.is_calling = False
            if cutoff.has_struck:  # `fun` has caught it, and may have returned anything
                return
            yield number, ending


class InExecutor:
    """The user's. Only a process can be ended, so with a timeout each call gets its own there."""

    def __init__(
        self, executor: Executor, fun: Callable, timeout: float | None, x64: bool, shared: Sequence
    ) -> None:
        call: tuple = Shipped(workers.call_reseeded), fun
        if timeout is None:
            call = Shipped(workers.attempt), *call
        else:
            call = Shipped(workers.attempt_in_process), timeout, x64, *call
        seeds = workers.seeds_for(fun, shared)
        self._submit = lambda job: executor.submit(*call, next(seeds), *job)

    def __call__(self, jobs: Sequence[tuple], is_over: Callable[[], bool]) -> Endings:
        suspects = []
        for number, ending in self._run(dict(enumerate(jobs)), is_over):
            if ending[0] == "crash" and ending[1] is None and len(jobs) > 1:
                suspects.append(number)
            else:
                yield number, ending
        # A worker takes all its calls with it. Alone, only the guilty one kills it again.
        for number in suspects:
            yield from self._run({number: jobs[number]}, is_over)

    def _run(self, jobs: dict[int, tuple], is_over: Callable[[], bool]) -> Endings:
        futures: dict[Future, int] = {}
        ended, began = queue.SimpleQueue[Future](), time.monotonic()
        try:
            for number, job in () if is_over() else jobs.items():
                future = self._submit(job)
                futures[future] = number
                future.add_done_callback(ended.put)
            while futures and not (is_over() and ended.empty()):
                with contextlib.suppress(queue.Empty):
                    future = ended.get(timeout=_POLL_SECONDS)
                    yield futures.pop(future), _ending_of(future, time.monotonic() - began)
        finally:
            for future in futures:
                future.cancel()


def _ending_of(future: Future, seconds: float) -> Ending:
    try:
        return future.result()
    except (BrokenExecutor, CancelledError):  # that is no point's failure
        raise
    except Exception as error:  # the executor's own, since `attempt` returns those of `fun`
        is_crash = type(error).__name__ == "KilledWorker"  # Dask's
        return ("crash", None, seconds) if is_crash else ("exception", [error], seconds)
