"""The generations of `recipe` in NumPy: a call into JAX costs more than SciPy's whole step."""

import dataclasses
from typing import cast

import numpy as np

from jaxde.algorithms.de import DE
from jaxde.core import Members, Outcome
from jaxde.operators import Differential
from jaxde.operators.mutation.strategies import parse_strategy
from jaxde.scipy.recipe import GenerationDither
from jaxde.scipy.zero import is_failed_try, zeroed
from jaxde.space import Real
from jaxde.types import NDArray


@dataclasses.dataclass
class HostPopulation:
    """Members that change in place.

    Attributes:
        excess: For each constraint, a row of violations for each member.
    """

    x: np.ndarray
    cost: np.ndarray
    excess: list[np.ndarray]
    best: int = 0

    def __post_init__(self) -> None:
        self.best = best_row(self.cost, self.excess)

    @property
    def members(self) -> Members:
        return Members(self.x, Outcome(self.cost, aux=self.excess))  # type: ignore[arg-type]

    def select(
        self, rows: np.ndarray, x: np.ndarray, cost: np.ndarray, excess: list[np.ndarray]
    ) -> np.ndarray:
        """Let candidates meet their targets by the rule of Lampinen. Returns the rows they won."""
        wins = cost <= self.cost[rows]  # an infeasible point costs infinity
        for new, old in zip(excess, self.excess, strict=True):
            wins &= (new <= old[rows]).all(axis=1)
        if rows[0] == 0:
            wins &= ~is_failed_try(x, cost, rows, self.x[self.best][None])
        if len(won := rows[wins]):
            self.x[won], self.cost[won] = x[wins], cost[wins]
            for new, old in zip(excess, self.excess, strict=True):
                old[won] = new[wins]
            self.best = best_row(self.cost, self.excess)
        return won


def best_row(cost: NDArray, excess: list[np.ndarray]) -> int:
    if not excess:
        return int(cost.argmin())
    return int(np.lexsort([cost, np.concatenate(excess, axis=1).sum(axis=1)])[0])


class HostGeneration:
    """All that is drawn for one generation. Candidates follow from it and the present members."""

    def __init__(self, de: DE, space: Real, number: int, rng: np.random.Generator) -> None:
        self._mutation = mutation = cast(Differential, parse_strategy(de.strategy)[0])
        shape = size, dimension = cast(int, de.population_size), np.size(space.low)
        dither = cast(GenerationDither, de.F)
        self._F, self._space, self._number = rng.uniform(dither.low, dither.high), space, number
        self._redrawn = space.low + (space.high - space.low) * rng.random(shape)

        taken = np.arange(size)[None]
        for _ in range(mutation.donors):  # each steps over the rows that are taken already
            drawn = rng.integers(size - len(taken), size=size)
            for passed in np.sort(taken, axis=0):
                drawn += drawn >= passed
            taken = np.concatenate([taken, drawn[None]])
        self.donors = taken[1:]

        offsets = (np.arange(dimension) - rng.integers(dimension, size=(size, 1))) % dimension
        self._crosses = rng.random(shape) < cast(float, de.CR)
        if de.strategy.endswith("exp"):
            self._crosses = offsets <= self._crosses.cumprod(axis=1).sum(axis=1, keepdims=True)
        self._crosses |= offsets == 0

    def candidates(self, population: HostPopulation, rows: np.ndarray) -> np.ndarray:
        mutation, x = self._mutation, population.x
        targets, best, donors = x[rows], x[population.best], x[self.donors[:, rows]]
        base = (
            donors[-1] if mutation.base == "rand" else best if mutation.base == "best" else targets
        )
        step = best - base if mutation.to_best else 0
        for pair in range(mutation.differences):
            step = step + (donors[2 * pair] - donors[2 * pair + 1])
        crossed = np.where(self._crosses[rows], base + self._F * step, targets)
        return self.repaired(population, rows, crossed)

    def repaired(self, population: HostPopulation, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        low, high = self._space.low, self._space.high
        x = np.where((low <= x) & (x <= high), x, self._redrawn[rows])
        best = population.x[population.best], population.cost[population.best]
        if rows[0] > 0 and best[1] != 0:  # none tries 0, and none follows
            return x
        return zeroed(x, rows, self._number, *best, high - low).clip(low, high)
