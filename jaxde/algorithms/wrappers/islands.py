"""The island model, for any algorithm."""

import operator
from collections.abc import Callable
from typing import Annotated, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.wrappers.base import Composite, Inner
from jaxde.core import Context, Draws, Fitness, Members, Outcome, Proposal, Report, Search, Sizes
from jaxde.pytree import KW_ONLY, put, rarely, sliced, static, take, where
from jaxde.types import Bool, CountOrZero, Generations, Int, T, at_least, one_of


class Archipelago(Search):
    """The search of `Islands`. From outside it is one population, island after island.

    Attributes:
        islands: The search of each, on the first axis.
        ended: Whether each has ever settled, if they have a meaning of their own for that.
    """

    islands: Search
    ended: Array | None

    @property
    def members(self) -> Members:
        return _joined(self.islands.members, self._axis)

    @property
    def alive(self) -> Array:
        """Which rows are members. Each island has its own dead rows."""
        alive: Callable[[Search], Array] = operator.attrgetter("alive")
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
        means = jax.tree.map(lambda a: a.mean(axis=self._axis), each)
        return means.replace(counts=each.counts.sum(axis=self._axis, dtype=jnp.int32))

    @property
    def settled(self) -> Array | None:
        return None if self.ended is None else self.ended.all(axis=-1)

    def with_members(self, members: Members) -> Self:
        return self.replace(islands=_with_members(self.islands, _split(members, self._count)))

    @property
    def _count(self) -> int:
        return self.islands.size.shape[-1]

    @property
    def _axis(self) -> int:
        """That of the islands; the trials of a result come before it."""
        return self.islands.size.ndim - 1


