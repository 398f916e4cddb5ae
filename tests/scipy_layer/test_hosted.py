"""What JAX cannot run goes to SciPy, with the differences that the manual lists."""

import functools
import os
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest
from scipy import optimize

import jaxde

pytestmark = pytest.mark.versions

SQUARE = [(-5, 5)] * 2
BOTH_UPDATINGS = pytest.mark.parametrize("updating", ["immediate", "deferred"])


def solve(func, bounds=SQUARE, **options):
    options = {"rng": 0, "maxiter": 5, "polish": False} | options
    return jaxde.scipy.differential_evolution(jaxde.on_host(func), bounds, **options)


def toward_the_best(index, population, rng):
    a, b = population[rng.choice(len(population), 2, replace=False)]
    return population[0] + 0.7 * (a - b)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strategy": "rand2exp", "mutation": 0.6, "recombination": 0.9, "init": "sobol"},
        {"strategy": toward_the_best, "x0": [1, 2], "integrality": [True, False]},
        {"updating": "deferred", "constraints": optimize.LinearConstraint([[1, 1]], ub=-1)},
        {"updating": "deferred", "vectorized": True, "tol": 0.5, "maxiter": 100},
    ],
)
def test_the_search_is_scipys_for_the_same_rng(options):
    ours = solve(optimize.rosen, **options)
    options = {"rng": 0, "maxiter": 5, "polish": False} | options
    np.testing.assert_equal(
        dict(ours), dict(optimize.differential_evolution(optimize.rosen, SQUARE, **options))
    )


@pytest.mark.filterwarnings("ignore:delta_grad == 0.0")
def test_rosenbrock_with_a_linear_constraint():
    limit, bounds = optimize.LinearConstraint([[1, 1]], ub=1.9), optimize.Bounds([0, 0], [2, 2])
    result = jaxde.scipy.differential_evolution(optimize.rosen, bounds, constraints=limit, rng=1)
    np.testing.assert_allclose(result.x, [0.96632622, 0.93367155], atol=2e-5)
    assert result.fun == pytest.approx(0.00113524, rel=1e-3)
    assert result.success and result.maxcv == 0


@pytest.mark.slow
def test_workers_take_a_lambda_and_tell_of_a_crash():
    pytest.importorskip("loky")
    center = np.array([1.0, 2.0])
    run = functools.partial(solve, updating="deferred")
    alone, together = (run(lambda x: np.sum((x - center) ** 2), workers=n) for n in (1, 2))
    np.testing.assert_array_equal(together.population, alone.population)
    with pytest.raises(BrokenProcessPool, match="exit code 3"):
        run(lambda x: os._exit(3), workers=2)


@BOTH_UPDATINGS
def test_func_may_end_the_search(updating):
    costs = iter(range(90, 0, -1))
    result = solve(lambda x: next(costs), updating=updating, polish=True, tol=0)
    assert (result.fun, result.nfev, result.success) == (1, 90, False)
    assert result.message == "func requested stop early"
    with pytest.raises(RuntimeError, match="initial population"):
        solve(lambda x: next(costs), updating=updating)


@BOTH_UPDATINGS
@pytest.mark.parametrize("kind", [TypeError, ValueError, RuntimeError])
def test_an_error_comes_out_as_itself(updating, kind):
    def func(x):
        raise kind("mine") from KeyError()

    with pytest.raises(kind, match="mine") as raised:
        solve(func, updating=updating)
    assert type(raised.value.__cause__) is KeyError


@BOTH_UPDATINGS
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_what_is_no_number_never_wins(updating, bad):
    limit = optimize.NonlinearConstraint(lambda x: np.nan if x[1] < 0 else 0, -1, 1)
    result = solve(lambda x: bad if x[0] < 0 else x.sum(), updating=updating, constraints=limit)
    assert (result.x >= 0).all() and result.fun == result.x.sum()


def test_points_stay_inside_and_x0_may_be_on_a_bound():
    for low, high in np.sort(np.random.default_rng(0).uniform(-1, 3, (30, 2))):
        for x0 in low, high:
            result = solve(np.sum, [(low, high)], x0=x0, maxiter=0, init=np.full((5, 1), x0))
            assert low <= result.population.min() and result.population.max() <= high
    assert solve(lambda x: -x[0], [(-2, 0.7)], integrality=True).x == 0


def test_five_donors_get_a_sixth_member():
    assert len(solve(np.sum, strategy="rand2bin", popsize=1).population) == 6
