"""One small use of each dependency, and of each difference between versions of JAX.

.ci/versions runs these with every dependency at its lower bound, and at its newest.
"""

import importlib.metadata
import pathlib
import re
import time
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import jaxde
from jaxde._base import compat
from jaxde._base.precision import or_float64
from jaxde._objective.program import lift

pytestmark = pytest.mark.versions

BOX = [(-5, 5)] * 2
PLAIN = jaxde.DE(population_size=16)


def bowl(x, center=1.0):
    return ((x - center) ** 2).sum()


def run(fun=bowl, **options):
    return jaxde.minimize(fun, BOX, **{"algorithm": PLAIN, "max_generations": 80} | options)


def test_the_version_has_one_source():
    settings = tomllib.loads((pathlib.Path(__file__).parents[2] / "pyproject.toml").read_text())
    assert "version" not in settings["project"]
    assert settings["tool"]["hatch"]["version"]["path"] == "jaxde/__init__.py"
    assert re.fullmatch(r"\d+\.\d+\.\d+", jaxde.__version__)
    # An editable installation keeps the version that it was made with, so only a wheel is asked.
    beside = [str(pathlib.Path(jaxde.__file__).parents[1])]
    for wheel in importlib.metadata.distributions(name="jaxde", path=beside):
        assert wheel.version == jaxde.__version__


def test_the_name_of_jits_primitive():
    [call] = jax.make_jaxpr(jax.jit(bowl))(jnp.ones(2)).eqns
    assert call.primitive.name == compat.JIT


def test_advice_names_a_switch_for_x64_that_this_jax_has():
    [path] = re.findall(r"with (\S+)\(\):", or_float64(np.dtype(np.float32)))
    with eval(path)():
        assert compat.is_x64()
    assert not compat.is_x64()


def test_the_data_in_a_trace_are_plain_arrays():
    data = np.arange(2.0)
    [array] = lift(jax.jit(lambda x: bowl(x, data)), (jnp.ones(2),)).arrays
    assert (type(array), array.dtype) == (np.ndarray, np.float32)


def test_new_data_are_seen_and_cost_no_compilation(compilations):
    def fit(data):
        return run(lambda x: bowl(x, data)).x

    fit(np.ones(2))
    compilations.clear()
    np.testing.assert_allclose(fit(np.full(2, 3.0)), 3, atol=1e-2)
    assert compilations.of_runs == []


def test_an_index_on_the_second_axis_that_is_beyond_it():
    with pytest.raises(IndexError, match=r"fun (reads|indexes)"):
        jax.eval_shape(lambda: run(lambda x: jnp.tile(x, (5, 1))[4, -4]).x)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"dtype": "float64"}, {"trials": 2}], ids=["x64", "trials"])
def test_a_gradient_under_jit(options):
    slope = jax.jit(jax.grad(lambda c: run(args=(c,), **options).x.ravel()[0]))
    is_refused = "dtype" in options and not compat.KEEPS_FLOAT64
    if is_refused:
        with pytest.raises(ValueError, match=r"needs JAX 0\.8\.2"):
            slope(1.5)
    with compat.enable_x64(is_refused):
        assert slope(1.5) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_polish_with_a_progress_bar(capsys):
    for polish in True, optax.lbfgs():
        assert run(max_generations=3, polish=polish, progress=True).fun < 1e-6
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_workers_with_a_timeout_and_a_checkpoint(tmp_path):
    def hangs(x):
        time.sleep(60 * (x[0] == 4))
        return ((x - 1) ** 2).sum()

    path = tmp_path / "run.npz"
    fun = jaxde.on_host(hangs, workers=2, timeout=1)
    result = run(fun, x0=[4, 0], max_generations=2, checkpoint=path)
    assert result.nfev == 48 and "1 timed out" in result.message
    assert jaxde.load(path).nfev == 48


def test_an_animation_in_a_subfigure():
    figure = Figure(figsize=(2, 1))
    populations = np.random.default_rng(0).normal(size=(2, 5, 2))
    ax = figure.subfigures(1, 2)[0].subplots()
    animation = jaxde.plot.animation(bowl, BOX, populations, ax=ax)
    assert "<img" in animation.to_jshtml()
    assert animation._fig is figure


def test_a_hypervolume_in_three_dimensions():
    assert jaxde.stats.hypervolume(np.array([[0.0, 1, 1], [1, 0, 1]]), [2, 2, 2]) == 3
