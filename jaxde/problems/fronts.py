"""Multi-objective test problems, and their true Pareto fronts."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks, precision
from jaxde._base.outcome import Outcome
from jaxde._base.types import A, PyTree, Scalar, UserFunction
from jaxde._space import Real
from jaxde.problems.problem import bind


@dataclasses.dataclass(frozen=True, eq=False)
class ParetoProblem:
    """A multi-objective test problem, with its search space and its true Pareto front.

    Attributes:
        name: A label for tables.
        fun: The objective function of one point. It returns a vector, or an `Outcome` of one.
        space: The search space, as `jaxde.pareto` takes it.
        sample: A function that returns approximately a given number of points of the Pareto front.
    """

    name: str
    fun: UserFunction
    space: PyTree
    sample: Callable[[int], np.ndarray]

    def front(self, points: int = 1000) -> np.ndarray:
        """Return about `points` points of the true Pareto front, one objective vector in a row."""
        return self.sample(checks.integer("points", points, least=2))


def zdt(number: int, dimension: int | None = None) -> ParetoProblem:
    """Return one of the two-objective ZDT problems (Zitzler, Deb and Thiele 2000).

    They are nearly separable, and `number` is 1, 2, 3, 4 or 6. The Pareto front of ZDT1 is convex,
    that of ZDT2 concave, and that of ZDT3 has five disconnected pieces. ZDT4 has many local fronts,
    and ZDT6 maps few points near its front. The default `dimension` is 30, or 10 for these two.
    """
    number = checks.integer("number", number, most=6)
    if number == 5:
        raise ValueError("number must be 1, 2, 3, 4 or 6; got 5, which has binary variables.")
    default = 30 if number < 4 else 10
    dimension = checks.integer("dimension", default if dimension is None else dimension, least=2)
    low, high = np.zeros(dimension), np.ones(dimension)
    if number == 4:
        low[1:], high[1:] = -5, 5
    fun, sample = bind(_zdt, number), bind(_zdt_front, number)
    return ParetoProblem(f"ZDT{number}", fun, Real(low, high), sample)


def _zdt(number: int, x: Array) -> Array:
    first, rest = x[0], x[1:]
    if number == 4:
        g = 1 + jnp.sum(rest**2 + 20 * jnp.sin(2 * jnp.pi * rest) ** 2)
    elif number == 6:
        first = 1 - jnp.exp(-4 * first) * jnp.sin(6 * jnp.pi * first) ** 6
        g = 1 + 9 * rest.mean() ** 0.25
    else:
        g = 1 + 9 * rest.mean()
    return jnp.stack([first, _zdt_second(number, first, g)])


def _zdt_second(number: int, first: A, g: Scalar) -> A:
    xp = precision.namespace(first)
    second = g - (first**2 / g if number in (2, 6) else xp.sqrt(first * g))
    return second - first * xp.sin(10 * xp.pi * first) if number == 3 else second


def _zdt_front(number: int, points: int) -> np.ndarray:
    first = np.linspace(0.2807753188 if number == 6 else 0, 1, points)  # from its least value
    if number == 3:
        first = np.linspace(0, 1, max(100 * points, 100_000))
        second = _zdt_second(number, first, 1)
        first = first[second == np.minimum.accumulate(second)]
        first = first[np.linspace(0, len(first) - 1, points).round().astype(int)]
    return np.stack([first, _zdt_second(number, first, 1)], axis=1)


def dtlz(number: int, objectives: int = 3, dimension: int | None = None) -> ParetoProblem:
    """Return one of the scalable DTLZ problems (Deb, Thiele, Laumanns and Zitzler 2002).

    `number` is from 1 to 4. The Pareto front of DTLZ1 is the plane on which the two or more
    `objectives` sum to 0.5, and that of the others is part of the unit sphere. DTLZ1 and DTLZ3 have
    many local fronts, and DTLZ4 maps most points to one corner. The default `dimension` is
    `objectives + 4` for DTLZ1, and `objectives + 9` for the others.
    """
    number = checks.integer("number", number, most=4)
    objectives = checks.integer("objectives", objectives, least=2)
    default = objectives + (4 if number == 1 else 9)
    dimension = checks.integer("dimension", default if dimension is None else dimension, objectives)
    fun, sample = bind(_dtlz, number, objectives), bind(_dtlz_front, number, objectives)
    return ParetoProblem(f"DTLZ{number}", fun, Real(0.0, 1.0, shape=dimension), sample)


def _dtlz(number: int, objectives: int, x: Array) -> Array:
    place, off = x[: objectives - 1], x[objectives - 1 :] - 0.5
    if number in (1, 3):
        scale = 1 + 100 * jnp.sum(off**2 + 2 * jnp.sin(10 * jnp.pi * off) ** 2)
    else:
        scale = 1 + jnp.sum(off**2)
    if number == 1:
        scale, along, across = scale / 2, place, 1 - place
    else:
        place = place**100 if number == 4 else place
        # As a sine, the cosine is exactly 0 at the bound, and never below.
        along, across = jnp.sin((1 - place) * jnp.pi / 2), jnp.sin(place * jnp.pi / 2)
    one = jnp.ones(1, along.dtype)
    costs = jnp.concatenate([one, jnp.cumprod(along)]) * jnp.concatenate([across, one])
    return scale * costs[::-1]


def _dtlz_front(number: int, objectives: int, points: int) -> np.ndarray:
    """From the finest regular grid on the simplex that has no more points (Das and Dennis 1998)."""
    steps = 1
    while math.comb(steps + objectives, objectives - 1) <= points:
        steps += 1
    cuts = np.array([*itertools.combinations_with_replacement(range(steps + 1), objectives - 1)])
    grid = np.diff(cuts, axis=1, prepend=0, append=steps) / steps
    return grid / 2 if number == 1 else grid / np.linalg.norm(grid, axis=1, keepdims=True)


def constr() -> ParetoProblem:
    """Return CONSTR, a constrained problem with two objectives (Deb et al. 2002).

    It has two variables, and part of its Pareto front lies on a constraint.
    """
    return ParetoProblem("CONSTR", _constr, Real([0.1, 0.0], [1.0, 5.0]), _constr_front)


def _constr(x: Array) -> Outcome:
    limits = jnp.stack([6 - 9 * x[0] - x[1], 1 - 9 * x[0] + x[1]])
    return Outcome(jnp.stack([x[0], (1 + x[1]) / x[0]]), limits)


def _constr_front(points: int) -> np.ndarray:
    first = np.linspace(7 / 18, 1, points)
    return np.stack([first, np.maximum(7 - 9 * first, 1) / first], axis=1)


def two_circles() -> ParetoProblem:
    """Return the two-objective problem of the distances to two concentric circles, on [-10, 10].

    It has two variables, and the radii are 6 and 8 (Price et al. 2005, 4.6). The whole ring between
    the circles is Pareto optimal, and maps to the line on which the objectives sum to 2.
    """
    line = bind(np.linspace, (0.0, 2.0), (2.0, 0.0))
    return ParetoProblem("two circles", _two_circles, Real(-10.0, 10.0, shape=2), line)


def _two_circles(x: Array) -> Array:
    radius = jnp.linalg.norm(x)
    return jnp.abs(jnp.stack([radius - 6, radius - 8]))
