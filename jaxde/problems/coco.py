"""The 24 noiseless BBOB functions (Hansen et al. 2009), with COCO's instances."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.linalg import product
from jaxde._base.types import NDArray
from jaxde._base.vectorized import sine
from jaxde.problems import functions, suites
from jaxde.problems.problem import Problem, like
from jaxde.problems.suites import Instance, SuiteFunction, ramp

_MODULUS = 2**31 - 1
_SECOND_SEED = 1_000_000  # added to the seed, for the rotation R
_SCHWEFEL = 4.2096874637  # a hundredth of the place of its minimum


def bbob(function: int, dimension: int, instance: int = 1) -> Problem:
    """Return one of the 24 functions of COCO's BBOB suite, on [-5, 5], with COCO's own instance.

    The target is 1e-8 above the optimum, and `minimize` runs it in float64. The functions are those
    of Hansen et al. (2009): 1 to 5 are separable, 6 to 9 moderately conditioned, 10 to 14
    ill-conditioned, 15 to 19 multimodal with a global structure, and 20 to 24 without one.

    Args:
        function: From 1 to 24.
        dimension: At least 2. COCO's studies use 2, 3, 5, 10, 20 and 40.
        instance: From 1. Each has another optimum, shift and rotation.

    Example:
        >>> from jaxde import problems
        >>> sphere = problems.bbob(1, 5)
        >>> sphere.name, sphere.optimum, float(sphere.fun(sphere.solution))
        ('bbob f1 D5 i1', 79.48, 79.48)
    """
    function = checks.integer("function", function, 1, len(_FORMULAS))
    dimension = checks.integer("dimension", dimension, 2)
    return _build(function, dimension, checks.integer("instance", instance, 1, 200_000))


@functools.lru_cache(maxsize=512)
def _build(function: int, dimension: int, instance: int) -> Problem:
    seed = {4: 3, 18: 17}.get(function, function) + 10_000 * instance
    ratio = _normal(seed, 1)[0] / _normal(seed + 1, 1)[0]
    optimum = min(max(math.floor(1e4 * ratio + 0.5) / 100, -1000.0), 1000.0)
    R, Q = _rotation(seed + _SECOND_SEED, dimension), _rotation(seed, dimension)
    data = _Data(_solution(function, seed, Q), R, Q, None)
    if function in (21, 22):
        data = _with_peaks(data, seed, *{21: (101, 5.0, 1000**0.5), 22: (21, 4.9, 1000)}[function])
    which = Instance("bbob", function, dimension, instance, optimum)
    fun = SuiteFunction(which, _FORMULAS[function - 1], data)
    return fun.as_problem(5, np.asarray(data.solution))


class _Peaks(NamedTuple):
    centers: NDArray  # a row for each, in rotated coordinates
    curvatures: NDArray


class _Data(NamedTuple):
    solution: NDArray
    R: NDArray
    Q: NDArray
    peaks: _Peaks | None


def _uniform(seed: int, count: int) -> np.ndarray:
    """The generator of Park and Miller, shuffled through a table of 32."""
    states = [seed]
    for _ in range(40 + count):
        states.append(16_807 * states[-1] % _MODULUS)
    table = states[40:8:-1]
    drawn = [table[0]]
    for state in states[41:]:
        place = drawn[-1] // 67_108_865
        drawn.append(table[place])
        table[place] = state
    return np.array(drawn[1:]) / _MODULUS


def _normal(seed: int, count: int) -> np.ndarray:
    radial, angular = _uniform(seed, 2 * count).reshape(2, count)
    return np.sqrt(-2 * np.log(radial)) * np.cos(2 * np.pi * angular)


def _rotation(seed: int, D: int) -> np.ndarray:
    q, r = np.linalg.qr(_normal(seed, D * D).reshape(D, D).T)
    return q * np.sign(np.diag(r))  # as Gram-Schmidt has them


def _solution(function: int, seed: int, Q: np.ndarray) -> np.ndarray:
    D = len(Q)
    x = 8 * np.floor(1e4 * _uniform(seed + _SECOND_SEED * (function == 12), D)) / 1e4 - 4
    x[x == 0] = -1e-5
    match function:
        case 4:
            x[::2] = np.abs(x[::2])
        case 5:
            return 5 * np.sign(x)
        case 8:
            return 0.75 * x
        case 9 | 19:
            return Q.sum(axis=0) / 2 / _valley_scale(D)
        case 20:
            return np.where(_uniform(seed, D) < 0.5, -0.5, 0.5) * _SCHWEFEL
        case 24:
            return 1.25 * np.sign(_normal(seed, D))
    return x


def _with_peaks(data: _Data, seed: int, count: int, reach: float, first: float) -> _Data:
    """Gallagher's peaks. The highest is the solution, and has the condition number `first`."""
    D = len(data.Q)
    centers = reach * (2 * _uniform(seed, count * D).reshape(count, D) - 1)
    centers[0] *= 0.8
    conditions = np.r_[first, 1000 ** (np.argsort(_uniform(seed, count - 1)) / (count - 2))]
    orders = np.argsort([_uniform(seed + 1000 * peak, D) for peak in range(count)])
    peaks = _Peaks(centers @ data.Q.T, conditions[:, None] ** (orders / (D - 1) - 0.5))
    return data._replace(solution=centers[0], peaks=peaks)


