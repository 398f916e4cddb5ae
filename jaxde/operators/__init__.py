"""The operators of a DE: initialization, mutation, crossover, bound handling and selection.

Each operator, or part, goes in one argument of `jaxde.DE`. Pass a function of `draws`, such as
`binomial`, as it is. Call a class or a factory first, as in `NPoint()` or `line()`. The same
arguments take operators of your own; see docs/reference/parts.md.

In the formulas, x is the target vector, v is the mutant vector, and r0, r1, ... are random members
of the population, the donors. The code calls a trial vector a candidate.

Whatever a bound handling operator leaves outside the bounds is clipped, so no point outside them is
ever evaluated. Whatever rule guides a constrained search, its result is the best point by the true
constraint violation and then by cost. The hybrids are compared in docs/evidence/hybrids.md.
"""

# Each argument of `DE` has a file, whose `__all__` lists its public names.
# ruff: noqa: F403
from jaxde._base import names
from jaxde._base.draws import Draws as Draws
from jaxde._base.draws import JaxDraws as JaxDraws
from jaxde._core.search import Context as Context
from jaxde._core.search import Members as Members
from jaxde.operators.constraints import *
from jaxde.operators.control import *
from jaxde.operators.crossover import *
from jaxde.operators.donors import *
from jaxde.operators.mutation import *
from jaxde.operators.parameters import *
from jaxde.operators.pool import *
from jaxde.operators.repair import *
from jaxde.operators.resize import *
from jaxde.operators.selection import *
from jaxde.operators.start import *
from jaxde.operators.updating import *

names.export(globals())
