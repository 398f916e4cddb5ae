"""Algorithms for `pareto`. Each takes any argument of `DE` in place of its own choice."""

from typing import ClassVar, cast

import jax.numpy as jnp
from jax import Array

from jaxde import operators
from jaxde._algorithms.de import DE, Part, PopulationSize, recipe, refuse
from jaxde._base import checks
from jaxde._base.pytree import Settings, take
from jaxde._core import Draws, Fitness
from jaxde._core.fronts import MANY, Standing, check_vector, standing_of, thin
from jaxde.operators.crossover import binomial, one_coordinate
from jaxde.operators.parameters import Parameter, Probability
from jaxde.operators.pool import Contest, Controls, Entry, Mutants, Pool, as_tuple, distinct


def AutoPareto(
    *, population_size: PopulationSize = 100, archive: int | None = None, **parts: Part
) -> DE:
    r"""The default algorithm of `pareto`: multi-objective DE that adapts its crossover rate.

    Use it to approximate the Pareto front of any problem with two or more objectives. Like `GDE3`,
    `VEDE` and `MOPSO`, it returns a `DE` that `Restarts`, `Islands`, `Alternating`, `Repeated` and
    `Reevaluated` can wrap, and that raises an error in `minimize`.

    A trial vector is made by rand/1/bin, with CR either 0.1 or 1, and is clipped to the bounds:

    .. math::

        F \sim U(0.3, 0.6), \qquad P(CR = 1) = \frac{s_1}{s_0 + s_1}

    Here :math:`s_0` and :math:`s_1` are running means of the relative success rates of the low and
    the high CR, where a success is a trial vector that dominates its target vector. The probability
    is limited to between 0.1 and 0.9. One trial vector in ten also takes a Cauchy step in one
    coordinate, so that a front that has collapsed to a point grows again.

    Selection is nearly that of `GDE3`, but takes a fixed number of steps, which suits a GPU. Points
    are ranked by how many others dominate them, points with duplicate costs come last, and the most
    crowded are removed in six rounds. A point that leads another by next to nothing, and trails it
    by far in some other objective, counts as dominated.

    With four or more objectives, nearly every point is non-dominated, and the usual crowding
    distance favors those farthest from the front. The selection and the archive then use "shifted"
    crowding: a point that is barely better than a neighbor in any objective counts as crowded,
    however far apart the two are. This keeps the ends of the front, needs no reference directions,
    and assumes no shape of the front. The low CR is then 0.4, and half of the trial vectors that
    use it have F = 0. Four trial vectors in ten take only the Cauchy step.

    It is a poor choice when you need only one known trade-off, or a very large population, since
    the work of a generation is quadratic in the population size. Use `minimize` with `weighted_sum`
    or `minimax` for the first, and `archive` for more points. If a search ends on a local front,
    use `Restarts(AutoPareto())`.

    Args:
        population_size: The number of members, and so the maximum number of points on the front.
        archive: If given, a `ParetoArchive` keeps up to this many non-dominated points from the
            whole run, and the result holds those in place of the members.
        **parts: Other arguments of `DE`. A `control` runs after the choice of CR. `resize` would
            lose the front, and raises an error.

    Example:
        >>> import jaxde
        >>> def costs(x):  # every x from 1 to 3 is Pareto-optimal
        ...     return (x[0] - 1) ** 2, (x[0] - 3) ** 2
        >>> algorithm = jaxde.AutoPareto(population_size=20)
        >>> result = jaxde.pareto(costs, [(-5, 5)], algorithm=algorithm, max_generations=100)
        >>> print(result.x[result.mask].min().round(1), result.x[result.mask].max().round(1))
        1.0 3.0
    """
    own: dict[str, Part] = {
        "crossover": _binomial_with_jumps,
        "repair": operators.clip,  # the ends of a front often lie on a bound
        "selection": _WithoutLoops("1A", crowding="auto", stepwise=True, distinct=True),
        "control": (_NarrowOrWide(), *_pop_controls(parts, archive)),
    }
    return recipe(parts, population_size, F=(0.3, 0.6), **own)


