"""What the formulas and their factories share."""

import functools
from collections.abc import Sequence
from numbers import Integral

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde.outcome import Outcome

# The same parameters give the same function, so that JAX compiles it once.
bound = functools.cache(functools.partial)


def like(x: Array, constants: ArrayLike) -> Array:
    """The constants in the float type of `x`, so that they never widen the result."""
    return jnp.asarray(constants, jnp.result_type(x, float))


def ordinals(x: Array) -> Array:
    """1, 2, ..., D."""
    return like(x, np.arange(1, len(x) + 1))


def outcome(cost: Array, g: Sequence[Array] = (), h: Sequence[Array] = ()) -> Outcome:
    """An outcome whose inequalities `g` and equalities `h` are each one vector, or None."""
    return Outcome(cost, jnp.hstack(g) if g else None, jnp.hstack(h) if h else None)


def check_integer(name: str, value: int, least: int = 1, most: int | None = None) -> None:
    """Unlike `checks.integer`, it takes no float, has no cap and always raises ValueError."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or value < least or (most is not None and value > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {allowed}; got {value!r}.")
