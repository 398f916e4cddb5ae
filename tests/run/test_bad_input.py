import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxde
from jaxde import DE, Real, Status, minimize


def holed(x, bad, edge):
    return jnp.where(x[0] < edge, bad, jnp.sum((x - 1) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_costs_that_are_not_finite_are_replaced_and_never_best(plain, bad):
    def run(generations):
        options = {"args": (bad, 0.0), "max_generations": generations, "trials": 8}
        return minimize(holed, plain.box, algorithm=plain.de, **options)

    first, last = run(0), run(100)
    assert np.isinf(first.state.costs).any(axis=1).all()
    assert (first.x[:, 0] >= 0).all() and np.isfinite(first.fun).all()
    assert np.isfinite(last.state.costs).all() and last.success.all()
    np.testing.assert_allclose(last.x, 1, atol=1e-2)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves((first, last)))


@pytest.mark.slow
def test_a_trial_that_is_always_nan_fails_alone(plain, same):
    run = jax.vmap(lambda edge: minimize(holed, plain.box, algorithm=plain.de, args=(np.nan, edge)))
    mixed, sound = run(jnp.array([-9.0, 9.0])), run(jnp.array([-9.0, -9.0]))
    assert mixed.success.tolist() == [True, False]
    assert "NaN or infinite at every point" in mixed.message[1]
    assert "most inf" in repr(mixed)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(mixed))
    same(*(jax.tree.map(lambda a: a[0], result) for result in (mixed, sound)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("level", "scale", "error"),
    [(0, 1, 1e-5), (0, 1e-20, 1e-5), (0, 1e20, 1e-5), (1e4, 1, 0.05), (-1e4, 1, 0.05)],
)
def test_the_default_stop_ignores_the_level_and_scale_of_the_cost(plain, level, scale, error):
    result = plain.run(args=(1.0, float(level), float(scale)), trials=8)
    assert (result.status == Status.CONVERGED).all()
    np.testing.assert_allclose(result.x, 1, atol=error)  # float32 resolves 1e4 to 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("updating", [{}, {"updating": jaxde.operators.Sequential()}])
def test_nfev_is_the_true_count_and_within_the_budget(plain, counted, updating):
    fun = counted(plain.fun)
    result = minimize(fun, plain.box, algorithm=plain.de.replace(**updating), max_evaluations=105)
    jax.effects_barrier()
    assert result.nfev == len(fun.points) == 100
    assert (result.nit, result.status) == (4, Status.MAX_EVALUATIONS)
    costs = np.sum((np.array(fun.points) - 1) ** 2, axis=1)
    np.testing.assert_array_equal(result.x, fun.points[costs.argmin()])
    np.testing.assert_allclose(result.fun, costs.min(), rtol=1e-6)


@pytest.mark.parametrize(
    ("space", "words"),
    [
        ([(0, 1), (2, 1)], "low must not be above high.*Swap"),
        ([(0, np.nan)], "must be finite"),
        ([(-np.inf, 0)], "bounded=False"),
        ([(None, 1)], "bounded=False"),
        (scipy.optimize.Bounds([0, 0], [1, np.inf]), "bounded=False"),
        ([(-1e308, 1e308)], "Rescale"),
        ((np.zeros(2), np.ones(2)), r"Real\(lower, upper\)"),
        ([jnp.zeros(3), jnp.ones(3)], r"Real\(lower, upper\)"),
        (([0, 0, 0], [1, 1, 1]), r"Real\(lower, upper\)"),
        (([-5, -5], [5, 5]), r"Real\(lower, upper\)"),
        ((0, 1), "one .low, high. pair for each"),
        ([(0, 1), (0, 1, 2)], "one .low, high. pair for each"),
        ([], "space must be"),
        (None, "space must be"),
        ({"a": (0, 1)}, r"Real\(low, high\)"),
        ([Real(0, 1), (0, 1)], r"Real\(low, high\)"),
    ],
)
def test_bad_spaces_are_refused(plain, space, words):
    with pytest.raises((ValueError, TypeError), match=words):
        plain.run(space)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": [0, 0, 6]}, "x0 must lie in the space.*Move it inside"),
        ({"x0": [0, 0, np.nan]}, "x0 must lie in the space"),
        ({"x0": [0, 0]}, r"x0 must be one point, with shape \(3,\)"),
        ({"x0": np.zeros((20, 2))}, "x0 must be one point.*Several points go on a first axis"),
        ({"x0": "origin"}, "x0 must be made of numbers"),
        ({"max_evaluations": 2**31}, "overflow.*more trials"),
        ({"max_evaluations": np.int64(2**40)}, "overflow.*more trials"),
        ({"max_evaluations": math.inf}, "overflow"),
        ({"max_generations": 2 * 10**8}, "overflow.*more trials"),
        ({"max_evaluations": 19}, "initial population of 20. Raise it"),
        ({"max_evaluations": 100.5}, "max_evaluations must be an integer"),
        ({"max_generations": -1}, "max_generations must be at least 0"),
        ({"max_seconds": -1}, "max_seconds must be in"),
        ({"target": np.nan}, "target must be finite"),
        ({"target": [0, 1]}, "target must be one number.*vmap"),
        ({"target": jax.random.key(0)}, "target must be one number"),
        ({"trials": 0}, "trials must be at least 1"),
        ({"trials": True}, "trials must be an integer"),
        ({"key": 0.5}, "key must be an int or one JAX key"),
        ({"key": jax.random.split(jax.random.key(0))}, "trials=n"),
        ({"args": 1.0}, "args must be.*tuple"),
        ({"algorithm": DE}, "Call it first"),
        ({"algorithm": "rand/1/bin"}, "algorithm must be something like DE"),
        ({"stop": lambda state: True}, "stop must be something like"),
        ({"callback": 1}, "callback must be a function"),
        ({"history": 10}, r"History\(every=10\)"),
        ({"history": True, "max_seconds": 1}, "history needs to know its length"),
    ],
)
def test_bad_options_are_refused(plain, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        plain.run(**options)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"population_size": 3}, "at least 4; got 3"),
        ({"strategy": "rand/2/bin", "population_size": 5}, "at least 6; got 5"),
        ({"population_size": lambda dimension: dimension}, "at least 4; got 3"),
        ({"strategy": "rnd/1/bin"}, "strategy"),
        ({"CR": 1.1}, r"CR must be in \[0, 1\]"),
        ({"CR": (-0.1, 0.5)}, r"CR must be in \[0, 1\]"),
        ({"F": np.nan}, "F must be"),
    ],
)
def test_bad_settings_are_refused(plain, settings, words):
    with pytest.raises(ValueError, match=words):
        plain.run(algorithm=DE(**settings))


