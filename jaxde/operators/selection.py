"""`DE(selection=...)`: `selection(draws, pool, contest)` returns all rows, the living first."""

from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxde._base.pytree import (
    KW_ONLY,
    Settings,
    concatenate,
    order_by_flag,
    put,
    static,
    take,
    where,
)
from jaxde._base.types import Bool, Count, at_least, one_of
from jaxde._core import Draws, Fitness, Members
from jaxde._core.fronts import Crowding, Standing, check_vector, prune, standing_of
from jaxde.operators.pool import Adaptive, Contest, Pool, Selection, check_synchronous

__all__ = ["MuCommaLambda", "OneToOne", "Ring", "Tournament", "mu_plus_lambda", "permuted_pairing"]
__all__ += ["Dominance", "NondominatedSorting", "ParetoSelection"]


def apply_selection(
    selection: Selection, draws: Draws, pool: Pool, contest: Contest
) -> tuple[Contest, Members]:
    """The contest as the controls and the stopping rules are to see it, and the next population."""
    if isinstance(selection, ParetoSelection | RingInTurn):
        contest = selection.judged(pool, contest)
    members = selection(draws, pool, contest)
    if isinstance(selection, OneToOne):  # only it puts an initial population into its rows
        return contest, members
    seated = pool.replacing(contest.fresh | contest.no_worse, contest.candidates)
    return contest, where(contest.fresh.any(), seated, members)


class OneToOne(Settings):
    """Replaces each target vector by its trial vector if that is better or, with `ties`, as good.

    This is the classic selection of DE, and the default. Ties let members cross a plateau.
    """

    ties: bool = static(default=True)

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        return pool.replacing(self._winners(contest) | contest.fresh, contest.candidates)

    def _winners(self, contest: Contest) -> Array:
        return contest.no_worse if self.ties else contest.improved


class Ring(OneToOne, Adaptive[Array]):
    """Replaces the oldest member by each trial vector that beats its target, as L-SRTDE does.

    No member survives for long, so a lucky one cannot attract the others into a small basin. The
    population can lose its best point, but the result keeps it. `ties` is as in `OneToOne`.
    """

    def init(self, draws: Draws, pool: Pool) -> Array:
        return jnp.int32(0)

    def in_use(self, pool: Pool) -> Bool:
        """Whether winners go around the ring. If not, they replace their targets."""
        return True

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        won, members, candidates = self._winners(contest), pool.members, contest.candidates
        next_in_ring = (pool.memory_of(self) + jnp.cumsum(won, dtype=jnp.int32) - 1) % pool.size
        rows = jnp.where(self.in_use(pool) & ~contest.fresh.any(), next_in_ring, pool.indices)
        return put(members, rows, candidates, only=(won | contest.fresh) & pool.context.running)

    def learn(self, memory: Array, draws: Draws, pool: Pool, contest: Contest) -> Array:
        return (memory + self._winners(contest).sum(dtype=jnp.int32)) % pool.size


class RingInTurn(Ring):
    """A trial vector whose target an earlier winner has replaced meets that winner instead.

    Who has won earlier is judged against the old targets, so that all can be judged at once.
    """

    def judged(self, pool: Pool, contest: Contest) -> Contest:
        won = contest.no_worse
        turn = (pool.indices - pool.memory_of(self)) % pool.size  # of the winner that takes it
        is_gone = turn < jnp.cumsum(won, dtype=jnp.int32) - won
        rival = take(contest.merit, take(order_by_flag(won), jnp.where(is_gone, turn, 0)))
        own, old = contest.merit, (won, contest.improved, contest.gain)
        anew = ~rival.beats(own), own.beats(rival), own.gain_over(rival)
        no_worse, improved, gain = where(is_gone & contest.tried, anew, old)
        return contest.replace(no_worse=no_worse, improved=improved, gain=gain)


def permuted_pairing(draws: Draws, pool: Pool, contest: Contest) -> Members:
    """Pair trial vectors with members by a random permutation; each replaces its own if as good."""
    rivals = pool.replace(window=pool.of_targets(draws.permutation(len(pool.x), pool.size)))
    accepted = contest.tried & ~rivals.of_targets(pool.merit).beats(contest.merit)
    return rivals.replacing(accepted, contest.candidates)


