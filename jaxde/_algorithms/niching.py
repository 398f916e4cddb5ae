"""The algorithm of `optima`: many local searches, and an archive of where they end.

Two points lie in different basins if the cost rises and falls again on the line between them. So no
radius has to be chosen.
"""

import enum
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._algorithms.auto.strategy import Normal, Strategy, usual_samples
from jaxde._base.outcome import Outcome, violation, worst_outcomes
from jaxde._base.pytree import (
    Record,
    concatenate,
    flagged_first,
    index_leaves,
    put,
    static,
    take,
    where,
)
from jaxde._base.types import T
from jaxde._base.vectorized import total
from jaxde._core import (
    Algorithm,
    Context,
    Draws,
    Fitness,
    Members,
    Outlook,
    Population,
    Proposal,
    Sizes,
)
from jaxde._core.rule import scale
from jaxde._core.search import best_of
from jaxde._space import Simplex, Sorted
from jaxde._space.layout import apart, by_coordinate
from jaxde._space.points import agree, is_discrete, neighbors
from jaxde.operators.crossover import binomial
from jaxde.operators.mutation import Differential
from jaxde.operators.pool import Entry, Pool
from jaxde.operators.repair import midpoint
from jaxde.operators.start import latin_hypercube, uniform

LINE_LEAST = 6  # points
_SPARE = 16  # rows beyond those wanted, so that DE has a population to breed from
_SPACING = 0.05  # in widths of the box, between the points that stand for a flat valley
_ALONG_A_WALL = 0.02  # how far apart two searches may end there, as a fraction of the size of x


def line(context: Context, start: Array, end: Array, points: int) -> Array:
    """Points in order between two others. They crowd at the start, whose basin may be small."""
    fractions = np.r_[4.0 ** np.arange(-4, -1), np.arange(1, points - 2) / (points - 2)]
    way = context.box.nearest(end, start) - start
    return context.box.clip(start[None] + jnp.asarray(fractions, float)[:, None] * way[None])


class HillTest(Record):
    """A row to be tested, and the row of its rival at so many widths of the box."""

    row: Array
    rival: Array
    distance: Array


