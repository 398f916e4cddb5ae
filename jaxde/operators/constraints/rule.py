"""Constraint rules: how points rank while the search goes on.

Whatever the rule, the result is the best point by the true violation and then by cost.
"""

import jax.numpy as jnp
from jax import Array

from jaxde.fitness import Fitness
from jaxde.operators.adaptive import Adaptive
from jaxde.outcome import Outcome, fitness_of, violation, violations
from jaxde.types import M


class ConstraintRule(Adaptive[M]):
    """Feasibility first (Deb 2000); other rules override it. It is idle without constraints."""

    def merit(self, memory: M, outcome: Outcome) -> Fitness:
        """The fitness of standardized outcomes. Unevaluated rows are infinite, and rank last."""
        return fitness_of(outcome)

    def accepts(self, memory: M, candidates: Outcome, targets: Outcome) -> Array:
        """Whether each candidate may replace its target."""
        return ~self.merit(memory, targets).beats(self.merit(memory, candidates))

    def works_on_sum(self, outcome: Outcome) -> bool:
        """Whether the rule is still itself if these constraints come as one summed violation."""
        return True


def excused(outcome: Outcome, relaxed: Array) -> Fitness:
    """Rank by a relaxed violation. A point without a cost has only its true one to go by."""
    return fitness_of(outcome, jnp.where(jnp.isinf(outcome.cost), violation(outcome), relaxed))


def has_one_constraint(outcome: Outcome) -> bool:
    return violations(outcome).shape[-1] <= 1
