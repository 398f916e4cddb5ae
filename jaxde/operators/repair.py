"""Repairs: `repair(draws, pool, candidates)` brings candidates back into the box.

Whatever a repair leaves outside is clipped, so no point outside is ever evaluated.
"""

import jax.numpy as jnp
from jax import Array

from jaxde.draws import Draws
from jaxde.operators.pool import Pool


def midpoint(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Put each coordinate that left the box halfway between its target and the bound it crossed.

    Members stay apart near a bound, where clipping would pile them up.
    """
    inside = pool.box.clip(candidates)
    return jnp.where(inside == candidates, candidates, (pool.targets + inside) / 2)
