"""Branke's moving peaks: a landscape that changes while it is searched."""

import functools
import math
from numbers import Real as RealNumber

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.types import UserFunction
from jaxde._objective.wrappers import dynamic
from jaxde.problems.problem import KnownBest, Problem, check_integer, like, on_box

_BOX, _HEIGHTS, _WIDTHS = (0.0, 100.0), (30.0, 70.0), (1.0, 12.0)


def moving_peaks(
    dimension: int = 5,
    *,
    peaks: int = 10,
    period: int = 100,
    shift: float = 1.0,
    correlation: float = 0.0,
    height_severity: float = 7.0,
    width_severity: float = 1.0,
    changes: int = 1000,
    seed: int = 0,
) -> Problem:
    """Return Branke's moving peaks benchmark for dynamic optimization, by default his scenario 2.

    The peaks are cones that move and change in height and width, and the bounds are [0, 100]. The
    objective function is `jaxde.dynamic`: `fun(x, generation)` is how far the landscape at x lies
    below the highest peak of that generation. So the minimum is always 0, and the cost is the
    error. There is no `target`, since the task is to track the optimum.

    Args:
        dimension: The number of coordinates.
        peaks: The number of cones. Heights start at 50 and stay in [30, 70], widths in [1, 12].
        period: The number of generations between changes. The customary 5000 evaluations are 100
            generations of 50 members that are evaluated once each.
        shift: How far each peak moves in a change.
        correlation: Branke's lambda, from 0 (a random walk) to 1 (a straight line).
        height_severity: The standard deviation of a change in height.
        width_severity: The standard deviation of a change in width.
        changes: The number of changes that are drawn. After the last they are replayed in reverse,
            and so on.
        seed: The seed of the landscapes. Every trial sees the same ones.
    """
    counts = {"dimension": dimension, "peaks": peaks, "period": period, "changes": changes}
    for name, count in counts.items():
        check_integer(name, count)
    check_integer("seed", seed, least=0)
    _check_size("shift", shift)
    _check_size("correlation", correlation, most=1)
    _check_size("height_severity", height_severity)
    _check_size("width_severity", width_severity)
    settings = dimension, peaks, shift, correlation, height_severity, width_severity, changes, seed
    fun = _objective(period, settings)
    return on_box("moving peaks", fun, dimension, _BOX, KnownBest(0.0, at=None, tolerance=None))


def _check_size(name: str, value: float, most: float = math.inf) -> None:
    if not (isinstance(value, RealNumber) and math.isfinite(value) and 0 <= float(value) <= most):
        allowed = "of at least 0" if most == math.inf else f"from 0 to {most}"
        raise ValueError(f"{name} must be a finite number {allowed}; got {value!r}.")


@functools.lru_cache(maxsize=32)
def _objective(
    period: int, settings: tuple[int, int, float, float, float, float, int, int]
) -> UserFunction:
    centers, heights, widths = landscapes(*settings)
    depths = heights.max(axis=1, keepdims=True) - heights
    changes = len(centers) - 1

    def error(x: Array, generation: Array) -> Array:
        now = changes - jnp.abs(generation // period % (2 * changes) - changes)
        distances = jnp.linalg.norm(x[None, :] - like(x, centers)[now], axis=1)
        return jnp.min(like(x, depths)[now] + like(x, widths)[now] * distances)

    return dynamic(error)


def landscapes(
    dimension: int,
    peaks: int,
    shift: float,
    correlation: float,
    height_severity: float,
    width_severity: float,
    changes: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centers, heights and widths of the peaks, at the start and after each change."""
    rng = np.random.default_rng(seed)
    centers = [rng.uniform(*_BOX, (peaks, dimension))]
    heights = [np.full(peaks, 50.0)]
    widths = [rng.uniform(*_WIDTHS, peaks)]
    heading = _unit(rng.uniform(-1, 1, (peaks, dimension)))
    for _ in range(changes):
        whim = _unit(rng.uniform(-1, 1, (peaks, dimension)))
        heading = _unit((1 - correlation) * whim + correlation * heading)
        free = centers[-1] + shift * heading
        centers.append(_reflect(free, *_BOX))
        heading = np.where((free < _BOX[0]) | (free > _BOX[1]), -heading, heading)
        heights.append(_reflect(rng.normal(heights[-1], height_severity), *_HEIGHTS))
        widths.append(_reflect(rng.normal(widths[-1], width_severity), *_WIDTHS))
    return np.array(centers), np.array(heights), np.array(widths)


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)  # in one dimension two headings can cancel


def _reflect(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return high - np.abs((values - low) % (2 * (high - low)) - (high - low))
