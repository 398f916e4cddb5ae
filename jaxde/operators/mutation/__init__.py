"""Mutations: `mutation(draws, pool)` returns a mutant for each target, or `Mutants`."""
