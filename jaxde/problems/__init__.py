"""Benchmark functions and test problems with known optima.

Each factory returns a `Problem`, or a `ParetoProblem` if it is multi-objective. Equal arguments
give the same `fun`, so nothing is compiled twice. The cost has the floating-point type of the
point. A target that is close to a large optimum needs float64.

In the formulas, D is the dimension and j runs from 1 to D. Unless a description says otherwise, any
`dimension` will do, the minimum is 0 at the origin, and the target is 1e-6 above the minimum.

The benchmark functions come from the appendices of Price, Storn and Lampinen (2005) and Feoktistov
(2006), the mechanical designs from Sandgren (1990). Where both books have a function, the bounds
are Price's; Feoktistov's are ±5.12 for `sphere`, ±2.048 for `rosenbrock`, ±65.536 for `ridge` and
±32.768 for `ackley`. docs/reference/problems.md lists what is assumed, and the sources' misprints.

Example:
    >>> from jaxde import problems
    >>> problem = problems.rotated(problems.shifted(problems.rastrigin(10)))
    >>> float(problem.fun(problem.solution))
    0.0
"""

from jaxde._base import names
from jaxde.problems.cec import cec2017 as cec2017
from jaxde.problems.cec import cec2022 as cec2022
from jaxde.problems.coco import bbob as bbob
from jaxde.problems.constrained import cec2006 as cec2006
from jaxde.problems.constrained import coil_spring as coil_spring
from jaxde.problems.constrained import gear_train as gear_train
from jaxde.problems.constrained import keane_bump as keane_bump
from jaxde.problems.constrained import parabola as parabola
from jaxde.problems.constrained import pressure_vessel as pressure_vessel
from jaxde.problems.constrained import state_space as state_space
from jaxde.problems.fronts import ParetoProblem as ParetoProblem
from jaxde.problems.fronts import constr as constr
from jaxde.problems.fronts import dtlz as dtlz
from jaxde.problems.fronts import two_circles as two_circles
from jaxde.problems.fronts import zdt as zdt
from jaxde.problems.functions import ackley as ackley
from jaxde.problems.functions import chebyshev as chebyshev
from jaxde.problems.functions import foxholes as foxholes
from jaxde.problems.functions import griewank as griewank
from jaxde.problems.functions import hilbert as hilbert
from jaxde.problems.functions import hyper_ellipsoid as hyper_ellipsoid
from jaxde.problems.functions import katsuura as katsuura
from jaxde.problems.functions import langerman as langerman
from jaxde.problems.functions import lennard_jones as lennard_jones
from jaxde.problems.functions import michalewicz as michalewicz
from jaxde.problems.functions import neumaier as neumaier
from jaxde.problems.functions import odd_square as odd_square
from jaxde.problems.functions import quartic as quartic
from jaxde.problems.functions import rana as rana
from jaxde.problems.functions import rastrigin as rastrigin
from jaxde.problems.functions import ridge as ridge
from jaxde.problems.functions import rosenbrock as rosenbrock
from jaxde.problems.functions import salomon as salomon
from jaxde.problems.functions import schwefel as schwefel
from jaxde.problems.functions import shekel as shekel
from jaxde.problems.functions import sphere as sphere
from jaxde.problems.functions import step as step
from jaxde.problems.functions import whitley as whitley
from jaxde.problems.peaks import moving_peaks as moving_peaks
from jaxde.problems.problem import Problem as Problem
from jaxde.problems.problem import rotated as rotated
from jaxde.problems.problem import shifted as shifted
from jaxde.problems.testbeds import storn_price_1997 as storn_price_1997

names.export(globals())
