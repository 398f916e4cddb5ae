"""Rules under which a feasible point always beats an infeasible one."""

from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxde.fields import one_of
from jaxde.fitness import Fitness
from jaxde.operators.constraints.rule import ConstraintRule, has_one_constraint
from jaxde.outcome import Outcome, fitness_of, violation, violations


class FeasibilityFirst(ConstraintRule[None]):
    """Feasible points rank by cost, and after them the others by violation (Deb 2000).

    It suits inequalities. On a curved equality the members gather wherever they first meet it.

    Attributes:
        by: "sum" of the violations; "residual", the same with the whole of abs(h) for each
            violated equality, as Zielinski has it; or "count" of the violated constraints, and
            among equal counts their sum.
    """

    by: Annotated[str, one_of("sum", "residual", "count")] = "sum"

    def merit(self, memory: None, outcome: Outcome) -> Fitness:
        total = violation(outcome)
        if self.by == "count":
            count = jnp.where(jnp.isinf(total), total, (violations(outcome) > 0).sum(axis=-1))
            return fitness_of(
                outcome.replace(cost=jnp.where(total > 0, total, outcome.cost)), count
            )
        if self.by == "residual" and outcome.equality is not None:
            missed = jnp.abs(outcome.equality) > outcome.tolerance
            total += outcome.tolerance * missed.sum(axis=-1).astype(total.dtype)
        return fitness_of(outcome, total)

    def works_on_sum(self, outcome: Outcome) -> bool:
        return self.by == "sum" or has_one_constraint(outcome)


class Lampinen(ConstraintRule[None]):
    """A candidate wins if it violates no constraint more than its target does (Lampinen 2002).

    If the target is feasible, it must cost no more either. No sum is formed, so the scales of the
    constraints do not matter; with many constraints few candidates pass. Where a strategy needs
    the best member, that is by the summed violation.
    """

    def accepts(self, memory: None, candidates: Outcome, targets: Outcome) -> Array:
        no_costlier = (violation(targets) > 0) | (candidates.cost <= targets.cost)
        return violates_no_more(candidates, targets) & no_costlier

    def works_on_sum(self, outcome: Outcome) -> bool:
        return has_one_constraint(outcome)


class DeathPenalty(ConstraintRule[None]):
    """All infeasible points are equally bad.

    Infeasible members wander until they happen on a feasible point, so this needs a large
    feasible region. In return the violations need not be meaningful: 0 or 1 will do.
    """

    def merit(self, memory: None, outcome: Outcome) -> Fitness:
        return fitness_of(outcome).only(violation(outcome) == 0)


def violates_no_more(candidates: Outcome, targets: Outcome) -> Array:
    return (violations(candidates) <= violations(targets)).all(axis=-1)
