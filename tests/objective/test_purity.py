"""Functions that JAX traces without complaint, into something else than they say."""

import contextlib
import functools
import itertools
import math
import random
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde

BOX = [(-5, 5)] * 2
GENERATOR = np.random.default_rng(0)


def bowl(x, center=1.0):
    return jnp.sum((x - center) ** 2)


def forgiving(x):
    try:
        return math.hypot(x[0] - 1, x[1] - 2)
    except Exception:
        return 1e10


def partly_forgiving(x):
    cost = x[1] ** 2
    try:
        cost += math.cos(x[0])
    except TypeError:
        cost += 0.0
    return cost


def asks_the_type(x):
    return float(np.sum(x)) if isinstance(x, np.ndarray) else 1e10


@pytest.mark.parametrize("fun", [forgiving, partly_forgiving, asks_the_type, jax.jit(forgiving)])
def test_a_function_that_hides_that_it_cannot_be_traced_is_refused(quick, fun):
    with pytest.raises(TypeError, match=r"cannot trace.*on_host"):
        quick(fun)


@pytest.mark.slow
def test_so_it_is_at_every_entry_point(quick):
    for call in [
        lambda: quick.pareto(lambda x: (forgiving(x), x[0]), BOX),
        lambda: jaxde.step(quick.algorithm, forgiving, quick.algorithm.init(0, BOX)),
        lambda: jaxde.stats.sweep(forgiving, BOX, {"F": [0.5]}),
        lambda: jax.jit(lambda key: quick(forgiving, key=key))(0),
    ]:
        with pytest.raises(TypeError, match="cannot trace fun: at"):
            call()
    np.testing.assert_allclose(quick(jaxde.on_host(forgiving)).x, [1, 2], atol=1e-6)


def penalized(x, center=1.0, radius=0.01):
    try:
        penalty = 100.0 if math.dist(x, (1, 1)) < radius else 0.0
    except Exception:
        penalty = 0.0
    return bowl(x, center) + penalty


@pytest.mark.slow
def test_an_error_that_is_swallowed_only_near_the_answer_is_refused(quick):
    with pytest.raises(TypeError, match=r"it gives \[100\."):
        quick(penalized, args=(1.0,))
    np.testing.assert_allclose(quick(penalized, args=(3.0,)).x, 3, atol=1e-3)


def test_so_is_one_in_a_small_region_that_the_search_has_no_reason_to_visit(quick):
    def fun(x):
        with contextlib.suppress(Exception):
            if x[0] < -4 and x[1] > 4:
                return -50.0
        return bowl(x)

    with pytest.raises(TypeError, match="it gives"):
        quick(fun)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_so_it_is_with_data_that_a_transformation_hides(quick, transform):
    def solve(center):
        return quick(lambda x: penalized(x, center, radius=4)).x

    with pytest.raises(TypeError, match="cannot trace"):
        transform(solve)(jnp.ones(2))


@pytest.mark.slow
def test_a_sound_function_is_checked_once(quick):
    calls = itertools.count()

    def careful(x):
        next(calls)
        with contextlib.suppress(jax.errors.ConcretizationTypeError):
            assert float(x[0]) <= 5
        return bowl(x)

    def plain(x):
        next(calls)
        return bowl(x)

    for fun in careful, plain:
        np.testing.assert_allclose(quick(fun).x, 1, atol=1e-5)
        before = next(calls)
        quick(fun)
        assert next(calls) == before + 2  # the one trace


def test_a_sort_in_place_is_refused(quick):
    def spread(x):
        x.sort()
        return (x[0] - 2) ** 2 + x[1] ** 2

    with pytest.raises(TypeError, match="change x in place"):
        quick(spread)


@pytest.mark.slow
def test_an_augmented_assignment_means_what_it_does_in_jax(quick):
    start = np.zeros(2, np.float32)

    def fun(x):
        try:
            moved, position = x, start
            moved += 1
            position += x
            return bowl(moved) + bowl(x, 0) + bowl(position, 0)
        except ZeroDivisionError:
            return np.inf

    np.testing.assert_allclose(quick(fun).x, 0, atol=1e-3)
    assert not start.any()


@pytest.mark.versions
@pytest.mark.parametrize(
    "draw",
    [
        np.random.normal,
        GENERATOR.normal,
        np.random.RandomState(0).normal,
        lambda: np.random.default_rng().normal(),
        lambda: 1.0 * (np.random.random() < 1e-9),
        random.random,
        lambda: time.perf_counter() % 1,
    ],
)
@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit], ids=["plain", "jit"])
def test_a_draw_that_would_be_frozen_is_refused(quick, draw, wrap):
    fun = wrap(lambda x: bowl(x + draw()))
    for _ in range(2):
        with pytest.raises(TypeError, match=r"frozen draw.*noisy.*on_host"):
            quick(fun)


def test_a_side_effect_is_refused_and_a_cache_is_not(quick):
    seen, model, count = [], types.SimpleNamespace(), 0

    def counts(x):
        nonlocal count
        count += 1
        return bowl(x)

    inner = jax.jit(lambda x: seen.append(time.time()) or bowl(x))
    for fun, name in [
        (counts, "count"),
        (lambda x: seen.append(x) or bowl(x), "seen"),
        (lambda x: setattr(model, "last", x) or bowl(x), "last"),
        (lambda x: 2 * inner(x), "seen"),
    ]:
        with pytest.raises(TypeError, match=rf"fun changes .*{name}.*on_host"):
            quick(fun)

    plain, jitted = {}, {}
    quick(lambda x: bowl(x, plain.setdefault("center", np.random.default_rng(0).normal())))
    fun = jax.jit(lambda x: bowl(x, jitted.setdefault("center", 2.0)))
    np.testing.assert_allclose(quick(fun).x, 2, atol=1e-3)


def test_a_cache_of_jax_arrays_is_named(quick):
    center = functools.cache(lambda: jnp.arange(2.0))
    with pytest.raises(jax.errors.UnexpectedTracerError) as raised:
        for _ in range(2):
            quick(lambda x: bowl(x, center()))
    assert "Fill the cache" in "".join(raised.value.__notes__)
