"""A derivative is right or NaN, and right at a regular optimum, in any box and any units."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from benchmarks import derivatives
from benchmarks.derivatives import PROBLEMS

pytestmark = pytest.mark.slow

RIGHT, NAN, WRONG = range(3)
CONVERGED = slice(6)  # in the widest box, a search may fail
grades = functools.cache(derivatives.grades)


def test_a_regular_optimum_has_its_derivative():
    regular = [name for name, problem in PROBLEMS.items() if problem.is_regular]
    assert [name for name in regular if (grades(name)[CONVERGED] != RIGHT).any()] == []


def test_none_is_wrong_at_kinks_walls_and_degenerate_vertices_or_after_a_short_search():
    assert [name for name in PROBLEMS if name != "step" and WRONG in grades(name)] == []
    assert WRONG not in grades("step")[CONVERGED]  # a short search may end in its other valley


def test_the_cost_has_a_derivative_where_only_the_point_has_none():
    for name in "just_touching", "level_face", "ring":
        assert (grades(name)[CONVERGED] == [NAN, RIGHT]).all(), name


class Turn(jaxde.extend.Variable):
    size, value_shape, is_continuous = 1, (2,), True

    def limits(self):
        return -3.0, 3.0

    def decode(self, coordinates):
        return jnp.concatenate([jnp.cos(coordinates), jnp.sin(coordinates)])

    def encode(self, value):
        return jnp.arctan2(value[1], value[0])[None]


def priced(p, c, target):
    """The last two terms have their least on a face of the weights and at a tie of the knots."""
    cost = jnp.array([1.0, 2, 4]) @ p["w"] + (p["k"][0] - 2) ** 2 + p["k"][1] ** 2 - p["turn"][0]
    cost += jnp.sum((p["face"] - target) ** 2) + jnp.sum((p["tie"] - jnp.array([0.6, 0.2, 2])) ** 2)
    return jaxde.Outcome(cost, (p["w"][0] - c[0], p["k"][1] - c[1], c[3] - p["turn"][1]))


def test_constraints_on_variables_other_than_reals_have_their_price_and_only_fun_a_derivative():
    def solve(c, target):
        space = {"w": jaxde.Simplex(3, c[2]), "k": jaxde.Sorted(-3, 3, 2), "turn": Turn()}
        space |= {"face": jaxde.Simplex(3), "tie": jaxde.Sorted(0, 1, 3)}
        options = {"algorithm": jaxde.DE(population_size=100), "max_generations": 4000}
        result = jaxde.minimize(priced, space, args=(c, target), **options)
        return result.fun, result.x["w"][0]

    _, pull = jax.vjp(solve, jnp.array([0.3, 0.5, 1, 0.6]), jnp.array([0.8, 0.6, -0.5]))
    prices, by_target = pull((jnp.ones(()), jnp.zeros(())))
    np.testing.assert_allclose(prices, [-1, -2, 2, 0.75], atol=1e-3)
    np.testing.assert_allclose(by_target, [0.4, 0.4, -1], atol=1e-2)
    with pytest.raises(ValueError, match="with a Simplex or a Sorted"):
        pull((jnp.zeros(()), jnp.ones(())))
