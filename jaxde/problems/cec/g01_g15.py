"""Problems g01 to g15, in the notation and the order of Liang et al. (2006)."""

import math

import jax.numpy as jnp
from jax import Array

from jaxde.outcome import Outcome
from jaxde.problems.keane import bump
from jaxde.problems.problem import like, outcome


def g01(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    g = [
        2 * x1 + 2 * x2 + x10 + x11 - 10,
        2 * x1 + 2 * x3 + x10 + x12 - 10,
        2 * x2 + 2 * x3 + x11 + x12 - 10,
        x10 - 8 * x1,
        x11 - 8 * x2,
        x12 - 8 * x3,
        x10 - 2 * x4 - x5,
        x11 - 2 * x6 - x7,
        x12 - 2 * x8 - x9,
    ]
    return outcome(5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:]), g)


def g02(x: Array) -> Outcome:
    return outcome(bump(x), [0.75 - jnp.prod(x), jnp.sum(x) - 7.5 * len(x)])


def g03(x: Array) -> Outcome:
    return outcome(-jnp.prod(math.sqrt(len(x)) * x), h=[jnp.sum(x**2) - 1])


def g04(x: Array) -> Outcome:
    x1, x2, x3, x4, x5 = x
    cost = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return outcome(cost, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w])


def g05(x: Array) -> Outcome:
    x1, x2, x3, x4 = x
    cost = 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3
    h = [
        1000 * (jnp.sin(-x3 - 0.25) + jnp.sin(-x4 - 0.25)) + 894.8 - x1,
        1000 * (jnp.sin(x3 - 0.25) + jnp.sin(x3 - x4 - 0.25)) + 894.8 - x2,
        1000 * (jnp.sin(x4 - 0.25) + jnp.sin(x4 - x3 - 0.25)) + 1294.8,
    ]
    return outcome(cost, [x3 - x4 - 0.55, x4 - x3 - 0.55], h)


def g06(x: Array) -> Outcome:
    x1, x2 = x
    g = [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]
    return outcome((x1 - 10) ** 3 + (x2 - 20) ** 3, g)


def g07(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    weights, centers = like(x, [[1, 4, 1, 2, 5, 7, 2, 1], [10, 5, 3, 1, 0, 11, 10, 7]])
    bowl = jnp.sum(weights * (x[2:] - centers) ** 2)
    g = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return outcome(x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + bowl + 45, g)


def g08(x: Array) -> Outcome:
    x1, x2 = x
    cost = -((jnp.sin(2 * math.pi * x1) / x1) ** 3) * jnp.sin(2 * math.pi * x2) / (x1 + x2)
    return outcome(cost, [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2])


def g09(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7 = x
    separable = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    g = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return outcome(separable + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7, g)


def g10(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    g = [
        0.0025 * (x4 + x6) - 1,
        0.0025 * (x5 + x7 - x4) - 1,
        0.01 * (x8 - x5) - 1,
        x1 * (100 - x6) + 833.33252 * x4 - 83333.333,
        x2 * (x4 - x7) + 1250 * (x5 - x4),
        x3 * (x5 - x8) + 2500 * (500 - x5),
    ]
    return outcome(x1 + x2 + x3, g)


def g11(x: Array) -> Outcome:
    x1, x2 = x
    return outcome(x1**2 + (x2 - 1) ** 2, h=[x2 - x1**2])


def g12(x: Array) -> Outcome:
    nearest_ball = jnp.clip(jnp.round(x), 1, 9)  # of the 729, no other can hold x
    return outcome(jnp.sum((x - 5) ** 2) / 100 - 1, [jnp.sum((x - nearest_ball) ** 2) - 0.0625])


def g13(x: Array) -> Outcome:
    x1, x2, x3, x4, x5 = x
    h = [jnp.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]
    return outcome(jnp.exp(jnp.prod(x)), h=h)


def g14(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    c = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
    fraction = jnp.where(x == 0, 1, x / jnp.sum(x))  # x log x tends to 0 at the lower bound
    h = [
        x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2,
        x4 + 2 * x5 + x6 + x7 - 1,
        x3 + x7 + x8 + 2 * x9 + x10 - 1,
    ]
    return outcome(jnp.sum(x * (like(x, c) + jnp.log(fraction))), h=h)


def g15(x: Array) -> Outcome:
    x1, x2, x3 = x
    cost = 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * (x2 + x3)
    return outcome(cost, h=[jnp.sum(x**2) - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56])
