"""Checks of arguments. Each names the argument, the value and what would do."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

MOST = 2**31 - 1  # counters are int32, which every device has
_REAL = jnp.integer, jnp.floating


def is_traced(tree: Any) -> bool:
    """Whether any value is unknown because of `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def whole(name: str, value: Any, least: int = 1, most: int = MOST) -> int:
    """A known whole number from `least` to `most`. A float such as 1e5 will do."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the structure of the run, so it cannot be traced by jit or vmap. "
            "Pass a Python int."
        )
    if not _is_scalar(value) or not float(value).is_integer():
        raise TypeError(f"{name} must be a whole number; got {value!r}.")
    if not least <= int(value) <= most:
        limit = f"at least {least}" if int(value) < least else f"at most {most:,}"
        raise ValueError(f"{name} must be {limit}; got {value!r}.")
    return int(value)


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> Any:
    """A finite number from `least` to `most`, as a float. A traced one passes unchecked."""
    if isinstance(value, jax.core.Tracer) and value.shape == ():
        return value
    if is_traced(value) or not _is_scalar(value):
        raise TypeError(f"{name} must be one number; got {value!r}. To try several, use jax.vmap.")
    # As a float, since under jit even a known JAX array compares to a traced answer.
    if not (math.isfinite(value) and least <= float(value) <= most):
        bounded = math.isfinite(least) or math.isfinite(most)
        allowed = f"in [{least:g}, {most:g}]" if bounded else "finite"
        raise ValueError(f"{name} must be {allowed}; got {value!r}.")
    return float(value)


def function(name: str, value: Any, example: str) -> None:
    """Refuse what cannot be called, and a class given in place of an instance."""
    if isinstance(value, type):
        raise TypeError(f"{name} is the class {value.__name__}; call it: {value.__name__}(...).")
    if not callable(value):
        raise TypeError(f"{name} must be a function such as {example}; got {value!r}.")


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Refuse what is not of the given kind."""
    if not isinstance(value, kind):
        hint = " Call it first." if callable(value) and hasattr(value, "__name__") else ""
        raise TypeError(f"{name} must be something like {example}; got {value!r}.{hint}")


def _is_scalar(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.shape == () and any(jnp.issubdtype(value.dtype, kind) for kind in _REAL)
    return isinstance(value, int | float) and not isinstance(value, bool)
