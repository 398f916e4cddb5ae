"""What every kind of variable provides."""

import contextlib
import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.pytree import Settings


class Variable(Settings):
    """An array of values that the search sees as real coordinates between two limits."""

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of what the objective gets."""
        return self.shape  # type: ignore[attr-defined]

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

    def check_precision(self, dtype: np.dtype) -> None:
        """Refuse known limits that the float type cannot work with."""

    def loss_in(self, dtype: np.dtype) -> str | None:
        """What the float type would lose of known limits or values, in words."""
        return None

    def rounded(self, dtype: np.dtype) -> "Variable":
        """With known limits that the float type has exactly, and that lie within the given ones."""
        return self

    def _with(self, **fields: Any) -> "Variable":
        """A copy, unchecked."""
        other = copy.copy(self)
        other._set(**fields)
        return other

    def limits(self) -> tuple[Any, Any]:
        """The least and the greatest coordinates: scalars, or arrays of `size` elements."""
        raise NotImplementedError

    def decode(self, coordinates: Array) -> Array:
        """The value that a vector of coordinates stands for."""
        raise NotImplementedError

    def encode(self, value: Array) -> Array:
        """Coordinates that stand for a value; NaN for one that the variable cannot take."""
        raise NotImplementedError


def as_shape(shape: Any) -> tuple[int, ...]:
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(checks.integer("shape", length) for length in lengths)


def as_limits(name: str, given: Any) -> Any:
    """Bounds as numbers. None becomes NaN, and the text of a number is that number."""
    if checks.is_traced(given):
        return given
    if all(isinstance(leaf, str | int | float) for leaf in jax.tree.leaves(given)):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            return np.asarray(given, float)
    return checks.real_array(name, given).astype(float)


def as_range(low: Any, high: Any, shape: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """Both ends with the variable's full shape, so that how they were typed makes no difference."""
    traced = checks.is_traced((low, high))
    library: Any = jnp if traced else np
    try:
        ends = [library.asarray(as_limits("a bound", end), float) for end in (low, high)]
    except TypeError as error:
        raise TypeError(f"low and high must be numbers: {error}") from None
    shape = as_shape(shape)
    try:
        shape = shape or np.broadcast_shapes(*(end.shape for end in ends))
        ends = [library.broadcast_to(end, shape) for end in ends]
    except ValueError as error:
        raise ValueError(
            f"low and high must broadcast to one shape, and to shape={shape} if that is given; "
            f"got shapes {np.shape(low)} and {np.shape(high)}."
        ) from error
    if not math.prod(shape):
        raise ValueError(f"low and high must not be empty; got shape {shape}.")
    if traced:
        return ends[0], ends[1], shape
    if not np.isfinite(ends).all():
        raise ValueError(
            f"low and high must be finite; got {low} and {high}. For a search without bounds, "
            "give a range to start from: Real(low, high, bounded=False)."
        )
    if (ends[0] > ends[1]).any():
        raise ValueError(f"low must not be above high; got {low} and {high}. Swap them.")
    return ends[0].copy(), ends[1].copy(), shape
