"""Constraint rules: how points rank while the search goes on.

Whatever the rule, the result is the best point by the true violation and then by cost.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.operators.adaptive import Adaptive, adaptive_parts
from jaxde.ordering import Merit
from jaxde.outcome import Outcome, merit, violation, violations
from jaxde.pytree import Record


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


class Relaxation(Record):
    """The memory of a rule that excuses some violation for a time."""

    @property
    def is_open(self) -> Array:
        """Whether it still does."""
        raise NotImplementedError


def is_relaxed(search: Any) -> Array:
    """Whether the rule of a search still excuses any violation."""
    flags = [memory.is_open for memory in memories_in(search, Relaxation)]
    return jnp.array(flags, bool).any()


def memories_in(search: Any, kind: type) -> list[Any]:
    """The memories of one kind, however deep wrappers have put them."""
    nodes = jax.tree.leaves(search, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def excused(outcome: Outcome, relaxed: Array) -> Merit:
    """Rank by a relaxed violation. A point without a cost has only its true one to go by."""
    return merit(outcome, jnp.where(jnp.isinf(outcome.cost), violation(outcome), relaxed))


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
