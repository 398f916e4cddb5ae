"""A user's space, laid out as one real vector."""

import math
from collections.abc import Callable, Iterable, Iterator, ValuesView
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.precision import array_module, float_type, or_float64, without_wrapping
from jaxde._base.pytree import Record, static, where
from jaxde._base.types import PyTree
from jaxde._space.discrete import (
    Binary,
    Choice,
    Integer,
    Permutation,
    Picked,
    indices_of,
    values_of,
    with_options,
)
from jaxde._space.real import Real, Simplex, Sorted, canonical
from jaxde._space.variable import Variable, as_limits, check_contract

_BUILT_IN = Real, Integer, Choice, Binary, Permutation, Simplex, Sorted
_REMEDIES: dict[type, str] = {
    Simplex: "None may be negative, and their sum must be total.",
    Sorted: "They must be in increasing order, from low to high.",
}


class Box(Record):
    """The bounds of the search space, as arrays with one element for each coordinate.

    Attributes:
        low, high: The bounds. They are infinite for an unbounded or periodic coordinate.
        start_low, start_high: The range of the initial population, which is always finite.
        period: The period of each periodic coordinate, and 0 for the others. None if no coordinate
            is periodic.
    """

    low: Array
    high: Array
    start_low: Array
    start_high: Array
    period: Array | None = None

    @property
    def width(self) -> Array:
        """The width of the initial range, which is always finite."""
        return self.start_high - self.start_low

    @property
    def unit(self) -> Array:
        """The width, but 1 for a fixed coordinate, so that it is safe to divide by."""
        return jnp.where(self.width > 0, self.width, 1)

    def clip(self, x: Array) -> Array:
        """Return the nearest points within the bounds."""
        low, high = jnp.broadcast_to(self.low, x.shape), jnp.broadcast_to(self.high, x.shape)
        return jnp.where(x < low, low, jnp.where(x > high, high, x))  # on a CPU, faster than clip

    def nearest(self, x: Array, to: Array) -> Array:
        """Shift the points `x` by whole periods, to lie as near as possible to `to`."""
        if self.period is None:
            return x
        period = jnp.broadcast_to(self.period, x.shape)
        turns = jnp.round((x - jnp.broadcast_to(to, x.shape)) / period)
        return jnp.where(jnp.isfinite(turns), x - turns * period, x)

    def around(self, x: Array) -> "Box":
        """Return a copy whose periodic coordinates are bounded half a period from `x`."""
        if self.period is None:
            return self
        low, high = x - self.period / 2, x + self.period / 2
        low, high = where(self.period > 0, (low, high), (self.low, self.high))
        return self.replace(low=low, high=high)


class Structure(Protocol):
    """A `PyTreeDef`, or what stands in for one."""

    def unflatten(self, values: Iterable[object], /) -> PyTree: ...
    def flatten_up_to(self, point: PyTree, /) -> list[PyTree]: ...


