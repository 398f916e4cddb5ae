"""Jumps in one coordinate at a time: the quickest way down where they are separable."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._algorithms.auto.phase import Found, Phase
from jaxde._base.outcome import fitness_of
from jaxde._base.pytree import take
from jaxde._core import Context, Draws, Fitness, Outcome, Proposal, Search
from jaxde._space import Box

_LONG_JUMP = 3e-3  # as a fraction of each range
_PATIENCE, _PATIENCE_MOST = 30, 150  # passes over the coordinates without such a jump
# Irrational fractions of 2**32. Their multiples fill a range evenly, where random draws leave gaps.
_EACH_PASS, _EACH_COORDINATE = np.uint32(0x9E3779B9), np.uint32(0xC13FA9A9)


class Swept(Search):
    base: Found
    joined: Array  # the latest gains, all at once
    jumped: Array  # the time of the latest long jump


class Sweep(Phase[Swept]):
    """It continues for as long as long jumps pay, and faster than a paused strategy's `pace`."""

    pace: Array  # the fall in cost for each evaluation

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Swept:
        return Swept(self.turn.leader, self.turn.leader.x, self.turn.began)

    def propose(self, draws: Draws, context: Context, search: Swept) -> Proposal:
        first = context.generation * self.width
        return Proposal(jumps(context.box, search.base.x, search.joined, first, self.width))

    def update(
        self, draws: Draws, context: Context, search: Swept, proposal: Proposal, outcome: Outcome
    ) -> Swept:
        base, leader, fitness = search.base, self.turn.leader, fitness_of(outcome)
        joined = join_gains(base.x, proposal.x, fitness, fitness.beats(base.fitness))
        is_long = (jnp.abs(leader.x - base.x) > _LONG_JUMP * context.box.width).any()
        return Swept(leader, joined, jnp.where(is_long, context.nfev, search.jumped))

    def has_ended(self, context: Context, search: Swept) -> Array:
        turn, dimension = self.turn, context.space.dimension
        patience = _PATIENCE * dimension + 5 * (search.jumped - turn.began).astype(float)
        patience = jnp.maximum(jnp.minimum(patience, _PATIENCE_MOST * dimension), 2 * self.width)
        lags = (turn.used(context) > _PATIENCE * dimension / 3) & ~self.is_faster(context)
        return (context.nfev - search.jumped > patience) | lags | (turn.left(context) <= 0)

    def is_faster(self, context: Context) -> Array:
        return ~(-self.turn.gap <= self.pace * self.turn.used(context))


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
