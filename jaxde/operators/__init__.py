"""The parts of a DE. Yours fit the same slots: docs/parts.md shows how."""

from jaxde.core import Context, Members
from jaxde.draws import Draws, JaxDraws
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.constraints import *
from jaxde.operators.control import *
from jaxde.operators.crossover import *
from jaxde.operators.hybrids import *
from jaxde.operators.mutation import *
from jaxde.operators.parameters import Dither, Jitter
from jaxde.operators.pool import Contest, Pool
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
from jaxde.operators.resize import Energetic, LinearShrinking, Resize
from jaxde.operators.selection import *
from jaxde.operators.slots import Mutants
from jaxde.operators.start import Gaussian, Given, halton, latin_hypercube, sobol, uniform
from jaxde.operators.updating import Sequential, Updating

__all__ = [
    "Acceleration",
    "Adaptive",
    "AdaptiveTolerance",
    "AugmentedLagrangian",
    "Auxiliary",
    "Barycenter",
    "ConstraintRule",
    "Contest",
    "Context",
    "CostRatio",
    "CurrentToPBest",
    "DeathPenalty",
    "DesignCentering",
    "Differential",
    "Diffusion",
    "Directed",
    "Dither",
    "Dominance",
    "Draws",
    "Eigenvector",
    "Either",
    "Energetic",
    "EpsilonLevel",
    "Evolved",
    "Factorial",
    "FeasibilityFirst",
    "Gaussian",
    "Given",
    "Inherited",
    "JaxDraws",
    "Jitter",
    "Lampinen",
    "LinearShrinking",
    "Members",
    "MuCommaLambda",
    "MultiplicativePenalty",
    "Mutants",
    "NPoint",
    "NewtonRepair",
    "NondominatedSorting",
    "OneToOne",
    "PacedTolerance",
    "ParetoArchive",
    "ParetoSelection",
    "Penalty",
    "Perturbed",
    "Pool",
    "Resample",
    "Resize",
    "Respawn",
    "Ring",
    "Sequential",
    "ShrinkingTolerance",
    "Shuffled",
    "SuccessHistory",
    "Surrogate",
    "SwarmFactorial",
    "Switching",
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