class Space(Record):
    """A search space, which maps a pytree of variables to one flat vector of coordinates."""

    variables: tuple[Variable, ...]
    structure: Structure = static()

    @property
    def dimension(self) -> int:
        return sum(variable.size for variable in self.variables)

    def box(self) -> Box:
        """Return the bounds of all coordinates."""

        def joined(values: list[ArrayLike]) -> Array:
            pairs = zip(self.variables, values, strict=True)
            return jnp.concatenate([jnp.broadcast_to(jnp.ravel(a), v.size) for v, a in pairs])

        limits = [variable.limits() for variable in self.variables]
        low, high = (joined([pair[end] for pair in limits]).astype(float) for end in (0, 1))
        confined = joined([np.bool_(variable.confined) for variable in self.variables])
        bounds = jnp.where(confined, low, -jnp.inf), jnp.where(confined, high, jnp.inf)
        periodic = [np.bool_(isinstance(v, Real) and v.periodic) for v in self.variables]
        period = jnp.where(joined(periodic), high - low, 0) if any(periodic) else None  # type: ignore[arg-type]
        return Box(*bounds, low, high, period)

    @property
    def options(self) -> list[object]:
        """The values of its `Choice` variables that are not numbers."""
        return [value for variable in self.variables for value in values_of(_options(variable))]

    @property
    def has_options(self) -> bool:
        return any(map(_options, self.variables))

    @property
    def has_objects(self) -> bool:
        """Whether `as_given` changes anything."""
        return self.has_options or any(map(_listed, self.variables))

    def in_arrays(self) -> "Space":
        """Return a copy in which the numbers of each `Choice` have one type, as arrays need."""
        plain = (v._with(listed=()) if _listed(v) else v for v in self.variables)
        return self.replace(variables=tuple(plain))

    @property
    def count(self) -> float:
        """The number of points; infinite if a variable is real, or is not known to be finite."""
        if checks.is_traced(self):
            return math.inf
        counts = [variable.count for variable in self.variables]
        return math.inf if math.inf in counts else math.prod(counts)

    def mark_objects(self, values: list[Array]) -> list[Array | Picked]:
        """The values of the variables, with the indices of objects marked as such."""
        return [
            Picked(a, options, bool(_listed(v))) if (options := _options(v) or _listed(v)) else a
            for v, a in zip(self.variables, values, strict=True)
        ]

    def as_given(self, points: PyTree) -> PyTree:
        """Replace the indices in a result of `decode` with the objects of each `Choice`."""
        if not self.has_objects:
            return points
        values = self.mark_objects(self.structure.flatten_up_to(points))
        return self.structure.unflatten(map(with_options, values))

    @property
    def names(self) -> list[str]:
        """The path of each variable, such as "['layer']['bias']"; empty for a single variable."""
        places = self.structure.unflatten(range(len(self.variables)))
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(places)]

    def values(self, x: Array) -> list[Array]:
        """The value of each variable. Leading axes are kept."""
        if x.ndim > 1:
            return jax.vmap(self.values)(x)
        ends = np.cumsum([variable.size for variable in self.variables])
        return [
            v.decode(x[end - v.size : end]) for v, end in zip(self.variables, ends, strict=True)
        ]

    def decode(self, x: Array) -> PyTree:
        """Convert coordinates to points in the user's structure. Leading axes are kept."""
        return self.structure.unflatten(self.values(x))

    def encode(self, point: PyTree, name: str = "x0") -> Array:
        """Convert one point to coordinates. A traced point outside the space gives NaN."""
        try:
            values = self.structure.flatten_up_to(point)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must have the structure of the space, {self.structure}; got "
                f"{_outline(point)}.{_like_parameters(point, name)}"
            ) from error
        pieces = []
        for place, (variable, given) in enumerate(zip(self.variables, values, strict=True)):
            try:
                value = as_values(name, as_numbers(variable, given))
            except TypeError as error:
                raise TypeError(
                    f"{name}{self.names[place]} must be made of numbers, as its variable is one "
                    f"array; got {_outline(given)}.{_like_parameters(given, name)}"
                ) from error
            if value.shape != variable.value_shape:
                raise ValueError(
                    f"{name}{self.names[place]} must be one point, with shape "
                    f"{variable.value_shape} for its variable; got shape {value.shape}."
                    + " Several points go on a first axis of every variable."
                    * (name == "x0")
                )
            pieces.append(variable.encode(value).astype(float))
            if pieces[-1].shape != (variable.size,):
                raise ValueError(
                    f"{type(variable).__name__}.encode must return a vector of size="
                    f"{variable.size} coordinates; got shape {pieces[-1].shape}."
                )
            if not checks.is_traced(pieces[-1]) and not np.isfinite(pieces[-1]).all():
                raise ValueError(
                    f"{name}{self.names[place]} must lie in the space; got "
                    + _strays(variable, given if _options(variable) else value, pieces[-1])
                )
        return jnp.concatenate(pieces)

    def loss_in(self, dtype: np.dtype) -> str | None:
        """What the float type would lose of the variables. It raises if it cannot work at all."""
        known = [variable for variable in self.variables if not checks.is_traced(variable)]
        for variable in known:
            variable.check_precision(dtype)
        return next(filter(None, (variable.loss_in(dtype) for variable in known)), None)


def by_coordinate(space: Space, of: Callable[[Variable], float]) -> np.ndarray:
    """What `of` gives for each variable, once for each of its coordinates."""
    return np.repeat([of(v) for v in space.variables], [v.size for v in space.variables])


def map_variables(space: Space, change: Callable[[Variable, Array], Array], x: Array) -> Array:
    """A point, after `change` has been applied to the coordinates of each variable."""
    pieces = jnp.split(x, np.cumsum([variable.size for variable in space.variables])[:-1])
    return jnp.concatenate(list(map(change, space.variables, pieces)))


def apart(space: Space, box: Box, one: Array, other: Array) -> Array:
    """The distance of two points in each coordinate, leaving out what changes no value."""
    if any(isinstance(variable, Simplex | Sorted) for variable in space.variables):
        one, other = (map_variables(space, canonical, x) for x in (one, other))
    return jnp.abs(box.nearest(one, other) - other)


def real_coordinates(space: Space) -> np.ndarray:
    """The indices of the coordinates of continuous variables."""
    return np.flatnonzero(by_coordinate(space, lambda variable: variable.is_continuous))


def _options(variable: Variable) -> tuple[str, ...]:
    return variable.options if isinstance(variable, Choice) else ()


def _listed(variable: Variable) -> tuple[str, ...]:
    return variable.listed if isinstance(variable, Choice) else ()


def as_numbers(variable: Variable, given: PyTree, leading: int = 0) -> PyTree:
    """Values of a variable on so many leading axes, with indices in the place of objects."""
    if not (options := _options(variable)):
        return given.tolist() if getattr(given, "dtype", None) == np.dtype(object) else given
    return indices_of(given, options, leading + len(variable.value_shape))


def as_values(name: str, given: PyTree) -> Array:
    """The values of a variable as they were given, as one array."""
    if isinstance(given, Array) or checks.is_traced(given):
        return jnp.asarray(given)
    return jnp.asarray(without_wrapping(checks.real_array(name, given)).copy())


