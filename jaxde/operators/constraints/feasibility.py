"""Rules under which a feasible point always beats an infeasible one."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde.operators.constraints.rule import ConstraintRule, has_one_constraint
from jaxde.ordering import Merit
from jaxde.outcome import Outcome, merit, violation, violations


class FeasibilityFirst(ConstraintRule):
    """Feasible points rank by cost, and after them the others by violation (Deb 2000).

    It suits inequalities. On a curved equality the members gather wherever they first meet it.

    Attributes:
        by: "sum" of the violations; "residual", the same with the whole of abs(h) for each
            violated equality, as Zielinski has it; or "count" of the violated constraints, and
            among equal counts their sum.
    """

    by: str = "sum"

    def __post_init__(self) -> None:
        if self.by not in ("sum", "residual", "count"):
            raise ValueError(f'by must be "sum", "residual" or "count"; got {self.by!r}.')

    def merit(self, memory: Any, outcome: Outcome) -> Merit:
        total = violation(outcome)
        if self.by == "count":
            count = jnp.where(jnp.isinf(total), total, (violations(outcome) > 0).sum(axis=-1))
            return merit(outcome.replace(cost=jnp.where(total > 0, total, outcome.cost)), count)
        if self.by == "residual" and outcome.equality is not None:
            missed = jnp.abs(outcome.equality) > outcome.tolerance
            total += outcome.tolerance * missed.sum(axis=-1).astype(total.dtype)
        return merit(outcome, total)

    def works_on_sum(self, outcome: Outcome) -> bool:
        return self.by == "sum" or has_one_constraint(outcome)


class Lampinen(ConstraintRule):
    """A candidate wins if it violates no constraint more than its target does (Lampinen 2002).

    If the target is feasible, it must cost no more either. No sum is formed, so the scales of the
    constraints do not matter; with many constraints few candidates pass. Where a strategy needs
    the best member, that is by the summed violation.
    """

    def accepts(self, memory: Any, candidates: Outcome, targets: Outcome) -> Array:
        no_dearer = (violation(targets) > 0) | (candidates.cost <= targets.cost)
        return violates_no_more(candidates, targets) & no_dearer

    def works_on_sum(self, outcome: Outcome) -> bool:
        return has_one_constraint(outcome)


class DeathPenalty(ConstraintRule):
    """All infeasible points are equally bad.

    Infeasible members wander until they happen on a feasible point, so this needs a large
    feasible region. In return the violations need not be meaningful: 0 or 1 will do.
    """

    def merit(self, memory: Any, outcome: Outcome) -> Merit:
        return merit(outcome).only(violation(outcome) == 0)


def violates_no_more(candidates: Outcome, targets: Outcome) -> Array:
    return (violations(candidates) <= violations(targets)).all(axis=-1)
