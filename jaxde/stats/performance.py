"""Success rates and runtimes of trials, from one result, many, a sweep or a list."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxde._base import checks
from jaxde._core.result import Conclusion

ResultLike: TypeAlias = Any  # a result, a sweep or another library's result
Runs: TypeAlias = ResultLike | Sequence[ResultLike]
Name: TypeAlias = Any  # the user's, for a problem or an algorithm
# Errors, five to a decade as in COCO. The first generation meets the first, and none the last.
MILESTONES = np.array([np.inf, *(10 ** (k / 5) for k in range(50, -41, -1)), -np.inf])
COCO_TARGETS = MILESTONES[-52:-1]  # from 1e2 to 1e-8
_DRAWS_AT_ONCE = 2**22
_RECORD_IT = "Run minimize with history=True, or with History(every=10) for a long run."


class Interval(NamedTuple):
    """An estimate, `value`, with its confidence interval from `low` to `high`.

    It prints as "value [low, high]". For a sweep, each field is an array.
    """

    value: float | np.ndarray
    low: float | np.ndarray
    high: float | np.ndarray

    def __str__(self) -> str:
        if np.ndim(self.value):
            return repr(self)
        value, low, high = (f"{a:,.0f}" if a >= 1000 else f"{a:.3g}" for a in self)
        return f"{value} [{low}, {high}]"


def success_rate(runs: Runs, *, confidence: float = 0.95) -> Interval:
    """Estimate the fraction of trials that reach the target, with a Clopper-Pearson interval.

    The interval contains the true rate with a probability of at least `confidence`.

    Example:
        >>> from types import SimpleNamespace
        >>> from jaxde import stats
        >>> print(stats.success_rate(SimpleNamespace(success=[True, True, True, False])))
        0.75 [0.194, 0.994]
    """
    tail, success = _tail(confidence), successes(runs)
    won, lost = success.sum(axis=-1), (~success).sum(axis=-1)
    low = np.where(won > 0, special.betaincinv(np.maximum(won, 1), lost + 1, tail), 0.0)
    high = np.where(lost > 0, special.betaincinv(won + 1, np.maximum(lost, 1), 1 - tail), 1.0)
    return _as_interval(won / (won + lost), low, high)


def aes(runs: Runs, *, confidence: float = 0.95, resamples: int = 2000) -> Interval:
    """Estimate the average evaluations of the successful trials, with a bootstrap interval.

    It favors a method that is fast but seldom succeeds, so report `success_rate` with it. It is
    infinite if no trial succeeded. The interval, at the level `confidence`, takes percentiles of
    `resamples` resamples with a fixed seed, widened by Student's t for the number of successes.
    With fewer than two successes it is from 0 to infinity.

    Example:
        >>> from types import SimpleNamespace
        >>> from jaxde import stats
        >>> runs = SimpleNamespace(success=[True, True, False], nfev=[100, 300, 1000])
        >>> stats.aes(runs).value, stats.enes(runs).value, stats.q_measure(runs).value
        (200.0, 700.0, 300.0)
    """
    return _bootstrap(lambda n, won, useful, spent: useful / won, runs, confidence, resamples)


def enes(runs: Runs, *, confidence: float = 0.95, resamples: int = 2000) -> Interval:
    """Estimate the expected running time (ERT), in evaluations, with a bootstrap interval.

    It is the evaluations of all trials divided by the number of successes: what a success costs
    when restarting after each failure (Price et al. 2005, 3.2). It increases with the budget of the
    failed trials, and is infinite with no success. The interval is as for `aes`, which has an
    example. If every trial succeeded, it does not allow for the possibility of a failure.
    """
    return _bootstrap(lambda n, won, useful, spent: spent / won, runs, confidence, resamples)


def q_measure(runs: Runs, *, confidence: float = 0.95, resamples: int = 2000) -> Interval:
    """Estimate the Q-measure, which is `aes` divided by the success rate (Feoktistov 2006).

    Unlike `enes`, it does not depend on the evaluations of the failed trials. It is infinite if no
    trial succeeded. The interval is as for `aes`, which has an example.
    """
    return _bootstrap(lambda n, won, useful, _: n * useful / won**2, runs, confidence, resamples)


def runtimes(runs: Runs, targets: ArrayLike | None = None) -> np.ndarray:
    """Return the number of evaluations that each trial needed to reach each target, or infinity.

    The axes are those of the trials, followed by those of `targets`. By default the run's own
    target is used. Others need a run with `history`, whose interval limits the resolution.

    Example:
        >>> from types import SimpleNamespace
        >>> from jaxde import stats
        >>> runs = SimpleNamespace(success=[True, True, True, False], nfev=[100, 300, 300, 1000])
        >>> stats.runtimes(runs).tolist()
        [100.0, 300.0, 300.0, inf]
        >>> stats.runtime_distribution(runs)
        (array([100., 300.]), array([0.25, 0.75]))
    """
    if targets is None:
        return np.where(successes(runs), column(runs, "nfev"), np.inf)
    levels, parts = as_targets(targets), []
    for result in as_list(runs):
        best, nfev = best_feasible(result), read_history(result, "nfev")
        check_recorded(result, levels)
        # A Python float is rounded to the type of the costs, as the run's own target is.
        times = [np.where(best <= float(level), nfev, np.inf).min(axis=-1) for level in levels.flat]
        parts.append(np.stack(times, axis=-1))
    pooled = np.concatenate(parts, axis=-2, dtype=float)
    return pooled.reshape(*pooled.shape[:-1], *levels.shape)


def runtime_distribution(
    runs: Runs, targets: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the empirical cumulative distribution function (ECDF) of the `runtimes`.

    The result is two arrays: increasing numbers of evaluations, and the fraction of all runtimes
    that are at most each. The fractions end below 1 if some target was missed, and both arrays are
    empty if all were. The arguments are those of `runtimes`, which has an example.
    """
    return distribution_of(runtimes(runs, targets))


