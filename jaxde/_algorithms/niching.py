"""The algorithm of `optima`: many local searches, and an archive of where they end.

Two points lie in different basins if the cost rises and falls again on the line between them. So no
radius has to be chosen. Distances are in widths of the box.
"""

import enum
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._algorithms.maes import Strategy, usual_samples
from jaxde._base.outcome import Fitness, Outcome, worst_outcomes
from jaxde._base.pytree import Record, concatenate, order_by_flag, static, take, where
from jaxde._base.types import T
from jaxde._base.vectorized import total
from jaxde._core import Algorithm, Context, Draws, Members, Outlook, Population, Proposal, Sizes
from jaxde._core.contenders import is_sound
from jaxde._core.rule import scale
from jaxde._core.search import best_of
from jaxde._space import Simplex, Sorted
from jaxde._space.layout import by_coordinate
from jaxde._space.points import agree, apart, is_discrete, neighbors
from jaxde.operators import Differential, binomial, latin_hypercube, midpoint, uniform
from jaxde.operators.pool import Entry, Pool

_SPARE = 16  # rows of the archive beyond those wanted, so that DE has a population to breed from
_SPACING = 0.05  # between the points that stand for a flat valley
_ALONG_A_WALL = 0.02  # how far apart two searches may end there, as a fraction of the size of x
_FINEST = {32: 1e-10, 64: 1e-13}  # step, by the bits of a float: near 0 there is no last digit
_UNIFORM, _BRED = 0.35, 0.45  # fractions of the starts; the rest are nearby
_ANY = 0.25  # taken from the uniform ones, while the archive has room
_LOOK, _LONG_LOOK = 3, 12  # the mean number of generations from which a start is picked
_NOVEL = 0.25  # the least distance to the nearest optimum, over that to the second nearest
_STEP, _GUESS_STEP = 0.8, 1e-3  # the longest first one, over the distance to the nearest optimum
_PROBES, _MARGIN = 30, 0.01  # their number, and their distance from a bound
_RAY, _BACK = 5e-4, 1e-5  # in `_lengths`: how long a ray is, and how near a retry has to come back
_SHORT, _LONG, _LEAST, _MOST = 1e-3, 2e-2, 4e-4, 0.2  # steps of retries, in the same unit


