"""Crossovers: `crossover(draws, pool, mutants)` makes a trial vector from each mutant."""
