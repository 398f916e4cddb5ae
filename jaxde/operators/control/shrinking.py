"""A population that shrinks as the budget is spent."""

import itertools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.operators.pool import Pool
from jaxde.operators.population import Context
from jaxde.operators.resize import Resize
from jaxde.pytree import static

# The most rows computed for each one counted. Less waste would take more loops to compile.
_WASTE = 1.28


class LinearShrinking(Resize):
    """From all rows to `final` members, in step with the budget (Tanabe and Fukunaga 2014)."""

    final: int = static(default=4)

    def __post_init__(self) -> None:
        self._set(final=checks.whole("final", self.final))

    def least(self, rows: int, dimension: int) -> int:
        return min(self.final, rows)

    def first(self, context: Context, rows: int) -> Array:
        size = rows + (min(self.final, rows) - rows) * context.progress
        return (size + 0.5).astype(jnp.int32)

    def __call__(self, pool: Pool) -> Any:
        return self.first(pool.context, pool.capacity)

    def stages(self, rows: int, dimension: int) -> tuple[int, ...]:
        stages = [rows]
        while self._waste(stages) > _WASTE:
            stages.append(math.ceil(stages[-1] / 1.5))
        return tuple(stages)

    def most_generations(self, rows: int, dimension: int, evaluations: int) -> int:
        # Each size lasts an equal share of the budget, and a generation never lags behind it.
        sizes = range(self.least(rows, dimension), rows + 1)
        share = evaluations / max(len(sizes) - 1, 1)
        return math.ceil(sum(share / size for size in sizes)) + 1

    def _waste(self, stages: list[int]) -> float:
        least = self.least(stages[0], 0)
        spans = itertools.pairwise([*stages, least - 1])
        computed = sum(rows / size for rows, below in spans for size in range(below + 1, rows + 1))
        return computed / (stages[0] - least + 1)
