"""Differential Evolution, with a slot for each stage; and what its recipes share."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Annotated, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import operators as op
from jaxde._base import checks
from jaxde._base.outcome import Fitness, Outcome, fitness_of, is_constrained, worst_outcomes
from jaxde._base.pytree import KW_ONLY, Settings, static, where
from jaxde._base.types import Bool, Check, Int, PyTree, instance_of
from jaxde._core import Algorithm, Context, Draws, Members, Population, Proposal, Report, Sizes
from jaxde._core.algorithm import any_state, audit_once
from jaxde._space import Real, Space, as_space
from jaxde.operators import Adaptive, Contest, Mutants, Pool, Resize
from jaxde.operators import pool as slots
from jaxde.operators.mutation import keep_archives, parse_strategy
from jaxde.operators.parameters import Parameter, Probability, sample
from jaxde.operators.pool import Chosen, Controls, as_tuple
from jaxde.operators.repair import apply_repair
from jaxde.operators.selection import apply_selection
from jaxde.operators.start import Initializer

PopulationSize = int | Callable[[int], int] | None
Part = Callable[..., object] | Settings | Controls | Parameter | str | None  # an argument of `DE`
_Updating = Annotated[op.Updating, instance_of(op.Updating, "operators.Sequential()")]
_Constraints = Annotated[op.ConstraintRule, instance_of(op.ConstraintRule, "operators.Lampinen()")]


class ControlReport(Report):
    """With the means of the control parameters over the latest ask."""

    F: Array
    CR: Array

    @classmethod
    def blank(cls) -> "ControlReport":
        return cls(jnp.zeros(3, jnp.int32), jnp.zeros(()), jnp.zeros(()))


class DE(Algorithm[Population]):
    r"""Differential Evolution (Storn and Price 1997), with replaceable operators.

    DE is an evolutionary algorithm for derivative-free, black-box optimization. Use this class for
    a classic strategy, for many runs on a cheap objective function, or to build a variant from
    `jaxde.operators` and parts of your own.

    For each member of the population, the target vector :math:`x_i`, mutation makes a mutant vector
    :math:`v_i`, and crossover makes a trial vector or candidate :math:`u_i`. "rand/1/bin" is

    .. math::

        v_i = x_a + F (x_b - x_c)

        u_{ij} = v_{ij} \text{ if } r_{ij} < CR \text{ or } j = j_i, \text{ else } x_{ij}

    where :math:`x_a`, :math:`x_b` and :math:`x_c` are three other members drawn at random (the
    donors), :math:`r_{ij}` is uniform on (0, 1), and :math:`j_i` is a random coordinate. The trial
    vector replaces its target vector if its fitness is at least as good.

    It is a poor choice when you cannot tune F and CR to the problem: a separable problem needs a
    low CR, and any other a high one. Use `Auto` or `SHADE`, which adapt them.

    A recipe such as `SHADE` returns a `DE`, and takes these arguments too. Each replaces the
    recipe's own part; but a `control` that chooses neither F nor CR runs after it.

    Attributes:
        strategy: "base/differences/crossover", such as "rand/1/bin" or "current-to-best/2/exp".
        population_size: The number of members, or a function that returns it for a dimension D. By
            default 10 D, limited to between 20 and 200.
        F: The scale factor, SciPy's mutation: a number, a (low, high) range to draw from for each
            trial vector (dither), a schedule of the generation such as optax's, or a function
            `(draws, pool)`.
        CR: The crossover rate, SciPy's recombination, in any of the same forms.
        start: Draws the initial population.
        mutation, crossover: Replace the operators that `strategy` names.
        repair: Brings trial vectors back within the bounds.
        selection: Picks the members of the next generation.
        updating: Synchronous, or with `operators.Sequential()` a winner can be a donor at once.
        control: An `operators.Adaptive` part, or a tuple of them to run in order. They override F
            and CR, with a warning if you have set those too.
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
    start: slots.Start = op.uniform
    mutation: slots.Mutation | None = None
    crossover: slots.Crossover | None = None
    repair: slots.Repair = op.midpoint
    selection: slots.Selection = op.OneToOne()
    updating: _Updating = op.Updating()
    control: Annotated[Controls, Check(lambda _, control: as_tuple(control))] = ()
    constraints: _Constraints = op.PacedTolerance()
    resize: Annotated[Resize, instance_of(Resize, "operators.LinearShrinking()")] | None = None
    draws: type[Draws] = Draws

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_strategy(self.strategy)
        for part in as_tuple(self.control):
            checks.instance("control", part, Adaptive, "operators.SuccessHistory()")
        if self.population_size is not None and not callable(self.population_size):
            self._set(population_size=checks.integer("population_size", self.population_size))
            self._check_size("population_size", self._rows(1))

    def sizes(self, dimension: int) -> Sizes:
        rows = self._rows(dimension)
        self._check_size("population_size", rows)
        width = self.updating.width(rows, dimension)
        if self.resize is not None:
            self._check_size("the minimum size of resize", self.resize.least(rows, dimension))
            if width == rows:
                return Sizes(width, 1, self.resize.stages(rows, dimension))
        return Sizes(width, self.updating.turns(rows), (rows,))

    def begin(
        self, draws: Draws, context: Context, example: Outcome, x0: Array | None
    ) -> Population:
        rows, given = self._rows(context.space.dimension), self.count_given(context.space)
        x = self.start(draws, context, rows)
        x = checks.matrix("what start returns", x, (rows, context.space.dimension))
        # x0 takes the first rows, and no given point's place.
        guesses = 0 if x0 is None else max(context.guesses, 1)
        if given and guesses:
            moved = np.arange(max(given, guesses), min(given + guesses, rows))
            x = x.at[moved].set(x[: len(moved)])
        x = context.box.clip(x if x0 is None else x.at[0].set(x0))
        parts = self._adaptive_parts(example)
        traits = {name: a for part in parts for name, a in part.traits(draws, rows).items()}
        members = Members(x, worst_outcomes(example, rows), traits)
        size = rows if self.resize is None else self.resize.first(context, rows)
        if given or guesses > 1:
            least = min(given + guesses, rows)
            size = jnp.where(context.restarts == 0, jnp.maximum(size, least), size)
        size = size if context.room is None else jnp.minimum(size, context.room)
        pool = Pool(members, size, members.fitness, context, capacity=rows)
        memory = jax.tree.map(jnp.asarray, tuple(part.init(draws, pool) for part in parts))
        report = ControlReport.blank()
        return Population(members, jnp.asarray(size, jnp.int32), jnp.int32(0), report, memory)

    def propose(self, draws: Draws, context: Context, search: Population) -> Proposal:
        proposal = self._make_candidates(draws, self.pool(context, search), Chosen())
        return proposal.replace(notes=dict(proposal.notes))

    def _make_candidates(self, draws: Draws, pool: Pool, chosen: Chosen) -> Proposal:
        """Control, mutation, crossover and repair. The settings go into `chosen`."""
        pool = pool.replace(settings=chosen)
        chosen.update(F=sample(self.F, draws, pool), CR=sample(self.CR, draws, pool))
        for part in self._adaptive_parts(pool.members.outcome):
            chosen.choose(part.choose(pool.memory_of(part), draws, pool))
        live = pool.alive if self.resize is not None and pool.window is None else None

        pool = pool.with_targets()
        x, base = self._vary(draws, pool)
        for_repair = pool.replace(base=base, vary=lambda draws: self._vary(draws, pool).x)
        x = apply_repair(self.repair, draws, for_repair, x)
        # A search without bounds can overflow, and infinity would turn every difference to NaN.
        usable = jnp.isfinite(x) & ~_is_fresh(pool)[:, None]
        return Proposal(jnp.where(usable, x, pool.targets), live, chosen)

    def _vary(self, draws: Draws, pool: Pool) -> Mutants:
        mutation, crossover = self._variation
        x, base = slots.apply_mutation(mutation, draws, pool)
        crossed = crossover(draws, pool, checks.matrix("what mutation returns", x, pool.shape))
        crossed = checks.matrix("what crossover returns", crossed, pool.shape)
        return Mutants(crossed, jnp.broadcast_to(base, pool.shape))

    def update(
        self,
        draws: Draws,
        context: Context,
        search: Population,
        proposal: Proposal,
        outcome: Outcome,
    ) -> Population:
        chosen = proposal.notes if isinstance(proposal.notes, Chosen) else Chosen(proposal.notes)
        pool = self.pool(context, search).replace(settings=chosen).with_targets()
        contest = self._compare(pool, proposal, outcome)
        contest, members = apply_selection(self.selection, draws, pool, contest)

        parts = self._adaptive_parts(outcome)
        memory = [part.learn(pool.memory_of(part), draws, pool, contest) for part in parts]
        made = search.made + (pool.count if proposal.live is None else search.size)
        report = _report(search.report, pool, contest, proposal.live)
        search = Population(members, search.size, made, report, tuple(memory))
        for place, part in enumerate(parts):
            memory[place], members = part.revise(memory[place], draws, self.pool(context, search))
            search = search.replace(members=members, memory=tuple(memory))
        return search if self.resize is None else self._shrink(self.resize, context, search)

    def _compare(self, pool: Pool, proposal: Proposal, outcome: Outcome) -> Contest:
        fresh = _is_fresh(pool)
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
        traits = {name: pool.settings[name] for name in pool.members.traits}
        candidates = Members(proposal.x, outcome, traits)
        return Contest(candidates, ranking, fresh, tried, no_worse, improved, gain)

    def _shrink(self, resize: Resize, context: Context, search: Population) -> Population:
        pool = self.pool(context, search)
        wanted = jnp.asarray(resize(pool), jnp.int32)
        size = jnp.where(search.is_evaluated, jnp.minimum(wanted, search.size), search.size)
        members = resize.survivors(pool, size)
        if self.count_given(context.space) or context.guesses:  # they may outnumber those planned
            is_crowded = search.size > resize.first(context, pool.capacity)
            members = where(is_crowded, Resize.survivors(resize, pool, size), members)
        return search.replace(members=members, size=size)

    def pool(self, context: Context, search: Population) -> Pool:
        # The search as the parts see it.
        members, (rows, dimension) = search.members, search.members.x.shape
        memories = dict(zip(self._adaptive_parts(members.outcome), search.memory, strict=True))

        def rank(outcome: Outcome) -> Fitness:
            if is_constrained(outcome):
                return self.constraints.merit(memories[self.constraints], outcome)
            return fitness_of(outcome)

        size: Int = rows if self.resize is None else search.size
        window = self.updating.window(search.made, size, self.updating.width(rows, dimension))
        pool = Pool(members, size, rank(members.outcome), context, window, {}, memories, rank)
        pool = pool.replace(capacity=self._rows(dimension), made=search.made)
        return pool if self.resize is None else pool.replace(merit=pool.merit.only(pool.alive))

    def _adaptive_parts(self, outcome: Outcome) -> list[Adaptive]:
        """The parts that have a memory, given the form of the outcomes."""
        rule = self.constraints if is_constrained(outcome) else None
        parts = rule, self.mutation, self.crossover, self.control, self.repair, self.selection
        return slots.adaptive_parts((*parts, self.resize))

    @property
    def _variation(self) -> tuple[slots.Mutation, slots.Crossover]:
        mutation, crossover = parse_strategy(self.strategy)
        mutation = mutation if self.mutation is None else self.mutation
        return mutation, crossover if self.crossover is None else self.crossover

    def _rows(self, dimension: int) -> int:
        size = self.population_size
        if size is None:
            return max(min(10 * dimension, 200), 20, slots.count_donors(self._variation[0]) + 1)
        return checks.integer("population_size", size(dimension)) if callable(size) else size

    def _check_size(self, name: str, size: int) -> None:
        if size <= (donors := slots.count_donors(self._variation[0])):
            what = f'"{self.strategy}"' if self.mutation is None else "the mutation"
            raise ValueError(
                f"{what} needs {donors} donors besides the target, so {name} must be at least "
                f"{donors + 1}; got {size}."
            )

    def count_given(self, space: Space) -> int:
        """How many of the first members are points that the user has given."""
        return self.start.count(space) if isinstance(self.start, Initializer) else 0

    # The optional hooks of `Algorithm`.

    @property
    def source(self) -> type[Draws]:
        return self.draws

    @property
    def shrinks(self) -> bool:
        return self.resize is not None

    @property
    def keeps_front(self) -> bool:
        return isinstance(self.selection, op.ParetoSelection)

    def check(self, space: Space, example: Outcome) -> None:
        if isinstance(self.start, Initializer):
            self.start.check(space)
        _check_settings_used(self, space, example)

    def check_summable(self, outcome: Outcome) -> None:
        if not self.constraints.works_on_sum(outcome):
            raise ValueError(
                f"{type(self.constraints).__name__} needs the value of each constraint, and this "
                "state keeps only their summed violation. Make it with init(key, space, "
                "outcome=fun(x)), for any point x."
            )

    def is_valid(self) -> Bool:
        F, CR = (jnp.asarray(0.0 if callable(one) else one) for one in (self.F, self.CR))
        return jnp.isfinite(F).all() & ((CR >= 0) & (CR <= 1)).all()

    def asynchronous(self) -> "DE":
        is_sequential = isinstance(self.updating, op.Sequential)
        return self if is_sequential else self.replace(updating=op.Sequential())

    def at_rest(self, before: Population, after: Population) -> Population:
        return keep_archives(before, after)

    def evaluations_ahead(self, search: Population, dimension: int) -> Int:
        if self.resize is not None and self.sizes(dimension).width == self._rows(dimension):
            return search.size
        return super().evaluations_ahead(search, dimension)

    def most_generations(self, dimension: int, evaluations: int) -> int:
        if self.resize is not None and self.sizes(dimension).width == self._rows(dimension):
            return self.resize.most_generations(self._rows(dimension), dimension, evaluations)
        return super().most_generations(dimension, evaluations)


