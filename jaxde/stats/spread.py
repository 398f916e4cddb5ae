"""Measures of population diversity. They are JAX functions, so `history` can record them."""

from typing import Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde._core import State, in_its_precision


@runtime_checkable
class HasState(Protocol):
    """A result of `minimize`, `pareto` or `sweep`."""

    @property
    def state(self) -> State: ...


@in_its_precision
def diversity(population: HasState | State | ArrayLike) -> Array:
    """Measure population diversity as the mean distance between two members in one coordinate.

    The mean is over all pairs and all coordinates. For a state or a result, distances are fractions
    of each coordinate's range, so a uniform initial population gives 1/3. Equation 4.7 of
    Feoktistov (2006) is a quarter of this. To record it during a run, pass
    `history=stats.diversity`.

    Args:
        population: A result, a state, or an array with axes (..., member, coordinate). The
            distances in an array are not scaled.
    """
    x, alive, unit = _members(population)
    size = alive.sum(axis=-2, keepdims=True).astype(float)
    x = jnp.sort(jnp.where(alive, x, jnp.inf), axis=-2)
    # The gap above the k-th lowest member lies between k (size - k) pairs.
    below = jnp.cumsum(jnp.ones(alive.shape), axis=-2)[..., :-1, :]
    gaps = jnp.where(below < size, jnp.diff(x, axis=-2), 0) / unit
    fraction = below * (size - below) / jnp.maximum(size * (size - 1) / 2, 1)
    return jnp.sum(gaps * fraction, axis=-2).mean(axis=-1)


@in_its_precision
def p_measure(population: HasState | State | ArrayLike) -> Array:
    """Measure the radius of a population, from its mean to the farthest member (Feoktistov 2006).

    `population` is as for `diversity`, and `history` can record this measure too. The distance is
    Euclidean, in the unscaled internal coordinates of the search.
    """
    x, alive, _ = _members(population)
    x = x - x[..., :1, :]  # keeps the digits of a tight population far from zero
    offsets = jnp.where(alive, x - jnp.mean(x, axis=-2, keepdims=True, where=alive), 0)
    return jnp.linalg.norm(offsets, axis=-1).max(axis=-1)


def critical_f(population_size: ArrayLike, CR: ArrayLike) -> float | np.ndarray:
    r"""Compute the F below which rand/1/bin loses variance even without selection (Zaharie 2002).

    With N the population size,

    .. math::

        F = \sqrt{(1 - CR / 2) / N}

    Selection reduces the variance too, so a useful F is well above this. Array arguments broadcast.

    Example:
        >>> from jaxde import stats
        >>> round(stats.critical_f(50, CR=0.2), 4)
        0.1342
    """
    size, rate = np.asarray(population_size, float), np.asarray(CR, float)
    if not (size >= 1).all():
        raise ValueError(f"population_size must be at least 1; got {population_size!r}.")
    if not ((rate >= 0) & (rate <= 1)).all():
        raise ValueError(f"CR must be in [0, 1]; got {CR!r}.")
    F = np.sqrt((1 - rate / 2) / size)
    return F if F.ndim else float(F)


def _members(population: HasState | State | ArrayLike) -> tuple[Array, Array, Array]:
    """The members, which are alive and the unit of each coordinate, all with the same axes."""
    state = population.state if isinstance(population, HasState) else population
    if isinstance(state, State):
        x, alive = state.per_trial(lambda one: (one.search.members.x, one.search.alive))
        return jnp.asarray(x), alive[..., None], state.box.unit[..., None, :]
    try:
        if isinstance(population, np.ndarray) and population.ndim > 1 and population.size:
            population = population - population[..., :1, :]  # before float32 takes the digits
        x = jnp.asarray(population, float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"population must be a result, a state or an array; got {type(population).__name__}. "
            "For a space that is a pytree, pass the result itself."
        ) from error
    if x.ndim < 2 or 0 in x.shape[-2:]:
        raise ValueError(
            f"population must have axes (..., member, coordinate); got shape {x.shape}."
        )
    return x, jnp.ones((*x.shape[:-1], 1), bool), jnp.ones(())
