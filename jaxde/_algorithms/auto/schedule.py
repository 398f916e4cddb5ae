"""Which search comes next, how large it is, and how long it may take; and the memory for that."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.auto.evolution import FEWEST, began_small
from jaxde._algorithms.auto.strategy import Seen, Strategy, Trend
from jaxde._base.pytree import Record, static, where
from jaxde._base.types import Bool, Int, PyTree
from jaxde._core import Context, Fitness, Nested
from jaxde._core.rule import is_same_place

_HORIZON = 10_000  # evaluations for each coordinate; a longer run begins as one of this length
# Fractions of the horizon:
_TURN = 0.15  # after which a sweep may show that it is faster
_EARLY = 0.1  # in which strategies grow slowly
_DE_FROM = 0.25  # that the strategies have before DE has any
_STRATEGIES = 0.35  # by which the last of those is to end
_RESERVE = 0.05  # that a DE leaves for a polish
_FOR_AVERAGING = 0.35  # the same under noise

_PASSES, _PASSES_LEAST = 200, 30  # over the first members, that a large and a small DE can afford
_DE_STRONG = 30  # coordinates, up to which DE is the best on rugged ground
_AGREEING = 3
_NOISY_BATCHES = 3  # the most in an update of a first strategy


class Stage(enum.IntEnum):
    """The first two start from new members, and the others from the best point so far."""

    STRATEGY, EVOLUTION, SWEEP, POLISH = range(4)


class Found(Record):
    """A point, and its fitness as a single row."""

    fitness: Fitness
    x: Array

    def beats(self, other: "Found") -> Array:
        return self.fitness.beats(other.fitness)[0]

    def above(self, other: "Found") -> Array:
        return (self.fitness.cost - other.fitness.cost)[0]

    def is_near(self, other: "Found", context: Context) -> Array:
        return is_same_place(context, self.x, other.x)


class Turn(Record):
    """The search in hand."""

    stage: Array
    began: Array  # the evaluations that were spent before it
    progress: Array  # the same, as a fraction of the budget
    allowed: Array  # the evaluations that it may take
    size: Array  # the first members of a DE, or the generations in one update of a strategy

    @property
    def explores(self) -> Array:
        return self.stage <= Stage.EVOLUTION

    @property
    def samples(self) -> Array:
        """Whether it is an evolution strategy's."""
        return (self.stage == Stage.STRATEGY) | (self.stage == Stage.POLISH)

    def used(self, context: Context) -> Array:
        return (context.nfev - self.began).astype(float)

    def left(self, context: Context) -> Array:
        return self.allowed - self.used(context)


class Standings(Record):
    """What the searches before it have come to."""

    record: Found  # the best that any has ended with
    holder: Array  # the stage that found its basin
    spent: Array  # the evaluations of each stage
    batches: Array  # the size of the largest strategy
    agreeing: Array  # how many have ended at the record
    differing: Array  # how many elsewhere

    @classmethod
    def blank(cls, nothing: Found) -> Self:
        none = jnp.int32(0)
        return cls(nothing, none, jnp.zeros(len(Stage)), jnp.ones(()), none, none)

    @property
    def is_confirmed(self) -> Array:
        """Where there are several minima, it takes more to believe in one."""
        return self.agreeing >= _AGREEING + jnp.minimum(self.differing, 2)

    def include(self, context: Context, turn: Turn, found: Found) -> Self:
        record, better = self.record, found.beats(self.record)
        rounding = 16 * jnp.finfo(found.x.dtype).eps * jnp.abs(found.fitness.cost[0])
        is_level = jnp.abs(found.above(record)) <= rounding
        if found.fitness.violation is not None:
            is_level &= jnp.all(found.fitness.violation == record.fitness.violation)
        is_first = self.spent.sum() == 0
        same = (is_level | found.is_near(record, context)) & ~is_first
        is_new, is_strategy = better & ~same, turn.stage == Stage.STRATEGY
        others = jnp.where(is_new, self.agreeing, turn.explores & ~same)
        return type(self)(
            where(better, found, record),
            jnp.where(is_new & turn.explores, turn.stage, self.holder),
            self.spent + (jnp.arange(len(Stage)) == turn.stage) * turn.used(context),
            jnp.where(is_strategy, jnp.maximum(turn.size, self.batches), self.batches),
            jnp.where(is_new, jnp.int32(turn.explores), self.agreeing + (same & turn.explores)),
            self.differing + others,
        )


