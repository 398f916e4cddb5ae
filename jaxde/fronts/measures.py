"""Measures of one front, for `jaxde.stats` and the stopping rules. They take NumPy or JAX arrays.

`costs` has a point in each row, and `mask` says which rows count. `front` is the true front.
"""

import math
from collections.abc import Callable
from typing import Annotated, cast

import jax
import numpy as np

from jaxde.precision import namespace
from jaxde.types import A, Check, NDArray, Scalar

_PAIRS_AT_ONCE = 2**18


def distances(costs: A, mask: NDArray, others: A, present: NDArray | None = None) -> A:
    """From each point to the nearest of the others; 0 outside the mask."""
    xp = namespace(costs, mask, others)
    squares = _nearest(_blanked(costs, mask), others, present, lambda step: step**2)
    return xp.where(mask, xp.sqrt(squares), 0)


def gd(costs: A, mask: NDArray, front: A, present: NDArray | None = None) -> A:
    return _mean(distances(costs, mask, front, present), mask, math.inf)


def igd(costs: A, mask: NDArray, front: A) -> A:
    return gd(front, np.ones(len(front), bool), costs, mask)


def maximum_error(costs: A, mask: NDArray, front: A) -> A:
    greatest = distances(costs, mask, front).max(initial=0)
    return namespace(greatest).where(mask.any(), greatest, math.inf)


def error_ratio(costs: A, mask: NDArray, front: A, within: Scalar) -> A:
    return _mean((distances(costs, mask, front) > within).astype(costs.dtype), mask, 1)


def coverage(costs: A, mask: A, others: A, present: A) -> A:
    """The fraction of the others that some point dominates or equals."""
    misses = _nearest(_blanked(others, present), costs, mask, lambda step: step < 0)
    return _mean((misses == 0).astype(costs.dtype), present, 1)


def spacing(costs: A, mask: NDArray) -> A:
    gaps = _gaps(costs, mask)
    return _mean((gaps - _mean(gaps, mask, 0)) ** 2, mask, 0) ** 0.5


def spread(costs: A, mask: NDArray, front: A) -> A:
    xp = namespace(costs, mask, front)
    gaps = _gaps(costs, mask)
    unevenness = xp.where(mask, abs(gaps - _mean(gaps, mask, 0)), 0).sum()
    if len(costs) == 0:
        return xp.inf
    ends = _blanked(costs, mask)[xp.where(mask[:, None], costs, xp.inf).argmin(axis=0)]
    short = abs(ends - front[front.argmin(axis=0)]).sum()
    return xp.where(mask.any(), _ratio(short + unevenness, short + gaps.sum(), 0), xp.inf)


def maximum_spread(costs: A, mask: NDArray, front: A) -> A:
    xp = namespace(costs, mask, front)
    high = xp.where(mask[:, None], costs, -xp.inf).max(axis=0, initial=-xp.inf)
    low = xp.where(mask[:, None], costs, xp.inf).min(axis=0, initial=xp.inf)
    fractions = _ratio(xp.maximum(high - low, 0), front.max(axis=0) - front.min(axis=0), 1)
    return xp.where(mask.any(), (fractions**2).mean() ** 0.5, 0)


def hypervolume(costs: A, mask: NDArray, reference: NDArray) -> A:
    xp = namespace(costs, mask, reference)
    costs = xp.where(mask[:, None], xp.minimum(costs, reference[None]), reference[None])
    if costs.shape[1] == 2:
        costs = costs[xp.argsort(costs[:, 0])]
        widths = xp.diff(costs[:, 0], append=reference[:1])
        return (widths * (reference[1] - xp.minimum.accumulate(costs[:, 1]))).sum()
    try:
        import moocore
    except ImportError as error:
        raise ImportError(
            "the hypervolume of more than two objectives needs moocore: pip install moocore."
        ) from error

    def exact(costs: NDArray, reference: NDArray) -> np.ndarray:
        points, corner = np.array(costs, float), np.array(reference, float)
        points = points[(points < corner).all(axis=1)]
        return np.asarray(
            moocore.hypervolume(points, ref=corner) if len(points) else 0, costs.dtype
        )

    if xp is np:
        return cast(A, exact(costs, reference))
    shape = jax.ShapeDtypeStruct((), costs.dtype)
    return jax.pure_callback(exact, shape, costs, reference, vmap_method="sequential")


def _gaps(costs: A, mask: NDArray) -> A:
    """From each point to its nearest neighbor, summed over the objectives; 0 if it has none."""
    xp, costs = namespace(costs, mask), _blanked(costs, mask)
    nearest = _nearest(costs, costs, mask, abs, skips_own=True)
    return xp.where(mask & (mask.sum() > 1), nearest, 0)


def _nearest(
    costs: A, others: A, present: NDArray | None, length: Callable[[A], A], skips_own: bool = False
) -> A:
    """For each point, the least sum of the `length` of its steps from one of the others."""
    xp = namespace(costs, others, present)
    present = np.ones(len(others), bool) if present is None else present
    columns, rows = _blanked(others, present).T, xp.arange(len(costs))

    def least(point: A, row: NDArray) -> A:
        steps = (length(a - b).astype(a.dtype) for a, b in zip(point, columns, strict=True))
        counts = present & (xp.arange(len(others)) != row) if skips_own else present
        return xp.where(counts, sum(steps), xp.inf).min(axis=-1, initial=xp.inf)

    size = max(_PAIRS_AT_ONCE // max(len(others), 1), 1)
    if xp is not np:
        return jax.lax.map(lambda one: least(*one), (costs, rows), batch_size=size)
    blocks = np.array_split(rows, len(rows) // size + 1)
    return cast(A, np.concatenate([least(costs[b].T[..., None], b[:, None]) for b in blocks]))


def _blanked(costs: A, mask: NDArray) -> A:
    return namespace(costs, mask).where(mask[:, None], costs, 0)


def _mean(values: A, mask: NDArray, if_empty: float) -> A:
    total = namespace(values, mask).where(mask, values, 0).sum()
    return _ratio(total, mask.sum().astype(values.dtype), if_empty)


def _ratio(above: A, below: NDArray, if_zero: float) -> A:
    xp = namespace(above, below)
    return xp.where(below > 0, above / xp.where(below > 0, below, 1), if_zero)


def as_front(name: str, value: object) -> NDArray:
    """A matrix of finite costs. A traced one has only its shape checked."""
    front = value if isinstance(value, jax.core.Tracer) else as_numbers(name, value)
    if front.ndim != 2 or len(front) < 1 or front.shape[1] < 2:
        raise ValueError(
            f"{name} must have a row of two or more costs for each of its points; got shape "
            f"{front.shape}."
        )
    if isinstance(front, np.ndarray) and not np.isfinite(front).all():
        raise ValueError(f"{name} must be finite; got NaN or infinity. Leave those rows out.")
    return front


TrueFront = Annotated[NDArray, Check(as_front)]


def as_numbers(name: str, value: object) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        hint = " Call it first." if callable(value) else ""
        raise TypeError(f"{name} must be an array of costs; got {value!r}.{hint}") from error


def check_objectives(name: str, given: NDArray, costs: NDArray) -> None:
    if given.shape[-1] != costs.shape[-1]:
        raise ValueError(
            f"{name} has {given.shape[-1]} objectives, but the points have {costs.shape[-1]}. "
            "Give a column for each."
        )
