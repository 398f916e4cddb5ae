"""Which names and members are public, for the reference and for its test."""

import dataclasses
import enum
import importlib
import inspect
import re
import typing

MODULES = ["jaxde"] + [
    f"jaxde.{name}"
    for name in ("operators", "stop", "extend", "problems", "stats", "plot", "scipy")
]
ALL = object()
MEMBERS = {
    "Algorithm": (
        "init",
        "ask",
        "tell",
        "sizes",
        "begin",
        "propose",
        "update",
        "check",
        "answer",
        "keeps_front",
    ),
    "Fitness": ("beats", "only", "best", "ranks", "order"),
    "NBest": ("points",),
    "OptimaResult": ALL,
    "Space": ("decode", "encode"),
    "Variable": ("value_shape", "limits", "decode", "encode", "is_countable", "is_continuous"),
    **dict.fromkeys(["Members", "Population", "Search"], ALL),
    "ConstraintRule": ("merit", "accepts"),
    "Resize": ("least", "first", "survivors"),
    **dict.fromkeys(["Adaptive", "Buffer", "Comparison", "Context", "DesignCentering"], ALL),
    **dict.fromkeys(["Draws", "ParetoProblem", "ParetoResult", "ParetoSelection", "Pool"], ALL),
    **dict.fromkeys(["Problem", "Result", "Rule", "State", "Sweep", "Updating"], ALL),
}
INHERITED = {"Pool": ["replace"]} | dict.fromkeys(
    ["Result", "OptimaResult", "ParetoResult"], ("message", "population_mask")
)


def public_objects(module_name):
    module = importlib.import_module(module_name)
    for name in sorted(module.__all__, key=str.lower):
        if not inspect.ismodule(value := getattr(module, name)):
            yield name, value


def signature(value):
    """Without the annotations, whose spelling depends on the versions of Python and JAX."""
    if isinstance(value, enum.EnumType):
        return f"({', '.join(f'{member.name}={member.value}' for member in value)})"
    parameters = [
        parameter.replace(annotation=parameter.empty, default=_shown(parameter))
        for parameter in inspect.signature(value).parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    return str(inspect.Signature(parameters))


def in_brief(module_name, value):
    """What stands for the entry of a type alias, or of a name that an earlier module has too."""
    if typing.get_origin(value) is typing.Annotated:
        function = typing.get_args(value)[0]
        arguments = ", ".join(_bare(kind) for kind in typing.get_args(function)[0])
        return f": the type of a part, a function of ({arguments})"
    for earlier in MODULES[: MODULES.index(module_name)]:
        for name, other in public_objects(earlier):
            if other is value:
                return f": the same as {earlier}.{name}"
    return None


def public_members(value):
    """The methods and properties of a class that have a docstring and are meant for users."""
    names = MEMBERS.get(value.__name__, ())
    inherited = [vars(base) for base in inspect.getmro(value)[1:]] if names else []
    shared = {n: own[n] for own in inherited for n in INHERITED.get(value.__name__, ()) if n in own}
    for name, member in (shared | dict(vars(value))).items():
        is_listed = not name.startswith("_") if names is ALL else name in names
        member = member.__func__ if isinstance(member, classmethod) else member
        if is_listed and inspect.isfunction(member) and member.__doc__:
            yield name + signature(member), member
        elif is_listed and isinstance(member, property) and member.__doc__:
            yield name, member


def _bare(kind):
    return kind.__name__.rpartition(".")[2]  # some versions of JAX put a module before "Array"


class _Text(str):
    def __repr__(self):
        return str(self)


def _shown(parameter):
    default = parameter.default
    if default is parameter.empty:
        return default
    if default is dataclasses.MISSING:
        return _Text("<required>")
    if dataclasses.is_dataclass(default) and not inspect.isclass(default):
        return _Text(f"{type(default).__name__}()")
    return _Text(getattr(default, "__name__", None) or re.sub(r" at 0x\w+", "", repr(default)))
