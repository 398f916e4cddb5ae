"""Statistics over trials. docs/statistics.md has the definitions."""

from jaxde import names
from jaxde.stats.comparison import Comparison as Comparison
from jaxde.stats.comparison import compare as compare
from jaxde.stats.fronts import coverage as coverage
from jaxde.stats.fronts import error_ratio as error_ratio
from jaxde.stats.fronts import front_spread as front_spread
from jaxde.stats.fronts import gd as gd
from jaxde.stats.fronts import hypervolume as hypervolume
from jaxde.stats.fronts import igd as igd
from jaxde.stats.fronts import maximum_error as maximum_error
from jaxde.stats.fronts import maximum_spread as maximum_spread
from jaxde.stats.fronts import spacing as spacing
from jaxde.stats.performance import Interval as Interval
from jaxde.stats.performance import aes as aes
from jaxde.stats.performance import enes as enes
from jaxde.stats.performance import q_measure as q_measure
from jaxde.stats.performance import runtime_distribution as runtime_distribution
from jaxde.stats.performance import runtimes as runtimes
from jaxde.stats.performance import success_rate as success_rate
from jaxde.stats.spread import critical_f as critical_f
from jaxde.stats.spread import diversity as diversity
from jaxde.stats.spread import p_measure as p_measure
from jaxde.stats.sweeps import Sweep as Sweep
from jaxde.stats.sweeps import sweep as sweep
from jaxde.stats.tuning import entropy as entropy
from jaxde.stats.tuning import r_measure as r_measure

names.export(globals())
