import functools
import importlib
import json
import os
import pathlib
import signal
import subprocess
import sys
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import jaxde

HERE = pathlib.Path(__file__).parent
PLAIN = jaxde.DE("rand/1/bin", population_size=20, F=0.6, CR=0.9)
BOX = [(-5, 5)] * 3


def bowl(x, center=1.0):
    return jnp.sum((x - center) ** 2)


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A suite that is started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def plain():
    """One small problem, shared so that its few configurations are compiled once."""

    def run(fun=bowl, space=BOX, algorithm=PLAIN, **options):
        return jaxde.minimize(fun, space, algorithm=algorithm, **options)

    return types.SimpleNamespace(de=PLAIN, box=BOX, fun=bowl, run=run)


@pytest.fixture(scope="session")
def same():
    """Assert that two pytrees are equal, bit for bit or, for different programs, `close`."""

    def check(one, other, close=False):
        assert jax.tree.structure(one) == jax.tree.structure(other)
        near = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4)
        for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
            assert (np.shape(a), np.asarray(a).dtype) == (np.shape(b), np.asarray(b).dtype)
            (near if close else np.testing.assert_array_equal)(a, b)

    return check


@pytest.fixture(scope="session")
def read_log():
    return lambda path: [json.loads(line) for line in path.read_text().splitlines()]


@pytest.fixture(scope="session")
def are_gone():
    """Whether the processes whose numbers are in a file end, given a moment."""

    def lives(number):
        try:
            return psutil.Process(number).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    def check(path):
        numbers, deadline = list(map(int, path.read_text().split())), time.monotonic() + 30
        while any(map(lives, numbers)) and time.monotonic() < deadline:
            time.sleep(0.02)
        return bool(numbers) and not any(map(lives, numbers))

    return check


@pytest.fixture(scope="session")
def python(tmp_path_factory):
    """Start a new Python. All of them share a cache, and spend little on optimizing programs."""
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("programs")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    started = []

    def start(*arguments, **variables):
        command = [sys.executable, *map(str, arguments)]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command, cwd=HERE, env=environment | variables, **options))
        return started[-1]

    def finish(process):
        output = process.communicate(timeout=1800)[0]
        assert process.returncode == 0, output
        return output

    yield types.SimpleNamespace(
        start=start, finish=finish, run=lambda *a, **k: finish(start(*a, **k))
    )
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def simulators(monkeypatch):
    monkeypatch.syspath_prepend(HERE)
    return importlib.import_module("simulators")
