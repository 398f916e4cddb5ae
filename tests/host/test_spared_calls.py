"""`cache=`, `screen=` and `log=`: no call is wasted, and each is on record."""

import concurrent.futures
import json
import threading

import jax
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Choice, Integer, Outcome, Status, on_host
from jaxde._core import loop
from jaxde._host.log import Log
from jaxde._space import as_space

GRID, WIDE = Integer(0, 5, 2), Integer(-40, 40, 2)
RANDOM = jaxde.RandomSearch(10)


class Counted:
    def __init__(self, fun=lambda x: np.sum((x - 2.0) ** 2)):
        self.fun, self.points = fun, []

    def __call__(self, x, *args):
        self.points += map(tuple, np.reshape(x, (-1, np.shape(x)[-1])).tolist())
        return self.fun(x, *args)


@pytest.mark.slow
def test_the_default_sees_a_small_space_once_and_ends():
    objective = on_host(fun := Counted(), cache=True, screen=lambda x: -1.0)
    result = jaxde.minimize(objective, Integer(1, 3, 4), max_evaluations=2000)
    assert len(set(fun.points)) == len(fun.points) == result.nfev == 81
    assert (result.message, result.x.tolist()) == ("used up the space", [2] * 4)


@pytest.mark.slow
def test_the_cache_changes_only_the_calls_and_a_checkpoint_keeps_it(run, same, tmp_path):
    kept, every = Counted(), Counted()
    fun, path = on_host(kept, cache=True), tmp_path / "run.npz"
    half = int(run(fun, WIDE, max_generations=20, checkpoint=path).nfev)
    cached = run(fun, WIDE, max_generations=40, checkpoint=path)
    del kept.points[half : half + 3]  # for knowing the objective again
    uncached = run(on_host(every), WIDE, max_generations=40)
    np.testing.assert_array_equal(cached.population, uncached.population)
    same(cached, run(on_host(Counted(), cache=True), WIDE, max_generations=40))
    assert kept.points == list(dict.fromkeys(every.points))
    assert cached.nfev == len(kept.points) < uncached.nfev / 2


@pytest.mark.slow
def test_a_search_that_only_repeats_itself_ends_and_has_its_history(run, monkeypatch):
    monkeypatch.setattr(loop, "IDLE_MOST", 100)
    result = run(on_host(fun := Counted(), cache=True), WIDE, max_evaluations=2000, history=True)
    assert result.status == Status.STUCK and result.nfev == len(fun.points) < 2000
    nfev, rows = result.history["nfev"], np.arange(1, 101)
    assert ((20 * (rows - 1) < nfev) | (nfev == result.nfev)).all() and (nfev <= 20 * rows).all()
    costs = np.minimum.accumulate(np.sum((np.array(fun.points) - 2.0) ** 2, axis=1))
    np.testing.assert_array_equal(result.history["best"], costs[nfev - 1])


@pytest.mark.slow
def test_trials_share_the_calls_and_each_counts_what_it_would_alone(run):
    def search(fun, budget, executor=None, **options):
        fun = jaxde.batched(on_host(fun, executor, cache=True, catch=ZeroDivisionError))
        options |= {"trials": 3, "max_evaluations": budget}
        return run(jaxde.chunked(fun, 1), GRID, RANDOM, **options)

    result = search(fun := Counted(lambda x: np.sum((x - 2.0) ** 2, axis=1)), 1000)
    assert len(set(fun.points)) == len(fun.points) == 36 and result.nfev.tolist() == [36] * 3
    assert (result.status == Status.EXHAUSTED).all() and (result.fun == 0).all()

    def count(**options):
        result = search(lambda x: 1 / 0 if x[0, 0] > 3 else x.sum(axis=1), 30, **options)
        return np.stack([result.nfev, result.nit, result.failures["exception"]], axis=-1)

    np.testing.assert_array_equal(together := count(), count(group_size=1))
    assert (together[:, 2] > 0).all()

    # The calls of all trials are out at once: more than the ten candidates of one.
    began, crowded = [], threading.Event()

    def wait(x):
        began.append(x)
        if len(began) > 10:
            crowded.set()
        assert crowded.wait(60)
        return x.sum(axis=1)

    with concurrent.futures.ThreadPoolExecutor(30) as executor:
        search(wait, 30, executor)


