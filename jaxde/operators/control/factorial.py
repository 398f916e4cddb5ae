"""Control of F and CR by a running factorial experiment."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.draws import Draws
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.pool import Contest, Pool
from jaxde.pytree import Record, static

_MOST_REPLICATES = 10
_GAP = 0.05
# Whether each of the four groups has the high F, and the high CR.
_HIGH = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
_SIGNS = 2 * _HIGH - 1
_CONTRASTS = np.stack([*_SIGNS, _SIGNS[0] * _SIGNS[1]])


class Experiment(Record):
    """The low and high level of F and of CR, and each group's response in each replicate."""

    levels: Array
    responses: Array
    replicates: Array


class Factorial(Adaptive):
    """Zielinski's design-of-experiments control: a two-level experiment on F and CR.

    Each generation splits the candidates at random into four groups, one for each pair of levels,
    and is a replicate. A group's response is its mean gain. When an analysis of variance finds an
    effect, that parameter's levels move its way; an interaction that leaves the way open moves
    them at random. Ten replicates without a finding are discarded. It wants 52 members or more.

    Attributes:
        F, CR: The first (low, high) levels.
        alpha: The level of significance.
    """

    F: Any = (0.5, 0.9)
    CR: Any = (0.2, 0.9)
    alpha: float = static(default=0.05)

    def __post_init__(self) -> None:
        self._set(alpha=checks.number("alpha", self.alpha, 1e-12, 1))
        for name, most in (("F", 2), ("CR", 1)):
            levels = getattr(self, name)
            if not isinstance(levels, tuple | list) or len(levels) != 2:
                raise TypeError(f"{name} must be a (low, high) pair of levels; got {levels!r}.")
            low, high = (checks.number(name, level, 0, most) for level in levels)
            if not checks.is_traced(levels) and low >= high:
                raise ValueError(f"{name} must have its low level below its high; got {levels}.")
            self._set(**{name: (low, high)})

    def init(self, draws: Draws, pool: Pool) -> Experiment:
        return Experiment(
            jnp.array([self.F, self.CR]), jnp.zeros((_MOST_REPLICATES, 4)), jnp.int32(0)
        )

    def choose(self, memory: Experiment, draws: Draws, pool: Pool) -> dict[str, Array]:
        if pool.count < 4:
            raise ValueError(
                f"Factorial needs at least 4 candidates in an ask; got {pool.count}. Use the "
                "default updating, and a population_size that is a multiple of 4."
            )
        group = draws.permutation(pool.count, jnp.minimum(pool.count, pool.size)) % 4
        return {
            "F": memory.levels[0, group // 2],
            "CR": memory.levels[1, group % 2],
            "group": group,
        }

    def learn(self, memory: Experiment, draws: Draws, pool: Pool, contest: Contest) -> Experiment:
        responses = memory.responses.at[memory.replicates].set(_responses(pool, contest))
        replicates = memory.replicates + contest.tried.any()
        effects = significant_effects(responses, replicates, self.alpha)
        main = effects[:2]
        is_open = (effects[2] != 0) & (main[0] == main[1])
        ways = jnp.where(is_open, jnp.where(draws.chance(0.5, 2), 1, -1), main)
        over = (ways != 0).any() | (replicates == _MOST_REPLICATES)
        return Experiment(moved(memory.levels, ways), responses, jnp.where(over, 0, replicates))


def _responses(pool: Pool, contest: Contest) -> Array:
    """Each group's gain for a member. A gain with no common measure counts as the group's mean."""
    member = (pool.settings["group"][:, None] == jnp.arange(4)[None]) & contest.tried[:, None]
    measured = contest.improved & jnp.isfinite(contest.gain)
    if contest.merit.violation is not None:
        measured &= (contest.merit.violation > 0) | (pool.of_targets(pool.merit).violation == 0)

    def total(values: Array) -> Array:
        return jnp.sum(jnp.where(member, values[:, None], 0), axis=0).astype(float)

    mean_gain = total(jnp.where(measured, contest.gain, 0)) / jnp.maximum(total(measured), 1)
    return mean_gain * total(contest.improved) / jnp.maximum(total(contest.tried), 1)


def significant_effects(responses: Array, replicates: Array, alpha: float) -> Array:
    """The signs of the effects of F, of CR and of their interaction; 0 where not significant."""
    filled = (jnp.arange(len(responses)) < replicates)[:, None]
    responses = jnp.where(filled, responses, 0)
    responses /= jnp.where(responses.any(), responses.max(), 1)  # so that the squares stay in range
    n = jnp.maximum(replicates, 2).astype(float)
    means = responses.sum(axis=0, keepdims=True) / n
    error = jnp.sum(jnp.where(filled, responses - means, 0) ** 2) / (4 * (n - 1))
    effects = jnp.sum(jnp.asarray(_CONTRASTS, float) * means, axis=1) / 2
    critical = jnp.asarray(_critical_values(alpha))[jnp.maximum(replicates, 2) - 2]
    found = (replicates >= 2) & (error > 0) & (n * effects**2 > critical * error)
    return jnp.where(found, jnp.sign(effects), 0)


def moved(levels: Array, ways: Array) -> Array:
    """The levels after a move up (1) or down (-1) for each parameter. A move also narrows them."""
    steps = jnp.where(ways[:, None] > 0, jnp.array([[0.1, 0.05]]), jnp.array([[-0.05, -0.1]]))
    low, high = (levels + steps).T
    most = jnp.array([2.0, 1.0])
    low = jnp.clip(low, _GAP, most - _GAP)
    new = jnp.stack([low, jnp.clip(high, low + _GAP, most)], axis=1)
    return jnp.where(ways[:, None] != 0, new, levels)


@functools.cache
def _critical_values(alpha: float) -> Any:
    from scipy.special import fdtri  # slow to import, and needed nowhere else

    return fdtri(1, 4 * np.arange(1, _MOST_REPLICATES), 1 - alpha)
