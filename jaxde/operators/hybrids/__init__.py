"""DE together with other methods."""

from jaxde.operators.hybrids.auxiliary import Auxiliary
from jaxde.operators.hybrids.diversity import Respawn, rank_based
from jaxde.operators.hybrids.local_steps import Acceleration, Barycenter, Surrogate