def _is_fresh(pool: Pool) -> Array:
    """Which rows of an ask are members of an initial population."""
    return pool.made + jnp.arange(pool.count, dtype=jnp.int32) < pool.size


def _report(earlier: Report, pool: Pool, contest: Contest, live: Array | None) -> ControlReport:
    flags = jnp.stack([contest.tried, contest.no_worse, contest.improved])
    counts = flags.sum(axis=1, dtype=jnp.int32) + earlier.counts * (pool.context.turn > 0)
    pool = pool.replace(settings=dict(pool.settings))  # to report a setting is not to use it

    def mean(setting: Array) -> Array:
        return setting.mean(where=None if live is None or len(setting) == 1 else live[:, None])

    return ControlReport(counts, mean(pool.F), mean(pool.CR))


def _check_settings_used(de: DE, space: Space, example: Outcome) -> None:
    """Warn of an F or a CR that a control replaces, and of a setting that no part reads."""
    usual = {field.name: [field.default] for field in dataclasses.fields(de)}
    if example.objectives is not None:  # those of AutoPareto, GDE3 and VEDE
        usual = {"F": [*usual["F"], (0.3, 0.6), 0.5, 0.7], "CR": [*usual["CR"], 0.1]}
    known = {name: v for name, v in {"F": de.F, "CR": de.CR}.items() if not checks.is_traced(v)}
    given = {name for name, value in known.items() if value not in usual[name]}
    has_parts = de.control or de.mutation is not None or de.crossover is not None
    if "CR" in given and not has_parts and de._variation[1] is op.no_crossover:
        checks.warn(f'CR has no effect, since "{de.strategy}" has no crossover. Leave it out.')
    is_own = any(not type(p).__module__.startswith("jaxde.") for p in de._adaptive_parts(example))
    if not (is_own or (given and has_parts)):
        return
    chosen = audit_once(_trace_settings, de, space, example)
    for name in sorted(given & chosen.overwritten):
        checks.warn(
            f"{name} has no effect, since a control of this algorithm chooses it. Leave it out."
        )
    for name in sorted(given - chosen.read - chosen.written):
        checks.warn(f"{name} has no effect, since no part of this DE reads it. Leave it out.")
    for name in sorted(chosen.written - chosen.read) if is_own else ():
        checks.warn(
            f"a control chooses {name!r}, which no part reads, so it has no effect. The parts read "
            f"{sorted(chosen.read & chosen.keys())}."
        )


