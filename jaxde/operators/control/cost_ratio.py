"""F from the costs of the population."""

import jax.numpy as jnp
from jax import Array

from jaxde.draws import Draws
from jaxde.fields import Fraction
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.pool import Entry, Pool


class CostRatio(Adaptive[None]):
    """F = max(least, 1 - min(q, 1 / q)), with q the size of the worst cost over the best.

    Steps shorten as the costs draw together. Adding a constant to the objective changes the
    rule, and where the least cost is 0 it keeps F near 1.
    """

    least: Fraction = 0.4

    def choose(self, memory: None, draws: Draws, pool: Pool) -> dict[str, Array]:
        cost = pool.merit.cost
        ends = jnp.abs(jnp.stack([cost.min(), jnp.where(jnp.isfinite(cost), cost, -jnp.inf).max()]))
        ratio = jnp.where(ends[0] == ends[1], 1, ends.min() / ends.max())
        return {Entry.F: jnp.maximum(self.least, 1 - ratio)}
