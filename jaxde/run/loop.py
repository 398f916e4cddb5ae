"""The one loop. It is written for a single trial, and `vmap` makes it a batch."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxde import checks
from jaxde.core import Algorithm, Budget, State, Status
from jaxde.core.step import one_generation
from jaxde.core.transitions import first_state
from jaxde.draws import blank_keys, seed_from
from jaxde.objective import Objective
from jaxde.outcome import Outcome
from jaxde.pytree import Record, Static, in_any_trial, least_of_trials, sliced, static, where
from jaxde.run.finish import resolution
from jaxde.run.finish.base import Allotted
from jaxde.run.finish.resolution import Resolution
from jaxde.run.history import History
from jaxde.run.result import Result
from jaxde.space import Space
from jaxde.stop import Rule
from jaxde.types import PyTree, Scalar


class Plan(Record):
    """A call of `minimize`, checked. The attributes are as below once it is `prepared`.

    Attributes:
        objective: Traced, unless it is on the host.
        x0: As coordinates.
        args: For an objective on the host, with `Static` round those that are not traced.
        generations: The most that the history has to hold.
        block: Generations between two tests for the end. On an accelerator each test waits for
            the device. The result does not depend on it.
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
    trials: int | None = static()
    generations: int = static()
    block: int = static()
    mesh: Mesh | None = static()
    group_size: int | None = static()

    @property
    def arguments(self) -> tuple:
        return tuple(arg.value if isinstance(arg, Static) else arg for arg in self.args)


class Carry(Record):
    """What the loop carries: the state, the verdict, the stopping rule's memory, the history.

    Attributes:
        first_costs: A few of the first population; infinite if they are not known.
    """

    state: State
    status: Array
    watch: PyTree
    log: PyTree
    first_costs: Array


def begin(plan: Plan, key: Array, number: Array) -> Carry:
    """Trial `number`, before its first population is evaluated."""
    example = example_outcome(plan)
    state = first_state(
        plan.algorithm, seed_from(key, number), plan.space, plan.budget, example, plan.x0
    )
    state, width = state.replace(summed=plan.objective.summed), state.box.width
    samples = min(resolution.SAMPLES, plan.algorithm.sizes(plan.space.dimension).stages[-1])
    valid = (jnp.isfinite(width) & (width >= 0)).all() & plan.algorithm.is_valid()
    valid &= ~_out_of_evaluations(plan, state)
    if plan.x0 is not None:
        valid &= jnp.isfinite(plan.x0).all()
    return Carry(
        state,
        jnp.where(valid, Status.RUNNING, Status.INVALID).astype(jnp.int32),
        None if plan.stop is None else plan.stop.init(state.context, state.search),
        None if plan.history is None else plan.history.blank(state, plan.generations),
        resolution.costs_of(state, samples),
    )


def advance(plan: Plan, trial: Carry, length: Array) -> Carry:
    """Run for so many generations, or until every trial has stopped."""
    # The trials of a batch share the count `done`, which places the rows of the history.
    done = jnp.int32(0)
    if plan.history is not None:
        running = trial.status == Status.RUNNING
        done = least_of_trials(jnp.where(running, trial.state.generation, checks.MOST))
    until = done + jnp.minimum(length, checks.MOST - done)

    stages = plan.algorithm.sizes(plan.space.dimension).stages
    for rows, next_rows in zip(stages, (*stages[1:], 0), strict=True):
        if rows == stages[0]:
            trial, done = _loop(plan, trial, done, until, next_rows)
            continue
        # A stage is passed over while any member would be cut off.
        fits = ~_needs_more_rows(trial, rows)
        narrow = _with_rows(plan, trial, rows, trial)
        narrow, done = _loop(plan, narrow, done, jnp.where(fits, until, done), next_rows)
        trial = _with_rows(plan, narrow, stages[0], trial)
    return trial


def conclude(plan: Plan, finishes: tuple[Allotted, ...], trial: Carry) -> Result:
    """The result so far, after the given last steps. The history is that of the search alone.

    Its `x` and `population` are lists with the value of each variable.
    """
    state = trial.state.replace(running=trial.status != Status.INVALID)
    for last in finishes:
        state = last.finish(plan.algorithm, plan.objective, plan.arguments, state, last.evaluations)
    state = where(trial.status == Status.INVALID, trial.state, state.replace(running=None))
    log = trial.log
    if plan.history is not None:
        log = plan.history.completed(log, trial.state, state.generation)
    is_sound = trial.status != Status.INVALID
    level = is_sound * resolution.judged(trial.state, trial.first_costs)
    return Result(
        x=state.space.values(state.best.x[0]),
        fun=state.fun,
        violation=state.violation,
        aux=sliced(state.best.outcome.aux, 0),
        nfev=state.nfev,
        nit=jnp.maximum(state.generation - 1, 0),
        status=trial.status,
        success=is_success(plan, state) & (level != Resolution.LOST),
        population=state.space.values(state.padded.x),
        history=log,
        state=state,
        rules=() if plan.stop is None else plan.stop.names,
        resolution=level,
    )


