"""`Choice`, and how Python objects pass through arrays, compiled code and files as its indices."""

import ast
import contextlib
import dataclasses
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
from jaxde._base.pytree import Record, Static, static, take
from jaxde._base.types import NDArray, PyTree
from jaxde._space.variables import Limits, ShapeField, Variable


class Choice(Variable):
    """A categorical variable: one of the given numbers, rows of an array, or Python objects.

    For n values, the algorithm searches a real coordinate from -1/2 to n - 1/2, and the objective
    function gets the value at the nearest index. So every value has an equal fraction of the range.
    The search assumes that neighbors in the list are similar, so list them in order. With a
    `shape` it is an array of independent choices from the same `values`.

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
    - A file keeps the `repr` of each. `load` restores Python literals, and gives others as text.

    Example:
        >>> import jaxde
        >>> jaxde.Choice(["relu", "tanh", None]).count
        3
    """

    values: PyTree
    shape: ShapeField = static(default=())
    # Objects, whose indices are then the `values`; and numbers whose types `values` has lost.
    options: tuple[str, ...] = dataclasses.field(default=(), init=False, metadata={"static": True})
    listed: tuple[str, ...] = dataclasses.field(default=(), init=False, metadata={"static": True})
    is_countable = True

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.values
        is_list = isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0
        if not is_list or isinstance(given, str | bytes | set | frozenset | dict):
            raise TypeError(f'values must be a list, such as [1, 2] or ["a", "b"]; got {given!r}.')
        given = given if hasattr(given, "shape") else list(given)
        if any(map(np.ma.is_masked, given if isinstance(given, list) else [given])):
            raise ValueError(f"values has masked entries; got {given!r}. Leave them out.")
        if not len(given):
            raise ValueError("values is empty; give Choice at least one value.")
        xp, values = array_module(given), np.array(None)
        with contextlib.suppress(TypeError, ValueError):  # such as rows of unequal length
            values = xp.array(given)
        is_numeric = values.dtype.kind in "biuf" and values.size
        listed = _label_numbers(given) if is_numeric and xp is np else ()
        if not is_numeric or (listed and len(np.unique(values, axis=0)) < len({*map(str, listed)})):
            given = given.tolist() if isinstance(given, np.ndarray) else given
            self._set(options=tuple(Option.of(one, label_of(one)) for one in given))
            values, listed = np.arange(len(given)), ()
        if xp is np and np.isnan(values).any():
            raise ValueError(f"values must not hold NaN; got {given!r}. Leave it out.")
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
    def objects(self) -> list[object]:
        """The values as they were given; none if `values` has them."""
        return [_value_of(option) for option in self.options or self.listed]

    def replace(self, **changes: object) -> Self:
        return super().replace(**{"values": self.objects or self.values} | changes)

    def __repr__(self) -> str:
        return f"Choice(values={self.objects or self.values!r}, shape={self.shape})"

    def loss_in(self, dtype: np.dtype, grain: float) -> str | None:
        values, bits = np.asarray(self.values), 8 * dtype.itemsize
        is_float = values.dtype.kind == "f"
        most = np.finfo(dtype).max if is_float else 2 ** (bits - 1) - 1
        if np.abs(values[np.isfinite(values)]).max(initial=0).item() > float(most):
            raise ValueError(
                f"values must fit in {bits} bits; got {values}. Choose among smaller ones and "
                f"scale them in the objective{or_float64(dtype)}."
            )
        return first_loss({"the values of a Choice": values}) if is_float and bits < 64 else None

    def limits(self) -> Limits:
        return -0.5, len(self.values) - 0.5

    def decode(self, coordinates: Array) -> Array:
        index = jnp.clip(jnp.round(coordinates), 0, len(self.values) - 1)
        return take(self.values, index.reshape(self.shape))

    def encode(self, value: Array) -> Array:
        values = jnp.asarray(self.values).reshape(1, len(self.values), -1)
        matches = (value.reshape(self.size, 1, -1) == values).all(axis=2)
        return jnp.where(matches.any(axis=1), matches.argmax(axis=1), jnp.nan)


