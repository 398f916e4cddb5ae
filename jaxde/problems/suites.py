"""What BBOB and the CEC suites share: functions with data, and many of them as one program."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde._base import checks, placement
from jaxde._base.precision import Mode
from jaxde._base.types import PyTree
from jaxde._base.vectorized import sine
from jaxde._objective.traced import InFloat64
from jaxde.problems.problem import Best, Problem, like, on_box, ordinals

PRECISION = 1e-8  # an error up to this counts as none
Formula = Callable[[Array, PyTree], Array]  # the error at a point, given an instance's data


class Instance(NamedTuple):
    """Which problem of which suite it is."""

    suite: str
    function: int
    dimension: int
    number: int
    optimum: float

    @property
    def family(self) -> str:
        """The name of all instances of its function together."""
        return f"{self.suite} f{self.function} D{self.dimension}"

    @property
    def is_one_of_many(self) -> bool:
        return self.suite == "bbob"

    @property
    def name(self) -> str:
        return f"{self.family} i{self.number}" if self.is_one_of_many else self.family


@dataclasses.dataclass(frozen=True, eq=False)
class SuiteFunction(InFloat64):
    """The objective of one instance. Called outside JAX's transformations, it is in float64."""

    instance: Instance
    _formula: Formula = dataclasses.field(repr=False)
    _data: PyTree = dataclasses.field(repr=False)

    @property
    def constants(self) -> tuple[PyTree, np.ndarray]:
        return self._data, np.asarray(self.instance.optimum)

    def __call__(self, x: ArrayLike) -> PyTree:
        if (shape := np.shape(x)) != (self.instance.dimension,):
            raise ValueError(
                f"{self.instance.name} takes one point of {self.instance.dimension} numbers; got "
                f"shape {shape}. For many points use jax.vmap."
            )
        if checks.is_traced(x) or checks.is_under_jit():
            return _cost(self._formula, jnp.asarray(x), self.constants)
        caller = Mode.present()
        with Mode.for_search(True).enter(), placement.on_cpu():
            return caller.usable(_cost(self._formula, np.asarray(x, float), self.constants))

    def as_problem(self, reach: float, solution: np.ndarray) -> Problem:
        best = Best(self.instance.optimum, solution, PRECISION)
        return on_box(self.instance.name, self, len(solution), (-reach, reach), best)


def instance_of(problem: Problem) -> Instance | None:
    """None unless its objective is a suite's, and it still has the suite's optimum."""
    if isinstance(fun := problem.fun, SuiteFunction) and problem.optimum == fun.instance.optimum:
        return fun.instance
    return None


@functools.partial(jax.jit, static_argnums=0)
def _cost(formula: Formula, x: Array, constants: tuple[PyTree, Array]) -> Array:
    data, optimum = jax.tree.map(functools.partial(like, x), constants)
    return formula(like(x, x), data) + optimum


def join(families: Sequence[Sequence[SuiteFunction]]) -> tuple[Callable[..., Array], list]:
    """One objective `fun(x, family, place, tables)` for the instances of several functions.

    With it come the `tables`. As long as a batch shares `family`, only that function is computed.
    """

    def one(number: int, x: Array, place: Array, tables: list) -> Array:
        first = families[number][0]
        row = place if first.instance.is_one_of_many else 0  # one matrix for all is faster
        return _cost(first._formula, x, jax.tree.map(lambda a: a[row], tables[number]))

    def fun(x: Array, family: Array, place: Array, tables: list) -> Array:
        branches = [functools.partial(one, number) for number in range(len(families))]
        return jax.lax.switch(family, branches, x, place, tables)

    constants = ([one.constants for one in family] for family in families)
    return fun, [jax.tree.map(lambda *rows: np.stack(rows), *family) for family in constants]


def ramp(x: Array) -> np.ndarray:
    """From 0 for the first coordinate to 1 for the last."""
    return np.linspace(0, 1, len(x))


def ellipsoid(z: Array) -> Array:
    return jnp.sum(like(z, 1e6 ** ramp(z)) * z**2)


def discus(z: Array) -> Array:
    return jnp.sum(like(z, np.r_[1e6, np.ones(len(z) - 1)]) * z**2)


def bent_cigar(z: Array) -> Array:
    return jnp.sum(like(z, np.r_[1, np.full(len(z) - 1, 1e6)]) * z**2)


def rastrigin(z: Array) -> Array:
    """With the faster sine. That of `functions` keeps its trace, by which checkpoints know it."""
    return jnp.sum(z**2 + 20 * sine(np.pi * z) ** 2)


def schaffer_f7(z: Array) -> Array:
    radii = jnp.sqrt(z[:-1] ** 2 + z[1:] ** 2)
    return jnp.mean(jnp.sqrt(radii) * (1 + sine(50 * radii**0.2) ** 2)) ** 2


def weierstrass(z: Array, terms: int) -> Array:
    k = np.arange(terms)[None]
    # 3**k is odd, so this is cos(2 pi 3**k (z + 1/2)) less its least value.
    return jnp.sum(like(z, 2 * 0.5**k) * sine(like(z, np.pi * 3.0**k) * z[:, None]) ** 2)


def katsuura(z: Array) -> Array:
    powers, D = like(z, 2.0 ** np.arange(1, 33))[None], len(z)
    scaled = powers * z[:, None]
    teeth = jnp.sum(jnp.abs(scaled - jnp.floor(scaled + 0.5)) / powers, axis=1)
    return 10 / D**2 * jnp.expm1(10 / D**1.2 * jnp.sum(jnp.log1p(ordinals(z) * teeth)))


def lunacek(y: Array, z: Array) -> Array:
    """Two funnels in `y`, with Rastrigin's ripples in `z`."""
    D, near = len(y), 2.5
    slope = 1 - 1 / (2 * (D + 20) ** 0.5 - 8.2)
    apart = near + ((near**2 - 1) / slope) ** 0.5
    funnels = jnp.minimum(jnp.sum(y**2), D + slope * jnp.sum((y + apart) ** 2))
    return funnels + 20 * jnp.sum(sine(np.pi * z) ** 2)
