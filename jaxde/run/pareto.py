"""`pareto`: `minimize` with a vector of costs, and a front for a result."""

import os
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxde import checks
from jaxde.algorithms.auto.recipe import in_rounds
from jaxde.algorithms.pareto import AutoPareto
from jaxde.algorithms.wrappers.restarts import Restarts
from jaxde.core import Algorithm, Fitness, Population, State, as_budget
from jaxde.fronts import front_of
from jaxde.objective import as_objective
from jaxde.pytree import take
from jaxde.run.advice import advising
from jaxde.run.finish.resolution import Resolution
from jaxde.run.history import History, as_history, summary
from jaxde.run.result import Result
from jaxde.run.rows import Rows, RowsResult, minimize_as, rows_of, span
from jaxde.run.storage import files
from jaxde.stop import Converged, Rule
from jaxde.stop.criteria import FrontStalled
from jaxde.types import Int, Key, NDArray, PyTree, Scalar, UserFunction


class Front(Rows):
    """The archive, or else the population, with a row for each point.

    The front comes first, by increasing first objective; then the rest, least violating first.

    Attributes:
        x: The points, in the structure of the space.
        fun: Their costs. They are all infinite if one was not finite, or the row is unused.
        mask: Which rows are on the front: feasible, finite and non-dominated. Of rows with equal
            costs only one is.
        violation: The summed violation of each row.
        aux: What their `Outcome` held as `aux`.
    """


class ParetoResult(RowsResult, Front):
    """The answer of `pareto`: a `Front`, and the following as in `Result`.

    With `trials=n`, every array has a leading axis of n. `success` says that the front has a point.
    """

    def _best_found(self) -> tuple[NDArray, NDArray]:
        return np.asarray(self.fun).min(axis=(-2, -1)), np.asarray(self.violation).min(axis=-1)

    def _shortfall(self, fun: float, violation: float) -> str:
        if violation > 0:
            return "no point is feasible, and the least violating comes first"
        return "an objective was NaN or infinite at every feasible point"

    def _reason(self, status: int, level: int) -> str:
        if level != Resolution.FLAT:
            return super()._reason(status, level)
        return (
            f"{super()._reason(status, Resolution.SHARP)}; an objective was the same all over the "
            f"space. If it does vary, the dtype {self.fun.dtype} cannot tell: subtract a constant"
        )

    def _answers(self, rows: str) -> list[tuple[str, str]]:
        costs = np.asarray(self.fun)[np.asarray(self.mask)]
        ranges = [(f"fun[{k}]", span(one, ".6g")) for k, one in enumerate(costs.T) if len(one)]
        return [("front", rows), *ranges]

    __repr__ = RowsResult.__repr__  # or a dataclass would write its own


def pareto_front(state: State) -> Front:
    """The front of a state, for ask and tell, a history or a checkpoint. It can be traced."""
    checks.instance("state", state, State, "result.state, or what tell returns")
    if state.best.outcome.objectives is None:
        raise ValueError(
            "state is from a run with one cost. Use jaxde.pareto, or give init a vector of costs "
            "as outcome=."
        )
    return rows_of(state, _front_of_trial)


def as_pareto_result(result: Result) -> ParetoResult:
    front = pareto_front(result.state)
    return ParetoResult.concluding(result, front, front.mask.any(axis=-1))


def _front_of_trial(state: State) -> Front:
    front = Front.of(*front_of(state.search, state.spans, state.contenders))
    return take(front, Fitness(front.fun[:, 0], jnp.where(front.mask, -1, front.violation)).order())


_MEMBERS, _FEWEST = 100, 4
_PATIENCE = 50


