"""Moving peaks."""

import functools

import jax
import numpy as np
import pytest

from jaxde import problems
from jaxde.problems.peaks import draw_landscapes


@functools.cache
def scenario_2(correlation):
    return draw_landscapes(1000, 0, (10, 5), shift=1, correlation=correlation, severities=(7, 1))


@pytest.mark.slow
def test_the_cost_is_the_depth_below_the_highest_peak(x64):
    centers, heights, widths = scenario_2(0)
    problem = problems.moving_peaks()
    error = jax.jit(jax.vmap(problem.fun))
    changes = np.arange(len(centers))
    summits = centers[changes, heights.argmax(axis=1)]
    assert problem.fun.dynamic
    assert problem.optimum == 0
    np.testing.assert_array_equal(error(summits, 100 * changes), 0)

    points = np.random.default_rng(0).uniform(0, 100, summits.shape)
    cones = heights - widths * np.linalg.norm(points[:, None] - centers, axis=2)
    expected = heights.max(axis=1) - cones.max(axis=1)
    np.testing.assert_allclose(error(points, 100 * changes + 99), expected)
    assert jax.eval_shape(problem.fun, np.zeros(5, "float32"), 0).dtype == "float32"


def test_it_changes_every_period_and_then_plays_backwards():
    problem = problems.moving_peaks(period=2, changes=2)
    costs = np.asarray(jax.jit(jax.vmap(problem.fun, (None, 0)))(np.full(5, 50.0), np.arange(12)))
    assert len(set(costs)) == 3
    np.testing.assert_array_equal(costs, costs[[0, 0, 2, 2, 4, 4, 2, 2, 0, 0, 2, 2]])


def test_peaks_move_by_the_shift_and_stay_in_their_ranges():
    centers, heights, widths = scenario_2(0)
    distances = np.linalg.norm(np.diff(centers, axis=0), axis=2)
    assert np.median(distances) == pytest.approx(1)
    assert distances.max() == pytest.approx(1)
    for values, low, high in [(centers, 0, 100), (heights, 30, 70), (widths, 1, 12)]:
        assert low <= values.min() < low + 1
        assert high - 1 < values.max() <= high
    for values, middle, severity in [(heights, 50, 7), (widths, 6.5, 1)]:
        far_from_the_ends = np.abs(values[:-1] - middle) < 2
        assert np.diff(values, axis=0)[far_from_the_ends].std() == pytest.approx(severity, rel=0.1)


@pytest.mark.parametrize("correlation", [0, 1])
def test_correlation_keeps_the_heading(correlation):
    steps = np.diff(scenario_2(correlation)[0], axis=0)
    cosines = np.sum(steps[1:] * steps[:-1], axis=2)
    assert np.median(cosines) == pytest.approx(correlation, abs=0.03)


def test_the_seed_picks_the_landscape():
    first, again, other = (problems.moving_peaks(changes=1, seed=seed).fun for seed in (1, 1, 2))
    assert first is again
    assert jax.jit(first)(np.zeros(5), 0) != jax.jit(other)(np.zeros(5), 0)


@pytest.mark.parametrize(
    ("name", "value"), [("period", 0), ("peaks", 1.5), ("shift", np.nan), ("correlation", 2)]
)
def test_bad_settings_are_refused(name, value):
    with pytest.raises(
        TypeError if name == "peaks" else ValueError, match=f"{name} must be.*got {value}"
    ):
        problems.moving_peaks(**{name: value})
