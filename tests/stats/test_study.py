"""Studies on a suite: one compilation, the milestones, checkpoints, and COCO's files."""

import dataclasses
import importlib.util
import json
import os
import pathlib
import pickle
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxde
from jaxde import plot, problems, stats
from jaxde.stats import cells, study

pytestmark = pytest.mark.slow

SUITE = [problems.bbob(function, 2, instance) for function in (1, 15) for instance in (1, 2, 7)]
GOOD = jaxde.DE(population_size=12, F=0.6)
ALGORITHMS = {"good": GOOD, "a_b & 5%/c": GOOD.replace(F=1.5)}
OPTIONS = {"trials": 4, "max_evaluations": 1200, "progress": False}
TARGETS = np.array([10 ** (k / 5) for k in range(10, -41, -1)])


@pytest.fixture(scope="module")
def table():
    return stats.compare(ALGORITHMS, SUITE, **OPTIONS)


def test_functions_instances_and_other_numbers_share_one_compilation(compilations, request):
    request.getfixturevalue("table")
    stats.compare(GOOD.replace(CR=0.5), SUITE, key=5, **OPTIONS)
    assert compilations.count("jit(run)") <= 1 and not compilations.of_runs


def test_each_trial_has_its_own_instance_and_its_own_draws(table):
    seeds = set()
    for problem in SUITE:
        runs = table.results[problem.name]["good"]
        assert runs.fun.dtype == np.float64 and runs.population is None
        np.testing.assert_allclose(runs.fun, [problem.fun(x) for x in runs.x], rtol=1e-13)
        np.testing.assert_array_equal(runs.success, runs.fun <= problem.target)
        seeds |= {(problem.fun.instance.function, *seed) for seed in runs.state.seed.tolist()}
    assert len(seeds) == 6 * 4


def test_a_callback_changes_no_trial_and_a_budget_may_follow_the_dimension(table):
    options = OPTIONS | {"max_evaluations": lambda D: 600 * D, "callback": lambda result: None}
    watched = stats.compare({"good": GOOD}, SUITE[:2], **options)
    np.testing.assert_array_equal(watched.runtimes()["good"], table.runtimes()["good"][:8])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda _: stats.compare(GOOD, SUITE, dtype="float32"), ValueError, "Leave dtype out"),
        (lambda _: stats.compare(GOOD, SUITE, target=1e-3), ValueError, "optima differ"),
        (plot.convergence, TypeError, "a whole study"),
        (lambda t: stats.diversity(t.results[SUITE[0].name]["good"]), ValueError, "no population"),
    ],
)
def test_bad_input(table, call, error, words):
    with pytest.raises(error, match=words):
        call(table)


def test_instances_are_pooled_by_their_errors(table):
    assert [row["problem"] for row in table.rows] == ["bbob f1 D2"] * 2 + ["bbob f15 D2"] * 2
    assert [row["verdict"] for row in table.rows[:2]] == ["baseline", "worse"]
    errors = np.concatenate([table.results[p.name]["good"].fun - p.optimum for p in SUITE[3:]])
    assert table.rows[2]["trials"] == 12 and table.rows[0]["error_worst"] == 0
    assert table.rows[2]["error_mean"] == pytest.approx(errors.mean(), abs=1e-8)
    named = {k: SUITE[k] for k in range(3)}
    apart = stats.Comparison({k: table.results[p.name] for k, p in named.items()}, problems=named)
    assert len(apart.rows) == 6


def test_the_milestones_give_the_runtimes_of_a_whole_history(table):
    problem, key = SUITE[2], jax.random.fold_in(jax.random.key(0), 7)
    options = {"target": problem.target, "max_evaluations": 1200, "history": True, "trials": 4}
    alone = jaxde.minimize(problem.fun, problem.space, algorithm=GOOD, key=key, **options)
    expected = stats.runtimes(alone, problem.optimum + TARGETS)
    assert len(set(expected.flat)) > 10
    np.testing.assert_array_equal(table.runtimes()["good"][8:12], expected)
    runs = table.results[problem.name]["good"]
    recorded = stats.runtimes(runs, problem.optimum + np.logspace(2, -8, 51))
    np.testing.assert_array_equal(recorded, expected)
    tiny = [problem.optimum + 1e-10]
    for unrecorded in lambda: table.runtimes([1, 2]), lambda: stats.runtimes(runs, tiny):
        with pytest.raises(ValueError, match="history=True for any target"):
            unrecorded()
    assert table.results[problem.name]["good"].history["best"].shape == (4, 93)


def test_the_runtime_distribution_is_over_all_targets(table):
    ax = plot.runtime_distribution(table, ax=Figure().add_subplot())
    for line, times in zip(ax.lines, table.runtimes().values(), strict=True):
        assert times.shape == (24, 51) and line.get_ydata()[-1] == np.isfinite(times).mean()


def test_a_population_that_shrinks_is_evaluated_in_pieces():
    table = stats.compare(jaxde.LSHADE(population_size=7), SUITE[:1], **OPTIONS)
    runs = table.results[SUITE[0].name]["LSHADE"]
    np.testing.assert_allclose(runs.fun, [SUITE[0].fun(x) for x in runs.x], rtol=1e-13)
    assert (runs.history["nfev"][:, 0] == 7).all() and (runs.nfev <= 1200).all()


