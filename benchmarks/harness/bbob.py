"""COCO's BBOB functions, with the evaluations counted and scored outside the optimizer."""

import cocoex
import numpy as np

FUNCTIONS = range(1, 25)
LOW, HIGH = -5.0, 5.0
TARGETS = np.logspace(2, -8, 51)


class Finished(Exception):
    """Raised through the optimizer once the budget is spent or the last target is reached."""


class Problem:
    """One run on one function. Call it with points in rows; it returns their costs."""

    def __init__(self, function: int, dimension: int, instance: int, budget: int):
        self.dimension = dimension
        self.budget = budget
        self.evaluations = 0
        self._function = cocoex.BareProblem("bbob", function, dimension, instance)
        self._optimum = self._function.best_value()
        self._best_at_tenth = self._best = np.inf

    @property
    def remaining(self) -> int:
        return self.budget - self.evaluations

    @property
    def finished(self) -> bool:
        return self.remaining == 0 or self._best - self._optimum <= TARGETS[-1]

    def __call__(self, points) -> np.ndarray:
        # COCO loops over the rows in C, but only of a writable, contiguous array.
        costs = self._function(np.array(points[: self.remaining], dtype=float, order="C"))
        within_tenth = self.budget // 10 - self.evaluations
        if within_tenth > 0:
            self._best_at_tenth = np.fmin.reduce(costs[:within_tenth], initial=self._best_at_tenth)
        self._best = np.fmin.reduce(costs, initial=self._best)
        self.evaluations += len(costs)
        if self.finished:
            raise Finished
        return costs

    def scores(self) -> tuple[float, float]:
        """The share of the targets reached at a tenth of the budget, and at the budget."""
        return self._share_reached(self._best_at_tenth), self._share_reached(self._best)

    def _share_reached(self, cost: float) -> float:
        return float(np.mean(cost - self._optimum <= TARGETS))
