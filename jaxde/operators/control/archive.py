"""A bounded store of the non-dominated points that a run has seen."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxde.core import Draws, Members
from jaxde.fronts.crowding import Crowding, pruned
from jaxde.fronts.dominance import Stored, check_vector, standing
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.slots import Adaptive
from jaxde.outcome import unevaluated
from jaxde.pytree import KW_ONLY, concatenate, flagged_first, static, take, where
from jaxde.types import Count

S = TypeVar("S", bound=Stored)


class ParetoArchive(Adaptive[Stored]):
    """Keeps a bounded archive of the non-dominated points among all that are evaluated.

    It goes in `DE(control=...)`, and does not affect the search. `jaxde.pareto` then returns the
    archive. Until a feasible point is found, it holds the point with the smallest violation.

    Attributes:
        size: The maximum number of points. Beyond that, the most crowded are removed.
        crowding, stepwise: As in `NondominatedSorting`.
    """

    size: Count = static(default=100)
    _: KW_ONLY
    crowding: Crowding = "auto"
    stepwise: bool = static(default=True)

    def init(self, draws: Draws, pool: Pool) -> Stored:
        return self.empty(pool.members)

    def learn(self, memory: Stored, draws: Draws, pool: Pool, contest: Contest) -> Stored:
        live = contest.fresh | contest.tried
        return self.including(memory, contest.candidates, live, pool.context.spans)

    def empty(self, like: Members) -> Stored:
        """An archive with nothing in it, for points such as these."""
        check_vector(self, like.outcome)
        x = jnp.repeat(like.x[:1], self.size, axis=0)
        return Stored(Members(x, unevaluated(like.outcome, self.size)), jnp.int32(0))

    def including(self, stored: S, offered: Members, live: Array, spans: Array | None = None) -> S:
        """The archive after the live rows of `offered` have been put to it."""
        both = concatenate(stored.members, Members(offered.x, offered.outcome))
        present = jnp.concatenate([jnp.arange(self.size) < stored.size, live])
        points = standing(both.outcome)
        kept = points.on_front(present, spans)
        kept = pruned(points.costs, kept, kept, self.size, self.crowding, self.stepwise)
        members, size = take(both, flagged_first(kept)[: self.size]), kept.sum(dtype=jnp.int32)
        blank = unevaluated(members.outcome, self.size)
        outcome = where(jnp.arange(self.size) < size, members.outcome, blank)
        return stored.replace(members=members.replace(outcome=outcome), size=size)
