"""Bowls, valleys and a staircase.

Ranges are those of Price, Storn and Lampinen (2005); `step` and `quartic` are Feoktistov's (2006).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.objective import noisy
from jaxde.problems.problem import KnownBest, Problem, check_integer, like, on_box, ordinals


def sphere_cost(x: Array) -> Array:
    return jnp.sum(x**2)


def sphere(dimension: int) -> Problem:
    """sum x_j^2 on [-100, 100]."""
    return on_box("sphere", sphere_cost, dimension, (-100, 100))


def hyper_ellipsoid_cost(x: Array) -> Array:
    return jnp.sum(like(x, 2.0 ** np.arange(len(x))) * x**2)


def hyper_ellipsoid(dimension: int) -> Problem:
    """sum 2^j x_j^2, with j from 0, on [-100, 100]. Past 110 dimensions it needs float64."""
    return on_box("hyper-ellipsoid", hyper_ellipsoid_cost, dimension, (-100, 100))


def rosenbrock_cost(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def rosenbrock(dimension: int) -> Problem:
    """sum 100 (x_{j+1} - x_j^2)^2 + (x_j - 1)^2 on [-30, 30]: a narrow, curved valley."""
    check_integer("dimension", dimension, least=2)
    return on_box("Rosenbrock", rosenbrock_cost, dimension, (-30, 30), KnownBest(0.0, at=1))


def ridge_cost(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def ridge(dimension: int) -> Problem:
    """Schwefel's ridge, or rotated ellipsoid: sum_k (x_1 + ... + x_k)^2 on [-100, 100]."""
    return on_box("ridge", ridge_cost, dimension, (-100, 100))


def neumaier_cost(x: Array) -> Array:
    return jnp.sum((x - 1) ** 2) - jnp.sum(x[1:] * x[:-1])


def neumaier(dimension: int) -> Problem:
    """Neumaier's third function: sum (x_j - 1)^2 - sum x_j x_{j-1} on [-D^2, D^2]."""
    check_integer("dimension", dimension, least=2)
    j = np.arange(1, dimension + 1)
    best = KnownBest(-dimension * (dimension + 4) * (dimension - 1) / 6, at=j * (dimension + 1 - j))
    return on_box("Neumaier 3", neumaier_cost, dimension, (-(dimension**2), dimension**2), best)


def step_cost(x: Array) -> Array:
    return jnp.sum(jnp.floor(x) + 6)


def step(dimension: int) -> Problem:
    """De Jong's plateaus, raised so that the lowest is 0: sum floor(x_j) + 6 on [-5.12, 5.12]."""
    best = KnownBest(0.0, at=-5.06)
    return on_box("step", step_cost, dimension, (-5.12, 5.12), best, confined=True)


def quartic_bowl(x: Array) -> Array:
    return jnp.sum(ordinals(x) * x**4)


@noisy
def quartic_cost(x: Array, key: Array) -> Array:
    bowl = quartic_bowl(x)
    return bowl + len(x) ** 0.5 * jax.random.normal(key, dtype=bowl.dtype)  # a sum of D normals


def quartic(dimension: int) -> Problem:
    """De Jong's noisy quartic: sum (j x_j^4 + N(0, 1)) on [-1.28, 1.28].

    `optimum` and `target` are the mean cost at the solution, so a lucky draw can reach them.
    """
    best = KnownBest(0.0, at=0.0, tolerance=0)
    return on_box("quartic", quartic_cost, dimension, (-1.28, 1.28), best)
