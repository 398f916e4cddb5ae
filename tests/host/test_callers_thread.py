"""A function on the host runs in the thread and with the settings of its caller."""

import signal
import sqlite3
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import on_host
from jaxde._base import compat

BOX = [(-5, 5)] * 10


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.slow
def test_a_function_on_the_host_runs_as_in_a_plain_loop(quick):
    database, caller = sqlite3.connect(":memory:"), threading.current_thread()

    def fun(x, *_):
        assert threading.current_thread() is caller and not compat.is_x64()
        assert x.dtype == np.float64
        signal.signal(signal.SIGALRM, signal.getsignal(signal.SIGALRM))
        return database.execute("select ?", (float(bowl(x)),)).fetchone()[0]

    hosted, options = on_host(fun), {"max_generations": 2}
    assert quick(hosted, BOX, polish=True, **options).fun < 1e-6
    assert quick(jaxde.noisy(hosted), BOX, trials=3, group_size=2, **options).success.all()
    assert quick.pareto(on_host(lambda x: (fun(x), x[0])), BOX, **options).success
    assert jax.vmap(lambda c: quick(hosted, BOX, args=(c,), **options))(jnp.ones(2)).success.all()
    assert jaxde.stats.sweep(hosted, BOX, {"F": [0.5, 0.6]}, trials=2, **options).success.all()
    with compat.enable_x64():
        state = quick.algorithm.replace(updating=jaxde.operators.Sequential())
        algorithm, state = state, state.init(0, BOX, outcome=0.0)
    database.close()
    assert jaxde.step(algorithm, on_host(bowl), state).nfev == 20


@pytest.mark.slow
@pytest.mark.parametrize("staged", [lambda fun: fun, jax.jit])
def test_the_host_under_a_local_x64(quick, staged):
    with compat.enable_x64():
        result = staged(
            lambda key: quick(on_host(lambda x: 1e9 + bowl(x)), BOX, key=key, target=1e9 + 1)
        )(0)
        assert result.success and result.x.dtype == np.float64


@pytest.mark.slow
def test_the_host_keeps_float64_costs_under_jit(quick):
    x = jax.jit(lambda key: quick(on_host(lambda x: 1e9 + bowl(x)), key=key, max_generations=60).x)(
        0
    )
    np.testing.assert_allclose(x, np.ones(2, np.float32), atol=1e-2)
    assert (x.shape, x.dtype) == ((2,), np.float32)


@pytest.mark.slow
def test_a_caught_failure_at_every_point_is_named(quick):
    fun = on_host(lambda x: typo, catch=Exception)  # noqa: F821
    assert "NameError: name 'typo'" in quick(fun, max_generations=1).message
    assert "NameError" in quick.pareto(fun, BOX, max_generations=1).message
