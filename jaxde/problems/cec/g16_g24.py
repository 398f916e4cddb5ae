"""Problems g16 to g24, in the notation and the order of Liang et al. (2006)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.linalg import product
from jaxde.outcome import Outcome
from jaxde.problems.problem import like, outcome

# fmt: off
_G16_RANGES = np.array([  # of y1 to y17
    (213.1, 405.23), (17.505, 1053.6667), (11.275, 35.03), (214.228, 665.585), (7.458, 584.463),
    (0.961, 265.916), (1.612, 7.046), (0.146, 0.222), (107.99, 273.366), (922.693, 1286.105),
    (926.832, 1444.046), (18.766, 537.141), (1072.163, 3247.039), (8961.448, 26844.086),
    (0.063, 0.386), (71084.33, 140_000), (2_802_713, 12_146_108),
])
_G19_A = np.array([  # transposed: one row for each constraint
    [-16,   0, -3.5,  0,    0,  2, -1, -1, 1, 1],
    [  2,  -2,    0, -2,   -9,  0, -1, -2, 2, 1],
    [  0,   0,    2,  0,   -2, -4, -1, -3, 3, 1],
    [  1, 0.4,    0, -4,    1,  0, -1, -2, 4, 1],
    [  0,   2,    0, -1, -2.8,  0, -1, -1, 5, 1],
])
_G19_C = np.array([
    [ 30, -20, -10,  32, -10],
    [-20,  39,  -6, -31,  32],
    [-10,  -6,  10,  -6, -10],
    [ 32, -31,  -6,  39, -20],
    [-10,  32, -10, -20,  30],
])
_G20_ABCD = np.array([
    [0.0693, 0.0577, 0.05, 0.2, 0.26, 0.55, 0.06, 0.1, 0.12, 0.18, 0.1, 0.09],
    [44.094, 58.12, 58.12, 137.4, 120.9, 170.9, 62.501, 84.94, 133.425, 82.507, 46.07, 60.097],
    [123.7, 31.7, 45.7, 14.7, 84.7, 27.7, 49.7, 7.1, 2.1, 17.7, 0.85, 0.64],
    [31.244, 36.12, 34.784, 92.7, 82.7, 91.6, 56.708, 82.7, 80.8, 64.517, 49.4, 49.1],
])
# fmt: on


def g16(x: Array) -> Outcome:
    x1, x2, x3, x4, x5 = x
    y1 = x2 + x3 + 41.6
    y2 = 12.5 / (0.024 * x4 - 4.62) + 12
    y3 = x1 * (0.0003535 * x1 + 0.5311 + 0.08705 * y2) / (x1 * (0.052 + 0.002377 * y2) + 78)
    y4 = 19 * y3
    c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
    y5 = (x1 - y3 - y4) * (0.95 - c4 / (100 * x2))
    y6 = x1 - y3 - y4 - y5
    c8 = 0.995 * (y4 + y5)
    y7, y8 = c8 / y1, c8 / 3798
    y9 = 96.82 / (y7 - 0.0663 * y7 / y8 - 0.3153) + 0.321 * y1
    y10 = 2.29 * y3 + 1.258 * y4 + 1.29 * y5 + 1.71 * y6
    y11 = 1.71 * x1 + 0.58 * y3 - 0.452 * y4
    c12 = 0.995 * y10 + 1998
    y12 = x1 * (12.3 / 752.3 + 1.75 * 0.995 * y2 / c12)
    y13 = c12 - 1.75 * y2
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146_312 / (y9 + x5)
    y15 = y13 / (0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095)
    y16 = 148_000 - 331_000 * y15 + y13 * (40 - 61 * y15)
    y17 = 14_130_000 - 1328 * y10 - 531 * y11 + (2324 * y10 - 28_740_000 * y2) / c12
    cost = (
        0.1365
        + 37.48 * y2 / c12
        + 0.004324 * y5
        + 0.0321 * y12
        + 2.358e-5 * y13
        + 1.17e-4 * y14
        + 1e-4 * (y13 / y15 - y13 / 0.52) / (1.104 - 0.72 * y15)
        + 1.502e-6 * y16
        - 5.843e-7 * y17
    )
    y = jnp.stack([y1, y2, y3, y4, y5, y6, y7, y8, y9, y10, y11, y12, y13, y14, y15, y16, y17])
    low, high = like(x, _G16_RANGES.T)
    g = [
        0.28 / 0.72 * y5 - y4,
        x3 - 1.5 * x2,
        3496 * y2 / c12 - 21,
        110.6 + y1 - 62_212 / (y9 + x5),
        jnp.column_stack([low - y, y - high]).ravel(),
    ]
    return outcome(cost, g)


def g17(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6 = x
    mutual = x3 * x4 / 131.078
    own3, own4 = 0.90798 * x3**2 / 131.078, 0.90798 * x4**2 / 131.078
    cosine, sine = math.cos(1.47588), math.sin(1.47588)
    implied_x1 = 300 - mutual * jnp.cos(1.48477 - x6) + own3 * cosine
    implied_x2 = own4 * cosine - mutual * jnp.cos(1.48477 + x6)
    h = [
        implied_x1 - x1,
        implied_x2 - x2,
        own4 * sine - mutual * jnp.sin(1.48477 + x6) - x5,
        own3 * sine - mutual * jnp.sin(1.48477 - x6) + 200,
    ]
    # The report prices x1 and x2 themselves, but its best known value prices the implied ones.
    price1 = jnp.where(x1 < 300, 30, 31)
    price2 = jnp.where(x2 < 100, 28, jnp.where(x2 < 200, 29, 30))
    return outcome(price1 * implied_x1 + price2 * implied_x2, h=h)


def g18(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    chords = [
        x3**2 + x4**2,
        x9**2,
        x5**2 + x6**2,
        x1**2 + (x2 - x9) ** 2,
        (x1 - x5) ** 2 + (x2 - x6) ** 2,
        (x1 - x7) ** 2 + (x2 - x8) ** 2,
        (x3 - x5) ** 2 + (x4 - x6) ** 2,
        (x3 - x7) ** 2 + (x4 - x8) ** 2,
        x7**2 + (x8 - x9) ** 2,
    ]
    triangles = jnp.stack([x1 * x4 - x2 * x3, x3 * x9, -x5 * x9, x5 * x8 - x6 * x7])
    return outcome(-0.5 * jnp.sum(triangles), [jnp.stack(chords) - 1, -triangles])


def g19(x: Array) -> Outcome:
    u, v = x[:10], x[10:]
    b = like(x, [-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
    d, e = like(x, [[4, 8, 10, 6, 2], [-15, -27, -36, -18, -12]])
    cv = product(like(x, _G19_C), v)
    cost = jnp.sum(v * cv + 2 * d * v**3) - jnp.sum(b * u)
    return outcome(cost, [product(like(x, _G19_A), u) - 2 * cv - 3 * d * v**2 - e])


def g20(x: Array) -> Outcome:
    u, v = x[:12], x[12:]
    a, b, c, d = like(x, _G20_ABCD)
    e = like(x, [0.1, 0.3, 0.4, 0.3, 0.6, 0.3])
    h = [
        v / b / jnp.sum(v / b) - c / 40 * u / b / jnp.sum(u / b),
        jnp.sum(x) - 1,
        jnp.sum(u / d) + 0.7302 * 530 * 14.7 / 40 * jnp.sum(v / b) - 1.671,
    ]
    g = (u + v)[np.array([0, 1, 2, 6, 7, 8])] / (jnp.sum(x) + e)
    return outcome(jnp.sum(a * (u + v)), [g], h)


def g21(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7 = x
    h = [
        (x4 - 300) * (x3 - 25 * (x5 - x6)),
        (100 - x4) * (x2 + 25 * x7 - 155.365),
        jnp.log(900 - x4) - x5,
        jnp.log(x4 + 300) - x6,
        jnp.log(700 - 2 * x4) - x7,
    ]
    return outcome(x1, [35 * (x2**0.6 + x3**0.6) - x1], h)


def g22(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11 = x[:11]
    x12, x13, x14, x15, x16, x17, x18, x19, x20, x21, x22 = x[11:]
    h = [
        x5 + 1e5 * (100 - x8),
        x6 + 1e5 * (x8 - x9),
        x7 + 1e5 * (x9 - 500),
        x5 + 1e5 * (x10 - 330),
        x6 + 1e5 * (x11 - 440),
        x7 + 1e5 * (x12 - 660),
        x5 - 120 * x2 * x13,
        x6 - 80 * x3 * x14,
        x7 - 40 * x4 * x15,
        x8 - x11 + x16,
        x9 - x12 + x17,
        jnp.log(x10 - 100) - x18,
        jnp.log(300 - x8) - x19,
        jnp.log(x16) - x20,
        jnp.log(400 - x9) - x21,
        jnp.log(x17) - x22,
        x13 * (x18 - x19) - x8 - x10 + 400,
        x14 * (x20 - x21) + x8 - x9 - x11 + 400,
        x15 * (x22 - 4.60517) + x9 - x12 + 100,
    ]
    return outcome(x1, [x2**0.6 + x3**0.6 + x4**0.6 - x1], h)


def g23(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    g = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    h = [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]
    return outcome(6 * x1 + 16 * x2 - 9 * x5 + 10 * (x6 + x7) - 15 * x8, g, h)


def g24(x: Array) -> Outcome:
    x1, x2 = x
    g = [x2 - 2 * (x1 * (x1 - 2)) ** 2 - 2, x2 - 4 * ((x1 - 1) * (x1 - 3)) ** 2]
    return outcome(-x1 - x2, g)
