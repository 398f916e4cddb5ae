"""The parts of a DE. Yours fit the same slots: docs/parts.md shows how."""

from jaxde.draws import Draws, JaxDraws
from jaxde.operators import constraints, control
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.constraints import *  # noqa: F403
from jaxde.operators.control import *  # noqa: F403
from jaxde.operators.crossover import binomial, exponential, no_crossover
from jaxde.operators.mutation import Differential, Mutants
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.repair import midpoint
from jaxde.operators.selection import OneToOne
from jaxde.operators.start import uniform
from jaxde.operators.updating import Sequential

__all__ = [
    "Adaptive",
    "Contest",
    "Differential",
    "Draws",
    "JaxDraws",
    "Mutants",
    "OneToOne",
    "Pool",
    "Sequential",
    "binomial",
    "exponential",
    "midpoint",
    "no_crossover",
    "uniform",
]
__all__ += constraints.__all__
__all__ += control.__all__
