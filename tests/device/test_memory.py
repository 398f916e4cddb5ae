"""A run that cannot fit is refused before it starts, and a sweep is cut into groups that do."""

import gc
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, minimize
from jaxde._base import placement
from jaxde._base.placement import capacity
from jaxde._run import memory
from jaxde.stats import groups

pytestmark = pytest.mark.device

BOX = [(-5, 5)] * 2
MIB = 2**20
SHORT = {"algorithm": DE(population_size=8), "max_generations": 2}


def ranked(x, data):
    """Its work is as large as its data, for each member."""
    return jnp.sort(x[0] * data)[9] + x[1] ** 2


@pytest.fixture
def leave(monkeypatch):
    """Leave so many bytes free on the device. Arrays that are made afterwards use them up."""

    def in_use():
        gc.collect()
        return sum(a.nbytes for a in jax.live_arrays())

    def limit(size):
        most = in_use() + size
        for module in memory, groups:
            monkeypatch.setattr(module, "capacity", lambda device: most - in_use())

    gc.freeze()  # so that each collection passes over what earlier tests have left
    yield limit
    gc.unfreeze()


def test_what_is_in_use_is_not_free():
    stats = {"bytes_limit": 80 * MIB, "bytes_in_use": 50 * MIB}
    assert capacity(types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)) == 30 * MIB
    gc.collect()
    before = capacity(device := jax.devices()[0])
    held = jax.device_put(np.ones(256 * MIB, np.uint8), device).block_until_ready()
    assert before - capacity(device) > held.nbytes / 2


def test_the_device_in_use_is_the_one_that_is_checked(monkeypatch, cpu):
    asked = set()
    monkeypatch.setattr(memory, "capacity", lambda device: asked.add(device) or 0)
    with pytest.raises(ValueError, match="the cpu has"):
        minimize(jnp.sum, BOX, **SHORT)
    assert asked == {cpu} == {placement.device()}


def test_data_that_cannot_fit_are_refused(leave):
    leave(3 * MIB)
    with pytest.raises(ValueError, match=r"4\.0 MiB for its data.*less data"):
        minimize(ranked, BOX, args=(np.linspace(0, 1, MIB, dtype=np.float32),), **SHORT)


@pytest.mark.slow
@pytest.mark.heavy
def test_data_and_work_count_together_and_in_every_run(leave, monkeypatch):
    data, footprints = np.linspace(0, 1, MIB // 4, dtype=np.float32), []
    with monkeypatch.context() as patch:
        patch.setattr(memory, "check_work", lambda plan, sizes: footprints.append(sizes))
        minimize(ranked, BOX, args=(data,), **SHORT)
    [sizes] = footprints
    assert sizes.inputs >= MIB and sizes.work >= 8 * MIB

    leave(sum(sizes) - MIB // 2)
    with pytest.raises(ValueError, match=r"for the work of a generation.*chunked"):
        minimize(ranked, BOX, args=(data,), **SHORT)
    leave(sum(sizes) + MIB // 2)
    assert minimize(ranked, BOX, args=(data,), **SHORT).nfev == 24


@pytest.mark.slow
@pytest.mark.heavy
def test_a_sweep_runs_in_groups_that_fit(leave, monkeypatch):
    def sweep():
        fun = lambda x: ranked(x, jnp.linspace(0, 1, 2**13))  # noqa: E731
        return jaxde.stats.sweep(fun, BOX, {"F": [0.4, 0.6, 0.8]}, trials=4, **SHORT)

    needs, measure = [], memory.footprint
    monkeypatch.setattr(memory, "footprint", lambda p: needs.append(sum(measure(p))) or measure(p))
    whole = sweep()
    [need] = needs
    leave(need // 2)
    parts = sweep()
    assert needs[-1] < need // 2
    np.testing.assert_allclose(parts.x, whole.x, rtol=1e-4)
    leave(need // 100)
    with pytest.raises(ValueError, match=r"one trial needs.*chunked"):
        sweep()
