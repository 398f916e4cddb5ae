"""What the formulas and their factories share."""

from numbers import Integral

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike


def like(x: Array, constants: ArrayLike) -> Array:
    """The constants in the float type of `x`, so that they never widen the result."""
    return jnp.asarray(constants, jnp.result_type(x, float))


def ordinals(x: Array) -> Array:
    """1, 2, ..., D."""
    return like(x, np.arange(1, len(x) + 1))


def check_whole(name: str, value: int, least: int = 1, most: int | None = None) -> None:
    """Refuse an argument that is not a whole number from `least` to `most`."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {allowed}; got {value!r}.")
