import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Integer, Outcome, Real, Status, minimize, on_host
from jaxde._base import compat

BOX = [(-5, 5)] * 2
TIMES = 1.7e9 + np.arange(60.0)
JULIAN = 2460000.5 + (300 * np.arange(10)[:, None] + 0.01 * np.arange(6)[None]).ravel()
HEIGHTS = 2 * (TIMES - TIMES[0]) + 1


def bowl(x, center=1.0):
    return ((x - center) ** 2).sum()


def misfit(x, t, y):
    return jnp.mean((x[0] * (t - t[0]) + x[1] - y) ** 2)


@pytest.mark.slow
def test_a_fit_against_unix_times():
    result = minimize(misfit, [(-100, 100)] * 2, args=(TIMES, HEIGHTS))
    np.testing.assert_allclose(result.x, [2, 1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (misfit, (TIMES.astype(np.int64), HEIGHTS)),
        (lambda x, table: misfit(x, table[:, 0], table[:, 1]), (np.c_[TIMES, HEIGHTS],)),
        (lambda x, data: misfit(x, **data), ({"t": TIMES, "y": HEIGHTS},)),
        (lambda x: misfit(x, jnp.asarray(TIMES), HEIGHTS), ()),
        (lambda x, a, b: bowl(x, jnp.array([b - a, 1])), (1.7e9, 1.7e9 + 2)),
        (lambda x, c: bowl(x, c / 1e9), (np.array([2_000_000_000, 10**9]) * 1.0,)),
        (lambda x, c: bowl(x, c / 3e9), (np.array([6 * 10**9, 3 * 10**9]),)),
        (lambda x, c: bowl(x, jnp.array([c / 2**40, 1])), (2**41,)),
        (lambda x, n: bowl(x, n**2 / jnp.array([1.8e9, 4.9e9])), (np.array([60_000, 70_000]),)),
        (lambda x, t: bowl(x, 100 * jnp.array([t[2] - t[0], t[1] - t[0]])), (JULIAN,)),
        (lambda x, c: bowl(x, c / c[1]), (np.array([2e-60, 1e-60]),)),
        (
            lambda x, t: misfit(x, (t - t[0]) / np.timedelta64(1, "s"), HEIGHTS),
            (TIMES.astype("datetime64[s]"),),
        ),
    ],
)
def test_data_that_float32_cannot_hold(run, fun, args):
    np.testing.assert_allclose(run(fun, args=args).x, [2, 1], atol=1e-3)


@pytest.mark.slow
def test_large_integers_in_args(run):
    c = np.array([3_000_000_000, 5_000_000_000])

    def fun(x, c):
        return jnp.sum((x[0] - c / 1e9) ** 2)

    assert run(fun, [(-5, 5)], args=(c,)).x[0] == pytest.approx(4)
    assert run(fun, [(-5, 5)], args=(c,), dtype="float32").x[0] == pytest.approx(4, abs=1e-2)


@pytest.mark.slow
def test_an_integer_variable_whose_powers_need_64_bits(run):
    assert run(lambda n: jnp.abs(n**3 / 1e9 - 27), Integer(0, 5000)).x == 3000
    assert run(lambda n: (n**2 - 9) ** 2, Integer(0, 50)).x.dtype == np.int32


def test_a_function_for_float32_alone_gets_a_note(run):
    total, frame = jnp.zeros(()), pd.DataFrame({"a": np.zeros(2, np.float32)})

    def fills(x):
        frame.loc[:, "a"] = x

    with pytest.raises(TypeError) as raised:
        run(
            lambda x: jax.lax.while_loop(lambda a: a < 0, lambda a: x[0], total + jnp.float32(0)),
            dtype="float64",
        )
    assert "still float32" in "".join(raised.value.__notes__)
    with pytest.raises(TypeError) as raised:
        run(on_host(fills))
    assert 'pass dtype="float32"' in "".join(raised.value.__notes__)


