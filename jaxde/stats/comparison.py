"""Statistical comparison of algorithms over benchmark problems, and its tables."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import stats

from jaxde._base import checks
from jaxde._base.outcome import is_constrained
from jaxde._base.types import PyTree
from jaxde._core import Algorithm
from jaxde._core.result import Result
from jaxde._run.minimize import minimize
from jaxde.problems import Problem
from jaxde.stats.performance import ResultLike, Runs, as_list, column, successes, target_of

Name: TypeAlias = Any  # the user's, for a problem or an algorithm
_Row = dict[str, Any]  # by column
_Table = dict[str, list[str]]  # the cells under each heading
_VERDICTS = "better", "unclear", "worse"
_LEFT_ALIGNED = "problem", "algorithm"


class Comparison:
    """A table of significance tests of each algorithm against the first, the baseline.

    `compare` returns one. Construct it directly for runs that you already have. It prints as text,
    and displays as HTML in a notebook, with the corrected p-values. With several problems, a second
    table shows `summary`.

    The tests use ranks. Trials that reached the target rank first, by their evaluations, and all
    others by constraint violation and then by cost. jaxde's runs on a problem must have one target
    or none, and the results of other libraries are held to it too.

    Args:
        results: A dict of dicts of runs, `results[problem][algorithm]`. On a constrained problem,
            another library's result that failed needs `violation`, or SciPy's `maxcv`.
        alpha: The significance level for the whole table (the family-wise error rate).

    Attributes:
        results, alpha: As given.
        rows: A dict for each problem and algorithm, ready for `pandas.DataFrame`. The keys are:

            - "problem", "algorithm", "trials", "successes", and the algorithm's "rank" there.
            - "median": The median final cost. An infeasible result counts as infinite.
            - "enes": See `enes`. It is NaN, like "successes", if the runs had no target.
            - "effect": The probability that a trial beats one of the baseline, with ties counting
              half. This is the effect size A of Vargha and Delaney (2000).
            - "p": The p-value of the two-sided Mann-Whitney U test.
            - "p_holm": The same with Holm's correction for all tests in the table.
            - "verdict": "better" or "worse" if "p_holm" is at most `alpha`, and otherwise
              "unclear". The first algorithm has "baseline".

        summary: A dict for each algorithm, with "algorithm", "mean_rank", and the numbers of
            problems where it is "better", "unclear" and "worse". "p" and "p_holm" are those of
            Wilcoxon's signed-rank test on the effect sizes, which needs six problems to reach 0.05.
        friedman: The p-value of Friedman's test that all algorithms rank equally over the problems.
            It is None for fewer than three algorithms or two problems.

    Example:
        >>> from types import SimpleNamespace
        >>> from jaxde import stats
        >>> old = SimpleNamespace(fun=[6, 7, 8, 9], nfev=[100] * 4, success=[False] * 4)
        >>> new = SimpleNamespace(fun=[1, 2, 3, 4], nfev=[100] * 4, success=[False] * 4)
        >>> row = stats.Comparison({"mine": {"old": old, "new": new}}).rows[1]
        >>> row["effect"], round(row["p"], 3), row["verdict"]
        (1.0, 0.029, 'better')
    """

    def __init__(self, results: Mapping[Name, Mapping[Name, Runs]], *, alpha: float = 0.05) -> None:
        self.results, self.alpha = results, checks.number("alpha", alpha, 0, 1)
        inner = list(results.values()) if isinstance(results, Mapping) else []
        if not inner or not all(type(one) is dict for one in inner):
            raise TypeError('results must be a dict of dicts: {"problem": {"a": runs, "b": runs}}.')
        if len(inner[0]) < 2 or any(set(one) != set(inner[0]) for one in inner):
            raise ValueError(
                "results must have the same two or more algorithms for every problem; got "
                f"{[list(one) for one in inner]}."
            )
        by_problem = [_test(problem, list(inner[0]), runs) for problem, runs in results.items()]
        self.rows = [row for rows in by_problem for row in rows]
        tested = [row for rows in by_problem for row in rows[1:]]
        _add_holm(tested)
        for row in tested:
            side = "better" if row["effect"] > 0.5 else "worse"
            row["verdict"] = side if row["p_holm"] <= self.alpha else "unclear"

        self.summary = [_summarize(rows) for rows in zip(*by_problem, strict=True)]
        _add_holm(self.summary[1:])
        ranks = np.reshape([row["rank"] for row in self.rows], (len(results), -1)).T
        self.friedman: float | None = None
        if len(ranks) >= 3 and len(results) >= 2:
            self.friedman = float(stats.friedmanchisquare(*ranks).pvalue) if np.ptp(ranks) else 1.0

    def __repr__(self) -> str:
        tables, note = self._lay_out()
        return "\n\n".join([*map(_as_text, tables), note])

    def _repr_html_(self) -> str:
        tables, note = self._lay_out()
        body = f"{''.join(map(_as_html, tables))}<p>{html.escape(note)}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'  # a name may hold a $

    def _lay_out(self) -> tuple[list[_Table], str]:
        rows, summary = self.rows, self.summary
        tests = {
            "problem": [_format(row["problem"]) * (row["verdict"] == "baseline") for row in rows],
            "algorithm": [_format(row["algorithm"]) for row in rows],
            "success": [_format(row["successes"], f"{{}}/{row['trials']}") for row in rows],
            "median": [_format(row["median"], "{:.4g}") for row in rows],
            "ENES": [_format(row["enes"], "{:,.0f}") for row in rows],
            "effect": [_format(row["effect"], "{:.2f}") for row in rows],
            "p": [_format(row["p_holm"], "{:.2g}") for row in rows],
            "verdict": [row["verdict"] for row in rows],
        }
        totals = {
            "algorithm": [_format(row["algorithm"]) for row in summary],
            "mean rank": [_format(row["mean_rank"], "{:.2f}") for row in summary],
            **{verdict: ["", *(str(row[verdict]) for row in summary[1:])] for verdict in _VERDICTS},
            "p": [_format(row["p_holm"], "{:.2g}") for row in summary],
        }
        note = f"effect: the chance that a trial beats one of {tests['algorithm'][0]}.\n"
        note += f"p: with Holm's correction; a verdict needs p <= {self.alpha:g}."
        if self.friedman is not None:
            note += f"\nFriedman's test over the problems: p = {self.friedman:.2g}."
        return [tests, totals] if len(self.results) > 1 else [tests], note


def compare(
    algorithms: Mapping[Name, Algorithm],
    problems: Problem | Sequence[Problem] | Mapping[Name, Problem],
    *,
    trials: int = 25,
    alpha: float = 0.05,
    **options: PyTree,
) -> Comparison:
    """Run every algorithm on every problem, and test each against the first for significance.

    All algorithms get the same `key`. The `Comparison` keeps the runs, in `results`.

    Args:
        algorithms: A dict of two or more algorithms by name. The first is the baseline.
        problems: One or more `Problem` objects. Pass a dict to give them other names.
        trials: The number of independent trials of each algorithm on each problem.
        alpha: The significance level for the whole table (the family-wise error rate).
        **options: Arguments of `jaxde.minimize`, such as `max_evaluations` and `key`. Trials stop
            at each problem's own target. With `target=None` only the final costs are compared.
    """
    if not isinstance(algorithms, Mapping) or len(algorithms) < 2:
        raise ValueError(
            'algorithms must be a dict of two or more, such as {"classic": DE(), "adaptive": '
            f"SHADE()}}; got {algorithms!r}."
        )
    for name, algorithm in algorithms.items():
        checks.instance(f"algorithms[{name!r}]", algorithm, Algorithm, "DE()")
    trials, alpha = checks.integer("trials", trials), checks.number("alpha", alpha, 0, 1)
    results = {}
    for label, problem in _by_name(problems).items():
        given: dict[str, PyTree] = {"target": problem.target, "trials": trials} | options
        results[label] = {
            name: minimize(problem.fun, problem.space, algorithm=algorithm, **given)
            for name, algorithm in algorithms.items()
        }
    return Comparison(results, alpha=alpha)


def _by_name(problems: Any) -> Mapping[Name, Problem]:
    given = list(problems.values()) if isinstance(problems, Mapping) else problems
    listed = given if isinstance(given, list | tuple) else [given]
    if not listed:
        raise ValueError("problems is empty; pass at least one, such as problems.rastrigin(10).")
    for problem in listed:
        checks.instance("each of problems", problem, Problem, "problems.rastrigin(10)")
    names = list(problems) if isinstance(problems, Mapping) else [one.name for one in listed]
    if len(set(names)) < len(names):
        raise ValueError(f"problems must have different names; got {names}. Pass them in a dict.")
    return dict(zip(names, listed, strict=True))


def _test(problem: Name, names: list[Name], results: Mapping[Name, Runs]) -> list[_Row]:
    """The rows of one problem, as yet without Holm's correction and the verdicts."""
    pooled = [one for name in names for one in as_list(results[name])]
    target = _common_target(problem, pooled)
    constrained = any(is_constrained(r.state.best.outcome) for r in pooled if isinstance(r, Result))
    fitnesses = [
        np.concatenate([_fitness(one, target, constrained) for one in as_list(results[name])])
        for name in names
    ]
    levels = np.unique(np.concatenate(fitnesses), axis=0, return_inverse=True)[1].ravel()
    places = np.split(stats.rankdata(levels), np.cumsum([len(one) for one in fitnesses])[:-1])
    ranks = stats.rankdata([one.mean() for one in places])
    rows: list[_Row] = []
    for name, fitness, own, rank in zip(names, fitnesses, places, ranks, strict=True):
        runs = results[name]
        effect, p = _mann_whitney(places[0], own) if rows else (math.nan, math.nan)
        won = int((successes(runs) if target is None else fitness[:, 0] == 0).sum())
        enes = float(column(runs, "nfev").sum(dtype=float) / won) if won else math.inf
        row = {
            "problem": problem,
            "algorithm": name,
            "trials": len(own),
            "successes": math.nan if target == math.inf else won,
            "median": float(np.median(np.where(fitness[:, 1] > 0, np.inf, column(runs, "fun")))),
            "enes": math.nan if target == math.inf else enes,
            "rank": float(rank),
        }
        rows.append(row | {"effect": effect, "p": p, "p_holm": math.nan, "verdict": "baseline"})
    return rows


