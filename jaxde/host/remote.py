"""One call, in a form that can travel to another process and back.

This module and `workers` travel by value and import nothing of jaxde's, so no worker loads JAX.
"""

import pickle
import re
import sys
import time
import traceback
from collections.abc import Callable

import cloudpickle

# How it ended, what came of it, and its seconds:
#   "returned" with the value, "exception" with a list of the error,
#   "timeout" with the limit, "crash" with the exit code if that is known.
Ending = tuple[str, object, float]


def attempt(fun: Callable[..., object], *arguments: object) -> Ending:
    began = time.perf_counter()
    try:
        return "returned", fun(*arguments), time.perf_counter() - began
    except Exception as error:
        return "exception", Raised([error]), time.perf_counter() - began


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
