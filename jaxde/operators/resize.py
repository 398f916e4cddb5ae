"""`DE(resize=...)`: fewer members. The arrays keep their shape; rows beyond the size are dead."""

import itertools
import math
from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.pytree import Settings, order_by_flag, rarely, required, static, take
from jaxde._base.types import Count, Int, Scalar, at_least
from jaxde._core import Context, Draws, Members
from jaxde.operators.parameters import Schedule
from jaxde.operators.pool import Adaptive, Contest, Pool

__all__ = ["Energetic", "LinearShrinking", "Resize"]

_WASTE = 1.28  # the most rows computed for each one counted; less would take more loops to compile


class Resize(Settings):
    """The base class for population size reduction, which goes in `DE(resize=...)`.

    A subclass defines `least`, and `__call__(pool)`, which returns the size after each selection.
    """

    @required
    def least(self, rows: int, dimension: int) -> int:
        """Return the minimum population size."""

    def first(self, context: Context, rows: int) -> Int:
        """Return the population size at the start or after a restart."""
        return rows

    @required
    def __call__(self, pool: Pool) -> Int:
        """The size after a selection. More than `pool.size` counts as no change."""

    def stages(self, rows: int, dimension: int) -> tuple[int, ...]:
        """Falling numbers of rows. `minimize` compiles a loop for each, to spare the dead rows."""
        return (rows,)

    def most_generations(self, rows: int, dimension: int, evaluations: int) -> int:
        """A bound on the generations that so many evaluations last, to size a history."""
        return evaluations // self.least(rows, dimension)

    def survivors(self, pool: Pool, size: Array) -> Members:
        """Return the rows with the `size` best members first, in their present order."""
        due, members = (size < pool.size) & pool.context.running, pool.members
        return rarely(due, lambda: take(members, order_by_flag(pool.merit.ranks() < size)), members)


class LinearShrinking(Resize):
    """Reduces the population size linearly with the budget spent (Tanabe and Fukunaga 2014).

    It goes in `DE(resize=...)`, needs a budget, and removes the worst members, down to `final`.
    """

    final: Count = static(default=4)

    def least(self, rows: int, dimension: int) -> int:
        return min(self.final, rows)

    def first(self, context: Context, rows: int) -> Array:
        size = rows + (min(self.final, rows) - rows) * context.progress
        return (size + 0.5).astype(jnp.int32)

    def __call__(self, pool: Pool) -> Int:
        return self.first(pool.context, pool.capacity)

    def stages(self, rows: int, dimension: int) -> tuple[int, ...]:
        stages, least = [rows], self.least(rows, dimension)
        while True:
            spans = itertools.pairwise([*stages, least - 1])
            waste = sum(top / size for top, below in spans for size in range(below + 1, top + 1))
            if waste / (rows - least + 1) <= _WASTE:
                return tuple(stages)
            stages.append(math.ceil(stages[-1] / 1.5))

    def most_generations(self, rows: int, dimension: int, evaluations: int) -> int:
        # Each size lasts an equal fraction of the budget, and a generation never lags behind it.
        sizes = range(self.least(rows, dimension), rows + 1)
        share = evaluations / max(len(sizes) - 1, 1)
        return math.ceil(sum(share / size for size in sizes)) + 1


class Energetic(Resize, Adaptive[Array]):
    """Removes the members whose cost is above a threshold, in `DE(resize=...)`.

    This is the energetic selection of Feoktistov (2006), who starts with three times `final`
    members. Each time that every member has had a trial vector, the threshold is
    `K * min(cost) + (1 - K) * max(cost)`. While any member is infeasible, it is on the violation.

    Attributes:
        final: The reduction ends once at most this many members are left.
        K: A number from 0, which removes no member, to 1, or a schedule of the generation.
        floor: The fewest members that the last cut leaves. By default `final // 2`, but at least 4.
    """

    final: Annotated[int, at_least(2)] = static()
    K: Scalar | Schedule = 0.5
    floor: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.K):
            self._set(K=checks.number("K", self.K, 0, 1))
        if self.floor is not None:
            self._set(floor=checks.integer("floor", self.floor, most=self.final))

    def least(self, rows: int, dimension: int) -> int:
        if self.final >= rows:
            raise ValueError(
                f"final={self.final} leaves nothing to remove from {rows} members. Pass a larger "
                f"population_size, such as {3 * self.final}."
            )
        return self._floor

    @property
    def _floor(self) -> int:
        return self.floor or min(max(self.final // 2, 4), self.final)

    def stages(self, rows: int, dimension: int) -> tuple[int, ...]:
        return rows, self.final

    def init(self, draws: Draws, pool: Pool) -> Array:
        return jnp.int32(0)  # the candidates still to come before the next cut

    def learn(self, memory: Array, draws: Draws, pool: Pool, contest: Contest) -> Array:
        return jnp.where(memory > 0, memory, pool.size) - contest.tried.sum(dtype=jnp.int32)

    def __call__(self, pool: Pool) -> Array:
        energy, violation = pool.merit.cost, pool.merit.violation
        if violation is not None:
            energy = jnp.where(jnp.any(pool.alive & (violation > 0)), violation, energy)
        known = pool.alive & jnp.isfinite(energy)
        least = jnp.where(known, energy, jnp.inf).min()
        greatest = jnp.where(known, energy, -jnp.inf).max()
        K = self.K(jnp.maximum(pool.context.generation - 1, 0)) if callable(self.K) else self.K
        below = jnp.sum(known & (energy <= greatest - K * (greatest - least)))
        due = (pool.memory_of(self) <= 0) & (pool.size > self.final) & known.any()
        return jnp.where(due, jnp.maximum(below, self._floor), pool.size)
