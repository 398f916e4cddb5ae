import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Integer, Outcome, Real
from jaxde._base import compat

BOX = [(-5, 5)] * 2
MODES = pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])


def tilted(x, c):
    """Least at (c, c^2 / 2), where it is sin(c)."""
    return (x[0] - c) ** 2 + 3 * (2 * x[1] - c * x[0]) ** 2 + jnp.sin(c)


def both(result):
    return jnp.append(result.x, result.fun)


@pytest.mark.slow
@MODES
def test_the_default(jacobian):
    slopes = jacobian(lambda c: both(jaxde.minimize(tilted, BOX, args=(c,))))(1.5)
    np.testing.assert_allclose(slopes, [1, 1.5, np.cos(1.5)], atol=2e-3)


@pytest.mark.slow
@MODES
@pytest.mark.parametrize("staged", [lambda fun: fun, jax.jit])
def test_a_closed_over_value_under_vmap_and_jit(run, jacobian, staged):
    c = jnp.array([0.5, -1.0])
    slopes = staged(jax.vmap(jacobian(lambda c: both(run(lambda x: tilted(x, c))))))(c)
    np.testing.assert_allclose(slopes, np.c_[[1, 1], c, np.cos(c)], atol=3e-3)


@pytest.mark.slow
def test_grad_round_jit_vmap_trials_and_scan(run):
    def total(c):
        runs = jax.vmap(lambda c: run(tilted, args=(c,), trials=2).best().x[1])(c * jnp.ones(2))
        return runs.sum()

    def warm_started(c):
        def step(x, _):
            x = run(tilted, args=(c,), x0=x).x
            return x, x[1]

        return jax.lax.scan(step, jnp.zeros(2), length=2)[1].sum()

    for fun in jax.jit(total), warm_started:
        assert jax.grad(fun)(1.5) == pytest.approx(3, abs=1e-2)


@pytest.mark.slow
def test_second_derivatives(run):
    second = jax.hessian(lambda c: both(run(tilted, args=(c,))))(1.5)
    np.testing.assert_allclose(second, [0, 1, -np.sin(1.5)], atol=1e-2)


@pytest.mark.slow
@MODES
def test_active_bounds_hold_the_optimum_and_move_it(run, jacobian):
    def solved(c, high, low):
        return both(run(tilted, Real(low, jnp.array([high, 5])), args=(c,)))

    by_c, by_high, by_low = jacobian(solved, (0, 1, 2))(2.0, 1.0, -5.0)
    np.testing.assert_allclose(by_c, [0, 0.5, 2 + np.cos(2)], atol=3e-3)
    np.testing.assert_allclose(by_high, [1, 1, -2], atol=3e-3)
    np.testing.assert_array_equal(by_low, 0)


@pytest.mark.slow
def test_an_optimum_just_inside_a_bound_is_free(run):
    slope = jax.grad(lambda c: run(lambda x: jnp.sum((x - c) ** 2)).x[0])
    assert (slope(4.995), slope(5.005)) == (pytest.approx(1), 0)


@pytest.mark.slow
@MODES
@pytest.mark.parametrize("kind", ["inequality", "equality"])
def test_an_active_constraint(jacobian, kind):
    def fun(x, radius):
        return Outcome(x.sum(), **({"inequality": x[0] - 4} | {kind: jnp.sum(x**2) - radius**2}))

    slopes = jacobian(lambda r: both(jaxde.minimize(fun, BOX, args=(r,))))(2.0)
    np.testing.assert_allclose(slopes, -np.sqrt([0.5, 0.5, 2]), atol=5e-3)


@pytest.mark.slow
def test_any_variables_and_aux(run):
    space = {
        "rate": Real(1e-3, 1e3, log=True),
        "n": Integer(0, 5),
        "far": Real(0, 1, bounded=False),
    }

    def fun(p, c):
        cost = jnp.log(p["rate"] / c) ** 2 + (p["n"] - c) ** 2 + (p["far"] - 2 * c) ** 2
        return Outcome(cost, aux={"product": p["rate"] * c, "n": p["n"]})

    def solved(c):
        result = run(fun, space, args=(c,), max_generations=300)
        return result.x["rate"], result.x["far"], result.fun, result.aux["product"]

    np.testing.assert_allclose(jax.jacrev(solved)(2.2), [1, 2, 0.4, 4.4], atol=5e-3)
    only_integers = jax.grad(lambda c: run(lambda n: (n - c) ** 2, Integer(0, 5)).fun)
    assert only_integers(2.2) == pytest.approx(0.4)


