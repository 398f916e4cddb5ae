"""Checks of arguments. Each names the argument, the value and what would do."""

import contextlib
import inspect
import math
import numbers
import os
import warnings
from pathlib import Path
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

Unchecked: TypeAlias = Any  # whatever the user has passed

MOST = 2**31 - 1  # counters are int32, which every device has
_REAL = jnp.integer, jnp.floating
_PASSED_OVER = "jaxde", "jax", "contextlib"


def is_traced(tree: object) -> bool:
    """Whether any value is unknown because of `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_under_jit() -> bool:
    """Whether a program is being staged, so that nothing runs yet. Then a new array is traced."""
    return is_traced(jnp.zeros(()))


def warn(message: str) -> None:
    """Warn at the line of the user's code that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def printable(text: str, allowed: str = "\n") -> str:
    """With escapes for what a terminal would obey or could not encode, unless it is `allowed`."""
    return "".join(c if c.isprintable() or c in allowed else ascii(c)[1:-1] for c in text)


def real_array(name: str, value: Unchecked, masked: float | None = None) -> np.ndarray:
    """Known real numbers, with no value changed. A masked one is refused, or becomes `masked`."""
    if isinstance(value, list | tuple) and any(map(np.ma.is_masked, jax.tree.leaves(value))):
        value = [real_array(name, item, masked) for item in value]
    if np.ma.is_masked(value):
        if masked is None:
            raise ValueError(f"{name} has masked values; got {value!r}. Fill them in or drop them.")
        return np.where(np.ma.getmaskarray(value), masked, real_array(name, np.ma.getdata(value)))
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):  # rows of unequal length
        array = np.asarray(None)
    if array.dtype.kind in "biuf":
        return array
    is_object = array.dtype == object and all(isinstance(a, numbers.Number) for a in array.flat)
    if is_object or jnp.issubdtype(array.dtype, jnp.floating):  # such as 10**20, or bfloat16
        with contextlib.suppress(TypeError, OverflowError):
            return array.astype(float)
    is_time = array.dtype.kind in "mM" or any(hasattr(a, "timetuple") for a in array.flat)
    raise TypeError(
        f"{name} must be made of real numbers; got {value!r}."
        + is_time * ' Choose an origin and a unit, as in (t - t0) / np.timedelta64(1, "s").'
    )


def integer(name: str, value: Unchecked, least: int = 1, most: int = MOST) -> int:
    """A known integer from `least` to `most`. A float such as 1e5 will do."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the structure of the run, so it cannot be traced by jit or vmap. "
            "Pass a Python int."
        )
    if not _is_scalar(value) or not float(value).is_integer():
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if not least <= int(value) <= most:
        limit = f"at least {least}" if int(value) < least else f"at most {most:,}"
        raise ValueError(f"{name} must be {limit}; got {value!r}.")
    return int(value)


def number(name: str, value: Unchecked, least: float = -math.inf, most: float = math.inf) -> float:
    """A finite number from `least` to `most`, as a float. A traced one passes for one."""
    if isinstance(value, jax.core.Tracer) and value.shape == ():
        return cast(float, value)
    if is_traced(value) or not _is_scalar(value):
        raise TypeError(f"{name} must be one number; got {value!r}. To try several, use jax.vmap.")
    # As a float, since under jit even a known JAX array compares to a traced answer.
    if not (math.isfinite(value) and least <= float(value) <= most):
        bounded = math.isfinite(least) or math.isfinite(most)
        allowed = f"in [{least:g}, {most:g}]" if bounded else "finite"
        raise ValueError(f"{name} must be {allowed}; got {value!r}.")
    return float(value)


def function(name: str, value: object, example: str) -> None:
    """Refuse what cannot be called, and a class given in place of an instance."""
    if isinstance(value, type):
        raise TypeError(f"{name} is the class {value.__name__}; call it: {value.__name__}(...).")
    if not callable(value):
        raise TypeError(f"{name} must be a function such as {example}; got {value!r}.")


def instance(name: str, value: object, kind: type, example: str) -> None:
    """Refuse what is not of the given kind."""
    if not isinstance(value, kind):
        hint = " Call it first." if callable(value) and hasattr(value, "__name__") else ""
        raise TypeError(f"{name} must be something like {example}; got {value!r}.{hint}")


def matrix(name: str, value: Unchecked, shape: tuple[int, ...]) -> jax.Array:
    """What a part or an algorithm has made, as floats, if it has the right shape."""
    if not isinstance(value, np.ndarray | jax.Array) or value.shape != shape:
        got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"{name} must be a matrix of shape {shape}; got {got}.")
    return jnp.asarray(value, float)


def _is_scalar(value: object) -> bool:
    if isinstance(value, np.timedelta64) or np.ma.is_masked(value):
        return False
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.shape == () and any(jnp.issubdtype(value.dtype, kind) for kind in _REAL)
    return isinstance(value, int | float) and not isinstance(value, bool)


def file(name: str, path: object, example: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'{name} must be a path such as "{example}"; got {path!r}.')
    place = Path(path).expanduser()
    if place.is_dir() or not place.parent.is_dir():
        raise ValueError(f"{name} must name a file in a folder that exists; got {str(path)!r}.")
    return place.absolute()  # the objective may change the working folder
