"""The parts of a DE. Yours fit the same slots: docs/parts.md shows how."""

from jaxde.draws import Draws, JaxDraws
from jaxde.operators import constraints, control, pareto
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.auxiliary import Auxiliary
from jaxde.operators.constraints import *  # noqa: F403
from jaxde.operators.control import *  # noqa: F403
from jaxde.operators.crossover import NPoint, Shuffled, binomial, exponential, no_crossover
from jaxde.operators.energetic import Energetic
from jaxde.operators.guesses import Acceleration, Barycenter, Surrogate
from jaxde.operators.indices import Unrestricted
from jaxde.operators.mutation import (
    Differential,
    Directed,
    Either,
    Mutants,
    Perturbed,
    Trigonometric,
)
from jaxde.operators.outward import Respawn, rank_based
from jaxde.operators.parameters import Dither, Jitter
from jaxde.operators.pareto import *  # noqa: F403
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.population import Context, Members
from jaxde.operators.repair import (
    Resample,
    bounce_back,
    brick_wall,
    clip,
    midpoint,
    periodic,
    redraw,
    reflect,
)
from jaxde.operators.resize import Resize
from jaxde.operators.selection import (
    MuCommaLambda,
    OneToOne,
    Tournament,
    mu_plus_lambda,
    permuted_pairing,
)
from jaxde.operators.start import Gaussian, Given, halton, latin_hypercube, sobol, uniform
from jaxde.operators.torus import Diffusion
from jaxde.operators.updating import Sequential, Updating
from jaxde.operators.weighted import WeightedSum, barycentric, either_or, k_f, line

__all__ = [
    "Acceleration",
    "Adaptive",
    "Auxiliary",
    "Barycenter",
    "Contest",
    "Context",
    "Differential",
    "Diffusion",
    "Directed",
    "Dither",
    "Draws",
    "Either",
    "Energetic",
    "Gaussian",
    "Given",
    "JaxDraws",
    "Jitter",
    "Members",
    "MuCommaLambda",
    "Mutants",
    "NPoint",
    "OneToOne",
    "Perturbed",
    "Pool",
    "Resample",
    "Resize",
    "Respawn",
    "Sequential",
    "Shuffled",
    "Surrogate",
    "Tournament",
    "Trigonometric",
    "Unrestricted",
    "Updating",
    "WeightedSum",
    "barycentric",
    "binomial",
    "bounce_back",
    "brick_wall",
    "clip",
    "either_or",
    "exponential",
    "halton",
    "k_f",
    "latin_hypercube",
    "line",
    "midpoint",
    "mu_plus_lambda",
    "no_crossover",
    "periodic",
    "permuted_pairing",
    "rank_based",
    "redraw",
    "reflect",
    "sobol",
    "uniform",
]
__all__ += constraints.__all__
__all__ += control.__all__
__all__ += pareto.__all__
