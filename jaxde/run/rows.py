"""What `pareto` and `optima` share: a result with a row for each of several answers."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxde import checks, placement
from jaxde.core import Members, State, in_its_precision
from jaxde.host.objective import HostObjective
from jaxde.outcome import violation
from jaxde.pytree import Record, required
from jaxde.run.finish.resolution import Resolution
from jaxde.run.minimize import minimize
from jaxde.run.result import Conclusion, Result, as_table
from jaxde.space.grouping import arranged, grouped
from jaxde.types import NDArray, PyTree


class Rows(Record):
    """Points with their outcomes. The answers among them are those in the `mask`."""

    x: PyTree
    fun: Array
    mask: Array
    violation: Array
    aux: PyTree

    @classmethod
    def of(cls, members: Members, mask: Array) -> Self:
        """With `x` as coordinates."""
        outcome = members.outcome
        costs = outcome.cost if outcome.objectives is None else outcome.objectives
        return cls(members.x, costs, mask, violation(outcome), outcome.aux)


R = TypeVar("R", bound=Rows)


def rows_of(state: State, of_trial: Callable[[State], R]) -> R:
    """Those of every trial, with `x` in the user's structure."""
    rows = _in_structure(state, of_trial)
    return rows.replace(x=state.space.as_given(rows.x))


@in_its_precision
def _in_structure(state: State, of_trial: Callable[[State], R]) -> R:
    space = grouped(state.space)
    rows = jax.jit(_decoded, static_argnums=1)(state.replace(space=space), of_trial)
    return rows.replace(x=arranged(space, rows.x))


def _decoded(state: State, of_trial: Callable[[State], R]) -> R:
    def decoded(state: State) -> R:
        rows = of_trial(state)
        return rows.replace(x=state.space.values(rows.x))

    return state.per_trial(decoded)


class RowsResult(Conclusion, Rows):
    """With `trials=n`, every array has a leading axis of n."""

    @classmethod
    def concluding(cls, result: Result, rows: Rows, success: Array) -> Self:
        shared = {field.name: vars(result)[field.name] for field in dataclasses.fields(Conclusion)}
        shared["success"] = success & (result.resolution != Resolution.LOST)
        return cls(**vars(rows), **shared)

    @required
    def _answers(self, rows: str) -> list[tuple[str, str]]:
        """For `repr`. `rows` says how many are in the mask."""

    def __repr__(self) -> str:
        if checks.is_traced(self.fun) or not isinstance(self.fun, Array | np.ndarray):
            return f"{type(self).__name__}(fun={self.fun}, ...)"
        mask = np.asarray(self.mask)
        if mask.ndim == 1:
            lines = [("message", str(self.message))]
        else:
            lines = [("trials", " x ".join(map(str, mask.shape[:-1]))), *self._endings()]
        lines += self._answers(f"{span(mask.sum(axis=-1), ',')} of {mask.shape[-1]} rows")
        lines.append(("nfev", f"{span(self.nfev, ',')} in {span(self.nit, ',')} generations"))
        return as_table(lines + self._gradients())


def span(values: NDArray, form: str) -> str:
    least, most = np.min(np.asarray(values)), np.max(np.asarray(values))
    return f"{least:{form}}" + (f" to {most:{form}}" if least < most else "")


def minimize_as(as_rows: Callable[[Result], R], arguments: dict[str, PyTree]) -> R:
    """`minimize`, with its result converted: also for the callback, and on an exception."""

    def convert(result: Result) -> R:
        with placement.on_cpu(isinstance(arguments["fun"], HostObjective)):
            return as_rows(result)

    if (callback := arguments["callback"]) is not None:
        checks.function("callback", callback, "lambda result: print(result.mask.sum())")
        arguments = arguments | {"callback": lambda so_far: callback(convert(so_far))}
    try:
        result = minimize(**arguments)
    except BaseException as error:
        # The result may be that of a `minimize` which the objective has called.
        if isinstance(earlier := getattr(error, "result", None), Result):
            with contextlib.suppress(ValueError):
                vars(error)["result"] = converted = convert(earlier)
                shown = repr(earlier), repr(converted)
                error.__notes__ = [n.replace(*shown) for n in getattr(error, "__notes__", [])]
        raise
    return convert(result)
