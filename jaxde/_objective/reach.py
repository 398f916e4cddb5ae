"""What a Python function can reach: its code, closure, globals and attributes."""

import collections
import contextlib
import functools
import hashlib
import io
import itertools
import numbers
import os
import pathlib
import random
import site
import sys
import sysconfig
import types
import weakref
from collections.abc import Hashable

import jax
import numpy as np

from jaxde._base import checks
from jaxde._base.pytree import Settings, Static

_DEEPEST = 10
_MOST = 2_000  # objects; the nearest come first
_MOST_BYTES = 2**26  # of an array that is read through
TOO_MUCH = "..."  # stands for what was not looked at, and so may have changed
_PLAIN = str, bytes, numbers.Number, np.generic, os.PathLike, range
_WIDE = np.float64, np.int64, np.uint64, np.complex128
_SEQUENCES = tuple | list | collections.deque
_METHODS = types.FunctionType, staticmethod, classmethod, property
_INSTALLED = tuple(
    str(folder) + os.sep
    for folder in (
        *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        pathlib.Path(jax.__file__).parents[1],
        pathlib.Path(__file__).parents[1],
    )
)

_SERIAL_NUMBERS: dict[int, int] = {}
_COUNTER = itertools.count()

Marks = dict[str, Hashable]  # by path; each changes when its object does


def is_installed(file: str) -> bool:
    """Whether it is a library's, which does not change while Python runs."""
    return file.startswith((*_INSTALLED, "<frozen"))


def reachable_objects(**roots: object) -> dict[str, object]:
    """Objects by their paths, such as "fun.model.center"."""
    found: dict[str, object] = {}
    seen: set[int] = set()
    level: list[tuple[str, object, frozenset[str]]] = [
        (*root, frozenset()) for root in roots.items()
    ]
    for depth in range(1, _DEEPEST + 1):
        deeper: list[tuple[str, object, frozenset[str]]] = []
        for path, value, used in level:
            found[path] = value
            if id(value) in seen or isinstance(value, _PLAIN):
                continue
            seen.add(id(value))
            if isinstance(value, types.FunctionType):
                used |= frozenset(names_in(value.__code__))
            parts = _parts(value, used)
            if parts and (depth == _DEEPEST or len(found) + len(deeper) + len(parts) > _MOST):
                found[f"{path}.{TOO_MUCH}"] = Ellipsis
            else:
                deeper += [(f"{path}.{name}", part, used) for name, part in parts]
        level = deeper
    return found


def snapshot(*, whole: bool = False, **roots: object) -> Marks:
    """Those of what is reached. Only the `whole` reads JAX's arrays and very large ones."""
    return {path: fingerprint(value, whole) for path, value in reachable_objects(**roots).items()}


def wide_arrays(**roots: object) -> dict[str, np.ndarray]:
    """The NumPy arrays of 64-bit numbers that are reached, each once."""
    found = {
        id(value): (path, value)
        for path, value in reachable_objects(**roots).items()
        if type(value) is np.ndarray and value.ndim and value.dtype in _WIDE
    }
    return dict(found.values())


def marks_of_parts(*settings: object) -> tuple:
    """A whole snapshot of the user's own functions and classes among some settings."""
    own: list[object] = []

    def note(node: object) -> bool:
        if isinstance(node, Settings) and is_users(type(node)):
            own.append(type(node))
        elif isinstance(node, Static) and callable(node.value):
            own.append(node.value)
        return False

    jax.tree.leaves(settings, is_leaf=note)
    marks = snapshot(whole=True, **{str(k): part for k, part in enumerate(own)}).values()
    return tuple(object() if mark == TOO_MUCH else mark for mark in marks)


def global_generators() -> tuple:
    """A mark of those behind `random` and `numpy.random`."""
    return hash(random.getstate()), _mark_of_state(np.random.get_state(legacy=False))


