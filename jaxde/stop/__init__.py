"""Stopping rules, for `minimize(stop=...)`. They combine with `|` and `&`, and act per trial."""

from jaxde import names
from jaxde.core.rule import Rule as Rule
from jaxde.stop.fronts import AllNondominated as AllNondominated
from jaxde.stop.fronts import FrontCrowding as FrontCrowding
from jaxde.stop.fronts import FrontImprovement as FrontImprovement
from jaxde.stop.fronts import FrontReached as FrontReached
from jaxde.stop.fronts import FrontStalled as FrontStalled
from jaxde.stop.population import Agreement as Agreement
from jaxde.stop.population import Centered as Centered
from jaxde.stop.population import Converged as Converged
from jaxde.stop.population import Improvement as Improvement
from jaxde.stop.population import Movement as Movement
from jaxde.stop.population import Spread as Spread
from jaxde.stop.population import Stalled as Stalled

names.export(globals())
