"""A generation of a strategy or a sweep: what it learns, and whether its turn is over.

A sweep jumps in one coordinate at a time: the quickest way down where they are separable.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._algorithms.auto.evolution import FEWEST
from jaxde._algorithms.auto.schedule import Agenda, Ending, Found, Schedule, Stage
from jaxde._algorithms.auto.strategy import Trend, usual_samples
from jaxde._base.linalg import product
from jaxde._base.pytree import index_leaves, rarely, take, where
from jaxde._base.tally import CallTally
from jaxde._core import Context, Draws, Fitness, Members, Search
from jaxde._space import Box
from jaxde._space.layout import real_coordinates

# Irrational fractions of 2**32. Their multiples fill a range evenly, where random draws leave gaps.
_EACH_PASS, _EACH_COORDINATE = np.uint32(0x9E3779B9), np.uint32(0xC13FA9A9)


def jumps(box: Box, base: Array, joined: Array, first: Array, width: int) -> Array:
    """The candidates numbered from `first` on. One is `joined`, unless that is the base."""
    numbers = first.astype(jnp.uint32) + jnp.arange(width, dtype=jnp.uint32)
    passes, coordinates = jnp.divmod(numbers, np.uint32(len(base)))
    fractions = (passes * _EACH_PASS + coordinates * _EACH_COORDINATE).astype(float) / 2.0**32
    lengths = (2 * fractions - 1) ** 3  # of every scale, up to the whole range
    start, span, low, high = take((base, box.width, box.low, box.high), coordinates)
    inside = jnp.clip(start + lengths * span, low, high)
    moved = jnp.clip(inside - (start + lengths * span - inside), low, high)  # mirrored in a bound
    chosen = coordinates[:, None] == jnp.arange(len(base), dtype=jnp.uint32)[None]
    x = jnp.where(chosen, moved[:, None], base[None])
    return jnp.where((joined != base).any() & (numbers == numbers[0])[:, None], joined[None], x)


def join_gains(base: Array, x: Array, fitness: Fitness, better: Array) -> Array:
    """The base with the best of the `better` candidates' changes in every coordinate at once."""
    ranks = jnp.where((x != base[None]) & better[:, None], fitness.ranks()[:, None], len(x))
    best = ranks.min(axis=0)
    return jnp.where(best < len(x), jnp.where(ranks == best[None], x, -jnp.inf).max(axis=0), base)


_STALLS = 3  # after which a strategy ends; each of them cuts its step
_LONG_JUMP = 3e-3  # as a fraction of each range
_PATIENCE, _PATIENCE_MOST = 30, 150  # passes of a sweep without such a jump
_REPEATS = 50  # candidates in a row that the cache answers, after which a search is spent
_FIRST_STEP = 0.6  # in deviations of the initial population
_AVERAGED = 0.15  # under noise, the memory of the mean's average, as a fraction of the time so far


def open_search(
    draws: Draws, schedule: Schedule, agenda: Agenda, first: Search, given: int, due: Array
) -> Agenda:
    """With the search that an initial population calls for, if that is `due`."""
    zero, no = jnp.zeros(()), jnp.bool_(False)
    choice = functools.partial(_choose_opening, draws, schedule, agenda, first, given)
    center, step, is_warm, evolves = rarely(due, choice, (agenda.joined, zero, no, no))
    probing = is_warm & (not agenda.noisy)  # no sample might ever beat a lucky cost
    strategy = agenda.strategy.restart(draws, center, step * schedule.context.box.width, probing)
    turn = where(evolves, schedule.as_evolution(agenda.turn, first.size), agenda.turn)
    strategy, trend = where(due, (strategy, Trend.blank()), (agenda.strategy, agenda.trend))
    return agenda.replace(strategy=strategy, turn=turn, trend=trend)


def _choose_opening(
    draws: Draws, schedule: Schedule, agenda: Agenda, first: Search, given: int
) -> tuple[Array, Array, Array, Array]:
    """A strategy's center and step, whether it starts warm, and whether DE takes its place.

    The strategy stays at the best member if that is `x0` or one of the `given`, or if few have a
    cost at all. A plateau is left to DE.
    """
    rows = slice(max(schedule.small, schedule.width, FEWEST, given + 1))  # the rest are dead
    x, fitness, alive = index_leaves((first.members.x, first.fitness, first.alive), rows)
    box, turn = schedule.context.box, agenda.turn
    is_first, size = agenda.restarts == 0, first.size
    is_flat = 2 * jnp.sum(alive & ~agenda.leader.fitness.beats(fitness)) > size
    is_scarce = 2 * jnp.sum(jnp.isfinite(fitness.cost)) < size
    is_warm = ((is_first & (fitness.best() <= given)) | is_scarce) & ~is_flat
    is_warm &= len(real_coordinates(schedule.context.space)) > 0  # or short steps change nothing

    weights = jnp.maximum(jnp.log((size.astype(float) / 4 + 0.5) / (fitness.ranks() + 1)), 0)
    center = agenda.leader.x + product(weights / weights.sum(), x - agenda.leader.x[None])
    is_local = ~is_first & (turn.size == 1)
    center = jnp.where(is_warm | is_local, agenda.leader.x, box.clip(center))
    spread = jnp.sqrt(jnp.var(x / box.unit[None], axis=0, where=alive[:, None]).mean())
    step = _FIRST_STEP * spread * jnp.where(is_local, 10 ** draws.uniform((), -1.5, 0), 1)
    return center, step, is_warm, is_flat | (agenda.is_rough & ~(is_warm & is_first))


