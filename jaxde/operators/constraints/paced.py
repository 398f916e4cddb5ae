"""The default rule: tolerances that narrow as fast as the population can follow."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxde.core.convergence import Relaxation
from jaxde.draws import Draws
from jaxde.fields import Fraction, NonNegative
from jaxde.fitness import Fitness
from jaxde.operators.constraints.generational import Generational, fraction_of, largest, time_left
from jaxde.operators.constraints.rule import excused
from jaxde.operators.pool import Contest, Pool
from jaxde.outcome import Outcome, violations

_MET = 0.2  # a constraint that this share of the members truly meets needs no slack
_PATIENCE = 20  # passes without an improvement, after which slack is of no more use


class Slack(Relaxation):
    """The violation that is excused, by constraint, and what paces it.

    Attributes:
        first: The slack at the start; negative until that is known.
        now: The present slack.
        within: How many candidates of this pass were within it.
        tried: How many there were in all.
        idle: Passes since the latest improvement.
    """

    first: Array
    now: Array
    within: Array
    tried: Array
    idle: Array

    @property
    def is_open(self) -> Array:
        return (self.now > 0).any()


class PacedTolerance(Generational[Slack]):
    """The default: feasibility first, with some slack on each constraint that is hard to meet.

    A slack is at most the spread of the members' violations of that constraint, so scales do not
    matter. Beyond that it narrows only while the candidates keep within it, so the members can
    travel along a curved equality. It is gone for good once a fifth of them truly meet the
    constraint. If they do from the start, this is `FeasibilityFirst`. No budget is needed.

    Attributes:
        when: A slack narrows while more than this share of the candidates is within it.
        rate: Each pass over the members multiplies it by exp(-rate * (their share - when)).
        until: The share of a budget, if there is one, by which all slack is gone. After a restart
            it is a share of what was left.
    """

    _: dataclasses.KW_ONLY
    when: Fraction = 0.5
    rate: NonNegative = 0.5
    until: Fraction = 0.9

    def init(self, draws: Draws, pool: Pool) -> Slack:
        none, zero = jnp.zeros(violations(pool.members.outcome).shape[1]), jnp.int32(0)
        return Slack(none - 1, none, none.astype(jnp.int32), zero, zero)

    def merit(self, memory: Slack, outcome: Outcome) -> Fitness:
        excess = jnp.maximum(violations(outcome) - memory.now[None], 0)
        return excused(outcome, excess.sum(axis=-1))

    def learn(self, memory: Slack, draws: Draws, pool: Pool, contest: Contest) -> Slack:
        within = violations(contest.candidates.outcome) <= memory.now[None]
        return memory.replace(
            within=memory.within + (within & contest.tried[:, None]).sum(axis=0, dtype=jnp.int32),
            tried=memory.tried + contest.tried.sum(dtype=jnp.int32),
            idle=jnp.where(contest.improved.any(), 0, memory.idle),
        )

    def advance(self, memory: Slack, pool: Pool) -> Slack:
        missed = violations(pool.members.outcome)
        fewest = jnp.where(pool.alive[:, None], missed, jnp.inf).min(axis=0)
        spread = jnp.maximum(largest(missed, pool.alive) - fewest, 0)
        first = jnp.where(memory.first < 0, spread, memory.first)
        share = memory.within.astype(float) / jnp.maximum(memory.tried, 1).astype(float)
        narrowed = memory.now * jnp.exp(-self.rate * jnp.maximum(share - self.when, 0))
        # Members that drew together at the edge of a wider slack could never walk back.
        now = jnp.where(memory.first < 0, spread, jnp.minimum(narrowed, spread))
        if pool.context.has_budget:
            now = jnp.minimum(now, first * time_left(pool, self.until) ** 5)
        needed = (fraction_of(missed == 0, pool) < _MET) & (memory.idle < _PATIENCE)
        now = jnp.where(needed, now, 0)
        return Slack(first, now, 0 * memory.within, 0 * memory.tried, memory.idle + 1)
