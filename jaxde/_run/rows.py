"""`pareto` and `optima`: `minimize` with a row in its result for each of several answers."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxde._algorithms.auto.recipe import in_rounds
from jaxde._algorithms.niching import Niches, Niching, OptimaArchive
from jaxde._algorithms.pareto import AutoPareto
from jaxde._algorithms.wrappers import Restarts
from jaxde._base import checks, placement
from jaxde._base.outcome import violation, worst_outcomes
from jaxde._base.pytree import Record, concatenate, required, take, where
from jaxde._base.types import Int, Key, NDArray, PyTree, Scalar, UserFunction
from jaxde._core import Algorithm, Fitness, Members, Population, State, as_budget, in_its_precision
from jaxde._core.fronts import front_of
from jaxde._core.history import History, as_history, summary
from jaxde._core.resolution import Resolution, is_far_off
from jaxde._core.result import Conclusion, Result, as_table
from jaxde._core.rule import is_same_place
from jaxde._host.objective import HostObjective
from jaxde._objective.wrappers import as_objective
from jaxde._run.advice import explain_keywords
from jaxde._run.minimize import minimize
from jaxde._space import Space
from jaxde._space.grouping import arrange_values, group_variables
from jaxde._space.layout import read_space
from jaxde._space.points import encode_points
from jaxde._storage import files
from jaxde.stop import Converged, FrontStalled, Rule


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
    space = group_variables(state.space)
    rows = jax.jit(_decoded, static_argnums=1)(state.replace(space=space), of_trial)
    return rows.replace(x=arrange_values(space, rows.x))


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
        shared["success"] = success & ~is_far_off(result.resolution)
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


_EVALUATIONS, _EVALUATIONS_EACH = 20_000, 1_000  # for each coordinate: in any case, and an optimum


class OptimaResult(RowsResult):
    """The answer of `optima`, with `count` rows. With `trials=n`, every array has a leading axis.

    Its other fields are as in `Result`.

    Attributes:
        x: The optima, best first, in the structure of the space.
        fun: Their costs.
        mask: Which rows hold an optimum. They come first, and are feasible. If the best point that
            was evaluated is none of them, it has the next row. The rest repeat the first `x`, with
            an infinite cost.
        violation: The summed violation of each row.
        aux: What their `Outcome` held as `aux`.
        success: Whether there is an optimum, and no unfinished search has a better point or
            began at `x0`.
    """

    def _best_found(self) -> tuple[NDArray, NDArray]:
        return np.asarray(self.fun)[..., 0], np.asarray(self.violation)[..., 0]

    def _shortfall(self, fun: float, violation: float) -> str:
        if violation > 0:
            return "no point is feasible, and the least violating comes first"
        if not np.isfinite(fun):
            return "the objective was NaN or infinite at every point"
        return (
            "the search with the best point, state.x, or one from x0 has not yet converged. Raise "
            "the budget, or use minimize for one answer"
        )

    def _answers(self, rows: str) -> list[tuple[str, str]]:
        costs = np.asarray(self.fun)[np.asarray(self.mask)]
        return [("optima", rows), *([("fun", span(costs, ".6g"))] if len(costs) else [])]

    __repr__ = RowsResult.__repr__  # or a dataclass would write its own


@explain_keywords
def optima(
    fun: UserFunction,
    space: PyTree,
    *,
    key: Key = 0,
    count: int,
    args: tuple = (),
    x0: PyTree = None,
    max_evaluations: Scalar | None = None,
    max_generations: Scalar | None = None,
    max_seconds: float | None = None,
    trials: int | None = None,
    history: bool | History | Callable[[State], PyTree] | None = None,
    progress: bool = False,
    callback: Callable[[OptimaResult], object] | None = None,
    checkpoint: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
    state: State | None = None,
    group_size: int | None = None,
    dtype: DTypeLike | None = None,
) -> OptimaResult:
    """Find distinct local minima, best first: multimodal optimization, with no niche radius.

    Two minima are distinct if the cost rises between them, if they differ in a discrete variable,
    or if they lie far apart in a flat valley. For the one best point of a rugged function in many
    variables, `minimize` is the better choice.

    The arguments are those of `minimize`, but for the following. See docs/reference/optima.md.

    Args:
        fun: It must give the same cost whenever it gets the same point.
        count: The most optima to return. A generous number does little harm.
        x0: An initial guess or several, or the `state` of an earlier run for its optima. A local
            search starts from each.
        max_evaluations: Given no budget, 1,000 D (20 + count). A run uses all of its budget, since
            nothing shows that the last optimum has been found.
        history: True records "optima", the number found, beside "best", "violation" and "nfev".

    >>> result = optima(lambda x: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0], [(-5, 5)], count=3)
    >>> result.mask.tolist(), result.x[result.mask].round().tolist()
    ([True, True, False], [[-1.0], [1.0]])
    """
    given = dict(locals())  # the arguments, all of which but `count` `minimize` has too
    count = checks.integer("count", given.pop("count"))
    space, objective = read_space(space), as_objective(fun)
    if objective.noisy or objective.dynamic:
        raise ValueError(
            f"optima tells minima apart by comparing costs, so fun cannot be "
            f"{'noisy' if objective.noisy else 'dynamic'}. Fix its key or its time, or average it "
            "over fixed keys; or use minimize with trials=."
        )
    if all(limit is None for limit in (max_evaluations, max_generations, max_seconds)):
        usual = space.dimension * (_EVALUATIONS + _EVALUATIONS_EACH * count)
        given["max_evaluations"] = min(usual, checks.MOST // 2)
    history = as_history(history)
    if history is not None and history.record is summary:
        history = History(_summary, history.every)
    _check_count(state, count)
    x0, guesses = _with_guesses(space, x0)
    given.update(space=space, x0=x0, algorithm=Niching(count, guesses), history=history)
    return minimize_as(_as_optima_result, given)


def _with_guesses(space: Space, x0: PyTree) -> tuple[PyTree, int]:
    """`x0` as `minimize` is to get it, and the number of its points that get a search."""
    if x0 is None or isinstance(x0, Conclusion):  # `minimize` has advice for the second
        return x0, 0
    if not isinstance(x0, State):
        return x0, len(jax.eval_shape(lambda: jnp.atleast_2d(encode_points(space, x0))))
    for archive in x0.search.memories(OptimaArchive):
        rows = archive.confirmed.shape[-1]
        is_known = not checks.is_traced(archive)
        found = int(np.sum(archive.confirmed, axis=-1).max()) if is_known else rows
        search = x0.search.replace(members=archive.members, size=np.full(x0.asks.shape, rows))
        return x0.replace(search=search), min(found, archive.count) + 1  # with the best point
    return x0, 1


def _check_count(state: object, count: int) -> None:
    for archive in state.search.memories(OptimaArchive) if isinstance(state, State) else ():
        if archive.count != count:
            raise ValueError(
                f"state is from a run with count={archive.count}; got count={count}. Pass the "
                "same, or start from its optima with x0=state."
            )


def _as_optima_result(result: Result) -> OptimaResult:
    if not isinstance(result.state.search.memory, Niches):
        raise ValueError("the result is not from optima.")
    rows = rows_of(result.state, _optima_of_trial)
    aux, success = rows.aux
    return OptimaResult.concluding(result, rows.replace(aux=aux), success)


def _optima_of_trial(state: State) -> Rows:
    """Their `aux` is a pair: the user's, and whether the trial is a success."""
    archive, best = state.search.memory.archive, state.best
    leader = take(archive, Fitness(archive.members.cost).only(archive.confirmed).best())
    is_known = best.cost[0] >= leader.members.cost - 10 * jnp.abs(leader.tolerance)
    is_known |= is_same_place(state.context, best.x[0], leader.members.x)
    is_ahead = ~(is_known & leader.confirmed)

    members = concatenate(archive.members, best)
    mask, shown = jnp.append(archive.confirmed, False), jnp.append(archive.confirmed, is_ahead)
    order = Fitness(members.cost, jnp.where(mask, 0, 2 - shown)).order()[: archive.count]
    members, mask, shown = take((members, mask, shown), order)
    blank = members.replace(x=members.x[:1], outcome=worst_outcomes(members.outcome, len(order)))
    rows = Rows.of(where(shown, members, blank), mask)
    return rows.replace(aux=(rows.aux, ~is_ahead & ~state.search.memory.searches.guessed.any()))


def _summary(state: State) -> dict[str, Array]:
    archive, shared = state.search.memory.archive, summary(state)
    found = jnp.minimum(archive.confirmed.sum(dtype=jnp.int32), archive.count)
    return {name: shared[name] for name in ("best", "violation", "nfev")} | {"optima": found}
