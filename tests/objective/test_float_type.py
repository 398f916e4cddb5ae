"""A run is in float64 if float32 cannot hold its data, its bounds or its integers."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Integer, Outcome, Real, noisy, on_host
from jaxde._base import compat, precision

BOX = [(-5, 5)] * 2
TIMES = 1.7e9 + np.arange(60.0)
JULIAN = 2460000.5 + (300 * np.arange(10)[:, None] + 0.01 * np.arange(6)[None]).ravel()
HEIGHTS = 2 * (TIMES - TIMES[0]) + 1
RNG = np.random.default_rng(0)
LENGTHS = RNG.uniform(5, 40, 50)
WEIGHTS = np.array([8, 9, 7]) * 10**8
PRICES = jnp.array([25_000, 60_000])


def bowl(x, center=1.0):
    return ((x - center) ** 2).sum()


def misfit(x, t, y):
    return jnp.mean((x[0] * (t - t[0]) + x[1] - y) ** 2)


def span_misfit(x, start, end):
    return jnp.mean((x[0] * (end - start) + x[1] - (2 * LENGTHS + 1)) ** 2)


@pytest.mark.slow
def test_a_fit_against_unix_times(quick):
    for times in TIMES, TIMES.astype(np.int64):
        result = quick(misfit, [(-100, 100)] * 2, args=(times, HEIGHTS))
        np.testing.assert_allclose(result.x, [2, 1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda x: misfit(x, jnp.asarray(TIMES), HEIGHTS), ()),
        (lambda x, c: bowl(x, c / 3e9), (np.array([6 * 10**9, 3 * 10**9]),)),
        (lambda x, c, d: bowl(x, jnp.array([c / 2**40, d / 2**40])), (2**41, 2**40)),
        (
            lambda x, t: misfit(x, (t - t[0]) / np.timedelta64(1, "s"), HEIGHTS),
            (TIMES.astype("datetime64[s]"),),
        ),
    ],
)
def test_data_that_float32_cannot_hold_arrive_unchanged(quick, fun, args):
    np.testing.assert_allclose(quick(fun, args=args).x, [2, 1], atol=1e-3)


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda x, table: misfit(x, table[:, 0], table[:, 1]), (np.c_[TIMES, HEIGHTS],)),
        (lambda x, a, b: bowl(x, b - a), (1.7e9, 1.7e9 + 2)),
        (lambda x, data: misfit(x, **data), ({"t": TIMES, "y": HEIGHTS},)),
        (lambda x, n: bowl(x, n**2 / jnp.array([1.8e9, 4.9e9])), (np.array([60_000, 70_000]),)),
        (lambda x, t: bowl(x, 100 * jnp.array([t[2] - t[0], t[1] - t[0]])), (JULIAN,)),
        (lambda x, c: bowl(x, c / c[1]), (np.array([2e-60, 1e-60]),)),
        (lambda x: bowl(x + 10) ** 30, ()),
    ],
)
def test_they_are_found_in_any_form(type_of, fun, args):
    assert type_of(fun, args=args) == np.float64


@pytest.mark.parametrize(
    ("fun", "space"),
    [
        (lambda x: bowl(x, np.array([2e9, 1e9]) / 1e9), BOX),
        (lambda x: jnp.mean((x[0] - np.linspace(290, 300, 999)) ** 2), [(0, 400)]),
        (lambda x: jnp.mean((x[0] * np.diff(np.linspace(0, 9, 99)) - 0.1) ** 2), [(0, 4)]),
        (lambda x: 1e20 * jnp.maximum(bowl(x), jnp.finfo(x.dtype).tiny) + 0 * x[0], BOX),
        (lambda n: (n**2 - 9) ** 2, Integer(0, 50)),
    ],
)
def test_ordinary_data_and_small_integers_stay_in_float32(type_of, fun, space):
    assert type_of(fun, space) == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("years", [3, 40])
def test_starts_and_ends_that_span_years(quick, type_of, years):
    start = 1.7e9 - np.linspace(0, years * 3.15e7, 50)
    end = start + LENGTHS
    np.testing.assert_allclose(quick(span_misfit, args=(start, end)).x, [2, 1], atol=1e-3)
    table = np.c_[end, LENGTHS, start]
    assert type_of(lambda x, t: span_misfit(x, t[:, 2], t[:, 0]), args=(table,)) == np.float64
    assert type_of(lambda x: span_misfit(x, jnp.asarray(start), jnp.asarray(end))) == np.float64
    with pytest.raises(ValueError, match=r"float32 cannot hold args\[0\].*dtype"):
        quick(span_misfit, args=(start, end), dtype="float32")


def test_a_long_simulator_is_judged_by_its_data(type_of):
    start = np.linspace(2.45e6, 2.46e6, 50)
    end = np.r_[np.nan, (start + LENGTHS / 100)[1:]]

    def fun(x, start, end):
        return span_misfit(x, start, end) + jnp.sin(jnp.arange(2e6) * x[0])[1]

    assert type_of(fun, args=(start, end)) == np.float64
    assert type_of(lambda x: fun(x, start, end + x[0])) == np.float64
    assert type_of(fun, args=(LENGTHS, 2 * LENGTHS)) == np.float32


def test_ordinary_tables_lose_nothing():
    t = np.linspace(0, 100, 200)
    tables = {
        "bumps": np.exp(-((t[None] - t[::4, None]) ** 2) / 8),
        "decays": np.exp(-t[:50, None]) * np.sin(t)[None],
        "random": RNG.normal(1000, 100, (150, 200)),
        "t": t,
        "t again": t / 7 * 7,
        "t with noise": t + RNG.normal(0, 0.01, 200),
        "absent": np.full(200, np.nan),
    }
    assert precision.first_loss(tables) is None


@pytest.mark.slow
def test_large_integers_in_args_do_not_wrap_round_in_float32(quick):
    c = np.array([3_000_000_000, 5_000_000_000])
    result = quick(lambda x, c: bowl(x, c / 1e9), args=(c,), dtype="float32")
    np.testing.assert_allclose(result.x, [3, 5], atol=1e-2)


@pytest.mark.slow
def test_an_integer_variable_whose_powers_need_64_bits(quick):
    assert quick(lambda n: jnp.abs(n**3 / 1e9 - 27), Integer(0, 5000)).x == 3000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "space"),
    [
        (lambda n: -jnp.prod(n), Integer(90, 100, shape=5)),
        (lambda n: jnp.abs(2**n - 1e12), Integer(0, 50)),
        (lambda n: -jnp.dot(PRICES, n), Integer(0, 10**5, shape=2)),
        (lambda n: -jnp.sum(n + 10**9), Integer(0, 3 * 10**6, shape=3)),
        (lambda n: -jax.lax.fori_loop(0, 4, lambda _, p: p * n, n), Integer(0, 100)),
        (
            noisy(lambda n, key: jax.random.normal(key) + jnp.sum(WEIGHTS, where=n > 0)),
            Integer(0, 1, 3),
        ),
        (noisy(lambda n, key: jax.random.normal(key) - PRICES[0] * n), Integer(0, 10**5)),
    ],
)
def test_so_do_products_and_sums_that_overflow(type_of, fun, space):
    assert type_of(fun, space) == np.float64


def test_an_overflow_is_refused_in_float32_and_small_products_stay_there(quick, type_of):
    def revenue(n):
        return -jnp.sum(PRICES * n)

    with pytest.raises(ValueError, match="float32 cannot hold what fun computes"):
        quick(revenue, Integer(0, 10**5, shape=2), dtype="float32")
    assert type_of(revenue, Integer(0, 100, shape=2)) == np.float32


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "best", "wrap"),
    [
        ([(1.7e9, 1.7e9 + 100)] * 2, 1.7e9 + 90, on_host),
        ([(1.7e9, 1.7e9 + 100)] * 2, 1.7e9 + 90, None),
        (Integer(3 * 10**9, 3 * 10**9 + 100), 3 * 10**9 + 90, on_host),
        (Integer(3 * 10**9, 3 * 10**9 + 100), 3 * 10**9 + 90, None),
        (jaxde.Choice([1e9, 1e9 + 1, 1e9 + 2]), 1e9 + 1, None),
    ],
)
def test_a_range_far_from_zero(quick, space, best, wrap):
    def fun(x):
        return bowl(x, best)

    result = quick(wrap(fun) if wrap else fun, space)
    assert np.all(abs(result.x - best) < 1e-5) and result.message == "converged"


def test_a_function_for_float32_alone_gets_a_note(quick):
    total, frame = jnp.zeros(()), pd.DataFrame({"a": np.zeros(2, np.float32)})

    def fills(x):
        frame.loc[:, "a"] = x

    with pytest.raises(TypeError) as raised:
        quick(
            lambda x: jax.lax.while_loop(lambda a: a < 0, lambda a: x[0], total + jnp.float32(0)),
            dtype="float64",
        )
    assert "still float32" in "".join(raised.value.__notes__)
    with pytest.raises(TypeError) as raised:
        quick(on_host(fills))
    assert 'pass dtype="float32"' in "".join(raised.value.__notes__)


@pytest.mark.slow
def test_the_other_entry_points_keep_unix_times(quick):
    options = {"args": (TIMES, HEIGHTS), "max_generations": 150, "trials": 2}
    swept = jaxde.stats.sweep(misfit, BOX, {"F": [0.5, 0.7]}, **options)
    np.testing.assert_allclose(swept.x - np.array([2, 1]), 0, atol=1e-3)
    with pytest.raises(ValueError, match=r"float32 cannot hold args\[0\].*enable_x64"):
        jaxde.step(quick.algorithm, misfit, quick.algorithm.init(0, BOX), (TIMES, HEIGHTS))


@pytest.mark.slow
def test_where_float32_has_to_stay_and_cannot_hold_the_problem_it_is_refused(quick, type_of):
    options = {"max_generations": 1, "dtype": "float32"}
    with pytest.raises(ValueError, match=r"float32.*dtype"):
        quick(misfit, args=(TIMES, HEIGHTS), **options)
    with pytest.raises(ValueError, match=r"float32 cannot hold args\[0\].*dtype"):
        quick(lambda x, t: bowl(x, 100 * (t[1] - t[0])), args=(JULIAN,), **options)
    for times in TIMES, TIMES[0] + 60 * HEIGHTS:
        with pytest.raises(ValueError, match=r"rounding has taken.*dtype"):
            quick(misfit, args=(jnp.array(times), HEIGHTS))
    moduli = jnp.full(3, 2.1e11)
    assert type_of(lambda x: bowl(x, moduli[0] / 1e11)) == np.float32
    for width in 1, 1000:
        with pytest.raises(ValueError, match=r"cannot hold the range.*dtype"):
            quick(bowl, [(1e9, 1e9 + width)], **options)
    with pytest.raises(ValueError, match=r"result is rounded.*dtype"):
        jax.vmap(lambda key: quick(bowl, [(1.7e9, 1.7e9 + 100)], key=key).x)(jnp.arange(1))
    with pytest.raises(ValueError, match="dtype must be"):
        quick(bowl, dtype="float16")


@pytest.mark.slow
def test_dates_that_the_callers_jit_has_rounded_are_no_success(quick):
    solve = jax.jit(lambda t: quick(misfit, args=(t, 10 * HEIGHTS - 9)).success)
    assert not solve(TIMES[0] + 10 * np.arange(60.0))
    assert solve(10 * np.arange(60.0))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_nothing_outside_the_range_as_typed_is_evaluated(quick, dtype):
    seen, clipping = [], quick.algorithm.replace(repair=jaxde.operators.clip)
    fun = on_host(lambda x: seen.append(x.astype(float)) or x[1] - x[0])
    quick(
        fun, [(0, 0.1), (0.7, 1)], algorithm=clipping, x0=[0.1, 0.7], dtype=dtype, max_generations=9
    )
    assert 0.1 - 1e-8 < np.max(seen, axis=0)[0] <= 0.1
    assert 0.7 <= np.min(seen, axis=0)[1] < 0.7 + 1e-7


def test_a_fixed_key_draws_what_it_does_in_float32(type_of):
    assert type_of(lambda x: bowl(x, jax.random.normal(jax.random.key(1), (2,)))) == np.float32


@pytest.mark.slow
def test_a_float64_result_stays_usable_without_x64(quick, tmp_path):
    def fun(p):
        return Outcome(bowl(p["t"], 1.7e9 + 90) + p["n"], aux=p["t"])

    space = {"t": Real(1.7e9, 1.7e9 + 100), "n": Integer(0, 3)}
    options = {"trials": 3, "history": True, "dtype": "float64"}
    result = quick(fun, space, max_generations=60, callback=lambda r: r.x["t"][0] < 0, **options)
    assert not compat.is_x64() and "trials: 3" in repr(result)
    best = result.best()
    assert best.fun.block_until_ready() == result.fun.block_until_ready().min()
    assert result.fun.at[0].set(2.0)[0] == 2 and type(result.fun + 1) is np.ndarray
    assert type(pickle.loads(pickle.dumps(result.fun))) is np.ndarray
    assert json.loads(json.dumps(best.fun)) == pickle.loads(pickle.dumps(best)).fun
    assert (
        jax.jit(lambda result: result.fun + result.aux[0])(result).dtype
        == jax.jit(abs)(best.fun).dtype
    )
    for t in best.x["t"], best.aux, best.state.x["t"], best.state.population["t"].mean():
        assert t - 1.7e9 == pytest.approx(90, abs=0.1)
    assert jaxde.stats.diversity(result).max() < 0.2
    assert jaxde.stats.p_measure(result.population["t"][..., None]).max() < 1

    jaxde.save(tmp_path / "state.npz", result.state)
    state = jaxde.load(tmp_path / "state.npz")
    longer = quick(fun, space, state=state, max_generations=80)
    unbroken = quick(fun, space, max_generations=80, **options)
    np.testing.assert_allclose(longer.x["t"] - 1.7e9, unbroken.x["t"] - 1.7e9, atol=1e-4)


@pytest.mark.slow
def test_ask_tell_and_step_follow_the_precision_of_init(quick):
    algorithm, cost = quick.algorithm, lambda x: 1e9 + ((x - 1) ** 2).sum(axis=-1)
    with compat.enable_x64():
        state = algorithm.init(0, BOX)
    buffer = jaxde.Buffer(algorithm, state)
    ticket, x = buffer.ask()
    buffer.tell(ticket, cost(x))
    x, asked = algorithm.ask(state)
    for after in buffer.state, algorithm.tell(asked, cost(x)), jaxde.step(algorithm, cost, state):
        assert after.x.dtype == np.float64
        assert after.fun - 1e9 == pytest.approx(bowl(after.x), abs=1e-6)


def test_float32_can_be_asked_for_under_x64(type_of, x64):
    assert type_of(bowl, args=(jnp.ones(2),), dtype=np.float32) == np.float32
