"""Statistics for benchmarking: success rates, runtimes, significance tests and quality indicators.

An argument `runs` is a result with one trial or many, a sweep, or a list of results to pool.
The trials are on the last axis, and any other axes are kept. Counting successes needs runs that had
a `target`. Results of SciPy and other libraries work too, if they have `fun`, `nfev`, and a
`success` that says whether the target was reached. See docs/how-to/compare-algorithms.md.

In the indicators of a Pareto front, `points` is a result of `jaxde.pareto` or a `jaxde.Front`, of
which only the rows in `mask` count, or an array with the objective values of one point in each row.
Rows that are not finite are ignored, and leading axes give one value for each trial. `front` is a
matrix of points on the true Pareto front. The objectives are not normalized. The indicators are
computed with NumPy in float64, or with JAX under `jit` and `vmap`, so `history` can record them.
"""

from jaxde._base import names
from jaxde.stats.comparison import Comparison as Comparison
from jaxde.stats.fronts import coverage as coverage
from jaxde.stats.fronts import error_ratio as error_ratio
from jaxde.stats.fronts import front_spread as front_spread
from jaxde.stats.fronts import gd as gd
from jaxde.stats.fronts import hypervolume as hypervolume
from jaxde.stats.fronts import igd as igd
from jaxde.stats.fronts import maximum_error as maximum_error
from jaxde.stats.fronts import maximum_spread as maximum_spread
from jaxde.stats.fronts import spacing as spacing
from jaxde.stats.measures import critical_f as critical_f
from jaxde.stats.measures import diversity as diversity
from jaxde.stats.measures import entropy as entropy
from jaxde.stats.measures import p_measure as p_measure
from jaxde.stats.measures import r_measure as r_measure
from jaxde.stats.performance import Interval as Interval
from jaxde.stats.performance import aes as aes
from jaxde.stats.performance import enes as enes
from jaxde.stats.performance import q_measure as q_measure
from jaxde.stats.performance import runtime_distribution as runtime_distribution
from jaxde.stats.performance import runtimes as runtimes
from jaxde.stats.performance import success_rate as success_rate
from jaxde.stats.study import compare as compare
from jaxde.stats.sweeps import Sweep as Sweep
from jaxde.stats.sweeps import sweep as sweep

names.export(globals())
