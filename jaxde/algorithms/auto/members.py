"""The DE inside a `Portfolio`, whose expensive steps wait for a review."""

import math
from typing import ClassVar, cast

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto.evolution import (
    FEWEST,
    Batches,
    any_of,
    is_large,
    small_size,
    tournaments,
)
from jaxde.algorithms.de import DE
from jaxde.core import Context, Draws, Members, Outcome, Population
from jaxde.linalg import nearer_eigenvectors, product
from jaxde.operators.crossover.classic import one_coordinate
from jaxde.operators.crossover.eigenvector import Axes, Eigenvector
from jaxde.operators.mutation.pbest import Archive, keeping_archives
from jaxde.operators.pool import Contest, Entry, Pool, computed_once
from jaxde.operators.resize import Resize
from jaxde.operators.slots import Adaptive
from jaxde.operators.start import uniform
from jaxde.pytree import put, take
from jaxde.types import Int
from jaxde.vectorized import as_matrices, written_out

_SLOWLY_SHRINKING = 16  # candidates a generation, up to which one member a review is enough


class ReviewedDE(DE):
    """Its `update` touches only the rows of a generation. `shrunk` and `turned` do the rest."""

    @classmethod
    def of(cls, de: DE, rows: int, width: int) -> "ReviewedDE":
        return cls(**vars(de)).replace(
            population_size=rows,
            updating=Batches(width),
            resize=_Unchanged(),
            mutation=_TowardLeaders(),
            crossover=_TrackedAxes(**vars(de.crossover)),
        )

    @property
    def draws_anew(self) -> bool:
        """Whether a restart may leave the rows, and draw its points as it comes to them."""
        return self.start is uniform and isinstance(self.updating, Batches)

    def restarted(
        self, draws: Draws, context: Context, search: Population, example: Outcome
    ) -> Population:
        """`begin`, but what will be written over before it is read stays."""
        fresh = keeping_archives(self.begin(draws, context, example, None), search)
        x = search.members.x if self.draws_anew else fresh.members.x
        return fresh.with_members(fresh.members.replace(x=x))

    def shrunk(self, context: Context, search: Population, wanted: Array) -> Population:
        """Without its worst members, if there are more than `wanted`."""
        pool = self._pool(context, search)
        size = jnp.where(search.is_evaluated & context.running, wanted, search.size)
        if pool.count * context.turns > _SLOWLY_SHRINKING:
            size = jnp.minimum(size, search.size)
            return search.replace(members=Resize.survivors(_Unchanged(), pool, size), size=size)
        # The last takes the row of the worst, which spares ranking them all.
        size = search.size - (size < search.size)
        worst = (-pool.merit).only(pool.alive).best()[None]
        heir = take(search.members, jnp.where(size < search.size, size, worst))
        return search.replace(members=put(search.members, worst, heir), size=size)

    def turned(self, context: Context, search: Population) -> tuple:
        """Its memory, with the axes of crossover brought up to the members."""
        pool, crossover = self._pool(context, search), cast(_TrackedAxes, self.crossover)
        return tuple(
            crossover.updated(one, pool) if isinstance(one, Axes) else one for one in search.memory
        )


class _Unchanged(Resize):
    def least(self, rows: int, dimension: int) -> int:
        return min(FEWEST, rows)

    def __call__(self, pool: Pool) -> Int:
        return pool.size

    def survivors(self, pool: Pool, size: Array) -> Members:
        return pool.members


class _TowardLeaders(Adaptive[Archive]):
    """x + F (leader - x) + F (a - b). The leader and a win tournaments, so nothing is ranked.

    In a small search, b may also be a member's predecessor, which the archive has in its row.
    """

    donors: ClassVar[int] = 2

    def init(self, draws: Draws, pool: Pool) -> Archive:
        return Archive(jnp.zeros_like(pool.x[: max(small_size(len(pool.x)), 1)]), jnp.int32(0))

    def __call__(self, draws: Draws, pool: Pool) -> Array:
        archive, own = pool.memory_of(self), pool.indices
        leader, a = tournaments(draws, pool, spare=1)
        a = jnp.where(a == own, jnp.where(a > 0, a, pool.size) - 1, a)
        b = any_of(draws, pool.size + archive.size - 2, (pool.count,))
        b += b >= jnp.minimum(a, own)
        b += b >= jnp.maximum(a, own)
        leader, a, b = map(computed_once, (leader, a, b))
        leaders, first, living = pool.at(jnp.stack([leader, a, jnp.minimum(b, pool.size - 1)]))
        archived = take(archive.x, jnp.maximum(b - pool.size, 0))
        # On a CPU, a random choice for each row is faster as a product than as a `where`.
        is_living = (b < pool.size).astype(float)[:, None]
        difference = first - (is_living * living + (1 - is_living) * archived)
        return pool.targets + pool.F * (leaders - pool.targets + difference)

    def learn(self, memory: Archive, draws: Draws, pool: Pool, contest: Contest) -> Archive:
        arrives = (contest.improved | contest.fresh) & pool.context.running
        arriving = jnp.where(contest.fresh[:, None], contest.candidates.x, pool.targets)
        x = memory.x.at[jnp.where(arrives, pool.indices, len(memory.x))].set(arriving, mode="drop")
        return Archive(x, jnp.where(is_large(pool) | (pool.made < pool.size), 0, pool.size))


class _TrackedAxes(Eigenvector):
    """The axes follow the covariance by matrix products; `eigh` makes a GPU wait for the host."""

    def revise(self, memory: Axes | None, draws: Draws, pool: Pool) -> tuple[Axes | None, Members]:
        return memory, pool.members

    def __call__(self, draws: Draws, pool: Pool, mutants: Array) -> Array:
        drawn = as_matrices(draws.uniform(math.prod(pool.shape)), pool.shape)
        mask, axes = one_coordinate(draws, pool) | (drawn < pool.CR), pool.memory_of(self)
        if axes is None:
            return jnp.where(mask, mutants, pool.targets)
        # Random choices as products, which on a CPU spares a branch for each number.
        rotated = pool.settings[Entry.ROTATED].astype(float)[:, None]
        unit, steps = pool.box.unit[None], mutants - pool.targets
        along = product(steps, axes.vectors / unit.T)
        along = mask.astype(float) * (rotated * along + (1 - rotated) * steps)
        # Without `running`, XLA moves the transposition out of the loop, into a far slower copy.
        inverse = axes.vectors.T * jnp.where(pool.context.running, unit, 0)
        back = product(along, written_out(inverse))
        return pool.targets + (rotated * back + (1 - rotated) * along)

    def _axes(self, covariance: Array, earlier: Array) -> Array:
        return nearer_eigenvectors(covariance, earlier)