def test_a_killed_study_goes_on_from_its_finished_cells(table, tmp_path, monkeypatch, same):
    def write_four(path, result, write=cells.write):
        if len(list(tmp_path.glob("*.npz"))) == 4:
            raise KeyboardInterrupt
        write(path, result)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(cells, "write", write_four)
        stats.compare(ALGORITHMS, SUITE, checkpoint=tmp_path, **OPTIONS)
    assert sum(map(len, caught.value.results.values())) == 4
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    resumed = stats.compare(ALGORITHMS, SUITE, checkpoint=tmp_path, **OPTIONS)
    same(resumed.results, table.results)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}

    monkeypatch.setattr(study, "run_in_groups", None)
    assert repr(stats.compare(ALGORITHMS, SUITE, checkpoint=tmp_path, **OPTIONS)) == repr(table)


def test_a_study_that_was_stored_is_taken_up(tmp_path, monkeypatch):
    shutil.copytree(pathlib.Path(__file__).parents[1] / "storage/files/study", tmp_path / "study")
    monkeypatch.setattr(study, "run_in_groups", None)
    found = stats.compare(GOOD, SUITE[-1], checkpoint=tmp_path / "study", **OPTIONS)
    runs = found.results[SUITE[-1].name]["DE"]
    np.testing.assert_allclose(runs.fun, [SUITE[-1].fun(x) for x in runs.x], rtol=1e-13)
    assert found.runtimes()["DE"].min() == 12 and runs.message.shape == (4,)


def test_a_comparison_can_be_pickled_whatever_its_problems(table):
    problems = {p.name: dataclasses.replace(p, fun=lambda x: 0) for p in SUITE}
    for one in table, stats.Comparison(table.results, problems=problems):
        assert repr(pickle.loads(pickle.dumps(one))) == repr(one)


def test_no_cell_is_taken_for_one_with_other_settings_or_code(tmp_path):
    def path(**changes):
        settings = {"algorithm": GOOD, "target": 1000 + 1e-8, "key": jax.random.key(0)}
        return cells.path_for(tmp_path, "../p", settings | changes)

    def scaled(factor):
        return GOOD.replace(crossover=lambda draws, pool, x: factor * x)

    others = [path(target=1000 + 1e-7), path(key=jax.random.key(1)), path(trials=2)]
    algorithms = [GOOD.replace(F=0.61), scaled(1), scaled(2)]
    algorithms.append(GOOD.replace(crossover=lambda draws, pool, x: x))
    others += [path(algorithm=algorithm) for algorithm in algorithms]
    others += [path(history=lambda state: state.fun), path(history=lambda state: state.nfev)]
    assert len({path(), *others}) == 10 and path().parent == tmp_path
    assert path(algorithm=scaled(1)) == others[4]


def test_other_problems_resume_too_and_show_progress(tmp_path, plain, counted, capsys, same):
    fun = counted(plain.fun)
    problem = problems.Problem("bowl", fun, plain.box, optimum=0, target=1e-3)
    first = stats.compare(plain.de, problem, trials=2, checkpoint=tmp_path)
    assert "cells" in capsys.readouterr().err
    calls = len(fun.points)
    again = stats.compare(plain.de, problem, trials=2, checkpoint=tmp_path)
    assert len(fun.points) - calls < 50 < calls
    same(again.results["bowl"]["DE"].history, first.results["bowl"]["DE"].history)
    np.testing.assert_array_equal(again.runtimes([1e-3])["DE"], again.runtimes()["DE"])


READ = """
import json, sys, urllib.request, warnings
def offline(*_):
    raise OSError
urllib.request.urlretrieve = offline  # on import it would fetch the lists of its archives
with warnings.catch_warnings(action="ignore"):
    import cocopp
warnings.filterwarnings("error", ".*(First evaluation|disagree|monotone|Missing|ill-final)")
sets = sorted(cocopp.pproc.DataSetList(sys.argv[1]), key=lambda one: one.funcId)
targets = json.loads(sys.argv[2])
print(json.dumps([(one.instancenumbers, list(one.detERT(targets))) for one in sets]))
"""


@pytest.mark.skipif(not importlib.util.find_spec("cocopp"), reason="needs cocopp")
def test_cocopp_reads_our_expected_running_times(table, tmp_path):
    table.write_coco(tmp_path / "coco")
    assert {path.name for path in (tmp_path / "coco").iterdir()} == {"good", "a_b_&_5__c"}
    command = [sys.executable, "-c", READ, tmp_path / "coco" / "good", str(TARGETS.tolist())]
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path))
    output = subprocess.check_output(command, cwd=tmp_path, env=os.environ | home, text=True)
    instances, theirs = zip(*json.loads(output.splitlines()[-1]), strict=True)
    assert instances == ([1] * 4 + [2] * 4 + [7] * 4,) * 2

    times = table.runtimes()["good"].reshape(2, 12, 51)
    nfev = np.reshape([table.results[p.name]["good"].nfev for p in SUITE], (2, 12, 1))
    with np.errstate(divide="ignore"):
        ours = np.minimum(times, nfev).sum(axis=1) / np.isfinite(times).sum(axis=1)
    np.testing.assert_allclose(theirs, ours, rtol=1e-12)
    np.testing.assert_allclose(ours[:, -1], [row["enes"] for row in table.rows[::2]])


def test_an_export_writes_over_no_other_runs(table, tmp_path):
    table.write_coco(tmp_path)
    table.write_coco(tmp_path)
    fewer = stats.Comparison({SUITE[0].name: table.results[SUITE[0].name]}, problems=SUITE)
    with pytest.raises(FileExistsError, match="has other runs"):
        fewer.write_coco(tmp_path)
    altered = [dataclasses.replace(problem, optimum=0.0) for problem in SUITE]
    for given in None, altered:
        with pytest.raises(ValueError, match="is none"):
            stats.Comparison(table.results, problems=given).write_coco(tmp_path)
