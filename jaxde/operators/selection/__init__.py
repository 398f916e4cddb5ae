"""Selections: `selection(draws, pool, contest)` returns the next population.

It has as many rows as `pool.members`, with the living members first.
"""

from jaxde.operators.selection.classic import (
    MuCommaLambda,
    OneToOne,
    Tournament,
    mu_plus_lambda,
    permuted_pairing,
)
from jaxde.operators.selection.dominance import Dominance, NondominatedSorting, ParetoSelection
from jaxde.operators.selection.oldest import Ring
