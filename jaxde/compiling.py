"""Options of XLA's compiler for a CPU. They are used only with the version they were measured on.

None can be set under the user's own `jit`, so everything also works without them.
"""

from collections.abc import Callable, Iterator

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxde.tracing.atoms import aval_of
from jaxde.types import T
from jaxde.vectorized import is_on_cpu

_MEASURED = (0, 10, 2)
# The older code generator takes half as long over the hundreds of small kernels of `Auto`.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
_WITHOUT_LIBRARY = _QUICK | {"xla_cpu_experimental_ynn_fusion_type": ""}
_SMALL = 2**15  # numbers in an array
# What that generator can write into one kernel; a sort or LAPACK, for instance, it cannot.
_INLINE = """
    abs add and argmax argmin atan broadcast_in_dim clamp concatenate cond convert_element_type copy
    cos cumsum custom_jvp_call custom_vmap_call div dot_general dynamic_slice dynamic_update_slice
    eq erf_inv exp floor gather ge gt integer_pow iota is_finite jit le log log1p lt max min mul ne
    neg not optimization_barrier or pad pow random_unwrap random_wrap reduce reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape round scatter select_n shift_right_arithmetic
    shift_right_logical sign slice split sqrt square squeeze stack stop_gradient sub transpose xor
    platform_index unstack
"""


def has_options() -> bool:
    return is_on_cpu() and jax.__version_info__[:3] == _MEASURED


def quickly_compiled(fun: Callable[..., T]) -> jax.stages.Wrapped:
    """`jax.jit`, for arguments that are not traced."""
    return jax.jit(fun, compiler_options=_QUICK if has_options() else None)


def as_one_kernel(fun: Callable[..., T], jaxpr: Jaxpr) -> Callable[..., T]:
    """`jax.jit` for many small steps, where a kernel for each costs more. Not under another."""
    plain, inline = jax.jit(fun), _INLINE.split()
    if not (has_options() and jaxpr.outvars):
        return plain

    def marked(*args: object) -> T:
        [first, *rest], structure = jax.tree.flatten(plain(*args))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, [first, *rest])

    fits = all(
        eqn.primitive.name in inline and all(aval_of(v).size <= _SMALL for v in eqn.outvars)
        for eqn in _all_equations(jaxpr)
    )
    tuned = jax.jit(marked, compiler_options=_WITHOUT_LIBRARY) if fits else quickly_compiled(fun)
    return tuned


def _all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _all_equations(inner)
