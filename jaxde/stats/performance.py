"""Success rates and runtimes of trials, from one result, many, a sweep or a list."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxde._base import checks
from jaxde._core.result import Conclusion

_RECORD_IT = "Run minimize with history=True, or with History(every=10) for a long run."


class ResultLike(Protocol):
    """A `Result`, a `Sweep` or another library's result. `violation` and `history` are optional."""

    @property
    def fun(self) -> ArrayLike: ...
    @property
    def nfev(self) -> ArrayLike: ...
    @property
    def success(self) -> ArrayLike: ...


Runs = ResultLike | Sequence[ResultLike]


def column(runs: Runs, name: str, default: float | None = None) -> np.ndarray:
    """One field of the results, with the trials on the last axis."""
    if isinstance(runs, list | tuple):
        return np.concatenate([column(one, name, default) for one in several(runs)], axis=-1)
    if hasattr(runs, name):
        return np.atleast_1d(np.asarray(getattr(runs, name)))
    if default is not None:
        return np.full(column(runs, "fun").shape, default)
    raise TypeError(
        f"runs must be what minimize or sweep returns, or a list of such results; got "
        f"{type(runs).__name__}, which has no `{name}`."
    )


def target_of(result: ResultLike) -> np.ndarray | None:
    """That of each trial; infinite if the run had none, and None for another library's result."""
    own = getattr(result, "result", result)  # of a sweep
    return np.asarray(getattr(own, "_target", np.inf)) if isinstance(own, Conclusion) else None


def successes(runs: Runs) -> np.ndarray:
    """Which trials reached their target."""
    if any(np.any(target_of(one) == np.inf) for one in several(runs)):
        raise ValueError(
            "runs had no target, so any feasible point counted as a success. Run minimize with "
            "target=, or with history=True for runtimes(runs, targets)."
        )
    return column(runs, "success").astype(bool)


def several(runs: Runs) -> list[ResultLike]:
    """A result or a list of them, as a list."""
    if not isinstance(runs, list | tuple):
        return [cast(ResultLike, runs)]
    if not runs:
        raise ValueError("runs is empty; pass at least one result of minimize.")
    return list(runs)


def recorded(result: ResultLike, name: str, remedy: str = _RECORD_IT) -> np.ndarray:
    """One entry of a result's history, with axes (..., trial, generation)."""
    if name not in (history := _history(result)):
        raise ValueError(
            f'this needs "{name}" in the history of the result, which has none. {remedy}'
        )
    return np.atleast_2d(np.asarray(history[name]))


def best_feasible(result: ResultLike) -> np.ndarray:
    """The recorded best costs, infinite for as long as no point was feasible."""
    best = recorded(result, "best")
    if "violation" not in _history(result):
        return best
    return np.where(recorded(result, "violation") > 0, np.inf, best)


def _history(result: ResultLike) -> dict[str, ArrayLike]:
    history = getattr(result, "history", None)
    return history if isinstance(history, dict) else {}


_DRAWS_AT_ONCE = 2**22

