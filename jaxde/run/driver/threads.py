"""A batch on a CPU, in a part for each core. XLA cannot spread a generation's small kernels."""

import functools
import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import checks
from jaxde.placement import is_on_cpu
from jaxde.precision import Mode
from jaxde.run import loop
from jaxde.run.driver import memory
from jaxde.run.loop import Carry, Plan
from jaxde.tracing.objective import Traced
from jaxde.types import NDArray, PyTree

_LEAST_ROWS = 16  # of a part
_MOST_BYTES = 2**30  # of a batch; joining the parts takes as much again

Segment = tuple[Plan, Carry, np.int32]  # the arguments of `loop.advance`


def may_split(plan: Plan) -> bool:
    """Not if the objective calls Python, which would notice, or LAPACK, which would deadlock."""
    if not isinstance(plan.objective, Traced) or plan.mesh is not None or plan.group_size:
        return False
    program = plan.objective.program
    return is_on_cpu() and not (program.calls_back or program.uses_lapack)


def part_count(rows: int, batch: PyTree) -> int:
    if sum(getattr(a, "nbytes", 0) for a in jax.tree.leaves(batch)) > _MOST_BYTES:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(cores or 1, rows // _LEAST_ROWS), 1)


class Threaded:
    """`loop.advance` for a batch. All its parts share one compilation."""

    def __init__(self, jit: Callable[..., jax.stages.Wrapped]) -> None:
        self._one, self._jit = jax.jit(functools.partial(loop.advance)), jit
        self._programs: dict[Hashable, jax.stages.Compiled] = {}

    def over_trials(self, segment: Segment) -> Carry | None:
        """For arguments that are not traced. None if the batch is better left whole."""
        batched = jax.tree.broadcast((False, True, False), segment)
        return self._in_parts(segment, batched, segment[0].trials or 1)

    def under_vmap(self, segment: Segment) -> Carry:
        """One trial of the caller's batch, such as the fit of one pixel."""
        if _holds_tracers(self._one, segment):
            return self._one(*segment)
        advance = jax.custom_batching.custom_vmap(lambda segment: self._one(*segment))

        @advance.def_vmap
        def batch(rows: int, batched: list, segment: Segment) -> tuple[Carry, PyTree]:
            carry = None if checks.is_traced(segment) else self._in_parts(segment, batched, rows)
            if carry is None:
                axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])
                carry = jax.vmap(self._one, axes)(*segment)
            return carry, jax.tree.map(lambda _: True, carry)

        return advance(segment)

    def _in_parts(self, segment: Segment, batched: PyTree, rows: int) -> Carry | None:
        if (parts := part_count(rows, segment)) == 1:
            return None
        leaves, structure = jax.tree.flatten(segment)
        axes = tuple(0 if flag else None for flag in jax.tree.leaves(batched))
        size, mode = -(-rows // parts), Mode.present()
        # The last part overlaps the one before it, so that all have one size.
        starts = [*range(0, rows - size, size), rows - size]

        def part(start: int) -> list[NDArray]:
            pairs = zip(leaves, axes, strict=True)
            return [
                a if axis is None else _module_for(a).asarray(a)[start : start + size]
                for a, axis in pairs
            ]

        key = structure, axes, tuple(map(jax.typeof, first := part(0)))
        if key not in self._programs:
            mapped = jax.vmap(lambda *row: self._one(*jax.tree.unflatten(structure, row)), axes)
            if _holds_tracers(mapped, first):
                return None
            program = self._jit(mapped).lower(*first).compile()
            memory.check_work(segment[0], memory.footprint(program), copies=len(starts))
            self._programs[key] = program

        def run(start: int) -> Carry:
            with mode.entered():
                return jax.block_until_ready(self._programs[key](*part(start)))

        def joined(*pieces: jax.Array) -> jax.Array:
            xp = _module_for(pieces[0])
            *whole, last = map(xp.asarray, pieces)
            return jax.device_put(xp.concatenate([*whole, last[-rows % size :]]))

        threads = ThreadPoolExecutor(len(starts))
        try:
            return jax.tree.map(joined, *threads.map(run, starts))
        finally:
            threads.shutdown(wait=False)  # Ctrl-C need not wait for them


def _module_for(array: NDArray) -> ModuleType:
    """NumPy needs no compilation to cut and join, but cannot hold a key."""
    return np if isinstance(array.dtype, np.dtype) else jnp


def _holds_tracers(fun: Callable[..., object], arguments: tuple | list) -> bool:
    """As it does if a part of the algorithm has closed over one."""
    return checks.is_traced(jax.make_jaxpr(fun)(*arguments).consts)
