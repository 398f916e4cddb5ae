"""Several objectives: `pareto` for their front, and two ways to make one cost of them."""

import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxde._algorithms.auto.recipe import in_rounds
from jaxde._algorithms.pareto import AutoPareto
from jaxde._algorithms.wrappers import Restarts
from jaxde._base import checks
from jaxde._base.outcome import Outcome, as_outcome
from jaxde._base.precision import array_module
from jaxde._base.pytree import Settings, take
from jaxde._base.types import Int, Key, NDArray, PyTree, Scalar, UserFunction
from jaxde._core import Algorithm, Fitness, Population, Rule, State, as_budget
from jaxde._core.fronts import as_finite, front_of
from jaxde._core.history import History, summary
from jaxde._core.resolution import Resolution
from jaxde._host.objective import HostObjective
from jaxde._objective.wrappers import Objective, as_objective
from jaxde._run.advice import explain_keywords
from jaxde._run.rows import Rows, RowsResult, minimize_as, read_rows
from jaxde._storage import files
from jaxde.stop import Converged, FrontStalled

_MEMBERS, _FEWEST = 100, 4  # of the default algorithm


class Front(Rows):
    """The archive, or else the population, with a row for each point.

    The front comes first, by increasing first objective; then the rest, least violating first.

    Attributes:
        x: The points, in the structure of the space.
        fun: Their costs. They are all infinite if one was not finite, or the row is unused.
        mask: Which rows are on the front: feasible, finite and non-dominated. Of rows with equal
            costs only one is.
        violation, aux: As in `Result`, for each row.
    """


class ParetoResult(RowsResult, Front):
    """The answer of `pareto`: a `Front`, and the following as in `Result`.

    With `trials=n`, every array has a leading axis of n. `success` says that the front has a point.
    """

    def _reason(self, status: int, level: int) -> str:
        if level != Resolution.FLAT:
            return super()._reason(status, level)
        return (
            f"{super()._reason(status, Resolution.SHARP)}; an objective was the same all over the "
            f"space. If it does vary, the dtype {self.fun.dtype} cannot tell: subtract a constant"
        )

    __repr__ = RowsResult.__repr__  # or a dataclass would write its own


@explain_keywords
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

    The arguments are those of `minimize`, but for these. See docs/reference/multi-objective.md.

    Args:
        fun: `fun(x, *args)` returns two or more costs, as a vector, a tuple or an `Outcome`.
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
    options = dict(locals())  # the arguments, all of which `minimize` has too
    objective = as_objective(fun).replace(vector=True)
    if algorithm is None:
        evaluations = as_budget(max_evaluations, max_generations).evaluations
        size = _default_size(checkpoint, state, evaluations, objective.at_once)
        algorithm = AutoPareto(population_size=size)
    checks.instance("algorithm", algorithm, Algorithm, "GDE3() or AutoPareto()")
    for one in algorithm.all_within():
        if not one.keeps_front:
            raise ValueError(
                f"algorithm must keep a front; got {type(one).__name__}, which is for one cost "
                "and jaxde.minimize. Pass AutoPareto(), GDE3(), VEDE() or MOPSO(), or "
                "DE(selection=operators.NondominatedSorting()). Your own needs keeps_front = True."
            )
    if all(limit is None for limit in (max_evaluations, max_generations, max_seconds, stop)):
        restarts = any(isinstance(one, Restarts) for one in algorithm.all_within())
        stop = Converged() if restarts else FrontStalled(50, filled=0)
    options.update(fun=objective, algorithm=algorithm, stop=stop)
    return minimize_as(ParetoResult, _read_front, _front_summary, options)


def pareto_front(state: State) -> Front:
    """The front of a state, for ask and tell, a history or a checkpoint. It can be traced."""
    checks.instance("state", state, State, "result.state, or what tell returns")
    return read_rows(state, _read_front)[0]


def _read_front(state: State) -> tuple[Front, Array]:
    if state.best.outcome.objectives is None:
        raise ValueError(
            "state is from a run with one cost. Use jaxde.pareto, or give init a vector of costs "
            "as outcome=."
        )
    front = Front.of(state, *front_of(state.search, state.spans, state.contenders))
    order = Fitness(front.fun[:, 0], jnp.where(front.mask, -1, front.violation)).order()
    return take(front, order), front.mask.any()