def _oscillate(x: Array) -> Array:
    """T_osz."""
    log, is_up = jnp.log(jnp.where(x == 0, 1, jnp.abs(x))), x > 0
    waves = sine(jnp.where(is_up, 10, 5.5) * log) + sine(jnp.where(is_up, 7.9, 3.1) * log)
    return x * jnp.exp(0.049 * waves)


def _skew(x: Array, beta: float) -> Array:
    """T_asy."""
    positive = jnp.where(x > 0, x, 1)
    return x * jnp.exp(like(x, beta * ramp(x)) * jnp.sqrt(positive) * jnp.log(positive))


def _stretch(x: Array, condition: float) -> Array:
    """The diagonal matrix Lambda."""
    return like(x, condition ** (ramp(x) / 2)) * x


def _twist(x: Array, data: _Data, condition: float) -> Array:
    """R Lambda Q."""
    return product(data.R, _stretch(product(data.Q, x), condition))


def _turned(x: Array, data: _Data) -> Array:
    return product(data.R, x - data.solution)


def _penalty(x: Array) -> Array:
    return jnp.sum(jnp.maximum(jnp.abs(x) - 5, 0) ** 2)


def _valley_scale(D: int) -> float:
    return max(1, math.sqrt(D) / 8)


def _sphere(x: Array, data: _Data) -> Array:
    return jnp.sum((x - data.solution) ** 2)


def _separable_ellipsoid(x: Array, data: _Data) -> Array:
    return suites.ellipsoid(_oscillate(x - data.solution))


def _separable_rastrigin(x: Array, data: _Data) -> Array:
    return suites.rastrigin(_stretch(_skew(_oscillate(x - data.solution), 0.2), 10))


def _bueche_rastrigin(x: Array, data: _Data) -> Array:
    z = _stretch(_oscillate(x - data.solution), 10)
    z = jnp.where((z > 0) & (np.arange(len(x)) % 2 == 0), 10 * z, z)
    return suites.rastrigin(z) + 100 * _penalty(x)


def _linear_slope(x: Array, data: _Data) -> Array:
    return jnp.sum(_stretch(jnp.maximum(5 - jnp.sign(data.solution) * x, 0), 100))


def _attractive_sector(x: Array, data: _Data) -> Array:
    z = _twist(x - data.solution, data, 10)
    return _oscillate(jnp.sum(jnp.where(z * data.solution > 0, 100 * z, z) ** 2)) ** 0.9


def _step_ellipsoid(x: Array, data: _Data) -> Array:
    y = _stretch(product(data.Q, x - data.solution), 10)
    steps = jnp.where(jnp.abs(y) > 0.5, jnp.floor(y + 0.5), jnp.floor(10 * y + 0.5) / 10)
    bowl = jnp.sum(_stretch(product(data.R, steps), 100) ** 2)
    return 0.1 * jnp.maximum(jnp.abs(y[0]) / 1e4, bowl) + _penalty(x)


