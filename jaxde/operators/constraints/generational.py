"""Rules whose memory changes once a generation, and what they ask about the population."""

import jax.numpy as jnp
from jax import Array

from jaxde.core import Members
from jaxde.draws import Draws
from jaxde.fitness import Fitness
from jaxde.operators.constraints.rule import ConstraintRule
from jaxde.operators.pool import Pool
from jaxde.pytree import rarely, required
from jaxde.types import M, Scalar


class Generational(ConstraintRule[M]):
    """A rule whose memory changes once in a pass over the members, however many asks it takes."""

    @required
    def advance(self, memory: M, pool: Pool) -> M:
        """The next memory, from the population after a pass; the first population is one."""

    def revise(self, memory: M, draws: Draws, pool: Pool) -> tuple[M, Members]:
        if pool.window is None:
            return self.advance(memory, pool), pool.members
        is_last = jnp.asarray((pool.made >= pool.size) & (pool.made % pool.size < pool.count))
        return rarely(is_last, lambda: self.advance(memory, pool), memory), pool.members


def time_left(pool: Pool, until: Scalar) -> Array:
    """From 1 at the latest start to 0 once `until` of the budget that was left then is spent."""
    context = pool.context
    spent, allowed = context.progress - context.began, until * (1 - context.began)
    return jnp.where(spent < allowed, 1 - spent / jnp.where(allowed > 0, allowed, 1), 0)


def fraction_of(flags: Array, pool: Pool) -> Array:
    """The share of the living members that are flagged, for each column if there are several."""
    alive = pool.alive.reshape(-1, *(1,) * (flags.ndim - 1))
    return (flags & alive).sum(axis=0).astype(float) / pool.size


def least(values: Array, share: Scalar, pool: Pool) -> Array:
    """Which living members make up the given share with the least values: at least one."""
    ranks = Fitness(jnp.where(pool.alive, values, jnp.inf)).ranks()
    return ranks < jnp.maximum(jnp.round(share * pool.size), 1)


def largest(values: Array, mask: Array) -> Array:
    """The largest finite value in the masked rows, by column; 0 if there is none above 0."""
    mask = mask.reshape(-1, *(1,) * (values.ndim - 1))
    return jnp.where(mask & jnp.isfinite(values), values, 0).max(axis=0, initial=0)
