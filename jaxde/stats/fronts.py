"""Quality indicators of Pareto fronts. The package's docstring describes their arguments."""

import functools
from collections.abc import Callable
from typing import TypeGuard

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.precision import array_module
from jaxde._base.types import NDArray
from jaxde._core import fronts
from jaxde._run.rows import Rows

Points = Rows | ArrayLike


def is_masked(points: object) -> TypeGuard[Rows]:
    """Whether it is a `Front` or a `ParetoResult`, or a user's object with the same two fields."""
    return hasattr(points, "fun") and hasattr(points, "mask")


def hypervolume(points: Points, reference: ArrayLike) -> NDArray:
    """Compute the volume that the points dominate, up to a reference point.

    Larger is better. More than two objectives need moocore: `pip install moocore`.

    Example:
        >>> float(hypervolume([[1, 2], [2, 1]], [3, 3]))
        3.0
    """
    corner, (costs, mask) = fronts.as_finite("reference", reference), _as_points("points", points)
    if corner.ndim != 1:
        raise ValueError(f"reference must be one cost for each objective; got {reference!r}.")
    fronts.check_objectives("reference", corner, costs)
    return _each(functools.partial(fronts.hypervolume, reference=corner), costs, mask)


def gd(points: Points, front: ArrayLike) -> NDArray:
    """Compute the generational distance, which is the mean distance from a point to the front.

    Distances are Euclidean, to the nearest point of `front`. The best value is 0, and an empty set
    gives infinity.

    Example:
        >>> float(gd([[0, 2], [1, 0]], front=[[0, 1], [1, 0]]))
        0.5
    """
    return _against(fronts.gd, points, front)


def igd(points: Points, front: ArrayLike) -> NDArray:
    """Compute the inverted generational distance, the mean distance from the front to the points.

    Distances are Euclidean, from each point of `front` to the nearest of `points`. It is small only
    if the points are both near the front and spread along it. The best value is 0, and an empty set
    gives infinity.

    Example:
        >>> float(igd([[0, 4]], front=[[0, 4], [3, 0]]))
        2.5
    """
    return _against(fronts.igd, points, front)


def maximum_error(points: Points, front: ArrayLike) -> NDArray:
    """Compute the largest Euclidean distance from a point to the Pareto front.

    The best value is 0, and an empty set gives infinity.

    Example:
        >>> float(maximum_error([[0, 2], [1, 0]], front=[[0, 1], [1, 0]]))
        1.0
    """
    return _against(fronts.maximum_error, points, front)


def error_ratio(points: Points, front: ArrayLike, within: float) -> NDArray:
    """Compute the fraction of the points that are farther than `within` from the Pareto front.

    The best value is 0, and an empty set gives 1.

    Example:
        >>> float(error_ratio([[0, 2], [1, 0]], front=[[0, 1], [1, 0]], within=0.1))
        0.5
    """
    within = checks.number("within", within, least=0)
    return _against(functools.partial(fronts.error_ratio, within=within), points, front)


def coverage(points: Points, others: Points) -> NDArray:
    """Compute the fraction of `others` that at least one of the points dominates or equals.

    The best value is 1. It is not symmetric, so compare two sets in both directions. If both have
    trials, those are paired.

    Example:
        >>> float(coverage([[1, 1]], others=[[2, 2], [0, 3]]))
        0.5
    """
    first, second = _as_points("points", points), _as_points("others", others)
    fronts.check_objectives("others", second[0], first[0])
    return _each(fronts.coverage, *first, *second)


def spacing(points: Points) -> NDArray:
    """Compute the standard deviation of the L1 distances from each point to its nearest neighbor.

    The best value is 0, for evenly spaced points.

    Example:
        >>> float(spacing([[0, 2], [1, 1], [2, 0]]))
        0.0
    """
    return _each(fronts.spacing, *_as_points("points", points))


def front_spread(points: Points, front: ArrayLike) -> NDArray:
    r"""Measure how evenly the points are spaced and how closely they reach the front's extremes.

    .. math::

        \frac{\sum_m e_m + \sum_i |d_i - \bar{d}|}{\sum_m e_m + \sum_i d_i}

    Here d is the distance from each point to its nearest neighbor. For each objective, e is the
    distance between the point of `points` and the point of `front` that minimize it. Both are L1
    distances. The best value is 0, and an empty set gives infinity.

    Example:
        >>> float(front_spread([[0, 4], [2, 2], [3, 1]], front=[[0, 4], [4, 0]]).round(3))
        0.467
    """
    return _against(fronts.spread, points, front)


def maximum_spread(points: Points, front: ArrayLike) -> NDArray:
    """Measure how much of the extent of the Pareto front the points span.

    It is the root mean square, over the objectives, of the range of the points divided by the range
    of the front. The best value is 1.

    Example:
        >>> float(maximum_spread([[1, 3], [3, 1]], front=[[0, 4], [4, 0]]))
        0.5
    """
    return _against(fronts.maximum_spread, points, front)


def _against(measure: Callable[..., NDArray], points: Points, front: ArrayLike) -> NDArray:
    (costs, mask), front = _as_points("points", points), fronts.as_front("front", front)
    fronts.check_objectives("front", front, costs)
    return _each(lambda *one: measure(*one, front), costs, mask)


def _as_points(name: str, points: Points) -> tuple[NDArray, NDArray]:
    given, mask = (points.fun, points.mask) if is_masked(points) else (points, True)
    xp = array_module((given, mask))
    costs = xp.asarray(checks.real_array(name, given, np.nan) if xp is np else given, float)
    if costs.ndim < 2 or costs.shape[-1] < 2:
        raise ValueError(f"{name} must have rows of two or more costs; got shape {costs.shape}.")
    return costs, xp.isfinite(costs).all(axis=-1) & xp.asarray(mask)


def _each(measure: Callable[..., NDArray], *sets: NDArray) -> NDArray:
    """The measure of each trial. `sets` are costs and masks in turn."""
    try:
        trials = np.broadcast_shapes(*(costs.shape[:-2] for costs in sets[::2]))
    except ValueError as error:
        shapes = " and ".join(str(costs.shape) for costs in sets[::2])
        raise ValueError(f"the two sets must have the same trials; got shapes {shapes}.") from error
    xp, cores = array_module(sets), [a.shape[-2 + place % 2 :] for place, a in enumerate(sets)]
    sets = tuple(xp.broadcast_to(a, trials + core) for a, core in zip(sets, cores, strict=True))
    if xp is not np:
        for _ in trials:
            measure = jax.vmap(measure)
        return measure(*sets)
    values = [measure(*(array[trial] for array in sets)) for trial in np.ndindex(trials)]
    return array_module(values).asarray(values).reshape(trials)[()]