def _common_target(problem: Name, results: list[ResultLike]) -> float | None:
    """That of jaxde's runs, which is infinite if they had none. None if there are no such runs."""
    targets = np.array([a for own in map(target_of, results) if own is not None for a in own.flat])
    if not np.allclose(targets, targets[:1], rtol=1e-6, atol=0):  # one may be in float32
        raise ValueError(
            f"the runs on {problem!r} must have one target, or none; got {np.unique(targets)}. Run "
            "them with the same target=."
        )
    return float(targets.max()) if targets.size else None


def _fitness(result: ResultLike, target: float | None, has_constraints: bool) -> np.ndarray:
    """A row for each trial, to rank by in order: target missed, violation, evaluations or cost."""
    fun = column(result, "fun").astype(float)  # `Fitness` would round float64 while x64 is off
    if fun.ndim > 1:
        raise ValueError(f"each result must have one axis of trials; got shape {fun.shape}.")
    cost, violation = np.where(np.isfinite(fun), fun, np.inf), _violation(result, has_constraints)
    violation = np.where(np.isinf(cost) & (violation == 0), np.inf, violation)
    reached = np.zeros(fun.shape, bool)
    if target is not None and target < math.inf:
        is_own = target_of(result) is not None
        reached = successes(result) if is_own else (violation == 0) & (cost <= target)
    return np.stack([~reached, violation, np.where(reached, column(result, "nfev"), cost)], axis=1)


