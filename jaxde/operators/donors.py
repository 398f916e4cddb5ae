"""Which rows a mutant is made from: choices of base vector, and rules for the donors.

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

__all__ = ["Diffusion", "Unrestricted"]

NAME = r"target|r\d+"
_Taken = dict[str, Array]
_Rule = Callable[[Draws, Pool, list[str], _Taken], list[Array]]
DonorRule = Annotated[_Rule, function_like("operators.Unrestricted()")]


def all_distinct(draws: Draws, pool: Pool, wanted: list[str], taken: _Taken) -> list[Array]:
    """Donors that differ from each other, from the target and from the base."""
    if len(taken) == 1:
        return distinct(draws, pool.size, len(wanted), [*taken.values()])
    return Unrestricted(only=())(draws, pool, wanted, taken)


class Unrestricted(Settings):
    """Allows the donors of a mutation to be the same member.

    It goes in the `indices` of `Differential` or `WeightedSum`, and gives the degenerate
    combinations in Table 2.6 of Price, Storn and Lampinen (2005). By default any two may coincide.
    `only` lists the pairs that may, such as `"r1 = r2"` or `("target = r0", "r0 = r2")`, where "r0"
    is the base vector and the first difference is r1 - r2.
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
        return self.only is None or f"{one}={other}" in self.only or f"{other}={one}" in self.only

    def __call__(self, draws: Draws, pool: Pool, wanted: list[str], taken: _Taken) -> list[Array]:
        chosen = dict(taken)
        for name in sorted(wanted):
            barred = [rows for other, rows in chosen.items() if not self.allows(name, other)]
            chosen[name] = _draw_other(draws, pool, barred)
        return [chosen[name] for name in wanted]


def _draw_other(draws: Draws, pool: Pool, barred: list[Array]) -> Array:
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


class Diffusion(Settings):
    """Draws the donors from the eight neighbors of the target vector on a grid.

    This is the diffusion model of Price, Storn and Lampinen (2005), used as
    `DE(mutation=Differential(indices=Diffusion()))`. A good point spreads by at most one cell in a
    generation, so distant parts of the grid can explore different basins. If `shared`, all targets
    of a generation take their donors from the same directions, as in the book's image registration.

    The grid is a torus of at least 9 members, and the rectangle nearest to a square. If the
    population size has no such rectangle, or can change, the end of each line leads into the next.
    """

    shared: bool = static(default=False)

    def __call__(self, draws: Draws, pool: Pool, wanted: list[str], taken: _Taken) -> list[Array]:
        if len(wanted) > 8:
            raise ValueError(
                f"Diffusion has 8 neighbors to draw from, and the mutation needs {len(wanted)} "
                "donors. Use fewer differences."
            )
        if pool.capacity < 9:
            raise ValueError(f"Diffusion needs population_size at least 9; got {pool.capacity}.")
        middle = jnp.full(1 if self.shared else pool.count, 4, jnp.int32)  # of the cells 0 to 8
        cells = distinct(draws, 9, len(wanted), [middle])
        return [grid_neighbor(pool.indices, pool.size, c // 3 - 1, c % 3 - 1) for c in cells]


def grid_neighbor(rows: Array, size: Int, down: Int, right: Int) -> Array:
    """The member so many cells down and right of each of `rows`, on the grid of `Diffusion`."""
    if isinstance(size, int):
        lines = max(n for n in range(1, math.isqrt(size) + 1) if size % n == 0)
        length = size // lines
        if lines >= 3 and length <= 2 * lines:
            return (rows // length + down) % lines * length + (rows + right) % length
    side = jnp.round(jnp.sqrt(size)).astype(jnp.int32)
    return (rows + down * side + right) % size


def draw_bases(name: str, draws: Draws, pool: Pool, rule: DonorRule) -> Array:
    """The rows of the base "better", "offset" or "permutation" of `Differential`."""
    if name == "better":
        return among_best(draws, pool, pool.of_targets(pool.merit.ranks()))
    may_be_target = isinstance(rule, Unrestricted) and rule.allows("target", "r0")
    if name == "offset":
        least = 0 if may_be_target else 1
        return (pool.indices + least + draws.integers(pool.size - least)) % pool.size
    rows = draws.permutation(len(pool.x), pool.size)
    if not may_be_target:  # in a random ring, where each gets the next, none can get itself
        rows = put(rows, rows, take(rows, (jnp.arange(len(rows)) + 1) % pool.size))
    return pool.of_targets(rows)


def among_best(draws: Draws, pool: Pool, count: Int) -> Array:
    """Any of the `count` best members. The count may differ by candidate."""
    return take(pool.merit.order(), draws.integers(jnp.clip(count, 1, pool.size), pool.count))


def best_first(pool: Pool, rows: list[Array]) -> list[Array]:
    """The same vectors of rows, sorted for each candidate by merit. Ties keep their order."""
    stacked = jnp.stack(rows)
    place = jnp.arange(len(rows))[:, None, None]
    own, rival = take(pool.merit, stacked[None]), take(pool.merit, stacked[:, None])
    ahead = jnp.where(place < place.swapaxes(0, 1), ~own.beats(rival), rival.beats(own))
    ranks = ahead.sum(axis=0)
    return list(jnp.where(ranks[None] == place, stacked[None], 0).sum(axis=1, dtype=jnp.int32))
