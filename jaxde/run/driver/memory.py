"""Refusing a run that cannot fit, before its memory is allocated."""

import math

import jax

from jaxde.capacity import capacity, in_words
from jaxde.run.loop import Carry, Plan

_COPIES = 2  # a segment makes a new state while the old one is kept
_NEGLIGIBLE = 2**26


def check_state(plan: Plan, like: Carry) -> None:
    """Before anything is compiled. `like` has the shapes of one trial."""
    trials = plan.trials or 1
    if plan.mesh is not None:
        trials = math.ceil(trials * _sharing(plan) / plan.mesh.size)
    state, history = (_COPIES * trials * _bytes(tree) for tree in (like.state, like.log))
    if history > state:
        remedy = "Record less with History(every=...) or a smaller budget, or run fewer trials"
    else:
        remedy = "Run fewer trials in each call or a smaller population_size"
    parts = f"{in_words(state)} for its state, {in_words(history)} for its history"
    _check(plan, state + history, parts, remedy)


def check_work(plan: Plan, program: jax.stages.Compiled, copies: int = 1) -> None:
    """By the compiler's account of a segment, which includes the objective."""
    sizes = program.memory_analysis()
    if sizes is None or sizes.temp_size_in_bytes < _NEGLIGIBLE:
        return
    work = copies * _sharing(plan) * sizes.temp_size_in_bytes
    state = copies * _sharing(plan) * sizes.output_size_in_bytes
    remedy = "Do less at once with chunked(fun, size) or group_size=, or lower population_size"
    _check(plan, work + state, f"{in_words(work)} for the work of a generation", remedy)


def _check(plan: Plan, size: int, parts: str, remedy: str) -> None:
    if size > (room := capacity(device := _device(plan))):
        raise ValueError(
            f"the run needs at least {in_words(size)} ({parts}), and the {device.platform} has "
            f"{in_words(room)}. {remedy}, or spread the trials over more memory with mesh=."
        )


def _device(plan: Plan) -> jax.Device:
    return jax.local_devices()[0] if plan.mesh is None else plan.mesh.local_devices[0]


def _sharing(plan: Plan) -> int:
    """The CPU devices of a process share its memory."""
    if plan.mesh is None or _device(plan).platform != "cpu":
        return 1
    return len(plan.mesh.local_devices)


def _bytes(tree: object) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(tree))
