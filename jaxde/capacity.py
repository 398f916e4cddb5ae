"""How much memory a device has left. XLA may wait for ever for an allocation that cannot fit."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path

import psutil
from jax import Device

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def capacity(device: Device) -> float:
    """The bytes that are not in use."""
    return max(min(limit - used for limit, used in _limits(device)), 0)


def in_words(size: float) -> str:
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
