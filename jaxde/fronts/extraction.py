"""The front of a search: that of its archives, or else of its members."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core import Members, Search
from jaxde.fronts.dominance import standing
from jaxde.pytree import Record, concatenate


class Stored(Record):
    """The rows of an archive. The first `size` are filled; the rest are worse than any point."""

    members: Members
    size: Array


def holders(search: Search) -> tuple[Members, Array]:
    """The rows of a search's archives, or else its members, and which of them are in use."""
    archives = [_rows_of(stored) for stored in search.memories(Stored)]
    return concatenate(*archives) if archives else (search.members, search.alive)


def front_of(search: Search) -> tuple[Members, Array]:
    """The `holders`, and which are feasible, finite, non-dominated and no repeat of another."""
    members, used = holders(search)
    points = standing(members.outcome)
    sound = points.is_sound & used
    return members, points.nondominated(sound) & ~points.repeats(sound)


def _rows_of(stored: Stored) -> tuple[Members, Array]:
    """On one axis, also if there is an archive on each of several islands."""
    used = stored.size[..., None] > jax.lax.broadcasted_iota(
        jnp.int32, stored.members.cost.shape, stored.size.ndim
    )
    return jax.tree.map(lambda a: jax.lax.collapse(a, 0, used.ndim), (stored.members, used))
