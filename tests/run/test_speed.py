"""What makes a run fast, as far as it shows in a program or a value. Timings are in benchmarks/."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde._base.linalg import nearer_eigenvectors
from jaxde._base.vectorized import count, total
from jaxde._host.stepwise import Packing
from jaxde._run import programs

BOX = [(-5, 5)] * 4
RNG = np.random.default_rng(0)


def bowl(x, center=1.0):
    return jnp.sum(jnp.cosh(x - center))


@pytest.mark.slow
def test_threads_give_each_trial_and_each_pixel_its_own_result(monkeypatch, cpu):
    centers = jnp.linspace(-2, 2, 7)
    options = {"algorithm": jaxde.DE(population_size=12), "max_generations": 40, "target": 4.01}

    def runs(parts):
        monkeypatch.setattr(programs, "part_count", lambda *_: parts)
        fits = jax.vmap(lambda center: jaxde.minimize(bowl, BOX, args=(center,), **options))
        both = jaxde.minimize(bowl, BOX, trials=7, **options), fits(centers)
        return [(result.x, result.nfev, result.status) for result in both]

    split = runs(3)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), split, runs(1))
    assert np.corrcoef(split[1][0].mean(axis=1), centers)[0, 1] > 0.95


def test_threads_take_keys_as_data(monkeypatch, cpu):
    monkeypatch.setattr(programs, "part_count", lambda *_: 2)
    keys = jax.random.split(jax.random.key(0), 5)

    def cost(x, key):
        return jaxde.Outcome(bowl(x, jax.random.uniform(key)), aux=key)

    def fit(key):
        return jaxde.minimize(cost, BOX, args=(key,), algorithm=jaxde.DE(), max_generations=2)

    assert (jax.vmap(fit)(keys).aux == keys).all()


def test_a_part_may_hold_a_traced_value_in_a_batch_that_is_split(monkeypatch, cpu):
    monkeypatch.setattr(programs, "part_count", lambda *_: 2)

    def costs(F):
        algorithm = jaxde.DE(population_size=8, F=lambda draws, pool: F)
        return jaxde.minimize(bowl, BOX, algorithm=algorithm, max_generations=3, trials=4).fun

    np.testing.assert_allclose(jax.vmap(costs)(jnp.array([0.3, 0.9]))[1], costs(0.9), rtol=1e-5)


@pytest.mark.slow
def test_a_whole_run_comes_from_the_persistent_cache(tmp_path):
    script = f"""
import jax, jaxde
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
for fun in (lambda x: (x**2).sum()), jaxde.on_host(lambda x: (x**2).sum()):
    jaxde.minimize(fun, [(-1, 1)] * 2, algorithm=jaxde.DE(), max_generations=3, trials=32)
print(events.count("cache_misses"), events.count("cache_hits"))
"""
    first, second = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(2))
    assert int(first.split()[0]) >= 6
    assert int(second.split()[0]) == 0 < int(second.split()[1])


@pytest.mark.parametrize("rivals", [5, 64, 100, 333])
def test_counting_in_groups(rivals):
    a, b = RNG.integers(9, size=rivals), RNG.integers(9, size=7)
    found = count(lambda a: a[:, None] < b[None], jnp.asarray(a))
    np.testing.assert_array_equal(found, (a[:, None] < b).sum(axis=0))


def test_a_short_sum_has_the_value_and_the_gradient_of_a_sum():
    terms = jnp.array([[1.0, -2, 4], [jnp.inf, 1, 1], [jnp.inf, -jnp.inf, 0]])
    np.testing.assert_array_equal(total(terms), [3, np.inf, np.nan])
    np.testing.assert_array_equal(jax.grad(lambda x: total(x**2))(terms[0]), [2, -4, 8])


@pytest.mark.parametrize("dimension", [2, 10, 30])
def test_turning_finds_the_eigenvectors(dimension, x64):
    axes, values = (
        np.linalg.qr(RNG.normal(size=(dimension,) * 2))[0],
        np.geomspace(1, 1e6, dimension),
    )
    matrix = axes @ np.diag(values) @ axes.T
    vectors = jax.lax.fori_loop(
        0, 50, lambda _, v: nearer_eigenvectors(matrix, v), np.eye(dimension)
    )
    np.testing.assert_allclose(np.abs(axes.T @ vectors).max(axis=1), 1, atol=1e-6)


def test_packing_loses_nothing():
    tree = {"few": (jnp.int32(2**31 - 1), jnp.array([True, False]), jnp.ones((2, 0)))}
    tree |= {"floats": [jnp.array([[jnp.nan, 1e-30]]), jnp.ones(())], "many": jnp.arange(999.0)}
    leaves = jax.tree.leaves(tree)
    packing = Packing(jax.make_jaxpr(lambda *_: ())(*leaves).jaxpr.invars)
    packed = packing.pack(leaves)
    assert len(packed) == 4
    for arrays in packed, list(map(np.asarray, packed)):
        for unpacked, leaf in zip(packing.unpack(arrays), leaves, strict=True):
            np.testing.assert_array_equal(unpacked, leaf, strict=True)