def update_strategy(
    draws: Draws, schedule: Schedule, before: Agenda, agenda: Agenda, z: Array, told: Members
) -> Agenda:
    """After a generation of the evolution strategy."""
    context, turn, old = schedule.context, agenda.turn, agenda.strategy
    batches, improved = schedule.batches(turn), agenda.leader.beats(before.leader)
    new = old.learn(draws, context.box, z, told.fitness, improved, batches, agenda.seen)

    costs, samples = told.cost, len(z) * batches
    if new.cohort is not None:
        costs = new.cohort.fitness.cost if agenda.seen is None else agenda.seen.latest
        samples = len(new.cohort.z) * batches
    dimension = z.shape[1]
    interval = 20 + 4 * dimension * jnp.sqrt(usual_samples(dimension) / samples.astype(float))
    has_ranked = new.cohort is None or (new.probing | ~new.cohort.done.any())
    time = has_ranked / (interval * batches)
    gap = jnp.where((new.updates > 5) & (turn.explores | (not agenda.noisy)), agenda.gap, 0)
    trend = agenda.trend.update(costs, improved, time, interval * samples)
    in_vain = trend.is_in_vain(costs, gap, patience=8 + 20 * dimension // len(z))
    stalls, is_out_of_time = trend.stalls > agenda.trend.stalls, turn.left(context) <= 0
    has_finished = in_vain | new.has_converged(context.box)
    # On rugged ground it would hover for ever. With shorter steps it finds a way down.
    cools = stalls & (turn.explores | (not agenda.noisy))
    new = new.replace(normal=new.normal.scale_step(jnp.where(cools, 0.2, 1)))
    if agenda.noisy:
        # The best sample is only the luckiest, so the mean and its level stand for the search.
        span = jnp.where(turn.explores, turn.used(context), schedule.now) * _AVERAGED
        x, center = before.leader.x, new.center(context.box)
        level = before.leader.fitness.replace(cost=trend.level[None])
        rate = jnp.where(has_finished, 1, len(z) / (len(z) + span))
        steady = Found(level, x + rate * (center - x))
        agenda = agenda.replace(leader=steady)
        new = new.hold_step(context.box, told.cost, agenda.noise, batches)
        is_noise = stalls & (~turn.explores | (trend.stalls > 1))  # shorter steps did not help
        over = has_finished | is_noise | agenda.is_rough
    else:
        has_finished |= trend.stalls > _STALLS
        over = has_finished | (is_out_of_time & ((agenda.gap > 0) | (turn.size == 1)))
    paused = (~has_finished | (agenda.noisy & (trend.is_blind | ~turn.explores))) & ~agenda.is_rough
    return agenda.replace(strategy=new, trend=trend, over=over, is_paused=paused)


def update_sweep(context: Context, before: Agenda, agenda: Agenda, told: Members) -> Agenda:
    """After a generation of a sweep, which continues for as long as long jumps keep paying."""
    base, turn, dimension = before.leader, agenda.turn, context.space.dimension
    joined = join_gains(base.x, told.x, told.fitness, told.fitness.beats(base.fitness))
    is_long = (jnp.abs(agenda.leader.x - base.x) > _LONG_JUMP * context.box.width).any()
    jumped = jnp.where(is_long, context.nfev, agenda.jumped)
    patience = _PATIENCE * dimension + 5 * (jumped - turn.began).astype(float)
    patience = jnp.maximum(jnp.minimum(patience, _PATIENCE_MOST * dimension), 2 * len(told.x))
    over = (context.nfev - jumped > patience) | (turn.left(context) <= 0)
    has_shown = turn.used(context) > _PATIENCE * dimension / 3
    over |= agenda.is_paused & has_shown & ~_outpaces(context, agenda)
    return agenda.replace(joined=joined, jumped=jumped, over=over)


def describe_ending(context: Context, agenda: Agenda) -> Ending:
    turn, earlier, leader = agenda.turn, agenda.standings.record, agenda.leader
    swept, evolved = turn.stage == Stage.SWEEP, turn.stage == Stage.EVOLUTION
    is_better = leader.beats(earlier)
    has_moved = ~leader.is_near(earlier, context) | (agenda.restarts == 0)
    is_ahead = jnp.where(turn.samples, is_better, swept | ~is_better)
    return Ending(
        turn.stage,
        is_new=jnp.where(swept, agenda.jumped > turn.began, is_better & has_moved),
        is_cut=evolved & is_better & (turn.left(context) <= 0),
        is_paused=agenda.is_paused & (turn.samples if agenda.noisy else is_ahead),
        is_outpaced=swept & _outpaces(context, agenda),
        is_blind=agenda.trend.is_blind,
        is_stale=False if context.tally is None else _is_stale(context.tally, agenda),
        is_quiet=agenda.is_quiet | (turn.samples & agenda.trend.is_quiet),
    )


def _outpaces(context: Context, agenda: Agenda) -> Array:
    """Whether the turn has gained more than the strategy would have in its place."""
    return -agenda.gap > agenda.trend.pace * agenda.turn.used(context)


def _is_stale(tally: CallTally, agenda: Agenda) -> Array:
    """Whether the cache has long answered every candidate; or for a sweep, the screen."""
    enough = max(_REPEATS, 2 * agenda.width)
    is_sweep = agenda.turn.stage == Stage.SWEEP
    return (tally.repeats >= enough) | (is_sweep & (tally.idle * agenda.width >= enough))


def end_if_stale(tally: CallTally, agenda: Agenda) -> Agenda:
    """A turn is measured in evaluations, so one that makes none has to be ended."""
    return agenda.replace(over=agenda.over | (_is_stale(tally, agenda) & ~agenda.is_opening))
