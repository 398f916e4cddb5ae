"""The one loop and its plan. It is written for a single trial, and `vmap` makes it a batch."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxde._base import checks, pytree
from jaxde._base.draws import blank_keys, seed_from
from jaxde._base.pytree import Record, Settings, Static, index_leaves, required, static, where
from jaxde._base.tally import FAILURES, IDLE_MOST, CallTally
from jaxde._base.types import Int, PyTree, Scalar
from jaxde._core import Algorithm, Budget, Outcome, Rule, Sizes, State, Status, resolution
from jaxde._core.algorithm import apply_review, first_state
from jaxde._core.contenders import Contenders
from jaxde._core.generation import make_generation
from jaxde._core.history import History
from jaxde._core.resolution import Resolution
from jaxde._core.result import Result
from jaxde._core.rule import consult
from jaxde._host.objective import HostObjective
from jaxde._objective.wrappers import Objective, chunked
from jaxde._space import Space


class Finish(Settings):
    """A last step, whose evaluations are set aside from the budget before the search begins."""

    @required
    def evaluations(self, dimension: int, budget: int | None) -> int:
        """The most that it evaluates. `budget` is None if it is traced or there is none."""

    def widths(self, space: Space, evaluations: int) -> set[int]:
        """The numbers of points that it evaluates at once."""
        return {1}

    def check(self, plan: "Plan", evaluations: int) -> None:
        """Before the search, object to what would fail after it."""

    @required
    def __call__(self, plan: "Plan", state: State, evaluations: int) -> State:
        """The state of one trial with a new `best`, and `nfev` raised by at most `evaluations`."""


class Allotted(Record):
    """A last step, and the evaluations that were set aside for it."""

    finish: Finish
    evaluations: int = static()


class Plan(Record):
    """A problem that is ready to run: its budget shared out, and its float type settled.

    Attributes:
        objective: Traced, unless it is on the host.
        x0: As coordinates.
        args: For an objective on the host, with `Static` around those that are not traced.
        trial_number: For a single trial, if it is not 0.
        generations: The most that the history has to hold.
        expected: If a clock alone is the budget, the evaluations that the algorithm is to plan by.
        block: Generations between two tests for the end. Above 1 it is a multiple of the period
            of the algorithm's reviews. The result does not depend on it.
    """

    objective: Objective
    space: Space
    algorithm: Algorithm
    args: tuple
    x0: PyTree
    budget: Budget
    target: Scalar | None
    stop: Rule | None
    history: History | None
    finishes: tuple[Allotted, ...]
    trial_number: Array | None
    trials: int | None = static()
    generations: int = static()
    mesh: Mesh | None = static()
    group_size: int | None = static()
    expected: np.int32 | None = None
    block: int = static(default=1)

    @property
    def arguments(self) -> tuple:
        return tuple(arg.value if isinstance(arg, Static) else arg for arg in self.args)

    @property
    def sizes(self) -> Sizes:
        return self.algorithm.sizes(self.space.dimension)

    @property
    def period(self) -> int:
        """The generations between two reviews of the algorithm."""
        return 1 if (reviews := self.algorithm.reviews()) is None else reviews.period

    @property
    def records_by_calls(self) -> bool:
        """Whether the number of generations is open, so that the history goes by `nfev`."""
        return self.objective.spares_calls and self.budget.generations is None

    def rows_reached(self, state: State) -> Array:
        """In generations, or in the calls that full ones would take."""
        if not self.records_by_calls:
            return state.generation
        return -(-state.nfev // self.sizes.evaluations)

    def example_outcome(self) -> Outcome:
        """The shapes of the outcomes of one ask. Nothing is evaluated."""
        shape = self.sizes.width, self.space.dimension

        def blank(plan: Plan) -> Outcome:
            return outcomes_at(plan.objective, plan.space, jnp.zeros(shape), args=plan.arguments)

        return jax.eval_shape(blank, self)

    def objective_for_checks(self) -> Objective:
        """On one device, and on no more points at once than the search gives it."""
        return chunked(self.objective.replace(mesh=None), self.objective.chunk or self.sizes.width)


class Carry(Record):
    """What the loop carries: the state, the verdict, the stopping rule's memory, the history.

    Attributes:
        first_costs: A few of the first population; not finite if they are not known.
        tally: For an objective on the host.
    """

    state: State
    status: Array
    watch: PyTree
    log: PyTree
    first_costs: Array
    tally: CallTally | None = None


_Counted = tuple[Carry, Array]  # with the generations that are done


def begin(plan: Plan, key: Array, number: Array) -> Carry:
    """Trial `number`, before its first population is evaluated."""
    seed, summed = seed_from(key, number), plan.objective.summed
    example = plan.replace(objective=plan.objective.replace(raw=not summed)).example_outcome()
    state = first_state(plan.algorithm, seed, plan.space, plan.budget, example, plan.x0, summed)
    width = state.box.width
    if plan.objective.noisy or plan.objective.dynamic:
        blank = state.next_samples(
            state.best.x, blank_keys(1), state.best.outcome, jnp.bool_(False)
        )
        state = state.replace(samples=blank)
    elif plan.objective.vector:
        state = state.replace(contenders=Contenders.empty(state.search.members))
    samples = min(resolution.SAMPLES, plan.sizes.stages[-1])
    valid = (jnp.isfinite(width) & (width >= 0)).all()
    for one in plan.algorithm.all_within():
        valid &= one.is_valid()
    valid &= ~_out_of_evaluations(plan, state)
    if plan.x0 is not None:
        valid &= jnp.isfinite(plan.x0).all()
    return Carry(
        state,
        jnp.where(valid, Status.RUNNING, Status.INVALID).astype(jnp.int32),
        None if plan.stop is None else plan.stop.init(state.context, state.search),
        None if plan.history is None else plan.history.blank(state, plan.generations),
        (resolution.costs_of if plan.x0 is None else resolution.blank_costs)(state, samples),
        CallTally.blank(number, seed) if isinstance(plan.objective, HostObjective) else None,
    )


def advance(plan: Plan, length: Array | None, carry: Carry) -> Carry:
    """Run for so many generations, in whole blocks, or until every trial has stopped.

    None is one generation, with no loop.
    """
    if (expected := plan.expected) is not None:
        budget = jax.tree.map(lambda old: jnp.full_like(old, expected), carry.state.budget)
        carry = carry.replace(state=carry.state.replace(budget=budget))
    done, stages = _catch_up(plan, carry, jnp.int32(0)), plan.sizes.stages
    if length is None and len(stages) == 1:
        return _run_period(plan, 0, None, (carry, done))[0]

    until = done + jnp.minimum(1 if length is None else length, checks.MOST - done)
    for rows, next_rows in zip(stages, (*stages[1:], 0), strict=True):
        stage, end = carry, until
        if is_narrow := rows != stages[0]:  # it is passed over while any member would be cut off
            end = jnp.where(~_needs_more_rows(carry, rows), until, done)
            stage = _with_rows(plan, carry, rows, carry)
        continues = functools.partial(_continues, next_rows, end)
        block = functools.partial(_run_block, plan, next_rows, end)
        stage, done = jax.lax.while_loop(continues, block, (stage, done))
        carry = _with_rows(plan, stage, stages[0], carry) if is_narrow else stage
    return carry


def conclude(plan: Plan, carry: Carry) -> Result:
    """The result so far, after the plan's finishes. The history is that of the search alone.

    Its `x` and `population` are lists with the value of each variable.
    """
    is_sound = carry.status != Status.INVALID
    state = carry.state.replace(running=is_sound, tally=carry.tally)
    plan = plan.replace(objective=plan.objective.replace(units=state.units))
    for last in plan.finishes:
        state = last.finish(plan, state, last.evaluations)
    failed = jnp.zeros(len(FAILURES), jnp.int32) if state.tally is None else state.tally.failures
    state = where(is_sound, state.replace(running=None, tally=None), carry.state)
    log = carry.log
    if plan.history is not None:
        log = plan.history.complete(log, carry.state, plan.rows_reached(carry.state))
    level = is_sound * resolution.judge_rounding(
        carry.state, carry.first_costs, plan.objective.narrow_floats
    )
    return Result(
        x=state.space.values(state.best.x[0]),
        fun=state.fun,
        violation=state.violation,
        aux=index_leaves(state.best.outcome.aux, 0),
        nfev=state.nfev,
        nit=jnp.maximum(state.generation - 1, 0),
        status=carry.status,
        success=is_success(plan, state) & (level != Resolution.LOST),
        population=state.space.values(state.padded.x),
        history=log,
        state=state,
        rules=() if plan.stop is None else plan.stop.names,
        resolution=level,
        failed=failed,
        njev=0 if state.njev is None else state.njev,
        _target=jnp.asarray(jnp.inf if plan.target is None else plan.target, state.fun.dtype),
    )


def outcomes_at(
    objective: Objective, space: Space, x: Array, generation: Int = 0, args: tuple = ()
) -> Outcome:
    """At rows of coordinates, where the objective's draws do not matter."""
    return objective.at(space, x, blank_keys(len(x)), jnp.int32(generation), args)


