import contextlib
import dataclasses
import functools
import gc
import itertools
import math
import random
import time
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Outcome, minimize, operators
from jaxde._objective import audit
from jaxde._objective.program import LRUCache, lift
from jaxde._run import programs

BOX = [(-5, 5)] * 2
CENTER = 1.0


def bowl(x, center=1.0):
    return jnp.sum((x - center) ** 2)


def reads_a_global(x):
    return bowl(x, CENTER)


def add_the_global(total, x):
    return total + (x - CENTER) ** 2, None


def scans(x):
    return jax.lax.scan(add_the_global, 0.0, x)[0]


@dataclasses.dataclass
class Model:
    center: float = 1.0

    def loss(self, x):
        return bowl(x, self.center)


@pytest.fixture
def move(monkeypatch):
    return lambda: monkeypatch.setitem(globals(), "CENTER", 3)


@pytest.mark.slow
def test_the_default_sees_a_changed_global(move):
    np.testing.assert_allclose(minimize(reads_a_global, BOX).x, 1, atol=1e-5)
    move()
    np.testing.assert_allclose(minimize(reads_a_global, BOX).x, 3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        scans,
        jax.jit(reads_a_global),
        eqx.filter_jit(reads_a_global),
        jaxde.batched(lambda x: jnp.sum((x - CENTER) ** 2, axis=1)),
        jaxde.on_host(lambda x: np.sum((x - CENTER) ** 2)),
    ],
)
def test_a_global_is_seen_through_jaxs_own_caches(run, move, fun):
    np.testing.assert_allclose(run(fun).x, 1, atol=1e-5)
    move()
    np.testing.assert_allclose(run(fun).x, 3, atol=1e-5)


@pytest.mark.slow
def test_attributes_and_arrays_that_change_in_place(run):
    model, data = Model(), np.ones(2)
    calls = [(model.loss, ()), (lambda x, m: m.loss(x), (model,)), (lambda x: bowl(x, data), ())]
    for center in 1.0, 3.0:
        model.center, data[:] = center, center
        for fun, args in calls:
            np.testing.assert_allclose(run(fun, args=args).x, center, atol=1e-5)


def test_a_class_attribute_behind_a_jitted_method(run):
    class Shared:
        center = 1.0

        def loss(self, x):
            return bowl(x, self.center)

    fun = jax.jit(Shared().loss)
    for Shared.center in 1.0, 3.0:
        np.testing.assert_allclose(run(fun).x, Shared.center, atol=1e-5)


@pytest.mark.slow
def test_a_cache_of_jax_arrays_is_named(run):
    center = functools.cache(lambda: jnp.arange(2.0))
    with pytest.raises(jax.errors.UnexpectedTracerError) as raised:
        for _ in range(2):
            run(lambda x: bowl(x, center()), max_generations=1)
    assert "Fill the cache" in "".join(raised.value.__notes__)


@pytest.mark.slow
def test_an_array_that_one_of_jaxs_traces_still_holds(run):
    data = np.ones(2)
    fun = jax.jit(lambda x: bowl(x, (jnp.asarray(data) - data[0]) + 1))
    np.testing.assert_allclose(run(fun).x, 1, atol=1e-5)
    data[1] = 3
    np.testing.assert_allclose(run(fun).x, [1, 3], atol=1e-5)
    data += 1.7e9
    np.testing.assert_allclose(run(fun).x, [1, 3], atol=1e-5)


@pytest.mark.slow
def test_pareto_step_and_stats_see_it_too(run, move):
    def costs(x):
        return (x[0] - CENTER) ** 2, (x[0] - CENTER - 1) ** 2

    def answers():
        front = run.pareto(costs, [(-5, 5)])
        state = run.algorithm.init(0, BOX, x0=[1, 1], outcome=0.0)
        swept = jaxde.stats.sweep(reads_a_global, BOX, {"F": [0.5]}, trials=1, max_generations=80)
        stepped = jaxde.step(run.algorithm, reads_a_global, state)
        return front.x[front.mask].min(), swept.x.mean(), stepped.costs[0]

    np.testing.assert_allclose(answers(), [1, 1, 0], atol=0.05)
    move()
    np.testing.assert_allclose(answers(), [3, 3, 8], atol=0.05)


@pytest.mark.slow
def test_the_functions_among_the_parts_are_todays_too(run, move):
    def limit(x):
        return Outcome(0.0, equality=x[0] - CENTER)

    algorithm = run.algorithm.replace(repair=operators.NewtonRepair(limit))
    options = {"algorithm": algorithm, "history": lambda state: CENTER, "max_generations": 1}
    for center in 1, 3:
        result = run(limit, **options)
        assert result.history[-1] == center and result.x[0] == pytest.approx(center, abs=1e-4)
        move()


@pytest.mark.slow
def test_a_new_lambda_with_new_numbers_and_data_is_not_compiled(run, compilations, monkeypatch):
    def fun(k):
        data, inner = np.full((50, 2), k / 10), jax.jit(lambda x: bowl(x, data[0]))
        return lambda x: jnp.mean((x[None] - data) ** 2) + k * inner(x)

    monkeypatch.setattr(programs, "_KINDS", LRUCache(32))
    run(fun(1))
    assert compilations.of_runs
    compilations.clear()
    for k in range(2, 20):
        np.testing.assert_allclose(run(fun(k)).x, k / 10, atol=1e-5)
    assert compilations == []


