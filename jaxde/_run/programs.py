"""The compiled programs of a run: one trial's loop, over trials, threads, groups and devices."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxde._base import checks, devices, placement
from jaxde._base.compiling import CompilerOptions
from jaxde._base.precision import Mode
from jaxde._base.pytree import index_leaves
from jaxde._base.types import NDArray, PyTree, T
from jaxde._core import Outcome, Status, loop
from jaxde._core.loop import Carry, Plan
from jaxde._core.result import Result
from jaxde._host.objective import HostObjective
from jaxde._host.stepwise import Stepper, Stepwise
from jaxde._objective.program import LRUCache
from jaxde._objective.reach import marks_of_parts
from jaxde._objective.traced import Traced
from jaxde._objective.wrappers import over_devices, pad_rows
from jaxde._run import accelerators, memory
from jaxde._run.apart import Apart
from jaxde._run.progress import Progress
from jaxde._space.layout import arrange_values, ungroup_variables
from jaxde._storage.origins import Origin

_LEAST_ROWS = 16  # of a part
_MOST_BYTES = 2**30  # of a batch; joining the parts takes as much again

Segment = tuple[Plan, np.int32, Carry]  # the arguments of `loop.advance`
Stepping = Stepper[tuple[Plan, Carry], Progress]


def may_split(plan: Plan) -> bool:
    """Not if the objective calls Python, which would notice, or LAPACK, which would deadlock."""
    if not isinstance(plan.objective, Traced) or plan.mesh is not None or plan.group_size:
        return False
    program = plan.objective.program
    return placement.is_on_cpu() and not (program.calls_back or program.uses_lapack)


def part_count(rows: int, batch: PyTree) -> int:
    if memory.count_bytes(batch) > _MOST_BYTES:
        return 1
    return max(min(core_count(), rows // _LEAST_ROWS), 1)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threaded:
    """`loop.advance` for a batch. All its parts share one compilation."""

    def __init__(self, jit: Callable[..., jax.stages.Wrapped]) -> None:
        self._one, self._jit = jax.jit(functools.partial(loop.advance)), jit
        self._programs: dict[Hashable, jax.stages.Compiled] = {}

    def over_trials(self, segment: Segment) -> Carry | None:
        """For arguments that are not traced. None if the batch is better left whole."""
        batched = jax.tree.broadcast((False, False, True), segment)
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
            with mode.enter():
                return jax.block_until_ready(self._programs[key](*part(start)))

        def join(*pieces: jax.Array) -> NDArray:
            xp = _module_for(pieces[0])
            *whole, last = map(xp.asarray, pieces)
            return xp.concatenate([*whole, last[-rows % size :]])

        threads = ThreadPoolExecutor(len(starts))
        try:
            return jax.device_put(jax.tree.map(join, *threads.map(run, starts)))
        finally:
            threads.shutdown(wait=False)  # Ctrl-C need not wait for them


def _module_for(array: NDArray) -> ModuleType:
    """NumPy needs no compilation to cut and join, but cannot hold a key."""
    return np if isinstance(array.dtype, np.dtype) else jnp


def _holds_tracers(fun: Callable[..., object], arguments: tuple | list) -> bool:
    """As it does if a part of the algorithm has closed over one."""
    return checks.is_traced(jax.make_jaxpr(fun)(*arguments).consts)


# A kind of run keeps about 20 MB and 500 memory mappings, of which Linux allows a process 65,530.
_KINDS: "LRUCache[Programs]" = LRUCache(32)
# Batched LAPACK calls from two threads deadlock, so objectives that have any take turns.
_LAPACK = threading.RLock()


def programs_for(plan: Plan) -> "Programs":
    """Those of an earlier run that differs only in its numbers, or else new ones."""
    leaves, structure = jax.tree.flatten(plan)
    kinds = tuple((np.shape(a), getattr(a, "dtype", type(a))) for a in leaves)
    parts = marks_of_parts(plan.algorithm, plan.stop, plan.history)
    is_hosted = isinstance(plan.objective, HostObjective) and plan.objective.ticket is not None
    is_stepwise = is_hosted or isinstance(plan.objective, Apart)
    options = accelerators.compiler_options(plan)
    key: tuple = structure, kinds, accelerators.situation(), parts, repr(options)
    return _KINDS.get(key, lambda: Programs(is_stepwise, options))


class Programs:
    """Those of one kind of run. They are functions of its own, so JAX frees them with it."""

    def __init__(self, is_stepwise: bool, options: CompilerOptions) -> None:
        jitted: Callable = functools.partial(jax.jit, compiler_options=options)
        compiled: Callable = Stepwise if is_stepwise else jitted
        # Never run by itself: its cache lets `outline` and `begin` share one trace.
        self._begin_one = jax.jit(functools.partial(loop.begin))
        self.begin = jitted(functools.partial(_begin, self._begin_one))
        self._advance = compiled(functools.partial(_advance))
        self._conclude = compiled(functools.partial(_conclude))
        self._steppers: dict[Hashable, Stepping] = {}
        self._threaded = Threaded(jitted)
        self._progress = jax.jit(functools.partial(_progress, None))
        self._footprint = memory.Footprint() if is_stepwise else None
        self._example: Outcome | None = None
        self._outline: Carry | None = None

    def example(self, plan: Plan) -> Outcome:
        """The shapes of the outcomes of one ask. Nothing is evaluated."""
        if self._example is None:
            self._example = plan.example_outcome()
        return self._example

    def outline(self, plan: Plan, key: Array) -> Carry:
        """The shapes of one trial. Nothing is allocated."""
        if self._outline is None:
            self._outline = self._begin_one.eval_shape(plan, key, np.int32(0))
        return self._outline

    def advance(
        self, plan: Plan, carry: Carry, generations: int, is_first: bool = True
    ) -> tuple[Carry, Progress]:
        """One segment. The first of a run is refused if it does not fit."""
        segment = plan, np.int32(generations), carry
        if checks.is_traced(segment):
            if may_split(plan) and plan.trials is None and not checks.is_under_jit():
                return (after := self._threaded.under_vmap(segment)), self._progress(after)
        elif may_split(plan) and (joined := self._threaded.over_trials(segment)) is not None:
            return joined, self._progress(joined)
        elif is_first:
            if self._footprint is None:
                self._footprint = memory.footprint(self._advance.lower(*segment).compile())
            memory.check_work(plan, self._footprint)
        with _take_turn(plan) as wait:
            return wait(self._advance(*segment))

    def stepper(self, plan: Plan, like: Carry) -> Stepping:
        """For an objective that is called from Python: one generation of such a carry."""
        leaves, structure = jax.tree.flatten(like)
        if (key := (structure, *map(jax.typeof, leaves))) not in self._steppers:
            self._steppers[key] = Stepper(
                _step, (plan, like), not isinstance(plan.objective, Apart)
            )
        return self._steppers[key]

    def conclude(self, plan: Plan, carry: Carry, halted: Status) -> Result:
        """The result, in which a trial that is still running has the status `halted`."""
        with _take_turn(plan) as wait:
            result = wait(self._conclude(plan, carry, np.int32(halted)))
        return result.replace(
            x=arrange_values(plan.space, result.x),
            population=arrange_values(plan.space, result.population),
            state=result.state.replace(space=ungroup_variables(result.state.space)),
        )


@contextlib.contextmanager
def _take_turn(plan: Plan) -> Iterator[Callable[[T], T]]:
    """With a function for the outputs of a program, which waits for them if others have to."""
    uses_lapack = isinstance(plan.objective, Traced) and plan.objective.program.uses_lapack
    if uses_lapack and placement.is_on_cpu():
        with _LAPACK:
            yield jax.block_until_ready
    else:
        yield lambda outputs: outputs


def _begin(begin_one: Callable[..., Carry], plan: Plan, key: Array, origin: Origin | None) -> Carry:
    """All trials before their next generation. Spare ones fill up the groups, and never run."""

    def one(
        plan: Plan, key: Array, common: Origin | None, number: Array, own: Origin | None
    ) -> Carry:
        carry = begin_one(plan, key, number if plan.trial_number is None else plan.trial_number)
        if (source := own or common) is not None:
            carry = source.apply(plan, carry)
        is_spare = number >= (plan.trials or 1)
        return carry.replace(status=jnp.where(is_spare, jnp.int32(Status.INVALID), carry.status))

    rows = _layout(plan)[0]
    numbers = jnp.int32(0) if plan.trials is None else jnp.arange(rows, dtype=jnp.int32)
    if origin is not None and origin.state.asks.ndim:
        return _over_trials(one, plan, key, None)(numbers, pad_rows(origin, rows))
    return _over_trials(one, plan, key, origin)(numbers, None)


def _step(run: tuple[Plan, Carry]) -> tuple[tuple[Plan, Carry], Progress]:
    after, progress = _advance(run[0], None, run[1])
    return (run[0], after), progress


def _advance(plan: Plan, generations: Array | None, carry: Carry) -> tuple[Carry, Progress]:
    carry = _over_trials(loop.advance, plan, generations)(carry)
    return carry, _progress(plan.mesh, carry)


def _progress(mesh: Mesh | None, carry: Carry) -> Progress:
    state = carry.state
    running = jnp.sum(carry.status == Status.RUNNING, dtype=jnp.int32)
    counts = jnp.stack([running, state.generation.max(), state.nfev.max()])
    best = jnp.where(state.violation == 0, state.fun, jnp.inf).min()
    return devices.replicate(mesh, Progress(counts, best))


def _conclude(plan: Plan, carry: Carry, halted: Array) -> Result:
    carry = carry.replace(status=jnp.where(carry.status == Status.RUNNING, halted, carry.status))
    result = _over_trials(loop.conclude, plan)(carry)
    if plan.trials is not None and len(result.fun) > plan.trials:
        result = index_leaves(result, slice(plan.trials))
    return devices.replicate(plan.mesh, result) if devices.is_shared(plan.mesh) else result


def _layout(plan: Plan) -> tuple[int, int | None]:
    """The trials with the spare ones, and the size of a group if a device has several."""
    count = 1 if plan.mesh is None else plan.mesh.size
    own = -(-(plan.trials or 1) // count)
    groups = -(-own // (plan.group_size or own))
    size = -(-own // groups)
    return count * groups * size, size if groups > 1 else None


def _over_trials(one: Callable[..., T], plan: Plan, *common: object) -> Callable[..., T]:
    """`one(plan, *common, *row)` for each trial, as a function of all their rows."""
    if plan.mesh is None:
        return _on_one_device(one, plan, *common)
    if plan.trials is None:  # whole between segments, so that all of them are one program
        return lambda *rows: devices.replicate(plan.mesh, one(plan, *common, *rows))

    def own(whole: tuple, *rows: object) -> T:
        return _on_one_device(one, *whole)(*rows)

    return functools.partial(over_devices, own, plan.mesh, (plan, *common))


def _on_one_device(one: Callable[..., T], plan: Plan, *common: object) -> Callable[..., T]:
    trial = functools.partial(one, plan, *common)
    if (size := _layout(plan)[1]) is None:
        return trial if plan.trials is None else jax.vmap(trial)
    return lambda *rows: jax.lax.map(lambda row: trial(*row), rows, batch_size=size)
