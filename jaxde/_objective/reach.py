"""What a Python function can reach: its code, closure, globals and attributes."""

import contextlib
import functools
import hashlib
import io
import itertools
import numbers
import os
import pickle
import random
import site
import sys
import sysconfig
import types
import weakref
from collections import deque
from collections.abc import Hashable

import jax
import numpy as np

from jaxde._base import precision
from jaxde._base.pytree import Settings, Static

_DEEPEST = 10
_MOST = 2_000  # objects; the nearest come first
_MOST_BYTES = 2**26  # of an array that is read through
TOO_MUCH = repr(...)  # the mark of what was not looked at, and so may have changed
_PLAIN = str, bytes, numbers.Number, np.generic, os.PathLike, range
_SEQUENCES = tuple | list | deque
_METHODS = types.FunctionType, staticmethod, classmethod, property
_FOLDERS = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
_FOLDERS += [*site.getsitepackages(), site.getusersitepackages()]
_FOLDERS += [os.path.dirname(os.path.dirname(file)) for file in (jax.__file__, __file__)]
_INSTALLED = tuple(folder + os.sep for folder in _FOLDERS)
_TAGS: dict[int, bytes] = {}  # by the id of an array; unlike that, a tag passes to no later one

Marks = dict[str, Hashable]  # by path; each changes when its object does


def is_installed(file: str) -> bool:
    """Whether it is a library's, which does not change while Python runs."""
    return file.startswith((*_INSTALLED, "<frozen"))


def reachable_objects(**roots: object) -> dict[str, object]:
    """Objects by their paths, such as "fun.model.center"."""
    found: dict[str, object] = {}
    seen: set[int] = set()
    level = [(path, root, frozenset[str]()) for path, root in roots.items()]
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
                found[f"{path}...."] = Ellipsis
            else:
                deeper += [(f"{path}.{name}", part, used) for name, part in parts]
        level = deeper
    return found


def snapshot(*, whole: bool = False, **roots: object) -> Marks:
    """Those of what is reached. Only the `whole` reads JAX's arrays and very large ones."""
    return {path: fingerprint(value, whole) for path, value in reachable_objects(**roots).items()}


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
    return hash(random.getstate()), pickle.dumps(np.random.get_state(legacy=False))


def digest(array: object) -> str:
    """Of an array's shape and values."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    values = np.asarray(array)
    data = repr(values.tolist()).encode() if values.dtype == object else values.tobytes()
    return hashlib.sha256(f"{values.shape}".encode() + data).hexdigest()[:12]


def _is_table(value: object) -> bool:
    """Whether it is an array that can be read, or converts to one as a data frame does."""
    if isinstance(value, jax.Array):
        return precision.is_known(value) and not value.is_deleted()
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
        return [] if _is_series(value) else list(enumerate(itertools.islice(value, _MOST + 1)))
    if isinstance(value, dict):
        items = enumerate(list(value.items())[: _MOST + 1])
        return [(k if isinstance(k, str | int) else place, item) for place, (k, item) in items]
    if isinstance(value, staticmethod | classmethod | property):
        return [("method", value.fget if isinstance(value, property) else value.__func__)]
    if isinstance(value, types.ModuleType):
        return [(k, vars(value)[k]) for k in sorted(used & vars(value).keys()) if is_users(value)]
    if isinstance(value, type):  # its methods, and the attributes that its author wrote
        return [
            (name, part)
            for owner in filter(is_users, reversed(value.__mro__))
            for name, part in list(vars(owner).items())
            if name in used or isinstance(part, _METHODS) or not name.startswith(("__", "_abc"))
        ]
    if isinstance(value, jax.Array) or _is_table(value):
        return []
    own = dict(getattr(value, "__dict__", None) or {})
    if is_users(type(value)):
        own |= {name: getattr(value, name, None) for name in getattr(type(value), "__slots__", ())}
        return [*own.items(), ("class", type(value))]
    if isinstance(getattr(type(value), "__wrapped__", None), property):  # as in eqx.filter_jit
        own["__wrapped__"] = getattr(value, "__wrapped__", None)
    # What a library keeps to itself, such as a cache, is no setting and no side effect.
    return [(k, part) for k, part in own.items() if k == "__wrapped__" or str(k)[:1] != "_"]


def _is_series(items: tuple | list | deque) -> bool:
    """Whether they are many plain values, which get one mark."""
    return len(items) > 64 and all(issubclass(kind, _PLAIN) for kind in set(map(type, items)))


def _parts_of_function(function: types.FunctionType) -> list[tuple[str | int, object]]:
    code, scope = function.__code__, function.__globals__
    parts: list[tuple[str | int, object]] = list(vars(function).items())
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            parts.append((name, cell.cell_contents))
    if not is_installed(code.co_filename):
        parts += [*enumerate(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).items()]
        parts += [(name, scope[name]) for name in names_in(code) if name in scope]
    return parts


def is_users(owner: type | types.ModuleType) -> bool:
    """Whether a class or a module is not a library's."""
    module = owner if isinstance(owner, types.ModuleType) else sys.modules.get(owner.__module__)
    if module is None or module.__name__ == "__main__":
        return True
    if (file := vars(module).get("__file__")) is None:  # built in, or made by hand
        return sys.modules.get(module.__name__) is not module
    return not file.startswith(_INSTALLED)


def fingerprint(value: object, whole: bool = False) -> Hashable:
    """Its mark, without those of its parts."""
    if value is None or value is Ellipsis or isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, types.FunctionType):
        return value.__code__
    if isinstance(value, jax.Array) and not whole:  # it cannot change, and may be on a device
        if id(value) not in _TAGS:
            weakref.finalize(value, _TAGS.pop, id(value), None)
        return _TAGS.setdefault(id(value), os.urandom(8))
    if _is_table(value):
        return digest(value) if whole or getattr(value, "nbytes", 0) <= _MOST_BYTES else TOO_MUCH
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return pickle.dumps(value)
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