def _front_summary(state: State) -> dict[str, Array]:
    members, mask = front_of(state.search, state.spans)
    ideal = jnp.where(mask[:, None], members.outcome.objectives, jnp.inf).min(axis=0)
    shared = {name: value for name, value in summary(state).items() if name != "best"}
    return shared | {"points": mask.sum(dtype=jnp.int32), "ideal": ideal}


def _default_size(checkpoint: object, state: object, evaluations: Int | None, at_once: int) -> int:
    """That of a run that resumes; else a multiple of the workers, few enough for the budget."""
    if checkpoint is not None and (path := files.as_path("checkpoint", checkpoint)).exists():
        state = files.read(path).state
    if isinstance(state, State) and isinstance(state.search, Population):
        return max(state.search.members.x.shape[-2], _FEWEST)
    size = in_rounds(_MEMBERS, at_once)
    if evaluations is None or checks.is_traced(evaluations) or evaluations >= size:
        return size
    return max(min(in_rounds(int(evaluations) // 2, at_once), int(evaluations)), _FEWEST)


def weighted_sum(fun: UserFunction, weights: PyTree) -> Objective:
    """Scalarize as `sum(weights * fun(x))`. `vmap` over the weights traces a Pareto front.

    It reaches only the convex parts of a front; `minimax` reaches all. Constraints pass through.
    The vector of costs becomes the `aux`, unless `fun` gives one.
    """
    return _scalarize(as_objective(fun), as_finite("weights", weights), None)


def minimax(fun: UserFunction, weights: PyTree, ideal: PyTree = 0.0) -> Objective:
    """Scalarize as `max(weights * (fun(x) - ideal))` (Chebyshev), otherwise as `weighted_sum`.

    `ideal` is a number, or one for each objective, no greater than its minimum. An objective
    with a weight of 0 is ignored, so the result may then be dominated.
    """
    return _scalarize(as_objective(fun), as_finite("weights", weights), as_finite("ideal", ideal))


def _scalarize(objective: Objective, weights: NDArray, ideal: NDArray | None) -> Objective:
    if isinstance(objective, HostObjective) and checks.is_traced((weights, ideal)):
        raise TypeError(
            "weights and ideal cannot be traced for an objective on the host. Loop over them in "
            "Python, or pass them in args to a function of your own."
        )
    if weights.ndim != 1 or len(weights) < 2:
        raise ValueError(
            f"weights must be one number for each of two or more objectives; got shape "
            f"{weights.shape}. To try several sets, use jax.vmap."
        )
    if not checks.is_traced(weights) and (weights.min() < 0 or weights.max() == 0):
        raise ValueError(f"weights must be at least 0, and not all 0; got {weights}.")
    if ideal is not None and ideal.shape not in ((), weights.shape):
        raise ValueError(f"ideal must be one number, or one for each weight; got {ideal}.")
    return objective.replace(fun=_Combined(objective.fun, weights, ideal))


class _Combined(Settings):
    fun: UserFunction
    weights: NDArray
    ideal: NDArray | None  # None for the sum

    def __call__(self, *args: PyTree) -> Outcome:
        outcome = as_outcome(self.fun(*args))
        costs = outcome.cost
        xp = array_module((costs, self.weights, self.ideal))  # on the host, it stays clear of JAX
        if xp is np:
            costs = jax.tree.map(lambda a: checks.real_array("a cost", a, np.nan), costs)
        costs = xp.stack(costs, axis=-1) if isinstance(costs, tuple | list) else xp.asarray(costs)
        if costs.shape[-1:] != self.weights.shape:
            raise ValueError(f"fun gave shape {costs.shape} for the {len(self.weights)} weights.")
        finite = xp.isfinite(costs)
        terms, weights = xp.where(finite, costs, 0), xp.broadcast_to(self.weights, costs.shape)
        if self.ideal is None:
            cost = (weights * terms).sum(axis=-1)
        else:
            terms = weights * (terms - xp.broadcast_to(self.ideal, costs.shape))
            cost = xp.where(weights > 0, terms, -xp.inf).max(axis=-1)
        aux = costs if outcome.aux is None else outcome.aux
        return outcome.replace(cost=xp.where(finite.all(axis=-1), cost, xp.inf), aux=aux)
