"""Points of a space: `x0` as coordinates, distances, and neighbors in the discrete variables."""

import contextlib
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.types import PyTree
from jaxde._space.choice import as_numbers
from jaxde._space.layout import Box, Space, as_values, by_coordinate, ungroup_variables
from jaxde._space.variables import Binary, Permutation, Simplex, Sorted, Variable, canonicalize


def encode_points(space: Space, x0: PyTree) -> Array:
    """A vector for one point. A matrix for a list of them, or for those on a first axis."""
    try:
        return space.encode(x0)
    except (TypeError, ValueError):
        space = ungroup_variables(space)
        on_an_axis, in_a_list = _split_first_axis(space, x0), _split_list(space, x0)
        if not on_an_axis and not in_a_list:
            raise
    is_square = on_an_axis and in_a_list and len(space.variables) > 1
    if is_square and not all(hasattr(values, "shape") for values in x0):
        raise ValueError(
            f"x0={x0!r} may be a list of points, or of each variable's values. Give an array for "
            "each variable, with the points on its first axis."
        )
    points = enumerate(on_an_axis or in_a_list)
    x = jnp.stack([space.encode(point, f"point {k} of x0") for k, point in points])
    return x if len(x) > 1 else x[0]


def _split_first_axis(space: Space, x0: PyTree) -> list[PyTree]:
    """The points, if every variable has as many values on a first axis."""
    with contextlib.suppress(TypeError, ValueError):
        shapes = _shapes_of(space, x0, leading=1)
        if shapes[0] and shapes == [(shapes[0][0], *v.value_shape) for v in space.variables]:
            given = space.structure.flatten_up_to(x0)
            given = [np.asarray(a) if hasattr(a, "iloc") else a for a in given]  # from pandas
            return [space.structure.unflatten(a[k] for a in given) for k in range(shapes[0][0])]
    return []


def _split_list(space: Space, x0: PyTree) -> list[PyTree]:
    """The points, if it is a list of them."""
    shapes = [variable.value_shape for variable in space.variables]
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(x0, list | tuple) and all(_shapes_of(space, one) == shapes for one in x0):
            return list(x0)
    return []


def _shapes_of(space: Space, point: PyTree, leading: int = 0) -> list[tuple[int, ...]]:
    pairs = zip(space.variables, space.structure.flatten_up_to(point), strict=True)
    return [as_values("x0", as_numbers(v, values, leading)).shape for v, values in pairs]


def apart(space: Space, box: Box, one: Array, other: Array) -> Array:
    """The distance of two points in each coordinate, leaving out what changes no value."""
    if any(isinstance(variable, Simplex | Sorted) for variable in space.variables):
        one, other = (_map_variables(space, canonicalize, x) for x in (one, other))
    return jnp.abs(box.nearest(one, other) - other)


def is_discrete(space: Space) -> np.ndarray:
    return by_coordinate(space, _has_steps)


def agree(space: Space, one: Array, other: Array) -> Array:
    """Whether two points give every discrete variable the same value."""
    values = zip(space.variables, space.values(one), space.values(other), strict=True)
    return jnp.array([(a == b).all() for v, a, b in values if _has_steps(v)], bool).all()


def neighbors(space: Space, box: Box, x: Array, moves: Array) -> Array:
    """A point for each of the `moves`: 2 k is a step down in discrete coordinate k, 2 k + 1 up.

    A step leads to the next integer or choice, flips a bit, or swaps two adjacent items.
    """
    centered = _map_variables(space, _center, x)
    steps = by_coordinate(space, lambda v: 1 if v.is_countable else 1.5 / v.size)
    coordinates = jnp.asarray(np.flatnonzero(is_discrete(space)))
    moved = coordinates[moves // 2 % len(coordinates)][:, None] == jnp.arange(len(x))[None]
    step = jnp.where(moves[:, None] % 2 == 0, -1.0, 1.0) * jnp.asarray(steps, float)[None]
    return box.clip(centered[None] + jnp.where(moved, step, 0))


def _map_variables(space: Space, change: Callable[[Variable, Array], Array], x: Array) -> Array:
    """A point, after `change` has been applied to the coordinates of each variable."""
    pieces = jnp.split(x, np.cumsum([variable.size for variable in space.variables])[:-1])
    return jnp.concatenate(list(map(change, space.variables, pieces)))


def _has_steps(variable: Variable) -> bool:
    return variable.is_countable or isinstance(variable, Binary | Permutation)


def _center(variable: Variable, coordinates: Array) -> Array:
    """In the middle of those that give the same value."""
    if not (variable.is_countable or isinstance(variable, Permutation)):
        return coordinates
    centered = variable.encode(variable.decode(coordinates)).astype(float)
    # A Choice may list a value twice, and a step has to lead on from either place.
    return jnp.where(jnp.abs(centered - coordinates) < 1, centered, coordinates)
