"""Benchmark functions, and the three testbeds of Storn and Price (1997) that are made of them.

The functions follow Price, Storn and Lampinen (2005), who give the bounds, and in Tables A.2 and
A.3 the constants of the second ICEO contest.
`step`, `quartic` and `foxholes` are Feoktistov's (2006).
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde._base.types import UserFunction
from jaxde._objective.wrappers import noisy
from jaxde.problems.models import chebyshev_coefficients, tube_error
from jaxde.problems.problem import (
    AT_ORIGIN,
    KnownBest,
    Problem,
    bound,
    check_integer,
    like,
    on_box,
    ordinals,
)


def sphere_cost(x: Array) -> Array:
    return jnp.sum(x**2)


def sphere(dimension: int) -> Problem:
    r"""Return the sphere function, which is unimodal and separable.

    .. math::

        f(x) = \sum_j x_j^2

    The bounds are [-100, 100]; Feoktistov uses [-5.12, 5.12]. The minimum is 0, at the origin.
    """
    return on_box("sphere", sphere_cost, dimension, (-100, 100))


def hyper_ellipsoid_cost(x: Array) -> Array:
    return jnp.sum(like(x, 2.0 ** np.arange(len(x))) * x**2)


def hyper_ellipsoid(dimension: int) -> Problem:
    r"""Return the hyper-ellipsoid function, which is separable and ill-conditioned.

    .. math::

        f(x) = \sum_j 2^{j-1} x_j^2

    The bounds are [-100, 100]. The minimum is 0, at the origin. Above 110 dimensions it needs
    float64.
    """
    return on_box("hyper-ellipsoid", hyper_ellipsoid_cost, dimension, (-100, 100))


def rosenbrock_cost(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def rosenbrock(dimension: int) -> Problem:
    r"""Return the Rosenbrock function, which has a narrow, curved valley.

    .. math::

        f(x) = \sum_{j=1}^{D-1} (100 (x_{j+1} - x_j^2)^2 + (x_j - 1)^2)

    D is at least 2. The bounds are [-30, 30]; Feoktistov uses [-2.048, 2.048]. The minimum is 0, at
    (1, ..., 1).
    """
    check_integer("dimension", dimension, least=2)
    return on_box("Rosenbrock", rosenbrock_cost, dimension, (-30, 30), KnownBest(0.0, at=1))


def ridge_cost(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def ridge(dimension: int) -> Problem:
    r"""Return Schwefel's ridge function, or rotated ellipsoid, which is unimodal and not separable.

    .. math::

        f(x) = \sum_j (x_1 + \dots + x_j)^2

    The bounds are [-100, 100]; Feoktistov uses [-65.536, 65.536]. The minimum is 0, at the origin.
    """
    return on_box("ridge", ridge_cost, dimension, (-100, 100))


def neumaier_cost(x: Array) -> Array:
    return jnp.sum((x - 1) ** 2) - jnp.sum(x[1:] * x[:-1])


def neumaier(dimension: int) -> Problem:
    r"""Return Neumaier's third function, a quadratic that is not separable.

    .. math::

        f(x) = \sum_{j=1}^D (x_j - 1)^2 - \sum_{j=2}^D x_j x_{j-1}

    D is at least 2. The bounds are `[-D**2, D**2]`. The minimum is `-D (D + 4) (D - 1) / 6`.
    """
    check_integer("dimension", dimension, least=2)
    j = np.arange(1, dimension + 1)
    best = KnownBest(-dimension * (dimension + 4) * (dimension - 1) / 6, at=j * (dimension + 1 - j))
    return on_box("Neumaier 3", neumaier_cost, dimension, (-(dimension**2), dimension**2), best)


def step_cost(x: Array) -> Array:
    return jnp.sum(jnp.floor(x) + 6)


def step(dimension: int) -> Problem:
    r"""Return De Jong's step function, which consists of flat plateaus.

    .. math::

        f(x) = \sum_j (\lfloor x_j \rfloor + 6)

    The bounds are [-5.12, 5.12]. The constant makes the minimum 0, where every coordinate is below
    -5.
    """
    best = KnownBest(0.0, at=-5.06)
    return on_box("step", step_cost, dimension, (-5.12, 5.12), best, confined=True)


def quartic_bowl(x: Array) -> Array:
    return jnp.sum(ordinals(x) * x**4)


@noisy
def quartic_cost(x: Array, key: Array) -> Array:
    bowl = quartic_bowl(x)
    return bowl + len(x) ** 0.5 * jax.random.normal(key, dtype=bowl.dtype)  # a sum of D normals


def quartic(dimension: int) -> Problem:
    r"""Return De Jong's quartic function, which is noisy.

    With an independent standard normal N for each term,

    .. math::

        f(x) = \sum_j (j x_j^4 + N_j)

    The bounds are [-1.28, 1.28]. `optimum` and `target` are both 0, the mean cost at the origin, so
    a lucky evaluation can reach them.
    """
    best = KnownBest(0.0, at=0.0, tolerance=0)
    return on_box("quartic", quartic_cost, dimension, (-1.28, 1.28), best)


def _versine(angle: Array) -> Array:
    """1 - cos(angle), without the cancellation that would hide a cost of 1e-6 in float32."""
    return 2 * jnp.sin(angle / 2) ** 2


def ackley_cost(x: Array) -> Array:
    funnel = jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    ripples = jnp.expm1(-jnp.mean(_versine(2 * math.pi * x)))
    return -20 * funnel - math.e * ripples


def ackley(dimension: int) -> Problem:
    r"""Return the Ackley function, a funnel covered in local minima.

    .. math::

        f(x) = 20 + e - 20 \exp(-0.2 \sqrt{\sum_j x_j^2 / D}) - \exp(\sum_j \cos(2 \pi x_j) / D)

    The bounds are [-30, 30]; Feoktistov uses [-32.768, 32.768]. The minimum is 0, at the origin.
    """
    return on_box("Ackley", ackley_cost, dimension, (-30, 30))


def griewank_cost(x: Array) -> Array:
    return jnp.sum(x**2) / 4000 + (1 - jnp.prod(jnp.cos(x / jnp.sqrt(ordinals(x)))))


def griewank(dimension: int) -> Problem:
    r"""Return the Griewank function, which is multimodal and not separable.

    .. math::

        f(x) = 1 + \sum_j x_j^2 / 4000 - \prod_j \cos(x_j / \sqrt{j})

    The bounds are [-600, 600]. The minimum is 0, at the origin.
    """
    return on_box("Griewank", griewank_cost, dimension, (-600, 600))


def rastrigin_cost(x: Array) -> Array:
    return jnp.sum(x**2 + 10 * _versine(2 * math.pi * x))


def rastrigin(dimension: int) -> Problem:
    r"""Return the Rastrigin function, which is separable and has a regular grid of local minima.

    .. math::

        f(x) = \sum_j (x_j^2 - 10 \cos(2 \pi x_j) + 10)

    The bounds are [-5.12, 5.12]. The minimum is 0, at the origin.
    """
    return on_box("Rastrigin", rastrigin_cost, dimension, (-5.12, 5.12))


def salomon_cost(x: Array) -> Array:
    radius = jnp.linalg.norm(x)
    return _versine(2 * math.pi * radius) + 0.1 * radius


def salomon(dimension: int) -> Problem:
    r"""Return the Salomon function, whose local minima are concentric spheres.

    With r the Euclidean norm of x,

    .. math::

        f(x) = 1 - \cos(2 \pi r) + 0.1 r

    The bounds are [-100, 100]. The minimum is 0, at the origin.
    """
    return on_box("Salomon", salomon_cost, dimension, (-100, 100))


def whitley_cost(x: Array) -> Array:
    y = 100 * (x[None, :] - x[:, None] ** 2) ** 2 + (1 - x[:, None]) ** 2
    return jnp.sum(y**2 / 4000 + _versine(y))


def whitley(dimension: int) -> Problem:
    r"""Return the Whitley function, which composes Griewank's function with Rosenbrock's.

    .. math::

        f(x) = \sum_j \sum_k (y_{jk}^2 / 4000 - \cos y_{jk} + 1)

        y_{jk} = 100 (x_k - x_j^2)^2 + (1 - x_j)^2

    The bounds are [-100, 100]. The minimum is 0, at (1, ..., 1).
    """
    return on_box("Whitley", whitley_cost, dimension, (-100, 100), KnownBest(0.0, at=1))


def katsuura_cost(x: Array) -> Array:
    scales = like(x, 2.0 ** np.arange(33))[None, :]
    scaled = x[:, None] * scales
    roughness = jnp.sum(jnp.abs(scaled - jnp.round(scaled)) / scales, axis=1)
    return jnp.prod(1 + ordinals(x) * roughness)


def katsuura(dimension: int) -> Problem:
    r"""Return the Katsuura function, which is rugged at every scale.

    .. math::

        f(x) = \prod_j (1 + j \sum_{k=0}^{32} |2^k x_j - \text{round}(2^k x_j)| / 2^k)

    The bounds are [-1000, 1000]. The minimum is 1, at every vector of integers, and the target is
    0.05 above it. Use float64, since the function depends on digits that float32 lacks.
    """
    best = KnownBest(1.0, at=0.0, tolerance=0.05)
    return on_box("Katsuura", katsuura_cost, dimension, (-1000, 1000), best)


def foxholes_cost(x: Array) -> Array:
    grid = like(x, [-32, -16, 0, 16, 32])
    walls = ((x[0] - grid[None, :]) ** 6 + (x[1] - grid[:, None]) ** 6).ravel()
    return 1 / (0.002 + jnp.sum(1 / (ordinals(walls) + walls)))


def foxholes() -> Problem:
    """Return De Jong's fifth function, a flat plane with 25 narrow basins.

    It has two variables, with bounds [-65.536, 65.536]. The minimum is 0.998004, near (-32, -32).
    """
    best = KnownBest(0.998003837794, at=-31.97833)
    return on_box("foxholes", foxholes_cost, 2, (-65.536, 65.536), best)


def schwefel_cost(x: Array) -> Array:
    return -jnp.mean(x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def schwefel(dimension: int) -> Problem:
    r"""Return the Schwefel function, which is multimodal with its global minimum near a corner.

    .. math::

        f(x) = -\frac{1}{D} \sum_j x_j \sin \sqrt{|x_j|}

    The bounds are [-500, 500]. The minimum is -418.982887 for any D, where every coordinate is
    420.968746. The target is 0.01 above it.
    """
    best = KnownBest(-418.9828872724337, at=420.968746, tolerance=0.01)
    return on_box("Schwefel", schwefel_cost, dimension, (-500, 500), best, confined=True)


def rana_cost(x: Array) -> Array:
    following = jnp.roll(x, -1) + 1
    p, q = jnp.sqrt(jnp.abs(following - x)), jnp.sqrt(jnp.abs(following + x))
    return jnp.mean(x * jnp.sin(p) * jnp.cos(q) + following * jnp.cos(p) * jnp.sin(q))


def rana(dimension: int) -> Problem:
    """Return the Rana function, which is multimodal with its global minimum in a corner.

    It is averaged over the cyclic pairs of adjacent coordinates, and D is at least 2. The bounds
    are [-512, 512]. The minimum is -511.707728, where every coordinate is -512. The target is 0.01
    above it.
    """
    check_integer("dimension", dimension, least=2)
    best = KnownBest(-511.7077276319219, at=-512, tolerance=0.01)
    return on_box("Rana", rana_cost, dimension, (-512, 512), best, confined=True)


# fmt: off
_WEIGHTS = np.array([
    0.806, 0.517, 0.100, 0.908, 0.965, 0.669, 0.524, 0.902, 0.531, 0.876,
    0.462, 0.491, 0.463, 0.714, 0.352, 0.869, 0.813, 0.811, 0.828, 0.964,
    0.789, 0.360, 0.369, 0.992, 0.332, 0.817, 0.632, 0.883, 0.608, 0.326,
])
_CENTRES = np.array([
    [9.681, 0.667, 4.783, 9.095, 3.517, 9.325, 6.544, 0.211, 5.122, 2.020],
    [9.400, 2.041, 3.788, 7.931, 2.882, 2.672, 3.568, 1.284, 7.033, 7.374],
    [8.025, 9.152, 5.114, 7.621, 4.564, 4.711, 2.996, 6.126, 0.734, 4.982],
    [2.196, 0.415, 5.649, 6.979, 9.510, 9.166, 6.304, 6.054, 9.377, 1.426],
    [8.074, 8.777, 3.467, 1.863, 6.708, 6.349, 4.534, 0.276, 7.633, 1.567],
    [7.650, 5.658, 0.720, 2.764, 3.278, 5.283, 7.474, 6.274, 1.409, 8.208],
    [1.256, 3.605, 8.623, 6.905, 4.584, 8.133, 6.071, 6.888, 4.187, 5.448],
    [8.314, 2.261, 4.224, 1.781, 4.124, 0.932, 8.129, 8.658, 1.208, 5.762],
    [0.226, 8.858, 1.420, 0.945, 1.622, 4.698, 6.228, 9.096, 0.972, 7.637],
    [7.305, 2.228, 1.242, 5.928, 9.133, 1.826, 4.060, 5.204, 8.713, 8.247],
    [0.652, 7.027, 0.508, 4.876, 8.807, 4.632, 5.808, 6.937, 3.291, 7.016],
    [2.699, 3.516, 5.874, 4.119, 4.461, 7.496, 8.817, 0.690, 6.593, 9.789],
    [8.327, 3.897, 2.017, 9.570, 9.825, 1.150, 1.395, 3.885, 6.354, 0.109],
    [2.132, 7.006, 7.136, 2.641, 1.882, 5.943, 7.273, 7.691, 2.880, 0.564],
    [4.707, 5.579, 4.080, 0.581, 9.698, 8.542, 8.077, 8.515, 9.231, 4.670],
    [8.304, 7.559, 8.567, 0.322, 7.128, 8.392, 1.472, 8.524, 2.277, 7.826],
    [8.632, 4.409, 4.832, 5.768, 7.050, 6.715, 1.711, 4.323, 4.405, 4.591],
    [4.887, 9.112, 0.170, 8.967, 9.693, 9.867, 7.508, 7.770, 8.382, 6.740],
    [2.440, 6.686, 4.299, 1.007, 7.008, 1.427, 9.398, 8.480, 9.950, 1.675],
    [6.306, 8.583, 6.084, 1.138, 4.350, 3.134, 7.853, 6.061, 7.457, 2.258],
    [0.652, 2.343, 1.370, 0.821, 1.310, 1.063, 0.689, 8.819, 8.833, 9.070],
    [5.558, 1.272, 5.756, 9.857, 2.279, 2.764, 1.284, 1.677, 1.244, 1.234],
    [3.352, 7.549, 9.817, 9.437, 8.687, 4.167, 2.570, 6.540, 0.228, 0.027],
    [8.798, 0.880, 2.370, 0.168, 1.701, 3.680, 1.231, 2.390, 2.499, 0.064],
    [1.460, 8.057, 1.336, 7.217, 7.914, 3.615, 9.981, 9.198, 5.292, 1.224],
    [0.432, 8.645, 8.774, 0.249, 8.081, 7.461, 4.416, 0.652, 4.002, 4.644],
    [0.679, 2.800, 5.523, 3.049, 2.968, 7.225, 6.730, 4.199, 9.614, 9.229],
    [4.263, 1.074, 7.286, 5.599, 8.291, 5.200, 9.214, 8.272, 4.398, 4.506],
    [9.496, 4.830, 3.150, 8.270, 5.079, 1.231, 5.731, 9.494, 1.883, 9.732],
    [4.138, 2.562, 2.532, 9.661, 5.611, 5.500, 6.886, 2.341, 9.699, 6.500],
])
_SHEKEL_BEST = {
    5: (-10.405617238992, [8.0249149, 9.1517258, 5.1139278, 7.620861, 4.5640884]),
    10: (-10.208792792154, [8.0249668, 9.1519284, 5.113991, 7.6209592, 4.564022,
                            4.7110051, 2.9960306, 6.125993, 0.7340577, 4.9819994]),
}
# fmt: on
_LANGERMAN_BEST = {
    5: (-0.964999919793, [8.0739999, 8.7770009, 3.4670037, 1.8630131, 6.7079951]),
    10: (-0.965, _CENTRES[4].tolist()),
}
_ODD_SQUARE_CENTRE = np.tile([1, 1.3, 0.8, -0.4, -1.3, 1.6, -0.2, -0.6, 0.5, 1.4], 2)


def _squared_distances(x: Array, count: int) -> Array:
    return jnp.sum((x[None, :] - like(x, _CENTRES[:count, : len(x)])) ** 2, axis=1)


def langerman_cost(x: Array) -> Array:
    s = _squared_distances(x, 5)
    return -jnp.sum(like(x, _WEIGHTS[:5]) * jnp.exp(-s / math.pi) * jnp.cos(math.pi * s))


def langerman(dimension: int) -> Problem:
    """Return the modified Langerman function, which has five rippled basins.

    D is at most 10, and the bounds are [0, 10]. The minimum is given only for D = 5 and D = 10,
    where it is -0.965. The target is 1e-3 above it.
    """
    check_integer("dimension", dimension, most=10)
    optimum, solution = _LANGERMAN_BEST.get(dimension, (None, None))
    best = KnownBest(optimum, at=solution, tolerance=1e-3)
    return on_box("Langerman", langerman_cost, dimension, (0, 10), best)


def shekel_cost(x: Array) -> Array:
    return -jnp.sum(1 / (_squared_distances(x, 30) + like(x, _WEIGHTS)))


def shekel(dimension: int) -> Problem:
    r"""Return Shekel's foxholes function, which has 30 narrow basins at irregular positions.

    With the tabulated centers a and constants c,

    .. math::

        f(x) = -\sum_{k=1}^{30} \frac{1}{\|x - a_k\|^2 + c_k}

    D is at most 10, and the bounds are [0, 10]. The minimum is given only for D = 5, where it is
    -10.405617, and for D = 10, where it is -10.208793. The target is 0.01 above it.
    """
    check_integer("dimension", dimension, most=10)
    optimum, solution = _SHEKEL_BEST.get(dimension, (None, None))
    best = KnownBest(optimum, at=solution, tolerance=0.01)
    return on_box("Shekel", shekel_cost, dimension, (0, 10), best)


def odd_square_cost(x: Array) -> Array:
    squares = (x - like(x, _ODD_SQUARE_CENTRE[: len(x)])) ** 2
    d = len(x) * jnp.max(squares)
    ripples = jnp.exp(-d / (2 * math.pi)) * jnp.cos(math.pi * d)
    return -ripples * (1 + 0.2 * jnp.sum(squares) / (d + 0.01))


def odd_square(dimension: int) -> Problem:
    """Return the odd square function, whose local minima form concentric cubes.

    D is at most 20, and the bounds are [-5 pi, 5 pi]. The minimum is -1.143833, at the corners of a
    small cube around the center. The target is 0.01 above it.
    """
    check_integer("dimension", dimension, most=20)
    corner = _ODD_SQUARE_CENTRE[:dimension] + math.sqrt(0.04380099 / dimension)
    best = KnownBest(-1.143832531235, at=corner, tolerance=0.01)
    return on_box("odd square", odd_square_cost, dimension, (-5 * math.pi, 5 * math.pi), best)


def _turn_pairs(dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """y = own * x + other * x[partner] turns each pair by 30 degrees; an odd last one stays."""
    j = np.arange(dimension)
    partner = np.minimum(j ^ 1, dimension - 1)
    return np.where(partner == j, 1, math.sqrt(3) / 2), (j - partner) / 2, partner


def michalewicz_cost(x: Array) -> Array:
    own, other, partner = _turn_pairs(len(x))
    y = like(x, own) * x + like(x, other) * x[partner]
    return -jnp.sum(jnp.sin(y) * jnp.sin(ordinals(x) * y**2 / math.pi) ** 20)


def _michalewicz_trough(j: int) -> tuple[float, float]:
    """The least value of the j-th term, and the y that gives it."""
    # The deepest trough is next to y = pi / 2, where the phase is j / 4 half-turns.
    phases = np.maximum(j // 4 + np.array([-0.5, 0.5, 1.5]), 0.5)
    crests = math.pi * np.sqrt(phases / j)
    y, reach = crests[np.argmax(np.sin(crests))], 0.5 / j
    for _ in range(5):
        grid = y + np.linspace(-reach, reach, 101)
        values = -np.sin(grid) * np.sin(j * grid**2 / math.pi) ** 20
        y, reach = grid[np.argmin(values)], reach / 50
    return float(values.min()), float(y)


def michalewicz(dimension: int) -> Problem:
    r"""Return the epistatic Michalewicz function, which has narrow valleys between flat regions.

    With y equal to x with each pair of coordinates rotated by 30 degrees,

    .. math::

        f(x) = -\sum_j \sin(y_j) \sin^{20}(j y_j^2 / \pi)

    The bounds are [0, pi]. The minimum is computed for any D; it is -4.687658 for D = 5 and
    -9.660152 for D = 10. The target is 1e-3 above it.
    """
    check_integer("dimension", dimension)
    values, y = np.transpose([_michalewicz_trough(j + 1) for j in range(dimension)])
    own, other, partner = _turn_pairs(dimension)
    best = KnownBest(float(values.sum()), at=own * y - other * y[partner], tolerance=1e-3)
    return on_box("Michalewicz", michalewicz_cost, dimension, (0, math.pi), best, confined=True)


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
    holes = foxholes().with_range(bounded=False)
    t8, t16 = (KnownBest(0.0, at=chebyshev_coefficients(degree)) for degree in (8, 16))
    return [
        _row("f1", sphere_cost, 3, 5.12),
        _row("f2", rosenbrock_cost, 2, 2.048, KnownBest(0.0, at=1)),
        _row("f3", _step, 5, 5.12, KnownBest(0.0, at=-5.06)),
        _row("f4", _quartic, 30, 1.28, KnownBest(15.0, at=0.0, tolerance=0)),
        dataclasses.replace(holes, name="f5", target=0.998005),
        _row("f6", _corana, 4, 1000),
        _row("f7", griewank_cost, 10, 400),
        on_box("f8", _zimmermann, 2, (0, 100), KnownBest(0.0, at=(7, 2)), bounded=False),
        _row("f9k4", bound(tube_error, intervals=60), 9, 100, t8),
        _row("f9k8", bound(tube_error, intervals=100), 17, 1000, t16),
    ]


def _table_2() -> list[Problem]:
    rows = [  # name, cost, dimensions, range, optimum, tolerance
        ("f11", _hyper_ellipsoid, (30, 100), 1, 0.0, 1e-10),
        ("f12", katsuura_cost, (10, 30), 1000, 1.0, 0.05),
        ("f13", rastrigin_cost, (20, 100), 600, 0.0, 0.9),
        ("f14", griewank_cost, (20, 100), 600, 0.0, 1e-3),
        ("f15", ackley_cost, (30, 100), 30, 0.0, 1e-3),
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
    return jnp.where(below.any(), jnp.prod(jnp.where(below, like(x, 30), 1)), step_cost(x))


@noisy
def _quartic(x: Array, key: Array) -> Array:
    bowl = quartic_bowl(x)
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
    return sphere_cost(ordinals(x) * x)


def _penalty(x: Array, reach: float, power: int) -> Array:
    return 100 * jnp.sum(jnp.maximum(jnp.abs(x) - reach, 0) ** power)


def _goldstein(x: Array) -> Array:
    return jnp.sum(x**6 - 15 * x**4 + 27 * x**2 + 250)


def _shubert(x: Array) -> Array:
    i = like(x, [[1, 2, 3, 4, 5]])
    return jnp.prod(jnp.sum(i * jnp.cos((i + 1) * x[:, None] + i), axis=1)) + _penalty(x, 10, 2)


def _f19(x: Array, beta: float) -> Array:
    return _shubert(x) + beta * sphere_cost(x - like(x, _SHUBERT_SOLUTION))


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
