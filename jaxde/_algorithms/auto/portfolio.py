"""The phases of `Auto`, in turn on one population."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.auto.evolution import GROWTH, PARENT, Evolution, Watched
from jaxde._algorithms.auto.model import Seen
from jaxde._algorithms.auto.phase import Found, Phase, Stage, Turn
from jaxde._algorithms.auto.sampling import Sampled, Sampling
from jaxde._algorithms.auto.schedule import Ending, Schedule, Standings
from jaxde._algorithms.auto.sweep import Sweep, Swept
from jaxde._algorithms.de import DE
from jaxde._algorithms.maes import RANKED_LEAST, StepSize, draw_samples, is_step_size, opening
from jaxde._algorithms.wrappers import Wrapper
from jaxde._base import placement
from jaxde._base.outcome import violation
from jaxde._base.pytree import Record, first_that_holds, index_leaves, rarely, static, where
from jaxde._base.types import Bool, T
from jaxde._core import Context, Draws, Members, Nested, Outcome, Proposal, Search, Sizes
from jaxde._core.algorithm import Reviews, worst_member
from jaxde._space.layout import real_coordinates
from jaxde.operators import uniform
from jaxde.operators.mutation import keep_archives
from jaxde.operators.pool import count_donors

FEWEST = 6  # members
_REPEATS = 50  # candidates in a row that the cache answers, after which a search is spent


class Agenda(Record):
    """What a `Portfolio` knows beside its DE."""

    turn: Turn
    standings: Standings
    is_opening: Array  # the initial population has yet to decide what the turn is to be
    sampled: Sampled
    swept: Swept
    seen: Seen | None  # the points for the model, if there is one
    width: int = static()
    noisy: bool = static()

    @classmethod
    def of(
        cls, draws: Draws, context: Context, example: Outcome, phase: Sampling, standings: Standings
    ) -> Self:
        """At the start of a turn."""
        turn, sampled = phase.turn, phase.begin(draws, context, example, None)
        swept = Sweep(turn, phase.width, sampled.trend.pace).begin(draws, context, example, None)
        common = phase.seen, phase.width, phase.noisy
        return cls(turn, standings, turn.explores, sampled, swept, *common)

    @property
    def samples(self) -> Array:
        return self.turn.samples & ~self.is_opening

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.turn, self.width, self.seen, self.noisy)

    @property
    def sweep(self) -> Sweep:
        pace = jnp.where(self.standings.is_paused, self.sampled.trend.pace, -jnp.inf)
        return Sweep(self.turn, self.width, pace)

    def inform(self, context: Context) -> Context:
        return context.replace(restarts=self.standings.restarts, began=self.turn.progress)

    def is_stale(self, context: Context) -> Bool:
        """A turn is measured in evaluations, so one whose candidates cost no call must be ended."""
        if (tally := context.tally) is None:
            return False
        enough = max(_REPEATS, 2 * self.width)
        return (tally.repeats >= enough) | (self.turn.sweeps & (tally.idle * self.width >= enough))


class Phased(Nested[Agenda]):
    """The search of a `Portfolio`. Its members are those of the DE, whoever made them."""

    inner: Watched

    @property
    def settled(self) -> Array:
        has_ended = ~self.memory.turn.explores | self.inner.memory.over
        return self.memory.standings.is_confirmed & has_ended


class Portfolio(Wrapper[Phased]):
    """Evolution strategies, sweeps and a DE, as `Schedule` has them follow each other."""

    algorithm: DE
    _: KW_ONLY
    step_size: StepSize | None = None
    modelled: bool = static(default=False)  # whether the strategies consult a model
    noisy: bool = static(default=False)
    period: int = static(default=1)  # generations between two reviews, at which alone a turn ends
    de_only: bool = static(default=False)
    unreviewed: bool = static(default=False)  # whether `update` leaves the reviews to the loop

    def sizes(self, dimension: int) -> Sizes:
        sizes = self.algorithm.sizes(dimension)
        return sizes.replace(stages=(sizes.rows,))  # a restart needs them all

    def is_valid(self) -> Bool:
        return is_step_size(self.step_size)

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Phased:
        schedule, space, guesses = self._schedule(context), context.space, self._guesses(context)
        nothing = Found.best_of(worst_member(context.box, example))
        seen = Seen.blank(space.dimension) if self.modelled else None
        width = RANKED_LEAST if self.de_only else schedule.width  # so that it keeps no cohort
        sampling = Sampling(schedule.first(nothing), width, seen, self.noisy)
        is_rough = len(real_coordinates(space)) < space.dimension
        agenda = Agenda.of(draws, context, example, sampling, Standings.blank(is_rough))
        evolution = self._evolution(context, agenda)
        if self.step_size is not None and x0 is not None:  # a lone guess needs no population
            sampled = sampling.start(draws, context, x0, self.step_size, False)
            agenda = agenda.replace(sampled=sampled, is_opening=jnp.bool_(guesses > 1))
            x = sampled.strategy.points(context.box, draw_samples(draws, (schedule.rows, len(x0))))
            evolution = evolution.replace(de=self.algorithm.replace(start=lambda *_: x))
        context = context.replace(room=jnp.maximum(schedule.opening, guesses))
        return Phased(evolution.begin(draws, context, example, x0), agenda)

    def propose(self, draws: Draws, context: Context, search: Phased) -> Proposal:
        agenda, turn, context = search.memory, search.memory.turn, search.memory.inform(context)

        def by(phase: Phase, own: Search) -> Callable[[], Proposal]:
            return lambda: phase.propose(draws, context, own)

        evolve = by(self._evolution(context, agenda), search.inner)
        if self.de_only:
            return (own := evolve()).replace(notes=(own.notes, None))
        # A restart leaves the rows as they are, if it can draw its points as it comes to them.
        is_new = agenda.is_opening & (context.restarts > 0) & (self.algorithm.start is uniform)
        is_new &= turn.samples | ~search.is_evaluated
        evolves = (turn.evolves | agenda.is_opening) & ~is_new
        flags = evolves, agenda.samples, turn.sweeps, is_new
        evolves, samples, sweeps, is_new = (flag & context.running for flag in flags)
        x = jnp.zeros((agenda.width, context.space.dimension))
        notes = {"F": x[:, 0], "CR": x[:, 0], "rotated": x[:, 0] > 0, PARENT: x}
        de = self._only("evolution", evolves, evolve, Proposal(x, None, notes))
        sample = by(agenda.sampling, agenda.sampled)
        es = self._only("strategy", samples, sample, Proposal(de.x, None, x))
        x = self._only("sweep", sweeps, by(agenda.sweep, agenda.swept), Proposal(es.x)).x
        x = self._only("opening", is_new, lambda: uniform(draws, context, agenda.width), x)
        return Proposal(x, None, (de.notes, es.notes))

    def update(
        self, draws: Draws, context: Context, search: Phased, proposal: Proposal, outcome: Outcome
    ) -> Phased:
        for_review, before, turn = draws.branch(0), search.memory, search.memory.turn
        de, es = (proposal.replace(notes=notes) for notes in proposal.notes)
        within, best = before.inform(context), Found.best_of(Members(proposal.x, outcome))
        evolved = self._evolution(context, before).update(draws, within, search.inner, de, outcome)
        gains = best.beats(turn.leader)
        is_rough = before.standings.is_rough | (violation(outcome) > 0).any() | self.de_only
        agenda = before.replace(
            turn=turn.replace(leader=where(gains, best, turn.leader), has_gained=gains),
            standings=before.standings.replace(is_rough=is_rough),
            seen=before.seen and before.seen.include(proposal.x, outcome.cost),
        )

        def sample() -> Agenda:
            sampled = agenda.sampling.update(draws, within, agenda.sampled, es, outcome)
            leader = agenda.sampling.lead(within, sampled, turn.leader)
            return agenda.replace(sampled=sampled, turn=agenda.turn.replace(leader=leader))

        def sweep() -> Agenda:
            swept = agenda.sweep.update(draws, within, agenda.swept, es, outcome)
            return agenda.replace(swept=swept)

        if not self.de_only:
            agenda = self._only("strategy", before.samples & context.running, sample, agenda)
            agenda = self._only("sweep", turn.sweeps & context.running, sweep, agenda)
        search = Phased(evolved, agenda)
        if self.unreviewed:
            return search
        due = ((context.generation + 1) % self.period == 0) & context.is_last_turn & context.running
        context = context.replace(running=due)
        return rarely(due, lambda: self._review(for_review, context, search), search)

    def reviews(self) -> Reviews[Phased] | None:
        return Reviews(self.period, self.replace(unreviewed=True), self._review)

    def at_rest(self, before: Phased, after: Phased) -> Phased:
        if self.de_only:  # its selection may be the user's
            return keep_archives(before, after)
        agenda = before.memory.replace(sampled=after.memory.sampled, swept=after.memory.swept)
        return keep_archives(before, after).with_members(after.members).replace(memory=agenda)

    def recommend(self, search: Phased) -> tuple[Array, Array] | None:
        turn, standings = search.memory.turn, search.memory.standings
        is_ahead = turn.is_ahead & search.is_evaluated
        is_ahead |= (turn.stage == Stage.POLISH) | (standings.restarts == 0)
        x = jnp.where(is_ahead, turn.leader.x, turn.record.x)
        return (x, ~standings.is_rough) if self.noisy else None

    def asynchronous(self) -> "Portfolio":
        """Only the DE can take costs that come in any order."""
        return self.replace(algorithm=self.algorithm.asynchronous(), de_only=True, period=1)

    def _schedule(self, context: Context) -> Schedule:
        sizes = self.sizes(context.space.dimension)
        fewest = max(sizes.width, FEWEST, count_donors(self.algorithm.mutation) + 1)
        return Schedule(context, sizes.width, fewest, sizes.rows, self.modelled, self.noisy)

    def _evolution(self, context: Context, agenda: Agenda) -> Evolution:
        fewest, is_rough = self._schedule(context).fewest, agenda.standings.is_rough
        return Evolution(agenda.turn, agenda.width, self.algorithm, is_rough, fewest)

    def _guesses(self, context: Context) -> int:
        """The first rows, as far as they may be the user's."""
        return self.algorithm.count_given(context.space) + max(context.guesses, 1)

    def _review(self, draws: Draws, context: Context, search: Phased) -> Phased:
        """All that need not be done in every generation, if `context.running`."""
        agenda, turn, context = search.memory, search.memory.turn, search.memory.inform(context)
        due, evolves = jnp.asarray(context.running), turn.evolves
        evolution, sampled = self._evolution(context, agenda), agenda.sampled
        evolved = evolution.review(context.replace(running=due & evolves), search.inner)
        is_alone = self.de_only | (self.noisy & agenda.standings.is_rough)
        over = first_that_holds(
            (evolves & is_alone, search.inner.memory.over),  # a rule gets to see it as it ended
            (evolves, evolution.has_ended(context, evolved)),
            (agenda.is_opening | self.de_only, False),
            (turn.samples, agenda.sampling.has_ended(context, sampled) | is_alone),
            otherwise=agenda.sweep.has_ended(context, agenda.swept),
        )
        if sampled.cohort is None:  # or else it is done, since the model needs the present shape
            reshape = functools.partial(sampled.strategy.update_shape, self.period)
            strategy = self._only("strategy", due & turn.samples, reshape, sampled.strategy)
            agenda = agenda.replace(sampled=sampled.replace(strategy=strategy))
        opens = due & ~evolves & (self.de_only | (agenda.is_opening & search.is_evaluated))
        open_ = functools.partial(self._open, draws, context, evolved, agenda)
        agenda = self._only("opening", opens, open_, agenda)
        is_opening = agenda.is_opening & ~(due & search.is_evaluated)
        after = Phased(evolved, agenda.replace(is_opening=is_opening))
        over |= agenda.is_stale(context) & ~agenda.is_opening
        begin_next = functools.partial(self._begin_next, draws, context, after, is_alone)
        return self._only("next", due & over, begin_next, after)

    def _open(self, draws: Draws, context: Context, first: Watched, agenda: Agenda) -> Agenda:
        """With the search that an initial population calls for. A plateau is left to DE."""
        schedule, turn, guesses = self._schedule(context), agenda.turn, self._guesses(context)
        as_de = schedule.as_evolution(turn, first.size, agenda.standings)
        if self.de_only:
            return agenda.replace(turn=as_de)
        rows = slice(max(schedule.rows // GROWTH, schedule.fewest, guesses))  # the rest are dead
        x, fitness = index_leaves((first.members.x, first.fitness), rows)
        center, step, is_warm, is_flat = opening(context, x, fitness, first.size, guesses)
        is_first, probing = context.restarts == 0, is_warm & (not self.noisy)
        local = turn.leader.x, step * 10 ** draws.uniform((), -1.5, 0)
        center, step = where(~is_first & (turn.size == 1), local, (center, step))
        if self.step_size is not None:
            step, probing = jnp.where(is_first, self.step_size, step), probing & ~is_first
        sampled = agenda.sampling.start(draws, context, center, step, probing)
        evolves = is_flat | (agenda.standings.is_rough & ~(is_warm & is_first))
        return agenda.replace(turn=where(evolves, as_de, turn), sampled=sampled)

    def _begin_next(self, draws: Draws, context: Context, search: Phased, is_alone: Bool) -> Phased:
        """Enter the turn that is over in the standings, and begin the next."""
        agenda, last, schedule = search.memory, search.memory.turn, self._schedule(context)
        old, before, is_better = agenda.sampled, agenda.standings, last.is_ahead
        stays = before.is_paused & (last.sweeps | ~is_better) & (not self.noisy)
        pauses = agenda.sampling.is_paused(context, old) & ~before.is_rough
        standings = before.include(context, last).replace(
            is_paused=jnp.where(last.samples, pauses, stays),
            is_quiet=before.is_quiet | (last.samples & old.trend.is_quiet),
        )
        is_outpaced = last.sweeps & agenda.sweep.is_faster(context)
        ending = Ending(is_outpaced, old.trend.is_blind, is_alone | agenda.is_stale(context))
        turn = schedule.next(last, ending, standings)
        standings = standings.replace(restarts=standings.restarts + turn.explores)
        sampling, example = agenda.sampling.replace(turn=turn), search.best.outcome
        new = Agenda.of(draws, context, example, sampling, standings)
        moves = last.sweeps & (agenda.swept.jumped > last.began)
        moves |= self.noisy & ~is_better & last.explores
        new = new.replace(sampled=sampling.resume(old, new.sampled, standings.is_paused, moves))

        members = jnp.clip(turn.size + 0.5, schedule.fewest, schedule.rows).astype(jnp.int32)
        room = jnp.where(turn.evolves, members, schedule.opening)
        context = new.inform(context).replace(room=room)
        fresh = self._evolution(context, new).begin(draws, context, example, None)
        if self.algorithm.start is uniform and not self.de_only:  # see `propose`
            fresh = fresh.with_members(fresh.members.replace(x=search.members.x))
        fresh = where(turn.explores, keep_archives(fresh, search.inner), search.inner)
        leader = turn.leader.replace(fitness=turn.leader.fitness.only(~turn.explores))
        return Phased(fresh, new.replace(turn=turn.replace(leader=leader)))

    def _only(self, name: str, due: Array, compute: Callable[[], T], otherwise: T) -> T:
        """A phase's work, which a batch is spared if none of its trials is in that phase."""
        if placement.is_on_gpu() and self.period > 1:  # it takes fewer kernels than a branch
            return where(due, compute(), otherwise)
        with jax.named_scope(name):  # for profiles
            return rarely(due, compute, otherwise)
