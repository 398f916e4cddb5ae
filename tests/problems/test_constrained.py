"""CEC 2006 against pygmo, Keane's bump, and the mechanical designs by enumeration."""

import jax
import numpy as np
import pytest
import scipy.signal

from jaxde import problems
from jaxde.problems.constrained import A0, A1, A2, B1, B2


def columns(values, rows):
    return np.empty((rows, 0)) if values is None else np.asarray(values)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(1, 25))
def test_cec2006_agrees_with_pygmo_and_attains_its_optimum(number, x64):
    pygmo = pytest.importorskip("pygmo")  # it has wheels for Linux only
    problem, oracle = problems.cec2006(number), pygmo.problem(pygmo.cec2006(number))
    low, high = oracle.get_bounds()
    np.testing.assert_array_equal(problem.space.low, low)
    np.testing.assert_array_equal(problem.space.high, high)
    random = np.random.default_rng(number).uniform(low, high, (200, len(low)))
    points = np.vstack([problem.solution, random])

    outcome = jax.jit(jax.vmap(problem.fun))(points)
    g, h = columns(outcome.inequality, len(points)), columns(outcome.equality, len(points))
    assert (g.shape[1], h.shape[1]) == (oracle.get_nic(), oracle.get_nec())
    expected = [oracle.fitness(point) for point in points]
    np.testing.assert_allclose(np.column_stack([outcome.cost, h, g]), expected, 1e-10, 1e-8)

    assert float(outcome.cost[0]) == pytest.approx(problem.optimum, rel=1e-12)
    assert problem.target == problem.optimum + 1e-4
    assert np.all((low <= problem.solution) & (problem.solution <= high))
    assert np.all(np.abs(h[0]) <= 1e-4 + 1e-9)
    assert np.all(g[0] <= 1e-9) == (number != 20)

    narrow = jax.eval_shape(problem.fun, problem.solution.astype("float32"))
    assert all(leaf.dtype == "float32" for leaf in jax.tree.leaves(narrow))


def test_g14_is_finite_on_its_lower_bound():
    assert jax.jit(problems.cec2006(14).fun)(np.eye(10)[0]).cost == pytest.approx(-6.089)


@pytest.mark.parametrize(("number", "error"), [(0, ValueError), (25, ValueError), ("1", TypeError)])
def test_cec2006_refuses_other_numbers(number, error):
    with pytest.raises(error, match="number must be"):
        problems.cec2006(number)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 20, 50])
def test_no_feasible_neighbor_beats_the_best_bump(dimension, x64):
    problem = problems.keane_bump(dimension)
    steps = np.random.default_rng(0).normal(0, 1e-3, (500, dimension))
    along_the_constraint = problem.solution * np.exp(steps - steps.mean(axis=1, keepdims=True))
    outcome = jax.jit(jax.vmap(problem.fun))(np.vstack([problem.solution, along_the_constraint]))
    costs = np.asarray(outcome.cost)
    assert costs[0] == pytest.approx(problem.optimum, abs=1e-11)
    assert costs.argmin() == 0
    assert np.max(outcome.inequality) == pytest.approx(0, abs=1e-10)


def test_the_bump_is_finite_in_float32_at_both_corners():
    corners = np.array([[0.0] * 50, [10.0] * 50], "float32")
    outcome = jax.jit(jax.vmap(problems.keane_bump(50).fun))(corners)
    assert np.isfinite(outcome.cost).all()
    assert np.isfinite(outcome.inequality).all()
    np.testing.assert_array_equal(outcome.inequality > 0, [[True, False], [False, True]])


def grid(*axes):
    return [axis.ravel() for axis in np.meshgrid(*axes)]


def assert_best_of(problem, designs):
    """The stated design is feasible, and is the best of the feasible `designs`."""
    designs = {name: np.append(problem.solution[name], designs[name]) for name in designs}
    outcome = jax.jit(jax.vmap(problem.fun))(designs)
    costs, violations = np.asarray(outcome.cost), np.asarray(outcome.inequality).max(axis=1)
    assert violations[0] <= 0
    assert costs[0] == pytest.approx(problem.optimum, rel=1e-10)
    assert costs[1:][violations[1:] <= 1e-8].min() == pytest.approx(problem.optimum, rel=1e-10)


