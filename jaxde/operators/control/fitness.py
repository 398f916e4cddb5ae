"""F from the costs of the population."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.draws import Draws
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.pool import Pool


class CostRatio(Adaptive):
    """F = max(least, 1 - min(q, 1 / q)), with q the size of the worst cost over the best.

    Steps shorten as the costs draw together. Adding a constant to the objective changes the
    rule, and where the least cost is 0 it keeps F near 1.
    """

    least: Any = 0.4

    def __post_init__(self) -> None:
        self._set(least=checks.number("least", self.least, 0, 1))

    def choose(self, memory: None, draws: Draws, pool: Pool) -> dict[str, Array]:
        cost = pool.merit.cost
        ends = jnp.abs(jnp.stack([cost.min(), jnp.where(jnp.isfinite(cost), cost, -jnp.inf).max()]))
        ratio = jnp.where(ends[0] == ends[1], 1, ends.min() / ends.max())
        return {"F": jnp.maximum(self.least, 1 - ratio)}
