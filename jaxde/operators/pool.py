"""The contracts of a DE's parts, and the arguments that they receive."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Mapping
from typing import Annotated, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.outcome import Outcome, fitness_of
from jaxde._base.pytree import Forwarded, Replaceable, Settings, put, take, where
from jaxde._base.types import Int, M, PyTree, Scalar, T, function_like
from jaxde._core import Context, Draws, Fitness, Members
from jaxde._space import Box

__all__ = ["Adaptive", "Contest", "Mutants", "Pool"]


@dataclasses.dataclass(frozen=True)
class Pool(Replaceable):
    """The population, as the operators see it while they make a trial vector for each target.

    Attributes:
        members: The rows of the population. The first `size` are alive, and the rest are dead.
        size: The number of members: a Python int, or a traced integer if it can change.
        merit: The fitness of the rows under the constraint rule. Dead rows rank last.
        context: The search space, the budget and the progress of the run.
        window: The indices of the target vectors, or None if every row is a target.
        settings: The control parameters of each trial vector, which are "F", "CR" and any that the
            controls add. An entry "target" selects the rows of the target vectors.
        memories: The memory of each adaptive operator; see `memory_of`.
        rank: A function that returns the `Fitness` of any outcomes under the constraint rule.
        capacity: The initial number of rows. `minimize` drops dead rows as a population shrinks.
        made: The number of points generated since the start, including the initial population.
        base: During bound handling, the base vector of each mutant vector.
        vary: During bound handling, a function of `Draws` that generates all trial vectors again.
    """

    members: Members
    size: Int
    merit: Fitness
    context: Context
    window: Array | None = None
    settings: dict[str, Array] = dataclasses.field(default_factory=dict)
    memories: dict["Adaptive", PyTree] = dataclasses.field(default_factory=dict)
    rank: Callable[[Outcome], Fitness] = fitness_of
    capacity: int = 0
    made: Int = 0
    base: Array | None = None
    vary: Callable[[Draws], Array] | None = None
    box = Forwarded[Box]("context")

    @property
    def x(self) -> Array:
        """All rows of the population, as a matrix."""
        return self.members.x

    @property
    def alive(self) -> Array:
        """A mask of the rows that hold members."""
        return jnp.arange(len(self.x)) < self.size

    @property
    def count(self) -> int:
        """The number of trial vectors to generate."""
        return len(self.x if self.window is None else self.window)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix of trial vectors."""
        return self.count, self.x.shape[1]

    @property
    def indices(self) -> Array:
        """The row index of each target vector."""
        return jnp.arange(self.count, dtype=jnp.int32) if self.window is None else self.window

    @property
    def targets(self) -> Array:
        """The target vectors, with a row for each trial vector."""
        return self.of_targets(self.x)

    @property
    def best(self) -> Array:
        """The best member, as a matrix of one row."""
        return self.at(self.merit.best()[None])

    @property
    def F(self) -> Array:
        """The scale factors, as a matrix that broadcasts against the trial vectors."""
        return as_columns(self.settings[Entry.F])

    @property
    def CR(self) -> Array:
        """The crossover rates, as a matrix that broadcasts against the trial vectors."""
        return as_columns(self.settings[Entry.CR])

    def at(self, rows: Array) -> Array:
        """Return the members in the given rows."""
        return take(self.x, rows)

    def of_targets(self, tree: T) -> T:
        """Select the target vectors' rows from a pytree that has a row for each member."""
        return tree if self.window is None else take(tree, self.window)

    def donors(self, draws: Draws, count: int) -> list[Array]:
        """Draw `count` members for each trial vector, distinct from each other and its target."""
        return [self.at(rows) for rows in distinct(draws, self.size, count, [self.indices])]

    def replacing(self, accepted: Array, candidates: Members) -> Members:
        """Return the population with the accepted trial vectors in place of their targets."""
        survivors = where(accepted, candidates, self.of_targets(self.members))
        return survivors if self.window is None else put(self.members, self.window, survivors)

    def memory_of(self, part: "Adaptive[T]") -> T:
        """Return the memory of an adaptive operator."""
        if part not in self.memories:
            raise _Missing(
                f"{type(part).__name__} has a memory, so the algorithm has to know of it. Put the "
                "part itself into its slot, or into a field of a Settings; a function hides it."
            )
        return self.memories[part]

    @property
    def bases(self) -> Array:
        # For a repair. Where no base vector is known, the target stands in.
        return self.targets if self.base is None else self.base

    def with_targets(self) -> "Pool":
        # With the targets that a part chose. An initial population keeps all its rows.
        if Entry.TARGET not in self.settings:
            return self
        rows = jnp.where(self.made < self.size, self.indices, self.settings[Entry.TARGET])
        return self.replace(window=rows)


