"""Rules that fire when the population has changed little for some generations in a row."""

import dataclasses
from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxde.core import Context, Rule, Search, Status
from jaxde.core.convergence import has_converged, idle_generations, is_relaxed
from jaxde.fields import Generations, NonNegative, one_of
from jaxde.operators.constraints.centering import Center
from jaxde.outcome import Outcome, violation
from jaxde.pytree import required, static, where


class _Held(Rule[Array]):
    """Counts quiet generations. A first population or a restart sets the count back to 0."""

    @required
    def is_quiet(self, before: Search, after: Search) -> Array:
        """Whether the generation counts."""

    @property
    def by_member(self) -> bool:
        """Whether each row is compared with what it was."""
        return False

    def init(self, context: Context, search: Search) -> Array:
        return jnp.zeros((), jnp.int32)

    def check(
        self, memory: Array, context: Context, before: Search, after: Search
    ) -> tuple[Array, Array]:
        count = jnp.where(self.is_quiet(before, after), memory + 1, 0)
        if self.by_member:  # shrinking sorts the rows, so such a generation tells nothing
            count = jnp.where(before.size == after.size, count, memory)
        count = jnp.where(_is_same_start(before, after), count, 0)
        return count, count >= self.generations  # type: ignore[attr-defined]


class Stalled(_Held):
    """No candidate has beaten its target for so many generations: Zielinski's NoAcc.

    Be generous: DE can pause for long and then go on.

    Attributes:
        ties: Whether a tie counts as a win too, as in the stall rule of Price et al. (2005).
            Then the rule never fires on a plateau.
    """

    generations: Generations
    _: dataclasses.KW_ONLY
    ties: bool = static(default=False)

    def is_quiet(self, before: Search, after: Search) -> Array:
        return (after.report.accepted if self.ties else after.report.improved) == 0


class Improvement(_Held):
    """The relative fall in cost has been at most `below` for so many generations.

    Between infeasible points the violation takes the place of the cost, and becoming feasible is
    an infinite gain. The limit says little about the accuracy that is reached.

    Attributes:
        of: The "best" member (Zielinski's ImpBest), which stops at every pause, or the "mean"
            over the members (ImpAv).
    """

    below: NonNegative
    generations: Generations
    _: dataclasses.KW_ONLY
    of: Annotated[str, one_of("mean", "best")] = "mean"

    @property
    def names(self) -> tuple[str, ...]:
        return (f"Improvement({self.of})",)

    @property
    def by_member(self) -> bool:
        return self.of == "mean"

    def is_quiet(self, before: Search, after: Search) -> Array:
        if self.of == "best":
            return _gains(before.best.outcome, after.best.outcome)[0] <= self.below
        gains = _gains(before.members.outcome, after.members.outcome)
        return jnp.mean(gains, where=after.alive) <= self.below


class Movement(_Held):
    """The members have on average moved at most `below` for so many generations.

    Attributes:
        of: "x", the absolute change of a coordinate (Zielinski's MovPar), or "cost", the size of
            the relative change that `Improvement` measures (MovObj).
    """

    below: NonNegative
    generations: Generations
    _: dataclasses.KW_ONLY
    of: Annotated[str, one_of("x", "cost")] = "x"

    @property
    def names(self) -> tuple[str, ...]:
        return (f"Movement({self.of})",)

    @property
    def by_member(self) -> bool:
        return True

    def is_quiet(self, before: Search, after: Search) -> Array:
        if self.of == "x":
            moves = jnp.abs(after.members.x - before.members.x).mean(axis=1)
        else:
            moves = jnp.abs(_gains(before.members.outcome, after.members.outcome))
        return jnp.mean(moves, where=after.alive) <= self.below


class Centered(Rule[tuple[Center, Array]]):
    """The time average of the members' mean has settled: the stop for `DesignCentering`.

    It begins once all members are feasible, and has to move by no more than `below` in every
    coordinate for so many generations in a row (Price et al. 2005, 4.5.2).
    """

    below: NonNegative
    generations: Generations = 10

    def init(self, context: Context, search: Search) -> tuple[Center, Array]:
        return Center(search.members.x[0], jnp.int32(0)), jnp.int32(0)

    def check(
        self, memory: tuple, context: Context, before: Search, after: Search
    ) -> tuple[tuple, Array]:
        old, count = where(_is_same_start(before, after), memory, self.init(context, after))
        new = old.including(after.members.x, after.members.outcome, after.alive)
        is_quiet = (new.count > 1) & (jnp.abs(new.x - old.x) <= self.below).all()
        count = jnp.where(is_quiet, count + 1, 0)
        return (new, count), count >= self.generations


def _is_same_start(before: Search, after: Search) -> Array:
    return before.is_evaluated & (after.made > before.made) & (after.report.tried > 0)


def _gains(before: Outcome, after: Outcome) -> Array:
    """The relative fall of each cost or violation; the plain one from 0."""
    was, now = violation(before), violation(after)
    old, new = jnp.where(was > 0, was, before.cost), jnp.where(now > 0, now, after.cost)
    gains = jnp.where(old == new, 0, (old - new) / jnp.where(old == 0, 1, jnp.abs(old)))
    # A relaxed rule can also give feasibility up, and that is no sign of an end either.
    return jnp.where(((was > 0) != (now > 0)) | ~jnp.isfinite(gains), jnp.inf, gains)


class Converged(Rule[Array]):
    """The members agree to their last digits, or none has improved for 50 generations.

    This is the stop when `minimize` is given no other. It only ever compares costs, so adding
    to them or scaling them changes nothing. It waits while a constraint rule is still relaxed.
    """

    @property
    def status(self) -> Status:
        return Status.CONVERGED if self.names == ("Converged",) else Status.RULE

    def init(self, context: Context, search: Search) -> Array:
        return jnp.zeros((), jnp.int32)

    def check(
        self, memory: Array, context: Context, before: Search, after: Search
    ) -> tuple[Array, Array]:
        strict = ~is_relaxed(after)
        idle = jnp.where(strict, idle_generations(memory, after), 0)
        return idle, strict & has_converged(context.box, after, idle)
