"""SciPy's own tests, and the problems of its documentation with the optima that it gives."""

import functools
import inspect
import warnings

import numpy as np
import pytest
from scipy import optimize

from jaxde.scipy import differential_evolution

with warnings.catch_warnings(action="ignore", category=pytest.PytestUnknownMarkWarning):
    from scipy.optimize.tests import test__differential_evolution as scipys_suite

SQUARE = [(-5, 5)] * 2
SUITE = scipys_suite.TestDifferentialEvolutionSolver


def is_of_the_public_function(name):
    test = getattr(SUITE, name)
    marks = {mark.name for mark in getattr(test, "pytestmark", [])}
    source = inspect.getsource(test)
    is_private = "Solver" in source or "dummy_solver" in source
    if name in ("test_L1", "test_L2", "test_L3", "test_L4", "test_L7"):  # long, and SciPy's search
        return False
    return "differential_evolution" in source and not is_private and not marks & {"xslow", "xfail"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in vars(SUITE) if name[:4] == "test" and is_of_the_public_function(name)]
)
def test_scipys_own(name, monkeypatch):
    monkeypatch.setattr(scipys_suite, "differential_evolution", differential_evolution)
    np.random.seed(0)
    suite = SUITE()
    suite.setup_method()
    try:
        getattr(suite, name)()
    finally:
        suite.teardown_method()


def ackley(x):
    radius, ripple = np.sqrt(np.mean(x**2, axis=0)), np.mean(np.cos(2 * np.pi * x), axis=0)
    return 20 * (1 - np.exp(-radius / 5)) + np.e - np.exp(ripple)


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
