"""Selections: `selection(draws, pool, contest)` returns the next population.

It has as many rows as `pool.members`, with the living members first.
"""

from jaxde.draws import Draws
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.population import Members
from jaxde.pytree import Settings, static


class OneToOne(Settings):
    """Each candidate replaces its own target if it is better.

    Attributes:
        ties: Whether an equal candidate replaces it too, which lets members cross a plateau.
    """

    ties: bool = static(default=True)

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        accepted = contest.no_worse if self.ties else contest.improved
        return pool.replacing(accepted | contest.fresh, contest.candidates)
