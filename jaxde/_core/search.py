"""What an algorithm, a part or a rule is told about its run, and where the search stands."""

import dataclasses
import numbers
from typing import TYPE_CHECKING, Generic, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks, pytree
from jaxde._base.outcome import Fitness, Outcome, fitness_of, worst_outcomes
from jaxde._base.pytree import Forwarded, Record, Replaceable, concatenate, static, take, where
from jaxde._base.tally import CallTally
from jaxde._base.types import Bool, Int, M, PyTree, Scalar, T
from jaxde._space import Box, Space


class Budget(Record):
    """The limits of a run, for methods that plan ahead. None where there is no limit."""

    evaluations: Int | None = None
    generations: Int | None = None

    @property
    def is_endless(self) -> bool:
        """Whether only the counter's range limits a known budget, as when a clock ends the run."""
        return self.evaluations is not None and int(self.evaluations) > 2**31 - 2**24


@dataclasses.dataclass(frozen=True)
class Outlook(Replaceable):
    """What is known of a run before it is compiled, and so may decide its shapes.

    Attributes:
        search: The one that it goes on with, whose shapes are settled; None for a new run.
        noisy, shared_key: As `jaxde.noisy` says of the objective.
        parallel: Whether the objective is known to evaluate many points in the time of one.
        at_once: How many, if it has workers.
        is_timed: Whether a clock alone is its budget, so that the evaluations are only estimated.
        free_points: If so, how many an accelerator evaluates in about the time of one.
    """

    dimension: int
    budget: Budget = dataclasses.field(default_factory=Budget)
    search: "Search | None" = None
    noisy: bool = False
    shared_key: bool = False
    parallel: bool = False
    at_once: int = 1
    is_timed: bool = False
    free_points: int = 1

    @property
    def evaluations(self) -> int | None:
        """Their limit, if there is one and it is not traced."""
        limit = self.budget.evaluations
        return None if limit is None or checks.is_traced(limit) else int(limit)


@dataclasses.dataclass(frozen=True)
class Context(Replaceable):
    """Where a run stands.

    Attributes:
        space: The variables.
        box: The limits of their coordinates.
        budget: The limits of the run.
        generation: The generation in hand; the first population is 0.
        turn: Which ask of that generation this is; always 0 if it has only one.
        nfev: Evaluations so far. In `tell`, that includes those being told.
        running: False for a finished trial of a batch, whose work is thrown away.
        restarts: How often the search has been restarted.
        began: The progress at which the latest start took place.
        room: At a restart, the most members that there is room for; None if all rows are.
        turns: The number of asks in a generation.
        guesses: The number of points in `x0`, if it has several. `begin` gets the first, and the
            others then take the next rows.
        tally: For an objective on the host, what has become of the candidates.
        units: What each equality in the outcomes has been divided by; None stands for 1.
        spans: How much each of several objectives varied in the first population.
    """

    space: Space
    box: Box
    budget: Budget
    generation: Array
    turn: Int
    nfev: Array
    running: Bool = True
    restarts: Int = 0
    began: Scalar = 0.0
    room: Int | None = None
    turns: int = 1
    guesses: int = 0
    tally: CallTally | None = None
    units: Array | None = None
    spans: Array | None = None

    @property
    def is_last_turn(self) -> Bool:
        return self.turn == self.turns - 1

    def is_due(self, every: Int) -> Array:
        # Once in so many generations, and never for a finished trial.
        return (self.generation % every == 0) & (self.turn == 0) & self.running

    @property
    def has_budget(self) -> bool:
        return self.budget.evaluations is not None or self.budget.generations is not None

    @property
    def progress(self) -> Array:
        """The fraction of the budget that is spent, from 0 to 1."""
        if not self.has_budget:
            raise ValueError(
                "this algorithm plans by its budget, and has none. Pass max_evaluations or "
                "max_generations, to minimize or to init."
            )
        used = (self.nfev, self.budget.evaluations), (self.generation, self.budget.generations)
        spent = [n.astype(float) / jnp.maximum(most, 1) for n, most in used if most is not None]
        return jnp.minimum(jnp.maximum(spent[0], spent[-1]), 1)