@pytest.mark.slow
def test_under_vmap_each_problem_has_its_own_args_and_cache(run):
    calls = []

    def fun(x, center, name):
        calls.append(name)
        return np.sum((x - center) ** 2)

    def search(center):
        options = {"args": (center, "bowl"), "max_evaluations": 1000}
        return run(on_host(fun, cache=True), GRID, RANDOM, **options)

    result = jax.vmap(search)(np.array([1.0, 4, 4]))
    assert result.x.tolist() == [[1, 1], [4, 4], [4, 4]] and result.nfev.tolist() == [36] * 3
    assert calls == ["bowl"] * 72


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


def test_a_cache_is_refused_where_values_vary(run):
    with pytest.raises(ValueError, match="noisy or dynamic"):
        run(jaxde.noisy(on_host(lambda x, key: 0.0, cache=True)), max_generations=1)


@pytest.mark.slow
def test_fun_is_called_only_where_the_screen_is_met(run):
    fun = Counted(lambda x: Outcome(np.sum(x**2), inequality=1e3 * (1 - x[1])))
    objective = on_host(fun, screen=lambda x: [4.5 - x[0], x[2] - 6], outcome=Outcome(0.0, 0.0))
    result = run(objective, max_evaluations=3000, polish=True)
    assert len(fun.points) == result.nfev and min(x[0] for x in fun.points) >= 4.5
    np.testing.assert_allclose(result.x, [4.5, 1, 0], atol=0.05)
    assert result.success


@pytest.mark.slow
def test_the_default_finds_its_way_into_a_narrow_screen():
    """With a cache and on a fine grid, it is the kind of run that the default has had above."""
    fun = Counted(lambda x: x[0] / 1e6)
    objective = on_host(fun, cache=True, screen=lambda x: np.linalg.norm(x / 1e6 - 3) - 0.01)
    result = jaxde.minimize(objective, Integer(-5_000_000, 5_000_000, 4), max_evaluations=2000)
    assert len(fun.points) == result.nfev > 1900 and result.fun < 2.991


@pytest.mark.slow
def test_a_screen_that_nothing_passes_is_told(run):
    result = run(on_host(pytest.fail, screen=lambda x: 6 - x[0]), max_generations=30)
    assert result.message == "used up max_generations; no point passed the screen"
    assert not result.success and result.violation == pytest.approx(1, abs=0.1)
    for screen, error, words in [
        (lambda x: x[0] > 0, TypeError, "at most 0 where"),
        (lambda x: None, TypeError, "must return numbers"),
        (lambda x: [-1.0] * (1 if x[0] > 0 else 2), ValueError, "as many numbers"),
    ]:
        with pytest.raises(error, match=words):
            run(on_host(np.sum, screen=screen), max_generations=1)


@pytest.mark.slow
def test_pandas_reads_a_line_for_each_call_as_it_ends(run, design, tmp_path):
    log, seen = tmp_path / "calls.jsonl", []

    def simulate(p):
        assert len(log.read_text().splitlines()) == len(seen)
        seen.append(p)
        if p["kind"]:
            raise KeyError("no\nmodel")
        return Outcome(p["x"].sum(), [np.nan, np.zeros(2)], aux={"coils": p["coils"]})

    run(on_host(simulate, catch=KeyError, log=log), design, max_generations=1)
    calls = pd.read_json(log, lines=True, precise_float=True)
    failed, points = np.array([bool(p["kind"]) for p in seen]), pd.json_normalize(calls.point)
    assert points.x.tolist() == [p["x"].tolist() for p in seen]
    assert points.coils.tolist() == [p["coils"] for p in seen]
    assert points.kind[failed].str.startswith("part").all() and points.kind[~failed].isna().all()
    assert (calls.cost[~failed] == [p["x"].sum() for p in seen if not p["kind"]]).all()
    assert calls.cost[failed].isna().all() and calls.error[~failed].isna().all()
    assert set(calls.error[failed]) == {"KeyError: 'no\\nmodel'"}
    assert calls.inequality[~failed].tolist() == [[None, 0, 0]] * (~failed).sum()
    assert calls.aux[~failed].tolist() == [{"coils": n} for n in points.coils[~failed]]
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
def test_a_file_that_is_no_log_is_refused_untouched(run, tmp_path, content):
    (path := tmp_path / "mine").write_bytes(content)
    with pytest.raises(ValueError, match=r"log=.*mine.*another kind"):
        run(on_host(pytest.fail, log=path), max_generations=0)
    assert path.read_bytes() == content


def test_a_log_that_was_torn_in_its_first_line_starts_anew(run, read_log, tmp_path):
    (path := tmp_path / "log").write_text('{"point": [0.')
    for _ in range(2):
        run(on_host(np.sum, log=path), max_generations=0)
    assert len(read_log(path)) == 40
