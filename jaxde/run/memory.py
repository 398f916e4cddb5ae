"""Refusing a run that cannot fit, before anything is allocated."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

import jax

from jaxde.run.loop import Plan, Trial

_COPIES = 2  # a segment makes a new state while the old one is kept
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_fit(plan: Plan, like: Trial) -> None:
    """`like` has the shapes of one trial. What the objective needs comes on top, unseen."""
    device = jax.local_devices()[0] if plan.mesh is None else plan.mesh.local_devices[0]
    trials = plan.trials or 1
    if plan.mesh is not None:  # the CPU devices of a process share its memory
        sharing = len(plan.mesh.local_devices) if device.platform == "cpu" else 1
        trials = math.ceil(trials * sharing / plan.mesh.size)
    state, history = (_COPIES * trials * _bytes(tree) for tree in (like.state, like.log))
    if state + history <= (room := _capacity(device)):
        return
    if history > state:
        remedy = "Record less with History(every=...) or a smaller budget, or run fewer trials"
    else:
        remedy = "Run fewer trials in each call or a smaller population_size"
    raise ValueError(
        f"the run needs at least {_in_words(state + history)} ({_in_words(state)} for its state, "
        f"{_in_words(history)} for its history), and the {device.platform} has {_in_words(room)}. "
        f"{remedy}, or spread the trials over more memory with mesh=."
    )


def _bytes(tree: Any) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(tree))


@functools.cache
def _capacity(device: Any) -> float:
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows does not tell
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _in_words(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"
