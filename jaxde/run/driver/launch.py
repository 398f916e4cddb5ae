"""From a plan as it was typed to its result: its trace, its float type and its device."""

import contextlib
import dataclasses
import functools
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde import checks, compat, placement, precision
from jaxde.core import State
from jaxde.host.objective import HostObjective
from jaxde.precision import Mode
from jaxde.pytree import Static
from jaxde.run.advice import advice_for
from jaxde.run.derivatives.gradients import as_optimum, detached
from jaxde.run.driver import accelerators, devices
from jaxde.run.driver.segments import Hooks, saying
from jaxde.run.driver.starting import Beginning, start
from jaxde.run.finish.verdict import confirmed, is_worth_repeating
from jaxde.run.loop import Plan
from jaxde.run.result import Result, as_given
from jaxde.space import Space, as_space
from jaxde.space.grouping import grouped
from jaxde.space.layout import rounded
from jaxde.space.points import encoded
from jaxde.tracing.objective import Source, Traced, named_args
from jaxde.tracing.wide import in_x64
from jaxde.types import PyTree, Scalar

_SINGLE = np.dtype(np.float32)
_Ready = tuple[Mode, Plan, Source | None]


def prepared(given: Plan, dtype: DTypeLike | None, earlier: State | None) -> tuple[Mode, Plan]:
    """The mode to run in, and the plan for it. `earlier` is a state that the run resumes."""
    mode, plan, source = _in_enough_bits(given, _settled(given, dtype, earlier))
    if source is not None:
        with mode.entered():
            source.check_data(cast(Traced, plan.objective).widest)
    return mode, plan


def _in_enough_bits(given: Plan, x64: bool | None) -> _Ready:
    if x64 or (x64 is None and isinstance(given.objective, HostObjective)):
        return _ready(given, x64=True)
    may_widen = x64 is None
    if may_widen and needs_float64(given.space, given.args):
        with contextlib.suppress(TypeError):  # a function may be written for float32 alone
            return _ready(given, x64=True)
        may_widen = False
    mode, plan, source = single = _ready(given, x64=False)
    if source is None:  # on the host, args stay as they are
        return single
    loss_in = mode.entered()(functools.partial(source.loss_in, cast(Traced, plan.objective).widest))
    if may_widen:
        if loss_in(is_optional=True) is None:
            return single
        with contextlib.suppress(TypeError):
            return _ready(given, x64=True)
    if (loss := loss_in(is_optional=False)) is not None:
        raise ValueError(
            f'float32 cannot hold {loss}. Subtract an offset, or pass dtype="float64".'
        )
    return single


def needs_float64(space: Space, args: tuple) -> str | None:
    """What float32 would lose of the bounds or of `args`, in words."""
    return _loss_in_space(space) or precision.first_loss(named_args(args))


def _loss_in_space(space: Space) -> str | None:
    try:
        return space.loss_in(_SINGLE)
    except ValueError:
        return "the bounds"


def _settled(given: Plan, dtype: DTypeLike | None, earlier: State | None) -> bool | None:
    """Whether the run is in float64; None if that depends on the problem."""
    if dtype is not None:
        return precision.wants_x64(dtype)
    if compat.is_x64():
        return True
    if earlier is not None:
        return precision.is_double(earlier.best.x)
    return False if placement.platform() == "tpu" else None


def _ready(given: Plan, x64: bool) -> _Ready:
    mode = Mode.for_search(x64)
    with mode.entered():
        space = as_space(given.space)
    x0 = None if given.x0 is None else _encoded(space, given.x0, mode)
    with mode.entered():
        plan = given.replace(space=grouped(space), x0=x0, target=_at_most(given.target))
        if isinstance(plan.objective, HostObjective):  # it gets the very objects that were given
            args = tuple(a if checks.is_traced(a) else Static(a) for a in plan.args)
            return mode, plan.replace(args=args), None
        args = devices.placed(plan.mesh, plan.args)
        source = Source(plan.objective, plan.space, args, _widths(plan))
        plan = _without_deadlock(plan, source.trace())
        return mode, devices.placed(plan.mesh, plan.replace(args=())), source


def _encoded(space: Space, x0: PyTree, mode: Mode) -> Array:
    if checks.is_traced((space, x0)):  # it has the precision of the program around it
        with Mode.for_search(compat.is_x64() and mode.x64).entered():
            return encoded(space, x0)
    with mode.entered(), jax.core.eval_context():
        return devices.released(encoded(space, x0))


def _at_most(target: Scalar | None) -> Scalar | None:
    """The greatest float that meets the target."""
    if target is None or checks.is_traced(target):
        return target
    dtype = precision.float_type()
    with np.errstate(over="ignore"):
        near = dtype.type(target)
    return float(near if float(near) <= target else np.nextafter(near, dtype.type(-np.inf)))


def _widths(plan: Plan) -> set[int]:
    """The numbers of points that the run evaluates at once."""
    sizes = plan.sizes
    for_each_row = sizes.width // sizes.rows
    widths = {sizes.width - for_each_row * (sizes.rows - rows) for rows in sizes.stages}
    for last in plan.finishes:
        widths |= last.finish.widths(plan.space, last.evaluations)
    return widths


def _without_deadlock(plan: Plan, objective: Traced) -> Plan:
    """CPU devices share a thread pool, in which batched LAPACK calls would wait for each other."""
    is_on_cpus = plan.mesh is not None and placement.is_on_cpu()
    if not (is_on_cpus and objective.program.uses_lapack):
        return plan.replace(objective=objective)
    chunk = objective.chunk if objective.batched else 1
    return plan.replace(objective=objective.replace(chunk=chunk), group_size=plan.trials and 1)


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
