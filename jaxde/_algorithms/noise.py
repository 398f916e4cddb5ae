"""Wrappers for costs that do not last: those of a noisy objective, and of one that moves."""

from typing import Annotated, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.de import DE
from jaxde._algorithms.wrappers import Archipelago, Inner, Islands, Wrapper, split_rows
from jaxde._base.outcome import standardize, violation
from jaxde._base.pytree import KW_ONLY, Record, index_leaves, rarely, required, static, take, where
from jaxde._base.types import Bool, Count, CountOrZero, Fraction, Int, at_least, instance_of, one_of
from jaxde._core import Context, Draws, Members, Nested, Outcome, Outlook, Proposal, Search, best_of
from jaxde._core.algorithm import Algorithm, Sizes, worst_member

_ROUNDING = 100  # units of the last place, by which an unchanged cost may differ


class _OwnAnswer(Wrapper[Nested[Members]]):
    """Its memory is the point that it reports."""

    keeps_front = True

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Nested:
        inner = self.algorithm.begin(draws, context, example, x0)
        return Nested(inner, worst_member(context.box, example))

    def answer(self, search: Nested) -> Members:
        return search.memory

    def recommend(self, search: Nested) -> tuple[Array, Bool] | None:
        return self.algorithm.recommend(search.inner)