def example_outcome(plan: Plan) -> Outcome:
    """The shapes of the outcomes of one ask. Nothing is evaluated."""
    shape = plan.algorithm.sizes(plan.space.dimension).width, plan.space.dimension

    def blank(plan: Plan) -> Outcome:
        x, keys = jnp.zeros(shape), blank_keys(shape[0])
        return plan.objective.at(plan.space, x, keys, jnp.int32(0), plan.arguments)

    return jax.eval_shape(blank, plan)


def is_success(plan: Plan, state: State) -> Array:
    good = jnp.isfinite(state.fun) & (state.violation == 0)
    return good if plan.target is None else good & (state.fun <= plan.target)


def status_of(plan: Plan, state: State, ruled: Array | None) -> Array:
    """Whether a trial stops, and why. `ruled` is the status that its stopping rule gives it."""
    status = jnp.int32(Status.RUNNING)
    if plan.budget.generations is not None:
        spent = state.generation > plan.budget.generations
        status = jnp.where(spent, Status.MAX_GENERATIONS, status)
    status = jnp.where(_out_of_evaluations(plan, state), Status.MAX_EVALUATIONS, status)
    if ruled is not None:
        status = jnp.where(ruled != Status.RUNNING, ruled, status)
    if plan.target is not None:
        status = jnp.where(is_success(plan, state), Status.TARGET, status)
    return jnp.int32(status)


def _loop(
    plan: Plan, trial: Carry, done: Array, until: Array, next_rows: int
) -> tuple[Carry, Array]:
    def goes_on(carry: tuple[Carry, Array]) -> Array:
        trial, done = carry
        if next_rows:
            return _needs_more_rows(trial, next_rows) & (done < until)
        return in_any_trial(trial.status == Status.RUNNING) & (done < until)

    def generation(carry: tuple[Carry, Array]) -> tuple[Carry, Array]:
        trial, done = carry
        go = goes_on(carry) if plan.block > 1 else jnp.bool_(True)
        running = go & (trial.status == Status.RUNNING)
        if plan.history is None:
            return _generation(plan, trial, running), done + go
        # Trials that resume from different ends wait for those that are behind.
        running &= trial.state.generation <= done
        trial = _generation(plan, trial, running)
        log = plan.history.written(trial.log, done, trial.state, running)
        return trial.replace(log=log), done + go

    def block(carry: tuple[Carry, Array]) -> tuple[Carry, Array]:
        return jax.lax.scan(lambda carry, _: (generation(carry), None), carry, length=plan.block)[0]

    return jax.lax.while_loop(goes_on, block if plan.block > 1 else generation, (trial, done))


def _generation(plan: Plan, trial: Carry, running: Array) -> Carry:
    before = trial.state
    state = before.replace(running=running)
    state = one_generation(plan.algorithm, plan.objective, state, plan.arguments)
    state = state.replace(running=None)

    watch, ruled = trial.watch, None
    if plan.stop is not None:
        watch, verdict = plan.stop.check(watch, state.context, before.search, state.search)
        ruled = jnp.where(verdict > 0, plan.stop.status + jnp.int32(verdict) - 1, Status.RUNNING)
    first_costs = trial.first_costs
    first_costs = where(
        state.generation == 1, resolution.costs_of(state, len(first_costs)), first_costs
    )
    after = Carry(state, status_of(plan, state, ruled), watch, trial.log, first_costs)
    return where(running, after, trial)


def _out_of_evaluations(plan: Plan, state: State) -> Array:
    if plan.budget.evaluations is None:
        return jnp.bool_(False)
    ahead = plan.algorithm.evaluations_ahead(state.search, plan.space.dimension)
    return plan.budget.evaluations - state.nfev < ahead


def _needs_more_rows(trial: Carry, rows: int) -> Array:
    return in_any_trial((trial.status == Status.RUNNING) & (trial.state.search.size > rows))


def _with_rows(plan: Plan, trial: Carry, rows: int, spare: Carry) -> Carry:
    search = plan.algorithm.with_rows(trial.state.search, rows, spare.state.search)
    return trial.replace(state=trial.state.replace(search=search))
