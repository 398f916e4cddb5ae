"""Each argument means what it does in SciPy, compiled or not."""

import functools
import inspect
import logging
import math
import sys
import types

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxde
from jaxde._base.outcome import Fitness
from jaxde.operators import Draws, Members, Pool
from jaxde.operators.mutation import parse_strategy
from jaxde.scipy import compiled, differential_evolution, host
from jaxde.scipy.problem import STRATEGIES

SQUARE = [(-5, 5)] * 2
DEFERRED = {"updating": "deferred", "rng": 0}
solve = functools.partial(differential_evolution, **DEFERRED)


def bowl(x, center=1.0, level=1.0, scale=(1.0, 10.0)):
    """Other numbers need no other compilation."""
    return scale[0] * (x[0] - center) ** 2 + scale[1] * (x[1] - center) ** 2 + level


def plain_bowl(x, *args):
    return float(bowl(x, *args))


def stays_on_the_host(func, *args):
    """Without the search."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as raised:
        patch.setattr(compiled, "minimize", lambda *_, **__: sys.exit(False))
        patch.setattr(host, "search", lambda *_: sys.exit(True))
        solve(func, SQUARE, args)
    return raised.value.code


BOTH_WAYS = pytest.mark.parametrize("func", [bowl, plain_bowl])


def test_the_signature_is_scipys():
    ours, theirs = (
        [(p.name, p.default, p.kind) for p in inspect.signature(f).parameters.values()]
        for f in (differential_evolution, optimize.differential_evolution)
    )
    assert ours[: len(theirs)] == theirs


WEIGHTS = {  # at F = 1/4: of the best, of the target, and of the donors
    "best1": (1, 0, [-0.25, 0.25]),
    "best2": (1, 0, [-0.25, -0.25, 0.25, 0.25]),
    "rand1": (0, 0, [-0.25, 0.25, 1]),
    "rand2": (0, 0, [-0.25, -0.25, 0.25, 0.25, 1]),
    "currenttobest1": (0.25, 0.75, [-0.25, 0.25]),
    "randtobest1": (0.25, 0, [-0.25, 0.25, 0.75]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WEIGHTS)
def test_the_twelve_strategies(name):
    best, target, donors = WEIGHTS[name]
    unit, cost = jnp.eye(8), jnp.arange(8.0)
    pool = Pool(Members(unit, jaxde.Outcome(cost)), 8, Fitness(cost), None, settings={"F": 0.25})
    for ending, expected in ("bin", "binomial"), ("exp", "exponential"):
        mutation, crossover = parse_strategy(STRATEGIES[name + ending])
        rest = np.array(mutation(Draws(np.uint32([1, 2])), pool).x) - target * np.eye(8)
        rest[:, 0] -= best
        assert [sorted(row[row != 0]) for row in rest] == [donors] * 8
        assert crossover.__name__ == expected


@pytest.mark.slow
@pytest.mark.parametrize("updating", ["immediate", "deferred"])
def test_it_takes_as_many_generations_as_scipy(updating):
    options = {"updating": updating, "tol": 1e-4, "polish": False}
    ours, theirs = (
        [either(bowl, SQUARE, rng=seed, **options).nit for seed in range(25)]
        for either in (differential_evolution, optimize.differential_evolution)
    )
    assert np.mean(ours) == pytest.approx(np.mean(theirs), rel=0.08)
    assert stats.mannwhitneyu(ours, theirs).pvalue > 0.01


@BOTH_WAYS
def test_the_result_has_scipys_form(func):
    ours = differential_evolution(func, SQUARE, **DEFERRED)
    theirs = optimize.differential_evolution(func, SQUARE, **DEFERRED)
    assert isinstance(ours, optimize.OptimizeResult)
    assert {k: np.shape(v) for k, v in ours.items()} == {k: np.shape(v) for k, v in theirs.items()}
    assert type(ours.x) is np.ndarray and ours.x.dtype == float and ours.success is True
    np.testing.assert_allclose(ours.x, 1, atol=1e-5)
    assert (ours.population[0] == ours.x).all() and ours.population_energies[0] == ours.fun


@BOTH_WAYS
def test_it_stops_at_the_first_generation_within_the_tolerance(func):
    seen = []
    options = {"tol": 1e-3, "atol": 0.05, "polish": False} | DEFERRED
    result = differential_evolution(
        func,
        SQUARE,
        callback=lambda intermediate_result: seen.append(intermediate_result),
        **options,
    )
    costs = np.array([one.population_energies for one in seen])
    within = costs.std(axis=1) <= 0.05 + 1e-3 * costs.mean(axis=1)
    assert within.tolist() == [False] * (result.nit - 1) + [True]
    assert [one.nit for one in seen] == list(range(1, result.nit + 1))
    assert result.nfev == 30 * (result.nit + 1)
    assert seen[0].convergence == pytest.approx(1e-3 * costs[0].mean() / costs[0].std())


def test_the_compiled_tolerance_survives_the_ends_of_float64():
    def generations(size, tol=0.01, level=1.0):
        func = functools.partial(bowl, level=level * size, scale=(size, 10 * size))
        return solve(func, SQUARE, tol=tol, maxiter=50, polish=False).nit

    assert generations(2.0**900) == generations(2.0**-900) == generations(1.0) < 50
    assert generations(1.0, level=np.inf) == 50
    level = functools.partial(bowl, level=0.1, scale=(0.0, 0.0))
    assert solve(level, SQUARE, tol=0, polish=False).nit == 1


def stop_by_raising(intermediate_result):
    raise StopIteration


@BOTH_WAYS
@pytest.mark.parametrize("callback", [stop_by_raising, lambda x, convergence: x.shape == (2,)])
def test_a_callback_ends_the_search_but_not_the_polish(func, callback, capsys):
    result = differential_evolution(func, SQUARE, callback=callback, disp=True, **DEFERRED)
    assert (result.nit, result.success) == (1, False)
    assert result.message == "callback function requested stop early"
    assert result.fun == pytest.approx(1, abs=1e-8)
    assert capsys.readouterr().out.count("generation") == 1


@pytest.mark.slow
@BOTH_WAYS
def test_init_is_clipped_and_x0_replaces_its_first_row(func):
    init = np.linspace([-9, 0], [0, 3], 5)
    result = solve(func, SQUARE, init=init, x0=[1, 1], maxiter=0, polish=False)
    assert (result.fun, result.nfev, result.nit, result.success) == (1, 5, 0, False)
    np.testing.assert_allclose(result.population[1:], init[1:].clip(-5, 5), atol=1e-15)
    # One number will do as x0, and a tolerance may be infinite.
    result = solve(func, SQUARE, init=init, x0=1.0, atol=np.inf, polish=False)
    assert (result.fun, result.nit) == (1, 1)
    assert result.message == "Optimization terminated successfully."


@pytest.mark.parametrize(
    ("bounds", "popsize", "init"),
    [([(0, 1), (2, 2), (0, 1)], 7, "halton"), (SQUARE, 9, "sobol"), (SQUARE, 1, "random")],
)
def test_the_population_is_as_large_as_scipys(bounds, popsize, init, monkeypatch):
    theirs = optimize.differential_evolution(sum, bounds, popsize=popsize, init=init, maxiter=0)
    monkeypatch.setattr(compiled, "minimize", lambda *_, algorithm, **__: sys.exit(algorithm))
    with pytest.raises(SystemExit) as raised:
        solve(lambda x: x.sum(), bounds, popsize=popsize, init=init)
    assert raised.value.code.population_size == len(theirs.population)


def test_a_generation_has_one_f():
    dither = compiled.GenerationDither(0.5, 1.0, np.uint32([1, 2]))

    def draw(generation, seed):
        pool = types.SimpleNamespace(context=types.SimpleNamespace(generation=generation))
        return float(dither(Draws(np.uint32([seed, 0])), pool))

    drawn = [draw(generation, 0) for generation in range(6)]
    assert drawn == [draw(generation, 1) for generation in range(6)]
    assert len(set(drawn)) == 6 and 0.5 < min(drawn) < max(drawn) < 1


def test_rng_and_seed():
    def run(**source):
        options = {"updating": "deferred", "maxiter": 1, "polish": False}
        return differential_evolution(plain_bowl, SQUARE, **options, **source).fun

    assert run(rng=3) == run(seed=3) == run(rng=np.random.default_rng(3)) != run(rng=4)
    assert run(seed=np.random.RandomState(1)) == run(seed=np.random.RandomState(1))
    assert run() != run()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:delta_grad == 0.0")
@pytest.mark.parametrize("xp", [jnp, np])
def test_integers_and_every_kind_of_constraint(xp):
    def func(x, n):
        if xp is np:
            assert x[0] == round(x[0])
        return -xp.exp(x[0] / n) - x[1] * (n == 2)

    limits = [
        optimize.NonlinearConstraint(lambda x: xp.hypot(x[0], x[1]), 0, 3),
        optimize.LinearConstraint([[1, -1]], lb=-1),
        optimize.Bounds(-4, 4),
    ]
    result = differential_evolution(
        func, [(-4.5, 4.5), (-5, 5)], [2], constraints=limits, integrality=[1, 0], **DEFERRED
    )
    assert result.x[0] == 2 and result.x[1] == pytest.approx(math.sqrt(5), abs=2e-3)
    assert result.success and [a.tolist() for a in result.constr] == [[0], [0], [0, 0]]


def test_no_feasible_point_is_no_success():
    limit = optimize.LinearConstraint([[1, 1]], lb=12)
    options = {"maxiter": 40, "polish": False} | DEFERRED
    result = differential_evolution(plain_bowl, SQUARE, constraints=limit, **options)
    assert (result.success, result.fun, result.nfev) == (False, np.inf, 0)
    assert result.maxcv == pytest.approx(2, abs=0.01) and "MAXCV = 2.0" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda func: func, jaxde.on_host])
def test_vectorized_has_a_point_in_each_column_and_counts_calls(wrap):
    def func(x):
        assert x.ndim == 2 and len(x) == 2
        return (x[0] - 1) ** 2 + 10 * (x[1] - x[0]) ** 2 + 1

    limit = optimize.NonlinearConstraint(lambda x: x[:1, :] - 2, 0, np.inf)
    options = {"vectorized": True, "constraints": limit, "tol": 1e-5, "polish": False, "rng": 0}
    with pytest.warns(UserWarning, match="deferred"):
        result = differential_evolution(wrap(func), SQUARE, **options)
    np.testing.assert_allclose(result.x, 2, atol=5e-3)
    assert result.nfev == result.nit + 1


def test_workers_can_be_a_map_and_override_vectorized():
    sizes = []

    def mapping(func, points):
        sizes.append(len(points))
        return map(func, points)

    with pytest.warns(UserWarning, match="vectorized is ignored"):
        result = differential_evolution(
            bowl, SQUARE, (2.0,), workers=mapping, vectorized=True, **DEFERRED
        )
    assert sizes == [30] * (result.nit + 1)
    np.testing.assert_allclose(result.x, 2, atol=1e-5)


@pytest.mark.slow
def test_a_jax_function_is_polished_by_its_gradient():
    def func(x):
        return jnp.sum(x.at[0].add(-1) ** 2)

    result = differential_evolution(func, SQUARE, maxiter=1, **DEFERRED)
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-6)
    assert result.nfev < 70


def test_a_polish_that_does_harm_is_ignored():
    for x, fun in ([9, 9], -1.0), ([0, 0], 50.0), ([0, 0], np.nan):
        found = optimize.OptimizeResult(x=x, fun=fun)
        result = differential_evolution(
            plain_bowl, SQUARE, polish=lambda *_, found=found, **__: found, **DEFERRED
        )
        assert result.fun == plain_bowl(result.x) < 1.1 and "jac" not in result


@pytest.mark.parametrize(("success", "x"), [(True, 1 + 1e-9), (False, 1)])
def test_a_polish_that_succeeds_is_kept_though_rounding_breaks_an_equality(success, x):
    def polish(func, start, **_):
        end = np.array([1 + 1e-9, 0])
        return optimize.OptimizeResult(x=end, fun=func(end), success=success)

    one = optimize.LinearConstraint([1, 0], 1, 1)
    options = {"constraints": one, "x0": [1, 2], "maxiter": 0, "polish": polish, "rng": 0}
    result = differential_evolution(lambda x: float(x[1]) ** 2, [(-4, 4)] * 2, **options)
    assert result.x.tolist() == [x, 0 if success else 2]


def test_the_host_has_float64_and_leaves_jax_as_it_was():
    def func(x):
        assert jnp.result_type(float) == jnp.float32
        return abs(float(x[0]) - 1e9 - 0.25) + x[1]

    result = differential_evolution(func, [(1e9, 1e9 + 1), (0, 1)], atol=1e-6, **DEFERRED)
    assert result.x[0] - 1e9 == pytest.approx(0.25, abs=1e-5)


def test_an_exception_comes_out_as_itself():
    with pytest.raises(ZeroDivisionError):
        differential_evolution(lambda x: 1 / 0, SQUARE, **DEFERRED)


def forgiving(x):
    try:
        return math.exp(x[0]) + x[1]
    except TypeError:
        return 1e10 + x[1]


@pytest.mark.parametrize(
    "func",
    [
        optimize.rosen,
        plain_bowl,
        forgiving,
        lambda x: x[0] + 1e-5 * np.random.rand(),
        lambda x: x[0] * (1 + isinstance(x, np.ndarray)),
        lambda x: print(x) or x[0],
    ],
)
def test_what_compiling_would_change_stays_on_the_host(func):
    assert stays_on_the_host(func) and not stays_on_the_host(bowl)


def test_a_compilation_is_shared_by_the_same_program_with_todays_numbers(compilations):
    center = [1.0]

    def run(func, *args):
        return differential_evolution(func, SQUARE, args, tol=1e-9, polish=False, **DEFERRED).x

    np.testing.assert_allclose(run(lambda x: bowl(x, center[0])), 1, atol=1e-3)
    center[0] = 2.0
    compilations.clear()
    np.testing.assert_allclose(run(lambda x: bowl(x, center[0])), 2, atol=1e-3)
    assert compilations.of_runs == []
    assert not stays_on_the_host(lambda x, a: x[0] if a > 0 else x[1], 1.0)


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


@pytest.mark.slow
def test_a_branch_on_the_type_that_matters_only_at_the_answer():
    def func(x):
        return bowl(x, level=1 + 50 * max(2 - x[0], 0) if isinstance(x[0], float) else 1.0)

    np.testing.assert_allclose(solve(func, [(0, 30)] * 2, tol=1e-8).x, [2, 1], atol=1e-3)


@pytest.mark.slow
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
        np.testing.assert_allclose(
            either(bowl, [(5, -5), (-5, 5)], polish=False, tol=1e-8).x, 1, atol=1e-3
        )


def test_bounds_as_a_data_frame_or_zipped():
    for bounds in (
        pd.DataFrame({"low": [-5, -5], "high": [5, 5]}),
        zip([-5, -5], [5, 5], strict=True),
    ):
        assert solve(bowl, bounds, maxiter=3).fun == solve(bowl, SQUARE, maxiter=3).fun


def test_a_masked_cost_or_a_huge_penalty_loses():
    for bad in np.ma.masked, 10**20:
        result = solve(lambda x, bad=bad: bad if x[0] < 0 else bowl(x), SQUARE)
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


@pytest.mark.slow
@BOTH_WAYS
def test_a_polish_function_may_bring_the_args(func):
    for polish in functools.partial(optimize.minimize, args=(2.0,)), optimize.minimize:
        result = solve(func, SQUARE, (2.0,), polish=polish, maxiter=1)
        np.testing.assert_allclose(result.x, 2, atol=1e-5)


@pytest.mark.slow
@BOTH_WAYS
def test_it_is_as_exact(func):
    result = solve(lambda x: func(x, 1.0, 1e9), SQUARE, tol=0, atol=1e-6, polish=False)
    np.testing.assert_allclose(result.x, 1, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scale, bounds, updating",
    [
        ((1.0, 1.0), SQUARE, "deferred"),
        ((1.0, 1.0), SQUARE, "immediate"),
        ((1.0, 0.0), SQUARE, "deferred"),
        ((1.0, 1.0), [(0, 5)] * 2, "deferred"),
    ],
)
def test_a_cost_that_falls_to_0_at_0_converges_about_as_soon(scale, bounds, updating):
    arguments = lambda x: bowl(x, 0.0, 0.0, scale), bounds
    options = {"updating": updating, "rng": 0, "polish": False}
    result = differential_evolution(*arguments, **options)
    assert result.success and result.fun < 1e-300
    assert result.nfev < 3 * optimize.differential_evolution(*arguments, **options).nfev


@pytest.mark.slow
@pytest.mark.parametrize("reach, optimum, level", [(1, 1e-20, 0.0), (1e20, 1.0, -2.0)])
def test_an_optimum_near_0_is_not_taken_for_0(reach, optimum, level):
    func = functools.partial(bowl, center=optimum, level=level, scale=(optimum**-2,) * 2)
    result = solve(func, [(-reach, reach)] * 2, polish=False, tol=1e-8)
    assert result.success
    np.testing.assert_allclose(result.x, optimum, rtol=1e-3)


@pytest.mark.slow
def test_a_cost_of_0_elsewhere_sends_no_candidate_to_0():
    start = np.outer([1, 1.1, 1.3, 0.8, 0.6], [1, 1]) * 2.0**-70
    func = functools.partial(bowl, center=2.0**-70, level=0.0, scale=(2.0**140,) * 2)
    result = solve(func, SQUARE, init=start, x0=start[0], polish=False, maxiter=20)
    assert result.fun == 0
    assert not np.isin(result.population, start[1:]).all(axis=1).any()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"bounds": [(0, np.inf)]}, ValueError, "finite"),
        ({"bounds": [0, 1]}, ValueError, "pair"),
        ({"func": lambda x: x}, ValueError, "one real number"),
        ({"func": lambda x: None}, ValueError, "one real number"),
        ({"func": jaxde.noisy(bowl)}, TypeError, "plain function"),
        ({"func": jaxde.on_host(bowl, catch=ValueError)}, TypeError, "no options"),
        ({"args": 2.0}, TypeError, "tuple"),
        ({"strategy": "best/1/bin"}, ValueError, "best1bin"),
        ({"strategy": lambda *_, rng: 0.0}, RuntimeError, r"shape \(N,\)"),
        ({"mutation": 2}, ValueError, "mutation"),
        ({"popsize": 0}, ValueError, "popsize"),
        ({"maxiter": -1}, ValueError, "maxiter"),
        ({"init": "grid"}, ValueError, "sobol"),
        ({"init": np.zeros((4, 2))}, ValueError, "at least 5"),
        ({"x0": [9, 9]}, ValueError, "x0"),
        ({"updating": "never"}, ValueError, "updating"),
        ({"workers": 0}, ValueError, "workers"),
        ({"seed": 1}, TypeError, "only rng"),
        ({"constraints": {"type": "ineq"}}, TypeError, "NonlinearConstraint"),
        ({"constraints": optimize.LinearConstraint([[1, 1, 1]])}, ValueError, "column"),
        ({"constraints": optimize.Bounds([0] * 3, 1)}, ValueError, "gives 2 values"),
        ({"integrality": [True] * 3}, ValueError, "one flag"),
        ({"bounds": [(0.2, 0.8)], "integrality": True}, ValueError, "hold none"),
        ({"polish": lambda *_, **__: None}, ValueError, "OptimizeResult"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        differential_evolution(**{"func": plain_bowl, "bounds": SQUARE} | DEFERRED | options)
