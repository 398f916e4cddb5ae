"""From the plan as it was typed to one that can be compiled: its float type, and its trace."""

import contextlib
import functools

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde import checks, compat, placement, precision
from jaxde.core import State
from jaxde.host.objective import HostObjective
from jaxde.precision import Mode
from jaxde.pytree import Static
from jaxde.run.driver import devices
from jaxde.run.loop import Plan
from jaxde.space import Choice, Integer, Space, as_space
from jaxde.space.grouping import grouped
from jaxde.space.points import encoded
from jaxde.space.variable import Variable
from jaxde.tracing.integers import may_overflow, size_of
from jaxde.tracing.objective import Traced, loss_in_trace, named_args, traced
from jaxde.types import PyTree, Scalar

_SINGLE = np.dtype(np.float32)


def prepared(given: Plan, dtype: DTypeLike | None, earlier: State | None) -> tuple[Mode, Plan]:
    """The mode to run in, and the plan for it. `earlier` is a state that the run resumes."""
    single, double = Mode.for_search(False), Mode.for_search(True)
    x64 = _settled(given, dtype, earlier)
    if x64 or (x64 is None and isinstance(given.objective, HostObjective)):
        return double, _ready(given, double)

    in_args = precision.first_loss(named_args(given.args))
    plan, loss = None, _loss_in_space(given.space) or in_args
    if loss is None or x64 is not None:
        plan = _ready(given, single)
        loss = _loss_in_data(given, plan, in_args)
    if loss is not None and x64 is None:
        # A function that is written for float32 alone stays in it.
        with contextlib.suppress(TypeError):
            return double, _ready(given, double)
        plan = plan or _ready(given, single)
    if loss is not None:
        checks.warn(f'float32 cannot hold {loss}. Pass dtype="float64", or subtract an offset.')
    assert plan is not None
    return single, plan


def needs_float64(space: Space, args: tuple) -> str | None:
    """What float32 would lose of the bounds or of `args`, in words."""
    return _loss_in_space(space) or precision.first_loss(named_args(args))


def _loss_in_space(space: Space) -> str | None:
    try:
        return space.loss_in(_SINGLE)
    except ValueError:
        return "the bounds"


def in_float64(given: Plan, widths: set[int]) -> Traced:
    """The objective as it was typed, traced for a second opinion. x64 must be on."""
    objective = given.objective.replace(mesh=None)
    return traced(objective, grouped(given.space), given.args, widths, None)


def _settled(given: Plan, dtype: DTypeLike | None, earlier: State | None) -> bool | None:
    """Whether the run is in float64; None if that depends on the problem."""
    if dtype is not None:
        return precision.wants_x64(dtype)
    if compat.is_x64():
        return True
    if earlier is not None:
        return precision.is_double(earlier.best.x)
    return False if placement.platform() == "tpu" else None


def _loss_in_data(given: Plan, plan: Plan, in_args: str | None) -> str | None:
    if not isinstance(plan.objective, Traced):  # on the host, args stay as they are
        return None
    widths = set(plan.objective.rows[-1:])
    retrace = functools.partial(in_float64, given, widths)
    loss = in_args or loss_in_trace(plan.objective, retrace, given.objective.fun, given.args)
    if loss is None and _may_overflow(plan.space, plan.objective):
        loss = "what fun computes from its integers, which may need more than 32 bits"
    arrays = [a for a in plan.objective.widest.arrays if isinstance(a, jax.Array)]
    if loss is None and any(map(precision.was_rounded, arrays)):
        checks.warn(
            "fun has data in float32 that are so large that rounding has taken most of their "
            "differences, as jnp.array does to dates. Pass them as NumPy's float64, so that dtype "
            "can follow, or subtract an offset first."
        )
    return loss


def _may_overflow(space: Space, objective: Traced) -> bool:
    def size(variable: Variable) -> float | None:
        if checks.is_traced(variable) or not isinstance(variable, Integer | Choice):
            return None
        if isinstance(variable, Integer):
            return np.abs([variable.low, variable.high]).max()
        return size_of(variable.values)

    trace = objective.widest
    of_scalars = [None] * len(trace.scalars)
    sizes = [*map(size_of, trace.arrays), *of_scalars, *map(size, space.variables)]
    return any(sizes) and may_overflow(trace.program.jaxpr, sizes)


def _ready(given: Plan, mode: Mode) -> Plan:
    with mode.entered():
        space = as_space(given.space)
    x0 = None if given.x0 is None else _encoded(space, given.x0, mode)
    with mode.entered():
        plan = given.replace(space=grouped(space), x0=x0, target=_at_most(given.target))
        if isinstance(plan.objective, HostObjective):  # it gets the very objects that were given
            args = tuple(a if checks.is_traced(a) else Static(a) for a in plan.args)
            return plan.replace(args=args)
        args = devices.placed(plan.mesh, plan.args)
        objective = traced(plan.objective, plan.space, args, _widths(plan))
        plan = _without_deadlock(plan, objective)
        return devices.placed(plan.mesh, plan.replace(args=()))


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
