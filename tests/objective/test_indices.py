"""JAX reads the nearest entry for an index beyond an array. A run that does so is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde

TABLE = jnp.array([9.0, 4.0, 2.0, 1.0])


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def simulate(start):
    return jax.lax.fori_loop(0, 10**6, lambda _, y: y + 1e-7 * jnp.sin(y), start)


@pytest.mark.versions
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
def test_an_index_beyond_the_variables_is_refused(quick, fun, dtype):
    with pytest.raises(IndexError, match=r"fun (reads|indexes) .* at .*test_indices\.py"):
        jax.eval_shape(lambda: quick(fun, dtype=dtype).x)


@pytest.mark.slow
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
def test_an_integer_that_runs_past_its_table_is_refused(quick, type_of, fun):
    with pytest.raises(IndexError, match=r"beyond an array.*includes n"):
        quick(fun, jaxde.Integer(0, 4, shape=2))
    type_of(fun, jaxde.Integer(0, 3, shape=2), dtype="float32")


def test_so_it_is_under_jit_unless_the_index_depends_on_what_is_hidden(quick):
    def solve(fun):
        return jax.eval_shape(lambda a: quick(fun, jaxde.Integer(0, 4), args=(a,)).x, TABLE)

    with pytest.raises(IndexError, match="beyond an array"):
        solve(lambda k, table: table[k])
    assert solve(lambda k, steps: TABLE[(k / steps[0]).astype(int)]).shape == ()


@pytest.mark.versions
@pytest.mark.parametrize("loop", ["fori_loop", "scan"])
def test_a_counter_that_runs_past_its_array_in_a_long_loop_is_refused(quick, type_of, loop):
    rain = jnp.linspace(1, 2, 2000)

    def simulator(read):
        def fun(x):
            def step(i, levels):
                return 0.5 * levels + read(i) * x[0]

            if loop == "fori_loop":
                return jax.lax.fori_loop(0, 2000, step, jnp.zeros(300)).mean()
            days = jnp.arange(2000)
            return jax.lax.scan(lambda y, i: (step(i, y), None), jnp.zeros(300), days)[0].mean()

        return fun

    with pytest.raises(IndexError, match="beyond an array"):
        quick(simulator(lambda i: rain[i + 1]))
    type_of(simulator(lambda i: rain[i]))
    type_of(simulator(lambda i: jnp.where(i < 1999, rain[i + 1], 0)))


def test_indices_are_judged_anew_for_each_space(quick, type_of):
    def fun(x):
        return bowl(x[2]) + bowl(x[-3])

    type_of(fun, [(-5, 5)] * 3, dtype="float32")
    with pytest.raises(IndexError, match=r"fun (reads|indexes)"):
        quick(fun)


@pytest.mark.slow
def test_padded_and_computed_indices_are_no_fault(quick):
    padded = np.array([0, 1, 2])

    def fun(x):
        nearest = x.at[jnp.argmax(x) + 5].get(mode="clip")
        window = jax.lax.dynamic_slice(jnp.tile(x, 2), (7,), (2,))
        masked = jnp.where(padded < 2, x[padded], 1), (padded < 2) * (x[padded] - 1) + 1
        return sum(map(bowl, (*masked, x[jnp.argmax(x)], nearest, window)))

    np.testing.assert_allclose(quick(fun, dtype="float32").x, 1, atol=1e-3)


@pytest.mark.slow
def test_an_index_that_is_beyond_only_at_the_answer_is_refused(quick):
    table, space = jnp.linspace(9, 1, 80), jaxde.Integer(0, 40, 2)
    with pytest.raises(IndexError, match="beyond an array"):
        quick(lambda k: table[k[1] - k[0] + 40] + 1e-3 * k[0] - 1e-3 * k[1], space)


@pytest.mark.slow
def test_a_write_that_is_asked_to_drop_is_no_fault(quick):
    def load(k):
        counts = jnp.bincount(k, length=4)
        return jnp.zeros(4).at[k].add(TABLE[:2], mode="drop").max() + counts.sum()

    assert quick(load, jaxde.Integer(0, 4, shape=2)).x.tolist() == [4, 4]
