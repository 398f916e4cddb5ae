"""Linear algebra that is safe on every device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.types import T


def product(a: Array, b: Array) -> Array:
    """A matrix product in full precision: accelerators round the factors by default."""
    return jnp.matmul(a, b, precision="highest")


def without_lapack_batches(fun: Callable[..., T]) -> Callable[..., T]:
    """`fun`, which under `vmap` on a CPU takes one matrix at a time.

    JAX's batched LAPACK calls wait for the thread pool that they run in. So two at once deadlock,
    whether they come from two threads or two devices.
    """

    def plain(*args: Array) -> T:  # custom_vmap would trace the defaults of `fun` too
        return fun(*args)

    one_by_one = jax.custom_batching.sequential_vmap(plain)
    return lambda *args: jax.lax.platform_dependent(*args, cpu=one_by_one, default=plain)
