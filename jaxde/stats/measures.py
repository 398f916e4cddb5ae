"""Measures of the spread of a population, and of how much the best settings vary by problem."""

import math
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde._base.types import PyTree
from jaxde._core import State, in_its_precision


@in_its_precision
def diversity(population: PyTree) -> Array:
    """Measure population diversity as the mean distance between two members in one coordinate.

    `population` is a result, a state, or an array with axes (..., member, coordinate). The mean is
    over all pairs and all coordinates. Except in an array, distances are fractions of each
    coordinate's range, so a uniform initial population gives 1/3. Equation 4.7 of Feoktistov (2006)
    is a quarter of this. To record it during a run, pass `history=stats.diversity`.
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
def p_measure(population: PyTree) -> Array:
    """Measure the radius of a population, from its mean to the farthest member (Feoktistov 2006).

    `population` is as for `diversity`, and `history` can record this measure too. The distance is
    Euclidean, in the unscaled internal coordinates of the search.
    """
    x, alive, _ = _members(population)
    x = x - x[..., :1, :]  # keeps the digits of a tight population far from zero
    offsets = jnp.where(alive, x - jnp.mean(x, axis=-2, keepdims=True, where=alive), 0)
    return jnp.linalg.norm(offsets, axis=-1).max(axis=-1)


def _members(population: PyTree) -> tuple[Array, Array, Array]:
    """The members, which are alive and the unit of each coordinate, all with the same axes."""
    state = getattr(population, "state", population)
    if isinstance(state, State):
        if state.search is None:
            raise ValueError("a study on a suite keeps no population. Run minimize on the problem.")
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
        raise ValueError(f"population must have axes (..., member, coordinate); got {x.shape}.")
    return x, jnp.ones((*x.shape[:-1], 1), bool), jnp.ones(())


def critical_f(population_size: ArrayLike, CR: ArrayLike) -> float | np.ndarray:
    r"""Compute the F below which rand/1/bin loses variance even without selection (Zaharie 2002).

    .. math:: F = \sqrt{(1 - CR / 2) / N}

    Here N is the population size; array arguments broadcast. Selection reduces the variance too,
    so a useful F is well above this.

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


def entropy(best: Sequence[Mapping[str, object]]) -> float:
    """Measure the crafting effort, or how much the best parameter values vary between problems.

    `best` has the best parameters on each problem, as in `[one.best for one in sweeps]`. The
    measure is the entropy of each parameter's best values, in nats, summed over the parameters. It
    is 0 if one choice is the best on every problem.

    Example:
        >>> from jaxde import stats
        >>> round(stats.entropy([{"F": 0.5, "CR": 0.1}, {"F": 0.5, "CR": 0.9}]), 4)  # log 2
        0.6931
    """
    fractions = [np.unique(a, return_counts=True)[1] / len(a) for a in _by_setting(best).values()]
    return float(sum(np.sum(fraction * np.log(1 / fraction)) for fraction in fractions))


def r_measure(best: Sequence[Mapping[str, object]], grid: Mapping[str, ArrayLike]) -> float:
    """Measure robustness, or how little the best parameter values vary between problems.

    `best` is as for `entropy`, and `grid` has the values tried for each parameter, or only their
    extremes. The measure is the product, over the parameters, of the range tried divided by the
    standard deviation (`ddof=0`) of the best values. It is infinite if one has no deviation.

    Example:
        >>> from jaxde import stats
        >>> stats.r_measure([{"F": 0.25}, {"F": 0.75}], grid={"F": [0, 1]})
        4.0
    """
    values = _by_setting(best)
    if not isinstance(grid, Mapping) or set(grid) != set(values):
        raise ValueError(f"grid must have the values tried for {list(values)}; got {grid!r}.")
    if any(np.ptp(a) == 0 for a in values.values()):
        return math.inf
    return math.prod(float(np.ptp(np.asarray(grid[name])) / a.std()) for name, a in values.items())


def _by_setting(best: Sequence[Mapping[str, object]]) -> dict[str, np.ndarray]:
    rows = list(best)
    if not rows or not all(isinstance(row, Mapping) and set(row) == set(rows[0]) for row in rows):
        raise ValueError(
            'best must have a dict for each problem, all with the same names, as in [{"F": 0.5}, '
            f'{{"F": 0.7}}]; got {best!r}.'
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