@dataclasses.dataclass(frozen=True)
class Ending:
    """How a search has ended."""

    stage: Array
    is_new: Array  # it has found a better basin, or for a sweep made a long jump
    is_cut: Array  # it is a DE that was still ahead when its time was up
    is_paused: Array  # a strategy was paused, and can resume
    is_outpaced: Array  # a sweep has gained faster than that strategy did
    is_blind: Array  # noise would hide whether another search is better
    is_quiet: Array  # it is so slight that single costs can be compared
    is_stale: Bool  # its candidates have long cost no call, so that new members are needed


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The sizes that follow from the budget."""

    context: Context
    width: int  # the candidates in a generation
    small: int  # the members of a small DE
    rows: int  # those of the largest
    modelled: bool
    noisy: bool

    @property
    def now(self) -> Array:
        return self.context.nfev.astype(float)

    @property
    def left(self) -> Array:
        """Evaluations. With no budget, always as many again."""
        context, budget = self.context, self.context.budget
        limits = [] if context.has_budget else [jnp.maximum(self.now, self._longest)]
        if budget.evaluations is not None:
            limits.append((budget.evaluations - context.nfev).astype(float))
        if budget.generations is not None:
            each = jnp.maximum(self.now / (context.generation + 1), self.width)
            limits.append(each * (budget.generations - context.generation))
        return jnp.maximum(jnp.minimum(limits[0], limits[-1]), 1)

    @property
    def horizon(self) -> Array:
        return jnp.minimum(self.now + self.left, self._longest)

    @property
    def lifetime(self) -> float:
        """About how many evaluations a strategy needs, for each generation in its updates."""
        generations = 120 + 15 * self.context.space.dimension
        return float(generations * (max(self.width // 4, 1) if self.modelled else self.width))

    @property
    def opening(self) -> Array:
        """The members of an initial population, but for a large DE's."""
        if self.context.budget.evaluations is None:
            return self._members(self.small)
        most = 2 * self.context.space.dimension + 2 if self.modelled else self.small
        passes = 5 if self.modelled else _PASSES_LEAST
        return self._members(jnp.minimum((self.now + self.left) / passes, min(most, self.small)))

    def first(self) -> Turn:
        allowed = self.left if self.modelled or self.noisy else self._turn
        batches = jnp.clip(self.left / (self.width * 300.0), 1, _NOISY_BATCHES) if self.noisy else 1
        return self._begin(Stage.STRATEGY, allowed, jnp.floor(batches))

    def as_evolution(self, turn: Turn, members: Array) -> Turn:
        """A turn whose initial population is to continue as a DE."""
        allowed = turn.used(self.context) + self.left - self._reserve
        stage = jnp.int32(Stage.EVOLUTION)
        return turn.replace(stage=stage, allowed=allowed, size=members.astype(float))

    def members(self, turn: Turn) -> Array:
        """Those of a DE, which fall so that it has converged when its time is up."""
        last = jnp.minimum(self._members(self.context.space.dimension), turn.size / 2)
        left = jnp.clip(turn.left(self.context) / turn.allowed, 0, 1)
        return self._members(last + left**2 * (turn.size - last) + 0.5)

    def batches(self, turn: Turn) -> Array:
        """Those in an update of a strategy, which fall likewise, unless there is noise."""
        most = turn.size if self.noisy else turn.left(self.context) / (0.3 * self.lifetime)
        return jnp.clip(most, 1, turn.size).astype(jnp.int32)

    def next(
        self, turn: Turn, ending: Ending, standings: Standings, is_rough: Bool, de_only: Bool
    ) -> Turn:
        """`is_rough` says that the problem is discrete or constrained, so that DE explores it."""
        settles = self._settles(turn, ending)
        if self.noisy:  # a polish is the last turn, and until then no strategy is taken up again
            ending = dataclasses.replace(ending, is_paused=jnp.bool_(False))
        stage = self._next_stage(ending, standings, is_rough)
        if self.noisy:
            stage = jnp.where(ending.is_quiet & (stage != Stage.POLISH), stage, Stage.STRATEGY)
            stage = jnp.where(settles, Stage.POLISH, stage)
        stage = jnp.where(de_only | ending.is_stale, Stage.EVOLUTION, stage)

        left, paused = self.left, ending.is_paused
        unspent = _STRATEGIES * self.horizon - standings.spent[Stage.STRATEGY]
        early = jnp.maximum(unspent, self._turn)
        late = jnp.maximum(self.now, self.horizon) / 2
        has_evolved = standings.spent[Stage.EVOLUTION] > 0
        allowed = {
            Stage.STRATEGY: jnp.where(has_evolved, late, early),
            Stage.EVOLUTION: left - jnp.where(paused, 0.3 * left, self._reserve * ~de_only),
            Stage.SWEEP: jnp.maximum(self._turn, 0.3 * left),
            Stage.POLISH: left if self.noisy else self._turn,
        }
        allowed = {name: jnp.clip(length, self.width, left) for name, length in allowed.items()}

        growth = jnp.where(self.now < _EARLY * self.horizon, 3, 10)
        growth = jnp.where(standings.agreeing > standings.differing + 1, 1, growth)
        batches = jnp.minimum(growth * standings.batches, allowed[Stage.STRATEGY] / self.lifetime)
        # After DE, two strategies in three are small, to try many basins.
        is_small = has_evolved & (self.context.restarts % 3 > 0)
        large = allowed[Stage.EVOLUTION] / _PASSES
        # A size beyond the rows keeps them all for longer, where no other search could do better.
        large = jnp.where(is_rough, large, jnp.minimum(large, self.rows))
        is_scout = is_rough & began_small(self.context.replace(began=self._progress))
        doubled = jnp.clip(left / (30.0 * self.width), 1, 2 * turn.size) if self.noisy else 1
        size: dict[Stage, Array | int] = {
            Stage.STRATEGY: jnp.where(is_small, 1, jnp.maximum(jnp.floor(batches), 1)),
            Stage.EVOLUTION: jnp.maximum(large * ~is_scout, self.opening),
            Stage.SWEEP: 1,
            Stage.POLISH: doubled,
        }
        cases = ([(stage == name, of[name]) for name in Stage] for of in (allowed, size))
        return self._begin(stage, *(_first_that_holds(one, 0) for one in cases))

    def _next_stage(self, ending: Ending, standings: Standings, is_rough: Bool) -> Array:
        dimension, spent, paused = self.context.space.dimension, standings.spent, ending.is_paused
        by_de, by_es = spent[Stage.EVOLUTION], spent[Stage.STRATEGY] + spent[Stage.POLISH]
        is_de_due = by_es >= _DE_FROM * self.horizon
        if dimension <= _DE_STRONG:  # it need not wait for a strategy that could be no larger
            is_de_due |= ~paused & (_STRATEGIES * self.horizon - by_es < 3 * self.lifetime)
        is_de_due &= by_de < by_es * jnp.where(standings.holder == Stage.EVOLUTION, 2, 0.7)
        is_de_due &= self.left > float(max(300 * dimension, 200 * self.width))
        is_de_due &= ~paused | ((ending.is_outpaced | (dimension <= _DE_STRONG)) & (by_de == 0))

        swept = ending.stage == Stage.SWEEP
        has_news = jnp.where(ending.stage == Stage.POLISH, paused, ending.is_new & ~swept)
        may_sweep = spent[Stage.SWEEP] < 0.15 * self.now + 100 * dimension
        is_late = self.left < self.lifetime / 2
        choices = [
            (ending.is_cut | (swept & ending.is_new & ~paused), Stage.POLISH),
            (has_news & may_sweep, Stage.SWEEP),
            # The members of a search that has just confirmed the record stay, for the result.
            (standings.is_confirmed & (ending.stage <= Stage.EVOLUTION), Stage.SWEEP),
            (is_late & ~paused, jnp.where(swept, Stage.POLISH, Stage.SWEEP)),
            (is_rough | is_de_due, Stage.EVOLUTION),
            (paused, Stage.POLISH),
        ]
        cases = [(when, jnp.int32(stage)) for when, stage in choices]
        return _first_that_holds(cases, Stage.STRATEGY.value)

    def _settles(self, turn: Turn, ending: Ending) -> Array:
        """Under noise: whether the rest of the budget goes to averaging in the best basin."""
        is_long = (turn.used(self.context) > _EARLY * self.horizon) & ~ending.is_quiet
        stays = ending.is_paused & (is_long | ending.is_blind | (ending.stage == Stage.POLISH))
        return stays | (self.left < jnp.maximum(self.lifetime / 2, self.horizon / 2))

    def _begin(self, stage: Int, allowed: Array, size: Array) -> Turn:
        place = jnp.int32(stage), self.context.nfev, self._progress
        return Turn(*place, jnp.asarray(allowed, float), jnp.asarray(size, float))

    def _members(self, wanted: Array | int) -> Array:
        return jnp.clip(wanted, max(self.width, FEWEST), self.rows).astype(jnp.int32)

    @property
    def _progress(self) -> Array:
        return self.context.progress if self.context.has_budget else jnp.zeros(())

    @property
    def _longest(self) -> float:
        return float(max(_HORIZON * self.context.space.dimension, 1000 * self.width))

    @property
    def _turn(self) -> Array:
        return jnp.maximum(_TURN * self.horizon, 60.0 * self.width)

    @property
    def _reserve(self) -> Array:
        share = _FOR_AVERAGING if self.noisy else _RESERVE
        return jnp.minimum(share * self.horizon, self.left / 2)


