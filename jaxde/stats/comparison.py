"""Statistical comparison of algorithms over benchmark problems, and its tables."""

import html
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from jaxde._base import checks
from jaxde._base.outcome import is_constrained
from jaxde._core.result import Result
from jaxde.problems import Problem
from jaxde.problems.suites import PRECISION, Instance, instance_of
from jaxde.stats import coco, performance
from jaxde.stats.performance import Name, ResultLike, Runs, as_list, column, successes, target_of
from jaxde.stats.tables import Table, as_cell, as_html, as_tabular, as_text, escape_latex

Problems = Problem | Sequence[Problem] | Mapping[Name, Problem]
_Row = dict[str, Any]  # by column
_VERDICTS = {"better": "wins", "unclear": "ties", "worse": "losses"}
_SIGNS = {"baseline": "", "better": " $+$", "unclear": r" $\approx$", "worse": " $-$"}
_STATISTICS = "mean", "std", "best", "median", "worst"


class Comparison:
    """The tables of a benchmark study, with tests of each algorithm against the first.

    `compare` returns one. Construct it directly for runs that you already have. It prints as text,
    and displays as HTML in a notebook: the errors if all optima are known, the tests with their
    corrected p-values, and with several problems the `summary`.

    The tests use ranks. Trials that reached the target rank first, by their evaluations, and all
    others by constraint violation and then by cost. jaxde's runs on a problem must have one target
    or none, and the results of other libraries are held to it too. The instances of a `bbob`
    function are pooled as one problem, unless they were renamed. On a suite, errors below 1e-8 tie.

    Args:
        results: A dict of dicts of runs, `results[problem][algorithm]`. On a constrained problem,
            another library's result that failed needs `violation`, or SciPy's `maxcv`.
        alpha: The significance level for the whole table (the family-wise error rate).
        problems: The `Problem` of each name in `results`, in a list or a dict. Without them there
            are no errors, and no suite is known as one.

    Attributes:
        results, alpha: As given.
        rows: A dict for each problem and algorithm, ready for `pandas.DataFrame`. The keys are:

            - "problem", "algorithm", "trials", "successes", and the algorithm's "rank" there.
            - "median": The median final cost. An infeasible result counts as infinite. It is NaN
              for pooled instances, whose optima differ.
            - "error_mean", "error_std", "error_best", "error_median", "error_worst": Of the final
              cost less the optimum, or NaN if that is unknown. An error below 1e-8 counts as 0, as
              in the CEC competitions. The deviation is the sample's, with n - 1.
            - "enes": See `enes`. It is NaN, like "successes", if the runs had no target.
            - "effect": The probability that a trial beats one of the baseline, with ties counting
              half. This is the effect size A of Vargha and Delaney (2000).
            - "p": The p-value of the two-sided Mann-Whitney U test.
            - "p_holm": The same with Holm's correction for all tests in the table.
            - "verdict": "better" or "worse" if "p_holm" is at most `alpha`, and otherwise
              "unclear". The first algorithm has "baseline".

        summary: A dict for each algorithm, with "algorithm", "mean_rank", and the numbers of
            problems where it is "better", "unclear" and "worse": its wins, ties and losses.
            "p" and "p_holm" are those of Wilcoxon's signed-rank test on the effect sizes, which
            needs six problems to reach 0.05.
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

    def __init__(
        self,
        results: Mapping[Name, Mapping[Name, Runs]],
        *,
        alpha: float = 0.05,
        problems: Problems | None = None,
    ) -> None:
        self.results, self.alpha = results, checks.number("alpha", alpha, 0, 1)
        given = {} if problems is None else by_name(problems)
        names = _check_results(results, given)
        # Not the problems themselves, whose functions may keep it from being pickled.
        self._optima = {label: one.optimum for label, one in given.items()}
        self._instances = {k: which for k, one in given.items() if (which := instance_of(one))}
        pools = _pool_instances(results, self._instances)
        trials = {
            pool: [_trials_on(k, results[k], names, given.get(k)) for k in labels]
            for pool, labels in pools.items()
        }
        self._by_problem = [_test(pool, names, instances) for pool, instances in trials.items()]
        self.rows = [row for rows in self._by_problem for row in rows]
        tested = [row for rows in self._by_problem for row in rows[1:]]
        _add_holm(tested)
        for row in tested:
            side = "better" if row["effect"] > 0.5 else "worse"
            row["verdict"] = side if row["p_holm"] <= self.alpha else "unclear"

        self.summary = [_summarize(rows) for rows in zip(*self._by_problem, strict=True)]
        _add_holm(self.summary[1:])
        ranks = np.reshape([row["rank"] for row in self.rows], (len(pools), -1)).T
        self.friedman: float | None = None
        if len(ranks) >= 3 and len(pools) >= 2:
            self.friedman = float(stats.friedmanchisquare(*ranks).pvalue) if np.ptp(ranks) else 1.0

    def runtimes(self, targets: ArrayLike | None = None) -> dict[Name, np.ndarray]:
        """For each algorithm, the evaluations that it needed to reach each target, or infinity.

        There is a row for each trial on each problem, in the order of `results`, and a column for
        each of the `targets`, which are errors above the optimum. On a suite they are by default
        COCO's 51, from 1e2 to 1e-8, and elsewhere each problem's own. Errors other than
        `10**(k / 5)` need a study with `history=True`. A target counts as reached at the end of a
        generation, since all of its points are evaluated at once.
        """
        if targets is None and self.results.keys() <= self._instances.keys():
            targets = performance.COCO_TARGETS
        errors = None if targets is None else performance.as_targets(targets).ravel()

        def on(label: Name, name: Name) -> np.ndarray:
            runs = self.results[label][name]
            if errors is None:
                return performance.runtimes(runs)[:, None]
            if (optimum := self._optima.get(label)) is None:
                raise ValueError(
                    f"targets are errors above the optimum, and that of {label!r} is unknown. "
                    "Leave them out, or give the Comparison problems= that have one."
                )
            costs = optimum + errors[:, None]
            curves = performance.best_so_far(runs, name)
            for result in as_list(runs):
                performance.check_recorded(result, costs)
            return np.array([np.where(best <= costs, n, np.inf).min(axis=1) for n, best in curves])

        names = [row["algorithm"] for row in self.summary]
        return {name: np.concatenate([on(label, name) for label in self.results]) for name in names}

    def to_latex(self) -> str:
        """The tables for a paper, as `tabular` environments that need no package.

        With several algorithms the first has the mean error and its deviation, the least mean in
        bold and the verdict as a sign, and below them the wins, ties, losses and mean ranks. Then
        each algorithm has the competition's table. If an optimum is unknown, there is only the
        first, with the median costs.
        """
        has_errors = self._has_errors
        names = [escape_latex(row["algorithm"]) for row in self.summary]
        tables = []
        if len(names) > 1 or not has_errors:
            body = [_latex_row(rows, has_errors) for rows in self._by_problem]
            counts = ("/".join(str(row[k]) for k in _VERDICTS) for row in self.summary[1:])
            ranks = (f"{row['mean_rank']:.2f}" for row in self.summary)
            totals = [["wins/ties/losses", "", *counts], ["mean rank", *ranks]]
            tables.append(as_tabular([["problem", *names]], body, totals))
        if has_errors:
            tables += map(_latex_errors, names, zip(*self._by_problem, strict=True))
        return "\n\n".join(tables) + "\n"

    def write_coco(self, folder: str | os.PathLike) -> None:
        """Write the runs on a suite to `folder/<algorithm>/`, in COCO's format, for cocopp.

        A file that has other runs is not written over: that raises an error. Other functions
        and dimensions are added, so one name must stand for one algorithm. In a name, spaces and
        signs such as "/" become "_". cocopp knows no CEC suite, and labels its functions as BBOB's.
        """
        coco.write_coco(folder, self.results, self._instances)

    def __repr__(self) -> str:
        tables, note = self._lay_out()
        return "\n\n".join([*map(as_text, tables), note]).rstrip()

    def _repr_html_(self) -> str:
        tables, note = self._lay_out()
        body = f"{''.join(map(as_html, tables))}<p>{html.escape(note)}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'  # a name may hold a $

    @property
    def _has_errors(self) -> bool:
        return not any(math.isnan(row["error_best"]) for row in self.rows)

    def _lay_out(self) -> tuple[list[Table], str]:
        rows, summary = self.rows, self.summary
        labels = {
            "problem": [as_cell(row["problem"]) * (row["verdict"] == "baseline") for row in rows],
            "algorithm": [as_cell(row["algorithm"]) for row in rows],
        }
        errors = {k: [as_cell(row[f"error_{k}"], "{:.3g}") for row in rows] for k in _STATISTICS}
        ends = {
            "success": [as_cell(row["successes"], f"{{}}/{row['trials']}") for row in rows],
            "median": [as_cell(row["median"], "{:.4g}") for row in rows],
            "ENES": [as_cell(row["enes"], "{:,.0f}") for row in rows],
        }
        ends = {heading: cells for heading, cells in ends.items() if any(cells)}
        notes = []
        if self._has_errors:
            notes.append("mean to worst: of the final error, which counts as 0 below 1e-8.")
            ends.pop("median", None)
        if len(summary) == 1:
            return [labels | (errors if self._has_errors else {}) | ends], "\n".join(notes)

        tests = {
            "effect": [as_cell(row["effect"], "{:.2f}") for row in rows],
            "p": [as_cell(row["p_holm"], "{:.2g}") for row in rows],
            "verdict": [row["verdict"] for row in rows],
        }
        totals = {
            "algorithm": [as_cell(row["algorithm"]) for row in summary],
            "mean rank": [as_cell(row["mean_rank"], "{:.2f}") for row in summary],
            **{word: ["", *(str(row[k]) for row in summary[1:])] for k, word in _VERDICTS.items()},
            "p": [as_cell(row["p_holm"], "{:.2g}") for row in summary],
        }
        notes.append(f"effect: the chance that a trial beats one of {labels['algorithm'][0]}.")
        notes.append(f"p: with Holm's correction; a verdict needs p <= {self.alpha:g}.")
        if self.friedman is not None:
            notes.append(f"Friedman's test over the problems: p = {self.friedman:.2g}.")
        tables = [labels | errors] * self._has_errors + [labels | ends | tests]
        return tables + [totals] * (len(self._by_problem) > 1), "\n".join(notes)


def _latex_errors(name: str, rows: Sequence[_Row]) -> str:
    """The competition's table of one algorithm."""
    body = [
        [escape_latex(row["problem"]), *(_in_latex(row[f"error_{k}"]) for k in _STATISTICS)]
        for row in rows
    ]
    return as_tabular([[name, *_STATISTICS]], body)


