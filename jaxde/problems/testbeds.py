"""The three testbeds of Storn and Price (1997)."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde.objective import noisy
from jaxde.problems import functions
from jaxde.problems.models import chebyshev_coefficients, tube_error
from jaxde.problems.problem import AT_ORIGIN, KnownBest, Problem, bound, like, on_box, ordinals
from jaxde.types import UserFunction

# For n = 1 to 6: the optimum of f28 and its second coordinate.
_F28_BEST = [
    (-0.4074616, 1.38695228),
    (-18.0586967, 2.60890651),
    (-227.7657500, 4.70173979),
    (-2429.4147670, 8.39400578),
    (-24776.5183423, 14.94511228),
    (-249293.0182630, 26.58677673),
]
_SHUBERT_SOLUTION = (-1.42513, -0.80032)


def storn_price_1997() -> dict[str, Problem]:
    """Return the test problems of Storn and Price (1997), as a dict.

    It has the 48 rows of Tables 1 to 3 in order, with keys such as "f1", "f9k4", "f11 D30", "f19
    0.5" and "f28 n3". The optima are the paper's. As in the paper, the ranges are only used for
    initialization. Many targets need float64. f30 is omitted; see docs/reference/problems.md for
    that and for the corrected misprints.
    """
    return {row.name: row for row in [*_table_1(), *_table_2(), *_table_3()]}


def _row(
    name: str, fun: UserFunction, dimension: int, reach: float, best: KnownBest = AT_ORIGIN
) -> Problem:
    return on_box(name, fun, dimension, (-reach, reach), best, bounded=False)


def _table_1() -> list[Problem]:
    foxholes = functions.foxholes().with_range(bounded=False)
    t8, t16 = (KnownBest(0.0, at=chebyshev_coefficients(degree)) for degree in (8, 16))
    return [
        _row("f1", functions.sphere_cost, 3, 5.12),
        _row("f2", functions.rosenbrock_cost, 2, 2.048, KnownBest(0.0, at=1)),
        _row("f3", _step, 5, 5.12, KnownBest(0.0, at=-5.06)),
        _row("f4", _quartic, 30, 1.28, KnownBest(15.0, at=0.0, tolerance=0)),
        dataclasses.replace(foxholes, name="f5", target=0.998005),
        _row("f6", _corana, 4, 1000),
        _row("f7", functions.griewank_cost, 10, 400),
        on_box("f8", _zimmermann, 2, (0, 100), KnownBest(0.0, at=(7, 2)), bounded=False),
        _row("f9k4", bound(tube_error, intervals=60), 9, 100, t8),
        _row("f9k8", bound(tube_error, intervals=100), 17, 1000, t16),
    ]


def _table_2() -> list[Problem]:
    rows = [  # name, cost, dimensions, range, optimum, tolerance
        ("f11", _hyper_ellipsoid, (30, 100), 1, 0.0, 1e-10),
        ("f12", functions.katsuura_cost, (10, 30), 1000, 1.0, 0.05),
        ("f13", functions.rastrigin_cost, (20, 100), 600, 0.0, 0.9),
        ("f14", functions.griewank_cost, (20, 100), 600, 0.0, 1e-3),
        ("f15", functions.ackley_cost, (30, 100), 30, 0.0, 1e-3),
    ]
    return [
        _row(f"{name} D{dimension}", fun, dimension, reach, KnownBest(optimum, 0.0, tolerance))
        for name, fun, dimensions, reach, optimum, tolerance in rows
        for dimension in dimensions
    ]


def _table_3() -> list[Problem]:
    def row(name: str, fun: UserFunction, solution: ArrayLike, optimum: float = 0.0) -> Problem:
        best = KnownBest(optimum, at=solution, tolerance=1e-6 * (abs(optimum) or 1))
        return _row(name, fun, np.size(solution), 10, best)

    return [
        row("f16", _goldstein, [3], 7.0),
        row("f17", _shubert, _SHUBERT_SOLUTION[:1], -12.8708855),
        row("f18", _shubert, _SHUBERT_SOLUTION, -186.7309088),
        *(
            row(f"f19 {beta}", bound(_f19, beta=beta), _SHUBERT_SOLUTION, -186.7309088)
            for beta in (0.5, 1)
        ),
        row("f20", _camel, [0.08984201, -0.7126564], -1.0316285),
        *(row(f"f21 D{d}", bound(_f22, stretch=4), [1] * d) for d in (2, 3, 4)),
        *(row(f"f22 D{d}", bound(_f22, stretch=1), [1] * d) for d in (5, 8, 10)),
        *(row(f"f23 D{d}", bound(_f23, reach=10), [1] * d) for d in (2, 3, 4)),
        *(row(f"f24 D{d}", bound(_f23, reach=5), [1] * d) for d in (5, 6, 7)),
        row("f25", _double_well, [-1.0466805696], -0.3523861),
        row("f26", _double_well, [-1.0466805696, 0], -0.3523861),
        row("f27", _f27, [0, 0]),
        *(
            row(f"f28 n{n}", bound(_f28, n=n), [0, x2], optimum)
            for n, (optimum, x2) in enumerate(_F28_BEST, start=1)
        ),
        row("f29", _f29, [0] * 5),
    ]


def _step(x: Array) -> Array:
    below = x < -5.12
    return jnp.where(
        below.any(), jnp.prod(jnp.where(below, like(x, 30), 1)), functions.step_cost(x)
    )


@noisy
def _quartic(x: Array, key: Array) -> Array:
    bowl = functions.quartic_bowl(x)
    return bowl + jnp.sum(jax.random.uniform(key, x.shape, bowl.dtype))


def _corana(x: Array) -> Array:
    z = 0.2 * jnp.sign(x) * jnp.floor(jnp.abs(x / 0.2) + 0.49999)
    terms = jnp.where(jnp.abs(x - z) < 0.05, 0.15 * (z - 0.05 * jnp.sign(z)) ** 2, x**2)
    return jnp.sum(like(x, [1, 1000, 10, 100]) * terms)


def _zimmermann(x: Array) -> Array:
    x1, x2 = x
    excess = jnp.stack([(x1 - 3) ** 2 + (x2 - 2) ** 2 - 16, x1 * x2 - 14, -x1, -x2])
    return jnp.maximum(9 - x1 - x2, jnp.max(jnp.where(excess > 0, 100 * (1 + excess), 0)))


def _hyper_ellipsoid(x: Array) -> Array:
    return functions.sphere_cost(ordinals(x) * x)


def _penalty(x: Array, reach: float, power: int) -> Array:
    return 100 * jnp.sum(jnp.maximum(jnp.abs(x) - reach, 0) ** power)


def _goldstein(x: Array) -> Array:
    return jnp.sum(x**6 - 15 * x**4 + 27 * x**2 + 250)


def _shubert(x: Array) -> Array:
    i = like(x, [[1, 2, 3, 4, 5]])
    return jnp.prod(jnp.sum(i * jnp.cos((i + 1) * x[:, None] + i), axis=1)) + _penalty(x, 10, 2)


def _f19(x: Array, beta: float) -> Array:
    return _shubert(x) + beta * functions.sphere_cost(x - like(x, _SHUBERT_SOLUTION))


def _camel(x: Array) -> Array:
    x1, x2 = x
    return (4 - 2.1 * x1**2 + x1**4 / 3) * x1**2 + x1 * x2 + (4 * x2**2 - 4) * x2**2


def _rippled_chain(error: Array, ripples: Array) -> Array:
    return ripples[0] + jnp.sum(error[:-1] ** 2 * (1 + ripples[1:])) + error[-1] ** 2


def _f22(x: Array, stretch: float) -> Array:
    error = (x - 1) / stretch
    chain = _rippled_chain(error, 10 * jnp.sin(math.pi * error) ** 2)
    return math.pi / len(x) * chain + _penalty(x, 10, 4)


def _f23(x: Array, reach: float) -> Array:
    error = x - 1
    chain = _rippled_chain(error, jnp.sin(3 * math.pi * error) ** 2)
    last_ripple = (error[-1] * jnp.sin(2 * math.pi * error[-1])) ** 2
    return 0.1 * (chain + last_ripple) + _penalty(x, reach, 4)


def _double_well(x: Array) -> Array:
    return 0.25 * x[0] ** 4 - 0.5 * x[0] ** 2 + 0.1 * x[0] + 0.5 * jnp.sum(x[1:] ** 2)


def _f27(x: Array) -> Array:
    x1, x2 = x
    return 0.5 * x1**2 + jnp.sin(x1) ** 2 + x2**2


def _f28(x: Array, n: int) -> Array:
    x1, x2 = x
    square = x1**2 + x2**2
    return 10.0**n * x1**2 + x2**2 - square**2 + 10.0**-n * square**4


def _f29(x: Array) -> Array:
    return jnp.sum(ordinals(x) * x**2) ** 0.25
