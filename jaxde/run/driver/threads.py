"""A batch on a CPU, in a part for each core. XLA cannot spread a generation's small kernels."""

import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic

import jax
import numpy as np

from jaxde.precision import Mode
from jaxde.types import PyTree, T

_LEAST_ROWS = 16  # of a part
_MOST_BYTES = 2**30  # of a batch; joining the parts takes as much again


def part_count(rows: int, batch: PyTree) -> int:
    if sum(getattr(a, "nbytes", 0) for a in jax.tree.leaves(batch)) > _MOST_BYTES:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(cores or 1, rows // _LEAST_ROWS), 1)


class Threaded(Generic[T]):
    """`jit(vmap(fun))` for arguments that are not traced. All parts share one compilation."""

    def __init__(self, fun: Callable[..., T], jit: Callable[..., jax.stages.Wrapped]) -> None:
        self._fun, self._jit = fun, jit
        self._programs: dict[Hashable, jax.stages.Compiled] = {}

    def __call__(
        self,
        args: tuple,
        batched: PyTree,
        rows: int,
        parts: int,
        check: Callable[[jax.stages.Compiled], object],
    ) -> T:
        """`batched` has a flag for each leaf. `check` may refuse the program of a part."""
        leaves, structure = jax.tree.flatten(args)
        flags, size = tuple(jax.tree.leaves(batched)), -(-rows // parts)
        # The last part overlaps the one before it, so that all have one size.
        starts = [*range(0, rows - size, size), rows - size]

        def flat(*leaves: object) -> T:
            return self._fun(*jax.tree.unflatten(structure, leaves))

        def part(start: int) -> list:
            pairs = zip(leaves, flags, strict=True)
            return [np.asarray(a)[start : start + size] if flag else a for a, flag in pairs]

        key = structure, flags, tuple(map(jax.typeof, part(0)))
        if (program := self._programs.get(key)) is None:
            mapped = jax.vmap(flat, tuple(0 if flag else None for flag in flags))
            check(program := self._jit(mapped).lower(*part(0)).compile())
            self._programs[key] = program
        mode = Mode.present()

        def run(start: int) -> T:
            with mode.entered():
                return jax.device_get(program(*part(start)))

        def joined(*pieces: np.ndarray) -> jax.Array:
            return jax.device_put(np.concatenate([*pieces[:-1], pieces[-1][-rows % size :]]))

        with ThreadPoolExecutor(len(starts)) as threads:
            return jax.tree.map(joined, *threads.map(run, starts))
