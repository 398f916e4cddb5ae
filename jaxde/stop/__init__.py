"""Stopping rules, for `minimize(stop=...)`. They combine with `|` and `&`, and act per trial."""

from jaxde.stop.progress import Centered, Improvement, Movement, Stalled
from jaxde.stop.rule import Converged, Rule
from jaxde.stop.spread import Agreement, Spread

__all__ = [
    "Agreement",
    "Centered",
    "Converged",
    "Improvement",
    "Movement",
    "Rule",
    "Spread",
    "Stalled",
]