class OptimaArchive(Record):
    """Feasible points at which searches have converged, in no order.

    Each is tested against its rival: the nearest better one with the same discrete values. When
    that changes it is tested again, so the result does not depend on which was found first.

    Attributes:
        members: An unused row has an infinite cost.
        tolerance: How much of each cost may be noise. It is negated for a point of a plateau,
            which stays only for as long as nothing better is known.
        confirmed, due: Which have passed a test, and which wait for one.
        rival, clearance: The row of the rival in that test, and the distance to it.
    """

    members: Members
    tolerance: Array
    confirmed: Array
    rival: Array
    clearance: Array
    due: Array

    @classmethod
    def empty(cls, like: Members, count: int) -> Self:
        rows = count + _SPARE
        members = Members(jnp.repeat(like.x[:1], rows, axis=0), worst_outcomes(like.outcome, rows))
        zeros, no = jnp.zeros(rows), jnp.zeros(rows, bool)
        return cls(members, zeros, no, jnp.arange(rows, dtype=jnp.int32), zeros, no)

    @property
    def count(self) -> int:
        return self.due.shape[-1] - _SPARE

    @property
    def used(self) -> Array:
        return jnp.isfinite(self.members.cost)

    @property
    def cutoff(self) -> Array:
        """The cost that a point has to beat to be among the best `count`."""
        cost = jnp.where(self.confirmed, self.members.cost, jnp.inf)
        return -jax.lax.top_k(-cost, self.count)[0][-1]

    def distances(self, context: Context, x: Array, alike: bool = False) -> Array:
        """From each row; infinite from the unused. `alike` asks for the same discrete values."""

        def distance(row: Array) -> Array:
            offsets = apart(context.space, context.box, row, x) / context.box.unit
            if alike:
                gap = jnp.where(agree(context.space, row, x), 0, jnp.inf)
                offsets = jnp.where(is_discrete(context.space), gap, offsets)
            return jnp.sqrt(total(offsets**2))

        return jnp.where(self.used, jax.vmap(distance)(self.members.x), jnp.inf)

    def admit(self, context: Context, point: Members, tolerance: Array) -> Self:
        """Put one point in the place of its twin, or else of the worst, if it is better."""
        x, cost = point.x[0], point.cost[0]
        distances = self.distances(context, x, alike=True)
        # Near a smooth minimum the cost is flat for the root of the float type's precision.
        has_twin = distances.min() <= jnp.finfo(x.dtype).eps ** 0.5 * _size(context, x)
        row = Fitness(jnp.where(has_twin, distances, -self.members.cost)).best()
        is_own = jnp.arange(len(self.due)) == row
        new = where(is_own, self.replace(members=point, tolerance=tolerance), self)

        is_outdone = self._is_behind(cost, row) & (distances < self.clearance)
        due = is_own | (self.used & (is_outdone | (self.rival == row)))
        new = where(has_twin, new, new.replace(confirmed=self.confirmed & ~is_own, due=due))
        is_high = new.members.cost + new.tolerance > new.members.cost.min()
        is_stale = jnp.signbit(new.tolerance) & is_high
        is_wanted = (cost < take(self.members.cost, row)) & ~take(is_stale, row)
        return where(is_wanted, where(is_stale, self.empty(point, self.count), new), self)

    def next_test(self, context: Context) -> tuple[Array, Array, Array]:
        """A row that is due, its rival and their distance. The worst goes first, against twins."""
        row = Fitness(-self.members.cost).only(self.due).best()
        own = take(self.members, row)
        is_ahead = ~self._is_behind(own.cost, row) & (jnp.arange(len(self.due)) != row)
        distances = jnp.where(is_ahead, self.distances(context, own.x, alike=True), jnp.inf)
        return row, Fitness(distances).best(), distances.min()

    def judge(self, context: Context, test: tuple[Array, ...], between: Members) -> Self:
        """Confirm or drop a row, by the points of the `line` from it to its rival."""
        row, rival, distance = test
        own, other = take(self, row[None]), take(self, rival[None])
        tolerance = jnp.abs(own.tolerance[0]) + jnp.abs(other.tolerance[0])
        path = concatenate(own.members, between, other.members)
        heights = jnp.where(is_sound(path), path.cost, jnp.inf) - own.members.cost[0]
        # Two points at one optimum on a curved constraint, or a cliff, have that between them.
        is_wall = ((heights <= tolerance) | (heights >= heights.max() / 2)).all()
        is_wall &= distance < _ALONG_A_WALL * _size(context, own.members.x[0])
        # Points far apart in a flat valley show that the cost does not fix x.
        is_valley = (jnp.abs(heights) <= tolerance).all() & (distance > _SPACING)
        # Wherever the way leads, from a minimum it first leads up.
        rises = take(heights, jnp.argmax(jnp.abs(heights) > tolerance)) > tolerance
        stays = jnp.isinf(distance) | is_valley | (rises & ~is_wall)

        kept = own.replace(confirmed=True, rival=rival, clearance=distance, due=False)
        own = where(stays, kept, self.empty(between, self.count))
        others = self.replace(due=self.due | (~stays & self.used & (self.rival == row)))
        return where(jnp.arange(len(self.due)) == row, own, others)

    def _is_behind(self, cost: Array, row: Array) -> Array:
        """For each row, against a cost in another. Ties go by the row."""
        own = self.members.cost
        return (own > cost) | ((own == cost) & (jnp.arange(len(own)) > row))


