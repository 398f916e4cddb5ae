"""Numbers that 32 bits hold one by one, but not as the objective combines them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxde import Integer, precision
from jaxde.tracing.integers import may_overflow

RNG = np.random.default_rng(0)
LENGTHS = RNG.uniform(5, 40, 50)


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
    with pytest.warns(UserWarning, match=r"args\[0\] and args\[1\].*dtype"):
        run(misfit, args=(start, end), dtype="float32", max_generations=1)


def test_a_missing_end_does_not_hide_the_others():
    start = np.linspace(1e9, 1.7e9, 50)
    end = np.r_[np.nan, (start + LENGTHS)[1:]]
    assert "start and end" in precision.first_loss({"start": start, "end": end})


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
    ],
)
def test_products_and_powers_of_integers(run, fun, space, best):
    assert (run(fun, space).x == best).all()


ARITHMETIC = [
    lambda xp, n: xp.prod(n),
    lambda xp, n: xp.cumprod(n),
    lambda xp, n: xp.square(xp.square(n) * n),
    lambda xp, n: 2**n,
    lambda xp, n: 3**n,
    lambda xp, n: 10**n,
    lambda xp, n: n**n,
    lambda xp, n: 1 << n,
    lambda xp, n: 2**n % 1000 > 500,
]


def is_flagged(fun, most):
    jaxpr = jax.make_jaxpr(lambda n: fun(jnp, n))(jnp.zeros(6, jnp.int32)).jaxpr
    return may_overflow(jaxpr, [most])


@pytest.mark.parametrize("fun", ARITHMETIC)
@settings(max_examples=15, deadline=None, derandomize=True)
@given(most=st.integers(1, 60))
def test_what_is_not_flagged_is_exact(fun, most):
    if not is_flagged(fun, most):
        exact = fun(np, np.full(6, most, object))
        np.testing.assert_array_equal(fun(jnp, jnp.full(6, most, jnp.int32)), exact)


@pytest.mark.parametrize("fun", ARITHMETIC)
def test_only_large_integers_are_flagged(fun):
    assert not is_flagged(fun, 7) and is_flagged(fun, 60)


def test_a_clip_to_the_ends_of_the_type_is_no_overflow():
    assert not is_flagged(lambda _, n: jax.random.randint(jax.random.key(0), 6, 0, n).sum(), 60)


@pytest.mark.slow
def test_one_of_several_costs_that_float32_levels(run):
    with pytest.warns(UserWarning, match="cannot tell the costs.*dtype"):
        result = run.pareto(lambda x: (1e9 + x[0] ** 2, (x[0] - 2) ** 2), [(-5, 5)])
    assert not result.success
    assert run.pareto(lambda x: (1e9 + 0 * x[0], (x[0] - 2) ** 2), [(-5, 5)]).success
