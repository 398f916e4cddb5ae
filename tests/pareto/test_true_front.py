"""The front holds no point far behind it, nor one that a call has beaten, and keeps its ends.

The problems with as many objectives share a compilation.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import operators, problems, stats

pytestmark = pytest.mark.slow


def octant(x, power, units, shift):
    """DTLZ2 and DTLZ4. In float32 cos(pi / 2) is below 0, which rewards a greater radius."""
    angles = jnp.pi / 2 * x[: len(units) - 1] ** power
    direction = jnp.append(jnp.sin(angles), 1) * jnp.append(1, jnp.cumprod(jnp.cos(angles)))
    return shift + units * direction * (1 + jnp.sum((x[len(units) - 1 :] - 0.5) ** 2))


def two(x, which, *shape):
    t, wide = x[0], jnp.concatenate([x[:1], 10 * x[1:] - 5])
    steep = [(1e-3 + t) ** -3, jnp.exp(-30 * t), (1 - t) ** 2, 1 / (1e-9 + t)]
    costs = [octant(x[:7], *shape), problems.zdt(4).fun(wide), problems.zdt(6).fun(x)]
    return jnp.stack(costs + [jnp.stack([t + x[1] ** 2, second]) for second in steep])[which]


def three(x, which, *shape):
    level = jnp.stack([x[0] ** 2, (x[0] - 0.5) ** 2, 1.0])
    return jnp.stack([octant(x[:7], *shape), problems.dtlz(2).fun(x), level])[which]


def run(which, evaluations, units=(1.0, 1.0), power=1.0, shift=0.0):
    options = {"args": (which, power, np.float32(units), shift), "max_evaluations": evaluations}
    if len(units) == 2:
        return jaxde.pareto(two, [(0, 1)] * 10, **options)
    return jaxde.pareto(three, [(0, 1)] * 12, history=True, **options)


@pytest.mark.parametrize(("which", "number"), [(1, 4), (2, 6)])
@pytest.mark.heavy
def test_the_default_needs_no_tuning(which, number):
    result = run(which, 25_000)
    assert result.mask.all() and result.nfev == 25_000
    assert stats.igd(result, problems.zdt(number).front()) < 0.0045


@pytest.mark.heavy
def test_three_objectives_spread_over_the_sphere():
    result = run(1, 10_000, [1, 1, 1])
    assert stats.igd(result, problems.dtlz(2).front()) < 0.06
    assert result.history["points"][0] < 60 and result.history["points"][-1] == 100
    np.testing.assert_array_equal(result.history["ideal"][-1], result.fun.min(axis=0))


@pytest.mark.heavy
def test_a_constant_objective_is_named_and_does_no_harm():
    result = run(2, 10_000, [1, 1, 1])
    assert result.success and result.mask.all() and "an objective was the same" in result.message
    assert np.ptp(result.x[:, 0]) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("units", "power", "shift"),
    [
        ([1.0, 1.0], 1.0, 0.0),
        ([1e-4, 1e4], 100.0, 1e-5),
        ([1.0, 1.0, 1.0], 100.0, 0.0),
        ([1e3, 1.0, 1e-3], 1.0, 1e-5),
    ],
)
@pytest.mark.heavy
def test_a_lead_by_rounding_keeps_no_point(units, power, shift):
    result = run(0, 10_000, units, power, shift)
    front = (np.asarray(result.fun)[result.mask] - shift) / units
    assert len(front) > 90 and np.linalg.norm(front, axis=1).max() < 1.1
    assert front.max(axis=0).min() > 0.97


@pytest.mark.parametrize("which", range(3, 7))
@pytest.mark.heavy
def test_the_flat_tail_of_a_steep_front_stays(which):
    result = run(which, 10_000)
    t = np.asarray(result.x)[result.mask, 0]
    assert t.min() < 1e-3 and t.max() > (0.85 if which == 4 else 0.99)
    assert np.diff(np.sort(t)).max() < 0.1


def test_no_call_dominates_the_front_even_after_resuming():
    algorithm = jaxde.Islands(jaxde.GDE3(population_size=20, archive=10), 2, every=5)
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
    assert len(front) >= 8 and front.dtype == np.float64
    for costs in front:
        assert not ((seen <= costs).all(axis=1) & (seen < costs).any(axis=1)).any()
    np.testing.assert_allclose(front, [fun(point).cost for point in x])
    np.testing.assert_array_equal(result.aux[result.mask], 2 * x)


def test_lucky_calls_of_a_noisy_objective_are_not_brought_back():
    fun = jaxde.noisy(lambda x, key: x + jax.random.normal(key, (2,)))
    state = jax.eval_shape(lambda: jaxde.pareto(fun, [(0, 1)] * 2, max_generations=1)).state
    assert state.contenders is None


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
