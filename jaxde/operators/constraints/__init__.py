"""Constraint rules, for `DE(constraints=...)`."""

from jaxde.operators.constraints.rule import ConstraintRule

DEFAULT_RULE = ConstraintRule()

__all__ = ["ConstraintRule"]
