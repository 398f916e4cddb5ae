"""The parts of adaptive DE."""

from jaxde.operators.control.factorial import Factorial
from jaxde.operators.control.fitness import CostRatio
from jaxde.operators.control.history import SuccessHistory
from jaxde.operators.control.inherited import Evolved, Inherited
from jaxde.operators.control.pbest import CurrentToPBest
from jaxde.operators.control.shrinking import LinearShrinking
from jaxde.operators.control.switching import Switching

__all__ = [
    "CostRatio",
    "CurrentToPBest",
    "Evolved",
    "Factorial",
    "Inherited",
    "LinearShrinking",
    "SuccessHistory",
    "Switching",
]
