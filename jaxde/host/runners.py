"""Where the calls are made: in the caller's thread, in an executor, or in processes of our own."""

import concurrent.futures
import dataclasses
import functools
import queue
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Protocol

from jaxde.host.cutoff import CutOff, Cutoff
from jaxde.host.remote import Ending, Shipped, attempt, reseeded
from jaxde.types import UserFunction

_POLL_SECONDS = 0.1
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
        from jaxde.host.workers import isolated  # loky is slow to import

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
