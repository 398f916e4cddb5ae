"""Each kind of call ends at its known answer."""

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, minimize, problems

pytestmark = [pytest.mark.device, pytest.mark.slow]

BOX = [(-5, 5)] * 2


@pytest.mark.parametrize(("dtype", "target"), [("float32", 1e-6), ("float64", 1e-18)])
def test_the_default_solves_rosenbrock(dtype, target):
    problem = problems.rosenbrock(5)
    runs = minimize(problem.fun, problem.space, trials=32, target=target, dtype=dtype)
    assert runs.success.mean() > 0.9 and runs.x.dtype == dtype
    np.testing.assert_allclose(runs.x[runs.success], 1, atol=10 * target**0.5)


def test_the_default_meets_constraints_on_mixed_variables():
    def cost(p):
        misplaced = jnp.sum(p["order"] != jnp.arange(4))
        value = jnp.sum(p["point"] ** 2) + (p["count"] - 3) ** 2 + misplaced
        return jaxde.Outcome(value, inequality=2 - p["point"].sum())

    space = {"point": jaxde.Real(-5, 5, 2), "count": jaxde.Integer(0, 9)}
    result = minimize(cost, space | {"order": jaxde.Permutation(4)}, polish=True)
    assert result.success and result.x["count"] == 3 and result.x["order"].tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(result.x["point"], 1, atol=2e-3)


def test_a_front_lies_on_the_known_one():
    result = jaxde.pareto(lambda x: (jnp.sum(x**2), jnp.sum((x - 1) ** 2)), BOX, trials=2)
    front = np.sqrt(np.asarray(result.fun)[np.asarray(result.mask)] / 2)
    assert len(front) == 200 and np.median(front.sum(axis=1)) < 1.005
    assert (front.min(axis=0) < 0.02).all()


def test_all_minima_of_himmelblau_are_found():
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    result = jaxde.optima(himmelblau, BOX, count=4)
    assert result.mask.all()
    np.testing.assert_allclose(np.sort(result.x[:, 0]), [-3.779, -2.805, 3, 3.584], atol=2e-3)


def test_an_optimum_has_its_derivative():
    def optimum(a):
        def cost(x):
            return jnp.sum((x - a**2) ** 2)

        return minimize(cost, BOX, algorithm=DE(F=0.7), trials=3, max_generations=200).x.mean()

    np.testing.assert_allclose(jax.jit(jax.grad(optimum))(1.5), 3, rtol=1e-3)


def test_vmap_fits_each_data_set():
    def fit(center):
        cost = lambda x: jnp.sum((x - center) ** 2)  # noqa: E731
        return minimize(cost, BOX, algorithm=DE(F=0.7), target=1e-8).x

    centers = jnp.linspace(-3, 3, 40).reshape(20, 2)
    np.testing.assert_allclose(jax.vmap(fit)(centers), centers, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "shade", "lsrtde", "gde3"])
def test_no_write_that_may_be_dropped_has_an_index_twice(equations, name):
    """XLA leaves such scatters as they are. Sums of integers have no order."""
    writes = [e for e in equations(lambda: families.run(name, 5)) if e.primitive.name == "scatter"]
    dropping = [e for e in writes if e.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP]
    assert dropping
    assert all(e.params["unique_indices"] or e.invars[1].aval.size == 1 for e in dropping)
