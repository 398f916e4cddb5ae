"""Algorithms that work through any others: restarts, islands, and two that take turns."""

import copy
import operator
from collections.abc import Callable
from typing import Annotated, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks, types
from jaxde._base.pytree import KW_ONLY, Record, index_leaves, put, rarely, static, take, where
from jaxde._base.types import Bool, Int, PyTree, T, at_least, instance_of, one_of
from jaxde._core import Context, Draws, Fitness, Members, Nested, Outcome, Proposal, Report, Search
from jaxde._core.algorithm import Algorithm, Sizes, check_shares_population
from jaxde._core.fronts import Overall, has_advanced, holders
from jaxde._core.rule import Rule, has_converged, idle_generations, is_same_place
from jaxde._core.search import Outlook
from jaxde._core.state import State
from jaxde._space import Box
from jaxde.operators import ParetoArchive

S = TypeVar("S", bound=Search)
N = TypeVar("N", bound=Nested)
Inner = Annotated[Algorithm, instance_of(Algorithm, "DE() or SHADE()")]

_HOPELESS = 1e-2  # the spread of a search's costs, as a fraction of what they lack
_AGREEING = 3  # searches that end with the best answer, after which a run has converged
_FRONT_PATIENCE = 50  # generations


class Composite(Algorithm[S]):
    """It has algorithms in its fields, and refuses one whose `answer` it would lose."""

    shares_population = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for kind in [type(one) for one in self._held.values()]:
            outer, inner = type(self).__name__, kind.__name__
            if kind.outermost:
                raise ValueError(f"{inner} must be outermost. Write {inner}({outer}(...)).")
            if type(self).answer is Algorithm.answer is not kind.answer:
                raise ValueError(
                    f"{outer} reports the best single evaluation, and would lose what {inner} "
                    f"reports. Swap them: {inner}({outer}(...))."
                )
            if kind.ask is not Algorithm.ask:
                checks.warn(f"{inner}.ask has no effect inside {outer}. Override propose instead.")
            if kind.tell is not Algorithm.tell:
                checks.warn(f"{inner}.tell has no effect inside {outer}. Override update instead.")

    @property
    def _held(self) -> dict[str, Algorithm]:
        return {name: one for name, one in vars(self).items() if isinstance(one, Algorithm)}

    @property
    def source(self) -> type[Draws]:
        return next(iter(self._held.values())).source

    def specialize(self, outlook: Outlook) -> Algorithm:
        new = copy.copy(self)  # unlike `replace`, this does not warn a second time
        new._set(**{name: one.specialize(outlook) for name, one in self._held.items()})
        return new

    def adopt(self, state: State) -> State:
        for one in self._held.values():
            state = one.adopt(state)
        return state

    def all_within(self) -> list[Algorithm]:
        return [self, *(inner for one in self._held.values() for inner in one.all_within())]


class Wrapper(Composite[N]):
    """It holds one algorithm. `search.inner` is the search of `wrapped`."""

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


