"""Algorithms that work through any others: restarts, islands, and two that take turns."""

import copy
import operator
from collections.abc import Callable
from typing import Annotated, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.pytree import KW_ONLY, Record, index_leaves, put, rarely, static, take, where
from jaxde._base.types import (
    Bool,
    Count,
    CountOrZero,
    Generations,
    Int,
    PyTree,
    T,
    at_least,
    instance_of,
    one_of,
)
from jaxde._core import (
    Algorithm,
    Context,
    Draws,
    Fitness,
    Members,
    Nested,
    Outcome,
    Outlook,
    Proposal,
    Report,
    Rule,
    Search,
    Sizes,
)
from jaxde._core.algorithm import check_shares_population
from jaxde._core.fronts import Overall, has_advanced, holders
from jaxde._core.rule import has_converged, idle_generations, is_same_place
from jaxde._space import Box
from jaxde.operators.control import ParetoArchive

S = TypeVar("S", bound=Search)
N = TypeVar("N", bound=Nested)
Inner = Annotated[Algorithm, instance_of(Algorithm, "DE() or SHADE()")]


class Composite(Algorithm[S]):
    """It has algorithms in its fields."""

    shares_population = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for one in self.held:
            _check_fits_inside(type(self), type(one))

    @property
    def held(self) -> list[Algorithm]:
        return [value for value in vars(self).values() if isinstance(value, Algorithm)]

    @property
    def source(self) -> type[Draws]:
        return self.held[0].source

    def specialize(self, outlook: Outlook) -> Algorithm:
        held = {name: one for name, one in vars(self).items() if isinstance(one, Algorithm)}
        suited = copy.copy(self)  # unlike `replace`, this does not warn a second time
        suited._set(**{name: one.specialize(outlook) for name, one in held.items()})
        return suited

    def all_within(self) -> list[Algorithm]:
        return [self, *(inner for one in self.held for inner in one.all_within())]


class Wrapper(Composite[N]):
    """Holds one algorithm, whose search is `search.inner`."""

    algorithm: Inner

    @property
    def wrapped(self) -> Algorithm:
        return self.algorithm

    def sizes(self, dimension: int) -> Sizes:
        return self.wrapped.sizes(dimension)

    def evaluations_ahead(self, search: N, dimension: int) -> Int:
        return self.wrapped.evaluations_ahead(search.inner, dimension)

    def most_generations(self, dimension: int, evaluations: int) -> int:
        return self.wrapped.most_generations(dimension, evaluations)

    def with_rows(self, search: N, rows: int, spare: N) -> N:
        return search.replace(inner=self.wrapped.with_rows(search.inner, rows, spare.inner))


def _check_fits_inside(wrapper: type[Algorithm], algorithm: type[Algorithm]) -> None:
    """Raise or warn if the wrapper would bypass an `answer`, an `ask` or a `tell`."""
    outer, inner = wrapper.__name__, algorithm.__name__
    if algorithm.outermost:
        raise ValueError(f"{inner} must be outermost. Write {inner}({outer}(...)).")
    if wrapper.answer is Algorithm.answer is not algorithm.answer:
        raise ValueError(
            f"{outer} reports the best single evaluation, and would lose what {inner} reports. "
            f"Swap them: {inner}({outer}(...))."
        )
    if algorithm.ask is not Algorithm.ask:
        checks.warn(f"{inner}.ask has no effect inside {outer}. Override propose instead.")
    if algorithm.tell is not Algorithm.tell:
        checks.warn(f"{inner}.tell has no effect inside {outer}. Override update instead.")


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
    front = archive.include(front, offered[0], offered[1] & joins, context.spans)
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
        has_own_end = index_leaves(islands, 0).settled is not None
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


class Alternating(Composite[Nested[Search]]):
    r"""A hybrid of two algorithms that take turns on one population, each with its own memory.

    Use it to build hybrids such as PSO with DE. There the DE works on the personal bests while the
    particles wait. `first` draws the initial population, and then runs generation :math:`g`,
    counted from 0, if

    .. math::

        g \bmod (n_1 + n_2) < n_1

    where :math:`n_1` and :math:`n_2` are the two numbers in `generations`. `second` runs the other
    generations.

    It is a poor choice as a general way to improve on DE: a swarm alternating with rand/1/bin is
    slower than DE alone, and with best/1/bin it is less reliable. Use `Auto` for a combination of
    methods that needs no tuning.

    Attributes:
        first, second: Each is a `DE`, a recipe such as `SHADE()` or `PSO()`, or an algorithm of
            your own. They must have the same fixed population size and the same updating. Put
            wrappers around the `Alternating`, not inside it.
        generations: The number of consecutive generations that each one runs.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> def sphere(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> algorithm = jaxde.Alternating(jaxde.PSO(), jaxde.DE(population_size=50))
        >>> result = jaxde.minimize(sphere, [(-5, 5)] * 2, algorithm=algorithm, target=1e-6)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """

    first: Algorithm
    second: Algorithm
    _: KW_ONLY
    generations: tuple[int, int] = (1, 1)
    keeps_front = True

    def __post_init__(self) -> None:
        for name, one in ("first", self.first), ("second", self.second):
            checks.instance(name, one, Algorithm, "DE() or PSO()")
            check_shares_population(name, one)
            if one.shrinks:
                raise ValueError(
                    f"Alternating needs populations of one fixed size, and {name} has a resize. "
                    "Pass resize=None to it."
                )
        if not isinstance(self.generations, tuple | list) or len(self.generations) != 2:
            raise TypeError(f"generations must be a pair such as (1, 1); got {self.generations!r}.")
        self._set(generations=tuple(checks.integer("generations", n) for n in self.generations))
        super().__post_init__()

    def sizes(self, dimension: int) -> Sizes:
        first, second = self.first.sizes(dimension), self.second.sizes(dimension)
        if first != second:
            raise ValueError(
                "Alternating needs first and second to have the same population_size and "
                "updating; got "
                f"{first.rows} members, {first.width} at a time, and {second.rows}, "
                f"{second.width} at a time."
            )
        return first

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Nested:
        return Nested(
            *(one.begin(draws, context, example, x0) for one in (self.first, self.second))
        )

    def propose(self, draws: Draws, context: Context, search: Nested) -> Proposal:
        is_second = self._is_second(search)
        # The one that waits is spared its rare work, such as a gradient.
        own, other = (
            context.replace(running=context.running & on) for on in (~is_second, is_second)
        )
        first = self.first.propose(draws, own, search.inner)
        second = self.second.propose(draws, other, _shared(search.memory, search.inner))
        x = jnp.where(is_second, second.x, first.x)
        return Proposal(x, first.live, (first, second))

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        (own, other), waiting = proposal.notes, _shared(search.memory, search.inner)
        first = self.first.update(draws, context, search.inner, own, outcome)
        second = self.second.update(draws, context, waiting, other, outcome)
        by_second = Nested(_shared(search.inner, second), second)
        return where(self._is_second(search), by_second, Nested(first, waiting))

    def _is_second(self, search: Nested) -> Array:
        generation = search.made // search.size - 1
        own, other = self.generations
        return (generation >= 0) & (generation % (own + other) >= own)


def _shared(search: Search, latest: Search) -> Search:
    """One method's search, with the population as the other left it."""
    members = search.members.replace(x=latest.members.x, outcome=latest.members.outcome)
    is_alike = type(latest.report) is type(search.report)
    report = latest.report if is_alike else search.report.replace(counts=latest.report.counts)
    return search.replace(members=members, made=latest.made, report=report)
