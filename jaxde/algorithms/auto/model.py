"""A quadratic model of the cost, fitted to the latest points."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto.normal import Normal
from jaxde.linalg import product, without_lapack_batches
from jaxde.pytree import Record, concatenate, sliced

_TESTED = 12  # of the latest points, each by a fit that leaves it out
_TRUSTED = 0.5  # the least rank correlation in that test
_POINTS_MOST = 300
# How large the terms are expected to be, beside a round bowl: variances of the coefficients.
_SQUARES, _PRODUCTS = 0.09, 0.01
_ERROR = 1e-3  # the same, as a deviation, for all that a quadratic leaves out
_FAR = 1e8  # a squared distance at which a point tells nothing

solve = without_lapack_batches(jnp.linalg.solve)


class Seen(Record):
    """Evaluated points, the latest first. Rows that are not yet filled have an infinite cost."""

    x: Array
    cost: Array

    @classmethod
    def blank(cls, dimension: int) -> Self:
        """With room for twice as many as a quadratic has coefficients."""
        rows = min(max((dimension + 1) * (dimension + 2), 20), _POINTS_MOST)
        return cls(jnp.zeros((rows, dimension)), jnp.full(rows, jnp.inf, float))

    @property
    def latest(self) -> Array:
        """The costs by which a model is tested."""
        return self.cost[:_TESTED]

    def including(self, x: Array, cost: Array) -> Self:
        return sliced(concatenate(type(self)(x, cost), self), slice(len(self.cost)))


class Quadratic(Record):
    """gradient @ z + z @ hessian @ z / 2, where z = whitening @ (x - center).

    Attributes:
        is_trusted: Whether it ranks the latest points well.
    """

    center: Array
    whitening: Array
    gradient: Array
    hessian: Array
    is_trusted: Array

    def __call__(self, x: Array) -> Array:
        z = product(x - self.center[None], self.whitening.T)
        slopes = self.gradient[None] + product(z, self.hessian) / 2
        return jnp.nan_to_num(jnp.sum(z * slopes, axis=1))

    def lowest(self) -> Array:
        """The z of least value, among those about as long as a standard normal one or shorter."""
        curvatures, axes = without_lapack_batches(jnp.linalg.eigh)(self.hessian)
        slopes, radius = product(self.gradient, axes), math.sqrt(len(axes))
        # Newton's steps with less and less damping; the first is sure to be short enough.
        damping = jnp.linalg.norm(slopes) / radius * 0.5 ** jnp.arange(30, dtype=float)
        convex = curvatures - jnp.minimum(curvatures[0], 0)
        steps = -slopes[None] / (convex[None] + damping[:, None])
        short = jnp.sum(jnp.linalg.norm(steps, axis=1) <= radius)
        return jnp.nan_to_num(product(axes, steps[jnp.maximum(short - 1, 0)]))


def fitted(seen: Seen, normal: Normal, center: Array) -> Quadratic:
    """The ridge regression in which `normal` is round, with far points counting for little.

    From few points it gives a plane or a round bowl, and the other terms as the data demand them.
    In this dual form the work depends on the number of points, and not on that of the terms.
    """
    dimension = len(center)
    whitening = solve(normal.matrix.T, jnp.diag(jnp.where(normal.unit > 0, 1 / normal.unit, 0)))
    z = product(seen.x - center[None], whitening.T)
    known = jnp.isfinite(seen.cost) & (jnp.sum(z**2, axis=1) < _FAR)
    z = jnp.where(known[:, None], z, 0)
    costs = jnp.where(known, seen.cost - seen.cost.min(where=known, initial=jnp.inf), 0)
    costs /= jnp.maximum(costs.max(), jnp.finfo(costs.dtype).tiny)

    dots, squares = product(z, z.T), jnp.sum(z**2, axis=1)
    kernel = 10.0 * dimension**2 + dimension * dots + jnp.outer(squares, squares)
    kernel += _SQUARES * product(z**2, z.T**2) + _PRODUCTS * dots**2
    error = (_ERROR * dimension) ** 2 * (1 + squares / dimension) ** 4
    kernel += jnp.diag(jnp.maximum(error, 10 * jnp.finfo(z.dtype).eps * jnp.diag(kernel)))
    unit = jnp.where(known, 1 / jnp.sqrt(jnp.diag(kernel)), 0)[:, None]
    balanced = unit * kernel * unit.T + jnp.diag((~known).astype(float))
    sides = jnp.concatenate([costs[:, None], jnp.eye(len(costs), _TESTED)], axis=1)
    solved = unit * solve(balanced, unit * sides)
    weights, inverse = solved[:, 0], solved[:_TESTED, 1:]

    left_out = costs[:_TESTED] - weights[:_TESTED] / jnp.diag(inverse)
    lengths = product(weights, squares) + _SQUARES * product(weights, z**2)
    hessian = 2 * (jnp.diag(lengths) + _PRODUCTS * product(z.T * weights[None], z))
    is_trusted = _kendall(left_out, seen.latest) >= _TRUSTED
    return Quadratic(center, whitening, dimension * product(weights, z), hessian, is_trusted)


def _kendall(a: Array, b: Array) -> Array:
    """The rank correlation. A pair with a NaN counts as a tie."""
    agree = jnp.sign(a[:, None] - a[None]) * jnp.sign(b[:, None] - b[None])
    return jnp.nansum(agree) / (len(a) * (len(a) - 1))
