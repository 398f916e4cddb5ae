"""Options of XLA's compiler. None can be set under the user's own `jit`, so none is needed."""

import os

from jaxde._base import compat
from jaxde._base.placement import is_on_cpu, platform

CompilerOptions = dict[str, bool | int]

_MEASURED = (0, 10, 2)


def for_quick_compilation() -> CompilerOptions:
    """The older code generator takes half as long over the hundreds of small kernels of `Auto`."""
    is_measured = is_on_cpu() and compat.VERSION == _MEASURED
    return {"xla_cpu_use_fusion_emitters": False} if is_measured else {}


def for_same_bits(may_vary: bool = False) -> CompilerOptions:
    """On a GPU, so that a key gives the same result in every process and in every call.

    Autotuning picks kernels by a stopwatch, and they round differently. jaxde's own scatters do not
    depend on their order, and XLA's deterministic ones would move up to three times the bytes. So
    those are only for an objective that `may_vary`. What XLA_FLAGS says is left as it is.
    """
    if platform() in ("cpu", "tpu"):
        return {}
    options: CompilerOptions = {"xla_gpu_autotune_level": 0}
    if may_vary:
        options["xla_gpu_exclude_nondeterministic_ops"] = True
    flags = os.getenv("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}