def looped(x, c):
    return tilted(x, jax.lax.while_loop(lambda a: a > 2, lambda a: a / 2, c))


def solved_by_diffrax(x, c):
    term = diffrax.ODETerm(lambda t, y, rate: rate * y)
    solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.25, 1.0, x[0], max_steps=8)
    return (solution.ys[0] - c) ** 2 + x[1] ** 2


@pytest.mark.slow
@pytest.mark.parametrize(("fun", "slope"), [(looped, 0.5), (solved_by_diffrax, 1 / 3)])
def test_an_objective_that_has_only_one_mode(run, fun, slope):
    assert jax.grad(lambda c: run(fun, args=(c,)).x[0])(3.0) == pytest.approx(slope, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("staged", [lambda fun: fun, jax.jit])
def test_in_float64(run, staged):
    def fun(c):
        return run(lambda x: 1e9 + tilted(x, c), dtype="float64").x[1]

    with compat.enable_x64():
        assert staged(jax.grad(fun))(1.5) == pytest.approx(1.5, abs=2e-3)
    far = 1.7e9 + np.arange(2.0)
    by_default = jax.grad(
        lambda c: run(lambda x, t: tilted(x, c * (t[1] - t[0])), args=(far,)).x[1]
    )
    assert staged(by_default)(1.5) == pytest.approx(1.5, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (jaxde.on_host(lambda x, c: np.sum((x - c) ** 2)), {"target": 1}, "on the host"),
        (jaxde.noisy(lambda x, key, c: tilted(x, c)), {"max_generations": 1}, "noisy"),
        (lambda x, c: jnp.abs(x - c).sum(), {}, "kink"),
        (lambda x, c: jnp.linalg.norm(x - c), {}, "kink"),
        (lambda x, c: jnp.sum((x - c) ** 2 + 4 * jnp.abs(x)), {}, "kink"),
        (tilted, {"max_generations": 0}, "not converged"),
        (lambda x, c: Outcome(tilted(x, c), inequality=1.0), {"max_generations": 9}, "derivative"),
    ],
)
def test_what_has_no_meaning_is_refused(run, fun, options, words):
    def solved(c):
        return run(fun, args=(c,), **options)

    for field in lambda c: solved(c).fun, lambda c: solved(c).x[0]:
        with pytest.raises(ValueError, match=words):
            jax.grad(field)(1.5)
    with pytest.warns(UserWarning, match=words):
        assert np.isnan(jax.jvp(lambda c: solved(c).x, (1.5,), (1.0,))[1]).all()
    assert jax.grad(lambda c: c * jax.lax.stop_gradient(solved(c).x[0]) * 0 + c)(1.5) == 1


@pytest.mark.slow
def test_a_level_valley_gives_the_cost_a_derivative_and_the_point_none(run):
    def solved(c):
        return run(lambda x: (x[0] + x[1] - c) ** 2 + c**2)

    assert jax.grad(lambda c: solved(c).fun)(1.5) == pytest.approx(3, abs=1e-3)
    with pytest.raises(ValueError, match="flat in some direction"):
        jax.grad(lambda c: solved(c).x[0])(1.5)
    assert np.isnan(jax.jit(jax.grad(lambda c: solved(c).x[0]))(1.5))


@pytest.mark.slow
def test_the_search_and_a_front_have_none(run):
    front = functools.partial(jaxde.pareto, algorithm=jaxde.GDE3(), max_generations=5)
    with pytest.raises(ValueError, match="belongs to the search"):
        jax.grad(lambda c: run(tilted, args=(c,)).population.sum())(1.5)
    with pytest.raises(ValueError, match="weighted_sum"):
        jax.grad(lambda c: front(lambda x: (tilted(x, c), x[0]), BOX).fun[0, 0])(1.5)


def test_it_costs_nothing_when_it_is_not_used(run):
    text = jax.jit(lambda c: both(run(tilted, args=(c,)))).lower(1.5).as_text()
    assert "lapack" not in text and "cosine" not in text


@pytest.mark.slow
def test_grad_passes_by_a_search_on_the_host_whose_result_it_does_not_need(run):
    def bowl(x, name, c):
        assert name == "bowl" and isinstance(c, np.floating)
        return np.sum((x - c) ** 2)

    def slope(c):
        found = run(jaxde.on_host(bowl), args=("bowl", c), target=1e-4)
        return c * jax.lax.stop_gradient(found.x[0])

    assert jax.grad(slope)(1.5) == pytest.approx(1.5, abs=0.02)
    np.testing.assert_allclose(jax.vmap(jax.grad(slope))(jnp.arange(2.0)), [0, 1], atol=0.02)
