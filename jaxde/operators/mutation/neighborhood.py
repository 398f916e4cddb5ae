"""Members on a grid whose edges are joined. Neighbors go by row number, not by distance."""

import math

import jax.numpy as jnp
from jax import Array

from jaxde.draws import Draws
from jaxde.operators.donors import distinct
from jaxde.operators.pool import Pool
from jaxde.pytree import Settings, static
from jaxde.types import Int

_CELLS, _MIDDLE = 9, 4


def beside(rows: Array, size: Int, down: Int, right: Int) -> Array:
    """The member so many cells down and to the right of each of `rows`.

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
    """Donors from the eight cells round the target, for `Differential(indices=...)`.

    This is the diffusion model of Price, Storn and Lampinen (2005). A good point spreads by one
    cell a generation at most, so distant parts of the grid can explore different valleys.

    Attributes:
        shared: Whether all targets take their donors from the same directions in a generation.
    """

    shared: bool = static(default=False)

    def __call__(
        self, draws: Draws, pool: Pool, wanted: list[str], taken: dict[str, Array]
    ) -> list[Array]:
        if len(wanted) >= _CELLS:
            raise ValueError(
                f"Diffusion has 8 neighbors to draw from, and the mutation wants {len(wanted)} "
                "donors. Use fewer differences."
            )
        if pool.capacity < _CELLS:
            raise ValueError(
                f"Diffusion needs a grid of 3 by 3, so population_size must be at least 9; got "
                f"{pool.capacity}."
            )
        middle = jnp.full(1 if self.shared else pool.count, _MIDDLE, jnp.int32)
        cells = distinct(draws, _CELLS, len(wanted), [middle])
        return [beside(pool.indices, pool.size, cell // 3 - 1, cell % 3 - 1) for cell in cells]
