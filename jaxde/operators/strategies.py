"""Strategies by name."""

import re
from collections.abc import Callable
from typing import Any

from jaxde.operators.crossover import binomial, exponential, no_crossover
from jaxde.operators.mutation import Differential

_CROSSOVERS = {"bin": binomial, "exp": exponential, "none": no_crossover}
_BASES = {
    "rand": ("rand", False),
    "best": ("best", False),
    "current-to-best": ("target", True),
    "rand-to-best": ("rand", True),
}


def parse_strategy(strategy: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The mutation and the crossover that a name such as "rand/1/bin" stands for."""
    match = re.fullmatch(r"(.+)/([1-9]\d*)/(.+)", strategy) if isinstance(strategy, str) else None
    if not match or match[1] not in _BASES or match[3] not in _CROSSOVERS:
        raise ValueError(
            f'strategy must be "base/differences/crossover", such as "rand/1/bin", with a base '
            f"from {list(_BASES)} and a crossover from {list(_CROSSOVERS)}; got {strategy!r}."
        )
    base, to_best = _BASES[match[1]]
    return Differential(base, int(match[2]), to_best), _CROSSOVERS[match[3]]
