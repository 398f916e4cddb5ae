"""Differential Evolution for JAX: derivative-free, black-box global optimization.

Start with `minimize`. `pareto` is for multi-objective problems, and `optima` finds several minima.
"""

import importlib
import typing

from jaxde import extend as extend
from jaxde import operators as operators
from jaxde import stop as stop
from jaxde._algorithms.adaptive import JADE as JADE
from jaxde._algorithms.adaptive import JDE as JDE
from jaxde._algorithms.adaptive import JSO as JSO
from jaxde._algorithms.adaptive import LSHADE as LSHADE
from jaxde._algorithms.adaptive import LSRTDE as LSRTDE
from jaxde._algorithms.adaptive import SHADE as SHADE
from jaxde._algorithms.adaptive import SaDE as SaDE
from jaxde._algorithms.auto.recipe import Auto as Auto
from jaxde._algorithms.baselines import GridSearch as GridSearch
from jaxde._algorithms.baselines import RandomSearch as RandomSearch
from jaxde._algorithms.de import DE as DE
from jaxde._algorithms.maes import MAES as MAES
from jaxde._algorithms.noise import DynDE as DynDE
from jaxde._algorithms.noise import Reevaluated as Reevaluated
from jaxde._algorithms.noise import Repeated as Repeated
from jaxde._algorithms.noise import Staggered as Staggered
from jaxde._algorithms.noise import TimeAveraged as TimeAveraged
from jaxde._algorithms.pareto import GDE3 as GDE3
from jaxde._algorithms.pareto import VEDE as VEDE
from jaxde._algorithms.pareto import AutoPareto as AutoPareto
from jaxde._algorithms.pso import MOPSO as MOPSO
from jaxde._algorithms.pso import PSO as PSO
from jaxde._algorithms.wrappers import Alternating as Alternating
from jaxde._algorithms.wrappers import Islands as Islands
from jaxde._algorithms.wrappers import Restarts as Restarts
from jaxde._base import names
from jaxde._base.outcome import Outcome as Outcome
from jaxde._core.algorithm import Algorithm as Algorithm
from jaxde._core.buffer import Buffer as Buffer
from jaxde._core.generation import step as step
from jaxde._core.history import History as History
from jaxde._core.result import Result as Result
from jaxde._core.rule import Status as Status
from jaxde._core.state import State as State
from jaxde._finish.polish import Polish as Polish
from jaxde._host.objective import on_host as on_host
from jaxde._objective.wrappers import batched as batched
from jaxde._objective.wrappers import chunked as chunked
from jaxde._objective.wrappers import dynamic as dynamic
from jaxde._objective.wrappers import noisy as noisy
from jaxde._run.minimize import minimize as minimize
from jaxde._run.optima import OptimaResult as OptimaResult
from jaxde._run.optima import optima as optima
from jaxde._run.pareto import Front as Front
from jaxde._run.pareto import ParetoResult as ParetoResult
from jaxde._run.pareto import minimax as minimax
from jaxde._run.pareto import pareto as pareto
from jaxde._run.pareto import pareto_front as pareto_front
from jaxde._run.pareto import weighted_sum as weighted_sum
from jaxde._space.choice import Choice as Choice
from jaxde._space.variables import Binary as Binary
from jaxde._space.variables import Integer as Integer
from jaxde._space.variables import Permutation as Permutation
from jaxde._space.variables import Real as Real
from jaxde._space.variables import Simplex as Simplex
from jaxde._space.variables import Sorted as Sorted
from jaxde._storage.files import load as load
from jaxde._storage.files import save as save

if typing.TYPE_CHECKING:
    from jaxde import plot, problems, scipy, stats  # noqa: F401

__version__ = "0.3.0"

# They are imported on first use, so that `import jaxde` is quick and needs no extra.
_LAZY = "plot", "problems", "scipy", "stats"

names.export(globals(), "extend", "operators", "problems", "stats", "stop")


def __getattr__(name: str) -> object:
    if name in _LAZY:
        return importlib.import_module(f"jaxde.{name}")
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals()["__all__"], *_LAZY})
