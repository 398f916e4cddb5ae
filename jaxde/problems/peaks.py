"""Branke's moving peaks: a landscape that changes while it is searched."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.types import PyTree, UserFunction
from jaxde._objective.wrappers import dynamic
from jaxde._space import Real
from jaxde.problems.problem import Problem, check_seed, like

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
        peaks: The number of cones. Heights start at 50 and stay in [30, 70], widths in [1, 12].
        period: The number of generations between changes. The customary 5000 evaluations are 100
            generations of 50 members that are evaluated once each.
        shift: How far each peak moves in a change.
        correlation: Branke's lambda, from 0 (a random walk) to 1 (a straight line).
        height_severity, width_severity: The standard deviations of a change in height and width.
        changes: How many are drawn. After the last they are replayed in reverse, and so on.
        seed: The seed of the landscapes. Every trial sees the same ones.
    """
    shape = checks.integer("peaks", peaks), checks.integer("dimension", dimension)
    shift = checks.number("shift", shift, 0)
    correlation = checks.number("correlation", correlation, 0, 1)
    height_severity = checks.number("height_severity", height_severity, 0)
    width_severity = checks.number("width_severity", width_severity, 0)
    motion = shift, correlation, (height_severity, width_severity)
    period, changes = checks.integer("period", period), checks.integer("changes", changes)
    fun = _make_objective(period, changes, check_seed(seed), shape, *motion)
    return Problem("moving peaks", fun, Real(*_BOX, shape=shape[1]), optimum=0.0, target=None)


@functools.lru_cache(maxsize=32)
def _make_objective(period: int, changes: int, *settings: PyTree) -> UserFunction:
    centers, heights, widths = draw_landscapes(changes, *settings)
    depths = heights.max(axis=1, keepdims=True) - heights

    def error(x: Array, generation: Array) -> Array:
        now = changes - jnp.abs(generation // period % (2 * changes) - changes)
        distances = jnp.linalg.norm(x[None, :] - like(x, centers)[now], axis=1)
        return jnp.min(like(x, depths)[now] + like(x, widths)[now] * distances)

    return dynamic(error)


def draw_landscapes(
    changes: int, seed: int, shape: tuple, shift: float, correlation: float, severities: tuple
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centers, heights and widths of the peaks, at the start and after each change."""
    rng = np.random.default_rng(seed)
    centers = [rng.uniform(*_BOX, shape)]
    heights = [np.full(shape[0], 50.0)]
    widths = [rng.uniform(*_WIDTHS, shape[0])]
    heading = _normalize(rng.uniform(-1, 1, shape))
    for _ in range(changes):
        whim = _normalize(rng.uniform(-1, 1, shape))
        heading = _normalize((1 - correlation) * whim + correlation * heading)
        free = centers[-1] + shift * heading
        centers.append(_reflect(free, *_BOX))
        heading = np.where((free < _BOX[0]) | (free > _BOX[1]), -heading, heading)
        heights.append(_reflect(rng.normal(heights[-1], severities[0]), *_HEIGHTS))
        widths.append(_reflect(rng.normal(widths[-1], severities[1]), *_WIDTHS))
    return np.array(centers), np.array(heights), np.array(widths)


def _normalize(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)  # in one dimension two headings can cancel


def _reflect(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return high - np.abs((values - low) % (2 * (high - low)) - (high - low))
