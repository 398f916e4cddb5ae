from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy import stats as scipy_stats

import jaxde
from jaxde import problems, stats
from jaxde.stats.comparison import holm


def runs(fun, **fields):
    fun = np.asarray(fun, float)
    return SimpleNamespace(fun=fun, nfev=np.full(fun.shape, 100), success=fun < 1, **fields)


def test_holm_on_a_worked_case():
    assert holm([0.01, 0.04, 0.03, 0.005, 0.6]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.6])
    assert holm([0.7, 0.8]) == [1, 1]


def test_the_tests_are_scipys():
    costs = np.random.default_rng(0).normal(size=(8, 3, 20)) + np.array([0, -2, 0.1])[:, None]
    table = stats.Comparison(
        {k: dict(zip("abc", map(runs, one), strict=True)) for k, one in enumerate(costs)}
    )
    frame = pd.DataFrame(table.rows)
    p = scipy_stats.mannwhitneyu(costs[:, :1], costs[:, 1:], axis=-1).pvalue
    effects = (costs[:, 1:, :, None] < costs[:, :1, None, :]).mean(axis=(2, 3))
    tested = frame[frame.algorithm != "a"]
    np.testing.assert_allclose(tested.p, p.ravel())
    np.testing.assert_allclose(tested.p_holm, holm(p.ravel()))
    np.testing.assert_allclose(tested.effect, effects.ravel())
    np.testing.assert_allclose(frame["median"], np.median(costs, axis=-1).ravel())
    assert tested.verdict.tolist() == ["better", "unclear"] * 8

    places = scipy_stats.rankdata(costs.reshape(8, -1), axis=1).reshape(costs.shape).mean(axis=-1)
    assert table.friedman == pytest.approx(scipy_stats.friedmanchisquare(*places.T).pvalue)
    _, b, c = table.summary
    assert (b["mean_rank"], b["better"], b["worse"], c["unclear"]) == (1, 8, 0, 8)
    assert (b["p"], b["p_holm"]) == pytest.approx((2 / 2**8, 4 / 2**8))


@pytest.mark.slow
def test_false_verdicts_are_as_rare_as_alpha():
    rng = np.random.default_rng(0)
    alarms = 0
    for _ in range(200):
        alike = {"only": {name: runs(rng.normal(size=15)) for name in "abcde"}}
        rows = stats.Comparison(alike, alpha=0.2).rows
        alarms += any(row["verdict"] in ("better", "worse") for row in rows)
    assert 0.05 < alarms / 200 <= 0.2


def test_infeasible_and_nan_trials_rank_last():
    honest = runs([5, 6])
    others = {"cheap": runs([0, 0], violation=np.ones(2)), "lost": runs([np.nan, np.nan])}
    rows = stats.Comparison({"only": {"honest": honest} | others}).rows
    assert [row["rank"] for row in rows] == [1, 2, 3]
    assert [row["median"] for row in rows] == [5.5, np.inf, np.inf]


def test_one_trial_and_all_ties_have_defined_answers():
    table = stats.Comparison({k: dict.fromkeys("abc", runs(2.0)) for k in "xy"})
    row = table.rows[1]
    assert (row["effect"], row["p"], row["verdict"], row["enes"]) == (0.5, 1, "unclear", np.inf)
    assert (table.friedman, table.summary[1]["p"]) == (1, 1)
    assert "nan" not in repr(table)


def test_names_stay_plain_text():
    names = "<b>$x$ & y</b>", "two\nlines \x1b[31m {0}"
    table = stats.Comparison({"<i>": dict.fromkeys(names, runs([1, 2]))})
    page = table._repr_html_()
    assert "<b>" not in page and "<i>" not in page
    assert "&lt;b&gt;$x$ &amp; y&lt;/b&gt;" in page and "mathjax_ignore" in page
    assert "\x1b" not in repr(table) and r"two\nlines \x1b[31m {0}" in repr(table)
    assert len({len(line) for line in repr(table).splitlines()[:4]}) == 1
    assert tuple(row["algorithm"] for row in table.rows) == names


