"""The search by SciPy itself, for a problem that JAX cannot run."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool

import numpy as np
from scipy.optimize import NonlinearConstraint, OptimizeResult, differential_evolution

from jaxde._base import compat
from jaxde._base.types import PyTree, UserFunction
from jaxde._host.objective import worker_count
from jaxde._host.workers import Workers
from jaxde.scipy.problem import Options, Problem, Watch, as_costs, make_result


class _Stopped(Exception):
    """In the place of StopIteration, which a map would take for its own end."""


def search(
    options: Options, rng: np.random.Generator, watch: Watch, workers: int | UserFunction
) -> tuple[OptimizeResult, bool]:
    """The result, and whether `func` has ended the search. It runs in the caller's settings."""
    problem, nfev, errors = options.problem, 0, list[Exception]()

    def evaluate(x: np.ndarray) -> np.ndarray:
        nonlocal nfev
        try:
            costs = costs_at(_clip(problem, x)) if len(x) else np.empty(0)  # if none is feasible
        except (StopIteration, _Stopped):
            errors.append(RuntimeError("func raised StopIteration in the initial population."))
            raise StopIteration from None  # after that population, SciPy ends the search for it
        except (TypeError, ValueError) as error:  # SciPy may turn it into a RuntimeError
            errors.append(error)
            raise
        nfev += min(len(x), 1) if problem.vectorized else len(x)
        return np.where(np.isfinite(costs), costs, np.inf)

    def convert(found: OptimizeResult) -> OptimizeResult:
        x, costs = _clip(problem, found.population), found.population_energies.copy()
        result = make_result(x, costs, found.get("constr"))
        return OptimizeResult(result, nfev=nfev, nit=found.nit, success=found.success)

    arguments = _arguments_for(options) | {"rng": rng}
    if options.updating == "deferred":
        arguments["workers"] = lambda _, x: evaluate(x)
    if watch is not None:
        arguments["callback"] = lambda intermediate_result: watch(convert(intermediate_result))
    with _open_func(problem, workers) as costs_at:
        try:
            found = differential_evolution(lambda x: evaluate(x[None])[0], **arguments)
        except (RuntimeError, StopIteration) as error:
            original = errors[0] if errors else error
            raise original from original.__cause__
    return convert(found), bool(errors)


def _arguments_for(options: Options) -> dict[str, object]:
    """SciPy's, in a form in which it takes all that the compiled search does."""
    arguments = {name: value for name, value in vars(options).items() if name != "problem"}
    problem, strategy = options.problem, options.strategy
    low, high = problem.low, problem.high
    arguments |= {"bounds": np.c_[low, high], "integrality": problem.integer, "polish": False}
    arguments["constraints"] = [  # by their excess, so that NaN violates them
        NonlinearConstraint(lambda x, one=one: one.excess(_clip(problem, x)), -np.inf, 0)
        for one in problem.constraints
    ]
    if options.least_members > 5:
        arguments["popsize"] = max(options.popsize, -(-6 // problem.free_variables))
    if options.x0 is not None:  # SciPy's rounding can take a point on a bound for one outside
        margin = 2 * np.finfo(float).eps * (abs(low) + abs(high))
        arguments["x0"] = options.x0.clip(low + margin, high - margin)
    if callable(strategy):
        arguments["strategy"] = lambda *given, rng: np.array(strategy(*given, rng=rng), float)
    return arguments


def _clip(problem: Problem, x: np.ndarray) -> np.ndarray:
    """A copy, without what SciPy's rounding has put beyond the bounds."""
    return np.minimum(np.maximum(x, problem.low), problem.high) + 0.0  # quicker than `clip`


@contextlib.contextmanager
def _open_func(problem: Problem, workers: int | UserFunction) -> Iterator[Callable]:
    """A function from rows of points to their costs."""
    func, args = problem.func, problem.args

    def gather(values: Iterable[PyTree], count: int) -> PyTree:
        costs = [value if isinstance(value, float) else as_costs(value, 1)[0] for value in values]
        return np.array(costs) if len(costs) == count else as_costs(costs, count)

    def call_each(x: np.ndarray) -> list:  # it travels by value, so no worker imports jaxde
        return [copy.copy(func(point, *args)) for point in x]  # it may reuse its output

    if problem.vectorized:
        yield lambda x: as_costs(func(x.T, *args), len(x), True)
    elif callable(workers) or workers == 1:
        mapping = workers if callable(workers) else map
        yield lambda x: gather(mapping(functools.partial(_call, func, args), x), len(x))
    else:
        count = worker_count(workers)
        with contextlib.closing(Workers(count, call_each, None, compat.is_x64())) as pool:
            yield lambda x: gather(_map_chunks(pool, x, 4 * count), len(x))


def _call(func: UserFunction, args: tuple, point: np.ndarray) -> object:
    try:
        return func(point, *args)
    except StopIteration:
        raise _Stopped from None


def _map_chunks(pool: Workers, x: np.ndarray, chunks: int) -> list:
    jobs, values = [(chunk,) for chunk in np.array_split(x, min(len(x), chunks))], {}
    for number, (kind, value, _) in pool(jobs, lambda: False):
        if kind == "crash":
            raise BrokenProcessPool(
                f"a worker died with exit code {value}. To count that as the worst cost, use "
                "jaxde.minimize with on_host(func, workers=n)."
            )
        if kind == "exception":
            raise value[0]
        values[number] = value
    return [value for number in sorted(values) for value in values[number]]
