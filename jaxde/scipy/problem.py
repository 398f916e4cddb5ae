"""SciPy's objective, bounds and constraints, and whether NumPy or JAX evaluates them."""

import contextlib
import dataclasses
import functools
import inspect
import io
import itertools
import sys
import types
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, sparse

from jaxde._base import checks
from jaxde._base.draws import blank_keys
from jaxde._base.linalg import product
from jaxde._base.precision import Mode, namespace
from jaxde._base.types import A, NDArray, PyTree, UserFunction
from jaxde._core import Outcome
from jaxde._objective.program import run_compiled
from jaxde._objective.reach import (
    global_generators,
    is_users,
    names_in,
    reachable_objects,
    snapshot,
)
from jaxde._objective.traced import trace_objective
from jaxde._objective.wrappers import Objective
from jaxde._space import Real, as_space
from jaxde._space.variable import as_limits

GivenConstraint: TypeAlias = (
    optimize.LinearConstraint | optimize.NonlinearConstraint | optimize.Bounds
)


class WrongReturn(RuntimeError, ValueError):
    """`func` returned no cost. SciPy raises the first of these, and jaxde elsewhere the second."""


class Constraint(NamedTuple):
    """low <= fun(x) <= high, for one point x."""

    fun: UserFunction
    low: np.ndarray
    high: np.ndarray

    def values(self, x: NDArray) -> NDArray:
        """`fun` as a vector; a JAX array if x is one, or if `fun` makes any."""
        values = self.fun(x)
        in_jax = any(isinstance(a, jax.Array) for a in jax.tree.leaves((x, values)))
        if not in_jax:
            values = checks.real_array("the value of a constraint", values, np.nan)
        return (jnp if in_jax else np).asarray(values, float).ravel()

    def excess(self, x: A) -> A:
        """By how much each component is outside its limits."""
        xp = namespace(x)
        values = xp.asarray(self.values(x), float)
        if {self.low.size, self.high.size} - {1, values.size}:
            raise ValueError(
                f"a constraint gives {values.size} values, so lb and ub must have one or as many; "
                f"got lb={self.low} and ub={self.high}."
            )
        with np.errstate(invalid="ignore"):
            outside = xp.fmax(self.low - values, values - self.high)
        return xp.where(xp.isnan(outside), np.inf, xp.maximum(outside, 0))


@dataclasses.dataclass(frozen=True, eq=False)
class ScipyProblem:
    """What is to be minimized. The search is over reals, of which some are then rounded.

    Attributes:
        low, high: The bounds; integers where `integer` is set.
        given: The constraints as they were given, which a local search can make more use of.
        is_reversed: Whether any pair of bounds came as (max, min).
    """

    func: UserFunction
    args: tuple
    low: np.ndarray
    high: np.ndarray
    integer: np.ndarray
    constraints: list[Constraint]
    given: list[GivenConstraint]
    vectorized: bool
    is_reversed: bool

    @property
    def space(self) -> Real:
        return Real(self.low - self.integer / 2, self.high + self.integer / 2)

    @functools.cached_property
    def _has_integers(self) -> bool:
        return bool(self.integer.any())

    def points(self, x: A) -> A:
        """The points that coordinates stand for, in a new array of the same kind."""
        if isinstance(x, jax.Array):
            return jnp.where(self.integer, jnp.clip(jnp.round(x), self.low, self.high), x)
        if not self._has_integers:
            return np.array(x, float)
        return np.where(self.integer, np.clip(np.round(x), self.low, self.high) + 0.0, x)

    def probe(self) -> np.ndarray | None:
        """A feasible point like any member, if a few draws give one."""
        space, rng = self.space, np.random.default_rng(0)
        points = (self.points(np.asarray(rng.uniform(space.low, space.high))) for _ in range(32))
        return next(
            (x for x in points if not any(c.excess(x).any() for c in self.constraints)), None
        )

    def gives(self, x: np.ndarray, cost: float) -> bool:
        """Whether a plain call agrees with the compiled one, or cannot be made."""
        with contextlib.suppress(Exception), Mode.for_search(True).enter():
            return not abs(self.outcome(x.copy(), self.args).cost - cost) > 1e-6 * abs(cost) + 1e-12
        return True

    def cost(self, point: NDArray, args: tuple | None = None) -> NDArray:
        """The cost of one point."""
        args = self.args if args is None else args
        return as_costs(
            self.func(point[:, None] if self.vectorized else point, *args), 1, self.vectorized
        )[0]

    def outcome(self, x: A, args: tuple) -> Outcome:
        """Cost and violations for one vector of coordinates. An infeasible one costs infinity."""
        point = self.points(x)
        excess = [constraint.excess(point) for constraint in self.constraints]
        cost = self.cost(point, args)
        for one in excess:
            cost = namespace(x).where(one.any(), np.inf, cost)
        return Outcome(cost, inequality=excess, aux=excess)