def test_the_coil_spring_by_enumeration(x64):
    coils, wire = grid(np.arange(1, 71), problems.coil_spring().space["wire"].values)
    # Cost rises with the diameter, and so does stress from an index of 3 on, so only the range,
    # the index and the working deflection keep it from shrinking.
    soft_enough = np.cbrt(1.25 * 11.5e6 * wire**4 / (700 * 8 * coils))
    diameter = np.maximum(np.maximum(0.6, 3 * wire), soft_enough)
    assert_best_of(problems.coil_spring(), {"coils": coils, "wire": wire, "diameter": diameter})


def test_the_pressure_vessel_by_enumeration(x64):
    plates = np.arange(1, 100) / 16
    radius = np.concatenate([np.linspace(10, 200, 20_000), plates / 0.0193, plates / 0.00954])
    # For a given radius, the thinnest plates and the shortest length allowed are the cheapest.
    designs = {
        "radius": radius,
        "shell": np.ceil(16 * 0.0193 * radius - 1e-9) / 16,
        "head": np.ceil(16 * 0.00954 * radius - 1e-9) / 16,
        "length": np.clip(1_296_000 / (np.pi * radius**2) - 4 / 3 * radius, 10, 200),
    }
    assert_best_of(problems.pressure_vessel(), designs)


@pytest.mark.slow
def test_the_gear_train_by_enumeration_in_float32():
    problem = problems.gear_train()
    pairs = np.column_stack(np.triu_indices(49)) + 12
    driving, driven = (pairs[index] for index in grid(*[np.arange(len(pairs))] * 2))
    costs = np.asarray(jax.jit(jax.vmap(problem.fun))({"driving": driving, "driven": driven}))
    (best,) = np.flatnonzero(costs <= problem.target)
    np.testing.assert_array_equal(driving[best], problem.solution["driving"])
    np.testing.assert_array_equal(driven[best], problem.solution["driven"])
    assert costs[best] == pytest.approx(problem.optimum, rel=1e-6, abs=0)
    assert problem.optimum == pytest.approx((1 / 6.931 - 304 / 2107) ** 2, rel=1e-9, abs=0)


@pytest.mark.slow
def test_the_parabolas_optimum_is_the_least_cost_within_the_tolerance(x64):
    problem = problems.parabola()
    x0 = np.linspace(-1.2, 2.2, 340_001)
    curve = np.column_stack([x0, 3 - 3 * (x0 - 0.5) ** 2])
    points = [curve + np.array([[0, h]]) for h in (0, 1e-4, -1e-4)]
    outcome = jax.jit(jax.vmap(problem.fun))(np.vstack([*points, problem.solution]))
    costs, residuals = np.asarray(outcome.cost), np.asarray(outcome.equality)
    exact, above, below = costs[:-1].reshape(3, -1)
    np.testing.assert_allclose(residuals[: len(x0)], 0, atol=1e-12)
    assert min(above.min(), below.min()) == pytest.approx(problem.optimum, abs=2e-9)
    assert exact.min() < problem.target < exact[x0 < 0.5].min() - 1
    assert costs[-1] == pytest.approx(problem.optimum, abs=1e-11) and abs(residuals[-1]) <= 1e-4


def test_the_state_space_form_has_the_filters_transfer_function(x64):
    problem = problems.state_space()
    a11, a22, a12, a21, d1, d2, e1, e2, e3 = problem.solution
    top, bottom = scipy.signal.ss2tf([[a11, a12], [a21, a22]], [[d1], [d2]], [[e1, e2]], e3)
    np.testing.assert_allclose([*top[0], *bottom], [A0, A1, A2, 1, B1, B2])
    fun = jax.jit(problem.fun)
    assert fun(problem.solution).item() < 1e-30 and np.abs(problem.solution).max() < 1
    published = [0.38751, 0.81976, -0.622358, 0.698416, -0.050119, 0.302834, -0.128561, 0.072084]
    assert 1e-7 < fun(np.array([*published, 0.015893])).item() < problem.target
