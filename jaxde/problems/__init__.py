"""Test problems with known answers.

>>> from jaxde import problems
>>> problem = problems.rotated(problems.shifted(problems.rastrigin(10)))
>>> float(problem.fun(problem.solution))
0.0
"""

from jaxde.problems.cec.suite import cec2006
from jaxde.problems.design import coil_spring, gear_train, pressure_vessel
from jaxde.problems.fronts import ParetoProblem, constr, dtlz, two_circles, zdt
from jaxde.problems.iceo import langerman, michalewicz, odd_square, shekel
from jaxde.problems.keane import keane_bump
from jaxde.problems.models import chebyshev, hilbert, lennard_jones
from jaxde.problems.multimodal import (
    ackley,
    foxholes,
    griewank,
    katsuura,
    rana,
    rastrigin,
    salomon,
    schwefel,
    whitley,
)
from jaxde.problems.peaks import moving_peaks
from jaxde.problems.problem import Problem
from jaxde.problems.testbeds import storn_price_1997
from jaxde.problems.transforms import rotated, shifted
from jaxde.problems.unimodal import (
    hyper_ellipsoid,
    neumaier,
    quartic,
    ridge,
    rosenbrock,
    sphere,
    step,
)

__all__ = [
    "ParetoProblem",
    "Problem",
    "ackley",
    "cec2006",
    "chebyshev",
    "coil_spring",
    "constr",
    "dtlz",
    "foxholes",
    "gear_train",
    "griewank",
    "hilbert",
    "hyper_ellipsoid",
    "katsuura",
    "keane_bump",
    "langerman",
    "lennard_jones",
    "michalewicz",
    "moving_peaks",
    "neumaier",
    "odd_square",
    "pressure_vessel",
    "quartic",
    "rana",
    "rastrigin",
    "ridge",
    "rosenbrock",
    "rotated",
    "salomon",
    "schwefel",
    "shekel",
    "shifted",
    "sphere",
    "step",
    "storn_price_1997",
    "two_circles",
    "whitley",
    "zdt",
]
