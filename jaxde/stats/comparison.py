"""Statistical comparison of algorithms over benchmark problems, and its tables."""

import functools
import html
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import stats

from jaxde._base import checks
from jaxde._base.outcome import is_constrained
from jaxde._base.types import PyTree
from jaxde._core import Algorithm
from jaxde._core.result import Result
from jaxde._run.minimize import minimize
from jaxde.problems import Problem
from jaxde.stats.performance import ResultLike, Runs, column, several, successes, target_of


class Table(NamedTuple):
    """Rows of text under a header. The first `names` columns are set left, the others right."""

    header: list[str]
    rows: list[list[str]]
    names: int

    def text(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        sides = ["<" if place < self.names else ">" for place in range(len(widths))]
        pattern = "  ".join(f"{{:{s}{w}}}" for s, w in zip(sides, widths, strict=True))
        return "\n".join(pattern.format(*line).rstrip() for line in lines)

    def html(self) -> str:
        def row(tag: str, cells: list[str]) -> str:
            sides = ["left" if place < self.names else "right" for place in range(len(cells))]
            return "<tr>{}</tr>".format(
                "".join(
                    f'<{tag} style="text-align: {side}">{html.escape(printable(cell))}</{tag}>'
                    for side, cell in zip(sides, cells, strict=True)
                )
            )

        body = "".join(row("td", cells) for cells in self.rows)
        return f"<table><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"


def as_text(parts: list[Table | str]) -> str:
    """Tables and paragraphs, for a terminal."""
    return "\n\n".join(p.text() if isinstance(p, Table) else printable(p, "\n") for p in parts)


def as_html(parts: list[Table | str]) -> str:
    """The same for a notebook. The classes keep MathJax off a name with dollar signs."""
    body = (p.html() if isinstance(p, Table) else f"<p>{html.escape(p)}</p>" for p in parts)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(body)}</div>'


def printable(text: str, allowed: str = "") -> str:
    """With line breaks and terminal codes spelled out."""
    return "".join(c if c.isprintable() or c in allowed else repr(c)[1:-1] for c in text)


_VERDICTS = "better", "unclear", "worse"
_Row = dict[str, PyTree]  # by column; the names of problems and algorithms are the user's
_Label = TypeVar("_Label")  # the user's name for a problem
_Name = TypeVar("_Name")  # and for an algorithm


class Comparison:
    """A table of significance tests of each algorithm against the first, the baseline.

    `compare` returns one. Construct it directly for runs that you already have. It prints as text,
    and displays as HTML in a notebook. With several problems, a second table shows `summary`. The
    printed p-values are the corrected ones.

    The tests use ranks. Trials that reached the target rank first, by their evaluations, and all
    others by constraint violation and then by cost. jaxde's runs on a problem must have one target
    or none, and the results of other libraries are held to it too.

    Args:
        results: A dict of dicts, `results[problem][algorithm]`. Each entry is a result with trials,
            or a list of results. Those of other libraries need `fun`, `nfev` and `success`. On a
            constrained problem, one that failed also needs `violation`, or SciPy's `maxcv`.
        alpha: The significance level for the whole table (the family-wise error rate).

    Attributes:
        results, alpha: As given.
        rows: A dict for each problem and algorithm, ready for `pandas.DataFrame`. The keys are:

            - "problem", "algorithm", "trials" and "successes".
            - "median": The median final cost. An infeasible result counts as infinite.
            - "enes": The expected running time; see `enes`. It is NaN, like "successes", if the
              runs had no target.
            - "rank": The rank of the algorithm on this problem.
            - "effect": The probability that a trial beats one of the baseline, with ties counting
              half. This is the effect size A of Vargha and Delaney (2000).
            - "p": The p-value of the two-sided Mann-Whitney U test.
            - "p_holm": The same with Holm's correction for all tests in the table.
            - "verdict": "better" or "worse" if "p_holm" is at most `alpha`, and otherwise
              "unclear". The first algorithm has "baseline".

        summary: A dict for each algorithm, also ready for `pandas.DataFrame`. The keys are:

            - "algorithm" and "mean_rank".
            - "better", "unclear" and "worse": The number of problems with that verdict.
            - "p" and "p_holm": Those of Wilcoxon's signed-rank test on the effect sizes over the
              problems. It needs at least six problems to reach 0.05.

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
                "" if math.isnan(row["successes"]) else f"{row['successes']}/{row['trials']}",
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
    """Run every algorithm on every problem, and test each against the first for significance.

    All algorithms get the same `key`. The returned `Comparison` keeps the runs, as
    `results[problem][algorithm]`.

    Args:
        algorithms: A dict of two or more algorithms by name. The first is the baseline.
        problems: One or more problems from `jaxde.problems`, or `Problem` objects of your own. Pass
            a dict to give them other names.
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


