"""The matrix adaptation evolution strategy (Beyer and Sendhoff 2017), by matrix products alone.

The worse half has negative weights, and the lengths of the axes adapt faster than their directions.
"""

import math
from typing import Annotated, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.linalg import product
from jaxde._base.pytree import Record, rarely, static, take, where
from jaxde._base.types import Bool, Check, Int, Scalar, at_least
from jaxde._base.vectorized import as_matrices, materialize, total
from jaxde._core import Algorithm, Context, Draws, Fitness, Members, Outcome, Population, Proposal
from jaxde._core.algorithm import Sizes, worst_member
from jaxde._core.rule import scale
from jaxde._space import Box
from jaxde._space.layout import real_coordinates
from jaxde.operators import uniform

RANKED_LEAST = 4  # the fewest samples from whose order a `Normal` can learn
_FIRST_STEP = 0.6  # in deviations of the initial population
_FULL_MOST = 100  # coordinates that get a whole matrix
_DIRECTIONS = 8  # in its place beyond that
_REPULSION = 1.4  # the weight of the worse half, for 1 of the better
_SHAPE_RATE, _LENGTH_RATE = 1.3, 0.8  # factors on the rates of learning


class Normal(Record):
    """It turns standard normal z into mean + step * scales * (z @ matrix)."""

    mean: Array
    step: Array
    scales: Array
    matrix: Array  # for many coordinates it is a few rows, along which z is stretched in turn
    lengths: Array  # those of the columns of a whole matrix; else 1
    path: Array  # a fading sum of the mean's moves, in terms of z
    drift: Array  # a weighted sum of z since the latest move
    change: Array  # the logarithm of a factor on the covariance of z, for `update_shape`
    batches: Array  # how many there have been since the latest move

    @classmethod
    def around(cls, mean: Array, scales: Array) -> Self:
        dimension, zeros = len(mean), jnp.zeros(len(mean))
        if dimension <= _FULL_MOST:
            matrix, change = jnp.eye(dimension), jnp.zeros((dimension, dimension))
        else:
            matrix, change = jnp.zeros((_DIRECTIONS, dimension)), zeros
        step, lengths = jnp.ones(()), zeros + 1
        return cls(mean, step, scales, matrix, lengths, zeros, zeros, change, jnp.int32(0))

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

    def points(self, z: Array) -> Array:
        """One for each row of z."""

        def stretch(z: Array, along: tuple[Array, Array]) -> tuple[Array, None]:
            direction, rate = along
            return (1 - rate) * z + rate * jnp.outer(product(z, direction), direction), None

        if self.is_full:
            shaped = product(z, self.matrix)
        else:
            rates = _geometric_series(1.5) / len(self.mean)
            shaped = jax.lax.scan(stretch, z, (self.matrix, rates))[0]
        return self.mean[None] + self.unit[None] * shaped

    def learn(self, z: Array, ranks: Array, batches: Int) -> Self:
        """After a batch of ranked samples. It moves once in so many `batches`.

        That is as good as a population so many times as large, and takes no more memory.
        """
        better, worse = _weights(len(z))
        count = jnp.asarray(batches, float)
        parents = count / float(np.sum(better**2))
        pull, push = take((jnp.asarray(better, float), jnp.asarray(worse, float)), ranks)
        # A long step is often bad for its length alone, so the bad ones count as equally long.
        weights = pull - _REPULSION * push * z.shape[1] / (total(z**2) + 1e-9)
        factors = (materialize(z.T * weights[None]), z) if self.is_full else (weights, z**2)
        scatter = product(*factors) - (1 - _REPULSION) * self._identity
        by_path, by_samples = self._shape_rates(parents)
        drift, change = self.drift + product(pull, z), self.change + by_samples / count * scatter
        new = self.replace(drift=drift, change=change, batches=self.batches + 1)
        return where(new.batches >= batches, new._move(parents, by_path), new)

    def update_shape(self, period: int) -> Self:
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
            lengths = jnp.sqrt(squares) / size
            new = new.replace(step=self.step * size, matrix=matrix / size, lengths=lengths)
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

    def _move(self, parents: Array, by_path: Array) -> Self:
        dimension, drift = len(self.mean), self.drift / self.batches.astype(float)

        def fade(path: Array, rate: Array) -> Array:
            move = jnp.broadcast_to(drift, path.shape)
            return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * parents) * move

        # The step grows if the path is longer than that of random moves.
        rate = (parents + 2) / (dimension + parents + 5)
        path = fade(self.path, rate)
        by_chance = math.sqrt(dimension) * (1 - 1 / (4 * dimension) + 1 / (21 * dimension**2))
        length = jnp.linalg.norm(path) / by_chance
        damping = 1 + rate + 2 * jnp.maximum(jnp.sqrt((parents - 1) / (dimension + 1)) - 1, 0)
        # A very long one says that the step is too short, and nothing of the shape.
        trend = path * jnp.where(length < 1.4 + 2 / (dimension + 1), 1, 1.4 / length)
        if self.is_full:
            squares, matrix = jnp.outer(trend, trend), self.matrix
        else:
            fading = jnp.minimum(4 * parents / dimension * _geometric_series(4), 1)
            squares, matrix = trend**2, fade(self.matrix, fading[:, None])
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
    return (low - high) * (2 / 1.25 - 2 * math.gamma(1.125) ** 2 / math.gamma(2.25)) ** -0.5


