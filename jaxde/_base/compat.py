"""What differs between the versions of JAX that jaxde runs on.

The newest form comes first. Drop a fallback when the lower bound in pyproject.toml passes it.
"""

import contextlib
import importlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Set
from contextvars import ContextVar
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.sharding import AbstractMesh, Mesh

_T = TypeVar("_T")

VERSION = jax.__version_info__[:3]


def _first(*paths: str) -> tuple[str, Callable]:
    """The first function that this JAX has, and its path. The later ones may be deprecated."""
    for path in paths:
        module, _, name = path.rpartition(".")
        if (function := getattr(importlib.import_module(module), name, None)) is not None:
            return path, function
    raise ImportError(f"jaxde needs {paths[0]}, which JAX {jax.__version__} lacks.")


# The name of the primitive, which was "pjit" before 0.7. A wrong one would match nothing, silently.
JIT = "jit" if VERSION >= (0, 7) else "pjit"

# Whether `scan` can be transposed only in the inputs that `jvp` itself made as tangents.
SCAN_NEEDS_JVP = VERSION < (0, 10, 2)

# Whether a float64 derivative keeps its types if x64 is off when it is transposed and compiled.
KEEPS_FLOAT64 = VERSION >= (0, 8, 2)

# It left jax.experimental in 0.8. Messages give the path that the user's JAX has.
ENABLE_X64, enable_x64 = _first("jax.enable_x64", "jax.experimental.enable_x64")

# It left jax.core in 0.10.
jaxprs_in_params: Callable[[Mapping], Iterator[Jaxpr]] = _first(
    "jax.extend.core.jaxprs_in_params", "jax.core.jaxprs_in_params"
)[1]


def is_x64() -> bool:
    """Whether x64 is on in this thread. `jax.enable_x64.value` came in 0.8."""
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def is_numpy(constant: object) -> bool:
    """Whether one in a trace came from NumPy. Some versions wrap it in what is no `ndarray`."""
    wrappers = "LiteralArray", "TypedNdArray"
    return isinstance(constant, np.ndarray) or type(constant).__name__ in wrappers


_USER_CONTEXT = jax.make_user_context(None) if hasattr(jax, "make_user_context") else None
_KEY: ContextVar[Hashable] = ContextVar("key", default=None)


@contextlib.contextmanager
def cache_key(key: Hashable) -> Iterator[None]:
    """Within it, a trace that is given `key_axes()` reuses only those made under an equal key."""
    token = _KEY.set(key)
    try:
        with contextlib.nullcontext() if _USER_CONTEXT is None else _USER_CONTEXT(key):
            yield
    finally:
        _KEY.reset(token)


def key_axes() -> list[tuple[Hashable, int]] | None:
    """The `axis_env` of `make_jaxpr`, which stands in for a user context before 0.7.2.

    JAX's caches go by the named axes, and one that is not used changes no trace.
    """
    return [(("jaxde", _KEY.get()), 1)] if _USER_CONTEXT is None and _KEY.get() else None


def scan_counts(params: Mapping) -> tuple[int, int]:
    """How many inputs of a `scan` are constant, and how many carried. After 0.10 it has a tree."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(carry)


def varying_axes(value: object) -> Set[str]:
    """Those of a `shard_map` along which it differs. They were called `vma` before 0.10."""
    kind = jax.typeof(value)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def can_nest_shard_map() -> bool:
    """Whether one may start within the present one. Newer versions refuse if no axis is left."""
    try:
        jax.eval_shape(jax.shard_map(tuple, in_specs=(), out_specs=(), check_vma=False))
    except ValueError as error:
        return "already manual" not in str(error)
    return True


def as_varying(tree: _T, axes: tuple[str, ...]) -> _T:
    """`pcast` replaced `pvary` in 0.8.2."""
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(tree, axes, to="varying")
    return _first("jax.lax.pvary")[1](tree, axes)


def reshard(tree: _T, sharding: object) -> _T:
    """It was only in jax.sharding in 0.7."""
    return _first("jax.reshard", "jax.sharding.reshard")[1](tree, sharding)


def use_abstract_mesh(mesh: AbstractMesh) -> contextlib.AbstractContextManager:
    """JAX 0.6 has no public way to change the mesh of a trace."""
    if VERSION < (0, 7, 2):
        raise RuntimeError(
            "a run under a mesh that is set, or on traced data with explicit axes, needs JAX 0.7.2 "
            f"or newer; this is {jax.__version__}. Upgrade JAX, or set no mesh and pass mesh=."
        )
    return jax.sharding.use_abstract_mesh(mesh)


@contextlib.contextmanager
def without_mesh(is_staged: bool) -> Iterator[None]:
    """Lift the mesh that the caller has set."""
    # Before 0.7.2 a result cannot return to explicit axes, so they are refused too.
    if is_staged or (VERSION < (0, 7, 2) and jax.sharding.get_abstract_mesh().explicit_axes):
        with use_abstract_mesh(AbstractMesh((), ())):
            yield
    elif hasattr(jax, "set_mesh"):
        # An empty mesh stands in where None is refused.
        with jax.set_mesh(None if VERSION >= (0, 10, 2) else Mesh(np.empty((), object), ())):
            yield
    else:  # In 0.6 it is a plain setter, for this thread.
        set_mesh = _first("jax.sharding.set_mesh")[1]
        callers = set_mesh(None)
        try:
            yield
        finally:
            set_mesh(callers)
