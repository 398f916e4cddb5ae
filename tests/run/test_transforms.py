import re
import types

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Real, Status, minimize
from jaxde._run import runners

STOPPING = {"target": 1e-2, "max_generations": 40, "history": jaxde.History(every=3)}


def trial(result, number):
    return jax.tree.map(lambda a: a[number], result)


@pytest.mark.parametrize(
    "key", [np.int64(7), jnp.int32(7), jax.random.key(7), jax.random.PRNGKey(7)]
)
def test_all_kinds_of_key_agree(plain, same, key):
    same(plain.run(key=key, max_generations=5), plain.run(key=7, max_generations=5))


def test_other_keys_give_other_runs(plain):
    keys = [0, 1, -1, 2**32, jax.random.key(1, impl="rbg")]
    assert len({float(plain.run(key=key, max_generations=5).fun) for key in keys}) == len(keys)


@pytest.mark.slow
def test_a_trial_is_the_same_whatever_the_number_of_trials(plain, same):
    many, few = plain.run(trials=6, **STOPPING), plain.run(trials=2, **STOPPING)
    assert len(set(many.nit.tolist())) > 1  # so some stood frozen while others went on
    assert len(set(many.fun.tolist())) == 6
    same(trial(many, slice(2)), few, close=True)
    same(trial(many, 0), plain.run(**STOPPING), close=True)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0, 1e3])
def test_segments_make_no_difference(plain, same, monkeypatch, seconds):
    expected = plain.run(trials=6, **STOPPING)
    monkeypatch.setattr(runners, "_SEGMENT_SECONDS", seconds)
    same(plain.run(trials=6, **STOPPING), expected)


@pytest.mark.slow
def test_copying_a_large_state_leaves_time_for_generations(quick, monkeypatch):
    clock, lengths = types.SimpleNamespace(now=0.0), []
    run_segment = runners.SegmentRunner._run_segment

    def slowly(runner, length):
        lengths.append(length)
        clock.now += 0.7 + 0.05 * length
        return run_segment(runner, length)

    monkeypatch.setattr(runners, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(runners.SegmentRunner, "_run_segment", slowly)
    monkeypatch.setattr(runners, "_STATE_BYTES", 1)
    assert quick(lambda x: x @ x, trials=2, max_generations=100).nit.tolist() == [100, 100]
    assert len(lengths) <= 4


@pytest.mark.slow
def test_jit_makes_no_difference(plain, same):
    known = jnp.float32(0.6)  # a JAX array, but not traced

    def run(key):
        return plain.run(key=key, algorithm=plain.de.replace(F=known), **STOPPING)

    same(jax.jit(run)(3), run(3), close=True)


@pytest.mark.slow
def test_vmap_over_key_F_CR_bounds_target_and_args(plain, same):
    def run(key, F, CR, high, target, center):
        algorithm = plain.de.replace(F=F, CR=CR)
        options = {"key": key, "target": target, "args": (center,), "max_generations": 15}
        return plain.run([(-5, high)] * 3, algorithm=algorithm, trials=2, **options)

    columns = [1, 2], [0.5, 0.8], [0.2, 1.0], [5.0, 2.0], [1.0, 0.0], [1.0, -1.0]
    batch = jax.vmap(run)(*map(jnp.array, columns))
    for number, row in enumerate(zip(*columns, strict=True)):
        same(trial(batch, number), run(*row), close=True)
    assert batch.status.tolist() == [[Status.TARGET] * 2, [Status.MAX_GENERATIONS] * 2]
    assert "trials: 2 x 2" in repr(batch)
    same((batch.state.x, batch.state.population), (batch.x, batch.population))
    same(batch.state.costs.min(axis=-1), batch.fun)


@pytest.mark.slow
def test_vmap_over_a_value_that_the_objective_closes_over(plain):
    def run(center):
        return minimize(lambda x: plain.fun(x, center), plain.box, algorithm=plain.de).x

    found = jax.vmap(run)(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(found, [[1] * 3, [2] * 3], atol=1e-4)


@pytest.mark.slow
def test_new_numbers_cause_no_new_compilation(compilations):
    def fun(x, center, weights):
        return jnp.sum(weights * (x - center) ** 2)

    def run(key, F, CR, space, target, budget, x0, *args):
        options = {"key": key, "target": target, "max_evaluations": budget, "x0": x0, "args": args}
        return minimize(fun, space, algorithm=jaxde.DE(population_size=20, F=F, CR=CR), **options)

    run(0, 0.5, 0.9, [(-5, 5)] * 3, 1e-3, 2000, [0, 0, 0], 1.0, np.ones(3))
    compilations.clear()
    run(jax.random.key(1), 1, 0, Real(0, 3, 3), 0, 1e3, np.ones(3), 2.0, jnp.arange(3.0))
    run(
        jax.random.PRNGKey(2),
        np.float32(0.7),
        jnp.array(0.3),
        jnp.array([(0, 1)] * 3),
        jnp.array(1.0),
        np.int64(50),
        jnp.zeros(3),
        0.5,
        np.ones(3, np.float32),
    )
    assert compilations.of_runs == []


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_batched_run_lowers_for_accelerators_with_no_host_callback(plain, accelerator, platform):
    def run(key):
        result = plain.run(key=key, trials=16, stop=jaxde.stop.Converged(), **STOPPING)
        return result.x, result.history

    text = jax.export.export(jax.jit(run), platforms=[platform])(jnp.int32(0)).mlir_module()
    assert "stablehlo.while" in text
    assert not host_calls(text)


def host_calls(module):
    """Whole operations, since the module's locations hold any word of a test's name."""
    return re.findall(r"custom_call @\w*callback|stablehlo\.(?:send|recv|outfeed|infeed)", module)


def test_a_host_call_would_be_found():
    lowered = jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(jnp.zeros(2))
    assert host_calls(lowered.as_text())


def test_without_history_memory_does_not_grow_with_generations(plain):
    def size(generations):
        return sum(a.nbytes for a in jax.tree.leaves(plain.run(max_generations=generations)))

    assert size(5) == size(500)


def test_a_compiled_run_moves_nothing_between_host_and_device(plain):
    run = jax.jit(lambda key: plain.run(key=key, trials=2, max_generations=3).nfev)
    key = jax.random.key(0)
    compiled = run.lower(key).compile()
    with jax.transfer_guard("disallow"):
        nfev = compiled(key).block_until_ready()
    assert nfev.tolist() == [80, 80]
