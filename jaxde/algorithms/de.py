"""Differential Evolution, with a slot for each stage."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.audit import check_controls
from jaxde.algorithms.base import Algorithm, Sizes
from jaxde.algorithms.state import Proposal, Report, Search
from jaxde.draws import Draws
from jaxde.operators.adaptive import Adaptive, adaptive_parts
from jaxde.operators.constraints import DEFAULT_RULE, ConstraintRule
from jaxde.operators.mutation import Mutants
from jaxde.operators.parameters import as_parameter, sample
from jaxde.operators.pool import Chosen, Contest, Pool
from jaxde.operators.population import Context, Members
from jaxde.operators.repair import midpoint
from jaxde.operators.resize import Resize
from jaxde.operators.selection import OneToOne
from jaxde.operators.start import Given, uniform
from jaxde.operators.strategies import parse_strategy
from jaxde.operators.updating import Updating
from jaxde.ordering import Merit
from jaxde.outcome import Outcome, is_constrained, merit, unevaluated
from jaxde.pytree import static, where
from jaxde.space import Space

Part = Callable[..., Any]


class DE(Algorithm):
    """Differential Evolution (Storn and Price 1997), with parts from `jaxde.operators` or yours.

    Fixed F and CR have to suit the problem: a low CR if it is separable, a high one if not. To
    have nothing to tune, use `Auto`.

    Attributes:
        strategy: "base/differences/crossover", such as "rand/1/bin" or "current-to-best/2/exp".
        population_size: The number of members, or a function that gives it for a dimension D.
            By default 10 D, but from 20 to 200.
        F: The scale factor: a number, a (low, high) range to draw from for each candidate, a
            schedule of the generation such as optax's, or a function of the draws and the pool.
        CR: The crossover rate, in any of the same forms.
        start: Makes the first population.
        mutation, crossover: Take the place of those that `strategy` names.
        repair: Brings candidates back into the box.
        selection: Picks the next population.
        updating: Says how soon a winner can be a donor.
        control: An `Adaptive` part, or a tuple of them to run in order. They override F and CR.
        constraints: Says how infeasible points rank.
        resize: Shrinks the population.
        draws: The source of random numbers.
    """

    strategy: str = "rand/1/bin"
    _: dataclasses.KW_ONLY
    population_size: int | Callable[[int], int] | None = static(default=None)
    F: Any = (0.5, 1.0)
    CR: Any = 0.9
    start: Part = uniform
    mutation: Part | None = None
    crossover: Part | None = None
    repair: Part = midpoint
    selection: Part = OneToOne()
    updating: Updating = Updating()
    control: Any = ()
    constraints: ConstraintRule = DEFAULT_RULE
    resize: Resize | None = None
    draws: type[Draws] = Draws

    def __post_init__(self) -> None:
        control = self.control if isinstance(self.control, tuple | list) else [self.control]
        self._set(
            F=as_parameter("F", self.F), CR=as_parameter("CR", self.CR, 0, 1), control=(*control,)
        )
        mutation, crossover = self._variation()
        checks.function("start", self.start, "operators.uniform")
        checks.function("mutation", mutation, "operators.Differential()")
        checks.function("crossover", crossover, "operators.binomial")
        checks.function("repair", self.repair, "operators.midpoint")
        checks.function("selection", self.selection, "operators.OneToOne()")
        checks.instance("updating", self.updating, Updating, "operators.Sequential()")
        checks.instance("constraints", self.constraints, ConstraintRule, "operators.Lampinen()")
        for part in self.control:
            checks.instance("control", part, Adaptive, "operators.SuccessHistory()")
        if self.resize is not None:
            checks.instance("resize", self.resize, Resize, "operators.LinearShrinking()")
        if self.population_size is not None and not callable(self.population_size):
            self._set(population_size=checks.whole("population_size", self.population_size))
            self._check_size("population_size", self._rows(1))

    @property
    def source(self) -> type[Draws]:
        return self.draws

    def check(self, space: Space, example: Outcome) -> None:
        if hasattr(self.start, "check"):
            self.start.check(space)
        check_controls(self, space, example)

    def sizes(self, dimension: int) -> Sizes:
        rows = self._rows(dimension)
        self._check_size("population_size", rows)
        width, stages = self.updating.width(rows, dimension), (rows,)
        if self.resize is None:
            return Sizes(width, self.updating.turns(rows), stages)
        self._check_size("the least size of resize", self.resize.least(rows, dimension))
        if width == rows:
            return Sizes(width, 1, self.resize.stages(rows, dimension))
        return Sizes(width, self.updating.turns(rows), stages)

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Search:
        rows = self._rows(context.space.dimension)
        x = _matrix("start", self.start(draws, context, rows), (rows, context.space.dimension))
        given = self.start.count(context.space) if isinstance(self.start, Given) else 0
        # x0 takes the first row, and no given point's place.
        if x0 is not None and 0 < given < rows:
            x, given = x.at[given].set(x[0]), given + 1
        x = context.box.clip(x if x0 is None else x.at[0].set(x0))
        parts = self.adaptive(example)
        traits = {name: a for part in parts for name, a in part.traits(draws, rows).items()}
        members = Members(x, unevaluated(example, rows), traits)
        size = rows if self.resize is None else self.resize.first(context, rows)
        if given:
            size = jnp.where(context.restarts == 0, jnp.maximum(size, given), size)
        size = size if context.room is None else jnp.minimum(size, context.room)
        pool = Pool(members, size, merit(members.outcome), context, capacity=rows)
        memory = jax.tree.map(jnp.asarray, tuple(part.init(draws, pool) for part in parts))
        report = Report(jnp.zeros(3, jnp.int32), jnp.zeros(()), jnp.zeros(()))
        return Search(members, jnp.asarray(size, jnp.int32), jnp.int32(0), report, memory)

    def propose(self, draws: Draws, context: Context, search: Search) -> Proposal:
        proposal = self.proposed(draws, context, search, Chosen())
        return proposal.replace(notes=dict(proposal.notes))

    def proposed(self, draws: Draws, context: Context, search: Search, chosen: Chosen) -> Proposal:
        """`propose`, with its settings in `chosen`."""
        pool = self._pool(context, search).replace(settings=chosen)
        chosen.update(F=sample(self.F, draws, pool), CR=sample(self.CR, draws, pool))
        for part in self.adaptive(search.members.outcome):
            chosen.choose(part.choose(pool.memory_of(part), draws, pool))
        live = pool.alive if self.resize is not None and pool.window is None else None

        pool = self._aimed(search, pool)
        x, base = self._vary(draws, pool)
        for_repair = pool.replace(base=base, vary=lambda draws: self._vary(draws, pool).x)
        x = _matrix("repair", self.repair(draws, for_repair, x), pool.shape)
        if self.repair is not midpoint:  # the default cannot leave the box, and is the hot path
            x = pool.box.clip(x)
        # A search without bounds can overflow, and infinity would turn every difference to NaN.
        usable = jnp.isfinite(x) & ~self._fresh(search, pool)[:, None]
        return Proposal(jnp.where(usable, x, pool.targets), live, pool.settings)

    def update(
        self, draws: Draws, context: Context, search: Search, proposal: Proposal, outcome: Outcome
    ) -> Search:
        chosen = proposal.notes if isinstance(proposal.notes, Chosen) else Chosen(proposal.notes)
        pool = self._aimed(search, self._pool(context, search).replace(settings=chosen))
        contest = self._contest(search, pool, proposal, outcome)
        if hasattr(self.selection, "judged"):  # with several objectives, dominance decides
            contest = self.selection.judged(pool, contest)
        members = self.selection(draws, pool, contest)
        if not isinstance(self.selection, OneToOne):  # others need not know of first populations
            placed = pool.replacing(contest.fresh | contest.no_worse, contest.candidates)
            members = where(contest.fresh.any(), placed, members)

        parts = self.adaptive(outcome)
        memory = [part.learn(pool.memory_of(part), draws, pool, contest) for part in parts]
        made = search.made + (pool.count if proposal.live is None else search.size)
        report = _report(search.report, pool, contest)
        search = Search(members, search.size, made, report, tuple(memory))
        for place, part in enumerate(parts):
            memory[place], members = part.revise(memory[place], draws, self._pool(context, search))
            search = search.replace(members=members, memory=tuple(memory))
        return search if self.resize is None else self._resized(self.resize, context, search)

    def evaluations_ahead(self, search: Search, dimension: int) -> Any:
        if self.resize is not None and self.sizes(dimension).width == self._rows(dimension):
            return search.size
        return super().evaluations_ahead(search, dimension)

    def most_generations(self, dimension: int, evaluations: int) -> int:
        rows = self._rows(dimension)
        if self.resize is not None and self.sizes(dimension).width == rows:
            return self.resize.most_generations(rows, dimension, evaluations)
        return super().most_generations(dimension, evaluations)

    def with_rows(self, search: Search, rows: int, spare: Search) -> Search:
        def fitted(own: Array, other: Array) -> Array:
            return jnp.concatenate([own[:rows], other[len(own) : rows]])

        return search.replace(members=jax.tree.map(fitted, search.members, spare.members))

    def is_valid(self) -> Any:
        F, CR = (jnp.asarray(0.0 if callable(one) else one) for one in (self.F, self.CR))
        return jnp.isfinite(F).all() & ((CR >= 0) & (CR <= 1)).all()

    def _variation(self) -> tuple[Part, Part]:
        mutation, crossover = parse_strategy(self.strategy)
        return (
            mutation if self.mutation is None else self.mutation,
            crossover if self.crossover is None else self.crossover,
        )

    def _rows(self, dimension: int) -> int:
        size = self.population_size
        if size is None:
            return max(min(10 * dimension, 200), 20, self._donors() + 1)
        return checks.whole("population_size", size(dimension)) if callable(size) else size

    def _donors(self) -> int:
        return getattr(self._variation()[0], "donors", 1)

    def _check_size(self, name: str, size: int) -> None:
        if size <= (donors := self._donors()):
            what = f'"{self.strategy}"' if self.mutation is None else "the mutation"
            raise ValueError(
                f"{what} needs {donors} donors besides the target, so {name} must be at least "
                f"{donors + 1}; got {size}."
            )

    def adaptive(self, outcome: Outcome) -> list[Adaptive]:
        """The parts that have a memory, given the form of the outcomes."""
        rule = self.constraints if is_constrained(outcome) else None
        slots = rule, self.mutation, self.crossover, self.control, self.repair, self.selection
        return adaptive_parts((*slots, self.resize))

    def _pool(self, context: Context, search: Search) -> Pool:
        members = search.members
        rows, dimension = members.x.shape
        size: Any = rows if self.resize is None else search.size
        memories = dict(zip(map(id, self.adaptive(members.outcome)), search.memory, strict=True))
        window = self.updating.window(search.made, size, self.updating.width(rows, dimension))
        rank = functools.partial(self._merit, memories)
        pool = Pool(members, size, rank(members.outcome), context, window, {}, memories, rank)
        pool = pool.replace(capacity=self._rows(dimension), made=search.made)
        return pool if self.resize is None else pool.replace(merit=pool.merit.only(pool.alive))

    def _aimed(self, search: Search, pool: Pool) -> Pool:
        if "target" not in pool.settings:
            return pool
        # A first population, dead rows and all, goes to its own rows.
        own = search.made < pool.size
        return pool.replace(window=jnp.where(own, pool.indices, pool.settings["target"]))

    def _merit(self, memories: dict[int, Any], outcome: Outcome) -> Merit:
        if not is_constrained(outcome):
            return merit(outcome)
        return self.constraints.merit(memories[id(self.constraints)], outcome)

    def _fresh(self, search: Search, pool: Pool) -> Array:
        return search.made + jnp.arange(pool.count, dtype=jnp.int32) < pool.size

    def _vary(self, draws: Draws, pool: Pool) -> Mutants:
        mutation, crossover = self._variation()
        mutants = mutation(draws, pool)
        x, base = mutants if isinstance(mutants, Mutants) else (mutants, pool.targets)
        crossed = crossover(draws, pool, _matrix("mutation", x, pool.shape))
        return Mutants(
            _matrix("crossover", crossed, pool.shape), jnp.broadcast_to(base, pool.shape)
        )

    def _contest(self, search: Search, pool: Pool, proposal: Proposal, outcome: Outcome) -> Contest:
        traits = {name: pool.settings[name] for name in search.members.traits}
        fresh = self._fresh(search, pool)
        ranking, rival = pool.rank(outcome), pool.of_targets(pool.merit)
        tried = ~fresh
        if proposal.live is not None:
            tried, ranking = tried & proposal.live, ranking.only(proposal.live)
        if is_constrained(outcome):
            rule, targets = self.constraints, pool.of_targets(pool.members.outcome)
            no_worse = tried & rule.accepts(pool.memory_of(rule), outcome, targets)
        else:
            no_worse = tried & ~rival.beats(ranking)
        improved = no_worse & ranking.beats(rival)
        gain = jnp.where(improved, ranking.gain_over(rival), 0)
        candidates = Members(proposal.x, outcome, traits)
        return Contest(candidates, ranking, fresh, tried, no_worse, improved, gain)

    def _resized(self, resize: Resize, context: Context, search: Search) -> Search:
        pool = self._pool(context, search)
        wanted = jnp.asarray(resize(pool), jnp.int32)
        size = jnp.where(search.made >= search.size, jnp.minimum(wanted, search.size), search.size)
        members = resize.survivors(pool, size)
        if isinstance(self.start, Given):  # its points may outnumber the members that were planned
            is_crowded = search.size > resize.first(context, pool.capacity)
            members = where(is_crowded, Resize.survivors(resize, pool, size), members)
        return search.replace(members=members, size=size)


def _matrix(part: str, value: Any, shape: tuple[int, int]) -> Array:
    if getattr(value, "shape", None) != shape:
        got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"{part} must return a matrix of shape {shape}; got {got}.")
    return jnp.asarray(value, float)


def _report(earlier: Report, pool: Pool, contest: Contest) -> Report:
    flags = jnp.stack([contest.tried, contest.no_worse, contest.improved])
    counts = flags.sum(axis=1, dtype=jnp.int32) + earlier.counts * (pool.context.turn > 0)
    pool = pool.replace(settings=dict(pool.settings))  # to report a setting is not to use it
    return Report(counts, pool.F.mean(), pool.CR.mean())
