"""The control of `Auto`: F, and a fraction and a CR for each of two bases of crossover."""

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto.normal import nearly_normal
from jaxde.core import Draws
from jaxde.operators.control.history import gain_weights, positive_cauchy
from jaxde.operators.pool import Contest, Entry, Pool
from jaxde.operators.slots import Adaptive
from jaxde.pytree import Record
from jaxde.types import Scalar
from jaxde.vectorized import total


class Tendencies(Record):
    """Running means. All but F have one entry for the coordinates and one for the axes."""

    F: Array
    CR: Array
    successes: Array
    attempts: Array


class BasisControl(Adaptive[Tendencies]):
    """JADE's running means, and each basis of `Eigenvector` used as often as it succeeds."""

    rate: Scalar = 0.2
    basis_rate: Scalar = 0.13
    floor: Scalar = 0.08

    def init(self, draws: Draws, pool: Pool) -> Tendencies:
        return Tendencies(jnp.full((), 0.5), jnp.full(2, 0.5), jnp.full(2, 0.2), jnp.ones(2))

    def choose(self, memory: Tendencies, draws: Draws, pool: Pool) -> dict[str, Array]:
        rates = memory.successes / memory.attempts + 1e-12
        share = self.floor + (1 - 2 * self.floor) * rates[1] / (rates[0] + rates[1])
        rotated = draws.chance(share, pool.count)
        CR = jnp.where(rotated, memory.CR[1], memory.CR[0])
        return {
            Entry.ROTATED: rotated,
            Entry.F: positive_cauchy(draws, memory.F, 0.09, pool.count),
            Entry.CR: jnp.clip(CR + 0.14 * nearly_normal(draws.uniform(pool.count)), 0, 1),
        }

    def learn(self, memory: Tendencies, draws: Draws, pool: Pool, contest: Contest) -> Tendencies:
        F, CR, rotated = (pool.settings[name] for name in (Entry.F, Entry.CR, Entry.ROTATED))
        # Large gains and large values count for more, but not as much as in L-SHADE.
        weights = jnp.sqrt(gain_weights(contest))
        for_F, for_CR = weights * self.lean(pool, F), weights * jnp.sqrt(CR + 1e-9)

        bases = [own.astype(float) for own in (~rotated, rotated)]

        def by_basis(values: Array) -> Array:
            return jnp.stack([total(own * values.astype(float)) for own in bases])

        return Tendencies(
            self._moved(memory.F, total(for_F * F), total(for_F)),
            self._moved(memory.CR, by_basis(for_CR * CR), by_basis(for_CR)),
            memory.successes + self.basis_rate * (by_basis(contest.improved) - memory.successes),
            memory.attempts + self.basis_rate * (by_basis(contest.tried) - memory.attempts),
        )

    def lean(self, pool: Pool, F: Array) -> Array:
        """A factor on each success's weight in the mean of F. Short steps succeed too easily."""
        return F

    def _moved(self, mean: Array, weighted_sum: Array, weight: Array) -> Array:
        """Toward the mean of the successes, if there were any."""
        aim = weighted_sum / jnp.where(weight > 0, weight, 1)
        return jnp.where(weight > 0, mean + self.rate * (aim - mean), mean)
