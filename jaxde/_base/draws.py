"""Every random number that an algorithm uses. docs/reference/random.md has the method."""

import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base.types import Key

Shape = int | tuple[int, ...]

_THREEFRY = "threefry2x32"
_as_keys = functools.partial(jax.random.wrap_key_data, impl=_THREEFRY)
# Odd constants with no pattern: the fractional parts of the golden ratio and of the root of 3.
_STRIDES = 0x9E3779B9, 0xBB67AE85


def seed_from(key: Key, trial: ArrayLike = 0) -> Array:
    """The two words from which all draws of one trial follow."""
    key = as_key(key)
    if jax.random.key_impl(key) == _THREEFRY:
        return _words(key, trial)
    # Under vmap, other generators draw the whole batch from its first key.
    return jax.custom_batching.sequential_vmap(_words)(key, jnp.asarray(trial))


def blank_keys(shape: Shape = ()) -> Array:
    """Keys of the kind that an objective gets, for a call whose draws do not matter."""
    return _as_keys(jnp.zeros((*_as_tuple(shape), 2), np.uint32))


def as_key(key: object) -> Array:
    """A typed key from an int, a typed key or a legacy one."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -(2**31) <= key < 2**64:
            raise ValueError(f"key must be from -2**31 to 2**64 - 1; got {key}.")
        # Left to jax.random.key, the high word would be dropped unless x64 is on.
        high, low = divmod(int(key), 2**32)
        return _as_keys(jnp.uint32(np.array([max(high, 0), low], np.uint32)))
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jnp.asarray(key)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key, impl=_THREEFRY)
        if key.shape == (2,) and key.dtype == np.uint32:
            return _as_keys(jnp.asarray(key))
    raise TypeError(
        f"key must be an int or one JAX key; got {key!r}. For many runs pass trials=n, or vmap."
    )


def _words(key: Array, trial: ArrayLike) -> Array:
    return jax.random.bits(jax.random.fold_in(key, trial), (2,), jnp.uint32)


def _mix(word: Array) -> Array:
    """A permutation of 32-bit words in which every bit affects every other (lowbias32)."""
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


class Draws:
    """The random numbers of one step. Each call gives new ones, so there is no key to split.

    A value depends on the seed, on how many calls came before, and on its place in the array.
    In the body of a JAX loop use `fold(index)`, or every pass gets the same numbers.
    """

    def __init__(self, seed: Array | tuple[Array, Array]) -> None:
        self._words = seed[0], seed[1]
        self._calls = 0

    def fold(self, index: ArrayLike) -> Self:
        """A source of its own for each index."""
        first, second = self._next_words()
        first = _mix(first + _mix(second ^ jnp.asarray(index).astype(jnp.uint32)))
        return type(self)((first, _mix(second + first)))

    def branch(self, number: int) -> Self:
        """A source of its own for each small Python int. Unlike `fold`, it costs nothing."""
        branch = type(self)(self._words)
        # Scrambling the count keeps a branch of a branch apart from the first one's siblings.
        branch._calls = self._calls * _STRIDES[0] + ((number + 1) << 16)
        self._calls += 1
        return branch

    def bits(self, shape: Shape = ()) -> Array:
        """Uniform 32-bit words: two keyed rounds of an integer hash over a counter."""
        first, second = self._next_words()
        counter = jax.lax.iota(np.uint32, math.prod(_as_tuple(shape))).reshape(shape)
        return _mix(_mix(counter + first) ^ second)

    def uniform(self, shape: Shape = (), low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> Array:
        """Uniform on (low, high). With the default range, neither 0 nor 1 is ever drawn."""
        dtype = jnp.result_type(float)
        kept = min(31, jnp.finfo(dtype).nmant)
        steps = (self.bits(shape) >> (32 - kept)).astype(jnp.int32).astype(dtype)
        low, high = (jnp.broadcast_to(end, steps.shape) for end in (low, high))
        return low + (high - low) * ((steps + 0.5) * 2.0**-kept)

    def normal(self, shape: Shape = ()) -> Array:
        """Standard normal."""
        return math.sqrt(2) * jax.lax.erf_inv(self.uniform(shape, -1.0, 1.0))

    def cauchy(self, shape: Shape = ()) -> Array:
        """Standard Cauchy."""
        return jnp.tan(math.pi * self.uniform(shape, -0.5, 0.5))

    def chance(self, probability: ArrayLike, shape: Shape = ()) -> Array:
        """True with the given probability: never at 0 and always at 1."""
        threshold = (jnp.clip(probability, 0.0, 1.0) * 2.0**24).astype(jnp.int32)
        steps = (self.bits(shape) >> 8).astype(jnp.int32)
        return steps < jnp.broadcast_to(threshold, steps.shape)

    def integers(self, count: ArrayLike, shape: Shape = ()) -> Array:
        """Uniform on 0, 1, ..., count - 1. `count` may be traced, and differ by element."""
        word, spare = self.bits(shape), self.bits(shape)
        span = jnp.broadcast_to(jnp.asarray(count).astype(jnp.uint32), word.shape)
        # The lowest 2**32 mod count words would favour some results, so they are drawn again.
        word = jnp.where(word < jax.lax.rem(-span, span), spare, word)
        return jax.lax.rem(word, span).astype(jnp.int32)

    def weighted(self, weights: Array, shape: Shape = ()) -> Array:
        """Indices, each as likely as its weight. For short lists: the work is in proportion."""
        edges = jnp.cumsum(weights)
        drawn = self.uniform(shape) * edges[-1]
        inner = jnp.expand_dims(edges[:-1], tuple(range(drawn.ndim)))
        return jnp.sum(drawn[..., None] >= inner, axis=-1, dtype=jnp.int32)

    def permutation(self, rows: int, count: ArrayLike | None = None) -> Array:
        """0, 1, ..., rows - 1 with the first `count` (by default all) in random order."""
        keys = self.bits(rows) >> 1
        if count is not None:
            keys = jnp.where(jnp.arange(rows) < count, keys, np.uint32(2**31))
        return jnp.argsort(keys).astype(jnp.int32)

    def keys(self, count: int) -> Array:
        """JAX keys, for code that uses `jax.random`."""
        return _as_keys(jnp.stack([self.bits(count), self.bits(count)], axis=1))

    def _next_words(self) -> tuple[Array, Array]:
        self._calls += 1
        first, second = (np.uint32(self._calls * stride % 2**32) for stride in _STRIDES)
        return self._words[0] + first, self._words[1] + second


class JaxDraws(Draws):
    """The same draws from `jax.random`: several times slower, and a check on the default."""

    def fold(self, index: ArrayLike) -> Self:
        return type(self)(jax.random.key_data(jax.random.fold_in(self._next_key(), index)))

    def bits(self, shape: Shape = ()) -> Array:
        return jax.random.bits(self._next_key(), _as_tuple(shape), jnp.uint32)

    def _next_key(self) -> Array:
        return _as_keys(jnp.stack(self._next_words()))


def _as_tuple(shape: Shape) -> tuple[int, ...]:
    return shape if isinstance(shape, tuple) else (shape,)
