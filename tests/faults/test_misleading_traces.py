"""Functions that JAX traces without complaint, into something else than they say."""

import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde


def bowl(x, center=1.0):
    return jnp.sum((x - center) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] + x[1] + x[2],
        lambda x: x[-3],
        lambda x: (2 * x)[np.int64(2)],
        lambda x: jax.lax.fori_loop(0, 3, lambda _, total: total + x[2], 0 * x[0]),
        jaxde.batched(lambda x: x[:, 2]),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_index_beyond_the_variables_is_told(run, fun, dtype):
    with pytest.warns(UserWarning, match="reads index (2|-3) on an axis of length 2"):
        jax.eval_shape(lambda: run(fun, dtype=dtype).x)


@pytest.mark.slow
def test_indices_are_judged_anew_for_each_space(run):
    def fun(x):
        return bowl(x[2]) + bowl(x[-3])

    run(fun, [(-5, 5)] * 3, max_generations=1)
    with pytest.warns(UserWarning, match="reads index 2"):
        run(fun, max_generations=1)


@pytest.mark.slow
def test_padded_and_computed_indices_are_no_fault(run):
    padded = np.array([0, 1, 2])

    def fun(x):
        return bowl(jnp.where(padded < 2, x[padded], 1)) + bowl(x[jnp.argmax(x)])

    np.testing.assert_allclose(run(fun).x, 1, atol=1e-3)


@pytest.mark.parametrize("draw", [np.random.normal, np.random.default_rng(0).normal])
def test_jit_does_not_hide_a_frozen_draw(run, draw):
    fun = jax.jit(lambda x: bowl(x, draw()))
    for _ in range(2):
        with pytest.warns(UserWarning, match="frozen draw"):
            run(fun, max_generations=1)


@pytest.mark.slow
def test_jit_does_not_hide_a_side_effect(run):
    calls = []

    @jax.jit
    def inner(x):
        calls.append(time.time())
        return bowl(x)

    with pytest.warns(UserWarning, match="fun changes .*calls"):
        run(lambda x: 2 * inner(x), max_generations=1)


@pytest.mark.slow
def test_a_jitted_function_may_fill_a_cache(run):
    cache = {}
    fun = jax.jit(lambda x: bowl(x, cache.setdefault("center", 2.0)))
    np.testing.assert_allclose(run(fun).x, 2, atol=1e-3)


def test_a_jitted_function_sees_a_module_made_by_hand(run):
    config = types.ModuleType("config")
    fun = jax.jit(lambda x: bowl(x, config.center))
    for config.center in 1.0, 3.0:
        np.testing.assert_allclose(run(fun).x, config.center, atol=1e-3)
