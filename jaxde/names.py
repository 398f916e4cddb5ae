"""The public names of a package, and the import paths that they had in earlier releases."""

import sys
from types import ModuleType

from jaxde.pytree import classes_stored_as

# Modules that are gone, or that names have left. Programs and pickles may still name them.
_FORMER = {
    "jaxde": "ordering",
    "jaxde.algorithms": "alternating auto base buffer islands mopso noise restarts state tracking",
    "jaxde.operators": (
        "adaptive auxiliary constraints control crossover energetic guesses indices mutation "
        "outward pareto population selection torus weighted"
    ),
    "jaxde.operators.control": "bases eigenvector fitness pbest ring shrinking switching",
    "jaxde.operators.pareto": "archive ring selection",
    "jaxde.operators.constraints": "feasibility newton paced",
    "jaxde.run": "front polish",
    "jaxde.stop": "progress rule spread",
}


def export(package: dict[str, object], *modules: str) -> None:
    """Set `__all__` to the names that a package imports. Type checkers go by `import a as a`."""
    own = (name for name, value in package.items() if not isinstance(value, ModuleType))
    names = [name for name in own if name[0] != "_"]
    package["__all__"] = sorted([*names, *modules])


def keep_former_paths() -> None:
    for package, names in _FORMER.items():
        for name in names.split():
            module = sys.modules.setdefault(f"{package}.{name}", ModuleType(f"{package}.{name}"))
            vars(module)["__getattr__"] = _find
            setattr(sys.modules[package], name, module)


def _find(name: str) -> object:
    """A public name, or a class by the name that it is stored under."""
    public = [vars(sys.modules[package]) for package in ("jaxde.operators", "jaxde.stop", "jaxde")]
    if name == "__all__":
        return public[0][name]
    found = [package[name] for package in public if name in package["__all__"]]
    found += [kind for kind in classes_stored_as(name) if kind.__module__.startswith("jaxde.")]
    if not found:
        raise AttributeError(f"this module has no attribute {name!r}")
    return found[0]
