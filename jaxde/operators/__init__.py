"""The operators of a DE: initialization, mutation, crossover, bound handling and selection.

Each operator, or part, goes in one argument of `jaxde.DE`. Pass a function of `draws`, such as
`binomial`, as it is. Call a class or a factory first, as in `NPoint()` or `line()`. The same
arguments take operators of your own; see docs/reference/parts.md.

In the formulas, x is the target vector, v is the mutant vector, and r0, r1, ... are random members
of the population, the donors. The code calls a trial vector a candidate.

Whatever a bound handling operator leaves outside the bounds is clipped, so no point outside them is
ever evaluated. Whatever rule guides a constrained search, its result is the best point by the true
constraint violation and then by cost.

`Acceleration`, `Respawn` and `rank_based` follow the survey chapter of docs/bibliography.md, not
the original papers. The hybrids are compared in docs/evidence/hybrids.md.
"""

from jaxde._base import names
from jaxde._base.draws import Draws as Draws
from jaxde._base.draws import JaxDraws as JaxDraws
from jaxde._core.search import Context as Context
from jaxde._core.search import Members as Members
from jaxde.operators.constraints import AdaptiveTolerance as AdaptiveTolerance
from jaxde.operators.constraints import AugmentedLagrangian as AugmentedLagrangian
from jaxde.operators.constraints import Barrier as Barrier
from jaxde.operators.constraints import ConstraintRule as ConstraintRule
from jaxde.operators.constraints import DeathPenalty as DeathPenalty
from jaxde.operators.constraints import DesignCentering as DesignCentering
from jaxde.operators.constraints import EpsilonLevel as EpsilonLevel
from jaxde.operators.constraints import FeasibilityFirst as FeasibilityFirst
from jaxde.operators.constraints import Lampinen as Lampinen
from jaxde.operators.constraints import MultiplicativePenalty as MultiplicativePenalty
from jaxde.operators.constraints import PacedTolerance as PacedTolerance
from jaxde.operators.constraints import Penalty as Penalty
from jaxde.operators.constraints import ShrinkingTolerance as ShrinkingTolerance
from jaxde.operators.control import Evolved as Evolved
from jaxde.operators.control import Factorial as Factorial
from jaxde.operators.control import Inherited as Inherited
from jaxde.operators.control import ParetoArchive as ParetoArchive
from jaxde.operators.control import SuccessHistory as SuccessHistory
from jaxde.operators.control import SwarmFactorial as SwarmFactorial
from jaxde.operators.crossover import Eigenvector as Eigenvector
from jaxde.operators.crossover import NPoint as NPoint
from jaxde.operators.crossover import Shuffled as Shuffled
from jaxde.operators.crossover import binomial as binomial
from jaxde.operators.crossover import exponential as exponential
from jaxde.operators.crossover import no_crossover as no_crossover
from jaxde.operators.donors import Diffusion as Diffusion
from jaxde.operators.donors import Unrestricted as Unrestricted
from jaxde.operators.hybrids import Acceleration as Acceleration
from jaxde.operators.hybrids import Auxiliary as Auxiliary
from jaxde.operators.hybrids import Barycenter as Barycenter
from jaxde.operators.hybrids import NewtonRepair as NewtonRepair
from jaxde.operators.hybrids import Refresh as Refresh
from jaxde.operators.hybrids import Respawn as Respawn
from jaxde.operators.hybrids import Surrogate as Surrogate
from jaxde.operators.hybrids import rank_based as rank_based
from jaxde.operators.mutation import CurrentToPBest as CurrentToPBest
from jaxde.operators.mutation import Differential as Differential
from jaxde.operators.mutation import Directed as Directed
from jaxde.operators.mutation import Either as Either
from jaxde.operators.mutation import NBest as NBest
from jaxde.operators.mutation import Perturbed as Perturbed
from jaxde.operators.mutation import Switching as Switching
from jaxde.operators.mutation import Trigonometric as Trigonometric
from jaxde.operators.mutation import WeightedSum as WeightedSum
from jaxde.operators.mutation import barycentric as barycentric
from jaxde.operators.mutation import either_or as either_or
from jaxde.operators.mutation import k_f as k_f
from jaxde.operators.mutation import line as line
from jaxde.operators.parameters import CostRatio as CostRatio
from jaxde.operators.parameters import Dither as Dither
from jaxde.operators.parameters import Jitter as Jitter
from jaxde.operators.pool import Adaptive as Adaptive
from jaxde.operators.pool import Contest as Contest
from jaxde.operators.pool import Mutants as Mutants
from jaxde.operators.pool import Pool as Pool
from jaxde.operators.repair import Resample as Resample
from jaxde.operators.repair import bounce_back as bounce_back
from jaxde.operators.repair import brick_wall as brick_wall
from jaxde.operators.repair import clip as clip
from jaxde.operators.repair import midpoint as midpoint
from jaxde.operators.repair import periodic as periodic
from jaxde.operators.repair import redraw as redraw
from jaxde.operators.repair import reflect as reflect
from jaxde.operators.resize import Energetic as Energetic
from jaxde.operators.resize import LinearShrinking as LinearShrinking
from jaxde.operators.resize import Resize as Resize
from jaxde.operators.selection import Dominance as Dominance
from jaxde.operators.selection import MuCommaLambda as MuCommaLambda
from jaxde.operators.selection import NondominatedSorting as NondominatedSorting
from jaxde.operators.selection import OneToOne as OneToOne
from jaxde.operators.selection import ParetoSelection as ParetoSelection
from jaxde.operators.selection import Ring as Ring
from jaxde.operators.selection import Tournament as Tournament
from jaxde.operators.selection import mu_plus_lambda as mu_plus_lambda
from jaxde.operators.selection import permuted_pairing as permuted_pairing
from jaxde.operators.start import Gaussian as Gaussian
from jaxde.operators.start import Given as Given
from jaxde.operators.start import HitAndRun as HitAndRun
from jaxde.operators.start import halton as halton
from jaxde.operators.start import latin_hypercube as latin_hypercube
from jaxde.operators.start import sobol as sobol
from jaxde.operators.start import uniform as uniform
from jaxde.operators.updating import Sequential as Sequential
from jaxde.operators.updating import Updating as Updating

names.export(globals())
