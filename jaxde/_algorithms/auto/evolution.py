"""DE as a phase, and its parts. A generation touches only the rows of its own targets."""

import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.auto.phase import Phase
from jaxde._algorithms.de import DE
from jaxde._algorithms.maes import nearly_normal
from jaxde._algorithms.wrappers import has_ended
from jaxde._base.linalg import nearer_eigenvectors
from jaxde._base.outcome import is_constrained, violation
from jaxde._base.pytree import Record, index_leaves, put, rarely, static, take, where
from jaxde._base.types import Bool, Int, Scalar
from jaxde._base.vectorized import as_matrices, total
from jaxde._core import Context, Draws, Fitness, Members, Nested, Outcome, Population, Proposal
from jaxde._core.rule import idle_generations
from jaxde.operators import Resize, Ring, Updating
from jaxde.operators.control import gain_weights, positive_cauchy
from jaxde.operators.crossover import Axes, Eigenvector, one_coordinate
from jaxde.operators.mutation import Archive
from jaxde.operators.pool import Adaptive, Contest, Entry, Pool, compute_once

GROWTH = 6  # the members of a large search, for each of a small one
PARENT = "parent"  # among the settings, each candidate's target vector
_PAIRS = 7  # of entrants, in the tournament for a leader
_SMALL_UNTIL = 0.1  # of the budget; a search that starts later is large
_LAST_LARGE = 0.6  # of the budget; the rest goes to small ones, which try more valleys
_SMALL_MOST = 5  # searches, however great the budget
_TESTS = 12  # generations between two tests for the end, and two turns of the axes
_SLOWLY_SHRINKING = 16  # candidates a generation, up to which one member a review is enough

Entrants = tuple[Fitness, Array]  # with their rows


def is_large(pool: Pool) -> Bool:
    return pool.size > pool.capacity // GROWTH


class Tendencies(Record):
    """Running means. All but F have one entry for the coordinates and one for the axes."""

    F: Array
    CR: Array
    successes: Array
    attempts: Array


class BasisControl(Adaptive[Tendencies]):
    """JADE's running means, and each basis of `Eigenvector` used as often as it succeeds."""

    rate: Scalar = 0.2
    basis_rate: Scalar = 0.13
    floor: Scalar = 0.08

    def init(self, draws: Draws, pool: Pool) -> Tendencies:
        return Tendencies(jnp.full((), 0.5), jnp.full(2, 0.5), jnp.full(2, 0.2), jnp.ones(2))

    def choose(self, memory: Tendencies, draws: Draws, pool: Pool) -> dict[str, Array]:
        rates = memory.successes / memory.attempts + 1e-12
        share = self.floor + (1 - 2 * self.floor) * rates[1] / (rates[0] + rates[1])
        rotated = draws.chance(share, pool.count)
        CR = jnp.where(rotated, memory.CR[1], memory.CR[0])
        return {
            Entry.ROTATED: rotated,
            Entry.F: positive_cauchy(draws, memory.F, 0.09, pool.count),
            Entry.CR: jnp.clip(CR + 0.14 * nearly_normal(draws.uniform(pool.count)), 0, 1),
        }

    def learn(self, memory: Tendencies, draws: Draws, pool: Pool, contest: Contest) -> Tendencies:
        F, CR, rotated = (pool.settings[name] for name in (Entry.F, Entry.CR, Entry.ROTATED))
        # Large gains and large values count for more, since short steps succeed too easily.
        weights = jnp.sqrt(gain_weights(contest))
        for_F, for_CR = weights * jnp.where(is_large(pool), F**2, F), weights * jnp.sqrt(CR + 1e-9)

        bases = (rotated[None] == jnp.array([[False], [True]])).astype(float)

        def by_basis(values: Array) -> Array:
            return total(bases * values[None].astype(float))

        return Tendencies(
            self._move(memory.F, total(for_F * F), total(for_F)),
            self._move(memory.CR, by_basis(for_CR * CR), by_basis(for_CR)),
            memory.successes + self.basis_rate * (by_basis(contest.improved) - memory.successes),
            memory.attempts + self.basis_rate * (by_basis(contest.tried) - memory.attempts),
        )

    def _move(self, mean: Array, weighted_sum: Array, weight: Array) -> Array:
        """Toward the mean of the successes, if there were any."""
        aim = weighted_sum / jnp.where(weight > 0, weight, 1)
        return jnp.where(weight > 0, mean + self.rate * (aim - mean), mean)


