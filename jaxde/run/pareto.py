"""`pareto`: `minimize` with a vector of costs, and a front for a result."""

import os
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxde import checks
from jaxde.algorithms.pareto import AutoPareto
from jaxde.core import Algorithm, State, as_budget
from jaxde.fronts.extraction import front_of
from jaxde.objective import as_objective
from jaxde.run.advice import advising
from jaxde.run.front import ParetoResult, as_pareto_result
from jaxde.run.history import History, as_history, summary
from jaxde.run.minimize import minimize
from jaxde.run.result import Result
from jaxde.stop import Rule
from jaxde.stop.fronts import FrontStalled
from jaxde.types import Int, Key, PyTree, Scalar, UserFunction

_DEFAULT = AutoPareto()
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
    """Find points at which no cost can fall without another rising.

    The arguments are those of `minimize`, but for the following.

    Args:
        fun: `fun(x, *args)` returns two or more costs, as a vector or a tuple, or an `Outcome` of
            them.
        algorithm: By default `AutoPareto()`.
        stop: Given no budget or rule, a trial stops when no new point has dominated one of its
            front for 50 generations, or after 10,000 D evaluations.
        history: True records "points", the size of the front, and "ideal", the least of each cost
            on it, beside "violation", "nfev", "spread", "F", "CR" and "acceptance".

    >>> result = pareto(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), [(-5, 5)], max_generations=100)
    >>> front = result.fun[result.mask]
    >>> len(front), front[0].round(1).tolist(), front[-1].round(1).tolist()
    (100, [0.0, 4.0], [4.0, 0.0])
    """
    given = dict(locals())  # the arguments, all of which `minimize` has too
    if algorithm is None:
        algorithm = _default(as_budget(max_evaluations, max_generations).evaluations)
    checks.instance("algorithm", algorithm, Algorithm, "GDE3() or AutoPareto()")
    _check_keeps_front(algorithm)
    if all(limit is None for limit in (max_evaluations, max_generations, max_seconds, stop)):
        stop = FrontStalled(_PATIENCE, filled=0)
    if callback is not None:
        checks.function("callback", callback, "lambda result: print(result.mask.sum())")
        given["callback"] = lambda so_far: callback(as_pareto_result(so_far))
    history = as_history(history)
    if history is not None and history.record is summary:
        history = History(_front_summary, history.every)
    objective = as_objective(fun).replace(vector=True)
    given.update(fun=objective, algorithm=algorithm, stop=stop, history=history)
    try:
        result = minimize(**given)
    except BaseException as error:
        _attach_front(error)
        raise
    return as_pareto_result(result)


def _default(evaluations: Int | None) -> Algorithm:
    """`AutoPareto`; with fewer members if the budget would not cover its first population."""
    if (
        evaluations is None
        or checks.is_traced(evaluations)
        or evaluations >= _DEFAULT.sizes(1).width
    ):
        return _DEFAULT
    return AutoPareto(population_size=max(int(evaluations) // 2, 4))


def _check_keeps_front(algorithm: Algorithm) -> None:
    for one in algorithm.all_within():
        if not one.keeps_front:
            raise ValueError(
                f"algorithm must keep a front; got {type(one).__name__}, which is for one cost "
                "and jaxde.minimize. Pass AutoPareto(), GDE3(), VEDE() or MOPSO(), or "
                "DE(selection=operators.NondominatedSorting())."
            )


def _front_summary(state: State) -> dict[str, Array]:
    members, mask = front_of(state.search)
    ideal = jnp.where(mask[:, None], members.outcome.objectives, jnp.inf).min(axis=0)
    shared = {name: value for name, value in summary(state).items() if name != "best"}
    return shared | {"points": mask.sum(dtype=jnp.int32), "ideal": ideal}


def _attach_front(error: BaseException) -> None:
    """Put the front in the place of the `Result` that `minimize` left on an exception."""
    earlier = getattr(error, "result", None)
    if isinstance(earlier, Result) and earlier.state.best.outcome.objectives is not None:
        vars(error)["result"] = front = as_pareto_result(earlier)
        shown = repr(earlier), repr(front)
        error.__notes__ = [note.replace(*shown) for note in getattr(error, "__notes__", [])]
