"""From options to a plan: the shares of the budget, the float type, and the objective's trace."""

import contextlib
import functools
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxde._base import checks, compat, devices, placement, precision
from jaxde._base.precision import Mode
from jaxde._base.pytree import Static
from jaxde._base.types import PyTree, Scalar
from jaxde._core import Algorithm, Budget, Outlook
from jaxde._core.loop import Allotted, Plan
from jaxde._objective.rounding import check_data
from jaxde._objective.traced import Source, Traced, calls_for_float64, named_args
from jaxde._run import accelerators
from jaxde._run.options import Options
from jaxde._space import Space, as_space
from jaxde._space.layout import group_variables, round_inward
from jaxde._space.points import encode_points

_EVALUATIONS_PER_DIMENSION = 10_000
_ENDLESS = checks.MOST - 1
_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)

_Prepared = tuple[Mode, Plan, Source | None]


def prepare(options: Options, x64: bool | None) -> _Prepared:
    """The mode to run in, its plan, and that plan's source. With `x64` None the problem decides."""
    mode, plan, source = _choose_float_type(options, _settled_x64(options) if x64 is None else x64)
    if source is not None:
        with mode.enter():
            source.check_once(check_data, cast(Traced, plan.objective).widest)
    return mode, devices.without_empty_constants(plan), source


def narrow_bounds(options: Options, plan: Plan) -> Plan:
    """For a run in float64 whose result is rounded to float32, and must keep within its bounds."""
    if (loss := needs_float64(options.space, ())) is not None:
        raise ValueError(
            f"float32 cannot hold {loss}, and under jit, vmap or grad the result is rounded to it. "
            'Pass dtype="float64", or search an offset.'
        )
    if options.earlier is not None:
        return plan
    inward = round_inward(round_inward(options.space, _SINGLE), _DOUBLE)
    return plan.replace(space=group_variables(inward))


def needs_float64(space: Space, args: tuple) -> str | None:
    """What float32 would lose of the bounds or of `args`, in words."""
    try:
        loss = space.loss_in(_SINGLE)
    except ValueError:
        return "the bounds"
    return loss or precision.first_loss(named_args(args))


def _settled_x64(options: Options) -> bool | None:
    """Whether the run is in float64; None if that depends on its numbers."""
    if compat.is_x64():
        return True
    if options.earlier is not None:
        return precision.is_double(options.earlier.best.x)
    return False if placement.platform() == "tpu" else options.is_on_host or None


def _choose_float_type(options: Options, x64: bool | None) -> _Prepared:
    def widen() -> _Prepared:
        mode, plan, _ = double = _build_plan(options, x64=True)
        with mode.enter():
            plan.example_outcome()  # some traces fail only once they are batched
        return double

    may_widen = x64 is None
    if may_widen and (
        needs_float64(options.space, options.args) or calls_for_float64(options.objective.fun)
    ):
        with contextlib.suppress(TypeError):  # a function may be written for float32 alone
            return widen()
        may_widen = False
    mode, plan, source = prepared = _build_plan(options, bool(x64))
    if x64 or source is None:  # on the host, args stay as they are
        return prepared
    loss_in = mode.enter()(functools.partial(source.loss_in, cast(Traced, plan.objective).widest))
    if may_widen:
        if loss_in(is_optional=True) is None:
            return prepared
        with contextlib.suppress(TypeError):
            return widen()
    if (loss := loss_in(is_optional=False)) is not None:
        raise ValueError(
            f'float32 cannot hold {loss}. Subtract an offset, or pass dtype="float64".'
        )
    return prepared


def _build_plan(options: Options, x64: bool, free_points: int = 1) -> _Prepared:
    objective, mesh = options.objective, None if options.is_on_host else options.mesh
    if options.trials is None and mesh is not None:  # its devices share the evaluations
        objective = objective.replace(mesh=mesh)
    if options.earlier is not None and options.earlier.summed and not objective.vector:
        objective = objective.replace(summed=True)
    algorithm, budget, finishes = _share_budget(options, free_points)
    with (mode := Mode.for_search(x64)).enter():
        space = as_space(options.space)
    x0 = None if options.x0 is None or options.members else _encode(space, options.x0, mode)
    with mode.enter():
        plan = Plan(
            objective=objective,
            space=group_variables(space),
            algorithm=algorithm,
            args=(),
            x0=x0,
            budget=budget,
            target=_round_target(options.target),
            stop=options.stop,
            history=options.history,
            finishes=finishes,
            trial_number=options.trial_number,
            trials=options.trials,
            generations=_most_rows(options, algorithm, budget),
            mesh=mesh,
            group_size=options.group_size,
            expected=np.int32(_ENDLESS) if options.is_timed else None,
        )
        if options.is_on_host:  # it gets the very objects that were given
            args = tuple(a if checks.is_traced(a) else Static(a) for a in options.args)
            return mode, plan.replace(args=args), None
        source = Source(objective, plan.space, devices.place(mesh, options.args), _widths(plan))
        plan = devices.place(mesh, _avoid_deadlock(plan, source.trace()))
    if options.is_timed and free_points == 1 and (free := accelerators.free_points(plan)) > 1:
        return _build_plan(options, x64, free)  # only the trace tells what a point costs
    return mode, plan, source


