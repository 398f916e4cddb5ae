"""Algorithms for `pareto`. Each takes any argument of `DE` in place of its own choice."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.de import DE
from jaxde.algorithms.shade import recipe
from jaxde.draws import Draws
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.constraints import Lampinen
from jaxde.operators.crossover import binomial
from jaxde.operators.pareto import Dominance, NondominatedSorting, ParetoArchive
from jaxde.operators.pareto.ring import VectorEvaluated
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.repair import clip

_NARROW_CR = 0.1
_LEAST_SHARE = 0.1
_LEARNING_RATE = 0.1
_JUMP_CHANCE = 0.1
_JUMP_SCALE = 0.1


def AutoPareto(*, population_size: Any = 100, archive: int | None = None, **parts: Any) -> DE:
    """The default of `pareto`: GDE3 that finds its own crossover rate.

    A candidate changes either a few coordinates or all of them, as often as each way has lately
    dominated its target. One in ten also jumps in one coordinate, so that a front that has shrunk
    to a point grows again.

    Args:
        population_size: The number of members, and so of points on the front.
        archive: The size of a `ParetoArchive`, for more points than that.
        **parts: Other arguments of `DE`. A `control` runs after the choice of CR.
    """
    control = _controls(_NarrowOrWide(), parts.pop("control", ()), archive)
    return recipe(
        parts,
        population_size,
        F=(0.3, 0.6),
        crossover=_binomial_with_jumps,
        repair=clip,  # the ends of a front often lie on a bound
        selection=NondominatedSorting("1A", crowding="auto", stepwise=True, distinct=True),
        control=control,
    )


def GDE3(
    *,
    population_size: Any = 100,
    F: Any = 0.5,
    CR: Any = 0.1,
    archive: int | None = None,
    **parts: Any,
) -> DE:
    """Generalized DE (Kukkonen and Lampinen 2005), which prunes a front one point at a time.

    Beyond two objectives it prunes by nearest neighbors (Kukkonen and Deb 2006). A low CR suits
    nearly separable problems only.

    Args:
        population_size: The number of members.
        F, CR: As in `DE`.
        archive: The size of a `ParetoArchive`.
        **parts: Other arguments of `DE`.
    """
    selection = NondominatedSorting("1A", crowding="auto", stepwise=True)
    own: dict[str, Any] = {"selection": selection, "constraints": Lampinen()}
    control = _controls((), parts.pop("control", ()), archive)
    return DE(population_size=population_size, F=F, CR=CR, control=control, **(own | parts))


def VEDE(
    *,
    population_size: Any = 100,
    F: Any = 0.7,
    CR: Any = 0.9,
    archive: int | None = 100,
    **parts: Any,
) -> DE:
    """Vector-evaluated DE (Parsopoulos et al. 2004): a ring of populations, one an objective.

    Each builds on the best member of the one before it, and a candidate replaces its target if it
    is no worse in any objective. Nothing spreads the members, so fronts are uneven.

    Args:
        population_size: The number of members of all the populations together.
        F, CR: As in `DE`.
        archive: The size of the `ParetoArchive` that holds the front, or None for the members.
        **parts: Other arguments of `DE`.
    """
    if "strategy" in parts:
        raise TypeError(
            f"VEDE has its own mutation; got strategy={parts['strategy']!r}. Leave it out, or "
            "pass crossover=."
        )
    own: dict[str, Any] = {"mutation": VectorEvaluated(), "selection": Dominance()}
    control = _controls((), parts.pop("control", ()), archive)
    return DE(population_size=population_size, F=F, CR=CR, control=control, **(own | parts))


def _controls(own: Any, given: Any, archive: int | None) -> tuple[Any, ...]:
    kept = () if archive is None else ParetoArchive(checks.whole("archive", archive))
    groups = (one if isinstance(one, tuple | list) else [one] for one in (own, given, kept))
    return tuple(part for group in groups for part in group)


class _NarrowOrWide(Adaptive):
    """CR is low or 1. The memory is a running mean of each way's share of the success rates."""

    def init(self, draws: Draws, pool: Pool) -> Array:
        return jnp.zeros(2)

    def choose(self, memory: Array, draws: Draws, pool: Pool) -> dict[str, Array]:
        share = jnp.where(memory.sum() > 0, _shares(memory)[1], 0.5)
        wide = draws.chance(jnp.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE), pool.count)
        return {"CR": jnp.where(wide, 1.0, _NARROW_CR), "wide": wide}

    def learn(self, memory: Array, draws: Draws, pool: Pool, contest: Contest) -> Array:
        ways = jnp.stack([~pool.settings["wide"], pool.settings["wide"]])
        wins, tries = (ways & contest.improved[None]).astype(float), ways.astype(float)
        rates = wins.sum(axis=1) / (tries.sum(axis=1) + 1)
        return memory + _LEARNING_RATE * (_shares(rates) - memory)


def _shares(values: Array) -> Array:
    return values / jnp.where(values.sum() > 0, values.sum(), 1)


def _binomial_with_jumps(draws: Draws, pool: Pool, mutants: Array) -> Array:
    count, dimension = pool.shape
    chosen = jnp.arange(dimension, dtype=jnp.int32)[None] == draws.integers(dimension, (count, 1))
    jumps = chosen & draws.chance(_JUMP_CHANCE, (count, 1))
    step = _JUMP_SCALE * draws.cauchy((count, 1)) * pool.box.width[None]
    return jnp.where(jumps, pool.targets + step, binomial(draws, pool, mutants))
