"""Stopping rules, for `minimize(stop=...)`. They combine with `|` and `&`, and act per trial."""

from jaxde.core import Rule
from jaxde.stop.fronts import (
    AllNondominated,
    FrontCrowding,
    FrontImprovement,
    FrontReached,
    FrontStalled,
)
from jaxde.stop.progress import Centered, Converged, Improvement, Movement, Stalled
from jaxde.stop.spread import Agreement, Spread

__all__ = [
    "Agreement",
    "AllNondominated",
    "Centered",
    "Converged",
    "FrontCrowding",
    "FrontImprovement",
    "FrontReached",
    "FrontStalled",
    "Improvement",
    "Movement",
    "Rule",
    "Spread",
    "Stalled",
]
