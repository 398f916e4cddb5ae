"""A user's space, laid out as one real vector."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, ValuesView

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks, precision
from jaxde._base.pytree import Record, static, where
from jaxde._base.types import NDArray, PyTree
from jaxde._space.choice import Choice, Picked, as_numbers, with_options
from jaxde._space.variables import Binary, Integer, Real, Simplex, Sorted, Variable, as_limits

Shapes = tuple[tuple[int, ...], ...]

_UNGROUPED_MOST = 32  # variables
_REMEDIES: dict[type, str] = {
    Simplex: "None may be negative, and their sum must be total.",
    Sorted: "They must be in increasing order, from low to high.",
}


class Box(Record):
    """The bounds of the search space, as arrays with one element for each coordinate."""

    low: Array  # both are infinite for an unbounded or periodic coordinate
    high: Array
    start_low: Array  # the range of the initial population, which is always finite
    start_high: Array
    period: Array | None = None  # 0 for a coordinate that is not periodic; None if none is

    @property
    def width(self) -> Array:
        return self.start_high - self.start_low

    @property
    def unit(self) -> Array:
        """The width, but 1 for a fixed coordinate, so that it is safe to divide by."""
        return jnp.where(self.width > 0, self.width, 1)

    def clip(self, x: Array) -> Array:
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
        """A copy whose periodic coordinates are bounded half a period from `x`."""
        if self.period is None:
            return self
        ends = x - self.period / 2, x + self.period / 2
        low, high = where(self.period > 0, ends, (self.low, self.high))
        return self.replace(low=low, high=high)


class Space(Record):
    """A search space, which maps a pytree of variables to one flat vector of coordinates."""

    variables: tuple[Variable, ...]
    structure: PyTree = static()  # a `PyTreeDef`, or a `Grouping`

    @property
    def dimension(self) -> int:
        return sum(variable.size for variable in self.variables)

    @property
    def count(self) -> float:
        """The number of points; infinite if a variable is real, or is not known to be finite."""
        counts = [math.inf] if checks.is_traced(self) else [v.count for v in self.variables]
        return math.inf if math.inf in counts else math.prod(counts)

    def box(self) -> Box:
        def join(values: list) -> Array:
            pairs = zip(self.variables, values, strict=True)
            return jnp.concatenate([jnp.broadcast_to(jnp.ravel(a), v.size) for v, a in pairs])

        limits = [variable.limits() for variable in self.variables]
        low, high = (join([pair[end] for pair in limits]).astype(float) for end in (0, 1))
        confined = join([np.bool_(variable.confined) for variable in self.variables])
        bounds = jnp.where(confined, low, -jnp.inf), jnp.where(confined, high, jnp.inf)
        periodic = [np.bool_(isinstance(v, Real) and v.periodic) for v in self.variables]
        period = jnp.where(join(periodic), high - low, 0) if any(periodic) else None
        return Box(*bounds, low, high, period)

    def values(self, x: Array) -> list[Array]:
        """The value of each variable. Leading axes are kept."""
        if x.ndim > 1:
            return jax.vmap(self.values)(x)
        pairs = zip(self.variables, np.cumsum([v.size for v in self.variables]), strict=True)
        return [variable.decode(x[end - variable.size : end]) for variable, end in pairs]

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
                f"{_outline(point)}.{_hint_for_arrays(point, name)}"
            ) from error
        names = [name] * len(values)  # variables that were joined have no path
        if not isinstance(self.structure, Grouping):
            paths = jax.tree.leaves_with_path(self.structure.unflatten(names))
            names = [name + jax.tree_util.keystr(path) for path, _ in paths]
        return jnp.concatenate(list(map(_encode, self.variables, values, names)))

    def loss_in(self, dtype: np.dtype, grain: float = precision.GRAIN) -> str | None:
        """What the float type would lose of the variables. It raises if it cannot work at all."""
        losses = [v.loss_in(dtype, grain) for v in self.variables if not checks.is_traced(v)]
        return next(filter(None, losses), None)

    @property
    def options(self) -> list[object]:
        """The values of its `Choice` variables that are not numbers."""
        choices = [v for v in self.variables if isinstance(v, Choice) and v.options]
        return [one for choice in choices for one in choice.objects]

    @property
    def has_objects(self) -> bool:
        """Whether `as_given` changes anything."""
        return any(isinstance(v, Choice) and (v.options or v.listed) for v in self.variables)

    def in_arrays(self) -> "Space":
        """A copy in which the numbers of each `Choice` have one type, as arrays need."""
        plain = (v._with(listed=()) if isinstance(v, Choice) else v for v in self.variables)
        return self.replace(variables=tuple(plain))

    def mark_objects(self, values: list[Array]) -> list[Array | Picked]:
        """The values of the variables, with those that stand for objects marked as such."""

        def mark(variable: Variable, value: Array) -> Array | Picked:
            if isinstance(variable, Choice) and (options := variable.options or variable.listed):
                return Picked(value, options, by_value=bool(variable.listed))
            return value

        return list(map(mark, self.variables, values))

    def as_given(self, points: PyTree) -> PyTree:
        """Replace the indices in a result of `decode` with the objects of each `Choice`."""
        if not self.has_objects:
            return points
        values = self.mark_objects(self.structure.flatten_up_to(points))
        return self.structure.unflatten(with_options(values))


def by_coordinate(space: Space, of: Callable[[Variable], float]) -> np.ndarray:
    """What `of` gives for each variable, once for each of its coordinates."""
    return np.repeat([of(v) for v in space.variables], [v.size for v in space.variables])


def real_coordinates(space: Space) -> np.ndarray:
    """The indices of the coordinates of continuous variables."""
    return np.flatnonzero(by_coordinate(space, lambda variable: variable.is_continuous))


def as_values(name: str, given: PyTree) -> Array:
    """The values of a variable as they were given, as one array."""
    if isinstance(given, Array) or checks.is_traced(given):
        return jnp.asarray(given)
    return jnp.asarray(precision.without_wrapping(checks.real_array(name, given)).copy())


def as_space(space: PyTree) -> Space:
    """`read_space`, checked against the present float type and rounded to it."""
    space, dtype = read_space(space), precision.float_type()
    for variable in space.variables:
        if not type(variable).__module__.startswith("jaxde."):
            _check_contract(variable, dtype)
    if (loss := space.loss_in(dtype, precision.SERIOUS)) is not None:
        wider = precision.or_float64(dtype)
        raise ValueError(f"{dtype} cannot hold {loss}. Search an offset{wider}.")
    return round_inward(space, dtype)


def round_inward(space: Space, dtype: np.dtype) -> Space:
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
        return read_space(_read_bounds(space))
    if strays or not named:
        path, leaf = strays[0] if strays else ((), space)
        hint = _hint_for_arrays(space, "params") if np.ndim(leaf) else ""
        raise TypeError(
            "space must be a variable, a pytree of nothing but variables, or a list of (low, high) "
            f"pairs; space{jax.tree_util.keystr(path)} is {_outline(leaf)}."
            + (hint or " In a pytree, write a range as Real(low, high), and a list as Choice.")
        )
    return Space(tuple(leaf for _, leaf in named), structure)


def _read_bounds(bounds: PyTree) -> Real:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Real(bounds.lb, bounds.ub)
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if is_pair and any(getattr(end, "ndim", 0) > 0 for end in bounds):
        raise ValueError(
            "space looks like a (lower, upper) pair of arrays, which at D = 2 is ambiguous with "
            "two (low, high) pairs. Write Real(lower, upper)."
        )
    try:
        pairs = as_limits("space", bounds)
    except TypeError as error:
        if "origin and a unit" in str(error):
            raise
        pairs = np.empty(0)
    remedy = "If these are all the lower and all the upper bounds, write Real(lower, upper)."
    if pairs.shape[1:] != (2,):
        raise ValueError(
            f"space must have one (low, high) pair for each coordinate; got {_outline(bounds)}. "
            f"{remedy}{_hint_for_arrays(bounds, 'params')}"
        )
    may_be_corners = len(pairs) == 2 and not checks.is_traced(pairs)
    if may_be_corners and pairs[0, 0] == pairs[0, 1] < pairs[1, 0] == pairs[1, 1]:
        raise ValueError(f"space={bounds!r} would fix both coordinates. {remedy}")
    return Real(pairs[:, 0], pairs[:, 1])


def _check_contract(variable: Variable, dtype: np.dtype) -> None:
    """Raise a clear error if the shapes of a user's variable disagree, before JAX does."""
    name, size, shape = type(variable).__name__, variable.size, variable.value_shape
    limits = variable.limits()
    is_pair = isinstance(limits, tuple | list) and len(limits) == 2
    if not (is_pair and all(np.isscalar(a) or getattr(a, "size", 0) in (1, size) for a in limits)):
        raise ValueError(
            f"{name}.limits must return (low, high), each a scalar or an array of size={size} "
            f"elements; got {limits!r}."
        )
    value = jax.eval_shape(variable.decode, jax.ShapeDtypeStruct((size,), dtype))
    if getattr(value, "shape", None) != shape:
        got = f"shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise ValueError(f"{name}.decode must return an array of value_shape={shape}; got {got}.")


