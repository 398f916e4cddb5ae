"""Real variables."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.precision import GRAIN, SERIOUS, or_float64, spacing
from jaxde.pytree import KW_ONLY, static
from jaxde.space.variable import Limits, Ranged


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

    def rounded(self, dtype: np.dtype) -> Self:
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
