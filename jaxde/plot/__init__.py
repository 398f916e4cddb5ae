"""Pictures of runs, with matplotlib. Each takes `ax=`; all but `animation` return the axes."""

from jaxde.plot.curves import adaptation, convergence, runtime_distribution
from jaxde.plot.fronts import front
from jaxde.plot.landscape import animation, population
from jaxde.plot.portraits import control_portrait, phase_portrait, portrait

__all__ = [
    "adaptation",
    "animation",
    "control_portrait",
    "convergence",
    "front",
    "phase_portrait",
    "population",
    "portrait",
    "runtime_distribution",
]
