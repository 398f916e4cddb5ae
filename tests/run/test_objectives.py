import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Outcome, Real, minimize


@pytest.mark.slow
def test_x0_is_in_the_first_population(plain):
    result = plain.run(x0=[1, 1, 1], max_generations=0)
    assert (result.fun, result.nfev, result.nit) == (0, 20, 0)


@pytest.mark.slow
def test_args_may_be_arrays_or_anything_else(plain):
    @dataclasses.dataclass  # has no hash
    class Options:
        power: int

    def fun(x, data, norm, options, flip):
        assert norm == "sum" and flip is True
        return jnp.sum((x - data["center"]) ** options.power)

    args = {"center": np.array([1.0, -2.0, 3.0])}, "sum", Options(2), True
    result = minimize(fun, plain.box, algorithm=plain.de, args=args)
    np.testing.assert_allclose(result.x, [1, -2, 3], atol=1e-4)


@pytest.mark.slow
def test_batched_and_chunked_change_only_how_fun_is_called(plain, same):
    sizes = set()

    def rows(x):
        sizes.add(len(x))
        return jnp.sum((x - 1) ** 2, axis=1)

    expected = plain.run(max_generations=5).population
    for fun, seen in [(jaxde.batched(rows), {20}), (jaxde.chunked(jaxde.batched(rows), 8), {8, 4})]:
        sizes.clear()
        result = minimize(fun, plain.box, algorithm=plain.de, max_generations=5)
        same(result.population, expected, close=True)
        assert sizes == seen


@pytest.mark.parametrize("size", [1, 3, 6, 100])
def test_chunks_keep_keys_constraints_and_aux_in_order(same, size):
    def fun(x, key):
        return Outcome(x[0] + jax.random.uniform(key), inequality=x, aux={"twice": 2 * x})

    algorithm, space = jaxde.RandomSearch(6), [(0, 1)] * 2
    state = algorithm.init(0, space, outcome=fun(jnp.zeros(2), jax.random.key(0)))
    whole, chunks = jaxde.noisy(fun), jaxde.chunked(jaxde.noisy(fun), size)
    step = jax.jit(lambda: [jaxde.step(algorithm, one, state).search for one in (chunks, whole)])
    same(*step())


@pytest.mark.slow
def test_keys_are_fresh_and_come_before_the_generation_and_args(plain):
    seen = []

    def fun(x, key, generation, offset):
        words = jax.random.key_data(key)
        jax.debug.callback(lambda w, g: seen.append((*w.tolist(), int(g))), words, generation)
        return x.sum() + offset

    fun = jaxde.dynamic(jaxde.noisy(fun))
    options = {"args": (2.0,), "max_generations": 3, "trials": 2}
    result = minimize(fun, plain.box, algorithm=plain.de, **options)
    jax.effects_barrier()
    assert len({row[:2] for row in seen}) == len(seen) == result.nfev.sum()
    assert {row[2] for row in seen} == {0, 1, 2, 3}


@pytest.mark.slow
def test_a_pytree_space_with_fixed_and_unbounded_parts(plain):
    space = {
        "matrix": Real(-1, [[1, 2]]),
        "pair": (Real(3, 3), Real(0, 1, bounded=False)),
    }

    def fun(p):
        cost = jnp.sum((p["matrix"] - 5) ** 2) + (p["pair"][1] - 2) ** 2
        return Outcome(cost, aux={"echo": p["matrix"]})

    x0 = {"matrix": [[0, 0]], "pair": (3, -4)}
    result = minimize(fun, space, algorithm=plain.de, x0=x0, trials=2, max_generations=200)
    np.testing.assert_allclose(result.x["matrix"], [[[1, 2]]] * 2, atol=1e-4)
    np.testing.assert_allclose(result.x["pair"], [[3, 3], [2, 2]], atol=1e-2)
    np.testing.assert_array_equal(result.aux["echo"], result.x["matrix"])
    assert result.population["matrix"].shape == (2, 20, 1, 2)
    assert (result.population["matrix"][..., 0] <= 1).all()
    assert "'pair': (3., " in repr(jax.tree.map(lambda a: a[0], result))
    with pytest.raises(ValueError, match="x0 must have the structure"):
        minimize(fun, space, algorithm=plain.de, x0={"matrix": [[0, 0]]})


@pytest.mark.slow
def test_an_impossible_constraint_gives_the_least_violating_point(plain):
    def fun(x):
        return Outcome(x.sum(), inequality=1 + jnp.sum((x - 2) ** 2))

    result = minimize(fun, plain.box, algorithm=plain.de, max_generations=200)
    assert not result.success and "infeasible" in result.message
    assert "violation: 1\n" in repr(result)
    np.testing.assert_allclose(result.x, 2, atol=1e-2)


@pytest.mark.slow
def test_float64(plain, x64):
    result = plain.run(history=True)
    assert result.x.dtype == result.fun.dtype == result.history["best"].dtype == np.float64
    np.testing.assert_allclose(result.x, 1, atol=1e-10)