def _violation(result: ResultLike, has_constraints: bool) -> np.ndarray:
    """SciPy has other names for it, or none, and succeeds only within its own tolerance."""
    if hasattr(result, "violation"):
        return column(result, "violation")
    success = column(result, "success").astype(bool)
    for name in "maxcv", "constr_violation":
        if hasattr(result, name):
            return np.where(success, 0.0, column(result, name))
    if not success.all() and (has_constraints or np.size(getattr(result, "multipliers", ()))):
        raise ValueError(
            "a result on a constrained problem has success=False and no `violation`, so it may be "
            "infeasible. Set result.violation to the sum of its violations, or 0."
        )
    return np.zeros(success.shape)


def _mann_whitney(baseline: np.ndarray, own: np.ndarray) -> tuple[float, float]:
    """The effect size and the p-value."""
    if np.ptp(np.concatenate([baseline, own])) == 0:
        return 0.5, 1.0
    test = stats.mannwhitneyu(baseline, own)
    return float(test.statistic / (len(baseline) * len(own))), float(test.pvalue)


def _add_holm(rows: list[_Row]) -> None:
    """Correct the p-values for their number, by the step-down method of Holm (1979)."""
    floor = 0.0
    for place, row in enumerate(sorted(rows, key=lambda row: row["p"])):
        row["p_holm"] = floor = min(max(floor, row["p"] * (len(rows) - place)), 1.0)


def _summarize(rows: Sequence[_Row]) -> _Row:
    verdicts, p = [row["verdict"] for row in rows], math.nan
    if "baseline" not in verdicts:
        leads = np.round([row["effect"] - 0.5 for row in rows], 12)  # so that equal sizes tie
        p = float(stats.wilcoxon(leads).pvalue) if np.count_nonzero(leads) > 1 else 1.0
    return {
        "algorithm": rows[0]["algorithm"],
        "mean_rank": float(np.mean([row["rank"] for row in rows])),
        **{verdict: verdicts.count(verdict) for verdict in _VERDICTS},
        "p": p,
        "p_holm": math.nan,
    }


def _format(value: object, form: str = "{!s}") -> str:
    is_missing = isinstance(value, float) and math.isnan(value)
    return "" if is_missing else checks.printable(form.format(value), allowed="")


def _as_text(table: _Table) -> str:
    columns = []
    for heading, cells in table.items():
        width = max(map(len, [heading, *cells]))
        pad = str.ljust if heading in _LEFT_ALIGNED else str.rjust
        columns.append([pad(cell, width) for cell in (heading, "-" * width, *cells)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _as_html(table: _Table) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        sides = ["left" if heading in _LEFT_ALIGNED else "right" for heading in table]
        form = f'<{tag} style="text-align: {{}}">{{}}</{tag}>'
        return f"<tr>{''.join(map(form.format, sides, map(html.escape, cells)))}</tr>"

    body = "".join(row("td", cells) for cells in zip(*table.values(), strict=True))
    return f"<table><thead>{row('th', table)}</thead><tbody>{body}</tbody></table>"