class Ledger(Record):
    """What `Restarts` knows."""

    restarts: Array
    began: Array  # the fraction of the budget that was spent at the latest restart
    record: Fitness  # the best that an earlier search ended with
    place: Array  # the coordinates of the record
    agreeing: Array  # how many searches have ended there, or with the same cost
    over: Array  # an ended search runs one more generation, so that a rule sees it as it ended
    idle: Array  # generations in a row without an improvement
    watch: PyTree  # the memory of `when`
    front: Overall | None = None  # with several objectives, that of all the searches

    def inform(self, context: Context) -> Context:
        """The context of the present search."""
        return context.replace(restarts=self.restarts, began=self.began)

    def include(self, context: Context, before: Search, after: Search, is_last: Array) -> Self:
        """With what an ask has brought, which `is_last` of its generation or not."""
        if (front := self.front) is None:
            idle = jnp.where(is_last, idle_generations(self.idle, after), self.idle)
            return self.replace(idle=idle)
        offered = holders(after)
        idle = jnp.where(has_advanced(holders(before), offered), 0, self.idle + is_last)
        has_gained = front.has_gained | has_advanced(front.rows, offered) | (front.size == 0)
        # A young search's stragglers would fill gaps, in the place of points that have converged.
        joins = has_gained | self.over | (idle >= _FRONT_PATIENCE // 5)
        archive = ParetoArchive(len(front.members.x))
        front = archive.include(front, offered[0], offered[1] & joins, context.spans)
        return self.replace(idle=idle, front=front.replace(has_gained=has_gained))


class Restarted(Nested[Ledger]):
    """The search of `Restarts`. It has settled if starting again keeps giving the same answer."""

    @property
    def settled(self) -> Array:
        return self.memory.over & (self.memory.agreeing >= _AGREEING)


class Restarts(Wrapper[Nested]):
    """Restart an algorithm from a new initial population whenever its search ends.

    Use it on multimodal problems, where one search may end in a local minimum. The result is the
    best point of all searches. A search ends when it has converged, when the rule `when` fires, or
    when its members are feasible and their extreme costs satisfy

    .. math:: f_{max} - f_{min} < 0.01 (f_{min} - f^*)

    where :math:`f^*` is the best cost of the earlier searches. The run has converged once three
    searches have ended with the best answer. Each of several `trials` restarts on its own. Only the
    first search uses `x0`. A population that shrinks on a schedule restarts at the size it had.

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
        every: The generations between two tests for the end of a search, `when` included. Increase
            it for a large batch of runs, where all pay for a restart that nearly always one needs.

    Example:
        >>> from jaxde import DE, Restarts, minimize, problems
        >>> rastrigin, algorithm = problems.rastrigin(2), Restarts(DE(population_size=10))
        >>> minimize(rastrigin.fun, rastrigin.space, algorithm=algorithm, target=1e-5).message
        'reached the target'
    """

    when: Annotated[Rule, instance_of(Rule, "stop.Stalled(100)")] | None = None
    _: KW_ONLY
    every: types.Count = static(default=1)
    keeps_front = True

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Nested:
        inner = self.algorithm.begin(draws, context, example, x0)
        none, worst = jnp.int32(0), take(inner.members.fitness, jnp.int32(0))
        nowhere = jnp.full(context.space.dimension, jnp.inf, float)
        watch = self.when.init(context, inner) if self.when is not None else None
        ledger = Ledger(none, jnp.zeros(()), worst, nowhere, none, jnp.bool_(False), none, watch)
        if example.objectives is not None:
            rows = holders(inner)[0]
            empty = ParetoArchive(len(rows.x)).empty(rows)
            ledger = ledger.replace(front=Overall(empty.members, empty.size, jnp.bool_(False)))
        return Restarted(inner, ledger)

    def propose(self, draws: Draws, context: Context, search: Nested) -> Proposal:
        return self.algorithm.propose(draws, search.memory.inform(context), search.inner)

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        context = search.memory.inform(context)
        inner = self.algorithm.update(draws, context, search.inner, proposal, outcome)
        is_last = jnp.asarray(context.is_last_turn) & context.running
        ledger = search.memory.include(context, search.inner, inner, is_last)
        due = is_last & ~ledger.over & (context.generation % self.every == 0)
        ledger = rarely(due, lambda: self._test_end(ledger, context, search.inner, inner), ledger)
        after, due = Restarted(inner, ledger), is_last & search.memory.over
        return rarely(due, lambda: self._restart(draws, context, after, outcome), after)

    def asynchronous(self) -> "Restarts":
        return self.replace(algorithm=self.algorithm.asynchronous())

    def _test_end(self, ledger: Ledger, context: Context, before: Search, after: Search) -> Ledger:
        """If the search is over, enter its result in the ledger."""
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

    def _restart(self, draws: Draws, context: Context, search: Nested, example: Outcome) -> Nested:
        ledger, rows = search.memory, len(search.members.x)
        began = context.progress if context.has_budget else ledger.began
        ledger = ledger.replace(restarts=ledger.restarts + 1, began=began)
        if ledger.front is not None:
            ledger = ledger.replace(front=ledger.front.replace(has_gained=jnp.bool_(False)))
        context = ledger.inform(context)
        if len(self.sizes(context.space.dimension).stages) > 1:  # dead rows may be gone for good
            context = context.replace(room=search.size)
        inner = self.algorithm.begin(draws, context, example, None)
        if len(inner.members.x) > rows:
            inner = self.algorithm.with_rows(inner, rows, inner)
        watch = self.when.init(context, inner) if self.when is not None else None
        ledger = ledger.replace(over=jnp.bool_(False), idle=jnp.int32(0), watch=watch)
        return Restarted(inner, ledger)


def has_ended(box: Box, search: Search, idle: Array, record: Fitness) -> Array:
    """Whether a search has converged, or is feasible with costs level or far behind the record."""
    converged = has_converged(box, search, idle)
    if len(search.members.x) == 1:  # a lone member's cost has no spread
        return converged
    ranking = search.fitness
    best = take(ranking, ranking.best())
    spread = jnp.where(search.alive, ranking.cost, -jnp.inf).max() - best.cost
    level = spread <= 4 * jnp.finfo(spread.dtype).eps * jnp.abs(best.cost)
    level &= search.made >= 20 * search.size  # a new population may yet leave a plateau
    hopeless = spread < _HOPELESS * (best.cost - record.cost)
    if ranking.violation is None:
        return converged | (level | hopeless)
    feasible = ((ranking.violation == 0) | ~search.alive).all()
    return converged | (feasible & (level | (hopeless & (record.violation == 0))))


class Archipelago(Search):
    """The search of `Islands`. From outside it is one population, island after island."""

    islands: Search  # that of each, on the first axis but for the trials of a result
    ended: Array | None  # whether each has ever settled, if it has a meaning of its own for that

    @property
    def members(self) -> Members:
        return join_rows(self.islands.members, self._axis)

    @property
    def alive(self) -> Array:
        """Each island has its own dead rows."""
        alive: Callable[[Search], Array] = operator.attrgetter("alive")
        for _ in range(self._axis + 1):
            alive = jax.vmap(alive)
        return join_rows(alive(self.islands), self._axis)

    @property
    def size(self) -> Array:
        """The rows that are needed: the living members, if no island has shrunk further."""
        return self.islands.size.max(axis=-1) * self.islands.size.shape[-1]

    @property
    def made(self) -> Array:
        """As if all islands were as young as the youngest."""
        return self.islands.made.min(axis=-1) * self.islands.made.shape[-1]

    @property
    def report(self) -> Report:
        each = self.islands.report
        means = jax.tree.map(lambda a: a.mean(axis=self._axis), each)
        return means.replace(counts=each.counts.sum(axis=self._axis, dtype=jnp.int32))

    @property
    def settled(self) -> Array | None:
        return None if self.ended is None else self.ended.all(axis=-1)

    @property
    def _axis(self) -> int:
        return self.islands.size.ndim - 1

    def with_members(self, members: Members) -> Self:
        members = split_rows(members, self.islands.size.shape[-1])
        return self.replace(islands=_with_members(self.islands, members))


class Islands(Composite[Archipelago]):
    r"""The island model: several populations of one algorithm that exchange their best members.

    Use it to spread one run over several devices with little communication. On a mesh, each device
    holds whole islands if their number is a multiple of the devices'. By default, a migration is

    .. math:: w_k \leftarrow b_{k-1} \text{ if } f(b_{k-1}) < f(w_k)

    where :math:`w_k` and :math:`b_k` are the worst and the best member of island :math:`k`, and
    :math:`f` is the cost. A migrant is a copy, and needs no evaluation. Any violation is compared
    before the cost. With several objectives, a migrant must dominate the member that it replaces.

    The islands have equal fractions of the budget. For `x0`, `result.population`, the history and
    the stopping rules they are one population, island after island.

    `Restarts(Islands(...))` restarts all islands together. In `Islands(Restarts(...))` and
    `Islands(Auto())` each island restarts on its own, and the next migration draws it back to its
    neighbor's basin, so make `every` large there.

    It is a poor choice as a remedy for local minima, since small islands converge sooner than one
    large population and are trapped more often. Use `Restarts` or `operators.Diffusion` for that.

    Attributes:
        algorithm: Any algorithm. Its population size is that of one island.
        islands: The number of islands.
        every: The number of generations from one migration to the next.
        migrants: How many are offered to each island, for its worst members. 0 isolates them.
        topology: Migrants are the best of the previous island ("ring"), or of all others ("full").

    Example:
        >>> from jaxde import DE, Islands, minimize, problems
        >>> sphere, algorithm = problems.sphere(2), Islands(DE(population_size=15), 4, every=10)
        >>> result = minimize(sphere.fun, sphere.space, algorithm=algorithm, target=1e-6)
        >>> result.message, result.population.shape
        ('reached the target', (60, 2))
    """

    algorithm: Inner
    islands: Annotated[int, at_least(2)] = static(default=4)
    _: KW_ONLY
    every: types.Generations = 50
    migrants: types.CountOrZero = static(default=1)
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
        def start(x0: Array | None) -> Search:
            begin: Callable[..., Search] = self.algorithm.begin
            return self._map(lambda *own: begin(*own, example, x0), draws, context)

        islands = start(None)
        if x0 is not None:
            islands = where(jnp.arange(self.islands) == 0, start(x0), islands)
        has_own_end = index_leaves(islands, 0).settled is not None
        return Archipelago(islands, jnp.zeros(self.islands, bool) if has_own_end else None)

    def propose(self, draws: Draws, context: Context, search: Archipelago) -> Proposal:
        each = self._map(self.algorithm.propose, draws, context, search.islands)
        return Proposal(join_rows(each.x), join_rows(each.live), each)

    def update(
        self,
        draws: Draws,
        context: Context,
        search: Archipelago,
        proposal: Proposal,
        outcome: Outcome,
    ) -> Archipelago:
        own = search.islands, proposal.notes, split_rows(outcome, self.islands)
        islands, ended = self._map(self.algorithm.update, draws, context, *own), search.ended
        if self.migrants:
            due = (context.generation > 0) & (context.generation % self.every == 0)
            due = due & context.is_last_turn & context.running
            members = rarely(due, lambda: self._migrate(islands), islands.members)
            islands = _with_members(islands, members)
        if ended is not None:
            ended = ended | jax.vmap(operator.attrgetter("settled"))(islands)
        return Archipelago(islands, ended)

    def evaluations_ahead(self, search: Archipelago, dimension: int) -> Int:
        each = jax.vmap(lambda one: jnp.int32(self.algorithm.evaluations_ahead(one, dimension)))
        ahead, most = each(search.islands), checks.MOST // self.islands
        return jnp.where((ahead > most).any(), checks.MOST, ahead.sum(dtype=jnp.int32))

    def most_generations(self, dimension: int, evaluations: int) -> int:
        return self.algorithm.most_generations(dimension, -(-evaluations // self.islands))

    def with_rows(self, search: Archipelago, rows: int, spare: Archipelago) -> Archipelago:
        fit = jax.vmap(lambda a, b: self.algorithm.with_rows(a, rows // self.islands, b))
        return search.replace(islands=fit(search.islands, spare.islands))

    def is_valid(self) -> Bool:
        return self.every >= 1

    def _map(self, method: Callable[..., T], draws: Draws, context: Context, *each: PyTree) -> T:
        """A method of the algorithm on every island, each of which sees a run of its own."""
        counts = context.budget.evaluations, context.nfev, context.room
        evaluations, nfev, room = jax.tree.map(lambda count: count // self.islands, counts)
        budget = context.budget.replace(evaluations=evaluations)
        context = context.replace(budget=budget, nfev=nfev, room=room)
        on_islands = jax.vmap(lambda number, *own: method(draws.fold(number), context, *own))
        return on_islands(jnp.arange(self.islands), *each)

    def _migrate(self, islands: Search) -> Members:
        """The members after a migration. Only the migrants pass between islands."""

        def pick(members: Members, present: Array) -> Members:
            return take(members, _fitness(members).only(present).order()[: self.migrants])

        sent = jax.vmap(lambda one: pick(one.members, one.alive))(islands)
        if self.topology == "ring":
            return jax.vmap(_admit)(islands, jax.tree.map(lambda a: jnp.roll(a, 1, 0), sent))
        everyone, home = join_rows(sent), jnp.repeat(jnp.arange(self.islands), self.migrants)
        offered = jax.vmap(lambda number: pick(everyone, home != number))(jnp.arange(self.islands))
        return jax.vmap(_admit)(islands, offered)


def _fitness(members: Members) -> Fitness:
    """Several objectives count by the sum of their ranks, which has no units."""
    if (costs := members.outcome.objectives) is None:
        return members.fitness
    ranks = jax.vmap(lambda column: Fitness(column).ranks())(costs.T)
    return members.fitness.replace(cost=ranks.sum(axis=0).astype(costs.dtype))


def _with_members(islands: Search, members: Members) -> Search:
    return jax.vmap(lambda island, own: island.with_members(own))(islands, members)


def _admit(island: Search, arrivals: Members) -> Members:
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


def join_rows(tree: T, axis: int = 0) -> T:
    return jax.tree.map(lambda a: jax.lax.collapse(a, axis, axis + 2), tree)


def split_rows(tree: T, groups: int) -> T:
    return jax.tree.map(lambda a: a.reshape(groups, len(a) // groups, *a.shape[1:]), tree)


class Alternating(Composite[Nested[Search]]):
    r"""A hybrid of two algorithms that take turns on one population, each with its own memory.

    Use it for hybrids such as PSO with DE, in which the DE works on the personal bests while the
    particles wait. `first` draws the initial population, and runs generation :math:`g`, from 0, if

    .. math:: g \bmod (n_1 + n_2) < n_1

    It is a poor choice as a general way to improve on DE: a swarm alternating with rand/1/bin is
    slower than DE alone, and with best/1/bin less reliable. `Auto` combines methods with no tuning.

    Attributes:
        first, second: Each is a `DE`, a recipe such as `PSO()`, or an algorithm of your own, with
            the same fixed population size and updating. Put wrappers outside the `Alternating`.
        generations: :math:`(n_1, n_2)`, the number of consecutive generations that each one runs.

    Example:
        >>> from jaxde import DE, PSO, Alternating, minimize, problems
        >>> sphere, algorithm = problems.sphere(2), Alternating(PSO(), DE(population_size=50))
        >>> minimize(sphere.fun, sphere.space, algorithm=algorithm, target=1e-6).message
        'reached the target'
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
                f"updating; got {first.rows} members, {first.width} at a time, and {second.rows}, "
                f"{second.width} at a time."
            )
        return first

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Nested:
        first = self.first.begin(draws, context, example, x0)
        return Nested(first, self.second.begin(draws, context, example, x0))

    def propose(self, draws: Draws, context: Context, search: Nested) -> Proposal:
        is_second = self._is_second(search)
        # The one that waits is spared its rare work, such as a gradient.
        own = context.replace(running=context.running & ~is_second)
        other = context.replace(running=context.running & is_second)
        first = self.first.propose(draws, own, search.inner)
        second = self.second.propose(draws, other, _hand_over(search.inner, search.memory))
        return Proposal(jnp.where(is_second, second.x, first.x), first.live, (first, second))

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        (own, other), waiting = proposal.notes, _hand_over(search.inner, search.memory)
        first = self.first.update(draws, context, search.inner, own, outcome)
        second = self.second.update(draws, context, waiting, other, outcome)
        by_second = Nested(_hand_over(second, search.inner), second)
        return where(self._is_second(search), by_second, Nested(first, waiting))

    def _is_second(self, search: Nested) -> Array:
        generation = search.made // search.size - 1
        own, other = self.generations
        return (generation >= 0) & (generation % (own + other) >= own)


def _hand_over(latest: Search, search: Search) -> Search:
    """One method's `search`, with the population as the other left it in `latest`."""
    members = search.members.replace(x=latest.members.x, outcome=latest.members.outcome)
    is_alike = type(latest.report) is type(search.report)
    report = latest.report if is_alike else search.report.replace(counts=latest.report.counts)
    return search.replace(members=members, made=latest.made, report=report)
