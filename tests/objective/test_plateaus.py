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


def landscape(level=0.0, scale=1.0, center=1.0, weight=1.0, bend=0.0, offset=0.0):
    """One program for many costs. With a `bend` and no `weight` it has a valley of minima."""

    def fun(x):
        first = x[0] * (1 - bend + bend * x[1]) - center
        return level + scale * (first**2 + weight * (x[1] - center) ** 2) - offset

    return fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "space", "options", "best"),
    [
        (landscape(1e9), BOX, {}, 1),
        (landscape(3e4), BOX, {}, 1),
        (landscape(1e9, offset=1e9), BOX, {}, 1),
        (landscape(1e6, scale=1e7, weight=1e-7), BOX, {}, 1),
        (landscape(center=3.3e-20), [(1e-20, 1e-19)] * 2, {}, 3.3e-20),
        (landscape(1e9, scale=20.0), BOX, {"target": 1e9 + 1e-3, "trials": 12}, 1),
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
    assert result.fun.dtype == np.float64
    assert (jaxde.pareto_front(result.state).fun == result.fun).all()
    assert solve(0.0).success


@pytest.mark.slow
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
        (landscape(1e9), {"dtype": "float32"}),
        (landscape(1e12), {"dtype": "float32", "trials": 2}),
        (lambda x: bowl(x, 300).astype(jnp.bfloat16), {}),
        (lambda x: bowl(x.astype(jnp.float16), 900).astype(float), {}),
        (landscape(-3e11, scale=1e-9), {}),
        (lambda x: Outcome(bowl(x, -3e11, 1e-9), inequality=x[0]), {"dtype": "float64"}),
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
    def solve(center):
        return quick(lambda x: bowl(x, 1e12, 100, center), [(-5, 5), (0, 0.1)])

    result = transform(solve)(jnp.full(2, 3.0))
    x = np.asarray(result.x, float).reshape(-1, 2)
    np.testing.assert_allclose(x[0], [3, 0.1], atol=1e-2)
    assert result.success.all() and result.x.dtype == np.float32 and x.max(axis=0)[1] <= 0.1


def behind(x, offset, cancels, has_steps):
    """A bowl or a staircase, behind an offset that may cancel."""
    height = jnp.where(has_steps, jnp.floor(bowl(x)), bowl(x))
    return 0.3 * ((offset + height) - cancels * offset)


@pytest.mark.slow
@pytest.mark.versions
def test_a_plateau_from_an_offset_that_jit_hides_is_no_success(quick):
    solve = jax.jit(lambda *args: quick(behind, args=args))
    for offset, cancels in (1e7, 1.0), (1e12, 0.0):
        result = solve(offset, cancels, False)
        assert not result.success and "cannot tell" in result.message
    for offset, has_steps in (1.0, False), (1.0, True), (1e7, True):
        assert solve(offset, 1.0, has_steps).success


@pytest.mark.slow
def test_in_a_noisy_objective_it_gets_float64_and_a_staircase_does_not(quick):
    @noisy
    def fun(x, key, has_steps):
        return behind(x, 1e7, 1.0, has_steps) + 1e-4 * jax.random.normal(key)

    smooth, stairs = (quick(fun, args=(steps,), max_generations=100) for steps in (0.0, 1.0))
    np.testing.assert_allclose(smooth.x, 1, atol=0.1)
    assert smooth.success and smooth.x.dtype == np.float64
    assert stairs.success and stairs.x.dtype == np.float32


@pytest.mark.slow
def test_a_warm_start_from_a_converged_state_is_no_failure(quick):
    state = quick(fun := landscape(10.0)).state
    for start in state, np.asarray(state.population):
        result = jax.jit(lambda start: quick(fun, x0=start))(start)
        assert result.success and result.message == "converged"


def one_of_several(case):
    """Two minima, a slope, stairs or a wall, as one program."""

    def fun(x):
        twins, wall = 3 + (x[0] ** 2 - 4) ** 2 + x[1] ** 2, jnp.where(x[0] > 4, 1e30, bowl(x))
        costs = [twins, 1000 + x.sum(), 1e5 + jnp.floor(x).sum(), wall]
        return jnp.sum(jnp.stack(costs), where=np.arange(4) == case)

    return fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "space"),
    [
        (landscape(10.0), BOX),
        (landscape(scale=1e20), BOX),
        (landscape(center=2003.7), [(2000, 2010)] * 2),
        (landscape(1.0, weight=0.0), BOX),
        (landscape(1.0, weight=0.0, bend=1.0), BOX),
        *((one_of_several(case), BOX) for case in range(4)),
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
        for _ in range(500):
            ticket, x = buffer.ask()
            buffer.tell(ticket, cost(x))
        return buffer.state

    return run


@pytest.mark.slow
def test_costs_that_follow_the_type_of_the_candidates_are_told_in_float64(through_a_buffer):
    np.testing.assert_allclose(through_a_buffer(lambda x: bowl(x, 1e7)).x, 1, atol=0.1)


@pytest.mark.slow
def test_costs_that_stay_in_float32_and_level_are_refused_and_counts_are_not(through_a_buffer):
    with pytest.raises(ValueError, match="costs come in float32"):
        through_a_buffer(lambda x: np.float32(bowl(x, 1e7)))
    counts = through_a_buffer(lambda x: np.float32(1e5 + np.floor(bowl(x))))
    assert counts.fun == 1e5 and counts.x.dtype == np.float32
    assert through_a_buffer(lambda x: 3e7 + np.floor(float(bowl(x)))).fun == 3e7
    valley = through_a_buffer(lambda x: np.float32(1 + (x[0] * x[1] - 1) ** 2))
    assert valley.fun == pytest.approx(1, abs=1e-2)


@pytest.mark.slow
def test_tell_refuses_them_too(quick, tmp_path):
    state = quick.algorithm.init(0, BOX)
    with pytest.raises(ValueError, match="costs come in float32"):
        for _ in range(100):
            x, state = quick.algorithm.ask(state)
            state = quick.algorithm.tell(state, jax.vmap(bowl, (0, None))(x, 1e7))
    jaxde.save(tmp_path / "state.npz", state)
    assert jaxde.load(tmp_path / "state.npz").needs_float64 is None


@pytest.mark.slow
def test_the_check_takes_a_python_number_that_is_differentiated(quick):
    def optimum(center):
        branches = [lambda x, c: jnp.sum((x - 2 * c) ** 2) + c] * 2
        return quick(lambda x: jax.lax.switch(0, branches, x, center), max_generations=60).x

    np.testing.assert_allclose(jax.jit(lambda: jax.jacfwd(optimum)(1.0))(), 2, rtol=1e-3)
