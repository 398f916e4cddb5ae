"""Parts for several objectives. An algorithm with one of these selections runs in `pareto`."""

from jaxde.operators.pareto.archive import ParetoArchive
from jaxde.operators.pareto.selection import Dominance, NondominatedSorting, ParetoSelection

__all__ = ["Dominance", "NondominatedSorting", "ParetoArchive", "ParetoSelection"]
