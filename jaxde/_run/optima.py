"""`optima`: several local minima in one run."""

import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxde._algorithms.niching import Niches, Niching, OptimaArchive
from jaxde._base import checks
from jaxde._base.outcome import worst_outcomes
from jaxde._base.pytree import concatenate, take, where
from jaxde._base.types import Key, PyTree, Scalar, UserFunction
from jaxde._core import Fitness, State
from jaxde._core.history import History
from jaxde._core.result import Conclusion
from jaxde._core.rule import is_same_place
from jaxde._objective.wrappers import as_objective
from jaxde._run.advice import explain_keywords
from jaxde._run.rows import Rows, RowsResult, minimize_as
from jaxde._space.layout import Space, read_space
from jaxde._space.points import encode_points


class OptimaResult(RowsResult):
    """The answer of `optima`, with `count` rows. With `trials=n`, every array has a leading axis.

    Attributes:
        x, fun: The optima, best first, in the structure of the space; and their costs.
        mask: Which rows hold an optimum. They come first, and are feasible. If the best point that
            was evaluated is none of them, it has the next row. The rest repeat the first `x`, with
            an infinite cost.
        violation, aux: As in `Result`, for each row. The other fields are as there.
        success: Whether there is an optimum, and no unfinished search has a better point or
            began at `x0`.
    """

    def _shortfall(self, fun: float, violation: float) -> str:
        if violation > 0 or not np.isfinite(fun):
            return super()._shortfall(fun, violation)
        return (
            "the search with the best point, state.x, or one from x0 has not yet converged. Raise "
            "the budget, or use minimize for one answer"
        )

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
    variables, `minimize` is the better choice. The arguments are those of `minimize`, but for the
    following. See docs/reference/optima.md.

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
    options = dict(locals())  # the arguments, all of which but `count` `minimize` has too
    count = checks.integer("count", options.pop("count"))
    space, objective = read_space(space), as_objective(fun)
    if objective.noisy or objective.dynamic:
        raise ValueError(
            f"optima tells minima apart by comparing costs, so fun cannot be "
            f"{'noisy' if objective.noisy else 'dynamic'}. Fix its key or its time, or average it "
            "over fixed keys; or use minimize with trials=."
        )
    for archive in state.search.memories(OptimaArchive) if isinstance(state, State) else ():
        if archive.count != count:
            raise ValueError(
                f"state is from a run with count={archive.count}; got count={count}. Pass the "
                "same, or start from its optima with x0=state."
            )
    if all(limit is None for limit in (max_evaluations, max_generations, max_seconds)):
        options["max_evaluations"] = min(1000 * space.dimension * (20 + count), checks.MOST // 2)
    x0, guesses = _read_guesses(space, x0)
    options.update(space=space, x0=x0, algorithm=Niching(count, guesses))
    return minimize_as(OptimaResult, _read_optima, _summary, options)


def _read_guesses(space: Space, x0: PyTree) -> tuple[PyTree, int]:
    """`x0` as `minimize` is to get it, and the number of its points that get a search."""
    if x0 is None or isinstance(x0, Conclusion):  # `minimize` has advice for the second
        return x0, 0
    if not isinstance(x0, State):
        return x0, len(jax.eval_shape(lambda: jnp.atleast_2d(encode_points(space, x0))))
    for archive in x0.search.memories(OptimaArchive):
        rows = archive.confirmed.shape[-1]
        found = rows if checks.is_traced(archive) else int(np.sum(archive.confirmed, axis=-1).max())
        search = x0.search.replace(members=archive.members, size=np.full(x0.asks.shape, rows))
        return x0.replace(search=search), min(found, archive.count) + 1  # with the best point
    return x0, 1


def _read_optima(state: State) -> tuple[Rows, Array]:
    if not isinstance(niches := state.search.memory, Niches):
        raise ValueError("the result is not from optima.")
    archive, best = niches.archive, state.best
    leader = take(archive, Fitness(archive.members.cost).only(archive.confirmed).best())
    is_known = best.cost[0] >= leader.members.cost - 2 * jnp.abs(leader.tolerance)
    is_known |= is_same_place(state.context, best.x[0], leader.members.x)
    is_ahead = ~(is_known & leader.confirmed)

    members = concatenate(archive.members, best)
    mask, shown = jnp.append(archive.confirmed, False), jnp.append(archive.confirmed, is_ahead)
    order = Fitness(members.cost, jnp.where(mask, 0, 2 - shown)).order()[: archive.count]
    members, mask, shown = take((members, mask, shown), order)
    blank = members.replace(x=members.x[:1], outcome=worst_outcomes(members.outcome, len(order)))
    success = ~is_ahead & ~niches.searches.guessed.any()
    return Rows.of(state, where(shown, members, blank), mask), success


def _summary(state: State) -> dict[str, Array]:
    archive = state.search.memory.archive
    found = jnp.minimum(archive.confirmed.sum(dtype=jnp.int32), archive.count)
    return {"best": state.fun, "violation": state.violation, "nfev": state.nfev, "optima": found}
