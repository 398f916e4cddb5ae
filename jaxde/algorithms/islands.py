"""Islands, for any algorithm."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm, Sizes
from jaxde.algorithms.inner import changed
from jaxde.algorithms.state import Proposal, Report
from jaxde.algorithms.wrapper import check_no_own_turns, check_reports_the_best
from jaxde.draws import Draws
from jaxde.operators.population import Context, Members
from jaxde.ordering import Merit
from jaxde.outcome import Outcome, merit
from jaxde.pytree import Record, put, rarely, static, take, where
from jaxde.space import Space

_TOPOLOGIES = "ring", "full"


class Archipelago(Record):
    """The search of `Islands`. From outside it is one population, island after island.

    Attributes:
        islands: The search of each, on the first axis.
        ended: Whether each has ever settled, if they have a meaning of their own for that.
    """

    islands: Any
    ended: Array | None

    @property
    def members(self) -> Members:
        return _joined(self.islands.members, self._axis)

    @property
    def alive(self) -> Array:
        """Which rows are members. Each island has its own dead rows."""
        alive: Any = operator.attrgetter("alive")
        for _ in range(self._axis + 1):
            alive = jax.vmap(alive)
        return _joined(alive(self.islands), self._axis)

    @property
    def size(self) -> Array:
        """The rows that are needed: the living members, if no island has shrunk further."""
        return self.islands.size.max(axis=-1) * self._count

    @property
    def made(self) -> Array:
        """As if all islands were as young as the youngest."""
        return self.islands.made.min(axis=-1) * self._count

    @property
    def report(self) -> Report:
        each = self.islands.report
        counts = each.counts.sum(axis=-2, dtype=jnp.int32)
        return Report(counts, each.F.mean(axis=-1), each.CR.mean(axis=-1))

    @property
    def settled(self) -> Array:
        if self.ended is None:
            raise AttributeError("settled")
        return self.ended.all(axis=-1)

    def changed(self, members: Members) -> "Archipelago":
        return self.replace(islands=_with_members(self.islands, _split(members, self._count)))

    @property
    def _count(self) -> int:
        return self.islands.size.shape[-1]

    @property
    def _axis(self) -> int:
        """That of the islands; the trials of a result come before it."""
        return self.islands.size.ndim - 1


class Islands(Algorithm):
    """Several populations of one algorithm, which now and then pass on their best members.

    Each has an equal share of the budget, and `x0` is on the first. An immigrant replaces one of
    the worst members if it is better. On a mesh each device holds whole islands, if their number
    is a multiple of the devices'.

    Attributes:
        algorithm: Any algorithm. Its population size is that of one island.
        islands: How many there are.
        every: The generations from one migration to the next.
        migrants: How many members each island is offered.
        topology: "ring": the best of the island before it. "full": the best of all the others.
    """

    algorithm: Algorithm
    islands: int = static(default=4)
    _: dataclasses.KW_ONLY
    every: Any = 50
    migrants: int = static(default=1)
    topology: str = "ring"

    def __post_init__(self) -> None:
        checks.instance("algorithm", self.algorithm, Algorithm, "SHADE()")
        check_reports_the_best(self, self.algorithm)
        check_no_own_turns(self, self.algorithm)
        if not (isinstance(self.topology, str) and self.topology in _TOPOLOGIES):
            raise ValueError(f"topology must be one of {list(_TOPOLOGIES)}; got {self.topology!r}.")
        check = checks.number if checks.is_traced(self.every) else checks.whole
        self._set(
            islands=checks.whole("islands", self.islands, least=2),
            every=check("every", self.every),
            migrants=checks.whole("migrants", self.migrants, least=0),
        )

    @property
    def source(self) -> type[Draws]:
        return self.algorithm.source

    def check(self, space: Space, example: Outcome) -> None:
        self.algorithm.check(space, example)

    def sizes(self, dimension: int) -> Sizes:
        one = self.algorithm.sizes(dimension)
        if self.migrants >= one.stages[-1]:
            raise ValueError(
                f"migrants must be fewer than the {one.stages[-1]} members that an island keeps; "
                f"got {self.migrants}."
            )
        stages = tuple(rows * self.islands for rows in one.stages)
        return Sizes(one.width * self.islands, one.turns, stages)

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Any:
        def begun(x0: Array | None) -> Any:
            return self._each(self.algorithm.begin, draws, context, (), (example, x0))

        islands = begun(None)
        if x0 is not None:
            islands = where(jnp.arange(self.islands) == 0, begun(x0), islands)
        has_own_end = hasattr(take(islands, jnp.int32(0)), "settled")
        return Archipelago(islands, jnp.zeros(self.islands, bool) if has_own_end else None)

    def propose(self, draws: Draws, context: Context, search: Archipelago) -> Proposal:
        each = self._each(self.algorithm.propose, draws, context, (search.islands,))
        return Proposal(_joined(each.x), _joined(each.live), each)

    def update(
        self, draws: Draws, context: Context, search: Any, proposal: Proposal, outcome: Outcome
    ) -> Archipelago:
        own = search.islands, proposal.notes, _split(outcome, self.islands)
        islands = self._each(self.algorithm.update, draws, context, own)
        if self.migrants:
            due = (context.generation > 0) & (context.generation % self.every == 0)
            due &= context.turn == self.sizes(context.space.dimension).turns - 1
            members = rarely(due & context.running, lambda: self._mixed(islands), islands.members)
            islands = _with_members(islands, members)
        if search.ended is None:
            return Archipelago(islands, None)
        return Archipelago(islands, search.ended | jax.vmap(lambda one: one.settled)(islands))

    def evaluations_ahead(self, search: Archipelago, dimension: int) -> Any:
        each = jax.vmap(lambda one: self.algorithm.evaluations_ahead(one, dimension))
        most = checks.MOST // self.islands
        ahead = each(search.islands)
        return jnp.where((ahead > most).any(), checks.MOST, ahead.sum(dtype=jnp.int32))

    def most_generations(self, dimension: int, evaluations: int) -> int:
        return self.algorithm.most_generations(dimension, -(-evaluations // self.islands))

    def with_rows(self, search: Any, rows: int, spare: Any) -> Any:
        fitted = jax.vmap(lambda a, b: self.algorithm.with_rows(a, rows // self.islands, b))
        return search.replace(islands=fitted(search.islands, spare.islands))

    def is_valid(self) -> Any:
        return self.algorithm.is_valid() & (self.every >= 1)

    def _each(
        self, method: Any, draws: Draws, context: Context, own: tuple, shared: tuple = ()
    ) -> Any:
        """A method of the algorithm on every island, each of which sees a run of its own."""
        evaluations, nfev, room = jax.tree.map(
            lambda count: count // self.islands,
            (context.budget.evaluations, context.nfev, context.room),
        )
        budget = context.budget.replace(evaluations=evaluations)
        context = dataclasses.replace(context, budget=budget, nfev=nfev, room=room)

        def on_island(number: Array, *own: Any) -> Any:
            return method(draws.fold(number), context, *own, *shared)

        return jax.vmap(on_island)(jnp.arange(self.islands), *own)

    def _mixed(self, islands: Any) -> Members:
        """The members after a migration. Only the migrants pass between islands."""
        leaving = jax.vmap(lambda one: take(one.members, _ranking(one).order()[: self.migrants]))
        sent = leaving(islands)
        if self.topology == "ring":
            return jax.vmap(_admitted)(islands, jax.tree.map(lambda a: jnp.roll(a, 1, 0), sent))
        everyone, home = _joined(sent), jnp.repeat(jnp.arange(self.islands), self.migrants)

        def offered(number: Array) -> Members:
            order = merit(everyone.outcome).only(home != number).order()
            return take(everyone, order[: self.migrants])

        return jax.vmap(_admitted)(islands, jax.vmap(offered)(jnp.arange(self.islands)))


def _with_members(islands: Any, members: Members) -> Any:
    return jax.vmap(lambda island, own: changed(island, members=own))(islands, members)


def _ranking(island: Any) -> Merit:
    return merit(island.members.outcome).only(island.alive)


def _admitted(island: Any, arrivals: Members) -> Members:
    """The members, with the best arrival in place of the worst member, and so on, where better."""
    reverse = jax.tree.map(jnp.negative, merit(island.members.outcome)).only(island.alive)
    rows = reverse.order()[: len(arrivals.x)]
    worst = take(island.members, rows)
    new, old = merit(arrivals.outcome), merit(worst.outcome)
    # An island that has just started again has no costs to compare with.
    better = new.beats(old) & take(island.alive, rows) & (island.made >= island.size)
    if worst.outcome.objectives is not None:  # a point of the front gives way only to a better one
        dominates = (arrivals.outcome.objectives <= worst.outcome.objectives).all(axis=1)
        better &= dominates | (False if old.violation is None else old.violation > 0)
    return put(island.members, rows, where(better, arrivals, worst))


def _joined(tree: Any, axis: int = 0) -> Any:
    def joined(a: Array) -> Array:
        return jax.lax.collapse(a, axis, axis + 2)

    return jax.tree.map(joined, tree)


def _split(tree: Any, islands: int) -> Any:
    return jax.tree.map(lambda a: a.reshape(islands, len(a) // islands, *a.shape[1:]), tree)
