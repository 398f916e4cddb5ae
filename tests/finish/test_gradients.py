"""`jax.grad` of a result. A derivative is slow to compile, so one objective serves many tests."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Integer, Outcome, Real
from jaxde._base import compat

pytestmark = pytest.mark.slow

BOX = [(-5, 5)] * 2
QUICK = jaxde.DE(population_size=20, F=(0.4, 0.9))
WIDE = QUICK.replace(population_size=50)


def run(fun, space=BOX, **options):
    return jaxde.minimize(fun, space, **{"algorithm": QUICK, "max_generations": 300} | options)


def tilted(x, c):
    """Least at (c, c^2 / 2), where it is sin(c)."""
    return (x[0] - c) ** 2 + 3 * (2 * x[1] - c * x[0]) ** 2 + jnp.sin(c)


COSTS = {
    "tilted": tilted,
    "bowl": lambda x, c: jnp.sum((x - c) ** 2),
    "valley": lambda x, c: (x[0] + x[1] - c) ** 2 + c**2,
    "abs": lambda x, c: jnp.abs(x - c).sum(),
    "cone": lambda x, c: jnp.linalg.norm(x - c),
    "lasso": lambda x, c: jnp.sum((x - c) ** 2 + 4 * jnp.abs(x)),
}


def any_cost(x, c, number):
    return jax.lax.switch(number, list(COSTS.values()), x, c)


def solve(c, name="tilted", **options):
    return run(any_cost, args=(c, list(COSTS).index(name)), **options)


def both(result):
    return jnp.append(result.x, result.fun)


def forward(function):
    return lambda c: jax.jvp(function, (c,), (1.0,))[1]


def pull_back(solve, at=1.5):
    """The derivative of a weighted sum of x and fun, for any weights after one run."""
    _, pull = jax.vjp(lambda c: both(solve(c)), at)
    return lambda *weights: pull(jnp.array(weights, float))[0]


def assert_refused(solve, words):
    derivative = pull_back(solve)
    for weights in (1, 0, 0), (0, 0, 1):
        with pytest.raises(ValueError, match=words):
            derivative(*weights)
    with pytest.warns(UserWarning, match=words):
        assert np.isnan(forward(lambda c: solve(c).x)(1.5)).all()


def assert_harmless_if_held_fixed(solve):
    assert jax.grad(lambda c: c * jax.lax.stop_gradient(solve(c).x[0]) * 0 + c)(1.5) == 1


@pytest.mark.parametrize("derivative", [jax.jacrev, forward])
def test_the_default(derivative):
    slopes = derivative(lambda c: both(solve(c, algorithm=None, max_generations=None)))(1.5)
    np.testing.assert_allclose(slopes, [1, 1.5, np.cos(1.5)], atol=2e-3)


def test_an_optimum_just_inside_a_bound_is_free():
    slope = jax.grad(lambda c: solve(c, "bowl").x[0])
    assert (slope(4.995), slope(5.005)) == (pytest.approx(1), 0)


def test_a_level_valley_gives_the_cost_a_derivative_and_the_point_none():
    derivative = pull_back(functools.partial(solve, name="valley"))
    assert derivative(0, 0, 1) == pytest.approx(3, abs=1e-3)
    with pytest.raises(ValueError, match="flat in some direction"):
        derivative(1, 0, 0)


@pytest.mark.parametrize("name", ["abs", "cone", "lasso"])
def test_a_kink_is_refused(name):
    assert_refused(functools.partial(solve, name=name), "kink")


def test_a_search_that_was_cut_short_is_refused():
    assert_refused(short := functools.partial(solve, max_generations=0), "not converged")
    assert_harmless_if_held_fixed(short)


def test_the_search_and_a_front_have_none():
    with pytest.raises(ValueError, match="belongs to the search"):
        jax.grad(lambda c: solve(c).population.sum())(1.5)
    front = functools.partial(jaxde.pareto, algorithm=jaxde.GDE3(), max_generations=5)
    with pytest.raises(ValueError, match="weighted_sum"):
        jax.eval_shape(jax.grad(lambda c: front(lambda x: (x[1] * c, x[0]), BOX).fun[0, 0]), 1.5)


def test_a_noisy_objective_is_refused():
    def search(c):
        fun = jaxde.noisy(lambda x, key, c: tilted(x, c))
        return run(fun, args=(c,), algorithm=jaxde.RandomSearch(5), estimate=False)

    assert_refused(search, "noisy")
    assert_harmless_if_held_fixed(search)


def test_a_search_on_the_host_is_refused_unless_grad_does_not_need_its_result():
    def bowl(x, name, c):
        assert name == "bowl" and isinstance(c, np.floating)
        return np.sum((x - c) ** 2)

    def search(c):
        return run(jaxde.on_host(bowl), args=("bowl", c), target=1e-4)

    assert_refused(search, "on the host")
    slope = jax.grad(lambda c: c * jax.lax.stop_gradient(search(c).x[0]))
    assert slope(1.5) == pytest.approx(1.5, abs=0.02)
    np.testing.assert_allclose(jax.vmap(slope)(jnp.arange(2.0)), [0, 1], atol=0.02)


def test_a_closed_over_value_under_jit_and_vmap_where_a_refusal_is_nan():
    def optimum(c, number):
        return both(run(lambda x: jax.lax.switch(number, [tilted, COSTS["valley"]], x, c)))

    c = np.array([0.5, -1, 1.5])
    slopes = jax.jit(jax.vmap(jax.jacrev(optimum)))(c, np.array([0, 0, 1]))
    expected = [[1, 0.5, np.cos(0.5)], [1, -1, np.cos(1)], [np.nan, np.nan, 3]]
    np.testing.assert_allclose(slopes, expected, atol=3e-3)


def test_grad_round_jit_scan_vmap_trials_and_a_warm_start():
    def total(c):
        def step(x0, _):
            x = jax.vmap(lambda c, x0: run(tilted, args=(c,), x0=x0, trials=2).best().x)(pair, x0)
            return x, x[:, 1]

        pair = c * jnp.ones(2)
        return jax.lax.scan(step, jnp.zeros((2, 2)), length=2)[1].sum()

    assert jax.grad(jax.jit(total))(1.5) == pytest.approx(6, abs=1e-2)


def test_second_derivatives_in_the_open_and_along_a_curved_constraint():
    def optimum(c):
        def fun(x):
            return Outcome(tilted(x, c) + c * x[2] + x[3], jnp.sum(x[2:] ** 2) - 1)

        runs = run(fun, Real(-5, 5, 4), algorithm=WIDE, max_generations=1500, trials=2)
        return jnp.append(runs.x[0, :2], runs.fun[0])

    second = jax.jacrev(jax.jacrev(optimum))(1.0)
    np.testing.assert_allclose(second, [0, 1, -np.sin(1) - 2**-1.5], atol=1e-3)


def test_active_constraints_stay_active_and_an_infeasible_point_is_refused():
    def fun(x, radius, spare):
        disc, circle = (x.reshape(2, 2) ** 2).sum(axis=1) - radius**2
        return Outcome(x.sum(), (disc, x[0] - spare), circle)

    def search(radius, spare=4.0):
        # The band is too thin for DE to move along, so the last digits are left to the polish.
        return run(fun, Real(-5, 5, 4), args=(radius, spare), polish=True)

    slopes = jax.jacrev(lambda radius: both(search(radius)))(2.0)
    np.testing.assert_allclose(slopes, -np.sqrt([0.5] * 4 + [8]), atol=5e-3)
    infeasible = pull_back(functools.partial(search, spare=-9.0))
    for weights in np.eye(5)[[0, -1]]:
        with pytest.raises(ValueError, match="no derivative"):
            infeasible(*weights)


def test_any_variables_and_aux_and_bounds_that_hold_the_optimum_and_move_it():
    def fun(p, c):
        cost = jnp.log(p["rate"] / c) ** 2 + (p["n"] - c) ** 2 + (p["far"] - 2 * c) ** 2
        return Outcome(cost + tilted(p["held"], c), aux={"product": p["rate"] * c, "n": p["n"]})

    def optimum(c, high, low):
        space = {"rate": Real(1e-3, 1e3, log=True), "far": Real(0, 1, bounded=False)}
        space |= {"n": Integer(0, 5), "held": Real(low, jnp.array([high, 5]))}
        result = run(fun, space, args=(c,), algorithm=WIDE, max_generations=600)
        x = result.x
        return jnp.hstack([x["rate"], x["far"], result.aux["product"], x["held"], result.fun])

    by_c, by_high, by_low = jax.jacrev(optimum, (0, 1, 2))(2.2, 1.0, -5.0)
    np.testing.assert_allclose(by_c, [1, 2, 4.4, 0, 0.5, 2.8 + np.cos(2.2)], atol=3e-3)
    np.testing.assert_allclose(by_high, [0, 0, 0, 1, 1.1, -2.4], atol=3e-3)
    np.testing.assert_array_equal(by_low, 0)


def test_a_space_of_only_integers():
    slope = jax.grad(lambda c: run(lambda n: (n - c) ** 2, Integer(0, 5)).fun)
    assert slope(2.2) == pytest.approx(0.4)


def halve_in_a_loop(x, c):
    return tilted(x, jax.lax.while_loop(lambda a: a > 2, lambda a: a / 2, c))


def exp_on_the_host(x):
    return jax.pure_callback(
        np.exp, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
    )


# Like an adjoint solver, it has one derivative, and that in reverse mode alone.
grow = jax.custom_vjp(jnp.exp)
grow.defvjp(lambda x: (jnp.exp(x), x), lambda x, slope: (slope * exp_on_the_host(x),))


@pytest.mark.parametrize(
    ("fun", "slope"),
    [(halve_in_a_loop, 0.5), (lambda x, c: (grow(x[0]) - c) ** 2 + x[1] ** 2, 1 / 3)],
    ids=["forward", "reverse"],
)
def test_an_objective_that_has_only_one_mode(fun, slope):
    assert jax.grad(lambda c: run(fun, args=(c,)).x[0])(3.0) == pytest.approx(slope, rel=1e-2)


def test_in_float64():
    slope = jax.grad(lambda c: run(lambda x: 1e9 + tilted(x, c), dtype="float64").x[1])
    with compat.enable_x64():
        assert slope(1.5) == pytest.approx(1.5, abs=2e-3)


@pytest.mark.parametrize("stage", [lambda fun: fun, jax.jit], ids=["eager", "jit"])
def test_in_the_float64_that_the_data_need(stage):
    far = 1.7e9 + np.arange(2.0)
    slope = jax.grad(lambda c: run(lambda x, t: tilted(x, c * (t[1] - t[0])), args=(far,)).x[1])
    assert stage(slope)(1.5) == pytest.approx(1.5, abs=2e-3)


def test_it_costs_nothing_when_it_is_not_used():
    text = jax.jit(lambda c: both(run(tilted, args=(c,)))).lower(1.5).as_text()
    assert "lapack" not in text and "cosine" not in text
