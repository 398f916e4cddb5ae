"""Multi-objective selections."""

from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxde.core import Draws, Members
from jaxde.fronts.crowding import Crowding, pruned
from jaxde.fronts.dominance import Standing, check_vector, standing
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.selection.classic import Selector
from jaxde.pytree import KW_ONLY, concatenate, flagged_first, static, take, where
from jaxde.types import one_of


class ParetoSelection(Selector):
    """The base class for multi-objective selection, which `jaxde.pareto` requires.

    A subclass defines `__call__(draws, pool, contest)`, which returns the next population.

    Constraint rules apply as with a single objective, and a penalty is added to every objective.
    Operators that need one best member, such as "best/1/bin", take that with the least sum of the
    objectives.
    """

    def judged(self, pool: Pool, contest: Contest) -> Contest:
        """Return the contest, decided by Pareto dominance wherever both points are feasible.

        Every improvement has a gain of 1, since the objectives have no common scale.
        """
        candidates, targets = self.rivals(pool, contest)
        sound = contest.tried & candidates.is_sound & targets.is_sound
        no_worse = jnp.where(sound, candidates.covers(targets), contest.no_worse)
        improved = jnp.where(sound, candidates.dominates(targets), contest.improved)
        gain = improved.astype(float)
        return contest.replace(no_worse=no_worse, improved=improved, gain=gain)

    def rivals(self, pool: Pool, contest: Contest) -> tuple[Standing, Standing]:
        """Return the objectives and violations of the trial vectors and of their targets.

        Both are as the constraint rule sees them.
        """
        check_vector(self, pool.members.outcome)
        if not isinstance(pool.size, int):
            raise ValueError(
                f"{type(self).__name__} needs a population of fixed size, since resize would cut "
                "the Pareto front by the sum of the objectives. Leave resize out."
            )
        members = standing(pool.members.outcome, pool.merit)
        return standing(contest.candidates.outcome, contest.merit), pool.of_targets(members)


class Dominance(ParetoSelection):
    """Replaces each target vector by its trial vector if that is no worse in any objective.

    With `constraints=Lampinen()` this is the multi-objective selection of Price et al. (2005, 4.6).
    It is cheap, but nothing spreads the members along the Pareto front.
    """

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        return pool.replacing(self.judged(pool, contest).no_worse, contest.candidates)


class NondominatedSorting(ParetoSelection):
    """Selects by non-dominated sorting and crowding distance, as NSGA-II and GDE3 do.

    Whole fronts survive, the best first, and the last front loses its most crowded points. Crowding
    scales each objective by its range, so their units do not matter. The time of a generation is
    quadratic in the population size.

    Attributes:
        variant: One of Zielinski's variants "1A", "1B", "2A" and "2B".

            - "1": A trial vector is first compared with its target. Both enter the sorting only if
              both are feasible and neither is as good as the other in every objective.
            - "2": All members and trial vectors are sorted, as in NSGA-II.
            - "A": Crowding is measured within the last front.
            - "B": Crowding is measured among the better fronts too.

        crowding: The crowding measure.

            - "cuboid": NSGA-II's crowding distance. It spreads the points poorly with more than two
              objectives.
            - "neighbors": The product of the distances to the M nearest points, for M objectives.
            - "shifted": The minimum of `d**2 * s**2 / (s**2 + d**2 / 10)` over the other points,
              where d is the distance and s is its part in the objectives in which the point is
              better. So a point that lags behind a neighbor counts as crowded. By itself, s is the
              shift-based density of Li, Yang and Liu (2014).
            - "auto": "cuboid" for two objectives, "neighbors" for three and "shifted" for more.

        stepwise: Whether to measure crowding again after each removal, which avoids gaps.
        distinct: Whether points that duplicate another's objective values rank after the feasible
            points that do not. Otherwise copies of a small front can fill the population.
    """

    variant: Annotated[str, one_of("1A", "1B", "2A", "2B")] = "1B"
    _: KW_ONLY
    crowding: Crowding = "cuboid"
    stepwise: bool = static(default=False)
    distinct: bool = static(default=False)

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        candidates, targets = self.rivals(pool, contest)
        members, joins = pool.members, contest.tried
        if self.variant[0] == "1":
            replaces = self.judged(pool, contest).no_worse
            members = pool.replacing(replaces, contest.candidates)
            joins &= candidates.is_sound & targets.is_sound
            joins &= ~replaces & ~targets.covers(candidates)
        outcome = concatenate(members.outcome, contest.candidates.outcome)
        present, size = jnp.concatenate([pool.alive, joins]), len(pool.x)
        kept = self._survivors(standing(outcome, pool.rank(outcome)), present, pool)
        return _refilled(members, kept[:size], contest.candidates, kept[size:])

    def _survivors(self, points: Standing, present: Array, pool: Pool) -> Array:
        size = len(pool.x)
        if self.distinct:
            points = points.repeats_last(present)
        fronts = points.fronts(present, size)
        ranked = fronts < len(fronts)
        cut = fronts == jnp.where(ranked, fronts, 0).max()
        among = ranked if self.variant[1] == "B" else cut
        apart = ranked & ~among
        size_left = size - apart.sum(dtype=jnp.int32)
        return apart | pruned(points.costs, among, cut, size_left, self.crowding, self.stepwise)


def _refilled(members: Members, stays: Array, candidates: Members, enters: Array) -> Members:
    """The members, with the candidates that enter in the rows of those that do not stay."""
    turn = jnp.maximum(jnp.cumsum(~stays, dtype=jnp.int32) - 1, 0)
    return where(stays, members, take(candidates, take(flagged_first(enters), turn)))