def mu_plus_lambda(draws: Draws, pool: Pool, contest: Contest) -> Members:
    """Select the best of the members and the trial vectors together, as in a (mu + lambda) scheme.

    A trial vector wins a tie. The selection pressure is the strongest possible, so it converges
    quickly on a unimodal function and is easily trapped in a local minimum of a multimodal one.
    """
    order = concatenate(contest.merit, pool.merit).order()
    return take(concatenate(contest.candidates, pool.members), order[: len(pool.x)])


class MuCommaLambda(Settings):
    """Replaces the whole population by copies of the `mu` best trial vectors, by default half.

    This is (mu, lambda) selection, where lambda is the population size. It needs synchronous
    updating. The population can lose its best point, but the result keeps it.
    """

    mu: Annotated[int, at_least(2)] | None = None

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        check_synchronous(self, pool, "mu_plus_lambda")
        mu = pool.size // 2 if self.mu is None else jnp.minimum(self.mu, pool.size)
        return take(contest.candidates, take(contest.merit.order(), pool.indices % mu))


class Tournament(Settings):
    """Selects the members and trial vectors that lose to the fewest random opponents.

    Each point meets so many `opponents`, drawn with replacement; more give a higher selection
    pressure. Ties are broken by fitness, so the best point always survives.
    """

    opponents: Count = static(default=10)

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        ranks = concatenate(contest.merit, pool.merit).ranks()
        living = jnp.concatenate([pool.of_targets(pool.alive), pool.alive])
        tried = pool.size if pool.window is None else pool.count
        met = draws.integers(tried + pool.size, (self.opponents, len(ranks)))
        met += (met >= tried) * (pool.count - tried)  # steps over the dead candidates
        losses = jnp.sum(take(ranks, met) < ranks[None], axis=0)
        order = Fitness(ranks.astype(float), losses.astype(float)).only(living).order()
        return take(concatenate(contest.candidates, pool.members), order[: len(pool.x)])


class ParetoSelection(Settings):
    """The base class for multi-objective selection, which `jaxde.pareto` requires.

    A subclass defines `__call__(draws, pool, contest)`, which returns the next population.
    Constraint rules apply as with a single objective, and a penalty is added to every objective.
    Operators that need one best member, such as "best/1/bin", go by the sum of the objectives.
    """

    def judged(self, pool: Pool, contest: Contest) -> Contest:
        """Return the contest, decided by Pareto dominance wherever both points are feasible.

        Every improvement has a gain of 1, since the objectives have no common scale.
        """
        candidates, targets = self.rivals(pool, contest)
        sound = contest.tried & candidates.is_sound & targets.is_sound
        no_worse = jnp.where(sound, candidates.covers(targets), contest.no_worse)
        improved = jnp.where(sound, candidates.dominates(targets), contest.improved)
        return contest.replace(no_worse=no_worse, improved=improved, gain=improved.astype(float))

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
        members = standing_of(pool.members.outcome, pool.merit)
        return standing_of(contest.candidates.outcome, contest.merit), pool.of_targets(members)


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
            - "A": Crowding is measured within the last front; "B": among the better fronts too.
        crowding: The crowding measure.

            - "cuboid": NSGA-II's. It spreads the points poorly with more than two objectives.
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
        kept = self._survivors(standing_of(outcome, pool.rank(outcome)), present, pool)
        # The candidates that enter take the rows of the members that do not stay.
        stays, enters = kept[:size], kept[size:]
        turn = jnp.maximum(jnp.cumsum(~stays, dtype=jnp.int32) - 1, 0)
        return where(stays, members, take(contest.candidates, take(order_by_flag(enters), turn)))

    def _survivors(self, points: Standing, present: Array, pool: Pool) -> Array:
        if self.distinct:
            points = points.repeats_last(present)
        fronts = points.fronts(present, len(pool.x))
        ranked = fronts < len(fronts)
        cut = fronts == jnp.where(ranked, fronts, 0).max()
        among = ranked if self.variant[1] == "B" else cut
        apart = ranked & ~among
        size_left = len(pool.x) - apart.sum(dtype=jnp.int32)
        return apart | prune(points.costs, among, cut, size_left, self.crowding, self.stepwise)
