import os
import pathlib
import signal
import sqlite3
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import on_host
from jaxde._base import compat
from jaxde._run import memory

BOX = [(-5, 5)] * 10


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.slow
def test_a_function_on_the_host_runs_as_in_a_plain_loop(run):
    database, caller = sqlite3.connect(":memory:"), threading.current_thread()

    def fun(x, *_):
        assert threading.current_thread() is caller and not compat.is_x64()
        assert x.dtype == np.float64
        signal.signal(signal.SIGALRM, signal.getsignal(signal.SIGALRM))
        return database.execute("select ?", (float(bowl(x)),)).fetchone()[0]

    hosted, options = on_host(fun), {"max_generations": 2}
    assert jaxde.minimize(hosted, BOX, polish=True, **options).fun < 1e-6
    assert run(jaxde.noisy(hosted), BOX, trials=3, group_size=2, **options).success.all()
    assert run.pareto(on_host(lambda x: (fun(x), x[0])), BOX, **options).success
    assert jax.vmap(lambda c: run(hosted, BOX, args=(c,), **options))(jnp.ones(2)).success.all()
    assert jaxde.stats.sweep(hosted, BOX, {"F": [0.5, 0.6]}, trials=2, **options).success.all()
    with compat.enable_x64():
        state = run.algorithm.replace(updating=jaxde.operators.Sequential())
        algorithm, state = state, state.init(0, BOX, outcome=0.0)
    database.close()
    assert jaxde.step(algorithm, on_host(bowl), state).nfev == 20


@pytest.mark.slow
@pytest.mark.parametrize("staged", [lambda fun: fun, jax.jit])
def test_the_host_under_a_local_x64(run, staged):
    with compat.enable_x64():
        result = staged(
            lambda key: run(on_host(lambda x: 1e9 + bowl(x)), BOX, key=key, target=1e9 + 1)
        )(0)
        assert result.success and result.x.dtype == np.float64


@pytest.mark.slow
def test_the_host_keeps_float64_costs_under_jit(run):
    x = jax.jit(lambda key: run(on_host(lambda x: 1e9 + bowl(x)), key=key, max_generations=60).x)(0)
    np.testing.assert_allclose(x, np.ones(2, np.float32), atol=1e-2)
    assert (x.shape, x.dtype) == ((2,), np.float32)


@pytest.mark.slow
def test_a_caught_failure_at_every_point_is_named(run):
    fun = on_host(lambda x: typo, catch=Exception)  # noqa: F821
    assert "NameError: name 'typo'" in run(fun, max_generations=1).message
    assert "NameError" in run.pareto(fun, BOX, max_generations=1).message


@pytest.mark.slow
def test_the_work_of_an_objective_that_cannot_fit_is_refused(run, monkeypatch):
    def fun(x):
        return jnp.sort(x[0] * jnp.arange(2e6))[9]

    monkeypatch.setattr(memory, "capacity", lambda device: 2**27)
    with pytest.raises(ValueError, match=r"for the work of a generation.*chunked"):
        run(fun)


@pytest.mark.slow
def test_nothing_hangs_on_two_devices():
    script = pathlib.Path(__file__).with_name("two_devices.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(script)]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert ended.returncode == 0, ended.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_population_beyond_the_limit_of_the_process_is_refused():
    program = """
import resource, jax.numpy as jnp, pytest, jaxde
jnp.zeros(1)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 3 * 2**30,) * 2)
for size in 10**9, 2 * 10**8:
    huge = jaxde.DE(population_size=size)
    with pytest.raises(ValueError, match="GiB.*population_size"):
        jaxde.minimize(jnp.sum, [(0, 1)] * 2, algorithm=huge)
    with pytest.raises(ValueError, match="GiB.*population_size"):
        huge.init(0, [(0, 1)] * 2)
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True, timeout=300)
