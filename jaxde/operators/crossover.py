"""Crossovers: `crossover(draws, pool, mutants)` mixes each mutant with its target."""

import jax.numpy as jnp
from jax import Array

from jaxde.draws import Draws
from jaxde.operators.pool import Pool


def binomial(draws: Draws, pool: Pool, mutants: Array) -> Array:
    """Take one random coordinate from the mutant, and each other one with probability CR."""
    return jnp.where(binomial_mask(draws, pool), mutants, pool.targets)


def binomial_mask(draws: Draws, pool: Pool) -> Array:
    count, dimension = pool.shape
    forced = jnp.arange(dimension, dtype=jnp.int32)[None] == draws.integers(dimension, (count, 1))
    return forced | draws.chance(pool.CR, pool.shape)


def exponential(draws: Draws, pool: Pool, mutants: Array) -> Array:
    """Take a cyclic run of coordinates from the mutant: one, and each next with probability CR."""
    count, dimension = pool.shape
    offset = jnp.arange(dimension, dtype=jnp.int32)[None] - draws.integers(dimension, (count, 1))
    offset += dimension * (offset < 0)
    # The run has more than k coordinates with probability CR**k, so one draw gives its length.
    extra = jnp.log(draws.uniform((count, 1))) / -jnp.abs(jnp.log(pool.CR))
    return jnp.where(offset <= extra, mutants, pool.targets)


def no_crossover(draws: Draws, pool: Pool, mutants: Array) -> Array:
    """Take the whole mutant, which keeps a search invariant under rotation."""
    return mutants
