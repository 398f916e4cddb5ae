"""The record that describes a test problem, what the formulas share, and shifts and rotations."""

import dataclasses
import functools
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde._base.linalg import product
from jaxde._base.outcome import Outcome
from jaxde._base.types import PyTree, UserFunction
from jaxde._space import Real

# The same parameters give the same function, so that JAX compiles it once.
bound = functools.cache(functools.partial)

Coordinates = tuple[float, ...]  # hashable, so that equal arguments find the same cached function


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A single-objective test problem, with its search space and its known optimum.

    `with_range`, `shifted` and `rotated` return variants whose `optimum` and `solution` remain
    correct.

    Attributes:
        name: A label for tables.
        fun: The objective function of one point. It returns a cost or an `Outcome`.
        space: The search space, as `jaxde.minimize` takes it.
        optimum: The minimum or best known cost (its mean, if `fun` is noisy), or None if unknown.
        target: The value to reach, at which a trial counts as a success, or None.
        solution: A point that attains `optimum`, or None.
        confined: Whether `fun` may be below `optimum`, or undefined, outside `space`. This is true
            of `step`, `schwefel`, `michalewicz`, `rana`, `keane_bump` and `cec2006`. If such a
            problem is widened, shifted or rotated, a point outside its original bounds gets the
            outcome of the nearest point inside, with the L1 distance added to the cost.
    """

    name: str
    fun: UserFunction
    space: PyTree
    optimum: float | None
    target: float | None
    solution: PyTree = None
    confined: bool = False

    def with_range(
        self,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        bounded: bool | None = None,
    ) -> "Problem":
        """Return the same problem with other bounds. Arguments that are omitted do not change.

        With `bounded=False` the range is only used for initialization, as in most experiments of
        Price et al. (2005), and need not contain the solution.
        """
        old_low, old_high = box_of(self)
        low = old_low if low is None else as_vector("low", low, len(old_low))
        high = old_high if high is None else as_vector("high", high, len(old_low))
        bounded = self.space.bounded if bounded is None else bounded
        space = self.space.replace(low=low, high=high, bounded=bounded)
        if bounded and self.solution is not None and not holds(low, high, self.solution):
            raise ValueError(
                f"low={low} and high={high} leave out the solution of {self.name}, "
                f"{self.solution}. Widen the bounds, or pass bounded=False."
            )
        stays_inside = bounded and holds(old_low, old_high, np.stack([low, high]))
        return dataclasses.replace(self if stays_inside else walled(self), space=space)


class KnownBest(NamedTuple):
    """The optimum, a point that attains it, and how far above it the target is; None if unknown."""

    optimum: float | None
    at: ArrayLike | None
    tolerance: float | None = 1e-6


AT_ORIGIN = KnownBest(0.0, at=0.0)


def on_box(
    name: str,
    fun: UserFunction,
    dimension: int,
    box: tuple[ArrayLike, ArrayLike],
    best: KnownBest = AT_ORIGIN,
    *,
    bounded: bool = True,
    confined: bool = False,
) -> Problem:
    """A problem on a real vector. It checks that `dimension` is a positive integer."""
    check_integer("dimension", dimension)
    low, high = (np.asarray(end, float) for end in box)
    space = Real(low, high, shape=int(dimension), bounded=bounded)
    optimum, at, tolerance = best
    target = None if optimum is None or tolerance is None else optimum + tolerance
    solution = None if at is None else np.full(dimension, at, float)
    return Problem(name, fun, space, optimum, target, solution, confined)


def box_of(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The low and high corner of a problem on a real vector."""
    space = problem.space
    if not isinstance(space, Real) or len(space.shape) != 1:
        raise ValueError(
            f"problem must be on one real vector, Real(low, high, shape=D); {problem.name} is on "
            f"{space!r}. Use dataclasses.replace to change its space or its objective."
        )
    return np.full(space.shape, space.low, float), np.full(space.shape, space.high, float)


def holds(low: np.ndarray, high: np.ndarray, points: np.ndarray) -> bool:
    """Whether the points are within the bounds."""
    return bool(np.all((low <= points) & (points <= high)))


def as_vector(name: str, value: ArrayLike, dimension: int) -> np.ndarray:
    """One finite number for each coordinate."""
    vector = np.asarray(value, float)
    if vector.shape not in [(), (dimension,)] or not np.isfinite(vector).all():
        raise ValueError(
            f"{name} must be one finite number, or {dimension} of them; got {value!r}."
        )
    return np.full(dimension, vector)


def wrapped(fun: UserFunction, evaluate: UserFunction) -> UserFunction:
    """`evaluate(plain, x, *args)` around the plain function; noisy or dynamic if `fun` is."""
    if dataclasses.is_dataclass(fun) and not isinstance(fun, type) and hasattr(fun, "fun"):
        return dataclasses.replace(fun, fun=functools.partial(evaluate, fun.fun))
    return functools.partial(evaluate, fun)


def walled(problem: Problem) -> Problem:
    """The same problem, with an optimum that also holds outside its bounds."""
    if not problem.confined:
        return problem
    low, high = box_of(problem)
    fun = _with_walls(problem.fun, tuple(low), tuple(high))
    return dataclasses.replace(problem, fun=fun, confined=False)


