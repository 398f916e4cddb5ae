"""From the plan as it was typed to one that can be compiled: its float type, and its trace."""

import contextlib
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
from jaxde.run.driver import devices
from jaxde.run.loop import Plan
from jaxde.space import Space, as_space
from jaxde.space.grouping import grouped
from jaxde.space.points import encoded
from jaxde.tracing.objective import Source, Traced, named_args, traced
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


def in_float64(given: Plan, widths: set[int]) -> Traced:
    """The objective as it was typed, traced for a second opinion. x64 must be on."""
    objective = given.objective.replace(mesh=None)
    return traced(objective, grouped(given.space), given.args, widths, check=False)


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
