"""Options of XLA's compiler. None can be set under the user's own `jit`, so none is needed."""

import os

from jaxde._base import compat
from jaxde._base.placement import is_on_cpu, is_on_gpu

CompilerOptions = dict[str, bool | int]

_MEASURED = (0, 10, 2)


def for_quick_compilation(level: int | None = None) -> CompilerOptions:
    """The older code generator takes half as long over the hundreds of small kernels of `Auto`.

    A low `level` of optimization is for kernels whose work is little beside the price of a call.
    """
    if not (is_on_cpu() and compat.VERSION == _MEASURED):
        return {}
    effort = {} if level is None else {"xla_backend_optimization_level": level}
    return {"xla_cpu_use_fusion_emitters": False, **effort}


def for_same_bits(is_costly: bool = False) -> CompilerOptions:
    """On a GPU, so that a key gives the same result in every process and in every call.

    Autotuning picks kernels by a stopwatch, and they round differently. cuBLAS picks good ones with
    none, which is worth its extra kernels if the objective `is_costly`. XLA's deterministic
    scatters are not asked for: under `vmap` they put a dropped write into the next point's array.
    What XLA_FLAGS says is left as it is.
    """
    if not is_on_gpu():
        return {}
    options: CompilerOptions = {"xla_gpu_autotune_level": 0}
    if is_costly:
        options["xla_gpu_enable_triton_gemm"] = False
    flags = os.getenv("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}
