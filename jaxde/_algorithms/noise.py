"""Wrappers for costs that do not last: those of a noisy objective, and of one that moves."""

from typing import Annotated, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.de import DE
from jaxde._algorithms.wrappers import Archipelago, Inner, Islands, Wrapper
from jaxde._base.outcome import standardize, violation
from jaxde._base.pytree import (
    KW_ONLY,
    Record,
    concatenate,
    index_leaves,
    rarely,
    required,
    static,
    take,
    where,
)
from jaxde._base.types import (
    Bool,
    Count,
    CountOrZero,
    Fraction,
    Int,
    Scalar,
    at_least,
    instance_of,
    one_of,
)
from jaxde._core import (
    Algorithm,
    Context,
    Draws,
    Members,
    Nested,
    Outcome,
    Outlook,
    Proposal,
    Search,
    Sizes,
    best_of,
)
from jaxde._core.algorithm import worst_member


class _Answering(Wrapper[Nested[Members]]):
    """Its memory is the point that it reports."""

    keeps_front = True

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Nested:
        return Nested(
            self.algorithm.begin(draws, context, example, x0), worst_member(context.box, example)
        )

    def answer(self, search: Nested) -> Members:
        return search.memory

    def recommend(self, search: Nested) -> tuple[Array, Bool] | None:
        return self.algorithm.recommend(search.inner)


