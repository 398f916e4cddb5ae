"""The parts of adaptive DE."""

from jaxde.operators.control.eigenvector import Eigenvector
from jaxde.operators.control.factorial import Factorial, SwarmFactorial
from jaxde.operators.control.fitness import CostRatio
from jaxde.operators.control.history import SuccessHistory
from jaxde.operators.control.inherited import Evolved, Inherited
from jaxde.operators.control.pbest import CurrentToPBest
from jaxde.operators.control.ring import Ring
from jaxde.operators.control.shrinking import LinearShrinking
from jaxde.operators.control.switching import Switching

__all__ = [
    "CostRatio",
    "CurrentToPBest",
    "Eigenvector",
    "Evolved",
    "Factorial",
    "Inherited",
    "LinearShrinking",
    "Ring",
    "SuccessHistory",
    "SwarmFactorial",
    "Switching",
]
