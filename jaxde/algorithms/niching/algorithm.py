"""The local searches side by side, as one algorithm."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto.strategy import usual_samples
from jaxde.algorithms.niching.archive import LINE_LEAST, OptimaArchive, line
from jaxde.algorithms.niching.local import LocalSearch, Purpose
from jaxde.core import Algorithm, Context, Draws, Members, Outlook, Population, Proposal, Sizes
from jaxde.operators.crossover.classic import binomial
from jaxde.operators.mutation.differential import Differential
from jaxde.operators.pool import Entry, Pool
from jaxde.operators.repair import midpoint
from jaxde.operators.start import latin_hypercube, uniform
from jaxde.outcome import Outcome, violation
from jaxde.pytree import Record, flagged_first, sliced, static, take, where
from jaxde.space import Simplex, Sorted
from jaxde.space.layout import by_coordinate
from jaxde.types import T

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
        searches: How many run side by side. `suited` decides that.
    """

    count: int = static()
    guesses: int = static(default=0)
    searches: int = static(default=1)
    shares_population = False
    ends_with_the_space = False

    def suited(self, outlook: Outlook) -> "Niching":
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
        archive = where(is_paused[0], archive.tested(context, test, sliced(tried, 0)), archive)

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
