"""The public names of a package."""

from types import ModuleType


def export(package: dict[str, object], *modules: str) -> None:
    """Set `__all__` to the names that a package imports. Type checkers go by `import a as a`."""
    own = (name for name, value in package.items() if not isinstance(value, ModuleType))
    names = [name for name in own if name[0] != "_"]
    package["__all__"] = sorted([*names, *modules])
