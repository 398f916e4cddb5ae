"""Crossovers: `crossover(draws, pool, mutants)` makes a trial vector from each mutant."""

from jaxde.operators.crossover.classic import NPoint, Shuffled, binomial, exponential, no_crossover
from jaxde.operators.crossover.eigenvector import Eigenvector
