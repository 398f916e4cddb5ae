"""Restarts, for any algorithm."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm, Sizes
from jaxde.algorithms.convergence import has_converged, idle_generations
from jaxde.algorithms.state import Nested, Proposal
from jaxde.draws import Draws
from jaxde.operators.population import Context
from jaxde.ordering import Merit
from jaxde.outcome import Outcome, merit
from jaxde.pytree import Record, rarely, take, where

# A search is given up when its members' costs differ by this share of what they lack.
_HOPELESS = 1e-3
_FRUITLESS_MOST = 2


class Ledger(Record):
    """What `Restarts` knows.

    Attributes:
        restarts: How many there have been.
        began: The share of the budget that was spent at the latest.
        record: The best that an earlier search ended with.
        fruitless: How many searches in a row have ended without beating it.
        over: Whether the present search has ended. It goes on for one more generation, so that a
            stopping rule can see it as it ended.
        watch: The memory of the test for the end.
    """

    restarts: Array
    began: Array
    record: Merit
    fruitless: Array
    over: Array
    watch: Any


class Restarted(Nested):
    """The search of `Restarts`."""

    @property
    def settled(self) -> Array:
        """What convergence means here: that starting again has stopped helping."""
        return self.memory.over & (self.memory.fruitless >= _FRUITLESS_MOST)


class Restarts(Algorithm):
    """Start an algorithm again whenever its search is over; each trial on its own.

    The result is the best point of all searches. `x0` is in the first only. A population that
    shrinks by a schedule starts again at the size it had come to. The whole counts as converged
    once two searches in a row have ended no better than an earlier one.

    Attributes:
        algorithm: Any algorithm.
        when: A rule from `jaxde.stop` that ends a search. By default one ends when it has
            converged, or when its costs have drawn together well above an earlier search's.
    """

    algorithm: Algorithm
    when: Any = None

    def __post_init__(self) -> None:
        checks.instance("algorithm", self.algorithm, Algorithm, "SHADE()")
        if self.when is not None and (
            isinstance(self.when, type) or not hasattr(self.when, "check")
        ):
            raise TypeError(f"when must be a rule such as stop.Converged(); got {self.when!r}.")

    @property
    def source(self) -> type[Draws]:
        return self.algorithm.source

    def sizes(self, dimension: int) -> Sizes:
        return self.algorithm.sizes(dimension)

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Any:
        inner = self.algorithm.begin(draws, context, example, x0)
        none, worst = jnp.int32(0), take(merit(inner.members.outcome), jnp.int32(0))
        watch = self._first_watch(context, inner)
        return Restarted(inner, Ledger(none, jnp.zeros(()), worst, none, jnp.bool_(False), watch))

    def propose(self, draws: Draws, context: Context, search: Any) -> Proposal:
        return self.algorithm.propose(draws, _within(context, search.memory), search.inner)

    def update(
        self, draws: Draws, context: Context, search: Any, proposal: Proposal, outcome: Outcome
    ) -> Any:
        ledger = search.memory
        context = _within(context, ledger)
        inner = self.algorithm.update(draws, context, search.inner, proposal, outcome)
        whole = jnp.asarray(context.turn == self.sizes(context.space.dimension).turns - 1)
        reviewed = self._reviewed(ledger, context, search.inner, inner)
        search = Restarted(inner, where(whole & ~ledger.over, reviewed, ledger))
        due = whole & ledger.over & context.running
        return rarely(due, lambda: self._restarted(draws, context, search, outcome), search)

    def evaluations_ahead(self, search: Any, dimension: int) -> Any:
        return self.algorithm.evaluations_ahead(search.inner, dimension)

    def most_generations(self, dimension: int, evaluations: int) -> int:
        return self.algorithm.most_generations(dimension, evaluations)

    def with_rows(self, search: Any, rows: int, spare: Any) -> Any:
        return search.replace(inner=self.algorithm.with_rows(search.inner, rows, spare.inner))

    def is_valid(self) -> Any:
        return self.algorithm.is_valid()

    def _first_watch(self, context: Context, inner: Any) -> Any:
        return jnp.int32(0) if self.when is None else self.when.init(context, inner)

    def _reviewed(self, ledger: Ledger, context: Context, before: Any, after: Any) -> Ledger:
        ranking = merit(after.members.outcome).only(after.alive)
        best = take(ranking, ranking.best())
        if self.when is None:
            watch = idle_generations(ledger.watch, after)
            over = has_converged(context.box, after, watch)
            over |= _is_hopeless(ranking, after.alive, best, ledger.record)
        else:
            watch, over = self.when.check(ledger.watch, context, before, after)
        over = (over > 0) & (after.made >= after.size)
        fruitful = best.beats(ledger.record)
        return ledger.replace(
            record=where(over & fruitful, best, ledger.record),
            fruitless=jnp.where(over & fruitful, 0, ledger.fruitless + over),
            over=over,
            watch=watch,
        )

    def _restarted(self, draws: Draws, context: Context, search: Any, example: Outcome) -> Any:
        ledger = search.memory
        began = context.progress if context.has_budget else ledger.began
        ledger = ledger.replace(restarts=ledger.restarts + 1, began=began, over=jnp.bool_(False))
        context = _within(context, ledger)
        if len(self.sizes(context.space.dimension).stages) > 1:  # dead rows may be gone for good
            context = dataclasses.replace(context, room=search.size)
        inner = self.algorithm.begin(draws, context, example, None)
        watch = self._first_watch(context, inner)
        if len(inner.members.x) > len(search.members.x):
            inner = self.algorithm.with_rows(inner, len(search.members.x), inner)
        return Restarted(inner, ledger.replace(watch=watch))


def _within(context: Context, ledger: Ledger) -> Context:
    return dataclasses.replace(context, restarts=ledger.restarts, began=ledger.began)


def _is_hopeless(ranking: Merit, alive: Array, best: Merit, record: Merit) -> Array:
    spread = jnp.where(alive, ranking.cost, -jnp.inf).max() - best.cost
    hopeless = spread < _HOPELESS * (best.cost - record.cost)
    if ranking.violation is None:
        return hopeless
    return hopeless & (record.violation == 0) & ((ranking.violation == 0) | ~alive).all()
