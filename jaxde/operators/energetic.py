"""A population that starts large, and loses the members above a barrier."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.draws import Draws
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.resize import Resize
from jaxde.pytree import static


class Energetic(Resize, Adaptive):
    """After a candidate for each member, drop those that cost over K least + (1 - K) greatest.

    The energetic selection of Feoktistov (2006), who starts with three times `final` members.
    While any member is infeasible, the violation takes the place of the cost.

    Attributes:
        final: Dropping ends once at most so many members are left.
        K: From 0, which drops none, to 1; or a schedule of the generation.
        floor: The size below which the last cut may not go. By default half of `final`, but not
            below 4.
    """

    final: int = static()
    K: Any = 0.5
    floor: int | None = static(default=None)

    def __post_init__(self) -> None:
        self._set(final=checks.whole("final", self.final, least=2))
        if not callable(self.K):
            self._set(K=checks.number("K", self.K, 0, 1))
        if self.floor is not None:
            self._set(floor=checks.whole("floor", self.floor, most=self.final))

    def least(self, rows: int, dimension: int) -> int:
        if self.final >= rows:
            raise ValueError(
                f"final={self.final} leaves nothing to drop from {rows} members. Pass a larger "
                f"population_size, such as {3 * self.final}."
            )
        return self._floor

    def stages(self, rows: int, dimension: int) -> tuple[int, ...]:
        return rows, self.final

    def init(self, draws: Draws, pool: Pool) -> Array:
        """The candidates still to come before the next cut."""
        return jnp.int32(0)

    def learn(self, memory: Array, draws: Draws, pool: Pool, contest: Contest) -> Array:
        return jnp.where(memory > 0, memory, pool.size) - contest.tried.sum(dtype=jnp.int32)

    def __call__(self, pool: Pool) -> Array:
        context, energy, violation = pool.context, pool.merit.cost, pool.merit.violation
        if violation is not None:
            energy = jnp.where(jnp.any(pool.alive & (violation > 0)), violation, energy)
        known = pool.alive & jnp.isfinite(energy)
        least = jnp.where(known, energy, jnp.inf).min()
        greatest = jnp.where(known, energy, -jnp.inf).max()
        K = self.K(jnp.maximum(context.generation - 1, 0)) if callable(self.K) else self.K
        below = jnp.sum(known & (energy <= greatest - K * (greatest - least)))

        due = (pool.memory_of(self) <= 0) & (pool.size > self.final) & known.any()
        return jnp.where(due, jnp.maximum(below, self._floor), pool.size)

    @property
    def _floor(self) -> int:
        return min(max(self.final // 2, 4), self.final) if self.floor is None else self.floor
