"""The DE of `Auto`: its parts, the recipe in which it runs alone, and its part in a portfolio."""

import functools
import math
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.auto.strategy import nearly_normal
from jaxde._algorithms.de import DE, Part, recipe
from jaxde._algorithms.wrappers import Restarts
from jaxde._base.linalg import nearer_eigenvectors, product
from jaxde._base.outcome import is_constrained, violation
from jaxde._base.pytree import Record, index_leaves, put, static, take, where
from jaxde._base.types import Bool, Int, Scalar
from jaxde._base.vectorized import as_matrices, materialize, total
from jaxde._core import Context, Draws, Fitness, Members, Outcome, Population, Rule, Search
from jaxde.operators import Resize, Ring, Updating, uniform
from jaxde.operators.control import gain_weights, positive_cauchy
from jaxde.operators.crossover import Axes, Eigenvector, one_coordinate
from jaxde.operators.mutation import Archive, CurrentToPBest, keep_archives
from jaxde.operators.pool import Adaptive, Contest, Entry, Pool, compute_once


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
        # Large gains and large values count for more, but not as much as in L-SHADE.
        weights = jnp.sqrt(gain_weights(contest))
        for_F, for_CR = weights * self.lean(pool, F), weights * jnp.sqrt(CR + 1e-9)

        bases = [own.astype(float) for own in (~rotated, rotated)]

        def by_basis(values: Array) -> Array:
            return jnp.stack([total(own * values.astype(float)) for own in bases])

        return Tendencies(
            self._move(memory.F, total(for_F * F), total(for_F)),
            self._move(memory.CR, by_basis(for_CR * CR), by_basis(for_CR)),
            memory.successes + self.basis_rate * (by_basis(contest.improved) - memory.successes),
            memory.attempts + self.basis_rate * (by_basis(contest.tried) - memory.attempts),
        )

    def lean(self, pool: Pool, F: Array) -> Array:
        """A factor on each success's weight in the mean of F. Short steps succeed too easily."""
        return F

    def _move(self, mean: Array, weighted_sum: Array, weight: Array) -> Array:
        """Toward the mean of the successes, if there were any."""
        aim = weighted_sum / jnp.where(weight > 0, weight, 1)
        return jnp.where(weight > 0, mean + self.rate * (aim - mean), mean)


FEWEST = 6  # members
_GROWTH = 6  # the members of a large search, for each of a small one
_SMALL_UNTIL = 0.1  # of the budget; a search that starts later is large
_LAST_LARGE = 0.6  # of the budget; the rest goes to small ones, which try more valleys
_SMALL_MOST = 5  # searches, however great the budget
_PASSES = 500  # over the members of a large search, that the budget has to cover
_EVERY = 12  # generations between the expensive steps: new axes, and the test for a restart
_PAIRS = 7  # of entrants, in the tournament for a leader

Entrants = tuple[Fitness, Array]  # with their rows


def de_with_restarts(population_size: int | None, parts: dict[str, Part]) -> Restarts:
    """Small searches, large ones, then small ones again.

    The default of version 0.1 was this, so its checkpoints depend on every name and number here.
    """
    own: dict[str, Part] = {
        "mutation": _Tournaments(archive=1 / _GROWTH),
        "crossover": Eigenvector(best=0.5, rate=0.27, every=_EVERY),
        "control": _BolderIfLarge(),
        "selection": _RingIfLarge(),
        "updating": _Window(),
        "resize": _SmallThenLarge(),
    }
    rows = _default_rows if population_size is None else _GROWTH * population_size
    return Restarts(recipe(parts, rows, **own), Crawling(), every=_EVERY)


def _default_rows(dimension: int) -> int:
    return _GROWTH * min(max(3 * dimension + 2, 12), 120)


def small_size(rows: int) -> int:
    return rows // _GROWTH


def _width(rows: int) -> int:
    return 2 * small_size(rows) // 3


def began_small(context: Context) -> Bool:
    early = (context.began < _SMALL_UNTIL) & (context.restarts < _SMALL_MOST)
    return early | (context.began >= _LAST_LARGE)


def is_large(pool: Pool) -> Bool:
    return pool.size > small_size(pool.capacity)


class _Window(Updating):
    """The targets of each generation follow those of the last, so its work does not vary."""

    def width(self, rows: int, dimension: int) -> int:
        return _width(rows)

    def window(self, made: Array, size: Int, width: int) -> Array:
        return jax.lax.rem(made + jnp.arange(width, dtype=jnp.int32), size)


class Batches(_Window):
    candidates: int = static()

    def width(self, rows: int, dimension: int) -> int:
        return self.candidates


