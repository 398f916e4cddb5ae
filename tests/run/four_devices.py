"""Tests that need four devices. test_devices.py runs them in a process that has them."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxde

BATCH = {"trials": 6, "target": 0.1, "max_generations": 30, "history": True}


def mesh_of(count):
    return Mesh(jax.devices()[:count], "devices")


def collectives(run):
    """The shapes that the compiled program moves between devices."""
    text = jax.jit(run).lower(0).compile().as_text()
    kinds = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
    return re.findall(rf"= (\S+) (?:{kinds})[-\w]*\(", text)


@pytest.mark.parametrize("count", [2, 4])
def test_each_trial_gets_the_same_draws(plain, same, count):
    result = plain.run(mesh=mesh_of(count), **BATCH)
    assert len(set(result.nit.tolist())) > 2
    assert len(result.population.sharding.device_set) == count
    same(result, plain.run(**BATCH), close=True)


def test_a_checkpoint_moves_between_meshes(plain, same, tmp_path):
    options = BATCH | {"checkpoint": tmp_path / "run.npz"}
    plain.run(mesh=mesh_of(4), callback=lambda result: result.nit >= 3, **options)
    same(plain.run(mesh=mesh_of(2), **options), plain.run(**BATCH), close=True)


def test_sharded_trials_move_nothing_between_devices(plain):
    def run(key):
        return plain.run(key=key, mesh=mesh_of(4), trials=8, group_size=1, max_generations=5)

    assert collectives(run) == []
    assert collectives(lambda key: run(key).fun.min())


def test_the_devices_share_the_evaluations_of_one_trial(plain, same):
    sizes = set()

    def rows(x):
        sizes.add(len(x))
        return jax.vmap(plain.fun)(x)

    options = {"algorithm": plain.de, "mesh": mesh_of(3), "max_generations": 5}
    result = jaxde.minimize(jaxde.batched(rows), plain.box, **options)
    assert sizes == {7}
    same(result, plain.run(max_generations=5), close=True)


@pytest.mark.skipif(jax.__version_info__ < (0, 7, 2), reason="an older JAX refuses explicit axes")
def test_polish_and_a_mesh_that_the_caller_has_set(plain, set_mesh):
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(jax.sharding.AxisType.Explicit,) * 2)
    with set_mesh(mesh):
        result = plain.run(mesh=mesh, max_generations=5, polish=True)
    assert result.fun < 1e-8


@pytest.mark.parametrize("trials", [None, 3])
def test_on_host_is_not_called_for_what_fills_up_a_device(plain, trials):
    points = []
    fun = jaxde.on_host(lambda x: points.append(x) or np.sum(x**2))
    options = {"algorithm": plain.de, "mesh": mesh_of(3 if trials is None else 2), "trials": trials}
    result = jaxde.minimize(fun, plain.box, target=1.0, **options)
    assert len(points) == result.nfev.sum() and result.success.all()
