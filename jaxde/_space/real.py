"""Continuous variables: reals, weights that divide a whole, and the points that cut a range.

In the last two, part of each coordinate's range stands for a weight of exactly 0, so a search can
settle there.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.precision import GRAIN, SERIOUS, or_float64, spacing
from jaxde._base.pytree import KW_ONLY, static
from jaxde._base.types import Count, Scalar
from jaxde._space.variable import Limits, Ranged, Variable


class Real(Ranged):
    """Real (continuous) variables from `low` to `high`.

    The objective function gets an array of floats. The algorithm searches these values directly,
    unless `log` or `periodic` is set.

    Attributes:
        low, high: The bounds, as numbers or arrays that broadcast to `shape`. Where they are equal,
            the variable is fixed.
        shape: The shape of the array. By default that of `low` and `high`.
        log: Search the logarithm, from log(low) to log(high), so that every order of magnitude gets
            the same attention. `low` must be positive.
        bounded: If False, the range is used only for the initial population, and the search may
            leave it.
        periodic: Treat the two ends as one point, as for an angle, a phase or a time of day. The
            coordinate is unbounded, and is decoded modulo the range, so the search can pass from
            one end to the other. Members are kept within half a period of the best one, so that
            differences take the shorter way around. It cannot be combined with `log=True` or
            `bounded=False`.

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
        given = self.low
        super().__post_init__()
        if self.log and not checks.is_traced(self.low) and (self.low <= 0).any():
            raise ValueError(
                f"log=True needs low above 0; got {given}. Start the range at the smallest value "
                "that matters, such as 1e-8, or drop log=True."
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

    def check_precision(self, dtype: np.dtype) -> None:
        info = np.finfo(dtype)
        # A mutant adds several differences, and none of the sums may overflow.
        least, most = (float(info.tiny), float(info.max)) if self.log else (0, float(info.max) / 16)
        sizes = np.abs([self.low, self.high])
        if sizes.min() < least or sizes.max() > most:
            raise ValueError(
                f"low and high must be between {least:.3g} and {most:.3g} in magnitude for "
                f"{dtype}; got {self.low} and {self.high}. Rescale the variable"
                f"{or_float64(dtype)}."
            )
        if (loss := self.loss_in(dtype, SERIOUS)) is not None:
            raise ValueError(f"{dtype} cannot hold {loss}. Search an offset{or_float64(dtype)}.")

    def loss_in(self, dtype: np.dtype, grain: float = GRAIN) -> str | None:
        low, high = np.ravel(self.low), np.ravel(self.high)
        gap = spacing(np.maximum(-low, high), dtype)
        if self.log:
            gap = np.maximum(gap, high * spacing(np.abs(np.log([low, high])).max(axis=0), dtype))
        for k in np.flatnonzero((low < high) & (gap > grain * (high - low)))[:1]:
            return f"the range ({low[k]}, {high[k]}), in which its numbers are {gap[k]:.3g} apart"
        for value in low[(low == high) & (np.abs(low.astype(dtype) - low) >= 0.5)][:1]:
            return f"the fixed value {value}"
        return None

    def round_inward(self, dtype: np.dtype) -> Self:
        low, high = (np.asarray(end).astype(dtype) for end in (self.low, self.high))
        inner_low = np.where(low < self.low, np.nextafter(low, dtype.type(np.inf)), low)
        inner_high = np.where(high > self.high, np.nextafter(high, dtype.type(-np.inf)), high)
        # A fixed variable may have no float in its range. It takes the nearest.
        exists = inner_low <= inner_high
        return self._with(
            low=np.where(exists, inner_low, low), high=np.where(exists, inner_high, high)
        )

    def limits(self) -> Limits:
        return (jnp.log(self.low), jnp.log(self.high)) if self.log else (self.low, self.high)

    def decode(self, coordinates: Array) -> Array:
        value = coordinates.reshape(self.shape)
        if not self.log:
            return self._wrapped(value) if self.periodic else value
        # The exponential of a limit may round to just outside the range.
        return jnp.clip(jnp.exp(value), self.low, self.high) if self.bounded else jnp.exp(value)

    def encode(self, value: Array) -> Array:
        value = value.astype(float)
        if self.periodic:
            return self._wrapped(value).ravel()
        if self.bounded:
            # A bound as it was typed may lie just outside the rounded one.
            inside = jnp.clip(value, self.low, self.high)
            is_near = jnp.abs(value - inside) <= jnp.finfo(value.dtype).eps * jnp.abs(inside)
            value = jnp.where(is_near, inside, jnp.nan)
        return (jnp.log(value) if self.log else value).ravel()

    def _wrapped(self, value: Array) -> Array:
        period = self.high - self.low
        turns = jnp.floor((value - self.low) / jnp.where(period > 0, period, 1))
        wrapped = value - turns * period
        # Rounding may leave it just outside. Unlike `clip`, this keeps the slope at an end.
        inside = jax.lax.stop_gradient(jnp.clip(wrapped, self.low, self.high))
        return inside + (wrapped - jax.lax.stop_gradient(wrapped))


_FACE = 0.1  # how far a weight's coordinate reaches below 0
_TYPED = 1e-5  # the error in a sum that is taken for rounding


class Simplex(Variable):
    """n non-negative numbers that sum to `total`, such as portfolio weights or a mixture.

    The sum needs no constraint. The algorithm searches n coordinates from -0.1 to 1, and the
    objective function gets their positive parts, scaled to the sum. So any weight can be exactly 0.

    With this variable in the search space, `jax.grad` can differentiate `result.fun`, but not
    `result.x`.

    Attributes:
        n: The number of weights.
        total: Their sum, which must be positive.

    Example:
        >>> import jaxde
        >>> jaxde.Simplex(3, total=100).value_shape
        (3,)
    """

    n: Count = static()
    total: Scalar = 1.0
    is_continuous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        total = checks.number("total", self.total, least=0)
        if not checks.is_traced(total) and total == 0:
            raise ValueError("total must be above 0; got 0. For fixed zeros, use Real(0, 0, n).")
        self._set(total=total if checks.is_traced(total) else float(total))

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (self.n,)

    def check_precision(self, dtype: np.dtype) -> None:
        Real(0, self.total).check_precision(dtype)

    def limits(self) -> Limits:
        return jnp.where(self.total > 0, -_FACE, jnp.nan), 1.0  # a traced total may be invalid

    def decode(self, coordinates: Array) -> Array:
        weights = _weights(coordinates)
        return weights / weights.sum() * self.total

    def encode(self, value: Array) -> Array:
        value = value.astype(float) / self.total
        is_allowed = (value >= 0).all() & (jnp.abs(value.sum() - 1) <= _TYPED)
        return jnp.where(is_allowed, _coordinates(value), jnp.nan)


class Sorted(Variable):
    """n numbers in increasing order, such as spline knots, thresholds or switching times.

    The order needs no constraint. The algorithm searches the n + 1 gaps from `low` through the
    numbers to `high`, as a `Simplex` with coordinates from -0.1 to 1. So neighbors can be exactly
    equal, and a number can lie exactly on a bound.

    With this variable in the search space, `jax.grad` can differentiate `result.fun`, but not
    `result.x`.

    Attributes:
        low, high: The bounds, one number each.
        n: How many numbers there are.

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
        ends = Real(self.low, self.high)
        if ends.shape:
            raise ValueError(
                f"low and high must be one number each; got {self.low} and {self.high}. To give "
                "each element its own bounds, use Real with inequality constraints."
            )
        self._set(low=ends.low, high=ends.high)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (self.n,)

    def check_precision(self, dtype: np.dtype) -> None:
        Real(self.low, self.high).check_precision(dtype)

    def loss_in(self, dtype: np.dtype) -> str | None:
        return Real(self.low, self.high).loss_in(dtype)

    def round_inward(self, dtype: np.dtype) -> "Sorted":
        ends = Real(self.low, self.high).round_inward(dtype)
        return self._with(low=ends.low, high=ends.high)

    @property
    def size(self) -> int:
        return self.n + 1  # the gaps, from `low` to the first and on to `high`

    def limits(self) -> Limits:
        return jnp.where(self.low <= self.high, -_FACE, jnp.nan), 1.0

    def decode(self, coordinates: Array) -> Array:
        gaps = _weights(coordinates)
        # A running sum may round differently at each place, so a tie copies its neighbor.
        ends = jax.lax.cummax(jnp.where(gaps > 0, jnp.cumsum(gaps), 0))
        values = self.low + ends[:-1] / ends[-1] * (self.high - self.low)
        return jnp.where(ends[:-1] < ends[-1], jnp.minimum(values, self.high), self.high)

    def encode(self, value: Array) -> Array:
        inside = Real(0, 1)._with(low=self.low, high=self.high).encode(value)
        gaps = jnp.diff(inside, prepend=self.low, append=self.high) + (self.low == self.high)
        return jnp.where((gaps >= 0).all(), _coordinates(gaps), jnp.nan)


def canonical(variable: Variable, coordinates: Array) -> Array:
    """One choice among the coordinates that give the same value."""
    is_redundant = isinstance(variable, Simplex | Sorted)
    return _coordinates(_weights(coordinates)) if is_redundant else coordinates


def _weights(coordinates: Array) -> Array:
    """Not all of them 0."""
    weights = jnp.maximum(coordinates, 0)
    return jnp.where(weights.any(), weights, jnp.arange(len(weights)) == coordinates.argmax())


def _coordinates(weights: Array) -> Array:
    return weights / (2 * weights.max())  # with room to grow
