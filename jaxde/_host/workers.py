"""Calls in other processes: the workers, and what travels there and back.

The module itself travels by value and imports nothing of jaxde's, so no worker loads JAX. loky
starts the workers. Its executor is not used, since one dead worker breaks the whole of that.
"""

import collections
import contextlib
import copy
import functools
import gc
import io
import itertools
import multiprocessing
import os
import pickle
import random
import re
import signal
import site
import sys
import threading
import time
import traceback
from collections.abc import Callable, Generator, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from types import CodeType, FunctionType
from typing import Any

import cloudpickle
import numpy as np
import psutil

_POLL_SECONDS = 0.05
_EXIT_SECONDS = 2.0  # for an idle worker to tidy up
_THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
_GENERATORS = np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random

# How a call ended, what came of it, and its seconds: "returned" with the value, "exception" with a
# list of the error, "timeout" with the limit, or "crash" with the exit code if that is known.
Ending = tuple[str, Any, float]
Endings = Generator[tuple[int, Ending]]  # each with the number of its job


def attempt(fun: Callable[..., object], *arguments: object) -> Ending:
    began = time.perf_counter()
    try:
        returned = fun(*arguments)
    except Exception as error:
        return "exception", Raised([error]), time.perf_counter() - began
    if not isinstance(returned, float):  # the next call may write to the same arrays
        with contextlib.suppress(Exception):  # what cannot be copied is no cost, and is refused
            returned = copy.deepcopy(returned)
    return "returned", returned, time.perf_counter() - began


