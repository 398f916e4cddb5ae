import functools
import gc
import importlib.util
import os
import pathlib
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde._base import compat, draws

# Most of the tests' time goes to compiling, so only those marked `heavy` get optimized code at all.
# With XLA_FLAGS="" all run the machine code that users get, as .ci/versions has the `core` do.
QUICK_COMPILATION = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
)
if compat.VERSION <= (0, 10, 2):  # Newer versions compile faster, and may abort on this flag.
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # processes share the GPU
# A checkout that is not installed is enough, also for the processes that the tests start.
PATHS = str(pathlib.Path(__file__).parents[1]), os.environ.get("PYTHONPATH")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, PATHS))
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_include_full_tracebacks_in_locations", False)  # they slow the lowering
gc.set_threshold(50_000, 10, 10)  # with JAX's caches full, the default spends a tenth of the time


# JAXDE_KEY=1, 2, ... gives every seeded search other draws, which shows a test that passes by luck.
KEY = int(os.environ.get("JAXDE_KEY", 0))
if KEY:
    words = draws._words
    draws._words = lambda key, trial: words(jax.random.fold_in(key, KEY), trial)


def is_for_the_device(config):
    return re.match(r"\s*device\b(?!.*\bor\b)", config.option.markexpr) is not None


def light_markers(config):
    """If the tests that are asked for are those that need no extras, their markers."""
    markers = ["device"] if is_for_the_device(config) else config.option.markexpr.split(" or ")
    return markers if set(markers) <= {"device", "core", "versions"} else []


def pytest_configure(config):
    if config.getoption("dist", None) == "load":
        config.option.dist = "worksteal"  # neighbors share compilations, so keep them in one worker
    if light_markers(config):
        config.option.doctestmodules = False
    if not is_for_the_device(config):
        os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)


def pytest_ignore_collect(collection_path, config):
    """No other file is imported, since it may need what is not installed."""
    if (markers := light_markers(config)) and collection_path.match("test_*.py"):
        source = collection_path.read_text(encoding="utf-8")
        return not any(f"mark.{name}" in source for name in markers) or None


def pytest_report_header(config):
    return f"device: {jax.devices()[0].device_kind}" if is_for_the_device(config) else []


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("gymnax") and importlib.util.find_spec("gymnax") is None:
        pytest.skip('needs pip install ".[gymnax]"')
    is_quick = os.environ.get("XLA_FLAGS") == QUICK_COMPILATION
    unoptimized = is_quick and not item.get_closest_marker("heavy")
    jax.config.update("jax_disable_most_optimizations", unoptimized)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(unoptimized)  # for processes that it starts


@pytest.fixture
def accelerator(monkeypatch):
    """The path of an accelerator. Where there is none, the CPU passes for a GPU."""
    if jax.default_backend() == "cpu":
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture(autouse=True)
def _on_the_device(request):
    if is_for_the_device(request.config):
        request.getfixturevalue("accelerator")


@pytest.fixture
def cpu():
    with jax.default_device(device := jax.devices("cpu")[0]):
        yield device


@pytest.fixture(scope="session")
def set_mesh():
    return getattr(jax, "set_mesh", None) or jax.sharding.use_mesh


@pytest.fixture
def x64():
    with compat.enable_x64():
        yield


class Compilations(list):
    """The names of the programs that JAX has compiled."""

    @property
    def of_runs(self):
        return [name for name in self if re.search("begin|advance|conclude|stretch", name)]


LISTENING = []


@jax.monitoring.register_event_duration_secs_listener  # for good: an older JAX cannot remove one
def _note(event, duration, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        for names in LISTENING:
            names.append(fun_name)


@pytest.fixture
def compilations():
    LISTENING.append(names := Compilations())
    yield names
    LISTENING.pop()


def bowl(x, center=1.0, level=0.0, scale=1.0):
    return scale * jnp.sum((x - center) ** 2) + level


@pytest.fixture(scope="session")
def plain():
    """One small problem, shared so that its few configurations are compiled once."""
    de, box = jaxde.DE("rand/1/bin", population_size=20, F=0.6, CR=0.9), [(-5, 5)] * 3
    run = functools.partial(jaxde.minimize, bowl, algorithm=de)
    return types.SimpleNamespace(
        de=de, box=box, fun=bowl, run=lambda space=box, **options: run(space, **options)
    )


@pytest.fixture(scope="session")
def same():
    """Assert that two pytrees are equal. Different programs may round differently: `close`."""

    def check(one, other, close=False):
        assert jax.tree.structure(one) == jax.tree.structure(other)
        for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
            assert np.shape(a) == np.shape(b)
            if close and jnp.issubdtype(jnp.result_type(a), jnp.floating):
                np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)
            else:
                np.testing.assert_array_equal(a, b)

    return check


@pytest.fixture
def counted():
    """Wrap an objective of a vector so that the points it truly gets are listed in `.points`."""

    def wrap(fun):
        def spy(x, *args):
            jax.debug.callback(lambda x: spy.points.append(np.asarray(x)), x)
            return fun(x, *args)

        spy.points = []
        return spy

    return wrap


@pytest.fixture(scope="session")
def quick():
    """`minimize` on [-5, 5]^2, by an algorithm that is quick to compile."""

    def run(fun, space=((-5, 5), (-5, 5)), **options):
        return jaxde.minimize(fun, space, **({"algorithm": run.algorithm} | options))

    run.algorithm = jaxde.DE(population_size=20, F=(0.4, 0.9))
    run.pareto = functools.partial(
        jaxde.pareto, algorithm=jaxde.GDE3(population_size=20), max_generations=60
    )
    return run