def _rosenbrock(x: Array, data: _Data) -> Array:
    return functions.rosenbrock.formula(_valley_scale(len(x)) * (x - data.solution) + 1)


def _rotated_rosenbrock(x: Array, data: _Data) -> Array:
    return functions.rosenbrock.formula(_valley_scale(len(x)) * product(data.Q, x) + 0.5)


def _ellipsoid(x: Array, data: _Data) -> Array:
    return suites.ellipsoid(_oscillate(_turned(x, data)))


def _discus(x: Array, data: _Data) -> Array:
    return suites.discus(_oscillate(_turned(x, data)))


def _bent_cigar(x: Array, data: _Data) -> Array:
    return suites.bent_cigar(product(data.R, _skew(_turned(x, data), 0.5)))


def _sharp_ridge(x: Array, data: _Data) -> Array:
    z = _twist(x - data.solution, data, 10)
    return z[0] ** 2 + 100 * jnp.sqrt(jnp.sum(z[1:] ** 2))


def _different_powers(x: Array, data: _Data) -> Array:
    return jnp.sqrt(jnp.sum(jnp.abs(_turned(x, data)) ** like(x, 2 + 4 * ramp(x))))


def _rastrigin(x: Array, data: _Data) -> Array:
    return suites.rastrigin(_twist(_skew(_oscillate(_turned(x, data)), 0.2), data, 10))


def _weierstrass(x: Array, data: _Data) -> Array:
    z = _twist(_oscillate(_turned(x, data)), data, 0.01)
    return 10 * (suites.weierstrass(z, 12) / len(x)) ** 3 + 10 / len(x) * _penalty(x)


def _schaffer(x: Array, data: _Data, condition: float = 10) -> Array:
    z = _stretch(product(data.Q, _skew(_turned(x, data), 0.5)), condition)
    return suites.schaffer_f7(z) + 10 * _penalty(x)


def _ill_conditioned_schaffer(x: Array, data: _Data) -> Array:
    return _schaffer(x, data, 1000)


def _griewank_rosenbrock(x: Array, data: _Data) -> Array:
    z = _valley_scale(len(x)) * product(data.Q, x) + 0.5
    valleys = 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2
    return 10 * jnp.mean(valleys / 4000 + 2 * sine(valleys / 2) ** 2)


def _schwefel(x: Array, data: _Data) -> Array:
    y = 2 * jnp.sign(data.solution) * x - _SCHWEFEL
    z = 100 * (_stretch(y + 0.25 * jnp.pad(y[:-1], (1, 0)), 10) + _SCHWEFEL)
    waves = jnp.mean(z * sine(jnp.sqrt(jnp.abs(z))))
    return (418.9828872724339 - waves) / 100 + 100 * _penalty(z / 100)


def _gallagher(x: Array, data: _Data) -> Array:
    assert data.peaks is not None
    centers, curvatures = data.peaks
    heights = like(x, np.r_[10, np.linspace(1.1, 9.1, len(centers) - 1)])
    distances = jnp.sum(curvatures * (product(data.Q, x)[None] - centers) ** 2, axis=1)
    return _oscillate(10 - jnp.max(heights * jnp.exp(-distances / (2 * len(x))))) ** 2 + _penalty(x)


def _katsuura(x: Array, data: _Data) -> Array:
    return suites.katsuura(_twist(x - data.solution, data, 100)) + _penalty(x)


def _lunacek(x: Array, data: _Data) -> Array:
    y = 2 * jnp.sign(data.solution) * x - 2.5
    return suites.lunacek(y, _twist(y, data, 100)) + 1e4 * _penalty(x)


_FORMULAS: tuple[suites.Formula, ...] = (
    *(_sphere, _separable_ellipsoid, _separable_rastrigin, _bueche_rastrigin, _linear_slope),
    *(_attractive_sector, _step_ellipsoid, _rosenbrock, _rotated_rosenbrock),
    *(_ellipsoid, _discus, _bent_cigar, _sharp_ridge, _different_powers),
    *(_rastrigin, _weierstrass, _schaffer, _ill_conditioned_schaffer, _griewank_rosenbrock),
    *(_schwefel, _gallagher, _gallagher, _katsuura, _lunacek),
)