def as_problem(
    func: UserFunction,
    bounds: PyTree,
    args: PyTree,
    constraints: object,
    integrality: object,
    vectorized: bool,
) -> ScipyProblem:
    pairs = _as_bounds(bounds)
    low, high, is_reversed = pairs.min(axis=1), pairs.max(axis=1), pairs[:, 0] > pairs[:, 1]
    try:
        integer = np.broadcast_to(np.asarray(integrality, bool), low.shape)
    except ValueError as error:
        raise ValueError(
            f"integrality must have one flag, or one for each of the {len(low)} variables; got "
            f"{integrality!r}."
        ) from error
    low, high = np.where(integer, np.ceil(low), low), np.where(integer, np.floor(high), high)
    if (empty := (low > high) | (integer & is_reversed)).any():
        raise ValueError(
            f"integrality asks for integers, and the bounds of the variables "
            f"{np.flatnonzero(empty).tolist()} hold none. Widen them, with the min first."
        )
    if args is not None and not np.iterable(args):
        raise TypeError(f"args must be a tuple; got {args!r}. Write ({args!r},).")
    given = list(constraints) if isinstance(constraints, list | tuple | set) else [constraints]
    read = [_as_constraint(one, len(low), vectorized) for one in given]
    args = () if args is None else (*args,)
    return ScipyProblem(
        func, args, low, high, integer, read, given, vectorized, bool(is_reversed.any())
    )


def as_costs(returned: PyTree, count: int, vectorized: bool = False) -> NDArray:
    """What `func` returned for so many points, as a vector."""
    with contextlib.suppress(TypeError):
        is_traced = isinstance(returned, jax.core.Tracer)
        costs = returned if is_traced else checks.real_array("a cost", returned, np.nan)
        if costs.size == count and costs.dtype.kind != "c":
            return costs.reshape(count).astype(float)
    # The first words are those that SciPy's users match on.
    if vectorized:
        raise WrongReturn(
            "The vectorized function must return an array of shape (S,): a real number for each "
            f"of its {count} columns; got {returned!r}."
        )
    raise WrongReturn(
        f"func(x, *args) must return a scalar value: one real number; got {returned!r}."
    )


def _as_bounds(bounds: PyTree) -> np.ndarray:
    if isinstance(bounds, optimize.Bounds):
        bounds = np.c_[bounds.lb, bounds.ub]
    try:
        pairs = as_limits("bounds", bounds if hasattr(bounds, "__array__") else list(bounds))
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (2,) or not pairs.size or not np.isfinite(pairs).all():
        raise ValueError(
            f"bounds must have a finite (min, max) pair for each variable; got {bounds!r}."
        )
    return pairs


def _as_constraint(given: object, dimension: int, vectorized: bool) -> Constraint:
    fun: UserFunction
    if isinstance(given, optimize.NonlinearConstraint):
        fun = (lambda x: given.fun(x[:, None])) if vectorized else given.fun
    elif isinstance(given, optimize.LinearConstraint):
        matrix = given.A.toarray() if sparse.issparse(given.A) else np.asarray(given.A)
        if matrix.shape[1] != dimension:
            raise ValueError(
                f"a LinearConstraint needs a column for each of the {dimension} variables; got A "
                f"of shape {matrix.shape}."
            )
        fun = functools.partial(_product, matrix)
    elif isinstance(given, optimize.Bounds):
        fun = lambda x: x  # noqa: E731
    else:
        raise TypeError(
            "constraints must be a LinearConstraint, a NonlinearConstraint or a Bounds of "
            f"scipy.optimize, or a list of them; got {given!r}."
        )
    return Constraint(fun, *(np.ravel(end).astype(float) for end in (given.lb, given.ub)))


