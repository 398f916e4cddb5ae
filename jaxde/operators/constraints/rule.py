"""Constraint rules: how points rank while the search goes on.

Whatever the rule, the result is the best point by the true violation and then by cost.
"""

from typing import Any

from jax import Array

from jaxde.operators.adaptive import Adaptive
from jaxde.ordering import Merit
from jaxde.outcome import Outcome, merit


class ConstraintRule(Adaptive):
    """Feasibility first (Deb 2000); other rules override it. It is idle without constraints."""

    def merit(self, memory: Any, outcome: Outcome) -> Merit:
        """How standardized outcomes rank. Those of unevaluated rows are infinite, and rank last."""
        return merit(outcome)

    def accepts(self, memory: Any, candidates: Outcome, targets: Outcome) -> Array:
        """Whether each candidate may replace its target."""
        return ~self.merit(memory, targets).beats(self.merit(memory, candidates))
