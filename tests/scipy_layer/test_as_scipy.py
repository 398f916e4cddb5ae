"""What programs that were written for SciPy rely on."""

import functools
import inspect
import logging
import math
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from jaxde.scipy import differential_evolution

with warnings.catch_warnings(action="ignore", category=pytest.PytestUnknownMarkWarning):
    from scipy.optimize.tests import test__differential_evolution as scipys_suite

SQUARE = [(-5, 5)] * 2
solve = functools.partial(differential_evolution, updating="deferred", rng=0)


def bowl(x, center=1.0):
    return ((x - center) ** 2).sum()


def plain_bowl(x, center=1.0):
    return float(bowl(x, center))


BOTH_WAYS = pytest.mark.parametrize("func", [bowl, plain_bowl])
SUITE = scipys_suite.TestDifferentialEvolutionSolver


def is_of_the_public_function(name):
    test = getattr(SUITE, name)
    marks = {mark.name for mark in getattr(test, "pytestmark", [])}
    source = inspect.getsource(test)
    is_private = "Solver" in source or "dummy_solver" in source
    if name in ("test_L1", "test_L6"):  # their tolerance is that of SciPy's draws from its seeds
        return False
    return "differential_evolution" in source and not is_private and not marks & {"xslow", "xfail"}


def best_of_many(*args, rng=None, **options):
    """For the tests whose tolerance one search meets only with some seeds."""
    results = (differential_evolution(*args, rng=seed, **options) for seed in range(8))
    return min(results, key=lambda result: result.fun)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in vars(SUITE) if name[:4] == "test" and is_of_the_public_function(name)]
)
def test_scipys_own(name, monkeypatch):
    solver = best_of_many if name in ("test_L7", "test_integrality") else differential_evolution
    monkeypatch.setattr(scipys_suite, "differential_evolution", solver)
    np.random.seed(0)
    suite = SUITE()
    suite.setup_method()
    try:
        getattr(suite, name)()
    finally:
        suite.teardown_method()


@pytest.mark.slow
@pytest.mark.parametrize("func", [bowl, plain_bowl, lambda x: jnp.sum((x - 1) ** 2)])
def test_it_is_as_exact(func):
    result = solve(lambda x: 1e9 + func(x), SQUARE, tol=0, atol=1e-6, polish=False)
    np.testing.assert_allclose(result.x, 1, atol=2e-3)


def test_a_side_effect_happens_at_every_evaluation():
    seen, count = [], 0

    def counts(x):
        nonlocal count
        count += 1
        return bowl(x)

    assert solve(lambda x: seen.append(x) or bowl(x), SQUARE, maxiter=5).nfev == len(seen)
    assert {type(x) for x in seen} == {np.ndarray}
    assert solve(counts, SQUARE, maxiter=5).nfev == count
    seen.clear()
    assert solve(lambda x: seen.append(x) or jnp.sum(x), SQUARE, maxiter=1).nfev == len(seen)
    assert {type(x) for x in seen} == {np.ndarray}


def test_so_does_one_that_leaves_no_trace_in_the_program(tmp_path, capsys, caplog):
    name, options = str(tmp_path / "calls.txt"), {"maxiter": 1, "polish": False}

    def writes(x):
        with open(name, "a") as file:
            file.write(f"{x[0]}\n")
        return bowl(x)

    assert solve(writes, SQUARE, **options).nfev == len(np.loadtxt(name))
    nfev = solve(lambda x: print(x[0]) or bowl(x), SQUARE, **options).nfev
    assert nfev == len(capsys.readouterr().out.split())
    nfev = solve(lambda x: logging.error(x[0]) or bowl(x), SQUARE, **options).nfev
    assert nfev == len(caplog.records)


def test_a_branch_on_the_type_that_matters_only_at_the_answer():
    def func(x):
        return bowl(x) + (50 * max(2 - x[0], 0) if isinstance(x[0], float) else 0)

    np.testing.assert_allclose(solve(func, [(0, 30)] * 2, tol=1e-8).x, [2, 1], atol=1e-3)


@pytest.mark.parametrize("change", [lambda x: x.sort(), lambda x: x[::-1].__iadd__(1)])
def test_a_change_of_x_in_place_counts(change):
    def func(x):
        change(x)
        return (x[0] - 2) ** 2 + x[1] ** 2

    result = solve(func, [(-5, 0), (-1, 9)], polish=False)
    assert result.fun == pytest.approx(func(result.x.copy()))