class Workers:
    """So many processes for `fun(*job)`, with `x64` as JAX's setting in them.

    The `shared` objects go there once, with `fun`, which so knows them in a job for its own.
    """

    def __init__(
        self, count: int, fun: Callable, timeout: float | None, x64: bool, shared: Sequence = ()
    ) -> None:
        try:
            self._work = cloudpickle.dumps((Reseeding(fun, shared), shared))
        except Exception as error:
            raise TypeError(
                f"fun, args or a Choice cannot be sent to a worker process: {error}. Open files, "
                "connections and locks inside fun, or use threads: on_host(fun, "
                "ThreadPoolExecutor(n)), with no timeout."
            ) from error
        self._environment = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": str(int(x64))}
        if count > 1 and os.environ.keys().isdisjoint(_THREADS):
            self._environment |= dict.fromkeys(_THREADS, str(max(count_cores() // count, 1)))
        self._timeout, self._shared, self._seeds = timeout, shared, seeds_for(fun, shared)
        self._all = [_Worker(self._environment) for _ in range(count)]
        for worker in self._all:  # only now, so that they start side by side
            worker.send(self._work)

    def __call__(self, jobs: Sequence[tuple], is_over: Callable[[], bool]) -> Endings:
        """Once `is_over`, the jobs that run are killed."""
        waiting, is_last = collections.deque(enumerate(jobs)), False
        try:
            while not is_last and (waiting or any(w.job is not None for w in self._all)):
                if not (is_last := is_over()):
                    self._hand_out(waiting)
                    wait([worker.connection for worker in self._all], _POLL_SECONDS)
                for worker in self._all:
                    job, ending = worker.job, worker.poll(self._timeout)
                    if job is not None and ending is not None:
                        yield job, ending
        finally:
            for worker in self._all:
                if worker.job is not None:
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
                worker.job, job = waiting.popleft()
                worker.send(_dump_job((next(self._seeds), *job), self._shared))
                worker.began = time.monotonic()


def count_cores() -> int:
    """Those that a container or a scheduler allows."""
    import loky  # it is slow to import

    return loky.cpu_count()


def attempt_in_process(timeout: float | None, x64: bool, fun: Callable, *job: object) -> Ending:
    """`attempt`, in a process of its own."""
    with contextlib.closing(Workers(1, fun, timeout, x64, job)) as workers:
        ending = kind, value, seconds = next(workers([job], lambda: False))[1]
    return (kind, Raised(value), seconds) if kind == "exception" else ending


class _Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        from loky.backend import get_context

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
        self.job: int | None = None  # the number of the one that it works on
        self.is_starting, self.began = True, 0.0  # it is starting until it has loaded `fun`

    @property
    def is_free(self) -> bool:
        return self.job is None and not self.is_starting and self._process.is_alive()

    def send(self, data: bytes) -> None:
        with contextlib.suppress(OSError):  # `poll` finds that it is dead
            self.connection.send_bytes(data)

    def poll(self, timeout: float | None) -> Ending | None:
        """How its job has ended, if it has. A dead or late worker is ended for good."""
        is_alive, seconds = self._process.is_alive(), time.monotonic() - self.began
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
            self.code = self._process.exitcode
            self.connection.close()
            self._lifeline.close()
            self.job = None


def _serve(connection: Connection, lifeline: Connection) -> None:
    _guard(connection, lifeline)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return shared[place]

    with contextlib.suppress(EOFError, OSError):
        data, work = connection.recv_bytes(), []
        _answer(connection, attempt(lambda: work.extend(pickle.loads(data))))
        while job := connection.recv_bytes():
            fun, shared = work
            _answer(connection, attempt(fun, *Unpickler(io.BytesIO(job)).load()))


def _dump_job(job: tuple, shared: Sequence[object]) -> bytes:
    places = {id(one): place for place, one in enumerate(shared)}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, one: object) -> int | None:
            return places.get(id(one))

    Pickler(file := io.BytesIO()).dump(job)
    return file.getvalue()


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


def seeds_for(*roots: object) -> Iterator[object]:
    """One for each call of a run. Each becomes a tuple if it is pickled, as `fun` then is too."""

    @functools.cache
    def of_run() -> list[int]:  # this advances the originals, so that the next run differs
        return [*map(_draw, _find_generators(roots))] or [*os.urandom(8)]

    return (_Deferred(lambda n=n: (tuple, ([n, *of_run()],))) for n in itertools.count())


class Reseeding:
    """`fun`, with a seed as a first argument, so that its copies do not draw the same numbers."""

    def __init__(self, fun: Callable[..., object], shared: object = ()) -> None:
        self._fun, self._shared, self._calls = fun, shared, 0
        self._starts: dict[object, int] = {}

    def __call__(self, seed: object, *arguments: object) -> object:
        if isinstance(seed, tuple):
            self._calls += 1
            if self._calls.bit_count() == 1:  # now and then, since `fun` may make one and keep it
                found = _find_generators((self._fun, self._shared, arguments))
                self._starts = {one: _draw(one) for one in found} | self._starts
            for one, start in self._starts.items():
                if isinstance(one, np.random.BitGenerator):
                    type(one).__init__(one, [start, *seed])
                elif isinstance(one, np.random.RandomState):  # it makes normal numbers in pairs
                    one.set_state(one.get_state(legacy=False) | {"has_gauss": 0})
                elif isinstance(one, random.Random):
                    one.seed(f"{start}{seed}")
            # A fork copies the global ones too, and an import may seed them.
            np.random.seed([np.random.randint(2**31), *seed])
            random.seed(f"{random.random()}{seed}")
        return self._fun(*arguments)


def call_reseeded(fun: Callable[..., object], *arguments: object) -> object:
    return Reseeding(fun)(*arguments)


def _draw(generator: object) -> int:
    if isinstance(generator, np.random.BitGenerator):
        return generator.random_raw() % 2**32
    return generator.getrandbits(32) if isinstance(generator, random.Random) else 0


def _find_generators(roots: tuple) -> list[object]:
    """All that objects refer to, short of a search through the libraries that they use."""
    found, seen = [roots], set[int]()
    installed = os.path.dirname(os.__file__), *site.getsitepackages()

    def names_in(code: CodeType) -> list[str]:
        return sum((names_in(c) for c in code.co_consts if type(c) is CodeType), [*code.co_names])

    def is_library(scope: dict) -> bool:
        is_installed = str(scope.get("__file__")).startswith(installed) or scope is vars(sys)
        return is_installed and scope.get("__name__") != "__main__"  # a worker's is installed

    for one in found:
        parts = gc.get_referents(one)
        if isinstance(one, FunctionType):
            parts = [*map(one.__globals__.get, names_in(one.__code__))]
            if is_library(one.__globals__):
                parts = [part for part in parts if isinstance(part, _GENERATORS)]
            parts += one.__closure__, one.__defaults__, one.__kwdefaults__, vars(one)
        module = sys.modules.get(one.__module__) if isinstance(one, type) else None
        if is_library(one if type(one) is dict else getattr(module, "__dict__", {})):
            continue
        found += {id(a): a for a in parts if gc.is_tracked(a) and id(a) not in seen}.values()
        seen.update(map(id, filter(gc.is_tracked, parts)))
    return [one for one in found if isinstance(one, _GENERATORS)]


class Shipped:
    """A function that any executor can pickle."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function, self._pickled = function, cloudpickle.dumps(function)
        self.__name__ = function.__name__

    def __call__(self, *arguments: object) -> object:
        return self._function(*arguments)

    def __reduce__(self) -> tuple:
        return pickle.loads, (self._pickled,)


class Raised(list[Exception]):
    """Holds an error. Pickle would lose its traceback, and cannot rebuild every kind."""

    def __reduce__(self) -> tuple:
        (error,) = self
        kind, where = type(error), "".join(traceback.format_tb(error.__traceback__)[1:])
        notes = [*getattr(error, "__notes__", []), f"In the worker:\n{where}".rstrip()]
        vars(error)["__notes__"] = notes
        words: dict[str, object] = {"args": (str(error),), "__notes__": notes}

        def rebuild(kind: type, attributes: dict) -> _Deferred:
            return _Deferred(lambda: (kind.__new__, (kind,), attributes))

        # As it is; without its `__init__`; without its attributes; as a class that it derives from.
        forms = [error, rebuild(kind, vars(error) | {"args": error.args})]
        forms += [rebuild(base, words) for base in kind.__mro__ if issubclass(base, Exception)]
        for form, dumps in itertools.product(forms, (pickle.dumps, cloudpickle.dumps)):
            with contextlib.suppress(Exception):
                if _words(pickle.loads(data := dumps([form]))[0]) == _words(error):
                    return pickle.loads, (data,)
        raise error


def _words(error: Exception) -> str:
    return re.sub("0x[0-9a-f]+", "", str(error))  # a copy has another address


class _Deferred:
    """It arrives as another object, which is described only once it is pickled."""

    def __init__(self, reduce: Callable[..., tuple]) -> None:
        self._reduce = reduce

    def __reduce__(self) -> tuple:
        return self._reduce()


cloudpickle.register_pickle_by_value(sys.modules[__name__])
