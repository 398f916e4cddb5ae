"""From a plan to a run: the checks that need its shapes, and where it starts from."""

import contextlib
import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms.state import State
from jaxde.host.form import Form
from jaxde.host.objective import HostObjective, opened
from jaxde.run import devices, memory, origins, programs, segments
from jaxde.run.checkpoint import Checkpoint
from jaxde.run.finish import Allotted
from jaxde.run.loop import Plan, example_outcome
from jaxde.run.result import Result
from jaxde.run.segments import Hooks


@dataclasses.dataclass(frozen=True)
class Start:
    """What a run can start from. The first that is there counts.

    Attributes:
        path: A checkpoint.
        state: A state to go on with.
        members: A state whose members are the first population.
    """

    path: Path | None
    state: State | None
    members: State | None
    key: Array


def launch(plan: Plan, finishes: tuple[Allotted, ...], start: Start, hooks: Hooks) -> Result:
    """Run a plan to its end."""
    is_hosted = isinstance(plan.objective, HostObjective)
    if start.path is None and not is_hosted:
        return _run(plan, finishes, start, hooks)
    # Under jit even a new array is traced.
    if checks.is_traced((plan, start.key, start.state, start.members, jnp.zeros(()))):
        if start.path is not None:
            raise ValueError(segments.NEEDS_THE_HOST)
        return _run(plan, finishes, start, hooks)
    if start.path is not None:
        checkpoint = Checkpoint(start.path, plan, start.key, plan.arguments)
        hooks = dataclasses.replace(hooks, checkpoint=checkpoint)
        if checkpoint.saved is not None:
            start = dataclasses.replace(start, state=checkpoint.saved["state"])
    return (_run_on_host if is_hosted else _run)(plan, finishes, start, hooks)


def _run_on_host(plan: Plan, finishes: tuple[Allotted, ...], start: Start, hooks: Hooks) -> Result:
    assert isinstance(plan.objective, HostObjective)
    with opened(plan.objective, plan.arguments) as (stand_in, calls):
        hooks = dataclasses.replace(hooks, calls=calls)

        def run(form: Form | None) -> Result:
            objective = stand_in.replace(form=form)
            return _run(plan.replace(objective=objective, args=()), finishes, start, hooks)

        if stand_in.form is not None or start.state is not None:
            return run(stand_in.form or _form_in(start.state))
        # No call may be spent on finding the form, so the first generation tries bare costs.
        calls.learns = not devices.is_shared(plan.mesh)
        with contextlib.suppress(segments.OtherForm):
            return run(None)
        return run(calls.start_again())


def _run(plan: Plan, finishes: tuple[Allotted, ...], start: Start, hooks: Hooks) -> Result:
    with devices.within(plan.mesh):
        plan.algorithm.check(plan.space, example_outcome(plan))
        like = programs.outline(plan, start.key)
        memory.check_fit(plan, like)
        origin: origins.Origin | None = None
        if hooks.checkpoint is not None and hooks.checkpoint.saved is not None:
            plan, origin = hooks.checkpoint.resumed(plan, like)
        elif start.state is not None:
            origin = origins.sequel("state", plan, start.state, like)
            plan = origins.with_room(plan, origin.state)
        elif start.members is not None:
            origin = origins.seeds(plan, start.members)
        return segments.run(plan, finishes, start.key, origin, hooks)


def _form_in(state: State | None) -> Form:
    assert state is not None
    outcome = state.best.outcome
    if outcome.objectives is not None:
        outcome = outcome.replace(cost=outcome.objectives, objectives=None)
    return Form.of(jax.tree.map(lambda a: np.empty(a.shape[state.asks.ndim :], a.dtype), outcome))
