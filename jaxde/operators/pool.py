"""What the parts of a DE are shown, and the donors that they draw from it."""

import dataclasses
import enum
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import checks
from jaxde.core import Context, Draws, Fitness, Members
from jaxde.outcome import Outcome, fitness_of
from jaxde.pytree import Forwarded, Replaceable, put, take, where
from jaxde.space import Box
from jaxde.types import Int, PyTree, T

if TYPE_CHECKING:
    from jaxde.operators.slots import Adaptive


class Entry(enum.StrEnum):
    """The entries of `pool.settings` that the library's parts choose or read. Users add theirs."""

    F = "F"
    CR = "CR"
    TARGET = "target"  # the row of each target, in place of those that `updating` gives
    ROTATED = "rotated"  # whether `Eigenvector` crosses along the principal axes
    STRATEGY = "strategy"  # which of the mutations of `Switching` is used
    GROUP = "group"  # of the experiment of `Factorial`
    WIDE = "wide"  # whether `AutoPareto` changes all coordinates
    W, C1, C2 = "w", "c1", "c2"  # the coefficients of a swarm
    POSITION, VELOCITY = "position", "velocity"  # of its particles


class Chosen(dict[str, Array]):
    """`pool.settings`: a dict that notes how it is used, and explains what it lacks.

    Attributes:
        read, written: The names that parts have looked up, and those that they have chosen.
        overwritten: Those that had a value which nothing had read.
    """

    def __init__(self, entries: Mapping[str, Array] | None = None) -> None:
        super().__init__(entries or {})
        self.read: set[str] = set()
        self.written: set[str] = set()
        self.overwritten: set[str] = set()

    def choose(self, entries: dict[str, Array]) -> None:
        """Take in what a part has chosen."""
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


@dataclasses.dataclass(frozen=True)
class Pool(Replaceable):
    """The population, as the parts see it while they make a trial vector for each target.

    Attributes:
        members: The rows of the population. Only the first `size` are alive.
        size: The number of living members: an int, or a traced one if it can change.
        merit: The fitness of the rows under the constraint rule. Dead rows rank last.
        context: The space, the budget and how far the run has come.
        window: The targets' indices, or None if every row is a target.
        settings: What was chosen for each candidate: "F", "CR", and what the controls add.
            An entry "target" picks the rows of the targets.
        memories: The memory of each adaptive part; see `memory_of`.
        rank: A function that gives the `Fitness` of any outcomes under the constraint rule.
        capacity: The rows at the start. `minimize` drops dead ones as a population shrinks.
        made: Candidates made since the start, the first population included.
        base: For a repair, the base vector of each mutant.
        vary: For a repair, a function of `Draws` that makes all the candidates anew.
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
        """All rows, as a matrix."""
        return self.members.x

    @property
    def alive(self) -> Array:
        """Which rows are members."""
        return jnp.arange(len(self.x)) < self.size

    @property
    def count(self) -> int:
        """The number of candidates to make."""
        return len(self.x if self.window is None else self.window)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix of candidates."""
        return self.count, self.x.shape[1]

    @property
    def indices(self) -> Array:
        """The row of each candidate's target."""
        return jnp.arange(self.count, dtype=jnp.int32) if self.window is None else self.window

    @property
    def targets(self) -> Array:
        """Each candidate's target."""
        return self.of_targets(self.x)

    @property
    def best(self) -> Array:
        """The best member, as a matrix of one row."""
        return self.at(self.merit.best()[None])

    @property
    def F(self) -> Array:
        """The scale factors, as a matrix that broadcasts against the candidates."""
        return as_columns(self.settings[Entry.F])

    @property
    def CR(self) -> Array:
        """The crossover rates, as a matrix that broadcasts against the candidates."""
        return as_columns(self.settings[Entry.CR])

    def at(self, rows: Array) -> Array:
        """The members in the given rows."""
        return take(self.x, rows)

    def of_targets(self, tree: T) -> T:
        """The targets' rows of anything that has a row for each member."""
        return tree if self.window is None else take(tree, self.window)

    def donors(self, draws: Draws, count: int) -> list[Array]:
        """`count` members for each candidate, distinct from each other and from its target."""
        return [self.at(rows) for rows in distinct(draws, self.size, count, [self.indices])]

    def replacing(self, accepted: Array, candidates: Members) -> Members:
        """The population, with the accepted candidates in place of their targets."""
        survivors = where(accepted, candidates, self.of_targets(self.members))
        return survivors if self.window is None else put(self.members, self.window, survivors)

    def memory_of(self, part: "Adaptive[T]") -> T:
        """What an adaptive part has learned so far."""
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

    def aimed(self) -> "Pool":
        # At the targets that a part chose. A first population, dead rows and all, keeps its rows.
        if Entry.TARGET not in self.settings:
            return self
        rows = jnp.where(self.made < self.size, self.indices, self.settings[Entry.TARGET])
        return self.replace(window=rows)


@dataclasses.dataclass(frozen=True)
class Contest(Replaceable):
    """How the trial vectors did against their targets. Arrays have a row for each.

    Attributes:
        candidates: The points, outcomes and traits.
        merit: Their fitness under the constraint rule. Those of dead rows rank last.
        fresh: Which are no candidates but members of a first population, evaluated just now.
        tried: Which are true candidates: neither fresh nor in a dead row.
        no_worse: Which of the tried the constraint rule lets replace their targets, ties included.
        improved: Which of those are strictly better.
        gain: By how much, or 0. It is infinite over a target whose cost was not finite.
    """

    candidates: Members
    merit: Fitness
    fresh: Array
    tried: Array
    no_worse: Array
    improved: Array
    gain: Array


def as_columns(value: ArrayLike) -> Array:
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
    rising: list[Array] = []
    for index in taken:
        rising = _inserted(rising, index)
    drawn = []
    for _ in range(count):
        index = draws.integers(size - len(rising), taken[0].shape)
        for passed in rising:
            index += index >= passed
        drawn.append(index)
        rising = _inserted(rising, index)
    return list(computed_once(jnp.stack(drawn))) if count > 1 else drawn


def computed_once(indices: Array) -> Array:
    """The same indices, kept from being computed again for each coordinate that they gather.

    XLA does not copy a division into a gather, so on a CPU the indices are then made in one
    vectorized loop. That saves a fifth of a generation.
    """
    return jax.lax.rem(indices, np.int32(checks.MOST))


def _inserted(rising: list[Array], index: Array) -> list[Array]:
    merged = []
    for other in rising:
        merged.append(jnp.minimum(other, index))
        index = jnp.maximum(other, index)
    return [*merged, index]
