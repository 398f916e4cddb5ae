"""Annotations that check a field of a `Settings`, and put it into its one standard form."""

import dataclasses
import math
import typing
from collections.abc import Callable
from typing import Annotated

from jaxde import checks
from jaxde.types import Int, PyTree, Scalar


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
