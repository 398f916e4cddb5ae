"""A bounded store of the non-dominated points that a run has seen."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.draws import Draws
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.pareto.crowding import check_crowding, pruned
from jaxde.operators.pareto.dominance import check_vector, standing
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.population import Members
from jaxde.outcome import unevaluated
from jaxde.pytree import Record, concatenate, put, static, take, where


class Stored(Record):
    """The rows of an archive. The first `size` are filled; the rest are worse than any point."""

    members: Members
    size: Array


class ParetoArchive(Adaptive):
    """Keeps the non-dominated points among all that are evaluated, and `pareto` returns those.

    It goes in `DE(control=...)`, and does not steer the search. Until a point is feasible it holds
    the least violating one.

    Attributes:
        size: The most points; beyond that the most crowded go.
        crowding, stepwise: As in `NondominatedSorting`.
    """

    size: int = static(default=100)
    _: dataclasses.KW_ONLY
    crowding: str = "auto"
    stepwise: bool = static(default=True)

    def __post_init__(self) -> None:
        self._set(size=checks.whole("size", self.size))
        check_crowding(self.crowding)

    def init(self, draws: Draws, pool: Pool) -> Stored:
        return self.empty(pool.members)

    def learn(self, memory: Stored, draws: Draws, pool: Pool, contest: Contest) -> Stored:
        return self.including(memory, contest.candidates, contest.fresh | contest.tried)

    def empty(self, like: Members) -> Stored:
        """An archive with nothing in it, for points such as these."""
        check_vector(self, like.outcome)
        x = jnp.repeat(like.x[:1], self.size, axis=0)
        return Stored(Members(x, unevaluated(like.outcome, self.size)), jnp.int32(0))

    def including(self, stored: Stored, offered: Members, live: Array) -> Stored:
        """The archive after the live rows of `offered` have been put to it."""
        both = concatenate(stored.members, Members(offered.x, offered.outcome))
        present = jnp.concatenate([jnp.arange(self.size) < stored.size, live])
        points = standing(both.outcome)
        kept = points.nondominated(present) & ~points.repeats(present)
        kept = pruned(points.costs, kept, kept, self.size, self.crowding, self.stepwise)
        members, size = take(both, flagged_first(kept)[: self.size]), kept.sum(dtype=jnp.int32)
        blank = unevaluated(members.outcome, self.size)
        outcome = where(jnp.arange(self.size) < size, members.outcome, blank)
        return Stored(members.replace(outcome=outcome), size)


def flagged_first(flags: Array) -> Array:
    """The rows that are flagged and then the others, each in their own order."""
    rows = jnp.arange(len(flags), dtype=jnp.int32)
    so_far = jnp.cumsum(flags, dtype=jnp.int32)
    return put(rows, jnp.where(flags, so_far - 1, so_far[-1] + rows - so_far), rows)


def holders(search: Any) -> tuple[Members, Array]:
    """The rows of a search's archives, or else its members, and which of them are in use."""
    leaves = jax.tree.leaves(search, is_leaf=lambda node: isinstance(node, Stored))
    archives = [_rows_of(leaf) for leaf in leaves if isinstance(leaf, Stored)]
    return concatenate(*archives) if archives else (search.members, search.alive)


def front_of(search: Any) -> tuple[Members, Array]:
    """The `holders`, and which are feasible, finite, non-dominated and no repeat of another."""
    members, used = holders(search)
    points = standing(members.outcome)
    sound = points.is_sound & used
    return members, points.nondominated(sound) & ~points.repeats(sound)


def _rows_of(stored: Stored) -> tuple[Members, Array]:
    """On one axis, also if there is an archive on each of several islands."""
    used = stored.size[..., None] > jax.lax.broadcasted_iota(
        jnp.int32, stored.members.cost.shape, stored.size.ndim
    )
    return jax.tree.map(lambda a: jax.lax.collapse(a, 0, used.ndim), (stored.members, used))
