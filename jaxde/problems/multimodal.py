"""Functions with many local minima.

Ranges are those of Price, Storn and Lampinen (2005); `foxholes` is Feoktistov's (2006).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.problems.problem import KnownBest, Problem, check_integer, like, on_box, ordinals


def _versine(angle: Array) -> Array:
    """1 - cos(angle), without the cancellation that would hide a cost of 1e-6 in float32."""
    return 2 * jnp.sin(angle / 2) ** 2


def ackley_cost(x: Array) -> Array:
    funnel = jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    ripples = jnp.expm1(-jnp.mean(_versine(2 * math.pi * x)))
    return -20 * funnel - math.e * ripples


def ackley(dimension: int) -> Problem:
    """20 + e - 20 exp(-0.2 sqrt(mean x_j^2)) - exp(mean cos(2 pi x_j)) on [-30, 30]."""
    return on_box("Ackley", ackley_cost, dimension, (-30, 30))


def griewank_cost(x: Array) -> Array:
    return jnp.sum(x**2) / 4000 + (1 - jnp.prod(jnp.cos(x / jnp.sqrt(ordinals(x)))))


def griewank(dimension: int) -> Problem:
    """1 + sum x_j^2 / 4000 - prod cos(x_j / sqrt(j)) on [-600, 600]."""
    return on_box("Griewank", griewank_cost, dimension, (-600, 600))


def rastrigin_cost(x: Array) -> Array:
    return jnp.sum(x**2 + 10 * _versine(2 * math.pi * x))


def rastrigin(dimension: int) -> Problem:
    """sum x_j^2 - 10 cos(2 pi x_j) + 10 on [-5.12, 5.12]."""
    return on_box("Rastrigin", rastrigin_cost, dimension, (-5.12, 5.12))


def salomon_cost(x: Array) -> Array:
    radius = jnp.linalg.norm(x)
    return _versine(2 * math.pi * radius) + 0.1 * radius


def salomon(dimension: int) -> Problem:
    """1 - cos(2 pi r) + 0.1 r, with r the norm of x, on [-100, 100]."""
    return on_box("Salomon", salomon_cost, dimension, (-100, 100))


def whitley_cost(x: Array) -> Array:
    y = 100 * (x[None, :] - x[:, None] ** 2) ** 2 + (1 - x[:, None]) ** 2
    return jnp.sum(y**2 / 4000 + _versine(y))


def whitley(dimension: int) -> Problem:
    """Griewank's function of Rosenbrock's, summed over all pairs of coordinates, on [-100, 100]."""
    return on_box("Whitley", whitley_cost, dimension, (-100, 100), KnownBest(0.0, at=1))


def katsuura_cost(x: Array) -> Array:
    scales = like(x, 2.0 ** np.arange(33))[None, :]
    scaled = x[:, None] * scales
    roughness = jnp.sum(jnp.abs(scaled - jnp.round(scaled)) / scales, axis=1)
    return jnp.prod(1 + ordinals(x) * roughness)


def katsuura(dimension: int) -> Problem:
    """prod 1 + j sum_{k=0..32} abs(2^k x_j - round(2^k x_j)) / 2^k on [-1000, 1000].

    It is 1 at every vector of integers. Use float64: float32 lacks the digits it looks at.
    """
    best = KnownBest(1.0, at=0.0, tolerance=0.05)
    return on_box("Katsuura", katsuura_cost, dimension, (-1000, 1000), best)


def foxholes_cost(x: Array) -> Array:
    grid = like(x, [-32, -16, 0, 16, 32])
    walls = ((x[0] - grid[None, :]) ** 6 + (x[1] - grid[:, None]) ** 6).ravel()
    return 1 / (0.002 + jnp.sum(1 / (ordinals(walls) + walls)))


def foxholes() -> Problem:
    """De Jong's fifth function: 25 holes in a plain, on [-65.536, 65.536]^2."""
    best = KnownBest(0.998003837794, at=-31.97833)
    return on_box("foxholes", foxholes_cost, 2, (-65.536, 65.536), best)


def schwefel_cost(x: Array) -> Array:
    return -jnp.mean(x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def schwefel(dimension: int) -> Problem:
    """-mean x_j sin(sqrt(abs x_j)) on [-500, 500]. A mean, so the optimum is the same at any D."""
    best = KnownBest(-418.9828872724337, at=420.968746, tolerance=0.01)
    return on_box("Schwefel", schwefel_cost, dimension, (-500, 500), best, confined=True)


def rana_cost(x: Array) -> Array:
    following = jnp.roll(x, -1) + 1
    p, q = jnp.sqrt(jnp.abs(following - x)), jnp.sqrt(jnp.abs(following + x))
    return jnp.mean(x * jnp.sin(p) * jnp.cos(q) + following * jnp.cos(p) * jnp.sin(q))


def rana(dimension: int) -> Problem:
    """Rana's function, averaged over a ring of neighbors, on [-512, 512]. Least in a corner."""
    check_integer("dimension", dimension, least=2)
    best = KnownBest(-511.7077276319219, at=-512, tolerance=0.01)
    return on_box("Rana", rana_cost, dimension, (-512, 512), best, confined=True)