def GDE3(
    *,
    population_size: PopulationSize = 100,
    F: Parameter = 0.5,
    CR: Probability = 0.1,
    archive: int | None = None,
    **parts: Part,
) -> DE:
    r"""GDE3 (Kukkonen and Lampinen 2005): generalized DE for multi-objective problems.

    Use it with `pareto` when you need the published algorithm. A trial vector :math:`u` is made by
    rand/1/bin, and replaces its target vector :math:`x` if :math:`f_m(u) \le f_m(x)` for every
    objective :math:`f_m`. If both are feasible and neither dominates the other, both are kept.
    Non-dominated sorting then restores the population size, and prunes the last front one point at
    a time: by crowding distance for two objectives, and by nearest neighbors for more (Kukkonen and
    Deb 2006). Constraints follow the rule `operators.Lampinen()`.

    It is a poor choice for four or more objectives, and its default CR suits only nearly separable
    problems. Use `AutoPareto` there.

    Args:
        population_size, F, CR: As in `DE`.
        archive: As in `AutoPareto`.
        **parts: Other arguments of `DE`, except `resize`.

    Example:
        >>> import jaxde
        >>> def costs(x):  # every x from 1 to 3 is Pareto-optimal
        ...     return (x[0] - 1) ** 2, (x[0] - 3) ** 2
        >>> algorithm = jaxde.GDE3(population_size=20)
        >>> result = jaxde.pareto(costs, [(-5, 5)], algorithm=algorithm, max_generations=100)
        >>> print(result.x[result.mask].min().round(1), result.x[result.mask].max().round(1))
        1.0 3.0
    """
    selection = _ByNeighbors("1A", crowding="auto", stepwise=True)
    own: dict[str, Part] = {"selection": selection, "constraints": operators.Lampinen()}
    own["control"] = _pop_controls(parts, archive)
    return DE().replace(population_size=population_size, F=F, CR=CR, **own | parts)


def VEDE(
    *,
    population_size: PopulationSize = 100,
    F: Parameter = 0.7,
    CR: Probability = 0.9,
    archive: int | None = 100,
    **parts: Part,
) -> DE:
    """Vector-evaluated DE (Parsopoulos et al. 2004): one subpopulation for each objective.

    It is an early multi-objective DE, to use with `pareto` in comparisons. The subpopulations form
    a ring, and a mutant vector in subpopulation :math:`k` is :math:`v = b_{k-1} + F (x_a - x_b)`.
    Here :math:`b_{k-1}` is the best member of the previous subpopulation, by that one's objective,
    and :math:`x_a` and :math:`x_b` are members of subpopulation :math:`k`. A trial vector replaces
    its target vector if it is no worse in any objective.

    It is a poor choice when you need an evenly covered Pareto front, since nothing keeps the
    members diverse. Use `AutoPareto` then.

    Args:
        population_size: The total number of members, at least 3 for each objective.
        F, CR: As in `DE`.
        archive: As in `AutoPareto`. With None, the result holds the members.
        **parts: Other arguments of `DE`, except `strategy` and `resize`.

    Example:
        >>> import jaxde
        >>> def costs(x):  # every x from 1 to 3 is Pareto-optimal
        ...     return (x[0] - 1) ** 2, (x[0] - 3) ** 2
        >>> algorithm = jaxde.VEDE()
        >>> result = jaxde.pareto(costs, [(-5, 5)], algorithm=algorithm, max_generations=100)
        >>> print(result.x[result.mask].min().round(1), result.x[result.mask].max().round(1))
        1.0 3.0
    """
    refuse(parts, "strategy", "VEDE has its own mutation", ", or pass crossover=")
    own: dict[str, Part] = {"mutation": VectorEvaluated(), "selection": operators.Dominance()}
    own["control"] = _pop_controls(parts, archive)
    return DE().replace(population_size=population_size, F=F, CR=CR, **own | parts)


def _pop_controls(parts: dict[str, Part], archive: int | None) -> tuple[operators.Adaptive, ...]:
    """The user's, and then the archive."""
    kept = () if archive is None else operators.ParetoArchive(checks.integer("archive", archive))
    return as_tuple(cast(Controls, parts.pop("control", ()))) + as_tuple(kept)


class _ByNeighbors(operators.NondominatedSorting):
    """As published: however many objectives there are, GDE3 has no shifted crowding."""

    def _survivors(self, points: Standing, present: Array, pool: Pool) -> Array:
        if self.crowding == "auto" and _has_many(pool):
            return self.replace(crowding="neighbors")._survivors(points, present, pool)
        return super()._survivors(points, present, pool)


