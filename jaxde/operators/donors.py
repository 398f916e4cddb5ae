"""Which rows a mutant is made from: choices of base vector, and rules for the donors.

A base is `base(draws, pool)`, and returns a row for each candidate.

A rule is `indices(draws, pool, wanted, taken)`, and returns a vector of rows for each name in
`wanted`. "r0" is the base and "r1", "r2", ... are the other donors. `taken` has the rows that are
settled already: "target", and "r0" if something else chose it. The two may be equal.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.pytree import Settings, put, static, take
from jaxde._base.types import Bool, Int, function_like
from jaxde._core import Draws
from jaxde.operators.pool import Pool, distinct

_CELLS, _MIDDLE = 9, 4

DonorRule = Annotated[
    Callable[[Draws, Pool, list[str], dict[str, Array]], list[Array]],
    function_like("operators.Unrestricted()"),
]

NAME = r"target|r\d+"


def all_distinct(
    draws: Draws, pool: Pool, wanted: list[str], taken: dict[str, Array]
) -> list[Array]:
    """Donors that differ from each other, from the target and from the base."""
    if len(taken) == 1:
        return distinct(draws, pool.size, len(wanted), [*taken.values()])
    return Unrestricted(only=())(draws, pool, wanted, taken)


class Unrestricted(Settings):
    """Allows the donors of a mutation to be the same member.

    It goes in the `indices` of `Differential` or `WeightedSum`, and gives the degenerate
    combinations in Table 2.6 of Price, Storn and Lampinen (2005).

    Attributes:
        only: The pairs that may coincide, such as `"r1 = r2"` or `("target = r0", "r0 = r2")`. By
            default all may. "r0" is the base vector, and the first difference is r1 - r2.
    """

    only: str | Sequence[str] | None = static(default=None)

    def __post_init__(self) -> None:
        if self.only is None:
            return
        pairs = tuple(self.only) if isinstance(self.only, tuple | list) else (self.only,)
        if not all(re.fullmatch(f"({NAME}) *= *({NAME})", str(pair)) for pair in pairs):
            raise ValueError(
                'only must name pairs of "target", "r0", "r1", ..., such as "r1 = r2"; '
                f"got {self.only!r}."
            )
        self._set(only=tuple(str(pair).replace(" ", "") for pair in pairs))

    def allows(self, one: str, other: str) -> bool:
        """Whether the two may be the same member."""
        return self.only is None or f"{one}={other}" in self.only or f"{other}={one}" in self.only

    def __call__(
        self, draws: Draws, pool: Pool, wanted: list[str], taken: dict[str, Array]
    ) -> list[Array]:
        chosen = dict(taken)
        for name in sorted(wanted):
            barred = [rows for other, rows in chosen.items() if not self.allows(name, other)]
            chosen[name] = _avoiding(draws, pool, barred)
        return [chosen[name] for name in wanted]


def permute_members(draws: Draws, pool: Pool, may_be_target: bool) -> Array:
    """Each member once. In a random ring, where each gets the next, none can get itself."""
    ring = draws.permutation(len(pool.x), pool.size)
    if may_be_target:
        return pool.of_targets(ring)
    following = take(ring, (jnp.arange(len(ring)) + 1) % pool.size)
    return pool.of_targets(put(ring, ring, following))


def offset(draws: Draws, pool: Pool, may_be_target: bool) -> Array:
    """The member so many rows on from each target, with one random distance for all."""
    least = 0 if may_be_target else 1
    return (pool.indices + least + draws.integers(pool.size - least)) % pool.size


def among_best(draws: Draws, pool: Pool, count: Int) -> Array:
    """Any of the `count` best members. The count may differ by candidate."""
    return take(pool.merit.order(), draws.integers(jnp.clip(count, 1, pool.size), pool.count))


def better(draws: Draws, pool: Pool) -> Array:
    """Any member that ranks ahead of the target. The best member gets itself."""
    return among_best(draws, pool, pool.of_targets(pool.merit.ranks()))


def best_first(pool: Pool, rows: list[Array]) -> list[Array]:
    """The same vectors of rows, sorted for each candidate by merit. Ties keep their order."""
    stacked = jnp.stack(rows)
    place = jnp.arange(len(rows))[:, None, None]
    own, rival = take(pool.merit, stacked[None]), take(pool.merit, stacked[:, None])
    ahead = jnp.where(place < place.swapaxes(0, 1), ~own.beats(rival), rival.beats(own))
    ranks = ahead.sum(axis=0)
    return list(jnp.where(ranks[None] == place, stacked[None], 0).sum(axis=1, dtype=jnp.int32))


def _avoiding(draws: Draws, pool: Pool, barred: list[Array]) -> Array:
    """A living row for each candidate, uniform over those not barred. Barred rows may repeat."""
    free: Int = pool.size
    once: list[Array] = []
    for rows in barred:
        repeated: Bool = False
        for earlier in once:
            repeated |= rows == earlier
        once.append(jnp.where(repeated, checks.MOST, rows))
        free = free - (once[-1] < pool.size).astype(jnp.int32)
    drawn = rows = draws.integers(free, pool.count)
    for _ in once:  # each pass steps over at least one more, until none is left to step over
        rows = drawn + sum((other <= rows).astype(jnp.int32) for other in once)
    return rows


def grid_neighbor(rows: Array, size: Int, down: Int, right: Int) -> Array:
    """The member so many cells down and to the right of each of `rows`, on a grid.

    Its edges are joined, and neighbors go by row number, not by distance.
    The grid is the rectangle nearest to a square. If `size` has none, or can change, the end of
    each line leads into the next.
    """
    if isinstance(size, int):
        lines = max(n for n in range(1, math.isqrt(size) + 1) if size % n == 0)
        length = size // lines
        if lines >= 3 and length <= 2 * lines:
            return (rows // length + down) % lines * length + (rows + right) % length
    side = jnp.round(jnp.sqrt(size)).astype(jnp.int32)
    return (rows + down * side + right) % size


class Diffusion(Settings):
    """Draws the donors from the eight neighbors of the target vector on a grid.

    This is the diffusion model of Price, Storn and Lampinen (2005), used as
    `DE(mutation=Differential(indices=Diffusion()))`. A good point spreads by at most one cell in a
    generation, so distant parts of the grid can explore different basins.

    The grid is a torus, and needs at least 9 members. It is the rectangle nearest to a square. If
    the population size has no such rectangle, or can change, the end of each line of the grid leads
    into the next.

    Attributes:
        shared: Whether all targets of a generation take their donors from the same directions, as
            in the book's image registration.
    """

    shared: bool = static(default=False)

    def __call__(
        self, draws: Draws, pool: Pool, wanted: list[str], taken: dict[str, Array]
    ) -> list[Array]:
        if len(wanted) >= _CELLS:
            raise ValueError(
                f"Diffusion has 8 neighbors to draw from, and the mutation needs {len(wanted)} "
                "donors. Use fewer differences."
            )
        if pool.capacity < _CELLS:
            raise ValueError(
                f"Diffusion needs a grid of 3 by 3, so population_size must be at least 9; got "
                f"{pool.capacity}."
            )
        middle = jnp.full(1 if self.shared else pool.count, _MIDDLE, jnp.int32)
        cells = distinct(draws, _CELLS, len(wanted), [middle])
        return [
            grid_neighbor(pool.indices, pool.size, cell // 3 - 1, cell % 3 - 1) for cell in cells
        ]
