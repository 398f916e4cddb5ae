"""Linear algebra that is safe on every device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.placement import is_on_gpu
from jaxde._base.types import NDArray, T
from jaxde._base.vectorized import materialize, total

_NARROW, _FEW_TERMS = 32, 2**16  # columns, and multiplications


def product(a: NDArray, b: NDArray) -> Array:
    """A matrix product in full precision: accelerators round the factors by default."""
    is_small = a.ndim == b.ndim == 2 and b.shape[1] <= _NARROW and len(a) * b.size <= _FEW_TERMS
    if is_small and is_on_gpu():  # its matrix kernels would pad each to a tile of 64 rows
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    return jnp.matmul(a, b, precision="highest")


def finite(values: Array) -> Array:
    """With 0 for the others."""
    return jnp.where(jnp.isfinite(values), values, 0)


def nearer_eigenvectors(symmetric: Array, vectors: Array) -> Array:
    """The orthonormal columns, turned toward the eigenvectors by all Jacobi rotations at once."""
    inner, identity = (
        product(materialize(vectors.T), product(symmetric, vectors)),
        jnp.eye(len(vectors)),
    )
    gaps, coupling = jnp.diag(inner)[None] - jnp.diag(inner)[:, None], jnp.triu(inner, 1)
    # About arctan(2 coupling / gap) / 2, and the same at both ends of its range.
    scale = jnp.abs(gaps) + 4 / jnp.pi * jnp.abs(coupling) + jnp.finfo(inner.dtype).tiny
    angles = jnp.where(gaps < 0, -coupling, coupling) / scale
    angles -= angles.T
    # Rotations add up only while they are small, so no column turns by more than half a radian.
    excess = jnp.maximum(2 * jnp.sqrt(total(angles**2)), 1)
    angles /= jnp.maximum(excess[:, None], excess[None])
    vectors = product(vectors, identity + angles + product(angles, angles) / 2)
    # A step of the Newton-Schulz iteration makes them orthonormal again.
    return product(vectors, 1.5 * identity - product(materialize(vectors.T), vectors) / 2)


def without_lapack_batches(fun: Callable[..., T]) -> Callable[..., T]:
    """`fun`, which under `vmap` on a CPU takes one matrix at a time.

    JAX's batched LAPACK calls wait for the thread pool that they run in. So two at once deadlock,
    whether they come from two threads or two devices.
    """

    def plain(*args: Array) -> T:  # custom_vmap would trace the defaults of `fun` too
        return fun(*args)

    one_by_one = jax.custom_batching.sequential_vmap(plain)
    return lambda *args: jax.lax.platform_dependent(*args, cpu=one_by_one, default=plain)
