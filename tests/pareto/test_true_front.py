"""The front holds no point far behind it, nor one that a call has beaten, and keeps its ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import operators

pytestmark = pytest.mark.slow


def octant(x, power, units, shift):
    """DTLZ2 and DTLZ4. In float32 cos(pi / 2) is below 0, which rewards a greater radius."""
    angles = jnp.pi / 2 * x[: len(units) - 1] ** power
    direction = jnp.append(jnp.sin(angles), 1) * jnp.append(1, jnp.cumprod(jnp.cos(angles)))
    return shift + units * direction * (1 + jnp.sum((x[len(units) - 1 :] - 0.5) ** 2))


@pytest.mark.parametrize("units", [[1.0, 1.0], [1e-4, 1e4], [1.0, 1.0, 1.0], [1e3, 1.0, 1e-3]])
@pytest.mark.parametrize(("power", "shift"), [(1.0, 0.0), (1.0, 1e-5), (100.0, 0.0)])
def test_a_lead_by_rounding_keeps_no_point(units, power, shift):
    args = power, jnp.array(units), shift
    result = jaxde.pareto(octant, [(0, 1)] * 7, args=args, max_evaluations=15_000)
    front = (np.asarray(result.fun)[result.mask] - shift) / units
    assert len(front) > 90 and np.linalg.norm(front, axis=1).max() < 1.1
    assert front.max(axis=0).min() > 0.97


def steep(x, which):
    t = x[0]
    second = [(1e-3 + t) ** -3, jnp.exp(-30 * t), (1 - t) ** 2, 1 / (1e-9 + t)]
    return t + x[1] ** 2, jnp.stack(second)[which]


@pytest.mark.parametrize("which", range(4))
def test_the_flat_tail_of_a_steep_front_stays(which):
    result = jaxde.pareto(steep, [(0, 1)] * 2, args=(which,), max_evaluations=10_000)
    t = np.asarray(result.x)[result.mask, 0]
    assert t.min() < 1e-3 and t.max() > (0.85 if which == 1 else 0.99)
    assert np.diff(np.sort(t)).max() < 0.1


SMALL = {"population_size": 20}


@pytest.mark.parametrize(
    "algorithm",
    [
        jaxde.AutoPareto(**SMALL),
        jaxde.GDE3(archive=10, **SMALL),
        jaxde.Islands(jaxde.AutoPareto(**SMALL), 2, every=5),
    ],
    ids=["default", "archive", "islands"],
)
def test_no_call_dominates_the_front_even_after_resuming(algorithm):
    calls = []

    def fun(x):
        costs = np.array([np.sum((x - corner) ** 2) for corner in np.eye(4)[:3]])
        if x[0] <= 0.7:
            calls.append(costs)
        return jaxde.Outcome(costs, x[0] - 0.7, aux=2 * x)

    options = {"fun": jaxde.on_host(fun), "space": [(-1, 1)] * 4, "algorithm": algorithm}
    half = jaxde.pareto(**options, max_evaluations=1000)
    result = jaxde.pareto(**options, max_evaluations=2000, state=half.state)
    front, x, seen = result.fun[result.mask], result.x[result.mask], np.array(calls)
    assert len(front) >= 8
    for costs in front:
        assert not ((seen <= costs).all(axis=1) & (seen < costs).any(axis=1)).any()
    np.testing.assert_allclose(front, [fun(point).cost for point in x])
    np.testing.assert_array_equal(result.aux[result.mask], 2 * x)


def test_lucky_calls_of_a_noisy_objective_are_not_brought_back():
    fun = jaxde.noisy(lambda x, key: x + jax.random.normal(key, (2,)))
    state = jax.eval_shape(lambda: jaxde.pareto(fun, [(0, 1)] * 2, max_generations=1)).state
    assert state.contenders is None


def test_units_do_not_steer_migration():
    def bowls(x, unit):
        return jnp.sum(x**2), unit * jnp.sum((x - 1) ** 2)

    algorithm = jaxde.Islands(jaxde.GDE3(**SMALL), 3, every=1, migrants=3, topology="full")
    options = {"algorithm": algorithm, "max_generations": 10}
    a, b = (jaxde.pareto(bowls, [(-5, 5)] * 3, args=(u,), **options) for u in (1.0, 2.0**20))
    np.testing.assert_array_equal(a.population, b.population)


@pytest.mark.parametrize(
    ("algorithm", "name"),
    [
        (jaxde.AutoPareto().replace(CR=0.3), "CR"),
        (jaxde.GDE3(F=0.8, control=operators.SuccessHistory()), "F"),
    ],
)
def test_a_setting_that_a_control_overrides_is_told(algorithm, name):
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        algorithm.init(0, [(0, 1)] * 2, outcome=np.zeros(2))
