"""Bound handling: `repair(draws, pool, candidates)` moves trial vectors inside the bounds.

Whatever a repair leaves outside is clipped, so no point outside is ever evaluated.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.pytree import Settings, static, where
from jaxde._base.types import Count
from jaxde._core import Draws
from jaxde._space import Box
from jaxde.operators.pool import Pool, Repair


def midpoint(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Move each out-of-bounds coordinate halfway between the target vector and the violated bound.

    This is the default bound handling, `DE(repair=midpoint)`. Unlike clipping, it keeps members
    apart near a bound.
    """
    inside = pool.box.clip(candidates)
    return jnp.where(inside == candidates, candidates, (pool.targets + inside) / 2)


def bounce_back(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Move each out-of-bounds coordinate to a random point between the base vector and the bound.

    The point is uniformly distributed. If the mutation returns no base vector, the target vector is
    used.
    """
    inside = pool.box.clip(candidates)
    bounced = draws.uniform(pool.shape, pool.box.clip(pool.bases), inside)
    return jnp.where(inside == candidates, candidates, bounced)


def clip(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Set each out-of-bounds coordinate to the bound that it violates.

    This finds an optimum on a bound exactly, but it loses diversity: once all members are on the
    bound, no difference vector can move them off it.
    """
    return pool.box.clip(candidates)


def redraw(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Reinitialize each out-of-bounds coordinate uniformly at random within its bounds."""
    anew = draws.uniform(pool.shape, pool.box.start_low, pool.box.start_high)
    return jnp.where(_outside(pool.box, candidates), anew, candidates)


def reflect(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Reflect each out-of-bounds coordinate at the bounds, repeatedly until it is inside."""
    return mirror(pool.box, candidates)


def mirror(box: Box, x: Array) -> Array:
    past_low = _past_low(box, x, widths=2)
    inside = box.start_low[None] + jnp.minimum(past_low, 2 * box.width[None] - past_low)
    return jnp.where(_outside(box, x), inside, x)


def periodic(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Wrap each out-of-bounds coordinate around to the opposite bound, as for an angle."""
    wrapped = pool.box.start_low[None] + _past_low(pool.box, candidates, widths=1)
    return jnp.where(_outside(pool.box, candidates), wrapped, candidates)


def brick_wall(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Reject each trial vector that is out of bounds, and evaluate its target vector instead.

    It is slow if the optimum is near a bound, or if there are many coordinates.
    """
    return where(_outside(pool.box, candidates).any(axis=1), pool.targets, candidates)


class Resample(Settings):
    """Generates each out-of-bounds trial vector again, with the same F and CR, until it is inside.

    Attributes:
        tries: The maximum number of new trial vectors for one target. They use no evaluations.
        otherwise: The bound handling for the original trial vector, if none of the new ones is
            inside.
    """

    tries: Count = static(default=10)
    otherwise: Repair = midpoint

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        def is_wanted(x: Array) -> Array:
            return _outside(pool.box, x).any(axis=1) & pool.of_targets(pool.alive)

        def goes_on(carry: tuple[Array, Array]) -> Array:
            tried, x = carry
            return (tried < self.tries) & is_wanted(x).any()

        def try_again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            tried, x = carry
            anew = pool.vary(draws.fold(tried))  # type: ignore[misc]
            return tried + 1, where(is_wanted(x) & ~is_wanted(anew), anew, x)

        _, x = jax.lax.while_loop(goes_on, try_again, (jnp.int32(0), candidates))
        return self.otherwise(draws, pool, x)


def _outside(box: Box, x: Array) -> Array:
    return (x < box.low[None]) | (x > box.high[None])


def _past_low(box: Box, x: Array, widths: int) -> Array:
    """The distance from the lower bound, modulo so many widths; 0 for a fixed coordinate."""
    period = widths * box.width[None]
    distance = x - box.start_low[None]
    return jnp.where(period > 0, distance % jnp.where(period > 0, period, 1), 0)


def apply_repair(repair: Repair, draws: Draws, pool: Pool, candidates: Array) -> Array:
    x = checks.matrix("what repair returns", repair(draws, pool, candidates), pool.shape)
    return x if repair is midpoint else pool.box.clip(x)  # the default is the hot path
