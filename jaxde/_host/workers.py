"""Processes that make calls, each of which can be ended alone with all that it has started.

loky starts them. Its executor is not used, since one dead worker breaks the whole of that.
"""

import collections
import contextlib
import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from multiprocessing.connection import Connection, wait
from typing import cast

import cloudpickle
import loky
import psutil
from loky.backend import get_context

from jaxde._host.remote import Ending, Raised, Reseeding, Shipped, attempt, seeds_for

_POLL_SECONDS = 0.05
_EXIT_SECONDS = 2.0  # for an idle worker to tidy up
_THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"


class Workers:
    """So many processes for `fun(*job, *args)`. They get `fun` and `args` once.

    Args:
        timeout: The seconds after which a call is ended.
        x64: JAX's setting in them.
        shared: Objects in the jobs that go with `fun`, so that it knows them for its own.
    """

    def __init__(
        self,
        count: int,
        fun: Callable[..., object],
        args: tuple,
        timeout: float | None,
        x64: bool,
        shared: Sequence[object] = (),
    ) -> None:
        try:
            self._work = cloudpickle.dumps((Reseeding(fun, shared), args, shared))
        except Exception as error:
            raise TypeError(
                f"fun, args or a Choice cannot be sent to a worker process: {error}. Open files, "
                "connections and locks inside fun, or use threads: on_host(fun, "
                "ThreadPoolExecutor(n)), with no timeout."
            ) from error
        threads = dict.fromkeys(_THREADS, str(max(loky.cpu_count() // count, 1)))
        is_free = count > 1 and os.environ.keys().isdisjoint(_THREADS)
        self._environment = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": str(int(x64))}
        self._environment |= threads if is_free else {}
        self._timeout, self._shared, self._seeds = timeout, shared, seeds_for(fun, args, shared)
        self._all = [_Worker(self._environment) for _ in range(count)]
        for worker in self._all:
            worker.send(self._work)

    def ended(
        self, jobs: Sequence[tuple], is_over: Callable[[], bool]
    ) -> Generator[tuple[int, Ending]]:
        """The number of each job as it ends. Once `is_over`, those that run are killed."""
        waiting, is_last = collections.deque(enumerate(jobs)), False
        try:
            while not is_last and (waiting or self._busy()):
                if not (is_last := is_over()):
                    self._hand_out(waiting)
                    wait([worker.connection for worker in self._all], _POLL_SECONDS)
                for worker in self._all:
                    job, ending = worker.job, worker.poll(self._timeout)
                    if job is not None and ending is not None:
                        yield job, ending
        finally:
            for worker in self._busy():
                worker.end()

    def close(self) -> None:
        idle = [worker for worker in self._all if worker.is_free]
        try:
            for worker in idle:
                worker.send(b"")
            deadline = time.monotonic() + _EXIT_SECONDS
            while any(worker.is_free for worker in idle) and time.monotonic() < deadline:
                time.sleep(0.005)
        finally:
            for worker in self._all:
                worker.end()

    def _busy(self) -> list["_Worker"]:
        return [worker for worker in self._all if worker.job is not None]

    def _hand_out(self, waiting: collections.deque[tuple[int, tuple]]) -> None:
        for place, worker in enumerate(self._all):
            if worker.connection.closed and worker.is_starting:
                raise RuntimeError(
                    f"a worker ended with exit code {worker.code} before its first call. See its "
                    "output; what fun imports may have crashed it."
                )
            if worker.connection.closed:
                self._all[place] = _Worker(self._environment)
                self._all[place].send(self._work)
            elif waiting and worker.is_free:
                number, job = waiting.popleft()
                worker.begin(number, _pickled((next(self._seeds), *job), self._shared))


def isolated(timeout: float | None, x64: bool, fun: Callable[..., object], *job: object) -> Ending:
    """`attempt`, in a process of its own."""
    with contextlib.closing(Workers(1, fun, job, timeout, x64)) as workers:
        ending = kind, value, seconds = next(workers.ended([()], lambda: False))[1]
    return (kind, Raised(cast(list, value)), seconds) if kind == "exception" else ending


class _Worker:
    """One process.

    Attributes:
        job: The number of the one that it works on.
        is_starting: Whether it has yet to load the function.
    """

    def __init__(self, environment: dict[str, str]) -> None:
        context, here = get_context("loky"), multiprocessing.current_process()
        self.connection, connection = context.Pipe()
        lifeline, self._lifeline = context.Pipe(duplex=False)
        pipes = connection, lifeline
        self._process = context.Process(target=Shipped(_serve), args=pipes, env=environment)
        # Dask's workers are daemons, which may start no process. Ours cannot outlive them.
        # The lock is kept on the process, since each call there has its own copy of this module.
        with connection, lifeline, vars(here).setdefault("_jaxde_lock", threading.Lock()):
            was_daemon, here.daemon, self._process.daemon = here.daemon, False, False
            try:
                self._process.start()
            finally:
                here.daemon = was_daemon
        self.job: int | None = None
        self.is_starting, self._began = True, 0.0

    @property
    def is_free(self) -> bool:
        return self.job is None and not self.is_starting and self._process.is_alive()

    @property
    def code(self) -> int | None:
        return self._process.exitcode

    def send(self, data: bytes) -> None:
        with contextlib.suppress(OSError):  # `poll` finds that it is dead
            self.connection.send_bytes(data)

    def begin(self, number: int, job: bytes) -> None:
        self.send(job)
        self.job, self._began = number, time.monotonic()

    def poll(self, timeout: float | None) -> Ending | None:
        """How its job has ended, if it has. A dead or late worker is ended for good."""
        is_alive, seconds = self._process.is_alive(), time.monotonic() - self._began
        try:
            data = self.connection.recv_bytes() if self.connection.poll() else None
        except (EOFError, OSError):
            data, is_alive = None, False
            self._process.join(_EXIT_SECONDS)  # for its own exit code
        if data is not None:
            ending, was_starting = pickle.loads(data), self.is_starting
            if was_starting and ending[0] == "exception":
                ending[1][0].add_note("A worker could not load fun or args.")
                raise ending[1][0]
            self.job, self.is_starting = None, False
            return ending
        if is_alive and (self.job is None or timeout is None or seconds < timeout):
            return None
        self.end()
        return ("timeout", timeout, seconds) if is_alive else ("crash", self.code, seconds)

    def end(self) -> None:
        if not self.connection.closed:
            _kill(self._process.pid, self._process.is_alive())
            self._process.join()
            self.connection.close()
            self._lifeline.close()
            self.job = None


def _serve(connection: Connection, lifeline: Connection) -> None:
    _guard(connection, lifeline)
    with contextlib.suppress(EOFError, OSError):
        data, work = connection.recv_bytes(), []
        _answer(connection, attempt(lambda: work.extend(pickle.loads(data))))
        while job := connection.recv_bytes():
            fun, args, shared = work
            _answer(connection, attempt(fun, *_unpickled(job, shared), *args))


def _pickled(job: tuple, shared: Sequence[object]) -> bytes:
    places = {id(one): place for place, one in enumerate(shared)}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, one: object) -> int | None:
            return places.get(id(one))

    Pickler(file := io.BytesIO()).dump(job)
    return file.getvalue()


def _unpickled(job: bytes, shared: Sequence[object]) -> tuple:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return shared[place]

    return Unpickler(io.BytesIO(job)).load()


def _answer(connection: Connection, ending: Ending) -> None:
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    try:
        data = cloudpickle.dumps(ending)
    except Exception:  # no cost is like that, so it is refused there by its text
        data = pickle.dumps(("returned", repr(ending[1]), ending[2]))
    connection.send_bytes(data)


def _guard(connection: Connection, lifeline: Connection) -> None:
    """See to it that this worker and its programs end when the run does, even by SIGKILL."""
    worker = os.getpid()

    def watch() -> None:
        try:
            wait([lifeline])
            _kill(worker, True)
        finally:
            os._exit(1)

    if sys.platform == "win32":
        threading.Thread(target=watch, daemon=True).start()
        return
    os.setsid()  # a group that can be killed as one, and that Ctrl-C does not reach
    if os.fork() == 0:  # a thread would wait for the GIL, which a call that hangs may hold
        connection.close()
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        watch()


def _kill(worker: int, is_alive: bool) -> None:
    """Its descendants may have left its group, and members of its group may be orphans."""
    doomed: list[psutil.Process] = []
    with contextlib.suppress(psutil.Error):
        if is_alive:
            doomed = [process := psutil.Process(worker)]
            doomed += process.children(recursive=True)
    for process in doomed[::-1] if sys.platform == "win32" else doomed:
        if process.pid != os.getpid():
            with contextlib.suppress(psutil.Error):
                process.kill()
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(worker, signal.SIGKILL)


cloudpickle.register_pickle_by_value(sys.modules[__name__])