class OptimaArchive(Record):
    """Feasible points at which searches have converged, in no order.

    Each is tested against its rival: the nearest better one with the same discrete values. When
    that changes it is tested again, so the result does not depend on which was found first.

    Attributes:
        members: An unused row has an infinite cost.
        tolerance: How much of each cost may be rounding. It is negated for a point of a plateau,
            which stays only for as long as nothing better is known.
        confirmed: Which have passed a test.
        rival, clearance: The row of the rival in that test, and the distance to it.
        due: Which wait for a test.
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
        """The number of optima wanted."""
        return self.due.shape[-1] - _SPARE

    @property
    def used(self) -> Array:
        return jnp.isfinite(self.members.cost)

    @property
    def cutoff(self) -> Array:
        """The cost that a point has to beat to be among the best `count`."""
        cost = jnp.where(self.confirmed, self.members.cost, jnp.inf)
        return -jax.lax.top_k(-cost, self.count)[0][-1]

    def distances(self, context: Context, x: Array) -> Array:
        """From each row, in widths of the box; infinite from the unused."""
        return jnp.where(self.used, _lengths(context, self._offsets(context, x)), jnp.inf)

    def admitting(self, context: Context, point: Members, tolerance: Array) -> Self:
        """With one point in the place of its twin, or else of the worst, if it is better."""
        x, cost = point.x[0], point.cost[0]
        distances = self._among_like(context, x)
        # Near a smooth minimum the cost is flat for the root of the float type's precision.
        has_twin = distances.min() <= jnp.finfo(x.dtype).eps ** 0.5 * _size(context, x)
        row = Fitness(jnp.where(has_twin, distances, -self.members.cost)).best()

        is_outdone = self._is_behind(cost, row) & (distances < self.clearance)
        others = self.replace(due=self.used & (is_outdone | (self.rival == row)))
        new = take(self, row[None]).replace(members=point, tolerance=tolerance[None])
        first = new.replace(confirmed=jnp.zeros(1, bool), due=jnp.ones(1, bool))
        admitted = put(where(has_twin, self, others), row[None], where(has_twin, new, first))
        least = jnp.minimum(self.members.cost.min(), cost)
        is_stale = _is_high_plateau(admitted.members.cost, admitted.tolerance, least)
        admitted = where(is_stale, self.empty(point, self.count), admitted)
        is_wanted = ~_is_high_plateau(cost, tolerance, least)
        return where(is_wanted & (cost < take(self.members.cost, row)), admitted, self)

    def next_test(self, context: Context) -> HillTest:
        """Of a row that is due. The worst goes first, so that no optimum is ever there twice."""
        row = Fitness(-self.members.cost).only(self.due).best()
        own = take(self.members, row)
        is_ahead = ~self._is_behind(own.cost, row) & (jnp.arange(len(self.due)) != row)
        distances = jnp.where(is_ahead, self._among_like(context, own.x), jnp.inf)
        return HillTest(row, Fitness(distances).best(), distances.min())

    def tested(self, context: Context, test: HillTest, between: Members) -> Self:
        """After the points of the `line` from a row to its rival have been evaluated."""
        own, rival = take(self, test.row[None]), take(self, test.rival[None])
        tolerance = jnp.abs(own.tolerance[0]) + jnp.abs(rival.tolerance[0])
        path = concatenate(own.members, between, rival.members)
        cost = jnp.where(violation(path.outcome) > 0, jnp.inf, path.cost)
        heights = cost - own.members.cost[0]
        # Two points at one optimum on a curved constraint, or a cliff, have that between them.
        is_wall = ((heights <= tolerance) | (heights >= heights.max() / 2)).all()
        is_wall &= test.distance < _ALONG_A_WALL * _size(context, own.members.x[0])
        # Points far apart in a flat valley show that the cost does not fix x.
        is_valley = (jnp.abs(heights) <= tolerance).all() & (test.distance > _SPACING)
        # Wherever the way leads, from a minimum it first leads up.
        rises = take(heights, jnp.argmax(jnp.abs(heights) > tolerance)) > tolerance
        stays = jnp.isinf(test.distance) | is_valley | (rises & ~is_wall)

        yes = jnp.ones(1, bool)
        kept = own.replace(
            confirmed=yes, rival=test.rival[None], clearance=test.distance[None], due=~yes
        )
        gone = index_leaves(self.empty(own.members, 0), slice(1))
        others = self.replace(due=self.due | (~stays & self.used & (self.rival == test.row)))
        return put(others, test.row[None], where(stays, kept, gone))

    def _is_behind(self, cost: Array, row: Array) -> Array:
        """For each row, against a cost in another. Ties go by the row."""
        own = self.members.cost
        return (own > cost) | ((own == cost) & (jnp.arange(len(own)) > row))

    def _offsets(self, context: Context, x: Array) -> Array:
        return jax.vmap(lambda row: apart(context.space, context.box, row, x))(self.members.x)

    def _among_like(self, context: Context, x: Array) -> Array:
        """The distances in the continuous variables; infinite where a discrete one differs."""
        offsets = jnp.where(is_discrete(context.space)[None], 0, self._offsets(context, x))
        is_like = jax.vmap(lambda row: agree(context.space, row, x))(self.members.x)
        return jnp.where(is_like & self.used, _lengths(context, offsets), jnp.inf)


def _is_high_plateau(cost: Array, tolerance: Array, least: Array) -> Array:
    return jnp.signbit(tolerance) & (cost + tolerance > least)


def _lengths(context: Context, offsets: Array) -> Array:
    return jnp.sqrt(total((offsets / context.box.unit[None]) ** 2))


def _size(context: Context, x: Array) -> Array:
    """Of the continuous coordinates, in widths of the box: a wide one says little of the scale."""
    most = scale(context.box, x)
    sizes = jnp.clip(jnp.abs(x), 1e-3 * most, most) / context.box.unit
    return jnp.where(is_discrete(context.space), 0, sizes).max()


# The least step in widths of the box, by the bits of a float: near 0 there is no last digit.
_FINEST = {32: 1e-10, 64: 1e-13}
_FINEST_DISCRETE = 0.02  # in the distance between two values
_AFRESH = 0.01  # the step for a second try, in widths of the box
_WALLED = 5  # generations


class Descent(Record):
    """A strategy that has converged only where its best point is.

    Attributes:
        idle: Generations since that point improved.
        grain: The least difference to its cost that the latest samples have shown.
        walled: Generations for which a sample beyond a constraint or a cliff is remembered.
        stalled: The cost at which it has last come to rest against such a wall.
    """

    strategy: Strategy
    idle: Array
    grain: Array
    walled: Array
    stalled: Array

    @classmethod
    def around(cls, x: Array, scales: Array) -> Self:
        """It stays at x, and draws closer until a sample is better."""
        zero, unknown = jnp.int32(0), jnp.full((), jnp.inf, float)
        strategy = Strategy(Normal.around(x, scales), jnp.bool_(True), None, zero, False)
        return cls(strategy, zero, unknown, zero, unknown)

    def tolerance(self, cost: Array, fall: Array) -> Array:
        """How much of the cost may be rounding, given how far it is below the costs of starts."""
        noise = jnp.minimum(30 * jnp.nan_to_num(self.grain, posinf=0), _most_noise(cost, fall))
        return noise + 16 * jnp.finfo(cost.dtype).eps * jnp.abs(cost)

    def advanced(
        self,
        draws: Draws,
        context: Context,
        z: Array,
        tried: Members,
        best: Members,
        improved: Array,
        fall: Array,
    ) -> tuple[Self, Array]:
        """After a generation, in which `best` may have `improved`; and whether it has converged."""
        box, x, cost = context.box, best.x[0], best.cost[0]
        strategy = self.strategy.learned(draws, box, z, tried.fitness, improved, 1, None)
        strategy = strategy.reshaped(1)
        home = box.nearest(x, strategy.normal.mean)
        eps = jnp.finfo(x.dtype).eps
        finest = 4 * eps * jnp.abs(x) + _FINEST[jnp.finfo(x.dtype).bits] * scale(box, x)
        finest = jnp.where(is_discrete(context.space), _FINEST_DISCRETE, finest)
        is_narrow = ~(strategy.normal.deviations > finest).any()
        is_home = (jnp.abs(strategy.center(box) - home) <= 100 * finest).all()
        level = best.fitness.replace(cost=best.cost + 4 * eps * jnp.abs(best.cost))
        is_at_rest = (is_narrow & is_home) | ~level.beats(tried.fitness).any()

        # A strategy may leave the basin of its best point. Then it goes back.
        patience = 10 + 30 * len(x) // len(z)
        idle = jnp.where(improved, jnp.minimum(self.idle + 1, 0), self.idle + 1)
        back = strategy.replace(normal=strategy.normal.replace(mean=home), probing=jnp.bool_(True))
        strategy = where((idle >= patience) | is_narrow, back, strategy)

        steps = jnp.abs(tried.cost - cost)
        least = jnp.where(steps > 0, steps, jnp.inf).min()
        grain = jnp.where(jnp.isfinite(least), jnp.minimum(least, 10 * self.grain), self.grain)
        is_cliff = steps > 1e3 * grain + _most_noise(cost, fall)
        is_walled = (is_cliff | (violation(tried.outcome) > 0)).any()
        walled = jnp.where(is_walled, _WALLED, jnp.maximum(self.walled - 1, 0))
        new = self.replace(strategy=strategy, idle=idle, grain=grain, walled=walled)

        # At a wall it may stall short of the optimum, so it tries again until it gains nothing.
        is_in_doubt = (walled > 0) & (self.stalled - cost > 10 * new.tolerance(cost, fall))
        again = self.around(x, _AFRESH * scale(box, x)).replace(stalled=cost, idle=-10 * patience)
        again = again.replace(strategy=again.strategy.replace(probing=jnp.bool_(False)))
        return where(is_at_rest & is_in_doubt, again, new), is_at_rest & ~is_in_doubt


def _most_noise(cost: Array, fall: Array) -> Array:
    """Any greater step is part of the landscape, as in a count."""
    return jnp.finfo(cost.dtype).eps ** 0.5 * (jnp.abs(cost) + fall)


_UNIFORM, _BRED = 0.35, 0.45  # fractions of the starts; the rest are nearby
_ANY = 0.25  # taken from the uniform ones, while the archive has room
_STUBBORN = 0.05
_LOOK, _LONG_LOOK = 3, 12  # the mean number of generations from which a start is picked
_HOPELESS = 10  # reviews that it would take, at the present pace, to reach the cutoff
_NOVEL = 0.25  # the least distance to the nearest optimum, over that to the second nearest
_STEP = 0.8  # the longest first step, over the distance to the nearest optimum
_SHORT_STEP = 1e-3  # from a guess, in widths of the box
_PROBES = 30
_MARGIN = 0.01  # between a probe and a bound, in widths of the box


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
    DONE = 8  # it waits for the archive
    PROBE = 9  # near the bounds, in random directions
    LEVEL = 10  # done, on a plateau that reaches them


def has_hill(path: Fitness, tolerance: Array) -> Array:
    """Whether a point of the path is worse than one before it and than one after it."""
    raised = path.replace(cost=path.cost + tolerance)
    below = jax.tree.map(lambda a: a[:, None], raised).beats(index_leaves(path, None))
    return (jnp.triu(below, 1).any(axis=0) & jnp.tril(below, -1).any(axis=0)).any()


def _probes(context: Context, x: Array, z: Array) -> Array:
    """Points with the discrete values of x, of which one coordinate is nearly at a bound."""
    box, z = context.box, jnp.where(is_discrete(context.space)[None], 0, z)
    sizes = jnp.abs(z)
    margin = _MARGIN * (1 + sizes) * box.width[None]
    ends = jnp.where(z > 0, box.start_high[None] - margin, box.start_low[None] + margin)
    shares = jnp.where(sizes > 0, sizes / sizes.max(axis=1, keepdims=True), 0)
    return x[None] + shares * (ends - x[None])


class LocalSearch(Record):
    """Where one of the searches stands.

    Attributes:
        best: Its best point since it last began anew, as the only row.
        age: Generations since the purpose last changed.
        highest: The highest finite cost at any of its starts.
        mark: The best cost at the latest review.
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
    def tolerance(self) -> Array:
        return self.descent.tolerance(self.best.cost[0], self._fall)

    def anew(self, draws: Draws, context: Context, archive: OptimaArchive) -> Self:
        """About to look for another start."""
        size, chance = archive.used.sum(), draws.uniform()
        purpose = jnp.where((chance < _UNIFORM + _BRED) & (size > 3), Purpose.BRED, Purpose.NEARBY)
        purpose = jnp.where((chance < _UNIFORM) | (size == 0), Purpose.UNIFORM, purpose)
        purpose = jnp.where((chance < _ANY) & jnp.isinf(archive.cutoff), Purpose.ANY, purpose)
        center = take(archive.members.x, jnp.argmax(archive.used * draws.uniform(len(archive.due))))
        reach = 0.3 * 1e-3 ** (draws.uniform() ** 2)
        search = self.blank(purpose, self.best, center, reach * context.box.width)
        return search.replace(highest=self.highest, stubborn=draws.chance(_STUBBORN))

    def candidates(
        self, context: Context, archive: OptimaArchive, z: Array, starts: Array
    ) -> Array:
        """`z` is standard normal, and `starts` is for the first three purposes."""
        space, box, x = context.space, context.box, self.best.x[0]
        between = line(context, x, self._anchor(context, archive)[0].members.x[0], len(z))
        points = where(self.purpose <= Purpose.BRED, starts, self.descent.strategy.points(box, z))
        points = where(self.purpose == Purpose.SCREEN, between, points)
        points = where(self.purpose == Purpose.PROBE, _probes(context, x, z), points)
        if not is_discrete(space).any():
            return points
        moves = self.age * len(z) + jnp.arange(len(z), dtype=jnp.int32)
        return where(self.purpose == Purpose.POLL, neighbors(space, box, x, moves), points)

    def advanced(
        self, draws: Draws, context: Context, archive: OptimaArchive, z: Array, tried: Members
    ) -> tuple[Self, Array]:
        """After its candidates, and whether it gives up."""
        no = jnp.bool_(False)
        new = self._scouted(draws, context, archive, tried), no
        for purpose, after in [
            (Purpose.SCREEN, self._screened(context, archive, tried)),
            (Purpose.DESCEND, self._descended(draws, context, archive, z, tried)),
            (Purpose.POLL, (self._polled(context, tried), no)),
            (Purpose.PROBE, (self._probed(context, tried), no)),
            (Purpose.DONE, (self, no)),
            (Purpose.LEVEL, (self, no)),
        ]:
            new = where(self.purpose == purpose, after, new)
        return new

    def _scouted(
        self, draws: Draws, context: Context, archive: OptimaArchive, tried: Members
    ) -> Self:
        # DE often breeds a known optimum again, and that would always be the best start.
        distances = jax.vmap(lambda x: archive.distances(context, x))(tried.x)
        nearest = distances.min(axis=1)
        second = jnp.where(distances > nearest[:, None], distances, jnp.inf).min(axis=1)
        is_known = (self.purpose == Purpose.BRED) & (nearest < _NOVEL * second)
        is_known &= tried.cost >= archive.members.cost.min()
        takes_first = self.guessed | (self.purpose == Purpose.ANY)
        is_out = is_known | (takes_first & (jnp.arange(len(tried.x)) > 0))
        worst = worst_outcomes(tried.outcome, len(tried.x))
        best = best_of(self.best, tried.replace(outcome=where(is_out, worst, tried.outcome)))

        x, cost = best.x[0], best.cost[0]
        room = jnp.minimum(archive.distances(context, x).min() / math.sqrt(len(x)), 0.5)
        step = jnp.where(self.guessed, _SHORT_STEP, _STEP * room * 0.1 ** draws.uniform())
        started = self.replace(
            best=best,
            descent=Descent.around(x, step * context.box.width),
            highest=jnp.where(jnp.isfinite(cost), jnp.maximum(self.highest, cost), self.highest),
            stubborn=self.stubborn | self.guessed,
        )
        has_start = best.fitness.beats(tried.replace(outcome=worst).fitness).all()
        # Once the archive is full, a better start is worth a longer look.
        chance = 1 / jnp.where(jnp.isfinite(archive.cutoff), _LONG_LOOK, _LOOK)
        starts = has_start & (draws.chance(chance) | takes_first | (context.generation == 0))
        astray = self.replace(guessed=jnp.bool_(False))._entering(Purpose.UNIFORM)
        waiting = where(has_start, self.replace(best=best), astray)
        return where(starts, started._reviewed(context, archive), waiting)

    def _screened(
        self, context: Context, archive: OptimaArchive, tried: Members
    ) -> tuple[Self, Array]:
        anchor, distance = self._anchor(context, archive)
        path = concatenate(self.best, tried, anchor.members).fitness
        is_known = jnp.isfinite(distance) & ~has_hill(path, jnp.abs(anchor.tolerance[0]))
        return self._entering(Purpose.DESCEND), is_known

    def _descended(
        self, draws: Draws, context: Context, archive: OptimaArchive, z: Array, tried: Members
    ) -> tuple[Self, Array]:
        new, improved = self._including(tried)
        descent, has_converged = self.descent.advanced(
            draws, context, z, tried, new.best, improved, new._fall
        )
        new, cost = new.replace(descent=descent, age=self.age + 1), new.best.cost[0]
        is_reviewed = (new.age >= 6 + context.space.dimension) & ~has_converged
        pace = jnp.abs(self.mark - cost) + jnp.abs(tried.cost.min() - cost)
        is_hopeless = cost - archive.cutoff > _HOPELESS * pace
        is_hopeless &= violation(new.best.outcome)[0] == 0
        ended = new._entering(Purpose.POLL if is_discrete(context.space).any() else Purpose.PROBE)
        new = where(is_reviewed, new._reviewed(context, archive), new)
        return where(has_converged, ended, new), is_reviewed & is_hopeless

    def _polled(self, context: Context, tried: Members) -> Self:
        (new, improved), discrete = self._including(tried), is_discrete(context.space)
        descent = Descent.around(new.best.x[0], 0.01 * jnp.where(discrete, 1, context.box.width))
        is_over = (self.age + 1) * len(tried.x) >= 2 * discrete.sum()
        staying = where(is_over, self._entering(Purpose.PROBE), self.replace(age=self.age + 1))
        return where(improved, new.replace(descent=descent)._entering(Purpose.DESCEND), staying)

    def _probed(self, context: Context, tried: Members) -> Self:
        """Only on a plateau has a far point, in a random direction, the same cost."""
        is_far = (jnp.abs(tried.x - self.best.x) > _MARGIN / 2 * context.box.unit[None]).any(axis=1)
        is_level = jnp.abs(tried.cost - self.best.cost) <= self.tolerance
        is_level &= is_far & (violation(tried.outcome) == 0)
        is_over = ((self.age + 1) * len(tried.x) >= _PROBES) | is_discrete(context.space).all()
        new = where(is_over, self._entering(Purpose.DONE), self.replace(age=self.age + 1))
        return where(is_level.any(), self._entering(Purpose.LEVEL), new)

    @property
    def _fall(self) -> Array:
        return jnp.maximum(self.highest - self.best.cost[0], 0)

    def _including(self, tried: Members) -> tuple[Self, Array]:
        best = best_of(self.best, tried)
        return self.replace(best=best), best.fitness.beats(self.best.fitness)[0]

    def _entering(self, purpose: Array | Purpose) -> Self:
        return self.replace(purpose=jnp.int32(purpose), age=jnp.int32(0))

    def _reviewed(self, context: Context, archive: OptimaArchive) -> Self:
        screens = jnp.isfinite(self._anchor(context, archive)[1]) & ~self.stubborn
        marked = self.replace(mark=self.best.cost[0])
        return marked._entering(jnp.where(screens, Purpose.SCREEN, Purpose.DESCEND))

    def _anchor(self, context: Context, archive: OptimaArchive) -> tuple[OptimaArchive, Array]:
        """The row of the nearest optimum that is no worse, and its distance; infinite if none."""
        is_better = ~self.best.fitness.beats(archive.members.fitness)
        distances = jnp.where(is_better, archive.distances(context, self.best.x[0]), jnp.inf)
        return take(archive, Fitness(distances).best()[None]), distances.min()


