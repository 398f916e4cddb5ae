"""Measures of fronts.

`points` is a `ParetoResult` or a `Front`, whose `mask` is heeded, or an array with a row of costs
for each point. Rows that are not finite are left out, and leading axes give a figure for each
trial. `front` is a matrix of points of the true front. Nothing is normalized. The work is in NumPy
and float64, or in JAX under `jit` and `vmap`.
"""

import functools
from collections.abc import Callable
from typing import Protocol, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxde import checks
from jaxde.fronts import measures
from jaxde.fronts.measures import as_front, as_numbers, check_objectives
from jaxde.precision import array_module
from jaxde.types import NDArray


class MaskedCosts(Protocol):
    """A `Front` or a `ParetoResult`, or a user's object with the same two fields."""

    @property
    def fun(self) -> NDArray: ...
    @property
    def mask(self) -> NDArray: ...


Points = MaskedCosts | ArrayLike


def is_masked(points: object) -> TypeGuard[MaskedCosts]:
    # From Python 3.12 on, isinstance with a protocol misses the fields of a dict like SciPy's.
    return hasattr(points, "fun") and hasattr(points, "mask")


def hypervolume(points: Points, reference: ArrayLike) -> NDArray:
    """The volume that the points dominate, up to a reference point. More is better.

    Beyond two objectives it needs moocore.

    >>> float(hypervolume([[1, 2], [2, 1]], [3, 3]))
    3.0
    """
    traced = checks.is_traced(reference)
    corner = jnp.asarray(reference, float) if traced else as_numbers("reference", reference)
    if corner.ndim != 1 or not (traced or np.isfinite(corner).all()):
        raise ValueError(
            f"reference must be one finite cost for each objective; got {reference!r}."
        )
    costs, mask = _as_points("points", points)
    check_objectives("reference", corner, costs)
    return _each(functools.partial(measures.hypervolume, reference=corner), costs, mask)


def gd(points: Points, front: ArrayLike) -> NDArray:
    """Generational distance: the mean distance from a point to the front. Infinite for none."""
    return _against(measures.gd, points, front)


def igd(points: Points, front: ArrayLike) -> NDArray:
    """Inverted generational distance: the mean distance from the front to the nearest point.

    It is small only if the points are both near the front and spread along it.
    """
    return _against(measures.igd, points, front)


def maximum_error(points: Points, front: ArrayLike) -> NDArray:
    """The greatest distance from a point to the front."""
    return _against(measures.maximum_error, points, front)


def error_ratio(points: Points, front: ArrayLike, within: float) -> NDArray:
    """The fraction of the points that are farther than `within` from the front."""
    within = checks.number("within", within, least=0)
    return _against(functools.partial(measures.error_ratio, within=within), points, front)


def coverage(points: Points, others: Points) -> NDArray:
    """The fraction of the `others` that one of the points dominates or equals.

    It is not symmetric, so compare two sets both ways. Their trials are paired.
    """
    first, second = _as_points("points", points), _as_points("others", others)
    check_objectives("others", second[0], first[0])
    return _each(measures.coverage, *first, *second)


def spacing(points: Points) -> NDArray:
    """The standard deviation of the L1 distances to the nearest neighbors. 0 is even."""
    return _each(measures.spacing, *_as_points("points", points))


def front_spread(points: Points, front: ArrayLike) -> NDArray:
    """(sum e + sum |d - mean d|) / (sum e + sum d). 0 is even, and reaches the front's ends.

    d is each point's distance to its nearest neighbor, and e that between the point and the
    point of the front that are least in an objective. Both are L1 distances, as in `spacing`.
    """
    return _against(measures.spread, points, front)


def maximum_spread(points: Points, front: ArrayLike) -> NDArray:
    """The root mean square of the objectives' ranges, as fractions of the front's. 1 is all."""
    return _against(measures.maximum_spread, points, front)


def _against(measure: Callable[..., NDArray], points: Points, front: ArrayLike) -> NDArray:
    (costs, mask), front = _as_points("points", points), as_front("front", front)
    check_objectives("front", front, costs)
    return _each(lambda *one: measure(*one, front), costs, mask)


def _as_points(name: str, points: Points) -> tuple[NDArray, NDArray]:
    costs, mask = (points.fun, points.mask) if is_masked(points) else (points, True)
    xp = array_module((costs, mask))
    costs = jnp.asarray(costs, float) if xp is jnp else as_numbers(name, costs)
    if costs.ndim < 2 or costs.shape[-1] < 2:
        raise ValueError(
            f"{name} must have a row of two or more costs for each point; got shape {costs.shape}."
        )
    return costs, xp.isfinite(costs).all(axis=-1) & xp.asarray(mask)


def _each(measure: Callable[..., NDArray], *sets: NDArray) -> NDArray:
    """The measure of each trial. `sets` are costs and masks in turn."""
    cores = [array.shape[-2 + place % 2 :] for place, array in enumerate(sets)]
    try:
        trials = np.broadcast_shapes(*(costs.shape[:-2] for costs in sets[::2]))
    except ValueError as error:
        shapes = " and ".join(str(costs.shape) for costs in sets[::2])
        raise ValueError(f"the two sets must have the same trials; got shapes {shapes}.") from error
    xp = array_module(sets)
    sets = tuple(xp.broadcast_to(a, trials + core) for a, core in zip(sets, cores, strict=True))
    if xp is jnp:
        for _ in trials:
            measure = jax.vmap(measure)
        return measure(*sets)
    values = [measure(*(array[trial] for array in sets)) for trial in np.ndindex(trials)]
    return array_module(values).asarray(values).reshape(trials)[()]
