"""Plots of convergence, populations, parameter sweeps and Pareto fronts.

They need matplotlib: `pip install matplotlib`. Each function draws on `ax`, or on a new figure if
that is not given. All but `animation` return the axes. Where a function takes `runs`, a dict gives
one curve for each name.
"""

from jaxde import names
from jaxde.plot.points import animation as animation
from jaxde.plot.points import front as front
from jaxde.plot.points import population as population
from jaxde.plot.trials import adaptation as adaptation
from jaxde.plot.trials import control_portrait as control_portrait
from jaxde.plot.trials import convergence as convergence
from jaxde.plot.trials import phase_portrait as phase_portrait
from jaxde.plot.trials import portrait as portrait
from jaxde.plot.trials import runtime_distribution as runtime_distribution

names.export(globals())