def is_success(plan: Plan, state: State) -> Array:
    good = jnp.isfinite(state.fun) & (state.violation == 0)
    return good if plan.target is None else good & (state.fun <= plan.target)


def status_of(plan: Plan, state: State, ruled: Array | None, tally: CallTally | None) -> Array:
    """Whether a trial stops, and why. `ruled` is the status that its stopping rule gives it."""
    status = jnp.int32(Status.RUNNING)
    if plan.budget.generations is not None:
        spent = state.generation > plan.budget.generations
        status = jnp.where(spent, Status.MAX_GENERATIONS, status)
    status = jnp.where(_out_of_evaluations(plan, state), Status.MAX_EVALUATIONS, status)
    if tally is not None and plan.objective.spares_calls:
        status = jnp.where(tally.idle >= IDLE_MOST, Status.STUCK, status)
    if ruled is not None:
        status = jnp.where(ruled != Status.RUNNING, ruled, status)
    if tally is not None:
        status = jnp.where(tally.is_exhausted, Status.EXHAUSTED, status)
    if plan.target is not None:
        is_gauged = state.gauge is None or state.nfev > 1  # one point shows no size of an equality
        status = jnp.where(is_success(plan, state) & is_gauged, Status.TARGET, status)
    return jnp.int32(status)


