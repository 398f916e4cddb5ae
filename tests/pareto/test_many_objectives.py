"""Four objectives and more, and restarts."""

import pytest

pytest.importorskip("pymoo")

import jax
import jax.numpy as jnp
import numpy as np
from pymoo.problems import get_problem

import jaxde
from jaxde import problems, stats, stop


@pytest.mark.parametrize("number", [3, 4])
def test_dtlz_agrees_with_pymoo(number, x64):
    x = np.random.default_rng(0).random((20, 14)) ** 0.1
    expected = get_problem(f"dtlz{number}", n_var=14, n_obj=5).evaluate(x)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(problems.dtlz(number, 5).fun))(x), expected, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.heavy
def test_ten_objectives_of_any_scales_reach_the_front():
    problem, scales = problems.dtlz(2, 10), np.logspace(-4, 5, 10)
    result = jaxde.pareto(
        lambda x: problem.fun(x) * scales,
        problem.space,
        algorithm=jaxde.AutoPareto(archive=120),
        max_evaluations=30_000,
    )
    front = np.abs(np.random.default_rng(0).normal(size=(2000, 10)))
    front /= np.linalg.norm(front, axis=1, keepdims=True)
    assert result.mask.tolist() == [True] * 120
    for objectives in result.fun, result.state.search.members.outcome.objectives:
        costs = np.asarray(objectives) / scales
        assert np.median(np.linalg.norm(costs, axis=1)) < 1.02
        assert stats.igd(costs, front) < 0.58  # NSGA-III has 0.60


def two_pieces(x):
    """Each half of the front has a valley of its own, and a start can fall into only one."""
    side, off = jnp.sign(x[1]), abs(x[1]) - 0.5
    place = (x[0] + (side > 0).astype(float)) / 2
    return jnp.stack([place, 1 - place]) + off**2


def on_one_side(draws, context, rows):
    side = jnp.where(context.restarts % 2 == 0, 1.0, -1.0)
    return jnp.stack([draws.uniform(rows), side * draws.uniform(rows, 0.45, 0.55)], axis=1)


@pytest.mark.slow
def test_restarts_return_the_front_of_all_their_searches(tmp_path):
    single = jaxde.GDE3(population_size=20, start=on_one_side, archive=30)
    options = {"algorithm": jaxde.Restarts(single), "trials": 2, "checkpoint": tmp_path / "run.npz"}
    first = jaxde.pareto(two_pieces, [(0, 1), (-1, 1)], max_generations=40, **options)
    assert first.fun[first.mask][:, 0].min() >= 0.5

    result = jaxde.pareto(two_pieces, [(0, 1), (-1, 1)], max_generations=800, **options)
    assert result.mask.shape == (2, 30) and result.mask.all()
    assert "2 x used up max_generations" in repr(result)
    assert (result.state.search.memory.restarts >= 2).all()
    assert (stats.igd(result, np.linspace([0, 1], [1, 0])) < 0.03).all()


@pytest.mark.slow
def test_restarts_end_once_two_searches_have_added_nothing():
    def costs(p):
        return p.astype(float), (9 - p).astype(float)

    algorithm = jaxde.Restarts(jaxde.AutoPareto(population_size=20), stop.FrontStalled(9, filled=0))
    result = jaxde.pareto(costs, jaxde.Integer(0, 9), algorithm=algorithm)
    assert result.message == "converged" and result.x[result.mask].tolist() == [*range(10)]
    assert 2 <= result.state.search.memory.restarts <= 4


@pytest.mark.slow
def test_restarts_with_many_objectives_under_strict_promotion():
    algorithm = jaxde.Restarts(jaxde.AutoPareto(population_size=20))
    with jax.numpy_dtype_promotion("strict"):
        result = jax.eval_shape(lambda: jaxde.pareto(jnp.sin, [(0, 1)] * 4, algorithm=algorithm))
    assert result.fun.shape == (20, 4)
