import gc
import os
import pathlib
import re

import jax
import pytest

from jaxde._base import compat, draws

# Most of the tests' time goes to compiling, so only those marked `heavy` get optimized code at all.
# With XLA_FLAGS="" all run the machine code that users get, as test_optimized.py has the `core` do.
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
gc.set_threshold(50_000, 10, 10)  # with JAX's caches full, the default spends a tenth of the time


# JAXDE_KEY=1, 2, ... gives every seeded search other draws, which shows a test that passes by luck.
KEY = int(os.environ.get("JAXDE_KEY", 0))
if KEY:
    words = draws._words
    draws._words = lambda key, trial: words(jax.random.fold_in(key, KEY), trial)


def is_for_the_device(config):
    return re.match(r"\s*device\b(?!.*\bor\b)", config.option.markexpr) is not None


def pytest_configure(config):
    if is_for_the_device(config):
        config.option.doctestmodules = False
    else:
        os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)


def pytest_ignore_collect(collection_path, config):
    """With `-m device` no other file is imported, since it may need what is not installed."""
    if is_for_the_device(config) and collection_path.match("test_*.py"):
        return "mark.device" not in collection_path.read_text(encoding="utf-8") or None


def pytest_report_header(config):
    return f"device: {jax.devices()[0].device_kind}" if is_for_the_device(config) else []


LONGEST = "test_gpu_commands.py", "test_optimized.py", "test_together.py"


def pytest_collection_modifyitems(items):
    # The longest tests start first, so that no worker is left with one at the end.
    items.sort(key=lambda item: item.path.name not in LONGEST)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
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
