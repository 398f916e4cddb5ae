"""The search: by `minimize` if the objective is traced, and in NumPy if it is not."""

import contextlib
import copy
import dataclasses
import enum
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from typing import cast

import jax
import numpy as np
from jax import Array
from scipy.optimize import OptimizeResult

from jaxde._algorithms.de import DE
from jaxde._base import compat, placement
from jaxde._base.types import Key, NDArray, UserFunction
from jaxde._core import Members, Status
from jaxde._core.result import Result
from jaxde._host.objective import worker_count
from jaxde._run.minimize import minimize
from jaxde._space import Real
from jaxde.operators import Sequential
from jaxde.scipy.problem import Compiled, ScipyProblem, WrongReturn, as_costs
from jaxde.scipy.recipe import HostGeneration, HostPopulation, Tolerance, best_row

_CostsOf = Callable[[np.ndarray], NDArray]  # of points, one to a row


class Ending(enum.StrEnum):
    """Why a search ended, in the words that SciPy's users match on."""

    CONVERGED = "Optimization terminated successfully."
    MAXITER = "Maximum number of iterations has been exceeded."
    CALLBACK = "callback function requested stop early"
    FUNC = "func requested stop early"


class _Stopped(Exception):
    """`func` raised StopIteration."""


@dataclasses.dataclass(frozen=True)
class Solver:
    """What both ways need. Each returns the result, and why the search ended.

    Attributes:
        watch: Is shown the result after each generation. A true answer ends the search.
    """

    problem: ScipyProblem
    algorithm: DE
    x0: np.ndarray | None
    maxiter: int
    tolerance: Tolerance
    rng: np.random.Generator
    watch: Callable[[OptimizeResult], bool] | None

    def compiled(self, objective: Compiled) -> tuple[OptimizeResult, Ending]:
        def so_far(result: Result) -> OptimizeResult:
            nit = int(result.nit)
            calls = nit + 1 if self.problem.vectorized else int(result.nfev)
            return self._result(result.state.search.members, nit, calls)

        def callback(result: Result) -> bool:
            return self.watch is not None and int(result.nit) > 0 and self.watch(so_far(result))

        result = minimize(
            objective.fun,
            self.problem.space,
            key=int(self.rng.integers(2**31)),
            algorithm=self.algorithm,
            args=(objective.numbers,),
            x0=self.x0,
            max_generations=self.maxiter,
            stop=self.tolerance,
            callback=None if self.watch is None else callback,
            dtype=np.float64,
        )
        return so_far(result), Ending.CONVERGED if result.status == Status.RULE else Ending.MAXITER

    def on_host(
        self, workers: int | UserFunction, strategy: str | UserFunction
    ) -> tuple[OptimizeResult, Ending]:
        """`func` runs in the caller's thread and settings."""
        problem, space, nit, converged = self.problem, self.problem.space, 0, False
        with compat.enable_x64(), placement.on_cpu():
            x = np.array(_first_points(self.algorithm, self.rng.integers(2**31), space, self.x0))
        with _mapper(problem, workers) as costs_of:
            evaluate = _Evaluator(problem, costs_of)
            try:
                population = HostPopulation(x, *evaluate(x))
            except _Stopped:
                raise WrongReturn("func raised StopIteration in the initial population.") from None

            def result() -> OptimizeResult:
                return self._result(population.members, nit, evaluate.calls)

            for nit in range(1, self.maxiter + 1):
                generation = HostGeneration(self.algorithm, space, nit, self.rng)
                try:
                    self._evolve(population, generation, strategy, evaluate)
                except _Stopped:
                    return result(), Ending.FUNC
                converged = bool(self.tolerance.is_met(population.cost))
                if (self.watch is not None and self.watch(result())) or converged:
                    break
        return result(), Ending.CONVERGED if converged else Ending.MAXITER

    def _evolve(
        self,
        population: HostPopulation,
        generation: HostGeneration,
        strategy: str | UserFunction,
        evaluate: "_Evaluator",
    ) -> None:
        def candidates(rows: np.ndarray) -> np.ndarray:
            if callable(strategy):
                return generation.repaired(population, rows, self._by(strategy, population, rows))
            return generation.candidates(population, rows)

        everyone = np.arange(len(population.x))
        if not isinstance(self.algorithm.updating, Sequential):
            x = candidates(everyone)
            population.select(everyone, x, *evaluate(x))
            return
        # Those that are made in advance serve for as long as their donors stay.
        early = None if callable(strategy) else candidates(everyone)
        changed: set[int] = set()
        for row, donors in enumerate(generation.donors.T.tolist()):
            rows = everyone[row : row + 1]
            is_stale = population.best in changed or not changed.isdisjoint(donors)
            x = candidates(rows) if early is None or is_stale else early[row : row + 1]
            changed.update(population.select(rows, x, *evaluate(x)).tolist())

    def _by(self, strategy: UserFunction, members: HostPopulation, rows: np.ndarray) -> np.ndarray:
        """The candidates of the user's own strategy."""
        order = _best_first(len(members.x), members.best)
        population = self.problem.points(members.x[order])
        x = [np.array(strategy(int(order[k]), population, rng=self.rng), float) for k in rows]
        if shapes := {point.shape for point in x} - {population.shape[1:]}:
            raise ValueError(
                f"strategy must return one point, of shape {population.shape[1:]}; got shape "
                f"{shapes.pop()}."
            )
        return np.array(x)

    def _result(self, members: Members, nit: int, nfev: int) -> OptimizeResult:
        problem, members = self.problem, jax.device_get(members)
        order = _best_first(len(members.x), best_row(members.cost, members.outcome.aux))
        population = problem.points(members.x[order])
        costs = members.cost[order].astype(float)
        result = OptimizeResult(x=population[0].copy(), fun=costs[0], nfev=nfev, nit=nit)
        result.update(population=population, population_energies=costs)
        return with_violations(result, [a[order[0]].astype(float) for a in members.outcome.aux])