def _latex_row(rows: list[_Row], has_errors: bool) -> list[str]:
    centers = [row["error_mean" if has_errors else "median"] for row in rows]
    cells, least = [escape_latex(rows[0]["problem"])], _in_latex(min(centers), has_errors)
    for row, center in zip(rows, centers, strict=True):
        cell, spread = _in_latex(center, has_errors), _in_latex(row["error_std"]) * has_errors
        cell = rf"\textbf{{{cell}}}" if cell == least else cell
        cells.append(cell + f" ({spread})" * bool(spread) + _SIGNS[row["verdict"]])
    return cells


def _in_latex(number: float, is_error: bool = True) -> str:
    """A cost gets more digits than an error, as it may be far from 0."""
    text = as_cell(number, "{:.2e}" if is_error and number else "{:.6g}")
    return text.replace("inf", r"$\infty$").replace("-", "$-$", text.startswith("-"))


def by_name(problems: Any) -> Mapping[Name, Problem]:
    given = problems.values() if isinstance(problems, Mapping) else problems
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not listed:
        raise ValueError("problems is empty; pass at least one, such as problems.rastrigin(10).")
    for problem in listed:
        checks.instance("each of problems", problem, Problem, "problems.rastrigin(10)")
    names = list(problems) if isinstance(problems, Mapping) else [one.name for one in listed]
    if len(set(names)) < len(names):
        raise ValueError(f"problems must have different names; got {names}. Pass them in a dict.")
    return dict(zip(names, listed, strict=True))