def _catch_up(plan: Plan, carry: Carry, done: Array) -> Array:
    """The count that the trials of a batch share. With a history it is that of the hindmost."""
    if plan.history is None:
        return done
    running = carry.status == Status.RUNNING
    done = pytree.least_of_trials(jnp.where(running, carry.state.generation, checks.MOST))
    return done if plan.block == 1 else done - done % plan.period


def _continues(next_rows: int, until: Array, counted: _Counted) -> Array:
    """Whether a stage goes on. The one after it has `next_rows`, or 0 if there is none."""
    carry, done = counted
    if next_rows:
        return _needs_more_rows(carry, next_rows) & (done < until)
    return pytree.in_any_trial(carry.status == Status.RUNNING) & (done < until)


def _run_block(plan: Plan, next_rows: int, until: Array, counted: _Counted) -> _Counted:
    period = functools.partial(_run_period, plan, next_rows, until)
    carry, done = _repeat(period, max(plan.block // plan.period, 1))(counted)
    return carry, _catch_up(plan, carry, done)


def _run_period(plan: Plan, next_rows: int, until: Array | None, counted: _Counted) -> _Counted:
    """The generations up to the algorithm's next review, or with no `until` one; then that."""
    (before, done), reviews, period = counted, plan.algorithm.reviews(), plan.period
    between = plan if reviews is None else plan.replace(algorithm=reviews.between)
    is_tested = until is not None and plan.block == 1  # a loop asks before each if any trial runs
    generation = functools.partial(_run_generation, between, period, is_tested)
    # With `jit`, so that `vmap` does not batch a generation anew for each loop around it.
    if until is None or period == 1:
        carry, done = generation(counted)
    elif plan.block > 1:
        carry, done = _repeat(jax.jit(generation), period)(counted)
    else:
        ahead = period - (before.status == Status.RUNNING) * (before.state.generation % period)
        end = done + jnp.minimum(pytree.least_of_trials(ahead), until - done)
        continues = functools.partial(_continues, next_rows, end)
        carry, done = jax.lax.while_loop(continues, jax.jit(generation), counted)
    if reviews is None:
        return carry, done

    state, now = carry.state, carry.state.generation
    due = (now > before.state.generation) & (now % period == 0)
    review = jax.jit(functools.partial(apply_review, reviews))
    if until is None and period > 1:
        state = pytree.rarely(due, lambda: review(carry.state, due, carry.tally), state)
    else:
        state = review(state, due, carry.tally)
    return carry.replace(state=state), done


def _repeat(step: Callable[[_Counted], _Counted], times: int) -> Callable[[_Counted], _Counted]:
    def scan(counted: _Counted) -> _Counted:
        return jax.lax.scan(lambda now, _: (step(now), None), counted, length=times)[0]

    return step if times == 1 else scan


def _run_generation(plan: Plan, period: int, is_tested: bool, counted: _Counted) -> _Counted:
    """One generation, with the test for the end and its row of the history."""
    carry, done = counted
    before, running = carry.state, carry.status == Status.RUNNING
    if is_tested:
        running = pytree.true_if_alone(running)
    if plan.block > 1 and period > 1:  # a trial that resumes between two reviews waits once
        running &= (before.generation - done) % period == 0
    if plan.history is not None:  # trials that resume from different ends wait for the hindmost
        running &= before.generation <= done
    generation = make_generation(plan.algorithm, plan.objective, plan.arguments, before.turns)
    state = generation(before.replace(running=running, tally=carry.tally))
    state, tally = state.replace(running=None, tally=None), state.tally

    watch, ruled = carry.watch, None
    if plan.stop is not None:
        watch, verdict = consult(plan.stop, watch, state.context, before.search, state.search)
        ruled = jnp.where(verdict > 0, plan.stop.status + verdict - 1, Status.RUNNING)
    costs = resolution.costs_of(state, len(carry.first_costs))
    first_costs = where(
        state.generation == 1, jnp.minimum(costs, carry.first_costs), carry.first_costs
    )
    after = Carry(state, status_of(plan, state, ruled, tally), watch, carry.log, first_costs, tally)
    rest = before.replace(search=plan.algorithm.at_rest(before.search, state.search))
    rest = rest.replace(contenders=state.contenders)
    carry = where(running, after, carry.replace(state=rest))
    if plan.history is not None:
        row = jnp.maximum(plan.rows_reached(carry.state) - 1, 0) if plan.records_by_calls else done
        carry = carry.replace(log=plan.history.write(carry.log, row, carry.state, running))
    return carry, done + 1


def _out_of_evaluations(plan: Plan, state: State) -> Array:
    if plan.budget.evaluations is None:
        return jnp.bool_(False)
    ahead = plan.algorithm.evaluations_ahead(state.search, plan.space.dimension)
    return plan.budget.evaluations - state.nfev < ahead


def _needs_more_rows(carry: Carry, rows: int) -> Array:
    return pytree.in_any_trial((carry.status == Status.RUNNING) & (carry.state.search.size > rows))


def _with_rows(plan: Plan, carry: Carry, rows: int, spare: Carry) -> Carry:
    search = plan.algorithm.with_rows(carry.state.search, rows, spare.state.search)
    return carry.replace(state=carry.state.replace(search=search))
