"""The default: searches of several kinds in turn. docs/reference/auto.md says when each is used."""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.auto import evolution, turns
from jaxde._algorithms.auto import strategy as es
from jaxde._algorithms.auto.evolution import FEWEST, Batches, ReviewedDE, de_with_restarts
from jaxde._algorithms.auto.schedule import Agenda, Found, Schedule, Scheduled, Stage, Standings
from jaxde._algorithms.auto.strategy import RANKED_LEAST, Trend
from jaxde._algorithms.de import DE, Part, refuse
from jaxde._algorithms.wrappers import Restarts, Wrapper, has_ended
from jaxde._base import checks
from jaxde._base.outcome import violation
from jaxde._base.pytree import KW_ONLY, index_leaves, rarely, static, take, where
from jaxde._base.types import Count, PyTree, T
from jaxde._base.vectorized import as_matrices
from jaxde._core import Context, Draws, Members, Outcome, Outlook, Population, Proposal, Search
from jaxde._core.algorithm import Algorithm, Reviews
from jaxde._core.rule import Rule, idle_generations
from jaxde._space.layout import real_coordinates
from jaxde.operators.mutation import keep_archives

_DE_TESTS = 12  # generations between two tests for the end of a DE, and two turns of its axes
_POLISH_STEP = 0.02  # as a fraction of each range


