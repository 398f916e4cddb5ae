"""SciPy's variant of DE from the engine's parts, for a problem that JAX traces faithfully."""

import contextlib
import inspect
import io
import itertools
import sys
import types
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy.optimize import OptimizeResult

from jaxde import operators
from jaxde._algorithms.de import DE
from jaxde._base import checks, placement
from jaxde._base.draws import blank_keys
from jaxde._base.precision import Mode
from jaxde._base.pytree import Settings, take
from jaxde._base.types import NDArray, PyTree, Scalar
from jaxde._core import Context, Members, Outcome, Rule, Search, Status
from jaxde._core.result import Result
from jaxde._objective import reach
from jaxde._objective.program import run_compiled
from jaxde._objective.traced import trace_objective
from jaxde._objective.wrappers import Objective
from jaxde._run.minimize import minimize
from jaxde._space import as_space
from jaxde.operators import Contest, Draws, Pool, Sequential, Updating
from jaxde.scipy.problem import STARTS, STRATEGIES, Options, Problem, Watch, as_costs, make_result

_ARITHMETIC = {"builtins", "functools", "math", "numpy"}


def try_search(options: Options, rng: Generator, watch: Watch) -> tuple[OptimizeResult | None, int]:
    """The result; or None if compiling changes the problem, and the calls that `func` has seen."""
    problem = options.problem
    functions = [getattr(one.given, "fun", None) for one in problem.constraints]
    parts = problem.func, problem.args, functions
    libraries = _libraries_of(reach.reachable_objects(parts=parts).values())
    is_jax = not libraries.isdisjoint({"jax", "jaxlib"})
    if not (is_jax or libraries <= _ARITHMETIC):  # what another one does cannot be seen
        return None, 0
    with placement.on_cpu(), Mode.for_search(True).enter():  # it may turn out to be plain Python
        before = reach.snapshot(parts=parts), reach.global_generators()
        plain = _call_once(problem)
        # A trace would leave its tracers in what the function changes.
        if before != (reach.snapshot(parts=parts), reach.global_generators()):
            return None, int(plain is not None)
        numbers = _choose_numbers(problem, plain) if plain or is_jax else None
    if numbers is None:
        return None, 0
    result = _search(options, numbers, rng, watch)
    with contextlib.suppress(Exception), Mode.for_search(True).enter():  # it may need JAX's arrays
        cost = problem.outcome(result.x, {}).cost
        if abs(cost - result.fun) > 1e-6 * abs(result.fun) + 1e-12:
            return None, 0
    return result, 0


def _libraries_of(objects: Iterable[object]) -> set[str]:
    """The installed packages that they, or the functions among them, use."""
    modules: list[object] = []
    for value in objects:
        modules += [value, inspect.getmodule(value if inspect.isroutine(value) else type(value))]
        modules += [itertools] * isinstance(value, Iterator)  # its place is hidden
        if isinstance(value, types.FunctionType):
            names = reach.names_in(value.__code__)
            modules += [value.__globals__.get(name, sys.modules.get(name)) for name in names]
            modules += [io] * bool({"print", "open"}.intersection(names))
    installed = (m for m in modules if isinstance(m, types.ModuleType) and not reach.is_users(m))
    return {module.__name__.partition(".")[0] for module in installed}


def _call_once(problem: Problem) -> tuple[np.ndarray, Outcome] | None:
    """A feasible point like any member, if a few draws give one, and its outcome in NumPy."""
    draws = np.random.default_rng(0).uniform(problem.low, problem.high, (32, len(problem.low)))
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # it may need JAX's arrays
        for x in problem.points(draws):
            if not any(one.excess(x).any() for one in problem.constraints):
                return x, problem.outcome(x, {})
    return None


def _choose_numbers(problem: Problem, plain: tuple[np.ndarray, Outcome] | None) -> dict | None:
    """Which `args` to trace: the reals or else none. None if no trace agrees with `plain`."""
    reals = {place: arg for place, arg in enumerate(problem.args) if _is_real(arg)}
    space, count = as_space(problem.space), len(problem.low) + 1
    for numbers in [reals, {}] if reals else [{}]:
        with contextlib.suppress(Exception):  # a true mistake comes up again on the host
            trace = trace_objective(Objective(problem.outcome), space, (numbers,), ())
            if problem.vectorized:
                points = jax.ShapeDtypeStruct((len(problem.low), count), float)
                jax.eval_shape(lambda x: as_costs(problem.func(x, *problem.args), count), points)
            if plain is None:
                return numbers
            found = run_compiled(trace.widest, [plain[0]], blank_keys(), np.int32(0))
            pairs = zip(*map(jax.tree.leaves, (found, plain[1])), strict=True)
            agrees = all(np.allclose(a, b, 1e-6, 0, True) for a, b in pairs)
            return numbers if agrees and not trace.is_doubted else None
    return None


