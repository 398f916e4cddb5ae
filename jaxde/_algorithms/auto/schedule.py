"""What runs when. The budget is cut into three acts, so the trials of a batch keep in step:

    up to 35%    strategies, each larger than the last; if none could be, up to the first's end
    up to 90%    DE; up to 80% if a strategy waits to be resumed, and 95% if no other would fit
    the rest     strategies again

A search that finds a better basin is followed by a sweep. `Schedule.next_stage` has the rules.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.auto.evolution import GROWTH, began_small
from jaxde._algorithms.auto.phase import Found, Stage, Turn
from jaxde._algorithms.auto.sampling import lifetime
from jaxde._base.pytree import Record, first_that_holds, where
from jaxde._base.types import Bool, Int
from jaxde._core import Context

_ROUND = 10_000  # evaluations for each coordinate. A longer run has more rounds, each twice as long
# Fractions of a round:
_DE_OPENS, _DE_CLOSES, _DE_YIELDS = 0.35, 0.9, 0.8
_TURN, _PATIENCE = 0.15, 0.25  # after which a strategy pauses for a sweep, and for DE
_EARLY = 0.1  # in which strategies grow slowly
_RESERVE, _FOR_AVERAGING = 0.05, 0.35  # that DE leaves of a rough problem, and of a noisy one

_PASSES, _PASSES_LEAST = 200, 30  # over the first members, that a large and a small DE can afford
_DE_STRONG = 30  # coordinates, up to which DE is the best on rugged ground
_AGREEING = 3
_NOISY_BATCHES = 3  # the most in an update of a first strategy


class Standings(Record):
    """What the searches so far have come to."""

    restarts: Array  # how often there have been new members
    agreeing: Array  # how many have ended at the record
    differing: Array  # how many elsewhere
    swept: Array  # the evaluations of all sweeps
    batches: Array  # the size of the largest strategy
    lost: Array  # when a DE last ended with no better basin
    is_rough: Array  # the problem is discrete, or a constraint has been violated
    is_paused: Array  # the latest strategy is ahead, and has not finished
    is_quiet: Array  # one has found the noise too slight to mislead a sweep or a DE

    @classmethod
    def blank(cls, is_rough: Bool) -> Self:
        none, zero, no = jnp.int32(0), jnp.zeros(()), jnp.bool_(False)
        return cls(none, none, none, zero, zero + 1, zero, jnp.bool_(is_rough), no, no)

    @property
    def is_confirmed(self) -> Array:
        """Where there are several minima, it takes more to believe in one."""
        return self.agreeing >= _AGREEING + jnp.minimum(self.differing, 2)

    def include(self, context: Context, turn: Turn) -> Self:
        found, record = turn.leader.fitness, turn.record.fitness
        rounding = 16 * jnp.finfo(found.cost.dtype).eps * jnp.abs(found.cost[0])
        is_level = jnp.abs(turn.gap) <= rounding
        if found.violation is not None:
            is_level &= jnp.all(found.violation == record.violation)
        same = is_level | turn.is_at_record(context)
        is_new = turn.is_ahead & ~same
        return self.replace(
            agreeing=jnp.where(is_new, turn.explores, self.agreeing + (same & turn.explores)),
            differing=self.differing + jnp.where(is_new, self.agreeing, turn.explores & ~same),
            swept=self.swept + turn.sweeps * turn.used(context),
            batches=jnp.maximum((turn.stage == Stage.STRATEGY) * turn.size, self.batches),
            lost=jnp.where(turn.evolves & ~is_new, context.nfev, self.lost),
        )


class Ending(NamedTuple):
    """What the phases know of the end of a turn."""

    is_outpaced: Array  # it is a sweep that has gained faster than the paused strategy did
    is_blind: Array  # noise would hide whether another search is better
    needs_de: Bool  # no other phase can go on


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The turns that follow from the budget. All lengths are in evaluations."""

    context: Context
    width: int  # the candidates in a generation
    fewest: int  # the members of a DE
    rows: int
    modelled: bool
    noisy: bool

    def next_stage(self, last: Turn, ending: Ending, standings: Standings) -> Array:
        """The first rule that holds decides."""
        dimension, paused = self.context.space.dimension, standings.is_paused & (not self.noisy)
        is_new = last.is_ahead & ~last.is_at_record(self.context)
        has_news = jnp.where(last.stage == Stage.POLISH, paused, is_new & ~last.sweeps)
        is_cut = last.evolves & last.is_ahead & (last.left(self.context) <= 0)
        is_too_late = (self.left < self.lifetime / 2) & ~paused  # for another search

        # Where a large strategy fits, it takes over from a DE that has lost.
        room = jnp.where(self.now < self.at(_DE_OPENS), self.at(_DE_OPENS), self.at(1)) - self.now
        fits = room >= (3 if dimension <= _DE_STRONG else 0.5) * self.lifetime
        has_waited = (self.now >= self.at(_DE_OPENS)) & (standings.lost <= self.at(0))
        yields = self.now - standings.swept >= self.at(_PATIENCE)
        yields &= ending.is_outpaced | (dimension <= _DE_STRONG)
        is_de_due = jnp.where(paused, yields, has_waited | ~fits)
        needed = max(300 * dimension, 200 * self.width)  # or it would be cut off half way
        is_de_due &= jnp.minimum(self.left, 2 * self._left_of_de(paused)) > needed
        stage = first_that_holds(
            (is_cut | (last.sweeps & is_new & ~paused), Stage.POLISH),
            (has_news & (standings.swept < 0.15 * self.now + 100 * dimension), Stage.SWEEP),
            # The members of a search that has just confirmed the record stay, for the result.
            (standings.is_confirmed & last.explores, Stage.SWEEP),
            (is_too_late, jnp.where(last.sweeps, Stage.POLISH, Stage.SWEEP)),
            (standings.is_rough | is_de_due, Stage.EVOLUTION),
            (paused, Stage.POLISH),
            otherwise=Stage.STRATEGY,
        )
        if self.noisy:  # strategies alone unless the noise is slight, and at last one that averages
            is_long = (last.used(self.context) > _EARLY * self.horizon) & ~standings.is_quiet
            stays = standings.is_paused & (is_long | ending.is_blind | (last.stage == Stage.POLISH))
            stage = first_that_holds(
                (stays | (self.left < jnp.maximum(self.lifetime, self.horizon) / 2), Stage.POLISH),
                (standings.is_quiet & (stage != Stage.POLISH), stage),
                otherwise=Stage.STRATEGY,
            )
        return jnp.where(ending.needs_de, Stage.EVOLUTION.value, stage)

    def first(self, nothing: Found) -> Turn:
        allowed = self.left if self.modelled or self.noisy else self._turn
        size = jnp.clip(self.left // (self.width * 300.0), 1, _NOISY_BATCHES if self.noisy else 1)
        return self._begin(Stage.STRATEGY, allowed, size, nothing)

    def next(self, last: Turn, ending: Ending, standings: Standings) -> Turn:
        stage, now, left = self.next_stage(last, ending, standings), self.now, self.left
        is_late = now > self.at(_DE_OPENS) - self.lifetime / 2
        allowed = first_that_holds(
            (stage == Stage.STRATEGY, jnp.where(is_late, self.at(1), self.at(_DE_OPENS)) - now),
            (stage == Stage.EVOLUTION, jnp.where(ending.needs_de, left, self._for_de(standings))),
            (stage == Stage.SWEEP, jnp.maximum(self._turn, 0.3 * left)),
            otherwise=left if self.noisy else self._turn,
        )
        allowed = jnp.clip(allowed, self.width, left)

        growth = jnp.where(now < _EARLY * self.horizon, 3, 10)
        growth = jnp.where(standings.agreeing > standings.differing + 1, 1, growth)
        batches = jnp.clip(allowed // self.lifetime, 1, growth * standings.batches)
        is_small = is_late & (standings.restarts % 3 > 0)  # two in three, to try many basins
        is_scout = standings.is_rough & began_small(self.context.replace(began=self._progress))
        # A size beyond the rows keeps them all for longer, where no other search could do better.
        members = jnp.minimum(allowed / _PASSES, jnp.where(standings.is_rough, jnp.inf, self.rows))
        doubled = jnp.clip(left / (30.0 * self.width), 1, 2 * last.size)
        size = first_that_holds(
            (stage == Stage.EVOLUTION, jnp.maximum(members * ~is_scout, self.opening)),
            ((stage == Stage.STRATEGY) & ~is_small, batches),
            ((stage == Stage.POLISH) & self.noisy, doubled),
            otherwise=1,
        )
        # Under noise the later estimate of a basin is the surer one.
        is_ahead = last.is_ahead | (self.noisy & ~last.explores)
        return self._begin(stage, allowed, size, where(is_ahead, last.leader, last.record))

    def as_evolution(self, turn: Turn, members: Array, standings: Standings) -> Turn:
        """A turn whose initial population is to continue as a DE."""
        new = self._begin(Stage.EVOLUTION, self._for_de(standings), members, turn.record)
        return new.replace(progress=turn.progress, leader=turn.leader)

    def at(self, fraction: float | Array) -> Array:
        """The time in the present round."""
        start = self._round_start
        return start + fraction * jnp.minimum(start + self._round, self.now + self.left - start)

    @cached_property
    def now(self) -> Array:
        return self.context.nfev.astype(float)

    @cached_property
    def left(self) -> Array:
        """With no budget, always a round more."""
        context, budget = self.context, self.context.budget
        left = jnp.inf if context.has_budget else self.now + self._round
        if budget.evaluations is not None:
            left = (budget.evaluations - context.nfev).astype(float)
        if budget.generations is not None:
            each = float(context.turns * self.width)
            left = jnp.minimum(left, each * (budget.generations - context.generation))
        return jnp.maximum(left, 1)

    @cached_property
    def horizon(self) -> Array:
        return jnp.minimum(self.now + self.left, self._round)

    @property
    def lifetime(self) -> float:
        return lifetime(self.context.space.dimension, self.width, self.modelled)

    @cached_property
    def opening(self) -> Array:
        """The members of an initial population, but for a large DE's."""
        most = self.rows // GROWTH
        most = min(most, 2 * self.context.space.dimension + 2) if self.modelled else most
        affordable = (self.now + self.left) / (5 if self.modelled else _PASSES_LEAST)
        return jnp.clip(jnp.minimum(affordable, most), self.fewest, self.rows).astype(jnp.int32)

    def _begin(self, stage: Int, allowed: Array, size: Array, record: Found) -> Turn:
        spare = jnp.minimum(self.left - allowed, self._reserve) * (stage == Stage.EVOLUTION)
        place = jnp.int32(stage), self.context.nfev, self._progress
        return Turn(*place, allowed, spare, size.astype(float), record, record, jnp.bool_(False))

    def _left_of_de(self, paused: Array) -> Array:
        is_of_use = self.at(1) - self.at(_DE_CLOSES) >= 2 * self.lifetime  # the last act
        closes = jnp.where(is_of_use, _DE_CLOSES, 1 - _RESERVE)
        return self.at(jnp.where(paused, _DE_YIELDS, closes)) - self.now

    def _for_de(self, standings: Standings) -> Array:
        in_its_act = jnp.maximum(self._left_of_de(standings.is_paused), 100.0 * self.width)
        all_but_reserve = self.left - self._reserve
        return jnp.minimum(jnp.where(standings.is_rough, jnp.inf, in_its_act), all_but_reserve)

    @cached_property
    def _progress(self) -> Array:
        return self.context.progress if self.context.has_budget else jnp.zeros(())

    @property
    def _round(self) -> float:
        return float(max(_ROUND * self.context.space.dimension, 1000 * self.width))

    @cached_property
    def _round_start(self) -> Array:
        return self._round * (jnp.exp2(jnp.floor(jnp.log2(self.now / self._round + 1))) - 1)

    @cached_property
    def _turn(self) -> Array:
        return jnp.maximum(_TURN * self.horizon, 60.0 * self.width)

    @cached_property
    def _reserve(self) -> Array:
        share = _FOR_AVERAGING if self.noisy else _RESERVE
        return jnp.minimum(share * self.horizon, self.left / 2)