_SEARCHES_USUAL, _SEARCHES_MOST = 8, 32
_DESCENTS = 16  # that each search should have time for


class Niches(Record):
    """The memory of `Niching`."""

    searches: LocalSearch
    archive: OptimaArchive


class Niching(Algorithm[Population[Niches]]):
    """Local searches from starts that are random, or that DE breeds from the optima found so far.

    The members are the latest candidates. Row i belongs to search i mod `searches`, so each guess
    of `x0` has a search of its own.

    Attributes:
        count: The number of optima wanted.
        guesses: How many of the first members are the user's.
        searches: How many run side by side. `specialize` decides that.
    """

    count: int = static()
    guesses: int = static(default=0)
    searches: int = static(default=1)
    shares_population = False
    ends_with_the_space = False

    def specialize(self, outlook: Outlook) -> "Niching":
        for niches in [] if outlook.search is None else outlook.search.memories(Niches):
            return self.replace(searches=niches.searches.purpose.shape[-1])
        samples, wanted = _samples(outlook.dimension), _SEARCHES_USUAL
        if outlook.evaluations is not None and not outlook.budget.is_endless:
            descent = samples * (60 + 30 * outlook.dimension)  # evaluations, roughly
            wanted = min(outlook.evaluations // (_DESCENTS * descent), _SEARCHES_MOST)
        return self.replace(searches=max(self.guesses, wanted, -(-outlook.at_once // samples)))

    def sizes(self, dimension: int) -> Sizes:
        return Sizes(self.searches * _samples(dimension))

    def begin(
        self, draws: Draws, context: Context, example: Outcome, x0: Array | None
    ) -> Population[Niches]:
        x = latin_hypercube(draws, context, self.sizes(context.space.dimension).rows)
        like = Members(x, example)
        purposes = jnp.where(
            jnp.arange(self.searches) < self.guesses, Purpose.GUESS, Purpose.UNIFORM
        )
        searches = jax.vmap(lambda s: LocalSearch.blank(s, like, x[0], context.box.width))(purposes)
        archive = OptimaArchive.empty(like, self.count)
        return Population.first(x, example, x0, Niches(searches, archive))

    def propose(self, draws: Draws, context: Context, search: Population[Niches]) -> Proposal:
        searches, archive, context = search.memory.searches, search.memory.archive, _tight(context)
        rows, dimension = search.members.x.shape
        z = self._by_search(draws.normal((rows, dimension)))
        bred, random = _bred(draws, context, archive, rows), uniform(draws, context, rows)
        starts = where(
            searches.purpose == Purpose.BRED, self._by_search(bred), self._by_search(random)
        )
        x = jax.vmap(lambda one, *own: one.candidates(context, archive, *own))(searches, z, starts)
        # The first search pauses while the archive has a test to make.
        test = archive.next_test(context)
        own, rival = take(archive.members.x, test.row), take(archive.members.x, test.rival)
        x = x.at[0].set(jnp.where(archive.due.any(), line(context, own, rival, x.shape[1]), x[0]))
        return search.proposal(context, x.swapaxes(0, 1).reshape(rows, dimension), (z, test))

    def update(
        self,
        draws: Draws,
        context: Context,
        search: Population[Niches],
        proposal: Proposal,
        outcome: Outcome,
    ) -> Population[Niches]:
        (z, test), before, archive = proposal.notes, search.memory.searches, search.memory.archive
        members, rows = Members(proposal.x, outcome), jnp.arange(self.searches)
        tried, context = self._by_search(members), _tight(context)
        searches, is_over = jax.vmap(
            lambda row, one, *own: one.advanced(draws.fold(row), context, archive, *own)
        )(rows, before, z, tried)
        is_paused = archive.due.any() & (rows == 0)
        searches, is_over = where(is_paused, before, searches), is_over & ~is_paused
        archive = where(
            is_paused[0], archive.tested(context, test, index_leaves(tried, 0)), archive
        )

        # One at a time, so that two searches that end together are compared.
        bests, is_level = _bests(searches), searches.purpose == Purpose.LEVEL
        is_done = is_level | (searches.purpose == Purpose.DONE)
        is_sound = (violation(bests.outcome) == 0) & jnp.isfinite(bests.cost)
        row = bests.fitness.only(is_done & is_sound).best()
        enters, done = (is_done & is_sound).any() & ~archive.due.any(), take(searches, row)
        tolerance = jnp.where(take(is_level, row), -done.tolerance, done.tolerance)
        archive = where(enters, archive.admitting(context, done.best, tolerance), archive)
        is_over |= (enters & (rows == row)) | (is_done & ~is_sound)

        fresh = jax.vmap(lambda row, one: one.anew(draws.fold(row), context, archive))(rows, before)
        improved = bests.fitness.beats(_bests(before).fitness).sum(dtype=jnp.int32)
        counts = jnp.stack([jnp.int32(self.searches), improved, improved])
        return search.replace(
            members=members,
            made=search.made + len(proposal.x),
            report=search.report.replace(counts=jnp.where(search.is_evaluated, counts, 0)),
            memory=Niches(where(is_over, fresh, searches), archive),
        )

    def _by_search(self, rows: T) -> T:
        def regrouped(a: Array) -> Array:
            return a.reshape(len(a) // self.searches, self.searches, *a.shape[1:]).swapaxes(0, 1)

        return jax.tree.map(regrouped, rows)


def _tight(context: Context) -> Context:
    """Below 0 the coordinates of a `Simplex` or `Sorted` are flat, which ends a descent."""
    is_level = by_coordinate(context.space, lambda v: isinstance(v, Simplex | Sorted))
    return context.replace(box=context.box.replace(low=jnp.where(is_level, 0, context.box.low)))


def _bests(searches: LocalSearch) -> Members:
    return jax.tree.map(lambda a: a[:, 0], searches.best)


def _samples(dimension: int) -> int:
    return max(usual_samples(dimension), LINE_LEAST)


def _bred(draws: Draws, context: Context, archive: OptimaArchive, rows: int) -> Array:
    """rand/1/bin on the optima. F = 0 mixes their coordinates, and F = 1 carries on a pattern."""
    members, size = take(archive.members, flagged_first(archive.used)), archive.used.sum()
    size = jnp.maximum(size, Differential().donors + 1).astype(jnp.int32)
    F, CR = (jnp.clip(draws.uniform(rows, -tail, 1 + tail), 0, 1) for tail in (1.0, 0.5))
    settings: dict[str, Array] = {Entry.F: F, Entry.CR: CR}
    pool = Pool(members, size, members.fitness, context, draws.integers(size, rows), settings)
    return midpoint(draws, pool, binomial(draws, pool, Differential()(draws, pool).x))
