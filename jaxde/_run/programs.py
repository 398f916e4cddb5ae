"""The compiled programs of a run: one trial's loop, over trials, threads, groups and devices."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxde._base import checks, devices, placement
from jaxde._base.compiling import Options
from jaxde._base.placement import is_on_cpu
from jaxde._base.precision import Mode
from jaxde._base.pytree import Record, sliced
from jaxde._base.types import NDArray, PyTree, T
from jaxde._core import Budget, Outcome, Status, loop
from jaxde._core.loop import Carry, Plan
from jaxde._core.result import Result
from jaxde._host.objective import HostObjective
from jaxde._host.stepwise import Packed, Stepwise
from jaxde._objective.program import Recent
from jaxde._objective.reach import marks_of_parts
from jaxde._objective.traced import Traced
from jaxde._objective.wrappers import over_devices, padded
from jaxde._run import accelerators, memory
from jaxde._space.grouping import arranged, ungrouped
from jaxde._storage.origins import Origin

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


# A kind of run keeps about 20 MB and 500 memory mappings, of which Linux allows a process 65,530.
_KINDS: "Recent[Programs]" = Recent(32)
# Batched LAPACK calls from two threads deadlock, so objectives that have any take turns.
_LAPACK = threading.RLock()


class Pulse(Record):
    """What the host needs between two segments, the same in every process.

    Attributes:
        counts: The trials that are running, and the most generations and evaluations of any.
        best: The least feasible cost.
    """

    counts: Array
    best: Array


def programs_for(plan: Plan) -> "Programs":
    """Those of an earlier run that differs only in its numbers, or else new ones."""
    leaves, structure = jax.tree.flatten(plan)
    kinds = tuple((np.shape(a), getattr(a, "dtype", type(a))) for a in leaves)
    parts = marks_of_parts(plan.algorithm, plan.stop, plan.history)
    is_stepwise = isinstance(plan.objective, HostObjective) and plan.objective.ticket is not None
    options = [accelerators.compiler_options(plan, last) for last in (False, bool(plan.finishes))]
    key: tuple = structure, kinds, Mode.present(), placement.platform(), parts, repr(options)
    return _KINDS.get(key, lambda: Programs(is_stepwise, *options))


class Programs:
    """Those of one kind of run. They are functions of its own, so JAX frees them with it."""

    def __init__(self, is_stepwise: bool, options: Options, last_options: Options) -> None:
        jitted: Callable = functools.partial(jax.jit, compiler_options=options)
        last: Callable = functools.partial(jax.jit, compiler_options=last_options)
        compiled: Callable = Stepwise if is_stepwise else jitted
        # Never run by itself: its cache lets `outline` and `begin` share one trace.
        self._begin_one = jax.jit(functools.partial(loop.begin))
        self.begin = jitted(functools.partial(_begin, self._begin_one))
        self._advance = compiled(functools.partial(_advance))
        self._conclude = (Stepwise if is_stepwise else last)(functools.partial(_conclude))
        self._step, self._unpack = Stepwise(_step), jax.jit(lambda packed: packed.tree)
        self._pack = jax.jit(functools.partial(Packed.of))
        self._threaded = Threaded(jitted)
        self._pulse = jax.jit(functools.partial(_pulse, None))
        self._footprint = memory.Footprint() if is_stepwise else None
        self._example: Outcome | None = None
        self._outline: Carry | None = None
        self._needs_budget: bool | None = None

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

    def needs_budget(self, plan: Plan, key: Array) -> bool:
        """Whether the algorithm refuses to run without one."""

        def generation(plan: Plan) -> Carry:
            return loop.advance(plan, loop.begin(plan, key, jnp.int32(0)), jnp.int32(1))

        if self._needs_budget is None:
            self._needs_budget = True
            with contextlib.suppress(ValueError):
                jax.eval_shape(generation, plan.replace(budget=Budget()))
                self._needs_budget = False
        return self._needs_budget

    def advance(
        self, plan: Plan, carry: Carry, generations: int, is_first: bool = True
    ) -> tuple[Carry, Pulse]:
        """One segment. The first of a run is refused if it does not fit."""
        segment = plan, carry, np.int32(generations)
        if checks.is_traced(segment):
            if may_split(plan) and plan.trials is None and not checks.is_under_jit():
                return (after := self._threaded.under_vmap(segment)), self._pulse(after)
        elif may_split(plan) and (joined := self._threaded.over_trials(segment)) is not None:
            return joined, self._pulse(joined)
        elif is_first:
            if self._footprint is None:
                self._footprint = memory.footprint(self._advance.lower(*segment).compile())
            memory.check_work(plan, self._footprint)
        return _in_turn(self._advance, *segment)

    def stepper(self, plan: Plan, carry: Carry) -> Callable[[], tuple[Callable[[], Carry], Pulse]]:
        """For an objective on the host, one generation at a time. A carry is unpacked on demand."""
        fixed, packed = self._pack(plan), self._pack(carry)
        run = self._step.like(fixed, packed)

        def step() -> tuple[Callable[[], Carry], Pulse]:
            nonlocal packed
            packed, pulse = run(fixed, packed)
            return functools.partial(self._unpack, packed), pulse

        return step

    def conclude(self, plan: Plan, carry: Carry, halted: Status) -> Result:
        """The result, in which a trial that is still running has the status `halted`."""
        result = _in_turn(self._conclude, plan, carry, np.int32(halted))
        return result.replace(
            x=arranged(plan.space, result.x),
            population=arranged(plan.space, result.population),
            state=result.state.replace(space=ungrouped(result.state.space)),
        )


def _in_turn(program: Callable[..., T], plan: Plan, *rest: object) -> T:
    uses_lapack = isinstance(plan.objective, Traced) and plan.objective.program.uses_lapack
    if not uses_lapack or not placement.is_on_cpu():
        return program(plan, *rest)
    with _LAPACK:
        return jax.block_until_ready(program(plan, *rest))


def _begin(begin_one: Callable[..., Carry], plan: Plan, key: Array, origin: Origin | None) -> Carry:
    """All trials before their next generation. Spare ones fill up the groups, and never run."""

    def one(
        plan: Plan, key: Array, common: Origin | None, number: Array, own: Origin | None
    ) -> Carry:
        carry = begin_one(plan, key, number)
        if (source := own or common) is not None:
            carry = source.applied(plan, carry)
        is_spare = number >= (plan.trials or 1)
        return carry.replace(status=jnp.where(is_spare, jnp.int32(Status.INVALID), carry.status))

    rows = _layout(plan)[0]
    numbers = jnp.int32(0) if plan.trials is None else jnp.arange(rows, dtype=jnp.int32)
    if origin is not None and origin.state.asks.ndim:
        return _over_trials(one, (plan, key, None), numbers, padded(origin, rows))
    return _over_trials(one, (plan, key, origin), numbers, None)


def _step(plan: Packed[Plan], carry: Packed[Carry]) -> tuple[Packed[Carry], Pulse]:
    after, pulse = _advance(plan.tree, carry.tree, None)
    return Packed.of(after), pulse


def _advance(plan: Plan, carry: Carry, generations: Array | None) -> tuple[Carry, Pulse]:
    carry = _over_trials(lambda p, n, carry: loop.advance(p, carry, n), (plan, generations), carry)
    return carry, _pulse(plan.mesh, carry)


def _pulse(mesh: Mesh | None, carry: Carry) -> Pulse:
    state = carry.state
    running = jnp.sum(carry.status == Status.RUNNING, dtype=jnp.int32)
    counts = jnp.stack([running, state.generation.max(), state.nfev.max()])
    best = jnp.where(state.violation == 0, state.fun, jnp.inf).min()
    return devices.replicated(mesh, Pulse(counts, best))


def _conclude(plan: Plan, carry: Carry, halted: Array) -> Result:
    carry = carry.replace(status=jnp.where(carry.status == Status.RUNNING, halted, carry.status))
    result = _over_trials(loop.conclude, (plan,), carry)
    if plan.trials is not None and len(result.fun) > plan.trials:
        result = sliced(result, slice(plan.trials))
    return devices.replicated(plan.mesh, result) if devices.is_shared(plan.mesh) else result


def _layout(plan: Plan) -> tuple[int, int | None]:
    """The trials with the spare ones, and the size of a group if a device has several."""
    count = 1 if plan.mesh is None else plan.mesh.size
    own = -(-(plan.trials or 1) // count)
    groups = -(-own // (plan.group_size or own))
    size = -(-own // groups)
    return count * groups * size, size if groups > 1 else None


def _over_trials(one: Callable[..., T], common: tuple, *batch: object) -> T:
    """`one(*common, *row)` for each trial. `common` begins with the plan."""
    plan = common[0]
    if plan.trials is None:
        # Whole between segments, so that all of them are one program.
        return devices.replicated(plan.mesh, one(*common, *batch))

    def own(common: tuple, *batch: object) -> T:
        if (size := _layout(plan)[1]) is None:
            return jax.vmap(functools.partial(one, *common))(*batch)
        return jax.lax.map(lambda row: one(*common, *row), batch, batch_size=size)

    if plan.mesh is None:
        return own(common, *batch)
    return over_devices(own, plan.mesh, common, *batch)
