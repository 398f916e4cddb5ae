"""Whole runs."""

import pytest

pytest.importorskip("moocore")

import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np

import jaxde
from jaxde import operators, problems, stats, stop

BOX = [(-5, 5)] * 2


def two_bowls(x, unit=1.0):
    return jnp.sum(x**2), unit * jnp.sum((x - 1) ** 2)


def hostile(x, least, hole):
    """CONSTR, with a further limit and a hole in which one objective is NaN."""
    outcome = problems.constr().fun(x)
    costs = jnp.where(x[0] > hole, jnp.array([-1, jnp.nan]), outcome.cost)
    return jaxde.Outcome(costs, (outcome.inequality, least - x[0]), aux=x.sum())


def run_hostile(least=0.0, hole=2.0, **options):
    space = problems.constr().space
    options = {"max_generations": 80} | options
    return jaxde.pareto(hostile, space, args=(least, hole), algorithm=jaxde.GDE3(CR=0.5), **options)


@pytest.mark.slow
def test_a_constrained_front_with_its_points_and_aux():
    result = run_hostile()
    assert result.success and result.mask.all() and (result.violation == 0).all()
    assert stats.igd(result, problems.constr().front()) < 0.03
    assert (np.diff(result.fun[:, 0]) > 0).all()
    np.testing.assert_array_equal(result.x[:, 0], result.fun[:, 0])
    np.testing.assert_allclose(result.aux, result.x.sum(axis=1), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("generations", [0, 80])
def test_nan_never_reaches_the_front(generations):
    result = run_hostile(hole=0.8, max_generations=generations)
    front = np.asarray(result.fun)[result.mask]
    assert len(front) and np.isfinite(front).all() and moocore.is_nondominated(front).all()
    assert np.asarray(result.x)[result.mask, 0].max() <= 0.8


@pytest.mark.slow
def test_without_a_usable_point_the_front_is_empty_and_the_message_says_why():
    result = run_hostile(least=3.0)
    assert not result.success and not result.mask.any() and "no point is feas" in result.message
    assert result.violation[0] == pytest.approx(2, abs=1e-3)
    result = run_hostile(hole=0.0)
    assert not result.mask.any() and "NaN or infinite" in repr(result)


@pytest.mark.slow
def test_a_checkpoint_and_a_state_go_on_to_the_same_front(tmp_path):
    whole, path = run_hostile(), tmp_path / "front.npz"
    half = run_hostile(max_generations=40, checkpoint=path)
    np.testing.assert_array_equal(run_hostile(checkpoint=path).fun, whole.fun)
    np.testing.assert_array_equal(run_hostile(state=half.state).fun, whole.fun)


@pytest.mark.slow
def test_a_callback_and_an_exception_get_the_front():
    def interrupt(result):
        if result.mask.sum() > 30:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        run_hostile(callback=interrupt)
    result = caught.value.result
    assert result.mask.sum() > 30 and result.nit < 80 and "fun[1]" in caught.value.__notes__[0]


@pytest.mark.slow
def test_the_default_stops_by_itself_with_the_whole_front_of_a_knapsack():
    weights, values = np.random.default_rng(0).integers(1, 30, (2, 12))

    def knapsack(p):
        return jnp.sum(p["take"] * weights), -jnp.sum(p["take"] * values)

    every = np.array([*itertools.product([0, 1], repeat=12)])
    true = moocore.filter_dominated(np.c_[every @ weights, -every @ values])
    result = jaxde.pareto(knapsack, {"take": jaxde.Binary(12)})
    assert result.message == "stopped by FrontStalled" and result.x["take"].shape == (100, 12)
    assert np.asarray(result.fun)[result.mask].tolist() == sorted(true.tolist())


SMALL = {"population_size": 20}
ISLANDS = jaxde.Islands(jaxde.VEDE(archive=20, **SMALL), 2, every=5, migrants=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "rows"),
    [
        (jaxde.MOPSO(archive=40, **SMALL), 40),
        (ISLANDS, 40),
        (jaxde.GDE3(updating=operators.Sequential(), CR=0.9, **SMALL), 20),
    ],
    ids=["MOPSO", "islands of VEDE", "steady GDE3"],
)
def test_other_algorithms_find_the_front(algorithm, rows):
    result = jaxde.pareto(two_bowls, BOX, args=(1.0,), algorithm=algorithm, max_generations=100)
    assert result.fun.shape == (rows, 2) and result.mask.sum() > rows // 2
    assert stats.igd(result, 2 * np.linspace([0, 1], [1, 0]) ** 2) < 0.08


