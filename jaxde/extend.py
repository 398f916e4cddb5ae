"""All that a new algorithm, operator, variable or stopping rule needs."""

from jaxde._base import names
from jaxde._base.draws import Draws as Draws
from jaxde._base.outcome import Fitness as Fitness
from jaxde._base.outcome import Outcome as Outcome
from jaxde._base.pytree import Record as Record
from jaxde._base.pytree import Settings as Settings
from jaxde._base.pytree import static as static
from jaxde._core.algorithm import Algorithm as Algorithm
from jaxde._core.algorithm import Sizes as Sizes
from jaxde._core.rule import Rule as Rule
from jaxde._core.search import Context as Context
from jaxde._core.search import Members as Members
from jaxde._core.search import Population as Population
from jaxde._core.search import Proposal as Proposal
from jaxde._core.search import Search as Search
from jaxde._space.layout import Space as Space
from jaxde._space.variables import Variable as Variable
from jaxde.operators.pool import Adaptive as Adaptive
from jaxde.operators.pool import Contest as Contest
from jaxde.operators.pool import Crossover as Crossover
from jaxde.operators.pool import Mutation as Mutation
from jaxde.operators.pool import Pool as Pool
from jaxde.operators.pool import Repair as Repair
from jaxde.operators.pool import Selection as Selection
from jaxde.operators.pool import Start as Start

names.export(globals())
