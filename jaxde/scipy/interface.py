"""`differential_evolution`, with SciPy's arguments and SciPy's own polish."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize
from scipy.optimize import Bounds, OptimizeResult

from jaxde._base import checks, placement
from jaxde._base.precision import Mode
from jaxde._base.types import PyTree, UserFunction
from jaxde._host.objective import HostObjective, on_host, worker_count
from jaxde._objective.wrappers import Objective
from jaxde.scipy.problem import GivenConstraint, ScipyProblem, as_problem, trace_problem
from jaxde.scipy.recipe import Tolerance, moments, recipe
from jaxde.scipy.searches import Ending, Solver, with_violations

_MAXITER = 1000
_RandomSource = int | np.ndarray | np.random.Generator | np.random.RandomState | None


def differential_evolution(
    func: UserFunction,
    bounds: ArrayLike | Bounds,
    args: Iterable[PyTree] | None = (),
    strategy: str | UserFunction = "best1bin",
    maxiter: int | None = _MAXITER,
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
    compiled. Otherwise they are called with NumPy arrays, which `jaxde.on_host(func)` asks for.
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
    func, may_trace = _unwrapped(func)
    immediate, vectorized = _modes(updating, workers, vectorized)
    problem = as_problem(func, bounds, args, constraints, integrality, vectorized)
    if polish and problem.is_reversed and not problem.integer.all():
        raise ValueError(
            f"An upper bound is less than the corresponding lower bound; got {bounds!r}. Write "
            "each pair as (min, max)."
        )
    generator = _generator(rng, seed)
    algorithm = recipe(
        problem, strategy, popsize, mutation, recombination, init, immediate, generator
    )
    most = checks.MOST // algorithm.sizes(len(problem.low)).rows - 2  # counters have 32 bits
    maxiter = checks.integer(
        "maxiter", _MAXITER if maxiter is None else min(maxiter, most), least=0
    )
    tolerance = Tolerance(_as_tolerance("tol", tol), _as_tolerance("atol", atol))
    if callback is not None:
        checks.function("callback", callback, "lambda intermediate_result: None")
    watch = _Watch(callback, disp, tolerance.tol)
    search = Solver(
        problem,
        algorithm,
        None if x0 is None else _as_x0(x0, problem),
        maxiter,
        tolerance,
        generator,
        watch if disp or callback is not None else None,
    )

    may_trace &= not callable(strategy) and not callable(workers)
    with placement.on_cpu():  # it may turn out to be plain Python
        objective, tried = trace_problem(problem) if may_trace else (None, 0)
    if objective is not None:
        result, ending = search.compiled(objective)
        objective = objective if problem.gives(result.x, result.fun) else None
    if objective is None:
        result, ending = search.on_host(workers, strategy)
    result.nfev += tried
    if polish and ending != Ending.FUNC:
        with (Mode.present() if objective is None else Mode.for_search(True)).enter():
            polish_result(result, problem, polish, compiled=objective is not None)

    if result.get("maxcv", 0) > 0:
        message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
        result.update(success=False, message=message)
    else:
        ending = Ending.CALLBACK if watch.has_stopped else ending
        result.update(success=ending == Ending.CONVERGED, message=ending.value)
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
        deviation, mean = moments(result.population_energies)
        eps = np.finfo(float).eps
        ratio = self.tol / (deviation / (abs(mean) + eps) + eps) if np.isfinite(deviation) else 0.0
        try:
            if _parameters(self.callback) == ["intermediate_result"]:
                so_far = OptimizeResult(result, convergence=ratio, message="in progress")
                so_far.update(success=not result.get("maxcv", 0))
                self.has_stopped = bool(self.callback(intermediate_result=so_far))
            else:
                self.has_stopped = bool(self.callback(result.x.copy(), ratio))
        except StopIteration:
            self.has_stopped = True
        return self.has_stopped


def _parameters(function: UserFunction) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # a built-in such as print
        return []


def _unwrapped(func: UserFunction) -> tuple[UserFunction, bool]:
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


def _modes(updating: str, workers: int | UserFunction, vectorized: bool) -> tuple[bool, bool]:
    """Whether updating is immediate and whether `func` is vectorized, with conflicts settled."""
    if updating not in ("immediate", "deferred"):
        raise ValueError(f'updating must be "immediate" or "deferred"; got {updating!r}.')
    if not callable(workers):
        worker_count(workers)
    parallel = workers != 1
    if parallel and vectorized:
        checks.warn(
            "differential_evolution: the 'workers' keyword is set, so vectorized is ignored."
        )
    if updating == "immediate" and (parallel or vectorized):
        cause = "workers" if parallel else "vectorized"
        checks.warn(
            f"differential_evolution: the '{cause}' keyword needs updating='deferred', so that is "
            "used."
        )
    return updating == "immediate" and not (parallel or vectorized), vectorized and not parallel


def _generator(rng: _RandomSource, seed: _RandomSource) -> np.random.Generator:
    if rng is not None and seed is not None:
        raise TypeError("rng and seed are two names for one argument. Pass only rng.")
    source = seed if rng is None else rng
    if source is None or source is np.random:  # as in SciPy, np.random.seed then holds
        source = np.random.randint(2**31, size=4)
    elif isinstance(source, np.random.RandomState):
        source = source.randint(2**31, size=4)
    return np.random.default_rng(source)


def _as_tolerance(name: str, value: float) -> float:
    return np.inf if np.ndim(value) == 0 and value == np.inf else checks.number(name, value)


def _as_x0(x0: ArrayLike, problem: ScipyProblem) -> np.ndarray:
    point, space = checks.real_array("x0", x0).astype(float), problem.space
    point = np.full(problem.low.shape, point.item()) if point.size == 1 else point
    if point.shape != problem.low.shape or not ((space.low <= point) & (point <= space.high)).all():
        raise ValueError(
            f"x0 must be {len(problem.low)} numbers, each within its bounds; got {x0!r}."
        )
    return point


def polish_result(
    result: optimize.OptimizeResult,
    problem: ScipyProblem,
    polish: bool | UserFunction,
    compiled: bool,
) -> None:
    """Search from `result.x`, and put what is found into `result` if it is better."""
    start = result.x
    if problem.integer.all() or not (np.isfinite(result.fun) or problem.constraints):
        return
    cost, gradient = _local(lambda x: problem.cost(problem.points(x)), start, compiled)
    constraints, read = list(problem.given), list(problem.constraints)
    for place, given in enumerate(problem.given):
        if isinstance(given, optimize.Bounds):  # no method of SciPy's takes it as a constraint
            constraints[place] = optimize.LinearConstraint(np.eye(len(start)), given.lb, given.ub)
        elif isinstance(given, optimize.NonlinearConstraint):
            fun, jac = _local(read[place].values, start, compiled)
            read[place] = read[place]._replace(fun=fun)
            if jac is not None or problem.vectorized:
                constraints[place] = type(given)(fun, given.lb, given.ub, jac or "2-point")

    def counted(x: np.ndarray, *own_args: PyTree) -> float:
        """SciPy leaves it to a `polish` function to pass `args`; here it may or may not."""
        result.nfev += 1
        return float(problem.cost(problem.points(x), own_args) if own_args else cost(x))

    ends = (np.where(problem.integer, start, end) for end in (problem.low, problem.high))
    limits = {"bounds": optimize.Bounds(*ends), "constraints": constraints}
    if callable(polish):
        found = polish(counted, start.copy(), **limits)
    else:
        method = "trust-constr" if constraints else "L-BFGS-B"
        found = optimize.minimize(counted, start.copy(), method=method, jac=gradient, **limits)
    if not isinstance(found, optimize.OptimizeResult):
        raise ValueError(
            f"The result from a user defined polishing function must be an OptimizeResult; got "
            f"{found!r}."
        )

    def violation(x: np.ndarray) -> float:
        return sum(one.excess(x.copy()).sum() for one in read)

    x, value = problem.points(np.asarray(found.x, float)), float(found.fun)
    old = sum(a.sum() for a in result.get("constr", [])), result.fun
    # Success means that the constraints are met to a tolerance. A step back may meet them fully.
    is_better = found.get("success") and value < old[1]
    if is_better and violation(x) > old[0]:
        path = (x + share * (start - x) for share in np.geomspace(1e-10, 1e-3, 15))
        if (back := next((y for y in path if violation(y) <= old[0]), None)) is not None:
            x, value = back, counted(back)
        elif value > old[1] - 1e-6 * abs(old[1]):
            return  # too little gain to give up a feasible point
        is_better = back is None
    is_better = is_better or (violation(x), value) < old
    if ((problem.low <= x) & (x <= problem.high)).all() and np.isfinite(value) and is_better:
        result.update(x=x, fun=np.float64(value), jac=found.get("jac"))
        result.population[0], result.population_energies[0] = x, value
        with_violations(result, [one.excess(x.copy()) for one in read])


def _local(
    function: UserFunction, start: np.ndarray, compiled: bool
) -> tuple[UserFunction, UserFunction | None]:
    """The function for SciPy to call, and its derivative if it is written in JAX."""
    if not compiled or not _is_in_jax(function, start):
        return function, None
    # A new lambda, since JAX would answer for a function that it knows with the old globals.
    fun = jax.jit(lambda x: function(x))
    for mode in jax.jacrev, jax.jacfwd:  # a while loop has only the second
        try:
            jac = jax.jit(mode(fun)).lower(start).compile()
        except (TypeError, ValueError, NotImplementedError):
            continue
        return _on_floats(fun), lambda x, jac=jac: np.nan_to_num(_on_floats(jac)(x))
    return _on_floats(fun), None


def _is_in_jax(function: UserFunction, x: np.ndarray) -> bool:
    try:
        return isinstance(function(x.copy()), jax.Array)
    except (AttributeError, TypeError):
        return True


def _on_floats(function: UserFunction) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.array(function(np.array(x, float)), float)
