"""Selections: `selection(draws, pool, contest)` returns the next population.

It has as many rows as `pool.members`, with the living members first.
"""

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.draws import Draws
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.population import Members
from jaxde.ordering import Merit
from jaxde.pytree import Settings, concatenate, static, take


class OneToOne(Settings):
    """Each candidate replaces its own target if it is better.

    Attributes:
        ties: Whether an equal candidate replaces it too, which lets members cross a plateau.
    """

    ties: bool = static(default=True)

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        accepted = contest.no_worse if self.ties else contest.improved
        return pool.replacing(accepted | contest.fresh, contest.candidates)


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

    mu: int | None = None

    def __post_init__(self) -> None:
        if self.mu is not None:
            self._set(mu=checks.whole("mu", self.mu, least=2))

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

    Merit settles ties, so the best point always stays.

    Attributes:
        opponents: How many each meets, drawn with replacement. More give more pressure.
    """

    opponents: int = static(default=10)

    def __post_init__(self) -> None:
        self._set(opponents=checks.whole("opponents", self.opponents))

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        ranks = concatenate(contest.merit, pool.merit).ranks()
        living = jnp.concatenate([pool.of_targets(pool.alive), pool.alive])
        tried = pool.size if pool.window is None else pool.count
        met = draws.integers(tried + pool.size, (self.opponents, len(ranks)))
        met += (met >= tried) * (pool.count - tried)  # steps over the dead candidates
        losses = jnp.sum(take(ranks, met) < ranks[None], axis=0)
        standing = Merit(ranks.astype(float), losses.astype(float)).only(living)
        return _entrants(pool, contest, standing.order())


def _entrants(pool: Pool, contest: Contest, order: Array) -> Members:
    """Those that come first in `order`, which counts the candidates and then the members."""
    return take(concatenate(contest.candidates, pool.members), order[: len(pool.x)])