def test_data_are_arguments_and_not_part_of_the_program():
    data = np.random.default_rng(0).normal(size=100_000)
    traced = lift(jax.jit(lambda x: jnp.sum((data - x) ** 2)), (jnp.zeros(()),))
    assert len(jax.jit(lambda fun, x: fun(x)).lower(traced, 0.0).as_text()) < 5_000


def test_callbacks_share_a_program_only_if_they_do_the_same():
    def traced(log):
        return lift(lambda x: jax.debug.callback(lambda x: log.append(x), x), (0.0,)).program

    log = []
    assert traced(log) == traced(log) != traced([])


@pytest.mark.slow
def test_programs_that_drop_out_of_the_cache_are_freed(run, monkeypatch):
    monkeypatch.setattr(programs, "_KINDS", LRUCache(2))
    monkeypatch.setattr(audit, "_COMPILED", LRUCache(2))
    backend, counts = jax.extend.backend.get_backend(), []
    for power in range(2, 8):
        run(lambda x, power=power: jnp.sum(jnp.abs(x) ** power), max_generations=1)
        gc.collect()
        counts.append(len(backend.live_executables()))
    assert counts[-1] <= counts[1]


@pytest.mark.slow
def test_the_data_of_a_run_are_not_kept(run):
    data = np.ones(1000, np.float32)
    alive = weakref.ref(data)
    run(functools.partial(lambda data, x: jnp.mean((data - x[0]) ** 2), data), max_generations=1)
    del data
    gc.collect()
    assert alive() is None


class Net(eqx.Module):
    center: jax.Array
    activation: object

    def __call__(self, x):
        return jnp.sum(self.activation(x - self.center) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda net: net, eqx.filter_jit, jaxde.on_host])
def test_any_callable_pytree_will_do(run, wrap):
    for center in 1.0, 2.0:
        result = run(wrap(Net(jnp.full(2, center), jax.nn.tanh)), target=1e-6)
        np.testing.assert_allclose(result.x, center, atol=2e-3)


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
def test_a_function_that_hides_that_it_cannot_be_traced_is_refused(run, fun):
    with pytest.raises(TypeError, match=r"cannot trace.*on_host"):
        run(fun)


@pytest.mark.slow
def test_so_it_is_at_every_entry_point(run):
    for call in [
        lambda: run.pareto(lambda x: (forgiving(x), x[0]), BOX),
        lambda: jaxde.step(run.algorithm, forgiving, run.algorithm.init(0, BOX)),
        lambda: jaxde.stats.sweep(forgiving, BOX, {"F": [0.5]}),
        lambda: jax.jit(lambda key: run(forgiving, key=key))(0),
    ]:
        with pytest.raises(TypeError, match="cannot trace fun: at"):
            call()
    np.testing.assert_allclose(run(jaxde.on_host(forgiving)).x, [1, 2], atol=1e-6)


def penalized(x, center=1.0, radius=0.01):
    try:
        penalty = 100.0 if math.dist(x, (1, 1)) < radius else 0.0
    except Exception:
        penalty = 0.0
    return bowl(x, center) + penalty


def test_an_error_that_is_swallowed_only_near_the_answer_is_refused(run):
    with pytest.raises(TypeError, match=r"it gives \[100\."):
        run(penalized)
    np.testing.assert_allclose(run(penalized, args=(3.0,)).x, 3, atol=1e-3)


def test_so_is_one_in_a_small_region_that_the_search_has_no_reason_to_visit(run):
    def fun(x):
        with contextlib.suppress(Exception):
            if x[0] < -4 and x[1] > 4:
                return -50.0
        return bowl(x)

    with pytest.raises(TypeError, match="it gives"):
        run(fun)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_so_it_is_with_data_that_a_transformation_hides(run, transform):
    def solve(center):
        return run(lambda x: penalized(x, center, radius=4)).x

    with pytest.raises(TypeError, match="cannot trace"):
        transform(solve)(jnp.ones(2))


def test_a_sound_function_is_checked_once(run):
    calls = itertools.count()

    def careful(x):
        next(calls)
        with contextlib.suppress(jax.errors.ConcretizationTypeError):
            assert float(x[0]) <= 5
        return bowl(x)

    for fun in careful, lambda x: next(calls) * 0 + bowl(x):
        np.testing.assert_allclose(run(fun).x, 1, atol=1e-5)
        before = next(calls)
        run(fun)
        assert next(calls) == before + 2  # the one trace


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        np.random.normal,
        GENERATOR.normal,
        lambda: np.random.default_rng().normal(),
        lambda: 1.0 * (np.random.random() < 1e-9),
        random.random,
        lambda: time.perf_counter() % 1,
    ],
)
def test_a_draw_that_would_be_frozen_is_refused(run, draw):
    for _ in range(2):
        with pytest.raises(TypeError, match=r"noisy.*on_host"):
            run(lambda x: bowl(x + draw()), max_generations=1)


@pytest.mark.slow
def test_a_side_effect_is_refused_and_a_cache_is_not(run):
    seen, model, cache, count = [], Model(), {}, 0

    def counts(x):
        nonlocal count
        count += 1
        return bowl(x)

    for fun in (
        counts,
        lambda x: seen.append(x) or bowl(x),
        lambda x: setattr(model, "last", x) or bowl(x),
    ):
        with pytest.raises(TypeError, match=r"fun changes.*on_host"):
            run(fun, max_generations=1)
    run(lambda x: bowl(x, cache.setdefault("center", np.random.default_rng(0).normal())))