def with_violations(result: OptimizeResult, excess: list[np.ndarray]) -> OptimizeResult:
    """The result with the fields that say how far `x` is from each constraint, if there is one."""
    if excess:
        worst = np.concatenate(excess).max(initial=0)
        result.update(constr=excess, constr_violation=worst, maxcv=worst)
    return result


def _best_first(size: int, best: int) -> np.ndarray:
    """The rows, with the best and the first exchanged. So the order is its own inverse."""
    order = np.arange(size)
    order[[0, best]] = best, 0
    return order


@dataclasses.dataclass
class _Evaluator:
    """Gives costs and violations, and counts the calls of `func`, which sees feasible points."""

    problem: ScipyProblem
    costs_of: _CostsOf
    calls: int = 0

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        points, constraints = self.problem.points(x), self.problem.constraints
        excess = [np.array([one.excess(p.copy()) for p in points]) for one in constraints]
        if not excess:
            return self._costs(points), excess
        cost, feasible = np.full(len(x), np.inf), ~np.concatenate(excess, axis=1).any(axis=1)
        if feasible.any():
            cost[feasible] = self._costs(points[feasible])
        return cost, excess

    def _costs(self, points: np.ndarray) -> np.ndarray:
        cost = self.costs_of(points)
        self.calls += 1 if self.problem.vectorized else len(points)
        return np.where(np.isfinite(cost), cost, np.inf)


@contextlib.contextmanager
def _mapper(problem: ScipyProblem, workers: int | UserFunction) -> Iterator[_CostsOf]:
    func, args = problem.func, problem.args

    def gathered(values: Iterable[object], count: int) -> NDArray:
        costs = [value if isinstance(value, float) else as_costs(value, 1)[0] for value in values]
        return np.array(costs) if len(costs) == count else as_costs(np.array(costs), count)

    if problem.vectorized:
        yield lambda points: as_costs(_call(func, args, points.T), len(points), True)
    elif callable(workers) or workers == 1:
        mapping, call = workers if callable(workers) else map, functools.partial(_call, func, args)
        yield lambda points: gathered(mapping(call, points), len(points))
    else:
        with _in_processes(worker_count(workers), func, args) as mapped:
            yield lambda points: gathered(mapped(points), len(points))


@contextlib.contextmanager
def _in_processes(count: int, func: UserFunction, args: tuple) -> Iterator[Callable[..., list]]:
    from jaxde._host.workers import Workers  # loky is slow to import

    def of_chunk(points: np.ndarray) -> list:  # it travels by value, so no worker imports jaxde
        return [copy.copy(func(point, *args)) for point in points]  # it may reuse its output

    def mapped(points: np.ndarray) -> list:
        chunks, values = np.array_split(points, min(len(points), 4 * count)), {}
        for number, (kind, value, _) in pool.ended([(one,) for one in chunks], lambda: False):
            if kind == "crash":
                raise BrokenProcessPool(
                    f"a worker died with exit code {value}. To count that as the worst cost, use "
                    f"jaxde.minimize with on_host(func, workers={count})."
                )
            values[number] = cast(list, value)
            if kind == "exception":
                raise _Stopped if isinstance(error := values[number][0], StopIteration) else error
        return [value for number in sorted(values) for value in values[number]]

    with contextlib.closing(Workers(count, of_chunk, (), None, compat.is_x64())) as pool:
        yield mapped


def _call(func: UserFunction, args: tuple, point: np.ndarray) -> object:
    try:
        return func(point, *args)
    except StopIteration:  # a map would take it for its own end
        raise _Stopped from None


@jax.jit
def _first_points(algorithm: DE, key: Key, space: Real, x0: NDArray | None) -> Array:
    return algorithm.init(key, space, x0=x0, outcome=0.0).search.members.x