def _product(matrix: np.ndarray, x: NDArray) -> NDArray:
    return product(jnp.asarray(matrix), x) if isinstance(x, jax.Array) else matrix @ x


_ARITHMETIC = {"builtins", "functools", "math", "numpy"}


class Compiled(NamedTuple):
    """An objective for `minimize`, and its one argument: the entries of `args` that are traced."""

    fun: Callable[..., Outcome]
    numbers: dict[int, PyTree]


def trace_problem(problem: ScipyProblem) -> tuple[Compiled | None, int]:
    """The problem in a form that can be compiled, or None if it has to stay on the host.

    With it comes the number of calls that `func` may have counted.
    """
    parts = problem.func, problem.args, [getattr(one, "fun", None) for one in problem.given]
    libraries = _libraries(list(reachable_objects(parts=parts).values()))
    is_jax = not libraries.isdisjoint({"jax", "jaxlib"})
    if not (is_jax or libraries <= _ARITHMETIC):  # what another one does cannot be seen
        return None, 0
    with Mode.for_search(True).enter():
        before, plain = (snapshot(parts=parts), global_generators()), None
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # it may need JAX's arrays
            x = problem.probe()
            plain = None if x is None else (x, problem.outcome(x, problem.args))
        # A trace would leave its tracers in what the function changes.
        if before != (snapshot(parts=parts), global_generators()) or not (plain or is_jax):
            return None, int(plain is not None)
        numbers = {place: arg for place, arg in enumerate(problem.args) if _is_real(arg)}
        for chosen in [numbers, {}] if numbers else [{}]:
            with contextlib.suppress(Exception):  # a true mistake comes up again on the host
                return _compiled(problem, chosen, plain), 0
    return None, 0


def _libraries(found: list[object]) -> set[str]:
    """The installed packages that these objects, or the functions among them, use."""
    modules: list[object] = []
    for value in found:
        modules += [value, inspect.getmodule(value if inspect.isroutine(value) else type(value))]
        modules += [itertools] * isinstance(value, Iterator)  # its place is hidden
        if isinstance(value, types.FunctionType):
            names = names_in(value.__code__)
            modules += [value.__globals__.get(name, sys.modules.get(name)) for name in names]
            modules += [io] * bool({"print", "open"}.intersection(names))
    installed = (m for m in modules if isinstance(m, types.ModuleType) and not is_users(m))
    return {module.__name__.partition(".")[0] for module in installed}


def _compiled(
    problem: ScipyProblem, numbers: dict[int, PyTree], plain: tuple[np.ndarray, Outcome] | None
) -> Compiled | None:
    def fun(x: Array, numbers: dict[int, PyTree]) -> Outcome:
        return problem.outcome(x, tuple(numbers.get(k, arg) for k, arg in enumerate(problem.args)))

    trace = trace_objective(Objective(fun), as_space(problem.space), (numbers,), ())
    if problem.vectorized:
        points = jax.ShapeDtypeStruct((len(problem.low), len(problem.low) + 1), float)
        jax.eval_shape(lambda x: as_costs(problem.func(x, *problem.args), x.shape[1], True), points)
    if plain is not None:
        found = run_compiled(trace.widest, [plain[0]], blank_keys(), np.int32(0))
        pairs = zip(*map(jax.tree.leaves, (found, plain[1])), strict=True)
        if trace.is_doubted or not all(np.allclose(a, b, 1e-6, 0, True) for a, b in pairs):
            return None
    return Compiled(fun, numbers)


def _is_real(arg: PyTree) -> bool:
    is_array = type(arg) is np.ndarray or isinstance(arg, jax.Array)
    return isinstance(arg, float) or (is_array and jnp.issubdtype(arg.dtype, np.floating))
