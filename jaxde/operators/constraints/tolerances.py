"""Published rules that relax the constraints at first, and tighten them as the search goes on."""

import dataclasses
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.core.convergence import Relaxation
from jaxde.draws import Draws
from jaxde.fields import Fraction, NonNegative, within
from jaxde.fitness import Fitness
from jaxde.operators.constraints.generational import (
    Generational,
    fraction_of,
    largest,
    least,
    time_left,
)
from jaxde.operators.constraints.rule import excused
from jaxde.operators.pool import Pool
from jaxde.outcome import Outcome, violation
from jaxde.pytree import static
from jaxde.types import Scalar


class Level(Relaxation):
    """The first level, negative until it is known, and the present one."""

    first: Array
    now: Array

    @property
    def is_open(self) -> Array:
        return (self.now > 0).any()


class EpsilonLevel(Generational[Level]):
    """A summed violation up to epsilon counts as none (Takahama and Sakai 2006). Needs a budget.

    epsilon = first * (1 - progress / until) ** power, and 0 from there on. After a restart,
    progress is the share spent of what budget was left.

    Attributes:
        share: The first level admits this share of the first population.
        power: How quickly the level falls at first.
        until: The share of the budget at which it reaches 0.
        equalities_only: Whether to leave the inequalities strict, as Zielinski does.
    """

    _: dataclasses.KW_ONLY
    share: Fraction = 0.2
    power: NonNegative = 5.0
    until: Fraction = 0.2
    equalities_only: bool = static(default=False)

    def init(self, draws: Draws, pool: Pool) -> Level:
        return Level(jnp.full((), -1, float), jnp.zeros(()))

    def advance(self, memory: Level, pool: Pool) -> Level:
        relaxed = violation(self._relaxed(pool.members.outcome))
        found = largest(relaxed, least(relaxed, self.share, pool))
        first = jnp.where(memory.first < 0, found, memory.first)
        left = time_left(pool, self.until)
        return Level(first, jnp.where(left > 0, first * left**self.power, 0))

    def merit(self, memory: Level, outcome: Outcome) -> Fitness:
        strict = violation(outcome.replace(equality=None)) if self.equalities_only else 0
        relaxed = violation(self._relaxed(outcome))
        return excused(outcome, strict + jnp.where(relaxed <= memory.now, 0, relaxed))

    def works_on_sum(self, outcome: Outcome) -> bool:
        return not self.equalities_only or outcome.equality is None

    def _relaxed(self, outcome: Outcome) -> Outcome:
        return outcome.replace(inequality=None) if self.equalities_only else outcome


class Band(Relaxation):
    """How far below and above 0 each equality may be; infinite until that is known."""

    below: Array
    above: Array
    tolerance: float = static()

    @property
    def is_open(self) -> Array:
        return (jnp.maximum(self.below, self.above) > self.tolerance).any()


class _Banded(Generational[Band]):
    """Feasibility first, with each equality widened to a band. Inequalities stay strict."""

    def init(self, draws: Draws, pool: Pool) -> Band:
        unknown = jnp.full(_equalities(pool.members.outcome).shape[1], jnp.inf, float)
        return Band(unknown, unknown, pool.members.outcome.tolerance)

    def merit(self, memory: Band, outcome: Outcome) -> Fitness:
        strict = violation(outcome.replace(equality=None))
        return excused(outcome, strict + _outside(memory, outcome).sum(axis=-1))

    def works_on_sum(self, outcome: Outcome) -> bool:
        return outcome.equality is None


class ShrinkingTolerance(_Banded):
    """Each equality's tolerance is divided by a constant every generation, down to the true one.

    The defaults are those of Mezura-Montes and Coello (2004). With `start=None, divisor=1.01,
    when=0.6` it is ASCHEA's dynamic adjustment (Hamida and Schoenauer 2002).

    Attributes:
        start: The first tolerance. None takes the largest abs(h) in the first population.
        divisor: At least 1.
        when: A tolerance shrinks only while at least this share of the members is within it.
    """

    start: NonNegative | None = 1e-3
    divisor: Annotated[Scalar, within(1)] = 1.00195
    _: dataclasses.KW_ONLY
    when: Fraction = 0.0

    def advance(self, memory: Band, pool: Pool) -> Band:
        outcome = pool.members.outcome
        widest = largest(jnp.abs(_equalities(outcome)), pool.alive)
        due = fraction_of(_outside(memory, outcome) == 0, pool) >= self.when
        width = jnp.where(due, memory.above / self.divisor, memory.above)
        width = jnp.where(jnp.isinf(width), widest if self.start is None else self.start, width)
        width = jnp.maximum(width, outcome.tolerance)
        return memory.replace(below=width, above=width)


class AdaptiveTolerance(_Banded):
    """ASCHEA's adaptive adjustment (Hamida and Schoenauer 2002): a band for each equality.

    Attributes:
        when: A band narrows once at least this share of the members is inside it.
        keep: It then just holds this share, those of least abs(h), and the true tolerance.
    """

    _: dataclasses.KW_ONLY
    when: Fraction = 0.7
    keep: Fraction = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_traced(self) and self.keep >= self.when:
            raise ValueError(
                f"keep must be below when, or no band narrows; got {self.keep} and {self.when}."
            )

    def advance(self, memory: Band, pool: Pool) -> Band:
        outcome = pool.members.outcome

        def reach(values: Array) -> Band:
            kept = least(jnp.abs(values), self.keep, pool)
            return memory.replace(below=largest(-values, kept), above=largest(values, kept))

        def narrowed(old: Array, new: Array) -> Array:
            return jnp.where(due | jnp.isinf(old), jnp.clip(new, outcome.tolerance, old), old)

        due = fraction_of(_outside(memory, outcome) == 0, pool) >= self.when
        return jax.tree.map(narrowed, memory, jax.vmap(reach)(_equalities(outcome).T))


def _equalities(outcome: Outcome) -> Array:
    return jnp.zeros((len(outcome.cost), 0)) if outcome.equality is None else outcome.equality


def _outside(band: Band, outcome: Outcome) -> Array:
    values = _equalities(outcome)
    excess = jnp.maximum(values - band.above[None], -values - band.below[None])
    return jnp.where(jnp.isinf(values), jnp.inf, jnp.maximum(excess, 0))
