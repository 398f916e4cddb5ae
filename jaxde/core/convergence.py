"""Signs that a search has nothing more to give. None depends on the level or scale of the cost."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.search import Search
from jaxde.pytree import Record, required
from jaxde.space import Box

_PATIENCE = 50
_VAST = 1e4


def extent(search: Search) -> tuple[Array, Array]:
    """The least and the greatest value of each coordinate among the living members."""
    x, alive = search.members.x, search.alive[:, None]
    return jnp.where(alive, x, jnp.inf).min(axis=0), jnp.where(alive, x, -jnp.inf).max(axis=0)


def idle_generations(idle: Array, search: Search) -> Array:
    """The number of generations in a row in which no member improved, given that before."""
    report = search.report
    return jnp.where((report.tried > 0) & (report.improved == 0), idle + 1, 0)


def scale(box: Box, x: Array) -> Array:
    """The length against which distances near x count as small.

    It is the width of the range; but a vast one only says that the user does not know the scale.
    """
    return jnp.minimum(box.width, _VAST + jnp.abs(x))


def has_converged(box: Box, search: Search, idle: Array) -> Array:
    """Whether the members agree as far as the float type can tell, or have long stood still.

    A search that starts again by itself has its own meaning of that, in `settled`.
    """
    if (settled := search.settled) is not None:
        return settled
    low, high = extent(search)
    # Near zero floats have no last digit, so the range has to set the scale there.
    resolution = 4 * jnp.finfo(low.dtype).eps * jnp.abs(high) + 1e-12 * scale(box, high)
    passes = idle * search.report.tried // search.size  # a generation may reach only some members
    agree = (high - low <= resolution).all() & (len(search.members.x) > 1)
    return agree | (passes >= _PATIENCE)


class Relaxation(Record):
    """The memory of a rule that excuses some violation for a time."""

    @property
    @required
    def is_open(self) -> Array:
        """Whether it still does."""


def is_relaxed(search: Search) -> Array:
    """Whether any violation is still excused, so that the search cannot have ended."""
    return jnp.array([memory.is_open for memory in search.memories(Relaxation)], bool).any()  # type: ignore[type-abstract]
