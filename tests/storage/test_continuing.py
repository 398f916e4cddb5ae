"""A run continues from a state or a checkpoint of the same call, as if it were unbroken."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import History, Real
from jaxde._storage import checkpoint, files

BATCH = {"trials": 5, "history": History(every=3), "max_generations": 40}


@pytest.mark.slow
def test_a_state_goes_on_as_if_unbroken(run, same):
    state = run(max_generations=5).state
    same(run(state=state, max_generations=12), run(max_generations=12))
    same(run(state=state, max_generations=5), run(max_generations=5))


@pytest.mark.parametrize(
    ("durations", "saved"),
    [([5, 0, 5, 0, 0, 0, 0], [0, 1, 2, 3, 4, 5, 6]), ([5, 5, 5], [0, 1, 6])],
    ids=["now and then", "always"],
)
def test_only_savings_that_stay_slow_are_made_rarer(run, path, monkeypatch, durations, saved):
    clock, generations = [0], []

    def write(path, trees, run):
        clock[0] += durations[min(len(generations), len(durations) - 1)]
        generations.append(int(trees["state"].generation) - 1)

    def two_seconds(result):
        clock[0] += 2

    monkeypatch.setattr(checkpoint, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(files, "write", write)
    run(max_generations=6, checkpoint=path, callback=two_seconds)
    assert sorted(set(generations)) == saved


def test_a_larger_budget_continues_a_finished_run(run, same, path):
    run(max_generations=5, checkpoint=path)
    seen = []
    result = run(max_generations=8, checkpoint=path, callback=seen.append)
    assert [int(one.nit) for one in seen] == [6, 7, 8]
    same(result, run(max_generations=8))
    same(run(max_generations=8, checkpoint=path), result)
    assert [file.name for file in path.parent.iterdir()] == ["run.npz"]


@pytest.mark.slow
def test_trials_go_on_from_different_ends_with_their_history(run, same, path):
    loose = run(target=0.1, checkpoint=path, **BATCH)
    assert len(set(loose.nit.tolist())) > 2
    unbroken = run(target=1e-3, **BATCH)
    same(run(target=1e-3, checkpoint=path, **BATCH), unbroken)

    # A bare state has no earlier rows: they repeat it.
    sequel = run(target=1e-3, state=loose.state, **(BATCH | {"trials": None}))
    expected = np.maximum(unbroken.history["nfev"], np.asarray(loose.nfev)[:, None])
    np.testing.assert_array_equal(sequel.history["nfev"], expected)
    same(sequel.state, unbroken.state)


@pytest.mark.slow
def test_a_rule_keeps_its_memory_and_verdict_unless_it_changes(run, same, path):
    def until(patience, **options):
        return run(stop=jaxde.stop.Movement(0.01, patience), **options)

    unbroken = until(10)
    until(10, checkpoint=path, callback=lambda result: result.nit == unbroken.nit - 3)
    for _ in range(2):
        same(until(10, checkpoint=path), unbroken)
    assert until(15, checkpoint=path).nit == unbroken.nit + 15


@pytest.mark.slow
def test_the_history_has_room_after_a_population_shrank_for_a_smaller_budget(plain, run, path):
    shrinking = plain.de.replace(population_size=12, resize=jaxde.operators.LinearShrinking(4))
    options = {"algorithm": shrinking, "history": lambda state: state.nfev, "checkpoint": path}
    run(max_evaluations=200, **options)
    result = run(max_evaluations=1000, **options)
    steps = np.diff(result.history[: result.nit + 1])
    assert len(steps) == result.nit > shrinking.most_generations(3, 1000)
    assert steps.min() == 4 and result.nfev > 996


@pytest.mark.slow
def test_a_changed_objective_evaluates_the_members_again(run):
    first = run(max_generations=5)
    again = run(x0=first.state, args=(2.0,), max_generations=0)
    np.testing.assert_array_equal(again.population, first.population[np.argsort(first.state.costs)])
    costs = np.sum((again.population - 2) ** 2, axis=1)
    np.testing.assert_allclose(again.state.costs, costs, rtol=1e-6)
    assert (again.nfev, again.fun) == (20, again.state.costs.min())

    # A best point that is no longer a member comes first, and a narrower box holds them all.
    best = first.state.best.replace(x=jnp.full((1, 3), 4.0))
    options = {"x0": first.state.replace(best=best), "args": (2.0,), "max_generations": 0}
    narrow = run(space=[(0, 3)] * 3, **options).population
    np.testing.assert_array_equal(narrow, np.clip([[4] * 3, *again.population[:-1]], 0, 3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"space": [(-5, 6)] * 3}, "another space: variable.0.high differs"),
        ({"space": [(-5, 5)] * 4}, "another space: space.shape.0 is 3 there and 4 here"),
        ({"space": [Real(-5, 5)], "fun": lambda x, c: x[0]}, "space: the list of variables"),
        ({"space": jaxde.Integer(-5, 5, 3)}, "another space: space is Real there and Integer"),
        ({"algorithm": jaxde.DE("best/1/bin")}, "another algorithm: algorithm.strategy"),
        ({"algorithm": jaxde.DE(population_size=20, F=0.7)}, "F is 0.6 there and 0.7 here"),
        ({"algorithm": jaxde.RandomSearch()}, "is DE there and RandomSearch here"),
        ({"fun": lambda x, c: jaxde.Outcome(x[0], aux=x)}, "another objective"),
        ({"key": 1}, "another call: key"),
        ({"args": (2.0,)}, "another call: args.0 is 1 there and 2 here"),
        ({"history": True}, "another call: history"),
        ({"trials": 2}, "trials=None; got trials=2"),
        ({"max_generations": 4}, "has used 5 generations.*Raise max_generations"),
    ],
)
def test_a_checkpoint_of_another_call_is_refused_and_left_alone(run, path, options, words):
    call = {"max_generations": 5, "checkpoint": path, "args": (1.0,)}
    run(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        run(**(call | options))
    assert path.read_bytes() == before


def test_other_misuse_is_refused(run, path):
    result = run(max_generations=5)
    jaxde.save(path, result.state)
    for options, words in [
        ({"checkpoint": path}, r"jaxde.save.*state=jaxde.load\(path\)"),
        ({"checkpoint": path / "deeper.npz"}, "folder that exists"),
        ({"checkpoint": True}, "must be a path"),
        ({"state": result}, "state must be something like result.state"),
        ({"state": result.state, "x0": [0, 0, 0]}, "only one"),
        ({"state": result.state, "max_evaluations": 100}, "has used 120 evaluations"),
        ({"state": result.state, "algorithm": jaxde.DE()}, "another algorithm.*x0=state"),
        ({"x0": result.state, "space": [(0, 1)] * 2}, "x0 is from another space"),
        ({"group_size": 2}, "only one.*chunked"),
        ({"mesh": jax.devices()}, "mesh must be"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            run(**options)
    with pytest.raises(ValueError, match="cannot be used under jit"):
        jax.jit(lambda: run(checkpoint=path))()


@pytest.mark.slow
def test_a_state_goes_on_under_vmap(run, same):
    states = run(target=0.1, **BATCH).state
    options = BATCH | {"trials": None, "target": 1e-3}
    result = jax.vmap(lambda state: run(state=state, **options))(states)
    same(result, run(state=states, **options), close=True)


@pytest.mark.slow
def test_groups_change_nothing(run, same):
    expected = run(target=0.1, **BATCH)
    same(run(target=0.1, group_size=2, **BATCH), expected, close=True)
