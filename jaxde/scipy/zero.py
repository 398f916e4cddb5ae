"""Reaching an optimum at exactly 0.

Costs that fall to 0 meet a relative tolerance only once they are equal. SciPy's members, held in a
unit cube, soon round to one point, but floats near 0 span 300 decades. So a candidate that is
all but 0 now and then tries 0 itself, and the others follow if that costs 0. To round them all, as
SciPy does, would lose an optimum that is merely tiny.
"""

from jax import Array

from jaxde.core import Members
from jaxde.operators import Contest, Draws, OneToOne, Pool, redraw
from jaxde.precision import namespace
from jaxde.pytree import take
from jaxde.types import A, Int, NDArray


def zeroed(x: A, targets: A, generation: Int, best: A, least: A, width: NDArray) -> A:
    """The candidates, with 0 where it is tried or followed. For arrays of NumPy or of JAX."""
    xp = namespace(x)
    is_tiny = abs(x) < xp.finfo(x.dtype).eps * xp.minimum(width, 1)
    tries = (targets == 0) & (generation % 2 == 0)
    follows = (least == 0) & (best == 0)
    return xp.where(is_tiny & (tries[:, None] | follows[None]), 0, x)


def is_failed_try(x: A, cost: A, targets: A, best: A) -> A:
    return (targets == 0) & ((x == 0) & (best != 0)).any(axis=1) & (cost != 0)


def redraw_and_zero(draws: Draws, pool: Pool, candidates: Array) -> Array:
    x = redraw(draws, pool, candidates)
    best = take((pool.x, pool.members.cost), pool.members.cost.argmin())
    return zeroed(x, pool.indices, pool.context.generation, *best, pool.box.width[None])


class WithoutFailedTries(OneToOne):
    """A try that does not cost 0 is dropped, since it would draw the population to itself."""

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        candidates = contest.candidates
        failed = is_failed_try(candidates.x, candidates.cost, pool.indices, pool.best)
        contest = contest.replace(no_worse=contest.no_worse & ~failed)
        return super().__call__(draws, pool, contest)
