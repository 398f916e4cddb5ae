"""A quadratic model of the latest points, and the samples of a strategy that it ranks."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxde._algorithms.maes import Normal, Strategy, usual_samples
from jaxde._base.linalg import product, without_lapack_batches
from jaxde._base.pytree import Record, concatenate, index_leaves, put, where
from jaxde._base.vectorized import materialize
from jaxde._core import Draws, Fitness
from jaxde._space import Box

_TESTED = 12  # of the latest points, each by a fit that leaves it out
_TRUSTED = 0.5  # the least rank correlation in that test
POINTS_MOST = 192  # more take far longer to fit, and do no better
# How large the terms are expected to be, beside a round bowl: variances of the coefficients.
_SQUARES, _PRODUCTS = 0.09, 0.01
_ERROR = 1e-3  # the same, as a deviation, for all that a quadratic leaves out
_RIDGE = 40  # rounding errors, that keep the system definite
_FAR = 1e8  # a squared distance at which a point tells nothing

solve = without_lapack_batches(jnp.linalg.solve)


@without_lapack_batches
def _solve_and_test(kernel: Array, costs: Array) -> tuple[Array, Array]:
    """The weights, and the last `_TESTED` entries on the diagonal of the kernel's inverse."""
    factor = jax.lax.linalg.cholesky(kernel.T, symmetrize_input=False)  # in LAPACK's order
    corner = solve_triangular(factor[-_TESTED:, -_TESTED:], jnp.eye(_TESTED), lower=True)
    return cho_solve((factor, True), costs), jnp.sum(corner**2, axis=0)


class Seen(Record):
    """Evaluated points, the latest last. Rows that are not yet filled have an infinite cost."""

    x: Array
    cost: Array

    @classmethod
    def blank(cls, dimension: int) -> Self:
        """With room for twice as many as a quadratic has coefficients."""
        rows = min(max((dimension + 1) * (dimension + 2), 20), POINTS_MOST)
        return cls(jnp.zeros((rows, dimension)), jnp.full(rows, jnp.inf, float))

    @property
    def latest(self) -> Array:
        """The costs by which a model is tested."""
        return self.cost[-_TESTED:]

    def include(self, x: Array, cost: Array) -> Self:
        return index_leaves(concatenate(self, type(self)(x, cost)), slice(len(x), None))


class Quadratic(Record):
    """gradient @ z + z @ hessian @ z / 2, where z = whitening @ (x - normal.mean)."""

    normal: Normal
    whitening: Array
    gradient: Array
    hessian: Array
    is_trusted: Array  # whether it ranks the latest points well

    def __call__(self, x: Array) -> Array:
        z = product(x - self.normal.mean[None], self.whitening.T)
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


def fit_quadratic(seen: Seen, normal: Normal, center: Array) -> Quadratic:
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
    kernel += jnp.diag(jnp.maximum(error, _RIDGE * jnp.finfo(z.dtype).eps * jnp.diag(kernel)))
    unit = jnp.where(known, 1 / jnp.sqrt(jnp.diag(kernel)), 0)
    balanced = unit[:, None] * kernel * unit[None] + jnp.diag((~known).astype(float))
    solved, inverse = _solve_and_test(balanced, unit * costs)
    weights = unit * solved

    left_out = costs[-_TESTED:] - solved[-_TESTED:] / (unit[-_TESTED:] * inverse)
    lengths = product(weights, squares) + _SQUARES * product(weights, z**2)
    hessian = 2 * (jnp.diag(lengths) + _PRODUCTS * product(materialize(z.T * weights[None]), z))
    is_trusted = _kendall(left_out, seen.latest) >= _TRUSTED
    gradient = dimension * product(weights, z)
    return Quadratic(normal.replace(mean=center), whitening, gradient, hessian, is_trusted)


def _kendall(a: Array, b: Array) -> Array:
    """The rank correlation. A pair with a NaN counts as a tie."""
    agree = jnp.sign(a[:, None] - a[None]) * jnp.sign(b[:, None] - b[None])
    return jnp.nansum(agree) / (len(a) * (len(a) - 1))


class Cohort(Record):
    """The samples of one update, where they are evaluated over several generations."""

    z: Array
    fitness: Fitness
    done: Array  # which of them have their fitness
    picks: Array  # those to evaluate next

    @classmethod
    def draw(cls, draws: Draws, width: int, dimension: int, like: Fitness, modelled: bool) -> Self:
        # A model ranks those that are never evaluated, so more of them cost little.
        samples = usual_samples(dimension)
        rows = width * (max(-(-2 * samples // width), 3) if modelled else -(-samples // width))
        fitness = jax.tree.map(lambda _: jnp.full(rows, jnp.inf, float), like)
        picks = jnp.arange(width, dtype=jnp.int32)
        return cls(draws.normal((rows, dimension)), fitness, jnp.zeros(rows, bool), picks)

    def include(self, fitness: Fitness) -> Self:
        fitness, done = put((self.fitness, self.done), self.picks, (fitness, True))
        return self.replace(fitness=fitness, done=done)

    def rank(self, box: Box, strategy: Strategy, model: Quadratic | None) -> tuple[Array, Array]:
        """Their ranks, and whether those are known: by evaluation, or from a trusted model."""
        ranks, is_known = self.fitness.ranks(), self.done.all()
        if model is None:
            return ranks, is_known
        guessed = Fitness(model(strategy.points(box, self.z))).ranks()
        return jnp.where(is_known, ranks, guessed), is_known | model.is_trusted

    def pick(
        self, draws: Draws, box: Box, strategy: Strategy, model: Quadratic | None, is_spent: Array
    ) -> Self:
        """With the most promising next. New samples have the model's optimum among them."""
        z, normal = draws.normal(self.z.shape), strategy.normal
        if model is not None:
            way = box.clip(model.normal.points(model.lowest()[None])[0]) - normal.mean
            aim = solve(normal.matrix.T, jnp.where(normal.unit > 0, way / normal.unit, 0))
            z = z.at[0].set(jnp.where(jnp.isfinite(aim), aim, 0))
        z, done = where(is_spent, z, self.z), self.done & ~is_spent
        promise = jnp.zeros(len(z)) if model is None else model(strategy.points(box, z))
        picks = Fitness(promise).only(~done).order()[: len(self.picks)]
        return self.replace(z=z, done=done, picks=picks)
