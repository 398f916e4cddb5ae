"""The benchmark functions of Price, Storn and Lampinen (2005) and Feoktistov (2006).

`benchmark` turns each formula `f(x)` into the public `f(dimension)`, which returns a `Problem`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxde._base.linalg import product
from jaxde._objective.wrappers import noisy
from jaxde.problems.problem import Best, Problem, benchmark, like, on_box, ordinals


@benchmark("sphere", (-100, 100))
def sphere(x: Array) -> Array:
    r"""Return the sphere function on [-100, 100], which is unimodal and separable.

    .. math:: f(x) = \sum_j x_j^2
    """
    return jnp.sum(x**2)


@benchmark("hyper-ellipsoid", (-100, 100))
def hyper_ellipsoid(x: Array) -> Array:
    r"""Return the hyper-ellipsoid function on [-100, 100], which is separable and ill-conditioned.

    .. math:: f(x) = \sum_j 2^{j-1} x_j^2

    Above 110 dimensions it needs float64.
    """
    return jnp.sum(like(x, 2.0 ** np.arange(len(x))) * x**2)


@benchmark("Rosenbrock", (-30, 30), Best(0.0, at=1), least=2)
def rosenbrock(x: Array) -> Array:
    r"""Return the Rosenbrock function on [-30, 30], which has a narrow, curved valley.

    .. math:: f(x) = \sum_{j=1}^{D-1} (100 (x_{j+1} - x_j^2)^2 + (x_j - 1)^2)

    D is at least 2. The minimum is 0, at (1, ..., 1).
    """
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


@benchmark("ridge", (-100, 100))
def ridge(x: Array) -> Array:
    r"""Return Schwefel's ridge, or rotated ellipsoid, on [-100, 100]: unimodal and not separable.

    .. math:: f(x) = \sum_j (x_1 + \dots + x_j)^2
    """
    return jnp.sum(jnp.cumsum(x) ** 2)


def _neumaier_best(D: int) -> Best:
    return Best(-D * (D + 4) * (D - 1) / 6, at=[j * (D + 1 - j) for j in range(1, D + 1)])


@benchmark("Neumaier 3", lambda D: (-(D**2), D**2), _neumaier_best, least=2)
def neumaier(x: Array) -> Array:
    r"""Return Neumaier's third function on `[-D**2, D**2]`, a quadratic that is not separable.

    .. math:: f(x) = \sum_{j=1}^D (x_j - 1)^2 - \sum_{j=2}^D x_j x_{j-1}

    D is at least 2. The minimum is `-D (D + 4) (D - 1) / 6`.
    """
    return jnp.sum((x - 1) ** 2) - jnp.sum(x[1:] * x[:-1])


@benchmark("step", (-5.12, 5.12), Best(0.0, at=-5.06), confined=True)
def step(x: Array) -> Array:
    r"""Return De Jong's step function on [-5.12, 5.12], which consists of flat plateaus.

    .. math:: f(x) = \sum_j (\lfloor x_j \rfloor + 6)

    The constant makes the minimum 0, where every coordinate is below -5.
    """
    return jnp.sum(jnp.floor(x) + 6)


@benchmark("quartic", (-1.28, 1.28), Best(0.0, at=0.0, tolerance=0))
@noisy
def quartic(x: Array, key: Array) -> Array:
    r"""Return De Jong's quartic function on [-1.28, 1.28], which is noisy.

    .. math:: f(x) = \sum_j (j x_j^4 + N_j)

    Each N is an independent standard normal. `optimum` and `target` are both 0, the mean cost at
    the origin, so a lucky evaluation can reach them.
    """
    bowl = jnp.sum(ordinals(x) * x**4)
    return bowl + len(x) ** 0.5 * jax.random.normal(key, dtype=bowl.dtype)  # a sum of D normals


def _versine(angle: Array) -> Array:
    """1 - cos(angle), without the cancellation that would hide a cost of 1e-6 in float32."""
    return 2 * jnp.sin(angle / 2) ** 2


@benchmark("Ackley", (-30, 30))
def ackley(x: Array) -> Array:
    r"""Return the Ackley function on [-30, 30], a funnel covered in local minima.

    .. math:: f(x) = 20 + e - 20 \exp(-0.2 \sqrt{\sum_j x_j^2 / D}) - \exp(\sum_j \cos(2\pi x_j)/D)
    """
    funnel = jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    ripples = jnp.expm1(-jnp.mean(_versine(2 * math.pi * x)))
    return -20 * funnel - math.e * ripples


@benchmark("Griewank", (-600, 600))
def griewank(x: Array) -> Array:
    r"""Return the Griewank function on [-600, 600], which is multimodal and not separable.

    .. math:: f(x) = 1 + \sum_j x_j^2 / 4000 - \prod_j \cos(x_j / \sqrt{j})
    """
    return jnp.sum(x**2) / 4000 + (1 - jnp.prod(jnp.cos(x / jnp.sqrt(ordinals(x)))))


@benchmark("Rastrigin", (-5.12, 5.12))
def rastrigin(x: Array) -> Array:
    r"""Return the Rastrigin function on [-5.12, 5.12]: separable, with a regular grid of minima.

    .. math:: f(x) = \sum_j (x_j^2 - 10 \cos(2 \pi x_j) + 10)
    """
    return jnp.sum(x**2 + 10 * _versine(2 * math.pi * x))


@benchmark("Salomon", (-100, 100))
def salomon(x: Array) -> Array:
    r"""Return the Salomon function on [-100, 100], whose local minima are concentric spheres.

    .. math:: f(x) = 1 - \cos(2 \pi \|x\|_2) + 0.1 \|x\|_2
    """
    radius = jnp.linalg.norm(x)
    return _versine(2 * math.pi * radius) + 0.1 * radius


@benchmark("Whitley", (-100, 100), Best(0.0, at=1))
def whitley(x: Array) -> Array:
    r"""Return the Whitley function on [-100, 100], which composes Griewank's with Rosenbrock's.

    .. math:: f(x) = \sum_j \sum_k (y_{jk}^2 / 4000 - \cos y_{jk} + 1)

    Here :math:`y_{jk} = 100 (x_k - x_j^2)^2 + (1 - x_j)^2`. The minimum is 0, at (1, ..., 1).
    """
    y = 100 * (x[None, :] - x[:, None] ** 2) ** 2 + (1 - x[:, None]) ** 2
    return jnp.sum(y**2 / 4000 + _versine(y))


@benchmark("Katsuura", (-1000, 1000), Best(1.0, at=0.0, tolerance=0.05))
def katsuura(x: Array) -> Array:
    r"""Return the Katsuura function on [-1000, 1000], which is rugged at every scale.

    .. math:: f(x) = \prod_j (1 + j \sum_{k=0}^{32} |2^k x_j - \text{round}(2^k x_j)| / 2^k)

    The minimum is 1, at every vector of integers, and the target is 0.05 above it. Use float64,
    since the function depends on digits that float32 lacks.
    """
    scales = like(x, 2.0 ** np.arange(33))[None, :]
    scaled = x[:, None] * scales
    roughness = jnp.sum(jnp.abs(scaled - jnp.round(scaled)) / scales, axis=1)
    return jnp.prod(1 + ordinals(x) * roughness)


def _foxholes(x: Array) -> Array:
    grid = like(x, [-32, -16, 0, 16, 32])
    walls = ((x[0] - grid[None, :]) ** 6 + (x[1] - grid[:, None]) ** 6).ravel()
    return 1 / (0.002 + jnp.sum(1 / (ordinals(walls) + walls)))


def foxholes() -> Problem:
    """Return De Jong's fifth function on [-65.536, 65.536], a flat plane with 25 narrow basins.

    It has two variables. The minimum is 0.998004, near (-32, -32).
    """
    return on_box("foxholes", _foxholes, 2, (-65.536, 65.536), Best(0.998003837794, at=-31.97833))


@benchmark("Schwefel", (-500, 500), Best(-418.9828872724337, 420.968746, 0.01), confined=True)
def schwefel(x: Array) -> Array:
    r"""Return the Schwefel function on [-500, 500]: multimodal, with its minimum near a corner.

    .. math:: f(x) = -\frac{1}{D} \sum_j x_j \sin \sqrt{|x_j|}

    The minimum is -418.982887, where every coordinate is 420.968746. The target is 0.01 above it.
    """
    return -jnp.mean(x * jnp.sin(jnp.sqrt(jnp.abs(x))))


@benchmark("Rana", (-512, 512), Best(-511.7077276319219, -512, 0.01), least=2, confined=True)
def rana(x: Array) -> Array:
    """Return the Rana function on [-512, 512], which is multimodal with its minimum in a corner.

    It is averaged over the cyclic pairs of adjacent coordinates, and D is at least 2. The minimum
    is -511.707728, where every coordinate is -512. The target is 0.01 above it.
    """
    following = jnp.roll(x, -1) + 1
    p, q = jnp.sqrt(jnp.abs(following - x)), jnp.sqrt(jnp.abs(following + x))
    return jnp.mean(x * jnp.sin(p) * jnp.cos(q) + following * jnp.cos(p) * jnp.sin(q))


# Tables A.1 to A.3 of Price et al.: clusters, and the constants of the second ICEO contest.
# fmt: off
_CLUSTER_ENERGIES = dict(enumerate([
    -1.0, -3.0, -6.0, -9.103852415708, -12.712062, -16.505384, -19.821489, -24.113360, -28.422532,
    -32.765970, -37.967600, -44.326801, -47.845157, -52.322627, -56.815742, -61.317995, -66.530949,
    -72.659782, -77.177043,
], start=2))
_WEIGHTS = np.array([
    0.806, 0.517, 0.100, 0.908, 0.965, 0.669, 0.524, 0.902, 0.531, 0.876,
    0.462, 0.491, 0.463, 0.714, 0.352, 0.869, 0.813, 0.811, 0.828, 0.964,
    0.789, 0.360, 0.369, 0.992, 0.332, 0.817, 0.632, 0.883, 0.608, 0.326,
])
_CENTERS = np.array([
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
    5: Best(-10.405617238992, [8.0249149, 9.1517258, 5.1139278, 7.620861, 4.5640884], 0.01),
    10: Best(-10.208792792154, [8.0249668, 9.1519284, 5.113991, 7.6209592, 4.564022,
                                4.7110051, 2.9960306, 6.125993, 0.7340577, 4.9819994], 0.01),
}
# fmt: on
_LANGERMAN_BEST = {
    5: Best(-0.964999919793, [8.0739999, 8.7770009, 3.4670037, 1.8630131, 6.7079951], 1e-3),
    10: Best(-0.965, _CENTERS[4], 1e-3),
}
_ODD_CENTER = np.tile([1, 1.3, 0.8, -0.4, -1.3, 1.6, -0.2, -0.6, 0.5, 1.4], 2)


@benchmark("Langerman", (0, 10), _LANGERMAN_BEST.get, most=10)
def langerman(x: Array) -> Array:
    """Return the modified Langerman function on [0, 10], which has five rippled basins.

    D is at most 10. The minimum, -0.965, is given only for D = 5 and 10, with a target 1e-3 above.
    """
    s = jnp.sum((x[None, :] - like(x, _CENTERS[:5, : len(x)])) ** 2, axis=1)
    return -jnp.sum(like(x, _WEIGHTS[:5]) * jnp.exp(-s / math.pi) * jnp.cos(math.pi * s))


@benchmark("Shekel", (0, 10), _SHEKEL_BEST.get, most=10)
def shekel(x: Array) -> Array:
    r"""Return Shekel's foxholes on [0, 10], which are 30 narrow basins at irregular positions.

    .. math:: f(x) = -\sum_{k=1}^{30} \frac{1}{\|x - a_k\|^2 + c_k}

    The centers a and constants c are tabulated. D is at most 10. The minimum is given only for
    D = 5 and 10, where it is -10.405617 and -10.208793. The target is 0.01 above it.
    """
    s = jnp.sum((x[None, :] - like(x, _CENTERS[:, : len(x)])) ** 2, axis=1)
    return -jnp.sum(1 / (s + like(x, _WEIGHTS)))


def _odd_square_best(D: int) -> Best:
    return Best(-1.143832531235, at=_ODD_CENTER[:D] + math.sqrt(0.04380099 / D), tolerance=0.01)


@benchmark("odd square", (-5 * math.pi, 5 * math.pi), _odd_square_best, most=20)
def odd_square(x: Array) -> Array:
    """Return the odd square function on [-5 pi, 5 pi], whose local minima form concentric cubes.

    D is at most 20. The minimum is -1.143833, at the corners of a small cube around the center.
    The target is 0.01 above it.
    """
    squares = (x - like(x, _ODD_CENTER[: len(x)])) ** 2
    d = len(x) * jnp.max(squares)
    ripples = jnp.exp(-d / (2 * math.pi)) * jnp.cos(math.pi * d)
    return -ripples * (1 + 0.2 * jnp.sum(squares) / (d + 0.01))


def _turn_pairs(D: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """y = own * x + other * x[partner] turns each pair by 30 degrees; an odd last one stays."""
    j = np.arange(D)
    partner = np.minimum(j ^ 1, D - 1)
    return np.where(partner == j, 1, math.sqrt(3) / 2), (j - partner) / 2, partner


def _michalewicz_best(D: int) -> Best:
    """Each term has its deepest trough next to y = pi / 2, where the phase is j / 4 half-turns."""
    depths, y = np.empty(D), np.empty(D)
    for j in range(1, D + 1):
        crests = math.pi * np.sqrt(np.maximum(j // 4 + np.array([-0.5, 0.5, 1.5]), 0.5) / j)
        trough, reach = crests[np.argmax(np.sin(crests))], 0.5 / j
        for _ in range(5):
            grid = trough + np.linspace(-reach, reach, 101)
            values = -np.sin(grid) * np.sin(j * grid**2 / math.pi) ** 20
            trough, reach = grid[np.argmin(values)], reach / 50
        depths[j - 1], y[j - 1] = values.min(), trough
    own, other, partner = _turn_pairs(D)
    return Best(float(depths.sum()), at=own * y - other * y[partner], tolerance=1e-3)


@benchmark("Michalewicz", (0, math.pi), _michalewicz_best, confined=True)
def michalewicz(x: Array) -> Array:
    r"""Return the epistatic Michalewicz function on [0, pi]: narrow valleys between flat regions.

    .. math:: f(x) = -\sum_j \sin(y_j) \sin^{20}(j y_j^2 / \pi)

    Here y is x with each pair of coordinates rotated by 30 degrees. The minimum is computed for any
    D; it is -4.687658 for D = 5 and -9.660152 for D = 10. The target is 1e-3 above it.
    """
    own, other, partner = _turn_pairs(len(x))
    y = like(x, own) * x + like(x, other) * x[partner]
    return -jnp.sum(jnp.sin(y) * jnp.sin(ordinals(x) * y**2 / math.pi) ** 20)


def tube_error(coefficients: Array, intervals: int) -> Array:
    """How far a polynomial leaves [-1, 1] on [-1, 1], and falls short of Chebyshev's at +-1.2."""
    points = np.append(np.linspace(-1, 1, intervals + 1), [-1.2, 1.2])
    powers = np.vander(points, len(coefficients), increasing=True)
    values = product(like(coefficients, powers), coefficients)
    height = math.cosh((len(coefficients) - 1) * math.acosh(1.2))
    outside = jnp.maximum(jnp.abs(values[:-2]) - 1, 0)
    short = jnp.maximum(height - values[-2:], 0)
    return jnp.sum(outside**2) + jnp.sum(short**2)