@pytest.mark.slow
def test_the_other_entry_points_keep_unix_times(run):
    def costs(x, t, y):
        return misfit(x, t, y), bowl(x, 0)

    front = run.pareto(costs, BOX, args=(TIMES, HEIGHTS))
    assert front.x[0, 0] == pytest.approx(2, abs=0.05) and front.fun.dtype == np.float64
    assert (jaxde.pareto_front(front.state).fun == front.fun).all()
    options = {"args": (TIMES, HEIGHTS), "max_generations": 150, "trials": 2}
    swept = jaxde.stats.sweep(misfit, BOX, {"F": [0.5, 0.7]}, **options)
    np.testing.assert_allclose(swept.x - np.array([2, 1]), 0, atol=1e-3)
    with pytest.raises(ValueError, match=r"float32 cannot hold args\[0\].*enable_x64"):
        jaxde.step(run.algorithm, misfit, run.algorithm.init(0, BOX), (TIMES, HEIGHTS))
    jitted = jax.jit(lambda key: run(misfit, key=key, args=(TIMES, HEIGHTS)).x)(0)
    np.testing.assert_allclose(jitted, [2, 1], atol=1e-5)
    assert (jitted.shape, jitted.dtype) == ((2,), np.float32)


@pytest.mark.slow
def test_where_float32_has_to_stay_and_cannot_hold_the_problem_it_is_refused(run):
    options = {"max_generations": 1, "dtype": "float32"}
    with pytest.raises(ValueError, match=r"float32.*dtype"):
        run(misfit, args=(TIMES, HEIGHTS), **options)
    with pytest.raises(ValueError, match=r"float32 cannot hold args\[0\].*dtype"):
        run(lambda x, t: bowl(x, 100 * (t[1] - t[0])), args=(JULIAN,), **options)
    for times in TIMES, TIMES[0] + 60 * HEIGHTS:
        with pytest.raises(ValueError, match=r"rounding has taken.*dtype"):
            run(misfit, args=(jnp.array(times), HEIGHTS))
    moduli = jnp.full(3, 2.1e11)
    np.testing.assert_allclose(run(lambda x: bowl(x, moduli[0] / 1e11)).x, 2.1, atol=1e-3)
    for width in 1, 1000:
        with pytest.raises(ValueError, match=r"cannot hold the range.*dtype"):
            run(bowl, [(1e9, 1e9 + width)], **options)
    with pytest.raises(ValueError, match=r"result is rounded.*dtype"):
        jax.vmap(lambda key: run(bowl, [(1.7e9, 1.7e9 + 100)], key=key).x)(jnp.arange(1))
    with pytest.raises(ValueError, match="dtype must be"):
        run(bowl, dtype="float16")


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda fun: fun, on_host])
@pytest.mark.parametrize(
    ("space", "best"),
    [
        ([(1.7e9, 1.7e9 + 100)], 1.7e9 + 90),
        (Integer(3 * 10**9, 3 * 10**9 + 100), 3 * 10**9 + 90),
        (jaxde.Choice([1e9, 1e9 + 1, 1e9 + 2]), 1e9 + 1),
    ],
)
def test_a_range_far_from_zero(run, wrap, space, best):
    result = run(wrap(lambda x: bowl(x, best)), space)
    assert abs(result.x - best) < 1e-5 and result.message == "converged"


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_nothing_outside_the_range_as_typed_is_evaluated(run, dtype):
    seen, clipping = [], run.algorithm.replace(repair=jaxde.operators.clip)
    fun = on_host(lambda x: seen.append(x.astype(float)) or x[1] - x[0])
    run(
        fun, [(0, 0.1), (0.7, 1)], algorithm=clipping, x0=[0.1, 0.7], dtype=dtype, max_generations=9
    )
    assert 0.1 - 1e-8 < np.max(seen, axis=0)[0] <= 0.1
    assert 0.7 <= np.min(seen, axis=0)[1] < 0.7 + 1e-7


