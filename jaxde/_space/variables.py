"""The base class of variables, and each kind but `Choice`. All are searched as real coordinates."""

import contextlib
import copy
import math
from typing import Annotated, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.precision import array_module, or_float64, spacing
from jaxde._base.pytree import KW_ONLY, Settings, required, static
from jaxde._base.types import Check, Count, NDArray, NonNegative, PyTree, Scalar

Limits = tuple[float | NDArray, float | NDArray]

_FACE = 0.1  # how far a weight's coordinate reaches below 0, so that a search can settle on 0
_SUM_ERROR = 1e-5  # of given weights, that is taken for rounding


class Variable(Settings):
    """The base class of variables: an array of values that is searched as real coordinates.

    To write your own, define `value_shape`, `limits`, `decode` and `encode`; the last three with
    `jax.numpy`, since JAX traces them. The other members have defaults. A missing method, or a
    result of the wrong shape, raises an error that names the class and the method.

    Declare its settings as fields. Numeric ones can be swept with `jax.vmap`; mark those that
    decide a shape with `static()`. For an example, see docs/how-to/write-an-operator.md.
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
        """Whether the limits bound the whole search, or only its start."""
        return True

    @property
    def is_countable(self) -> bool:
        """Whether each unit of a coordinate is one value, and so one point for `GridSearch`."""
        return False

    @property
    def count(self) -> float:
        """The number of its values, if known. A run with a cache stops once it has seen all."""
        return math.inf

    @property
    def is_continuous(self) -> bool:
        """Whether the value is smooth in the coordinates, so that polish and `grad` may move it."""
        return False

    def loss_in(self, dtype: np.dtype, grain: float) -> str | None:
        """What the float type loses, beyond this share of a range. It raises if it cannot work."""
        return None

    def round_inward(self, dtype: np.dtype) -> Self:
        """With its limits rounded inward to numbers of the float type."""
        return self

    def _with(self, **fields: object) -> Self:
        """A copy, unchecked."""
        other = copy.copy(self)
        other._set(**fields)
        return other


def _as_shape(name: str, shape: object) -> tuple[int, ...]:
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(checks.integer(name, length) for length in lengths)


def as_limits(name: str, given: PyTree) -> PyTree:
    """Bounds as floats. None becomes NaN, and the text of a number is that number."""
    if checks.is_traced(given):
        return jnp.asarray(given, float)
    if all(isinstance(leaf, str | int | float) for leaf in jax.tree.leaves(given)):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            return np.asarray(given, float)
    return checks.real_array(name, given).astype(float)


ShapeField = Annotated[PyTree, Check(_as_shape)]  # given as one length or several; kept as a tuple


class _Ranged(Variable):
    """Both ends are kept in the full shape, so that how they were typed makes no difference."""

    low: Annotated[PyTree, Check(as_limits)]
    high: Annotated[PyTree, Check(as_limits)]
    shape: ShapeField = static(default=())

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high, xp = self.low, self.high, array_module((self.low, self.high))
        try:
            shape = self.shape or np.broadcast_shapes(low.shape, high.shape)
            ends = [xp.broadcast_to(xp.asarray(end, float), shape).copy() for end in (low, high)]
        except ValueError as error:
            raise ValueError(
                f"low and high must broadcast to one shape, and to shape={self.shape} if that is "
                f"given; got shapes {low.shape} and {high.shape}."
            ) from error
        if not math.prod(shape):
            raise ValueError(f"low and high must not be empty; got shape {shape}.")
        if xp is np and not np.isfinite(ends).all():
            raise ValueError(
                f"low and high must be finite; got {low} and {high}. For a search without "
                "bounds, give a range to start from: Real(low, high, bounded=False)."
            )
        if xp is np and (low > high).any():
            raise ValueError(f"low must not be above high; got {low} and {high}. Swap them.")
        self._set(low=ends[0], high=ends[1], shape=shape)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.shape


class Real(_Ranged):
    """Real (continuous) variables from `low` to `high`, which the objective gets as floats.

    The algorithm searches these values directly, unless `log` or `periodic` is set.

    Attributes:
        low, high: The bounds, as numbers or arrays. Where they are equal, the variable is fixed.
        shape: That of the array, to which the bounds broadcast. By default their own.
        log: Search the logarithm, from log(low) to log(high), so that every order of magnitude gets
            the same attention. `low` must be positive.
        bounded: If False, only the initial population keeps to the range.
        periodic: Treat the two ends as one point, as for an angle, a phase or a time of day. The
            coordinate is unbounded and decoded modulo the range, so the search can pass from one
            end to the other. Members are kept within half a period of the best one, so that
            differences take the shorter way around. Not with `log=True` or `bounded=False`.

    Example:
        >>> import jaxde
        >>> learning_rate = jaxde.Real(1e-6, 1.0, log=True)
        >>> jaxde.Real([0, -5], [1, 5]).shape
        (2,)
    """

    _: KW_ONLY
    log: bool = static(default=False)
    bounded: bool = static(default=True)
    periodic: bool = static(default=False)
    is_continuous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.log and not checks.is_traced(self.low) and (self.low <= 0).any():
            raise ValueError(
                f"log=True needs low above 0; got {self.low}. Start the range at the smallest "
                "value that matters, such as 1e-8, or drop log=True."
            )
        if self.periodic and (self.log or not self.bounded):
            raise ValueError(
                "periodic=True joins the two ends of the range, so it works with neither log=True "
                "nor bounded=False. Drop one of them."
            )

    @property
    def confined(self) -> bool:
        return self.bounded and not self.periodic

    @property
    def count(self) -> float:
        return 1 if self.bounded and np.array_equal(self.low, self.high) else math.inf

    def loss_in(self, dtype: np.dtype, grain: float) -> str | None:
        info, low, high = np.finfo(dtype), np.ravel(self.low), np.ravel(self.high)
        # A mutant adds several differences, and none of the sums may overflow.
        least, most = (float(info.tiny), float(info.max)) if self.log else (0, float(info.max) / 16)
        sizes = np.abs([low, high])
        if sizes.min() < least or sizes.max() > most:
            raise ValueError(
                f"low and high must be between {least:.3g} and {most:.3g} in magnitude for {dtype};"
                f" got {self.low} and {self.high}. Rescale the variable{or_float64(dtype)}."
            )
        gap = spacing(sizes.max(axis=0), dtype)
        if self.log:
            gap = np.maximum(gap, high * spacing(np.abs(np.log(sizes)).max(axis=0), dtype))
        for k in np.flatnonzero((low < high) & (gap > grain * (high - low))):
            return f"the range ({low[k]}, {high[k]}), in which its numbers are {gap[k]:.3g} apart"
        lost = low[(low == high) & (np.abs(low.astype(dtype) - low) >= 0.5)]
        return f"the fixed value {lost[0]}" if lost.size else None

    def round_inward(self, dtype: np.dtype) -> Self:
        low, high = (np.asarray(end).astype(dtype) for end in (self.low, self.high))
        up = np.where(low < self.low, np.nextafter(low, dtype.type(np.inf)), low)
        down = np.where(high > self.high, np.nextafter(high, dtype.type(-np.inf)), high)
        # A fixed variable may have no float in its range. It takes the nearest.
        return self._with(low=np.where(up <= down, up, low), high=np.where(up <= down, down, high))

    def limits(self) -> Limits:
        return (jnp.log(self.low), jnp.log(self.high)) if self.log else (self.low, self.high)

    def decode(self, coordinates: Array) -> Array:
        value = coordinates.reshape(self.shape)
        if not self.log:
            return self._wrap(value) if self.periodic else value
        # The exponential of a limit may round to just outside the range.
        return jnp.clip(jnp.exp(value), self.low, self.high) if self.bounded else jnp.exp(value)

    def encode(self, value: Array) -> Array:
        value = value.astype(float)
        if self.periodic:
            return self._wrap(value).ravel()
        value = _admit(value, self.low, self.high) if self.bounded else value
        return (jnp.log(value) if self.log else value).ravel()

    def _wrap(self, value: Array) -> Array:
        period = self.high - self.low
        wrapped = value - jnp.floor((value - self.low) / jnp.where(period > 0, period, 1)) * period
        # Rounding may leave it just outside. Unlike `clip`, this keeps the slope at an end.
        inside = jax.lax.stop_gradient(jnp.clip(wrapped, self.low, self.high))
        return inside + (wrapped - jax.lax.stop_gradient(wrapped))


class Integer(_Ranged):
    """Integer variables from `low` to `high`, both included. With `Real`, for mixed problems.

    The algorithm searches a real coordinate from low - 1/2 to high + 1/2, and the objective
    function gets the nearest integer. So every value has an equal fraction of the range.

    Attributes:
        low, high: Numbers or arrays, rounded inward. Where they are equal, the variable is fixed.
        shape: That of the array, to which the bounds broadcast. By default their own.

    Example:
        >>> import jaxde
        >>> jaxde.Integer(1, 8).count
        8
    """

    is_countable = True

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = -(-self.low // 1), self.high // 1
        if not checks.is_traced(low) and (low > high).any():
            raise ValueError(
                f"there is no integer from low={self.low} to high={self.high}. Widen the range, or "
                "use Real."
            )
        self._set(low=low, high=high)

    def loss_in(self, dtype: np.dtype, grain: float) -> None:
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
        return jnp.clip(jnp.round(coordinates.reshape(self.shape)), self.low, self.high).astype(int)

    def encode(self, value: Array) -> Array:
        allowed = (self.low <= value) & (value <= self.high) & (value == jnp.round(value))
        return jnp.where(allowed, value, jnp.nan).ravel()


class Binary(Variable):
    r"""Binary variables, which the objective function gets as the integers 0 and 1.

    The algorithm searches one real coordinate from -1 to 1 for each bit. The bit is 1 where the
    coordinate is positive, and so its sigmoid is above 1/2. With angle modulation it searches only
    four coordinates :math:`a, b, c, d` from -1 to 1, for any number of bits. Bit :math:`k` is then
    1 where :math:`\sin(2 \pi (k - a) b \cos(2 \pi (k - a) c)) + d > 0`.

    Attributes:
        shape: That of the array of bits.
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
    """A permutation of the `n` integers 0, 1, ..., n - 1, encoded by random keys.

    The algorithm searches one real key from 0 to 1 for each item, and the objective function gets
    the items sorted by key. This suits problems in which an item's position matters, such as
    schedules, better than tours, in which only its neighbors do.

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


class Simplex(Variable):
    """`n` non-negative numbers that sum to a positive `total`: portfolio weights, or a mixture.

    The sum needs no constraint. The algorithm searches n coordinates from -0.1 to 1, and the
    objective function gets their positive parts, scaled to the sum. So any weight can be exactly 0.
    With one in the space, `jax.grad` can differentiate `result.fun`, but not `result.x`.

    Example:
        >>> import jaxde
        >>> jaxde.Simplex(3, total=100).value_shape
        (3,)
    """

    n: Count = static()
    total: NonNegative = 1.0
    is_continuous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_traced(self.total) and self.total == 0:
            raise ValueError("total must be above 0; got 0. For fixed zeros, use Real(0, 0, n).")

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (self.n,)

    def loss_in(self, dtype: np.dtype, grain: float) -> str | None:
        return Real(0, self.total).loss_in(dtype, grain)

    def limits(self) -> Limits:
        return jnp.where(self.total > 0, -_FACE, jnp.nan), 1.0  # a traced total may be invalid

    def decode(self, coordinates: Array) -> Array:
        weights = _as_weights(coordinates)
        return weights / weights.sum() * self.total

    def encode(self, value: Array) -> Array:
        value = value.astype(float) / self.total
        is_allowed = (value >= 0).all() & (jnp.abs(value.sum() - 1) <= _SUM_ERROR)
        return jnp.where(is_allowed, _as_coordinates(value), jnp.nan)


class Sorted(Variable):
    """`n` numbers in increasing order, such as spline knots, thresholds or switching times.

    The order needs no constraint. The bounds are one number each. The algorithm searches the n + 1
    gaps from `low` through the numbers to `high`, as a `Simplex` with coordinates from -0.1 to 1.
    So neighbors can be exactly equal, and a number can lie exactly on a bound.
    With one in the space, `jax.grad` can differentiate `result.fun`, but not `result.x`.

    Example:
        >>> import jaxde
        >>> knots = jaxde.Sorted(0, 10, 3)
        >>> knots.value_shape, knots.size
        ((3,), 4)
    """

    low: Scalar
    high: Scalar
    n: Count = static()
    is_continuous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if (ends := Real(self.low, self.high)).shape:
            raise ValueError(
                f"low and high must be one number each; got {self.low} and {self.high}. To give "
                "each element its own bounds, use Real with inequality constraints."
            )
        self._set(low=ends.low, high=ends.high)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def size(self) -> int:
        return self.n + 1

    def loss_in(self, dtype: np.dtype, grain: float) -> str | None:
        return Real(self.low, self.high).loss_in(dtype, grain)

    def round_inward(self, dtype: np.dtype) -> Self:
        ends = Real(self.low, self.high).round_inward(dtype)
        return self._with(low=ends.low, high=ends.high)

    def limits(self) -> Limits:
        return jnp.where(self.low <= self.high, -_FACE, jnp.nan), 1.0

    def decode(self, coordinates: Array) -> Array:
        gaps = _as_weights(coordinates)
        # A running sum may round differently at each place, so a tie copies its neighbor.
        ends = jax.lax.cummax(jnp.where(gaps > 0, jnp.cumsum(gaps), 0))
        values = self.low + ends[:-1] / ends[-1] * (self.high - self.low)
        return jnp.where(ends[:-1] < ends[-1], jnp.minimum(values, self.high), self.high)

    def encode(self, value: Array) -> Array:
        inside = _admit(value.astype(float), self.low, self.high)
        gaps = jnp.diff(inside, prepend=self.low, append=self.high) + (self.low == self.high)
        return jnp.where((gaps >= 0).all(), _as_coordinates(gaps), jnp.nan)


def canonicalize(variable: Variable, coordinates: Array) -> Array:
    """One choice among the coordinates that give the same value."""
    is_redundant = isinstance(variable, Simplex | Sorted)
    return _as_coordinates(_as_weights(coordinates)) if is_redundant else coordinates


def _admit(value: Array, low: Scalar, high: Scalar) -> Array:
    """NaN outside the range. A bound as it was typed may lie just outside the rounded one."""
    inside = jnp.clip(value, low, high)
    is_near = jnp.abs(value - inside) <= jnp.finfo(value.dtype).eps * jnp.abs(inside)
    return jnp.where(is_near, inside, jnp.nan)


def _as_weights(coordinates: Array) -> Array:
    """Not all of them 0."""
    weights = jnp.maximum(coordinates, 0)
    return jnp.where(weights.any(), weights, jnp.arange(len(weights)) == coordinates.argmax())


def _as_coordinates(weights: Array) -> Array:
    return weights / (2 * weights.max())  # with room to grow
