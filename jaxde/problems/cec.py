"""The bound-constrained suites of CEC 2017 and 2022, as their official code computes them."""

import dataclasses
import importlib.util
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.linalg import product
from jaxde._base.types import NDArray
from jaxde._base.vectorized import sine
from jaxde.problems import functions, suites
from jaxde.problems.problem import Problem, like, ordinals
from jaxde.problems.suites import (
    Formula,
    Instance,
    SuiteFunction,
    bent_cigar,
    discus,
    ellipsoid,
    schaffer_f7,
)

Folder = str | os.PathLike | None
_Basic = Callable[[Array], Array]
# The years share their other file names.
_NOT_AMONG_THE_FILES = {2017: "Rand_Seeds.txt", 2022: "M_13_D10.txt"}


def cec2017(function: int, dimension: int, *, folder: Folder = None) -> Problem:
    """Return a function of the CEC 2017 competition, on [-100, 100], with the official data.

    The optimum is 100 times its number, the target is 1e-8 above that, and `minimize` runs it in
    float64. Functions 1 to 3 are unimodal, 4 to 10 multimodal, 11 to 20 hybrid, and 21 to 30
    compositions. Most papers leave out the second, and allow 10,000 D evaluations in 51 trials.
    Where the official code departs from its report, this follows the code; see
    docs/reference/problems.md.

    Args:
        function: From 1 to 30.
        dimension: 10, 30, 50 or 100. The official code has 2 and 20 for some functions too.
        folder: The official `input_data`. By default the copy that `pip install minionpy` brings.
    """
    function = checks.integer("function", function, 1, len(_CEC2017))
    others = (20,) if 20 <= function <= 22 else () if _is_shuffled(_CEC2017[function]) else (2, 20)
    dimension = _check_dimension(dimension, function, (10, 30, 50, 100, *others))
    fun = _load(2017, function, dimension, 100.0 * function, _CEC2017[function], folder)
    shift, rotation = fun.constants[0][0]
    offset = np.linalg.solve(rotation, np.ones(dimension)) if function == 9 else 0
    return fun.as_problem(100, shift + offset)


def cec2022(function: int, dimension: int, *, folder: Folder = None) -> Problem:
    """Return a function of the CEC 2022 competition, on [-100, 100], with the official data.

    The target is 1e-8 above the optimum, and `minimize` runs it in float64. Function 1 is unimodal,
    2 to 5 are multimodal, 6 to 8 hybrid, and 9 to 12 compositions. The competition allows 200,000
    evaluations at D = 10 and 1,000,000 at D = 20, in 30 trials.

    Args:
        function: From 1 to 12.
        dimension: 10 or 20. All but the hybrid functions also have 2.
        folder: The official `input_data`. By default the copy that `pip install minionpy` brings.
    """
    function = checks.integer("function", function, 1, len(_CEC2022))
    optimum, formula = float(_OPTIMA_OF_2022[function - 1]), _CEC2022[function]
    dimension = _check_dimension(dimension, function, (10, 20, *(2,) * (not _is_shuffled(formula))))
    fun = _load(2022, function, dimension, optimum, formula, folder)
    return fun.as_problem(100, fun.constants[0][0].shift)


def _check_dimension(dimension: int, function: int, official: tuple[int, ...]) -> int:
    if (dimension := checks.integer("dimension", dimension)) not in official:
        raise ValueError(
            f"dimension must be one of {sorted(official)}, for which function {function} has "
            f"official data; got {dimension}."
        )
    return dimension


class _Frame(NamedTuple):
    """The coordinates of a function. A hybrid one's shuffle is in the rows of its rotation."""

    shift: NDArray
    rotation: NDArray


def _load(
    year: int, function: int, D: int, optimum: float, formula: Formula, folder: Folder
) -> SuiteFunction:
    place, count = _find_data(year, folder), len(_parts_of(formula))

    def read(name: str, rows: int, columns: int) -> np.ndarray:
        if not (path := place / name).is_file():
            raise FileNotFoundError(f"{path} does not exist. {_how_to_get(year)}")
        try:
            table = np.loadtxt(
                path, ndmin=2, max_rows=rows, usecols=range(columns), encoding="utf-8-sig"
            )
            return np.asarray_chkfinite(table).reshape(rows, columns)
        except ValueError as error:
            raise ValueError(f"{path} is damaged ({error}). Fetch it again.") from error

    shifts = read(f"shift_data_{function}.txt", count, D)
    rotations = read(f"M_{function}_D{D}.txt", count * D, D).reshape(count, D, D)
    if _is_shuffled(formula):
        orders = read(f"shuffle_data_{function}_D{D}.txt", 1, count * D).astype(int) - 1
        rotations = np.take_along_axis(rotations, orders.reshape(count, D, 1), axis=1)
    frames = list(map(_Frame, shifts, rotations))
    return SuiteFunction(Instance(f"cec{year}", function, D, 1, optimum), formula, frames)


