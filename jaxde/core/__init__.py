"""What every algorithm has in common. Nothing here knows of DE."""

from jaxde.core.algorithm import Algorithm, Sizes
from jaxde.core.context import Budget, Context, Outlook, as_budget
from jaxde.core.rule import Rule, Status
from jaxde.core.search import Members, Nested, Population, Proposal, Report, Search, best_of
from jaxde.core.state import State, in_its_precision
from jaxde.draws import Draws
from jaxde.fitness import Fitness
from jaxde.outcome import Outcome
