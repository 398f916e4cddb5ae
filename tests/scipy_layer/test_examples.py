"""The problems of SciPy's own documentation, with the optima that it gives."""

import functools

import numpy as np
import pytest
from scipy import optimize

from jaxde.scipy import differential_evolution

SQUARE = [(-5, 5)] * 2


def ackley(x):
    radius, ripple = np.sqrt(np.mean(x**2, axis=0)), np.mean(np.cos(2 * np.pi * x), axis=0)
    return 20 * (1 - np.exp(-radius / 5)) + np.e - np.exp(ripple)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"updating": "deferred", "workers": 2}])
def test_rosenbrock(options):
    # Without atol it goes on for three times as long, to the last digit.
    result = differential_evolution(optimize.rosen, [(0, 2)] * 5, rng=0, atol=1e-10, **options)
    assert result.success and result.fun < 1e-8
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:delta_grad == 0.0")
def test_rosenbrock_with_a_linear_constraint():
    limit, bounds = optimize.LinearConstraint([[1, 1]], ub=1.9), optimize.Bounds([0, 0], [2, 2])
    result = differential_evolution(optimize.rosen, bounds, constraints=limit, rng=1)
    np.testing.assert_allclose(result.x, [0.96632622, 0.93367155], atol=2e-5)
    assert result.fun == pytest.approx(0.00113524, rel=1e-3)
    assert result.success and result.maxcv == 0


VECTORIZED = {"vectorized": True, "updating": "deferred"}
SLSQP = functools.partial(optimize.minimize, method="SLSQP")


@pytest.mark.parametrize("options", [{}, VECTORIZED, VECTORIZED | {"polish": SLSQP}])
def test_ackley(options):
    result = differential_evolution(ackley, SQUARE, rng=1, **options)
    assert result.success and result.fun < 1e-14
    np.testing.assert_allclose(result.x, 0, atol=1e-14)


@pytest.mark.parametrize("updating", ["immediate", "deferred"])
def test_a_strategy_of_ones_own(updating):
    targets = []

    def toward_the_best(candidate, population, rng=None):
        assert ackley(population.T).argmin() == 0
        targets.append(candidate)
        a, b = population[rng.choice(len(population), 2, replace=False)]
        return population[0] + 0.7 * (a - b) + 100 * (len(targets) == 1)

    def inside(x):
        assert np.abs(x).max() <= 5
        return ackley(x)

    options = {"updating": updating, "rng": 1, "atol": 1e-8, "polish": False}
    result = differential_evolution(inside, SQUARE, strategy=toward_the_best, **options)
    assert result.fun < 1e-6
    assert len(targets) == 30 * result.nit and set(targets) == set(range(30))
