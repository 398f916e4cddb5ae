"""The device in use decides the path, and a run on the host leaves the accelerator alone."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, minimize, on_host, operators
from jaxde.scipy import differential_evolution

pytestmark = pytest.mark.device

BOX = [(-5, 5)] * 2
SHORT = {"max_generations": 2}
SERIAL = DE(updating=operators.Sequential())


def bowl(x, center=1.0):
    return ((x - center) ** 2).sum()


def plain(x):
    return float(bowl(np.asarray(x)))


@pytest.fixture
def processor():
    return jax.devices("cpu")[0]


@pytest.mark.parametrize("way", ["default", "name", "args", "closure", "key", "mesh"])
def test_a_run_that_is_put_on_the_cpu_takes_its_path(launched, processor, way):
    data = jax.device_put(np.ones(2, np.float32), processor)
    fun = (lambda x: bowl(x, data)) if way == "closure" else bowl
    options = {
        "args": {"args": (data,)},
        "key": {"key": jax.device_put(jax.random.key(0), processor)},
        "mesh": {"mesh": jax.sharding.Mesh(np.array([processor]), "devices")},
    }
    with jax.default_device({"default": processor, "name": "cpu"}.get(way)):
        run = launched(minimize, fun, BOX, algorithm=DE(), **options.get(way, {}))
    assert (run.platform, run.plan.block, run.options) == ("cpu", 1, {})
    usual = launched(minimize, bowl, BOX, algorithm=DE())
    assert (usual.platform, usual.plan.block) == (jax.default_backend(), 8)


def test_derivatives_that_land_on_a_cpu_batch_no_lapack_call():
    def optima(center):
        return minimize(bowl, BOX, args=(center,), algorithm=DE(), trials=7, **SHORT).x.sum()

    text = jax.jit(jax.grad(optima)).trace(1.0).lower(lowering_platforms=("cpu",)).as_text()
    calls = [line for line in text.splitlines() if "@lapack_" in line]
    assert calls and not any("tensor<7x" in line for line in calls)


def test_one_cheap_point_at_a_time_is_for_the_cpu(launched):
    def heavy(x):
        return jnp.sin(x[0] * jnp.arange(1e6)).sum()

    device = jax.default_backend()
    assert launched(differential_evolution, bowl, BOX).platform == "cpu"
    assert launched(minimize, bowl, BOX, algorithm=SERIAL).platform == "cpu"
    assert launched(minimize, bowl, BOX, max_evaluations=100).platform == "cpu"
    assert launched(differential_evolution, bowl, BOX, updating="deferred").platform == device
    assert launched(differential_evolution, heavy, BOX).platform == device
    assert launched(minimize, bowl, BOX, algorithm=SERIAL, trials=100).platform == device
    with jax.default_device(chosen := jax.devices()[0]):
        assert launched(minimize, bowl, BOX, algorithm=SERIAL).platform == chosen.platform


def resumed(folder):
    for generations in 2, 3:
        options = {"max_generations": generations, "checkpoint": folder / "run.npz"}
        minimize(on_host(plain), BOX, algorithm=DE(), **options)
    state = jaxde.load(folder / "run.npz")
    assert np.isclose(plain(state.x), state.costs.min()) and state.violation == 0
    return state


ON_HOST = {
    "default": lambda _: minimize(on_host(plain), BOX, x0=[0, 0], history=True, **SHORT),
    "trials": lambda _: minimize(
        on_host(plain), BOX, algorithm=DE(), trials=2, callback=print, dtype="float32", **SHORT
    ).best(),
    "checkpoint": resumed,
    "pareto": lambda _: jaxde.pareto(on_host(lambda x: x), BOX, algorithm=jaxde.VEDE(), **SHORT),
    "sweep": lambda _: jaxde.stats.sweep(on_host(plain), BOX, {"F": [0.5]}, trials=2, **SHORT),
    "scipy": lambda _: differential_evolution(plain, BOX, maxiter=2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_HOST)
def test_a_run_on_the_host_makes_no_array_on_the_default_device(name, tmp_path):
    with jax.default_device("gpu" if jax.default_backend() == "tpu" else "tpu"):  # there is none
        with pytest.raises(RuntimeError):
            jnp.zeros(1)
        result = ON_HOST[name](tmp_path)
        assert "nfev" in repr(result) and (np.asarray(result.nfev) > 0).all()


@pytest.mark.slow
def test_the_function_on_the_host_still_has_the_accelerator():
    seen = set()

    def note(*_):
        seen.add((jax.config.jax_default_device, jnp.zeros(()).device))

    minimize(on_host(lambda x: note() or plain(x)), BOX, algorithm=DE(), callback=note, **SHORT)
    assert seen == {(None, jax.devices()[0])}


@pytest.mark.slow
def test_a_process_that_runs_on_the_host_allocates_nothing_there():
    if jax.devices()[0].memory_stats() is None:
        pytest.skip("only an accelerator counts its allocations")
    program = """
import jax, jaxde
print(jaxde.minimize(jaxde.on_host(sum), [(0, 1)] * 2, algorithm=jaxde.DE(), max_generations=2))
assert jax.devices()[0].memory_stats()["peak_bytes_in_use"] == 0
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_clock_alone_widens_the_default_as_far_as_points_are_free(launched):
    def width(fun=jnp.sum, **options):
        return launched(
            minimize, fun, [(-5, 5)] * 10, **{"max_seconds": 1} | options
        ).plan.sizes.width

    def heavy(x):
        return jnp.sum(jnp.sin(jnp.outer(jnp.arange(2.0**20), x)))

    assert width() == 1024 and 10 < width(trials=32) < 1024
    assert width(heavy) == width(trials=10_000) == width(max_evaluations=50_000) == 10
    assert width(algorithm=jaxde.Auto(batch_size=7)) == 7
    with jax.default_device(jax.devices("cpu")[0]):
        assert width() == 10
