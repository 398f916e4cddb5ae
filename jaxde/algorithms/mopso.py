"""Particle swarms for several objectives."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.de import DE
from jaxde.algorithms.pso import PSO
from jaxde.draws import Draws
from jaxde.operators.pareto import ParetoArchive
from jaxde.operators.pareto.selection import ParetoSelection
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.population import Members
from jaxde.pytree import take


def MOPSO(
    *,
    population_size: Any = 100,
    archive: int = 100,
    w: Any = 0.73,
    c1: Any = 1.5,
    c2: Any = 1.5,
    **parts: Any,
) -> DE:
    """Zielinski's multi-objective PSO: each particle follows a random point of an archive.

    Nothing but the archive keeps the swarm apart, so it can collapse to one end of a front.

    Args:
        population_size: The number of particles.
        archive: The most points on the front.
        w, c1, c2, **parts: As in `PSO`.
    """
    for name in ("topology", "fully_informed"):
        if name in parts:
            raise TypeError(f"MOPSO follows its archive; got {name}={parts[name]!r}. Leave it out.")
    guides = ArchiveGuides(checks.whole("archive", archive), crowding="cuboid", stepwise=False)
    parts = {"selection": DominanceOrCoin()} | parts
    return PSO(guides, population_size=population_size, w=w, c1=c1, c2=c2, **parts)


class ArchiveGuides(ParetoArchive):
    """A topology: for each particle, any one point of the archive."""

    def __call__(self, draws: Draws, pool: Pool) -> Array:
        stored = pool.memory_of(self)
        return take(stored.members.x, draws.integers(jnp.maximum(stored.size, 1), pool.count))


class DominanceOrCoin(ParetoSelection):
    """Of a particle's new point and its best, the one that dominates; else either, by chance."""

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        candidates, bests = self.rivals(pool, contest)
        lucky = contest.tried & ~bests.dominates(candidates) & draws.chance(0.5, pool.count)
        return pool.replacing(self.judged(pool, contest).improved | lucky, contest.candidates)