@pytest.mark.slow
def test_units_do_not_steer_migration():
    options = {"algorithm": ISLANDS, "max_generations": 30}
    a, b = (jaxde.pareto(two_bowls, BOX, args=(unit,), **options) for unit in (1.0, 2.0**20))
    np.testing.assert_array_equal(a.population, b.population)


@pytest.mark.slow
def test_ask_and_tell_with_prices_rule_find_the_ring_between_the_circles():
    problem = problems.two_circles()
    algorithm = jaxde.DE(population_size=100, selection=operators.Dominance())
    state = algorithm.init(0, problem.space, outcome=np.zeros(2))

    def generation(state, _):
        x, state = algorithm.ask(state)
        return algorithm.tell(state, jax.vmap(problem.fun)(x)), None

    front = jaxde.pareto_front(jax.lax.scan(generation, state, length=100)[0])
    # A member just off the ring waits long for a point that dominates it.
    radius = np.linalg.norm(front.x, axis=1)[front.mask]
    assert len(radius) > 80 and 5.99 < radius.min() < 6.05 and 7.95 < radius.max() < 8.01


@pytest.mark.slow
def test_vmap_over_weights_traces_a_concave_front_with_minimax():
    problem = problems.zdt(2, dimension=2)

    def solve(weight):
        fun = jaxde.minimax(problem.fun, [weight, 1 - weight])
        return jaxde.minimize(fun, problem.space, algorithm=jaxde.DE(), max_generations=150).aux

    weights = np.linspace(0.1, 0.9, 5)
    first, second = np.asarray(jax.vmap(solve)(weights)).T
    np.testing.assert_allclose(second, 1 - first**2, atol=1e-3)
    np.testing.assert_allclose(weights * first, (1 - weights) * second, atol=1e-3)


def test_the_values_of_the_combined_objectives():
    def fun(x):
        return jaxde.Outcome(x, inequality=1.0)

    outcome = jaxde.weighted_sum(fun, [2, 3])(np.array([1.0, 10.0]))
    assert (outcome.cost, outcome.inequality, outcome.aux.tolist()) == (32, 1, [1, 10])
    assert jaxde.minimax(fun, [2, 3], ideal=[0, 9.5])(np.array([1.0, 10.0])).cost == 2
    assert jaxde.minimax(fun, [1, 0])(np.array([1.0, np.nan])).cost == np.inf
    assert jaxde.weighted_sum(jaxde.noisy(fun), [1, 1]).noisy


def sphere(x):
    return jnp.sum(x**2)


def pareto(**options):
    return jaxde.pareto(two_bowls, BOX, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxde.pareto(sphere, BOX), "use jaxde.minimize"),
        (lambda: jaxde.minimize(lambda x: x, BOX), "use jaxde.pareto"),
        (lambda: jaxde.minimize(sphere, BOX, algorithm=jaxde.GDE3()), "Call jaxde.pareto"),
        (lambda: jaxde.minimize(sphere, BOX, algorithm=jaxde.MOPSO()), "Call jaxde.pareto"),
        (lambda: jaxde.minimize(sphere, BOX, stop=stop.FrontStalled(5)), "FrontStalled is for"),
        (lambda: pareto(algorithm=jaxde.SHADE()), "must keep a front; got DE"),
        (lambda: pareto(algorithm=jaxde.Islands(jaxde.PSO())), "for one cost and jaxde.minimize"),
        (lambda: pareto(algorithm=jaxde.Restarts(jaxde.SHADE())), "got DE"),
        (lambda: pareto(algorithm=jaxde.GDE3), "Call it first"),
        (lambda: pareto(algorithm=jaxde.VEDE(population_size=5)), "at least 6; got 5"),
        (lambda: pareto(algorithm=jaxde.GDE3(resize=operators.LinearShrinking())), "fixed size"),
        (lambda: jaxde.AutoPareto(CR=0.3), "chooses CR by itself"),
        (lambda: jaxde.MOPSO(topology="ring"), "follows its archive"),
        (lambda: jaxde.GDE3(archive=0), "archive must be at least 1"),
        (lambda: jaxde.weighted_sum(two_bowls, [1, -1]), "weights must be at least 0"),
        (lambda: jaxde.minimax(two_bowls, [1, 1], ideal=[0, 0, 0]), "ideal must be one number"),
        (lambda: jaxde.minimize(jaxde.weighted_sum(two_bowls, [1, 1, 1]), BOX), "the 3 weights"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