class _SmallThenLarge(Resize):
    def least(self, rows: int, dimension: int) -> int:
        return _width(rows)

    def first(self, context: Context, rows: int) -> Array:
        large: Int = rows
        if context.has_budget:
            budget: Scalar | None = context.budget.evaluations
            if budget is None:
                budget = cast(Int, context.budget.generations) * float(_width(rows))
            most = jnp.clip(budget / _PASSES, small_size(rows), rows)
            left = jnp.minimum((1 - context.progress) / (1 - _SMALL_UNTIL), 1)
            large = (_width(rows) + left * (most - _width(rows)) + 0.5).astype(jnp.int32)
        return jnp.where(began_small(context), small_size(rows), large)

    def __call__(self, pool: Pool) -> Array:
        return self.first(pool.context, pool.capacity)

    def survivors(self, pool: Pool, size: Array) -> Members:
        return pool.members  # in a ring no member stays for long, so any may go


class _RingIfLarge(Ring):
    def in_use(self, pool: Pool) -> Array:
        # Where the coordinates do much better than the axes, each member keeps its own valley.
        return is_large(pool) & (pool.settings[Entry.ROTATED].sum() > pool.count // 4)


class _BolderIfLarge(BasisControl):
    def lean(self, pool: Pool, F: Array) -> Array:
        return jnp.where(is_large(pool), F**2, F)


class _Tournaments(CurrentToPBest):
    """Leaders and first donors win tournaments, which spares ranking all the members."""

    def leader(self, draws: Draws, pool: Pool) -> Array:
        return compute_once(tournaments(draws, pool, 0)[0])

    def first_donor(self, draws: Draws, pool: Pool) -> Array:
        rows = any_of(draws, pool.size - 1, (2, pool.count))
        return compute_once(_duels(pool, rows + (rows >= pool.indices[None]))[1])

    def capacity(self, pool: Pool) -> Array:
        return jnp.where(is_large(pool), 0, pool.size)


def tournaments(draws: Draws, pool: Pool, spare: int) -> tuple[Array, Array]:
    """For each candidate the row of the best of 14; and with a `spare` pair, the best of 2 others.

    Neighboring candidates share pairs of entrants, which spares look-ups.
    """
    pairs = _duels(pool, any_of(draws, pool.size, (2, pool.count + _PAIRS - 1 + spare)))
    shifted = (index_leaves(pairs, slice(k, k + pool.count)) for k in range(_PAIRS))
    return functools.reduce(_better, shifted)[1], pairs[1][_PAIRS:]


def any_of(draws: Draws, count: Int, shape: tuple[int, ...]) -> Array:
    """Nearly uniform, and without the divisions that `draws.integers` needs to be exact."""
    return jnp.minimum((draws.uniform(shape) * count).astype(jnp.int32), count - 1)


def _duels(pool: Pool, rows: Array) -> Entrants:
    """The better of the two rows in each column."""
    entrants = take(pool.merit, rows), rows
    return _better(index_leaves(entrants, 0), index_leaves(entrants, 1))


def _better(one: Entrants, other: Entrants) -> Entrants:
    return where(other[0].beats(one[0]), other, one)


class Crawling(Rule[tuple[Array, Array]]):
    """Ends a small search whose mean cost, in 6 D passes, falls little for its gap to the best."""

    def init(self, context: Context, search: Search) -> tuple[Array, Array]:
        return jnp.full((), jnp.inf, float), jnp.int32(0)

    def check(
        self, memory: tuple, context: Context, before: Search, after: Search
    ) -> tuple[tuple, Array]:
        earlier_mean, made = memory
        members, alive, dimension = after.members, after.alive, context.space.dimension
        progress = context.progress if context.has_budget else jnp.zeros(())
        best = jnp.where(alive, members.cost, jnp.inf).min()
        costs = jnp.where(violation(members.outcome) == 0, members.cost, jnp.inf)
        gap = jnp.where(alive, costs - best, 0).sum() / after.size
        # More is asked of it once a large search is waiting.
        enough = jnp.where(progress < _SMALL_UNTIL, 0.3, 3.0) * gap
        crawls = (earlier_mean - best - gap < enough) & jnp.isfinite(gap)
        if is_constrained(members.outcome):  # along a constraint it can creep on for ever
            crawls |= (after.made // after.size >= 150 * dimension) & (progress < 0.3)
        due = (after.made - made) // after.size >= 6 * dimension
        memory = jnp.where(due, best + gap, earlier_mean), jnp.where(due, after.made, made)
        return memory, due & crawls & began_small(context)


_SLOWLY_SHRINKING = 16  # candidates a generation, up to which one member a review is enough


class ReviewedDE(DE):
    """Its `update` touches only the rows of a generation. `shrink` and `turn_axes` do the rest."""

    @classmethod
    def of(cls, de: DE, rows: int, width: int) -> "ReviewedDE":
        return cls(**vars(de)).replace(
            population_size=rows,
            updating=Batches(width),
            resize=_Unchanged(),
            mutation=_TowardLeaders(),
            crossover=_TrackedAxes(**vars(de.crossover)),
        )

    @property
    def draws_anew(self) -> bool:
        """Whether a restart may leave the rows, and draw its points as it comes to them."""
        return self.start is uniform and isinstance(self.updating, Batches)

    def restart(
        self, draws: Draws, context: Context, search: Population, example: Outcome
    ) -> Population:
        """`begin`, but what will be written over before it is read stays."""
        fresh = keep_archives(self.begin(draws, context, example, None), search)
        x = search.members.x if self.draws_anew else fresh.members.x
        return fresh.with_members(fresh.members.replace(x=x))

    def shrink(self, context: Context, search: Population, wanted: Array) -> Population:
        """Without its worst members, if there are more than `wanted`."""
        pool = self._pool(context, search)
        size = jnp.where(search.is_evaluated & context.running, wanted, search.size)
        if pool.count * context.turns > _SLOWLY_SHRINKING:
            size = jnp.minimum(size, search.size)
            return search.replace(members=Resize.survivors(_Unchanged(), pool, size), size=size)
        # The last takes the row of the worst, which spares ranking them all.
        size = search.size - (size < search.size)
        worst = (-pool.merit).only(pool.alive).best()[None]
        heir = take(search.members, jnp.where(size < search.size, size, worst))
        return search.replace(members=put(search.members, worst, heir), size=size)

    def turn_axes(self, context: Context, search: Population) -> tuple:
        """Its memory, with the axes of crossover brought up to the members."""
        pool, crossover = self._pool(context, search), cast(_TrackedAxes, self.crossover)
        return tuple(
            crossover.update_axes(one, pool) if isinstance(one, Axes) else one
            for one in search.memory
        )


class _Unchanged(Resize):
    def least(self, rows: int, dimension: int) -> int:
        return min(FEWEST, rows)

    def __call__(self, pool: Pool) -> Int:
        return pool.size

    def survivors(self, pool: Pool, size: Array) -> Members:
        return pool.members


class _TowardLeaders(Adaptive[Archive]):
    """x + F (leader - x) + F (a - b). The leader and a win tournaments, so nothing is ranked.

    In a small search, b may also be a member's predecessor, which the archive has in its row.
    """

    donors: ClassVar[int] = 2

    def init(self, draws: Draws, pool: Pool) -> Archive:
        return Archive(jnp.zeros_like(pool.x[: max(small_size(len(pool.x)), 1)]), jnp.int32(0))

    def __call__(self, draws: Draws, pool: Pool) -> Array:
        archive, own = pool.memory_of(self), pool.indices
        leader, a = tournaments(draws, pool, spare=1)
        a = jnp.where(a == own, jnp.where(a > 0, a, pool.size) - 1, a)
        b = any_of(draws, pool.size + archive.size - 2, (pool.count,))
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
        arriving = jnp.where(contest.fresh[:, None], contest.candidates.x, pool.targets)
        x = put(memory.x, pool.indices, arriving, only=arrives & (pool.indices < len(memory.x)))
        return Archive(x, jnp.where(is_large(pool) | (pool.made < pool.size), 0, pool.size))


class _TrackedAxes(Eigenvector):
    """The axes follow the covariance by matrix products; `eigh` makes a GPU wait for the host."""

    def revise(self, memory: Axes | None, draws: Draws, pool: Pool) -> tuple[Axes | None, Members]:
        return memory, pool.members

    def __call__(self, draws: Draws, pool: Pool, mutants: Array) -> Array:
        drawn = as_matrices(draws.uniform(math.prod(pool.shape)), pool.shape)
        mask, axes = one_coordinate(draws, pool) | (drawn < pool.CR), pool.memory_of(self)
        if axes is None:
            return jnp.where(mask, mutants, pool.targets)
        # Random choices as products, which on a CPU spares a branch for each number.
        rotated = pool.settings[Entry.ROTATED].astype(float)[:, None]
        unit, steps = pool.box.unit[None], mutants - pool.targets
        along = product(steps, axes.vectors / unit.T)
        along = mask.astype(float) * (rotated * along + (1 - rotated) * steps)
        # Without `running`, XLA moves the transposition out of the loop, into a far slower copy.
        inverse = axes.vectors.T * jnp.where(pool.context.running, unit, 0)
        back = product(along, materialize(inverse))
        return pool.targets + (rotated * back + (1 - rotated) * along)

    def _axes(self, covariance: Array, earlier: Array) -> Array:
        return nearer_eigenvectors(covariance, earlier)
