"""Many small variables as a few long ones, since each array adds to the time of compiling."""

import dataclasses
import itertools
import math
from collections.abc import Iterable

import jax
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.precision import array_module
from jaxde._base.types import NDArray, PyTree
from jaxde._space.discrete import Binary, Integer
from jaxde._space.layout import Space, Structure, as_values
from jaxde._space.real import Real
from jaxde._space.variable import Variable

_MANY = 32

Shapes = tuple[tuple[int, ...], ...]


@dataclasses.dataclass(frozen=True)
class Grouping:
    """Stands in for the structure of a space whose neighbors of one kind were joined.

    Attributes:
        structure: The user's.
        shapes: For each variable, the shapes of those that it joins; none if it is as given.
    """

    structure: Structure
    shapes: tuple[Shapes, ...]

    def unflatten(self, values: Iterable[PyTree]) -> PyTree:
        pieces = (_split(value, own) for value, own in zip(values, self.shapes, strict=True))
        return self.structure.unflatten(itertools.chain.from_iterable(pieces))

    def flatten_up_to(self, point: PyTree) -> list[PyTree]:
        given = iter(self.structure.flatten_up_to(point))
        return [
            _joined([as_values("a point", next(given)) for _ in own], own) if own else next(given)
            for own in self.shapes
        ]


def group_variables(space: Space) -> Space:
    """The same coordinates and points. A space of few variables is left as it is."""
    if len(space.variables) <= _MANY:
        return space
    variables, shapes = [], []
    for _, run in itertools.groupby(space.variables, _kind):
        first, *others = group = list(run)
        own = tuple(variable.value_shape for variable in group) if others else ()
        if others:
            ends = {n: _joined([getattr(v, n) for v in group], own) for n in _ends(first)}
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
        if not own:
            variables.append(variable)
            continue
        ends = {n: _split(_on_host(getattr(variable, n)), own) for n in _ends(variable)}
        for place, shape in enumerate(own):
            variables.append(variable._with(shape=shape, **{n: ends[n][place] for n in ends}))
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


def _joined(arrays: list[NDArray], shapes: Shapes) -> NDArray:
    flat = [
        _on_host(a).reshape(*a.shape[: a.ndim - len(shape)], math.prod(shape))
        for a, shape in zip(arrays, shapes, strict=True)
    ]
    return array_module(flat).concatenate(flat, axis=-1)


def _split(array: NDArray, shapes: Shapes) -> list[NDArray]:
    if not shapes:
        return [array]
    ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
    pieces = array_module(array).split(array, ends, axis=-1)
    return [a.reshape((*a.shape[:-1], *shape)) for a, shape in zip(pieces, shapes, strict=True)]