class Portfolio(Wrapper[Scheduled]):
    """Evolution strategies, sweeps and a DE, each sized for its fraction of the budget.

    `algorithm`, the DE, keeps the members throughout: the others' candidates replace its own.
    """

    when: Rule  # ends a small DE that gets nowhere
    _: KW_ONLY
    small: int = static()  # the members of such a one
    modelled: bool = static()  # whether the strategies consult a model
    noisy: bool = static()
    period: int = static()  # generations between two reviews, at which alone a turn can end
    de_only: bool = static(default=False)  # only the DE can take costs that come in any order
    unreviewed: bool = static(default=False)  # whether `update` leaves the reviews to the loop

    def begin(
        self, draws: Draws, context: Context, example: Outcome, x0: Array | None
    ) -> Scheduled:
        schedule, dimension = self._schedule(context), context.space.dimension
        room = schedule.opening
        if given := self._count_given(context):
            room = jnp.maximum(room, given + (x0 is not None))
        inner = self.algorithm.begin(draws, context.replace(room=room), example, x0)
        nothing, no, zero = _leader_of(inner), jnp.bool_(False), jnp.int32(0)
        cohort = None
        if self.modelled or schedule.width < RANKED_LEAST:
            cohort = es.Cohort.blank(schedule.width, dimension, nothing.fitness, self.modelled)
        agenda = Agenda(
            restarts=zero,
            turn=schedule.first(),
            standings=Standings.blank(nothing),
            leader=nothing,
            is_opening=~no,
            over=no,
            is_rough=jnp.bool_(len(real_coordinates(context.space)) < dimension),
            is_quiet=no,
            is_paused=no,
            strategy=es.Strategy.blank(context.box, cohort, self.noisy),
            trend=Trend.blank(),
            noise=jnp.zeros(()),
            joined=nothing.x,
            jumped=zero,
            idle=zero,
            watch=self.when.init(context, inner),
            seen=es.Seen.blank(dimension) if self.modelled else None,
            width=schedule.width,
            noisy=self.noisy,
        )
        return Scheduled(inner, agenda)

    def propose(self, draws: Draws, context: Context, search: Scheduled) -> Proposal:
        agenda, box = search.memory, context.box
        own = self.algorithm.propose(draws, _within(context, agenda), search.inner)
        if self.de_only:
            return own.replace(notes=(own.notes, None))
        unit = draws.uniform(own.x.size)
        unit, drawn = as_matrices((unit, es.nearly_normal(unit)), own.x.shape)
        z = agenda.strategy.samples(drawn)
        jumps = turns.jumps(box, agenda.leader.x, agenda.joined, search.made, agenda.width)
        x = jnp.where(agenda.turn.samples, agenda.strategy.normal.points(z), jumps)
        is_own = (agenda.turn.stage == Stage.EVOLUTION) | agenda.is_opening
        if self._de.draws_anew:
            anew = box.start_low[None] + unit * box.width[None]
            is_new = ~search.is_evaluated & (agenda.restarts > 0)
            x, is_own = jnp.where(is_new, anew, x), is_own & ~is_new
        x = box.clip(x)
        return Proposal(jnp.where(is_own | ~jnp.isfinite(x), own.x, x), None, (own.notes, z))

    def update(
        self,
        draws: Draws,
        context: Context,
        search: Scheduled,
        proposal: Proposal,
        outcome: Outcome,
    ) -> Scheduled:
        agenda, (notes, z), told = search.memory, proposal.notes, Members(proposal.x, outcome)
        for_review = draws.branch(0)
        schedule = self._schedule(within := _within(context, agenda))
        own = proposal.replace(notes=notes)
        inner = self.algorithm.update(draws, within, search.inner, own, outcome)
        best = Found(take(told.fitness, row := told.fitness.best()[None]), take(told.x, row[0]))
        is_averaged = self.noisy & agenda.over & agenda.turn.samples
        after = agenda.replace(
            leader=where(best.beats(agenda.leader) & ~is_averaged, best, agenda.leader),
            is_rough=agenda.is_rough | (violation(outcome) > 0).any() | self.de_only,
            idle=jnp.where(context.is_last_turn, idle_generations(agenda.idle, inner), agenda.idle),
            seen=None if agenda.seen is None else agenda.seen.include(told.x, told.cost),
        )
        if not self.de_only:
            goes_on = context.running & ~agenda.is_opening & ~agenda.over
            learn = partial(turns.update_strategy, draws, schedule, agenda, after, z, told)
            after = self._if(goes_on & agenda.turn.samples, learn, after)
            swept = turns.update_sweep(within, agenda, after, told)
            after = where(goes_on & (agenda.turn.stage == Stage.SWEEP), swept, after)
        if context.tally is not None:
            after = turns.end_if_stale(context.tally, after)
        search = Scheduled(inner, after)
        if self.unreviewed:
            return search
        due = ((context.generation + 1) % self.period == 0) & context.is_last_turn
        at_review = context.replace(running=(due := due & context.running))
        return rarely(due, lambda: self._review(for_review, at_review, search), search)

    def reviews(self) -> Reviews[Scheduled] | None:
        return Reviews(self.period, self.replace(unreviewed=True), self._review)

    def at_rest(self, before: Scheduled, after: Scheduled) -> Scheduled:
        return keep_archives(before, after).with_members(after.members)

    def recommend(self, search: Scheduled) -> tuple[Array, Array] | None:
        agenda = search.memory
        is_ahead = agenda.leader.beats(agenda.standings.record) & search.is_evaluated
        is_ahead |= (agenda.turn.stage == Stage.POLISH) | (agenda.restarts == 0)
        x = jnp.where(is_ahead, agenda.leader.x, agenda.standings.record.x)
        return (x, ~agenda.is_rough) if self.noisy else None

    def asynchronous(self) -> "Portfolio":
        return self.replace(algorithm=self.algorithm.asynchronous(), de_only=True, period=1)

    @property
    def _de(self) -> ReviewedDE:
        return cast(ReviewedDE, self.algorithm)

    def _if(self, due: Array, compute: Callable[[], T], otherwise: T) -> T:
        """A branch copies each array that it passes by. Only a model or a sort costs more."""
        if self.period == 1:
            return rarely(due, compute, otherwise)
        return where(due, compute(), otherwise)

    def _is_de_only(self, agenda: Agenda) -> Array:
        return (agenda.is_rough & self.noisy) | self.de_only

    def _count_given(self, context: Context) -> int:
        return self._de.count_given(context.space) + max(context.guesses - 1, 0)

    def _schedule(self, context: Context) -> Schedule:
        sizes = self.sizes(context.space.dimension)
        return Schedule(context, sizes.width, self.small, sizes.rows, self.modelled, self.noisy)

    def _review(self, draws: Draws, context: Context, search: Scheduled) -> Scheduled:
        """All that need not be done in every generation, if `context.running`."""
        agenda, due = search.memory, jnp.asarray(context.running)
        schedule = self._schedule(context := _within(context, agenda))
        evolves = agenda.turn.stage == Stage.EVOLUTION
        opens = due & agenda.is_opening & search.is_evaluated & ~evolves
        if self.de_only:
            turn = schedule.as_evolution(agenda.turn, search.size)
            agenda = agenda.replace(turn=where(due & ~evolves, turn, agenda.turn))
        else:
            strategy = where(due, agenda.strategy.update_shape(self.period), agenda.strategy)
            agenda = agenda.replace(strategy=strategy)
            given = self._count_given(context)
            agenda = turns.open_search(draws, schedule, agenda, search, given, opens)
        agenda = agenda.replace(is_opening=agenda.is_opening & ~(due & search.is_evaluated))
        after = self._review_de(schedule, due & evolves, Scheduled(search.inner, agenda))
        # Where only the DE runs, a stopping rule gets to see it as it ended.
        over = agenda.over if self.de_only else after.memory.over
        return self._if(due & over, lambda: self._begin_next(draws, schedule, after), after)

    def _review_de(self, schedule: Schedule, due: Array, search: Scheduled) -> Scheduled:
        agenda, context = search.memory, schedule.context.replace(running=due)
        inner = cast(Population, search.inner)
        inner = self._de.shrink(context, inner, schedule.members(agenda.turn))

        def test() -> tuple[tuple, PyTree, Array]:
            watch, crawls = self.when.check(agenda.watch, context, inner, inner)
            record = take(agenda.standings.record.fitness, jnp.int32(0))
            over = has_ended(context.box, inner, agenda.idle, record) | (crawls & agenda.is_rough)
            return self._de.turn_axes(context, inner), watch, over

        due &= inner.is_evaluated
        is_due = due & ((context.generation + 1) % _DE_TESTS == 0)
        memory, watch, over = rarely(is_due, test, (inner.memory, agenda.watch, jnp.bool_(False)))
        over |= due & (agenda.turn.left(context) <= 0) & ~self._is_de_only(agenda)
        agenda = agenda.replace(watch=watch, over=agenda.over | over)
        return Scheduled(inner.replace(memory=memory), agenda)

    def _begin_next(self, draws: Draws, schedule: Schedule, search: Scheduled) -> Scheduled:
        """Enter the turn that is over in the standings, and begin the next."""
        agenda, context = search.memory, schedule.context
        turn, leader = agenda.turn, agenda.leader
        standings = agenda.standings.include(context, turn, leader)
        if self.noisy:  # the later estimate is the surer one
            standings = standings.replace(record=where(turn.explores, standings.record, leader))
        ending = turns.describe_ending(context, agenda)
        turn = schedule.next(turn, ending, standings, agenda.is_rough, self._is_de_only(agenda))

        record, old = standings.record, agenda.strategy
        noise = jnp.where(agenda.noise > 0, agenda.noise, agenda.trend.spread)
        holds = ending.is_paused & (turn.stage == Stage.POLISH) & ~ending.is_blind
        has_lost = self.noisy & ~leader.beats(agenda.standings.record) & agenda.turn.explores
        moves = ((ending.stage == Stage.SWEEP) & ending.is_new) | has_lost
        resumed = old.replace(normal=where(moves, old.normal.replace(mean=record.x), old.normal))
        polish = old.restart(draws, record.x, _POLISH_STEP * context.box.width, not self.noisy)
        agenda = agenda.replace(turn=turn, restarts=agenda.restarts + turn.explores)
        evolves = turn.stage == Stage.EVOLUTION
        room = jnp.where(evolves, schedule.members(turn), schedule.opening)
        context = _within(context, agenda)
        inner = cast(Population, search.inner)
        example = index_leaves(search.members.outcome, slice(1))
        fresh = self._de.restart(draws, context.replace(room=room), inner, example)
        agenda = agenda.replace(
            standings=standings,
            leader=where(turn.explores, _leader_of(fresh), record),
            is_opening=turn.explores,
            over=jnp.bool_(False),
            is_quiet=ending.is_quiet,
            is_paused=ending.is_paused,
            strategy=where(ending.is_paused, resumed, polish),
            trend=Trend.blank().replace(pace=agenda.trend.pace, jitter=agenda.trend.jitter),
            noise=jnp.where(holds, noise, 0),
            joined=record.x,
            jumped=turn.began,
            idle=jnp.int32(0),
            watch=self.when.init(context, fresh),
        )
        return Scheduled(where(turn.explores, fresh, search.inner), agenda)


