"""Dominance, crowding and the measures of a Pareto front."""
