"""What the schedule gives a phase, and what it asks of one."""

import enum
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxde._base.pytree import Record, required, static, take
from jaxde._core import Algorithm, Context, Fitness, Members, Search, Sizes
from jaxde._core.rule import is_same_place

S = TypeVar("S", bound=Search)


class Stage(enum.IntEnum):
    """The first two start from new members, and the others from the best point so far."""

    STRATEGY, EVOLUTION, SWEEP, POLISH = range(4)


class Found(Record):
    """A point, and its fitness as a single row."""

    fitness: Fitness
    x: Array

    @classmethod
    def best_of(cls, points: Members) -> "Found":
        row = points.fitness.best()
        return cls(take(points.fitness, row[None]), take(points.x, row))

    def beats(self, other: "Found") -> Array:
        return self.fitness.beats(other.fitness)[0]


class Turn(Record):
    """The search in hand."""

    stage: Array
    began: Array  # the evaluations that were spent before it
    progress: Array  # the same, as a fraction of the budget
    allowed: Array  # the evaluations that it may take
    spare: Array  # those that it leaves, also if a clock cuts the budget
    size: Array  # the first members of a DE, or the generations in one update of a strategy
    record: Found  # the best that an earlier search has ended with
    leader: Found  # its own best; under noise, a strategy's mean and its level
    has_gained: Array  # whether the latest generation brought a new leader

    @property
    def explores(self) -> Array:
        return self.stage <= Stage.EVOLUTION

    @property
    def evolves(self) -> Array:
        return self.stage == Stage.EVOLUTION

    @property
    def sweeps(self) -> Array:
        return self.stage == Stage.SWEEP

    @property
    def is_ahead(self) -> Array:
        return self.leader.beats(self.record)

    @property
    def samples(self) -> Array:
        """Whether it is an evolution strategy's."""
        return (self.stage == Stage.STRATEGY) | (self.stage == Stage.POLISH)

    @property
    def gap(self) -> Array:
        return (self.leader.fitness.cost - self.record.fitness.cost)[0]

    def is_at_record(self, context: Context) -> Array:
        is_known = jnp.isfinite(self.record.fitness.cost[0])
        return is_known & is_same_place(context, self.leader.x, self.record.x)

    def used(self, context: Context) -> Array:
        return (context.nfev - self.began).astype(float)

    def left(self, context: Context) -> Array:
        left, budget = self.allowed - self.used(context), context.budget.evaluations
        return left if budget is None else jnp.minimum(left, budget - context.nfev - self.spare)


class Phase(Algorithm[S]):
    """An algorithm with a turn in a `Portfolio`, whose population takes in its candidates."""

    turn: Turn
    width: int = static()

    def sizes(self, dimension: int) -> Sizes:
        return Sizes(self.width)

    @required
    def has_ended(self, context: Context, search: S) -> Array:
        """Whether it has nothing more to gain, or no time left."""
