"""What `pareto` returns, and the front of any state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms.state import State, in_its_precision
from jaxde.operators.pareto.archive import front_of
from jaxde.ordering import Merit
from jaxde.outcome import violation
from jaxde.pytree import Record, static, take
from jaxde.run.resolution import Resolution
from jaxde.run.result import Result, Status, why_it_stopped
from jaxde.space.grouping import arranged, grouped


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

    x: Any
    fun: Array
    mask: Array
    violation: Array
    aux: Any


class ParetoResult(Front):
    """The answer of `pareto`: a `Front`, and the following as in `Result`.

    With `trials=n`, every array has a leading axis of n. `success` says that the front has a point.
    """

    nfev: Array
    nit: Array
    status: Array
    success: Array
    population: Any
    history: Any
    state: State
    rules: tuple[str, ...] = static(default=())
    resolution: Any = 0
    failure: str = static(default="")

    @property
    def message(self) -> Any:
        """How the trial ended, in words; for several trials, an array of strings."""
        least = np.min(np.asarray(self.violation), axis=-1)
        describe = np.vectorize(self._describe, otypes=[object])
        messages = describe(*map(np.asarray, (self.status, least, self.success, self.resolution)))
        return messages if messages.ndim else messages.item()

    def _describe(self, status: int, violation: float, success: bool, level: int) -> str:
        why = why_it_stopped(self, status, level)
        if success or level == Resolution.LOST or status in (Status.INVALID, Status.INTERRUPTED):
            return why
        if self.failure:
            return f"{why}; fun failed at every point, first with {self.failure}"
        if violation > 0:
            return f"{why}; no point is feasible, and the least violating comes first"
        return f"{why}; an objective was NaN or infinite at every feasible point"

    def __repr__(self) -> str:
        if checks.is_traced(self.fun) or not isinstance(self.fun, Array | np.ndarray):
            return f"ParetoResult(fun={self.fun}, ...)"
        costs, mask = np.asarray(self.fun), np.asarray(self.mask)
        messages, counts = np.unique(self.message, return_counts=True)
        if mask.ndim == 1:
            lines = [("message", self.message)]
        else:
            lines = [("trials", " x ".join(map(str, mask.shape[:-1])))]
            lines += [("message", f"{n} x {m}") for m, n in zip(messages, counts, strict=True)]
        lines.append(("front", f"{_span(mask.sum(axis=-1), ',')} of {mask.shape[-1]} rows"))
        if mask.any():
            lines += [(f"fun[{k}]", _span(one, ".6g")) for k, one in enumerate(costs[mask].T)]
        lines.append(("nfev", f"{_span(self.nfev, ',')} in {_span(self.nit, ',')} generations"))
        return "\n".join(f"{name:>9}: {text}" for name, text in lines)


@in_its_precision
def pareto_front(state: State) -> Front:
    """The front of a state, for ask and tell, a history or a checkpoint. It can be traced."""
    checks.instance("state", state, State, "result.state, or what tell returns")
    if state.best.outcome.objectives is None:
        raise ValueError(
            "state is from a run with one cost. Use jaxde.pareto, or give init a vector of costs "
            "as outcome=."
        )
    return _front(state)


@in_its_precision
def as_pareto_result(result: Result) -> ParetoResult:
    front = _front(result.state)
    shared = (
        "nfev",
        "nit",
        "status",
        "population",
        "history",
        "state",
        "rules",
        "resolution",
        "failure",
    )
    own = {name: getattr(result, name) for name in shared}
    success = front.mask.any(axis=-1) & (result.resolution != Resolution.LOST)
    return ParetoResult(**vars(front), success=success, **own)


def _front(state: State) -> Front:
    space = grouped(state.space)
    front = _fronts(state.replace(space=space))
    return front.replace(x=arranged(space, front.x))


@jax.jit
def _fronts(state: State) -> Front:
    each = _front_of_trial
    for _ in state.asks.shape:
        each = jax.vmap(each)
    return each(state)


def _front_of_trial(state: State) -> Front:
    members, mask = front_of(state.search)
    outcome, excess = members.outcome, violation(members.outcome)
    order = Merit(outcome.objectives[:, 0], jnp.where(mask, -1, excess)).order()
    x, fun, mask, excess, aux = take(
        (members.x, outcome.objectives, mask, excess, outcome.aux), order
    )
    return Front(state.space.values(x), fun, mask, excess, aux)


def _span(values: Any, form: str) -> str:
    least, most = np.min(np.asarray(values)), np.max(np.asarray(values))
    return f"{least:{form}}" + (f" to {most:{form}}" if least < most else "")
