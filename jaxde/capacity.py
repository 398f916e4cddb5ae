"""How much memory a device has. XLA may wait for ever for an allocation that cannot succeed."""

import contextlib
import functools
import math
import os
from pathlib import Path

from jax import Device

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def capacity(device: Device) -> float:
    """In bytes."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    return min(_of_the_machine(), _left_to_the_process())


def in_words(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"


@functools.cache
def _of_the_machine() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows does not tell
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _left_to_the_process() -> float:
    """Under `ulimit -v` or `ulimit -d`, which only Linux enforces."""
    left = [math.inf]
    with contextlib.suppress(ImportError, OSError):
        import resource

        for kind, column in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                pages = int(Path("/proc/self/statm").read_text().split()[column])
                left.append(max(limit - pages * resource.getpagesize(), 0))
    return min(left)
