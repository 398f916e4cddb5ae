"""Benchmark functions, with the evaluations counted and scored outside the optimizer."""

from collections.abc import Callable

import cocoex
import numpy as np

FUNCTIONS = range(1, 25)
TARGETS = np.logspace(2, -8, 51)


class Finished(Exception):
    """Raised through the optimizer once the budget is spent or the last target is reached."""


class Problem:
    """One run on one function. Call it with points in rows; it returns their costs.

    Args:
        early: The evaluations after which the best cost is noted as well.
        batch_size: How many points the optimizer is to ask for at once, if that is prescribed.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        bounds: np.ndarray,
        budget: int,
        optimum: float = -np.inf,
        early: int = 0,
        batch_size: int | None = None,
    ):
        self.bounds, self.dimension = bounds, len(bounds)
        self.budget, self.batch_size = budget, batch_size
        self.evaluations = 0
        self._function, self._optimum, self._early = function, optimum, early
        self._best_early = self.best = np.inf

    @property
    def remaining(self) -> int:
        return self.budget - self.evaluations

    @property
    def finished(self) -> bool:
        return self.remaining == 0 or self.best - self._optimum <= TARGETS[-1]

    def __call__(self, points) -> np.ndarray:
        # COCO loops over the rows in C, but only of a writable, contiguous array.
        rows = np.array(points[: self.remaining], dtype=float, order="C")
        costs = np.asarray(self._function(rows))
        if (early := self._early - self.evaluations) > 0:
            self._best_early = np.fmin.reduce(costs[:early], initial=self._best_early)
        self.best = np.fmin.reduce(costs, initial=self.best)
        self.evaluations += len(costs)
        if self.finished:
            raise Finished
        return costs

    def scores(self) -> tuple[float, float]:
        """The share of the targets reached early, and at the budget."""
        return self._share_reached(self._best_early), self._share_reached(self.best)

    def _share_reached(self, cost: float) -> float:
        return float(np.mean(cost - self._optimum <= TARGETS))


def problem(function: int, dimension: int, instance: int, budget: int, **options) -> Problem:
    """One of COCO's BBOB functions."""
    bare = cocoex.BareProblem("bbob", function, dimension, instance)
    bounds = np.tile([-5.0, 5.0], (dimension, 1))
    return Problem(bare, bounds, budget, bare.best_value(), **options)