class Repeated(_Answering):
    r"""Evaluate every candidate several times, and give the algorithm the mean.

    Use it for a noisy objective function. The cost of a candidate (trial vector) :math:`x` is

    .. math::

        \bar{f}(x) = \frac{1}{n} \sum_{k=1}^n f_k(x)

    where the :math:`f_k` are :math:`n` independent evaluations. This divides the noise by
    :math:`\sqrt{n}`, and multiplies the number of evaluations by :math:`n`. Constraints are
    averaged too, and `aux` is that of the first evaluation. `state.x` is the best point by the
    mean. With `ask` and `tell`, the extra points are further rows of the ask, so evaluate all that
    `state.live` marks.

    It is a poor choice when evaluations are expensive, since it repeats them even early in the run,
    when costs differ by far more than the noise. Use `Auto` with no wrapper then. With
    `noisy(fun, shared_key=True)` it raises an error, so use `Reevaluated` there.

    Attributes:
        algorithm: Any algorithm. For the order of wrappers, see `TimeAveraged`.
        times: The number :math:`n` of evaluations of each candidate.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> @jaxde.noisy
        ... def measured(x, key):
        ...     return jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)
        >>> algorithm = jaxde.Repeated(jaxde.DE(), times=8)
        >>> space = jaxde.Real(-5, 5, shape=2)
        >>> result = jaxde.minimize(measured, space, algorithm=algorithm, max_generations=300)
        >>> bool(jnp.allclose(result.x, 1, atol=0.3))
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
        asked = proposal.notes
        shape = self.times, len(asked.x)
        mean = mean_outcome(jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), outcome))
        inner = self.algorithm.update(draws, context, search.inner, asked, mean)
        best = self.algorithm.answer(inner)
        if best is None:
            best = best_of(search.memory, Members(asked.x, mean), _is_first(context))
        return Nested(inner, best)

    def evaluations_ahead(self, search: Nested, dimension: int) -> Int:
        return self.times * super().evaluations_ahead(search, dimension)

    def most_generations(self, dimension: int, evaluations: int) -> int:
        return super().most_generations(dimension, evaluations // self.times)


class Reevaluated(_Answering):
    r"""Evaluate the parents again in every generation, so that selection compares fresh costs.

    Under noise it keeps lucky members from stalling the search, and lets a DE use common random
    numbers. In dynamic optimization it follows a slow drift. Around a `DE`, a trial vector
    :math:`u` replaces its target vector :math:`x` if

    .. math::

        f_g(u) \le f_g(x)

    where :math:`f_g` is an evaluation made in the current generation :math:`g`. A generation of N
    members takes 2 N evaluations, and one more when the best point is not a member, as after a
    restart. `state.x` is the best point of the latest generation, not of the whole run. With `ask`
    and `tell`, the extra points are further rows of the ask, so evaluate all that `state.live`
    marks.

    It is a poor choice for a moving optimum once the population has converged, since nothing
    restores diversity: use `Staggered` or `DynDE`. Under independent noise its best point keeps
    wandering, so put `TimeAveraged` around it.

    Attributes:
        algorithm: Any algorithm. If it asks for fewer candidates at a time than it has members, the
            same number of members is evaluated again with each ask, in rotation. For the order of
            wrappers, see `TimeAveraged`.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> def episode(x, key):
        ...     return jnp.sum((x - 1) ** 2) + jax.random.normal(key)
        >>> fun = jaxde.noisy(episode, shared_key=True)  # the same noise for a whole generation
        >>> algorithm = jaxde.Reevaluated(jaxde.DE())
        >>> result = jaxde.minimize(fun, [(-5, 5)] * 2, algorithm=algorithm, max_generations=100)
        >>> result.x.round(1).tolist()
        [1.0, 1.0]
    """

    def sizes(self, dimension: int) -> Sizes:
        sizes = super().sizes(dimension)
        return sizes.replace(width=2 * sizes.width + 1)

    def propose(self, draws: Draws, context: Context, search: Nested) -> Proposal:
        inner = self.algorithm.propose(draws, context, search.inner)
        rows, due = _in_rotation(search, len(inner.x))
        parents = take(self._parents(draws, context, search), rows)
        # The best point may be no member, as after a restart. Then it needs a row of its own.
        best = search.memory.x
        covered = (due & (parents == best).all(axis=1)).any()
        known = search.memory.fitness.beats(
            worst_member(context.box, search.memory.outcome).fitness
        )
        stray = known[0] & ~covered & (context.turn == 0)
        live = jnp.concatenate([inner.mask, due, stray[None]])
        return Proposal(jnp.concatenate([inner.x, parents, best]), live, inner)

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        asked, told = proposal.notes, Members(proposal.x, outcome)
        width = len(asked.x)
        rows, due = _in_rotation(search, width)
        inner = _rewritten(search.inner, rows, due, index_leaves(told, slice(width, 2 * width)))
        inner = self.algorithm.update(
            draws, context, inner, asked, index_leaves(outcome, slice(width))
        )
        return Nested(inner, best_of(search.memory, told, context.turn == 0))

    def evaluations_ahead(self, search: Nested, dimension: int) -> Int:
        sizes = self.algorithm.sizes(dimension)
        parents = sizes.turns * jnp.minimum(sizes.width, search.alive.sum(dtype=jnp.int32))
        return super().evaluations_ahead(search, dimension) + parents + 1

    def _parents(self, draws: Draws, context: Context, search: Nested) -> Array:
        """Where the members are to be evaluated, and so where they are from then on."""
        return search.members.x


class Average(Record):
    """What `TimeAveraged` knows.

    Attributes:
        best: The answer of the algorithm inside.
        mean: The mean of `best` over the generations counted, as one row.
        count: How many those are.
        answer: The latest mean to be evaluated; until there is one, `best`.
    """

    best: Members
    mean: Array
    count: Array
    answer: Members


class TimeAveraged(Wrapper[Nested[Average]]):
    r"""Report the mean of the best point over the last generations (Price et al. 2005, 4.7.1).

    Use it for a DE under noise, as `TimeAveraged(Reevaluated(de))`. The best point then wanders
    around the optimum, and its mean lies much closer. The search itself is unchanged, and `state.x`
    is

    .. math::

        \bar{x} = \frac{1}{n} \sum_{g=1}^n b_g

    where :math:`b_g` is the best point in each of the :math:`n` generations in the last fraction
    `share` of the budget. The mean is evaluated once in each of those generations, so that it has a
    cost of its own. With `ask` and `tell`, the extra points are further rows of the ask, so
    evaluate all that `state.live` marks.

    It is a poor choice if the cost is still decreasing in that part of the run, as with a short
    budget, or if the best point jumps between basins. Use `Auto` with no wrapper then.

    Attributes:
        algorithm: Any algorithm. This wrapper must be the outermost. Stack them in the order
            `TimeAveraged(Repeated(Reevaluated(algorithm)))`, with `Restarts` and `Islands` inside,
            since those two raise an error otherwise.
        share: The last fraction of the budget, over which the mean is taken. A run that stops
            before then reports its best point.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> @jaxde.noisy
        ... def measured(x, key):
        ...     return jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)
        >>> algorithm = jaxde.TimeAveraged(jaxde.Reevaluated(jaxde.DE()))
        >>> space = jaxde.Real(-5, 5, shape=2)
        >>> result = jaxde.minimize(measured, space, algorithm=algorithm, max_generations=300)
        >>> bool(jnp.allclose(result.x, 1, atol=0.1))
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
        return Proposal(concatenate(inner.x, context.box.clip(average.mean)), live, inner)

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        asked, average, told = proposal.notes, search.memory, Members(proposal.x, outcome)
        rivals = index_leaves(told, slice(len(asked.x)))
        inner = self.algorithm.update(draws, context, search.inner, asked, rivals.outcome)
        best = self.algorithm.answer(inner)
        if best is None:
            best = best_of(average.best, rivals, _is_first(context))
        latest = where(
            jnp.asarray(context.turn == 0), index_leaves(told, slice(-1, None)), average.answer
        )
        answer = where(average.count > 0, latest, best)

        counts = (
            context.is_last_turn & (context.progress >= 1 - self.share) & jnp.isfinite(best.cost[0])
        )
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