def as_space(space: PyTree) -> Space:
    """`read_space`, checked against the present float type and rounded to it."""
    space, dtype = read_space(space), float_type()
    for variable in space.variables:
        if type(variable) not in _BUILT_IN:
            check_contract(variable, dtype)
    for variable in (variable for variable in space.variables if not checks.is_traced(variable)):
        variable.check_precision(dtype)
        # A coarse range has passed that check. Any other loss changes a value.
        if not variable.is_continuous and (loss := variable.loss_in(dtype)) is not None:
            raise ValueError(f"{dtype} cannot hold {loss}. Search an offset{or_float64(dtype)}.")
    return round_inward(space, dtype)


def round_inward(space: Space, dtype: np.dtype) -> Space:
    """With its limits rounded inward to numbers of a float type."""
    variables = (v if checks.is_traced(v) else v.round_inward(dtype) for v in space.variables)
    return space.replace(variables=tuple(variables))


def read_space(space: PyTree) -> Space:
    """Read a variable, a pytree of variables, (low, high) pairs or SciPy's `Bounds`."""
    if isinstance(space, Space):
        return space
    if isinstance(space, Iterator | ValuesView):
        space = list(space)
    named, structure = jax.tree.flatten_with_path(space, lambda node: isinstance(node, Variable))
    strays = [(path, leaf) for path, leaf in named if not isinstance(leaf, Variable)]
    is_keyed = any(not isinstance(k, jax.tree_util.SequenceKey) for p, _ in strays for k in p[:1])
    if strays and len(strays) == len(named) and (not is_keyed or isinstance(space, tuple | list)):
        return read_space(_from_bounds(space))
    if strays or not named:
        path, leaf = strays[0] if strays else ((), space)
        hint = _like_parameters(space, "params") if np.ndim(leaf) else ""
        raise TypeError(
            "space must be a variable, a pytree of nothing but variables, or a list of (low, high) "
            f"pairs; space{jax.tree_util.keystr(path)} is {_outline(leaf)}."
            + (hint or " In a pytree, write a range as Real(low, high), and a list as Choice.")
        )
    return Space(tuple(leaf for _, leaf in named), structure)


def _outline(tree: PyTree) -> str:
    """A short description, since a model's weights fill pages."""
    if getattr(tree, "ndim", 0):
        return f"an array of shape {tree.shape}"
    if len(text := repr(tree)) <= 100:
        return text
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]
    shown = paths if len(paths) <= 3 else [*paths[:3], "..."]
    return f"a {type(tree).__name__} with the leaves {', '.join(shown)}"


def _like_parameters(tree: PyTree, name: str) -> str:
    named = jax.tree.leaves_with_path(tree)
    if not any(path and hasattr(leaf, "shape") for path, leaf in named):
        return ""
    return (
        f" To search arrays such as {name}{jax.tree_util.keystr(named[0][0])}, make the space with "
        f"jax.tree.map(lambda a: jaxde.Real(-1, 1, shape=a.shape), {name})."
    )


def _strays(variable: Variable, value: PyTree, coordinates: Array) -> str:
    """The first number that a variable cannot take, where that can be told, and the remedy."""
    if options := _options(variable):
        return f"{_outline(value)}. Pick from {_outline(values_of(options))}."
    remedy = _REMEDIES.get(type(variable), "Move it inside, or widen the range.")
    if not isinstance(variable, Real):
        return f"{_outline(np.asarray(value).tolist())} for {variable}. {remedy}"
    first = np.flatnonzero(~np.isfinite(coordinates))[0]
    number, low, high = (np.ravel(a)[first] for a in (value, variable.low, variable.high))
    index = [int(k) for k in np.unravel_index(first, value.shape)]
    place = f" at {index}" * bool(index)
    return f"{number:.9g}{place}, and the range is ({low:.9g}, {high:.9g}). {remedy}"


def _from_bounds(bounds: PyTree) -> Real:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Real(bounds.lb, bounds.ub)
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if is_pair and any(getattr(end, "ndim", 0) > 0 for end in bounds):
        raise ValueError(
            "space looks like a (lower, upper) pair of arrays, which at D = 2 is ambiguous with "
            "two (low, high) pairs. Write Real(lower, upper)."
        )
    try:
        pairs = array_module(bounds).asarray(as_limits("space", bounds), float)
    except TypeError as error:
        if "origin and a unit" in str(error):
            raise
        pairs = np.empty(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"space must have one (low, high) pair for each coordinate; got {_outline(bounds)}. "
            "If these are all the lower and all the upper bounds, write Real(lower, upper)."
            + _like_parameters(bounds, "params")
        )
    may_be_corners = len(pairs) == 2 and not checks.is_traced(pairs)
    if may_be_corners and pairs[0, 0] == pairs[0, 1] < pairs[1, 0] == pairs[1, 1]:
        raise ValueError(
            f"space={bounds!r} would fix both coordinates, as each pair is (low, high). If these "
            "are all the lower and all the upper bounds, write Real(lower, upper)."
        )
    return Real(pairs[:, 0], pairs[:, 1])