def _check_results(results: Any, problems: Mapping[Name, Problem]) -> list[Name]:
    """The names of the algorithms."""
    inner = list(results.values()) if isinstance(results, Mapping) else []
    if not inner or not all(type(one) is dict for one in inner):
        raise TypeError('results must be a dict of dicts: {"problem": {"a": runs, "b": runs}}.')
    if not inner[0] or any(set(one) != set(inner[0]) for one in inner):
        raise ValueError(
            "results must have the same algorithms for every problem; got "
            f"{[list(one) for one in inner]}."
        )
    if problems and (unknown := [label for label in results if label not in problems]):
        raise ValueError(f"problems has none named {unknown[0]!r}. Pass them in a dict, by name.")
    return list(inner[0])


def _pool_instances(results: Mapping, known: Mapping[Name, Instance]) -> dict[Name, list[Name]]:
    """The problems that make each row, by its name. One that the user has named stands alone."""
    pools: dict[Name, list[Name]] = {}
    for label in results:
        is_instance = label in known and known[label].name == label
        pools.setdefault(known[label].family if is_instance else (label,), []).append(label)
    return {pool if len(labels) > 1 else labels[0]: labels for pool, labels in pools.items()}


class _Trials(NamedTuple):
    """Those of one algorithm on a problem, with a row for each."""

    fitness: np.ndarray  # to rank by in order: target missed, violation, evaluations or cost
    cost: np.ndarray  # infinite if it is infeasible
    error: np.ndarray  # NaN if the optimum is unknown
    nfev: np.ndarray
    success: np.ndarray  # 1 or 0; NaN without a target