def _common_target(problem: object, results: list[ResultLike]) -> float | None:
    """That of jaxde's runs, which is infinite if they had none. None if there are no such runs."""
    given = [target.ravel() for target in map(target_of, results) if target is not None]
    targets = np.concatenate(given) if given else np.zeros(0)
    if not np.allclose(targets, targets[:1], rtol=1e-6, atol=0):  # one may be in float32
        raise ValueError(
            f"the runs on {problem!r} must have one target, or none; got {np.unique(targets)}. Run "
            "them with the same target=."
        )
    return float(targets.max()) if given else None


def _violation(result: ResultLike, has_constraints: bool) -> np.ndarray:
    """SciPy has other names for it, or none, and succeeds only within its own tolerance."""
    if hasattr(result, "violation"):
        return column(result, "violation")
    success = column(result, "success").astype(bool)
    for name in filter(functools.partial(hasattr, result), ("maxcv", "constr_violation")):
        return np.where(success, 0.0, column(result, name))
    if not success.all() and (has_constraints or np.size(getattr(result, "multipliers", ()))):
        raise ValueError(
            "a result on a constrained problem has success=False and no `violation`, so it may be "
            "infeasible. Set result.violation to the sum of its violations, or 0."
        )
    return np.zeros(success.shape)


def _fitness(result: ResultLike, target: float | None, has_constraints: bool) -> np.ndarray:
    """A row for each trial, to rank by in order: target missed, violation, evaluations or cost.

    It is in NumPy, since `Fitness` would round float64 costs while JAX's x64 is off.
    """
    fun = column(result, "fun").astype(float)
    if fun.ndim > 1:
        raise ValueError(f"each result must have one axis of trials; got shape {fun.shape}.")
    cost, violation = np.where(np.isfinite(fun), fun, np.inf), _violation(result, has_constraints)
    violation = np.where(np.isinf(cost) & (violation == 0), np.inf, violation)
    reached = np.zeros(fun.shape, bool)
    if target is not None and target < math.inf:
        is_own = target_of(result) is not None
        reached = successes(result) if is_own else (violation == 0) & (cost <= target)
    return np.stack([~reached, violation, np.where(reached, column(result, "nfev"), cost)], axis=1)


def _rows(problem: object, names: list[_Name], results: Mapping[_Name, Runs]) -> list[_Row]:
    pooled = [one for name in names for one in several(results[name])]
    target = _common_target(problem, pooled)
    constrained = any(is_constrained(r.state.best.outcome) for r in pooled if isinstance(r, Result))
    fitnesses = [
        np.concatenate([_fitness(one, target, constrained) for one in several(results[name])])
        for name in names
    ]
    levels = np.unique(np.concatenate(fitnesses), axis=0, return_inverse=True)[1].ravel()
    places = np.split(stats.rankdata(levels), np.cumsum([len(one) for one in fitnesses])[:-1])
    ranks = stats.rankdata([one.mean() for one in places])
    rows: list[_Row] = []
    for name, fitness, own, rank in zip(names, fitnesses, places, ranks, strict=True):
        runs = results[name]
        costs = np.where(fitness[:, 1] > 0, np.inf, column(runs, "fun"))
        effect, p = _against(places[0], own) if rows else (math.nan, math.nan)
        won = int((successes(runs) if target is None else fitness[:, 0] == 0).sum())
        enes = float(column(runs, "nfev").sum(dtype=float) / won) if won else math.inf
        row: _Row = {
            "problem": problem,
            "algorithm": name,
            "trials": len(own),
            "successes": math.nan if target == math.inf else won,
            "median": float(np.median(costs)),
            "enes": math.nan if target == math.inf else enes,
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