class Repeated(_OwnAnswer):
    r"""Evaluate every candidate several times, and give the algorithm the mean.

    Use it for a noisy objective function. A candidate (trial vector) :math:`x` then costs

    .. math:: \bar{f}(x) = \frac{1}{n} \sum_{k=1}^n f_k(x)

    for :math:`n` independent evaluations :math:`f_k`, which divides the noise by :math:`\sqrt{n}`.
    Constraints are averaged too, and `aux` is that of the first evaluation. `state.x` is the best
    point by the mean. For `ask` and `tell`, and the order of wrappers, see docs/reference/noise.md.

    It is a poor choice when evaluations are expensive, since it repeats them even early in the run,
    when costs differ by far more than the noise. Use `Auto` with no wrapper then. With
    `noisy(fun, shared_key=True)` it raises an error, so use `Reevaluated` there.

    Attributes:
        algorithm: Any algorithm.
        times: The number :math:`n` of evaluations of each candidate.

    Example:
        >>> import jax
        >>> from jaxde import DE, Repeated, minimize, noisy
        >>> fun = noisy(lambda x, key: x @ x + 0.1 * jax.random.normal(key))
        >>> result = minimize(fun, [(-5, 5)] * 2, algorithm=Repeated(DE(), 8), max_generations=300)
        >>> bool(abs(result.x).max() < 0.3)
        True
    """

    times: Count = static(default=4)

    def specialize(self, outlook: Outlook) -> Algorithm:
        if outlook.shared_key and self.times > 1:
            raise ValueError(
                "with shared_key=True, Repeated would get the same cost each time. Leave one of "
                "them out, or let fun average over jax.random.split(key, times)."
            )
        return super().specialize(outlook)

    def sizes(self, dimension: int) -> Sizes:
        sizes = super().sizes(dimension)
        return sizes.replace(width=self.times * sizes.width)

    def propose(self, draws: Draws, context: Context, search: Nested) -> Proposal:
        inner = self.algorithm.propose(draws, context, search.inner)
        live = None if inner.live is None else jnp.tile(inner.live, self.times)
        return Proposal(jnp.tile(inner.x, (self.times, 1)), live, inner)

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        asked, mean = proposal.notes, mean_outcome(split_rows(outcome, self.times))
        inner = self.algorithm.update(draws, context, search.inner, asked, mean)
        best = self.algorithm.answer(inner)
        if best is None:
            best = best_of(search.memory, Members(asked.x, mean), _is_first_ask(context))
        return Nested(inner, best)

    def evaluations_ahead(self, search: Nested, dimension: int) -> Int:
        return self.times * super().evaluations_ahead(search, dimension)

    def most_generations(self, dimension: int, evaluations: int) -> int:
        return super().most_generations(dimension, evaluations // self.times)


def mean_outcome(samples: Outcome, counted: Array | None = None) -> Outcome:
    """The mean over the first axis of the samples that are `counted`, with the first's `aux`."""
    mask = jnp.ones(samples.cost.shape, bool) if counted is None else counted

    def mean(values: Array) -> Array:
        kept = mask.reshape(mask.shape + (1,) * (values.ndim - 2))
        total = jnp.sum(values / jnp.maximum(kept.sum(axis=0, keepdims=True), 1), 0, where=kept)
        # Rounding must not move a value that has no noise: it may lie right on a constraint.
        least = values.min(axis=0, where=kept, initial=jnp.inf)
        return jnp.clip(total, least, values.max(axis=0, where=kept, initial=-jnp.inf))

    means = jax.tree.map(mean, samples.replace(aux=None)).replace(aux=index_leaves(samples.aux, 0))
    return standardize(means, len(means.cost), means.objectives is not None)


def _is_first_ask(context: Context) -> Array:
    return (context.generation == 0) & (context.turn == 0)


class Reevaluated(_OwnAnswer):
    r"""Evaluate the parents again in every generation, so that selection compares fresh costs.

    Under noise it keeps lucky members from stalling the search, and lets a DE use common random
    numbers. In dynamic optimization it follows a slow drift. Around a `DE`, a trial vector
    :math:`u` replaces its target vector :math:`x` if, by evaluations of this generation :math:`g`,

    .. math:: f_g(u) \le f_g(x)

    A generation of N members takes 2 N evaluations, and one more when the best point is no member,
    as after a restart. `state.x` is the best point of the latest generation, not of the whole run.
    For `ask` and `tell`, and the order of wrappers, see docs/reference/noise.md.

    It is a poor choice for a moving optimum once the population has converged, since nothing
    restores diversity: use `Staggered` or `DynDE`. Under independent noise its best point keeps
    wandering, so put `TimeAveraged` around it.

    Attributes:
        algorithm: Any algorithm. If it asks for fewer candidates at a time than it has members, as
            many members are evaluated again with each ask, in rotation.

    Example:
        >>> import jax
        >>> from jaxde import DE, Reevaluated, minimize, noisy
        >>> fun = noisy(lambda x, key: x @ x + jax.random.normal(key), shared_key=True)
        >>> result = minimize(fun, [(-5, 5)] * 2, algorithm=Reevaluated(DE()), max_generations=100)
        >>> bool(abs(result.x).max() < 0.05)
        True
    """

    def sizes(self, dimension: int) -> Sizes:
        sizes = super().sizes(dimension)
        return sizes.replace(width=2 * sizes.width + 1)

    def propose(self, draws: Draws, context: Context, search: Nested) -> Proposal:
        inner, best = self.algorithm.propose(draws, context, search.inner), search.memory
        rows, due = _pick_parents(search, len(inner.x))
        parents = take(self._locate_members(draws, context, search), rows)
        # The best point may be no member, as after a restart. Then it needs a row of its own.
        covered = (due & (parents == best.x).all(axis=1)).any()
        known = best.fitness.beats(worst_member(context.box, best.outcome).fitness)
        stray = known[0] & ~covered & (context.turn == 0)
        live = jnp.concatenate([inner.mask, due, stray[None]])
        return Proposal(jnp.concatenate([inner.x, parents, best.x]), live, inner)

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        asked, told, members = proposal.notes, Members(proposal.x, outcome), search.members
        width = len(asked.x)
        rows, due = _pick_parents(search, width)
        parents = index_leaves(told, slice(width, 2 * width))
        if width != len(members.x):  # spread them over the rows of all members
            places = jnp.where(due, jnp.arange(width, dtype=jnp.int32), -1)
            source = jnp.full(len(members.x), -1, jnp.int32).at[rows].max(places)
            due, parents = source >= 0, take(parents, jnp.maximum(source, 0))
        members = where(due, parents.replace(traits=members.traits), members)
        inner, own = search.inner.with_members(members), index_leaves(outcome, slice(width))
        inner = self.algorithm.update(draws, context, inner, asked, own)
        return Nested(inner, best_of(search.memory, told, context.turn == 0))

    def evaluations_ahead(self, search: Nested, dimension: int) -> Int:
        sizes = self.algorithm.sizes(dimension)
        parents = sizes.turns * jnp.minimum(sizes.width, search.alive.sum(dtype=jnp.int32))
        return super().evaluations_ahead(search, dimension) + parents + 1

    def _locate_members(self, draws: Draws, context: Context, search: Nested) -> Array:
        """Where they are to be evaluated, and so where they are from then on."""
        return search.members.x


def _pick_parents(search: Search, width: int) -> tuple[Array, Array]:
    """The rows that an ask of this width evaluates again, and which of these count."""
    alive, places = search.alive, jnp.arange(width, dtype=jnp.int32)
    if width == len(alive):
        return places, alive & search.is_evaluated
    living = alive.sum(dtype=jnp.int32)
    rows = jnp.flatnonzero(alive, size=len(alive)).astype(jnp.int32)
    return take(rows, (search.made + places) % living), (places < living) & search.is_evaluated


class Average(Record):
    """What `TimeAveraged` knows."""

    best: Members  # the answer of the algorithm inside
    mean: Array  # of `best` over the generations counted, as one row
    count: Array
    answer: Members  # the latest mean to be evaluated; until there is one, `best`


class TimeAveraged(Wrapper[Nested[Average]]):
    r"""Report the mean of the best point over the last generations (Price et al. 2005, 4.7.1).

    Use it for a DE under noise, as `TimeAveraged(Reevaluated(de))`. The best point then wanders
    around the optimum, and its mean lies much closer. The search is unchanged, and `state.x` is

    .. math:: \bar{x} = \frac{1}{n} \sum_{g=1}^n b_g

    for the best points :math:`b_g` of the last :math:`n` generations. In each of those the mean is
    evaluated once, so that it has a cost of its own. For `ask` and `tell`, and the order of
    wrappers, see docs/reference/noise.md.

    It is a poor choice if the cost is still decreasing in that part of the run, as with a short
    budget, or if the best point jumps between basins. Use `Auto` with no wrapper then.

    Attributes:
        algorithm: Any algorithm. This wrapper must be the outermost.
        share: The last fraction of the budget, over which the mean is taken. A run that stops
            before then reports its best point.

    Example:
        >>> import jax
        >>> from jaxde import DE, Reevaluated, TimeAveraged, minimize, noisy
        >>> fun = noisy(lambda x, key: x @ x + 0.1 * jax.random.normal(key))
        >>> algorithm = TimeAveraged(Reevaluated(DE()))
        >>> result = minimize(fun, [(-5, 5)] * 2, algorithm=algorithm, max_generations=300)
        >>> bool(abs(result.x).max() < 0.1)
        True
    """

    share: Fraction = 0.3
    outermost = True

    def sizes(self, dimension: int) -> Sizes:
        sizes = super().sizes(dimension)
        return sizes.replace(width=sizes.width + 1)

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Nested:
        if not context.has_budget:
            raise ValueError(
                "TimeAveraged averages over the last fraction of its budget, and has none. Pass "
                "max_evaluations or max_generations to init."
            )
        blank = worst_member(context.box, example)
        average = Average(blank, blank.x, jnp.int32(0), blank)
        return Nested(self.algorithm.begin(draws, context, example, x0), average)

    def propose(self, draws: Draws, context: Context, search: Nested) -> Proposal:
        inner, average = self.algorithm.propose(draws, context, search.inner), search.memory
        due = (average.count > 0) & (context.turn == 0)
        live = jnp.concatenate([inner.mask, due[None]])
        return Proposal(jnp.concatenate([inner.x, context.box.clip(average.mean)]), live, inner)

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        average, told = search.memory, Members(proposal.x, outcome)
        rivals, of_mean = index_leaves(told, slice(-1)), index_leaves(told, slice(-1, None))
        inner = self.algorithm.update(draws, context, search.inner, proposal.notes, rivals.outcome)
        best = self.algorithm.answer(inner)
        if best is None:
            best = best_of(average.best, rivals, _is_first_ask(context))
        latest = where(jnp.asarray(context.turn == 0), of_mean, average.answer)
        answer = where(average.count > 0, latest, best)

        is_late = context.progress >= 1 - self.share
        counts = context.is_last_turn & is_late & jnp.isfinite(best.cost[0])
        count = average.count + counts
        moved = average.mean + (best.x - average.mean) / jnp.maximum(count, 1)
        mean = jnp.where(average.count == 0, best.x, jnp.where(counts, moved, average.mean))
        return Nested(inner, Average(best, mean, count, answer))

    def answer(self, search: Nested) -> Members:
        return search.memory.answer

    def recommend(self, search: Nested) -> tuple[Array, Bool]:
        return search.memory.answer.x[0], search.memory.count > 0

    def evaluations_ahead(self, search: Nested, dimension: int) -> Int:
        return super().evaluations_ahead(search, dimension) + (search.memory.count > 0)

    def is_valid(self) -> Bool:
        return (self.share >= 0) & (self.share <= 1)


class _Isolation(Islands):
    """Islands of `Reevaluated`, whose answer is the best of theirs."""

    def answer(self, search: Archipelago) -> Members:
        bests = jax.tree.map(lambda a: a[:, 0], search.islands.memory)
        return take(bests, bests.fitness.best()[None])


class _Populations(Wrapper[Nested[Array | None]]):
    """Populations that restart one by one. The memory, if any, flags those that saw a change."""

    populations: int = static()

    @property
    def wrapped(self) -> Algorithm:
        return _Isolation(Reevaluated(self.algorithm), self.populations, migrants=0)

    def sizes(self, dimension: int) -> Sizes:
        sizes = super().sizes(dimension)
        return sizes.replace(stages=sizes.stages[:1])  # a new start may need every row

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Nested:
        return Nested(self.wrapped.begin(draws, context, example, x0), None)

    def propose(self, draws: Draws, context: Context, search: Nested) -> Proposal:
        return self.wrapped.propose(draws, context, search.inner)

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        inner = self.wrapped.update(draws, context, search.inner, proposal, outcome)
        each, changed = inner.islands, search.memory
        due = self._is_due(context, each)
        due = due if changed is None else due | changed
        due &= context.is_last_turn & context.running

        def restart() -> Search:
            new = self.wrapped.begin(draws, context, outcome, None).islands
            return where(due, new.inner, each.inner)

        # A population's best point outlives its restart, until a new member beats it.
        each = each.replace(inner=rarely(due.any(), restart, each.inner))
        return Nested(inner.replace(islands=each), None if changed is None else changed & ~due)

    def answer(self, search: Nested) -> Members | None:
        return self.wrapped.answer(search.inner)

    @required
    def _is_due(self, context: Context, each: Search) -> Array:
        """Which populations start again after this generation."""


class Staggered(_Populations):
    r"""Several populations that restart in turn at a fixed interval (Price et al. 2005, 4.7.2).

    It is for dynamic optimization with large changes, and needs no estimate of the number of
    optima. At any time one population is young and diverse, and another is old and precise.
    Population :math:`k`, counted from 0, restarts after generation :math:`g` if

    .. math:: (g + 1 + \lfloor k T / P \rfloor) \bmod T = 0

    Each population is `Reevaluated`, so a generation takes two evaluations for each member, and
    `state.x` is the best point of the latest generation. It is a poor choice when the changes are
    small, since each restart forgets a basin: use `DynDE` then.

    Attributes:
        algorithm: Any algorithm. Its population size is that of one population.
        populations: Their number :math:`P`.
        every: The generations :math:`T` that a population lives: about what it takes to converge.

    Example:
        >>> from jaxde import DE, Staggered, dynamic, minimize
        >>> fun = dynamic(lambda x, generation: ((x - 0.01 * generation) ** 2).sum())
        >>> algorithm = Staggered(DE(), populations=3, every=30)
        >>> result = minimize(fun, [(-5, 5)] * 2, algorithm=algorithm, max_generations=300)
        >>> bool(abs(result.x - 3).max() < 0.2)  # the minimum has moved to (3, 3)
        True
    """

    populations: Annotated[int, at_least(2)] = static(default=3)
    _: KW_ONLY
    every: Annotated[Int, at_least(2, may_be_traced=True)] = 100

    def is_valid(self) -> Bool:
        return self.every >= 2

    def _is_due(self, context: Context, each: Search) -> Array:
        every, count = jnp.asarray(self.every).astype(jnp.int32), self.populations
        places = jnp.arange(count, dtype=jnp.int32)
        head_starts = places * (every // count) + places * (every % count) // count
        return (context.generation + 1 + head_starts) % every == 0


class DynDE(_Populations):
    r"""DynDE (Mendes and Mohais 2005): small populations that each track one moving optimum.

    It is for dynamic optimization of a multimodal function that changes in small steps. If the best
    members of two populations are closer than :math:`d`, the worse population restarts. Every
    generation moves the worst members of each population, so that it stays diverse. By default,

    .. math:: d = \frac{1}{2 P^{1/D}}, \qquad x \leftarrow b + r z

    where :math:`D` is the dimension, :math:`b` the population's best member, and :math:`z` standard
    normal. :math:`d` and :math:`r` are fractions of each coordinate's range.

    Each population is `Reevaluated`, so no change has to be detected. A generation takes two
    evaluations for each member, and `state.x` is the best point of the latest generation.

    It is a poor choice when the changes are large: use `Staggered`. For a function that does not
    change, half of its evaluations are wasted, so use `Auto` or `optima`.

    Attributes:
        algorithm: Any algorithm. Its population size is that of one population. By default
            `DE("best/2/bin", population_size=6, F=0.5, CR=0.5)`.
        populations: Their number :math:`P`. Set it to about the number of optima (peaks).
        movers: The number of members of each population that are moved.
        move: To the best member plus normal noise ("brownian"); into a ball around it, at a
            uniformly drawn distance ("quantum"); or by normal noise from where it is ("entropy").
        radius: :math:`r`, the standard deviation of the noise, or the radius of the ball.
        restart: Whether a population restarts when the cost or the constraint violation of its best
            point has changed. This forgets its optimum, and mistakes noise for a change.

    Example:
        >>> from jaxde import DynDE, dynamic, minimize
        >>> fun = dynamic(lambda x, generation: ((x - 0.01 * generation) ** 2).sum())
        >>> result = minimize(fun, [(-5, 5)] * 2, algorithm=DynDE(), max_generations=300)
        >>> bool(abs(result.x - 3).max() < 0.2)  # the minimum has moved to (3, 3)
        True
    """

    algorithm: Inner = DE("best/2/bin", population_size=6, F=0.5, CR=0.5)
    populations: Annotated[int, at_least(2)] = static(default=10)
    _: KW_ONLY
    movers: CountOrZero = static(default=2)
    move: Annotated[str, one_of("brownian", "quantum", "entropy")] = "brownian"
    radius: Fraction = 0.002
    restart: Annotated[bool, instance_of(bool, "True or False")] = static(default=False)

    @property
    def wrapped(self) -> Algorithm:
        one = _DynDEPopulation(self.algorithm, self.movers, self.move, self.radius)
        return _Isolation(one, self.populations, migrants=0)

    def sizes(self, dimension: int) -> Sizes:
        if self.movers >= (rows := self.algorithm.sizes(dimension).stages[-1]):
            raise ValueError(
                f"movers must be fewer than the {rows} members of a population; got {self.movers}."
            )
        return super().sizes(dimension)

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Nested:
        changed = jnp.zeros(self.populations, bool) if self.restart else None
        return super().begin(draws, context, example, x0).replace(memory=changed)

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        if self.restart:
            bests = cast(Archipelago, search.inner).islands.memory
            told = split_rows((Members(proposal.x, outcome), proposal.mask), self.populations)
            changed = jax.vmap(_has_changed)(bests, *told) & (context.generation > 0)
            search = search.replace(memory=search.memory | changed)
        return super().update(draws, context, search, proposal, outcome)

    def is_valid(self) -> Bool:
        return (self.radius >= 0) & (self.radius <= 1)

    def _is_due(self, context: Context, each: Search) -> Array:
        bests, evaluated = jax.vmap(lambda one: (index_leaves(one.best, 0), one.is_evaluated))(each)
        width, x = context.box.width, bests.x / context.box.unit[None]
        reach = 0.5 / self.populations ** (1 / jnp.maximum((width > 0).sum(), 1))
        near = jnp.sum((x[:, None] - x[None, :]) ** 2, axis=-1) < reach**2
        ranks = bests.fitness.ranks()
        outdone = near & (ranks[None, :] < ranks[:, None]) & evaluated[None, :]
        return evaluated & outdone.any(axis=1)


def _has_changed(best: Members, told: Members, live: Array) -> Array:
    """Whether `best` was evaluated again, and differs by more than rounding."""
    old, new = (jnp.stack([one.cost, violation(one.outcome)], axis=1) for one in (best, told))
    differs = ~jnp.isclose(new, old, rtol=_ROUNDING * jnp.finfo(new.dtype).eps, atol=0)
    return (live & (told.x == best.x).all(axis=1) & differs.any(axis=1)).any()


class _DynDEPopulation(Reevaluated):
    """Its worst members move just before they are evaluated again."""

    movers: int = static()
    move: str
    radius: float | Array

    def _locate_members(self, draws: Draws, context: Context, search: Nested) -> Array:
        x, alive, ranking = search.members.x, search.alive, search.fitness
        steps = draws.normal(x.shape)
        if self.move == "quantum":
            steps *= draws.uniform((len(x), 1)) / jnp.linalg.norm(steps, axis=1, keepdims=True)
        origin = x if self.move == "entropy" else take(x, ranking.best()[None])
        moved = context.box.clip(origin + self.radius * context.box.width[None] * steps)
        return where(ranking.ranks() >= jnp.maximum(alive.sum() - self.movers, 1), moved, x)
