"""The record that describes a test problem, its shifts and rotations, and how to define one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde._base import checks, linalg
from jaxde._base.outcome import Outcome
from jaxde._base.types import PyTree, UserFunction
from jaxde._objective.wrappers import Objective, as_objective
from jaxde._space import Real


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A single-objective test problem, with its search space and its known optimum.

    `optimum` and `solution` remain correct under `with_range`, `shifted` and `rotated`.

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
        old_low, old_high = _corners(self)
        low = old_low if low is None else _as_vector("low", low, len(old_low))
        high = old_high if high is None else _as_vector("high", high, len(old_low))
        bounded = self.space.bounded if bounded is None else bounded
        space = self.space.replace(low=low, high=high, bounded=bounded)
        if bounded and not _is_within(self.solution, low, high):
            raise ValueError(
                f"low={low} and high={high} leave out the solution of {self.name}, "
                f"{self.solution}. Widen the bounds, or pass bounded=False."
            )
        stays_inside = bounded and _is_within(np.stack([low, high]), old_low, old_high)
        return dataclasses.replace(self if stays_inside else _unconfine(self), space=space)


def shifted(problem: Problem, offset: ArrayLike | None = None, *, seed: int = 0) -> Problem:
    """Return the problem with its optimum shifted, within the same bounds.

    The new objective function is `f(x - offset)`. Without `offset`, the solution moves to a random
    point in the middle 80% of each range, drawn with `seed`. If the problem has no `solution`, the
    bounds move too, so that they still contain the optimum.
    """
    low, high = _corners(problem)
    old = (low + high) / 2 if problem.solution is None else np.asarray(problem.solution, float)
    if offset is None:
        rng = np.random.default_rng(check_seed(seed))
        new = low + (high - low) * rng.uniform(0.1, 0.9, len(low))
    else:
        new = old + _as_vector("offset", offset, len(low))
    space, solution = problem.space, None if problem.solution is None else new
    if solution is None:
        space = space.replace(low=low + new - old, high=high + new - old)
    elif space.bounded and not _is_within(solution, low, high):
        raise ValueError(
            f"offset={offset!r} moves the solution of {problem.name} out of its bounds. Use a "
            "smaller offset, or shift problem.with_range(bounded=False)."
        )
    problem = _unconfine(problem)
    name, fun = f"shifted {problem.name}", _wrap(problem.fun, _move, tuple(old), tuple(new), None)
    return dataclasses.replace(problem, name=name, fun=fun, space=space, solution=solution)


def rotated(problem: Problem, matrix: ArrayLike | None = None, *, seed: int = 0) -> Problem:
    """Return the problem rotated around its solution, within the same bounds.

    The new objective function is `f(matrix @ (x - solution) + solution)`. Without `matrix`, a
    uniformly random orthogonal one is drawn with `seed`. If the problem has no `solution`, it is
    rotated around the center of its bounds, and they grow to contain the whole rotated space.
    """
    low, high = _corners(problem)
    pivot = (low + high) / 2 if problem.solution is None else np.asarray(problem.solution, float)
    square, space = (len(low), len(low)), problem.space
    if matrix is None:
        q, r = np.linalg.qr(np.random.default_rng(check_seed(seed)).standard_normal(square))
        matrix = q * np.sign(np.diag(r))  # QR's own choice of signs would bias the draw
    turn = np.asarray(matrix, float)
    if turn.shape != square:
        raise ValueError(f"matrix must have shape {square}; got {turn.shape}.")
    error = np.abs(turn.T @ turn - np.eye(len(low))).max()
    if not error <= 1e-5:  # loose enough for a matrix made in float32
        raise ValueError(
            f"matrix must be orthogonal, but matrix.T @ matrix is {error:.3g} from the identity. "
            "Take the Q of numpy.linalg.qr, or leave matrix out to get a random one."
        )
    if problem.solution is None:
        reach = np.abs(turn.T) @ (high - low) / 2
        space = space.replace(low=pivot - reach, high=pivot + reach)
    problem = _unconfine(problem)
    fun = _wrap(problem.fun, _move, tuple(pivot), tuple(pivot), turn.tobytes())
    return dataclasses.replace(problem, name=f"rotated {problem.name}", fun=fun, space=space)


def _corners(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    space = problem.space
    if not isinstance(space, Real) or len(space.shape) != 1:
        raise ValueError(
            f"problem must be on one real vector, Real(low, high, shape=D); {problem.name} is on "
            f"{space!r}. Use dataclasses.replace to change its space or its objective."
        )
    return np.full(space.shape, space.low, float), np.full(space.shape, space.high, float)


def _is_within(points: np.ndarray | None, low: np.ndarray, high: np.ndarray) -> bool:
    return points is None or bool(np.all((low <= points) & (points <= high)))


def _as_vector(name: str, value: ArrayLike, size: int) -> np.ndarray:
    vector = np.asarray(value, float)
    if vector.shape not in [(), (size,)] or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be one finite number, or {size} of them; got {value!r}.")
    return np.full(size, vector)


def _unconfine(problem: Problem) -> Problem:
    """The same problem, with an optimum that also holds outside its bounds."""
    low, high = map(tuple, _corners(problem))
    fun = _wrap(problem.fun, _penalize, low, high) if problem.confined else problem.fun
    return dataclasses.replace(problem, fun=fun, confined=False)


@functools.lru_cache(maxsize=512)  # the same constants give the same function, to compile once
def _wrap(fun: UserFunction, wrapper: UserFunction, *constants: object) -> UserFunction:
    """`wrapper(*constants, fun, x, *args)`, which is noisy or dynamic if `fun` is."""
    wrapped = functools.partial(wrapper, *constants, as_objective(fun).fun)
    return fun.replace(fun=wrapped) if isinstance(fun, Objective) else wrapped


def _penalize(low: tuple, high: tuple, fun: UserFunction, x: Array, *args: PyTree) -> PyTree:
    inside = jnp.clip(x, like(x, low), like(x, high))
    distance, out = jnp.sum(jnp.abs(x - inside)), fun(inside, *args)
    return out.replace(cost=out.cost + distance) if isinstance(out, Outcome) else out + distance


def _move(
    old: tuple, new: tuple, turn: bytes | None, fun: UserFunction, x: Array, *args: PyTree
) -> PyTree:
    step = x - like(x, new)  # by way of the difference, `new` maps to `old` with no rounding
    if turn is not None:
        step = linalg.product(like(x, np.frombuffer(turn).reshape(len(old), -1)), step)
    return fun(step + like(x, old), *args)


class Best(NamedTuple):
    """The optimum, a point that attains it, and how far above it the target is."""

    optimum: float
    at: ArrayLike | None
    tolerance: float = 1e-6


class Factory(Protocol):
    formula: UserFunction

    def __call__(self, dimension: int) -> Problem: ...


Bounds = tuple[ArrayLike, ArrayLike]
AT_ORIGIN = Best(0.0, at=0.0)
bind = functools.cache(functools.partial)  # the same parameters give the same function


def on_box(
    name: str, fun: UserFunction, size: int, box: Bounds, best: Best | None, confined: bool = False
) -> Problem:
    """A problem on a real vector. Bounds that leave out the solution only initialize."""
    low, high = (np.asarray(end, float) for end in box)
    optimum, target = (best.optimum, best.optimum + best.tolerance) if best else (None, None)
    solution = None if best is None or best.at is None else np.full(size, best.at, float)
    space = Real(low, high, shape=size, bounded=_is_within(solution, low, high))
    return Problem(name, fun, space, optimum, target, solution, confined)


def benchmark(
    name: str,
    bounds: Bounds | Callable[[int], Bounds],
    best: Best | Callable[[int], Best | None] = AT_ORIGIN,
    *,
    least: int = 1,
    most: int = checks.MOST,
    confined: bool = False,
) -> Callable[[UserFunction], Factory]:
    """Turn a formula `f(x)` into the factory `f(dimension)` of its `Problem`.

    The dimension is from `least` to `most`, and `bounds` and `best` may be functions of it.
    """

    def decorate(fun: UserFunction) -> Factory:
        def factory(dimension: int) -> Problem:
            dimension = checks.integer("dimension", dimension, least, most)
            box = bounds(dimension) if callable(bounds) else bounds
            known = best(dimension) if callable(best) else best
            return on_box(name, fun, dimension, box, known, confined)

        formula = vars(factory)["formula"] = as_objective(fun).fun
        for attribute in "__module__", "__name__", "__qualname__", "__doc__":
            setattr(factory, attribute, getattr(formula, attribute))
        formula.__qualname__ += ".formula"  # where pickle finds it
        return cast(Factory, factory)

    return decorate


def check_seed(seed: int) -> int:
    return checks.integer("seed", seed, least=0, most=2**128)


def like(x: Array, constants: ArrayLike) -> Array:
    """The constants in the float type of `x`, so that they never widen the result."""
    return jnp.asarray(constants, jnp.result_type(x, float))


def ordinals(x: Array) -> Array:
    """1, 2, ..., D."""
    return like(x, np.arange(1, len(x) + 1))