@pytest.mark.slow
def test_the_host_keeps_float64_costs():
    fun = on_host(lambda x: 1e9 + bowl(x))
    result = minimize(fun, BOX)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    assert result.message == "converged"
    result = minimize(fun, BOX, target=1e9 + 1e-3)
    assert result.message == "reached the target" and bowl(result.x) <= 1.001e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "space", "options", "best"),
    [
        (lambda x: 1e9 + bowl(x), BOX, {}, 1),
        (lambda x: 3e4 + bowl(x), BOX, {}, 1),
        (lambda x: 1e9 + 20 * bowl(x), BOX, {"target": 1e9 + 1e-3}, 1),
        (lambda x: 1e9 + bowl(x), BOX, {"max_generations": 90, "trials": 12}, 1),
        (lambda x: (1e9 + bowl(x)) - 1e9, BOX, {}, 1),
        (lambda x: 1e7 * (x[0] - 1) ** 2 + (x[1] - 1) ** 2 + 1e6, BOX, {}, 1),
        (lambda x: (x[0] - 3.3e-20) ** 2, [(1e-20, 1e-19)], {}, 3.3e-20),
        (lambda x: bowl(x + 10) ** 30, BOX, {}, -5),
    ],
)
def test_costs_that_float32_cannot_tell_apart_get_float64(run, fun, space, options, best):
    result = run(fun, space, **options)
    np.testing.assert_allclose(result.x, best, rtol=1e-2)
    assert np.all(result.success) and result.x.dtype == np.float64


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x: 1e9 + bowl(x), {"dtype": "float32"}),
        (lambda x: 1e12 + bowl(x), {"dtype": "float32", "trials": 2}),
        (lambda x: (300 + bowl(x)).astype(jnp.bfloat16), {}),
        (lambda x: (900 + bowl(x.astype(jnp.float16))).astype(float), {}),
        (on_host(lambda x: 1e9 + 20 * bowl(jnp.asarray(x))), {}),
        (on_host(lambda x: 1e17 + 20 * bowl(x)), {}),
        (on_host(lambda x: 1e12 + bowl(x.astype(np.float32))), {"max_generations": 5}),
    ],
)
def test_where_no_wider_type_can_be_had_they_are_no_success(run, fun, options):
    result = run(fun, **options)
    for message in np.ravel(result.message):
        assert "cannot tell" in message and "converged" not in message
    assert not np.any(result.success)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_plateau_under_a_transformation(run, transform):
    def solve(center, **options):
        return run(lambda x: 1e12 + 100 * bowl(x, center), [(-5, 5), (0, 0.1)], **options)

    result = transform(solve)(jnp.full(2, 3.0))
    x = np.asarray(result.x, float).reshape(-1, 2)
    np.testing.assert_allclose(x[0], [3, 0.1], atol=1e-2)
    assert result.success.all() and result.x.dtype == np.float32 and x.max(axis=0)[1] <= 0.1
    assert not transform(lambda c: solve(c, dtype="float32").success)(jnp.ones(2)).any()


@pytest.mark.slow
def test_a_warm_start_from_a_converged_state_is_no_failure(run):
    def fun(x):
        return 10 + bowl(x)

    state = run(fun).state
    for start in state, np.asarray(state.population):
        result = jax.jit(lambda start: run(fun, x0=start))(start)
        assert result.success and result.message == "converged"
    assert run(fun, x0=state, max_generations=1).success


def test_dates_that_the_callers_jit_has_rounded_are_no_success(run):
    solve = jax.jit(lambda t: run(misfit, args=(t, 10 * HEIGHTS - 9)).success)
    assert not solve(TIMES[0] + 10 * np.arange(60.0))
    assert solve(10 * np.arange(60.0))


