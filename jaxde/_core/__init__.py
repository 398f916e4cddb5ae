"""Algorithm, search, state and rule, the one loop, and its result. Nothing here knows of DE."""

from jaxde._base.draws import Draws
from jaxde._base.outcome import Fitness, Outcome
from jaxde._core.algorithm import Algorithm, Sizes
from jaxde._core.rule import Rule, Status
from jaxde._core.search import (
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
from jaxde._core.state import State, in_its_precision