def as_budget(max_evaluations: Scalar | None, max_generations: Scalar | None) -> Budget:
    def limit(name: str, value: Scalar | None, least: int) -> Int | None:
        if value is None:
            return None
        if checks.is_traced(value):
            return jnp.asarray(checks.number(name, value)).astype(jnp.int32)
        if isinstance(value, numbers.Real) and float(value) >= checks.MOST:
            raise ValueError(
                f"{name}={value} would overflow a 32-bit counter; it must be below "
                f"{checks.MOST:,}. Spread the work over more trials, or over several runs."
            )
        return checks.integer(name, value, least, checks.MOST - 1)

    return Budget(
        limit("max_evaluations", max_evaluations, 1), limit("max_generations", max_generations, 0)
    )


class Members(Record):
    """Points, one to a row, with their standardized outcomes and the traits that they pass on."""

    x: Array
    outcome: Outcome
    traits: dict[str, Array] = dataclasses.field(default_factory=dict)

    @property
    def cost(self) -> Array:
        """One number a point; infinite where it is not known, or was not finite."""
        return self.outcome.cost

    @property
    def fitness(self) -> Fitness:
        """How they rank: feasible points first, by cost, and then the others by violation."""
        return fitness_of(self.outcome)

    def fittest(self, count: int, *others: "Members") -> "Members":
        """The best `count` of these and the others, best first."""
        everyone = concatenate(self, *others)
        return take(everyone, everyone.fitness.order()[:count])


class Gradients(Record):
    """A note in a proposal: so many gradients or Jacobians were taken at each of so many points.

    Every wrapper has to hand the notes back, so none can lose this, as a restart loses a memory.
    """

    points: Int
    each: int = static(default=1)


class Proposal(Record):
    """Candidates that wait for their outcomes. `Population.proposal` makes one.

    Attributes:
        x: A candidate in each row, inside the box.
        live: Which rows count, or None if all do.
        notes: What the algorithm wants back together with the outcomes.
    """

    x: Array
    live: Array | None = None
    notes: PyTree = None

    @property
    def mask(self) -> Array:
        return jnp.ones(self.x.shape[:-1], bool) if self.live is None else self.live

    @property
    def gradients(self) -> list[Array]:
        # The count of each note, summed over any islands.
        notes = _all_of(Gradients, self.notes)
        return [note.each * jnp.sum(note.points, dtype=jnp.int32) for note in notes]


class Report(Record):
    """How the latest generation went. A subclass adds figures of its own.

    Attributes:
        counts: `tried`, `accepted` and `improved`, in one array because one sum is faster.
    """

    counts: Array

    @property
    def tried(self) -> Array:
        """How many candidates competed; 0 for a first population."""
        return self.counts[..., 0]

    @property
    def accepted(self) -> Array:
        """How many of them were no worse than their rivals."""
        return self.counts[..., 1]

    @property
    def improved(self) -> Array:
        """How many were strictly better."""
        return self.counts[..., 2]

    @property
    def figures(self) -> dict[str, Array]:
        """What `history=True` records of it."""
        own = {name: value for name, value in vars(self).items() if name != "counts"}
        return own | {"acceptance": self.accepted.astype(float) / jnp.maximum(self.tried, 1)}


