"""Whether an evolution strategy is getting anywhere."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxde.core import Fitness
from jaxde.pytree import Record, take, where

_STALL = 0.3  # the least fall between two reviews, in spreads of the costs
_LAG = 0.2  # the same, with the spread added, as a fraction of the gap to an earlier search
_HOPELESS = 0.01  # the same for the spread alone, at any time
_TIES = 8


class Trend(Record):
    """The costs of its latest generations, smoothed, and reviewed at intervals.

    Attributes:
        level, spread: Their median, and how far the least is below it.
        earlier: The level at the latest review.
        age: The time since then, in intervals.
        pace: The fall for each evaluation, between the last two reviews.
        stalls: How many reviews have found too small a fall.
        ties: Generations in a row whose costs were all the same.
    """

    level: Array
    spread: Array
    earlier: Array
    age: Array
    pace: Array
    stalls: Array
    ties: Array

    @classmethod
    def blank(cls) -> Self:
        unknown, zero = jnp.full((), jnp.inf, float), jnp.zeros(())
        return cls(unknown, unknown, unknown, zero, zero, jnp.int32(0), jnp.int32(0))

    def after(self, costs: Array, time: Array, span: Array, gap: Array) -> tuple[Self, Array]:
        """With a generation's costs, and whether the search is in vain.

        Args:
            time: How much of an interval has passed.
            span: About how many evaluations an interval has.
            gap: How far the search's best is above that of an earlier one.
        """
        median = take(costs, Fitness(costs).order()[len(costs) // 2])
        rate = jnp.minimum(4 * time, 1)

        def smoothed(old: Array, new: Array) -> Array:
            return jnp.where(jnp.isfinite(old), old + rate * (new - old), new)

        level, spread = smoothed(self.level, median), smoothed(self.spread, median - costs.min())
        extent = costs.max() - costs.min()
        is_level = extent <= 4 * jnp.finfo(costs.dtype).eps * jnp.abs(costs.min())
        ties = jnp.where(is_level, self.ties + 1, 0)
        now = self.replace(level=level, spread=spread, age=self.age + time, ties=ties)
        fall, is_due = self.earlier - level, now.age >= 1
        reviewed = now.replace(
            earlier=level,
            age=jnp.zeros(()),
            pace=jnp.where(jnp.isfinite(fall), fall / span, self.pace),
            stalls=self.stalls + (fall <= _STALL * spread),
        )
        is_lost = jnp.isinf(costs.min()) & is_due
        lags = is_due & (jnp.maximum(fall, 0) + spread < _LAG * gap)
        in_vain = (ties >= _TIES) | is_lost | lags | (extent < _HOPELESS * gap)
        return where(is_due, reviewed, now), in_vain
