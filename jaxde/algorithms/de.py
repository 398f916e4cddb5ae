"""Differential Evolution, with a slot for each stage."""

import functools
from collections.abc import Callable
from typing import Annotated, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms.audit import check_controls
from jaxde.core import Algorithm, Context, Members, Population, Proposal, Report, Sizes
from jaxde.draws import Draws
from jaxde.fitness import Fitness
from jaxde.operators import slots
from jaxde.operators.constraints.rule import ConstraintRule
from jaxde.operators.constraints.tolerances import PacedTolerance
from jaxde.operators.mutation.pbest import keeping_archives
from jaxde.operators.mutation.strategies import parse_strategy
from jaxde.operators.parameters import Parameter, Probability, sample
from jaxde.operators.pool import Chosen, Contest, Pool
from jaxde.operators.repair import midpoint, repaired
from jaxde.operators.resize import Resize
from jaxde.operators.selection.classic import OneToOne, selected
from jaxde.operators.selection.dominance import ParetoSelection
from jaxde.operators.start import Initializer, uniform
from jaxde.operators.updating import Sequential, Updating
from jaxde.outcome import Outcome, fitness_of, is_constrained, unevaluated
from jaxde.pytree import KW_ONLY, static, stored_as, where
from jaxde.space import Space
from jaxde.types import Bool, Check, Int, PyTree, instance_of

PopulationSize = int | Callable[[int], int] | None


@stored_as("Report")
class ControlReport(Report):
    """With the means of the control parameters over the latest ask."""

    F: Array
    CR: Array

    @classmethod
    def blank(cls) -> Self:
        return cls(jnp.zeros(3, jnp.int32), jnp.zeros(()), jnp.zeros(()))


