"""A run that cannot fit is refused, and none hangs on several devices."""

import os
import pathlib
import subprocess
import sys

import jax.numpy as jnp
import pytest

from jaxde._run import memory

BOX = [(-5, 5)] * 10


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.slow
def test_the_work_of_an_objective_that_cannot_fit_is_refused(quick, monkeypatch):
    def fun(x):
        return jnp.sort(x[0] * jnp.arange(2e6))[9]

    monkeypatch.setattr(memory, "capacity", lambda device: 2**27)
    with pytest.raises(ValueError, match=r"for the work of a generation.*chunked"):
        quick(fun)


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
