"""Rules that fire when the population has changed little for some generations in a row."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.operators.constraints.centering import Center
from jaxde.operators.population import Context
from jaxde.outcome import Outcome, merit, violation
from jaxde.pytree import static, take, where
from jaxde.stop.rule import Rule, check_choice


class _Held(Rule):
    """Counts quiet generations. A first population or a restart sets the count back to 0."""

    def is_quiet(self, before: Any, after: Any) -> Array:
        raise NotImplementedError

    @property
    def by_member(self) -> bool:
        """Whether each row is compared with what it was."""
        return False

    def init(self, context: Context, search: Any) -> Array:
        return jnp.zeros((), jnp.int32)

    def check(self, memory: Array, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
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

    generations: Any
    _: dataclasses.KW_ONLY
    ties: bool = static(default=False)

    def __post_init__(self) -> None:
        self._set(generations=_as_generations(self.generations))

    def is_quiet(self, before: Any, after: Any) -> Array:
        return (after.report.accepted if self.ties else after.report.improved) == 0


class Improvement(_Held):
    """The relative fall in cost has been at most `below` for so many generations.

    Between infeasible points the violation takes the place of the cost, and becoming feasible is
    an infinite gain. The limit says little about the accuracy that is reached.

    Attributes:
        of: The "best" member (Zielinski's ImpBest), which stops at every pause, or the "mean"
            over the members (ImpAv).
    """

    below: Any
    generations: Any
    _: dataclasses.KW_ONLY
    of: str = "mean"

    def __post_init__(self) -> None:
        check_choice("of", self.of, ("mean", "best"))
        _check_limits(self)

    @property
    def names(self) -> tuple[str, ...]:
        return (f"Improvement({self.of})",)

    @property
    def by_member(self) -> bool:
        return self.of == "mean"

    def is_quiet(self, before: Any, after: Any) -> Array:
        if self.of == "best":
            return _gains(_best(before), _best(after))[0] <= self.below
        gains = _gains(before.members.outcome, after.members.outcome)
        return jnp.mean(gains, where=after.alive) <= self.below


class Movement(_Held):
    """The members have on average moved at most `below` for so many generations.

    Attributes:
        of: "x", the absolute change of a coordinate (Zielinski's MovPar), or "cost", the size of
            the relative change that `Improvement` measures (MovObj).
    """

    below: Any
    generations: Any
    _: dataclasses.KW_ONLY
    of: str = "x"

    def __post_init__(self) -> None:
        check_choice("of", self.of, ("x", "cost"))
        _check_limits(self)

    @property
    def names(self) -> tuple[str, ...]:
        return (f"Movement({self.of})",)

    @property
    def by_member(self) -> bool:
        return True

    def is_quiet(self, before: Any, after: Any) -> Array:
        if self.of == "x":
            moves = jnp.abs(after.members.x - before.members.x).mean(axis=1)
        else:
            moves = jnp.abs(_gains(before.members.outcome, after.members.outcome))
        return jnp.mean(moves, where=after.alive) <= self.below


class Centered(Rule):
    """The time average of the members' mean has settled: the stop for `DesignCentering`.

    It begins once all members are feasible, and has to move by no more than `below` in every
    coordinate for so many generations in a row (Price et al. 2005, 4.5.2).
    """

    below: Any
    generations: Any = 10

    def __post_init__(self) -> None:
        _check_limits(self)

    def init(self, context: Context, search: Any) -> tuple[Center, Array]:
        return Center(search.members.x[0], jnp.int32(0)), jnp.int32(0)

    def check(self, memory: Any, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
        old, count = where(_is_same_start(before, after), memory, self.init(context, after))
        new = old.including(after.members.x, after.members.outcome, after.alive)
        is_quiet = (new.count > 1) & (jnp.abs(new.x - old.x) <= self.below).all()
        count = jnp.where(is_quiet, count + 1, 0)
        return (new, count), count >= self.generations


def _is_same_start(before: Any, after: Any) -> Array:
    return (before.made >= before.size) & (after.made > before.made) & (after.report.tried > 0)


def _best(search: Any) -> Outcome:
    outcome = search.members.outcome
    return take(outcome, merit(outcome).only(search.alive).best()[None])


def _gains(before: Outcome, after: Outcome) -> Array:
    """The relative fall of each cost or violation; the plain one from 0."""
    was, now = violation(before), violation(after)
    old, new = jnp.where(was > 0, was, before.cost), jnp.where(now > 0, now, after.cost)
    gains = jnp.where(old == new, 0, (old - new) / jnp.where(old == 0, 1, jnp.abs(old)))
    # A relaxed rule can also give feasibility up, and that is no sign of an end either.
    return jnp.where(((was > 0) != (now > 0)) | ~jnp.isfinite(gains), jnp.inf, gains)


def _as_generations(generations: Any) -> Any:
    if checks.is_traced(generations):
        return checks.number("generations", generations)
    return checks.whole("generations", generations)


def _check_limits(rule: Any) -> None:
    below = checks.number("below", rule.below, 0)
    rule._set(below=below, generations=_as_generations(rule.generations))
