"""Searches of several kinds in turn. docs/adaptive.md says when each is used, and why."""

import functools
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto import sweep, turns
from jaxde.algorithms.auto.agenda import Agenda, Scheduled
from jaxde.algorithms.auto.model import Seen
from jaxde.algorithms.auto.schedule import Ended, Found, Schedule, Stage, Standings
from jaxde.algorithms.auto.strategy import RANKED_LEAST, Cohort, Strategy
from jaxde.algorithms.auto.trend import Trend
from jaxde.algorithms.de import DE
from jaxde.algorithms.wrappers.base import Wrapper
from jaxde.algorithms.wrappers.restarts import has_ended
from jaxde.core import Context, Draws, Members, Outcome, Proposal, Rule, Search
from jaxde.core.rule import idle_generations
from jaxde.outcome import violation
from jaxde.pytree import KW_ONLY, rarely, static, take, where
from jaxde.space.layout import real_coordinates
from jaxde.types import PyTree

_DE_TESTS = 12  # generations between two tests for the end of a DE
_POLISH_STEP = 0.02  # in widths of the box


class Portfolio(Wrapper[Scheduled]):
    """Evolution strategies, sweeps and a DE, each sized for its share of the budget.

    The DE keeps the members throughout: the others' candidates take the place of its own.

    Attributes:
        algorithm: The DE, with the width of a generation.
        when: Ends a small DE that gets nowhere.
        small: The members of such a one.
        modelled, noisy: Whether the strategies consult a model, and whether costs vary by chance.
        de_only: For candidates that come back in any order, which the others cannot take.
    """

    when: Rule
    _: KW_ONLY
    small: int = static()
    modelled: bool = static()
    noisy: bool = static()
    de_only: bool = static(default=False)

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
        z = agenda.strategy.samples(draws, agenda.width)
        jumps = sweep.jumps(box, agenda.leader.x, agenda.joined, search.made, agenda.width)
        x = jnp.where(agenda.turn.samples, agenda.strategy.points(box, z), jumps)
        is_own = (agenda.turn.stage == Stage.EVOLUTION) | ~search.is_evaluated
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
        schedule = self._schedule(context := _within(context, agenda))
        if self.de_only:
            turn, is_own = agenda.turn, agenda.turn.stage == Stage.EVOLUTION
            turn = where(is_own, turn, schedule.as_evolution(turn, search.size))
            agenda = agenda.replace(turn=turn)
        evolves = agenda.turn.stage == Stage.EVOLUTION
        room = jnp.where(evolves, schedule.members(agenda.turn), search.size)
        for_de = context.replace(room=room, running=context.running & evolves)
        own = proposal.replace(notes=notes)
        inner = self.algorithm.update(draws, for_de, search.inner, own, outcome)

        best = Found(take(told.fitness, row := told.fitness.best()[None]), take(told.x, row[0]))
        is_averaged = self.noisy & agenda.over & agenda.turn.samples
        after = agenda.replace(
            leader=where(best.beats(agenda.leader) & ~is_averaged, best, agenda.leader),
            is_rough=agenda.is_rough | (violation(outcome) > 0).any() | self.de_only,
            seen=None if agenda.seen is None else agenda.seen.including(told.x, told.cost),
        )
        after = self._evolved(for_de, after, search.inner, inner)
        if not self.de_only:
            goes_on = context.running & search.is_evaluated & ~agenda.over
            sampled = functools.partial(turns.sampled, draws, schedule, agenda, after, z, told)
            after = rarely(goes_on & agenda.turn.samples, sampled, after)
            swept = turns.swept(context, agenda, after, told)
            after = where(goes_on & (agenda.turn.stage == Stage.SWEEP), swept, after)
            opens = context.running & inner.is_evaluated & ~search.is_evaluated & ~evolves
            opening = draws, schedule, after, inner, self._given(context)
            after = rarely(opens, lambda: turns.opened(*opening), after)

        search = Scheduled(inner, after)
        # In a large batch some trial would start anew in every generation, and all pay for it.
        every = 4 if RANKED_LEAST <= schedule.width <= 64 and not self.modelled else 1
        due = after.over & context.is_due(every)
        if self.de_only:  # a stopping rule gets to see it as it ended
            due = agenda.over & context.running
        return rarely(due, lambda: self._next(draws, schedule, search, outcome), search)

    def recommended(self, search: Scheduled) -> tuple[Array, Array] | None:
        agenda = search.memory
        is_ahead = agenda.leader.beats(agenda.standings.record) & search.is_evaluated
        is_ahead |= (agenda.turn.stage == Stage.POLISH) | (agenda.restarts == 0)
        x = jnp.where(is_ahead, agenda.leader.x, agenda.standings.record.x)
        return (x, ~agenda.is_rough) if self.noisy else None

    def asynchronous(self) -> "Portfolio":
        return self.replace(algorithm=self.algorithm.asynchronous(), de_only=True)

    def _is_de_only(self, agenda: Agenda) -> Array:
        return (agenda.is_rough & self.noisy) | self.de_only

    def _given(self, context: Context) -> int:
        return cast(DE, self.algorithm).given(context.space)

    def _schedule(self, context: Context) -> Schedule:
        sizes = self.sizes(context.space.dimension)
        return Schedule(context, sizes.width, self.small, sizes.rows, self.modelled, self.noisy)

    def _evolved(self, context: Context, agenda: Agenda, before: Search, after: Search) -> Agenda:
        """After a generation of the DE, if `context.running` says that it was one."""
        whole = context.running & jnp.asarray(context.is_last_turn)
        idle = jnp.where(whole, idle_generations(agenda.idle, after), agenda.idle)

        def tested() -> tuple[PyTree, Array]:
            watch, crawls = self.when.check(agenda.watch, context, before, after)
            record = take(agenda.standings.record.fitness, jnp.int32(0))
            return watch, has_ended(context.box, after, idle, record) | (crawls & agenda.is_rough)

        is_due = whole & (context.generation % _DE_TESTS == 0)
        watch, over = rarely(is_due, tested, (agenda.watch, jnp.bool_(False)))
        over |= whole & (agenda.turn.left(context) <= 0) & ~self._is_de_only(agenda)
        over = agenda.over | (over & after.is_evaluated)
        return agenda.replace(idle=idle, watch=watch, over=over)

    def _next(
        self, draws: Draws, schedule: Schedule, search: Scheduled, example: Outcome
    ) -> Scheduled:
        """Enter the turn that is over in the standings, and begin the next."""
        agenda, context = search.memory, schedule.context
        turn, earlier, leader = agenda.turn, agenda.standings.record, agenda.leader
        standings = agenda.standings.including(context, turn, leader)
        is_better = leader.beats(earlier)
        if self.noisy:  # the later estimate is the surer one
            standings = standings.replace(record=where(turn.explores, standings.record, leader))
        swept, evolved = turn.stage == Stage.SWEEP, turn.stage == Stage.EVOLUTION
        has_moved = ~leader.is_near(earlier, context.box) | (agenda.restarts == 0)
        is_ahead = jnp.where(turn.samples, is_better, swept | ~is_better)
        ending = Ended(
            turn.stage,
            is_new=jnp.where(swept, agenda.jumped > turn.began, is_better & has_moved),
            is_cut=evolved & is_better & (turn.left(context) <= 0),
            is_paused=agenda.is_paused & (turn.samples if self.noisy else is_ahead),
            is_outpaced=swept & turns.outpaces(context, agenda),
            is_blind=agenda.trend.is_blind,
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
        fresh = self.algorithm.begin(draws, context.replace(room=room), example, None)
        agenda = agenda.replace(
            standings=standings,
            leader=where(turn.explores, _leader_of(fresh), record),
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
