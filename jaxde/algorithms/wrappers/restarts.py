"""Restarts, for any algorithm."""

from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.wrappers.base import Wrapper
from jaxde.core import Context, Draws, Fitness, Nested, Outcome, Proposal, Rule, Search
from jaxde.core.rule import has_converged, idle_generations, is_same_place
from jaxde.fronts import Overall, has_advanced, holders
from jaxde.operators.control import ParetoArchive
from jaxde.pytree import KW_ONLY, Record, rarely, static, take, where
from jaxde.space import Box
from jaxde.types import Count, PyTree, instance_of

_HOPELESS = 1e-2  # the spread of a search's costs, as a fraction of what they lack
_AGREEING = 3
_FRONT_PATIENCE = 50  # generations


class Ledger(Record):
    """What `Restarts` knows.

    Attributes:
        restarts: How many there have been.
        began: The fraction of the budget that was spent at the latest.
        record, place: The best that an earlier search ended with, and its coordinates.
        agreeing: How many searches have ended there, or with the same cost.
        over: Whether the present search has ended. It continues for one more generation, so that a
            stopping rule can see it as it ended.
        idle: Its generations in a row without an improvement.
        watch: The memory of `when`.
        front: With several objectives, that of all the searches.
    """

    restarts: Array
    began: Array
    record: Fitness
    place: Array
    agreeing: Array
    over: Array
    idle: Array
    watch: PyTree
    front: Overall | None = None


class Restarted(Nested[Ledger]):
    """The search of `Restarts`."""

    @property
    def settled(self) -> Array:
        """What convergence means here: that starting again keeps giving the same answer."""
        return self.memory.over & (self.memory.agreeing >= _AGREEING)


class Restarts(Wrapper[Restarted]):
    """Restart an algorithm from a new initial population whenever its search ends.

    Use it on multimodal problems, where one search may end in a local minimum. The result is the
    best point of all searches. A search ends when it has converged, when the rule `when` fires, or
    when its members are feasible and

    .. math::

        f_{max} - f_{min} < 0.01 (f_{min} - f^*)

    where :math:`f_{min}` and :math:`f_{max}` are the extreme costs in its population, and
    :math:`f^*` is the best cost of the earlier searches. The run as a whole has converged once
    three searches have ended with the best answer.

    With `trials`, each independent run restarts on its own. The initial guess `x0` is used in the
    first search only. A population that shrinks on a schedule restarts at the size it had reached.

    Under `pareto`, it helps when a search ends on a local front or on part of the Pareto front. The
    result is the front of all searches, with as many rows as that of one. A search ends when `when`
    fires, or when for 50 generations its front has neither advanced nor grown by a thousandth of
    its range. Without a budget or a stopping rule, the run stops once two searches in a row have
    done neither to the combined front.

    It is a poor choice around an algorithm that plans one search for the whole budget, such as
    `LSHADE`, and around `Auto`, which restarts already. Use those alone, or wrap `DE` or `SHADE`.

    Attributes:
        algorithm: Any algorithm.
        when: A further rule from `jaxde.stop` that ends a search.
        every: The number of generations between two tests for the end of a search, including those
            of `when`. Increase it for a large batch of runs, where some run restarts at nearly
            every test and all of them pay for it.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> def rastrigin(x):  # multimodal, with its global minimum at (1, 1)
        ...     return jnp.sum((x - 1) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))
        >>> algorithm = jaxde.Restarts(jaxde.DE(population_size=10))
        >>> result = jaxde.minimize(rastrigin, [(-5, 5)] * 2, algorithm=algorithm, target=1e-5)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """

    when: Annotated[Rule, instance_of(Rule, "stop.Stalled(100)")] | None = None
    _: KW_ONLY
    every: Count = static(default=1)
    keeps_front = True

    def begin(
        self, draws: Draws, context: Context, example: Outcome, x0: Array | None
    ) -> Restarted:
        inner = self.algorithm.begin(draws, context, example, x0)
        none, worst = jnp.int32(0), take(inner.members.fitness, jnp.int32(0))
        nowhere = jnp.full(context.space.dimension, jnp.inf, float)
        watch = self._first_watch(context, inner)
        ledger = Ledger(none, jnp.zeros(()), worst, nowhere, none, jnp.bool_(False), none, watch)
        if example.objectives is not None:
            rows = holders(inner)[0]
            empty = ParetoArchive(len(rows.x)).empty(rows)
            ledger = ledger.replace(front=Overall(empty.members, empty.size, jnp.bool_(False)))
        return Restarted(inner, ledger)

    def propose(self, draws: Draws, context: Context, search: Restarted) -> Proposal:
        return self.algorithm.propose(draws, _within(context, search.memory), search.inner)

    def update(
        self,
        draws: Draws,
        context: Context,
        search: Restarted,
        proposal: Proposal,
        outcome: Outcome,
    ) -> Restarted:
        context = _within(context, search.memory)
        inner = self.algorithm.update(draws, context, search.inner, proposal, outcome)
        whole = jnp.asarray(context.is_last_turn) & context.running
        ledger = _noted(search.memory, context, search.inner, inner, whole)
        tested = whole & ~ledger.over & (context.generation % self.every == 0)
        ledger = rarely(tested, lambda: self._tested(ledger, context, search.inner, inner), ledger)
        after = Restarted(inner, ledger)
        due = whole & search.memory.over
        return rarely(due, lambda: self._restarted(draws, context, after, outcome), after)

    def asynchronous(self) -> "Restarts":
        return self.replace(algorithm=self.algorithm.asynchronous())

    def _first_watch(self, context: Context, inner: Search) -> PyTree:
        return None if self.when is None else self.when.init(context, inner)

    def _tested(self, ledger: Ledger, context: Context, before: Search, after: Search) -> Ledger:
        ranking = after.fitness
        best, place = take((ranking, after.members.x), ranking.best())
        over = ledger.idle >= _FRONT_PATIENCE
        if ledger.front is None:
            over = has_ended(context.box, after, ledger.idle, ledger.record)
        if self.when is not None:
            watch, verdict = self.when.check(ledger.watch, context, before, after)
            ledger, over = ledger.replace(watch=watch), over | (verdict > 0)
        over &= after.is_evaluated

        better = best.beats(ledger.record)
        same = is_same_place(context, place, ledger.place)
        same |= jnp.isfinite(best.cost) & ~better & ~ledger.record.beats(best)
        agreeing = jnp.where(better & ~same, 1, ledger.agreeing + same)
        if ledger.front is not None:
            agreeing = jnp.where(ledger.front.has_gained, 1, ledger.agreeing + 1)
        record, place = where(better, (best, place), (ledger.record, ledger.place))
        ended = ledger.replace(record=record, place=place, agreeing=agreeing, over=over)
        return where(over, ended, ledger)

    def _restarted(
        self, draws: Draws, context: Context, search: Restarted, example: Outcome
    ) -> Restarted:
        ledger = search.memory
        began = context.progress if context.has_budget else ledger.began
        ledger = ledger.replace(
            restarts=ledger.restarts + 1, began=began, over=jnp.bool_(False), idle=jnp.int32(0)
        )
        if ledger.front is not None:
            ledger = ledger.replace(front=ledger.front.replace(has_gained=jnp.bool_(False)))
        context = _within(context, ledger)
        if len(self.sizes(context.space.dimension).stages) > 1:  # dead rows may be gone for good
            context = context.replace(room=search.size)
        inner = self.algorithm.begin(draws, context, example, None)
        if len(inner.members.x) > len(search.members.x):
            inner = self.algorithm.with_rows(inner, len(search.members.x), inner)
        return Restarted(inner, ledger.replace(watch=self._first_watch(context, inner)))