def digest(array: object) -> str:
    """Of an array's shape and values."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    values = np.asarray(array)
    data = repr(values.tolist()).encode() if values.dtype == object else values.tobytes()
    return hashlib.sha256(f"{values.shape}".encode() + data).hexdigest()[:12]


def is_table(value: object) -> bool:
    """Whether it is an array, or converts to one as a data frame does."""
    if isinstance(value, jax.Array):
        return not checks.is_traced(value) and not value.is_deleted() and value.is_fully_addressable
    is_frame = hasattr(type(value), "__array__") and hasattr(type(value), "to_numpy")
    return is_frame or isinstance(value, np.ndarray)


def names_in(code: types.CodeType) -> list[str]:
    """The globals and attributes that it mentions, also in the functions that it defines."""
    inner = (names_in(one) for one in code.co_consts if isinstance(one, types.CodeType))
    return list(dict.fromkeys(itertools.chain(code.co_names, *inner)))


def _parts(value: object, used: frozenset[str]) -> list[tuple[str | int, object]]:
    """`used` has the names that the code on the way mentions."""
    if isinstance(value, types.FunctionType):
        return _parts_of_function(value)
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return [("self", value.__self__), ("method", getattr(value, "__func__", None))]
    if isinstance(value, functools.partial):
        return [("func", value.func), *enumerate(value.args), *value.keywords.items()]
    if isinstance(value, _SEQUENCES):
        return [] if _is_series(value) else list(zip(range(_MOST + 1), value, strict=False))
    if isinstance(value, dict):
        items = zip(range(_MOST + 1), list(value.items()), strict=False)
        return [(k if isinstance(k, str | int) else place, item) for place, (k, item) in items]
    if isinstance(value, staticmethod | classmethod | property):
        return [("method", value.fget if isinstance(value, property) else value.__func__)]
    if isinstance(value, types.ModuleType | type):
        owners: tuple = value.__mro__ if isinstance(value, type) else (value,)
        return [
            (name, part)
            for owner in filter(is_users, reversed(owners))
            for name, part in list(vars(owner).items())
            if name in used or (isinstance(value, type) and _is_member(name, part))
        ]
    if isinstance(value, np.ndarray | jax.Array) or is_table(value):
        return []
    own = dict(getattr(value, "__dict__", None) or {})
    for name in getattr(type(value), "__slots__", ()) if is_users(type(value)) else ():
        own[name] = getattr(value, name, None)
    if is_users(type(value)):
        return [*own.items(), ("class", type(value))]
    if isinstance(getattr(type(value), "__wrapped__", None), property):  # as in eqx.filter_jit
        own["__wrapped__"] = getattr(value, "__wrapped__", None)
    # What a library keeps to itself, such as a cache, is no setting and no side effect.
    return [(k, part) for k, part in own.items() if k == "__wrapped__" or str(k)[:1] != "_"]


def _is_series(items: tuple | list | collections.deque) -> bool:
    """Whether they are many plain values, which get one mark."""
    return len(items) > 64 and all(issubclass(kind, _PLAIN) for kind in set(map(type, items)))


def _is_member(name: str, part: object) -> bool:
    """Whether it is a method or an attribute that the author of the class wrote."""
    return isinstance(part, _METHODS) or not name.startswith(("__", "_abc"))


def _parts_of_function(function: types.FunctionType) -> list[tuple[str | int, object]]:
    code = function.__code__
    parts: list[tuple[str | int, object]] = list(vars(function).items())
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            parts.append((name, cell.cell_contents))
    if is_installed(code.co_filename):
        return parts
    parts += [*enumerate(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).items()]
    scope = function.__globals__
    return parts + [(name, scope[name]) for name in names_in(code) if name in scope]


def is_users(owner: type | types.ModuleType) -> bool:
    """Whether a class or a module is not a library's."""
    module = owner if isinstance(owner, types.ModuleType) else sys.modules.get(owner.__module__)
    if module is None or module.__name__ == "__main__":
        return True
    file = vars(module).get("__file__")
    if file is None:  # built in, or made by hand
        return sys.modules.get(module.__name__) is not module
    return not file.startswith(_INSTALLED)


def fingerprint(value: object, whole: bool = False) -> Hashable:
    """Its mark, without those of its parts."""
    if value is Ellipsis:
        return TOO_MUCH
    if value is None or isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, types.FunctionType):
        return value.__code__
    if isinstance(value, jax.Array) and not whole:  # it cannot change, and may be on a device
        return _serial_number(value)
    if is_table(value):
        return digest(value) if whole or getattr(value, "nbytes", 0) <= _MOST_BYTES else TOO_MUCH
    if isinstance(value, np.random.Generator):
        return _mark_of_state(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return _mark_of_state(value.get_state(legacy=False))
    if isinstance(value, random.Random):
        return hash(value.getstate())
    if isinstance(value, set | frozenset) or (isinstance(value, _SEQUENCES) and _is_series(value)):
        return hashlib.sha256(repr(value).encode()).digest()
    if isinstance(value, _SEQUENCES | dict):
        return type(value), len(value)
    if isinstance(value, io.IOBase):
        with contextlib.suppress(OSError, ValueError):
            return value.tell()
    return value if isinstance(value, type | types.ModuleType | np.ufunc) else type(value)


def _serial_number(array: jax.Array) -> int:
    """Unlike its `id`, it does not pass to a later array."""
    if id(array) not in _SERIAL_NUMBERS:
        _SERIAL_NUMBERS[id(array)] = next(_COUNTER)
        weakref.finalize(array, _SERIAL_NUMBERS.pop, id(array))
    return _SERIAL_NUMBERS[id(array)]


def _mark_of_state(state: object) -> tuple[str, ...]:
    return tuple(map(digest, jax.tree.leaves(state)))
