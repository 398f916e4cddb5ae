"""Selections by one cost, and the running of any selection."""

from typing import Annotated, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core import Draws, Fitness, Members
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.slots import Adaptive, Selection
from jaxde.pytree import Settings, concatenate, static, take, where
from jaxde.types import Bool, Count, at_least


class Selector(Settings):
    """A selection that has more to say than a function can."""

    # Whether it puts the members of a first population into their rows. If not, `selected` does.
    seats_fresh: ClassVar[bool] = False

    def judged(self, pool: Pool, contest: Contest) -> Contest:
        """The contest as the selection, the controls and the stopping rules are to see it."""
        return contest


def selected(
    selection: Selection, draws: Draws, pool: Pool, contest: Contest
) -> tuple[Contest, Members]:
    selector = selection if isinstance(selection, Selector) else Selector()
    contest = selector.judged(pool, contest)
    members = selection(draws, pool, contest)
    if selector.seats_fresh:
        return contest, members
    seated = pool.replacing(contest.fresh | contest.no_worse, contest.candidates)
    return contest, where(contest.fresh.any(), seated, members)


class OneToOne(Selector):
    """Each trial vector replaces its own target if it is better.

    Attributes:
        ties: Whether an equal candidate replaces it too, which lets members cross a plateau.
    """

    ties: bool = static(default=True)
    seats_fresh = True

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        return pool.replacing(self._won(contest) | contest.fresh, contest.candidates)

    def _won(self, contest: Contest) -> Array:
        return contest.no_worse if self.ties else contest.improved


def permuted_pairing(draws: Draws, pool: Pool, contest: Contest) -> Members:
    """Each candidate replaces a random member if it is no worse. No member meets two."""
    rivals = pool.replace(window=pool.of_targets(draws.permutation(len(pool.x), pool.size)))
    accepted = contest.tried & ~rivals.of_targets(pool.merit).beats(contest.merit)
    return rivals.replacing(accepted, contest.candidates)


def mu_plus_lambda(draws: Draws, pool: Pool, contest: Contest) -> Members:
    """The best of the members and the candidates together live on; in a tie, the candidate.

    This is the strongest pressure: it is fast on one valley, and easily trapped among many.
    """
    return _entrants(pool, contest, concatenate(contest.merit, pool.merit).order())


class MuCommaLambda(Settings):
    """The `mu` best candidates, each copied to fill the rows, replace all the members.

    Lambda is the population size. The population can lose its best point; the result never does.

    Attributes:
        mu: By default half of the population.
    """

    mu: Annotated[int, at_least(2)] | None = None

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        if pool.window is not None:
            raise ValueError(
                "MuCommaLambda needs a candidate for every member at once. Leave updating at its "
                "default, or use mu_plus_lambda."
            )
        mu = pool.size // 2 if self.mu is None else jnp.minimum(self.mu, pool.size)
        return take(contest.candidates, take(contest.merit.order(), pool.indices % mu))


class Tournament(Settings):
    """Members and candidates each meet random opponents, and those with the fewest losses live on.

    Fitness settles ties, so the best point always stays.

    Attributes:
        opponents: How many each meets, drawn with replacement. More give more pressure.
    """

    opponents: Count = static(default=10)

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        ranks = concatenate(contest.merit, pool.merit).ranks()
        living = jnp.concatenate([pool.of_targets(pool.alive), pool.alive])
        tried = pool.size if pool.window is None else pool.count
        met = draws.integers(tried + pool.size, (self.opponents, len(ranks)))
        met += (met >= tried) * (pool.count - tried)  # steps over the dead candidates
        losses = jnp.sum(take(ranks, met) < ranks[None], axis=0)
        standing = Fitness(ranks.astype(float), losses.astype(float)).only(living)
        return _entrants(pool, contest, standing.order())


def _entrants(pool: Pool, contest: Contest, order: Array) -> Members:
    """Those that come first in `order`, which counts the candidates and then the members."""
    return take(concatenate(contest.candidates, pool.members), order[: len(pool.x)])


class Ring(OneToOne, Adaptive[Array]):
    """A candidate that beats its target takes the place of the oldest member, as in L-SRTDE.

    No member stays for long, so a lucky one cannot pull the others into its own small valley. The
    population can lose its best point; the result never does.
    """

    def init(self, draws: Draws, pool: Pool) -> Array:
        return jnp.int32(0)

    def in_use(self, pool: Pool) -> Bool:
        """Whether winners go round the ring. If not, they replace their targets."""
        return True

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        won = self._won(contest)
        next_in_ring = (pool.memory_of(self) + jnp.cumsum(won, dtype=jnp.int32) - 1) % pool.size
        rows = jnp.where(self.in_use(pool) & ~contest.fresh.any(), next_in_ring, pool.indices)
        rows = jnp.where((won | contest.fresh) & pool.context.running, rows, len(pool.x))
        return jax.tree.map(
            lambda kept, new: kept.at[rows].set(new, mode="drop"), pool.members, contest.candidates
        )

    def learn(self, memory: Array, draws: Draws, pool: Pool, contest: Contest) -> Array:
        return (memory + self._won(contest).sum(dtype=jnp.int32)) % pool.size
