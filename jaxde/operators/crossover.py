"""`DE(crossover=...)`: `crossover(draws, pool, mutants)` makes a trial vector from each mutant."""

from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxde._base.linalg import product, without_lapack_batches
from jaxde._base.pytree import KW_ONLY, Record, Settings, index_leaves, rarely, static, take
from jaxde._base.types import Count, Fraction, within
from jaxde._base.vectorized import materialize
from jaxde._core import Draws, Members
from jaxde.operators.pool import Adaptive, Crossover, Entry, Pool, distinct

__all__ = ["Eigenvector", "NPoint", "Shuffled", "binomial", "exponential", "no_crossover"]

_SAMPLE = 15  # members to compare each with, since ranking them all costs more than the rest


def binomial(draws: Draws, pool: Pool, mutants: Array) -> Array:
    """Apply binomial crossover, which takes each coordinate from the mutant with probability CR.

    One random coordinate always comes from the mutant vector. The rest come from the target vector.
    """
    mask = one_coordinate(draws, pool) | draws.chance(pool.CR, pool.shape)
    return jnp.where(mask, mutants, pool.targets)


def one_coordinate(draws: Draws, pool: Pool) -> Array:
    """A mask with one random coordinate of each trial vector."""
    count, dimension = pool.shape
    return jnp.arange(dimension, dtype=jnp.int32)[None] == draws.integers(dimension, (count, 1))


def exponential(draws: Draws, pool: Pool, mutants: Array) -> Array:
    """Apply exponential crossover, which takes consecutive coordinates from the mutant vector.

    The run starts at random, goes on to each next coordinate with probability CR, and wraps around.
    """
    count, dimension = pool.shape
    offset = jnp.arange(dimension, dtype=jnp.int32)[None] - draws.integers(dimension, (count, 1))
    offset += dimension * (offset < 0)
    # The run has more than k coordinates with probability CR**k, so one draw gives its length.
    extra = jnp.log(draws.uniform((count, 1))) / -jnp.abs(jnp.log(jnp.clip(pool.CR, 0, 1)))
    return jnp.where(offset <= extra, mutants, pool.targets)


def no_crossover(draws: Draws, pool: Pool, mutants: Array) -> Array:
    """Take the whole mutant vector, whatever CR. This keeps the search invariant under rotation."""
    return mutants


class NPoint(Settings):
    """Applies n-point crossover, with segments alternately from the mutant and the target vector.

    Either may come first. The `cuts` are random, and fewer than the coordinates. CR is not used.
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
    """Applies a crossover to the coordinates in a new random order for each trial vector.

    Adjacent coordinates are then no more likely to be inherited together than any others. The
    `crossover` must copy each coordinate from either the mutant vector or the target vector.
    """

    crossover: Crossover = exponential

    def __call__(self, draws: Draws, pool: Pool, mutants: Array) -> Array:
        # Crossing ones with zeros shows which coordinates it takes.
        zeros = pool.replace(members=pool.members.replace(x=jnp.zeros_like(pool.x)))
        from_mutant = self.crossover(draws, zeros, jnp.ones_like(mutants)) > 0
        order = jnp.argsort(draws.bits(pool.shape), axis=1)
        return jnp.where(jnp.take_along_axis(from_mutant, order, axis=1), mutants, pool.targets)


class Axes(Record):
    covariance: Array  # of the coordinates as fractions of their ranges, scaled to a trace of 1
    vectors: Array  # its eigenvectors, in columns


class Eigenvector(Adaptive[Axes | None]):
    """Applies binomial crossover along the population's principal axes (Guo and Yang 2015).

    A rotated valley is nearly separable along the eigenvectors of the covariance matrix, so a low
    CR works there too. `pool.settings["rotated"]`, which a control may set, marks the trial vectors
    that use those axes. The others get plain binomial crossover.

    Attributes:
        share: The probability that a trial vector uses the principal axes.
        best: The approximate fraction of the members, best first, from which the covariance is
            estimated. It is taken around the mean of all members.
        rate: The learning rate of the covariance matrix.
        every: The number of generations between updates. Each needs an eigendecomposition.
        most: The maximum dimension. With more coordinates, the crossover is plain binomial.
    """

    share: Fraction = 0.5
    _: KW_ONLY
    best: Annotated[float, within(0, 1)] = static(default=1.0)
    rate: Fraction = 1.0
    every: Count = static(default=1)
    most: Count = static(default=100)

    def init(self, draws: Draws, pool: Pool) -> Axes | None:
        D = pool.x.shape[1]
        return Axes(jnp.eye(D) / D, jnp.eye(D)) if 1 < D <= self.most else None

    def choose(self, memory: Axes | None, draws: Draws, pool: Pool) -> dict[str, Array]:
        return {Entry.ROTATED: draws.chance(self.share, pool.count)}

    def __call__(self, draws: Draws, pool: Pool, mutants: Array) -> Array:
        mask, axes = self._mask(draws, pool), pool.memory_of(self)
        if axes is None:
            return jnp.where(mask, mutants, pool.targets)
        # Random choices as products, which on a CPU spares a branch for each number.
        rotated = pool.settings[Entry.ROTATED].astype(float)[:, None]
        unit, steps = pool.box.unit[None], mutants - pool.targets
        along = product(steps, axes.vectors / unit.T)
        along = mask.astype(float) * (rotated * along + (1 - rotated) * steps)
        # Without `running`, XLA moves the transposition out of the loop, into a far slower copy.
        inverse = axes.vectors.T * jnp.where(pool.context.running, unit, 0)
        back = product(along, materialize(inverse))
        return pool.targets + (rotated * back + (1 - rotated) * along)

    def revise(self, memory: Axes | None, draws: Draws, pool: Pool) -> tuple[Axes | None, Members]:
        if memory is None:
            return memory, pool.members
        due = pool.context.is_due(self.every) & (pool.made >= pool.size)
        return rarely(due, lambda: self.update_axes(memory, pool), memory), pool.members

    def update_axes(self, memory: Axes, pool: Pool) -> Axes:
        counted = pool.alive
        if self.best < 1:
            sample = take(pool.merit, (jnp.arange(_SAMPLE) * pool.size // _SAMPLE)[:, None])
            ahead = sample.beats(index_leaves(pool.merit, None)).sum(axis=0, dtype=jnp.int32)
            counted &= ahead <= int(self.best * _SAMPLE)
        # Measured from a member, so that no digit of a small spread is lost in the sum.
        offsets = jnp.where(pool.alive[:, None], (pool.x - pool.x[:1]) / pool.box.unit[None], 0)
        mean = offsets.sum(axis=0, keepdims=True) / pool.size
        # In a unit of about their size, or their squares could underflow.
        offsets = jnp.where(counted[:, None], offsets - mean, 0) * (1 / jnp.abs(mean).max())
        scatter = product(materialize(offsets.T), offsets)
        scatter /= jnp.trace(scatter)
        moved = memory.covariance + self.rate * (scatter - memory.covariance)
        covariance = jnp.where(jnp.isfinite(moved).all(), moved, memory.covariance)
        return Axes(covariance, self._axes(covariance, memory.vectors))

    def _mask(self, draws: Draws, pool: Pool) -> Array:
        return one_coordinate(draws, pool) | draws.chance(pool.CR, pool.shape)

    def _axes(self, covariance: Array, earlier: Array) -> Array:
        return without_lapack_batches(jnp.linalg.eigh)(covariance)[1]
