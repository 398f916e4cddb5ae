"""The DE of `Auto`: its parts, and the recipe in which it runs alone."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto.control import BasisControl
from jaxde.algorithms.recipe import Part, recipe
from jaxde.algorithms.wrappers.restarts import Restarts
from jaxde.core import Context, Draws, Fitness, Members, Rule, Search
from jaxde.operators.crossover.eigenvector import Eigenvector
from jaxde.operators.mutation.pbest import CurrentToPBest
from jaxde.operators.pool import Entry, Pool, computed_once
from jaxde.operators.resize import Resize
from jaxde.operators.selection.classic import Ring
from jaxde.operators.updating import Updating
from jaxde.outcome import is_constrained, violation
from jaxde.pytree import sliced, static, stored_as, take, where
from jaxde.types import Bool, Int

FEWEST = 6  # members
_GROWTH = 6  # the members of a large search, for each of a small one
_SMALL_UNTIL = 0.1  # of the budget; a search that starts later is large
_LAST_LARGE = 0.6  # of the budget; the rest goes to small ones, which try more valleys
_SMALL_MOST = 5  # searches, however great the budget
_PASSES = 500  # over the members of a large search, that the budget has to cover
_EVERY = 12  # generations between the expensive steps: new axes, and the test for a restart
_PAIRS = 7  # of entrants, in the tournament for a leader

Entrants = tuple[Fitness, Array]  # with their rows


def restarted_de(population_size: int | None, parts: dict[str, Part]) -> Restarts:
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
    return Restarts(recipe(parts, _rows(population_size), **own), Crawling(), every=_EVERY)


class Batches(Updating):
    """The targets of each generation follow those of the last, so its work does not vary."""

    candidates: int = static()

    def width(self, rows: int, dimension: int) -> int:
        return self.candidates

    def window(self, made: Array, size: Int, width: int) -> Array:
        return _Window().window(made, size, width)


def _rows(small: int | None) -> int | Callable[[int], int]:
    return _default_rows if small is None else _GROWTH * small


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
    """`Batches` of two thirds of a small search."""

    def width(self, rows: int, dimension: int) -> int:
        return _width(rows)

    def window(self, made: Array, size: Int, width: int) -> Array:
        return jax.lax.rem(made + jnp.arange(width, dtype=jnp.int32), size)


class _SmallThenLarge(Resize):
    def least(self, rows: int, dimension: int) -> int:
        return _width(rows)

    def first(self, context: Context, rows: int) -> Array:
        large: Int = rows
        if context.has_budget:
            evaluations, generations = context.budget.evaluations, context.budget.generations
            budget = (
                cast(Int, generations) * float(_width(rows)) if evaluations is None else evaluations
            )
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
        return computed_once(tournaments(draws, pool, 0)[0])

    def first_donor(self, draws: Draws, pool: Pool) -> Array:
        rows = any_of(draws, pool.size - 1, (2, pool.count))
        return computed_once(_duels(pool, rows + (rows >= pool.indices[None]))[1])

    def capacity(self, pool: Pool) -> Array:
        return jnp.where(is_large(pool), 0, pool.size)


def tournaments(draws: Draws, pool: Pool, spare: int) -> tuple[Array, Array]:
    """For each candidate the row of the best of 14; and with a `spare` pair, the best of 2 others.

    Neighboring candidates share pairs of entrants, which spares look-ups.
    """
    pairs = _duels(pool, any_of(draws, pool.size, (2, pool.count + _PAIRS - 1 + spare)))
    shifted = (sliced(pairs, slice(k, k + pool.count)) for k in range(_PAIRS))
    return functools.reduce(_better, shifted)[1], pairs[1][_PAIRS:]


def any_of(draws: Draws, count: Int, shape: tuple[int, ...]) -> Array:
    """Nearly uniform, and without the divisions that `draws.integers` needs to be exact."""
    return jnp.minimum((draws.uniform(shape) * count).astype(jnp.int32), count - 1)


def _duels(pool: Pool, rows: Array) -> Entrants:
    """The better of the two rows in each column."""
    entrants = take(pool.merit, rows), rows
    return _better(sliced(entrants, 0), sliced(entrants, 1))


def _better(one: Entrants, other: Entrants) -> Entrants:
    return where(other[0].beats(one[0]), other, one)


@stored_as("_Crawling")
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
