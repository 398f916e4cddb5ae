import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats as scipy_stats
from scipy.spatial.distance import pdist

import jaxde
from jaxde import stats

BEST = [{"F": F, "CR": CR} for F, CR in [(0.5, 0.1), (0.5, 0.9), (0.7, 0.9), (0.9, 0.9)]]


def test_entropy_is_scipys_summed():
    expected = scipy_stats.entropy([2, 1, 1]) + scipy_stats.entropy([1, 3])
    assert stats.entropy(BEST) == pytest.approx(expected)
    assert stats.entropy(BEST[:1]) == 0


def test_r_measure_on_a_worked_case():
    grid = {"F": [0.1, 0.5, 0.9], "CR": [0, 1]}
    assert stats.r_measure(BEST[::3], grid) == pytest.approx(0.8 / 0.2 * 1 / 0.4)
    assert stats.r_measure(BEST[1:], grid) == math.inf


def test_diversity_is_the_mean_pair_distance():
    x = np.random.default_rng(0).normal(size=(2, 9, 3))
    expected = [pdist(one, "cityblock").mean() / 3 for one in x]
    np.testing.assert_allclose(jax.jit(stats.diversity)(x), expected, rtol=1e-5)
    assert jax.jit(stats.diversity)(x[0, :1]) == 0


def test_p_measure_is_the_radius():
    square = np.array([[0, 0], [6, 0], [0, 8], [6, 8], [3, 4]]) + 1e6
    assert jax.jit(stats.p_measure)(square) == pytest.approx(5)


def test_a_state_is_scaled_by_its_ranges_and_has_no_dead_rows():
    @jax.jit
    def measured():
        state = jaxde.DE(population_size=4).init(0, [(0, 10), (0, 100)])
        members = state.search.members.replace(x=jnp.array([[0.0, 0], [6, 8], [9, 99], [9, 99]]))
        state = state.replace(search=state.search.replace(members=members, size=2))
        return stats.diversity(state), stats.p_measure(state)

    assert measured() == pytest.approx(((0.6 + 0.08) / 2, 5))


@pytest.mark.slow
def test_variance_holds_still_at_the_critical_f():
    """Zaharie's model: free donors, normal jitter, no forced coordinate, no selection."""
    size, CR, rng = 10, 0.6, np.random.default_rng(0)
    x = rng.normal(size=(100_000, size))
    base = rng.integers(size, size=x.shape)
    first = rng.integers(size, size=x.shape)
    second = (first + rng.integers(1, size, size=x.shape)) % size
    a, b, c = (np.take_along_axis(x, rows, 1) for rows in (base, first, second))
    steps, crossed = rng.normal(size=x.shape) * (b - c), rng.random(x.shape) < CR

    def growth(F):
        return np.where(crossed, a + F * steps, x).var(axis=1).mean() / x.var(axis=1).mean()

    F = stats.critical_f(size, CR)
    assert growth(0.7 * F) < 0.97 < 0.985 < growth(F) < 1.015 < 1.03 < growth(1.3 * F)
    assert stats.critical_f(50, [0.2])[0] == pytest.approx(0.1341, abs=1e-4)  # as Price has it


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: stats.entropy([]), ValueError, "a dict for each problem"),
        (lambda: stats.entropy([{"F": 1}, {"CR": 1}]), ValueError, "same names"),
        (lambda: stats.r_measure(BEST, {"F": [0, 1]}), ValueError, "values tried"),
        (lambda: stats.critical_f(0, 0.5), ValueError, "population_size"),
        (lambda: stats.critical_f(10, 2), ValueError, "CR"),
        (lambda: stats.diversity(np.ones(3)), ValueError, "axes"),
        (lambda: stats.p_measure({"a": np.ones(3)}), TypeError, "result itself"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
