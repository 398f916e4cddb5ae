"""The search: by `minimize` if the objective is traced, and by ask and tell if it is not."""

import contextlib
import dataclasses
import enum
import functools
import itertools
import math
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import OptimizeResult

from jaxde.algorithms.de import DE
from jaxde.core import Algorithm, Members, Outcome, Proposal, State, Status
from jaxde.pytree import Record, static
from jaxde.run.minimize import minimize
from jaxde.run.result import Result
from jaxde.scipy.problem import ScipyProblem, WrongReturn, as_costs
from jaxde.scipy.recipe import Tolerance
from jaxde.scipy.tracing import Compiled
from jaxde.scipy.zero import zeroed
from jaxde.space import Real
from jaxde.types import Key, NDArray, UserFunction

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
        """The engine works in float64, and `func` runs in the caller's thread and settings."""
        problem, calls = self.problem, 0
        probe = problem.probe() if self.x0 is None else problem.points(self.x0)
        excess = [constraint.excess(probe.copy()) for constraint in problem.constraints]
        key, example = int(self.rng.integers(2**31)), Outcome(0.0, excess, aux=excess)
        stepper = Stepper(self.algorithm, key, problem.space, self.x0, example)
        with _mapper(problem, workers) as costs_of:
            for nit in range(self.maxiter + 1):
                for turn in range(self.algorithm.sizes(len(probe)).turns):
                    x = stepper.candidates
                    if callable(strategy) and nit:
                        x = self._by(strategy, stepper.members, turn + np.arange(len(x)), nit)
                    try:
                        outcome, count = _evaluate(problem, x, costs_of)
                    except _Stopped:
                        if not nit:
                            raise WrongReturn(
                                "func raised StopIteration in the first population."
                            ) from None
                        return self._result(stepper.members, nit, calls), Ending.FUNC
                    stepper.tell(x, outcome)
                    calls += count
                result = self._result(stepper.members, nit, calls)
                converged = nit > 0 and bool(self.tolerance.is_met(result.population_energies))
                if (nit and self.watch is not None and self.watch(result)) or converged:
                    break
        return result, Ending.CONVERGED if converged else Ending.MAXITER

    def _by(
        self, strategy: UserFunction, members: Members, targets: np.ndarray, nit: int
    ) -> np.ndarray:
        """The candidates of the user's own strategy, with what left the bounds drawn again."""
        order, space = _best_first(members), self.problem.space
        population = self.problem.points(np.asarray(members.x)[order])
        rows = [np.array(strategy(int(order[k]), population, rng=self.rng), float) for k in targets]
        if shapes := {row.shape for row in rows} - {population.shape[1:]}:
            raise ValueError(
                f"strategy must return one point, of shape {population.shape[1:]}; got shape "
                f"{shapes.pop()}."
            )
        x = zeroed(np.array(rows), targets, nit, members, space.high - space.low)
        inside = (space.low <= x) & (x <= space.high)
        return np.where(inside, x, self.rng.uniform(space.low, space.high, x.shape))

    def _result(self, members: Members, nit: int, nfev: int) -> OptimizeResult:
        problem, members = self.problem, jax.device_get(members)
        order = _best_first(members)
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


def _best_first(members: Members) -> np.ndarray:
    """The rows, with the best and the first exchanged. So the order is its own inverse."""
    cost = np.asarray(members.cost)
    excess = sum((np.asarray(a).sum(axis=1) for a in members.outcome.aux), np.zeros(len(cost)))
    order, best = np.arange(len(cost)), np.lexsort([cost, excess])[0]
    order[[0, best]] = best, 0
    return order


def _evaluate(problem: ScipyProblem, x: np.ndarray, costs_of: _CostsOf) -> tuple[Outcome, int]:
    """The outcomes, and the number of calls of `func`, which sees only feasible points."""
    points = problem.points(x)
    excess = [np.array([one.excess(p.copy()) for p in points]) for one in problem.constraints]
    feasible = np.ones(len(x), bool)
    for one in excess:
        feasible &= ~one.any(axis=1)
    cost, count = np.full(len(x), np.inf), int(feasible.sum())
    if count:
        cost[feasible] = costs_of(points[feasible])
    return Outcome(cost, excess, aux=excess), min(count, 1) if problem.vectorized else count


