"""`DE(F=..., CR=...)`: constants, ranges, schedules and random draws."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Annotated, TypeGuard, cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.draws import Draws, Shape
from jaxde._base.pytree import Settings
from jaxde._base.types import Check, Finite, NonNegative, Scalar, one_of
from jaxde.operators.pool import Pool

__all__ = ["Dither", "Jitter"]

Sampler = Callable[[Draws, Pool], Array]
Schedule = Callable[[Array], ArrayLike]
Forms = Scalar | tuple[Scalar, Scalar] | Schedule | Sampler


def as_parameter(
    name: str, value: Forms, least: float = -math.inf, most: float = math.inf
) -> Forms:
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


Parameter = Annotated[Forms, Check(as_parameter)]
Probability = Annotated[Forms, Check(functools.partial(as_parameter, least=0, most=1))]


def sample(parameter: Parameter, draws: Draws, pool: Pool) -> Array:
    """One value, one for each candidate, or one for each coordinate of each."""
    if isinstance(parameter, tuple):
        return draws.uniform(pool.count, *parameter)
    if not callable(parameter):
        return jnp.asarray(parameter, float)
    if is_schedule(parameter):  # nothing is mutated in generation 0, the initial population
        return jnp.asarray(parameter(jnp.maximum(pool.context.generation - 1, 0)), float)
    return jnp.asarray(cast(Sampler, parameter)(draws, pool), float)


def is_schedule(function: Callable[..., object]) -> TypeGuard[Schedule]:
    try:
        inspect.signature(function).bind("generation")
    except TypeError:
        return False
    return True


# Each law is a function of the draws, the shape, the center and the spread.
_LAWS: dict[str, Callable[[Draws, Shape, Scalar, Scalar], Array]] = {
    "uniform": lambda draws, shape, c, s: c + s * (draws.uniform(shape) - 0.5),
    "normal": lambda draws, shape, c, s: c + s * draws.normal(shape),
    "cauchy": lambda draws, shape, c, s: c + s * draws.cauchy(shape),
    "log-normal": lambda draws, shape, c, s: c * jnp.exp(s * (draws.normal(shape) - s / 2)),
    "power": lambda draws, shape, c, _: draws.uniform(shape) ** (jnp.reciprocal(c) - 1),
}


class Dither(Settings):
    """Draws a random F, CR or K for each trial vector. As F, it scales but never turns a step.

    Attributes:
        law: The distribution. With U uniform on (0, 1), N standard normal and C standard Cauchy:

            - "uniform": `center + spread * (U - 1/2)`
            - "normal": `center + spread * N`
            - "cauchy": `center + spread * C`
            - "log-normal": `center * exp(spread * (N - spread/2))`
            - "power": `U ** (1/center - 1)`
        center: The mean, or the median for "cauchy".
        spread: The scale of the distribution. Leave it out for "power".
    """

    law: Annotated[str, one_of(*_LAWS)]
    center: Finite
    spread: NonNegative | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.law != "power":
            checks.number("spread", self.spread)
        elif self.spread is None:
            checks.number("center", self.center, least=0)
        else:
            raise ValueError(f"the power law has no spread; got {self.spread!r}. Leave it out.")

    def __call__(self, draws: Draws, pool: Pool) -> Array:
        return _LAWS[self.law](draws, pool.count, self.center, cast(Scalar, self.spread))


class Jitter(Dither):
    """Draws a random F, CR or K as `Dither` does, but for each coordinate of each trial vector.

    As F, it also turns a difference vector, so the search is no longer invariant under rotation.
    """

    def __call__(self, draws: Draws, pool: Pool) -> Array:
        return _LAWS[self.law](draws, pool.shape, self.center, cast(Scalar, self.spread))
