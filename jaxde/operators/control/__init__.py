"""Parts for `DE(control=...)`: they adapt F and CR, or keep an archive."""

from jaxde.operators.control.archive import ParetoArchive
from jaxde.operators.control.cost_ratio import CostRatio
from jaxde.operators.control.factorial import Factorial, SwarmFactorial
from jaxde.operators.control.history import SuccessHistory
from jaxde.operators.control.inherited import Evolved, Inherited