def _weights(count: int) -> tuple[np.ndarray, np.ndarray]:
    """By rank, for the better half and for the worse. Each sums to 1."""
    merit = np.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    better, worse = np.maximum(merit, 0), np.maximum(-merit, 0)
    return better / better.sum(), worse / worse.sum()


def _rates(dimension: int, unknowns: float, parents: Array) -> tuple[Array, Array]:
    """How fast so many numbers can be learned from the path, and from the samples."""
    by_path = 1 / (2 * (unknowns / dimension + 1) * (dimension + 1) ** 0.75 + parents / 2)
    return by_path, jnp.minimum((parents + 1 / parents - 1.65) * by_path, 1 - by_path)


def _geometric_series(ratio: float) -> Array:
    return jnp.asarray(float(ratio) ** -np.arange(_DIRECTIONS), float)


def draw_samples(draws: Draws, shape: tuple[int, ...]) -> Array:
    return as_matrices(nearly_normal(draws.uniform(math.prod(shape))), shape)


def usual_samples(dimension: int) -> int:
    """For one update, where nothing calls for more."""
    return 4 + int(3 * math.log(dimension))


def shape_period(samples: int) -> int:
    """The generations between two updates of the shape. Many samples change it quickly."""
    return 4 if RANKED_LEAST <= samples <= 64 else 1


class Strategy(Record):
    """One search. While `probing` for its step size, it draws closer to its first point."""

    normal: Normal
    probing: Array  # until a sample is better than that point
    updates: Array  # how often the normal has changed

    @classmethod
    def around(cls, x: Array, scales: Array, probing: Bool) -> Self:
        return cls(Normal.around(x, scales), jnp.asarray(probing), jnp.int32(0))

    def points(self, box: Box, z: Array) -> Array:
        return box.clip(self.normal.points(z))

    def center(self, box: Box) -> Array:
        return box.clip(self.normal.mean)

    def has_converged(self, box: Box) -> Array:
        """Whether floats cannot tell the samples apart. So it is once they have overflowed, too."""
        x, deviations = self.normal.mean, self.normal.deviations
        resolution = jnp.finfo(x.dtype).eps * jnp.abs(x) + 1e-13 * scale(box, x)
        return ~(deviations > resolution).any()

    def learn(self, box: Box, z: Array, fitness: Fitness, gains: Array) -> Self:
        """After a generation, in which a sample `gains` on the search's best or none does."""
        return self.probe(len(z), gains, self.adapt(box, z, fitness.ranks()))

    def probe(self, count: int, gains: Array, otherwise: Self) -> Self:
        return where(self.probing & ~gains, self.scale_step(4 ** -min(count / 8, 1)), otherwise)

    def scale_step(self, factor: Scalar) -> Self:
        return self.replace(normal=self.normal.replace(step=self.normal.step * factor))

    def adapt(
        self, box: Box, z: Array, ranks: Array, batches: Int = 1, is_lenient: bool = False
    ) -> Self:
        """With a penalty on the rank of a sample that was clipped.

        A wide search has to be kept from the flat land outside. A narrow one at a bound has its
        optimum there, and is fastest with its mean just beyond.
        """
        x, deviations = self.normal.points(z), self.normal.deviations[None]
        inside = box.around(self.normal.mean).clip(x)
        beyond = (x - inside) * jnp.where(deviations > 0, 1 / deviations, 0)
        weights = 0.01 if is_lenient else 0.15 + 15 * deviations / box.unit[None]
        penalty = jnp.nan_to_num(total(weights * beyond**2) / z.shape[1])
        ranks = Fitness(ranks.astype(float) / len(z) + penalty).ranks()
        normal = self.normal.learn(z, ranks, batches)
        return type(self)(normal, jnp.bool_(False), self.updates + (normal.batches == 0))

    def update_shape(self, period: int) -> Self:
        return self.replace(normal=self.normal.update_shape(period))

    def move_to(self, x: Array, if_so: Array) -> Self:
        return self.replace(normal=self.normal.replace(mean=jnp.where(if_so, x, self.normal.mean)))


class Opening(NamedTuple):
    """Where a strategy starts from an initial population, and how."""

    center: Array
    step: Scalar  # as a fraction of each range
    is_warm: Array  # it stays at the best member, which is a guess or one of few with a cost
    is_flat: Array  # most members have the best cost


