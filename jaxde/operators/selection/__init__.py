"""Selections: `selection(draws, pool, contest)` returns the next population.

It has as many rows as `pool.members`, with the living members first.
"""