@contextlib.contextmanager
def _mapper(problem: ScipyProblem, workers: int | UserFunction) -> Iterator[_CostsOf]:
    func, args = problem.func, problem.args

    def gathered(values: Iterable[object], count: int) -> NDArray:
        costs = [value if isinstance(value, float) else as_costs(value, 1)[0] for value in values]
        return as_costs(np.array(costs), count)

    if problem.vectorized:
        yield lambda points: as_costs(_call(func, args, points.T), len(points), True)
    elif callable(workers) or workers == 1:
        mapping, call = workers if callable(workers) else map, functools.partial(_call, func, args)
        yield lambda points: gathered(mapping(call, points), len(points))
    else:
        count = workers if workers > 0 else os.cpu_count() or 1
        # JAX does not survive a fork.
        with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:

            def in_processes(points: np.ndarray) -> NDArray:
                chunk = max(1, len(points) // (4 * count))
                values = pool.map(func, points, *map(itertools.repeat, args), chunksize=chunk)
                return gathered(values, len(points))

            yield in_processes


def _call(func: UserFunction, args: tuple, point: np.ndarray) -> object:
    try:
        return func(point, *args)
    except StopIteration:  # a map would take it for its own end
        raise _Stopped from None


class Stepper:
    """Ask and tell in float64. JAX's x64 is on only inside, so the caller's code is not affected.

    With immediate updating there is a call for every evaluation, and its cost grows with the number
    of arrays that go in and out. So algorithm and state travel as one vector.
    """

    def __init__(
        self, algorithm: Algorithm, key: int, space: Real, x0: NDArray | None, example: Outcome
    ) -> None:
        with jax.enable_x64():
            self._packed, self._x = _first(algorithm, key, space, x0, example)

    @property
    def candidates(self) -> np.ndarray:
        return np.asarray(self._x)

    @property
    def members(self) -> Members:
        _, state = self._packed.unpacked(np.asarray(self._packed.vector))
        return state.search.members

    def tell(self, x: np.ndarray, outcome: Outcome) -> None:
        """Take the outcomes of `x`, which stands in for the candidates, and ask for the next."""
        with jax.enable_x64():
            self._packed, self._x = _next(self._packed, x, outcome)


class _Packed(Record):
    vector: Array
    structure: jax.tree_util.PyTreeDef = static()
    kinds: tuple[tuple[tuple[int, ...], np.dtype], ...] = static()  # each leaf's shape and type

    def unpacked(self, vector: NDArray) -> tuple[Algorithm, State]:
        leaves, start = [], 0
        for shape, dtype in self.kinds:
            leaves.append(vector[start : start + math.prod(shape)].reshape(shape).astype(dtype))
            start += math.prod(shape)
        return self.structure.unflatten(leaves)


@jax.jit
def _first(
    algorithm: Algorithm, key: Key, space: Real, x0: NDArray | None, example: Outcome
) -> tuple[_Packed, Array]:
    return _asked(algorithm, algorithm.init(key, space, x0=x0, outcome=example))


@jax.jit
def _next(packed: _Packed, x: NDArray, outcome: Outcome) -> tuple[_Packed, Array]:
    algorithm, state = packed.unpacked(packed.vector)
    pending = cast(Proposal, state.pending).replace(x=x)
    state = algorithm.tell(state.replace(pending=pending), outcome)
    after, x = _asked(algorithm, state)
    return packed.replace(vector=after.vector), x


def _asked(algorithm: Algorithm, state: State) -> tuple[_Packed, Array]:
    x, state = algorithm.ask(state)
    leaves, structure = jax.tree.flatten((algorithm, state))
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    # float64 holds every 32-bit integer exactly.
    vector = jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves])
    return _Packed(vector, structure, tuple((a.shape, a.dtype) for a in leaves)), x