def _encode(variable: Variable, given: PyTree, name: str) -> Array:
    try:
        value = as_values(name, as_numbers(variable, given))
    except TypeError as error:
        raise TypeError(
            f"{name} must be made of numbers, as its variable is one array; got "
            f"{_outline(given)}.{_hint_for_arrays(given, name)}"
        ) from error
    if value.shape != variable.value_shape:
        hint = " Several points go on a first axis of every variable." * name.startswith("x0")
        raise ValueError(
            f"{name} must be one point, with shape {variable.value_shape} for its variable; got "
            f"shape {value.shape}.{hint}"
        )
    coordinates = variable.encode(value).astype(float)
    if coordinates.shape != (variable.size,):
        raise ValueError(
            f"{type(variable).__name__}.encode must return a vector of size={variable.size} "
            f"coordinates; got shape {coordinates.shape}."
        )
    if checks.is_traced(coordinates) or np.isfinite(coordinates).all():
        return coordinates

    remedy = _REMEDIES.get(type(variable), "Move it inside, or widen the range.")
    if isinstance(variable, Choice) and variable.options:
        got, remedy = _outline(given), f"Pick from {_outline(variable.objects)}."
    elif isinstance(variable, Real):
        first = np.flatnonzero(~np.isfinite(coordinates))[0]
        number, low, high = (np.ravel(a)[first] for a in (value, variable.low, variable.high))
        place = f" at {list(map(int, np.unravel_index(first, value.shape)))}" if value.ndim else ""
        got = f"{number:.9g}{place}, and the range is ({low:.9g}, {high:.9g})"
    else:
        got = f"{_outline(value.tolist())} for {variable}"
    raise ValueError(f"{name} must lie in the space; got {got}. {remedy}")


