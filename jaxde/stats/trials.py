"""Reading results as they come: one trial, many, a sweep, or a list of them."""

from collections.abc import Sequence
from typing import Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxde.run.result import Conclusion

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
