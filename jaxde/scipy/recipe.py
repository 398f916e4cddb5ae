"""SciPy's variant of DE, from the engine's parts."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde import checks, operators
from jaxde.algorithms.de import DE
from jaxde.core import Context, Rule, Search
from jaxde.operators import Draws, Pool
from jaxde.operators.slots import Start
from jaxde.precision import namespace
from jaxde.pytree import Settings
from jaxde.scipy.problem import ScipyProblem
from jaxde.scipy.zero import WithoutFailedTries, redraw_and_zero
from jaxde.types import A, NDArray, Scalar, UserFunction

_MUTATIONS = {
    "best1": "best/1",
    "best2": "best/2",
    "rand1": "rand/1",
    "rand2": "rand/2",
    "randtobest1": "rand-to-best/1",
    "currenttobest1": "current-to-best/1",
}
STRATEGIES = {
    theirs + crossover: f"{ours}/{crossover}"
    for theirs, ours in _MUTATIONS.items()
    for crossover in ("bin", "exp")
}
_STARTS = {
    "latinhypercube": operators.latin_hypercube,
    "sobol": operators.sobol,
    "halton": operators.halton,
    "random": operators.uniform,
}
_LEAST_MEMBERS = 5


class GenerationDither(Settings):
    """One F for a whole generation, however many asks that has."""

    low: Scalar
    high: Scalar
    seed: NDArray

    def __call__(self, draws: Draws, pool: Pool) -> Array:
        own = Draws(jnp.asarray(self.seed)).fold(pool.context.generation)
        return own.uniform((), self.low, self.high)


class Tolerance(Rule[None]):
    """The costs' standard deviation is at most atol + tol |mean|."""

    tol: float
    atol: float

    def check(
        self, memory: None, context: Context, before: Search, after: Search
    ) -> tuple[None, Array]:
        return None, (after.report.tried > 0) & self.is_met(after.members.cost)

    def is_met(self, costs: A) -> A:
        """For an array of NumPy or of JAX. An infinite cost makes it false."""
        deviation, mean = moments(costs)
        # The engine cannot rank subnormal costs, so they would never come closer.
        return deviation <= self.atol + self.tol * abs(mean) + np.finfo(costs.dtype).tiny


def moments(costs: A) -> tuple[A, A]:
    """The standard deviation and the mean, with no overflow, and exact for equal costs."""
    xp = namespace(costs)
    with np.errstate(all="ignore"):
        offsets = costs - costs[0]
        scale = xp.maximum(abs(offsets).max(), xp.finfo(costs.dtype).tiny)
        return scale * (offsets / scale).std(), costs[0] + offsets.mean()


def recipe(
    problem: ScipyProblem,
    strategy: str | UserFunction,
    popsize: object,
    mutation: ArrayLike,
    recombination: object,
    init: object,
    immediate: bool,
    rng: np.random.Generator,
) -> DE:
    """The algorithm that SciPy's arguments describe."""
    if not callable(strategy) and (not isinstance(strategy, str) or strategy not in STRATEGIES):
        raise ValueError(
            f"strategy must be one of {list(STRATEGIES)}, or a function; got {strategy!r}."
        )
    name = "best/1/bin" if callable(strategy) else STRATEGIES[strategy]
    start, size = _start(problem, init, popsize, _LEAST_MEMBERS + name.startswith("rand/2"))
    return DE(
        name,
        population_size=size,
        F=_scale_factor(mutation, rng),
        CR=min(max(checks.number("recombination", recombination), 0), 1),
        start=start,
        repair=redraw_and_zero,
        selection=WithoutFailedTries(),
        updating=operators.Sequential() if immediate else operators.Updating(),
        constraints=operators.Lampinen(),
    )


def _scale_factor(mutation: ArrayLike, rng: np.random.Generator) -> GenerationDither:
    ends = np.ravel(mutation)
    if ends.dtype.kind not in "iuf" or ends.size not in (1, 2) or not all(0 <= F < 2 for F in ends):
        raise ValueError(
            f"mutation must be a number in [0, 2), or a (min, max) pair of them; got {mutation!r}."
        )
    seed = rng.integers(2**32, size=2, dtype=np.uint32)
    return GenerationDither(float(ends.min()), float(ends.max()), seed)


def _start(problem: ScipyProblem, init: object, popsize: object, least: int) -> tuple[Start, int]:
    """The first population's maker, and its size."""
    if isinstance(init, str):
        if init not in _STARTS:
            raise ValueError(f"init must be one of {list(_STARTS)}, or an array; got {init!r}.")
        free = max(1, int(np.sum(problem.low < problem.high)))
        size = max(least, checks.integer("popsize", popsize) * free)
        return _STARTS[init], 2 ** (size - 1).bit_length() if init == "sobol" else size
    points = checks.real_array("init", init).astype(float)
    if points.shape[1:] != problem.low.shape or len(points) < least or np.isnan(points).any():
        raise ValueError(
            f"init must have a row of {len(problem.low)} numbers for each of at least {least} "
            f"members; got shape {points.shape}."
        )
    return operators.Given(np.clip(points, problem.low, problem.high)), len(points)
