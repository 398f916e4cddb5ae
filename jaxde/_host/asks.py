"""The candidates of one trial as the host gets them, and the calls that need not be made again."""

import collections
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxde._base.outcome import Outcome
from jaxde._base.tally import Fate
from jaxde._base.types import NDArray, PyTree, T
from jaxde._space.discrete import Picked, with_options


class Operands(NamedTuple):
    """What the loop hands over.

    Attributes:
        wanted, points, keys: A row for each candidate.
        traced: The `args` that differ under `vmap`, by their place.
        number, seed: Which trial it is.
    """

    wanted: NDArray
    points: PyTree
    keys: NDArray
    generation: NDArray
    traced: dict[int, PyTree]
    number: NDArray | None
    seed: NDArray | None


@dataclasses.dataclass
class Ask:
    """`place` is that of the trial on any axes of `vmap`, where `twins` before it have its seed."""

    place: tuple[int, ...]
    operands: Operands
    twins: int = 0

    def __post_init__(self) -> None:
        points = self.operands.points
        self._leaves, structure = jax.tree.flatten(points)
        self._as_point = functools.partial(jax.tree_util.tree_unflatten, structure)
        nodes = jax.tree.leaves(points, is_leaf=lambda node: isinstance(node, Picked))
        self._has_options = any(isinstance(node, Picked) for node in nodes)

    @functools.cached_property
    def trial(self) -> str:
        """A name for it."""
        return _digest([np.asarray(self.operands.seed).tobytes(), self._problem, bytes(self.twins)])

    def point(self, rows: int | np.ndarray) -> PyTree:
        """One or several. It is a copy, since `fun` may write to it."""
        point = self._as_point([a[rows].copy() for a in self._leaves])
        return with_options(point) if self._has_options else point

    def name(self, row: int, by_point: bool) -> str:
        """The same in every process. Unless it goes `by_point` alone, each call has its own."""
        values = [(a[row] + 0).tobytes() for a in self._leaves]  # -0.0 + 0 is 0.0
        key = b"" if by_point else self.operands.keys[row].tobytes()
        return _digest([key, self._problem, *values])

    @functools.cached_property
    def _problem(self) -> bytes:
        return b"".join(a.tobytes() for a in jax.tree.leaves(self.operands.traced))


def asks_in(operands: Operands) -> Iterator[Ask]:
    """One for each trial. The operands are NumPy's, with any axes of `vmap` in front."""
    if not (axes := operands.wanted.ndim - 1):
        yield Ask((), operands)
        return
    trials = trials_in(operands)
    operands = jax.tree.map(lambda a: np.broadcast_to(a, trials + a.shape[axes:]), operands)
    seen: dict[bytes, Iterator[int]] = collections.defaultdict(itertools.count)
    for place in np.ndindex(trials):
        twins = next(seen[b"" if operands.seed is None else operands.seed[place].tobytes()])
        if operands.wanted[place].any():
            yield Ask(place, _at(operands, place), twins)


def trials_in(operands: Operands) -> tuple[int, ...]:
    if not (axes := operands.wanted.ndim - 1):
        return ()
    return np.broadcast_shapes(*(a.shape[:axes] for a in jax.tree.leaves(operands)))


def _at(tree: T, place: tuple[int, ...]) -> T:
    return jax.tree.map(lambda a: a[place], tree)


def _digest(parts: list[bytes]) -> str:
    return hashlib.blake2b(b"".join(parts), digest_size=12).hexdigest()


class Answer(NamedTuple):
    """How a call ended for one point: with a bare cost, a table of one row, or no value."""

    fate: Fate
    value: float | Outcome | None = None


@dataclasses.dataclass
class Answers:
    """By the name of the point. A checkpoint is at a generation's end, and `settle` marks those.

    Attributes:
        caches: Whether answers are kept for good.
        ahead: Made before, and not yet asked for. They count as calls when they are.
        latest: Asked for since the last `settle`.
        cache: Asked for before it.
        seen, newly_seen: With a cache, the names that each trial has asked for, split likewise.
        failure: The first exception that was caught.
        journal: Is told each new answer, with its line for the log.
    """

    caches: bool
    ahead: dict[str, Answer] = dataclasses.field(default_factory=dict)
    latest: dict[str, Answer] = dataclasses.field(default_factory=dict)
    cache: dict[str, Answer] = dataclasses.field(default_factory=dict)
    seen: dict[str, set[str]] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(set)
    )
    newly_seen: dict[str, set[str]] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(set)
    )
    failure: str = ""
    journal: Callable[[str, Answer, str], None] | None = None

    def cached(self, name: str) -> Answer | None:
        return self.cache.get(name) or self.latest.get(name)

    def is_new(self, trial: str, name: str) -> bool:
        """Whether the trial asks for it for the first time. This counts as asking."""
        if name in self.seen[trial] or name in self.newly_seen[trial]:
            return False
        self.newly_seen[trial].add(name)
        return True

    def count(self, trial: str) -> int:
        """The points that a trial has asked for."""
        return len(self.seen[trial]) + len(self.newly_seen[trial])

    def settle(self) -> None:
        """The search has taken in all that it asked for."""
        if self.ahead:
            self.ahead = {name: one for name, one in self.ahead.items() if name not in self.latest}
        if self.caches:
            self.cache |= self.latest
            for trial, names in self.newly_seen.items():
                self.seen[trial] |= names
        self.latest.clear()
        self.newly_seen.clear()

    def rewind(self) -> None:
        """The search goes back to where it was at the last `settle`."""
        self.ahead |= self.latest
        self.latest.clear()
        self.newly_seen.clear()
