"""A way in from SciPy: change the import, and nothing else."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from jaxde._base import checks
from jaxde._base.precision import Mode
from jaxde._base.types import PyTree, UserFunction, one_of
from jaxde._host.objective import HostObjective, on_host, worker_count
from jaxde._objective.wrappers import Objective
from jaxde.scipy import compiled, host
from jaxde.scipy.polish import polish_result
from jaxde.scipy.problem import GivenConstraint, Options, Problem

__all__ = ["differential_evolution"]

_RandomSource = int | np.ndarray | np.random.Generator | np.random.RandomState | None


def differential_evolution(
    func: UserFunction,
    bounds: ArrayLike | Bounds,
    args: Iterable[PyTree] | None = (),
    strategy: str | UserFunction = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
    rng: _RandomSource = None,
    callback: UserFunction | None = None,
    disp: bool = False,
    polish: bool | Callable[..., OptimizeResult] = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: int | UserFunction = 1,
    constraints: GivenConstraint | Sequence[GivenConstraint] = (),
    x0: ArrayLike | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: _RandomSource = None,
) -> OptimizeResult:
    """A drop-in replacement for SciPy's function of this name. See docs/reference/scipy.md.

    If JAX can trace `func` and the constraints, and they have no side effects, the search is
    compiled. Otherwise SciPy makes it, with NumPy arrays, which `jaxde.on_host(func)` asks for.
    Either way it is in float64.

    Args:
        func: `func(x, *args)` returns the cost of the vector x.
        bounds: A finite (min, max) pair for each variable, or a `Bounds`.
        args: Further arguments of `func`.
        strategy: "best1", "best2", "rand1", "rand2", "randtobest1" or "currenttobest1", with "bin"
            or "exp" after it; or `strategy(index, population, rng=rng)`, for a trial vector.
        maxiter: The most generations after the initial population.
        popsize: The number of members for each variable that is not fixed.
        tol, atol: It stops once the costs' standard deviation is at most `atol + tol * abs(mean)`.
        mutation: F, or a range from which each generation draws it.
        recombination: CR.
        rng, seed: Either one: an int, or a NumPy `Generator` or `RandomState`.
        callback: Called after each generation, with the result so far if its one parameter is
            named `intermediate_result`, and otherwise with x and a measure of convergence. A true
            answer or `StopIteration` ends the search.
        disp: Whether to print the best cost of each generation.
        polish: Whether to end with a local search; or a function like `scipy.optimize.minimize`.
        init: "latinhypercube", "sobol", "halton", "random", or the members as rows of an array.
        updating: "immediate" makes a winner a donor at once; "deferred", in the next generation.
        workers: The number of processes, -1 for all cores, or a function like `map`.
        constraints: A `LinearConstraint`, a `NonlinearConstraint` or a `Bounds`, or a list.
        x0: An initial guess, which takes the place of the first member.
        integrality: Which variables are integers.
        vectorized: Whether `func` and the constraints take a matrix with a point in each column.

    >>> result = differential_evolution(lambda x: (x[0] - 1) ** 2 + 2, [(-5, 5)], rng=0)
    >>> result.x.round(4), round(float(result.fun), 4)
    (array([1.]), 2.0)
    """
    func, may_trace = _unwrap(func)
    updating, vectorized = _settle_conflicts(updating, workers, vectorized)
    problem = Problem(func, bounds, args, constraints, integrality, vectorized)
    if polish and problem.is_reversed.any() and not problem.integer.all():
        raise ValueError(
            f"An upper bound is less than the corresponding lower bound; got {bounds!r}. Write "
            "each pair as (min, max)."
        )
    maxiter = 1000 if maxiter is None else min(maxiter, checks.MOST)
    options = Options(
        problem, strategy, maxiter, popsize, tol, mutation, recombination, init, atol, updating, x0
    )
    if callback is not None:
        checks.function("callback", callback, "lambda intermediate_result: None")
    watch = _Watch(callback, disp, options.tol) if disp or callback is not None else None

    generator = _as_generator(rng, seed)
    result, tried, has_func_stopped = None, 0, False
    if may_trace and not callable(strategy) and not callable(workers):
        result, tried = compiled.try_search(options, generator, watch)
    is_compiled = result is not None
    if result is None:
        result, has_func_stopped = host.search(options, generator, watch, workers)
        result.nfev += tried
    if polish and not has_func_stopped:
        with (Mode.for_search(True) if is_compiled else Mode.present()).enter():
            polish_result(result, problem, polish, is_compiled)

    # These are the words that SciPy's users match on.
    if result.get("maxcv", 0) > 0:
        failure = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    elif has_func_stopped or (watch is not None and watch.has_stopped):
        failure = f"{'func' if has_func_stopped else 'callback function'} requested stop early"
    else:
        failure = "" if result.success else "Maximum number of iterations has been exceeded."
    result.update(success=not failure, message=failure or "Optimization terminated successfully.")
    return result


@dataclasses.dataclass
class _Watch:
    """`disp` and `callback`."""

    callback: UserFunction | None
    disp: bool
    tol: float
    has_stopped: bool = False

    def __call__(self, result: OptimizeResult) -> bool:
        if self.disp:
            print(f"generation {result.nit}: best cost {result.fun}")
        if self.callback is None:
            return False
        costs, eps = result.population_energies, np.finfo(float).eps
        with np.errstate(all="ignore"):
            spread = costs.std() / (abs(costs.mean()) + eps)
        ratio = self.tol / (spread + eps) if np.isfinite(spread) else 0.0
        result.update(convergence=ratio, message="in progress", success=not result.get("maxcv"))
        try:
            if _takes_result(self.callback):
                self.has_stopped = bool(self.callback(intermediate_result=result))
            else:
                self.has_stopped = bool(self.callback(result.x, ratio))
        except StopIteration:
            self.has_stopped = True
        return self.has_stopped


def _takes_result(callback: UserFunction) -> bool:
    with contextlib.suppress(ValueError):  # a built-in such as print has no signature
        return list(inspect.signature(callback).parameters) == ["intermediate_result"]
    return False


def _unwrap(func: UserFunction) -> tuple[UserFunction, bool]:
    """The plain function, and whether it may be traced."""
    checks.function("func", func, "scipy.optimize.rosen")
    if not isinstance(func, Objective):
        return func, True
    if not isinstance(func, HostObjective) or vars(func) != vars(on_host(func.fun)):
        raise TypeError(
            "func must be a plain function, or on_host(func) with no options. Use workers and "
            "vectorized here, or jaxde.minimize for the other wrappers."
        )
    return func.fun, False


def _settle_conflicts(updating: str, workers: object, vectorized: bool) -> tuple[str, bool]:
    """`updating` and `vectorized`, as far as they go with each other and with `workers`."""
    one_of("immediate", "deferred").apply("updating", updating)
    if not callable(workers):
        worker_count(workers)
    if workers == 1 and not vectorized:
        return updating, False
    subject = f"differential_evolution: the '{'vectorized' if workers == 1 else 'workers'}' keyword"
    if workers != 1 and vectorized:
        checks.warn(f"{subject} is set, so vectorized is ignored.")
    if updating == "immediate":
        checks.warn(f"{subject} needs updating='deferred', so that is used.")
    return "deferred", workers == 1


def _as_generator(rng: _RandomSource, seed: _RandomSource) -> np.random.Generator:
    if rng is not None and seed is not None:
        raise TypeError("rng and seed are two names for one argument. Pass only rng.")
    source = seed if rng is None else rng
    if source is None or source is np.random:  # as in SciPy, np.random.seed then holds
        source = np.random.randint(2**31, size=4)
    elif isinstance(source, np.random.RandomState):
        source = source.randint(2**31, size=4)
    return np.random.default_rng(source)
