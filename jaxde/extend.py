"""All that a new algorithm, part, variable or stopping rule needs. See docs/extending.md."""

from jaxde.core import Algorithm, Context, Members, Population, Proposal, Rule, Search, Sizes
from jaxde.draws import Draws
from jaxde.fitness import Fitness
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.slots import Crossover, Mutation, Repair, Selection, Start
from jaxde.outcome import Outcome
from jaxde.pytree import Record, Settings, static
from jaxde.space import Space
from jaxde.space.variable import Variable

__all__ = [
    "Adaptive",
    "Algorithm",
    "Contest",
    "Context",
    "Crossover",
    "Draws",
    "Fitness",
    "Members",
    "Mutation",
    "Outcome",
    "Pool",
    "Population",
    "Proposal",
    "Record",
    "Repair",
    "Rule",
    "Search",
    "Selection",
    "Settings",
    "Sizes",
    "Space",
    "Start",
    "Variable",
    "static",
]
