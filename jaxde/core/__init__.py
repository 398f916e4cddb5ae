"""What every algorithm has in common. Nothing here knows of DE."""

from jaxde.core.algorithm import Algorithm, Sizes
from jaxde.core.rule import Rule, Status
from jaxde.core.search import (
    Budget,
    Context,
    Members,
    Nested,
    Outlook,
    Population,
    Proposal,
    Report,
    Search,
    as_budget,
    best_of,
)
from jaxde.core.state import State, in_its_precision
from jaxde.draws import Draws
from jaxde.outcome import Fitness, Outcome
