"""Variables with countable values. The population stays real, and a copy is decoded."""

import ast
import dataclasses
import functools
import math
import operator
import re
from collections.abc import Iterable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.precision import array_module, first_loss, or_float64
from jaxde._base.pytree import KW_ONLY, Record, Static, static, take
from jaxde._base.types import Count, NDArray, PyTree
from jaxde._space.variable import Limits, Ranged, ShapeField, Variable


def label_of(option: object) -> str:
    """Its text, the same in every process."""
    if isinstance(option, set | frozenset):
        return f"{{{', '.join(sorted(map(label_of, option)))}}}"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(option))


class Option(str):
    """An object under its label, which is all that a file keeps of it."""

    value: object

    @classmethod
    def of(cls, value: object, label: str | None = None) -> Self:
        option = cls(label or label_of(value))
        option.value = value
        return option

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        """Two lambdas have one label, and a compiled program must not hand back the other."""
        is_same = not isinstance(other, Option) or Static(self.value) == Static(other.value)
        return is_same and str(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other


def listed_numbers(given: Iterable[object]) -> tuple[Option, ...]:
    """Options for numbers or rows of them; none if they are all floats, or all integers."""

    def kinds(one: object) -> set[type]:
        if isinstance(one, list):
            return set().union(*map(kinds, one))
        return {type(np.asarray(one).item(0)) if hasattr(one, "dtype") else type(one)}

    def spelled(one: object) -> object:  # as a literal, so that a file gives the number back
        if isinstance(one, list | tuple):
            return (list if isinstance(one, list) else tuple)(map(spelled, one))
        return np.asarray(one).tolist()

    if not isinstance(given, list) or kinds(given) in ({float}, {int}):
        return ()
    return tuple(Option.of(one, repr(spelled(one)).replace("inf", "1e999")) for one in given)


def values_of(options: Iterable[str]) -> list[object]:
    """Of a label from a file, the literal that it spells, or else itself."""

    def literal(label: str) -> object:
        try:
            return ast.literal_eval(label)
        except (ValueError, SyntaxError):
            return label

    return [one.value if isinstance(one, Option) else literal(one) for one in options]


class Picked(Record):
    """Indices, or if `by_value` numbers, with the options that they stand for."""

    indices: NDArray
    options: tuple[str, ...] = static()
    by_value: bool = static(default=False)

    @property
    def value(self) -> PyTree:
        """One option, or an array of objects. Traced indices stay as they are."""
        if checks.is_traced(self.indices):
            return self.indices
        table = np.fromiter(values_of(self.options), object, len(self.options))
        indices = np.asarray(self.indices)
        if self.by_value:
            numbers = np.array(table.tolist()).astype(indices.dtype)
            row = tuple(range(1 - numbers.ndim, 0))
            indices = (np.expand_dims(indices, -numbers.ndim) == numbers).all(row).argmax(axis=-1)
        return table[indices]


def with_options(point: PyTree) -> PyTree:
    """With the objects in the place of each `Picked`."""

    def is_picked(node: object) -> bool:
        return isinstance(node, Picked)

    return jax.tree.map(lambda a: a.value if is_picked(a) else a, point, is_leaf=is_picked)


def indices_of(given: PyTree, options: tuple[str, ...], axes: int) -> np.ndarray:
    """Those of objects that lie on so many axes. NaN for what is not an option."""
    if not axes:
        values = values_of(options)
        tests = operator.is_, _is_alike, _is_equal
        found = (k for test in tests for k, value in enumerate(values) if test(given, value))
        return np.array(next(found, np.nan), float)
    if not isinstance(given, list | tuple | np.ndarray) or not getattr(given, "ndim", 1):
        return np.array(np.nan)
    rows = list(map(functools.partial(indices_of, options=options, axes=axes - 1), given))
    return np.array(rows) if len({row.shape for row in rows}) == 1 else np.array(np.nan)


def _is_alike(given: object, value: object) -> bool:
    return type(given) is type(value) and label_of(given) == label_of(value)


def _is_equal(given: object, value: object) -> bool:
    try:
        return np.ndim(answer := given == value) == 0 and bool(answer)
    except (TypeError, ValueError):
        return False


class Integer(Ranged):
    """Integer variables from `low` to `high`, both included.

    The algorithm searches a real coordinate from low - 1/2 to high + 1/2, and the objective
    function gets the nearest integer. So every value has an equal fraction of the range. Combine it
    with `Real` for a mixed-integer problem.

    Attributes:
        low, high: The bounds, as numbers or arrays that broadcast to `shape`. They are rounded
            inward to integers. Where they are equal, the variable is fixed.
        shape: The shape of the array. By default that of `low` and `high`.

    Example:
        >>> import jaxde
        >>> jaxde.Integer(1, 8).count
        8
    """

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
    """A categorical variable: one of the given numbers, rows of an array, or Python objects.

    For n values, the algorithm searches a real coordinate from -1/2 to n - 1/2, and the objective
    function gets the value at the nearest index. So every value has an equal fraction of the range.
    The search assumes that neighbors in the list are similar, so list them in order.

    An array, a list of only floats or only integers, or equally long lists of those, gives NumPy's
    or JAX's numbers. Other numbers, as in `[1, 0.5]`, `[True, False]` or `[(3, 3), (5, 5)]`, keep
    their types under `on_host` and in a `Buffer`. JAX code, `batched` and `ask` get one array.

    Strings, None, functions, or equal numbers of two types need an objective function wrapped in
    `on_host`. In JAX code, use an `Integer` as an index with `jax.lax.switch`. For such objects:

    - The objective function, `result.x` and `ask` have the same objects that you gave.
    - Several at once, as with `trials` or in `result.population`, are a NumPy array of objects.
      Whatever JAX traces, such as a history or a result under `jax.vmap`, has their indices.
    - A worker process gets copies. They are identical to the objects that the objective function
      refers to there, unless it takes its own from a module that it imports.
    - A saved file keeps the `repr` of each. `load` restores those that are Python literals, and
      gives the text of the others.

    Attributes:
        values: The values to choose from.
        shape: The shape of an array of independent choices. By default there is one.

    Example:
        >>> import jaxde
        >>> jaxde.Choice(["relu", "tanh", None]).count
        3
    """

    values: PyTree
    shape: ShapeField = static(default=())
    # For objects. `values` then has their indices.
    options: tuple[str, ...] = dataclasses.field(default=(), init=False, metadata={"static": True})
    # For numbers whose types `values` has lost.
    listed: tuple[str, ...] = dataclasses.field(default=(), init=False, metadata={"static": True})
    is_countable = True

    def __post_init__(self) -> None:
        super().__post_init__()
        items = self.values if isinstance(self.values, list | tuple) else [self.values]
        if any(map(np.ma.is_masked, items)):
            raise ValueError(f"values has masked entries; got {self.values!r}. Leave them out.")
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
        is_numeric = values.dtype.kind in "biuf" and (values.size or not len(given))
        listed = listed_numbers(given) if is_numeric and xp is np else ()
        if not is_numeric or (listed and len(np.unique(values, axis=0)) < len({*map(str, listed)})):
            given = given.tolist() if isinstance(given, np.ndarray) else given
            self._set(options=tuple(map(Option.of, given)))
            values, listed = np.arange(len(given)), ()
        if not values.size:
            raise ValueError("values is empty; give Choice at least one value.")
        if xp is np and np.isnan(values).any():
            raise ValueError(f"values must not hold NaN; got {self.values!r}. Leave it out.")
        self._set(values=values, listed=listed)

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
        return values_of(self.options or self.listed) or self.values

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
    r"""Binary variables, which the objective function gets as the integers 0 and 1.

    The algorithm searches one real coordinate from -1 to 1 for each bit. The bit is 1 where the
    coordinate is positive, and so its sigmoid is above 1/2.

    With angle modulation it searches only four coordinates :math:`a, b, c, d` from -1 to 1, for any
    number of bits. Bit :math:`k` is then 1 where

    .. math::

        \sin(2 \pi (k - a) b \cos(2 \pi (k - a) c)) + d > 0

    Attributes:
        shape: The shape of the array of bits.
        modulated: Use angle modulation. The search space is much smaller, but covers only some of
            the bit strings. The decoding has no inverse, so no initial guess `x0` can be given.

    Example:
        >>> import jaxde
        >>> jaxde.Binary(100).size, jaxde.Binary(100, modulated=True).size  # coordinates
        (100, 4)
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
                "angle modulation has no inverse, so no initial guess can be given for "
                "Binary(modulated=True). Leave it out, or use plain Binary."
            )
        return jnp.where((value == 0) | (value == 1), value - 0.5, jnp.nan).ravel()


class Permutation(Variable):
    """A permutation of the integers 0, 1, ..., n - 1, encoded by random keys.

    The algorithm searches one real key from 0 to 1 for each item, and the objective function gets
    the items sorted by key. This suits problems in which an item's position matters, such as
    schedules, better than tours, in which only its neighbors do.

    Attributes:
        n: The number of items.

    Example:
        >>> import jaxde
        >>> jaxde.Permutation(4).count
        24
    """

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
