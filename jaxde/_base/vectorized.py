"""Ways round the places where XLA's code for a CPU is slow. None of them changes a formula."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.placement import is_on_cpu
from jaxde._base.pytree import in_any_trial, index_leaves
from jaxde._base.types import T

SHORT = 32  # terms of a sum
_UNROLLED = 400  # numbers of a matrix
_UNROLLED_GROUPS = 8
_RIVALS_AT_ONCE = 4
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1)]


def as_matrices(vectors: T, shape: tuple[int, ...]) -> T:
    """Vectors of finite numbers, reshaped only after they have been computed.

    XLA unrolls the loops over a small matrix, and then computes one number at a time, up to eight
    times as slowly. A branch that is always taken keeps the vectors out of those loops.
    """
    if is_on_cpu() and math.prod(shape) <= _UNROLLED:
        always = in_any_trial(jnp.isfinite(jax.tree.leaves(vectors)[0][0]))
        vectors = jax.lax.cond(always, lambda: vectors, lambda: jax.tree.map(jnp.negative, vectors))
    return jax.tree.map(lambda a: a.reshape(shape), vectors)


def materialize(factor: Array) -> Array:
    """For a small product, which is several times as slow if it has to transpose a factor."""
    return jax.lax.optimization_barrier(factor) if is_on_cpu() else factor


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def short_sum(terms: Array, axes: tuple[int, ...]) -> Array:
    """XLA hands a plain sum to a library that is up to five times as slow on short rows."""
    return jax.lax.reduce(terms, np.zeros((), terms.dtype), lambda a, b: a - (-b), axes)


@short_sum.defjvp
def _short_sum_jvp(axes: tuple[int, ...], terms: tuple, tangents: tuple) -> tuple[Array, Array]:
    return short_sum(terms[0], axes), tangents[0].sum(axes)


def has_short_sums() -> bool:
    """Only a plain sum works across devices, and the compiler may spread any array over them."""
    return is_on_cpu() and jax.device_count("cpu") == 1


def total(terms: Array) -> Array:
    """The sum along the last axis."""
    is_short = has_short_sums() and terms.shape[-1] <= SHORT
    return short_sum(terms, (terms.ndim - 1,)) if is_short else terms.sum(axis=-1)


@jax.jit
def sine(angle: Array) -> Array:
    """`jnp.sin`, to within the rounding of the angle. XLA's own takes one float64 at a time."""
    if not is_on_cpu():
        return jnp.sin(angle)
    halves = jnp.floor(angle / math.pi + 0.5)
    sign = 1 - 2 * (halves - 2 * jnp.floor(halves / 2))
    rest = jnp.clip(angle - halves * math.pi, -1.6, 1.6)  # a huge angle has no digits left for it
    return sign * rest * functools.reduce(lambda sum, term: sum * rest**2 + term, _SINE_SERIES)


def count(relation: Callable[[T], Array], rivals: T) -> Array:
    """For each column of `relation(rivals)`, which has a row for each rival, its true entries.

    XLA would write out the whole matrix before it sums a long axis. So the rivals come in groups.
    """
    groups = len(jax.tree.leaves(rivals)[0]) // SHORT
    if not is_on_cpu() or groups < 2:
        return relation(rivals).sum(axis=0, dtype=jnp.int32)

    def add(sums: Array, group: T) -> tuple[Array, None]:
        return sums + relation(group).astype(jnp.int32), None

    whole, rest = (
        index_leaves(rivals, part) for part in (slice(groups * SHORT), slice(groups * SHORT, None))
    )
    whole = jax.tree.map(lambda a: a.reshape(groups, SHORT, *a.shape[1:]), whole)
    last = relation(rest).sum(axis=0, dtype=jnp.int32)
    sums = jnp.zeros((SHORT, len(last)), jnp.int32)
    if groups > _UNROLLED_GROUPS:
        sums = jax.lax.scan(add, sums, whole)[0]
    else:
        for group in range(groups):
            sums = add(sums, index_leaves(whole, group))[0]
    return last + sums.sum(axis=0, dtype=jnp.int32)


def takes_two_kernels(length: int) -> bool:
    """A plain reduction does above `SHORT` terms. One over a tuple is then quicker, for a while."""
    return SHORT < length <= 4 * SHORT and has_short_sums()


def count_by_rows(relation: Callable[[T], Array], rivals: T) -> Array:
    """`count` for a cheap relation. Adding whole rows is up to four times as fast for that."""
    groups, rest = divmod(len(jax.tree.leaves(rivals)[0]), _RIVALS_AT_ONCE)
    if not is_on_cpu() or groups * _RIVALS_AT_ONCE < SHORT:
        return relation(rivals).sum(axis=0, dtype=jnp.int32)

    def add(sums: Array, group: T) -> tuple[Array, None]:
        rows = (relation(index_leaves(group, slice(k, k + 1)))[0] for k in range(_RIVALS_AT_ONCE))
        return sums + sum(row.astype(jnp.int32) for row in rows), None

    whole = jax.tree.map(lambda a: a[rest:].reshape(groups, _RIVALS_AT_ONCE, *a.shape[1:]), rivals)
    first = relation(index_leaves(rivals, slice(rest))).sum(axis=0, dtype=jnp.int32)
    return jax.lax.scan(add, first, whole)[0]
