"""Functions that JAX traces without complaint, into something else than they say."""

import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde


def bowl(x, center=1.0):
    return jnp.sum((x - center) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] + x[1] + x[2],
        lambda x: x[-3],
        lambda x: (2 * x)[np.int64(2)],
        lambda x: jax.lax.fori_loop(0, 3, lambda _, total: total + x[2], 0 * x[0]),
        jaxde.batched(lambda x: x[:, 2]),
        lambda x: x[np.array([0, 2])].sum(),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_index_beyond_the_variables_is_refused(run, fun, dtype):
    with pytest.raises(IndexError, match=r"fun (reads|indexes) .* at .*test_misleading_traces\.py"):
        jax.eval_shape(lambda: run(fun, dtype=dtype).x)


TABLE = jnp.array([9.0, 4.0, 2.0, 1.0])


def simulate(start):
    return jax.lax.fori_loop(0, 10**6, lambda _, y: y + 1e-7 * jnp.sin(y), start)


@pytest.mark.parametrize(
    "fun",
    [
        lambda k: TABLE[k[0]] + k[1],
        lambda k: TABLE[k].sum(),
        lambda k: TABLE[3 - 2 * k[0]] + k[1],
        lambda k: jax.lax.scan(lambda total, i: (total + TABLE[i], None), 0.0, k)[0],
        lambda k: jax.jit(lambda k: TABLE[k].sum())(k),
        lambda k: jnp.zeros(4).at[k].add(TABLE[:2]).max(),
        lambda k: jax.ops.segment_sum(TABLE[:2], k, 4).max(),
        lambda k: simulate(TABLE[k[0]]) + k[1],
        lambda k: simulate(1.0 * k[1]) + TABLE[k[0]],
    ],
)
def test_an_integer_that_runs_past_its_table_is_refused(run, fun):
    with pytest.raises(IndexError, match=r"beyond an array.*includes n"):
        run(fun, jaxde.Integer(0, 4, shape=2))
    jax.eval_shape(lambda: run(fun, jaxde.Integer(0, 3, shape=2)))


def test_so_it_is_under_jit_unless_the_index_depends_on_what_is_hidden(run):
    def solve(fun):
        return jax.eval_shape(lambda a: run(fun, jaxde.Integer(0, 4), args=(a,)).x, TABLE)

    with pytest.raises(IndexError, match="beyond an array"):
        solve(lambda k, table: table[k])
    assert solve(lambda k, steps: TABLE[(k / steps[0]).astype(int)]).shape == ()


@pytest.mark.slow
def test_indices_are_judged_anew_for_each_space(run):
    def fun(x):
        return bowl(x[2]) + bowl(x[-3])

    run(fun, [(-5, 5)] * 3, max_generations=1)
    with pytest.raises(IndexError, match=r"fun (reads|indexes)"):
        run(fun, max_generations=1)


@pytest.mark.slow
def test_padded_and_computed_indices_are_no_fault(run):
    padded = np.array([0, 1, 2])

    def fun(x):
        nearest = x.at[jnp.argmax(x) + 5].get(mode="clip")
        window = jax.lax.dynamic_slice(jnp.tile(x, 2), (7,), (2,))
        masked = jnp.where(padded < 2, x[padded], 1), (padded < 2) * (x[padded] - 1) + 1
        return sum(map(bowl, (*masked, x[jnp.argmax(x)], nearest, window)))

    np.testing.assert_allclose(run(fun).x, 1, atol=1e-3)


def test_an_index_that_is_beyond_only_at_the_answer_is_refused(run):
    table = jnp.linspace(9, 1, 80)
    with pytest.raises(IndexError, match="beyond an array"):
        run(lambda k: table[k[1] - k[0] + 40] + 1e-3 * k[0] - 1e-3 * k[1], jaxde.Integer(0, 40, 2))


def test_a_write_that_is_asked_to_drop_is_no_fault(run):
    def load(k):
        counts = jnp.bincount(k, length=4)
        return jnp.zeros(4).at[k].add(TABLE[:2], mode="drop").max() + counts.sum()

    assert run(load, jaxde.Integer(0, 4, shape=2)).x.tolist() == [4, 4]


@pytest.mark.parametrize(
    "draw",
    [np.random.normal, np.random.default_rng(0).normal, lambda: np.random.default_rng().normal()],
)
def test_jit_does_not_hide_a_frozen_draw(run, draw):
    fun = jax.jit(lambda x: bowl(x, draw()))
    for _ in range(2):
        with pytest.raises(TypeError, match="frozen draw"):
            run(fun, max_generations=1)


@pytest.mark.slow
def test_jit_does_not_hide_a_side_effect(run):
    calls = []

    @jax.jit
    def inner(x):
        calls.append(time.time())
        return bowl(x)

    with pytest.raises(TypeError, match=r"fun changes .*calls"):
        run(lambda x: 2 * inner(x), max_generations=1)


@pytest.mark.slow
def test_a_jitted_function_may_fill_a_cache(run):
    cache = {}
    fun = jax.jit(lambda x: bowl(x, cache.setdefault("center", 2.0)))
    np.testing.assert_allclose(run(fun).x, 2, atol=1e-3)


def test_a_jitted_function_sees_a_module_made_by_hand(run):
    config = types.ModuleType("config")
    fun = jax.jit(lambda x: bowl(x, config.center))
    for config.center in 1.0, 3.0:
        np.testing.assert_allclose(run(fun).x, config.center, atol=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.zeros(300_000),
        lambda: [0.0] * 5000,
        lambda: dict.fromkeys(range(5000), 0.0),
        lambda: [[0.0]] * 100,
    ],
)
def test_a_jitted_function_sees_one_change_in_large_data(run, make):
    data = make()
    fun = jax.jit(lambda x: bowl(x, float(np.sum(data[97]))))
    np.testing.assert_allclose(run(fun).x, 0, atol=1e-3)
    data[97] = [2.0] if isinstance(data[97], list) else 2.0
    np.testing.assert_allclose(run(fun).x, 2, atol=1e-3)


def test_a_jitted_function_sees_a_change_at_any_depth(run):
    innermost = nested = types.SimpleNamespace(center=1.0)
    vars(innermost)[0] = "a name from a table with numbered columns"
    for _ in range(15):
        nested = [nested]
    fun = jax.jit(lambda x: bowl(x, jax.tree.leaves(nested)[0].center))
    for innermost.center in 1.0, 3.0:
        np.testing.assert_allclose(run(fun).x, innermost.center, atol=1e-3)
    np.testing.assert_allclose(run(lambda x: bowl(x, innermost.center)).x, 3, atol=1e-3)


def test_a_sort_in_place_is_refused(run):
    def spread(x):
        x.sort()
        return (x[0] - 2) ** 2 + x[1] ** 2

    with pytest.raises(TypeError, match="change x in place"):
        run(spread)


def test_an_augmented_assignment_means_what_it_does_in_jax(run):
    start = np.zeros(2, np.float32)

    def fun(x):
        try:
            moved, position = x, start
            moved += 1
            position += x
            return bowl(moved) + bowl(x, 0) + bowl(position, 0)
        except ZeroDivisionError:
            return np.inf

    np.testing.assert_allclose(run(fun).x, 0, atol=1e-3)
    assert not start.any()
