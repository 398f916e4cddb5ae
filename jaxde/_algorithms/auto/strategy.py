"""The evolution strategy of `Auto`, its quadratic model, and its test of progress.

It is the matrix adaptation of Beyer and Sendhoff (2017), by matrix products alone, with negative
weights for the worse half, and a higher rate for the lengths of the axes than for their directions.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.linalg import product, without_lapack_batches
from jaxde._base.pytree import Record, concatenate, index_leaves, put, static, take, where
from jaxde._base.types import Bool, Int
from jaxde._base.vectorized import materialize, total
from jaxde._core import Draws, Fitness
from jaxde._core.rule import scale
from jaxde._space import Box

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
    change: (
        Array  # the logarithm of a factor on the covariance of z, which waits for `update_shape`
    )
    batches: Array  # how many there have been since the latest move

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

    def scale_step(self, factor: Array | float) -> Self:
        return self.replace(step=self.step * factor)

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
        scatter = (
            product(materialize(z.T * weights[None]), z) if self.is_full else product(weights, z**2)
        )
        by_path, by_samples = self._shape_rates(parents)
        new = self.replace(
            drift=self.drift + product(pull, z),
            change=self.change + by_samples / count * (scatter - (1 - _REPULSION) * self._identity),
            batches=self.batches + 1,
        )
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
            new = new.scale_step(size)
            new = new.replace(matrix=matrix / size, lengths=jnp.sqrt(squares) / size)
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


def _geometric_series(ratio: float) -> Array:
    return jnp.asarray(float(ratio) ** -np.arange(_DIRECTIONS), float)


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

    def include(self, x: Array, cost: Array) -> Self:
        return index_leaves(concatenate(type(self)(x, cost), self), slice(len(self.cost)))


class Quadratic(Record):
    """gradient @ z + z @ hessian @ z / 2, where z = whitening @ (x - center)."""

    center: Array
    whitening: Array
    gradient: Array
    hessian: Array
    is_trusted: Array  # whether it ranks the latest points well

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


_STALL = 0.3  # the least fall between two reviews, in spreads of the costs
_LAG = 0.2  # the same, with the spread added, as a fraction of the gap to an earlier search
_HOPELESS = 0.01  # the same for the spread alone, at any time


class Trend(Record):
    """The costs of its latest generations, smoothed, and reviewed at intervals."""

    level: Array  # their median
    spread: Array  # how far the minimum is below it
    widest: Array  # the largest spread so far
    jitter: Array  # how far the median of a generation is from the level
    earlier: Array  # the level at the latest review
    age: Array  # the time since then, in intervals
    fall: Array  # that between the last two reviews
    pace: Array  # the same for each evaluation
    stalls: Array  # how many reviews have found too small a fall
    ties: Array  # generations in a row whose costs were all alike, and none better

    @classmethod
    def blank(cls) -> Self:
        unknown, zero, none = jnp.full((), jnp.inf, float), jnp.zeros(()), jnp.int32(0)
        return cls(unknown, unknown, zero, unknown, unknown, zero, unknown, zero, none, none)

    @property
    def is_blind(self) -> Array:
        """Whether a shared key moves whole generations so far that levels cannot be compared."""
        return (self.jitter > 2 * self.spread) & (self.jitter > 0.1 * self.widest)

    @property
    def is_quiet(self) -> Array:
        """Whether what is left of the spread, which is noise, is little beside the landscape."""
        return jnp.maximum(self.spread, self.jitter) < 0.01 * self.widest

    def update(self, costs: Array, improved: Array, time: Array, span: Array) -> Self:
        """With the costs of a generation, in which the search's best has `improved` or not.

        Args:
            time: How much of an interval has passed.
            span: About how many evaluations an interval has.
        """
        middle, least, rate = median(costs), costs.min(), jnp.minimum(4 * time, 1)

        def smooth(old: Array, new: Array) -> Array:
            return jnp.where(jnp.isfinite(old), old + rate * (new - old), new)

        level, spread = smooth(self.level, middle), smooth(self.spread, middle - least)
        # The objective's own rounding errors may well take half of the digits.
        is_level = costs.max() - least <= jnp.sqrt(jnp.finfo(costs.dtype).eps) * jnp.abs(least)
        is_tie = (is_level | jnp.isinf(least)) & ~improved
        ties = jnp.where(is_tie, self.ties + 1, 0)
        now = self.replace(level=level, spread=spread, age=self.age + time, ties=ties)
        now = now.replace(
            widest=jnp.fmax(self.widest, spread),
            jitter=smooth(self.jitter, jnp.abs(middle - level)),
        )
        fall = self.earlier - level
        reviewed = now.replace(
            earlier=level,
            age=jnp.zeros(()),
            fall=fall,
            pace=jnp.where(jnp.isfinite(fall), fall / span, self.pace),
            stalls=self.stalls + (fall <= _STALL * spread),
        )
        return where(now.age >= 1, reviewed, now)

    def is_in_vain(self, costs: Array, gap: Array, patience: int) -> Array:
        """Whether it has levelled off, or will never close the `gap` to an earlier search."""
        lags = jnp.maximum(self.fall, 0) + self.spread < _LAG * gap
        return (self.ties >= patience) | lags | (costs.max() - costs.min() < _HOPELESS * gap)


def median(costs: Array) -> Array:
    """One of the costs, so that infinite ones do no harm."""
    return jnp.where(Fitness(costs).ranks() == len(costs) // 2, costs, -jnp.inf).max()


RANKED_LEAST = 4  # the fewest samples from whose order a `Normal` can learn
_MANY = 30  # coordinates


def usual_samples(dimension: int) -> int:
    """For one update, where nothing calls for more."""
    return 4 + int(3 * math.log(dimension))


class Cohort(Record):
    """The samples of one update, where they are evaluated over several generations."""

    z: Array
    fitness: Fitness
    done: Array  # which of them have their fitness
    picks: Array  # those to evaluate next

    @classmethod
    def blank(cls, width: int, dimension: int, like: Fitness, modelled: bool) -> Self:
        # A model ranks those that are never evaluated, so more of them cost little.
        samples = usual_samples(dimension)
        rows = width * (max(-(-2 * samples // width), 3) if modelled else -(-samples // width))
        fitness = jax.tree.map(lambda _: jnp.full(rows, jnp.inf, float), like)
        picks = jnp.arange(width, dtype=jnp.int32)
        return cls(jnp.zeros((rows, dimension)), fitness, jnp.zeros(rows, bool), picks)

    def redraw(self, draws: Draws) -> Self:
        picks = jnp.arange(len(self.picks), dtype=jnp.int32)
        z, done = draws.normal(self.z.shape), jnp.zeros_like(self.done)
        return self.replace(z=z, done=done, picks=picks)


class Strategy(Record):
    """One search. While `probing` for its step size, it draws closer to its first point."""

    normal: Normal
    probing: Array  # until a sample is better than that point
    cohort: Cohort | None  # None if each generation is ranked by itself
    updates: Array  # how often the normal has changed
    noisy: bool = static()

    @classmethod
    def blank(cls, box: Box, cohort: Cohort | None, noisy: bool) -> Self:
        normal = Normal.around(box.start_low, box.width)
        return cls(normal, jnp.bool_(False), cohort, jnp.int32(0), noisy)

    def restart(self, draws: Draws, x: Array, scales: Array, probing: Bool) -> Self:
        cohort = None if self.cohort is None else self.cohort.redraw(draws)
        normal = Normal.around(x, scales)
        return type(self)(normal, jnp.asarray(probing), cohort, jnp.int32(0), self.noisy)

    def samples(self, drawn: Array) -> Array:
        """The z of the next candidates: those just `drawn`, unless a cohort has some waiting."""
        return drawn if self.cohort is None else take(self.cohort.z, self.cohort.picks)

    def points(self, box: Box, z: Array) -> Array:
        return box.clip(self.normal.points(z))

    def center(self, box: Box) -> Array:
        return box.clip(self.normal.mean)

    def has_converged(self, box: Box) -> Array:
        """Whether floats cannot tell the samples apart. So it is once they have overflowed, too."""
        x, deviations = self.normal.mean, self.normal.deviations
        resolution = jnp.finfo(x.dtype).eps * jnp.abs(x) + 1e-13 * scale(box, x)
        return ~(deviations > resolution).any()

    def learn(
        self,
        draws: Draws,
        box: Box,
        z: Array,
        fitness: Fitness,
        improved: Array,
        batches: Int,
        seen: Seen | None,
    ) -> Self:
        """After a generation, in which a sample has `improved` on the search's best or none has."""
        probing = self.probing & ~improved
        closer = self.replace(normal=self.normal.scale_step(4 ** -min(len(z) / 8, 1)))
        if self.cohort is None:
            return where(probing, closer, self._adapt(box, z, fitness.ranks(), batches))

        picks = self.cohort.picks
        fitness = put(self.cohort.fitness, picks, fitness)
        cohort = self.cohort.replace(fitness=fitness, done=self.cohort.done.at[picks].set(True))
        ranks, is_ranked = fitness.ranks(), cohort.done.all()
        model = None if seen is None else fit_quadratic(seen, self.normal, self.center(box))
        if model is not None:
            guessed = Fitness(model(self.points(box, cohort.z))).ranks()
            ranks, is_ranked = jnp.where(is_ranked, ranks, guessed), is_ranked | model.is_trusted

        new = where(probing, closer, self._adapt(box, cohort.z, ranks, batches))
        fresh = cohort.redraw(draws)
        if model is not None:
            aim = new._sample_for(self._lowest(box, model))
            fresh = fresh.replace(z=fresh.z.at[0].set(jnp.where(jnp.isfinite(aim), aim, 0)))
        waiting = self.replace(probing=probing)
        new, cohort = where(is_ranked | probing, (new, fresh), (waiting, cohort))
        promise = jnp.zeros(len(cohort.z)) if model is None else model(new.points(box, cohort.z))
        picks = Fitness(promise).only(~cohort.done).order()[: len(z)]
        return new.replace(cohort=cohort.replace(picks=picks))

    def update_shape(self, period: int) -> Self:
        """At a review. With a cohort it is so already, since the model needs the present shape."""
        return (
            self.replace(normal=self.normal.update_shape(period)) if self.cohort is None else self
        )

    def hold_step(self, box: Box, costs: Array, noise: Array, batches: Int) -> Self:
        """With a step at which the costs spread a little more than `noise` alone makes them.

        Left to itself the step would shrink, until no sample said anything of the slope.
        """
        is_drowned = median(costs) - costs.min() < 1.3 * noise
        has_room = jnp.mean(self.normal.deviations / box.unit) < 0.3
        factor = jnp.exp(jnp.where(is_drowned & has_room, 0.2, -0.2) / batches)
        return self.replace(normal=self.normal.scale_step(jnp.where(noise > 0, factor, 1)))

    def _adapt(self, box: Box, z: Array, ranks: Array, batches: Int) -> Self:
        ranks = Fitness(ranks.astype(float) / len(z) + self._trespass(box, z)).ranks()
        if self.cohort is not None:  # the model's optimum may be far longer than a random sample
            most = math.sqrt(z.shape[1]) + 2 * z.shape[1] / (z.shape[1] + 2)
            z *= jnp.minimum(most / jnp.linalg.norm(z, axis=1, keepdims=True), 1)
        normal = self.normal.learn(z, ranks, batches)
        normal = normal if self.cohort is None else normal.update_shape(1)
        updates = self.updates + (normal.batches == 0)
        return self.replace(normal=normal, probing=jnp.bool_(False), updates=updates)

    def _trespass(self, box: Box, z: Array) -> Array:
        """A penalty for having been clipped, as a fraction of all ranks.

        A wide search has to be kept from the flat land outside. A narrow one at a bound has its
        optimum there, and is fastest with its mean just beyond. Noisy costs say little of each of
        many coordinates, so any but the slightest penalty would pull those to the middle.
        """
        x, deviations = self.normal.points(z), self.normal.deviations[None]
        inside = box.around(self.normal.mean).clip(x)
        beyond = (x - inside) * jnp.where(deviations > 0, 1 / deviations, 0)
        is_faint = self.noisy and z.shape[1] > _MANY
        weights = 0.01 if is_faint else 0.15 + 15 * deviations / box.unit[None]
        return jnp.nan_to_num(total(weights * beyond**2) / z.shape[1])

    def _lowest(self, box: Box, model: Quadratic) -> Array:
        return box.clip(self.normal.replace(mean=model.center).points(model.lowest()[None])[0])

    def _sample_for(self, x: Array) -> Array:
        unit = self.normal.unit
        return solve(self.normal.matrix.T, jnp.where(unit > 0, (x - self.normal.mean) / unit, 0))
