"""Differential Evolution for JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxde import extend, former, operators, stop
from jaxde.algorithms.auto.recipe import Auto
from jaxde.algorithms.baselines import GridSearch, RandomSearch
from jaxde.algorithms.de import DE
from jaxde.algorithms.lsrtde import LSRTDE
from jaxde.algorithms.mopso import MOPSO
from jaxde.algorithms.pareto import GDE3, VEDE, AutoPareto
from jaxde.algorithms.pso import PSO
from jaxde.algorithms.sade import JDE, SaDE
from jaxde.algorithms.shade import JADE, JSO, LSHADE, SHADE
from jaxde.algorithms.wrappers.alternating import Alternating
from jaxde.algorithms.wrappers.islands import Islands
from jaxde.algorithms.wrappers.noise import Reevaluated, Repeated, TimeAveraged
from jaxde.algorithms.wrappers.restarts import Restarts
from jaxde.algorithms.wrappers.tracking import DynDE, Staggered
from jaxde.core import Algorithm, State, Status
from jaxde.core.buffer import Buffer
from jaxde.core.step import step
from jaxde.host import on_host
from jaxde.objective import batched, chunked, dynamic, noisy
from jaxde.outcome import Outcome
from jaxde.run.finish.polish import Polish
from jaxde.run.front import Front, ParetoResult, pareto_front
from jaxde.run.history import History
from jaxde.run.minimize import minimize
from jaxde.run.pareto import pareto
from jaxde.run.result import Result
from jaxde.run.storage.files import load, save
from jaxde.scalarize import minimax, weighted_sum
from jaxde.space import Binary, Choice, Integer, Permutation, Real

if TYPE_CHECKING:
    from jaxde import plot, problems, scipy, stats  # noqa: F401

# They are imported on first use, so that `import jaxde` is quick and needs no extra.
_LAZY = "plot", "problems", "scipy", "stats"

__all__ = [
    "DE",
    "GDE3",
    "JADE",
    "JDE",
    "JSO",
    "LSHADE",
    "LSRTDE",
    "MOPSO",
    "PSO",
    "SHADE",
    "VEDE",
    "Algorithm",
    "Alternating",
    "Auto",
    "AutoPareto",
    "Binary",
    "Buffer",
    "Choice",
    "DynDE",
    "Front",
    "GridSearch",
    "History",
    "Integer",
    "Islands",
    "Outcome",
    "ParetoResult",
    "Permutation",
    "Polish",
    "RandomSearch",
    "Real",
    "Reevaluated",
    "Repeated",
    "Restarts",
    "Result",
    "SaDE",
    "Staggered",
    "State",
    "Status",
    "TimeAveraged",
    "batched",
    "chunked",
    "dynamic",
    "extend",
    "load",
    "minimax",
    "minimize",
    "noisy",
    "on_host",
    "operators",
    "pareto",
    "pareto_front",
    "problems",
    "save",
    "stats",
    "step",
    "stop",
    "weighted_sum",
]

former.install()


def __getattr__(name: str) -> ModuleType:
    if name in _LAZY:
        return importlib.import_module(f"jaxde.{name}")
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY})