class Search(Record):
    """A population and what goes with it, under any wrappers. A restart replaces all of it.

    Attributes:
        members: The rows of the population.
        size: The number of living members.
        made: Candidates made since the start, the first population included.
        report: The latest generation's numbers of candidates `tried`, `accepted` and `improved`.
    """

    if TYPE_CHECKING:  # a subclass has each of these as a field or as a property

        @property
        def members(self) -> Members: ...
        @property
        def size(self) -> Array: ...
        @property
        def made(self) -> Array: ...
        @property
        def report(self) -> Report: ...
        @property
        def memory(self) -> PyTree: ...

    @property
    def alive(self) -> Array:
        """Which rows are members."""
        return jnp.arange(len(self.members.x)) < self.size

    @property
    def is_evaluated(self) -> Array:
        """False at a start or a restart, until the first population has its outcomes."""
        return self.made >= self.size

    @property
    def fitness(self) -> Fitness:
        """How the rows rank. Dead ones come last."""
        return self.members.fitness.only(self.alive)

    @property
    def best(self) -> Members:
        """The best member, as the only row."""
        return take(self.members, self.fitness.best()[None])

    @property
    def settled(self) -> Array | None:
        # Whether it has converged, if it has a meaning of its own for that.
        return None

    def with_members(self, members: Members) -> Self:
        return self.replace(members=members)

    def with_made(self, made: Array) -> Self:
        return self.replace(made=made)

    def memories(self, kind: type[T]) -> list[T]:
        # Those of one class, however deep wrappers have put them.
        return _all_of(kind, self)


class Population(Search, Generic[M]):
    """The search of an algorithm that wraps no other. Its `memory` is any pytree of arrays.

    Make it with `first`, and take it on with `proposal` and `updated`: they do the counting.
    """

    members: Members
    size: Array
    made: Array
    report: Report
    memory: M

    @classmethod
    def first(cls, x: Array, example: Outcome, x0: Array | None, memory: M) -> Self:
        """For `begin`: the rows of `x`, not yet evaluated, with `x0` in place of the first."""
        x = jnp.asarray(x, float)
        members = Members(x if x0 is None else x.at[0].set(x0), worst_outcomes(example, len(x)))
        report = Report(jnp.zeros(3, jnp.int32))
        return cls(members, jnp.int32(len(x)), jnp.int32(0), report, memory)

    def proposal(self, context: Context, x: Array, notes: PyTree = None) -> Proposal:
        """For `propose`: the rows of `x`, clipped to the box; a member's coordinate where NaN.

        Until the first population is evaluated, it is proposed in their place.
        """
        x = checks.matrix("the x of a proposal", x, self.members.x.shape)
        x = jnp.where(self.is_evaluated & jnp.isfinite(x), x, self.members.x)
        return Proposal(context.box.clip(x), None, notes)

    def updated(self, candidates: Members, survivors: Members, memory: M) -> Self:
        """For `update`: with the survivors as its members. A first population survives whole.

        A candidate counts as accepted if it is no worse than the worst member was, and a survivor
        as an improvement if it beats the member that had its rank.
        """
        checks.instance("survivors", survivors, Members, "Members(proposal.x, outcome)")
        checks.matrix("the x of the survivors", survivors.x, self.members.x.shape)
        old, new = (take(m.fitness, m.fitness.order()) for m in (self.members, survivors))
        accepted = ~pytree.index_leaves(old, slice(-1, None)).beats(candidates.fitness)
        flags = jnp.stack([jnp.ones_like(accepted), accepted, new.beats(old)]) & self.is_evaluated
        return self.replace(
            members=where(self.is_evaluated, survivors, candidates),
            made=self.made + len(candidates.x),
            report=self.report.replace(counts=flags.sum(axis=1, dtype=jnp.int32)),
            memory=memory,
        )


class Nested(Search, Generic[M]):
    """The search of a wrapper: that of the algorithm inside, and the wrapper's own memory."""

    inner: Search
    memory: M

    members = Forwarded[Members]("inner")
    size = Forwarded[Array]("inner")
    made = Forwarded[Array]("inner")
    report = Forwarded[Report]("inner")
    alive = Forwarded[Array]("inner")

    @property
    def settled(self) -> Array | None:
        return self.inner.settled

    def with_members(self, members: Members) -> Self:
        return self.replace(inner=self.inner.with_members(members))

    def with_made(self, made: Array) -> Self:
        return self.replace(inner=self.inner.with_made(made))


def best_of(best: Members, rivals: Members, outdated: Bool = False) -> Members:
    """The best of the rivals, as one row, if it beats the single row `best` or that is outdated."""
    leader = take(rivals, rivals.fitness.best()[None])
    return where(leader.fitness.beats(best.fitness) | outdated, leader, best)


def _all_of(kind: type[T], tree: PyTree) -> list[T]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