class Descent(Record):
    """An evolution strategy that has converged only where its best point is.

    Attributes:
        idle: Generations since the latest gain. It is negative for as long as a retry is young.
        grain: The least difference to its cost that the latest samples have shown.
        walled: 1 once a retry has ended elsewhere, as along a wall or a sharp edge; else 0.
        stalled: The cost at which the latest round of retries began.
    """

    strategy: Strategy
    idle: Array
    grain: Array
    walled: Array
    stalled: Array

    @classmethod
    def around(cls, x: Array, scales: Array, probing: bool = True) -> Self:
        """While `probing` it stays at x, and draws closer until a sample is better."""
        zero, unknown = jnp.int32(0), jnp.full((), jnp.inf, float)
        return cls(Strategy.around(x, scales, probing), zero, unknown, zero, unknown)

    def restart(self, x: Array, scales: Array, probing: bool = True) -> Self:
        return self.around(x, scales, probing).replace(walled=self.walled, stalled=self.stalled)

    def learn(
        self, context: Context, z: Array, tried: Members, best: Members, gains: Array
    ) -> tuple[Self, Array]:
        """After a generation that `gains` or not; and whether it is at rest at the `best` point."""
        box, x = context.box, best.x[0]
        strategy = self.strategy.learn(box, z, tried.fitness, gains).update_shape(1)
        home, floats = box.nearest(x, strategy.normal.mean), jnp.finfo(x.dtype)
        finest = 4 * floats.eps * jnp.abs(x) + _FINEST[floats.bits] * scale(box, x)
        finest = jnp.where(is_discrete(context.space), 0.02, finest)  # discrete values are 1 apart
        is_narrow = ~(strategy.normal.deviations > finest).any()
        is_home = (jnp.abs(strategy.center(box) - home) <= 100 * finest).all()
        level = best.fitness.replace(cost=best.cost + 4 * floats.eps * jnp.abs(best.cost))
        is_at_rest = (is_narrow & is_home) | ~level.beats(tried.fitness).any()

        # A strategy may leave the basin of its best point. Then it goes back.
        idle = jnp.where(gains, jnp.minimum(self.idle + 1, 0), self.idle + 1)
        back = strategy.replace(normal=strategy.normal.replace(mean=home), probing=jnp.bool_(True))
        strategy = where((idle >= 10 + 30 * len(x) // len(z)) | is_narrow, back, strategy)

        steps = jnp.abs(tried.cost - best.cost)
        least = jnp.where(steps > 0, steps, jnp.inf).min()
        grain = jnp.where(jnp.isfinite(least), jnp.minimum(least, 10 * self.grain), self.grain)
        return self.replace(strategy=strategy, idle=idle, grain=grain), is_at_rest


class Purpose(enum.IntEnum):
    """What the next candidates of a search are for. The first five look for a start."""

    ANY = 0  # anywhere in bounds, and the first counts: a poor basin seldom has the best
    UNIFORM = 1  # anywhere in bounds
    BRED = 2  # by DE from the archive
    NEARBY = 3  # around one of its optima
    GUESS = 4  # the first is the user's
    SCREEN = 5  # on the line to a better optimum
    DESCEND = 6
    POLL = 7  # one step away in a discrete variable
    DONE = 8  # on short rays, until the archive takes it
    PROBE = 9  # near the bounds, in random directions
    LEVEL = 10  # done, on a plateau that reaches them
    RETRY = 11  # a fresh descent from beside its best point
    ABANDONED = 12


class LocalSearch(Record):
    """Where one of the searches stands.

    Attributes:
        best: Its best point since it last began anew, as the only row.
        age: Generations since the purpose last changed.
        highest: The highest finite cost at any of its starts.
        mark: The best cost at the latest review; in a retry, the least cost of that.
        stubborn: Whether it descends even into a known basin, where a smaller one may hide.
        guessed: Whether it began at a guess of the user's.
    """

    purpose: Array
    best: Members
    descent: Descent
    age: Array
    highest: Array
    mark: Array
    stubborn: Array
    guessed: Array

    @classmethod
    def blank(cls, purpose: Array, like: Members, center: Array, scales: Array) -> Self:
        best = Members(center[None], worst_outcomes(like.outcome, 1))
        descent, worst = Descent.around(center, scales), best.cost[0]
        flags = jnp.bool_(False), purpose == Purpose.GUESS
        return cls(jnp.int32(purpose), best, descent, jnp.int32(0), -worst, worst, *flags)

    @property
    def rounding(self) -> Array:
        """How much of its cost may be rounding. A greater step is landscape, as in a count."""
        cost, eps = self.best.cost[0], jnp.finfo(self.mark.dtype).eps
        most = eps**0.5 * (jnp.abs(cost) + jnp.maximum(self.highest - cost, 0))
        noise = jnp.minimum(30 * jnp.nan_to_num(self.descent.grain, posinf=0), most)
        return noise + 16 * eps * jnp.abs(cost)

    def tolerance(self, rays: Members) -> Array:
        """For the archive. Where retries end elsewhere, the cost is known only as well as x is."""
        rises, fall = jnp.abs(rays.cost[::2] - self.best.cost), self.highest - self.best.cost
        noise = 2 * jnp.where((self.descent.walled > 0) & (rises < fall), rises, 0).max()
        return jnp.where(self.purpose == Purpose.LEVEL, -self.rounding, self.rounding + noise)

    def restart(self, draws: Draws, context: Context, archive: OptimaArchive) -> Self:
        size, chance = archive.used.sum(), draws.uniform()
        purpose = jnp.where((chance < _UNIFORM + _BRED) & (size > 3), Purpose.BRED, Purpose.NEARBY)
        purpose = jnp.where((chance < _UNIFORM) | (size == 0), Purpose.UNIFORM, purpose)
        purpose = jnp.where((chance < _ANY) & jnp.isinf(archive.cutoff), Purpose.ANY, purpose)
        center = take(archive.members.x, jnp.argmax(archive.used * draws.uniform(len(archive.due))))
        reach = 0.3 * 1e-3 ** (draws.uniform() ** 2)
        search = self.blank(purpose, self.best, center, reach * context.box.width)
        return search.replace(highest=self.highest, stubborn=draws.chance(0.05))

    def propose(self, context: Context, archive: OptimaArchive, z: Array, starts: Array) -> Array:
        """`z` is standard normal, and `starts` is for the first three purposes."""
        space, box, x = context.space, context.box, self.best.x[0]
        anchor = self._anchor(context, archive)[0].members.x[0]
        # Each direction gets a near point and a far one.
        rays = jnp.repeat(z, 2, axis=0)[: len(z)] * np.resize([_RAY / 8, _RAY], (len(z), 1))
        by_purpose = {
            Purpose.SCREEN: line(context, x, anchor, len(z)),
            Purpose.PROBE: _probes(context, x, z),
            Purpose.DONE: x[None] + rays * _lengths(context, x)[None],
        }
        if is_discrete(space).any():
            moves = self.age * len(z) + jnp.arange(len(z), dtype=jnp.int32)
            by_purpose[Purpose.POLL] = neighbors(space, box, x, moves)
        points = where(self.purpose <= Purpose.BRED, starts, self.descent.strategy.points(box, z))
        return self._select(by_purpose, points)

    def update(
        self, draws: Draws, context: Context, archive: OptimaArchive, z: Array, tried: Members
    ) -> Self:
        best = best_of(self.best, tried)
        gains = best.fitness.beats(self.best.fitness)[0]
        least = jnp.where(is_sound(tried), tried.cost, jnp.inf).min()
        falls = (self.purpose == Purpose.RETRY) & ((least < self.mark) | jnp.isinf(least))
        descent, rests = self.descent.learn(context, z, tried, best, gains | falls)
        older = self.replace(age=self.age + 1)
        lower = older.replace(best=best, descent=descent)
        by_purpose = {
            Purpose.SCREEN: self._screen(context, archive, tried),
            Purpose.DESCEND: lower._descend(context, archive, least, rests),
            Purpose.POLL: lower._poll(context, tried, gains),
            Purpose.PROBE: older._probe(context, tried),
            Purpose.DONE: where(self._is_in_doubt(tried), self._begin_retries(context), self),
            Purpose.RETRY: lower._retry(context, self, tried, least, rests),
            Purpose.LEVEL: self,
        }
        return self._select(by_purpose, self._look(draws, context, archive, tried))

    def _look(self, draws: Draws, context: Context, archive: OptimaArchive, tried: Members) -> Self:
        # DE often breeds a known optimum again, and that would always be the best start.
        distances = jax.vmap(lambda x: archive.distances(context, x))(tried.x)
        nearest = distances.min(axis=1)
        second = jnp.where(distances > nearest[:, None], distances, jnp.inf).min(axis=1)
        is_known = (self.purpose == Purpose.BRED) & (nearest < _NOVEL * second)
        is_known &= tried.cost >= archive.members.cost.min()
        takes_first = self.guessed | (self.purpose == Purpose.ANY)
        is_out = is_known | (takes_first & (jnp.arange(len(tried.x)) > 0))
        worst = tried.replace(outcome=worst_outcomes(tried.outcome, len(tried.x)))
        best = best_of(self.best, where(is_out, worst, tried))

        x, cost = best.x[0], best.cost[0]
        room = jnp.minimum(archive.distances(context, x).min() / math.sqrt(len(x)), 0.5)
        step = jnp.where(self.guessed, _GUESS_STEP, _STEP * room * 0.1 ** draws.uniform())
        started = self.replace(
            best=best,
            descent=Descent.around(x, step * context.box.width),
            highest=jnp.where(jnp.isfinite(cost), jnp.maximum(self.highest, cost), self.highest),
            stubborn=self.stubborn | self.guessed,
        )
        has_start = best.fitness.beats(worst.fitness).all()
        # Once the archive is full, a better start is worth a longer look.
        chance = 1 / jnp.where(jnp.isfinite(archive.cutoff), _LONG_LOOK, _LOOK)
        starts = has_start & (draws.chance(chance) | takes_first | (context.generation == 0))
        astray = self.replace(guessed=jnp.bool_(False))._enter(Purpose.UNIFORM)
        waiting = where(has_start, self.replace(best=best), astray)
        return where(starts, started._review(context, archive), waiting)

    def _screen(self, context: Context, archive: OptimaArchive, tried: Members) -> Self:
        anchor, distance = self._anchor(context, archive)
        path = concatenate(self.best, tried, anchor.members).fitness
        is_known = jnp.isfinite(distance) & ~has_hill(path, jnp.abs(anchor.tolerance[0]))
        return self._enter(jnp.where(is_known, Purpose.ABANDONED, Purpose.DESCEND))

    def _descend(self, context: Context, archive: OptimaArchive, low: Array, rests: Array) -> Self:
        cost, dimension = self.best.cost[0], context.space.dimension
        pace = jnp.abs(self.mark - cost) + jnp.abs(low - cost)  # since the latest review
        is_hopeless = (cost - archive.cutoff > 10 * pace) & is_sound(self.best)[0]
        crawls = self.descent.strategy.updates > 10 * dimension * (13 + dimension)
        new = where(crawls, self._begin_retries(context), self._review(context, archive))
        new = where(is_hopeless, self._enter(Purpose.ABANDONED), new)
        ended = self._enter(Purpose.POLL if is_discrete(context.space).any() else Purpose.PROBE)
        return where(rests, ended, where(self.age >= 6 + dimension, new, self))

    def _poll(self, context: Context, tried: Members, gains: Array) -> Self:
        discrete = is_discrete(context.space)
        descent = Descent.around(self.best.x[0], 0.01 * jnp.where(discrete, 1, context.box.width))
        new = where(self.age * len(tried.x) >= 2 * discrete.sum(), self._enter(Purpose.PROBE), self)
        return where(gains, self.replace(descent=descent)._enter(Purpose.DESCEND), new)

    def _probe(self, context: Context, tried: Members) -> Self:
        """Only on a plateau has a far point, in a random direction, the same cost."""
        is_far = (jnp.abs(tried.x - self.best.x) > _MARGIN / 2 * context.box.unit[None]).any(axis=1)
        is_level = (jnp.abs(tried.cost - self.best.cost) <= self.rounding) & is_sound(tried)
        is_over = (self.age * len(tried.x) >= _PROBES) | is_discrete(context.space).all()
        new = where(is_over, self._enter(Purpose.DONE), self)
        return where((is_far & is_level).any(), self._enter(Purpose.LEVEL), new)

    def _is_in_doubt(self, rays: Members) -> Array:
        """Unless the cost rises as in a smooth bowl, or a round of retries has gained nothing."""
        cost, slack = self.best.cost[0], self.rounding / 8
        near, far = jnp.abs(rays.cost[:-1:2] - cost), jnp.abs(rays.cost[1::2] - cost)
        is_smooth = (near - far / 20 <= slack).all()  # their ratio is 64 in a bowl, and 8 at a kink
        has_gained = self.descent.stalled - cost > slack + 1e-4 * far.min()
        return has_gained & ~is_smooth & is_sound(self.best)[0]

    def _begin_retries(self, context: Context) -> Self:
        normal = self.descent.strategy.normal
        heading = normal.replace(mean=0 * normal.mean).points(normal.path[None])[0]
        new = self.replace(descent=self.descent.replace(stalled=self.best.cost[0]))
        return new._aim(context, heading, jnp.where(self.descent.walled > 0, _LONG, _SHORT))

    def _aim(self, context: Context, way: Array, step: Array) -> Self:
        """Start a retry two steps along the way from the best point."""
        x, scales = self.best.x[0], step * _lengths(context, self.best.x[0])
        stride = jnp.where(scales > 0, jnp.nan_to_num(2 * way / _in_steps(way, scales)), 0)
        descent = self.descent.restart(context.box.clip(x + stride), scales, probing=False)
        return self.replace(descent=descent.replace(idle=-30), mark=jnp.inf)._enter(Purpose.RETRY)

    def _retry(self, context: Context, old: Self, tried: Members, low: Array, rests: Array) -> Self:
        """One that does not come back shows which way the valley falls, and the next goes there."""
        x, cost, normal = self.best.x[0], self.best.cost[0], old.descent.strategy.normal
        gains, lengths = self.best.fitness.beats(old.best.fitness)[0], _lengths(context, x)
        worse = jnp.where(gains, old.best.x[0], context.box.clip(normal.mean))
        way, gap = x - context.box.nearest(worse, x), apart(context.space, context.box, x, worse)
        is_back = (gap + jnp.where(gains, 0, normal.deviations) <= _BACK * lengths) | (lengths == 0)
        is_worse = jnp.isfinite(low) & (5 * len(x) * jnp.ptp(tried.cost) < low - cost)
        strays = gains | is_worse | self.descent.strategy.probing

        step, moved = jnp.nanmax(normal.scales / lengths), _in_steps(gap, normal.scales)
        # Where rounding hides the slope, a longer stride may show it.
        is_flat = ~gains & ~is_worse & (moved > 1) & (step > _LONG / 4)
        step *= jnp.select([gains, is_flat, is_worse], [jnp.clip(moved, 0.3, 2), 2.0, 0.3], 0.5)
        step = jnp.where(self.descent.walled > 0, step, _LONG)
        aimed = self.replace(descent=self.descent.replace(walled=1))._aim(context, way, step)
        new = where(strays, aimed, self.replace(mark=jnp.minimum(self.mark, low)))
        is_last = strays & ((step < _LEAST) | (is_flat & (step > _MOST)))
        is_lost = strays & is_flat & (self.mark - cost > self.rounding / 8)  # so it stays in doubt
        last = self.replace(descent=self.descent.restart(x, _RAY * lengths), mark=cost)
        last = last._enter(jnp.where(is_lost, Purpose.ABANDONED, Purpose.DESCEND))
        return where(rests | is_back.all() | is_last, last, new)

    def _review(self, context: Context, archive: OptimaArchive) -> Self:
        screens = jnp.isfinite(self._anchor(context, archive)[1]) & ~self.stubborn
        purpose = jnp.where(screens, Purpose.SCREEN, Purpose.DESCEND)
        return self.replace(mark=self.best.cost[0])._enter(purpose)

    def _anchor(self, context: Context, archive: OptimaArchive) -> tuple[OptimaArchive, Array]:
        """The row of the nearest optimum that is no worse, and its distance; infinite if none."""
        is_better = ~self.best.fitness.beats(archive.members.fitness)
        distances = jnp.where(is_better, archive.distances(context, self.best.x[0]), jnp.inf)
        return take(archive, Fitness(distances).best()[None]), distances.min()

    def _enter(self, purpose: Array | Purpose) -> Self:
        return self.replace(purpose=jnp.int32(purpose), age=jnp.int32(0))

    def _select(self, by_purpose: dict[Purpose, T], otherwise: T) -> T:
        for purpose, value in by_purpose.items():
            otherwise = where(self.purpose == purpose, value, otherwise)
        return otherwise


class Niches(Record):
    searches: LocalSearch
    archive: OptimaArchive


_Search = Population[Niches]


class Niching(Algorithm[_Search]):
    """Local searches from starts that are random, or that DE breeds from the optima found so far.

    The members are the latest candidates. Row i belongs to search i mod `searches`, so each of the
    user's `guesses`, which are the first members, has a search of its own.
    """

    count: int = static()
    guesses: int = static(default=0)
    searches: int = static(default=1)
    shares_population = False
    ends_with_the_space = False

    def specialize(self, outlook: Outlook) -> Self:
        for niches in [] if outlook.search is None else outlook.search.memories(Niches):
            return self.replace(searches=niches.searches.purpose.shape[-1])
        samples, wanted = self.sizes(outlook.dimension).rows // self.searches, 8
        if outlook.evaluations is not None and not outlook.budget.is_endless:
            descent = samples * (60 + 30 * outlook.dimension)  # evaluations, roughly
            wanted = min(outlook.evaluations // (16 * descent), 32)  # each has time for 16
        return self.replace(searches=max(self.guesses, wanted, -(-outlook.at_once // samples)))

    def sizes(self, dimension: int) -> Sizes:
        return Sizes(self.searches * max(usual_samples(dimension), 6))  # a `line` needs as many

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> _Search:
        x = latin_hypercube(draws, context, self.sizes(context.space.dimension).rows)
        like, is_guessed = Members(x, example), jnp.arange(self.searches) < self.guesses
        purposes = jnp.where(is_guessed, Purpose.GUESS, Purpose.UNIFORM)
        searches = jax.vmap(lambda p: LocalSearch.blank(p, like, x[0], context.box.width))(purposes)
        archive = OptimaArchive.empty(like, self.count)
        return Population.first(x, example, x0, Niches(searches, archive))

    def propose(self, draws: Draws, context: Context, search: _Search) -> Proposal:
        searches, archive, context = search.memory.searches, search.memory.archive, _narrow(context)
        rows, dimension = search.members.x.shape
        z = draws.normal((self.searches, rows // self.searches, dimension))
        bred, random = _breed(draws, context, archive, rows), uniform(draws, context, rows)
        is_bred = searches.purpose == Purpose.BRED
        starts = where(is_bred, bred.reshape(z.shape), random.reshape(z.shape))
        x = jax.vmap(lambda one, *own: one.propose(context, archive, *own))(searches, z, starts)
        # The first search pauses while the archive has a test to make.
        test = archive.next_test(context)
        own, rival = take(archive.members.x, test[0]), take(archive.members.x, test[1])
        x = x.at[0].set(jnp.where(archive.due.any(), line(context, own, rival, x.shape[1]), x[0]))
        return search.proposal(context, x.swapaxes(0, 1).reshape(rows, dimension), (z, test))

    def update(
        self, draws: Draws, context: Context, search: _Search, proposal: Proposal, outcome: Outcome
    ) -> _Search:
        (z, test), context = proposal.notes, _narrow(context)
        before, archive = search.memory.searches, search.memory.archive
        members, rows = Members(proposal.x, outcome), jnp.arange(self.searches)
        tried = take(members, jnp.arange(len(members.x)).reshape(-1, self.searches).T)
        update = jax.vmap(lambda k, one, *own: one.update(draws.fold(k), context, archive, *own))
        searches = update(rows, before, z, tried)
        is_paused = archive.due.any() & (rows == 0)
        searches = where(is_paused, before, searches)
        archive = where(is_paused[0], archive.judge(context, test, take(tried, rows[0])), archive)

        # One enters at a time, so that two searches that end together are compared.
        has_passed = (before.purpose == Purpose.DONE) & (searches.purpose == Purpose.DONE)
        is_done = (has_passed & ~is_paused) | (searches.purpose == Purpose.LEVEL)
        bests = jax.tree.map(lambda a: a[:, 0], searches.best)
        waits = is_done & is_sound(bests)
        row, enters = bests.fitness.only(waits).best(), waits.any() & ~archive.due.any()
        done, rays = take((searches, tried), row)
        archive = where(enters, archive.admit(context, done.best, done.tolerance(rays)), archive)

        is_over = (enters & (rows == row)) | (is_done & ~waits)
        is_over |= searches.purpose == Purpose.ABANDONED
        new = jax.vmap(lambda k, one: one.restart(draws.fold(k), context, archive))(rows, before)
        memory = Niches(where(is_over, new, searches), archive)
        return search.replace(members=members, made=search.made + len(members.x), memory=memory)


def line(context: Context, start: Array, end: Array, points: int) -> Array:
    """Points in order between two others. They crowd at the start, whose basin may be small."""
    fractions = np.r_[4.0 ** np.arange(-4, -1), np.arange(1, points - 2) / (points - 2)]
    way = context.box.nearest(end, start) - start
    return context.box.clip(start[None] + jnp.asarray(fractions, float)[:, None] * way[None])


def has_hill(path: Fitness, tolerance: Array) -> Array:
    """Whether a point of the path is worse than one before it and than one after it."""
    raised = jax.tree.map(lambda a: a[:, None], path.replace(cost=path.cost + tolerance))
    below = raised.beats(jax.tree.map(lambda a: a[None], path))
    return (jnp.triu(below, 1).any(axis=0) & jnp.tril(below, -1).any(axis=0)).any()


def _probes(context: Context, x: Array, z: Array) -> Array:
    """Points with the discrete values of x, of which one coordinate is nearly at a bound."""
    box, sizes = context.box, jnp.where(is_discrete(context.space)[None], 0, jnp.abs(z))
    margin = _MARGIN * (1 + sizes) * box.width[None]
    ends = jnp.where(z > 0, box.start_high[None] - margin, box.start_low[None] + margin)
    shares = jnp.where(sizes > 0, sizes / sizes.max(axis=1, keepdims=True), 0)
    return x[None] + shares * (ends - x[None])


def _breed(draws: Draws, context: Context, archive: OptimaArchive, rows: int) -> Array:
    """rand/1/bin on the optima. F = 0 mixes their coordinates, and F = 1 carries on a pattern."""
    members = take(archive.members, order_by_flag(archive.used))
    size = jnp.maximum(archive.used.sum(dtype=jnp.int32), Differential().donors + 1)
    F, CR = (jnp.clip(draws.uniform(rows, -tail, 1 + tail), 0, 1) for tail in (1.0, 0.5))
    settings: dict[str, Array] = {Entry.F: F, Entry.CR: CR}
    pool = Pool(members, size, members.fitness, context, draws.integers(size, rows), settings)
    return midpoint(draws, pool, binomial(draws, pool, Differential()(draws, pool).x))


def _size(context: Context, x: Array) -> Array:
    """Of the continuous coordinates, in widths of the box: a wide one says little of the scale."""
    most = scale(context.box, x)
    sizes = jnp.clip(jnp.abs(x), 1e-3 * most, most) / context.box.unit
    return jnp.where(is_discrete(context.space), 0, sizes).max()


def _lengths(context: Context, x: Array) -> Array:
    """For each continuous coordinate, the geometric mean of its range and the size of x."""
    share = jnp.sqrt(_size(context, x) * scale(context.box, x) / context.box.unit)
    return jnp.where(is_discrete(context.space), 0, share * context.box.width)


def _in_steps(way: Array, scales: Array) -> Array:
    return jnp.sqrt(jnp.nanmean(jnp.where(scales > 0, way / scales, jnp.nan) ** 2))


def _narrow(context: Context) -> Context:
    """Below 0 the coordinates of a `Simplex` or `Sorted` are flat, which ends a descent."""
    is_level = by_coordinate(context.space, lambda v: isinstance(v, Simplex | Sorted))
    return context.replace(box=context.box.replace(low=jnp.where(is_level, 0, context.box.low)))
