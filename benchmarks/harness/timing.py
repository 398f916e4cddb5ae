"""Time several runs against each other.

Each has a fresh process, so its compile time and peak memory are its own. They take turns, one at
a time, so that a slow spell of the machine falls on all of them alike.
"""

import contextlib
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from harness.libraries import Run


class Entry(NamedTuple):
    prepare: Callable[[], Run]  # Called in the worker, so it has to pickle.
    jax_dtype: str | None  # None for a library that does not use JAX.


class Measurement(NamedTuple):
    device: str
    evaluations: int
    warm_seconds: float
    compile_seconds: float
    host_bytes: int  # Growth of the peak resident set over the runs, the compiler's included.
    device_bytes: int | None

    @property
    def nanoseconds_per_evaluation(self) -> float:
        return 1e9 * self.warm_seconds / self.evaluations


def measure_in_turn(entries: dict[Hashable, Entry], repeats: int) -> dict[Hashable, Measurement]:
    """Call each entry once to compile it, then `repeats` times for the median."""
    with contextlib.ExitStack() as stack:
        workers = {name: stack.enter_context(fresh_process()) for name in entries}
        starts = [workers[name].submit(_start, entry) for name, entry in entries.items()]
        for start in starts:
            start.result()
        for seed in range(1 + repeats):
            for worker in workers.values():
                worker.submit(_time_call, seed).result()
        return {name: worker.submit(_summarize).result() for name, worker in workers.items()}


def fresh_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def start_jax(dtype: str, cache: str | None = None):
    """Set JAX up in a worker and return its device. `cache` is a folder for compiled programs."""
    # Or the first worker would take most of a GPU's memory for itself.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    import jax

    jax.config.update("jax_enable_x64", dtype == "float64")
    jax.config.update("jax_enable_compilation_cache", cache is not None)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Starting the backend is no part of any library's compile time.
    return jax.numpy.zeros(1).block_until_ready().device


class _Stopwatch:
    def __init__(self, entry: Entry):
        self.device = start_jax(entry.jax_dtype) if entry.jax_dtype else None
        self.run = entry.prepare()
        self.resident_before = peak_resident_bytes()
        self.calls: list[tuple[float, int]] = []

    def time_call(self, seed: int) -> None:
        start = time.perf_counter()
        evaluations = self.run(seed)
        self.calls.append((time.perf_counter() - start, evaluations))

    def summarize(self) -> Measurement:
        (first_seconds, _), *warm_calls = self.calls
        evaluations = statistics.median_low(count for _, count in warm_calls)
        warm_seconds = evaluations * statistics.median(took / count for took, count in warm_calls)
        device_memory = (self.device and self.device.memory_stats()) or {}
        return Measurement(
            device=self.device.device_kind if self.device else "cpu",
            evaluations=evaluations,
            warm_seconds=warm_seconds,
            compile_seconds=max(first_seconds - warm_seconds, 0.0) if self.device else 0.0,
            host_bytes=peak_resident_bytes() - self.resident_before,
            device_bytes=device_memory.get("peak_bytes_in_use"),
        )


def peak_resident_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


# A worker keeps its compiled run here between its turns.
_stopwatch: _Stopwatch


def _start(entry: Entry) -> None:
    global _stopwatch
    _stopwatch = _Stopwatch(entry)


def _time_call(seed: int) -> None:
    _stopwatch.time_call(seed)


def _summarize() -> Measurement:
    return _stopwatch.summarize()
