"""Differential Evolution for JAX: derivative-free, black-box global optimization.

Start with `minimize`. `pareto` is for multi-objective problems, and `optima` finds several minima.
"""

import importlib
import typing

from jaxde import extend as extend
from jaxde import names
from jaxde import operators as operators
from jaxde import stop as stop
from jaxde.algorithms.adaptive import JADE as JADE
from jaxde.algorithms.adaptive import JDE as JDE
from jaxde.algorithms.adaptive import JSO as JSO
from jaxde.algorithms.adaptive import LSHADE as LSHADE
from jaxde.algorithms.adaptive import LSRTDE as LSRTDE
from jaxde.algorithms.adaptive import SHADE as SHADE
from jaxde.algorithms.adaptive import SaDE as SaDE
from jaxde.algorithms.auto.recipe import Auto as Auto
from jaxde.algorithms.baselines import GridSearch as GridSearch
from jaxde.algorithms.baselines import RandomSearch as RandomSearch
from jaxde.algorithms.de import DE as DE
from jaxde.algorithms.noise import DynDE as DynDE
from jaxde.algorithms.noise import Reevaluated as Reevaluated
from jaxde.algorithms.noise import Repeated as Repeated
from jaxde.algorithms.noise import Staggered as Staggered
from jaxde.algorithms.noise import TimeAveraged as TimeAveraged
from jaxde.algorithms.pareto import GDE3 as GDE3
from jaxde.algorithms.pareto import VEDE as VEDE
from jaxde.algorithms.pareto import AutoPareto as AutoPareto
from jaxde.algorithms.pso import MOPSO as MOPSO
from jaxde.algorithms.pso import PSO as PSO
from jaxde.algorithms.wrappers import Alternating as Alternating
from jaxde.algorithms.wrappers import Islands as Islands
from jaxde.algorithms.wrappers import Restarts as Restarts
from jaxde.core.algorithm import Algorithm as Algorithm
from jaxde.core.algorithm import step as step
from jaxde.core.buffer import Buffer as Buffer
from jaxde.core.rule import Status as Status
from jaxde.core.state import State as State
from jaxde.host.objective import on_host as on_host
from jaxde.objective import batched as batched
from jaxde.objective import chunked as chunked
from jaxde.objective import dynamic as dynamic
from jaxde.objective import noisy as noisy
from jaxde.outcome import Outcome as Outcome
from jaxde.run.finish.polish import Polish as Polish
from jaxde.run.history import History as History
from jaxde.run.minimize import minimize as minimize
from jaxde.run.result import Result as Result
from jaxde.run.rows import Front as Front
from jaxde.run.rows import OptimaResult as OptimaResult
from jaxde.run.rows import ParetoResult as ParetoResult
from jaxde.run.rows import optima as optima
from jaxde.run.rows import pareto as pareto
from jaxde.run.rows import pareto_front as pareto_front
from jaxde.run.storage.files import load as load
from jaxde.run.storage.files import save as save
from jaxde.scalarize import minimax as minimax
from jaxde.scalarize import weighted_sum as weighted_sum
from jaxde.space.discrete import Binary as Binary
from jaxde.space.discrete import Choice as Choice
from jaxde.space.discrete import Integer as Integer
from jaxde.space.discrete import Permutation as Permutation
from jaxde.space.real import Real as Real
from jaxde.space.real import Simplex as Simplex
from jaxde.space.real import Sorted as Sorted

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
