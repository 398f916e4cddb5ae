"""The three testbeds of Storn and Price (1997)."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde._base.types import UserFunction
from jaxde._objective.wrappers import noisy
from jaxde.problems import functions
from jaxde.problems.problem import AT_ORIGIN, Best, Problem, bind, like, on_box, ordinals

_SHUBERT = -1.42513, -0.80032  # one of its minima
# For n = 1 to 6: the optima of f28, and their second coordinates.
_F28_OPTIMA = -0.4074616, -18.0586967, -227.76575, -2429.414767, -24776.5183423, -249293.018263
_F28_X2 = 1.38695228, 2.60890651, 4.70173979, 8.39400578, 14.94511228, 26.58677673


def storn_price_1997() -> dict[str, Problem]:
    """Return the test problems of Storn and Price (1997), as a dict.

    It has the 48 rows of Tables 1 to 3 in order, with keys such as "f1", "f9k4", "f11 D30", "f19
    0.5" and "f28 n3". The optima are the paper's. As in the paper, the ranges are only used for
    initialization. Many targets need float64. f30 is omitted; see docs/reference/problems.md for
    that and for the corrected misprints.
    """

    def row(name: str, fun: UserFunction, D: int, reach: float, best: Best = AT_ORIGIN) -> Problem:
        return on_box(name, fun, D, (-reach, reach), best)

    def row3(name: str, fun: UserFunction, at: ArrayLike, optimum: float = 0.0) -> Problem:
        """A row of Table 3, whose tolerance is relative."""
        return row(name, fun, np.size(at), 10, Best(optimum, at, 1e-6 * (abs(optimum) or 1)))

    t8, t16 = (Best(0.0, at=functions.chebyshev(D).solution[::-1]) for D in (9, 17))
    rastrigin, griewank = functions.rastrigin.formula, functions.griewank.formula
    katsuura, ackley = functions.katsuura.formula, functions.ackley.formula
    rows = [
        row("f1", functions.sphere.formula, 3, 5.12),
        row("f2", functions.rosenbrock.formula, 2, 2.048, Best(0.0, at=1)),
        row("f3", _step, 5, 5.12, Best(0.0, at=-5.06)),
        row("f4", _quartic, 30, 1.28, Best(15.0, at=0.0, tolerance=0)),
        dataclasses.replace(functions.foxholes(), name="f5", target=0.998005),
        row("f6", _corana, 4, 1000),
        row("f7", griewank, 10, 400),
        on_box("f8", _zimmermann, 2, (0, 100), Best(0.0, at=(7, 2))),
        row("f9k4", bind(functions.tube_error, intervals=60), 9, 100, t8),
        row("f9k8", bind(functions.tube_error, intervals=100), 17, 1000, t16),
        *(row(f"f11 D{D}", _hyper_ellipsoid, D, 1, Best(0.0, 0.0, 1e-10)) for D in (30, 100)),
        *(row(f"f12 D{D}", katsuura, D, 1000, Best(1.0, 0.0, 0.05)) for D in (10, 30)),
        *(row(f"f13 D{D}", rastrigin, D, 600, Best(0.0, 0.0, 0.9)) for D in (20, 100)),
        *(row(f"f14 D{D}", griewank, D, 600, Best(0.0, 0.0, 1e-3)) for D in (20, 100)),
        *(row(f"f15 D{D}", ackley, D, 30, Best(0.0, 0.0, 1e-3)) for D in (30, 100)),
        row3("f16", _goldstein, [3], 7.0),
        row3("f17", _shubert, _SHUBERT[:1], -12.8708855),
        row3("f18", _shubert, _SHUBERT, -186.7309088),
        *(row3(f"f19 {beta}", bind(_f19, beta=beta), _SHUBERT, -186.7309088) for beta in (0.5, 1)),
        row3("f20", _camel, [0.08984201, -0.7126564], -1.0316285),
        *(row3(f"f21 D{D}", bind(_f22, stretch=4), [1] * D) for D in (2, 3, 4)),
        *(row3(f"f22 D{D}", bind(_f22, stretch=1), [1] * D) for D in (5, 8, 10)),
        *(row3(f"f23 D{D}", bind(_f23, reach=10), [1] * D) for D in (2, 3, 4)),
        *(row3(f"f24 D{D}", bind(_f23, reach=5), [1] * D) for D in (5, 6, 7)),
        row3("f25", _double_well, [-1.0466805696], -0.3523861),
        row3("f26", _double_well, [-1.0466805696, 0], -0.3523861),
        row3("f27", _f27, [0, 0]),
        *(
            row3(f"f28 n{n}", bind(_f28, n=n), [0, x2], optimum)
            for n, optimum, x2 in zip(range(1, 7), _F28_OPTIMA, _F28_X2, strict=True)
        ),
        row3("f29", _f29, [0] * 5),
    ]
    return {one.name: one.with_range(bounded=False) for one in rows}


def _step(x: Array) -> Array:
    below, plateaus = x < -5.12, functions.step.formula
    return jnp.where(below.any(), jnp.prod(jnp.where(below, like(x, 30), 1)), plateaus(x))


@noisy
def _quartic(x: Array, key: Array) -> Array:
    bowl = jnp.sum(ordinals(x) * x**4)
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
    return jnp.sum((ordinals(x) * x) ** 2)


def _penalty(x: Array, reach: float, power: int) -> Array:
    return 100 * jnp.sum(jnp.maximum(jnp.abs(x) - reach, 0) ** power)


def _goldstein(x: Array) -> Array:
    return jnp.sum(x**6 - 15 * x**4 + 27 * x**2 + 250)


def _shubert(x: Array) -> Array:
    i = like(x, [[1, 2, 3, 4, 5]])
    return jnp.prod(jnp.sum(i * jnp.cos((i + 1) * x[:, None] + i), axis=1)) + _penalty(x, 10, 2)


def _f19(x: Array, beta: float) -> Array:
    return _shubert(x) + beta * jnp.sum((x - like(x, _SHUBERT)) ** 2)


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