def test_complex_data_that_a_jitted_function_has_seen_in_32_bits(run):
    weights = np.array([1 + 1j, 2j])
    fun = jax.jit(lambda x: 1e9 + jnp.sum(jnp.abs(weights * (x - 1)) ** 2))
    fun(np.zeros(2))
    np.testing.assert_allclose(run(fun).x, 1, atol=1e-2)


def test_a_fixed_key_draws_what_it_does_in_float32(run):
    def fun(x):
        return bowl(x, jax.random.normal(jax.random.key(1), (2,)))

    np.testing.assert_allclose(run(fun).x, jax.random.normal(jax.random.key(1), (2,)), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "space"),
    [
        (lambda x: 10 + bowl(x), BOX),
        (lambda x: 1 + (x[0] - 1) ** 2, BOX),
        (lambda x: 1 + (x[0] * x[1] - 1) ** 2, BOX),
        (lambda x: 3 + (x[0] ** 2 - 4) ** 2 + x[1] ** 2, BOX),
        (lambda x: 1000 + x[0] + x[1], BOX),
        (lambda x: 1e5 + jnp.floor(x).sum(), BOX),
        (lambda x: 1e20 * bowl(x), BOX),
        (lambda x: 1e20 * jnp.maximum(bowl(x), jnp.finfo(x.dtype).tiny) + 0 * x[0], BOX),
        (lambda x: jnp.where(x[0] > 4, 1e30, bowl(x)), BOX),
        (lambda x: Outcome(0.0, inequality=bowl(x) - 1), BOX),
        (lambda x: bowl(x, 2003.7), [(2000, 2010)]),
        (lambda x: jnp.mean((x[0] - np.linspace(290, 300, 999)) ** 2), [(0, 400)]),
        (lambda x: jnp.mean((x[0] * np.diff(np.linspace(0, 9, 99)) - 0.1) ** 2), [(0, 4)]),
    ],
)
def test_an_ordinary_problem_stays_in_float32_and_gets_no_alarm(run, fun, space):
    result = run(fun, space)
    assert result.message == "converged" and result.success and result.x.dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [None, jaxde.DE(), jaxde.SHADE(population_size=30)])
def test_a_vast_range_does_not_end_the_search_early(algorithm):
    result = minimize(bowl, [(-1e18, 1e18)] * 2, algorithm=algorithm)
    assert result.fun < 1 or result.status != Status.CONVERGED
    assert algorithm is not None or result.fun < 1


@pytest.mark.slow
@pytest.mark.parametrize("where", ["compiled", "float32", "host"])
def test_any_offsets_and_scales_give_the_right_answer_or_say_why_not(where):
    def cost(x, low, width, best, level, scale):
        return level + scale * (((x - low) / width - best) ** 2).sum()

    rng, right = np.random.default_rng(12), 0
    for _ in range(25 if where == "host" else 60):
        width = 10 ** rng.uniform(-20, 20, 2)
        low = width * rng.choice([0, -1, 1], 2) * 10 ** rng.uniform(-1, rng.choice([2, 15]), 2)
        scale = 10 ** rng.uniform(-20, 20)
        level = rng.choice([0, -1, 1]) * scale * 10 ** rng.uniform(-3, rng.choice([8, 20]))
        best = rng.uniform(0.1, 0.9, 2)
        options = {"args": (low, width, best, level, scale), "key": int(rng.integers(1000))}
        options |= {"dtype": "float32"} if where == "float32" else {}
        fun = on_host(cost) if where == "host" else cost
        try:
            result = minimize(fun, Real(low, low + width), **options)
        except ValueError as error:
            assert "offset" in str(error) or "Rescale" in str(error)
            continue
        error = np.abs((np.asarray(result.x, float) - low) / width - best).max()
        is_told = not result.success or "dtype" in result.message
        assert error < (1e-2 if where == "float32" else 3e-3) or is_told, (options, result)
        right += error < 3e-3
    assert right >= 8