def mean_outcome(samples: Outcome, counted: Array | None = None) -> Outcome:
    """The mean over the first axis of standardized outcomes, and the `aux` of the first.

    `counted` has the shape of the costs, and says which samples count.
    """
    mask = jnp.ones(samples.cost.shape, bool) if counted is None else counted

    def mean(values: Array) -> Array:
        kept = mask.reshape(mask.shape + (1,) * (values.ndim - 2))
        total = jnp.sum(values / jnp.maximum(kept.sum(axis=0, keepdims=True), 1), 0, where=kept)
        # Rounding must not move a value that has no noise: it may lie right on a constraint.
        least = values.min(axis=0, where=kept, initial=jnp.inf)
        return jnp.clip(total, least, values.max(axis=0, where=kept, initial=-jnp.inf))

    means = jax.tree.map(mean, samples.replace(aux=None))
    means = means.replace(aux=index_leaves(samples.aux, 0))
    return standardize(means, len(means.cost), means.objectives is not None)


def _is_first(context: Context) -> Array:
    return (context.generation == 0) & (context.turn == 0)


def _in_rotation(search: Search, width: int) -> tuple[Array, Array]:
    """The rows that an ask of this width evaluates again, and which of these count."""
    alive, places = search.alive, jnp.arange(width, dtype=jnp.int32)
    if width == len(alive):
        return places, alive & search.is_evaluated
    living = alive.sum(dtype=jnp.int32)
    rows = jnp.flatnonzero(alive, size=len(alive)).astype(jnp.int32)
    return take(rows, (search.made + places) % living), (places < living) & search.is_evaluated


def _rewritten(search: Search, rows: Array, due: Array, told: Members) -> Search:
    """The search with what was told in the given rows."""
    members = search.members
    count = len(members.x)
    if len(rows) != count:
        places = jnp.arange(len(rows), dtype=jnp.int32)
        source = jnp.full(count, -1, jnp.int32).at[rows].max(jnp.where(due, places, -1))
        due, told = source >= 0, take(told, jnp.maximum(source, 0))
    return search.with_members(where(due, told.replace(traits=members.traits), members))


_Several = Annotated[int, at_least(2)]
_ROUNDING = 100  # in units of the last place


