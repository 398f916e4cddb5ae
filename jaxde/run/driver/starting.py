"""Starting a prepared run: where it begins, who drives it, and the checks on the way."""

import contextlib
import dataclasses
import functools
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.core import State
from jaxde.core.algorithm import check_algorithm
from jaxde.host.form import Form, as_limits
from jaxde.host.objective import (
    Calls,
    HostObjective,
    OtherForm,
    calls_of,
    opened,
    point_at,
    without_tracers,
)
from jaxde.host.runners import InThread
from jaxde.precision import Mode
from jaxde.pytree import Replaceable, Static
from jaxde.run.driver import accelerators, devices, memory, origins, segments
from jaxde.run.driver.programs import programs_for
from jaxde.run.driver.segments import NEEDS_THE_HOST, Hooks
from jaxde.run.loop import Carry, Plan
from jaxde.run.result import Result
from jaxde.run.storage.checkpoint import Checkpoint
from jaxde.run.storage.files import Saved
from jaxde.run.storage.identity import other_costs
from jaxde.tracing.objective import Traced
from jaxde.types import PyTree


@dataclasses.dataclass(frozen=True)
class Beginning(Replaceable):
    """What a run can start from. The first that is there counts.

    Attributes:
        path, saved: A checkpoint, and what it holds if it exists.
        state: A state to resume.
        members: A state whose members are the first population.
    """

    path: Path | None
    saved: Saved | None
    state: State | None
    members: State | None
    key: Array

    @property
    def earlier(self) -> State | None:
        """The state that the run resumes."""
        return self.state if self.saved is None else self.saved.state


def start(given: Plan, plan: Plan, beginning: Beginning, hooks: Hooks, mode: Mode) -> Result:
    """`mode` is that of a function on the host."""
    is_staged = checks.is_under_jit()
    if hooks.callback is None:
        plan = plan.replace(block=accelerators.block_length(plan))
    if isinstance(plan.objective, HostObjective):
        plan = plan.replace(args=tuple(map(_settled, plan.args)))
    if is_staged or checks.is_traced((plan, beginning.key, beginning.state, beginning.members)):
        if beginning.path is not None or hooks.needs_the_host:
            raise ValueError(NEEDS_THE_HOST)
    elif beginning.path is not None:
        checkpoint = Checkpoint(beginning.path, hooks.mesh, given, plan, beginning.key, mode)
        hooks = hooks.replace(checkpoint=checkpoint)
    objective = plan.objective
    if not isinstance(objective, HostObjective):
        return _run(plan, beginning, hooks)
    if is_staged:  # as a partial it is no pytree, whose arrays would be traced
        objective = objective.replace(fun=functools.partial(objective.fun))
        return _run(plan.replace(objective=objective), beginning, hooks)
    team = devices.Processes(hooks.mesh) if devices.is_shared(hooks.mesh) else None
    if team is not None and objective.cache:
        raise ValueError(
            "cache=True cannot be shared by the processes of a mesh. For many machines, make one "
            "run and give on_host an executor, such as Dask's."
        )
    if objective.log and beginning.path and objective.log.resolve() == beginning.path.resolve():
        raise ValueError(f"log and checkpoint must be two files; both are {objective.log}.")
    objective, cutoff = _screened(objective, plan, mode), hooks.cutoff
    with contextlib.ExitStack() as stack:
        args = without_tracers(plan.arguments)
        calls = stack.enter_context(calls_of(objective, args, mode, cutoff, plan.space.options))
        is_finite = objective.cache and plan.algorithm.ends_with_the_space
        calls.team, calls.points = team, plan.space.count if is_finite else math.inf
        if isinstance(calls.runner, InThread) and (cutoff.seconds is not None or beginning.path):
            stack.enter_context(cutoff.striking())
        if hooks.checkpoint is not None:
            stack.callback(hooks.checkpoint.close)
        return _run_on_host(plan, beginning, hooks, calls)


def _settled(arg: PyTree) -> PyTree:
    """An argument that `grad` traced has a value once it is detached, and so stays on the host."""
    if isinstance(arg, Static) or checks.is_traced(arg):
        return arg
    return Static(jax.tree.map(lambda a: np.array(a)[()], arg))