@dataclasses.dataclass(frozen=True)
class Contest(Replaceable):
    """The result of comparing each trial vector with its target, with a row for each pair.

    Attributes:
        candidates: The trial vectors, with their outcomes and traits.
        merit: Their fitness under the constraint rule. Dead rows rank last.
        fresh: A mask of the rows that are newly evaluated members of an initial population.
        tried: A mask of the true trial vectors, which are neither fresh nor in a dead row.
        no_worse: Those of them that the constraint rule lets replace their targets, including ties.
        improved: Those that are strictly better than their targets.
        gain: The size of the improvement, or 0. It is infinite if the target's cost was not finite.
    """

    candidates: Members
    merit: Fitness
    fresh: Array
    tried: Array
    no_worse: Array
    improved: Array
    gain: Array


class Mutants(NamedTuple):
    """Mutant vectors `x`, one in each row, and their `base` vectors. A mutation may return these.

    Some bound handling, such as `bounce_back`, uses the base vectors. If a mutation returns a plain
    matrix, the target vectors are used instead.
    """

    x: Array
    base: Array


Start = Annotated[Callable[[Draws, Context, int], Array], function_like("operators.uniform")]
Mutation = Annotated[
    Callable[[Draws, Pool], Array | Mutants], function_like("operators.Differential()")
]
Crossover = Annotated[Callable[[Draws, Pool, Array], Array], function_like("operators.binomial")]
Repair = Annotated[Callable[[Draws, Pool, Array], Array], function_like("operators.midpoint")]
Selection = Annotated[
    Callable[[Draws, Pool, Contest], Members], function_like("operators.OneToOne()")
]


class Adaptive(Settings, Generic[M]):
    """The base class for parameter control, and for any operator that has a memory.

    A subclass sets F, CR or other parameters for each trial vector, or learns from the results, in
    `DE(control=...)`. A mutation, crossover or selection can be one too, and gets its memory from
    `pool.memory_of(self)`. Override only the methods that you need. A restart resets the memory.
    """

    def init(self, draws: Draws, pool: Pool) -> M:
        """Return the initial memory, a pytree of arrays. No member has been evaluated yet."""
        return cast(M, None)

    def traits(self, draws: Draws, rows: int) -> dict[str, Array]:
        """Return the initial values of the parameters that members carry in `pool.members.traits`.

        A trial vector carries those that made it: the entries of these names in `pool.settings`.
        """
        return {}

    def choose(self, memory: M, draws: Draws, pool: Pool) -> dict[str, Array]:
        """Return entries of `pool.settings` for later parts, with a value for each trial vector."""
        return {}

    def learn(self, memory: M, draws: Draws, pool: Pool, contest: Contest) -> M:
        """Return the updated memory. `pool` is the population before selection."""
        return memory

    def revise(self, memory: M, draws: Draws, pool: Pool) -> tuple[M, Members]:
        """Return the updated memory and population. `pool` is the population after selection."""
        return memory, pool.members


Controls = Adaptive | tuple[Adaptive, ...]


def as_tuple(control: Controls | list[Adaptive]) -> tuple[Adaptive, ...]:
    return tuple(control) if isinstance(control, tuple | list) else (control,)


def adaptive_parts(tree: object) -> list[Adaptive]:
    """The adaptive parts in a tuple of parts, those that they hold included, outermost first."""
    if isinstance(tree, Settings):
        held = tuple(getattr(tree, field.name) for field in dataclasses.fields(tree))
        return ([tree] if isinstance(tree, Adaptive) else []) + adaptive_parts(held)
    return [p for item in tree for p in adaptive_parts(item)] if isinstance(tree, tuple) else []


