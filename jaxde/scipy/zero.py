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
from jaxde.types import A, Int, NDArray


def zeroed(x: A, targets: A, generation: Int, members: Members, width: NDArray) -> A:
    """The candidates, with 0 where it is tried or followed. For arrays of NumPy or of JAX."""
    xp = namespace(x)
    is_tiny = abs(x) < xp.finfo(x.dtype).eps * xp.minimum(width, 1)
    tries = (targets == 0) & (generation % 2 == 0)
    best = members.cost.argmin()
    follows = (members.cost[best] == 0) & (members.x[best] == 0)
    return xp.where(is_tiny & (tries[:, None] | follows[None]), 0, x)


def redraw_and_zero(draws: Draws, pool: Pool, candidates: Array) -> Array:
    x = redraw(draws, pool, candidates)
    return zeroed(x, pool.indices, pool.context.generation, pool.members, pool.box.width[None])


class WithoutFailedTries(OneToOne):
    """A try that does not cost 0 is dropped, since it would draw the population to itself."""

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        candidates = contest.candidates
        is_new_zero = (candidates.x == 0) & (pool.best != 0)
        failed = (pool.indices == 0) & is_new_zero.any(axis=1) & (candidates.cost != 0)
        contest = contest.replace(no_worse=contest.no_worse & ~failed)
        return super().__call__(draws, pool, contest)
