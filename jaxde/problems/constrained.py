"""Constrained problems from the books: mechanical designs, equalities, and Keane's bump.

The designs are Sandgren's (1990), and mix real, integer and discrete variables. The two examples
with equalities are from section 4.3.3 of Price, Storn and Lampinen (2005). The book gives bounds
for neither, so those are ours.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.outcome import Outcome
from jaxde._space import Choice, Integer, Real
from jaxde.problems.problem import KnownBest, Problem, check_integer, on_box, ordinals, outcome

# fmt: off
WIRE_DIAMETERS = (
    0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.02,
    0.023, 0.025, 0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.08, 0.092, 0.105,
    0.12, 0.135, 0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331,
    0.362, 0.394, 0.4375, 0.5,
)
# fmt: on
PLATE_THICKNESSES = tuple(sixteenths / 16 for sixteenths in range(1, 100))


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
    wires. The units are inches and pounds. The optimum is 2.658559, and the target is 1e-4 above
    it.

    Seven inequalities limit the stress, free length, wire diameter, outer diameter, spring index,
    deflection under preload and working deflection. The usual eighth, that the deflections fit in
    the free length, is omitted: it is zero by definition, so only rounding would decide it.
    """
    space = {"coils": Integer(1, 70), "diameter": Real(0.6, 3.0), "wire": Choice(WIRE_DIAMETERS)}
    solution = {"coils": 9, "diameter": 1.223041009964, "wire": 0.283}
    optimum = 2.65855916597
    return Problem("coil spring", _coil_spring, space, optimum, optimum + 1e-4, solution)


def _pressure_vessel(design: dict[str, Array]) -> Outcome:
    shell, head, radius, length = (design[name] for name in ("shell", "head", "radius", "length"))
    cost = (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + 3.1661 * shell**2 * length
        + 19.84 * shell**2 * radius
    )
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    limits = [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]
    return Outcome(cost, jnp.stack(limits))


def pressure_vessel() -> Problem:
    """Return the mixed-variable design of the cheapest pressure vessel that holds 750 cubic feet.

    The vessel is a cylinder with hemispherical heads, and there are three inequalities. The
    variables are two plate thicknesses, each a choice of 1 to 99 sixteenths of an inch, and the
    radius and length in [10, 200] inches.

    The optimum of this common form is 6059.714335, and the target is 0.01 above it. Forms that
    require thicker plates have optima above 7000.
    """
    plate, size = Choice(PLATE_THICKNESSES), Real(10.0, 200.0)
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


# The numerator and the denominator of the filter's transfer function.
A0, A1, A2 = 0.015608325640383633, 0.009443684818916196, 0.01980858856448345
B1, B2 = -1.20703125, 0.75250244140625


def _parabola(x: Array) -> Outcome:
    return outcome((x[0] - 1) ** 2 + (x[1] - 2) ** 2, h=[x[1] - 3 + 3 * (x[0] - 0.5) ** 2])


def parabola() -> Problem:
    """Return the problem of finding the point of a parabola that is closest to (1, 2).

    This is the example of an equality constraint in Price et al. (2005, 4.3.3):

    .. math::

        f(x) = (x_1 - 1)^2 + (x_2 - 2)^2

        x_2 = 3 - 3 (x_1 - 0.5)^2

    The bounds, [-5, 5], are ours. The optimum is 0.005514, which uses the equality's tolerance of
    1e-4. The target is 1e-5 above it, and can be reached on the parabola itself. The other branch
    has a local minimum of 1.05.
    """
    best = KnownBest(0.005514205620, [1.0712859945, 2.020796937465], tolerance=1e-5)
    return on_box("parabola", _parabola, 2, (-5, 5), best)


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
    and e3. The bounds, [-1, 1], are ours.

    The minimum is 0. There are many solutions, and the one given is the coupled form with d = (1/2,
    0).
    """
    real = -B1 / 2  # of the poles
    imaginary = math.sqrt(B2 - real**2)
    e1 = 2 * (A1 - A0 * B1)
    e2 = (2 * (A2 - A0 * B2) + e1 * real) / imaginary
    solution = [real, real, -imaginary, imaginary, 0.5, 0, e1, e2, A0]
    return on_box("state space", _state_space, 9, (-1, 1), KnownBest(0.0, solution))


# Those for 20 and 50 dimensions are Tables 10.5 to 10.7 of Feoktistov (2006).
# fmt: off
_BEST = {
    2: (-0.36497974587066, [1.600860440731, 0.468498053246]),
    20: (-0.80361910412559, [
        3.162460658116042, 3.1283314501744837, 3.094792140844949, 3.061450598114284,
        3.0279291985421706, 2.9938260980128204, 2.9586687259577404, 2.92184226455266,
        0.49482513593227867, 0.48835709655412185, 0.48231641293878313, 0.47664472480676473,
        0.47129549301840445, 0.46623099767787296, 0.4614200601262649, 0.4568366364796696,
        0.45245879070189926, 0.4482676202908679, 0.44424701500322117, 0.4403828547282957,
    ]),
    50: (-0.83526234835805, [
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


def bump(x: Array) -> Array:
    squares = jnp.cos(x) ** 2
    spread = jnp.sum(ordinals(x) * x**2)
    height = jnp.abs(jnp.sum(squares**2) - 2 * jnp.prod(squares))
    return -height / jnp.sqrt(jnp.where(spread > 0, spread, jnp.inf))  # 0 at the origin


def _keane_bump(x: Array) -> Outcome:
    # The product itself can overflow float32 from 39 dimensions on.
    logs = jnp.log(jnp.maximum(x, jnp.finfo(jnp.result_type(x, float)).tiny))
    return Outcome(bump(x), jnp.stack([math.log(0.75) - jnp.sum(logs), jnp.sum(x) - 7.5 * len(x)]))


def keane_bump(dimension: int) -> Problem:
    r"""Return Keane's bump problem, which is multimodal with its optimum on a nonlinear constraint.

    .. math::

        f(x) = -\frac{|\sum_j \cos^4 x_j - 2 \prod_j \cos^2 x_j|}{\sqrt{\sum_j j x_j^2}}

    The constraints are `prod(x) >= 0.75`, taken in logarithms, and `sum(x) <= 7.5 D`. D is at least
    2, and the bounds are [0, 10]. The best known value is given only for D = 2, 20 and 50, where it
    is -0.364980, -0.803619 and -0.835262.
    """
    check_integer("dimension", dimension, least=2)
    best = KnownBest(*_BEST.get(dimension, (None, None)))
    return on_box("Keane's bump", _keane_bump, dimension, (0, 10), best, confined=True)
