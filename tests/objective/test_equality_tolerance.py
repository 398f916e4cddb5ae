"""The default tolerance of an equality follows its size, and one that is given does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxde
from jaxde import Outcome, minimize, operators

pytestmark = pytest.mark.slow

BOX = [(-3, 3)] * 3
DE = jaxde.DE(population_size=30)


def ring(x, a=1e-7, b=1e-3, **tolerance):
    """A circle in the first two variables, in the unit a, and a plane in the unit b."""
    equalities = [a * (x[0] ** 2 + x[1] ** 2 - 2), b * (x[2] - 0.5)]
    return Outcome(x[0] + x[1] + x[2] ** 2, equality=equalities, **tolerance)


def run(*args, fun=ring, **options):
    options = {"algorithm": DE, "max_generations": 400} | options
    return minimize(fun, BOX, args=args or (1e-7, 1e-3), **options)


def assert_solved(x):
    x = np.asarray(x)
    assert_allclose(x[..., 0] ** 2 + x[..., 1] ** 2, 2, atol=1e-3)
    assert_allclose(x[..., 2], 0.5, atol=1e-3)
    assert_allclose(x[..., :2], -1, atol=0.05)


@pytest.mark.parametrize("units", [(1e-7, 1e-3), (1e-25, 1.0), (30.0, 1e-9), (1e-2, 1e6)])
def test_equalities_are_met_in_any_units(units):
    result = run(*units)
    assert result.success
    assert_solved(result.x)


def test_each_problem_of_a_batch_has_its_own_units_under_jit():
    results = jax.jit(jax.vmap(lambda a: run(a, 1e-6)))(jnp.array([1e-9, 1.0]))
    assert results.success.all()
    assert_solved(results.x)


def test_a_given_tolerance_is_absolute_and_changes_nothing_for_an_ordinary_equality():
    def given(x, a, b):
        return ring(x, a, b, tolerance=1e-4)

    np.testing.assert_array_equal(run(1.0, 1.0).population, run(1.0, 1.0, fun=given).population)
    assert_allclose(run(1e-7, 1e-7, fun=given).x, [-3, -3, 0], atol=1e-2)


def test_a_resumed_run_and_a_warm_start_keep_the_units(tmp_path):
    whole = run()
    early = run(callback=lambda result: result.nit == 3, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "run.npz").x, whole.x)
    np.testing.assert_array_equal(run(state=early.state).x, whole.x)
    assert_solved(run(x0=whole.state).x)
    rough = run(1.0, 1.0, callback=lambda result: result.violation == 0)
    assert run(1.0, 1.0, x0=rough.state, max_generations=0).success


def test_the_polish_and_a_repair_go_by_the_same_units():
    algorithm = DE.replace(repair=operators.NewtonRepair(ring, probability=1.0))
    repaired = run(algorithm=algorithm, max_generations=3)
    assert repaired.violation < 1e-2 * run(max_generations=3).violation
    polished = run(max_generations=10, polish=True)
    assert polished.success
    assert_solved(polished.x)


def test_a_first_point_does_not_pass_for_feasible():
    def line(x):
        return Outcome(np.sum(x**2), equality=1e-8 * (x.sum() - 3))

    options = {"x0": [0, 0, 0], "target": 3.2, "max_evaluations": 9}
    result = minimize(line, BOX, algorithm=jaxde.RandomSearch(population_size=1), **options)
    assert not result.success and result.nfev == 9


@pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit], ids=["plain", "jit"])
def test_an_answer_that_a_wide_box_leaves_far_from_the_equality_is_no_success(transform):
    def line(x, unit, total):
        return Outcome(jnp.sum(x**2), equality=unit * (x.sum() - total))

    @transform
    def solve(*args):
        return minimize(line, [(-1e4, 1e4)] * 2, args=args, algorithm=DE, max_generations=400)

    loose = solve(1e-6, 1.0)
    assert not loose.success and "Give the Outcome a tolerance" in loose.message
    for unit, total in (1.0, 1.0), (1.0, 0.0), (1e-6, 3000.0):
        result = solve(unit, total)
        assert result.success and result.x.sum() == pytest.approx(total, abs=1e-3, rel=1e-3)


@pytest.mark.parametrize("form", [None, ring(np.ones(3))], ids=["summed", "with the form"])
def test_in_ask_and_tell(form):
    def generation(state, _):
        x, state = DE.ask(state)
        return DE.tell(state, jax.vmap(ring)(x)), None

    state = jax.lax.scan(generation, DE.init(0, BOX, outcome=form), length=600)[0]
    assert state.violation == 0
    assert_solved(state.x)
    assert_solved(run(state=state, max_generations=610).x)


def test_in_a_buffer():
    algorithm = jaxde.DE(population_size=12)
    buffer = jaxde.Buffer(algorithm, algorithm.init(0, [(-3, 3)], x0=[0.0]))
    for _ in range(200):
        for ticket, x in [buffer.ask() for _ in range(3)]:
            buffer.tell(ticket, Outcome(x[0] ** 2, equality=1e-8 * (x[0] - 1)))
    assert_allclose(buffer.state.x, 1, atol=1e-3)


def test_what_rounding_leaves_of_an_identity_is_no_small_equality():
    def shares(x, *_):
        return Outcome(x[0], equality=jnp.sum(jnp.exp(x) / jnp.exp(x).sum()) - 1)

    result = run(fun=shares, max_generations=1, history=lambda s: s.search.fitness.violation)
    assert not result.history.any()


def test_vast_values_in_a_part_of_the_box_do_not_hide_a_small_unit():
    def steep(x, *_):
        return Outcome(jnp.sum(x**2) - 3 * x[0], equality=1e-6 * (jnp.exp(7 * x[0]) - 2))

    assert_allclose(run(fun=steep, trials=4).x[:, 0], np.log(2) / 7, atol=1e-3)


def test_a_feasible_first_population_does_not_pass_for_a_small_unit():
    angles = np.linspace(0, 6, 30)
    points = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1) * np.sqrt(2.00005)
    result = run(1.0, 1.0, x0=points + np.array([0, 0, 0.50005]), max_generations=3)
    assert result.success and result.fun < -1.7