# A function of the number of trials and of three sums over them: the successes, the evaluations of
# the successful trials, and those of all.
_Estimator = Callable[[int, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Interval(NamedTuple):
    """An estimate with its confidence interval, which prints as "value [low, high]".

    For a sweep, each field is an array.

    Attributes:
        value: The estimate.
        low, high: The limits of the confidence interval.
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

    Args:
        runs: A result of `jaxde.minimize` or `sweep`, or a list of results. The trials are on the
            last axis, and any other axes are kept. A run without a `target` raises an error. In
            another library's result, `success` has to say whether the target was reached.
        confidence: The confidence level. The interval contains the true rate with at least this
            probability.

    Example:
        >>> from types import SimpleNamespace
        >>> from jaxde import stats
        >>> runs = SimpleNamespace(success=[True, True, True, False])
        >>> print(stats.success_rate(runs))
        0.75 [0.194, 0.994]
    """
    tail = _tail(confidence)
    success = successes(runs)
    won, lost = success.sum(axis=-1), (~success).sum(axis=-1)
    low = np.where(won > 0, special.betaincinv(np.maximum(won, 1), lost + 1, tail), 0.0)
    high = np.where(lost > 0, special.betaincinv(won + 1, np.maximum(lost, 1), 1 - tail), 1.0)
    return _interval(won / (won + lost), low, high)


def aes(runs: Runs, *, confidence: float = 0.95, resamples: int = 2000) -> Interval:
    """Estimate the average evaluations of the successful trials, with a bootstrap interval.

    It favors a method that is fast but seldom succeeds, so report `success_rate` with it. It is
    infinite if no trial succeeded.

    The confidence interval takes percentiles of the resamples, widened by Student's t for the
    number of successes. With fewer than two successes it is from 0 to infinity.

    Args:
        runs: As for `success_rate`.
        confidence: The confidence level.
        resamples: The number of bootstrap resamples. Their seed is fixed.

    Example:
        >>> from types import SimpleNamespace
        >>> from jaxde import stats
        >>> runs = SimpleNamespace(success=[True, True, False], nfev=[100, 300, 1000])
        >>> stats.aes(runs).value
        200.0
    """
    return _bootstrap(lambda n, won, useful, spent: useful / won, runs, confidence, resamples)


def enes(runs: Runs, *, confidence: float = 0.95, resamples: int = 2000) -> Interval:
    """Estimate the expected running time (ERT), in evaluations, with a bootstrap interval.

    It is the evaluations of all trials divided by the number of successes, which is the expected
    number of evaluations per success when restarting after each failure (Price et al. 2005, 3.2).
    It increases with the budget that the failed trials were given, and is infinite with no success.

    The arguments and the confidence interval are as for `aes`. If every trial succeeded, the
    interval does not allow for the possibility of a failure.

    Example:
        >>> from types import SimpleNamespace
        >>> from jaxde import stats
        >>> runs = SimpleNamespace(success=[True, True, False], nfev=[100, 300, 1000])
        >>> stats.enes(runs).value
        700.0
    """
    return _bootstrap(lambda n, won, useful, spent: spent / won, runs, confidence, resamples)


def q_measure(runs: Runs, *, confidence: float = 0.95, resamples: int = 2000) -> Interval:
    """Estimate the Q-measure, which is `aes` divided by the success rate (Feoktistov 2006).

    Unlike `enes`, it does not depend on the evaluations of the failed trials. It is infinite if no
    trial succeeded. The arguments and the confidence interval are as for `aes`.

    Example:
        >>> from types import SimpleNamespace
        >>> from jaxde import stats
        >>> runs = SimpleNamespace(success=[True, True, False], nfev=[100, 300, 1000])
        >>> stats.q_measure(runs).value
        300.0
    """
    return _bootstrap(
        lambda n, won, useful, spent: n * useful / won**2, runs, confidence, resamples
    )


def runtimes(runs: Runs, targets: ArrayLike | None = None) -> np.ndarray:
    """Return the number of evaluations that each trial needed to reach each target.

    It is infinite where a trial never reached the target. The axes are those of the trials,
    followed by those of `targets`.

    Args:
        runs: As for `success_rate`.
        targets: The costs to reach. They need a run with `history`, whose recording interval limits
            the resolution. By default the run's own target is used.

    Example:
        >>> from types import SimpleNamespace
        >>> from jaxde import stats
        >>> runs = SimpleNamespace(success=[True, True, False], nfev=[100, 300, 1000])
        >>> stats.runtimes(runs).tolist()
        [100.0, 300.0, inf]
    """
    if targets is None:
        return np.where(successes(runs), column(runs, "nfev"), np.inf)
    levels = np.asarray(targets, float)
    if levels.size == 0 or not np.isfinite(levels).all():
        raise ValueError(f"targets must be one or more finite costs; got {targets!r}.")

    def of_result(result: ResultLike) -> np.ndarray:
        best, nfev = best_feasible(result), recorded(result, "nfev")
        times = np.empty((*best.shape[:-1], levels.size))
        for place, level in enumerate(levels.ravel().tolist()):
            # A Python float is rounded to the type of the costs, as the run's own target is.
            times[..., place] = np.where(best <= level, nfev, np.inf).min(axis=-1)
        return times

    times = np.concatenate([of_result(one) for one in several(runs)], axis=-2)
    return times.reshape(*times.shape[:-1], *levels.shape)


def runtime_distribution(
    runs: Runs, targets: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the empirical cumulative distribution function (ECDF) of the `runtimes`.

    The result is two arrays: increasing numbers of evaluations, and the fraction of all runtimes
    that are at most each. The fractions end below 1 if some target was missed, and both arrays are
    empty if all were. The arguments are those of `runtimes`.

    Example:
        >>> from types import SimpleNamespace
        >>> from jaxde import stats
        >>> runs = SimpleNamespace(success=[True, True, True, False], nfev=[100, 300, 300, 1000])
        >>> evaluations, fraction = stats.runtime_distribution(runs)
        >>> evaluations.tolist(), fraction.tolist()
        ([100.0, 300.0], [0.25, 0.75])
    """
    times = runtimes(runs, targets)
    evaluations, counts = np.unique(times[np.isfinite(times)], return_counts=True)
    return evaluations, np.cumsum(counts) / times.size


def _bootstrap(measure: _Estimator, runs: Runs, confidence: float, resamples: int) -> Interval:
    tail, resamples = _tail(confidence), checks.integer("resamples", resamples)
    success, nfev = successes(runs), column(runs, "nfev").astype(float)
    terms = np.stack([success, success * nfev, nfev])
    count = nfev.shape[-1]

    def weighed(weights: np.ndarray) -> np.ndarray:
        won, useful, spent = terms @ weights.T
        return np.where(won > 0, measure(count, np.maximum(won, 1), useful, spent), np.inf)

    rng, step = np.random.default_rng(0), max(1, _DRAWS_AT_ONCE // count)
    chances = np.full(count, 1 / count)
    sizes = [min(step, resamples - done) for done in range(0, resamples, step)]
    values = np.concatenate([weighed(rng.multinomial(count, chances, n)) for n in sizes], axis=-1)
    values.sort(axis=-1)

    # Plain percentiles are too narrow for few successes; widen them as Student's t would.
    won = success.sum(axis=-1, keepdims=True)
    n = np.maximum(won, 2)
    tails = special.ndtr(np.sqrt(n / (n - 1)) * special.stdtrit(n - 1, tail))
    place = (tails * resamples).astype(int)
    low = np.where(won > 1, np.take_along_axis(values, place, -1), 0.0)
    high = np.where(won > 1, np.take_along_axis(values, resamples - 1 - place, -1), np.inf)
    return _interval(weighed(np.ones((1, count)))[..., 0], low[..., 0], high[..., 0])


def _tail(confidence: float) -> float:
    if not 0 < checks.number("confidence", confidence) < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}.")
    return (1 - confidence) / 2


def _interval(*ends: np.ndarray) -> Interval:
    return Interval(*(a if np.ndim(a) else float(a) for a in ends))