@pytest.mark.slow
def test_a_float64_result_stays_usable_without_x64(run, tmp_path):
    def fun(p):
        return Outcome(bowl(p["t"], 1.7e9 + 90) + p["n"], aux=p["t"])

    space = {"t": Real(1.7e9, 1.7e9 + 100), "n": Integer(0, 3)}
    options = {"trials": 3, "history": True, "dtype": "float64"}
    result = run(fun, space, max_generations=60, callback=lambda r: r.x["t"][0] < 0, **options)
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
    longer = run(fun, space, state=state, max_generations=80)
    unbroken = run(fun, space, max_generations=80, **options)
    np.testing.assert_allclose(longer.x["t"] - 1.7e9, unbroken.x["t"] - 1.7e9, atol=1e-4)
    x, asked = run.algorithm.ask(best.state)
    told = run.algorithm.tell(asked, Outcome((x["t"] - 1.7e9 - 90) ** 2, aux=x["t"]))
    assert jaxde.step(run.algorithm, fun, told).x["t"] - 1.7e9 == pytest.approx(90, abs=0.1)


@pytest.mark.slow
def test_ask_and_tell_follow_the_precision_of_init(run):
    with compat.enable_x64():
        state = run.algorithm.init(0, BOX)
    buffer = jaxde.Buffer(run.algorithm, state)
    for _ in range(800):
        ticket, x = buffer.ask()
        buffer.tell(ticket, 1e9 + bowl(x))
    np.testing.assert_allclose(buffer.state.x, 1, atol=1e-2)


@pytest.mark.slow
def test_float32_can_be_asked_for_under_x64(run, x64):
    assert run(bowl, args=(jnp.ones(2),), dtype=np.float32).x.dtype == np.float32


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"space": Real(0, 1, 2), "x0": np.ma.array([0.5, 0.5], mask=[0, 1])}, "masked"),
        ({"space": np.ma.masked_equal([(0, 1), (0, 9)], 9)}, "masked"),
        ({"space": [tuple(np.array(["2020", "2021"], "datetime64[D]"))]}, "origin and a unit"),
        ({"space": [tuple(pd.to_datetime(["2020", "2021"]))]}, "origin and a unit"),
        ({"space": np.array([(0, 1 + 1j)])}, "pair"),
        ({"args": (np.ma.masked_equal([1.0, 9.0], 9),)}, r"args\[0\] has masked"),
        ({"x0": [2**32 + 1, 0]}, "x0 must lie in the space"),
        ({"x0": np.array([1j, 0])}, "x0 must be made of numbers"),
        ({"target": np.timedelta64(1, "s")}, "target must be one number"),
    ],
)
def test_what_a_conversion_would_change_is_refused(run, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(bowl, **options)


def undefined_on_the_left(x):
    return np.ma.masked if x[0] < 0 else 1 + bowl(x)


@pytest.mark.slow
def test_a_masked_cost_is_the_worst(run):
    def rows(x):
        return np.ma.masked_where(x[:, 0] < 0, 1 + ((x - 1) ** 2).sum(axis=1))

    def limited(x):
        return Outcome(x[0], inequality=np.ma.masked if x[0] < 1 else -1.0)

    for fun in undefined_on_the_left, jaxde.batched(rows), limited:
        assert run(on_host(fun), max_generations=60).x[0] == pytest.approx(1, abs=1e-2)
    front = run.pareto(on_host(lambda x: (undefined_on_the_left(x), x[1])), BOX)
    assert (front.x[front.mask, 0] >= 0).all()

    x, state = run.algorithm.ask(run.algorithm.init(0, BOX))
    x = np.asarray(x)
    for costs in rows(x), [undefined_on_the_left(point) for point in x]:
        assert (np.isinf(run.algorithm.tell(state, costs).costs) == (x[:, 0] < 0)).all()
    buffer = jaxde.Buffer(run.algorithm, run.algorithm.init(0, BOX))
    buffer.tell(buffer.ask()[0], np.ma.masked)
    assert buffer.state.fun == np.inf
