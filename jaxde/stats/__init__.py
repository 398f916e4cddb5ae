"""Statistics over trials. docs/statistics.md has the definitions."""

from jaxde.stats.comparison import Comparison, compare
from jaxde.stats.fronts import (
    coverage,
    error_ratio,
    front_spread,
    gd,
    hypervolume,
    igd,
    maximum_error,
    maximum_spread,
    spacing,
)
from jaxde.stats.performance import (
    Interval,
    aes,
    enes,
    q_measure,
    runtime_distribution,
    runtimes,
    success_rate,
)
from jaxde.stats.spread import critical_f, diversity, p_measure
from jaxde.stats.sweeps import Sweep, sweep
from jaxde.stats.tuning import entropy, r_measure

__all__ = [
    "Comparison",
    "Interval",
    "Sweep",
    "aes",
    "compare",
    "coverage",
    "critical_f",
    "diversity",
    "enes",
    "entropy",
    "error_ratio",
    "front_spread",
    "gd",
    "hypervolume",
    "igd",
    "maximum_error",
    "maximum_spread",
    "p_measure",
    "q_measure",
    "r_measure",
    "runtime_distribution",
    "runtimes",
    "spacing",
    "success_rate",
    "sweep",
]
