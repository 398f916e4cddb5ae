"""Tests that need two devices, and may hang or crash. test_limits.py runs them in a process."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxde
from jaxde._base import compat

BOX = [(-5, 5)] * 10
MESH = Mesh(jax.devices(), "devices")
EXPLICIT = jax.make_mesh((jax.device_count(),), ("a",), axis_types=(AxisType.Explicit,))


def bowl(x, center=1.0):
    return jnp.sum((x - center) ** 2)


def with_lapack(x):
    return jnp.linalg.eigvalsh(jnp.outer(x, x) + jnp.diag(x))[-1] + bowl(x)


@pytest.mark.parametrize(
    ("fun", "algorithm"),
    [
        (bowl, jaxde.DE(crossover=jaxde.operators.Eigenvector(), population_size=24)),
        (with_lapack, jaxde.DE(population_size=24)),
    ],
)
def test_lapack_on_a_mesh_and_in_two_threads(fun, algorithm):
    def solve(**options):
        options["algorithm"] = algorithm
        return jaxde.minimize(fun, BOX, max_generations=100, **options).nit.min()

    assert solve(trials=100, mesh=MESH) == 100
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(lambda key: solve(trials=64, key=key), range(4))) == [100] * 4


def test_the_default_shares_the_candidates_of_one_trial():
    result = jaxde.minimize(bowl, BOX[:2], mesh=MESH, max_evaluations=2000)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("trials", [None, 4])
def test_empty_data_and_outcomes(quick, trials):
    def fun(x, none):
        return jaxde.Outcome(bowl(x) + (x[0] * none).sum(), aux=none * x[1])

    result = quick(fun, args=(jnp.ones((0, 3)),), mesh=MESH, trials=trials, target=1e-6)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    assert result.aux.shape == (*result.fun.shape, 0, 3)


@pytest.mark.parametrize("trials", [None, 4])
@pytest.mark.parametrize("staged", [lambda fun: fun, jax.jit])
def test_a_function_on_the_host_may_call_jax(quick, trials, staged):
    fun = jaxde.on_host(lambda x: float(jax.jit(bowl)(x)))
    result = staged(lambda: quick(fun, BOX, mesh=MESH, trials=trials, max_generations=3))()
    assert (result.nfev == 80).all()


SPREAD = NamedSharding(MESH, PartitionSpec("devices"))
SPREAD_EXPLICITLY = NamedSharding(EXPLICIT, PartitionSpec("a"))


@pytest.mark.parametrize(
    ("mesh", "trials", "place"),
    [
        (None, None, jax.devices()[-1]),
        (None, None, SPREAD),
        (None, None, SPREAD_EXPLICITLY),
        (MESH, None, jax.devices()[-1]),
        (MESH, None, SPREAD_EXPLICITLY),
        (EXPLICIT, 2, SPREAD),
    ],
)
def test_data_that_are_already_on_devices(quick, mesh, trials, place):
    center = jax.device_put(jnp.array([1.0, 2.0]), place)
    options = {"mesh": mesh, "trials": trials, "target": 1e-6}
    for result in (
        quick(bowl, args=(center,), **options),
        quick(lambda x: bowl(x, center), **options),
    ):
        np.testing.assert_allclose(np.asarray(result.x) - np.array([1, 2]), 0, atol=1e-3)


def test_a_key_and_a_guess_follow_the_data_or_the_mesh(quick):
    first, last = jax.devices()
    key, x0 = jax.device_put((jax.random.key(3), jnp.zeros(2)), first)
    options = {"key": key, "x0": x0, "max_generations": 5}
    usual = quick(bowl, args=(jnp.ones(2),), key=3, x0=[0, 0], max_generations=5)
    with_data = quick(bowl, args=(jax.device_put(jnp.ones(2), last),), **options)
    on_mesh = quick(bowl, args=(jnp.ones(2),), mesh=MESH, **options)
    by_key = quick(bowl, args=(jnp.ones(2),), **options | {"key": jax.device_put(key, last)})
    assert with_data.x.devices() == by_key.x.devices() == {last}
    for result in with_data, on_mesh, by_key:
        np.testing.assert_allclose(result.population, usual.population, rtol=1e-5)


@pytest.mark.parametrize("ambient", [MESH, EXPLICIT])
@pytest.mark.parametrize("staged", [lambda fun: fun, jax.jit])
def test_under_a_mesh_that_the_caller_has_set(quick, set_mesh, ambient, staged):
    is_refused = compat.VERSION < (0, 7, 2) and (ambient is EXPLICIT or staged is jax.jit)
    refusal = pytest.raises(RuntimeError, match=r"needs JAX 0\.7\.2")
    with set_mesh(ambient), refusal if is_refused else contextlib.nullcontext():
        center = jnp.ones(2)
        for options in {}, {"mesh": ambient, "trials": 2}:

            def solve(center, options=options):
                return quick(bowl, args=(center,), target=1e-6, **options).best()

            assert staged(solve)(center).success


@pytest.mark.parametrize("mapped", ["center", "key"])
def test_vmap_over_explicit_axes_says_what_to_do(quick, mapped):
    def solve(rows):
        given = {"center": 1.0, "key": 0} | rows
        return quick(bowl, args=(given["center"],), key=given["key"], target=1e-6).x

    def on(mesh):
        rows = jnp.ones(2) if mapped == "center" else jax.random.split(jax.random.key(0))
        rows = jax.device_put(rows, NamedSharding(mesh, PartitionSpec(*mesh.axis_names)))
        return jax.jit(jax.vmap(solve))({mapped: rows})

    np.testing.assert_allclose(on(MESH), 1, atol=1e-3)
    with pytest.raises(Exception, match=r"Shard it on jax\.sharding\.Mesh|needs JAX 0\.7\.2"):
        on(EXPLICIT)


def test_the_polish_of_a_loss_that_is_averaged_over_devices(quick):
    def loss(x, data):
        return jax.lax.pmean(bowl(x[0], data) + x[1] ** 2, "devices")

    def fit(data):
        return quick(loss, args=(data,), max_evaluations=200, polish=True).x[None]

    rows = PartitionSpec("devices")
    spread = jax.shard_map(fit, mesh=MESH, in_specs=rows, out_specs=rows, check_vma=False)
    x = jax.jit(spread)(jnp.array([0.0, 1, 2, 5]))
    np.testing.assert_allclose(x, [[2, 0], [2, 0]], atol=5e-3)
    np.testing.assert_array_equal(x[0], x[1])


@pytest.mark.parametrize(
    ("mesh", "staged", "algorithm"),
    [(MESH, lambda fun: fun, jaxde.DE(F=(0.4, 0.9))), (EXPLICIT, jax.jit, None)],
)
def test_in_the_callers_shard_map(mesh, staged, algorithm):
    rows = PartitionSpec(*mesh.axis_names)

    def solve(center):
        x = jaxde.minimize(bowl, BOX[:2], algorithm=algorithm, args=(center,), target=1e-8).x
        return x, jax.lax.psum(x, mesh.axis_names)

    def spread(**options):
        specs = {"in_specs": rows, "out_specs": (rows, PartitionSpec())}
        centers = jax.device_put(jnp.arange(4.0), NamedSharding(mesh, rows))
        return staged(jax.shard_map(solve, mesh=mesh, **specs, **options))(centers)

    try:
        x, total = spread()
    except TypeError as error:
        assert compat.VERSION >= (0, 12, 1) and "check_vma=False" in str(error)
        x, total = spread(check_vma=False)
    np.testing.assert_allclose(np.append(x, total), [0, 1, 2, 3, 2, 4], atol=1e-3)