class _Apart(Islands):
    """Islands of `Reevaluated`, whose answer is the best of theirs."""

    def answer(self, search: Archipelago) -> Members:
        bests = jax.tree.map(lambda a: a[:, 0], cast(Nested, search.islands).memory)
        return take(bests, bests.fitness.best()[None])


class _Populations(Wrapper[Nested[Array | None]]):
    """Populations that are evaluated again in every generation, and start again one by one."""

    populations: _Several = static()

    @property
    def wrapped(self) -> Algorithm:
        return _Apart(self._one(), self.populations, migrants=0)

    def sizes(self, dimension: int) -> Sizes:
        sizes = super().sizes(dimension)
        # A new start may need every row, so none is ever dropped.
        return sizes.replace(stages=sizes.stages[:1])

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Nested:
        return Nested(self.wrapped.begin(draws, context, example, x0), None)

    def propose(self, draws: Draws, context: Context, search: Nested) -> Proposal:
        return self.wrapped.propose(draws, context, search.inner)

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        inner = self.wrapped.update(draws, context, search.inner, proposal, outcome)
        each = inner.islands
        due = self._due(context, each)
        if search.memory is not None:  # those that have seen a change
            due |= search.memory
        due &= context.is_last_turn & context.running

        def restarted() -> Search:
            new = self.wrapped.begin(draws, context, outcome, None).islands
            return where(due, new.inner, each.inner)

        # A population's best point outlives its restart, until a new member beats it.
        each = each.replace(inner=rarely(due.any(), restarted, each.inner))
        changed = None if search.memory is None else search.memory & ~due
        return Nested(inner.replace(islands=each), changed)

    def answer(self, search: Nested) -> Members | None:
        return self.wrapped.answer(search.inner)

    def _one(self) -> Reevaluated:
        return Reevaluated(self.algorithm)

    @required
    def _due(self, context: Context, each: Search) -> Array:
        """Which populations start again after this generation."""