def _is_real(arg: PyTree) -> bool:
    is_array = type(arg) is np.ndarray or isinstance(arg, jax.Array)
    return isinstance(arg, float) or (is_array and jnp.issubdtype(arg.dtype, np.floating))


def _search(options: Options, numbers: dict, rng: Generator, watch: Watch) -> OptimizeResult:
    def callback(result: Result) -> bool:
        return watch is not None and int(result.nit) > 0 and watch(_convert(problem, result))

    problem, init = options.problem, options.init
    size = len(init)
    if is_named := isinstance(init, str):
        size = max(options.least_members, options.popsize * problem.free_variables)
        size = 2 ** (size - 1).bit_length() if init == "sobol" else size
    low, high = options.mutation[[0, -1]].tolist()
    algorithm = DE(
        STRATEGIES[str(options.strategy)],
        population_size=size,
        F=GenerationDither(low, high, rng.integers(2**32, size=2, dtype=np.uint32)),
        CR=min(max(options.recombination, 0), 1),
        start=STARTS[init] if is_named else operators.Given(init),
        repair=redraw_and_zero,
        selection=WithoutFailedTries(),
        updating=Sequential() if options.updating == "immediate" else Updating(),
        constraints=operators.Lampinen(),
    )
    result = minimize(
        problem.outcome,
        problem.space,
        key=int(rng.integers(2**31)),
        algorithm=algorithm,
        args=(numbers,),
        x0=options.x0,
        max_generations=min(options.maxiter, checks.MOST // size - 2),  # counters have 32 bits
        stop=Tolerance(options.tol, options.atol),
        callback=watch and callback,
        dtype=np.float64,
    )
    return _convert(problem, result)


def _convert(problem: Problem, result: Result) -> OptimizeResult:
    members = jax.device_get(result.state.search.members)
    excess, order, nit = members.outcome.aux, np.arange(len(members.x)), int(result.nit)
    best = np.lexsort([members.cost, sum((a.sum(axis=1) for a in excess), 0 * order)])[0]
    order[[0, best]] = best, 0
    x, costs = problem.points(members.x[order]), members.cost[order]
    found = make_result(x, costs, [a[best].copy() for a in excess])
    nfev = nit + 1 if problem.vectorized else int(result.nfev)
    return OptimizeResult(found, nfev=nfev, nit=nit, success=bool(result.status == Status.RULE))


def redraw_and_zero(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """`redraw`; and the first candidate now and then tries 0 where it is all but 0.

    Costs that fall to 0 meet a relative tolerance only once they are equal. SciPy's members, held
    in a unit cube, soon round to one point, but floats near 0 span 300 decades. So the others
    follow a try that costs 0. To round them all would lose an optimum that is merely tiny.
    """
    x = operators.redraw(draws, pool, candidates)
    best, least = take((pool.x, pool.members.cost), pool.members.cost.argmin())
    is_tiny = abs(x) < jnp.finfo(x.dtype).eps * jnp.minimum(pool.box.width[None], 1)
    tries = (pool.indices == 0) & (pool.context.generation % 2 == 0)
    follows = (least == 0) & (best == 0)
    return jnp.where(is_tiny & (tries[:, None] | follows[None]), 0, x)


class WithoutFailedTries(operators.OneToOne):
    """A try that does not cost 0 is dropped, since it would draw the population to itself."""

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        x, cost = contest.candidates.x, contest.candidates.cost
        failed = (pool.indices == 0) & ((x == 0) & (pool.best != 0)).any(axis=1) & (cost != 0)
        return super().__call__(draws, pool, contest.replace(no_worse=contest.no_worse & ~failed))


class GenerationDither(Settings):
    """One F for a whole generation, however many asks that has."""

    low: Scalar
    high: Scalar
    seed: NDArray

    def __call__(self, draws: Draws, pool: Pool) -> Array:
        own = Draws(jnp.asarray(self.seed)).fold(pool.context.generation)
        return own.uniform((), self.low, self.high)


class Tolerance(Rule[None]):
    """The costs' standard deviation is at most atol + tol |mean|, and so all are finite."""

    tol: float
    atol: float

    def check(self, memory: None, _: Context, before: Search, after: Search) -> tuple[None, Array]:
        # In this way nothing overflows, and equal costs give exactly 0.
        costs = after.members.cost
        offsets, tiny = costs - costs[0], np.finfo(costs.dtype).tiny
        scale = jnp.maximum(abs(offsets).max(), tiny)
        deviation, mean = scale * (offsets / scale).std(), costs[0] + offsets.mean()
        # The engine cannot rank subnormal costs, so they would never come closer.
        allowed = self.atol + self.tol * abs(mean) + tiny
        return None, (after.report.tried > 0) & (deviation <= allowed)