def _leader_of(search: Search) -> Found:
    return Found(take(search.members.fitness, jnp.zeros(1, jnp.int32)), search.members.x[0])


def _within(context: Context, agenda: Agenda) -> Context:
    return context.replace(restarts=agenda.restarts, began=agenda.turn.progress)


# A model is fitted, at up to a few milliseconds a generation, only within all of these.
_MODEL_BUDGET, _MODEL_BUDGET_MOST = 250, 5_000  # evaluations for each coordinate, and in all
_MODEL_DIMENSION, _MODEL_WIDTH = 40, 64
_PERIOD, _NARROW = 4, 64  # generations between two reviews, if they are no wider than this
_WIDEST = 2**25  # a 32-bit count of evaluations lasts for only 64 such generations
_FOR_ALL = {"start", "constraints", "draws"}  # the parts that do not ask for DE alone


def Auto(
    *, population_size: int | None = None, batch_size: int | None = None, **parts: Part
) -> Restarts:
    r"""The default algorithm: a portfolio of derivative-free searches, with nothing to tune.

    Use it for any black-box problem that you know little about. It divides the budget among three
    kinds of search, and sizes each to its part of the budget. An evolution strategy related to
    CMA-ES solves ill-conditioned problems. It samples

    .. math:: x = m + \sigma A z

    where :math:`z` is standard normal, and adapts the mean :math:`m`, the step size :math:`\sigma`
    and the matrix :math:`A`. A coordinate search solves separable problems. An adaptive DE solves
    multimodal, mixed-integer and constrained ones, with the mutant vector

    .. math:: v = x + F (x_{pbest} - x) + F (x_a - x_b)

    where :math:`x` is the target vector, :math:`x_{pbest}` one of the best members, and
    :math:`x_a - x_b` a random difference. With a small budget, as for an expensive objective
    function, it also fits a quadratic surrogate model. For a `noisy` one it averages. For the
    schedule, see docs/reference/auto.md.

    It is a poor choice when results have to stay the same between releases, since it may be
    improved: use `LSHADE` or `Restarts(SHADE())`. For many runs on a very cheap objective function,
    `DE` and `SHADE` have less overhead.

    Args:
        population_size: The number of members of its small DE. By default 3 D + 2 for dimension D,
            limited to between 12 and 120. Its large DE has up to six times as many. If it is given,
            a generation has two thirds as many candidates (trial vectors).
        batch_size: The number of candidates in each generation. Set it to the number that your GPU
            or your workers evaluate at once. By default 4 + 3 ln D, or 1 if the budget is small,
            rounded up to a multiple of the `workers` of `on_host`.
        **parts: Other arguments of `DE`. With any except `start`, `constraints` and `draws`, the
            whole budget goes to restarts of that DE.

    Example:
        >>> import jaxde
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> algorithm = jaxde.Auto()
        >>> result = jaxde.minimize(rosenbrock, [(-5, 5)] * 2, algorithm=algorithm, target=1e-8)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """
    if population_size is not None:
        population_size = checks.integer("population_size", population_size, least=FEWEST)
    if batch_size is not None:
        batch_size = checks.integer("batch_size", batch_size, most=_WIDEST)
        refuse(parts, "updating", "batch_size decides the {}", "")
    if parts.keys() <= _FOR_ALL:
        alone = de_with_restarts(population_size, parts)
        return Default(alone.algorithm, alone.when, every=alone.every, batch_size=batch_size)
    if batch_size is not None:
        population_size = max(population_size or FEWEST, -(-3 * batch_size // 2))
        parts |= {"updating": Batches(batch_size)}
    return de_with_restarts(population_size, parts)


def in_rounds(candidates: int, at_once: int) -> int:
    """The next number that leaves no worker idle."""
    return -(-candidates // at_once) * at_once


class Default(Restarts):
    """It becomes a `Portfolio` once the run is known. A state of its DE alone resumes as that."""

    batch_size: Count | None = static(default=None)

    def specialize(self, outlook: Outlook) -> Algorithm:
        de, search = self.algorithm, outlook.search
        is_de_alone = search is not None and not search.memories(Agenda)
        if is_de_alone or not isinstance(de, DE) or not isinstance(self.when, evolution.Crawling):
            return Restarts(de, self.when, every=self.every)
        if outlook.shared_key and (self.batch_size or RANKED_LEAST) < RANKED_LEAST:
            raise ValueError(
                f"with shared_key=True, only the candidates of one generation can be compared, so "
                f"batch_size must be at least {RANKED_LEAST}; got {self.batch_size}."
            )
        rows = de.sizes(outlook.dimension).rows
        width, modelled, noisy = self._shapes(de, outlook)
        return Portfolio(
            ReviewedDE.of(de, max(rows, width + 1), width),
            self.when,
            small=evolution.small_size(rows),
            modelled=modelled,
            noisy=noisy,
            period=_PERIOD if RANKED_LEAST <= width <= _NARROW and not modelled else 1,
        )

    def _shapes(self, de: DE, outlook: Outlook) -> tuple[int, bool, bool]:
        """The width of a generation, whether there is a model, and whether there is noise."""
        for agenda in [] if outlook.search is None else outlook.search.memories(Agenda):
            if self.batch_size not in (None, agenda.width):
                raise ValueError(
                    f"the state is from a run with {agenda.width} candidates a generation; got "
                    f"batch_size={self.batch_size}. Pass the same, or start from its members with "
                    "x0=state."
                )
            return agenda.width, agenda.seen is not None, agenda.noisy

        dimension, evaluations = outlook.dimension, outlook.evaluations
        most = min(_MODEL_BUDGET * dimension, _MODEL_BUDGET_MOST)
        is_small = evaluations is not None and evaluations <= most
        modelled = is_small and dimension <= _MODEL_DIMENSION and not outlook.noisy
        if self.batch_size is not None:
            width = self.batch_size
        elif isinstance(de.population_size, int) or outlook.budget.generations is not None:
            width = de.sizes(dimension).width
        else:
            is_narrow = modelled and (outlook.at_once > 1 or not outlook.parallel)
            width = 1 if is_narrow else es.usual_samples(dimension)
        if self.batch_size is None and not isinstance(de.population_size, int):
            least = RANKED_LEAST if outlook.noisy else 1
            if evaluations is not None:  # so that a tiny budget still has some generations
                width = max(min(width, max(evaluations // 10, least), evaluations), 1)
        if self.batch_size is None and outlook.at_once > 1:
            width = min(in_rounds(width, outlook.at_once), evaluations or checks.MOST)
        return width, modelled and width <= _MODEL_WIDTH, outlook.noisy
