"""SciPy's arguments, checked, and its result. NumPy and JAX evaluate the problem alike."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from jaxde import operators
from jaxde._base import checks
from jaxde._base.linalg import product
from jaxde._base.outcome import Outcome
from jaxde._base.precision import namespace
from jaxde._base.pytree import Settings
from jaxde._base.types import A, Check, CountOrZero, NDArray, PyTree, UserFunction
from jaxde._space import Real
from jaxde._space.variables import as_limits

GivenConstraint: TypeAlias = LinearConstraint | NonlinearConstraint | Bounds
Watch: TypeAlias = Callable[[OptimizeResult], bool] | None  # after a generation; True ends the run

_MUTATIONS = "best/1", "best/2", "rand/1", "rand/2", "rand-to-best/1", "current-to-best/1"
_OURS = [f"{mutation}/{crossover}" for mutation in _MUTATIONS for crossover in ("bin", "exp")]
STRATEGIES = {name.replace("/", "").replace("-", ""): name for name in _OURS}  # by SciPy's name
STARTS = {
    "latinhypercube": operators.latin_hypercube,
    "sobol": operators.sobol,
    "halton": operators.halton,
    "random": operators.uniform,
}


class WrongReturn(RuntimeError, ValueError):
    """`func` returned no cost. SciPy raises the first of these, and jaxde elsewhere the second."""


class Constraint(NamedTuple):
    """given.lb <= fun(x) <= given.ub, for one point x."""

    fun: UserFunction
    given: GivenConstraint

    def values(self, x: NDArray) -> NDArray:
        """`fun` as a vector; a JAX array if x is one, or if `fun` makes any."""
        values = self.fun(x)
        if (xp := namespace(x, *jax.tree.leaves(values))) is np:
            values = checks.real_array("the value of a constraint", values, np.nan)
        return xp.asarray(values, float).ravel()

    def excess(self, x: A) -> A:
        """By how much each component is outside its limits."""
        xp = namespace(x)
        values = xp.asarray(self.values(x), float)
        low, high = (np.ravel(end).astype(float) for end in (self.given.lb, self.given.ub))
        if {low.size, high.size} - {1, values.size}:
            raise ValueError(
                f"a constraint gives {values.size} values, so lb and ub must have one or as many; "
                f"got lb={low} and ub={high}."
            )
        with np.errstate(invalid="ignore"):
            outside = xp.fmax(low - values, values - high)
        return xp.where(xp.isnan(outside), np.inf, xp.maximum(outside, 0))


class Problem:
    """What is to be minimized. The search is over reals, of which some are then rounded."""

    def __init__(
        self,
        func: UserFunction,
        bounds: PyTree,
        args: PyTree,
        constraints: object,
        integrality: object,
        vectorized: bool,
    ) -> None:
        if args is not None and not np.iterable(args):
            raise TypeError(f"args must be a tuple; got {args!r}. Write ({args!r},).")
        self.func, self.args, self.vectorized = func, () if args is None else (*args,), vectorized
        pairs = _as_pairs(bounds)
        (low, high), self.is_reversed = np.sort(pairs).T, pairs[:, 0] > pairs[:, 1]
        try:
            self.integer = np.broadcast_to(np.asarray(integrality, bool), low.shape)
        except ValueError as error:
            raise ValueError(
                f"integrality must have one flag, or one for each of the {len(low)} variables; got "
                f"{integrality!r}."
            ) from error
        self.low, self.high = np.where(self.integer, [np.ceil(low), np.floor(high)], [low, high])
        if (empty := (self.low > self.high) | (self.integer & self.is_reversed)).any():
            raise ValueError(
                f"integrality asks for integers, and the bounds of the variables "
                f"{np.flatnonzero(empty).tolist()} hold none. Widen them, with the min first."
            )
        self.space = Real(self.low - self.integer / 2, self.high + self.integer / 2)
        self.free_variables = max(1, int(np.sum(self.low < self.high)))
        given = constraints if isinstance(constraints, list | tuple | set) else [constraints]
        self.constraints = [Constraint(_function_of(c, len(low), vectorized), c) for c in given]

    def points(self, x: A) -> A:
        """The points that coordinates stand for, in a new array of the same kind."""
        xp = namespace(x)
        return xp.where(self.integer, xp.clip(xp.round(x), self.low, self.high) + 0.0, x)

    def cost(self, point: NDArray, args: Sequence[PyTree] = ()) -> NDArray:
        returned = self.func(point[:, None] if self.vectorized else point, *(args or self.args))
        return as_costs(returned, 1, self.vectorized)[0]

    def outcome(self, x: A, numbers: dict[int, PyTree]) -> Outcome:
        """An infeasible point costs infinity. `numbers` stand in for `args`, by their place."""
        point = self.points(x)
        excess = [constraint.excess(point) for constraint in self.constraints]
        cost = self.cost(point, [numbers.get(place, arg) for place, arg in enumerate(self.args)])
        for one in excess:
            cost = namespace(x).where(one.any(), np.inf, cost)
        return Outcome(cost, inequality=excess, aux=excess)


def _as_pairs(bounds: PyTree) -> np.ndarray:
    if isinstance(bounds, Bounds):
        bounds = np.c_[bounds.lb, bounds.ub]
    with contextlib.suppress(TypeError, ValueError):
        pairs = as_limits("bounds", bounds if hasattr(bounds, "__array__") else list(bounds))
        if pairs.shape[1:] == (2,) and pairs.size and np.isfinite(pairs).all():
            return pairs
    raise ValueError(f"bounds must be a finite (min, max) pair for each variable; got {bounds!r}.")


def _function_of(given: object, dimension: int, vectorized: bool) -> UserFunction:
    if isinstance(given, NonlinearConstraint):
        return (lambda x: given.fun(x[:, None])) if vectorized else given.fun
    if isinstance(given, Bounds):
        return lambda x: x
    if not isinstance(given, LinearConstraint):
        raise TypeError(
            "constraints must be a LinearConstraint, a NonlinearConstraint or a Bounds of "
            f"scipy.optimize, or a list of them; got {given!r}."
        )
    matrix = given.A.toarray() if sparse.issparse(given.A) else np.asarray(given.A)
    if matrix.shape[1] != dimension:
        raise ValueError(
            f"a LinearConstraint needs a column for each of the {dimension} variables; got A of "
            f"shape {matrix.shape}."
        )
    return lambda x: product(jnp.asarray(matrix), x) if isinstance(x, jax.Array) else matrix @ x


def _as_tolerance(name: str, value: float) -> float:
    return np.inf if np.ndim(value) == 0 and value == np.inf else checks.number(name, value)


def _as_range(name: str, value: PyTree) -> np.ndarray:
    ends = np.ravel(value)
    if ends.dtype.kind not in "iuf" or ends.size not in (1, 2) or not all(0 <= F < 2 for F in ends):
        raise ValueError(
            f"{name} must be a number in [0, 2), or a (min, max) pair of them; got {value!r}."
        )
    return np.sort(ends).astype(float)


class Options(Settings):
    """A problem and how to search it, under the names of SciPy's arguments."""

    problem: Problem
    strategy: str | UserFunction
    maxiter: CountOrZero
    popsize: int
    tol: Annotated[float, Check(_as_tolerance)]
    mutation: Annotated[PyTree, Check(_as_range)]
    recombination: Annotated[float, Check(checks.number)]
    init: PyTree
    atol: Annotated[float, Check(_as_tolerance)]
    updating: str
    x0: PyTree

    def __post_init__(self) -> None:
        super().__post_init__()
        strategy, init, low, high = self.strategy, self.init, self.problem.low, self.problem.high
        if not callable(strategy) and strategy not in (names := list(STRATEGIES)):
            raise ValueError(f"strategy must be one of {names}, or a function; got {strategy!r}.")
        if not isinstance(init, str):
            points, least = checks.real_array("init", init).astype(float), self.least_members
            if points.shape[1:] != low.shape or len(points) < least or np.isnan(points).any():
                raise ValueError(
                    f"init must have a row of {len(low)} numbers for each of at least {least} "
                    f"members; got shape {points.shape}."
                )
            self._set(init=np.clip(points, low, high))
        elif init in STARTS:
            self._set(popsize=checks.integer("popsize", self.popsize))
        else:
            raise ValueError(f"init must be one of {list(STARTS)}, or an array; got {init!r}.")
        if (x0 := self.x0) is not None:
            x, space = checks.real_array("x0", x0).astype(float), self.problem.space
            x = np.full(low.shape, x.item()) if x.size == 1 else x
            if x.shape != low.shape or not ((space.low <= x) & (x <= space.high)).all():
                raise ValueError(f"x0 must be {len(low)} numbers within the bounds; got {x0!r}.")
            self._set(x0=x)

    @property
    def least_members(self) -> int:
        return 6 if self.strategy in ("rand2bin", "rand2exp") else 5


def as_costs(returned: PyTree, count: int, vectorized: bool = False) -> NDArray:
    """What `func` returned for so many points, as a vector."""
    with contextlib.suppress(TypeError):
        is_traced = isinstance(returned, jax.core.Tracer)
        costs = returned if is_traced else checks.real_array("a cost", returned, np.nan)
        if costs.size == count and costs.dtype.kind != "c":
            return costs.reshape(count).astype(float)
    # The first words are those that SciPy's users match on.
    wanted = "func(x, *args) must return a scalar value: one real number"
    if vectorized:
        wanted = f"The vectorized function must return an array of shape (S,): {count} real numbers"
    raise WrongReturn(f"{wanted}; got {returned!r}.")


def make_result(x: np.ndarray, costs: np.ndarray, excess: list[np.ndarray]) -> OptimizeResult:
    """The best member comes first, and `excess` is its own."""
    result = OptimizeResult(x=x[0].copy(), fun=costs[0], population=x, population_energies=costs)
    if excess:
        worst = np.concatenate(excess).max(initial=0)
        result.update(constr=excess, constr_violation=worst, maxcv=worst)
    return result