def _run_on_host(plan: Plan, beginning: Beginning, hooks: Hooks, calls: Calls) -> Result:
    hooks, earlier = hooks.replace(calls=calls), beginning.earlier
    args = tuple(Static(None) if isinstance(arg, Static) else arg for arg in plan.args)
    with opened(calls) as stand_in:

        def run(form: Form | None) -> Result:
            objective = stand_in.replace(form=form)
            return _run(plan.replace(objective=objective, args=args), beginning, hooks)

        form = stand_in.form
        if form is None and earlier is not None and not earlier.summed:
            form = _form_in(earlier, stand_in.limits)
        # No call may be spent on finding the form, so the run tries bare costs until one shows it.
        calls.is_guess = form is None and calls.team is None
        while True:
            with contextlib.suppress(OtherForm):
                return run(form)
            form = calls.start_again()


def _screened(objective: HostObjective, plan: Plan, mode: Mode) -> HostObjective:
    """With the number of the screen's inequalities, from a point like any other."""
    if objective.screen is None:
        return objective
    if checks.is_traced(plan.space):
        raise ValueError("screen needs bounds that are known. Leave it out, or use no vmap.")
    box = plan.space.box()
    x = box.start_low + box.width * np.random.default_rng(0).random(len(box.low))
    point = point_at(objective, plan.space, x)
    with mode.entered():
        return objective.replace(limits=len(as_limits(objective.screen(point))))


def _run(plan: Plan, beginning: Beginning, hooks: Hooks) -> Result:
    programs = programs_for(plan)
    check_algorithm(plan.algorithm, plan.space, programs.example(plan))
    if plan.objective.summed:
        unsummed = plan.replace(objective=plan.objective.replace(summed=False))
        example = unsummed.example_outcome()
        for one in plan.algorithm.all_within():
            one.check_summable(example)
    for last in plan.finishes:
        last.finish.check(plan, last.evaluations)
    like = programs.outline(plan, beginning.key)
    memory.check_state(plan, like)
    if isinstance(plan.objective, Traced) and not checks.is_under_jit():
        plan = plan.replace(objective=jax.tree.map(jnp.asarray, plan.objective))  # only once
    is_timed = hooks.cutoff.seconds is not None and plan.budget.generations is None
    if is_timed and plan.budget.is_endless and programs.needs_budget(plan, beginning.key):
        raise ValueError(
            f"algorithm={type(plan.algorithm).__name__}(...) plans by its budget, and max_seconds="
            f"{hooks.cutoff.seconds:g} is not one. Pass max_evaluations too, or use the default."
        )

    origin: origins.Origin | None = None
    if hooks.checkpoint is not None and beginning.saved is not None:
        plan, origin = hooks.checkpoint.resumed(beginning.saved, plan, like, hooks.calls)
    elif beginning.state is not None:
        origin = _resumption(plan, beginning.state, like, hooks.calls)
        plan = origins.with_room(plan, origin.state)
    elif beginning.members is not None:
        origin = origins.seeds(plan, beginning.members)
    if hooks.checkpoint is not None and hooks.calls is not None:
        hooks.checkpoint.follow(hooks.calls, beginning.saved)

        def first() -> State:
            step = programs.stepper(plan, programs.begin(plan, beginning.key, origin))
            return step()[0]().state

        hooks.checkpoint.check_journal(plan, hooks.calls, first)
    return segments.run(programs, plan, beginning.key, origin, hooks)


def _resumption(plan: Plan, state: State, like: Carry, calls: Calls | None) -> origins.Resumption:
    origin = origins.resumption("state", plan, state, like)
    cause = other_costs(plan, origin.state, calls)
    if isinstance(cause, str):
        raise ValueError(
            f"state is from another objective: {cause}. To have its members evaluated again, pass "
            "it as x0= instead."
        )
    if not checks.is_traced((plan, cause)):
        return origin
    return origin.replace(is_other=jnp.full(state.asks.shape, False if cause is None else cause))


def _form_in(state: State, limits: int) -> Form:
    """That of `fun`, without the screen's so many inequalities."""
    outcome = state.best.outcome
    if limits and outcome.inequality is not None:
        own = outcome.inequality[..., limits:]
        outcome = outcome.replace(inequality=own if own.size else None)
    if outcome.objectives is not None:
        outcome = outcome.replace(cost=outcome.objectives, objectives=None)
    return Form.of(jax.tree.map(lambda a: np.empty(a.shape[state.asks.ndim :], a.dtype), outcome))
