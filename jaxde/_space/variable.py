"""What every kind of variable provides."""

import contextlib
import copy
import math
from typing import Annotated, Self

import jax
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.precision import array_module
from jaxde._base.pytree import Settings, required, static
from jaxde._base.types import Check, NDArray, PyTree

Limits = tuple[float | NDArray, float | NDArray]


class Variable(Settings):
    """The base class of variables: an array of values that is searched as real coordinates.

    To write your own, subclass it and define `value_shape`, `limits`, `decode` and `encode`. JAX
    traces the last three, so write them with `jax.numpy`. The other members have defaults. A
    missing method, or a result of the wrong shape, raises an error that names the class and the
    method.

    Declare its settings as fields. Numeric fields can be swept with `jax.vmap`. Mark those that
    decide a shape with `static()`. Derivatives of the optimum move only `Real` variables, and so
    not yours. For an example, see docs/how-to/write-an-operator.md.
    """

    @property
    @required
    def value_shape(self) -> tuple[int, ...]:
        """The shape of the value that the objective function gets. It is a property."""

    @required
    def limits(self) -> Limits:
        """Return the lower and upper bounds of the coordinates, as scalars or `size` elements."""

    @required
    def decode(self, coordinates: Array) -> Array:
        """Return the value that a vector of `size` coordinates represents."""

    @required
    def encode(self, value: Array) -> Array:
        """Return the coordinates of a value such as `x0`, or NaN if the value is not allowed."""

    @property
    def size(self) -> int:
        """The number of coordinates. By default, one for each element of the value."""
        return math.prod(self.value_shape)

    @property
    def confined(self) -> bool:
        """Whether the limits bound the whole search (the default), or only its start."""
        return True

    @property
    def is_countable(self) -> bool:
        """Whether each coordinate has one value for each unit of its range. False by default.

        `GridSearch` then gives it no more points than it has values.
        """
        return False

    @property
    def count(self) -> float:
        """The number of values that it can take. By default it is infinite, or unknown.

        A run with a cache uses it to stop once every point has been evaluated.
        """
        return math.inf

    @property
    def is_continuous(self) -> bool:
        """Whether the value is smooth in the coordinates. False by default.

        Polishing moves only the coordinates of continuous variables.
        """
        return False

    def check_precision(self, dtype: np.dtype) -> None:
        """Raise an error if the float type cannot work with the limits."""

    def loss_in(self, dtype: np.dtype) -> str | None:
        """Describe what the float type would lose of the limits or values, or return None."""
        return None

    def round_inward(self, dtype: np.dtype) -> Self:
        """Return the variable with its limits rounded inward to numbers of the float type."""
        return self

    def _with(self, **fields: object) -> Self:
        """A copy, unchecked."""
        other = copy.copy(self)
        other._set(**fields)
        return other


def check_contract(variable: Variable, dtype: np.dtype) -> None:
    """Raise a clear error if the shapes of a user's variable disagree, before JAX does."""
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