def count_donors(*mutations: object) -> int:
    """The most members that any of them needs besides the target: 1, unless it has `donors`."""
    return max(getattr(mutation, "donors", 1) for mutation in mutations)


def apply_mutation(mutation: Mutation, draws: Draws, pool: Pool) -> Mutants:
    made = mutation(draws, pool)
    return made if isinstance(made, Mutants) else Mutants(made, pool.targets)


def check_synchronous(part: object, pool: Pool, alternative: str) -> None:
    if pool.window is not None:
        raise ValueError(
            f"{type(part).__name__} needs synchronous updating, with a trial vector for every "
            f"member at once. Leave updating at its default, or use {alternative}."
        )


class Entry(enum.StrEnum):
    """The entries of `pool.settings` that the library's parts choose or read. Users add theirs."""

    F, CR = "F", "CR"
    TARGET = "target"  # the row of each target, in place of those that `updating` gives
    ROTATED = "rotated"  # whether `Eigenvector` crosses along the principal axes
    STRATEGY = "strategy"  # which of the mutations of `Switching` is used
    GROUP = "group"  # of the experiment of `Factorial`
    WIDE = "wide"  # whether `AutoPareto` changes all coordinates
    W, C1, C2 = "w", "c1", "c2"  # the coefficients of a swarm
    POSITION, VELOCITY = "position", "velocity"  # of its particles


class Chosen(dict[str, Array]):
    """`pool.settings`: a dict that notes how it is used, and explains what it lacks."""

    def __init__(self, entries: Mapping[str, Array] | None = None) -> None:
        super().__init__(entries or {})
        self.read: set[str] = set()
        self.written: set[str] = set()
        self.overwritten: set[str] = set()  # those that had a value which nothing had read

    def choose(self, entries: dict[str, Array]) -> None:
        entries = {str(name): value for name, value in entries.items()}
        self.overwritten |= entries.keys() & self.keys() - self.read - self.written
        self.written |= entries.keys()
        self.update(entries)

    def __getitem__(self, name: str) -> Array:
        self.read.add(str(name))
        return super().__getitem__(name)

    def get(self, name: str, default: PyTree = None) -> PyTree:
        self.read.add(str(name))
        return super().get(name, default)

    def __missing__(self, name: str) -> Array:
        raise _Missing(
            f"a part reads pool.settings[{str(name)!r}], which no part before it chooses; there "
            f"are {sorted(self)}. If you replaced a part of a recipe, replace those that need it."
        )


class _Missing(KeyError, ValueError):
    __str__ = ValueError.__str__


def as_columns(value: Scalar) -> Array:
    """A number, a number a candidate or a number a coordinate of each, as a matrix."""
    value = jnp.asarray(value, float)
    return value if value.ndim == 2 else value.reshape(-1, 1)


def distinct(draws: Draws, size: Int, count: int, taken: list[Array]) -> list[Array]:
    """`count` vectors of indices below `size`, different in each row from each other and `taken`.

    Each is drawn from a range shorter by the number taken, and then steps over those in rising
    order. So the work does not grow with `size`. The vectors in `taken` must differ in each row.
    """
    if isinstance(size, int) and size < count + len(taken):
        raise ValueError(
            f"the mutation draws {count + len(taken) - 1} donors besides the target, so "
            f"population_size must be at least {count + len(taken)}; got {size}."
        )

    def insert(rising: list[Array], index: Array) -> list[Array]:
        merged = []
        for other in rising:
            merged.append(jnp.minimum(other, index))
            index = jnp.maximum(other, index)
        return [*merged, index]

    rising, drawn = functools.reduce(insert, taken[1:], taken[:1]), []
    for _ in range(count):
        index = draws.integers(size - len(rising), taken[0].shape)
        for passed in rising:
            index += index >= passed
        drawn.append(index)
        rising = insert(rising, index)
    return list(compute_once(jnp.stack(drawn))) if count > 1 else drawn


def compute_once(indices: Array) -> Array:
    """The same indices, kept from being computed again for each coordinate that they gather."""
    # XLA does not copy a division into a gather, so on a CPU the indices are then made in one
    # vectorized loop. That saves a fifth of a generation.
    return jax.lax.rem(indices, np.int32(checks.MOST))
