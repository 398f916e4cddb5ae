"""Crossovers that take each coordinate whole, from the mutant or from its target."""

import jax.numpy as jnp
from jax import Array

from jaxde.core import Draws
from jaxde.operators.pool import Pool, distinct
from jaxde.operators.slots import Crossover
from jaxde.pytree import Settings, static
from jaxde.types import Count


def binomial(draws: Draws, pool: Pool, mutants: Array) -> Array:
    """Take one random coordinate from the mutant, and each other one with probability CR."""
    return jnp.where(binomial_mask(draws, pool), mutants, pool.targets)


def binomial_mask(draws: Draws, pool: Pool) -> Array:
    return one_coordinate(draws, pool) | draws.chance(pool.CR, pool.shape)


def one_coordinate(draws: Draws, pool: Pool) -> Array:
    """A mask with one random coordinate of each trial vector."""
    count, dimension = pool.shape
    return jnp.arange(dimension, dtype=jnp.int32)[None] == draws.integers(dimension, (count, 1))


def exponential(draws: Draws, pool: Pool, mutants: Array) -> Array:
    """Take a cyclic run of coordinates from the mutant: one, and each next with probability CR."""
    count, dimension = pool.shape
    offset = jnp.arange(dimension, dtype=jnp.int32)[None] - draws.integers(dimension, (count, 1))
    offset += dimension * (offset < 0)
    # The run has more than k coordinates with probability CR**k, so one draw gives its length.
    extra = jnp.log(draws.uniform((count, 1))) / -jnp.abs(jnp.log(jnp.clip(pool.CR, 0, 1)))
    return jnp.where(offset <= extra, mutants, pool.targets)


def no_crossover(draws: Draws, pool: Pool, mutants: Array) -> Array:
    """Take the whole mutant, which keeps a search invariant under rotation."""
    return mutants


class NPoint(Settings):
    """Cut at `cuts` random places, and take the pieces in turn from the mutant and the target.

    Either may give the first piece. CR is not used.
    """

    cuts: Count = static(default=1)

    def __call__(self, draws: Draws, pool: Pool, mutants: Array) -> Array:
        count, dimension = pool.shape
        if self.cuts >= dimension:
            raise ValueError(
                f"cuts must be below the number of coordinates, {dimension}; got {self.cuts}. "
                "Use fewer cuts, or another crossover."
            )
        from_mutant = draws.chance(0.5, (count, 1))
        for cut in distinct(draws, dimension, self.cuts, [jnp.zeros((count, 1), jnp.int32)]):
            from_mutant ^= jnp.arange(dimension)[None] >= cut
        return jnp.where(from_mutant, mutants, pool.targets)


class Shuffled(Settings):
    """A crossover on coordinates in a new random order for each candidate, so neighbors part.

    Attributes:
        crossover: One that takes each coordinate whole, from the mutant or from the target.
    """

    crossover: Crossover = exponential

    def __call__(self, draws: Draws, pool: Pool, mutants: Array) -> Array:
        # Crossing ones with zeros shows which coordinates it takes.
        zeros = pool.replace(members=pool.members.replace(x=jnp.zeros_like(pool.x)))
        from_mutant = self.crossover(draws, zeros, jnp.ones_like(mutants)) > 0
        order = jnp.argsort(draws.bits(pool.shape), axis=1)
        return jnp.where(jnp.take_along_axis(from_mutant, order, axis=1), mutants, pool.targets)
