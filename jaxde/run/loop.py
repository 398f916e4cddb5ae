"""The one loop. It is written for a single trial, and `vmap` makes it a batch."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxde import checks
from jaxde.algorithms.base import Algorithm, context_of, one_generation
from jaxde.algorithms.state import State
from jaxde.draws import blank_keys, seed_from
from jaxde.objective import Objective
from jaxde.operators.population import Budget
from jaxde.pytree import Record, Static, in_any_trial, static, take, where
from jaxde.run import resolution
from jaxde.run.finish import Allotted
from jaxde.run.history import History
from jaxde.run.resolution import Resolution
from jaxde.run.result import Result, Status
from jaxde.space import Space
from jaxde.stop import Converged, Rule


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
    x0: Any
    budget: Budget
    target: Any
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


class Trial(Record):
    """What the loop carries: the state, the verdict, the stopping rule's memory, the history.

    Attributes:
        first_costs: A few of the first population; infinite if they are not known.
    """

    state: State
    status: Array
    watch: Any
    log: Any
    first_costs: Array


def is_endless(budget: Budget) -> bool:
    """Whether only the counter's range limits a known budget, as when the clock ends the run."""
    return budget.evaluations is not None and budget.evaluations > 2**31 - 2**24


def begin(plan: Plan, key: Array, number: Array) -> Trial:
    """Trial `number`, before its first population is evaluated."""
    example = example_outcome(plan)
    state = plan.algorithm.first_state(
        seed_from(key, number), plan.space, plan.budget, example, plan.x0
    )
    state, width = state.replace(summed=plan.objective.summed), state.box.width
    samples = min(resolution.SAMPLES, plan.algorithm.sizes(plan.space.dimension).stages[-1])
    valid = (jnp.isfinite(width) & (width >= 0)).all() & plan.algorithm.is_valid()
    valid &= ~_out_of_evaluations(plan, state)
    if plan.x0 is not None:
        valid &= jnp.isfinite(plan.x0).all()
    return Trial(
        state,
        jnp.where(valid, Status.RUNNING, Status.INVALID).astype(jnp.int32),
        None if plan.stop is None else plan.stop.init(context_of(state), state.search),
        None if plan.history is None else plan.history.blank(state, plan.generations),
        resolution.costs_of(state, samples),
    )


def advance(plan: Plan, trial: Trial, length: Array) -> Trial:
    """Run for so many generations, or until every trial has stopped."""
    # The trials of a batch share the count `done`, which places the rows of the history.
    done = jnp.int32(0)
    if plan.history is not None:
        running = trial.status == Status.RUNNING
        done = _least_of_trials(jnp.where(running, trial.state.generation, checks.MOST))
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


def conclude(plan: Plan, finishes: tuple[Allotted, ...], trial: Trial) -> Result:
    """The result so far, after the given last steps. The history is that of the search alone.

    Its `x` and `population` are lists with the value of each variable.
    """
    state = trial.state.replace(running=trial.status != Status.INVALID)
    for last in finishes:
        state = last.finish(plan.objective, plan.arguments, state, last.evaluations)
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
        aux=jax.tree.map(lambda a: a[0], state.best.outcome.aux),
        nfev=state.nfev,
        nit=jnp.maximum(state.generation - 1, 0),
        status=trial.status,
        success=is_success(plan, state) & (level != Resolution.LOST),
        population=state.space.values(take(state.search.members.x, state.living_rows())),
        history=log,
        state=state,
        rules=() if plan.stop is None else plan.stop.names,
        resolution=level,
    )


def example_outcome(plan: Plan) -> Any:
    """The shapes of the outcomes of one ask. Nothing is evaluated."""
    shape = plan.algorithm.sizes(plan.space.dimension).width, plan.space.dimension

    def blank(plan: Plan) -> Any:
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
    plan: Plan, trial: Trial, done: Array, until: Array, next_rows: int
) -> tuple[Trial, Array]:
    def goes_on(carry: tuple[Trial, Array]) -> Array:
        trial, done = carry
        if next_rows:
            return _needs_more_rows(trial, next_rows) & (done < until)
        return in_any_trial(trial.status == Status.RUNNING) & (done < until)

    def generation(carry: tuple[Trial, Array]) -> tuple[Trial, Array]:
        trial, done = carry
        go = goes_on(carry) if plan.block > 1 else jnp.bool_(True)
        running = go & (trial.status == Status.RUNNING)
        if plan.history is None:
            return _generation(plan, trial, running), done + go
        # Trials that go on from different ends wait for those that are behind.
        running &= trial.state.generation <= done
        trial = _generation(plan, trial, running)
        log = plan.history.written(trial.log, done, trial.state, running)
        return trial.replace(log=log), done + go

    def block(carry: tuple[Trial, Array]) -> tuple[Trial, Array]:
        return jax.lax.scan(lambda carry, _: (generation(carry), None), carry, length=plan.block)[0]

    return jax.lax.while_loop(goes_on, block if plan.block > 1 else generation, (trial, done))


def _generation(plan: Plan, trial: Trial, running: Array) -> Trial:
    before = trial.state
    state = before.replace(running=running)
    state = one_generation(plan.algorithm, plan.objective, state, plan.arguments)
    state = state.replace(running=None)

    watch, ruled = trial.watch, None
    if plan.stop is not None:
        watch, verdict = plan.stop.check(watch, context_of(state), before.search, state.search)
        first = Status.CONVERGED if type(plan.stop) is Converged else Status.RULE
        ruled = jnp.where(verdict > 0, first + jnp.int32(verdict) - 1, Status.RUNNING)
    first_costs = trial.first_costs
    first_costs = where(
        state.generation == 1, resolution.costs_of(state, len(first_costs)), first_costs
    )
    after = Trial(state, status_of(plan, state, ruled), watch, trial.log, first_costs)
    return where(running, after, trial)


def _out_of_evaluations(plan: Plan, state: State) -> Array:
    if plan.budget.evaluations is None:
        return jnp.bool_(False)
    ahead = plan.algorithm.evaluations_ahead(state.search, plan.space.dimension)
    return plan.budget.evaluations - state.nfev < ahead


def _needs_more_rows(trial: Trial, rows: int) -> Array:
    return in_any_trial((trial.status == Status.RUNNING) & (trial.state.search.size > rows))


@jax.custom_batching.custom_vmap
def _least_of_trials(value: Array) -> Array:
    return value


@_least_of_trials.def_vmap
def _(_size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    return _least_of_trials(value.min()), False


def _with_rows(plan: Plan, trial: Trial, rows: int, spare: Trial) -> Trial:
    search = plan.algorithm.with_rows(trial.state.search, rows, spare.state.search)
    return trial.replace(state=trial.state.replace(search=search))
