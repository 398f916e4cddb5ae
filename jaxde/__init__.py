"""Differential Evolution for JAX."""

from jaxde import operators, problems, stop
from jaxde.algorithms.base import Algorithm, step
from jaxde.algorithms.de import DE
from jaxde.algorithms.state import State
from jaxde.objective import batched, chunked, dynamic, noisy
from jaxde.outcome import Outcome
from jaxde.run.history import History
from jaxde.run.minimize import minimize
from jaxde.run.result import Result, Status
from jaxde.space import Binary, Choice, Integer, Permutation, Real

__all__ = [
    "DE",
    "Algorithm",
    "Binary",
    "Choice",
    "History",
    "Integer",
    "Outcome",
    "Permutation",
    "Real",
    "Result",
    "State",
    "Status",
    "batched",
    "chunked",
    "dynamic",
    "minimize",
    "noisy",
    "operators",
    "problems",
    "step",
    "stop",
]
