"""A selection that keeps the latest winners."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core import Members
from jaxde.draws import Draws
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.selection.classic import OneToOne
from jaxde.types import Bool


class Ring(OneToOne, Adaptive[Array]):
    """A candidate that beats its target takes the place of the oldest member, as in L-SRTDE.

    No member stays for long, so a lucky one cannot pull the others into its own small valley. The
    population can lose its best point; the result never does.
    """

    def init(self, draws: Draws, pool: Pool) -> Array:
        return jnp.int32(0)

    def in_use(self, pool: Pool) -> Bool:
        """Whether winners go round the ring. If not, they replace their targets."""
        return True

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        won = self._won(contest)
        next_in_ring = (pool.memory_of(self) + jnp.cumsum(won, dtype=jnp.int32) - 1) % pool.size
        rows = jnp.where(self.in_use(pool) & ~contest.fresh.any(), next_in_ring, pool.indices)
        rows = jnp.where(won | contest.fresh, rows, len(pool.x))
        return jax.tree.map(
            lambda kept, new: kept.at[rows].set(new, mode="drop"), pool.members, contest.candidates
        )

    def learn(self, memory: Array, draws: Draws, pool: Pool, contest: Contest) -> Array:
        return (memory + self._won(contest).sum(dtype=jnp.int32)) % pool.size
