"""Constraint rules, for `DE(constraints=...)`, and a repair that uses the constraints."""

from jaxde.operators.constraints.centering import DesignCentering
from jaxde.operators.constraints.feasibility import DeathPenalty, FeasibilityFirst, Lampinen
from jaxde.operators.constraints.newton import NewtonRepair
from jaxde.operators.constraints.paced import PacedTolerance
from jaxde.operators.constraints.penalties import (
    AugmentedLagrangian,
    MultiplicativePenalty,
    Penalty,
)
from jaxde.operators.constraints.rule import ConstraintRule
from jaxde.operators.constraints.tolerances import (
    AdaptiveTolerance,
    EpsilonLevel,
    ShrinkingTolerance,
)

DEFAULT_RULE = PacedTolerance()