class Islands(Composite[Archipelago]):
    r"""The island model: several populations of one algorithm that exchange their best members.

    Use it to spread one run over several devices with little communication. On a mesh, each device
    holds whole islands if their number is a multiple of the number of devices. By default, a
    migration is

    .. math::

        w_k \leftarrow b_{k-1} \text{ if } f(b_{k-1}) < f(w_k)

    where :math:`w_k` is the worst member of island :math:`k`, :math:`b_{k-1}` is the best member of
    the previous island, and :math:`f` is the cost. A migrant is a copy, and needs no evaluation.
    With constraints, the violation is compared before the cost. With several objectives, a migrant
    must dominate the member that it replaces.

    The islands have equal fractions of the budget, and the points of `x0` fill the first island
    before the next. `result.population`, the history and the stopping rules see one population,
    island after island.

    `Restarts(Islands(...))` restarts all islands together. In `Islands(Restarts(...))` and
    `Islands(Auto())` each island restarts on its own, and the next migration draws it back to its
    neighbor's basin, so make `every` large there.

    It is a poor choice as a remedy for local minima, since small islands converge sooner than one
    large population and are trapped more often. Use `Restarts` or `operators.Diffusion` for that.

    Attributes:
        algorithm: Any algorithm. Its population size is that of one island.
        islands: The number of islands.
        every: The number of generations from one migration to the next.
        migrants: The number of members offered to each island, each to replace one of its worst.
            With 0 the islands are isolated.
        topology: With "ring", the migrants are the best members of the previous island. With
            "full", they are the best of all the other islands.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> def sphere(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> algorithm = jaxde.Islands(jaxde.DE(population_size=15), 4, every=10)
        >>> result = jaxde.minimize(sphere, [(-5, 5)] * 2, algorithm=algorithm, target=1e-6)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
        >>> result.population.shape
        (60, 2)
    """

    algorithm: Inner
    islands: Annotated[int, at_least(2)] = static(default=4)
    _: KW_ONLY
    every: Generations = 50
    migrants: CountOrZero = static(default=1)
    topology: Annotated[str, one_of("ring", "full")] = "ring"
    keeps_front = True

    def sizes(self, dimension: int) -> Sizes:
        one = self.algorithm.sizes(dimension)
        if self.migrants >= one.stages[-1]:
            raise ValueError(
                f"migrants must be fewer than the {one.stages[-1]} members that an island keeps; "
                f"got {self.migrants}."
            )
        stages = tuple(rows * self.islands for rows in one.stages)
        return Sizes(one.width * self.islands, one.turns, stages)

    def begin(
        self, draws: Draws, context: Context, example: Outcome, x0: Array | None
    ) -> Archipelago:
        def begun(x0: Array | None) -> Search:
            return self._each(self.algorithm.begin, draws, context, (), (example, x0))

        islands = begun(None)
        if x0 is not None:
            islands = where(jnp.arange(self.islands) == 0, begun(x0), islands)
        has_own_end = sliced(islands, 0).settled is not None
        return Archipelago(islands, jnp.zeros(self.islands, bool) if has_own_end else None)

    def propose(self, draws: Draws, context: Context, search: Archipelago) -> Proposal:
        each = self._each(self.algorithm.propose, draws, context, (search.islands,))
        return Proposal(_joined(each.x), _joined(each.live), each)

    def update(
        self,
        draws: Draws,
        context: Context,
        search: Archipelago,
        proposal: Proposal,
        outcome: Outcome,
    ) -> Archipelago:
        own = search.islands, proposal.notes, _split(outcome, self.islands)
        islands = self._each(self.algorithm.update, draws, context, own)
        if self.migrants:
            due = (context.generation > 0) & (context.generation % self.every == 0)
            due &= context.is_last_turn
            members = rarely(due & context.running, lambda: self._mixed(islands), islands.members)
            islands = _with_members(islands, members)
        if search.ended is None:
            return Archipelago(islands, None)
        return Archipelago(
            islands, search.ended | jax.vmap(operator.attrgetter("settled"))(islands)
        )

    def evaluations_ahead(self, search: Archipelago, dimension: int) -> Int:
        each = jax.vmap(lambda one: jnp.int32(self.algorithm.evaluations_ahead(one, dimension)))
        most = checks.MOST // self.islands
        ahead = each(search.islands)
        return jnp.where((ahead > most).any(), checks.MOST, ahead.sum(dtype=jnp.int32))

    def most_generations(self, dimension: int, evaluations: int) -> int:
        return self.algorithm.most_generations(dimension, -(-evaluations // self.islands))

    def with_rows(self, search: Archipelago, rows: int, spare: Archipelago) -> Archipelago:
        fitted = jax.vmap(lambda a, b: self.algorithm.with_rows(a, rows // self.islands, b))
        return search.replace(islands=fitted(search.islands, spare.islands))

    def is_valid(self) -> Bool:
        return self.every >= 1

    def _each(
        self,
        method: Callable[..., T],
        draws: Draws,
        context: Context,
        own: tuple,
        shared: tuple = (),
    ) -> T:
        """A method of the algorithm on every island, each of which sees a run of its own."""
        evaluations, nfev, room = jax.tree.map(
            lambda count: count // self.islands,
            (context.budget.evaluations, context.nfev, context.room),
        )
        budget = context.budget.replace(evaluations=evaluations)
        context = context.replace(budget=budget, nfev=nfev, room=room)

        def on_island(number: Array, *own: object) -> T:
            return method(draws.fold(number), context, *own, *shared)

        return jax.vmap(on_island)(jnp.arange(self.islands), *own)

    def _mixed(self, islands: Search) -> Members:
        """The members after a migration. Only the migrants pass between islands."""
        sent = jax.vmap(lambda one: self._leaving(one.members, one.alive))(islands)
        if self.topology == "ring":
            return jax.vmap(_admitted)(islands, jax.tree.map(lambda a: jnp.roll(a, 1, 0), sent))
        everyone, home = _joined(sent), jnp.repeat(jnp.arange(self.islands), self.migrants)
        offered = jax.vmap(lambda number: self._leaving(everyone, home != number))
        return jax.vmap(_admitted)(islands, offered(jnp.arange(self.islands)))

    def _leaving(self, members: Members, present: Array) -> Members:
        return take(members, _fitness(members).only(present).order()[: self.migrants])


def _fitness(members: Members) -> Fitness:
    """Several objectives count by the sum of their ranks, which has no units."""
    if (costs := members.outcome.objectives) is None:
        return members.fitness
    ranks = jax.vmap(lambda column: Fitness(column).ranks())(costs.T)
    return members.fitness.replace(cost=ranks.sum(axis=0).astype(costs.dtype))


def _with_members(islands: Search, members: Members) -> Search:
    return jax.vmap(lambda island, own: island.with_members(own))(islands, members)


def _admitted(island: Search, arrivals: Members) -> Members:
    """The members, with the best arrival in place of the worst member, and so on, where better."""
    rows = (-_fitness(island.members)).only(island.alive).order()[: len(arrivals.x)]
    worst = take(island.members, rows)
    new, old = arrivals.fitness, worst.fitness
    # An island that has just started again has no costs to compare with.
    better = new.beats(old) & take(island.alive, rows) & island.is_evaluated
    if worst.outcome.objectives is not None:  # a point of the front gives way only to a better one
        dominates = (arrivals.outcome.objectives <= worst.outcome.objectives).all(axis=1)
        better &= dominates | (False if old.violation is None else old.violation > 0)
    return put(island.members, rows, where(better, arrivals, worst))


def _joined(tree: T, axis: int = 0) -> T:
    return jax.tree.map(lambda a: jax.lax.collapse(a, axis, axis + 2), tree)


def _split(tree: T, islands: int) -> T:
    return jax.tree.map(lambda a: a.reshape(islands, len(a) // islands, *a.shape[1:]), tree)
