"""Equal programs share one compilation, and a run keeps neither programs nor data for good."""

import functools
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde._objective import program
from jaxde._objective.program import LRUCache, lift
from jaxde._run import programs


def bowl(x, center=1.0):
    return jnp.sum((x - center) ** 2)


@pytest.mark.slow
def test_a_new_lambda_with_new_numbers_and_data_is_not_compiled(quick, compilations, monkeypatch):
    def fun(k):
        data, inner = np.full((50, 2), k / 10), jax.jit(lambda x: bowl(x, data[0]))
        return lambda x: jnp.mean((x[None] - data) ** 2) + k * inner(x)

    monkeypatch.setattr(programs, "_KINDS", LRUCache(32))
    quick(fun(1))
    assert compilations.of_runs
    compilations.clear()
    for k in range(2, 8):
        np.testing.assert_allclose(quick(fun(k)).x, k / 10, atol=1e-5)
    assert compilations == []


def test_data_are_arguments_and_not_part_of_the_program():
    data = np.random.default_rng(0).normal(size=100_000)
    traced = lift(jax.jit(lambda x: jnp.sum((data - x) ** 2)), (jnp.zeros(()),))
    assert len(jax.jit(lambda fun, x: fun(x)).lower(traced, 0.0).as_text()) < 5_000


def test_callbacks_share_a_program_only_if_they_do_the_same():
    def traced(log):
        return lift(lambda x: jax.debug.callback(lambda x: log.append(x), x), (0.0,)).program

    log = []
    assert traced(log) == traced(log) != traced([])


@pytest.mark.slow
def test_old_programs_and_the_data_of_a_run_are_freed(quick, monkeypatch):
    def misfit(power, data, x):
        return jnp.mean(jnp.abs(data - x[0]) ** power)

    monkeypatch.setattr(programs, "_KINDS", LRUCache(1))
    monkeypatch.setattr(program, "_COMPILED", LRUCache(1))
    backend, counts = jax.extend.backend.get_backend(), []
    for power in 2, 3:
        alive = weakref.ref(data := np.ones(1000, np.float32))
        algorithm = jaxde.RandomSearch(population_size=4)
        quick(functools.partial(misfit, power, data), algorithm=algorithm, max_generations=1)
        del data
        gc.collect()
        assert alive() is None
        counts.append(len(backend.live_executables()))
    assert counts[1] <= counts[0]


class Net(eqx.Module):
    center: jax.Array
    activation: object

    def __call__(self, x):
        return jnp.sum(self.activation(x - self.center) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda net: net, eqx.filter_jit, jaxde.on_host])
def test_any_callable_pytree_will_do(quick, wrap):
    for center in 1.0, 2.0:
        result = quick(wrap(Net(jnp.full(2, center), jax.nn.tanh)), target=1e-6)
        np.testing.assert_allclose(result.x, center, atol=2e-3)


def test_what_filter_jit_has_traced_before_is_traced_anew(quick):
    settings = {}
    fun = eqx.filter_jit(lambda x: bowl(x, settings["center"]))
    for settings["center"] in 1.0, 3.0:
        np.testing.assert_allclose(quick(fun).x, settings["center"], atol=1e-5)
