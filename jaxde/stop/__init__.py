"""Stopping criteria, for the `stop` argument of `jaxde.minimize` and `jaxde.pareto`.

`a | b` stops when either criterion is met, and `a & b` when both are met in the same generation.
Each trial stops independently. See docs/reference/stopping.md.

Distances are measured in the internal coordinates of the population, which are not the values of a
log-scaled or discrete variable. Criteria on distance or progress do not wait while a constraint
rule is relaxed, so they can end a run that has no feasible point yet.

`jaxde.Auto` and `jaxde.Restarts` run one search at a time. Every criterion but `Converged` looks at
the current search, so it can end the run with the first one. To restart instead, pass it as
`Restarts(algorithm, when=rule)`. A generation of `Auto` reaches only some of the members, so give
it a larger `generations`.

The criteria whose names begin with "Front" are multi-objective. They look at the archive if there
is one, and otherwise at the population. Their hypervolumes have the reference point a tenth of each
objective's range beyond its worst value.

Short names such as NoAcc are those of Zielinski's thesis. Her ComCrit is
`Improvement(...) & Spread(..., of="distance")`, and her Diff_MaxDistQuick is
`Spread(..., feasible=0) & Spread(..., of="distance", share=...)`.
"""

from jaxde import names
from jaxde.core.rule import Rule as Rule
from jaxde.stop.criteria import Agreement as Agreement
from jaxde.stop.criteria import AllNondominated as AllNondominated
from jaxde.stop.criteria import Centered as Centered
from jaxde.stop.criteria import Converged as Converged
from jaxde.stop.criteria import FrontCrowding as FrontCrowding
from jaxde.stop.criteria import FrontImprovement as FrontImprovement
from jaxde.stop.criteria import FrontReached as FrontReached
from jaxde.stop.criteria import FrontStalled as FrontStalled
from jaxde.stop.criteria import Improvement as Improvement
from jaxde.stop.criteria import Movement as Movement
from jaxde.stop.criteria import Spread as Spread
from jaxde.stop.criteria import Stalled as Stalled

names.export(globals())
