"""Constrained problems: mechanical designs, equalities, Keane's bump, and those of CEC 2006."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.linalg import product
from jaxde._base.outcome import Outcome
from jaxde._base.types import UserFunction
from jaxde._space import Choice, Integer, Real
from jaxde.problems.problem import Best, Problem, benchmark, like, on_box, ordinals

# fmt: off
_WIRE_DIAMETERS = (
    0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.02,
    0.023, 0.025, 0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.08, 0.092, 0.105,
    0.12, 0.135, 0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331,
    0.362, 0.394, 0.4375, 0.5,
)
# Those for 20 and 50 dimensions are Tables 10.5 to 10.7 of Feoktistov (2006).
_BUMP_BEST = {
    2: Best(-0.36497974587066, [1.600860440731, 0.468498053246]),
    20: Best(-0.80361910412559, [
        3.162460658116042, 3.1283314501744837, 3.094792140844949, 3.061450598114284,
        3.0279291985421706, 2.9938260980128204, 2.9586687259577404, 2.92184226455266,
        0.49482513593227867, 0.48835709655412185, 0.48231641293878313, 0.47664472480676473,
        0.47129549301840445, 0.46623099767787296, 0.4614200601262649, 0.4568366364796696,
        0.45245879070189926, 0.4482676202908679, 0.44424701500322117, 0.4403828547282957,
    ]),
    50: Best(-0.83526234835805, [
        6.283579747937783, 3.169937338164072, 3.156074652503424, 3.1423607917287275,
        3.128769483120508, 3.1152749462121654, 3.1018530211738167, 3.0884801617806694,
        3.0751349121642764, 3.061794672529862, 3.0484367587115826, 3.0350384814004596,
        3.021577755583431, 3.0080292477283734, 2.9943673673740654, 2.9805647371755346,
        2.9665907329095793, 2.95241155210926, 2.937990645237331, 2.923284026020219,
        0.488237642430538, 0.48593348169600903, 0.4836827600161817, 0.4814823886568676,
        0.4793296130532573, 0.4772223371489376, 0.47515884532321256, 0.4731371792781663,
        0.4711552363453055, 0.46921225802399896, 0.4673054918604761, 0.4654342211864218,
        0.46359702444691414, 0.4617920730652908, 0.460019019853267, 0.4582761783355303,
        0.45656228870835214, 0.4548767378336224, 0.4532183820566751, 0.45158652641468644,
        0.44997988261943855, 0.448398380374028, 0.4468408365299663, 0.44530577084165557,
        0.44379357586475304, 0.44230327040711964, 0.4408341628489678, 0.4393857376001098,
        0.4379561816502487, 0.4365467379635702,
    ]),
}
# fmt: on


def _coil_spring(design: dict[str, Array]) -> Outcome:
    coils, diameter, wire = design["coils"], design["diameter"], design["wire"]
    coils = jnp.asarray(coils, jnp.result_type(diameter))
    preload, load, shear_modulus = 300, 1000, 11.5e6
    index = diameter / wire
    wahl_factor = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    stress = 8 * wahl_factor * load * diameter / (math.pi * wire**3)
    stiffness = shear_modulus * wire**4 / (8 * coils * diameter**3)
    free_length = load / stiffness + 1.05 * (coils + 2) * wire
    limits = [
        stress - 189_000,
        free_length - 14,
        0.2 - wire,
        diameter + wire - 3,
        3 - index,
        preload / stiffness - 6,
        1.25 - (load - preload) / stiffness,
    ]
    return Outcome(math.pi**2 * diameter * wire**2 * (coils + 2) / 4, jnp.stack(limits))


def coil_spring() -> Problem:
    """Return the mixed-integer design of a compression spring with the smallest volume of wire.

    The variables are an integer number of coils, a continuous diameter, and a choice of 42 stock
    wires, in inches and pounds. The optimum is 2.658559, and the target is 1e-4 above it.

    Seven inequalities limit the stress, free length, wire diameter, outer diameter, spring index,
    deflection under preload and working deflection. The usual eighth, that the deflections fit in
    the free length, is omitted: it is zero by definition, so only rounding would decide it.
    """
    space = {"coils": Integer(1, 70), "diameter": Real(0.6, 3.0), "wire": Choice(_WIRE_DIAMETERS)}
    solution = {"coils": 9, "diameter": 1.223041009964, "wire": 0.283}
    optimum = 2.65855916597
    return Problem("coil spring", _coil_spring, space, optimum, optimum + 1e-4, solution)


def _pressure_vessel(design: dict[str, Array]) -> Outcome:
    shell, head, radius, length = (design[name] for name in ("shell", "head", "radius", "length"))
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost = material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius  # with the welds
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    limits = [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]
    return Outcome(cost, jnp.stack(limits))


def pressure_vessel() -> Problem:
    """Return the mixed-variable design of the cheapest pressure vessel that holds 750 cubic feet.

    It is a cylinder with hemispherical heads, under three inequalities. The variables are two plate
    thicknesses, each a choice of 1 to 99 sixteenths of an inch, and the radius and length in
    [10, 200] inches. The optimum of this common form is 6059.714335, and the target is 0.01 above
    it. Forms that require thicker plates have optima above 7000.
    """
    plate, size = Choice([sixteenths / 16 for sixteenths in range(1, 100)]), Real(10.0, 200.0)
    space = {"shell": plate, "head": plate, "radius": size, "length": size}
    solution = {"shell": 0.8125, "head": 0.4375, "radius": 42.09844559585, "length": 176.6365958426}
    optimum = 6059.71433505
    return Problem("pressure vessel", _pressure_vessel, space, optimum, optimum + 0.01, solution)


def _gear_train(design: dict[str, Array]) -> Array:
    driving, driven = jnp.prod(design["driving"]), jnp.prod(design["driven"])
    # Over a common denominator the difference is exact, so float32 ranks the designs correctly.
    return ((1000 * driven - 6931 * driving).astype(float) / (6931 * driven)) ** 2


def gear_train() -> Problem:
    """Return the integer design of a gear train whose ratio is closest to 1 / 6.931.

    The variables are the numbers of teeth of four gears, from 12 to 60, and the cost is the squared
    error of the ratio. The optimum is 2.700857e-12. Only the best design, with either pair of gears
    in either order, reaches the target.
    """
    space = {"driving": Integer(12, 60, shape=2), "driven": Integer(12, 60, shape=2)}
    solution = {"driving": np.array([16, 19]), "driven": np.array([43, 49])}
    return Problem("gear train", _gear_train, space, 2.7008571489e-12, 2.71e-12, solution)


def _outcome(cost: Array, g: Sequence[Array] = (), h: Sequence[Array] = ()) -> Outcome:
    """An outcome whose inequalities `g` and equalities `h` are each one vector, or None."""
    inequality, equality = (jnp.hstack(kind) if kind else None for kind in (g, h))
    return Outcome(cost, inequality, equality, tolerance=1e-4)  # absolute, as published


def _parabola(x: Array) -> Outcome:
    return _outcome((x[0] - 1) ** 2 + (x[1] - 2) ** 2, h=[x[1] - 3 + 3 * (x[0] - 0.5) ** 2])


def parabola() -> Problem:
    r"""Return the problem of finding the point of a parabola that is closest to (1, 2).

    .. math:: f(x) = (x_1 - 1)^2 + (x_2 - 2)^2 \text{ subject to } x_2 = 3 - 3 (x_1 - 0.5)^2

    This is the example of an equality constraint in Price et al. (2005, 4.3.3). The bounds,
    [-5, 5], are ours. The optimum, 0.005514, uses the equality's tolerance of 1e-4. The target,
    1e-5 above, can be reached on the parabola itself. The other branch has a local minimum of 1.05.
    """
    best = Best(0.005514205620, [1.0712859945, 2.020796937465], tolerance=1e-5)
    return on_box("parabola", _parabola, 2, (-5, 5), best)


# The numerator and the denominator of the filter's transfer function.
A0, A1, A2 = 0.015608325640383633, 0.009443684818916196, 0.01980858856448345
B1, B2 = -1.20703125, 0.75250244140625


def _state_space(x: Array) -> Array:
    a11, a22, a12, a21, d1, d2, e1, e2, e3 = x
    residuals = [
        e3 - A0,
        e3 * B1 + e1 * d1 + e2 * d2 - A1,
        e3 * B2 + e1 * (a12 * d2 - a22 * d1) + e2 * (a21 * d1 - a11 * d2) - A2,
        -(a11 + a22) - B1,
        a11 * a22 - a12 * a21 - B2,
    ]
    return jnp.sum(jnp.stack(residuals) ** 2)


def state_space() -> Problem:
    """Return the problem of finding a state-space form of a second-order filter.

    The cost is the sum of the squared residuals of five equations, which are reconstructed from the
    text of Price et al. (2005, 4.3.3). The nine variables are a11, a22, a12, a21, d1, d2, e1, e2
    and e3. The bounds, [-1, 1], are ours. The minimum is 0. Of the many solutions, the one given is
    the coupled form with d = (1/2, 0).
    """
    real = -B1 / 2  # of the poles
    imaginary = math.sqrt(B2 - real**2)
    e1 = 2 * (A1 - A0 * B1)
    e2 = (2 * (A2 - A0 * B2) + e1 * real) / imaginary
    solution = [real, real, -imaginary, imaginary, 0.5, 0, e1, e2, A0]
    return on_box("state space", _state_space, 9, (-1, 1), Best(0.0, solution))


def _bump(x: Array) -> Array:
    squares = jnp.cos(x) ** 2
    spread = jnp.sum(ordinals(x) * x**2)
    height = jnp.abs(jnp.sum(squares**2) - 2 * jnp.prod(squares))
    return -height / jnp.sqrt(jnp.where(spread > 0, spread, jnp.inf))  # 0 at the origin


@benchmark("Keane's bump", (0, 10), _BUMP_BEST.get, least=2, confined=True)
def keane_bump(x: Array) -> Outcome:
    r"""Return Keane's bump on [0, 10]: multimodal, with its optimum on a nonlinear constraint.

    .. math:: f(x) = -\frac{|\sum_j \cos^4 x_j - 2 \prod_j \cos^2 x_j|}{\sqrt{\sum_j j x_j^2}}

    The constraints are `prod(x) >= 0.75`, taken in logarithms, and `sum(x) <= 7.5 D`. D is at least
    2. The best known value is given only for D = 2, 20 and 50: -0.364980, -0.803619 and -0.835262.
    """
    # The product itself can overflow float32 from 39 dimensions on.
    logs = jnp.log(jnp.maximum(x, jnp.finfo(jnp.result_type(x, float)).tiny))
    return Outcome(_bump(x), jnp.stack([math.log(0.75) - jnp.sum(logs), jnp.sum(x) - 7.5 * len(x)]))


# CEC 2006, in the notation and the order of Liang et al. (2006).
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
    return _outcome(5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:]), g)


def g02(x: Array) -> Outcome:
    return _outcome(_bump(x), [0.75 - jnp.prod(x), jnp.sum(x) - 7.5 * len(x)])


def g03(x: Array) -> Outcome:
    return _outcome(-jnp.prod(math.sqrt(len(x)) * x), h=[jnp.sum(x**2) - 1])


def g04(x: Array) -> Outcome:
    x1, x2, x3, x4, x5 = x
    cost = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return _outcome(cost, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w])


def g05(x: Array) -> Outcome:
    x1, x2, x3, x4 = x
    cost = 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3
    h = [
        1000 * (jnp.sin(-x3 - 0.25) + jnp.sin(-x4 - 0.25)) + 894.8 - x1,
        1000 * (jnp.sin(x3 - 0.25) + jnp.sin(x3 - x4 - 0.25)) + 894.8 - x2,
        1000 * (jnp.sin(x4 - 0.25) + jnp.sin(x4 - x3 - 0.25)) + 1294.8,
    ]
    return _outcome(cost, [x3 - x4 - 0.55, x4 - x3 - 0.55], h)


def g06(x: Array) -> Outcome:
    x1, x2 = x
    g = [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]
    return _outcome((x1 - 10) ** 3 + (x2 - 20) ** 3, g)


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
    return _outcome(x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + bowl + 45, g)


def g08(x: Array) -> Outcome:
    x1, x2 = x
    cost = -((jnp.sin(2 * math.pi * x1) / x1) ** 3) * jnp.sin(2 * math.pi * x2) / (x1 + x2)
    return _outcome(cost, [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2])


def g09(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7 = x
    separable = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    g = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return _outcome(separable + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7, g)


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
    return _outcome(x1 + x2 + x3, g)


def g11(x: Array) -> Outcome:
    x1, x2 = x
    return _outcome(x1**2 + (x2 - 1) ** 2, h=[x2 - x1**2])


def g12(x: Array) -> Outcome:
    nearest_ball = jnp.clip(jnp.round(x), 1, 9)  # of the 729, no other can hold x
    return _outcome(jnp.sum((x - 5) ** 2) / 100 - 1, [jnp.sum((x - nearest_ball) ** 2) - 0.0625])


def g13(x: Array) -> Outcome:
    x1, x2, x3, x4, x5 = x
    h = [jnp.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]
    return _outcome(jnp.exp(jnp.prod(x)), h=h)


def g14(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    c = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
    fraction = jnp.where(x == 0, 1, x / jnp.sum(x))  # x log x tends to 0 at the lower bound
    h = [
        x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2,
        x4 + 2 * x5 + x6 + x7 - 1,
        x3 + x7 + x8 + 2 * x9 + x10 - 1,
    ]
    return _outcome(jnp.sum(x * (like(x, c) + jnp.log(fraction))), h=h)


def g15(x: Array) -> Outcome:
    x1, x2, x3 = x
    cost = 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * (x2 + x3)
    return _outcome(cost, h=[jnp.sum(x**2) - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56])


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
    return _outcome(cost, g)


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
    return _outcome(price1 * implied_x1 + price2 * implied_x2, h=h)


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
    return _outcome(-0.5 * jnp.sum(triangles), [jnp.stack(chords) - 1, -triangles])


def g19(x: Array) -> Outcome:
    u, v = x[:10], x[10:]
    b = like(x, [-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
    d, e = like(x, [[4, 8, 10, 6, 2], [-15, -27, -36, -18, -12]])
    cv = product(like(x, _G19_C), v)
    cost = jnp.sum(v * cv + 2 * d * v**3) - jnp.sum(b * u)
    return _outcome(cost, [product(like(x, _G19_A), u) - 2 * cv - 3 * d * v**2 - e])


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
    return _outcome(jnp.sum(a * (u + v)), [g], h)


def g21(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7 = x
    h = [
        (x4 - 300) * (x3 - 25 * (x5 - x6)),
        (100 - x4) * (x2 + 25 * x7 - 155.365),
        jnp.log(900 - x4) - x5,
        jnp.log(x4 + 300) - x6,
        jnp.log(700 - 2 * x4) - x7,
    ]
    return _outcome(x1, [35 * (x2**0.6 + x3**0.6) - x1], h)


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
    return _outcome(x1, [x2**0.6 + x3**0.6 + x4**0.6 - x1], h)


def g23(x: Array) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    g = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    h = [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]
    return _outcome(6 * x1 + 16 * x2 - 9 * x5 + 10 * (x6 + x7) - 15 * x8, g, h)


def g24(x: Array) -> Outcome:
    x1, x2 = x
    g = [x2 - 2 * (x1 * (x1 - 2)) ** 2 - 2, x2 - 4 * ((x1 - 1) * (x1 - 3)) ** 2]
    return _outcome(-x1 - x2, g)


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
_CEC: dict[UserFunction, tuple[float, ArrayLike, ArrayLike]] = {  # optimum, low and high
    g01: (-15.0, 0, [1, 1, 1, 1, 1, 1, 1, 1, 1, 100, 100, 100, 1]),
    g02: (-0.80361910412559, 0, 10),
    g03: (-1.00050010001, 0, 1),
    g04: (-30665.538671783, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45]),
    g05: (5126.4967140071, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]),
    g06: (-6961.8138755801, [13, 0], 100),
    g07: (24.30620906818, -10, 10),
    g08: (-0.095825041418036, 0, 10),
    g09: (680.6300573744, -10, 10),
    g10: (7049.2480205287, [100, 1000, 1000] + [10] * 5, [10_000] * 3 + [1000] * 5),
    g11: (0.7499, -1, 1),
    g12: (-1.0, 0, 10),
    g13: (0.053941514041898, [-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2]),
    g14: (-47.764888459491, 0, 10),
    g15: (961.71502228996, 0, 10),
    g16: (-1.9051552585348, [704.4148, 68.6, 0, 193, 25],
                            [906.3855, 288.88, 134.75, 287.0966, 84.1988]),
    g17: (8853.5396748065, [0, 0, 340, 340, -1000, 0], [400, 1000, 420, 420, 1000, 0.5236]),
    g18: (-0.86602540378444, [-10] * 8 + [0], [10] * 8 + [20]),
    g19: (32.655592950246, 0, 10),
    g20: (0.20497940028564, 0, 10),
    g21: (193.72451007003, [0, 0, 0, 100, 6.3, 5.9, 4.5], [1000, 40, 40, 300, 6.7, 6.4, 6.25]),
    g22: (236.430975504, [0] * 7 + [100, 100, 100.01, 100, 100, 0, 0, 0, 0.01, 0.01] + [-4.7] * 5,
                         [2e4] + [1e6] * 3 + [4e7] * 3
                         + [299.99, 399.99, 300, 400, 600, 500, 500, 500, 300, 400] + [6.25] * 5),
    g23: (-400.0551, [0] * 8 + [0.01], [300, 300, 100, 200, 100, 300, 100, 200, 0.03]),
    g24: (-5.5080132715954, 0, [3, 4]),
}
_CEC_SOLUTIONS: dict[UserFunction, list[float]] = {
    g01: [1, 1, 1, 1, 1, 1, 1, 1, 1, 3, 3, 3, 1],
    g02: [3.16246061572185, 3.12833142812967, 3.09479212988791, 3.06145059523469, 3.02792915885555,
          2.9938260670173, 2.95866871765285, 2.9218422731245, 0.49482511456933, 0.4883571100549,
          0.48231642711865, 0.47664475092742, 0.47129550835493, 0.46623099264167, 0.46142004984199,
          0.45683664767217, 0.45245876903267, 0.44826762241853, 0.4442470095876, 0.44038285956317],
    g03: [0.3162435764728307, 0.31624357741433834, 0.3162435780123459, 0.3162435756640179,
          0.31624357820552607, 0.3162435773885507, 0.3162435754729495, 0.31624357716488394,
          0.3162435781559203, 0.3162435761473749],
    g04: [78, 33, 29.9952560256816, 45, 36.77581290578821],
    g05: [679.9451482970287, 1026.066976000047, 0.11887636909441043, -0.39623348521517826],
    g06: [14.095, 0.8429607892154796],
    g07: [2.17199634142692, 2.3636830416034, 8.77392573913157, 5.09598443745173, 0.990654756560493,
          1.43057392853463, 1.32164415364306, 9.82872576524495, 8.2800915887356, 8.3759266477347],
    g08: [1.227971352607526, 4.245373366122749],
    g09: [2.3304993514740517, 1.951372368471146, -0.4775413995106158, 4.365726249236259,
          -0.624486959100389, 1.0381309941096217, 1.594226678067152],
    g10: [579.3066850179796, 1359.970678079356, 5109.970657431333, 182.01769963061534,
          295.6011737027468, 217.98230036938463, 286.4165259278685, 395.60117370274673],
    g11: [-0.7070360700371706, 0.5000000043336068],
    g12: [5, 5, 5],
    g13: [-1.71714224003, 1.59572124049468, 1.8272502406271, -0.763659881912867, -0.76365986736498],
    g14: [0.0406684113216282, 0.147721240492452, 0.783205732104114, 0.00141433931889084,
          0.485293636780388, 0.000693183051556082, 0.0274052040687766, 0.0179509660214818,
          0.0373268186859717, 0.0968844604336845],
    g15: [3.5121281261179513, 0.21698751042955614, 3.552178549291799],
    g16: [705.1745370700905, 68.6, 102.89999999999999, 282.3249315936603, 37.58411642580548],
    g17: [201.78446721452366, 99.9999999999999, 383.07103485277327, 420, -10.907658451429265,
          0.07314823120842871],
    g18: [-0.6577761924279432, -0.15341877348243854, 0.32341387167524094, -0.9462576116513044,
          -0.6577761943767989, -0.7532134346326914, 0.32341387412357697, -0.34646294796233174,
          0.5997946628521754],
    g19: [0, 0, 3.945990451432338, 0, 3.283177345845416, 9.999999999999998, 0, 0, 0, 0,
          0.370764847417014, 0.27845602494295557, 0.5238384876722412, 0.3886201525103228,
          0.2981567649746786],
    g20: [1.2858234349852809e-18, 4.834603025261307e-34, 0, 0, 6.3045992966078185e-18,
          7.571925262011451e-34, 5.033506983728404e-34, 9.28268079616618e-34, 0,
          1.7672338452554736e-17, 3.556861018229657e-34, 2.9941385008347135e-34,
          0.15814337633758083, 2.2960177416169983e-19, 1.0610693861104295e-18,
          1.319683443195064e-18, 0.5309025250442095, 0, 2.8914831025777353e-18,
          3.3489212618066616e-18, 0, 0.3109999741515773, 5.4124466631783356e-05,
          4.849931652469596e-16],
    g21: [193.72451007003497, 0, 17.31918872940849, 100.04789780138684, 6.684451853623779,
          5.991684284442648, 6.2145164888607045],
    g22: [236.43097550400105, 135.82847151732463, 204.81815254482458, 6446.546540594364,
          3007540.839402156, 4074188.6577134193, 32918270.50289529, 130.07540839431417,
          170.81729497052862, 299.92459160547855, 399.2581134235952, 330.81729497114276,
          184.51831230897065, 248.64670239647424, 127.65854669454586, 269.1826275287467,
          160.00001672409095, 5.297882881026806, 5.135297359039457, 5.595315264440688,
          5.434444793144535, 5.075174535358344],
    g23: [0.005100000000002595, 99.99470000000005, 0, 99.99990000000005, 0.00010000000002708609, 0,
          99.99999999999996, 200, 0.01000001000001],
    g24: [2.32952019747762, 3.17849307411774],
}
# fmt: on


def cec2006(number: int) -> Problem:
    """Return one of the constrained problems g01 to g24 of CEC 2006 (Liang et al. 2006).

    Use float64. The optimum is the best known value, with a tolerance of 1e-4 on the equalities,
    and the target is 1e-4 above it. A solution lies on its active constraints, so rounding can make
    it slightly infeasible. No feasible point of g20 is known, so its `solution` and `optimum` are
    those of the report's infeasible one.
    """
    fun = list(_CEC)[checks.integer("number", number, most=len(_CEC)) - 1]
    (optimum, low, high), solution = _CEC[fun], _CEC_SOLUTIONS[fun]
    best = Best(optimum, at=solution, tolerance=1e-4)
    return on_box(fun.__name__, fun, len(solution), (low, high), best, confined=True)