@pytest.mark.slow
def test_compare_ranks_by_evaluations_to_the_target():
    algorithms = {F: jaxde.DE(population_size=20, F=F) for F in (0.9, 0.6, 0.01)}
    table = stats.compare(algorithms, problems.sphere(3), trials=12, max_evaluations=10_000)
    assert [row["verdict"] for row in table.rows] == ["baseline", "better", "worse"]
    assert [row["successes"] for row in table.rows] == [12, 12, 0]
    assert table.rows[0]["enes"] == pytest.approx(table.results["sphere"][0.9].nfev.mean())


@pytest.fixture(scope="module")
def ours():
    def fenced(x):
        return jaxde.Outcome(x @ x, inequality=1 - x[0])

    options = {"algorithm": jaxde.DE(), "trials": 8, "max_generations": 200}
    return lambda target: jaxde.minimize(fenced, [(-5, 5)] * 2, target=target, **options)


def scipys(fun, nfev, success=True, **fields):
    return [optimize.OptimizeResult(fun=fun, nfev=nfev, success=success, **fields)] * 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theirs", "verdict", "successes"),
    [
        (scipys(1.0, 12), "better", 8),
        (scipys(1.0, 12, maxcv=1e-12), "better", 8),
        (scipys(1.0, 10**6), "worse", 8),
        (scipys(2.0, 12), "worse", 0),
        (scipys(0.0, 12, False, maxcv=1.0), "worse", 0),
        (scipys(0.0, 12, False, constr_violation=1.0), "worse", 0),
    ],
)
def test_another_library_is_held_to_the_same_target(ours, theirs, verdict, successes):
    row = stats.Comparison({"p": {"ours": ours(1.01), "theirs": theirs}}).rows[1]
    assert (row["verdict"], row["successes"]) == (verdict, successes)


@pytest.mark.slow
def test_what_cannot_be_ranked_is_refused(ours):
    with pytest.raises(ValueError, match="may be infeasible"):
        stats.Comparison({"p": {"ours": ours(1.01), "theirs": scipys(0.0, 12, False)}})
    for other in 1.5, None:
        with pytest.raises(ValueError, match="one target"):
            stats.Comparison({"p": {"a": ours(1.01), "b": ours(other)}})


@pytest.mark.slow
def test_without_a_target_nothing_counts_as_a_success(ours):
    aimless = ours(None)
    table = stats.Comparison({"p": {"a": aimless, "b": scipys(5.0, 12)}})
    assert table.rows[1]["verdict"] == "worse" and "8/8" not in repr(table)
    assert np.isnan([[row["successes"], row["enes"]] for row in table.rows]).all()
    for measure in stats.success_rate, stats.aes, stats.enes, stats.q_measure, stats.runtimes:
        with pytest.raises(ValueError, match="no target"):
            measure([ours(1.01), aimless])
    assert stats.success_rate(ours(0.5)).value == 0


TWO = {"a": jaxde.DE(), "b": jaxde.DE()}


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: stats.compare([jaxde.DE()] * 2, problems.sphere(2)), ValueError, "a dict of two"),
        (lambda: stats.compare(TWO | {"c": jaxde.DE}, problems.sphere(2)), TypeError, "Call it"),
        (lambda: stats.compare(TWO, []), ValueError, "empty"),
        (lambda: stats.compare(TWO, [problems.sphere]), TypeError, "Call it"),
        (lambda: stats.compare(TWO, [problems.sphere(2)] * 2), ValueError, "different names"),
        (lambda: stats.compare(TWO, problems.sphere(2), alpha=5), ValueError, "alpha"),
        (lambda: stats.Comparison({"a": runs([1])}), TypeError, "dict of dicts"),
        (lambda: stats.Comparison({"p": {"a": runs([1])}}), ValueError, "two or more"),
        (lambda: stats.Comparison({"p": dict.fromkeys("ab", runs([[1]]))}), ValueError, "one axis"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