class DE(Algorithm[Population]):
    r"""Differential Evolution (Storn and Price 1997), with replaceable operators.

    DE is an evolutionary algorithm for derivative-free, black-box optimization. Use this class for
    a classic strategy, for many runs on a cheap objective function, or to build a variant from
    `jaxde.operators` and parts of your own.

    For each member of the population, the target vector :math:`x_i`, mutation makes a mutant vector
    :math:`v_i`, and crossover makes a trial vector :math:`u_i`, also called a candidate. The
    default strategy, "rand/1/bin", is

    .. math::

        v_i = x_a + F (x_b - x_c)

        u_{ij} = v_{ij} \text{ if } r_{ij} < CR \text{ or } j = j_i, \text{ else } x_{ij}

    where :math:`x_a`, :math:`x_b` and :math:`x_c` are three other members drawn at random (the
    donors), :math:`r_{ij}` is uniform on (0, 1), and :math:`j_i` is a random coordinate. The trial
    vector replaces its target vector if its fitness is at least as good.

    It is a poor choice when you cannot tune F and CR to the problem: a separable problem needs a
    low CR, and any other a high one. Use `Auto` or `SHADE`, which adapt them.

    Attributes:
        strategy: "base/differences/crossover", such as "rand/1/bin" or "current-to-best/2/exp".
        population_size: The number of members, or a function that returns it for a dimension D. By
            default 10 D, limited to between 20 and 200.
        F: The scale factor, which SciPy calls mutation. It is a number, a (low, high) range to draw
            from for each trial vector (dither), a schedule of the generation such as optax's, or a
            function `(draws, pool)`.
        CR: The crossover rate, which SciPy calls recombination, in any of the same forms.
        start: Draws the initial population.
        mutation, crossover: Replace the operators that `strategy` names.
        repair: Brings trial vectors back within the bounds.
        selection: Picks the members of the next generation.
        updating: Synchronous by default. With `operators.Sequential()`, a successful trial vector
            can be a donor at once.
        control: An `operators.Adaptive` part, or a tuple of them to run in order. They override F
            and CR, with a warning if you have set those too. In a recipe such as `SHADE`, a control
            that chooses F or CR replaces the recipe's own, and any other runs after it.
        constraints: The constraint-handling rule, which ranks infeasible points.
        resize: Reduces the population size during the run.
        draws: The source of random numbers.

    Example:
        >>> import jaxde
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> algorithm = jaxde.DE("rand/1/bin", population_size=30, F=0.8, CR=0.9)
        >>> result = jaxde.minimize(rosenbrock, [(-5, 5)] * 2, algorithm=algorithm, target=1e-8)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """

    strategy: str = "rand/1/bin"
    _: KW_ONLY
    population_size: PopulationSize = static(default=None)
    F: Parameter = (0.5, 1.0)
    CR: Probability = 0.9
    start: slots.Start = uniform
    mutation: slots.Mutation | None = None
    crossover: slots.Crossover | None = None
    repair: slots.Repair = midpoint
    selection: slots.Selection = OneToOne()
    updating: Annotated[Updating, instance_of(Updating, "operators.Sequential()")] = Updating()
    control: Annotated[slots.Controls, Check(lambda _, control: slots.as_tuple(control))] = ()
    constraints: Annotated[ConstraintRule, instance_of(ConstraintRule, "operators.Lampinen()")] = (
        PacedTolerance()
    )
    resize: Annotated[Resize, instance_of(Resize, "operators.LinearShrinking()")] | None = None
    draws: type[Draws] = Draws

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_strategy(self.strategy)
        for part in slots.as_tuple(self.control):
            checks.instance("control", part, slots.Adaptive, "operators.SuccessHistory()")
        if self.population_size is not None and not callable(self.population_size):
            self._set(population_size=checks.integer("population_size", self.population_size))
            self._check_size("population_size", self._rows(1))

    @property
    def source(self) -> type[Draws]:
        return self.draws

    @property
    def shrinks(self) -> bool:
        return self.resize is not None

    @property
    def keeps_front(self) -> bool:
        return isinstance(self.selection, ParetoSelection)

    def check(self, space: Space, example: Outcome) -> None:
        if isinstance(self.start, Initializer):
            self.start.check(space)
        check_controls(self, space, example)

    def check_summable(self, outcome: Outcome) -> None:
        if not self.constraints.works_on_sum(outcome):
            raise ValueError(
                f"{type(self.constraints).__name__} needs the value of each constraint, and this "
                "state keeps only their summed violation. Make it with init(key, space, "
                "outcome=fun(x)), for any point x."
            )

    def asynchronous(self) -> "DE":
        is_sequential = isinstance(self.updating, Sequential)
        return self if is_sequential else self.replace(updating=Sequential())

    def sizes(self, dimension: int) -> Sizes:
        rows = self._rows(dimension)
        self._check_size("population_size", rows)
        width, stages = self.updating.width(rows, dimension), (rows,)
        if self.resize is None:
            return Sizes(width, self.updating.turns(rows), stages)
        self._check_size("the minimum size of resize", self.resize.least(rows, dimension))
        if width == rows:
            return Sizes(width, 1, self.resize.stages(rows, dimension))
        return Sizes(width, self.updating.turns(rows), stages)

    def begin(
        self, draws: Draws, context: Context, example: Outcome, x0: Array | None
    ) -> Population:
        rows = self._rows(context.space.dimension)
        x = self.start(draws, context, rows)
        x = checks.matrix("what start returns", x, (rows, context.space.dimension))
        given = self.given(context.space)
        # x0 takes the first rows, and no given point's place.
        guesses = 0 if x0 is None else max(context.guesses, 1)
        if given and guesses:
            moved = np.arange(max(given, guesses), min(given + guesses, rows))
            x = x.at[moved].set(x[: len(moved)])
        given = min(given + guesses, rows) if given or guesses > 1 else 0
        x = context.box.clip(x if x0 is None else x.at[0].set(x0))
        parts = self.adaptive(example)
        traits = {name: a for part in parts for name, a in part.traits(draws, rows).items()}
        members = Members(x, unevaluated(example, rows), traits)
        size = rows if self.resize is None else self.resize.first(context, rows)
        if given:
            size = jnp.where(context.restarts == 0, jnp.maximum(size, given), size)
        size = size if context.room is None else jnp.minimum(size, context.room)
        pool = Pool(members, size, members.fitness, context, capacity=rows)
        memory = jax.tree.map(jnp.asarray, tuple(part.init(draws, pool) for part in parts))
        report = ControlReport.blank()
        return Population(members, jnp.asarray(size, jnp.int32), jnp.int32(0), report, memory)

    def propose(self, draws: Draws, context: Context, search: Population) -> Proposal:
        proposal = self.proposed(draws, context, search, Chosen())
        return proposal.replace(notes=dict(proposal.notes))

    def proposed(
        self, draws: Draws, context: Context, search: Population, chosen: Chosen
    ) -> Proposal:
        """`propose`, with its settings in `chosen`."""
        pool = self._pool(context, search).replace(settings=chosen)
        chosen.update(F=sample(self.F, draws, pool), CR=sample(self.CR, draws, pool))
        for part in self.adaptive(search.members.outcome):
            chosen.choose(part.choose(pool.memory_of(part), draws, pool))
        live = pool.alive if self.resize is not None and pool.window is None else None

        pool = pool.aimed()
        x, base = self._vary(draws, pool)
        for_repair = pool.replace(base=base, vary=lambda draws: self._vary(draws, pool).x)
        x = repaired(self.repair, draws, for_repair, x)
        # A search without bounds can overflow, and infinity would turn every difference to NaN.
        usable = jnp.isfinite(x) & ~_fresh(pool)[:, None]
        return Proposal(jnp.where(usable, x, pool.targets), live, pool.settings)

    def update(
        self,
        draws: Draws,
        context: Context,
        search: Population,
        proposal: Proposal,
        outcome: Outcome,
    ) -> Population:
        chosen = proposal.notes if isinstance(proposal.notes, Chosen) else Chosen(proposal.notes)
        pool = self._pool(context, search).replace(settings=chosen).aimed()
        contest = self._contest(pool, proposal, outcome)
        contest, members = selected(self.selection, draws, pool, contest)

        parts = self.adaptive(outcome)
        memory = [part.learn(pool.memory_of(part), draws, pool, contest) for part in parts]
        made = search.made + (pool.count if proposal.live is None else search.size)
        report = _report(search.report, pool, contest, proposal.live)
        search = Population(members, search.size, made, report, tuple(memory))
        for place, part in enumerate(parts):
            memory[place], members = part.revise(memory[place], draws, self._pool(context, search))
            search = search.replace(members=members, memory=tuple(memory))
        return search if self.resize is None else self._resized(self.resize, context, search)

    def evaluations_ahead(self, search: Population, dimension: int) -> Int:
        if self.resize is not None and self.sizes(dimension).width == self._rows(dimension):
            return search.size
        return super().evaluations_ahead(search, dimension)

    def most_generations(self, dimension: int, evaluations: int) -> int:
        rows = self._rows(dimension)
        if self.resize is not None and self.sizes(dimension).width == rows:
            return self.resize.most_generations(rows, dimension, evaluations)
        return super().most_generations(dimension, evaluations)

    def at_rest(self, before: Population, after: Population) -> Population:
        return keeping_archives(before, after)

    def is_valid(self) -> Bool:
        F, CR = (jnp.asarray(0.0 if callable(one) else one) for one in (self.F, self.CR))
        return jnp.isfinite(F).all() & ((CR >= 0) & (CR <= 1)).all()

    def _variation(self) -> tuple[slots.Mutation, slots.Crossover]:
        mutation, crossover = parse_strategy(self.strategy)
        return (
            mutation if self.mutation is None else self.mutation,
            crossover if self.crossover is None else self.crossover,
        )

    def _rows(self, dimension: int) -> int:
        size = self.population_size
        if size is None:
            return max(min(10 * dimension, 200), 20, self._donors() + 1)
        return checks.integer("population_size", size(dimension)) if callable(size) else size

    def _donors(self) -> int:
        return slots.donors_of(self._variation()[0])

    def _check_size(self, name: str, size: int) -> None:
        if size <= (donors := self._donors()):
            what = f'"{self.strategy}"' if self.mutation is None else "the mutation"
            raise ValueError(
                f"{what} needs {donors} donors besides the target, so {name} must be at least "
                f"{donors + 1}; got {size}."
            )

    def adaptive(self, outcome: Outcome) -> list[slots.Adaptive]:
        """The parts that have a memory, given the form of the outcomes."""
        rule = self.constraints if is_constrained(outcome) else None
        parts = rule, self.mutation, self.crossover, self.control, self.repair, self.selection
        return slots.adaptive_parts((*parts, self.resize))

    def _pool(self, context: Context, search: Population) -> Pool:
        members = search.members
        rows, dimension = members.x.shape
        size: Int = rows if self.resize is None else search.size
        memories = dict(zip(self.adaptive(members.outcome), search.memory, strict=True))
        window = self.updating.window(search.made, size, self.updating.width(rows, dimension))
        rank = functools.partial(self._fitness, memories)
        pool = Pool(members, size, rank(members.outcome), context, window, {}, memories, rank)
        pool = pool.replace(capacity=self._rows(dimension), made=search.made)
        return pool if self.resize is None else pool.replace(merit=pool.merit.only(pool.alive))

    def given(self, space: Space) -> int:
        """How many of the first members are points that the user has given."""
        return self.start.count(space) if isinstance(self.start, Initializer) else 0

    def _fitness(self, memories: dict[slots.Adaptive, PyTree], outcome: Outcome) -> Fitness:
        if not is_constrained(outcome):
            return fitness_of(outcome)
        return self.constraints.merit(memories[self.constraints], outcome)

    def _vary(self, draws: Draws, pool: Pool) -> slots.Mutants:
        mutation, crossover = self._variation()
        x, base = slots.mutants_of(mutation, draws, pool)
        crossed = crossover(draws, pool, checks.matrix("what mutation returns", x, pool.shape))
        crossed = checks.matrix("what crossover returns", crossed, pool.shape)
        return slots.Mutants(crossed, jnp.broadcast_to(base, pool.shape))

    def _contest(self, pool: Pool, proposal: Proposal, outcome: Outcome) -> Contest:
        traits = {name: pool.settings[name] for name in pool.members.traits}
        fresh = _fresh(pool)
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

    def _resized(self, resize: Resize, context: Context, search: Population) -> Population:
        pool = self._pool(context, search)
        wanted = jnp.asarray(resize(pool), jnp.int32)
        size = jnp.where(search.is_evaluated, jnp.minimum(wanted, search.size), search.size)
        members = resize.survivors(pool, size)
        if self.given(context.space) or context.guesses:  # they may outnumber those planned
            is_crowded = search.size > resize.first(context, pool.capacity)
            members = where(is_crowded, Resize.survivors(resize, pool, size), members)
        return search.replace(members=members, size=size)


def _fresh(pool: Pool) -> Array:
    """Which rows of an ask are members of an initial population."""
    return pool.made + jnp.arange(pool.count, dtype=jnp.int32) < pool.size


def _report(earlier: Report, pool: Pool, contest: Contest, live: Array | None) -> ControlReport:
    flags = jnp.stack([contest.tried, contest.no_worse, contest.improved])
    counts = flags.sum(axis=1, dtype=jnp.int32) + earlier.counts * (pool.context.turn > 0)
    pool = pool.replace(settings=dict(pool.settings))  # to report a setting is not to use it

    def mean(setting: Array) -> Array:
        return setting.mean(where=None if live is None or len(setting) == 1 else live[:, None])

    return ControlReport(counts, mean(pool.F), mean(pool.CR))