def _chebyshev_best(D: int) -> Best:
    if D % 2 == 0:
        raise ValueError(f"dimension must be odd, such as 9 or 17; got {D}.")
    return Best(0.0, at=np.polynomial.chebyshev.cheb2poly(np.eye(D)[-1])[::-1], tolerance=1e-8)


@benchmark("Chebyshev", lambda D: (-(2.0**D), 2.0**D), _chebyshev_best, least=3)
def chebyshev(x: Array) -> Array:
    """Return Storn's Chebyshev polynomial fitting problem on `[-2**D, 2**D]`: ill-conditioned.

    The variables are the coefficients of a polynomial, the highest power first. It must stay within
    [-1, 1] at 32 D + 1 samples of [-1, 1], and reach the value of the Chebyshev polynomial at -1.2
    and 1.2. The cost is the sum of the squared violations.

    D is odd and at least 3. From D = 15 on the solution lies outside the bounds, so they are only
    used for initialization. The minimum is 0. The target is 1e-8, which needs float64.
    """
    return tube_error(x[::-1], 32 * len(x))


def _hilbert_best(D: int) -> Best:
    if math.isqrt(D) ** 2 != D:
        raise ValueError(f"dimension must be a square, such as 9 or 16; got {D}.")
    return Best(0.0, at=scipy.linalg.invhilbert(math.isqrt(D)).ravel(), tolerance=1e-8)


