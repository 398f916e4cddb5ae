"""Small real tasks from Price, Storn and Lampinen (2005): a fit, an inverse and a molecule."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.linalg import product
from jaxde.problems.problem import KnownBest, Problem, check_integer, like, on_box

# fmt: off
_CLUSTER_ENERGIES = dict(enumerate([
    -1.0, -3.0, -6.0, -9.103852415708, -12.712062, -16.505384, -19.821489, -24.113360, -28.422532,
    -32.765970, -37.967600, -44.326801, -47.845157, -52.322627, -56.815742, -61.317995, -66.530949,
    -72.659782, -77.177043,
], start=2))
# fmt: on


def chebyshev_coefficients(degree: int) -> np.ndarray:
    """The coefficients of the Chebyshev polynomial, the constant first."""
    return np.polynomial.chebyshev.cheb2poly([0] * degree + [1])


def tube_error(coefficients: Array, intervals: int) -> Array:
    """How far a polynomial leaves [-1, 1] on [-1, 1], and falls short of Chebyshev's at +-1.2."""
    points = np.append(np.linspace(-1, 1, intervals + 1), [-1.2, 1.2])
    powers = np.vander(points, len(coefficients), increasing=True)
    values = product(like(coefficients, powers), coefficients)
    height = math.cosh((len(coefficients) - 1) * math.acosh(1.2))
    outside = jnp.maximum(jnp.abs(values[:-2]) - 1, 0)
    short = jnp.maximum(height - values[-2:], 0)
    return jnp.sum(outside**2) + jnp.sum(short**2)


def chebyshev_cost(x: Array) -> Array:
    return tube_error(x[::-1], 32 * len(x))


def chebyshev(dimension: int) -> Problem:
    """Return Storn's Chebyshev polynomial fitting problem, which is ill-conditioned.

    The variables are the coefficients of a polynomial, the highest power first. It must stay within
    [-1, 1] at 32 D + 1 samples of [-1, 1], and reach the value of the Chebyshev polynomial at -1.2
    and 1.2. The cost is the sum of the squared violations.

    D is odd and at least 3. The bounds are `[-2**D, 2**D]`. From D = 15 on the solution lies
    outside them, so they are only used for initialization. The minimum is 0. The target is 1e-8,
    which needs float64.
    """
    check_integer("dimension", dimension, least=3)
    if dimension % 2 == 0:
        raise ValueError(f"dimension must be odd, such as 9 or 17; got {dimension}.")
    solution = chebyshev_coefficients(dimension - 1)[::-1]
    reach = 2.0**dimension
    is_inside = bool(np.abs(solution).max() <= reach)
    best = KnownBest(0.0, at=solution, tolerance=1e-8)
    return on_box("Chebyshev", chebyshev_cost, dimension, (-reach, reach), best, bounded=is_inside)


def _hilbert_matrix(order: int) -> np.ndarray:
    return 1 / (np.add.outer(np.arange(order), np.arange(order)) + 1)


def hilbert_cost(x: Array) -> Array:
    order = math.isqrt(len(x))
    nearly_identity = product(like(x, _hilbert_matrix(order)), x.reshape(order, order).T)
    return jnp.sum(jnp.abs(nearly_identity - like(x, np.eye(order))))


def hilbert(dimension: int) -> Problem:
    r"""Return the problem of inverting a Hilbert matrix, which is ill-conditioned.

    With H the Hilbert matrix, and x holding the columns of Z,

    .. math::

        f(x) = \sum_{i,k} |(H Z - I)_{ik}|

    D is a square number, and the bounds are `[-2**D, 2**D]`. The minimum is 0. The target is 1e-8,
    which needs float64. Even that resolves it only up to a 6 x 6 matrix, so D is at most 36.
    """
    check_integer("dimension", dimension, most=36)
    order = math.isqrt(dimension)
    if order**2 != dimension:
        raise ValueError(f"dimension must be a square, such as 9 or 16; got {dimension}.")
    inverse = np.round(np.linalg.inv(_hilbert_matrix(order)))  # its entries are integers
    best = KnownBest(0.0, at=inverse.ravel(), tolerance=1e-8)
    return on_box("Hilbert", hilbert_cost, dimension, (-(2.0**dimension), 2.0**dimension), best)


def lennard_jones_cost(x: Array) -> Array:
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    attraction = 1 / jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** 3
    return jnp.sum(attraction * (attraction - 2))  # inf, not NaN, where two atoms coincide


def _best_cluster(atoms: int) -> np.ndarray | None:
    """Up to five atoms: a triangle, and one atom above and one below it."""
    if atoms > 5:
        return None
    side, height = (1.0014535234, 0.8133357866) if atoms == 5 else (1.0, math.sqrt(2 / 3))
    radius = side / math.sqrt(3)
    triangle = [[radius, 0, 0], [-radius / 2, side / 2, 0], [-radius / 2, -side / 2, 0]]
    return np.ravel([*triangle, [0, 0, height], [0, 0, -height]][:atoms])


def lennard_jones(dimension: int) -> Problem:
    r"""Return the problem of minimizing the energy of a Lennard-Jones cluster of D / 3 atoms.

    With r the distance between two atoms,

    .. math::

        f(x) = \sum_{i<k} (r_{ik}^{-12} - 2 r_{ik}^{-6})

    The bounds are [-2, 2]. `optimum` is given for 2 to 20 atoms, and `solution` for up to 5. The
    target is 0.01 above the optimum.
    """
    check_integer("dimension", dimension, least=6)
    if dimension % 3:
        raise ValueError(f"dimension must be 3 times the number of atoms; got {dimension}.")
    atoms = dimension // 3
    best = KnownBest(_CLUSTER_ENERGIES.get(atoms), at=_best_cluster(atoms), tolerance=0.01)
    return on_box("Lennard-Jones", lennard_jones_cost, dimension, (-2, 2), best)