def _trace_settings(de: DE, space: Space, example: Outcome) -> Chosen:
    """The settings of one generation, with the record of their use."""
    record = Chosen()

    def generation(de: DE, space: Space) -> None:
        state = any_state(de, space, example)
        draws, context, search = Draws(state.seed), state.context, cast(Population, state.search)
        proposal = de._make_candidates(draws, de.pool(context, search), record)
        de.update(draws, context, search, proposal, worst_outcomes(example, len(proposal.x)))
        dict.update(record, dict.fromkeys(record, np.nan))  # its tracers must not outlive the trace

    jax.eval_shape(generation, de, space)
    return record


def _chooses_F_or_CR(control: Controls) -> bool:
    space, example = as_space(Real(0, 1, shape=2)), Outcome(jnp.zeros(1))
    try:
        return bool(_trace_settings(DE(control=control), space, example).written & {"F", "CR"})
    except Exception:  # it depends on the problem
        return True


def refuse(parts: Mapping[str, Part], names: str, why: str, remedy: str = ", or use DE") -> None:
    """Raise an error for any argument that `names` lists. `why` may have a {} for the name."""
    for name in filter(parts.__contains__, names.split()):
        raise TypeError(f"{why.format(name)}; got {name}={parts[name]!r}. Leave it out{remedy}.")


def recipe(parts: dict[str, Part], population_size: PopulationSize, **own: PyTree) -> DE:
    """A `DE` of a recipe's own parts, but for those that the user gives."""
    refuse(parts, "F CR strategy", "this algorithm chooses {} by itself")
    de = DE().replace(population_size=population_size, **(own | parts))
    if "control" in own and parts.get("control") and not _chooses_F_or_CR(de.control):
        return de.replace(control=as_tuple(own["control"]) + as_tuple(de.control))
    return de