def _first_that_holds(cases: Sequence[tuple[Bool, Int]], otherwise: Int) -> Array:
    """As `jnp.select`, which takes two kernels of its own."""
    for holds, value in reversed(cases):
        otherwise = jnp.where(holds, value, otherwise)
    return jnp.asarray(otherwise)


class Agenda(Record):
    """What a `Portfolio` knows."""

    restarts: Array  # how often there have been new members
    turn: Turn
    standings: Standings
    leader: Found  # the best point of the turn; under noise, a strategy's mean and its level
    is_opening: Array  # its initial population has yet to decide what the turn is to be
    over: Array  # the turn has ended
    is_rough: Array  # the problem is discrete, or a constraint has been violated
    is_quiet: Array  # a strategy has found the noise too slight to mislead a sweep or a DE
    is_paused: Array  # the strategy had not finished when its latest turn ended
    strategy: Strategy
    trend: Trend
    noise: Array  # the spread of costs at which a noisy strategy stalled, once it averages; else 0
    joined: Array  # a sweep's latest gains, all at once
    jumped: Array  # the time of its latest long jump
    idle: Array  # a DE's generations without an improvement
    watch: PyTree  # the memory of `when`
    seen: Seen | None  # the points for the model, if there is one
    width: int = static()
    noisy: bool = static()

    @property
    def gap(self) -> Array:
        return self.leader.above(self.standings.record)


class Scheduled(Nested[Agenda]):
    """The search of a `Portfolio`. Its members are those of the DE, whoever made them."""

    @property
    def settled(self) -> Array:
        return self.memory.standings.is_confirmed & (~self.memory.turn.explores | self.memory.over)
