"""The candidates of one trial, as a function on the host gets them."""

import collections
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxde.space.options import Picked, with_options
from jaxde.types import NDArray, PyTree, T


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