@benchmark("Hilbert", lambda D: (-(2.0**D), 2.0**D), _hilbert_best, most=36)
def hilbert(x: Array) -> Array:
    r"""Return the ill-conditioned problem of inverting a Hilbert matrix H, on `[-2**D, 2**D]`.

    .. math:: f(x) = \sum_{i,k} |(H Z - I)_{ik}|

    x holds the columns of Z, so D is a square number. The minimum is 0. The target is 1e-8, which
    needs float64. Even that resolves it only up to a 6 x 6 matrix, so D is at most 36.
    """
    order = math.isqrt(len(x))
    nearly_identity = product(like(x, scipy.linalg.hilbert(order)), x.reshape(order, order).T)
    return jnp.sum(jnp.abs(nearly_identity - like(x, np.eye(order))))


def _cluster_best(D: int) -> Best | None:
    """Up to five atoms form a triangle, with one above it and one below."""
    if D % 3:
        raise ValueError(f"dimension must be 3 times the number of atoms; got {D}.")
    atoms = D // 3
    side, height = (1.0014535234, 0.8133357866) if atoms == 5 else (1.0, math.sqrt(2 / 3))
    radius = side / math.sqrt(3)
    triangle = [[radius, 0, 0], [-radius / 2, side / 2, 0], [-radius / 2, -side / 2, 0]]
    at = np.ravel([*triangle, [0, 0, height], [0, 0, -height]][:atoms]) if atoms <= 5 else None
    return Best(_CLUSTER_ENERGIES[atoms], at, 0.01) if atoms in _CLUSTER_ENERGIES else None


@benchmark("Lennard-Jones", (-2, 2), _cluster_best, least=6)
def lennard_jones(x: Array) -> Array:
    r"""Return the energy of a Lennard-Jones cluster of D / 3 atoms, on [-2, 2].

    .. math:: f(x) = \sum_{i<k} (r_{ik}^{-12} - 2 r_{ik}^{-6})

    Here r is the distance between two atoms. `optimum` is given for 2 to 20 atoms, and `solution`
    for up to 5. The target is 0.01 above the optimum.
    """
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    attraction = 1 / jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** 3
    return jnp.sum(attraction * (attraction - 2))  # inf, not NaN, where two atoms coincide
