"""Strategies by name."""

import re

from jaxde.operators.crossover.classic import binomial, exponential, no_crossover
from jaxde.operators.mutation.differential import BASES, Differential
from jaxde.operators.mutation.weighted import WeightedSum, either_or
from jaxde.operators.slots import Crossover, Mutation

_CROSSOVERS = {"bin": binomial, "exp": exponential, "none": no_crossover}
_BASES = {base: (base, False) for base in BASES} | {
    "current": ("target", False),
    "current-to-best": ("target", True),
    "target-to-best": ("target", True),
    "rand-to-best": ("rand", True),
}

_R = "r1", "r2", "r3", "r4", "r5"

# Feoktistov (2006), section 3.3: the base, the divisor of F, the difference, and what is sorted.
FEOKTISTOV: dict[str, tuple[str, int, dict[str, float], list[tuple[str, ...]]]] = {
    "Rand1": ("r1", 1, {"r1": 1, "target": -1}, []),
    "Rand2": ("r1", 1, {"r1": 1, "r2": -1}, []),
    "Rand3": ("r3", 1, {"r1": 1, "r2": -1}, []),
    "Rand4": ("r2", 2, {"r2": 1, "r1": -1, "r4": 1, "r3": -1}, []),
    "Rand5": ("r5", 2, {"r2": 1, "r1": -1, "r4": 1, "r3": -1}, []),
    "Rand1/Dir1": ("target", 1, {"target": 1, "r1": -1}, [("target", "r1")]),
    "Rand2/Dir1": ("r1", 1, {"r1": 1, "r2": -1}, [_R[:2]]),
    "Rand3/Dir2": ("r1", 2, {"r1": 2, "r2": -1, "r3": -1}, [_R[:3]]),
    "Rand3/Dir3": ("r1", 2, {"r1": 2, "r2": -0.5, "r3": -1.5}, [_R[:3]]),
    "Rand4/Dir2": ("r1", 2, {"r1": 1, "r2": -1, "r3": 1, "r4": -1}, [_R[:2], _R[2:4]]),
    "Rand4/Dir3": ("r1", 3, {"r1": 3, "r2": -1, "r3": -1, "r4": -1}, [_R[:4]]),
    "Rand5/Dir4": ("r1", 4, {"r1": 4, "r2": -1, "r3": -1, "r4": -1, "r5": -1}, [_R]),
    "Rand1/Best": ("best", 1, {"r1": 1, "target": -1}, []),
    "Rand2/Best": ("best", 1, {"r2": 1, "r1": -1}, []),
    "Rand3/Best": ("best", 2, {"r1": 1, "target": -1, "r3": 1, "r2": -1}, []),
    "Rand4/Best": ("best", 2, {"r1": 1, "r2": -1, "r3": 1, "r4": -1}, []),
    "Rand0/Best/Dir1": ("best", 1, {"best": 1, "target": -1}, []),
    "Rand1/Best/Dir1": ("best", 2, {"best": 1, "r1": 1, "target": -2}, []),
    "Rand1/Best/Dir2": ("best", 2, {"best": 2, "r1": -1, "target": -1}, []),
    "Rand2/Best/Dir1": ("best", 2, {"best": 1, "target": -1, "r1": 1, "r2": -1}, []),
    "Rand2/Best/Dir3": ("best", 3, {"best": 3, "target": -1, "r1": -1, "r2": -1}, []),
    "Rand3/Best/Dir4": ("best", 4, {"best": 4, "target": -1} | dict.fromkeys(_R[:3], -1), []),
    "Rand4/Best/Dir4": ("best", 4, {"best": 4} | dict.fromkeys(_R[:4], -1), []),
    "Rand4/Best/Dir5": ("best", 5, {"best": 5, "target": -1} | dict.fromkeys(_R[:4], -1), []),
}


def parse_strategy(strategy: str) -> tuple[Mutation, Crossover]:
    """The mutation and the crossover that a name such as "rand/1/bin" stands for."""
    text = strategy if isinstance(strategy, str) else ""
    if text == "rand/1/either-or":
        return either_or(), no_crossover
    name, _, crossover = (f"{text}/bin" if text in FEOKTISTOV else text).rpartition("/")
    if crossover in _CROSSOVERS and name in FEOKTISTOV:
        base, divisor, difference, sort = FEOKTISTOV[name]
        step = {point: weight / divisor for point, weight in difference.items()}
        return WeightedSum({base: 1}, step, sort=sort), _CROSSOVERS[crossover]
    match = re.fullmatch(r"(.+)/([1-9]\d*)", name)
    if not match or match[1] not in _BASES or crossover not in _CROSSOVERS:
        raise ValueError(
            f'strategy must be "base/differences/crossover", such as "rand/1/bin", with a base '
            f"from {list(_BASES)} and a crossover from {list(_CROSSOVERS)}; or "
            f'"rand/1/either-or"; or one of {list(FEOKTISTOV)}, with or without a crossover after '
            f"it; got {strategy!r}."
        )
    base, to_best = _BASES[match[1]]
    return Differential(base, int(match[2]), to_best), _CROSSOVERS[crossover]
