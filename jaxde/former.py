"""Import paths of earlier releases. Programs and pickles that name them keep working."""

import sys
import types

from jaxde.pytree import classes_stored_as

_MODULES = {
    "jaxde": "ordering",
    "jaxde.algorithms": "alternating base buffer islands noise restarts state tracking",
    "jaxde.operators": (
        "auxiliary energetic guesses indices outward pareto population torus weighted"
    ),
    "jaxde.operators.control": "bases eigenvector fitness pbest ring shrinking switching",
    "jaxde.operators.pareto": "archive ring selection",
    "jaxde.run": "polish",
    "jaxde.stop": "rule",
}


def install() -> None:
    for package, names in _MODULES.items():
        for name in names.split():
            module = sys.modules[f"{package}.{name}"] = types.ModuleType(f"{package}.{name}")
            vars(module)["__getattr__"] = _find
            setattr(sys.modules[package], name, module)
    for package in "control", "mutation":  # they remain, and some of their names have left
        vars(sys.modules[f"jaxde.operators.{package}"])["__getattr__"] = _find


def _find(name: str) -> object:
    """A public name, or a class by the name that it is stored under."""
    if name == "__all__":
        return sys.modules["jaxde.operators"].__all__
    for module in map(sys.modules.__getitem__, ("jaxde", "jaxde.operators", "jaxde.stop")):
        if name in module.__all__:
            return getattr(module, name)
    for kind in classes_stored_as(name):
        if kind.__module__.startswith("jaxde."):
            return kind
    raise AttributeError(f"this module has no attribute {name!r}")