@functools.lru_cache(maxsize=256)
def _with_walls(fun: UserFunction, low: Coordinates, high: Coordinates) -> UserFunction:
    def evaluate(plain: UserFunction, x: Array, *args: PyTree) -> Array | Outcome:
        inside = jnp.clip(x, like(x, low), like(x, high))
        distance = jnp.sum(jnp.abs(x - inside))
        value = plain(inside, *args)
        if isinstance(value, Outcome):
            return value.replace(cost=value.cost + distance)
        return value + distance

    return wrapped(fun, evaluate)


def like(x: Array, constants: ArrayLike) -> Array:
    """The constants in the float type of `x`, so that they never widen the result."""
    return jnp.asarray(constants, jnp.result_type(x, float))


def ordinals(x: Array) -> Array:
    """1, 2, ..., D."""
    return like(x, np.arange(1, len(x) + 1))


def outcome(cost: Array, g: Sequence[Array] = (), h: Sequence[Array] = ()) -> Outcome:
    """An outcome whose inequalities `g` and equalities `h` are each one vector, or None."""
    inequality, equality = (jnp.hstack(kind) if kind else None for kind in (g, h))
    return Outcome(cost, inequality, equality, tolerance=1e-4)  # absolute, as published


def check_integer(name: str, value: int, least: int = 1, most: int | None = None) -> None:
    """Unlike `checks.integer`, it takes no float, has no cap and always raises ValueError."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or value < least or (most is not None and value > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {allowed}; got {value!r}.")


def shifted(problem: Problem, offset: ArrayLike | None = None, *, seed: int = 0) -> Problem:
    """Return the problem with its optimum shifted, within the same bounds.

    The new objective function is `f(x - offset)`. Without `offset`, the solution moves to a random
    point in the middle 80% of each range, drawn with `seed`. If the problem has no `solution`, the
    bounds move too, so that they still contain the optimum.
    """
    low, high = box_of(problem)
    pivot = _pivot(problem)
    if offset is None:
        check_integer("seed", seed, least=0)
        moved = low + (high - low) * np.random.default_rng(seed).uniform(0.1, 0.9, len(low))
    else:
        moved = pivot + as_vector("offset", offset, len(low))

    space = problem.space
    if problem.solution is None:
        space = space.replace(low=low + moved - pivot, high=high + moved - pivot)
    elif space.bounded and not holds(low, high, moved):
        raise ValueError(
            f"offset={offset!r} moves the solution of {problem.name} out of its bounds. Use a "
            "smaller offset, or shift problem.with_range(bounded=False)."
        )
    solution = None if problem.solution is None else moved
    changed = _transformed("shifted", problem, pivot, moved, None)
    return dataclasses.replace(changed, space=space, solution=solution)


def rotated(problem: Problem, matrix: ArrayLike | None = None, *, seed: int = 0) -> Problem:
    """Return the problem rotated around its solution, within the same bounds.

    The new objective function is `f(matrix @ (x - solution) + solution)`. Without `matrix`, a
    uniformly random orthogonal matrix is drawn with `seed`. If the problem has no `solution`, it is
    rotated around the center of its bounds, and they grow to contain the whole rotated search
    space.
    """
    low, high = box_of(problem)
    pivot = _pivot(problem)
    turn = _random_orthogonal(len(low), seed) if matrix is None else _orthogonal(matrix, len(low))
    space = problem.space
    if problem.solution is None:
        reach = np.abs(turn.T) @ (high - low) / 2
        space = space.replace(low=pivot - reach, high=pivot + reach)
    changed = _transformed("rotated", problem, pivot, pivot, turn.tobytes())
    return dataclasses.replace(changed, space=space)


def _transformed(
    how: str, problem: Problem, old: np.ndarray, new: np.ndarray, turn: bytes | None
) -> Problem:
    fun = _moved(walled(problem).fun, tuple(old), tuple(new), turn)
    return dataclasses.replace(problem, name=f"{how} {problem.name}", fun=fun, confined=False)


def _pivot(problem: Problem) -> np.ndarray:
    if problem.solution is None:
        return np.mean(box_of(problem), axis=0)
    return np.asarray(problem.solution, float)


def _random_orthogonal(dimension: int, seed: int) -> np.ndarray:
    check_integer("seed", seed, least=0)
    q, r = np.linalg.qr(np.random.default_rng(seed).standard_normal((dimension, dimension)))
    return q * np.sign(np.diag(r))  # QR's own choice of signs would bias the draw


def _orthogonal(matrix: ArrayLike, dimension: int) -> np.ndarray:
    turn = np.asarray(matrix, float)
    if turn.shape != (dimension, dimension):
        raise ValueError(f"matrix must have shape {(dimension, dimension)}; got {turn.shape}.")
    error = np.abs(turn.T @ turn - np.eye(dimension)).max()
    if not error <= 1e-5:  # loose enough for a matrix made in float32
        raise ValueError(
            f"matrix must be orthogonal, but matrix.T @ matrix is {error:.3g} from the identity. "
            "Take the Q of numpy.linalg.qr, or leave matrix out to get a random one."
        )
    return turn


@functools.lru_cache(maxsize=256)
def _moved(
    fun: UserFunction, old: Coordinates, new: Coordinates, turn: bytes | None
) -> UserFunction:
    """`fun`, with its point `old` moved to `new` and turned there."""

    def evaluate(plain: UserFunction, x: Array, *args: PyTree) -> Array | Outcome:
        # Going by way of the difference maps `new` to `old` with no rounding.
        step = x - like(x, new)
        if turn is not None:
            step = product(like(x, np.frombuffer(turn).reshape(len(old), -1)), step)
        return plain(step + like(x, old), *args)

    return wrapped(fun, evaluate)
