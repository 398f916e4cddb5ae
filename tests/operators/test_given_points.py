"""Points that the user gives as the start are all evaluated, beside `x0`."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import minimize, operators

BOX = [(-5, 5)] * 2


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize("x0", [None, [0.0, 0.0]])
def test_every_given_point_is_evaluated_and_the_best_stay(x0):
    points = np.random.default_rng(0).uniform(-5, 5, (40, 2)).astype(np.float32)

    def needle(x):
        return bowl(x) - 100 * (jnp.abs(x - points[-1]).max() < 1e-4)

    algorithm = jaxde.Auto(start=operators.Given(points))
    result = minimize(needle, BOX, algorithm=algorithm, x0=x0, max_generations=10)
    assert result.fun < -50 and result.state.costs.min() == result.fun


@pytest.mark.slow
def test_x0_takes_no_given_points_place(quick):
    algorithm = quick.algorithm.replace(start=operators.Given([[1.0, 1.0], [2.0, 2.0]]))
    first = algorithm.init(0, BOX, x0=[3, 3]).population[:3, 0]
    assert sorted(first.tolist()) == [1, 2, 3]


class FirstHalf(operators.Resize):
    def least(self, rows, dimension):
        return rows // 2

    def __call__(self, pool):
        return pool.capacity // 2

    def survivors(self, pool, size):
        return pool.members


@pytest.mark.slow
def test_given_points_leave_a_resize_its_own_survivors(quick):
    points = np.linspace([-5, -5], [1, 1], 20)
    algorithm = quick.algorithm.replace(start=operators.Given(points), resize=FirstHalf())
    result = quick(bowl, algorithm=algorithm, max_generations=0)
    np.testing.assert_allclose(result.population[:10], points[:10], rtol=1e-6)
