"""The DE inside a `Portfolio`, whose expensive steps wait for a review."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto.evolution import FEWEST, Batches
from jaxde.algorithms.de import DE
from jaxde.core import Context, Draws, Members, Outcome, Population
from jaxde.linalg import nearer_eigenvectors
from jaxde.operators.crossover.eigenvector import Axes, Eigenvector
from jaxde.operators.mutation.pbest import keeping_archives
from jaxde.operators.pool import Pool
from jaxde.operators.resize import Resize
from jaxde.operators.start import uniform
from jaxde.pytree import put, take
from jaxde.types import Int

_SLOWLY_SHRINKING = 16  # candidates a generation, up to which one member a review is enough


class ReviewedDE(DE):
    """Its `update` touches only the rows of a generation. `shrunk` and `turned` do the rest."""

    @classmethod
    def of(cls, de: DE, rows: int, width: int) -> "ReviewedDE":
        own = {"population_size": rows, "updating": Batches(width), "resize": _Unchanged()}
        return cls(**vars(de) | own | {"crossover": _TrackedAxes(**vars(de.crossover))})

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
        if pool.count > _SLOWLY_SHRINKING:
            size = jnp.minimum(size, search.size)
            return search.replace(members=Resize().survivors(pool, size), size=size)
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


class _TrackedAxes(Eigenvector):
    """The axes follow the covariance by matrix products; `eigh` makes a GPU wait for the host."""

    def revise(self, memory: Axes | None, draws: Draws, pool: Pool) -> tuple[Axes | None, Members]:
        return memory, pool.members

    def _axes(self, covariance: Array, earlier: Array) -> Array:
        return nearer_eigenvectors(covariance, nearer_eigenvectors(covariance, earlier))
