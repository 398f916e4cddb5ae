"""SciPy's variant of DE: from the engine's parts, and in NumPy for a function on the host.

There a call into JAX would cost more than SciPy's whole step.

Costs that fall to 0 meet a relative tolerance only once they are equal. SciPy's members, held in a
unit cube, soon round to one point, but floats near 0 span 300 decades. So a candidate that is
all but 0 now and then tries 0 itself, and the others follow if that costs 0. To round them all, as
SciPy does, would lose an optimum that is merely tiny.
"""

import dataclasses
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde import operators
from jaxde._algorithms.de import DE
from jaxde._base import checks
from jaxde._base.precision import namespace
from jaxde._base.pytree import Settings, take
from jaxde._base.types import A, Int, NDArray, Scalar, UserFunction
from jaxde._core import Context, Members, Outcome, Rule, Search
from jaxde._space import Real
from jaxde.operators import Contest, Differential, Draws, OneToOne, Pool, redraw
from jaxde.operators.mutation import parse_strategy
from jaxde.operators.pool import Start
from jaxde.scipy.problem import ScipyProblem


def zeroed(x: A, targets: A, generation: Int, best: A, least: A, width: NDArray) -> A:
    """The candidates, with 0 where it is tried or followed. For arrays of NumPy or of JAX."""
    xp = namespace(x)
    is_tiny = abs(x) < xp.finfo(x.dtype).eps * xp.minimum(width, 1)
    tries = (targets == 0) & (generation % 2 == 0)
    follows = (least == 0) & (best == 0)
    return xp.where(is_tiny & (tries[:, None] | follows[None]), 0, x)


def is_failed_try(x: A, cost: A, targets: A, best: A) -> A:
    return (targets == 0) & ((x == 0) & (best != 0)).any(axis=1) & (cost != 0)


def redraw_and_zero(draws: Draws, pool: Pool, candidates: Array) -> Array:
    x = redraw(draws, pool, candidates)
    best = take((pool.x, pool.members.cost), pool.members.cost.argmin())
    return zeroed(x, pool.indices, pool.context.generation, *best, pool.box.width[None])


class WithoutFailedTries(OneToOne):
    """A try that does not cost 0 is dropped, since it would draw the population to itself."""

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        candidates = contest.candidates
        failed = is_failed_try(candidates.x, candidates.cost, pool.indices, pool.best)
        contest = contest.replace(no_worse=contest.no_worse & ~failed)
        return super().__call__(draws, pool, contest)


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


@dataclasses.dataclass
class HostPopulation:
    """Members that change in place.

    Attributes:
        excess: For each constraint, a row of violations for each member.
    """

    x: np.ndarray
    cost: np.ndarray
    excess: list[np.ndarray]
    best: int = 0

    def __post_init__(self) -> None:
        self.best = best_row(self.cost, self.excess)

    @property
    def members(self) -> Members:
        return Members(self.x, Outcome(self.cost, aux=self.excess))  # type: ignore[arg-type]

    def select(
        self, rows: np.ndarray, x: np.ndarray, cost: np.ndarray, excess: list[np.ndarray]
    ) -> np.ndarray:
        """Let candidates meet their targets by the rule of Lampinen. Returns the rows they won."""
        wins = cost <= self.cost[rows]  # an infeasible point costs infinity
        for new, old in zip(excess, self.excess, strict=True):
            wins &= (new <= old[rows]).all(axis=1)
        if rows[0] == 0:
            wins &= ~is_failed_try(x, cost, rows, self.x[self.best][None])
        if len(won := rows[wins]):
            self.x[won], self.cost[won] = x[wins], cost[wins]
            for new, old in zip(excess, self.excess, strict=True):
                old[won] = new[wins]
            self.best = best_row(self.cost, self.excess)
        return won


def best_row(cost: NDArray, excess: list[np.ndarray]) -> int:
    if not excess:
        return int(cost.argmin())
    return int(np.lexsort([cost, np.concatenate(excess, axis=1).sum(axis=1)])[0])


class HostGeneration:
    """All that is drawn for one generation. Candidates follow from it and the present members."""

    def __init__(self, de: DE, space: Real, number: int, rng: np.random.Generator) -> None:
        self._mutation = mutation = cast(Differential, parse_strategy(de.strategy)[0])
        shape = size, dimension = cast(int, de.population_size), np.size(space.low)
        dither = cast(GenerationDither, de.F)
        self._F, self._space, self._number = rng.uniform(dither.low, dither.high), space, number
        self._redrawn = space.low + (space.high - space.low) * rng.random(shape)

        taken = np.arange(size)[None]
        for _ in range(mutation.donors):  # each steps over the rows that are taken already
            drawn = rng.integers(size - len(taken), size=size)
            for passed in np.sort(taken, axis=0):
                drawn += drawn >= passed
            taken = np.concatenate([taken, drawn[None]])
        self.donors = taken[1:]

        offsets = (np.arange(dimension) - rng.integers(dimension, size=(size, 1))) % dimension
        self._crosses = rng.random(shape) < cast(float, de.CR)
        if de.strategy.endswith("exp"):
            self._crosses = offsets <= self._crosses.cumprod(axis=1).sum(axis=1, keepdims=True)
        self._crosses |= offsets == 0

    def candidates(self, population: HostPopulation, rows: np.ndarray) -> np.ndarray:
        mutation, x = self._mutation, population.x
        targets, best, donors = x[rows], x[population.best], x[self.donors[:, rows]]
        base = (
            donors[-1] if mutation.base == "rand" else best if mutation.base == "best" else targets
        )
        step = best - base if mutation.to_best else 0
        for pair in range(mutation.differences):
            step = step + (donors[2 * pair] - donors[2 * pair + 1])
        crossed = np.where(self._crosses[rows], base + self._F * step, targets)
        return self.repaired(population, rows, crossed)

    def repaired(self, population: HostPopulation, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        low, high = self._space.low, self._space.high
        x = np.where((low <= x) & (x <= high), x, self._redrawn[rows])
        best = population.x[population.best], population.cost[population.best]
        if rows[0] > 0 and best[1] != 0:  # none tries 0, and none follows
            return x
        return zeroed(x, rows, self._number, *best, high - low).clip(low, high)
