"""Reading results as they come: one trial, many, a sweep, or a list of them."""

from typing import Any

import numpy as np


def column(runs: Any, name: str, default: Any = None) -> np.ndarray:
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


def several(runs: Any) -> list[Any]:
    """A result or a list of them, as a list."""
    if not isinstance(runs, list | tuple):
        return [runs]
    if not runs:
        raise ValueError("runs is empty; pass at least one result of minimize.")
    return list(runs)


def recorded(result: Any, name: str) -> np.ndarray:
    """One entry of a result's history, with axes (..., trial, generation)."""
    history = getattr(result, "history", None)
    if not isinstance(history, dict) or name not in history:
        raise ValueError(
            f'this needs "{name}" in the history of the result, which has none. Run minimize with '
            "history=True, or with History(every=10) for a long run."
        )
    return np.atleast_2d(np.asarray(history[name]))


def best_feasible(result: Any) -> np.ndarray:
    """The recorded best costs, infinite for as long as no point was feasible."""
    best = recorded(result, "best")
    if "violation" not in result.history:
        return best
    return np.where(recorded(result, "violation") > 0, np.inf, best)