def _trials_on(
    label: Name, results: Mapping[Name, Runs], names: list[Name], problem: Problem | None
) -> list[_Trials]:
    pooled = [one for name in names for one in as_list(results[name])]
    target = _common_target(label, pooled)
    target = problem.target if target is None and problem is not None else target
    constrained = any(is_constrained(r.state.best.outcome) for r in pooled if isinstance(r, Result))
    optimum = np.nan if problem is None or problem.optimum is None else problem.optimum
    trials = []
    for runs in (results[name] for name in names):
        fitness = np.concatenate([_fitness(one, target, constrained) for one in as_list(runs)])
        cost = np.where(fitness[:, 1] > 0, np.inf, column(runs, "fun").astype(float))
        error = np.where(np.abs(cost - optimum) < PRECISION, 0.0, cost - optimum)
        if problem is not None and instance_of(problem):
            fitness[:, 2] = np.where(fitness[:, 0], error, fitness[:, 2])
        success = 1.0 * (successes(runs) if target is None else fitness[:, 0] == 0)
        success = success * np.nan if target == math.inf else success
        trials.append(_Trials(fitness, cost, error, column(runs, "nfev").astype(float), success))
    return trials


def _test(problem: Name, names: list[Name], instances: list[list[_Trials]]) -> list[_Row]:
    """The rows of one problem, as yet without Holm's correction and the verdicts."""
    pooled = [
        _Trials(*map(np.concatenate, zip(*own, strict=True)))
        for own in zip(*instances, strict=True)
    ]
    fitnesses = [trials.fitness for trials in pooled]
    levels = np.unique(np.concatenate(fitnesses), axis=0, return_inverse=True)[1].ravel()
    places = np.split(stats.rankdata(levels), np.cumsum([len(one) for one in fitnesses])[:-1])
    ranks = stats.rankdata([one.mean() for one in places])
    rows: list[_Row] = []
    for name, trials, own, rank in zip(names, pooled, places, ranks, strict=True):
        effect, p = _mann_whitney(places[0], own) if rows else (math.nan, math.nan)
        won = float(trials.success.sum())
        row = {
            "problem": problem,
            "algorithm": name,
            "trials": len(own),
            "successes": won if math.isnan(won) else int(won),
            "median": float(np.median(trials.cost)) if len(instances) == 1 else math.nan,
            **_describe_errors(trials.error),
            "enes": float(trials.nfev.sum() / won) if won else math.inf,
            "rank": float(rank),
        }
        rows.append(row | {"effect": effect, "p": p, "p_holm": math.nan, "verdict": "baseline"})
    return rows


def _describe_errors(errors: np.ndarray) -> dict[str, float]:
    spread = errors.std(ddof=1) if len(errors) > 1 and np.isfinite(errors).all() else math.nan
    figures = errors.mean(), spread, errors.min(), np.median(errors), errors.max()
    return {f"error_{name}": float(a) for name, a in zip(_STATISTICS, figures, strict=True)}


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
    success = np.full(column(result, "fun").shape, getattr(result, "success", False), bool)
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