def _share_budget(
    options: Options, free_points: int
) -> tuple[Algorithm, Budget, tuple[Allotted, ...]]:
    """The algorithm for this run, the budget of its search, and that of each last step."""
    objective, dimension, limits = options.objective, options.space.dimension, options.budget
    search = None if options.earlier is None else options.earlier.search
    is_parallel = objective.is_parallel or (options.mesh is not None and options.trials is None)
    traits = objective.noisy, objective.shared_key, is_parallel, objective.at_once
    outlook = Outlook(dimension, limits, search, *traits, options.is_timed, free_points)
    budget = limits
    if limits.evaluations is None and limits.generations is None:
        each = options.algorithm.specialize(outlook).sizes(dimension).evaluations
        cap = max(_EVALUATIONS_PER_DIMENSION * dimension, 2 * each)
        budget = Budget(min(cap, _ENDLESS) if options.max_seconds is None else _ENDLESS)

    is_unknown = checks.is_traced(budget.evaluations) or budget.is_endless
    most = None if is_unknown else cast(int | None, budget.evaluations)
    finishes = tuple(Allotted(one, one.evaluations(dimension, most)) for one in options.finishes)
    aside = sum(last.evaluations for last in finishes)
    if limits.evaluations is not None:
        outlook = outlook.replace(budget=limits.replace(evaluations=limits.evaluations - aside))
    algorithm = options.algorithm.specialize(outlook)
    return algorithm, _set_aside(budget, aside, algorithm.sizes(dimension).evaluations), finishes


def _set_aside(budget: Budget, aside: int, each: int) -> Budget:
    """What is left for a search whose generations take so many evaluations `each`."""
    evaluations, generations = budget.evaluations, budget.generations
    if evaluations is None:
        if isinstance(generations, int) and (generations + 1) * each + aside > _ENDLESS:
            raise ValueError(
                f"max_generations={generations} of {each} evaluations would overflow a "
                f"32-bit counter; it must be below {checks.MOST // each - 1:,}. Spread the work "
                "over more trials, or over several runs."
            )
        return budget
    if not checks.is_traced(evaluations) and evaluations < each + aside:
        after = f", and {aside} more after the search" if aside else ""
        raise ValueError(
            f"max_evaluations={evaluations} does not cover the initial population of {each}{after}."
            " Raise it, or pass an algorithm with a smaller population_size or batch_size."
        )
    return budget.replace(evaluations=evaluations - aside)


def _most_rows(options: Options, algorithm: Algorithm, budget: Budget) -> int:
    """The most generations that the history has to hold."""
    if options.history is None or not options.history.grows:
        return 0
    if checks.is_traced(budget) or budget.is_endless:
        raise ValueError(
            "history needs to know its length. Pass max_evaluations or max_generations, as a "
            "Python int."
        )
    limits = [] if budget.generations is None else [int(budget.generations)]
    if options.objective.spares_calls:  # see `Plan.rows_reached`
        each = algorithm.sizes(options.space.dimension).evaluations
        return limits[0] if limits else (int(cast(int, budget.evaluations)) - 1) // each
    if budget.evaluations is not None:
        limits.append(
            algorithm.most_generations(options.space.dimension, int(budget.evaluations)) - 1
        )
    return min(limits)


def _encode(space: Space, x0: PyTree, mode: Mode) -> Array:
    if checks.is_traced((space, x0)):  # it has the precision of the program around it
        with Mode.for_search(compat.is_x64() and mode.x64).enter():
            return encode_points(space, x0)
    with mode.enter(), jax.core.eval_context():
        return devices.uncommit(encode_points(space, x0))


def _round_target(target: Scalar | None) -> Scalar | None:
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


def _avoid_deadlock(plan: Plan, objective: Traced) -> Plan:
    """CPU devices share a thread pool, in which batched LAPACK calls would wait for each other."""
    is_on_cpus = plan.mesh is not None and placement.is_on_cpu()
    if not (is_on_cpus and objective.program.uses_lapack):
        return plan.replace(objective=objective)
    chunk = objective.chunk if objective.batched else 1
    return plan.replace(objective=objective.replace(chunk=chunk), group_size=plan.trials and 1)
