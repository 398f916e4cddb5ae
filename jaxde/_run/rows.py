"""What `pareto` and `optima` share: `minimize` with a row in its result for each answer."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxde._base import checks, placement
from jaxde._base.outcome import violation
from jaxde._base.pytree import Record
from jaxde._base.types import NDArray, PyTree
from jaxde._core import Members, State, in_its_precision
from jaxde._core.history import History, as_history, summary
from jaxde._core.resolution import is_far_off
from jaxde._core.result import Conclusion, Result, as_table
from jaxde._host.objective import HostObjective
from jaxde._run.minimize import minimize
from jaxde._space.layout import arrange_values, group_variables


class Rows(Record):
    """Points with their outcomes. The answers among them are those in the `mask`."""

    x: PyTree
    fun: Array
    mask: Array
    violation: Array
    aux: PyTree

    @classmethod
    def of(cls, state: State, members: Members, mask: Array) -> Self:
        outcome = members.outcome
        costs = outcome.cost if outcome.objectives is None else outcome.objectives
        return cls(state.space.values(members.x), costs, mask, violation(outcome), outcome.aux)


class RowsResult(Conclusion, Rows):
    def _best_found(self) -> tuple[NDArray, NDArray]:
        costs = np.asarray(self.fun).reshape(*self.mask.shape[:-1], -1)
        return costs.min(axis=-1), np.asarray(self.violation).min(axis=-1)

    def _shortfall(self, fun: float, violation: float) -> str:
        if violation > 0:
            return "no point is feasible, and the least violating comes first"
        return "an objective was NaN or infinite at every feasible point"

    def __repr__(self) -> str:
        if checks.is_traced(self.fun) or not isinstance(self.fun, Array | np.ndarray):
            return f"{type(self).__name__}(fun={self.fun}, ...)"
        mask, costs = np.asarray(self.mask), np.asarray(self.fun)[np.asarray(self.mask)]
        if mask.ndim == 1:
            lines = [("message", str(self.message))]
        else:
            lines = [("trials", " x ".join(map(str, mask.shape[:-1]))), *self._endings()]
        name = "optima" if costs.ndim == 1 else "front"
        lines.append((name, f"{_span(mask.sum(axis=-1), ',')} of {mask.shape[-1]} rows"))
        for k, column in enumerate(np.atleast_2d(costs.T) if len(costs) else ()):
            lines.append(("fun" if costs.ndim == 1 else f"fun[{k}]", _span(column, ".6g")))
        lines.append(("nfev", f"{_span(self.nfev, ',')} in {_span(self.nit, ',')} generations"))
        return as_table(lines + self._gradients())


R = TypeVar("R", bound=Rows)
Reader = Callable[[State], tuple[R, Array]]  # the rows of one trial, and whether it is a success


def read_rows(state: State, reader: Reader[R]) -> tuple[R, Array]:
    """Those of every trial, with `x` in the user's structure."""

    @in_its_precision
    def read(state: State) -> tuple[R, Array]:
        rows, success = jax.jit(State.per_trial, static_argnums=1)(state, reader)
        return rows.replace(x=arrange_values(state.space, rows.x)), success

    rows, success = read(state.replace(space=group_variables(state.space)))
    return rows.replace(x=state.space.as_given(rows.x)), success


def minimize_as(kind: type[R], reader: Reader, record: Callable, options: dict[str, PyTree]) -> R:
    """`minimize`, with its result as a `kind`: also for the callback, and on an exception."""

    def convert(result: Result) -> R:
        with placement.on_cpu(isinstance(options["fun"], HostObjective)):
            rows, success = read_rows(result.state, reader)
            success &= ~is_far_off(result.resolution)
        shared = {field.name: vars(result)[field.name] for field in dataclasses.fields(Conclusion)}
        return kind(**vars(rows), **shared | {"success": success})

    if (history := as_history(options["history"])) is not None and history.record is summary:
        options["history"] = History(record, history.every)  # for history=True
    if (callback := options["callback"]) is not None:
        checks.function("callback", callback, "lambda result: print(result.mask.sum())")
        options["callback"] = lambda so_far: callback(convert(so_far))
    try:
        result = minimize(**options)
    except BaseException as error:
        # The result may be that of a `minimize` which the objective has called.
        if isinstance(earlier := getattr(error, "result", None), Result):
            with contextlib.suppress(ValueError):
                vars(error)["result"] = converted = convert(earlier)
                shown = repr(earlier), repr(converted)
                error.__notes__ = [n.replace(*shown) for n in getattr(error, "__notes__", [])]
        raise
    return convert(result)


def _span(values: NDArray, form: str) -> str:
    least, most = np.min(np.asarray(values)), np.max(np.asarray(values))
    return f"{least:{form}}" + (f" to {most:{form}}" if least < most else "")
