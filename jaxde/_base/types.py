"""Names for the kinds of value. As the annotation of a setting, some also check its value."""

import dataclasses
import math
import typing
from collections.abc import Callable
from typing import Annotated, Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from jax import Array

from jaxde._base import checks

T = TypeVar("T")
M = TypeVar("M")  # the memory of an algorithm, a part or a rule
P = ParamSpec("P")

# Arrays in a structure that the user chooses: a space, a point, args, aux, a part's memory.
PyTree: TypeAlias = Any
# It takes and returns such pytrees: an objective, a constraint, a callback.
UserFunction: TypeAlias = Callable[..., PyTree]

# One value, which is an array where it may be traced.
Scalar: TypeAlias = float | Array
Int: TypeAlias = int | Array
Bool: TypeAlias = bool | Array

NDArray: TypeAlias = np.ndarray | Array
Key: TypeAlias = int | np.integer | NDArray
A = TypeVar("A", np.ndarray, Array)  # NumPy's in and out, or JAX's in and out


@dataclasses.dataclass(frozen=True)
class Check:
    """`apply(name, value)` raises, or returns the standard form; None leaves the value as it is."""

    apply: Callable[[str, PyTree], object]


def within(least: float = -math.inf, most: float = math.inf) -> Check:
    return Check(lambda name, value: checks.number(name, value, least, most))


def at_least(least: int, may_be_traced: bool = False) -> Check:
    def apply(name: str, value: PyTree) -> Scalar:
        is_unknown = may_be_traced and checks.is_traced(value)
        return checks.number(name, value) if is_unknown else checks.integer(name, value, least)

    return Check(apply)


def one_of(*choices: str) -> Check:
    def apply(name: str, value: object) -> None:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name} must be one of {list(choices)}; got {value!r}.")

    return Check(apply)


def function_like(example: str) -> Check:
    return Check(lambda name, value: checks.function(name, value, example))


def instance_of(kind: type, example: str) -> Check:
    return Check(lambda name, value: checks.instance(name, value, kind, example))


def check_in(annotation: object) -> Check | None:
    """The check of a field. One that is annotated `... | None` lets None pass."""
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is Annotated:
        return next((one for one in arguments if isinstance(one, Check)), None)
    if arguments[1:] == (type(None),) and (check := check_in(arguments[0])):
        return Check(lambda name, value: None if value is None else check.apply(name, value))
    return None


Finite = Annotated[Scalar, within()]
NonNegative = Annotated[Scalar, within(0)]
Fraction = Annotated[Scalar, within(0, 1)]
Count = Annotated[int, at_least(1)]
CountOrZero = Annotated[int, at_least(0)]
Generations = Annotated[Int, at_least(1, may_be_traced=True)]
Args = Annotated[tuple[PyTree, ...], instance_of(tuple, "(value,), a tuple")]
