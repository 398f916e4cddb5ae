"""The mutation of vector-evaluated DE."""

from typing import ClassVar

import jax.numpy as jnp

from jaxde.draws import Draws
from jaxde.fitness import Fitness
from jaxde.fronts.dominance import check_vector, standing
from jaxde.operators.donors import distinct
from jaxde.operators.pool import Pool
from jaxde.operators.slots import Mutants
from jaxde.pytree import Settings, take


class VectorEvaluated(Settings):
    """best + F (a - b), in a ring of one subpopulation for each of the M objectives.

    Row i belongs to subpopulation i mod M. The donors a and b are from the target's own. The base
    is the best of the subpopulation before it, by that one's objective.
    """

    donors: ClassVar[int] = 2

    def __call__(self, draws: Draws, pool: Pool) -> Mutants:
        check_vector(self, pool.members.outcome)
        points = standing(pool.members.outcome, pool.merit)
        rows, count = points.costs.shape
        if rows < 3 * count:
            raise ValueError(
                f"each of the {count} objectives needs a subpopulation of 3, so population_size "
                f"must be at least {3 * count}; got {rows}."
            )
        bests = [
            k + count * take(Fitness(costs, points.violation), jnp.arange(k, rows, count)).best()
            for k, costs in enumerate(points.costs.T)
        ]
        group, place = pool.indices % count, pool.indices // count
        base = pool.at(take(jnp.stack(bests), (group - 1) % count))
        places = distinct(draws, (rows - group + count - 1) // count, 2, [place])
        a, b = (pool.at(group + count * one) for one in places)
        return Mutants(base + pool.F * (a - b), base)