@advising
def pareto(
    fun: UserFunction,
    space: PyTree,
    *,
    key: Key = 0,
    algorithm: Algorithm | None = None,
    args: tuple = (),
    x0: PyTree = None,
    max_evaluations: Scalar | None = None,
    max_generations: Scalar | None = None,
    max_seconds: float | None = None,
    stop: Rule | None = None,
    trials: int | None = None,
    history: bool | History | Callable[[State], PyTree] | None = None,
    progress: bool = False,
    callback: Callable[[ParetoResult], object] | None = None,
    checkpoint: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
    state: State | None = None,
    group_size: int | None = None,
    dtype: DTypeLike | None = None,
) -> ParetoResult:
    """Find the Pareto front of a multi-objective problem: the non-dominated points.

    The arguments are those of `minimize`, but for the following. See
    docs/reference/multi-objective.md.

    Args:
        fun: `fun(x, *args)` returns two or more costs, as a vector or a tuple, or an `Outcome` of
            them.
        algorithm: By default `AutoPareto()`.
        stop: Given no budget or rule, a trial stops when no new point has dominated one of its
            front for 50 generations, or after 10,000 D evaluations. `Restarts` stops instead once
            two searches in a row have added nothing.
        history: True records "points", the size of the front, and "ideal", the minimum of each cost
            on it, beside "violation", "nfev", "spread", "F", "CR" and "acceptance".

    >>> result = pareto(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), [(-5, 5)], max_generations=100)
    >>> front = result.fun[result.mask]
    >>> len(front), front[0].round(1).tolist(), front[-1].round(1).tolist()
    (100, [0.0, 4.0], [4.0, 0.0])
    """
    given = dict(locals())  # the arguments, all of which `minimize` has too
    if algorithm is None:
        evaluations = as_budget(max_evaluations, max_generations).evaluations
        size = _size_so_far(checkpoint, state) or _size(evaluations, as_objective(fun).at_once)
        algorithm = AutoPareto(population_size=size)
    checks.instance("algorithm", algorithm, Algorithm, "GDE3() or AutoPareto()")
    _check_keeps_front(algorithm)
    if all(limit is None for limit in (max_evaluations, max_generations, max_seconds, stop)):
        restarts = any(isinstance(one, Restarts) for one in algorithm.all_within())
        stop = Converged() if restarts else FrontStalled(_PATIENCE, filled=0)
    history = as_history(history)
    if history is not None and history.record is summary:
        history = History(_front_summary, history.every)
    objective = as_objective(fun).replace(vector=True)
    given.update(fun=objective, algorithm=algorithm, stop=stop, history=history)
    return minimize_as(as_pareto_result, given)


def _size(evaluations: Int | None, at_once: int) -> int:
    """The default's members: a multiple of the workers, and few enough for the budget."""
    size = in_rounds(_MEMBERS, at_once)
    if evaluations is None or checks.is_traced(evaluations) or evaluations >= size:
        return size
    return max(min(in_rounds(int(evaluations) // 2, at_once), int(evaluations)), _FEWEST)


def _size_so_far(checkpoint: object, state: object) -> int | None:
    """That of a run that resumes, perhaps with other workers or another budget."""
    if checkpoint is not None and (path := files.as_path("checkpoint", checkpoint)).exists():
        state = files.read(path).state
    if not isinstance(state, State) or not isinstance(state.search, Population):
        return None
    return max(state.search.members.x.shape[-2], _FEWEST)


def _check_keeps_front(algorithm: Algorithm) -> None:
    for one in algorithm.all_within():
        if not one.keeps_front:
            raise ValueError(
                f"algorithm must keep a front; got {type(one).__name__}, which is for one cost "
                "and jaxde.minimize. Pass AutoPareto(), GDE3(), VEDE() or MOPSO(), or "
                "DE(selection=operators.NondominatedSorting()). Your own needs keeps_front = True."
            )


def _front_summary(state: State) -> dict[str, Array]:
    members, mask = front_of(state.search, state.spans)
    ideal = jnp.where(mask[:, None], members.outcome.objectives, jnp.inf).min(axis=0)
    shared = {name: value for name, value in summary(state).items() if name != "best"}
    return shared | {"points": mask.sum(dtype=jnp.int32), "ideal": ideal}
