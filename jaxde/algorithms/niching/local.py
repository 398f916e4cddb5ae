"""One local search after another: find a start, check that its basin is new, and descend."""

import enum
import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.niching.archive import OptimaArchive, line
from jaxde.algorithms.niching.descent import Descent
from jaxde.core import Context, Draws, Fitness, Members
from jaxde.core.search import best_of
from jaxde.outcome import unevaluated, violation
from jaxde.pytree import Record, concatenate, sliced, take, where
from jaxde.space.neighbors import is_discrete, neighbors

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
    below = jax.tree.map(lambda a: a[:, None], raised).beats(sliced(path, None))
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
        best = Members(center[None], unevaluated(like.outcome, 1))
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
        worst = unevaluated(tried.outcome, len(tried.x))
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
