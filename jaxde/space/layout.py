"""A user's space, laid out as one real vector."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.pytree import Record, static
from jaxde.space.real import Real
from jaxde.space.variable import Variable


class Box(Record):
    """The range of each coordinate. `low` and `high` are infinite where it has no bounds."""

    low: Array
    high: Array
    start_low: Array
    start_high: Array

    @property
    def width(self) -> Array:
        """The width of the starting range: always finite."""
        return self.start_high - self.start_low

    def clip(self, x: Array) -> Array:
        """The nearest points inside the box."""
        low, high = jnp.broadcast_to(self.low, x.shape), jnp.broadcast_to(self.high, x.shape)
        return jnp.where(x < low, low, jnp.where(x > high, high, x))  # on a CPU, faster than clip


class Space(Record):
    """The variables in a row, and the pytree that they came in."""

    variables: tuple[Variable, ...]
    structure: Any = static()

    @property
    def dimension(self) -> int:
        return sum(variable.size for variable in self.variables)

    def box(self) -> Box:
        """The limits of all coordinates."""

        def joined(values: list[Any]) -> Array:
            pairs = zip(self.variables, values, strict=True)
            return jnp.concatenate([jnp.broadcast_to(jnp.ravel(a), v.size) for v, a in pairs])

        limits = [variable.limits() for variable in self.variables]
        low, high = (joined([pair[end] for pair in limits]).astype(float) for end in (0, 1))
        confined = joined([np.bool_(variable.confined) for variable in self.variables])
        return Box(
            jnp.where(confined, low, -jnp.inf), jnp.where(confined, high, jnp.inf), low, high
        )

    def decode(self, x: Array) -> Any:
        """The points that vectors stand for, in the user's structure. Leading axes are kept."""
        if x.ndim > 1:
            return jax.vmap(self.decode)(x)
        ends = np.cumsum([variable.size for variable in self.variables])
        values = [
            v.decode(x[end - v.size : end]) for v, end in zip(self.variables, ends, strict=True)
        ]
        return self.structure.unflatten(values)

    def encode(self, point: Any, name: str = "x0") -> Array:
        """The vector for one point. A traced point outside the space gives NaN."""
        try:
            values = self.structure.flatten_up_to(point)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must have the structure of the space, {self.structure}; got {point!r}."
            ) from error
        pieces = []
        for variable, given in zip(self.variables, values, strict=True):
            try:
                value = jnp.asarray(given)
            except (TypeError, ValueError, OverflowError) as error:
                raise TypeError(f"{name} must be made of numbers; got {given!r}.") from error
            if value.shape != variable.value_shape:
                raise ValueError(
                    f"{name} must be one point, with shape {variable.value_shape} for its "
                    f"variable; got shape {value.shape}."
                )
            pieces.append(variable.encode(value).astype(float))
            if not checks.is_traced(pieces[-1]) and not np.isfinite(pieces[-1]).all():
                raise ValueError(
                    f"{name} must lie in the space; got {given} for {variable}. Move it inside, "
                    "or widen the range."
                )
        return jnp.concatenate(pieces)


def as_space(space: Any) -> Space:
    """Read a variable, a pytree of variables, (low, high) pairs or SciPy's `Bounds`."""
    if isinstance(space, Space):
        return space
    leaves, structure = jax.tree.flatten(space, is_leaf=lambda node: isinstance(node, Variable))
    strays = [leaf for leaf in leaves if not isinstance(leaf, Variable)]
    if not leaves or (strays and (len(strays) < len(leaves) or isinstance(space, dict))):
        raise TypeError(
            "space must be a variable, a pytree of nothing but variables, or a list of (low, high) "
            f"pairs; got {space!r}. Write each range in a pytree as Real(low, high)."
        )
    if strays:
        return as_space(_from_bounds(space))
    for variable in leaves:
        if not checks.is_traced(variable):
            variable.check_precision(np.dtype(jnp.result_type(float)))
    return Space(tuple(leaves), structure)


def _from_bounds(bounds: Any) -> Real:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Real(bounds.lb, bounds.ub)
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if is_pair and any(getattr(end, "ndim", 0) > 0 for end in bounds):
        raise ValueError(
            "space looks like a (lower, upper) pair of arrays, which at D = 2 cannot be told from "
            "two (low, high) pairs. Write Real(lower, upper)."
        )
    try:
        pairs = (jnp if checks.is_traced(bounds) else np).asarray(bounds, float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"space must have one (low, high) pair for each coordinate; got {bounds!r}. If these "
            "are all the lower and all the upper bounds, write Real(lower, upper)."
        )
    if len(pairs) == 2 and not checks.is_traced(pairs) and _look_like_corners(pairs):
        raise ValueError(
            f"space={bounds!r} would fix both coordinates, as each pair is (low, high). If these "
            "are all the lower and all the upper bounds, write Real(lower, upper)."
        )
    return Real(pairs[:, 0], pairs[:, 1])


def _look_like_corners(pairs: np.ndarray) -> bool:
    return bool(pairs[0, 0] == pairs[0, 1] < pairs[1, 0] == pairs[1, 1])