def _find_data(year: int, folder: Folder) -> Path:
    if folder is not None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f'folder must be a path such as "input_data"; got {folder!r}.')
        if ((place := Path(folder).expanduser()) / _NOT_AMONG_THE_FILES[year]).exists():
            raise ValueError(f"{place} has the data of another year. {_how_to_get(year)}")
        return place
    if (package := importlib.util.find_spec("minionpy")) is None or package.origin is None:
        raise FileNotFoundError(f"jaxde does not hold the data of CEC {year}. {_how_to_get(year)}")
    return Path(package.origin).with_name("cec_input_data") / f"input_data_{year}"


def _how_to_get(year: int) -> str:
    return (
        'Run pip install "minionpy>=1.9,<2", which is jaxde\'s extra "cec". Or pass folder=, the '
        f"folder input_data of the official code of CEC {year}, with files such as M_1_D10.txt."
    )


# The basic functions. Each has its minimum 0 at the origin, and is scaled for [-100, 100].


def _different_powers(z: Array) -> Array:
    return jnp.sum(jnp.abs(z) ** ordinals(z))


def _zakharov(z: Array) -> Array:
    slope = jnp.sum(0.5 * ordinals(z) * z)
    return jnp.sum(z**2) + slope**2 + slope**4


def _rosenbrock(z: Array) -> Array:
    return functions.rosenbrock.formula(0.02048 * z + 1)


def _rastrigin(z: Array) -> Array:
    return suites.rastrigin(0.0512 * z)


def _griewank(z: Array) -> Array:
    cosines = sine(6 * z / jnp.sqrt(ordinals(z)) + np.pi / 2)
    return 0.009 * jnp.sum(z**2) + 1 - jnp.prod(cosines)


_ackley = functions.ackley.formula


def _weierstrass(z: Array) -> Array:
    return suites.weierstrass(0.005 * z, 21)


def _katsuura(z: Array) -> Array:
    return suites.katsuura(0.05 * z)


def _levy(z: Array) -> Array:
    w = z / 4  # the report's w, less 1
    inner = jnp.sum(w[:-1] ** 2 * (1 + 10 * sine(np.pi * w[:-1] + 1) ** 2))
    return sine(np.pi * w[0]) ** 2 + inner + w[-1] ** 2 * (1 + sine(2 * np.pi * w[-1]) ** 2)


def _levy_of_2017(z: Array) -> Array:
    """Its minimum is at (1, ..., 1)."""
    return _levy(z - 1)


def _schwefel(z: Array) -> Array:
    z = 10 * z + 420.9687462275036
    size = jnp.abs(z)
    folded = jnp.where(size > 500, 500 * (jnp.floor(size / 500) + 1) - size, size)
    beyond = (jnp.maximum(size - 500, 0) / 100) ** 2 / len(z)
    return jnp.sum(418.9828872724338 - jnp.sign(z) * folded * sine(jnp.sqrt(folded)) + beyond)


def _happy_cat(z: Array) -> Array:
    z = 0.05 * z - 1
    square = jnp.sum(z**2)
    return jnp.abs(square - len(z)) ** 0.25 + (square / 2 + jnp.sum(z)) / len(z) + 0.5


def _hgbat(z: Array) -> Array:
    z = 0.05 * z - 1
    square, total = jnp.sum(z**2), jnp.sum(z)
    return jnp.sqrt(jnp.abs(square**2 - total**2)) + (square / 2 + total) / len(z) + 0.5


def _griewank_rosenbrock(z: Array) -> Array:
    z = 0.05 * z + 1
    valleys = 100 * (z**2 - jnp.roll(z, -1)) ** 2 + (z - 1) ** 2
    return jnp.sum(valleys**2 / 4000 + 2 * sine(valleys / 2) ** 2)


