"""All that a new algorithm, operator, variable or stopping rule needs."""

from jaxde import names
from jaxde.core.algorithm import Algorithm as Algorithm
from jaxde.core.algorithm import Sizes as Sizes
from jaxde.core.rule import Rule as Rule
from jaxde.core.search import Context as Context
from jaxde.core.search import Members as Members
from jaxde.core.search import Population as Population
from jaxde.core.search import Proposal as Proposal
from jaxde.core.search import Search as Search
from jaxde.draws import Draws as Draws
from jaxde.operators.pool import Adaptive as Adaptive
from jaxde.operators.pool import Contest as Contest
from jaxde.operators.pool import Crossover as Crossover
from jaxde.operators.pool import Mutation as Mutation
from jaxde.operators.pool import Pool as Pool
from jaxde.operators.pool import Repair as Repair
from jaxde.operators.pool import Selection as Selection
from jaxde.operators.pool import Start as Start
from jaxde.outcome import Fitness as Fitness
from jaxde.outcome import Outcome as Outcome
from jaxde.pytree import Record as Record
from jaxde.pytree import Settings as Settings
from jaxde.pytree import static as static
from jaxde.space.layout import Space as Space
from jaxde.space.variable import Variable as Variable

names.export(globals())
