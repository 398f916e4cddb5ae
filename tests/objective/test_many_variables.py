"""A space of many small variables is traced and run as one vector."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxde
from jaxde import Real
from jaxde._objective.program import lift

BOX = [(-5, 5)] * 2


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.slow
def test_many_scalar_variables_run_as_one_vector(quick, tmp_path):
    space = {f"x{k:02}": Real(-5, 5 + k) for k in range(40)}
    space |= {"y": jaxde.Integer(0, 3, 2), "z": jaxde.Integer(1, 2), "zz": jaxde.Permutation(3)}
    vector = Real(-5, 5 + np.arange(40)), jaxde.Integer([0, 0, 1], [3, 3, 2]), space["zz"]

    def fun(p):
        return bowl(jnp.hstack(jax.tree.leaves(p)))

    x0 = dict.fromkeys(space, 1) | {"y": [1, 1], "zz": [0, 1, 2]}
    options = {"trials": 2, "checkpoint": tmp_path / "run.npz"}
    quick(fun, space, x0=x0, max_generations=2, **options)
    result = quick(fun, space, max_generations=4, **options)
    plain = quick(fun, vector, x0=(np.ones(40), np.ones(3), [0, 1, 2]), max_generations=4, trials=2)
    assert result.x["x07"].shape == (2,) and result.population["y"].shape == (2, 20, 2)
    np.testing.assert_allclose(result.population["x07"], plain.population[0][..., 7], atol=1e-5)
    np.testing.assert_array_equal(result.population["z"], plain.population[1][..., 2])
    assert len(jax.tree.leaves(jaxde.load(options["checkpoint"]).space)) == 84
    np.testing.assert_array_equal(result.state.x["x39"], result.x["x39"])
    front = quick.pareto(lambda p: (p["x00"], fun(p)), space, max_generations=1)
    np.testing.assert_array_equal(front.x["x00"], front.fun[:, 0])


@pytest.mark.versions
@pytest.mark.parametrize(
    "join",
    [jnp.stack, jnp.array, jnp.hstack, lambda pieces: ravel_pytree(pieces)[0]],
)
def test_pieces_that_are_joined_again_are_one_gather(join):
    def fun(x):
        pieces = [piece.reshape(()) for piece in jnp.split(x, 100)]
        return join(pieces[::-2]) * 2, join([pieces[3], pieces[4] + 1])

    x = jnp.arange(100.0)
    traced = lift(fun, (x,))
    assert len(traced.program.jaxpr.eqns) < 20
    np.testing.assert_array_equal(np.concatenate(traced(x)), np.concatenate(fun(x)))
