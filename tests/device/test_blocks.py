"""Generations run in blocks, so that the device seldom waits, and yet none is computed in vain."""

import collections
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, minimize, operators
from jaxde._run import accelerators, apart, runners

pytestmark = pytest.mark.device

BOX = [(-5, 5)] * 4
SMALL = DE(population_size=12)
SHRINKING = jaxde.LSHADE(population_size=12)


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1))


def constrained(x):
    return jaxde.Outcome(bowl(x), inequality=x[0], equality=x[1] - x[2])


def stepped(x, steps=200):
    return bowl(jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=steps)[0])


def settled(x):
    return bowl(jax.lax.while_loop(lambda y: jnp.abs(y).max() > 1, lambda y: y / 2, x))


CALLS = []


def counted(seconds=0.0):
    """`bowl`, which notes in `CALLS` each generation that the device computes."""

    def on_host(x):
        CALLS.append(None)
        time.sleep(seconds)
        return np.cosh(np.asarray(x) - 1).sum(axis=-1)

    def fun(x):
        like = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, like, x, vmap_method="expand_dims")

    return fun


def computed(fun, **options):
    """The result, and the generations that were computed for it."""
    CALLS.clear()
    result = jax.block_until_ready(minimize(fun, BOX, **options))
    return result, len(CALLS)


@pytest.fixture
def in_short_segments(monkeypatch):
    """Blocks whatever the objective, and as many ends of segments as there can be."""
    monkeypatch.setattr(accelerators, "block_length", lambda plan: 8)
    monkeypatch.setattr(runners, "_SEGMENT_SECONDS", 0)


@pytest.mark.parametrize(
    ("fun", "options", "block"),
    [
        (bowl, {}, 8),
        (bowl, {"trials": 10_000}, 8),
        (constrained, {"algorithm": jaxde.Auto(), "max_evaluations": 10**5}, 8),
        (jaxde.noisy(lambda x, key: bowl(x) + jax.random.normal(key)), {}, 8),
        (jaxde.batched(jax.vmap(bowl)), {"trials": 10_000}, 8),
        (lambda x: stepped(x, 3), {}, 8),
        (stepped, {}, 1),
        (jax.jit(lambda x: 1 + jax.jit(stepped)(x)), {}, 1),
        (settled, {}, 1),
        (counted(), {}, 1),
        (lambda x: jnp.sin(x[0] * jnp.arange(1e7)).sum(), {}, 1),
        (lambda x: (lambda a: a @ a)(x[0] * jnp.ones((500, 500))).sum(), {}, 1),
        (lambda x: stepped(x, 30), {"trials": 1_000_000}, 1),
        (jaxde.chunked(lambda x: stepped(x, 30), 1), {}, 1),
        (bowl, {"callback": print}, 1),
    ],
)
def test_only_short_generations_run_in_blocks(launched, fun, options, block):
    assert launched(minimize, fun, BOX, **{"algorithm": SMALL} | options).plan.block == block


@pytest.mark.slow
def test_a_slow_objective_is_called_for_the_generations_that_count():
    result, calls = computed(counted(0.01), algorithm=SMALL, max_generations=100)
    assert calls == result.nit + 1 == 101


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm", [SMALL, jaxde.Auto(), SHRINKING], ids=["DE", "reviews", "shrinking"]
)
def test_only_the_last_block_has_generations_that_do_not_count(in_short_segments, algorithm):
    result, calls = computed(counted(), algorithm=algorithm, max_evaluations=1500)
    assert calls == 8 * -(-(result.nit + 1) // 8) > 40


@pytest.mark.slow
def test_trials_that_resume_between_reviews_fall_into_step(in_short_segments):
    options = {"trials": 9, "max_evaluations": 1500}
    early, _ = computed(counted(), target=4.01, **options)
    assert len(np.unique(early.nit % 4)) > 1
    late, calls = computed(counted(), target=-1.0, state=early.state, **options)
    assert 0 <= calls - (late.nit - early.nit).max() < 4 + 8


@pytest.mark.slow
@pytest.mark.parametrize("block", [1, 8])
def test_a_history_does_not_wait_for_a_trial_that_has_ended(monkeypatch, block):
    monkeypatch.setattr(accelerators, "block_length", lambda plan: block)
    states = (minimize(bowl, BOX, algorithm=SMALL, max_generations=n).state for n in (3, 300))
    # The first is behind, and after one generation it has no evaluations left.
    state = jax.tree.map(lambda *both: jnp.stack(both), *states)
    state = state.replace(nfev=jnp.array([3720 - 12, 3612]))
    options = {"algorithm": SMALL, "max_evaluations": 3720, "history": True, "trials": 2}
    CALLS.clear()
    run = jax.jit(lambda key: minimize(counted(), BOX, key=key, state=state, **options))
    result = jax.block_until_ready(run(0))
    assert result.nit.tolist() == [4, 309]
    assert len(CALLS) - 2 == (1 + 9 if block == 1 else 8 + 16)  # two check the state
    assert result.history["nfev"][1, 301:310].tolist() == list(range(3624, 3721, 12))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [jaxde.Auto(), SHRINKING], ids=["reviews", "shrinking"])
def test_blocks_end_where_single_generations_do(launched, monkeypatch, algorithm):
    """Trials stop within a block, and resume out of step with each other."""
    monkeypatch.setattr(apart, "is_short", lambda plan: False)
    options = {"trials": 9, "max_evaluations": 1500, "history": True, "dtype": "float64"}
    options["algorithm"] = algorithm
    assert launched(minimize, bowl, BOX, **options).plan.block == 8
    early = minimize(bowl, BOX, target=4.01, **options)
    late = minimize(bowl, BOX, target=-1.0, state=early.state, **options)
    whole = minimize(bowl, BOX, target=-1.0, **options)
    assert len(np.unique(early.nit % 4)) > 1
    np.testing.assert_array_equal(late.nfev, whole.nfev)
    np.testing.assert_allclose(late.x, whole.x, rtol=1e-6)

    monkeypatch.setattr(accelerators, "block_length", lambda plan: 1)
    single = minimize(bowl, BOX, target=4.01, **options)
    np.testing.assert_array_equal(early.nfev, single.nfev)
    np.testing.assert_allclose(early.x, single.x, rtol=1e-6)
    for name, column in early.history.items():
        np.testing.assert_allclose(column, single.history[name], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    "run",
    [
        lambda: minimize(bowl, BOX, trials=3),
        lambda: minimize(constrained, BOX),
        lambda: minimize(bowl, BOX, algorithm=DE(repair=operators.bounce_back), history=True),
        lambda: jaxde.pareto(lambda x: (bowl(x), x[0]), BOX),
        lambda: jaxde.pareto(lambda x: (bowl(x), x[0], x[1]), BOX),
    ],
    ids=["Auto", "constrained", "history", "two costs", "three costs"],
)
def test_a_run_has_one_open_loop_one_objective_and_no_lapack(equations, run):
    found = collections.Counter(eqn.primitive.name for eqn in equations(run))
    assert (found["while"], found["cosh"]) == (1, 1)
    assert not found.keys() & {"eigh", "lu", "cholesky", "triangular_solve", "pure_callback"}
