"""The polish on active constraints, against points that meet the KKT conditions exactly."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Outcome, Polish, RandomSearch, Real
from jaxde._finish.sqp import solve_qp
from jaxde._objective.wrappers import as_objective

BOX = Real(0, 4, shape=3)
CENTER = np.array([1, 2, 3], np.float32)


def bowl(x):
    return jnp.sum((x - CENTER) ** 2)


def polished(fun, space, allowed, *args, summed=False):
    """The states before and after a polish, from a random point for each allowance."""
    search = RandomSearch(1)

    def run(trial, allowed, *args):
        outcome = None if summed else fun(search.init(0, space).x, *args)
        state = jaxde.step(search, fun, search.init(0, space, trial=trial, outcome=outcome), args)
        objective = as_objective(fun).replace(summed=summed)
        plan = SimpleNamespace(objective=objective, space=state.space, arguments=args)
        return state, Polish()(plan, state, allowed)

    return jax.device_get(jax.jit(jax.vmap(run))(np.arange(len(allowed)), allowed, *args))


def test_a_quadratic_program_meets_the_conditions_for_its_optimum(x64):
    rng = np.random.default_rng(0)
    start, normals, limits = (rng.normal(size=(200, *shape)) for shape in ([4], [12, 4], [12]))
    normals[:, 1], normals[:, 2], normals[:, 3] = normals[:, 0], -2 * normals[:, 0], 0
    limits += rng.uniform(0, 2, (200, 1))
    limits[:, 3], caps = 1, rng.uniform(0, 5, limits.shape)
    z, duals = jax.device_get(jax.jit(jax.vmap(solve_qp))(3 * start, normals, limits, caps))
    excess = np.einsum("tij,tj->ti", normals, z) - limits
    np.testing.assert_allclose(z + np.einsum("ti,tij->tj", duals, normals), 3 * start, atol=1e-9)
    assert ((duals >= 0) & (duals <= caps + 1e-9)).all()
    inside, outside = excess < -1e-9, excess > 1e-9
    np.testing.assert_allclose(duals[inside], 0)
    np.testing.assert_allclose(duals[outside], caps[outside])
    assert min(inside.sum(), outside.sum(), (~inside & ~outside).sum()) > 100


@pytest.mark.slow
def test_it_ends_on_a_curve_a_band_and_a_bound_and_leaves_the_rest():
    space = {"x": BOX, "rate": Real(1e-3, 10, log=True), "n": jaxde.Integer(1, 3)}
    space |= {"fixed": Real(2, 2)}

    def fun(p):
        (a, b, c), n = p["x"], p["n"].astype(float)
        limits = jnp.stack([a**2 + b**2 - n**2, a - 3.5])
        tie = jnp.log(p["rate"]) + p["fixed"]
        return Outcome(c - 3 * a - 4 * b + tie, limits, tie, aux=a, tolerance=0.01)

    before, after = polished(fun, space, np.full(8, 200))
    n, x = jax.device_get(jax.jit(lambda *both: (both[0].x["n"], both[1].x))(before, after))
    assert after.fun.dtype == "float32" and (after.violation == 0).all()
    assert (before.violation > 0).any()
    np.testing.assert_allclose(x["x"][:, :2], np.outer(n, [0.6, 0.8]), atol=6e-3)
    np.testing.assert_allclose(x["rate"], np.exp(-2.01), rtol=4e-5)
    np.testing.assert_allclose(after.fun, -5 * n - 0.01, rtol=4e-6)
    assert (x["x"][:, 2] == 0).all() and (x["n"] == n).all() and (x["fixed"] == 2).all()
    np.testing.assert_array_equal(after.best.outcome.aux[:, 0], x["x"][:, 0])
    assert (after.njev == after.nfev - 1).all() and after.nfev.max() < 100


@pytest.mark.slow
def test_awkward_constraints_and_short_allowances_from_a_summed_state(x64):
    def fun(x, case):
        ball = jnp.sum(x**2) - 4
        twice, no_inside, conflict = [ball, 2 * ball], [ball, x[0]], [ball + 3, 10 * (3 - x[0])]
        return Outcome(bowl(x), jnp.array([twice, no_inside, conflict])[case])

    allowed = np.repeat([*range(12), 200, 200, 200], 3)
    cases, ample = np.arange(len(allowed)) % 3, allowed == 200
    before, after = polished(fun, BOX, allowed, cases, summed=True)
    assert (after.nfev <= allowed + 1).all() and after.summed
    assert not before.best.fitness.beats(after.best.fitness).any()
    assert after.best.fitness.beats(before.best.fitness)[allowed > 4].all()
    # In the conflict the steeper constraint wins, which gives the least summed violation.
    x = np.array([[2, 4, 6] / np.sqrt(14), [0, 4, 6] / np.sqrt(13), [3, 0, 0]])
    np.testing.assert_allclose(after.best.x[ample, 0], x[cases[ample]], atol=1e-5)
    np.testing.assert_allclose(after.violation[ample], np.array([0, 0, 8])[cases[ample]])


@pytest.mark.slow
def test_on_the_host_it_takes_differences_inside_the_box_and_counts_them():
    calls = []

    def fun(x):
        calls.append(x)
        excess = x @ x - 4
        cost = np.sum((x - [-1, 2, 3]) ** 2)
        return Outcome(cost if excess < 1e-5 else np.nan, inequality=excess)  # none outside

    options = {"algorithm": RandomSearch(2), "max_generations": 0, "trials": 3}
    runs = jaxde.minimize(jaxde.on_host(fun), BOX, polish=Polish(max_evaluations=900), **options)
    assert (runs.violation == 0).all()
    np.testing.assert_allclose(runs.fun, 1 + (np.sqrt(13) - 2) ** 2, rtol=1e-9)
    np.testing.assert_allclose(runs.x, [np.array([0, 4, 6]) / np.sqrt(13)] * 3, atol=1e-4)
    assert len(calls) == runs.nfev.sum() and np.min(calls) == 0 and np.max(calls) <= 4
    assert ((runs.njev > 0) & (7 * runs.njev < runs.nfev)).all()
