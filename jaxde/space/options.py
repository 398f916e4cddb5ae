"""The values of a `Choice` that no array holds as they are. JAX sees indices, or mere numbers."""

import ast
import functools
import operator
import re
from collections.abc import Iterable
from typing import Self

import jax
import numpy as np

from jaxde import checks
from jaxde.pytree import Record, Static, static
from jaxde.types import NDArray, PyTree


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
