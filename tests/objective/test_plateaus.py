"""Costs that rounding has levelled get float64, or are no success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Outcome, Real, Status, noisy, on_host

BOX = [(-5, 5)] * 2


def bowl(x, level=0.0, scale=1.0, center=1.0):
    return level + scale * ((x - center) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "space", "options", "best"),
    [
        (lambda x: bowl(x, 1e9), BOX, {}, 1),
        (lambda x: bowl(x, 3e4), BOX, {}, 1),
        (lambda x: bowl(x, 1e9, 20), BOX, {"target": 1e9 + 1e-3, "trials": 12}, 1),
        (lambda x: bowl(x, 1e9) - 1e9, BOX, {}, 1),
        (lambda x: 1e7 * (x[0] - 1) ** 2 + (x[1] - 1) ** 2 + 1e6, BOX, {}, 1),
        (lambda x: bowl(x, center=3.3e-20), [(1e-20, 1e-19)] * 2, {}, 3.3e-20),
        (lambda x: bowl(x + 10) ** 30, BOX, {}, -5),
    ],
)
def test_costs_that_float32_cannot_tell_apart_get_float64(quick, fun, space, options, best):
    result = quick(fun, space, **options)
    np.testing.assert_allclose(result.x, best, rtol=1e-2)
    assert np.all(result.success) and result.x.dtype == np.float64


@pytest.mark.slow
def test_one_of_several_costs_that_float32_levels(quick):
    def solve(scale):
        return quick.pareto(lambda x: (1e9 + scale * x[0] ** 2, (x[0] - 2) ** 2), [(-5, 5)])

    result = solve(1.0)
    np.testing.assert_allclose(np.sort(result.x[result.mask, 0])[[0, -1]], [0, 2], atol=0.05)
    assert solve(0.0).success


def test_the_host_keeps_float64_costs(quick):
    fun = on_host(lambda x: bowl(x, 1e9))
    result = quick(fun)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    assert result.message == "converged"
    result = quick(fun, target=1e9 + 1e-3)
    assert result.message == "reached the target" and bowl(result.x) <= 1.001e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x: bowl(x, 1e9), {"dtype": "float32"}),
        (lambda x: bowl(x, 1e12), {"dtype": "float32", "trials": 2}),
        (lambda x: bowl(x, 300).astype(jnp.bfloat16), {}),
        (lambda x: bowl(x.astype(jnp.float16), 900).astype(float), {}),
        (lambda x: bowl(x, -3e11, 1e-9), {}),
        (lambda x: Outcome(bowl(x, -3e11, 1e-9), inequality=x[0]), {}),
        (on_host(lambda x: bowl(x.astype(np.float32), 1e9, 20)), {}),
        (on_host(lambda x: bowl(x, 1e17, 20)), {}),
        (on_host(lambda x: bowl(x.astype(np.float32), 1e12)), {}),
    ],
)
def test_where_no_wider_type_can_be_had_they_are_no_success(quick, fun, options):
    result = quick(fun, **options)
    for message in np.ravel(result.message):
        assert "cannot tell" in message and "converged" not in message
    assert not np.any(result.success)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_plateau_under_a_transformation(quick, transform):
    def solve(center, **options):
        return quick(lambda x: bowl(x, 1e12, 100, center), [(-5, 5), (0, 0.1)], **options)

    result = transform(solve)(jnp.full(2, 3.0))
    x = np.asarray(result.x, float).reshape(-1, 2)
    np.testing.assert_allclose(x[0], [3, 0.1], atol=1e-2)
    assert result.success.all() and result.x.dtype == np.float32 and x.max(axis=0)[1] <= 0.1
    if transform is jax.jit:
        assert not jax.jit(lambda c: solve(c, dtype="float32").success)(jnp.ones(2))


def cancelled(x, offset, steps):
    """A bowl behind an offset that cancels; or a staircase, with or without the offset."""
    height = jnp.where(steps > 0, jnp.floor(bowl(x)), bowl(x))
    return 0.3 * ((offset + height) - offset)


@pytest.mark.slow
@pytest.mark.versions
def test_an_offset_that_jit_hides_and_that_cancels_is_no_success(quick):
    solve = jax.jit(jax.vmap(lambda *args: quick(cancelled, args=args)))
    result = solve(jnp.array([1e7, 1.0, 1e7, 1.0]), jnp.array([0.0, 0, 1, 1]))
    assert result.success.tolist() == [False, True, True, True]
    assert "cannot tell" in result.message[0]


@pytest.mark.slow
def test_in_a_noisy_objective_it_gets_float64_and_a_staircase_does_not(quick):
    @noisy
    def fun(x, key, steps):
        return cancelled(x, 1e7, steps) + 1e-4 * jax.random.normal(key)

    smooth, stairs = (quick(fun, args=(steps,), max_generations=100) for steps in (0.0, 1.0))
    np.testing.assert_allclose(smooth.x, 1, atol=0.1)
    assert smooth.success and smooth.x.dtype == np.float64
    assert stairs.success and stairs.x.dtype == np.float32


@pytest.mark.slow
def test_a_warm_start_from_a_converged_state_is_no_failure(quick):
    def fun(x):
        return bowl(x, 10)

    state = quick(fun).state
    for start in state, np.asarray(state.population):
        result = jax.jit(lambda start: quick(fun, x0=start))(start)
        assert result.success and result.message == "converged"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "space"),
    [
        (lambda x: bowl(x, 10), BOX),
        (lambda x: bowl(x, scale=1e20), BOX),
        (lambda x: bowl(x, center=2003.7), [(2000, 2010)] * 2),
        (lambda x: 1 + (x[0] - 1) ** 2, BOX),
        (lambda x: 1 + (x[0] * x[1] - 1) ** 2, BOX),
        (lambda x: 3 + (x[0] ** 2 - 4) ** 2 + x[1] ** 2, BOX),
        (lambda x: 1000 + x[0] + x[1], BOX),
        (lambda x: 1e5 + jnp.floor(x).sum(), BOX),
        (lambda x: 1e20 * jnp.maximum(bowl(x), jnp.finfo(x.dtype).tiny) + 0 * x[0], BOX),
        (lambda x: jnp.where(x[0] > 4, 1e30, bowl(x)), BOX),
        (lambda x: Outcome(0.0, inequality=bowl(x) - 1), BOX),
    ],
)
def test_an_ordinary_problem_stays_in_float32_and_gets_no_alarm(quick, fun, space):
    result = quick(fun, space)
    assert result.message == "converged" and result.success and result.x.dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [None, jaxde.DE(population_size=20, F=(0.4, 0.9))])
def test_a_vast_range_does_not_end_the_search_early(algorithm):
    result = jaxde.minimize(bowl, [(-1e18, 1e18)] * 2, algorithm=algorithm)
    assert result.fun < 1 or result.status != Status.CONVERGED
    assert algorithm is not None or result.fun < 1


@pytest.mark.slow
@pytest.mark.parametrize("where", ["compiled", "float32", "host"])
def test_any_offsets_and_scales_give_the_right_answer_or_say_why_not(quick, where):
    def cost(x, low, width, best, level, scale):
        return bowl((x - low) / width, level, scale, best)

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
            result = quick(fun, Real(low, low + width), **options)
        except ValueError as error:
            assert "offset" in str(error) or "Rescale" in str(error)
            continue
        error = np.abs((np.asarray(result.x, float) - low) / width - best).max()
        is_told = not result.success or "dtype" in result.message
        assert error < (1e-2 if where == "float32" else 3e-3) or is_told, (options, result)
        right += error < 3e-3
    assert right >= 8


@pytest.fixture(scope="module")
def through_a_buffer(quick):
    def run(cost):
        buffer = jaxde.Buffer(quick.algorithm, quick.algorithm.init(0, BOX))
        for _ in range(800):
            ticket, x = buffer.ask()
            buffer.tell(ticket, cost(x))
        return buffer.state

    return run


@pytest.mark.slow
def test_costs_that_follow_the_type_of_the_candidates_are_told_in_float64(through_a_buffer):
    np.testing.assert_allclose(through_a_buffer(lambda x: bowl(x, 1e7)).x, 1, atol=1e-2)


@pytest.mark.slow
def test_costs_that_stay_in_float32_and_level_are_refused_and_counts_are_not(through_a_buffer):
    with pytest.raises(ValueError, match="costs come in float32"):
        through_a_buffer(lambda x: np.float32(bowl(x, 1e7)))
    counts = through_a_buffer(lambda x: np.float32(1e5 + np.floor(bowl(x))))
    assert counts.fun == 1e5 and counts.x.dtype == np.float32
    valley = through_a_buffer(lambda x: np.float32(1 + (x[0] * x[1] - 1) ** 2))
    assert valley.fun == pytest.approx(1)


@pytest.mark.slow
def test_tell_refuses_them_too(quick):
    state = quick.algorithm.init(0, BOX)
    with pytest.raises(ValueError, match="costs come in float32"):
        for _ in range(100):
            x, state = quick.algorithm.ask(state)
            state = quick.algorithm.tell(state, jax.vmap(bowl, (0, None))(x, 1e7))