class Option(str):
    """An object under its label, which is all that a file keeps of it."""

    value: object
    __hash__, __ne__ = str.__hash__, object.__ne__

    @classmethod
    def of(cls, value: object, label: str) -> Self:
        option = cls(label)
        option.value = value
        return option

    def __eq__(self, other: object) -> bool:
        """Two lambdas have one label, and a compiled program must not hand back the other."""
        is_same = not isinstance(other, Option) or Static(self.value) == Static(other.value)
        return is_same and str(self) == other


class Picked(Record):
    """Indices, or if `by_value` numbers, with the options that they stand for."""

    indices: NDArray
    options: tuple[str, ...] = static()
    by_value: bool = static(default=False)


def with_options(point: PyTree) -> PyTree:
    """With an object, or an array of them, for each `Picked`. Traced indices stay as they are."""

    def look_up(node: PyTree) -> PyTree:
        if not isinstance(node, Picked):
            return node
        if checks.is_traced(node):
            return node.indices
        table = np.fromiter(map(_value_of, node.options), object, len(node.options))
        indices = np.asarray(node.indices)
        if node.by_value:
            numbers = np.array(table.tolist()).astype(indices.dtype)
            row = tuple(range(1 - numbers.ndim, 0))
            indices = (np.expand_dims(indices, -numbers.ndim) == numbers).all(row).argmax(axis=-1)
        return table[indices]

    return jax.tree.map(look_up, point, is_leaf=lambda node: isinstance(node, Picked))


def as_numbers(variable: Variable, given: PyTree, leading: int = 0) -> PyTree:
    """Values of a variable on so many leading axes, with indices in the place of objects."""
    if isinstance(variable, Choice) and variable.options:
        return _find_indices(given, variable.objects, leading + len(variable.value_shape))
    return given.tolist() if getattr(given, "dtype", None) == np.dtype(object) else given


def label_of(option: object) -> str:
    """Its text, the same in every process."""
    if isinstance(option, set | frozenset):
        return f"{{{', '.join(sorted(map(label_of, option)))}}}"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(option))


def _value_of(option: str) -> object:
    """Of a label from a file, the literal that it spells, or else itself."""
    with contextlib.suppress(ValueError, SyntaxError):
        return option.value if isinstance(option, Option) else ast.literal_eval(option)
    return option


def _label_numbers(given: PyTree) -> tuple[Option, ...]:
    """Options for numbers or rows of them; none if they are all floats, or all integers."""

    def kinds(one: object) -> set[type]:
        if isinstance(one, list):
            return set().union(*map(kinds, one))
        return {type(np.asarray(one).item(0)) if hasattr(one, "dtype") else type(one)}

    def spell(one: object) -> object:  # as a literal, so that a file gives the number back
        if isinstance(one, list | tuple):
            return (list if isinstance(one, list) else tuple)(map(spell, one))
        return np.asarray(one).tolist()

    if not isinstance(given, list) or kinds(given) in ({float}, {int}):
        return ()
    return tuple(Option.of(one, repr(spell(one)).replace("inf", "1e999")) for one in given)


def _find_indices(given: PyTree, objects: list[object], axes: int) -> np.ndarray:
    """Those of objects that lie on so many axes. NaN for what is not among them."""
    if not axes:
        tests = operator.is_, _is_alike, _is_equal
        found = (k for test in tests for k, one in enumerate(objects) if test(given, one))
        return np.array(next(found, np.nan), float)
    is_list = isinstance(given, list | tuple | np.ndarray) and getattr(given, "ndim", 1) > 0
    rows = [_find_indices(one, objects, axes - 1) for one in given] if is_list else []
    return np.array(rows if len({row.shape for row in rows}) == 1 else np.nan)


def _is_alike(given: object, value: object) -> bool:
    return type(given) is type(value) and label_of(given) == label_of(value)


def _is_equal(given: object, value: object) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        return np.ndim(answer := given == value) == 0 and bool(answer)
    return False
