"""What rules with a memory ask about the population."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde.draws import Draws
from jaxde.operators.constraints.rule import ConstraintRule
from jaxde.operators.pool import Pool
from jaxde.operators.population import Members
from jaxde.ordering import Merit
from jaxde.pytree import rarely


class Generational(ConstraintRule):
    """A rule whose memory changes once in a pass over the members, however many asks it takes."""

    def advance(self, memory: Any, pool: Pool) -> Any:
        """The next memory, from the population after a pass; the first population is one."""
        raise NotImplementedError

    def revise(self, memory: Any, draws: Draws, pool: Pool) -> tuple[Any, Members]:
        if pool.window is None:
            return self.advance(memory, pool), pool.members
        is_last = jnp.asarray((pool.made >= pool.size) & (pool.made % pool.size < pool.count))
        return rarely(is_last, lambda: self.advance(memory, pool), memory), pool.members


def time_left(pool: Pool, until: Any) -> Array:
    """From 1 at the latest start to 0 once `until` of the budget that was left then is spent."""
    context = pool.context
    spent, allowed = context.progress - context.began, until * (1 - context.began)
    return jnp.where(spent < allowed, 1 - spent / jnp.where(allowed > 0, allowed, 1), 0)


def share_of(flags: Array, pool: Pool) -> Array:
    """The share of the living members that are flagged, for each column if there are several."""
    alive = pool.alive.reshape(-1, *(1,) * (flags.ndim - 1))
    return (flags & alive).sum(axis=0).astype(float) / pool.size


def least(values: Array, share: Any, pool: Pool) -> Array:
    """Which living members make up the given share with the least values: at least one."""
    ranks = Merit(jnp.where(pool.alive, values, jnp.inf)).ranks()
    return ranks < jnp.maximum(jnp.round(share * pool.size), 1)


def largest(values: Array, mask: Array) -> Array:
    """The largest finite value in the masked rows, by column; 0 if there is none above 0."""
    mask = mask.reshape(-1, *(1,) * (values.ndim - 1))
    return jnp.where(mask & jnp.isfinite(values), values, 0).max(axis=0, initial=0)
