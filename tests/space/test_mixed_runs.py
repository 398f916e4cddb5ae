"""Whole runs over variables that are not real."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Binary, Choice, Integer, Permutation, Real


@pytest.mark.slow
def test_all_kinds_at_once_in_every_trial():
    space = Binary(4), Choice([0.1, 0.4, 0.9]), Permutation(4), Real(1e-9, 1e3, log=True)
    wanted = np.array([1, 0, 0, 1]), 0.4, np.array([2, 0, 3, 1]), 1e-6

    def fun(p):
        misses = [jnp.abs(a - b).sum() for a, b in zip(p[:3], wanted[:3], strict=True)]
        return sum(misses) + jnp.log(p[3] / wanted[3]) ** 2

    runs = jaxde.minimize(fun, space, algorithm=jaxde.DE(CR=0.3), max_generations=300, trials=5)
    for found, value in zip(runs.x, wanted, strict=True):
        np.testing.assert_allclose(found, np.broadcast_to(value, found.shape), rtol=1e-3)
    coordinates = np.asarray(runs.state.search.members.x)[..., 4]
    assert (coordinates != coordinates.round()).any()  # only a copy is decoded


@pytest.mark.slow
def test_a_traced_integer_range_is_swept_and_an_empty_one_is_invalid():
    def run(high):
        return jaxde.minimize(
            lambda n: -n, Integer(0.5, high), algorithm=jaxde.DE(), max_generations=30
        )

    runs = jax.jit(jax.vmap(run))(np.float32([3, 7.9, 0.9]))
    assert runs.x[:2].tolist() == [3, 7]
    assert runs.success.tolist() == [True, True, False]
    assert runs.status[2] == jaxde.Status.INVALID


@pytest.mark.slow
def test_an_optimum_on_a_face_and_at_a_tie_is_met_exactly():
    def cost(p):
        return jnp.sum((jnp.stack(p) - jnp.array([[0.8, 0.6, -0.5], [0.6, 0.2, 2]])) ** 2)

    space = jaxde.Simplex(3), jaxde.Sorted(0, 1, 3)
    weights, knots = np.array(
        jaxde.minimize(cost, space, algorithm=jaxde.DE(), max_generations=400).x
    )
    assert weights[2] == 0 and knots[0] == knots[1] and knots[2] == 1
    np.testing.assert_allclose([weights, knots], [[0.6, 0.4, 0], [0.4, 0.4, 1]], atol=5e-3)
