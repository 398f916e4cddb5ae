"""A normal distribution that learns the shape of a valley, by matrix products alone.

This is the matrix adaptation of Beyer and Sendhoff (2017), with negative weights for the worse
half, and a higher rate for the lengths of the axes than for their directions.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.linalg import product
from jaxde.pytree import Record, take, where
from jaxde.types import Int
from jaxde.vectorized import total, written_out

_FULL_MOST = 100  # coordinates that get a whole matrix
_DIRECTIONS = 8  # in its place beyond that
_REPULSION = 1.4  # the weight of the worse half, for 1 of the better
_SHAPE_RATE, _LENGTH_RATE = 1.3, 0.8  # factors on the rates of learning


class Normal(Record):
    """It turns standard normal z into mean + step * scales * (z @ matrix).

    Attributes:
        matrix: For many coordinates it is a few rows, along which z is stretched in turn.
        lengths: Those of the columns of a whole matrix; else 1.
        path: A fading sum of the mean's moves, in terms of z.
        drift, batches: A weighted sum of z since the latest move, and over how many batches.
        change: The logarithm of a factor on the covariance of z, which waits for `reshaped`.
    """

    mean: Array
    step: Array
    scales: Array
    matrix: Array
    lengths: Array
    path: Array
    drift: Array
    change: Array
    batches: Array

    @classmethod
    def around(cls, mean: Array, scales: Array) -> Self:
        dimension, zeros = len(mean), jnp.zeros(len(mean))
        if dimension <= _FULL_MOST:
            matrix, change = jnp.eye(dimension), jnp.zeros((dimension, dimension))
        else:
            matrix, change = jnp.zeros((_DIRECTIONS, dimension)), zeros
        return cls(
            mean, jnp.ones(()), scales, matrix, zeros + 1, zeros, zeros, change, jnp.int32(0)
        )

    @property
    def is_full(self) -> bool:
        return self.change.ndim == 2

    @property
    def unit(self) -> Array:
        return self.step * self.scales

    @property
    def deviations(self) -> Array:
        """That of each coordinate."""
        return self.unit * self.lengths

    def scaled(self, factor: Array | float) -> Self:
        return self.replace(step=self.step * factor)

    def points(self, z: Array) -> Array:
        """One for each row of z."""

        def stretched(z: Array, along: tuple[Array, Array]) -> tuple[Array, None]:
            direction, rate = along
            return (1 - rate) * z + rate * jnp.outer(product(z, direction), direction), None

        if self.is_full:
            shaped = product(z, self.matrix)
        else:
            rates = _falling(1.5) / len(self.mean)
            shaped = jax.lax.scan(stretched, z, (self.matrix, rates))[0]
        return self.mean[None] + self.unit[None] * shaped

    def learned(self, z: Array, ranks: Array, batches: Int) -> Self:
        """After a batch of ranked samples. It moves once in so many `batches`.

        That is as good as a population so many times as large, and takes no more memory.
        """
        better, worse = _weights(len(z))
        count = jnp.asarray(batches, float)
        parents = count / float(np.sum(better**2))
        pull, push = take((jnp.asarray(better, float), jnp.asarray(worse, float)), ranks)
        # A long step is often bad for its length alone, so the bad ones count as equally long.
        weights = pull - _REPULSION * push * z.shape[1] / (total(z**2) + 1e-9)
        scatter = (
            product(written_out(z.T * weights[None]), z) if self.is_full else product(weights, z**2)
        )
        by_path, by_samples = self._shape_rates(parents)
        new = self.replace(
            drift=self.drift + product(pull, z),
            change=self.change + by_samples / count * (scatter - (1 - _REPULSION) * self._identity),
            batches=self.batches + 1,
        )
        return where(new.batches >= batches, new._moved(parents, by_path), new)

    def reshaped(self, period: int) -> Self:
        """With the shape that it has learned, if it has moved in the last `period` batches.

        The shape changes slowly and costs the most, so this need not follow every batch.
        """
        new = self.replace(change=jnp.zeros_like(self.change))
        if self.is_full:
            # exp(change / 2) to the second order, which unlike the first is never singular
            factor = self._identity + self.change / 2 + product(self.change, self.change) / 8
            matrix = product(factor, self.matrix)
            squares = jnp.sum(matrix**2, axis=0)
            size = jnp.sqrt(squares.mean())
            new = new.replace(matrix=matrix / size, lengths=jnp.sqrt(squares) / size).scaled(size)
        else:
            new = new.replace(scales=self.scales * jnp.exp(self.change / 2))
        return where(self.batches < period, new, self)

    @property
    def _identity(self) -> Array | float:
        return jnp.eye(len(self.mean)) if self.is_full else 1.0

    def _point(self, z: Array) -> Array:
        if self.is_full:
            return self.mean + self.unit * product(z, self.matrix)
        return self.points(z[None])[0]

    def _shape_rates(self, parents: Array) -> tuple[Array, Array]:
        """For the path, and for the samples."""
        dimension = len(self.mean)
        by_path, for_lengths = _rates(dimension, dimension, parents)
        if not self.is_full:
            return by_path, for_lengths
        by_path, by_samples = _rates(dimension, dimension * (dimension + 1) / 2, parents)
        on_diagonal = jnp.maximum(_LENGTH_RATE * for_lengths - by_samples, 0) * self._identity
        return _SHAPE_RATE * by_path, _SHAPE_RATE * by_samples + on_diagonal

    def _moved(self, parents: Array, by_path: Array) -> Self:
        dimension, drift = len(self.mean), self.drift / self.batches.astype(float)

        def faded(path: Array, rate: Array) -> Array:
            move = jnp.broadcast_to(drift, path.shape)
            return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * parents) * move

        # The step grows if the path is longer than that of random moves.
        rate = (parents + 2) / (dimension + parents + 5)
        path = faded(self.path, rate)
        by_chance = math.sqrt(dimension) * (1 - 1 / (4 * dimension) + 1 / (21 * dimension**2))
        length = jnp.linalg.norm(path) / by_chance
        damping = 1 + rate + 2 * jnp.maximum(jnp.sqrt((parents - 1) / (dimension + 1)) - 1, 0)
        # A very long one says that the step is too short, and nothing of the shape.
        trend = path * jnp.where(length < 1.4 + 2 / (dimension + 1), 1, 1.4 / length)
        if self.is_full:
            squares, matrix = jnp.outer(trend, trend), self.matrix
        else:
            fading = jnp.minimum(4 * parents / dimension * _falling(4), 1)
            squares, matrix = trend**2, faded(self.matrix, fading[:, None])
        return self.replace(
            mean=self._point(drift),
            step=self.step * jnp.exp(jnp.minimum(rate / damping * (length - 1), 1)),
            matrix=matrix,
            path=path,
            drift=jnp.zeros_like(drift),
            change=self.change + by_path * (squares - self._identity),
            batches=jnp.int32(0),
        )


def nearly_normal(uniform: Array) -> Array:
    """Tukey's lambda distribution at 1/8, with variance 1. Roots are far faster than `erf_inv`."""
    low, high = (jnp.sqrt(jnp.sqrt(jnp.sqrt(side))) for side in (uniform, 1 - uniform))
    return (low - high) / math.sqrt(2 / 1.25 - 2 * math.gamma(1.125) ** 2 / math.gamma(2.25))


def _weights(count: int) -> tuple[np.ndarray, np.ndarray]:
    """By rank, for the better half and for the worse. Each sums to 1."""
    merit = np.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    better, worse = np.maximum(merit, 0), np.maximum(-merit, 0)
    return better / better.sum(), worse / worse.sum()


def _rates(dimension: int, unknowns: float, parents: Array) -> tuple[Array, Array]:
    """How fast so many numbers can be learned from the path, and from the samples."""
    by_path = 1 / (2 * (unknowns / dimension + 1) * (dimension + 1) ** 0.75 + parents / 2)
    return by_path, jnp.minimum((parents + 1 / parents - 1.65) * by_path, 1 - by_path)


def _falling(ratio: float) -> Array:
    return jnp.asarray(float(ratio) ** -np.arange(_DIRECTIONS), float)
