"""A derivative is right or NaN, and right at a regular optimum, in any box and any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from benchmarks.derivatives import PROBLEMS, grades

pytestmark = pytest.mark.slow

RIGHT, NAN, WRONG = range(3)
CONVERGED = slice(6)  # in the widest box, a search may fail
DE = jaxde.DE(population_size=60)


def test_a_regular_optimum_has_its_derivative():
    regular = [name for name, problem in PROBLEMS.items() if problem.is_regular]
    assert [name for name in regular if (grades(name)[CONVERGED] != RIGHT).any()] == []


def test_none_is_wrong_at_kinks_walls_and_degenerate_vertices_or_after_a_short_search():
    assert [name for name in PROBLEMS if name != "step" and WRONG in grades(name)] == []
    assert WRONG not in grades("step")[CONVERGED]  # a short search may end in its other valley


def test_the_cost_has_a_derivative_where_only_the_point_has_none():
    for name in "just_touching", "level_face", "ring":
        assert (grades(name)[CONVERGED] == [NAN, RIGHT]).all(), name


def test_a_second_derivative_along_a_curved_constraint(run):
    def least(c):
        return run(lambda x: jaxde.Outcome(c * x[0] + x[1], jnp.sum(x**2) - 1), trials=2).fun[0]

    assert jax.grad(jax.grad(least))(1.0) == pytest.approx(-(2**-1.5), abs=1e-3)


class Turn(jaxde.extend.Variable):
    size, value_shape, is_continuous = 1, (2,), True

    def limits(self):
        return -3.0, 3.0

    def decode(self, coordinates):
        return jnp.concatenate([jnp.cos(coordinates), jnp.sin(coordinates)])

    def encode(self, value):
        return jnp.arctan2(value[1], value[0])[None]


def test_constraints_on_variables_other_than_reals_have_their_price():
    def fun(p, c):
        cost = jnp.array([1.0, 2, 4]) @ p["w"] + (p["k"][0] - 2) ** 2 + p["k"][1] ** 2
        limits = p["w"][0] - c[0], p["k"][1] - c[1], c[3] - p["turn"][1]
        return jaxde.Outcome(cost - p["turn"][0], inequality=limits)

    def least(c):
        space = {"w": jaxde.Simplex(3, c[2]), "k": jaxde.Sorted(-3, 3, 2), "turn": Turn()}
        return jaxde.minimize(fun, space, args=(c,), algorithm=DE, max_generations=2000).fun

    prices = jax.grad(least)(jnp.array([0.3, 0.5, 1, 0.6]))
    np.testing.assert_allclose(prices, [-1, -2, 2, 0.75], atol=1e-3)