def fills_a_numpy_array(x, n):
    squares = np.zeros(3)
    squares[0] = x[0] ** 2
    return squares.sum()


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x, n: x**2, r"one number; got shape \(3,\).*jnp.sum"),
        (lambda x, n: x[:1], r"one number; got shape \(1,\)"),
        (lambda x, n: jaxde.Outcome(x), "one number"),
        (jaxde.batched(lambda x, n: x.sum()), "one cost for each of its 20 points"),
        (lambda x, n: None, "got NoneType"),
        (lambda x, n: (x.sum(), x), "aux="),
        (lambda x, n: x.sum() * 1j, "must be real"),
        (lambda x, n: x[0] if x[0] > 0 else 0.0, "cannot trace.*jnp.where.*on_host"),
        (lambda x, n: math.sin(x[0]), "cannot trace"),
        (lambda x, n: np.asarray(x).sum(), "cannot trace"),
        (lambda x, n: x[x > 0].sum(), "cannot trace"),
        (lambda x, n: jnp.ones(n).sum(), "cannot trace.*functools.partial"),
        (fills_a_numpy_array, "cannot trace"),
        (3.0, "fun must be a function"),
    ],
)
def test_bad_objectives_are_refused(plain, fun, words):
    with pytest.raises((ValueError, TypeError), match=words):
        minimize(fun, plain.box, algorithm=plain.de, args=(3,))


def test_the_objectives_own_error_comes_through(plain):
    def fun(x):
        raise ValueError("no licence")

    with pytest.raises(ValueError, match=r"^no licence"):
        minimize(fun, plain.box, algorithm=plain.de)


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [
        [[-5.0, 5.0]] * 3,
        np.array([(-5, 5)] * 3),
        np.array([(-5, 5)] * 3, np.float32),
        jnp.array([(-5, 5)] * 3),
        scipy.optimize.Bounds([-5] * 3, 5),
        Real(-5, 5, shape=3),
        Real([-5] * 3, jnp.full(3, 5)),
    ],
)
def test_how_bounds_are_typed_makes_no_difference(plain, same, space):
    same(plain.run(space, max_generations=5), plain.run(max_generations=5))


@pytest.mark.slow
def test_traced_mistakes_are_that_trials_status(plain):
    def run(high, CR, x0, budget):
        algorithm = plain.de.replace(CR=CR)
        space = Real(0, high, shape=3)
        return plain.run(space, algorithm=algorithm, x0=jnp.full(3, x0), max_evaluations=budget)

    rows = [(5, 0.9, 0, 60), (-1, 0.9, 0, 60), (np.inf, 0.9, 0, 60), (5, 1.5, 0, 60)]
    rows += [(5, 0.9, 6, 60), (5, 0.9, 0, 10)]
    result = jax.vmap(run)(*jnp.array(rows).T)
    assert result.status.tolist() == [Status.MAX_EVALUATIONS] + [Status.INVALID] * 5
    assert result.nfev.tolist() == [60] + [0] * 5
    assert result.success.tolist() == [True] + [False] * 5
    assert "out of range" in result.message[1]


@pytest.mark.parametrize("option", [{"progress": True}, {"callback": print}, {"max_seconds": 1}])
def test_what_needs_the_host_is_refused_under_jit(plain, option, capsys):
    with pytest.raises(ValueError, match="cannot be used under jit"):
        jax.jit(lambda key: plain.run(key=key, max_generations=5, **option))(0)
    assert capsys.readouterr().err == ""
