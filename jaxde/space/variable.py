"""What every kind of variable provides."""

import contextlib
import copy
import math
from typing import Annotated, Self

import jax
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.precision import array_module
from jaxde.pytree import Settings, required, static
from jaxde.types import Check, NDArray, PyTree

Limits = tuple[float | NDArray, float | NDArray]


class Variable(Settings):
    """An array of values that the search sees as real coordinates between two limits.

    To write your own, declare its settings as fields, with `static()` for those that decide a
    shape, and define `value_shape`, `limits`, `decode` and `encode`. JAX traces the last three, so
    write them with `jax.numpy`. Override `size` unless each element of the value has one
    coordinate. docs/variables.md has an example.
    """

    @property
    @required
    def value_shape(self) -> tuple[int, ...]:
        """A property: the shape of what the objective gets."""

    @required
    def limits(self) -> Limits:
        """The least and the greatest coordinates: scalars, or arrays of `size` elements."""

    @required
    def decode(self, coordinates: Array) -> Array:
        """The value that a vector of `size` coordinates stands for."""

    @required
    def encode(self, value: Array) -> Array:
        """A vector of coordinates that stands for a value; NaN for one that it cannot take."""

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return math.prod(self.value_shape)

    @property
    def confined(self) -> bool:
        """Whether the limits bind the search, and not only its start."""
        return True

    @property
    def is_countable(self) -> bool:
        """Whether each coordinate has a value for each unit of its range, as a grid should know."""
        return False

    @property
    def count(self) -> float:
        """How many values it has, if they are finite and known. A cache ends a run by it."""
        return math.inf

    @property
    def is_continuous(self) -> bool:
        """Whether the value is smooth in the coordinates, so that a polish may move them."""
        return False

    def check_precision(self, dtype: np.dtype) -> None:
        """Refuse known limits that the float type cannot work with."""

    def loss_in(self, dtype: np.dtype) -> str | None:
        """What the float type would lose of known limits or values, in words."""
        return None

    def rounded(self, dtype: np.dtype) -> Self:
        """With known limits that the float type has exactly, and that lie within the given ones."""
        return self

    def _with(self, **fields: object) -> Self:
        """A copy, unchecked."""
        other = copy.copy(self)
        other._set(**fields)
        return other


def check_contract(variable: Variable, dtype: np.dtype) -> None:
    """Refuse a user's variable whose shapes disagree, before JAX does so in its own words."""
    name, size, shape = type(variable).__name__, variable.size, variable.value_shape

    def fits(end: object) -> bool:
        return np.isscalar(end) or getattr(end, "size", None) in (1, size)

    limits = variable.limits()
    is_pair = isinstance(limits, tuple | list) and len(limits) == 2
    if not is_pair or not all(map(fits, limits)):
        raise ValueError(
            f"{name}.limits must return (low, high), each a scalar or an array of size={size} "
            f"elements; got {limits!r}."
        )
    value = jax.eval_shape(variable.decode, jax.ShapeDtypeStruct((size,), dtype))
    if getattr(value, "shape", None) != shape:
        got = f"shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise ValueError(f"{name}.decode must return an array of value_shape={shape}; got {got}.")


def _as_shape(name: str, shape: object) -> tuple[int, ...]:
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(checks.integer(name, length) for length in lengths)


ShapeField = Annotated[PyTree, Check(_as_shape)]  # given as one length or several; kept as a tuple


def as_limits(name: str, given: PyTree) -> PyTree:
    """Bounds as numbers. None becomes NaN, and the text of a number is that number."""
    if checks.is_traced(given):
        return given
    if all(isinstance(leaf, str | int | float) for leaf in jax.tree.leaves(given)):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            return np.asarray(given, float)
    return checks.real_array(name, given).astype(float)


class Ranged(Variable):
    """Both ends are kept in the full shape, so that how they were typed makes no difference."""

    low: PyTree
    high: PyTree
    shape: ShapeField = static(default=())

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high, shape = self.low, self.high, self.shape
        xp = array_module((low, high))
        try:
            ends = [xp.asarray(as_limits("a bound", end), float) for end in (low, high)]
        except TypeError as error:
            raise TypeError(f"low and high must be numbers: {error}") from None
        try:
            shape = shape or np.broadcast_shapes(*(end.shape for end in ends))
            ends = [xp.broadcast_to(end, shape) for end in ends]
        except ValueError as error:
            raise ValueError(
                f"low and high must broadcast to one shape, and to shape={shape} if that is given; "
                f"got shapes {np.shape(low)} and {np.shape(high)}."
            ) from error
        if not math.prod(shape):
            raise ValueError(f"low and high must not be empty; got shape {shape}.")
        if xp is np:
            if not np.isfinite(ends).all():
                raise ValueError(
                    f"low and high must be finite; got {low} and {high}. For a search without "
                    "bounds, give a range to start from: Real(low, high, bounded=False)."
                )
            if (ends[0] > ends[1]).any():
                raise ValueError(f"low must not be above high; got {low} and {high}. Swap them.")
            ends = [end.copy() for end in ends]
        self._set(low=ends[0], high=ends[1], shape=shape)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.shape