class Batches(Updating):
    """The targets of each generation follow those of the last, so its work does not vary."""

    candidates: int | None = static(default=None)

    def width(self, rows: int, dimension: int) -> int:
        return self.candidates or 2 * (rows // GROWTH) // 3

    def window(self, made: Array, size: Int, width: int) -> Array:
        return jax.lax.rem(made + jnp.arange(width, dtype=jnp.int32), size)


class Unchanged(Resize):
    """The size is left to the reviews."""

    def least(self, rows: int, dimension: int) -> int:
        return rows

    def __call__(self, pool: Pool) -> Int:
        return pool.size

    def survivors(self, pool: Pool, size: Array) -> Members:
        return pool.members


class RingIfLarge(Ring):
    def in_use(self, pool: Pool) -> Array:
        # Where the coordinates do much better than the axes, each member keeps its own valley.
        return is_large(pool) & (pool.settings[Entry.ROTATED].sum() > pool.count // 4)


class TowardLeaders(Adaptive[Archive]):
    """x + F (leader - x) + F (a - b). The leader and a win tournaments, so nothing is ranked.

    In a small search, b may also be a member's predecessor, which the archive has in its row.
    """

    donors: ClassVar[int] = 2

    def init(self, draws: Draws, pool: Pool) -> Archive:
        return Archive(jnp.zeros_like(pool.x[: max(len(pool.x) // GROWTH, 1)]), jnp.int32(0))

    def choose(self, memory: Archive, draws: Draws, pool: Pool) -> dict[str, Array]:
        return {PARENT: pool.targets}  # to look them up after selection, XLA would copy all rows

    def __call__(self, draws: Draws, pool: Pool) -> Array:
        archive, own = pool.memory_of(self), pool.indices
        leader, a = _tournaments(draws, pool)
        a = jnp.where(a == own, jnp.where(a > 0, a, pool.size) - 1, a)
        b = _any_of(draws, pool.size + archive.size - 2, (pool.count,))
        b += b >= jnp.minimum(a, own)
        b += b >= jnp.maximum(a, own)
        leader, a, b = map(compute_once, (leader, a, b))
        leaders, first, living = pool.at(jnp.stack([leader, a, jnp.minimum(b, pool.size - 1)]))
        archived = take(archive.x, jnp.maximum(b - pool.size, 0))
        # On a CPU, a random choice for each row is faster as a product than as a `where`.
        is_living = (b < pool.size).astype(float)[:, None]
        difference = first - (is_living * living + (1 - is_living) * archived)
        return pool.targets + pool.F * (leaders - pool.targets + difference)

    def learn(self, memory: Archive, draws: Draws, pool: Pool, contest: Contest) -> Archive:
        arrives = (contest.improved | contest.fresh) & pool.context.running
        arriving = jnp.where(contest.fresh[:, None], contest.candidates.x, pool.settings[PARENT])
        x = put(memory.x, pool.indices, arriving, only=arrives & (pool.indices < len(memory.x)))
        return Archive(x, jnp.where(is_large(pool) | (pool.made < pool.size), 0, pool.size))


def _tournaments(draws: Draws, pool: Pool) -> tuple[Array, Array]:
    """For each candidate the row of the best of 14, and that of the best of 2 others.

    Neighboring candidates share pairs of entrants, which spares look-ups.
    """
    rows = _any_of(draws, pool.size, (2, pool.count + _PAIRS))
    pairs = _better(*(index_leaves((take(pool.merit, rows), rows), k) for k in range(2)))
    shifted = (index_leaves(pairs, slice(k, k + pool.count)) for k in range(_PAIRS))
    return functools.reduce(_better, shifted)[1], pairs[1][_PAIRS:]


def _any_of(draws: Draws, count: Int, shape: tuple[int, ...]) -> Array:
    """Nearly uniform, and without the divisions that `draws.integers` needs to be exact."""
    return jnp.minimum((draws.uniform(shape) * count).astype(jnp.int32), count - 1)


def _better(one: Entrants, other: Entrants) -> Entrants:
    return where(other[0].beats(one[0]), other, one)


class TrackedAxes(Eigenvector):
    """The axes follow the covariance by matrix products; `eigh` makes a GPU wait for the host."""

    def revise(self, memory: Axes | None, draws: Draws, pool: Pool) -> tuple[Axes | None, Members]:
        return memory, pool.members

    def _mask(self, draws: Draws, pool: Pool) -> Array:
        drawn = as_matrices(draws.uniform(math.prod(pool.shape)), pool.shape)  # faster, if narrow
        return one_coordinate(draws, pool) | (drawn < pool.CR)

    def _axes(self, covariance: Array, earlier: Array) -> Array:
        return nearer_eigenvectors(covariance, earlier)


def began_small(context: Context) -> Bool:
    """Where DE does all the exploring."""
    early = (context.began < _SMALL_UNTIL) & (context.restarts < _SMALL_MOST)
    return early | (context.began >= _LAST_LARGE)


class Vigil(Record):
    idle: Array  # generations without an improvement
    mean: Array  # the members' mean cost, when so many candidates had been `made`
    made: Array
    over: Array

    @classmethod
    def blank(cls) -> "Vigil":
        return cls(jnp.int32(0), jnp.full((), jnp.inf, float), jnp.int32(0), jnp.bool_(False))


class Watched(Nested[Vigil]):
    inner: Population


class Evolution(Phase[Watched]):
    """A small search of a rough problem is a scout, and ends if it only crawls."""

    de: DE
    is_rough: Array
    fewest: int = static()

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Watched:
        return Watched(self.de.begin(draws, context, example, x0), Vigil.blank())

    def propose(self, draws: Draws, context: Context, search: Watched) -> Proposal:
        return self.de.propose(draws, context, search.inner)

    def update(
        self, draws: Draws, context: Context, search: Watched, proposal: Proposal, outcome: Outcome
    ) -> Watched:
        vigil = search.memory
        inner = self.de.update(draws, context, search.inner, proposal, outcome)
        idle = jnp.where(context.is_last_turn, idle_generations(vigil.idle, inner), vigil.idle)
        return Watched(inner, vigil.replace(idle=idle))

    def has_ended(self, context: Context, search: Watched) -> Array:
        return search.memory.over | ((self.turn.left(context) <= 0) & search.is_evaluated)

    def review(self, context: Context, search: Watched) -> Watched:
        """What need not be done in every generation, if `context.running`."""
        context = context.replace(running=context.running & search.is_evaluated)
        inner, vigil = self._shrink(context, search.inner), search.memory
        due = context.running & ((context.generation + 1) % _TESTS == 0)
        tested = rarely(due, lambda: self._test(context, inner, vigil), (inner.memory, vigil))
        return Watched(inner.replace(memory=tested[0]), tested[1])

    def _shrink(self, context: Context, search: Population) -> Population:
        turn, pool = self.turn, self.de.pool(context, search)
        last = jnp.minimum(max(context.space.dimension, self.fewest), turn.size / 2)
        left = jnp.maximum(turn.left(context), 0)
        wanted = last + (left / (left + turn.used(context) + 1)) ** 2 * (turn.size - last) + 0.5
        size = jnp.minimum(jnp.maximum(wanted, self.fewest), search.size).astype(jnp.int32)
        size = jnp.where(context.running, size, search.size)
        if pool.count * context.turns > _SLOWLY_SHRINKING:
            return search.replace(members=Resize.survivors(Unchanged(), pool, size), size=size)
        # The last takes the row of the worst, which spares ranking them all.
        size = search.size - (size < search.size)
        worst = (-pool.merit).only(pool.alive).best()[None]
        heir = take(search.members, jnp.where(size < search.size, size, worst))
        return search.replace(members=put(search.members, worst, heir), size=size)

    def _test(self, context: Context, search: Population, vigil: Vigil) -> tuple[tuple, Vigil]:
        """Its memory with the axes of crossover turned to the members, and whether it is over."""
        memory, crossover = search.memory, self.de.crossover
        if isinstance(crossover, TrackedAxes):
            turn = functools.partial(crossover.update_axes, pool=self.de.pool(context, search))
            memory = tuple(turn(one) if isinstance(one, Axes) else one for one in memory)

        members, alive, dimension = search.members, search.alive, context.space.dimension
        progress = context.progress if context.has_budget else jnp.zeros(())
        best = jnp.where(alive, members.cost, jnp.inf).min()
        costs = jnp.where(violation(members.outcome) == 0, members.cost, jnp.inf)
        gap = jnp.where(alive, costs - best, 0).sum() / search.size
        # In 6 D passes its mean cost has to fall for its gap; more so once a large one is waiting.
        enough = jnp.where(progress < _SMALL_UNTIL, 0.3, 3.0) * gap
        crawls = (vigil.mean - best - gap < enough) & jnp.isfinite(gap)
        if is_constrained(members.outcome):  # along a constraint it can creep on for ever
            crawls |= (search.made // search.size >= 150 * dimension) & (progress < 0.3)
        due = (search.made - vigil.made) // search.size >= 6 * dimension
        over = has_ended(context.box, search, vigil.idle, index_leaves(self.turn.record.fitness, 0))
        over |= vigil.over | (due & crawls & self.is_rough & began_small(context))
        mean, made = jnp.where(due, best + gap, vigil.mean), jnp.where(due, search.made, vigil.made)
        return memory, Vigil(vigil.idle, mean, made, over)
