"""`x0`: one point or several, as coordinates."""

import contextlib

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.space.grouping import ungrouped
from jaxde.space.layout import Space, as_numbers, as_values
from jaxde.types import PyTree


def encoded(space: Space, x0: PyTree) -> Array:
    """A vector for one point. A matrix for a list of them, or for those on a first axis."""
    try:
        return space.encode(x0)
    except (TypeError, ValueError):
        space = ungrouped(space)
        on_an_axis, in_a_list = _on_an_axis(space, x0), _in_a_list(space, x0)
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


def _on_an_axis(space: Space, x0: PyTree) -> list[PyTree]:
    with contextlib.suppress(TypeError, ValueError):
        given, counts = space.structure.flatten_up_to(x0), set()
        for variable, values in zip(space.variables, given, strict=True):
            shape = as_values("x0", as_numbers(variable, values, leading=1)).shape
            counts.add(shape[0] if shape and shape[1:] == variable.value_shape else 0)
        if len(counts) == 1:
            given = [np.asarray(a) if hasattr(a, "iloc") else a for a in given]  # from pandas
            return [space.structure.unflatten(a[k] for a in given) for k in range(counts.pop())]
    return []


def _in_a_list(space: Space, x0: PyTree) -> list[PyTree]:
    def fits(point: PyTree) -> bool:
        pairs = zip(space.variables, space.structure.flatten_up_to(point), strict=True)
        return all(as_values("x0", as_numbers(v, a)).shape == v.value_shape for v, a in pairs)

    with contextlib.suppress(TypeError, ValueError):
        if isinstance(x0, list | tuple) and all(map(fits, x0)):
            return list(x0)
    return []
