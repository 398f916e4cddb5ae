"""Numbers that 32 bits hold one by one, but not as the objective combines them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde import Integer, noisy
from jaxde._base import precision

RNG = np.random.default_rng(0)
LENGTHS = RNG.uniform(5, 40, 50)
WEIGHTS = np.array([8, 9, 7]) * 10**8
PRICES = jnp.array([25_000, 60_000])


def misfit(x, start, end):
    return jnp.mean((x[0] * (end - start) + x[1] - (2 * LENGTHS + 1)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("years", [3, 40])
def test_starts_and_ends_that_span_years(run, years):
    start = 1.7e9 - np.linspace(0, years * 3.15e7, 50)
    end = start + LENGTHS
    table = np.c_[end, LENGTHS, start]
    for result in [
        run(misfit, args=(start, end)),
        run(lambda x, t: misfit(x, t[:, 2], t[:, 0]), args=(table,)),
        run(lambda x: misfit(x, jnp.asarray(start), jnp.asarray(end))),
    ]:
        np.testing.assert_allclose(result.x, [2, 1], atol=1e-3)
    with pytest.raises(ValueError, match=r"float32 cannot hold args\[0\].*dtype"):
        run(misfit, args=(start, end), dtype="float32", max_generations=1)


def test_a_long_simulator_is_judged_by_its_data(run):
    start = np.linspace(2.45e6, 2.46e6, 50)
    end = np.r_[np.nan, (start + LENGTHS / 100)[1:]]

    def fun(x, start, end):
        return misfit(x, start, end) + jnp.sin(jnp.arange(2e6) * x[0])[1]

    for call in (
        lambda: run(fun, args=(start, end)),
        lambda: run(lambda x: fun(x, start, end + x[0])),
    ):
        assert "f64[20,2]" in str(jax.make_jaxpr(call)())
    assert "f64" not in str(jax.make_jaxpr(lambda: run(fun, args=(LENGTHS, 2 * LENGTHS)))())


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
@pytest.mark.parametrize(
    ("fun", "space", "best"),
    [
        (lambda n: -jnp.prod(n), Integer(90, 100, shape=5), 100),
        (lambda n: jnp.abs(2**n - 1e12), Integer(0, 50), 40),
        (lambda n: -jnp.dot(PRICES, n), Integer(0, 10**5, shape=2), 10**5),
        (lambda n: -jnp.sum(n + 10**9), Integer(0, 3 * 10**6, shape=3), 3 * 10**6),
        (lambda n: -jax.lax.fori_loop(0, 4, lambda _, p: p * n, n), Integer(0, 100), 100),
        (
            noisy(lambda n, key: jax.random.normal(key) + jnp.sum(WEIGHTS, where=n > 0)),
            Integer(0, 1, 3),
            0,
        ),
        (noisy(lambda n, key: jax.random.normal(key) - PRICES[0] * n), Integer(0, 10**5), 10**5),
    ],
)
def test_products_and_powers_of_integers(run, fun, space, best):
    assert (run(fun, space, max_generations=300).x == best).all()


def test_an_overflow_is_refused_in_float32_and_small_products_stay_there(run):
    def revenue(n):
        return -jnp.sum(PRICES * n)

    with pytest.raises(ValueError, match="float32 cannot hold what fun computes"):
        run(revenue, Integer(0, 10**5, shape=2), dtype="float32")
    result = run(revenue, Integer(0, 100, shape=2))
    assert (result.fun, result.x.dtype) == (-8.5e6, np.int32)


@pytest.mark.slow
def test_one_of_several_costs_that_float32_levels(run):
    result = run.pareto(lambda x: (1e9 + x[0] ** 2, (x[0] - 2) ** 2), [(-5, 5)])
    np.testing.assert_allclose(np.sort(result.x[result.mask, 0])[[0, -1]], [0, 2], atol=0.05)
    assert run.pareto(lambda x: (1e9 + 0 * x[0], (x[0] - 2) ** 2), [(-5, 5)]).success