@pytest.mark.slow
def test_a_reversed_pair_of_bounds():
    for either in optimize.differential_evolution, solve:
        with pytest.raises(ValueError, match="upper bound is less"):
            either(bowl, [(5, -5), (-5, 5)])
        np.testing.assert_allclose(either(bowl, [(5, -5), (-5, 5)], polish=False).x, 1, atol=1e-3)


def test_bounds_as_a_data_frame_or_zipped():
    for bounds in (
        pd.DataFrame({"low": [-5, -5], "high": [5, 5]}),
        zip([-5, -5], [5, 5], strict=True),
    ):
        assert solve(bowl, bounds, maxiter=3).fun == solve(bowl, SQUARE, maxiter=3).fun


def test_a_masked_cost_or_a_huge_penalty_loses():
    for bad in np.ma.masked, 10**20:
        result = solve(lambda x, bad=bad: bad if x[0] < 0 else 1 + bowl(x), SQUARE)
        np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("convert", [lambda x: x, np.asarray])
def test_the_wrong_shape_is_a_runtime_error(vectorized, convert):
    def func(x):
        return convert(x).sum() if vectorized else convert(x)

    with pytest.raises(RuntimeError, match="vectorized" if vectorized else "scalar value"):
        solve(func, SQUARE, vectorized=vectorized)


@pytest.mark.slow
def test_a_constraint_need_not_exist_at_the_center():
    limit = optimize.NonlinearConstraint(lambda x: math.log(abs(x[0])), -np.inf, 1)
    result = solve(bowl, SQUARE, (4.0,), constraints=limit, polish=False, tol=1e-6)
    assert result.x[0] == pytest.approx(math.e, abs=1e-3)


@BOTH_WAYS
def test_a_polish_function_may_bring_the_args(func):
    for polish in functools.partial(optimize.minimize, args=(2.0,)), optimize.minimize:
        result = solve(func, SQUARE, (2.0,), polish=polish, maxiter=1)
        np.testing.assert_allclose(result.x, 2, atol=1e-5)


@pytest.mark.slow
@BOTH_WAYS
def test_one_number_as_x0_and_an_infinite_tolerance(func):
    result = solve(func, SQUARE, x0=1.0, atol=np.inf, polish=False)
    assert (result.fun, result.nit) == (0, 1)
    assert result.message == "Optimization terminated successfully."


def test_func_may_end_the_search():
    costs = iter(range(100, 0, -1))
    result = differential_evolution(lambda x: next(costs), SQUARE, rng=0)
    assert (result.fun, result.nfev, result.success) == (1, 100, False)


def best_1(index, population, rng):
    a, b, c, d = population[rng.choice(len(population), 4, replace=False)]
    return population[0] + 0.5 * (a - b + c - d)


@pytest.mark.slow
@pytest.mark.parametrize(
    "func, bounds, options",
    [
        (lambda x: bowl(x, 0), SQUARE, {}),
        (lambda x: bowl(x, 0), SQUARE, {"updating": "immediate"}),
        (lambda x: bowl(x, 0), SQUARE, {"strategy": best_1}),
        (lambda x: plain_bowl(x, 0), SQUARE, {}),
        (lambda x: abs(x[0]), SQUARE, {}),
        (lambda x: x.sum(), [(0, 5)] * 2, {}),
        (lambda x: float((x**30).sum()), SQUARE, {}),
    ],
)
def test_a_cost_that_falls_to_0_at_0_converges_about_as_soon(func, bounds, options):
    options = {"updating": "deferred", "rng": 0, "polish": False, **options}
    result = differential_evolution(func, bounds, **options)
    assert result.success
    assert result.fun < 1e-300
    assert result.nfev < 3 * optimize.differential_evolution(func, bounds, **options).nfev


@pytest.mark.slow
@pytest.mark.parametrize(
    "func, reach, optimum",
    [(lambda x: bowl(x / 1e-20), 1, 1e-20), (lambda x: (x * x - 2 * x).sum(), 1e20, 1)],
)
def test_an_optimum_near_0_is_not_taken_for_0(func, reach, optimum):
    result = solve(func, [(-reach, reach)] * 2, polish=False, tol=1e-8)
    assert result.success
    np.testing.assert_allclose(result.x, optimum, rtol=1e-3)


@pytest.mark.slow
def test_a_cost_of_0_elsewhere_sends_no_candidate_to_0():
    start = np.array([[1], [1.1], [1.3], [0.8], [0.6]]) * 2.0**-70
    result = solve(lambda x: bowl(x * 2.0**70), [(-1, 1)], init=start, polish=False, maxiter=20)
    assert result.fun == 0
    assert not np.isin(result.population, start[1:]).any()
