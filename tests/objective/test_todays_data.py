"""A run sees what the objective reads today, whatever JAX has kept from an earlier trace."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Outcome, operators

BOX = [(-5, 5)] * 2
CENTER = 1.0


def bowl(x, center=1.0):
    return jnp.sum((x - center) ** 2)


def reads_a_global(x):
    return bowl(x, CENTER)


def add_the_global(total, x):
    return total + (x - CENTER) ** 2, None


def scans(x):
    return jax.lax.scan(add_the_global, 0.0, x)[0]


@dataclasses.dataclass
class Model:
    center: float = 1.0

    def loss(self, x):
        return bowl(x, self.center)


@pytest.fixture
def move(monkeypatch):
    return lambda: monkeypatch.setitem(globals(), "CENTER", 3.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        reads_a_global,
        scans,
        jax.jit(reads_a_global),
        jaxde.batched(lambda x: jnp.sum((x - CENTER) ** 2, axis=1)),
        jaxde.on_host(lambda x: np.sum((x - CENTER) ** 2)),
    ],
)
def test_a_global_is_seen_through_jaxs_own_caches(quick, move, fun):
    np.testing.assert_allclose(quick(fun).x, 1, atol=1e-5)
    move()
    np.testing.assert_allclose(quick(fun).x, 3, atol=1e-5)


def test_attributes_and_arrays_that_change_in_place(quick):
    model, data = Model(), np.ones(2)
    calls = [(model.loss, ()), (lambda x, m: m.loss(x), (model,)), (lambda x: bowl(x, data), ())]
    for center in 1.0, 3.0:
        model.center, data[:] = center, center
        for fun, args in calls:
            np.testing.assert_allclose(quick(fun, args=args).x, center, atol=1e-5)


def test_a_class_attribute_behind_a_jitted_method(quick):
    class Shared:
        center = 1.0

        def loss(self, x):
            return bowl(x, self.center)

    fun = jax.jit(Shared().loss)
    for Shared.center in 1.0, 3.0:
        np.testing.assert_allclose(quick(fun).x, Shared.center, atol=1e-5)


@pytest.mark.versions
def test_a_jitted_function_sees_a_module_made_by_hand(quick):
    config = types.ModuleType("config")
    fun = jax.jit(lambda x: bowl(x, config.center))
    for config.center in 1.0, 3.0:
        np.testing.assert_allclose(quick(fun).x, config.center, atol=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.zeros(300_000),
        lambda: [0.0] * 5000,
        lambda: dict.fromkeys(range(5000), 0.0),
        lambda: [[0.0]] * 100,
    ],
)
def test_a_jitted_function_sees_one_change_in_large_data(quick, make):
    data = make()
    fun = jax.jit(lambda x: bowl(x, float(np.sum(data[97]))))
    np.testing.assert_allclose(quick(fun).x, 0, atol=1e-3)
    data[97] = [2.0] if isinstance(data[97], list) else 2.0
    np.testing.assert_allclose(quick(fun).x, 2, atol=1e-3)


def test_a_jitted_function_sees_a_change_at_any_depth(quick):
    innermost = nested = types.SimpleNamespace(center=1.0)
    vars(innermost)[0] = "a name from a table with numbered columns"
    for _ in range(15):
        nested = [nested]
    fun = jax.jit(lambda x: bowl(x, jax.tree.leaves(nested)[0].center))
    for innermost.center in 1.0, 3.0:
        np.testing.assert_allclose(quick(fun).x, innermost.center, atol=1e-3)
    np.testing.assert_allclose(quick(lambda x: bowl(x, innermost.center)).x, 3, atol=1e-3)


@pytest.mark.slow
def test_step_and_stats_see_it_too(quick, move):
    def answers():
        state = quick.algorithm.init(0, BOX, x0=[1, 1], outcome=0.0)
        stepped = jax.jit(lambda s: jaxde.step(quick.algorithm, reads_a_global, s).costs[0])(state)
        swept = jaxde.stats.sweep(reads_a_global, BOX, {"F": [0.5]}, trials=1, max_generations=80)
        return swept.x.mean(), stepped

    np.testing.assert_allclose(answers(), [1, 0], atol=0.05)
    move()
    np.testing.assert_allclose(answers(), [3, 8], atol=0.05)


@pytest.mark.slow
def test_the_functions_among_the_parts_are_todays_too(quick, move):
    def limit(x):
        return Outcome(0.0, equality=x[0] - CENTER)

    algorithm = quick.algorithm.replace(repair=operators.NewtonRepair(limit))
    options = {"algorithm": algorithm, "history": lambda state: CENTER, "max_generations": 1}
    for center in 1, 3:
        result = quick(limit, **options)
        assert result.history[-1] == center and result.x[0] == pytest.approx(center, abs=1e-4)
        move()


@pytest.mark.slow
def test_arrays_that_one_of_jaxs_traces_still_holds(quick):
    """With old values, and in 32 bits. jaxde has to clear JAX's caches."""
    data, weights = np.ones(2), np.array([1 + 1j, 2j])

    @jax.jit
    def fun(x):
        center = (jnp.asarray(data) - data[0]) + 1
        return 1e9 + jnp.sum(jnp.abs(weights * (x - center)) ** 2)

    fun(np.zeros(2))
    data += [1.7e9, 1.7e9 + 2]
    np.testing.assert_allclose(quick(fun).x, [1, 3], atol=1e-2)
