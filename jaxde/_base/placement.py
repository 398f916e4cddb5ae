"""The device in use, which is JAX's default one, and how much memory it has left.

A run moves the default to where its data are. XLA may wait for ever for an allocation that cannot
be made.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

import jax
import psutil
from jax import Device

from jaxde._base import checks


def platform() -> str:
    """`jax.default_backend()` alone would ignore `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def is_on_cpu() -> bool:
    return platform() == "cpu"


def is_on_gpu() -> bool:
    return platform() not in ("cpu", "tpu")


def device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_chosen() -> bool:
    """Whether the device in use was asked for, and is not just the first that JAX found."""
    return jax.config.jax_default_device is not None  # type: ignore[attr-defined]


def is_committed(leaf: object) -> bool:
    """Whether it is an array that was put on its devices, so that JAX computes there."""
    return isinstance(leaf, jax.Array) and not checks.is_traced(leaf) and leaf.committed


def on_cpu(wanted: bool = True) -> AbstractContextManager:
    """Keep off the accelerator, of which JAX takes most of the memory with its first array."""
    if wanted and not is_on_cpu():
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def use_device_of(array: object) -> AbstractContextManager:
    """For reading a result: on the CPU, if that is where it lies."""
    if not isinstance(array, jax.Array):
        return on_cpu()
    return on_cpu(not checks.is_traced(array) and {d.platform for d in array.devices()} == {"cpu"})


_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def capacity(device: Device) -> float:
    """The bytes that are not in use."""
    return max(min(limit - used for limit, used in _limits(device)), 0)


def format_bytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"


def _limits(device: Device) -> Iterator[tuple[float, int]]:
    """Each with the bytes that count against it."""
    if device.platform != "cpu":
        stats = device.memory_stats() or {}
        yield stats.get("bytes_limit", math.inf), stats.get("bytes_in_use", 0)
        return
    used = (process := psutil.Process()).memory_info()
    yield _of_the_machine(), used.rss - getattr(used, "shared", 0)  # mapped files give way
    if psutil.LINUX:  # no other system enforces `ulimit -v` and `ulimit -d`
        for kind, size in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit, size


@functools.cache
def _of_the_machine() -> float:
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