class _WithoutLoops(operators.NondominatedSorting):
    """Points rank by how many dominate them (Fonseca and Fleming 1993), and are thinned in rounds.

    To peel off fronts or points one by one would make a GPU wait for the host at each.
    """

    def _survivors(self, points: Standing, present: Array, pool: Pool) -> Array:
        if not (self.variant[1] == "A" and self.stepwise and self.distinct):  # after a `replace`
            return super()._survivors(points, present, pool)
        points, size = points.repeats_last(present), len(pool.x)
        dominators = points.bound_trade_offs(present, pool.context.spans).dominators(present)
        ranks = jnp.where(present, dominators, len(present))
        levels = jnp.arange(len(present), dtype=jnp.int32)
        last = jnp.sum(jnp.cumsum(jnp.zeros_like(levels).at[ranks].add(1, mode="drop")) < size)
        places = size - jnp.sum(ranks < last, dtype=jnp.int32)
        return (ranks < last) | thin(points.costs, ranks == last, places, self.crowding)


class _NarrowOrWide(operators.Adaptive[Array]):
    """CR is low or 1. The memory is a running mean of each way's fraction of the success rates."""

    def init(self, draws: Draws, pool: Pool) -> Array:
        return jnp.zeros(2)

    def choose(self, memory: Array, draws: Draws, pool: Pool) -> dict[str, Array]:
        share = jnp.where(memory.sum() > 0, _shares(memory)[1], 0.5)
        wide = draws.chance(jnp.clip(share, 0.1, 0.9), pool.count)
        if not _has_many(pool):
            return {Entry.CR: jnp.where(wide, 1.0, 0.1), Entry.WIDE: wide}
        # The members are far apart, so that a difference often spoils a good coordinate.
        F = jnp.where((~wide & draws.chance(0.5, pool.count))[:, None], 0, pool.F)
        return {Entry.F: F, Entry.CR: jnp.where(wide, 1.0, 0.4), Entry.WIDE: wide}

    def learn(self, memory: Array, draws: Draws, pool: Pool, contest: Contest) -> Array:
        ways = jnp.stack([~pool.settings[Entry.WIDE], pool.settings[Entry.WIDE]])
        wins, tries = (ways & contest.improved[None]).astype(float), ways.astype(float)
        rates = wins.sum(axis=1) / (tries.sum(axis=1) + 1)
        return memory + 0.1 * (_shares(rates) - memory)


def _shares(values: Array) -> Array:
    return values / jnp.where(values.sum() > 0, values.sum(), 1)


def _has_many(pool: Pool) -> bool:
    objectives = pool.members.outcome.objectives
    return objectives is not None and objectives.shape[1] >= MANY


def _binomial_with_jumps(draws: Draws, pool: Pool, mutants: Array) -> Array:
    jumps = one_coordinate(draws, pool) & draws.chance(
        0.4 if _has_many(pool) else 0.1, (pool.count, 1)
    )
    step = 0.1 * draws.cauchy((pool.count, 1)) * pool.box.width[None]
    crossed = binomial(draws, pool, mutants)
    if _has_many(pool):
        crossed = jnp.where(jumps.any(axis=1, keepdims=True), pool.targets, crossed)
    return jnp.where(jumps, pool.targets + step, crossed)


class VectorEvaluated(Settings):
    """The mutation of `VEDE`. With M objectives, row i belongs to subpopulation i mod M."""

    donors: ClassVar[int] = 2

    def __call__(self, draws: Draws, pool: Pool) -> Mutants:
        check_vector(self, pool.members.outcome)
        points = standing_of(pool.members.outcome, pool.merit)
        rows, count = points.costs.shape
        if rows < 3 * count:
            raise ValueError(
                f"each of the {count} objectives needs a subpopulation of 3, so population_size "
                f"must be at least {3 * count}; got {rows}."
            )
        bests = [
            k + count * take(Fitness(costs, points.violation), jnp.arange(k, rows, count)).best()
            for k, costs in enumerate(points.costs.T)
        ]
        group, place = pool.indices % count, pool.indices // count
        base = pool.at(take(jnp.stack(bests), (group - 1) % count))
        places = distinct(draws, (rows - group + count - 1) // count, 2, [place])
        a, b = (pool.at(group + count * one) for one in places)
        return Mutants(base + pool.F * (a - b), base)
