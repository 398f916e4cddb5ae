"""Variables with countable values. The population stays real, and a copy is decoded."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.precision import array_module, first_loss, or_float64
from jaxde.pytree import KW_ONLY, static, take
from jaxde.space.options import Option, values_of
from jaxde.space.variable import Limits, Ranged, ShapeField, Variable
from jaxde.types import Count, PyTree


class Integer(Ranged):
    """Integers from `low` to `high`, both included, each with an equal fraction of the range."""

    is_countable = True

    def __post_init__(self) -> None:
        given = self.low, self.high
        super().__post_init__()
        self._set(low=-(-self.low // 1), high=self.high // 1)
        if not checks.is_traced(self.low) and (self.low > self.high).any():
            raise ValueError(
                f"there is no integer from low={given[0]} to high={given[1]}. Widen the range, or "
                "use Real."
            )

    def check_precision(self, dtype: np.dtype) -> None:
        most = 2 ** np.finfo(dtype).nmant - 1  # the halves between them must be exact too
        if np.abs([self.low, self.high]).max() > most:
            raise ValueError(
                f"{dtype} cannot tell neighbors apart beyond {most:,}; got low={self.low} and "
                f"high={self.high}. Search an offset or a multiple{or_float64(dtype)}."
            )

    @property
    def count(self) -> int:
        return math.prod(int(n) + 1 for n in np.ravel(np.asarray(self.high) - np.asarray(self.low)))

    def limits(self) -> Limits:
        # A traced range with no integer in it has to come out as invalid.
        return jnp.where(self.low > self.high, jnp.nan, self.low - 0.5), self.high + 0.5

    def decode(self, coordinates: Array) -> Array:
        nearest = jnp.round(coordinates.reshape(self.shape))
        return jnp.clip(nearest, self.low, self.high).astype(int)

    def encode(self, value: Array) -> Array:
        allowed = (self.low <= value) & (value <= self.high) & (value == jnp.round(value))
        return jnp.where(allowed, value, jnp.nan).ravel()


class Choice(Variable):
    """One of the given numbers, of the rows of an array, or of any objects.

    The search takes values that are near in the list to be alike, so list them in order. Numbers
    come as an array of one type. Other values, such as names, None or functions, need `on_host`,
    and come as they were given.
    """

    values: PyTree
    shape: ShapeField = static(default=())
    # For objects. `values` then has their indices.
    options: tuple[str, ...] = dataclasses.field(default=(), init=False, metadata={"static": True})
    is_countable = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ma.is_masked(self.values):
            raise ValueError(f"values has masked ones; got {self.values!r}. Leave them out.")
        given = self.values
        is_listed = isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0
        if not is_listed or isinstance(given, str | bytes | set | frozenset | dict):
            raise TypeError(
                f'values must be a list, such as [1, 2, 4] or ["relu", "tanh"]; got {given!r}.'
            )
        given = given if hasattr(given, "shape") else list(given)
        xp = array_module(given)
        try:
            values = xp.array(given)
        except (TypeError, ValueError):  # such as rows of unequal length
            values = np.array(None)
        if values.dtype.kind not in "biuf" or (len(given) and not values.size):
            given = given.tolist() if isinstance(given, np.ndarray) else given
            self._set(options=tuple(map(Option.of, given)))
            values = np.arange(len(given))
        if not values.size:
            raise ValueError("values is empty; give Choice at least one value.")
        if xp is np and np.isnan(values).any():
            raise ValueError(f"values must not hold NaN; got {self.values!r}. Leave it out.")
        self._set(values=values)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.shape + self.values.shape[1:]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def count(self) -> int:
        return len(np.unique(np.asarray(self.values), axis=0)) ** self.size

    @property
    def _given(self) -> PyTree:
        return values_of(self.options) if self.options else self.values

    def replace(self, **changes: object) -> Self:
        return super().replace(**{"values": self._given} | changes)

    def __repr__(self) -> str:
        return f"Choice(values={self._given!r}, shape={self.shape})"

    def check_precision(self, dtype: np.dtype) -> None:
        values = np.asarray(self.values)
        bits = 8 * dtype.itemsize
        most = np.finfo(dtype).max if values.dtype.kind == "f" else 2 ** (bits - 1) - 1
        if np.abs(values[np.isfinite(values)]).max(initial=0).item() > float(most):
            raise ValueError(
                f"values must fit in {bits} bits; got {self.values}. Choose among "
                f"smaller ones and scale them in the objective{or_float64(dtype)}."
            )

    def loss_in(self, dtype: np.dtype) -> str | None:
        is_rounded = dtype.itemsize < 8 and self.values.dtype.kind == "f"
        return first_loss({"the values of a Choice": self.values}) if is_rounded else None

    def limits(self) -> Limits:
        return -0.5, len(self.values) - 0.5

    def decode(self, coordinates: Array) -> Array:
        index = jnp.clip(jnp.round(coordinates), 0, len(self.values) - 1)
        return take(self.values, index.reshape(self.shape))

    def encode(self, value: Array) -> Array:
        values = jnp.asarray(self.values).reshape(1, len(self.values), -1)
        matches = (value.reshape(self.size, 1, -1) == values).all(axis=2)
        return jnp.where(matches.any(axis=1), matches.argmax(axis=1), jnp.nan)


class Binary(Variable):
    """Bits, as the integers 0 and 1. A bit is 1 where the sigmoid of its coordinate is above 1/2.

    Attributes:
        shape: The shape of the array of bits.
        modulated: Use angle modulation: four coordinates a, b, c, d give any number of bits, bit
            k being 1 where sin(2 pi (k - a) b cos(2 pi (k - a) c)) + d > 0. The search is far
            smaller, but it reaches only some of the strings.
    """

    shape: ShapeField = static(default=())
    _: KW_ONLY
    modulated: bool = static(default=False)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def size(self) -> int:
        return 4 if self.modulated else math.prod(self.shape)

    @property
    def is_countable(self) -> bool:
        return not self.modulated

    @property
    def count(self) -> int:
        return 2 ** math.prod(self.shape)

    def limits(self) -> Limits:
        return -1.0, 1.0

    def decode(self, coordinates: Array) -> Array:
        if self.modulated:
            a, b, c, d = coordinates
            angle = 2 * math.pi * (jnp.arange(math.prod(self.shape), dtype=a.dtype) - a)
            coordinates = jnp.sin(angle * b * jnp.cos(angle * c)) + d
        return (coordinates > 0).astype(int).reshape(self.shape)

    def encode(self, value: Array) -> Array:
        if self.modulated:
            raise ValueError(
                "angle modulation has no inverse, so no starting point can be given for "
                "Binary(modulated=True). Leave the point out, or use plain Binary."
            )
        return jnp.where((value == 0) | (value == 1), value - 0.5, jnp.nan).ravel()


class Permutation(Variable):
    """An order of 0, 1, ..., n - 1: the items sorted by one real key each."""

    n: Count = static()

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def count(self) -> int:
        return math.factorial(self.n)

    def limits(self) -> Limits:
        return 0.0, 1.0

    def decode(self, coordinates: Array) -> Array:
        return jnp.argsort(coordinates)

    def encode(self, value: Array) -> Array:
        complete = jnp.sort(value) == jnp.arange(self.n)
        return jnp.where(complete, (jnp.argsort(value) + 0.5) / self.n, jnp.nan)
