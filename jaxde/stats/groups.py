"""Many trials through one compiled program, in groups that fit and that the cores take in turn."""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxde._base import compiling, placement
from jaxde._base.placement import capacity, format_bytes
from jaxde._base.precision import Mode
from jaxde._base.types import PyTree, T
from jaxde._objective.program import Lifted, LRUCache, lift
from jaxde._run import memory
from jaxde._run.programs import core_count

_FILLED = 0.8  # of the free memory, which is seldom in one piece
_PROGRAMS: LRUCache[jax.stages.Compiled] = LRUCache(8)


class Job(NamedTuple):
    """The arguments of some trials: those that they share, and arrays with a row for each."""

    common: tuple
    rows: tuple

    @property
    def trials(self) -> int:
        return len(self.rows[0])

    def group(self, start: int, size: int) -> tuple:
        """Filled up with copies of the last trial."""
        places = np.minimum(np.arange(start, start + size), self.trials - 1)
        return self.common, jax.tree.map(lambda a: a[places], self.rows)


def run_in_groups(
    run: Callable[..., T], jobs: Sequence[Job], size: int
) -> Generator[T, None, None]:
    """For each job as it ends, `run(*common, *row)` of all its trials, at most `size` at once."""
    mode, example = Mode.present(), jobs[0].group(0, size)
    trace = lift(lambda common, rows: jax.vmap(functools.partial(run, *common))(*rows), example)
    program, trace = _compile(trace, example), jax.device_put(trace)
    need, room = max(sum(memory.footprint(program)), 1), capacity(placement.device())
    if need > _FILLED * room and size > 1:
        parts = math.ceil(min(need / max(_FILLED * room, 1), size))
        yield from run_in_groups(run, jobs, -(-size // parts))
        return
    if need > room:
        raise ValueError(
            f"one trial needs at least {format_bytes(need)}, and the device has "
            f"{format_bytes(room)} free. Do less at once with chunked(fun, size), or lower "
            "population_size."
        )

    def run_group(group: tuple[Job, int]) -> T:
        with mode.enter():  # JAX's settings belong to a thread
            return jax.device_get(program(trace, *group[0].group(group[1], size)))

    groups = [(job, start) for job in jobs for start in range(0, job.trials, size)]
    # JAX's batched LAPACK calls wait for the pool that they run in, so several at once deadlock.
    is_serial = not placement.is_on_cpu() or trace.program.uses_lapack
    threads = ThreadPoolExecutor(1 if is_serial else int(min(core_count(), room / need)))
    try:
        results = threads.map(run_group, groups)
        for job in jobs:
            yield _join(list(itertools.islice(results, -(-job.trials // size))), job.trials)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)  # Ctrl-C need not wait for them


def _compile(trace: Lifted, example: tuple) -> jax.stages.Compiled:
    """Once for all traces that differ only in their numbers."""

    def run(trace: Lifted, *inputs: PyTree) -> PyTree:
        return trace(*inputs, is_tuned=False)

    jitted = jax.jit(run, compiler_options=compiling.for_same_bits())
    key = trace.program, jax.tree.structure(example), Mode.present()
    return _PROGRAMS.get(key, lambda: jitted.lower(trace, *example).compile())


def _join(groups: list[T], trials: int) -> T:
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:trials], *groups)
