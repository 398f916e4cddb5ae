"""Refusing a run that cannot fit, before its memory is allocated."""

import math
from typing import NamedTuple, cast

import jax

from jaxde._base import checks, placement
from jaxde._base.placement import capacity, format_bytes
from jaxde._base.types import NDArray
from jaxde._core.loop import Carry, Plan
from jaxde._objective.traced import Traced

_COPIES = 2  # a segment makes a new state, and the old one is kept in case it is interrupted
_NEGLIGIBLE = 2**20


class Footprint(NamedTuple):
    """The bytes of a program on one device, by the compiler's account."""

    inputs: int = 0
    outputs: int = 0
    work: int = 0


def footprint(program: jax.stages.Compiled) -> Footprint:
    if (sizes := program.memory_analysis()) is None:
        return Footprint()
    outputs = sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return Footprint(sizes.argument_size_in_bytes, outputs, sizes.temp_size_in_bytes)


def check_state(plan: Plan, like: Carry) -> None:
    """Before anything is compiled. `like` has the shapes of one trial."""
    trials = plan.trials or 1
    if plan.mesh is not None:
        trials = math.ceil(trials * _devices_in_memory(plan) / plan.mesh.size)
    state, history = (_COPIES * trials * count_bytes(tree) for tree in (like.state, like.log))
    arrays = plan.objective.widest.arrays if isinstance(plan.objective, Traced) else []
    data, held = sum(map(_share, arrays)), sum(map(_share, filter(_is_on_the_device, arrays)))
    if data > state + history:
        remedy = "Give fun less data, such as a random sample with jaxde.noisy"
    elif history > state:
        remedy = "Record less with History(every=...) or a smaller budget, or run fewer trials"
    else:
        remedy = "Run fewer trials in each call, or lower population_size or batch_size"
    _check(plan, {"its state": state, "its history": history, "its data": data}, held, remedy)


def check_work(plan: Plan, segment: Footprint, copies: int = 1) -> None:
    """Before the first segment, whose inputs are in place. So many `copies` of it run at once."""
    if sum(segment) < _NEGLIGIBLE:
        return
    inputs, outputs, work = (copies * _devices_in_memory(plan) * size for size in segment)
    parts = {"the work of a generation": work, "its data and state": inputs + outputs}
    remedy = "Do less at once with chunked(fun, size), or lower population_size or batch_size"
    remedy += "" if plan.trials is None else ", or pass group_size="
    _check(plan, parts, inputs, remedy)


def _check(plan: Plan, parts: dict[str, int], held: int, remedy: str) -> None:
    """Of the parts, `held` bytes are allocated already."""
    devices = [placement.device()] if plan.mesh is None else plan.mesh.local_devices
    if (size := sum(parts.values())) > (room := held + min(map(capacity, devices))):
        words = ", ".join(
            f"{format_bytes(part)} for {name}" for name, part in parts.items() if part
        )
        if plan.trials is not None and isinstance(plan.objective, Traced):
            remedy += ", or spread the trials over more memory with mesh="
        raise ValueError(
            f"the run needs at least {format_bytes(size)} ({words}), and the {devices[0].platform} "
            f"has {format_bytes(room)} for it. {remedy}."
        )


def _devices_in_memory(plan: Plan) -> int:
    """The CPU devices of a process share its memory."""
    return len(plan.mesh.local_devices) if plan.mesh is not None and placement.is_on_cpu() else 1


def _is_on_the_device(array: object) -> bool:
    """One that is traced is the caller's to place."""
    if not isinstance(array, jax.Array):
        return False
    return checks.is_traced(array) or placement.device() in array.devices()


def _share(array: NDArray) -> int:
    """The bytes of it that one device holds."""
    if placement.is_committed(array):
        array = cast(jax.Array, array).addressable_data(0)
    return count_bytes(array)


def count_bytes(tree: object) -> int:
    arrays = (a for a in jax.tree.leaves(tree) if hasattr(a, "shape"))
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays)
