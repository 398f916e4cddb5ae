"""Benchmark functions and test problems with known optima.

Each factory returns a `Problem`, or a `ParetoProblem` if it is multi-objective. Equal arguments
give the same `fun`, so nothing is compiled twice. The cost has the floating-point type of the
point. A target that is close to a large optimum needs float64.

In the formulas, D is the dimension and j runs from 1 to D. A factory that takes `dimension` accepts
any D, and the target is 1e-6 above the optimum, unless its description says otherwise.

The benchmark functions come from the appendices of Price, Storn and Lampinen (2005) and Feoktistov
(2006). Where both books have a function, the bounds are Price's. Of Price's equations only
Hilbert's was legible in the copy used. The others are the standard published forms, and these
constants could not be checked against the book:

- The distance of the target from the optimum for `neumaier`, `chebyshev`, `lennard_jones`,
  `langerman`, `shekel`, `odd_square` and `michalewicz`.
- The bounds of `chebyshev` and `lennard_jones`, and the number of samples of `chebyshev`.

Misprints in the sources are listed in docs/reference/problems.md.

Example:
    >>> from jaxde import problems
    >>> problem = problems.rotated(problems.shifted(problems.rastrigin(10)))
    >>> float(problem.fun(problem.solution))
    0.0
"""

from jaxde._base import names
from jaxde.problems.cec import cec2006 as cec2006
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
from jaxde.problems.functions import foxholes as foxholes
from jaxde.problems.functions import griewank as griewank
from jaxde.problems.functions import hyper_ellipsoid as hyper_ellipsoid
from jaxde.problems.functions import katsuura as katsuura
from jaxde.problems.functions import langerman as langerman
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
from jaxde.problems.functions import storn_price_1997 as storn_price_1997
from jaxde.problems.functions import whitley as whitley
from jaxde.problems.models import chebyshev as chebyshev
from jaxde.problems.models import hilbert as hilbert
from jaxde.problems.models import lennard_jones as lennard_jones
from jaxde.problems.peaks import moving_peaks as moving_peaks
from jaxde.problems.problem import Problem as Problem
from jaxde.problems.problem import rotated as rotated
from jaxde.problems.problem import shifted as shifted

names.export(globals())
