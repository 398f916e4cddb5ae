"""Other ranges, shifts and rotations."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxde
from jaxde import problems
from jaxde.problems import rotated, shifted

QUARTER_TURN = [[0, -1], [1, 0]]


def evaluate(problem, points):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(problem.fun))(np.array(points, float)))


def random_points(problem, count=5000):
    space = problem.space
    return np.random.default_rng(0).uniform(space.low, space.high, (count, *space.shape))


def test_another_range_keeps_the_function_and_the_rest_of_the_space():
    sphere = problems.sphere(2)
    start_only = sphere.with_range(1, [2, 3], bounded=False)
    assert start_only.fun is sphere.fun
    np.testing.assert_array_equal(start_only.with_range(low=0).space.high, [2, 3])
    assert not start_only.with_range(low=0).space.bounded
    assert sphere.with_range(-5.12, 5.12).space.bounded


def test_a_confined_problem_gains_no_better_point_outside_its_box():
    schwefel = problems.schwefel(1)
    assert evaluate(schwefel, [[713]])[0] < schwefel.optimum
    wider = schwefel.with_range(-800, 800)
    at_wall, outside = evaluate(wider, [[500], [713]])
    assert outside == pytest.approx(at_wall + 213)
    assert schwefel.with_range(bounded=False).fun is wider.fun
    assert schwefel.with_range(0, 500).fun is schwefel.fun
    assert all(make(2).confined for make in (problems.step, problems.rana, problems.michalewicz))


def test_a_given_offset():
    problem = shifted(problems.rosenbrock(2), [2, -3])
    np.testing.assert_array_equal(problem.solution, [3, -2])
    np.testing.assert_array_equal(evaluate(problem, [[3, -2], [4, 0]]), [0, 101])


def test_a_given_matrix_turns_about_the_solution():
    problem = rotated(problems.rosenbrock(2), QUARTER_TURN)
    np.testing.assert_array_equal(evaluate(problem, [[1, 1], [3, 0]]), [0, 101])


def test_random_shifts_fill_the_middle_of_the_box():
    solutions = np.array([shifted(problems.rana(5), seed=seed).solution for seed in range(50)])
    assert -0.8 * 512 <= solutions.min() < -0.7 * 512
    assert 0.7 * 512 < solutions.max() <= 0.8 * 512


def test_a_random_rotation_keeps_distances_but_not_axes():
    points = random_points(problems.sphere(6), 20)
    sphere, ellipsoid = problems.sphere(6), problems.hyper_ellipsoid(6)
    np.testing.assert_allclose(evaluate(rotated(sphere), points), evaluate(sphere, points), 1e-5)
    on_axes = evaluate(rotated(ellipsoid), np.eye(6))
    assert on_axes.sum() == pytest.approx(63, rel=1e-5)
    assert on_axes.min() > 2
    assert "HIGHEST" in jax.jit(rotated(sphere).fun).lower(points[0]).as_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "original",
    [problems.rana(2), problems.storn_price_1997()["f8"]],
    ids=lambda problem: problem.name,
)
def test_the_optimum_survives(original, x64):
    problem = rotated(shifted(original, seed=1), seed=2)
    costs = evaluate(problem, np.vstack([problem.solution, random_points(problem)]))
    assert costs[0] == pytest.approx(original.optimum, abs=1e-9)
    assert costs.min() == costs[0]
    assert jax.eval_shape(problem.fun, np.zeros(2, "float32")).dtype == "float32"


def test_constraints_move_with_the_cost(x64):
    problem = shifted(rotated(problems.cec2006(24)))
    outcome = evaluate(problem, np.vstack([problem.solution, random_points(problem)]))
    np.testing.assert_allclose(outcome.inequality[0], 0, atol=1e-9)
    feasible = outcome.inequality.max(axis=1) <= 1e-9
    assert outcome.cost[feasible].min() == pytest.approx(problem.optimum)


@pytest.mark.slow
def test_noise_is_kept():
    original, key = problems.quartic(3), jax.random.key(0)
    problem = rotated(shifted(original))
    assert problem.fun.noisy
    assert jax.jit(problem.fun)(problem.solution, key) == jax.jit(original.fun)(np.zeros(3), key)


def test_without_a_solution_the_range_follows():
    original = problems.moving_peaks(2, changes=1)
    problem = shifted(original, 30)
    assert problem.fun.dynamic
    assert problem.solution is None
    np.testing.assert_array_equal([problem.space.low, problem.space.high], [[30, 30], [130, 130]])
    eighth_turn = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    np.testing.assert_allclose(rotated(original, eighth_turn).space.high, 50 + 50 * np.sqrt(2))


@pytest.mark.parametrize("transform", [shifted, rotated])
@pytest.mark.parametrize("make", [problems.sphere, problems.schwefel, problems.quartic])
def test_equal_arguments_give_the_same_function(transform, make):
    assert transform(make(3), seed=1).fun is transform(make(3), seed=1).fun
    assert transform(make(3), seed=1).fun is not transform(make(3), seed=2).fun


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.with_range(1, 2), "leave out the solution.*bounded=False"),
        (lambda p: p.with_range([1, 2, 3]), "low must be one finite number, or 2"),
        (lambda p: shifted(p, 101), "offset=101 moves the solution"),
        (lambda p: shifted(p, np.nan), "offset must be one finite number"),
        (lambda p: shifted(p, seed=-1), "seed must be at least 0"),
        (lambda p: rotated(p, np.eye(3)), r"matrix must have shape \(2, 2\)"),
        (lambda p: rotated(p, [[1, 1], [0, 1]]), "matrix must be orthogonal"),
        (lambda p: rotated(p, np.full((2, 2), np.nan)), "matrix must be orthogonal"),
        (lambda _: rotated(problems.gear_train()), "problem must be on one real vector"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(problems.sphere(2))


def test_walls_keep_the_tolerance_of_an_equality():
    def fun(x):
        return jaxde.Outcome(x[0], equality=x[0], tolerance=0.5)

    walled = dataclasses.replace(problems.schwefel(1), fun=fun).with_range(bounded=False)
    assert jax.eval_shape(walled.fun, np.array([600.0])).tolerance == 0.5