def opening(context: Context, x: Array, fitness: Fitness, size: Array, guesses: int) -> Opening:
    """The first `size` rows are members, and the first `guesses` of them may be the user's."""
    box, row, alive = context.box, fitness.best(), jnp.arange(len(x)) < size
    best, is_first = take(x, row), context.restarts == 0
    is_flat = 2 * jnp.sum(alive & ~take(fitness, row[None]).beats(fitness)) > size
    is_scarce = 2 * jnp.sum(jnp.isfinite(fitness.cost)) < size
    is_warm = ((is_first & (row < guesses)) | is_scarce) & ~is_flat
    is_warm &= len(real_coordinates(context.space)) > 0  # or short steps change nothing
    weights = jnp.maximum(jnp.log((size.astype(float) / 4 + 0.5) / (fitness.ranks() + 1)), 0)
    center = box.clip(best + product(weights / weights.sum(), x - best[None]))
    spread = jnp.sqrt(jnp.var(x / box.unit[None], axis=0, where=alive[:, None]).mean())
    return Opening(jnp.where(is_warm, best, center), _FIRST_STEP * spread, is_warm, is_flat)


def _as_step_size(name: str, value: Scalar) -> Scalar:
    step = checks.number(name, value)
    if not (checks.is_traced(step) or 0 < step <= 1):
        raise ValueError(
            f"{name} is a fraction of each range, so it must be above 0 and at most 1; got {value}."
        )
    return step


StepSize = Annotated[Scalar, Check(_as_step_size)]


def is_step_size(step: Scalar | None) -> Bool:
    return True if step is None else (step > 0) & (step <= 1)


class Adaptation(Record):
    strategy: Strategy
    record: Fitness  # of the best point that it knows of, as one row


_Search = Population[Adaptation]


class MAES(Algorithm[_Search]):
    r"""The matrix adaptation evolution strategy, MA-ES (Beyer and Sendhoff 2017).

    It is a CMA-ES with no eigendecomposition. Use it for narrow or curved valleys, for many
    variables, and to refine an initial guess. Each generation samples

    .. math:: x = m + \sigma A z

    where :math:`z` is nearly standard normal. The mean :math:`m` moves toward the better half, and
    the step size :math:`\sigma` and the matrix :math:`A` adapt to the ranks. Above 100 variables
    :math:`A` has a scale for each and eight directions, so work and memory are linear in their
    number. Feasible points rank first. The members are the latest samples.

    It is a poor choice by itself for many local minima, since it makes one search: use
    `Restarts(MAES())` or `Auto`. For equality constraints and discrete variables, use `Auto` too.

    Attributes:
        population_size: The samples in a generation; at least 4. By default 4 + 3 ln D.
        step_size: The standard deviation of the first samples around `x0`, as a fraction of each
            range. Without it or without `x0`, the initial population is uniform. The search then
            starts from its best quarter, or from `x0` if that is better than all of them.

    Example:
        >>> import jaxde
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> near = {"algorithm": jaxde.MAES(step_size=0.01), "x0": [0.8, 0.8]}
        >>> jaxde.minimize(rosenbrock, [(-5, 5)] * 2, target=1e-8, **near).x.round(2).tolist()
        [1.0, 1.0]
    """

    population_size: Annotated[int, at_least(RANKED_LEAST)] | None = static(default=None)
    step_size: StepSize | None = None

    def sizes(self, dimension: int) -> Sizes:
        return Sizes(self.population_size or usual_samples(dimension))

    def is_valid(self) -> Bool:
        return is_step_size(self.step_size)

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> _Search:
        box, x = context.box, uniform(draws, context, self.sizes(context.space.dimension).rows)
        strategy = Strategy.around(x.mean(axis=0), 0.3 * box.width, False)  # a `Buffer` asks early
        if x0 is not None and self.step_size is not None:
            strategy = Strategy.around(x0, self.step_size * box.width, False)
            x = strategy.points(box, draw_samples(draws, x.shape))
        memory = Adaptation(strategy, worst_member(box, example).fitness)
        return Population.first(x, example, x0, memory)

    def propose(self, draws: Draws, context: Context, search: _Search) -> Proposal:
        z = draw_samples(draws, search.members.x.shape)
        return search.proposal(context, search.memory.strategy.normal.points(z), z)

    def update(
        self, draws: Draws, context: Context, search: _Search, proposal: Proposal, outcome: Outcome
    ) -> _Search:
        told, record, held = Members(proposal.x, outcome), search.memory.record, search.best
        best = take(told.fitness, told.fitness.best()[None])
        gains = best.beats(record)[0]
        strategy = search.memory.strategy.learn(context.box, proposal.notes, told.fitness, gains)
        due = jnp.asarray(context.generation % (period := shape_period(len(told.x))) == 0)
        strategy = rarely(due, lambda: strategy.update_shape(period), strategy)
        strategy = rarely(~search.is_evaluated, lambda: self._open(context, told), strategy)
        # A member that is better than all its samples has come from another island or method.
        record = where(gains, best, record)
        is_given = held.fitness.beats(record)[0]
        record = where(is_given, held.fitness, record)
        return search.updated(told, told, Adaptation(strategy.move_to(held.x[0], is_given), record))

    def _open(self, context: Context, first: Members) -> Strategy:
        size, guesses = jnp.int32(len(first.x)), max(context.guesses, 1)
        center, step, is_warm, _ = opening(context, first.x, first.fitness, size, guesses)
        if self.step_size is not None:
            return Strategy.around(center, self.step_size * context.box.width, False)
        return Strategy.around(center, step * context.box.width, is_warm)