def _outline(tree: PyTree) -> str:
    """A short description, since a model's weights fill pages."""
    if getattr(tree, "ndim", 0):
        return f"an array of shape {tree.shape}"
    if len(text := repr(tree)) <= 100:
        return text
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]
    shown = paths if len(paths) <= 3 else [*paths[:3], "..."]
    return f"a {type(tree).__name__} with the leaves {', '.join(shown)}"


def _hint_for_arrays(tree: PyTree, name: str) -> str:
    named = jax.tree.leaves_with_path(tree)
    if not any(path and hasattr(leaf, "shape") for path, leaf in named):
        return ""
    return (
        f" To search arrays such as {name}{jax.tree_util.keystr(named[0][0])}, make the space with "
        f"jax.tree.map(lambda a: jaxde.Real(-1, 1, shape=a.shape), {name})."
    )


@dataclasses.dataclass(frozen=True)
class Grouping:
    """Stands in for the structure of a space whose neighbors of one kind were joined."""

    structure: PyTree  # the user's
    shapes: tuple[Shapes, ...]  # for each variable, of those that it joins; none if it is as given

    def unflatten(self, values: list[PyTree]) -> PyTree:
        return self.structure.unflatten(itertools.chain(*map(_split, values, self.shapes)))

    def flatten_up_to(self, point: PyTree) -> list[PyTree]:
        given = iter(self.structure.flatten_up_to(point))
        return [
            _join([as_values("a point", next(given)) for _ in own], own) if own else next(given)
            for own in self.shapes
        ]


def group_variables(space: Space) -> Space:
    """Many small variables as a few long ones, since each array adds to the time of compiling."""
    if len(space.variables) <= _UNGROUPED_MOST:
        return space
    variables, shapes = [], []
    for _, run in itertools.groupby(space.variables, _kind):
        first, *others = group = list(run)
        own = tuple(variable.value_shape for variable in group) if others else ()
        if others:
            ends = {n: _join([getattr(v, n) for v in group], own) for n in _ends(first)}
            first = first._with(shape=(sum(v.size for v in group),), **ends)
        variables.append(first)
        shapes.append(own)
    return Space(tuple(variables), Grouping(space.structure, tuple(shapes)))


def ungroup_variables(space: Space) -> Space:
    """The user's own variables again, also of a batch of trials."""
    if not isinstance(space.structure, Grouping):
        return space
    variables: list[Variable] = []
    for variable, own in zip(space.variables, space.structure.shapes, strict=True):
        ends = {n: _split(_on_host(getattr(variable, n)), own) for n in _ends(variable) if own}
        fields = [{"shape": shape} | {n: ends[n][k] for n in ends} for k, shape in enumerate(own)]
        variables += [variable._with(**one) for one in fields] or [variable]
    return Space(tuple(variables), space.structure.structure)


def arrange_values(space: Space, values: list[Array]) -> PyTree:
    """The values of the variables in the user's structure, with nothing compiled to split them."""
    if not isinstance(space.structure, Grouping) or checks.is_traced(values):
        return space.structure.unflatten(values)
    return jax.device_put(space.structure.unflatten(jax.device_get(values)))


def _kind(variable: Variable) -> object:
    if type(variable) is Real:
        return Real, variable.log, variable.bounded, variable.periodic
    joins = type(variable) is Integer or (type(variable) is Binary and not variable.modulated)
    return type(variable) if joins else object()


def _ends(variable: Variable) -> tuple[str, ...]:
    return () if isinstance(variable, Binary) else ("low", "high")


def _on_host(array: NDArray) -> NDArray:
    return array if checks.is_traced(array) else np.asarray(array)


def _join(arrays: list[NDArray], shapes: Shapes) -> NDArray:
    pairs = zip(map(_on_host, arrays), shapes, strict=True)
    flat = [a.reshape(*a.shape[: a.ndim - len(shape)], math.prod(shape)) for a, shape in pairs]
    return precision.array_module(flat).concatenate(flat, axis=-1)


def _split(array: NDArray, shapes: Shapes) -> list[NDArray]:
    if not shapes:
        return [array]
    ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
    pieces = precision.array_module(array).split(array, ends, axis=-1)
    return [a.reshape((*a.shape[:-1], *shape)) for a, shape in zip(pieces, shapes, strict=True)]
