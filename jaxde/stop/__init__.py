"""Stopping rules, for `minimize(stop=...)`. They combine with `|` and `&`, and act per trial."""

from jaxde.stop.rule import Converged, Rule

__all__ = ["Converged", "Rule"]
