"""Values of F and CR that need no memory: constants, schedules and random draws."""

import inspect
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.draws import Draws
from jaxde.operators.pool import Pool


def as_parameter(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> Any:
    """Check a number, a (low, high) pair, a schedule or a function of the draws and the pool."""
    if callable(value):
        checks.function(name, value, "optax.linear_schedule(0.9, 0.5, 100)")
        return value
    if not (isinstance(value, tuple | list) and len(value) == 2):
        return checks.number(name, value, least, most)
    low, high = (checks.number(name, end, least, most) for end in value)
    if not checks.is_traced(value) and low > high:
        raise ValueError(f"{name} must be (low, high) with low first; got {value}. Swap them.")
    return low, high


def sample(parameter: Any, draws: Draws, pool: Pool) -> Array:
    """One value, one for each candidate, or one for each coordinate of each."""
    if isinstance(parameter, tuple):
        return draws.uniform(pool.count, *parameter)
    if not callable(parameter):
        return jnp.asarray(parameter, float)
    if _is_schedule(parameter):
        # Generation 0 is the first population, for which nothing is mutated.
        return jnp.asarray(parameter(jnp.maximum(pool.context.generation - 1, 0)), float)
    return jnp.asarray(parameter(draws, pool), float)


def _is_schedule(function: Any) -> bool:
    try:
        inspect.signature(function).bind("generation")
    except TypeError:
        return False
    return True
