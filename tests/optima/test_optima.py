"""Whole runs of `optima`. Landscapes of one form share a compilation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist

import jaxde
from jaxde import Outcome
from jaxde._base import compat

BOX = [(-5, 5)] * 2
HIMMELBLAU = [[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]]
ROOT = 0.5**0.5


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def well(x, center):
    return jnp.exp(-9 * jnp.sum((x - center) ** 2))


def noise(x):
    return (43758.5453 * jnp.sin(1.2e6 * x[0] + 1e6 * x[1])) % 1


# Each with all its local minima, the best first.
LANDSCAPES = {
    "four equal": (himmelblau, HIMMELBLAU),
    "offset": (lambda x: himmelblau(x) + 1000, HIMMELBLAU),
    "tiny costs": (lambda x: 1e-15 * himmelblau(x), HIMMELBLAU),
    "curved valley": (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [[1, 1]]),
    "kink": (lambda x: 10 * abs(x[0] - x[1]) + abs(x[0] + x[1] - 1), [[0.5, 0.5]]),
    "point": (lambda x: abs(x).sum(), [[0, 0]]),
    "four points": (
        lambda x: jnp.maximum(abs(x[0] ** 2 + x[1] - 11), abs(x[0] + x[1] ** 2 - 7)),
        HIMMELBLAU,
    ),
    "sharp valley": (lambda x: 100 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [[1, 1]]),
    "cusped valley": (lambda x: jnp.sqrt(abs(x[1] - x[0] ** 2)) + (1 - x[0]) ** 2, [[1, 1]]),
    "noise": (lambda x: himmelblau(x) + noise(x) / 100, HIMMELBLAU),
    "ripples": (lambda x: himmelblau(x) + jnp.sin(1e5 * x).sum() / 100, HIMMELBLAU),
    "wells in a plain": (lambda x: 1 - well(x, 2) - well(x, -2) / 2, [[2, 2], [-2, -2]]),
    "corners": (lambda x: -jnp.sum(x**2), [*itertools.product([-5, 5], repeat=2)]),
    "half NaN": (lambda x: jnp.where(x[0] > 0, jnp.nan, himmelblau(x)), HIMMELBLAU[1:3]),
    "cliff": (lambda x: jnp.where(x.sum() < 1, 1e10, jnp.sum(x**2)), [[0.5, 0.5]]),
    "cancellation": (lambda x: (jnp.sum(x**2) + 100 - 2 * x.sum()) - 98, [[1, 1]]),
    "close": (
        lambda x: 1e7 * ((x[0] - 0.03) * (x[0] - 0.06) * (x[0] - 0.09)) ** 2 + x[1] ** 2,
        [[0.03, 0], [0.06, 0], [0.09, 0]],
    ),
    "capped": (lambda x: jnp.minimum(jnp.sum((x - 1) ** 2), 9), [[1, 1]]),
    "plateau behind a rim": (lambda x: 1 - 2 * well(x, 0) + well(x / 2, 0), [[0, 0]]),
    "plateau on one side": (lambda x: jnp.where(x[0] > 4, 3, jnp.sum(x**2)), [[0, 0]]),
    "level floor": (lambda x: jnp.maximum(x[0], 0), None),
    "high floor": (
        lambda x: jnp.minimum(jnp.maximum((x - 2) @ (x - 2), 1), (x + 2) @ (x + 2)),
        None,
    ),
    "level groove": (lambda x: 10 * abs(x[1] - x[0] ** 2 / 4), None),
    "level valley": (lambda x: (x[0] + x[1] - 1) ** 2, None),
    "lattice": (lambda x: jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2), None),
    "no cost": (lambda x: jnp.nan * x[0], None),
}
# The cost, an inequality and an equality.
CONSTRAINED = {
    "disk": (lambda x: (x.sum(), x @ x - 1, 0.0), [[-ROOT, -ROOT]]),
    "outside a disk": (lambda x: (x[0] ** 2 + 2 * x[1] ** 2, 1 - x @ x, 0.0), [[1, 0], [-1, 0]]),
    "on a circle": (lambda x: (x[0] * x[1], -1.0, x @ x - 2), [[1, -1], [-1, 1]]),
    "islands": (
        lambda x: (x[0], jnp.sum((abs(x) - 3) ** 2) - 0.01, 0.0),
        [[-3.1, 3], [-3.1, -3], [2.9, 3], [2.9, -3]],
    ),
    "poor piece": (
        lambda x: ((x[0] ** 2 - 9) ** 2 + x[1] ** 2, 1.5 - abs(x[0] - 3), 0.0),
        [[-3, 0], [1.5, 0], [4.5, 0]],
    ),
    "infeasible": (lambda x: (x.sum(), x @ x + 1, 0.0), None),
}


def landscape(x, which):
    free = [(fun(x), -1.0, 0.0) for fun, _ in LANDSCAPES.values()]
    return Outcome(*jnp.array(free + [fun(x) for fun, _ in CONSTRAINED.values()])[which], aux=2 * x)


def run(name, **options):
    which = list(LANDSCAPES | CONSTRAINED).index(name)
    return jaxde.optima(landscape, BOX, args=(which,), **{"count": 9} | options)


@pytest.fixture(scope="module")
def whole():
    return run("four equal")


def assert_same_points(found, expected, atol):
    assert len(found) == len(expected), found
    distances = cdist(found, expected)
    assert distances.min(axis=0).max() < atol and distances.min(axis=1).max() < atol, found


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    "name", [name for name, (_, minima) in (LANDSCAPES | CONSTRAINED).items() if minima]
)
def test_each_minimum_is_found_once_and_nothing_else(name):
    result, minima = run(name), (LANDSCAPES | CONSTRAINED)[name][1]
    assert result.nfev <= 58_000
    if name in ("on a circle", "sharp valley", "cusped valley", "noise", "ripples"):
        # Retries take long. What is in the mask before they end has to be right all the same.
        assert (cdist(result.x[result.mask], minima).min(axis=1) < 0.05).all()
        result = run(name, state=result.state, max_evaluations=150_000)
    assert result.success and result.mask.tolist() == [k < len(minima) for k in range(9)]
    assert_same_points(
        result.x[result.mask], minima, atol=0.05 if name == "cusped valley" else 0.01
    )
    assert (np.diff(result.fun[result.mask]) >= 0).all()
    assert (result.violation[result.mask] == 0).all() and np.isinf(result.fun[~result.mask]).all()
    assert_array_equal(result.aux[result.mask], 2 * result.x[result.mask])


@pytest.mark.slow
@pytest.mark.heavy
def test_of_many_minima_the_best_are_returned():
    result = run("lattice")
    assert_same_points(result.x, [*itertools.product([-1, 0, 1], repeat=2)], atol=0.02)
    assert_allclose(result.fun, [0] + [0.995] * 4 + [1.99] * 4, atol=1e-3)
    assert "9 of 9 rows" in repr(result)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_model_that_is_not_identifiable_gives_points_far_apart():
    result = run("level valley")
    assert result.mask.all() and pdist(result.x).min() > 0.1 and np.ptp(result.x[:, 0]) > 2
    assert_allclose(result.x.sum(axis=1), 1, atol=1e-4)
    result = run("level groove")
    assert result.mask.sum() > 4 and (result.fun[result.mask] < 1e-4).all()


@pytest.mark.slow
@pytest.mark.heavy
def test_a_plateau_counts_if_it_is_the_lowest_or_is_enclosed():
    result = run("level floor")
    assert result.success and result.mask.all() and (result.fun == 0).all()
    costs = run("high floor").fun
    assert costs[0] < 1e-6 and 1 in costs


@pytest.mark.slow
@pytest.mark.heavy
def test_without_an_optimum_the_message_says_why():
    result = run("infeasible")
    assert not result.success and not result.mask.any() and "no point is feas" in result.message
    assert result.violation[0] == pytest.approx(1, abs=1e-3)
    result = run("no cost")
    assert not result.mask.any() and "NaN or infinite" in result.message


@pytest.mark.slow
@pytest.mark.heavy
def test_an_unfinished_search_is_no_optimum_but_its_point_is_kept():
    def stop(result):
        return bool(result.nit == 10)

    result = run("curved valley", callback=stop)
    assert not result.success and not result.mask.any() and "not yet converged" in result.message
    assert result.fun[0] == result.state.fun < np.inf
    assert_array_equal(result.x[0], result.state.x)


@pytest.mark.slow
@pytest.mark.heavy
def test_an_interrupted_run_resumes_to_the_same_optima(whole, tmp_path):
    def interrupt(result):
        if result.mask.sum() == 2:
            raise KeyboardInterrupt

    path = tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt) as caught:
        run("four equal", checkpoint=path, callback=interrupt)
    assert caught.value.result.mask.sum() == 2
    assert_array_equal(run("four equal", checkpoint=path).x, whole.x)
    assert_array_equal(run("four equal", state=caught.value.result.state).x, whole.x)
    with pytest.raises(ValueError, match="count is 9 there and 5 here"):
        run("four equal", checkpoint=path, count=5)
    with pytest.raises(ValueError, match="count=9; got count=5"):
        run("four equal", state=whole.state, count=5)
    with pytest.raises(TypeError, match="got a result"):
        run("four equal", x0=whole)


@pytest.mark.slow
def test_a_run_from_an_earlier_one_keeps_its_optima_or_says_that_it_has_not_finished(whole):
    earlier = whole.state
    result = run("four equal", x0=earlier, max_evaluations=6000)
    assert result.success and result.state.search.memory.searches.purpose.shape == (5,)
    assert_same_points(result.x[result.mask], HIMMELBLAU, atol=1e-4)
    cut = run("four equal", x0=earlier, max_evaluations=6000, callback=lambda r: bool(r.mask.any()))
    assert cut.mask.sum() == 1 and not cut.success and "one from x0" in cut.message


@pytest.mark.slow
def test_a_pytree_of_mixed_variables_under_jit_with_trials_and_strict_promotion():
    """The faces of a simplex and the ties of sorted numbers are no minima."""
    space = {
        "phase": jaxde.Real(0, 2 * np.pi, periodic=True),
        "teeth": jaxde.Integer(0, 20),
        "order": jaxde.Permutation(3),
        "knots": jaxde.Sorted(0, 1, 3),
        "shares": jaxde.Simplex(4),
    }
    bottom = np.array([0.1, 0.5, 0.55, 0.05, 0.4, 0.55, 0])

    def cost(p, best):
        teeth = jnp.minimum((p["teeth"] - best) ** 2, (p["teeth"] - 15) ** 2 + 1)
        order = jnp.arange(3, 0, -1) @ jnp.array([1, 2, 0])[p["order"]]  # each swap helps or harms
        bowl = jnp.sum((jnp.append(p["knots"], p["shares"]) - bottom) ** 2) + p["shares"][3]
        return (teeth + order - 4).astype(float) + 2 * jnp.sin(p["phase"]) ** 2 + bowl

    options = {"count": 6, "trials": 2, "max_evaluations": 120_000}
    with jax.numpy_dtype_promotion("strict"):
        result = jax.jit(lambda best: jaxde.optima(cost, space, args=(best,), **options))(4)
    assert result.mask.tolist() == [[True] * 4 + [False] * 2] * 2
    x = jax.tree.map(lambda a: np.asarray(a)[:, :4], result.x)
    assert x["teeth"].tolist() == [[4, 4, 15, 15]] * 2 and (x["order"] == [2, 0, 1]).all()
    assert_allclose(np.sort(np.cos(x["phase"]).reshape(4, 2)), [[-1, 1]] * 4, atol=1e-3)
    errors = abs(np.dstack([x["knots"], x["shares"]]) - bottom)
    assert errors[:, 0].max() < 1e-3 and errors.max() < 0.01


@pytest.mark.slow
def test_a_finite_space_on_the_host_gives_the_minima_of_its_table():
    table, calls = np.random.default_rng(0).random((7, 3)), []
    walled = np.pad(table, 1, constant_values=np.inf)
    beside = np.min([np.roll(walled, s, a) for s in (1, -1) for a in (0, 1)], axis=0)[1:-1, 1:-1]
    minima = np.sort(table[table < beside])

    def cost(p):
        calls.append(p)
        return table[p["row"], "abc".index(p["column"])]

    space = {"row": jaxde.Integer(0, 6), "column": jaxde.Choice(list("abc"))}
    options = {"count": 8, "max_generations": 400, "history": True}
    result = jaxde.optima(jaxde.on_host(cost, cache=True), space, **options)
    assert result.history["optima"][0] == 0 and result.history["optima"][-1] == len(minima)
    assert len(calls) == result.nfev <= 21 and len(minima) > 2
    assert_array_equal(result.fun[result.mask], minima)
    assert result.x["column"][0] == "abc"[table.argmin() % 3]


@pytest.mark.slow
@pytest.mark.heavy
def test_all_216_minima_of_vincents_function_in_the_suites_budget_and_two_needles_from_guesses():
    needles = np.array([[3.0, 3, 3], [5.5, 3, 5.5]])

    def vincent(x):
        return -jnp.sin(10 * jnp.log(x)).mean() - 3 * sum(well(100 * x, 100 * n) for n in needles)

    options = {"count": 218, "x0": needles + 0.002, "max_evaluations": 400_000}
    result = jaxde.optima(vincent, [(0.25, 10)] * 3, **options)
    lines = np.exp((np.pi / 2 + 2 * np.pi * np.arange(-2, 4)) / 10)
    assert result.mask.all()
    assert_same_points(result.x[:2], needles, atol=1e-3)
    assert_same_points(result.x[2:], [*itertools.product(lines, repeat=3)], atol=0.01)


@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (himmelblau, {}, "count"),
        (himmelblau, {"count": 0}, "count must be at least 1"),
        (himmelblau, {"count": 2, "radius": 0.1}, "needs no radius"),
        (himmelblau, {"count": 2, "x0": [9, 9]}, "must lie in the space"),
        (jaxde.noisy(himmelblau), {"count": 2}, "cannot be noisy"),
        (jaxde.dynamic(himmelblau), {"count": 2}, "cannot be dynamic"),
        (lambda x: x, {"count": 2}, "use jaxde.pareto"),
    ],
)
def test_bad_input(fun, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxde.optima(fun, BOX, **options)


@pytest.mark.slow
def test_the_shapes_and_types_in_float64_under_strict_promotion():
    def fun(p):
        return Outcome(p["x"] @ p["x"], p["x"][0] - p["n"].astype(float), aux=p["n"])

    space = {"x": jaxde.Real(-1, 1, 2), "n": jaxde.Integer(0, 3)}
    with jax.numpy_dtype_promotion("strict"), compat.enable_x64():
        result = jax.eval_shape(lambda: jaxde.optima(fun, space, count=3, trials=2, history=True))
    assert result.x["x"].shape == (2, 3, 2) and result.fun.dtype == "float64"
    assert result.aux.shape == result.mask.shape == (2, 3) and result.success.shape == (2,)
