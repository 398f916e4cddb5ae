"""The public names of a package, and pickles that name none of its private modules."""

import dataclasses
import functools
import sys
from types import FunctionType, ModuleType

_MOVABLE = "jaxde._", "jaxde.operators."  # all of these are imported with the package


def export(package: dict[str, object], *modules: str) -> None:
    """Set `__all__` to the names that a package imports. Type checkers go by `import a as a`."""
    own = (name for name, value in package.items() if not isinstance(value, ModuleType))
    names = [name for name in own if name[0] != "_"]
    package["__all__"] = sorted([*names, *modules])


class Portable:
    """Its pickle has jaxde's classes and functions by name alone, so that a module may move."""

    def __reduce__(self) -> tuple:
        return object.__new__, (_by_name(type(self)),), _by_name(self.__getstate__())

    def __copy__(self) -> object:  # only a pickle or a deep copy would look the names up
        vars(twin := object.__new__(type(self))).update(vars(self))
        return twin

    @staticmethod
    def _find(name: str) -> object:
        """Every pickle calls this, so its own path and name have to stay."""
        if len(found := _definitions(name)) != 1:
            raise ValueError(f"{name} is gone. Open the pickle with the release that wrote it.")
        return found[0]


Portable._find.__module__, Portable._find.__qualname__ = "jaxde.extend", "Record._find"


@dataclasses.dataclass
class _Name:
    name: str

    def __reduce__(self) -> tuple:
        return Portable._find, (self.name,)


@functools.cache
def _definitions(name: str) -> list[object]:
    homes = [vars(home) for path, home in sys.modules.copy().items() if path.startswith(_MOVABLE)]
    return [h[name] for h in homes if getattr(h.get(name), "__module__", "") == h["__name__"]]


def _by_name(value: object) -> object:
    if type(value) is tuple:
        return tuple(map(_by_name, value))
    if type(value) is dict:
        return {key: _by_name(item) for key, item in value.items()}
    if isinstance(value, type | FunctionType) and _definitions(value.__name__) == [value]:
        return _Name(value.__name__)
    return value
