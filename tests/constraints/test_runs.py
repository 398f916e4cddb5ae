"""Whole runs with constraints."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zielinski
from numpy.testing import assert_allclose
from tables import measure

import jaxde
from jaxde import Outcome, Status, stop
from jaxde import operators as ops
from jaxde._core.rule import is_relaxed

PLANE = [(-5, 5)] * 2
BALL = jaxde.Real(-2.0, 2.0, shape=6)


def on_line(x, scale=1.0, floor=-9.0, hole=-9.0, undefined=-9.0):
    """The sphere on x0 + x1 = 1. The other arguments add mischief without a new compilation."""
    cost = jnp.where(x[0] < hole, jnp.nan, jnp.sum(x**2))
    bound = jnp.where(x[0] < undefined, jnp.nan, floor - x[0])
    return Outcome(cost, bound, scale * (x[0] + x[1] - 1))


def solve(fun, space, keys, **options):
    """The results for several keys, side by side. One trial compiles faster than a batch."""
    runs = [jaxde.minimize(fun, space, key=key, **options) for key in range(keys)]
    names = "x", "fun", "success", "status", "violation", "message"
    return SimpleNamespace(**{n: np.array([getattr(run, n) for run in runs]) for n in names})


def solve_line(scale=1.0, floor=-9.0, hole=-9.0, undefined=-9.0):
    return solve(on_line, PLANE, 8, algorithm=jaxde.DE(), args=(scale, floor, hole, undefined))


def search(algorithm, fun, generations):
    """The state after so many generations. Under jit it compiles faster than `minimize`."""

    def generation(state, _):
        x, state = algorithm.ask(state)
        return algorithm.tell(state, jax.vmap(fun)(x)), None

    state = algorithm.init(0, PLANE, outcome=fun(jnp.zeros(2)))
    return jax.lax.scan(generation, state, length=generations + 1)[0]


def on_ball(x, floor):
    """Least at x = (0.5, 0.5, 0.5, 0.5, 0, 0), with constraints nine orders of magnitude apart."""
    cost = jnp.where(x[0] < -1.5, jnp.nan, -jnp.sum(x[:4]))
    bound = jnp.where(x[1] < -1.5, jnp.nan, floor - x[0])
    equalities = jnp.stack([jnp.sum(x**2) - 1, 1e5 * (x[4] - x[5])])
    return Outcome(cost, jnp.stack([1e-4 * (x[4] + x[5]), bound]), equalities)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 100.0])
def test_an_equality_is_met_by_the_default_rule(scale):
    runs = solve_line(scale)
    assert runs.success.all()
    assert (runs.status == Status.CONVERGED).all()
    assert (np.abs(scale * (runs.x.sum(axis=1) - 1)) <= 1.01e-4).all()
    assert_allclose(runs.x, 0.5, atol=2e-3)


@pytest.mark.slow
def test_an_impossible_constraint_gives_the_least_violating_point():
    runs = solve_line(scale=2.0, floor=7.0)
    assert not runs.success.any()
    assert all("infeasible" in message for message in runs.message)
    assert_allclose(runs.x, [[5, -4]] * 8, atol=2e-3)
    assert_allclose(runs.violation, 2, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mischief", [{"floor": 2.0, "hole": 2.0}, {"undefined": 2.0}])
def test_nan_outside_the_feasible_region_does_no_harm(mischief):
    runs = solve_line(**mischief)
    assert runs.success.all()
    assert_allclose(runs.x, [[2, -1]] * 8, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [None, jaxde.DE()], ids=["default", "DE"])
def test_curved_and_badly_scaled_constraints_are_met(x64, algorithm):
    runs = solve(on_ball, BALL, 2, algorithm=algorithm, args=(-9.0,))
    assert runs.success.all()
    assert_allclose(runs.fun, -2, atol=2e-3)


@pytest.mark.slow
def test_the_default_says_that_no_point_was_feasible(x64):
    result = jaxde.minimize(on_ball, BALL, args=(7.0,))
    assert not result.success and "infeasible" in result.message
    assert_allclose(result.violation, 6, atol=1e-2)  # at x0 = 1, the nearest point of the ball


@pytest.mark.slow
def test_ask_and_tell_meet_an_equality_without_a_budget_or_the_form_of_the_outcome():
    def on_circle(x):
        return Outcome(x.sum(axis=1), equality=jnp.sum(x**2, axis=1) - 1)

    algorithm = jaxde.DE(population_size=30)

    def generation(state, _):
        candidates, state = algorithm.ask(state)
        return algorithm.tell(state, on_circle(candidates)), None

    def run(key):
        return jax.lax.scan(generation, algorithm.init(key, [(-2, 2)] * 4), length=600)[0]

    states = jax.jit(jax.vmap(run))(jnp.arange(6))
    assert (states.violation == 0).all()
    assert not is_relaxed(states.search)
    assert_allclose(states.fun, -2, atol=1e-3)


@pytest.mark.slow
def test_the_default_stop_waits_for_the_rule():
    def flat(x):  # within the level no candidate ever improves
        return Outcome(0.0, equality=x[0] - x[1])

    def run(until):
        algorithm = jaxde.DE(constraints=ops.EpsilonLevel(share=1, power=0, until=until))
        return jaxde.minimize(flat, PLANE, algorithm=algorithm)

    early, late = run(0.2), run(0.5)
    assert early.status == late.status == Status.CONVERGED
    assert early.success
    assert 4000 < early.nfev < 10_000 < late.nfev


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"constraints": ops.AugmentedLagrangian()},
        {"constraints": ops.AdaptiveTolerance()},
        {"constraints": ops.FeasibilityFirst(), "repair": ops.NewtonRepair(on_line)},
    ],
    ids=["AugmentedLagrangian", "AdaptiveTolerance", "NewtonRepair"],
)
def test_other_parts_solve_it_too(parts):
    algorithm = jaxde.DE(population_size=40, **parts)
    state = jax.jit(lambda: search(algorithm, on_line, 400))()
    assert state.violation == 0
    assert_allclose(state.x, 0.5, atol=5e-3)


@pytest.mark.slow
def test_the_result_is_judged_at_the_true_tolerance():
    algorithm = jaxde.DE(constraints=ops.Penalty(0.01))
    result = jaxde.minimize(on_line, PLANE, algorithm=algorithm, max_generations=100)
    assert_allclose(result.population, 0.005, atol=1e-3)  # far from the line
    assert_allclose(result.violation, max(abs(result.x.sum() - 1) - 1e-4, 0), atol=1e-6)
    assert result.violation < 0.2
    assert result.success == (result.violation == 0)


def test_a_rule_that_needs_each_constraint_refuses_their_sum():
    def generation():
        algorithm = jaxde.DE(constraints=ops.Lampinen())
        candidates, state = algorithm.ask(algorithm.init(0, PLANE))
        algorithm.tell(state, jax.vmap(on_line)(candidates))

    with pytest.raises(ValueError, match="outcome="):
        jax.eval_shape(generation)


@pytest.mark.slow
def test_design_centering_finds_the_middle_and_ignores_the_cost():
    def ellipse(x):
        return Outcome(x[0], (x[0] - 1) ** 2 / 4 + (x[1] + 2) ** 2 - 1)

    rule = ops.DesignCentering()
    algorithm = jaxde.DE(population_size=600, F=0.9, CR=0.5, constraints=rule)
    runs = jaxde.minimize(
        ellipse,
        PLANE,
        algorithm=algorithm,
        stop=stop.Centered(1e-3),
        trials=4,
        max_generations=1000,
    )
    assert (runs.message == "stopped by Centered").all()
    center, innermost = jax.jit(lambda s: (rule.center(s), rule.innermost(s)))(runs.state)
    assert_allclose(center, [[1, -2]] * 4, atol=0.15)
    assert_allclose(innermost, [[1, -2]] * 4, atol=0.8)
    assert (np.asarray(runs.population)[..., 0].std(axis=1) > 0.5).all()


@pytest.mark.slow
def test_zielinskis_count_for_g06():
    measured = measure(zielinski.row(6))
    assert measured.success == 1
    assert measured.within(0.2)


@pytest.mark.slow
def test_a_barrier_holds_the_members_where_its_slope_cancels_that_of_the_cost():
    algorithm = jaxde.DE(population_size=30, constraints=ops.Barrier(0.04))
    state = jax.jit(lambda: search(algorithm, lambda x: Outcome(x.sum(), 4 - x), 150))()
    assert_allclose(state.population, 4.04, atol=2e-3)
    assert state.violation == 0


@pytest.mark.slow
def test_weighted_violations_make_the_search_blind_to_the_scale_of_a_constraint():
    def fun(x, scale):
        return Outcome(x.sum(), jnp.stack([scale * (4 - x[0]), 4 - x[1]]))

    @jax.jit
    def members(scale):
        algorithm = jaxde.DE(constraints=ops.FeasibilityFirst("weighted"))
        return search(algorithm, lambda x: fun(x, scale), 10).population

    even, uneven = np.asarray(members(1.0)), np.asarray(members(1024.0))
    assert np.array_equal(even, uneven)
    assert (even < 4).any() and np.median(even) > 2


@pytest.mark.slow
def test_innermost_is_the_feasible_member_with_most_others_near_it():
    x = np.array([[-4.0], [-3.9], [-3.8], [-3.7], [1], [2], [3]], np.float32)
    rule = ops.DesignCentering()
    algorithm = jaxde.DE(population_size=7, start=ops.Given(x), constraints=rule)

    @jax.jit
    def innermost(least):
        x, state = algorithm.ask(algorithm.init(0, [(-5, 5)]))
        return rule.innermost(algorithm.tell(state, Outcome(0 * x[:, 0], least - x)))[0]

    assert innermost(0.0) == 2
    assert innermost(-5.0) == x[2, 0]