def as_targets(targets: ArrayLike) -> np.ndarray:
    levels = np.asarray(targets, float)
    if levels.size == 0 or not np.isfinite(levels).all():
        raise ValueError(f"targets must be one or more finite costs; got {targets!r}.")
    return levels


def check_recorded(result: ResultLike, costs: np.ndarray) -> None:
    """Refuse a target between the milestones of a study: when it was reached is not known."""
    if "milestone" not in result.history:
        return
    for levels in np.unique(read_history(result, "milestone")[..., 1:-1], axis=0):
        slack = 1e-9 * np.abs(np.gradient(levels)) + 4 * np.spacing(np.abs(levels))
        if not (np.abs(costs.reshape(-1, 1) - levels) <= slack).any(axis=1).all():
            raise ValueError(
                "a study records the errors 10**(k / 5) from 1e10 to 1e-8, such as 1e-3, and one "
                "of the targets is none of them. Run compare with history=True for any target."
            )


def distribution_of(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    evaluations, counts = np.unique(times[np.isfinite(times)], return_counts=True)
    return evaluations, np.cumsum(counts) / times.size


def _bootstrap(measure: Callable, runs: Runs, confidence: float, resamples: int) -> Interval:
    """`measure` gets the numbers of trials, successes, their evaluations, and all evaluations."""
    tail, resamples = _tail(confidence), checks.integer("resamples", resamples)
    success, nfev = successes(runs), column(runs, "nfev").astype(float)
    terms, count = np.stack([success, success * nfev, nfev]), nfev.shape[-1]

    def estimate(weights: np.ndarray) -> np.ndarray:
        won, useful, spent = terms @ weights.T
        return np.where(won > 0, measure(count, np.maximum(won, 1), useful, spent), np.inf)

    rng, step = np.random.default_rng(0), max(1, _DRAWS_AT_ONCE // count)
    sizes = [min(step, resamples - done) for done in range(0, resamples, step)]
    draws = (rng.multinomial(count, np.full(count, 1 / count), size) for size in sizes)
    values = np.sort(np.concatenate([estimate(weights) for weights in draws], axis=-1))

    # Plain percentiles are too narrow for few successes; widen them as Student's t would.
    won = success.sum(axis=-1, keepdims=True)
    n = np.maximum(won, 2)
    tails = special.ndtr(np.sqrt(n / (n - 1)) * special.stdtrit(n - 1, tail))
    place = (tails * resamples).astype(int)
    low = np.where(won > 1, np.take_along_axis(values, place, -1), 0.0)
    high = np.where(won > 1, np.take_along_axis(values, resamples - 1 - place, -1), np.inf)
    return _as_interval(estimate(np.ones((1, count)))[..., 0], low[..., 0], high[..., 0])


def _tail(confidence: float) -> float:
    if not 0 < checks.number("confidence", confidence) < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}.")
    return (1 - confidence) / 2


def _as_interval(*ends: np.ndarray) -> Interval:
    return Interval(*(a if np.ndim(a) else float(a) for a in ends))


def as_list(runs: Runs) -> list[ResultLike]:
    results = list(runs) if isinstance(runs, list | tuple) else [runs]
    if not results:
        raise ValueError("runs is empty; pass at least one result of minimize.")
    return results


def column(runs: Runs, name: str) -> np.ndarray:
    """One field of the results, with the trials on the last axis."""
    results = as_list(runs)
    if lacking := [type(one).__name__ for one in results if not hasattr(one, name)]:
        raise TypeError(
            "runs must be what minimize or sweep returns, or a list of such results; got "
            f"{lacking[0]}, which has no `{name}`."
        )
    return np.concatenate([np.atleast_1d(getattr(one, name)) for one in results], axis=-1)


def target_of(result: ResultLike) -> np.ndarray | None:
    """That of each trial; infinite if the run had none, and None for another library's result."""
    own = getattr(result, "result", result)  # of a sweep
    return np.asarray(getattr(own, "_target", np.inf)) if isinstance(own, Conclusion) else None


def successes(runs: Runs) -> np.ndarray:
    """Which trials reached their target."""
    if any(np.any(target_of(one) == np.inf) for one in as_list(runs)):
        raise ValueError(
            "runs had no target, so any feasible point counted as a success. Run minimize with "
            "target=, or with history=True for runtimes(runs, targets)."
        )
    return column(runs, "success").astype(bool)


def read_history(result: ResultLike, name: str, remedy: str = _RECORD_IT) -> np.ndarray:
    """One entry of a result's history, with axes (..., trial, generation)."""
    if not isinstance(getattr(result, "history", None), dict) or name not in result.history:
        raise ValueError(f'this needs "{name}" in the history, and the result has none. {remedy}')
    return np.atleast_2d(np.asarray(result.history[name]))


def best_feasible(result: ResultLike) -> np.ndarray:
    """The recorded best costs, infinite for as long as no point was feasible."""
    best = read_history(result, "best")
    return np.where(np.asarray(result.history.get("violation", 0)) > 0, np.inf, best)


def best_so_far(runs: Runs, name: Name) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each trial, evaluations and the best feasible cost by then: its history and its end."""
    curves: list[tuple[np.ndarray, np.ndarray]] = []
    for result in as_list(runs):
        remedy = f"For {name!r}, record it, or set history={{'nfev': [...], 'best': [...]}}."
        counts = read_history(result, "nfev", remedy)
        violation = np.atleast_1d(getattr(result, "violation", 0))
        last = np.where(violation > 0, np.inf, column(result, "fun"))
        nfev = np.column_stack([counts, column(result, "nfev")]).astype(int)
        curves += zip(nfev, np.column_stack([best_feasible(result), last]), strict=True)
    return curves
