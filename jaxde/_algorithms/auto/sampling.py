"""The evolution strategy as a phase: with a test of its progress, a model, and care for noise."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.auto.model import Cohort, Seen, fit_quadratic
from jaxde._algorithms.auto.phase import Found, Phase, Stage
from jaxde._algorithms.maes import RANKED_LEAST, Strategy, draw_samples, usual_samples
from jaxde._base.outcome import fitness_of
from jaxde._base.pytree import Record, static, take, where
from jaxde._base.types import Bool, Scalar
from jaxde._core import Context, Draws, Fitness, Outcome, Proposal, Search

_POLISH_STEP = 0.02  # as a fraction of each range
_STALLS = 3  # after which a strategy ends; each of them cuts its step
_AVERAGED = 0.15  # under noise, the memory of the mean's average, as a fraction of the time so far
_MANY = 30  # coordinates, which under noise any but the least penalty would pull to the middle
_STALL = 0.3  # the least fall between two checks, in spreads of the costs
_LAG = 0.2  # the same, with the spread added, as a fraction of the gap to an earlier search
_HOPELESS = 0.01  # the same for the spread alone, at any time


class Trend(Record):
    """The costs of its latest generations, smoothed, and checked at intervals."""

    level: Array  # their median
    spread: Array  # how far the minimum is below it
    extent: Array  # the range of the very latest
    widest: Array  # the largest spread so far
    jitter: Array  # how far the median of a generation is from the level
    earlier: Array  # the level at the latest check
    age: Array  # the time since then, in intervals
    fall: Array  # that between the last two checks
    pace: Array  # the same for each evaluation
    stalls: Array  # how many checks have found too small a fall
    ties: Array  # generations in a row whose costs were all alike, and none better

    @classmethod
    def blank(cls) -> Self:
        unknown, zero, none = jnp.full((), jnp.inf, float), jnp.zeros(()), jnp.int32(0)
        smoothed = unknown, unknown, unknown, zero, unknown
        return cls(*smoothed, unknown, zero, unknown, zero, stalls=none, ties=none)

    @property
    def is_blind(self) -> Array:
        """Whether a shared key moves whole generations so far that levels cannot be compared."""
        return (self.jitter > 2 * self.spread) & (self.jitter > 0.1 * self.widest)

    @property
    def is_quiet(self) -> Array:
        """Whether what is left of the spread, which is noise, is little beside the landscape."""
        return jnp.maximum(self.spread, self.jitter) < 0.01 * self.widest

    def update(self, costs: Array, improved: Array, time: Array, span: Array) -> Self:
        """With the costs of a generation, in which the search's best has `improved` or not.

        Args:
            time: How much of an interval has passed.
            span: About how many evaluations an interval has.
        """
        middle, least, rate = median(costs), costs.min(), jnp.minimum(4 * time, 1)

        def smooth(old: Array, new: Array) -> Array:
            return jnp.where(jnp.isfinite(old), old + rate * (new - old), new)

        level, spread = smooth(self.level, middle), smooth(self.spread, middle - least)
        # The objective's own rounding errors may well take half of the digits.
        extent = costs.max() - least
        is_level = extent <= jnp.sqrt(jnp.finfo(costs.dtype).eps) * jnp.abs(least)
        is_tie = (is_level | jnp.isinf(least)) & ~improved
        ties = jnp.where(is_tie, self.ties + 1, 0)
        widest, jitter = jnp.fmax(self.widest, spread), smooth(self.jitter, jnp.abs(middle - level))
        now = self.replace(level=level, spread=spread, extent=extent, widest=widest, jitter=jitter)
        now, fall = now.replace(age=self.age + time, ties=ties), self.earlier - level
        pace = jnp.where(jnp.isfinite(fall), fall / span, self.pace)
        stalls = self.stalls + (fall <= _STALL * spread)
        checked = now.replace(earlier=level, age=jnp.zeros(()), fall=fall, pace=pace, stalls=stalls)
        return where(now.age >= 1, checked, now)

    def is_in_vain(self, gap: Array, patience: int) -> Array:
        """Whether it has levelled off, or will never close the `gap` to an earlier search."""
        lags = jnp.maximum(self.fall, 0) + self.spread < _LAG * gap
        return (self.ties >= patience) | lags | (self.extent < _HOPELESS * gap)


def median(costs: Array) -> Array:
    """One of the costs, so that infinite ones do no harm."""
    return jnp.where(Fitness(costs).ranks() == len(costs) // 2, costs, -jnp.inf).max()


def lifetime(dimension: int, width: int, modelled: bool) -> float:
    """About how many evaluations a strategy needs, for each generation in its updates."""
    return float((120 + 15 * dimension) * (max(width // 4, 1) if modelled else width))


class Sampled(Search):
    strategy: Strategy
    trend: Trend
    cohort: Cohort | None  # None if each generation is ranked by itself
    noise: Array  # the spread of costs at which it stalled under noise, once it averages; else 0


class Sampling(Phase[Sampled]):
    """`MAES`, whose updates may each take several generations, as if it had a larger population."""

    seen: Seen | None  # the points for the model, if there is one
    noisy: bool = static()

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Sampled:
        """A polish. Under noise no sample might ever beat a lucky cost, so it does not probe."""
        return self.start(draws, context, self.turn.leader.x, _POLISH_STEP, not self.noisy)

    def start(
        self, draws: Draws, context: Context, x: Array, step: Scalar, probing: Bool
    ) -> Sampled:
        strategy, cohort = Strategy.around(x, step * context.box.width, probing), None
        if (modelled := self.seen is not None) or self.width < RANKED_LEAST:
            cohort = Cohort.draw(draws, self.width, len(x), self.turn.leader.fitness, modelled)
        return Sampled(strategy, Trend.blank(), cohort, jnp.zeros(()))

    def propose(self, draws: Draws, context: Context, search: Sampled) -> Proposal:
        cohort, shape = search.cohort, (self.width, context.space.dimension)
        z = draw_samples(draws, shape) if cohort is None else take(cohort.z, cohort.picks)
        # If the run begins with it, the first point is `x0`.
        z = where((context.generation == 0) & (jnp.arange(self.width) == 0), jnp.zeros(shape), z)
        x = search.strategy.points(context.box, z)
        return Proposal(jnp.where(jnp.isfinite(x), x, self.turn.leader.x[None]), None, z)

    def update(
        self, draws: Draws, context: Context, search: Sampled, proposal: Proposal, outcome: Outcome
    ) -> Sampled:
        turn, old, dimension = self.turn, search.strategy, context.space.dimension
        # Its population falls so that it has converged when its time is up, unless there is noise.
        most = turn.left(context) / (0.3 * lifetime(dimension, self.width, self.seen is not None))
        batches = jnp.clip(turn.size if self.noisy else most, 1, turn.size).astype(jnp.int32)
        if (cohort := search.cohort) is None:
            z, costs, is_ranked = proposal.notes, outcome.cost, jnp.bool_(True)
            new = self._adapt(context, old, z, fitness_of(outcome).ranks(), batches)
        else:
            cohort = cohort.include(fitness_of(outcome))
            z, costs = cohort.z, cohort.fitness.cost if self.seen is None else self.seen.latest
            new, cohort, is_ranked = self._consult(draws, context, old, cohort, batches)

        samples = len(z) * batches
        interval = 20 + 4 * dimension * jnp.sqrt(usual_samples(dimension) / samples.astype(float))
        time = is_ranked / (interval * batches)
        trend = search.trend.update(costs, turn.has_gained, time, interval * samples)
        # On rugged ground it would hover for ever. With shorter steps it finds a way down.
        cools = (trend.stalls > search.trend.stalls) & (turn.explores | (not self.noisy))
        factor = jnp.where(cools, 0.2, 1)
        if self.noisy:  # left to itself the step would shrink, until no sample showed the slope
            is_drowned = median(outcome.cost) - outcome.cost.min() < 1.3 * search.noise
            has_room = jnp.mean(new.normal.deviations / context.box.unit) < 0.3
            rate = jnp.where(is_drowned & has_room, 0.2, -0.2) * (search.noise > 0)
            factor *= jnp.exp(rate / batches)
        return Sampled(new.scale_step(factor), trend, cohort, search.noise)

    def has_ended(self, context: Context, search: Sampled) -> Array:
        turn, has_finished = self.turn, self.has_finished(context, search)
        if self.noisy:  # one that explores has tried shorter steps once
            return has_finished | (search.trend.stalls > turn.explores)
        return has_finished | ((turn.left(context) <= 0) & ((turn.gap > 0) | (turn.size == 1)))

    def has_finished(self, context: Context, search: Sampled) -> Array:
        """Whether it has converged, stalled, or fallen behind for good."""
        strategy, trend, turn = search.strategy, search.trend, self.turn
        gap = jnp.where((strategy.updates > 5) & (turn.explores | (not self.noisy)), turn.gap, 0)
        in_vain = trend.is_in_vain(gap, patience=8 + 20 * context.space.dimension // self.width)
        has_stalled = (trend.stalls > _STALLS) & (not self.noisy)
        return in_vain | has_stalled | strategy.has_converged(context.box)

    def is_paused(self, context: Context, search: Sampled) -> Array:
        """At the end of its turn: whether it is to be resumed."""
        turn, is_unfinished = self.turn, ~self.has_finished(context, search)
        if self.noisy:
            return is_unfinished | search.trend.is_blind | ~turn.explores
        return is_unfinished & turn.is_ahead

    def resume(self, search: Sampled, new: Sampled, is_paused: Array, moves: Array) -> Sampled:
        """`new`, or else the paused search, which perhaps `moves` to the record."""
        old, moved = search.trend, search.strategy.move_to(self.turn.record.x, moves)
        strategy, cohort = where(is_paused, (moved, search.cohort), (new.strategy, new.cohort))
        averages = is_paused & (self.turn.stage == Stage.POLISH) & ~old.is_blind
        noise = jnp.where(averages, jnp.where(search.noise > 0, search.noise, old.spread), 0)
        return Sampled(strategy, new.trend.replace(pace=old.pace, jitter=old.jitter), cohort, noise)

    def lead(self, context: Context, search: Sampled, before: Found) -> Found:
        """Under noise the best sample is only the luckiest, so the mean and its level lead."""
        if not self.noisy:
            return self.turn.leader
        span = jnp.where(self.turn.explores, self.turn.used(context), context.nfev) * _AVERAGED
        rate = jnp.where(self.has_finished(context, search), 1, self.width / (self.width + span))
        x = before.x + rate * (search.strategy.center(context.box) - before.x)
        return Found(before.fitness.replace(cost=search.trend.level[None]), x)

    def _adapt(
        self, context: Context, old: Strategy, z: Array, ranks: Array, batches: Array
    ) -> Strategy:
        new = old.adapt(context.box, z, ranks, batches, self.noisy and z.shape[1] > _MANY)
        return old.probe(self.width, self.turn.has_gained, new)

    def _consult(
        self, draws: Draws, context: Context, old: Strategy, cohort: Cohort, batches: Array
    ) -> tuple[Strategy, Cohort, Array]:
        """The strategy and its next samples, and whether it has learned from the last."""
        box, dimension = context.box, context.space.dimension
        model = None if self.seen is None else fit_quadratic(self.seen, old.normal, old.center(box))
        ranks, is_ranked = cohort.rank(box, old, model)
        is_ranked |= old.probing & ~self.turn.has_gained
        most = dimension**0.5 + 2 * dimension / (dimension + 2)  # the model's optimum may be longer
        z = cohort.z * jnp.minimum(most / jnp.linalg.norm(cohort.z, axis=1, keepdims=True), 1)
        new = self._adapt(context, old, z, ranks, batches).update_shape(1)
        new = where(is_ranked, new, old.replace(probing=jnp.bool_(False)))
        return new, cohort.pick(draws, box, new, model, is_ranked), is_ranked
