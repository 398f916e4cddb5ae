"""Each argument means what it does in SciPy."""

import inspect
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxde
from jaxde._base.outcome import Fitness
from jaxde.operators import Draws, Members, Pool
from jaxde.operators.mutation import parse_strategy
from jaxde.scipy import differential_evolution
from jaxde.scipy.problem import as_problem, trace_problem
from jaxde.scipy.recipe import STRATEGIES, Tolerance, recipe

SQUARE = [(-5, 5)] * 2
DEFERRED = {"updating": "deferred", "rng": 0}


def bowl(x, center=1.0):
    return (x[0] - center) ** 2 + 10 * (x[1] - x[0]) ** 2 + 1


def plain_bowl(x, center=1.0):
    return float(bowl(x, center))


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
        [solve(bowl, SQUARE, rng=seed, **options).nit for seed in range(25)]
        for solve in (differential_evolution, optimize.differential_evolution)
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


def test_the_tolerance_survives_the_ends_of_float32():
    assert Tolerance(0.01, 0).is_met(np.float32([1e30, 1.001e30]))
    assert not Tolerance(0.01, 0).is_met(np.float32([1e-30, 2e-30]))
    assert not Tolerance(0.01, 0).is_met(np.float32([np.inf, np.inf]))
    assert Tolerance(0, 0).is_met(np.full(7, 0.1, np.float32))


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
    init = np.linspace([-9, 0], [0, 3], 30)
    options = {"maxiter": 0, "polish": False} | DEFERRED
    result = differential_evolution(func, SQUARE, init=init, x0=[1, 1], **options)
    assert (result.x.tolist(), result.nfev, result.nit, result.success) == ([1, 1], 30, 0, False)
    np.testing.assert_allclose(result.population[1:], init[1:].clip(-5, 5), rtol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "popsize", "init"),
    [([(0, 1), (2, 2), (0, 1)], 7, "halton"), (SQUARE, 9, "sobol"), (SQUARE, 1, "random")],
)
def test_the_population_is_as_large_as_scipys(bounds, popsize, init):
    theirs = optimize.differential_evolution(sum, bounds, popsize=popsize, init=init, maxiter=0)
    problem = as_problem(sum, bounds, (), (), None, False)
    ours = recipe(problem, "best1bin", popsize, 0.5, 0.7, init, True, np.random.default_rng(0))
    assert ours.population_size == len(theirs.population)


@pytest.mark.slow
def test_a_generation_has_one_f():
    # With one variable, and members at 0 or 1, a step from the best is 0 or F.
    points = []
    init = np.arange(40)[:, None] % 2
    func = jaxde.on_host(
        lambda x: points.append(x[0]) or (0 if x[0] in (0, 1) else 1) + len(points)
    )
    differential_evolution(func, [(-2, 2)], init=init, maxiter=6, tol=0, polish=False, rng=0)
    steps = [set(np.abs(row)) - {0} for row in np.reshape(points, (7, 40))[1:]]
    assert [len(one) for one in steps] == [1] * 6
    assert len(drawn := set.union(*steps)) == 6 and 0.5 < min(drawn) < max(drawn) < 1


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


@pytest.mark.parametrize("wrap", [lambda func: func, jaxde.on_host])
def test_vectorized_has_a_point_in_each_column_and_counts_calls(wrap):
    def func(x):
        assert x.ndim == 2 and len(x) == 2
        return bowl(x)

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


def test_the_host_has_float64_and_leaves_jax_as_it_was():
    def func(x):
        assert jnp.result_type(float) == jnp.float32
        return abs(float(x[0]) - 1e9 - 0.25) + x[1]

    result = differential_evolution(func, [(1e9, 1e9 + 1), (0, 1)], atol=1e-6, **DEFERRED)
    assert result.x[0] - 1e9 == pytest.approx(0.25, abs=1e-5)


def test_an_exception_comes_out_as_itself():
    with pytest.raises(ZeroDivisionError):
        differential_evolution(lambda x: 1 / 0, SQUARE, **DEFERRED)


def compiled(func, bounds=SQUARE, args=(), integrality=None):
    return trace_problem(as_problem(func, bounds, args, (), integrality, False))[0]


def forgiving(x):
    try:
        return math.exp(x[0]) + x[1]
    except TypeError:
        return 1e10 + x[1]


@pytest.mark.parametrize(
    "arguments",
    [
        (optimize.rosen,),
        (forgiving,),
        (lambda x: x[0] + 1e-5 * np.random.rand(),),
        (lambda x: x[0] * (1 + isinstance(x, np.ndarray)),),
        (lambda x: print(x) or x[0],),
    ],
)
def test_what_compiling_would_change_stays_on_the_host(arguments):
    assert compiled(*arguments) is None


def test_a_compilation_is_shared_by_the_same_program_with_todays_numbers(compilations):
    center = [1.0]

    def run(func, *args):
        return differential_evolution(func, SQUARE, args, tol=1e-9, polish=False, **DEFERRED).x

    np.testing.assert_allclose(run(lambda x: bowl(x, center[0])), 1, atol=1e-3)
    center[0] = 2.0
    compilations.clear()
    np.testing.assert_allclose(run(lambda x: bowl(x, center[0])), 2, atol=1e-3)
    assert compilations.of_runs == []
    assert compiled(lambda x, a: x[0] if a > 0 else x[1], args=(1.0,)) is not None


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
        ({"strategy": lambda *_, rng: 0.0}, ValueError, "one point"),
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
