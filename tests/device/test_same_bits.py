"""A key gives the same bits in every call and process. As a script it resumes the checkpoints."""

import pathlib
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, minimize

pytestmark = pytest.mark.device

BOX = [(-5, 5)] * 8
RNG = np.random.default_rng(0)
DESIGN, BINS = RNG.normal(size=(512, 8)).astype(np.float32), RNG.integers(5, size=512)


def rippled(x):
    return jnp.sum(x**2 - jnp.cos(7 * x))


def binned(x, bins=5):
    """On a GPU the terms of each bin arrive in any order."""
    return rippled(jax.ops.segment_sum(jnp.sin(DESIGN @ x), BINS, bins))


RUNS = {"Auto": (rippled, jaxde.Auto()), "SHADE": (lambda x: rippled(DESIGN @ x), jaxde.SHADE())}


def solve(name, **options):
    fun, algorithm = RUNS[name]
    return minimize(fun, BOX, algorithm=algorithm, trials=3, max_evaluations=6000, **options)


@pytest.mark.parametrize(
    ("fun", "is_costly"),
    [
        (rippled, False),
        (lambda x: rippled(DESIGN @ x), False),
        (binned, False),
        (lambda x: rippled(jnp.ones((1000, 512)) @ (DESIGN @ x)), True),
    ],
)
def test_a_gpu_gets_kernels_that_repeat(launched, monkeypatch, fun, is_costly):
    if jax.default_backend() != "gpu":
        pytest.skip("the options are those of a GPU")
    monkeypatch.setenv("XLA_FLAGS", "")
    options = launched(minimize, fun, BOX, algorithm=DE()).options
    assert options.pop("xla_gpu_autotune_level") == 0
    assert options == ({"xla_gpu_enable_triton_gemm": False} if is_costly else {})
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_autotune_level=4")
    assert "xla_gpu_autotune_level" not in launched(minimize, fun, BOX, algorithm=DE()).options


def test_sums_in_any_order_do_not_pass_for_an_index_beyond_an_array():
    """The ripples magnify the last bits of each bin. Each new answer is checked."""
    for key in range(20):
        assert minimize(binned, BOX, algorithm=DE(), max_generations=3, key=key).success
    with pytest.raises(IndexError, match="beyond an array"):
        minimize(lambda x: binned(x, 4), BOX, algorithm=DE(), max_generations=3)


def test_a_dropped_write_of_the_objective_stays_out_of_the_next_point():
    def padded(x):
        return jnp.sum(jnp.zeros(4).at[BINS].add(jnp.sin(DESIGN @ x), mode="drop") ** 2)

    runs = minimize(padded, BOX, algorithm=DE(), max_generations=3, trials=2)
    terms = np.sin(np.asarray(runs.population, float) @ DESIGN.T)
    costs = np.sum((terms @ (BINS[:, None] == np.arange(4)[None])) ** 2, axis=-1)
    np.testing.assert_allclose(runs.state.costs, costs, rtol=1e-3, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [jaxde.Auto(), jaxde.LSRTDE(), jaxde.SHADE()])
def test_trials_stay_apart_under_the_deterministic_options_of_xla(algorithm):
    def run(key, trials=5):
        options = {"algorithm": algorithm, "max_evaluations": 6000, "trials": trials}
        return minimize(rippled, BOX, key=key, **options).state

    state = jax.jit(run, compiler_options={"xla_gpu_exclude_nondeterministic_ops": True})(0)
    costs, is_known = jax.vmap(jax.vmap(rippled))(state.population), np.isfinite(state.costs)
    np.testing.assert_allclose(state.costs[is_known], costs[is_known], atol=1e-3)


@pytest.mark.slow
def test_a_run_repeats_and_resumes_in_a_new_process_bit_for_bit(tmp_path):
    whole = {name: solve(name) for name in RUNS}
    for name in RUNS:
        jax.tree.map(np.testing.assert_array_equal, solve(name), whole[name])
        for _ in range(3):  # one block each
            cut = solve(name, checkpoint=tmp_path / name, max_seconds=0)
        assert cut.nit.tolist() == [23] * 3

    subprocess.run([sys.executable, __file__, jax.default_backend(), tmp_path], check=True)
    for name in RUNS:
        jax.tree.map(np.testing.assert_array_equal, jaxde.load(tmp_path / name), whole[name].state)


if __name__ == "__main__":
    with mock.patch("jax.default_backend", return_value=sys.argv[1]):
        for name in RUNS:
            solve(name, checkpoint=pathlib.Path(sys.argv[2]) / name)
