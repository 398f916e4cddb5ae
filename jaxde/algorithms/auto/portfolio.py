"""Searches of several kinds in turn. docs/reference/auto.md says when each is used, and why."""

import functools
from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto import turns
from jaxde.algorithms.auto.evolution import ReviewedDE
from jaxde.algorithms.auto.schedule import (
    Agenda,
    Ended,
    Found,
    Schedule,
    Scheduled,
    Stage,
    Standings,
)
from jaxde.algorithms.auto.strategy import (
    RANKED_LEAST,
    Cohort,
    Seen,
    Strategy,
    Trend,
    nearly_normal,
)
from jaxde.algorithms.wrappers.base import Wrapper
from jaxde.algorithms.wrappers.restarts import has_ended
from jaxde.core import Context, Draws, Members, Outcome, Population, Proposal, Rule, Search
from jaxde.core.algorithm import Reviews
from jaxde.core.rule import idle_generations
from jaxde.operators.mutation import keeping_archives
from jaxde.outcome import violation
from jaxde.pytree import KW_ONLY, rarely, sliced, static, take, where
from jaxde.space.layout import real_coordinates
from jaxde.types import PyTree, T
from jaxde.vectorized import as_matrices

_DE_TESTS = 12  # generations between two tests for the end of a DE, and two turns of its axes
_POLISH_STEP = 0.02  # as a fraction of each range