class Staggered(_Populations):
    r"""Several populations that restart in turn at a fixed interval (Price et al. 2005, 4.7.2).

    It is for dynamic optimization with large changes, and needs no estimate of the number of
    optima. At any time one population is young and diverse, and another is old and precise.
    Population :math:`k`, counted from 0, restarts after generation :math:`g` if

    .. math::

        (g + 1 + \lfloor k T / P \rfloor) \bmod T = 0

    where :math:`T` is `every` and :math:`P` is `populations`. As in `Reevaluated`, parents are
    evaluated again, so a generation takes 2 N evaluations for each population of N members.
    `state.x` is the best point of the latest generation.

    It is a poor choice when the changes are small, since each restart forgets a basin. Use `DynDE`
    then.

    Attributes:
        algorithm: Any algorithm. Its population size is that of one population.
        populations: The number of populations.
        every: The number of generations between two restarts of a population. Set it to about the
            number that a search takes to converge.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> @jaxde.dynamic
        ... def drifting(x, generation):  # the minimum moves from (0, 0) to (3, 3)
        ...     return jnp.sum((x - 0.01 * generation) ** 2)
        >>> algorithm = jaxde.Staggered(jaxde.DE(), populations=3, every=30)
        >>> space = jaxde.Real(-5, 5, shape=2)
        >>> result = jaxde.minimize(drifting, space, algorithm=algorithm, max_generations=300)
        >>> bool(jnp.allclose(result.x, 3, atol=0.2))
        True
    """

    populations: _Several = static(default=3)
    _: KW_ONLY
    every: Annotated[Int, at_least(2, may_be_traced=True)] = 100

    def is_valid(self) -> Bool:
        return self.every >= 2

    def _due(self, context: Context, each: Search) -> Array:
        every, count = jnp.asarray(self.every).astype(jnp.int32), self.populations
        places = jnp.arange(count, dtype=jnp.int32)
        head_starts = places * (every // count) + places * (every % count) // count
        return (context.generation + 1 + head_starts) % every == 0


class DynDE(_Populations):
    r"""DynDE (Mendes and Mohais 2005): small populations that each track one moving optimum.

    It is for dynamic optimization of a multimodal function that changes in small steps. If the best
    members of two populations are closer than :math:`d`, the worse population restarts. In every
    generation the worst members of each population are moved, so that it stays diverse. With the
    default move,

    .. math::

        d = \frac{1}{2 P^{1/D}}

        x \leftarrow b + r z

    where :math:`P` is `populations`, :math:`D` the dimension, :math:`b` the population's best
    member, :math:`r` the `radius`, and :math:`z` standard normal. Distances are fractions of each
    coordinate's range.

    All members are evaluated again in every generation, so no change has to be detected. A
    generation takes 2 N evaluations for each population of N members. `state.x` is the best point
    of the latest generation.

    It is a poor choice when the changes are large: use `Staggered`. For a function that does not
    change, half of its evaluations are wasted, so use `Auto` or `optima`.

    Attributes:
        algorithm: Any algorithm. Its population size is that of one population. By default
            `DE("best/2/bin", population_size=6, F=0.5, CR=0.5)`.
        populations: The number of populations. Set it to about the number of optima (peaks).
        movers: The number of members of each population that are moved.
        move: With "brownian", they move to the best member plus normal noise. With "quantum", they
            move to a point in a ball around the best member, at a uniformly drawn distance. With
            "entropy", normal noise is added to their own positions.
        radius: The standard deviation of the noise, or the radius of the ball, as a fraction of
            each coordinate's range.
        restart: Whether a population restarts when the cost or the constraint violation of its best
            point has changed. This forgets its optimum, and mistakes noise for a change.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> @jaxde.dynamic
        ... def drifting(x, generation):  # the minimum moves from (0, 0) to (3, 3)
        ...     return jnp.sum((x - 0.01 * generation) ** 2)
        >>> algorithm = jaxde.DynDE()
        >>> space = jaxde.Real(-5, 5, shape=2)
        >>> result = jaxde.minimize(drifting, space, algorithm=algorithm, max_generations=300)
        >>> bool(jnp.allclose(result.x, 3, atol=0.2))
        True
    """

    algorithm: Inner = DE("best/2/bin", population_size=6, F=0.5, CR=0.5)
    populations: _Several = static(default=10)
    _: KW_ONLY
    movers: CountOrZero = static(default=2)
    move: Annotated[str, one_of("brownian", "quantum", "entropy")] = "brownian"
    radius: Fraction = 0.002
    restart: Annotated[bool, instance_of(bool, "True or False")] = static(default=False)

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
            bests = cast(Nested, cast(Archipelago, search.inner).islands).memory
            told = jax.tree.map(
                lambda a: a.reshape(self.populations, len(a) // self.populations, *a.shape[1:]),
                (Members(proposal.x, outcome), proposal.mask),
            )
            changed = jax.vmap(_has_changed)(bests, *told) & (context.generation > 0)
            search = search.replace(memory=search.memory | changed)
        return super().update(draws, context, search, proposal, outcome)

    def is_valid(self) -> Bool:
        return (self.radius >= 0) & (self.radius <= 1)

    def _one(self) -> Reevaluated:
        return _Moved(self.algorithm, self.movers, self.move, self.radius)

    def _due(self, context: Context, each: Search) -> Array:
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


class _Moved(Reevaluated):
    """Moves the worst members just before they are evaluated again."""

    movers: int = static()
    move: str
    radius: Scalar

    def _parents(self, draws: Draws, context: Context, search: Nested) -> Array:
        x, alive, ranking = search.members.x, search.alive, search.fitness
        steps = draws.normal(x.shape)
        if self.move == "quantum":
            steps *= draws.uniform((len(x), 1)) / jnp.linalg.norm(steps, axis=1, keepdims=True)
        origin = x if self.move == "entropy" else take(x, ranking.best()[None])
        moved = context.box.clip(origin + self.radius * context.box.width[None] * steps)
        return where(ranking.ranks() >= jnp.maximum(alive.sum() - self.movers, 1), moved, x)
