"""The nearest point of a polyhedron: the quadratic program of a step along constraints.

It is a dual active-set method: from the free optimum, one exceeded limit after another is met. Each
multiplier has a cap, so limits that contradict each other have an answer too. It needs no LAPACK.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.linalg import product
from jaxde._base.pytree import Record, where

_CHANGES = 10  # of the active set, for each coordinate, after which it is taken to cycle


class _Active(Record):
    """The limits that hold the point. Each has a slot, and there is a slot for each coordinate.

    Attributes:
        rows: The limit in each slot, or -1.
        inverse: The pseudo-inverse of their normals, with a row for each slot.
        forces: The multiplier of each limit.
        signs: -1 for a limit that has given way. It pushes with its cap, and is turned round.
        entering: The limit that the point is on its way to, or -1.
    """

    point: Array
    rows: Array
    inverse: Array
    forces: Array
    signs: Array
    entering: Array
    changes: Array


def project(start: Array, normals: Array, limits: Array, caps: Array) -> tuple[Array, Array]:
    """The z with the least |z - start|^2 / 2 + caps . max(normals z - limits, 0); the multipliers.

    An infinite cap makes a limit strict. An infinite limit, or a normal of 0, has no effect.
    """
    count, eps = len(start), jnp.finfo(start.dtype).eps
    lengths = jnp.linalg.norm(normals, axis=1)
    usable = (lengths > 0) & jnp.isfinite(lengths) & jnp.isfinite(limits)
    lengths = jnp.where(usable, lengths, 1)
    normals = jnp.where(usable[:, None], normals / lengths[:, None], 0)
    limits, caps = jnp.where(usable, limits / lengths, 0), caps * lengths
    numbers, slots = (jnp.arange(n, dtype=jnp.int32) for n in (len(limits), count))

    def in_slots(now: _Active) -> tuple[Array, Array]:
        signs = jnp.where(now.rows >= 0, now.signs[now.rows], 0)
        return normals[now.rows] * signs[:, None], limits[now.rows] * signs

    def with_entering(now: _Active) -> _Active:
        """The limit that is exceeded most comes next, unless one is under way."""
        held, levels = in_slots(now)
        point = now.point
        for _ in range(2):  # the start may be far away, and its rounding must not stay
            point -= product(product(held, point) - levels, now.inverse)
        excess = now.signs * (product(normals, point) - limits)
        noise = 8 * eps * (jnp.abs(limits) + jnp.linalg.norm(point))
        is_open = (excess > noise) & (numbers[:, None] != now.rows[None]).all(axis=1)
        worst = jnp.where(is_open.any(), jnp.argmax(jnp.where(is_open, excess, 0)), -1)
        entering = jnp.where(now.entering >= 0, now.entering, jnp.int32(worst))
        return now.replace(point=point, entering=entering)

    def change(now: _Active) -> _Active:
        """Push toward the entering limit, until it is met or a multiplier reaches 0 or its cap."""
        row, held, is_taken = now.entering, in_slots(now)[0], now.rows >= 0
        normal, shares = now.signs[row] * normals[row], jnp.zeros_like(start)
        across = normal
        for _ in range(2):  # the second pass takes out the rounding of the first
            shares += product(now.inverse, across)
            across = normal - product(shares, held)
        square = jnp.sum(across**2)
        is_free = ~is_taken.all() & (jnp.sqrt(square) > 16 * eps * (1 + jnp.abs(shares).sum()))
        excess = product(normal, now.point) - now.signs[row] * limits[row]
        to_limit = jnp.where(is_free, jnp.maximum(excess, 0) / square, jnp.inf)
        to_cap = caps[row] - now.forces[row]
        room = jnp.where(shares > 0, now.forces[now.rows], (caps - now.forces)[now.rows])
        to_ends = jnp.where(is_taken & (shares != 0), room / jnp.abs(shares), jnp.inf)
        slot = jnp.argmin(to_ends)
        push = jnp.minimum(jnp.minimum(to_limit, to_cap), to_ends[slot])

        eased = jnp.where(numbers[:, None] == now.rows[None], shares[None], 0).sum(axis=1)
        forces = jnp.clip(now.forces + push * ((numbers == row) - eased), 0, caps)
        point = now.point - jnp.where(is_free, push * across, 0)
        moved = now.replace(point=point, forces=forces, entering=jnp.int32(-1))

        is_new, dual = slots == jnp.argmin(is_taken), across / square
        inverse = jnp.outer(is_new - shares, dual) + now.inverse
        joined = moved.replace(rows=jnp.where(is_new, row, now.rows), inverse=inverse)

        is_old, dual = slots == slot, now.inverse[slot]
        inverse = now.inverse - jnp.outer(product(now.inverse, dual), dual / jnp.sum(dual**2))
        left = _released(moved, numbers == now.rows[slot], shares[slot] < 0).replace(
            rows=jnp.where(is_old, -1, now.rows),
            inverse=jnp.where(is_old[:, None], 0, inverse),
            entering=row,
        )
        capped = _released(moved, numbers == row, jnp.bool_(True))
        after = where(push == to_limit, joined, where(push == to_cap, capped, left))
        after = with_entering(after.replace(changes=now.changes + 1))
        return where(jnp.isfinite(push), after, now.replace(entering=jnp.int32(-1)))

    def continues(now: _Active) -> Array:
        return (now.entering >= 0) & (now.changes < _CHANGES * (count + 10))

    nothing, none = jnp.zeros_like(limits), jnp.int32(-1)
    empty = jnp.full(count, none), jnp.zeros((count, count), start.dtype)
    first = _Active(start, *empty, nothing, nothing + 1, none, jnp.int32(0))
    last = jax.lax.while_loop(continues, change, with_entering(first))
    return last.point, jnp.where(last.signs > 0, last.forces, caps - last.forces) / lengths


def _released(now: _Active, chosen: Array, gives_way: Array) -> _Active:
    signs = jnp.where(chosen & gives_way, -now.signs, now.signs)
    return now.replace(forces=jnp.where(chosen, 0, now.forces), signs=signs)