class Portfolio(Wrapper[Scheduled]):
    """Evolution strategies, sweeps and a DE, each sized for its fraction of the budget.

    The DE keeps the members throughout: the others' candidates take the place of its own.

    Attributes:
        algorithm: The DE, with the width of a generation.
        when: Ends a small DE that gets nowhere.
        small: The members of such a one.
        modelled, noisy: Whether the strategies consult a model, and whether costs vary by chance.
        period: Generations between two reviews, at which alone a turn can end.
        de_only: For candidates that come back in any order, which the others cannot take.
        unreviewed: Whether `update` leaves the reviews to the loop.
    """

    when: Rule
    _: KW_ONLY
    small: int = static()
    modelled: bool = static()
    noisy: bool = static()
    period: int = static()
    de_only: bool = static(default=False)
    unreviewed: bool = static(default=False)

    def begin(
        self, draws: Draws, context: Context, example: Outcome, x0: Array | None
    ) -> Scheduled:
        schedule, dimension = self._schedule(context), context.space.dimension
        room = schedule.opening
        if given := self._given(context):
            room = jnp.maximum(room, given + (x0 is not None))
        inner = self.algorithm.begin(draws, context.replace(room=room), example, x0)
        nothing, no, zero = _leader_of(inner), jnp.bool_(False), jnp.int32(0)
        cohort = None
        if self.modelled or schedule.width < RANKED_LEAST:
            cohort = Cohort.blank(schedule.width, dimension, nothing.fitness, self.modelled)
        agenda = Agenda(
            restarts=zero,
            turn=schedule.first(),
            standings=Standings.blank(nothing),
            leader=nothing,
            is_opening=~no,
            over=no,
            is_rough=jnp.bool_(len(real_coordinates(context.space)) < dimension),
            is_quiet=no,
            is_paused=no,
            strategy=Strategy.blank(context.box, cohort, self.noisy),
            trend=Trend.blank(),
            noise=jnp.zeros(()),
            joined=nothing.x,
            jumped=zero,
            idle=zero,
            watch=self.when.init(context, inner),
            seen=Seen.blank(dimension) if self.modelled else None,
            width=schedule.width,
            noisy=self.noisy,
        )
        return Scheduled(inner, agenda)

    def propose(self, draws: Draws, context: Context, search: Scheduled) -> Proposal:
        agenda, box = search.memory, context.box
        own = self.algorithm.propose(draws, _within(context, agenda), search.inner)
        if self.de_only:
            return own.replace(notes=(own.notes, None))
        unit = draws.uniform(own.x.size)
        unit, drawn = as_matrices((unit, nearly_normal(unit)), own.x.shape)
        z = agenda.strategy.samples(drawn)
        jumps = turns.jumps(box, agenda.leader.x, agenda.joined, search.made, agenda.width)
        x = jnp.where(agenda.turn.samples, agenda.strategy.normal.points(z), jumps)
        is_own = (agenda.turn.stage == Stage.EVOLUTION) | agenda.is_opening
        if self._de.draws_anew:
            anew = box.start_low[None] + unit * box.width[None]
            is_new = ~search.is_evaluated & (agenda.restarts > 0)
            x, is_own = jnp.where(is_new, anew, x), is_own & ~is_new
        x = box.clip(x)
        return Proposal(jnp.where(is_own | ~jnp.isfinite(x), own.x, x), None, (own.notes, z))

    def update(
        self,
        draws: Draws,
        context: Context,
        search: Scheduled,
        proposal: Proposal,
        outcome: Outcome,
    ) -> Scheduled:
        agenda, (notes, z), told = search.memory, proposal.notes, Members(proposal.x, outcome)
        for_review = draws.branch(0)
        schedule = self._schedule(within := _within(context, agenda))
        own = proposal.replace(notes=notes)
        inner = self.algorithm.update(draws, within, search.inner, own, outcome)
        best = Found(take(told.fitness, row := told.fitness.best()[None]), take(told.x, row[0]))
        is_averaged = self.noisy & agenda.over & agenda.turn.samples
        after = agenda.replace(
            leader=where(best.beats(agenda.leader) & ~is_averaged, best, agenda.leader),
            is_rough=agenda.is_rough | (violation(outcome) > 0).any() | self.de_only,
            idle=jnp.where(context.is_last_turn, idle_generations(agenda.idle, inner), agenda.idle),
            seen=None if agenda.seen is None else agenda.seen.including(told.x, told.cost),
        )
        if not self.de_only:
            goes_on = context.running & ~agenda.is_opening & ~agenda.over
            sampled = functools.partial(turns.sampled, draws, schedule, agenda, after, z, told)
            after = self._if(goes_on & agenda.turn.samples, sampled, after)
            swept = turns.swept(within, agenda, after, told)
            after = where(goes_on & (agenda.turn.stage == Stage.SWEEP), swept, after)
        if context.tally is not None:
            after = turns.past_repeats(context.tally, after)
        search = Scheduled(inner, after)
        if self.unreviewed:
            return search
        due = ((context.generation + 1) % self.period == 0) & context.is_last_turn
        at_review = context.replace(running=(due := due & context.running))
        return rarely(due, lambda: self._review(for_review, at_review, search), search)

    def reviews(self) -> Reviews[Scheduled] | None:
        return Reviews(self.period, self.replace(unreviewed=True), self._review)

    def at_rest(self, before: Scheduled, after: Scheduled) -> Scheduled:
        return keeping_archives(before, after).with_members(after.members)

    def recommended(self, search: Scheduled) -> tuple[Array, Array] | None:
        agenda = search.memory
        is_ahead = agenda.leader.beats(agenda.standings.record) & search.is_evaluated
        is_ahead |= (agenda.turn.stage == Stage.POLISH) | (agenda.restarts == 0)
        x = jnp.where(is_ahead, agenda.leader.x, agenda.standings.record.x)
        return (x, ~agenda.is_rough) if self.noisy else None

    def asynchronous(self) -> "Portfolio":
        return self.replace(algorithm=self.algorithm.asynchronous(), de_only=True, period=1)

    @property
    def _de(self) -> ReviewedDE:
        return cast(ReviewedDE, self.algorithm)

    def _if(self, due: Array, compute: Callable[[], T], otherwise: T) -> T:
        """A branch copies each array that it passes by. Only a model or a sort costs more."""
        if self.period == 1:
            return rarely(due, compute, otherwise)
        return where(due, compute(), otherwise)

    def _is_de_only(self, agenda: Agenda) -> Array:
        return (agenda.is_rough & self.noisy) | self.de_only

    def _given(self, context: Context) -> int:
        return self._de.given(context.space) + max(context.guesses - 1, 0)

    def _schedule(self, context: Context) -> Schedule:
        sizes = self.sizes(context.space.dimension)
        return Schedule(context, sizes.width, self.small, sizes.rows, self.modelled, self.noisy)

    def _review(self, draws: Draws, context: Context, search: Scheduled) -> Scheduled:
        """All that need not be done in every generation, if `context.running`."""
        agenda, due = search.memory, jnp.asarray(context.running)
        schedule = self._schedule(context := _within(context, agenda))
        evolves = agenda.turn.stage == Stage.EVOLUTION
        opens = due & agenda.is_opening & search.is_evaluated & ~evolves
        if self.de_only:
            turn = schedule.as_evolution(agenda.turn, search.size)
            agenda = agenda.replace(turn=where(due & ~evolves, turn, agenda.turn))
        else:
            strategy = where(due, agenda.strategy.reshaped(self.period), agenda.strategy)
            agenda = agenda.replace(strategy=strategy)
            agenda = turns.opened(draws, schedule, agenda, search, self._given(context), opens)
        agenda = agenda.replace(is_opening=agenda.is_opening & ~(due & search.is_evaluated))
        after = self._evolved(schedule, due & evolves, Scheduled(search.inner, agenda))
        # Where only the DE runs, a stopping rule gets to see it as it ended.
        over = agenda.over if self.de_only else after.memory.over
        return self._if(due & over, lambda: self._next(draws, schedule, after), after)

    def _evolved(self, schedule: Schedule, due: Array, search: Scheduled) -> Scheduled:
        """The review of the DE."""
        agenda, context = search.memory, schedule.context.replace(running=due)
        inner = cast(Population, search.inner)
        inner = self._de.shrunk(context, inner, schedule.members(agenda.turn))

        def tested() -> tuple[tuple, PyTree, Array]:
            watch, crawls = self.when.check(agenda.watch, context, inner, inner)
            record = take(agenda.standings.record.fitness, jnp.int32(0))
            over = has_ended(context.box, inner, agenda.idle, record) | (crawls & agenda.is_rough)
            return self._de.turned(context, inner), watch, over

        due &= inner.is_evaluated
        is_due = due & ((context.generation + 1) % _DE_TESTS == 0)
        memory, watch, over = rarely(is_due, tested, (inner.memory, agenda.watch, jnp.bool_(False)))
        over |= due & (agenda.turn.left(context) <= 0) & ~self._is_de_only(agenda)
        agenda = agenda.replace(watch=watch, over=agenda.over | over)
        return Scheduled(inner.replace(memory=memory), agenda)

    def _next(self, draws: Draws, schedule: Schedule, search: Scheduled) -> Scheduled:
        """Enter the turn that is over in the standings, and begin the next."""
        agenda, context = search.memory, schedule.context
        turn, earlier, leader = agenda.turn, agenda.standings.record, agenda.leader
        standings = agenda.standings.including(context, turn, leader)
        is_better = leader.beats(earlier)
        if self.noisy:  # the later estimate is the surer one
            standings = standings.replace(record=where(turn.explores, standings.record, leader))
        swept, evolved = turn.stage == Stage.SWEEP, turn.stage == Stage.EVOLUTION
        has_moved = ~leader.is_near(earlier, context) | (agenda.restarts == 0)
        is_ahead = jnp.where(turn.samples, is_better, swept | ~is_better)
        ending = Ended(
            turn.stage,
            is_new=jnp.where(swept, agenda.jumped > turn.began, is_better & has_moved),
            is_cut=evolved & is_better & (turn.left(context) <= 0),
            is_paused=agenda.is_paused & (turn.samples if self.noisy else is_ahead),
            is_outpaced=swept & turns.outpaces(context, agenda),
            is_blind=agenda.trend.is_blind,
            is_stale=False if context.tally is None else turns.is_stale(context.tally, agenda),
            is_quiet=agenda.is_quiet | (turn.samples & agenda.trend.is_quiet),
        )
        turn = schedule.next(turn, ending, standings, agenda.is_rough, self._is_de_only(agenda))

        record, old = standings.record, agenda.strategy
        noise = jnp.where(agenda.noise > 0, agenda.noise, agenda.trend.spread)
        holds = ending.is_paused & (turn.stage == Stage.POLISH) & ~ending.is_blind
        moves = (swept & ending.is_new) | (self.noisy & ~is_better & agenda.turn.explores)
        resumed = old.replace(normal=where(moves, old.normal.replace(mean=record.x), old.normal))
        polish = old.restarted(draws, record.x, _POLISH_STEP * context.box.width, not self.noisy)
        agenda = agenda.replace(turn=turn, restarts=agenda.restarts + turn.explores)
        evolves = turn.stage == Stage.EVOLUTION
        room = jnp.where(evolves, schedule.members(turn), schedule.opening)
        context = _within(context, agenda)
        inner, example = cast(Population, search.inner), sliced(search.members.outcome, slice(1))
        fresh = self._de.restarted(draws, context.replace(room=room), inner, example)
        agenda = agenda.replace(
            standings=standings,
            leader=where(turn.explores, _leader_of(fresh), record),
            is_opening=turn.explores,
            over=jnp.bool_(False),
            is_quiet=ending.is_quiet,
            is_paused=ending.is_paused,
            strategy=where(ending.is_paused, resumed, polish),
            trend=Trend.blank().replace(pace=agenda.trend.pace, jitter=agenda.trend.jitter),
            noise=jnp.where(holds, noise, 0),
            joined=record.x,
            jumped=turn.began,
            idle=jnp.int32(0),
            watch=self.when.init(context, fresh),
        )
        return Scheduled(where(turn.explores, fresh, search.inner), agenda)


def _leader_of(search: Search) -> Found:
    return Found(take(search.members.fitness, jnp.zeros(1, jnp.int32)), search.members.x[0])


def _within(context: Context, agenda: Agenda) -> Context:
    return context.replace(restarts=agenda.restarts, began=agenda.turn.progress)
