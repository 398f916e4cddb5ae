"""Algorithms against each other, over problems."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
from scipy import stats

from jaxde import checks
from jaxde.core import Algorithm, Status
from jaxde.problems import Problem
from jaxde.run.minimize import minimize
from jaxde.run.result import Result
from jaxde.stats.performance import enes
from jaxde.stats.tables import Table, as_html, as_text, printable
from jaxde.stats.trials import Runs, column, several
from jaxde.types import PyTree

_VERDICTS = "better", "unclear", "worse"
_Row = dict[str, PyTree]  # by column; the names of problems and algorithms are the user's
_Label = TypeVar("_Label")  # the user's name for a problem
_Name = TypeVar("_Name")  # and for an algorithm


class Comparison:
    """Rank tests of each algorithm against the first, the baseline. It prints as a table.

    Trials that stopped at a target rank first, by their evaluations. The others rank by violation
    and then by cost.

    Args:
        results: `results[problem][algorithm]`, by name: a result with trials, or a list of
            results. Those of other libraries need `fun`, `nfev` and `success`.
        alpha: The accepted risk of any false verdict in the table.

    Attributes:
        results, alpha: As given.
        rows: A dict for each problem and algorithm, ready for `pandas.DataFrame`: "problem",
            "algorithm", "trials", "successes", "median" (of the costs, infeasible ones last),
            "enes", "rank", "effect" (the probability that a trial beats one of the baseline, ties
            counting half: the A of Vargha and Delaney 2000), "p" (Mann-Whitney, two-sided),
            "p_holm" (corrected for all tests in the table) and "verdict".
        summary: A dict for each algorithm: "algorithm", "mean_rank", how often it was "better",
            "unclear" and "worse", and "p" and "p_holm" of Wilcoxon's signed-rank test on its
            effects over the problems.
        friedman: The p of Friedman's test that all algorithms rank alike over the problems. None
            for fewer than three algorithms or two problems.
    """

    def __init__(
        self, results: Mapping[_Label, Mapping[_Name, Runs]], *, alpha: float = 0.05
    ) -> None:
        self.alpha = checks.number("alpha", alpha, 0, 1)
        self.results, names = results, _algorithms_of(results)
        by_problem = [_rows(problem, names, runs) for problem, runs in results.items()]
        self.rows = [row for rows in by_problem for row in rows]
        tested = [row for rows in by_problem for row in rows[1:]]
        _correct(tested)
        for row in tested:
            side = "better" if row["effect"] > 0.5 else "worse"
            row["verdict"] = side if row["p_holm"] <= self.alpha else "unclear"

        by_algorithm = list(zip(*by_problem, strict=True))
        self.summary = [_summary(rows) for rows in by_algorithm]
        _correct(self.summary[1:])
        self.friedman = _friedman(np.array([[r["rank"] for r in rows] for rows in by_algorithm]))

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())

    def _parts(self) -> list[Table | str]:
        header = ["problem", "algorithm", "success", "median", "ENES", "effect", "p", "verdict"]
        lines = [
            [
                str(row["problem"]) if row["verdict"] == "baseline" else "",
                str(row["algorithm"]),
                f"{row['successes']}/{row['trials']}",
                _cell(row["median"], ".4g"),
                _cell(row["enes"], ",.0f"),
                _cell(row["effect"], ".2f"),
                _cell(row["p_holm"], ".2g"),
                row["verdict"],
            ]
            for row in self.rows
        ]
        note = (
            f"effect: the chance that a trial beats one of {printable(lines[0][1])}.\n"
            f"p: with Holm's correction; a verdict needs p <= {self.alpha:g}."
        )
        if len(self.results) == 1:
            return [Table(header, lines, 2), note]
        totals = [
            [
                str(row["algorithm"]),
                f"{row['mean_rank']:.2f}",
                *(str(row[verdict]) if place else "" for verdict in _VERDICTS),
                _cell(row["p_holm"], ".2g"),
            ]
            for place, row in enumerate(self.summary)
        ]
        if self.friedman is not None:
            note += f"\nFriedman's test over the problems: p = {self.friedman:.2g}."
        overall = Table(["algorithm", "mean rank", *_VERDICTS, "p"], totals, 1)
        return [Table(header, lines, 2), overall, note]


def compare(
    algorithms: Mapping[_Name, Algorithm],
    problems: Problem | Sequence[Problem] | Mapping[_Label, Problem],
    *,
    trials: int = 25,
    alpha: float = 0.05,
    **options: PyTree,
) -> Comparison:
    """Run every algorithm on every problem, and test each against the first.

    Args:
        algorithms: By name.
        problems: From `jaxde.problems`, or your own `Problem`s; in a dict to give them other names.
        trials: For each algorithm on each problem.
        alpha: The accepted risk of any false verdict in the table.
        **options: For `minimize`, such as `max_evaluations` and `key`. Trials stop at each
            problem's own target; `target=None` compares the costs at the end of the budget.
    """
    if not isinstance(algorithms, Mapping) or len(algorithms) < 2:
        raise ValueError(
            'algorithms must be a dict of two or more, such as {"classic": DE(), "adaptive": '
            f"SHADE()}}; got {algorithms!r}."
        )
    for name, algorithm in algorithms.items():
        checks.instance(f"algorithms[{name!r}]", algorithm, Algorithm, "DE()")
    trials, alpha = checks.integer("trials", trials), checks.number("alpha", alpha, 0, 1)

    def run(problem: Problem, algorithm: Algorithm) -> Result:
        given: dict[str, PyTree] = {"target": problem.target} | options
        return minimize(problem.fun, problem.space, algorithm=algorithm, trials=trials, **given)

    results = {
        label: {name: run(problem, algorithm) for name, algorithm in algorithms.items()}
        for label, problem in _by_name(problems).items()
    }
    return Comparison(results, alpha=alpha)


def holm(p: Sequence[float]) -> list[float]:
    """P-values corrected for their number, by the step-down method of Holm (1979)."""
    order = np.argsort(p)
    corrected = np.empty(len(p))
    corrected[order] = np.maximum.accumulate(np.asarray(p)[order] * np.arange(len(p), 0, -1))
    return np.minimum(corrected, 1).tolist()


def _correct(rows: Sequence[_Row]) -> None:
    for row, p in zip(rows, holm([row["p"] for row in rows]), strict=True):
        row["p_holm"] = p


def _by_name(problems: object) -> Mapping[object, Problem]:
    if isinstance(problems, Mapping):
        listed = list(problems.values())
    else:
        listed = list(problems) if isinstance(problems, list | tuple) else [problems]
    if not listed:
        raise ValueError("problems is empty; pass at least one, such as problems.rastrigin(10).")
    for problem in listed:
        checks.instance("each of problems", problem, Problem, "problems.rastrigin(10)")
    if isinstance(problems, Mapping):
        return problems
    names = [problem.name for problem in listed]
    if len(set(names)) < len(names):
        raise ValueError(f"problems must have different names; got {names}. Pass them in a dict.")
    return dict(zip(names, listed, strict=True))


def _algorithms_of(results: Mapping[_Label, Mapping[_Name, Runs]]) -> list[_Name]:
    inner = list(results.values()) if isinstance(results, Mapping) else []
    if not inner or not all(type(one) is dict for one in inner):
        raise TypeError(
            'results must be a dict of dicts, as in {"problem": {"first": runs, "second": runs}}.'
        )
    if len(inner[0]) < 2 or any(set(one) != set(inner[0]) for one in inner):
        raise ValueError(
            "results must have the same two or more algorithms for every problem; got "
            f"{[list(one) for one in inner]}."
        )
    return list(inner[0])


def _fitness(runs: Runs) -> np.ndarray:
    """A row for each trial, to rank by in order: target missed, violation, evaluations or cost.

    It is in NumPy, since `Fitness` would round float64 costs while JAX's x64 is off.
    """
    rows = []
    for one in several(runs):
        fun, violation = column(one, "fun").astype(float), column(one, "violation", 0.0)
        if fun.ndim > 1:
            raise ValueError(f"each result must have one axis of trials; got shape {fun.shape}.")
        # Another library's status means something else.
        status = one.status if isinstance(one, Result) else Status.RUNNING
        reached = np.broadcast_to(np.asarray(status) == Status.TARGET, fun.shape)
        cost = np.where(np.isfinite(fun), fun, np.inf)
        violation = np.where(np.isinf(cost) & (violation == 0), np.inf, violation)
        score = np.where(reached, column(one, "nfev"), cost)
        rows.append(np.stack([~reached, violation, score], axis=1))
    return np.concatenate(rows)


def _rows(problem: object, names: list[_Name], results: Mapping[_Name, Runs]) -> list[_Row]:
    fitnesses = [_fitness(results[name]) for name in names]
    levels = np.unique(np.concatenate(fitnesses), axis=0, return_inverse=True)[1].ravel()
    places = np.split(stats.rankdata(levels), np.cumsum([len(one) for one in fitnesses])[:-1])
    ranks = stats.rankdata([one.mean() for one in places])
    rows: list[_Row] = []
    for name, fitness, own, rank in zip(names, fitnesses, places, ranks, strict=True):
        runs = results[name]
        costs = np.where(fitness[:, 1] > 0, np.inf, column(runs, "fun"))
        effect, p = _against(places[0], own) if rows else (math.nan, math.nan)
        row: _Row = {
            "problem": problem,
            "algorithm": name,
            "trials": len(own),
            "successes": int(column(runs, "success").sum()),
            "median": float(np.median(costs)),
            "enes": float(enes(runs, resamples=1).value),
            "rank": float(rank),
            "effect": effect,
            "p": p,
            "p_holm": math.nan,
            "verdict": "baseline",
        }
        rows.append(row)
    return rows


def _against(baseline: np.ndarray, own: np.ndarray) -> tuple[float, float]:
    if np.ptp(np.concatenate([baseline, own])) == 0:
        return 0.5, 1.0
    test = stats.mannwhitneyu(baseline, own)
    return float(test.statistic / (len(baseline) * len(own))), float(test.pvalue)


def _summary(rows: Sequence[_Row]) -> _Row:
    # Rounded, so that a win and a loss of the same size tie.
    leads = np.round([row["effect"] - 0.5 for row in rows], 12)
    p = math.nan
    if rows[0]["verdict"] != "baseline":
        p = float(stats.wilcoxon(leads).pvalue) if np.count_nonzero(leads) > 1 else 1.0
    verdicts = [row["verdict"] for row in rows]
    return {
        "algorithm": rows[0]["algorithm"],
        "mean_rank": float(np.mean([row["rank"] for row in rows])),
        **{verdict: verdicts.count(verdict) for verdict in _VERDICTS},
        "p": p,
        "p_holm": math.nan,
    }


def _friedman(ranks: np.ndarray) -> float | None:
    if len(ranks) < 3 or ranks.shape[1] < 2:
        return None
    return float(stats.friedmanchisquare(*ranks).pvalue) if np.ptp(ranks) else 1.0


def _cell(value: float, form: str) -> str:
    return "" if math.isnan(value) else format(value, form)
