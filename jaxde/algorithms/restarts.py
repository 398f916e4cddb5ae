"""Restarts, for any algorithm."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm
from jaxde.algorithms.convergence import has_converged, idle_generations, scale
from jaxde.algorithms.state import Nested, Proposal
from jaxde.algorithms.wrapper import Wrapper, check_reports_the_best
from jaxde.draws import Draws
from jaxde.operators.population import Context
from jaxde.ordering import Merit
from jaxde.outcome import Outcome, merit
from jaxde.pytree import Record, rarely, static, take, where

_HOPELESS = 1e-2  # the spread of a search's costs, as a share of what they lack
_SAME_PLACE = 1e-3  # in widths of the box
_AGREEING = 3


class Ledger(Record):
    """What `Restarts` knows.

    Attributes:
        restarts: How many there have been.
        began: The share of the budget that was spent at the latest.
        record, place: The best that an earlier search ended with, and its coordinates.
        agreeing: How many searches have ended there, or with the same cost.
        over: Whether the present search has ended. It goes on for one more generation, so that a
            stopping rule can see it as it ended.
        idle: Its generations in a row without an improvement.
        watch: The memory of `when`.
    """

    restarts: Array
    began: Array
    record: Merit
    place: Array
    agreeing: Array
    over: Array
    idle: Array
    watch: Any


class Restarted(Nested):
    """The search of `Restarts`."""

    @property
    def settled(self) -> Array:
        """What convergence means here: that starting again keeps giving the same answer."""
        return self.memory.over & (self.memory.agreeing >= _AGREEING)


class Restarts(Wrapper):
    """Start an algorithm again whenever its search is over; each trial on its own.

    The result is the best point of all searches. `x0` is in the first only. A population that
    shrinks by a schedule starts again at the size it had come to. The whole counts as converged
    once three searches have ended with the best answer.

    Attributes:
        algorithm: Any algorithm.
        when: A rule from `jaxde.stop` that ends a search. In any case one ends when it has
            converged, or when its costs have drawn together well above an earlier search's.
        every: Generations between two tests, those of `when` too. In a large batch some trial
            restarts at nearly every test, and all pay for it.
    """

    when: Any = None
    _: dataclasses.KW_ONLY
    every: int = static(default=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_reports_the_best(self, self.algorithm)
        self._set(every=checks.whole("every", self.every))
        is_rule = hasattr(self.when, "check") and not isinstance(self.when, type | Algorithm)
        if self.when is not None and not is_rule:
            raise TypeError(f"when must be a rule such as stop.Stalled(100); got {self.when!r}.")

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Any:
        inner = self.algorithm.begin(draws, context, example, x0)
        none, worst = jnp.int32(0), take(merit(inner.members.outcome), jnp.int32(0))
        nowhere = jnp.full(context.space.dimension, jnp.inf, float)
        watch = self._first_watch(context, inner)
        ledger = Ledger(none, jnp.zeros(()), worst, nowhere, none, jnp.bool_(False), none, watch)
        return Restarted(inner, ledger)

    def propose(self, draws: Draws, context: Context, search: Any) -> Proposal:
        return self.algorithm.propose(draws, _within(context, search.memory), search.inner)

    def update(
        self, draws: Draws, context: Context, search: Any, proposal: Proposal, outcome: Outcome
    ) -> Any:
        context = _within(context, search.memory)
        inner = self.algorithm.update(draws, context, search.inner, proposal, outcome)
        last_turn = self.sizes(context.space.dimension).turns - 1
        whole = jnp.asarray(context.turn == last_turn) & context.running
        idle = jnp.where(whole, idle_generations(search.memory.idle, inner), search.memory.idle)
        ledger = search.memory.replace(idle=idle)
        tested = whole & ~ledger.over & (context.generation % self.every == 0)
        ledger = rarely(tested, lambda: self._tested(ledger, context, search.inner, inner), ledger)
        after = Restarted(inner, ledger)
        due = whole & search.memory.over
        return rarely(due, lambda: self._restarted(draws, context, after, outcome), after)

    def _first_watch(self, context: Context, inner: Any) -> Any:
        return None if self.when is None else self.when.init(context, inner)

    def _tested(self, ledger: Ledger, context: Context, before: Any, after: Any) -> Ledger:
        ranking = merit(after.members.outcome).only(after.alive)
        best, place = take((ranking, after.members.x), ranking.best())
        over = has_converged(context.box, after, ledger.idle)
        over |= _is_spent(after, ranking, best, ledger.record)
        if self.when is not None:
            watch, verdict = self.when.check(ledger.watch, context, before, after)
            ledger, over = ledger.replace(watch=watch), over | (verdict > 0)
        over &= after.made >= after.size

        better = best.beats(ledger.record)
        same = (jnp.abs(place - ledger.place) <= _SAME_PLACE * scale(context.box, place)).all()
        same |= jnp.isfinite(best.cost) & ~better & ~ledger.record.beats(best)
        agreeing = jnp.where(better & ~same, 1, ledger.agreeing + same)
        record, place = where(better, (best, place), (ledger.record, ledger.place))
        ended = ledger.replace(record=record, place=place, agreeing=agreeing, over=over)
        return where(over, ended, ledger)

    def _restarted(self, draws: Draws, context: Context, search: Any, example: Outcome) -> Any:
        ledger = search.memory
        began = context.progress if context.has_budget else ledger.began
        ledger = ledger.replace(
            restarts=ledger.restarts + 1, began=began, over=jnp.bool_(False), idle=jnp.int32(0)
        )
        context = _within(context, ledger)
        if len(self.sizes(context.space.dimension).stages) > 1:  # dead rows may be gone for good
            context = dataclasses.replace(context, room=search.size)
        inner = self.algorithm.begin(draws, context, example, None)
        if len(inner.members.x) > len(search.members.x):
            inner = self.algorithm.with_rows(inner, len(search.members.x), inner)
        return Restarted(inner, ledger.replace(watch=self._first_watch(context, inner)))


def _within(context: Context, ledger: Ledger) -> Context:
    return dataclasses.replace(context, restarts=ledger.restarts, began=ledger.began)


def _is_spent(search: Any, ranking: Merit, best: Merit, record: Merit) -> Array:
    """Whether the members are feasible, and their costs equal or hopelessly far behind."""
    spread = jnp.where(search.alive, ranking.cost, -jnp.inf).max() - best.cost
    level = spread <= 4 * jnp.finfo(spread.dtype).eps * jnp.abs(best.cost)
    level &= search.made >= 20 * search.size  # a first population on a plateau may yet leave it
    hopeless = spread < _HOPELESS * (best.cost - record.cost)
    if ranking.violation is None:
        return level | hopeless
    feasible = ((ranking.violation == 0) | ~search.alive).all()
    return feasible & (level | (hopeless & (record.violation == 0)))
