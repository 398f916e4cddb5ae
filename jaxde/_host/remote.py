"""One call, in a form that can travel to another process and back.

This module and `workers` travel by value and import nothing of jaxde's, so no worker loads JAX.
"""

import contextlib
import copy
import dataclasses
import functools
import gc
import itertools
import os
import pickle
import random
import re
import site
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType

import cloudpickle
import numpy as np

_GENERATORS = np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random

# How it ended, what came of it, and its seconds:
#   "returned" with the value, "exception" with a list of the error,
#   "timeout" with the limit, "crash" with the exit code if that is known.
Ending = tuple[str, object, float]


def attempt(fun: Callable[..., object], *arguments: object) -> Ending:
    began = time.perf_counter()
    try:
        returned = fun(*arguments)
    except Exception as error:
        return "exception", Raised([error]), time.perf_counter() - began
    with contextlib.suppress(Exception):  # what cannot be copied is no cost, and is refused later
        returned = copy.deepcopy(returned)  # the next call may write to the same arrays
    return "returned", returned, time.perf_counter() - began


def seeds_for(*roots: object) -> Iterator[object]:
    """One for each call of a run. Each becomes a tuple if it is pickled, as `fun` then is too."""

    @functools.cache
    def of_run() -> list[int]:  # this advances the originals, so that the next run differs
        return [*map(_draw, _generators(roots))] or [*os.urandom(8)]

    @dataclasses.dataclass
    class Seed:
        number: int

        def __reduce__(self) -> tuple:
            return tuple, ([self.number, *of_run()],)

    return map(Seed, itertools.count())


class Reseeding:
    """`fun`, with a seed as a first argument, so that its copies do not draw the same numbers."""

    def __init__(self, fun: Callable[..., object], options: object = ()) -> None:
        self._fun, self._options, self._calls = fun, options, 0
        self._starts: dict[object, int] = {}

    def __call__(self, seed: object, *arguments: object) -> object:
        if isinstance(seed, tuple):
            self._calls += 1
            if self._calls.bit_count() == 1:  # now and then, since `fun` may make one and keep it
                found = _generators((self._fun, self._options, arguments))
                self._starts = {one: _draw(one) for one in found} | self._starts
            for one, start in self._starts.items():
                if isinstance(one, np.random.BitGenerator):
                    type(one).__init__(one, [start, *seed])
                elif isinstance(one, np.random.RandomState):  # it makes normal numbers in pairs
                    one.set_state(one.get_state(legacy=False) | {"has_gauss": 0})
                elif isinstance(one, random.Random):
                    one.seed(f"{start}{seed}")
            # A fork copies the global ones too, and an import may seed them.
            np.random.seed([np.random.randint(2**31), *seed])
            random.seed(f"{random.random()}{seed}")
        return self._fun(*arguments)


def reseeded(fun: Callable[..., object], *arguments: object) -> object:
    return Reseeding(fun)(*arguments)


def _draw(generator: object) -> int:
    if isinstance(generator, np.random.BitGenerator):
        return generator.random_raw() % 2**32
    return generator.getrandbits(32) if isinstance(generator, random.Random) else 0


def _generators(roots: tuple) -> list[object]:
    """All that objects refer to, short of a search through the libraries that they use."""
    found, seen = [roots], set[int]()
    installed = os.path.dirname(os.__file__), *site.getsitepackages()

    def named(code: CodeType) -> list[str]:
        return sum((named(c) for c in code.co_consts if type(c) is CodeType), [*code.co_names])

    def is_library(scope: dict) -> bool:
        is_installed = str(scope.get("__file__")).startswith(installed) or scope is vars(sys)
        return is_installed and scope.get("__name__") != "__main__"  # a worker's is installed

    for one in found:
        parts = gc.get_referents(one)
        if isinstance(one, FunctionType):
            parts = [*map(one.__globals__.get, named(one.__code__))]
            if is_library(one.__globals__):
                parts = [part for part in parts if isinstance(part, _GENERATORS)]
            parts += one.__closure__, one.__defaults__, one.__kwdefaults__, vars(one)
        module = sys.modules.get(one.__module__) if isinstance(one, type) else None
        if is_library(one if type(one) is dict else getattr(module, "__dict__", {})):
            continue
        found += {id(a): a for a in parts if gc.is_tracked(a) and id(a) not in seen}.values()
        seen.update(map(id, filter(gc.is_tracked, parts)))
    return [one for one in found if isinstance(one, _GENERATORS)]


class Shipped:
    """A function that any executor can pickle."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function, self._pickled = function, cloudpickle.dumps(function)
        self.__name__ = function.__name__

    def __call__(self, *arguments: object) -> object:
        return self._function(*arguments)

    def __reduce__(self) -> tuple:
        return pickle.loads, (self._pickled,)


class Raised(list[Exception]):
    """Holds an error. Pickle would lose its traceback, and cannot rebuild every kind."""

    def __reduce__(self) -> tuple:
        (error,) = self
        kind, where = type(error), "".join(traceback.format_tb(error.__traceback__)[1:])
        notes = [*getattr(error, "__notes__", []), f"In the worker:\n{where}".rstrip()]
        vars(error)["__notes__"] = notes
        words: dict[str, object] = {"args": (str(error),), "__notes__": notes}
        # As it is; without its `__init__`; without its attributes; as a class that it derives from.
        forms = [error, _Rebuilt(kind, vars(error) | {"args": error.args})]
        forms += [_Rebuilt(base, words) for base in kind.__mro__ if issubclass(base, Exception)]
        for form in forms:
            for dumps in pickle.dumps, cloudpickle.dumps:
                try:
                    if _words(pickle.loads(data := dumps([form]))[0]) == _words(error):
                        return pickle.loads, (data,)
                except Exception:
                    continue
        raise error


def _words(error: Exception) -> str:
    return re.sub("0x[0-9a-f]+", "", str(error))  # a copy has another address


class _Rebuilt:
    def __init__(self, kind: type[Exception], attributes: dict[str, object]) -> None:
        self._kind, self._attributes = kind, attributes

    def __reduce__(self) -> tuple:
        return self._kind.__new__, (self._kind,), self._attributes


cloudpickle.register_pickle_by_value(sys.modules[__name__])
