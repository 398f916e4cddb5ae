"""`MAES` by itself, and wherever an algorithm may stand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import MAES, minimize

BOX = [(-5, 5)] * 6
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]


def valley(x):
    return jnp.sum(10 ** jnp.linspace(0, 5, 6) * (TURN @ (x - 1.3)) ** 2)


def sphere(x):
    return jnp.sum((x - 1) ** 2)


def test_a_rotated_narrow_valley_takes_as_few_evaluations_as_with_cma_es():
    runs = minimize(valley, BOX, algorithm=MAES(), target=1e-4, trials=16)
    assert runs.success.all() and np.median(runs.nfev) < 2600


def test_with_no_budget_it_stops_at_the_minimum():
    result = minimize(lambda x: sphere(x) + 3, BOX, algorithm=MAES())
    assert result.status == jaxde.Status.CONVERGED and result.nfev < 10_000
    np.testing.assert_allclose(result.x, 1, atol=2e-3)


@pytest.mark.slow
def test_many_variables_take_linear_memory():
    result = minimize(sphere, [(-5, 5)] * 400, algorithm=MAES(), max_evaluations=40_000)
    assert result.fun < 0.1  # from 3,700
    assert max(a.size for a in jax.tree.leaves(result.state.search.memory)) <= 8 * 400


@pytest.mark.parametrize("kind", [MAES, jaxde.Auto])
def test_the_first_samples_lie_a_step_from_the_guess(kind):
    sizes = {"population_size" if kind is MAES else "batch_size": 500}
    algorithm, x0 = kind(step_size=0.02, **sizes), np.array([1.0, 300.0])
    x, _ = jax.jit(lambda: algorithm.ask(algorithm.init(0, [(0, 2), (0, 1000)], x0=x0)))()
    np.testing.assert_array_equal(x[0], x0)
    np.testing.assert_allclose(x.std(axis=0), [0.04, 20], rtol=0.15)
    np.testing.assert_allclose(x.mean(axis=0), x0, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [MAES, jaxde.Auto])
def test_a_step_size_makes_a_short_warm_start_pay(kind):
    def median(**step):
        algorithm = kind(**{"population_size" if kind is MAES else "batch_size": 32}, **step)
        options = {"algorithm": algorithm, "x0": np.full(20, 1.2), "max_generations": 4}
        return np.median(minimize(sphere, [(-5, 5)] * 20, trials=8, **options).fun)

    assert median(step_size=0.015) < 0.7 * median() < 0.7 * 0.81


@pytest.mark.parametrize("kind", [MAES, jaxde.Auto])
def test_a_bad_step_size_is_refused(kind):
    for step in 0, -0.1, 3:
        with pytest.raises(ValueError, match="step_size is a fraction of each range"):
            kind(step_size=step)
    with pytest.raises(TypeError, match="step_size must be one number"):
        kind(step_size=[0.1, 0.2])


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="population_size must be at least 4"):
        MAES(3)
    with pytest.raises(TypeError, match="step_size decides"):
        jaxde.Auto(step_size=0.1, start=jaxde.operators.sobol)


@pytest.mark.slow
def test_step_sizes_can_be_swept():
    def run(step):
        return minimize(
            sphere, BOX, algorithm=MAES(step_size=step), x0=[1.1] * 6, max_generations=8
        )

    runs = jax.vmap(run)(jnp.array([0.003, 0.3, -1.0]))
    assert runs.fun[0] < 0.02 and runs.fun[1] > 0.05 and runs.status[2] == jaxde.Status.INVALID


@pytest.mark.slow
def test_restarts_leave_its_local_minima():
    problem = jaxde.problems.rastrigin(2)
    options = {"target": 1e-3, "trials": 16, "max_evaluations": 60_000}
    once, again = (
        minimize(problem.fun, problem.space, algorithm=one, **options).success.mean()
        for one in (MAES(), jaxde.Restarts(MAES()))
    )
    assert once < 0.5 and again > 0.9


@pytest.mark.slow
def test_an_island_follows_a_migrant():
    def spread(migrants):
        problem, islands = (
            jaxde.problems.rastrigin(4),
            jaxde.Islands(MAES(), every=60, migrants=migrants),
        )
        result = minimize(problem.fun, problem.space, algorithm=islands, max_generations=600)
        return np.ptp(result.state.costs)

    assert spread(1) < 0.01 and spread(0) > 0.5


@pytest.mark.slow
def test_costs_may_be_told_by_hand_or_in_any_order():
    algorithm = MAES(step_size=0.1)
    first = algorithm.init(0, BOX, x0=np.zeros(6))

    def generation(state, _):
        x, state = algorithm.ask(state)
        return algorithm.tell(state, jax.vmap(sphere)(x)), None

    assert jax.lax.scan(generation, first, length=100)[0].fun < 1e-6
    buffer = jaxde.Buffer(algorithm, first)
    for _ in range(300):
        for ticket, x in reversed([buffer.ask() for _ in range(4)]):
            buffer.tell(ticket, np.sum((x - 1) ** 2))
    assert buffer.state.fun < 1e-4


@pytest.mark.slow
def test_it_meets_an_inequality_and_passes_over_failed_points():
    def fenced(x):
        return jaxde.Outcome(jnp.where(x[1] < -1, jnp.nan, sphere(x)), inequality=x[0])

    runs = minimize(fenced, BOX, algorithm=MAES(), max_evaluations=8000, trials=8)
    assert runs.success.all() and np.median(runs.fun) == pytest.approx(1, abs=0.01)
