"""Names for the kinds of value that pass through the library."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from jax import Array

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