def _within(context: Context, ledger: Ledger) -> Context:
    return context.replace(restarts=ledger.restarts, began=ledger.began)


def _noted(
    ledger: Ledger, context: Context, before: Search, after: Search, is_whole: Array
) -> Ledger:
    """With what an ask has brought. `is_whole` says that it was the last of a generation."""
    if (front := ledger.front) is None:
        idle = jnp.where(is_whole, idle_generations(ledger.idle, after), ledger.idle)
        return ledger.replace(idle=idle)
    offered = holders(after)
    idle = jnp.where(has_advanced(holders(before), offered), 0, ledger.idle + is_whole)
    has_gained = front.has_gained | has_advanced(front.rows, offered) | (front.size == 0)
    # The stragglers of a young search would fill gaps, in the place of points that have converged.
    joins = has_gained | ledger.over | (idle >= _FRONT_PATIENCE // 5)
    archive = ParetoArchive(len(front.members.x))
    front = archive.including(front, offered[0], offered[1] & joins, context.spans)
    return ledger.replace(idle=idle, front=front.replace(has_gained=has_gained))


def has_ended(box: Box, search: Search, idle: Array, record: Fitness) -> Array:
    """Whether a search has converged, or can no longer hope to beat the record of earlier ones."""
    over = has_converged(box, search, idle)
    # A lone member's cost has no spread.
    return over | _is_spent(search, record) if len(search.members.x) > 1 else over


def _is_spent(search: Search, record: Fitness) -> Array:
    """Whether the members are feasible, and their costs equal or hopelessly far behind."""
    ranking = search.fitness
    best = take(ranking, ranking.best())
    spread = jnp.where(search.alive, ranking.cost, -jnp.inf).max() - best.cost
    level = spread <= 4 * jnp.finfo(spread.dtype).eps * jnp.abs(best.cost)
    level &= search.made >= 20 * search.size  # a new population may yet leave a plateau
    hopeless = spread < _HOPELESS * (best.cost - record.cost)
    if ranking.violation is None:
        return level | hopeless
    feasible = ((ranking.violation == 0) | ~search.alive).all()
    return feasible & (level | (hopeless & (record.violation == 0)))
