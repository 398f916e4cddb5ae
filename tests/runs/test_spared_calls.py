"""`cache=`, `screen=` and `log=`: no call is wasted, and each is on record."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Choice, Integer, Outcome, Status, on_host
from jaxde._host.log import Log
from jaxde._space import as_space

GRID = Integer(0, 5, 2)


class Counted:
    def __init__(self, fun=lambda x: np.sum((x - 2.0) ** 2)):
        self.fun, self.points = fun, []

    def __call__(self, x, *args):
        self.points += map(tuple, np.reshape(x, (-1, np.shape(x)[-1])).tolist())
        return self.fun(x, *args)


@pytest.mark.slow
def test_the_default_sees_a_small_space_once_and_ends():
    result = jaxde.minimize(on_host(fun := Counted(), cache=True), GRID, max_evaluations=10_000)
    assert len(set(fun.points)) == len(fun.points) == result.nfev == 36
    assert (result.message, result.x.tolist()) == ("used up the space", [2, 2])


def test_the_cache_changes_the_calls_and_not_the_search(plain):
    wide, funs = Integer(-40, 40, 2), (Counted(), Counted())
    cached, uncached = (
        plain.run(on_host(fun, cache=cache), wide, max_generations=40)
        for fun, cache in zip(funs, (True, False), strict=True)
    )
    np.testing.assert_array_equal(cached.population, uncached.population)
    assert funs[0].points == list(dict.fromkeys(funs[1].points))
    assert cached.nfev == len(funs[0].points) < uncached.nfev / 2


@pytest.mark.slow
def test_a_search_that_only_repeats_itself_ends_and_has_its_history(plain):
    fun, wide = Counted(), Integer(-40, 40, 2)
    result = plain.run(on_host(fun, cache=True), wide, max_evaluations=2000, history=True)
    assert result.status == Status.STUCK and result.nfev == len(fun.points) < 2000
    nfev, rows = result.history["nfev"], np.arange(1, 101)
    assert ((20 * (rows - 1) < nfev) | (nfev == result.nfev)).all() and (nfev <= 20 * rows).all()
    costs = np.minimum.accumulate(np.sum((np.array(fun.points) - 2.0) ** 2, axis=1))
    np.testing.assert_array_equal(result.history["best"], costs[nfev - 1])


@pytest.mark.slow
def test_trials_share_the_calls_and_each_sees_the_whole_space():
    fun = Counted(lambda x: np.sum((x - 2.0) ** 2, axis=1))
    options = {"algorithm": jaxde.RandomSearch(10), "trials": 3, "max_evaluations": 1000}
    result = jaxde.minimize(jaxde.batched(on_host(fun, cache=True)), GRID, **options)
    assert len(set(fun.points)) == len(fun.points) == 36 and result.nfev.tolist() == [36] * 3
    assert (result.status == Status.EXHAUSTED).all() and (result.fun == 0).all()


@pytest.mark.slow
def test_a_trial_counts_and_finds_what_it_would_alone(plain):
    fun = on_host(lambda x: 1 / 0 if x[0] == 5 else x.sum(), cache=True, catch=ZeroDivisionError)

    def run(F=0.6, **options):
        result = plain.run(fun, GRID, plain.de.replace(F=F), max_evaluations=44, **options)
        return np.stack([result.nfev, result.nit, result.failures["exception"]], axis=-1)

    together = run(trials=3)
    np.testing.assert_array_equal(together, run(trials=3, group_size=1))
    assert (together[:, 2] > 0).all()
    twins = jax.vmap(lambda F: plain.run(fun, GRID, plain.de.replace(F=F), max_generations=2).nfev)
    assert len(set(twins(np.full(2, 0.6)).tolist())) == 1


@pytest.mark.slow
def test_under_vmap_each_problem_has_a_cache_of_its_own():
    fun = on_host(lambda x, center: np.sum((x - center) ** 2), cache=True)
    options = {"algorithm": jaxde.RandomSearch(10), "max_evaluations": 1000}
    result = jax.vmap(lambda c: jaxde.minimize(fun, GRID, args=(c,), **options))(np.array([1.0, 4]))
    assert result.x.tolist() == [[1, 1], [4, 4]] and result.nfev.tolist() == [36, 36]


def test_a_checkpoint_keeps_the_cache(plain, same, tmp_path):
    fun, options = Counted(), {"space": Integer(-40, 40, 2), "checkpoint": tmp_path / "run.npz"}
    plain.run(on_host(fun, cache=True), max_generations=20, **options)
    result = plain.run(on_host(fun, cache=True), max_generations=40, **options)
    assert len(set(fun.points)) == len(fun.points) - 3 == result.nfev
    same(result, plain.run(on_host(Counted(), cache=True), options["space"], max_generations=40))


@pytest.mark.parametrize(
    ("space", "count"),
    [
        ({"a": Integer([0, 1], [5, 2]), "b": Choice(["x", None, 3], 2)}, 12 * 9),
        ([jaxde.Binary(3), jaxde.Permutation(4), jaxde.Real(2, 2)], 8 * 24),
        (Choice([1, 2, 1]), 2),
        ([jaxde.Binary(5000), jaxde.Real(0, 1)], np.inf),
    ],
)
def test_the_points_of_a_space_are_counted(space, count):
    assert as_space(space).count == count


def test_a_cache_is_refused_where_values_vary(plain):
    with pytest.raises(ValueError, match="noisy or dynamic"):
        plain.run(jaxde.noisy(on_host(lambda x, key: 0.0, cache=True)), max_generations=1)


@pytest.mark.slow
def test_fun_is_called_only_where_the_screen_is_met(plain):
    fun = Counted(lambda x: Outcome(np.sum(x**2), inequality=1e3 * (1 - x[1])))
    objective = on_host(fun, screen=lambda x: [4.5 - x[0], x[2] - 6])
    result = plain.run(objective, max_evaluations=3000, polish=True)
    assert len(fun.points) == result.nfev and min(x[0] for x in fun.points) >= 4.5
    np.testing.assert_allclose(result.x, [4.5, 1, 0], atol=0.05)
    assert result.success


@pytest.mark.slow
def test_the_default_finds_its_way_into_a_narrow_screen():
    fun, center = Counted(lambda x: x[0]), np.full(4, 3.0)
    objective = on_host(fun, screen=lambda x: np.linalg.norm(x - center) - 0.01)
    result = jaxde.minimize(objective, [(-5, 5)] * 4, max_evaluations=2000)
    assert len(fun.points) == result.nfev > 1900 and result.fun < 2.991


def test_a_screen_that_nothing_passes_is_told(plain):
    result = plain.run(on_host(pytest.fail, screen=lambda x: 6 - x[0]), max_generations=30)
    assert result.message == "used up max_generations; no point passed the screen"
    assert not result.success and result.violation == pytest.approx(1, abs=0.1)
    for screen, error, words in [
        (lambda x: x[0] > 0, TypeError, "at most 0 where"),
        (lambda x: None, TypeError, "must return numbers"),
        (lambda x: [-1.0] * (1 if x[0] > 0 else 2), ValueError, "as many numbers"),
    ]:
        with pytest.raises(error, match=words):
            plain.run(on_host(np.sum, screen=screen), max_generations=1)


def test_the_form_is_learned_however_long_the_first_calls_fail(plain):
    def simulate(x):
        if len(fun.points) <= 45:
            raise KeyError
        return Outcome(x[0], inequality=-1.0)

    result = plain.run(on_host(fun := Counted(simulate), catch=KeyError), max_generations=4)
    assert len(fun.points) == result.nfev == 100 and result.failures["exception"] == 45
    assert result.success and result.state.best.outcome.inequality.tolist() == [[-1]]


def test_pandas_reads_a_line_for_each_call_as_it_ends(plain, tmp_path):
    log, seen = tmp_path / "calls.jsonl", []

    def simulate(p):
        assert len(log.read_text().splitlines()) == len(seen)
        seen.append(p)
        if p["kind"] is None:
            raise KeyError("no\nmodel")
        return Outcome(p["x"].sum(), inequality=[-1.0, np.nan][1:], aux={"steps": 3})

    space = {"x": jaxde.Real(0, 1, 2), "kind": Choice(["fast", None])}
    plain.run(on_host(simulate, catch=KeyError, log=log), space, max_generations=1)
    calls = pd.read_json(log, lines=True, precise_float=True)
    assert calls.point.tolist() == [{"kind": p["kind"], "x": p["x"].tolist()} for p in seen]
    failed = np.array([p["kind"] is None for p in seen])
    assert (calls.cost[~failed] == [p["x"].sum() for p in seen if p["kind"]]).all()
    assert calls.cost[failed].isna().all() and calls.error[~failed].isna().all()
    assert set(calls.error[failed]) == {"KeyError: 'no\\nmodel'"}
    assert calls.aux[~failed].tolist() == [{"steps": 3}] * (~failed).sum()
    assert calls.generation.tolist() == [0] * 20 + [1] * 20 and (calls.duration > 0).all()
    assert calls.ended_at.is_monotonic_increasing


@pytest.mark.parametrize(
    ("tail", "kept"),
    [('{"point": [0.1', ""), ('{"po', ""), ('{"point": 2}', '{"point": 2}\n'), ("mine", "mine\n")],
)
def test_a_torn_line_goes_and_nothing_else_does(tmp_path, tail, kept):
    whole = json.dumps({"point": [0.0] * 30_000, "ended_at": ""}) + "\n"
    (path := tmp_path / "log").write_text(whole + tail)
    log = Log(path)
    log.complete(whole.strip())
    log.complete("lost")
    log.write("new")
    log.close()
    assert path.read_text() == whole + kept + "lost\nnew\n"


@pytest.mark.parametrize(
    "content", [b"PK\x03\x04\xff", b"a,b\n1,2\n", b'{"point": [1, 2]}', b'{\n"a": 1}\n{', b"\n"]
)
def test_a_file_that_is_no_log_is_refused_untouched(plain, tmp_path, content):
    (path := tmp_path / "mine").write_bytes(content)
    with pytest.raises(ValueError, match=r"log=.*mine.*another kind"):
        plain.run(on_host(pytest.fail, log=path), max_generations=0)
    assert path.read_bytes() == content


def test_a_log_that_was_torn_in_its_first_line_starts_anew(plain, read_log, tmp_path):
    (path := tmp_path / "log").write_text('{"point": [0.')
    for _ in range(2):
        plain.run(on_host(np.sum, log=path), max_generations=0)
    assert len(read_log(path)) == 40
