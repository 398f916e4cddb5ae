"""From a plan as it was typed to its result, in the float type and on the device that suit it."""

import contextlib
import dataclasses

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxde import checks, placement, precision
from jaxde.host.objective import HostObjective
from jaxde.run.advice import advice_for
from jaxde.run.derivatives.gradients import as_optimum, detached
from jaxde.run.driver import accelerators, devices
from jaxde.run.driver.preparing import needs_float64, prepared
from jaxde.run.driver.progress import saying
from jaxde.run.driver.segments import Hooks
from jaxde.run.driver.starting import Beginning, start
from jaxde.run.finish.verdict import confirmed, is_worth_repeating
from jaxde.run.loop import Plan
from jaxde.run.result import Result, as_given
from jaxde.space.grouping import grouped
from jaxde.space.layout import rounded
from jaxde.tracing.wide import in_x64


def launch(given: Plan, beginning: Beginning, hooks: Hooks, dtype: DTypeLike | None) -> Result:
    """Run a plan, as the user typed it, to its end."""
    earlier = beginning.earlier
    if earlier is not None and earlier.summed and not given.objective.vector:
        given = given.replace(objective=given.objective.replace(summed=True))
    if is_hosted := isinstance(given.objective, HostObjective):  # devices would wait for the host
        given = given.replace(mesh=None, objective=given.objective.replace(mesh=None))

    def run(is_repeated: bool = False) -> tuple[Result, object]:
        with saying("compiling", hooks.progress and not checks.is_under_jit()):
            mode, plan = prepared(given, np.float64 if is_repeated else dtype, earlier)
        plan = devices.without_empty_constants(plan)
        # Only a caller who asks for float64 expects it in functions of their own.
        caller = hooks.caller if dtype is None else dataclasses.replace(hooks.caller, x64=mode.x64)
        is_wider = mode.x64 and not hooks.caller.x64
        is_traced = checks.is_traced((plan, beginning.key, beginning.state, beginning.members))
        if is_narrowed := is_wider and dtype is None and (is_traced or checks.is_under_jit()):
            plan = _for_a_result_in_float32(given, plan, is_fresh=earlier is None)
        fixed, state, members = detached((plan, beginning.state, beginning.members))
        is_placed = plan.mesh is not None or any(map(placement.is_committed, jax.tree.leaves(plan)))
        key = devices.released(beginning.key) if is_hosted or is_placed else beginning.key
        source = beginning.replace(state=state, members=members, key=key)

        def search() -> tuple[Result, Result]:
            found = confirmed(given, plan, start(given, fixed, source, hooks, caller))
            found = detached(found)
            return found, precision.in_32_bits(found) if is_narrowed else found

        inputs = plan, key, beginning.state, beginning.members
        with (
            mode.entered(),
            devices.in_use(plan.mesh, (plan, key)),
            _on_cpu_if_serial(plan, inputs),
        ):
            result = as_optimum(plan, *(in_x64(search) if is_wider else search()), hooks.caller)
        # Only a run that nothing has seen or kept can be made again.
        is_private = earlier is None and beginning.path is None and hooks.callback is None
        may_repeat = is_private and dtype is None and hooks.cutoff.seconds is None
        if may_repeat and not is_traced and is_worth_repeating(plan, result):
            with contextlib.suppress(TypeError):  # fun may be written for float32 alone
                return run(is_repeated=True)
        return result, inputs

    try:
        with devices.in_use(given.mesh, () if is_hosted else given.args):
            return as_given(hooks.caller.usable(devices.within(run)))
    except Exception as error:
        if (advice := advice_for(error, given.objective, dtype)) is not None:
            with contextlib.suppress(AttributeError):  # an exception may be frozen
                error.add_note(advice)
        raise


def _on_cpu_if_serial(plan: Plan, inputs: tuple) -> contextlib.AbstractContextManager:
    """Unless the caller has a say: by a device, a mesh, placed data or a transformation."""
    is_free = not (placement.is_on_cpu() or placement.is_chosen() or checks.is_traced(inputs))
    return placement.on_cpu(is_free and not checks.is_under_jit() and accelerators.is_serial(plan))


def _for_a_result_in_float32(given: Plan, plan: Plan, is_fresh: bool) -> Plan:
    """Under a transformation the result has to fit the program around it, and still its bounds."""
    if (loss := needs_float64(given.space, ())) is not None:
        raise ValueError(
            f"float32 cannot hold {loss}, and under jit, vmap or grad the result is rounded to it. "
            'Pass dtype="float64", or search an offset.'
        )
    if not is_fresh:
        return plan
    inward = rounded(rounded(given.space, np.dtype(np.float32)), np.dtype(np.float64))
    return plan.replace(space=grouped(inward))
