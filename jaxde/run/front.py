"""What `pareto` returns, and the front of any state."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.core import State, in_its_precision
from jaxde.fitness import Fitness
from jaxde.fronts.extraction import front_of
from jaxde.outcome import violation
from jaxde.pytree import Record, take
from jaxde.run.finish.resolution import Resolution
from jaxde.run.result import Conclusion, Result, as_table
from jaxde.space.grouping import arranged, grouped
from jaxde.types import NDArray, PyTree


class Front(Record):
    """The archive, or else the population, with a row for each point.

    The front comes first, by rising first objective; then the other rows, least violating first.

    Attributes:
        x: The points, in the structure of the space.
        fun: Their costs. They are all infinite if one was not finite, or the row is unused.
        mask: Which rows are on the front: feasible, finite and non-dominated. Of rows with equal
            costs only one is.
        violation: The summed violation of each row.
        aux: What their `Outcome` held as `aux`.
    """

    x: PyTree
    fun: Array
    mask: Array
    violation: Array
    aux: PyTree


class ParetoResult(Conclusion, Front):
    """The answer of `pareto`: a `Front`, and the following as in `Result`.

    With `trials=n`, every array has a leading axis of n. `success` says that the front has a point.
    """

    def _best_found(self) -> tuple[NDArray, NDArray]:
        return np.asarray(self.fun).min(axis=(-2, -1)), np.asarray(self.violation).min(axis=-1)

    def _shortfall(self, fun: float, violation: float) -> str:
        if violation > 0:
            return "no point is feasible, and the least violating comes first"
        return "an objective was NaN or infinite at every feasible point"

    def __repr__(self) -> str:
        if checks.is_traced(self.fun) or not isinstance(self.fun, Array | np.ndarray):
            return f"ParetoResult(fun={self.fun}, ...)"
        costs, mask = np.asarray(self.fun), np.asarray(self.mask)
        if mask.ndim == 1:
            lines = [("message", str(self.message))]
        else:
            lines = [("trials", " x ".join(map(str, mask.shape[:-1]))), *self._endings()]
        lines.append(("front", f"{_span(mask.sum(axis=-1), ',')} of {mask.shape[-1]} rows"))
        if mask.any():
            lines += [(f"fun[{k}]", _span(one, ".6g")) for k, one in enumerate(costs[mask].T)]
        lines.append(("nfev", f"{_span(self.nfev, ',')} in {_span(self.nit, ',')} generations"))
        return as_table(lines)


@in_its_precision
def pareto_front(state: State) -> Front:
    """The front of a state, for ask and tell, a history or a checkpoint. It can be traced."""
    checks.instance("state", state, State, "result.state, or what tell returns")
    if state.best.outcome.objectives is None:
        raise ValueError(
            "state is from a run with one cost. Use jaxde.pareto, or give init a vector of costs "
            "as outcome=."
        )
    space = grouped(state.space)
    front = _fronts(state.replace(space=space))
    return front.replace(x=arranged(space, front.x))


@in_its_precision
def as_pareto_result(result: Result) -> ParetoResult:
    front = pareto_front(result.state)
    shared = {field.name: vars(result)[field.name] for field in dataclasses.fields(Conclusion)}
    success = front.mask.any(axis=-1) & (result.resolution != Resolution.LOST)
    return ParetoResult(**vars(front), **shared).replace(success=success)


@jax.jit
def _fronts(state: State) -> Front:
    return state.per_trial(_front_of_trial)


def _front_of_trial(state: State) -> Front:
    members, mask = front_of(state.search)
    outcome, excess = members.outcome, violation(members.outcome)
    order = Fitness(outcome.objectives[:, 0], jnp.where(mask, -1, excess)).order()
    front = take(Front(members.x, outcome.objectives, mask, excess, outcome.aux), order)
    return front.replace(x=state.space.values(front.x))


def _span(values: NDArray, form: str) -> str:
    least, most = np.min(np.asarray(values)), np.max(np.asarray(values))
    return f"{least:{form}}" + (f" to {most:{form}}" if least < most else "")
