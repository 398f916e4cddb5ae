from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats as scipy_stats

import jaxde
from jaxde import plot, problems, stats


def runs(fun, **fields):
    fun = np.asarray(fun, float)
    return SimpleNamespace(fun=fun, nfev=np.full(fun.shape, 100), success=fun < 1, **fields)


def holm(p):
    """Each is the largest of the p-values up to it, times the number of those from there on."""
    return [min(1, max(q * np.sum(p >= q) for q in p[p <= own])) for own in p]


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
        alike = {"only": {name: runs(rng.normal(size=15)) for name in "abc"}}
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


BOWL = problems.Problem("f_1 & 5%", None, [(0, 1)], optimum=100.0, target=None)


def test_the_competitions_table_has_errors_with_the_least_as_zero():
    costs = {"a": [100 + 1e-9, 101, 105], "b": [100.0, 100, 100]}
    table = stats.Comparison({BOWL.name: {k: runs(a) for k, a in costs.items()}}, problems=BOWL)
    figures = [table.rows[0][f"error_{k}"] for k in ("mean", "std", "best", "median", "worst")]
    assert figures == [2, pytest.approx(7**0.5), 0, 1, 5]
    assert repr(table).splitlines()[2].split()[-5:] == ["2", "2.65", "0", "1", "5"]
    lines = table.to_latex().splitlines()
    assert r"f\_1 \& 5\% & 2.00e+00 (2.65e+00) & \textbf{0} (0) $\approx$ \\" in lines
    assert r"wins/ties/losses &  & 0/1/0 \\" in lines and r"mean rank & 2.00 & 1.00 \\" in lines
    assert r"f\_1 \& 5\% & 2.00e+00 & 2.65e+00 & 0 & 1.00e+00 & 5.00e+00 \\" in lines


def test_another_librarys_result_needs_no_success():
    problem = problems.bbob(1, 2)
    theirs = [SimpleNamespace(fun=problem.optimum + error, nfev=10) for error in (0, 1)]
    [row] = stats.Comparison({problem.name: {"a": theirs}}, problems=problem).rows
    assert (row["successes"], row["enes"], row["error_mean"]) == (1, 20, 0.5)


def test_names_stay_text_in_latex():
    table = stats.Comparison({"[x]--": {r"\it{a}~^$#<": runs([-1.5])}})
    assert table.to_latex().splitlines()[2:5:2] == [
        r"problem & \textbackslash{}it\{a\}\textasciitilde{}\textasciicircum{}\$\#\textless{} \\",
        r"{}[{}x]{}-{}- & \textbf{$-$1.5} \\",
    ]


def by_rank(*ranks):
    cells = ({name: runs([rank]) for name, rank in zip("abcd", one, strict=False)} for one in ranks)
    return stats.Comparison(dict(enumerate(cells)))


def test_the_critical_difference_is_demsars_and_joins_those_within_it():
    def bars(table):
        ax = plot.critical_difference(table, ax=Figure().add_subplot())
        thick = [line.get_xdata().tolist() for line in ax.lines if line.get_linewidth() == 4]
        return thick, ax.texts[-1].get_text()

    # 2.569 * sqrt(4 * 5 / (6 * 14)), for four algorithms on 14 problems
    assert bars(by_rank(*[[1, 2, 3, 4]] * 14)) == ([[1, 2], [2, 3], [3, 4]], "CD = 1.25")
    assert bars(by_rank(*[[1, 2, 3, 4]] * 30))[0] == []
    assert bars(by_rank([1, 2, 3], [3, 1, 2]))[0] == [[1.5, 2.5]]


TWO = {"a": jaxde.DE(), "b": jaxde.DE()}


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: stats.compare([jaxde.DE()] * 2, problems.sphere(2)), ValueError, "or a dict"),
        (lambda: stats.compare(TWO | {"c": jaxde.DE}, problems.sphere(2)), TypeError, "Call it"),
        (lambda: stats.compare(TWO, []), ValueError, "empty"),
        (lambda: stats.compare(TWO, [problems.sphere]), TypeError, "Call it"),
        (lambda: stats.compare(TWO, [problems.sphere(2)] * 2), ValueError, "different names"),
        (lambda: stats.compare(TWO, problems.sphere(2), alpha=5), ValueError, "alpha"),
        (lambda: stats.Comparison({"a": runs([1])}), TypeError, "dict of dicts"),
        (lambda: stats.Comparison({"p": {"a": runs([1])}, "q": {}}), ValueError, "the same algo"),
        (
            lambda: stats.Comparison({"p": {"a": runs([1])}}, problems=BOWL),
            ValueError,
            "none named",
        ),
        (lambda: stats.compare(TWO, BOWL, checkpoint=__file__), ValueError, "name a folder"),
        (lambda: stats.compare(TWO, BOWL, checkpoint="a", max_seconds=1), ValueError, "one out"),
        (lambda: plot.critical_difference(by_rank([1, 2])), ValueError, "two or more"),
        (lambda: stats.Comparison({"p": dict.fromkeys("ab", runs([[1]]))}), ValueError, "one axis"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
