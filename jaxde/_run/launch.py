"""From a plan as it was typed to a run: its float type, its start, and who drives it."""

import contextlib
import dataclasses
import functools
import math
from pathlib import Path
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde._base import checks, compat, devices, placement, precision
from jaxde._base.precision import Mode
from jaxde._base.pytree import Replaceable, Static
from jaxde._base.types import PyTree, Scalar
from jaxde._core import State
from jaxde._core.algorithm import check_algorithm
from jaxde._core.loop import Carry, Plan
from jaxde._core.result import Result, as_given
from jaxde._finish.derivatives import as_optimum, detached
from jaxde._finish.verdict import confirmed, is_worth_repeating
from jaxde._host.form import Form, as_limits
from jaxde._host.objective import (
    Calls,
    HostObjective,
    OtherForm,
    calls_of,
    opened,
    point_at,
    without_tracers,
)
from jaxde._host.runners import InThread
from jaxde._objective.traced import Source, Traced, named_args
from jaxde._objective.wide import in_x64
from jaxde._run import accelerators, memory, segments
from jaxde._run.advice import advice_for
from jaxde._run.programs import programs_for
from jaxde._run.segments import NEEDS_THE_HOST, Hooks, saying
from jaxde._space import Space, as_space
from jaxde._space.grouping import grouped
from jaxde._space.layout import rounded
from jaxde._space.points import encoded
from jaxde._storage import origins
from jaxde._storage.checkpoint import Checkpoint
from jaxde._storage.files import Saved
from jaxde._storage.identity import other_costs

_SINGLE = np.dtype(np.float32)
_Ready = tuple[Mode, Plan, Source | None]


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
            return _widened(given)
        may_widen = False
    mode, plan, source = single = _ready(given, x64=False)
    if source is None:  # on the host, args stay as they are
        return single
    loss_in = mode.entered()(functools.partial(source.loss_in, cast(Traced, plan.objective).widest))
    if may_widen:
        if loss_in(is_optional=True) is None:
            return single
        with contextlib.suppress(TypeError):
            return _widened(given)
    if (loss := loss_in(is_optional=False)) is not None:
        raise ValueError(
            f'float32 cannot hold {loss}. Subtract an offset, or pass dtype="float64".'
        )
    return single


def _widened(given: Plan) -> _Ready:
    mode, plan, _ = ready = _ready(given, x64=True)
    with mode.entered():
        plan.example_outcome()  # some traces fail only once they are batched
    return ready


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


def start(given: Plan, plan: Plan, beginning: Beginning, hooks: Hooks, mode: Mode) -> Result:
    """`mode` is that of a function on the host."""
    is_staged = checks.is_under_jit()
    if hooks.callback is None:
        plan = plan.replace(block=accelerators.block_length(plan))
    if isinstance(plan.objective, HostObjective):
        plan = plan.replace(args=tuple(map(_on_the_host, plan.args)))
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


def _on_the_host(arg: PyTree) -> PyTree:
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
            "it as x0= instead. If fun is only random, mark it as noisy in a new run."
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