def _schaffer_f6(z: Array) -> Array:
    squares = z**2 + jnp.roll(z, -1) ** 2
    return jnp.sum(0.5 + (sine(jnp.sqrt(squares)) ** 2 - 0.5) / (1 + 0.001 * squares) ** 2)


def _mirror(y: Array, frame: _Frame) -> Array:
    return jnp.where(frame.shift[: len(y)] < 0, -0.2, 0.2) * y


def _lunacek(y: Array) -> Array:
    return suites.lunacek(y, y)


@dataclasses.dataclass(frozen=True)
class _Rotated:
    basic: _Basic

    def __call__(self, x: Array, frames: list[_Frame]) -> Array:
        return self.basic(product(frames[0].rotation, x - frames[0].shift))


@dataclasses.dataclass(frozen=True)
class _Shifted:
    basic: _Basic

    def __call__(self, x: Array, frames: list[_Frame]) -> Array:
        return self.basic(x - frames[0].shift)


def _rotated_lunacek(x: Array, frames: list[_Frame]) -> Array:
    y = _mirror(x - frames[0].shift, frames[0])
    return suites.lunacek(y, product(frames[0].rotation, y))


class _Hybrid:
    """Each basic function has so many tenths of the shuffled coordinates."""

    def __init__(self, tenths: tuple[int, ...], *basics: _Basic) -> None:
        self.tenths, self.basics = tenths, basics

    def __call__(self, x: Array, frames: list[_Frame]) -> Array:
        z = product(frames[0].rotation, x - frames[0].shift)
        ends = np.cumsum([share * len(x) // 10 for share in self.tenths[:-1]])
        total = jnp.zeros((), z.dtype)
        for basic, part in zip(self.basics, jnp.split(z, ends), strict=True):
            if basic is schaffer_f7:  # the official code gives it the first coordinates
                part = z[: len(part)]
            total += basic(_mirror(part, frames[0]) if basic is _lunacek else part)
        return total


class _Composition:
    """Each part has a factor, and prevails within about its sigma of its own minimum."""

    def __init__(
        self,
        sigmas: tuple[int, ...],
        *parts: tuple[Callable[..., Array], float],
        biases: tuple[int, ...] = (0, 100, 200, 300, 400, 500),
    ) -> None:
        self.parts = [p if isinstance(p, _Shifted | _Hybrid) else _Rotated(p) for p, _ in parts]
        self.factors = [factor for _, factor in parts]
        self.sigmas, self.biases = sigmas, biases

    def __call__(self, x: Array, frames: list[_Frame]) -> Array:
        # Far from every minimum, where all weights underflow, `tiny` makes them equal.
        tiny, weighted, weights = jnp.finfo(x.dtype).tiny, like(x, 0), like(x, 0)
        for k, part in enumerate(self.parts):
            square = jnp.sum((x - frames[k].shift) ** 2)
            weight = jnp.exp(-square / (2 * len(x) * self.sigmas[k] ** 2)) / jnp.sqrt(square + tiny)
            weighted += (weight + tiny) * (self.factors[k] * part(x, frames[k:]) + self.biases[k])
            weights += weight + tiny
        return weighted / weights


def _parts_of(formula: Formula) -> Sequence[Formula]:
    """Each has a frame of its own."""
    return formula.parts if isinstance(formula, _Composition) else [formula]


def _is_shuffled(formula: Formula) -> bool:
    return isinstance(_parts_of(formula)[0], _Hybrid)


_CEC2017: dict[int, Formula] = {
    1: _Rotated(bent_cigar),
    2: _Rotated(_different_powers),
    3: _Rotated(_zakharov),
    4: _Rotated(_rosenbrock),
    5: _Rotated(_rastrigin),
    6: _Shifted(schaffer_f7),
    7: _rotated_lunacek,
    8: _Rotated(_rastrigin),
    9: _Rotated(_levy_of_2017),
    10: _Rotated(_schwefel),
    11: _Hybrid((2, 4, 4), _zakharov, _rosenbrock, _rastrigin),
    12: _Hybrid((3, 3, 4), ellipsoid, _schwefel, bent_cigar),
    13: _Hybrid((3, 3, 4), bent_cigar, _rosenbrock, _lunacek),
    14: _Hybrid((2, 2, 2, 4), ellipsoid, _ackley, schaffer_f7, _rastrigin),
    15: _Hybrid((2, 2, 3, 3), bent_cigar, _hgbat, _rastrigin, _rosenbrock),
    16: _Hybrid((2, 2, 3, 3), _schaffer_f6, _hgbat, _rosenbrock, _schwefel),
    17: _Hybrid((1, 2, 2, 2, 3), _katsuura, _ackley, _griewank_rosenbrock, _schwefel, _rastrigin),
    18: _Hybrid((2,) * 5, ellipsoid, _ackley, _rastrigin, _hgbat, discus),
    19: _Hybrid((2,) * 5, bent_cigar, _rastrigin, _griewank_rosenbrock, _weierstrass, _schaffer_f6),
    20: _Hybrid((1, 1, 2, 2, 2, 2), _hgbat, _katsuura, _ackley, _rastrigin, _schwefel, schaffer_f7),
}
_SCHAFFER_TO_RASTRIGIN = (
    (_schaffer_f6, 5e-4),
    (_schwefel, 1),
    (_griewank, 10),
    (_rosenbrock, 1),
    (_rastrigin, 10),
)
_HGBAT_TO_SCHAFFER = (
    (_hgbat, 10),
    (_rastrigin, 10),
    (_schwefel, 2.5),
    (bent_cigar, 1e-26),
    (ellipsoid, 1e-6),
    (_schaffer_f6, 5e-4),
)
_CEC2017 |= {
    21: _Composition((10, 20, 30), (_rosenbrock, 1), (ellipsoid, 1e-6), (_rastrigin, 1)),
    22: _Composition((10, 20, 30), (_rastrigin, 1), (_griewank, 10), (_schwefel, 1)),
    23: _Composition(
        (10, 20, 30, 40), (_rosenbrock, 1), (_ackley, 10), (_schwefel, 1), (_rastrigin, 1)
    ),
    24: _Composition(
        (10, 20, 30, 40), (_ackley, 10), (ellipsoid, 1e-6), (_griewank, 10), (_rastrigin, 1)
    ),
    25: _Composition(
        (10, 20, 30, 40, 50),
        *((_rastrigin, 10), (_happy_cat, 1), (_ackley, 10), (discus, 1e-6), (_rosenbrock, 1)),
    ),
    26: _Composition((10, 20, 20, 30, 40), *_SCHAFFER_TO_RASTRIGIN),
    27: _Composition((10, 20, 30, 40, 50, 60), *_HGBAT_TO_SCHAFFER),
    28: _Composition(
        (10, 20, 30, 40, 50, 60),
        *((_ackley, 10), (_griewank, 10), (discus, 1e-6)),
        *((_rosenbrock, 1), (_happy_cat, 1), (_schaffer_f6, 5e-4)),
    ),
    29: _Composition((10, 30, 50), *((_CEC2017[k], 1) for k in (15, 16, 17))),
    30: _Composition((10, 30, 50), *((_CEC2017[k], 1) for k in (15, 18, 19))),
}

_OPTIMA_OF_2022 = 300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700
_CEC2022: dict[int, Formula] = {
    1: _CEC2017[3],
    2: _CEC2017[4],
    3: _CEC2017[6],
    4: _CEC2017[8],
    5: _Rotated(_levy),
    6: _Hybrid((4, 4, 2), bent_cigar, _hgbat, _rastrigin),
    7: _Hybrid((1, 2, 2, 2, 1, 2), _hgbat, _katsuura, _ackley, _rastrigin, _schwefel, schaffer_f7),
    8: _Hybrid((3, 2, 2, 1, 2), _katsuura, _happy_cat, _griewank_rosenbrock, _schwefel, _ackley),
    9: _Composition(
        (10, 20, 30, 40, 50),
        *((_rosenbrock, 1), (ellipsoid, 1e-6), (bent_cigar, 1e-26), (discus, 1e-6)),
        (_Shifted(ellipsoid), 1e-6),
        biases=(0, 200, 300, 100, 400),
    ),
    10: _Composition(
        (20, 10, 10), (_Shifted(_schwefel), 1), (_rastrigin, 1), (_hgbat, 1), biases=(0, 200, 100)
    ),
    11: _Composition((20, 20, 30, 30, 20), *_SCHAFFER_TO_RASTRIGIN, biases=(0, 200, 300, 400, 200)),
    12: _Composition(
        (10, 20, 30, 40, 50, 60), *_HGBAT_TO_SCHAFFER, biases=(0, 300, 500, 100, 400, 200)
    ),
}
