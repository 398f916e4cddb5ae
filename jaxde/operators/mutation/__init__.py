"""Mutations: `mutation(draws, pool)` returns a mutant for each target, or `Mutants`."""

from jaxde.operators.mutation.differential import (
    Differential,
    Directed,
    Either,
    Perturbed,
    Trigonometric,
)
from jaxde.operators.mutation.indices import Unrestricted
from jaxde.operators.mutation.neighborhood import Diffusion
from jaxde.operators.mutation.pbest import CurrentToPBest
from jaxde.operators.mutation.switching import Switching
from jaxde.operators.mutation.weighted import WeightedSum, barycentric, either_or, k_f, line
