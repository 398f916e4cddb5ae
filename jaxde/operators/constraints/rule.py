"""Constraint rules: how points rank while the search goes on.

Whatever the rule, the result is the best point by the true violation and then by cost.
"""

from typing import Any

from jax import Array

from jaxde.operators.adaptive import Adaptive, adaptive_parts
from jaxde.ordering import Merit
from jaxde.outcome import Outcome, merit, violations


class ConstraintRule(Adaptive):
    """Feasibility first (Deb 2000); other rules override it. It is idle without constraints."""

    def merit(self, memory: Any, outcome: Outcome) -> Merit:
        """How standardized outcomes rank. Those of unevaluated rows are infinite, and rank last."""
        return merit(outcome)

    def accepts(self, memory: Any, candidates: Outcome, targets: Outcome) -> Array:
        """Whether each candidate may replace its target."""
        return ~self.merit(memory, targets).beats(self.merit(memory, candidates))

    def works_on_sum(self, outcome: Outcome) -> bool:
        """Whether the rule is still itself if these constraints come as one summed violation."""
        return True


def has_one_constraint(outcome: Outcome) -> bool:
    return violations(outcome).shape[-1] <= 1


def check_summable(algorithm: Any, outcome: Outcome) -> None:
    """Refuse to sum the constraints of a standardized outcome if a rule needs them one by one."""
    for part in adaptive_parts(algorithm):
        if isinstance(part, ConstraintRule) and not part.works_on_sum(outcome):
            raise ValueError(
                f"{type(part).__name__} needs the value of each constraint, and this state keeps "
                "only their summed violation. Make it with init(key, space, outcome=fun(x)), for "
                "any point x."
            )
