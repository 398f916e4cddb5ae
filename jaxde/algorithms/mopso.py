"""Particle swarms for several objectives."""

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.de import DE, PopulationSize
from jaxde.algorithms.pso import PSO
from jaxde.algorithms.recipe import Part, refuse
from jaxde.core import Members
from jaxde.draws import Draws
from jaxde.operators.control.archive import ParetoArchive
from jaxde.operators.parameters import Parameter
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.selection.dominance import ParetoSelection
from jaxde.pytree import take
from jaxde.types import PyTree


def MOPSO(
    *,
    population_size: PopulationSize = 100,
    archive: int = 100,
    w: Parameter = 0.73,
    c1: Parameter = 1.5,
    c2: Parameter = 1.5,
    **parts: Part,
) -> DE:
    """Zielinski's multi-objective PSO: each particle follows a random point of an archive.

    Nothing but the archive keeps the swarm apart, so it can collapse to one end of a front.

    Args:
        population_size: The number of particles.
        archive: The most points on the front.
        w, c1, c2, **parts: As in `PSO`.
    """
    refuse(parts, "topology fully_informed", "MOPSO follows its archive", "")
    guides = ArchiveGuides(checks.integer("archive", archive), crowding="cuboid", stepwise=False)
    options: PyTree = {"selection": DominanceOrCoin()} | parts
    return PSO(guides, population_size=population_size, w=w, c1=c1, c2=c2, **options)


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
