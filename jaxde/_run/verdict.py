"""The answer, checked: against a plain call, and in float64 if rounding may have spoiled it."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks, placement, precision
from jaxde._base.outcome import violation
from jaxde._base.precision import Mode
from jaxde._base.types import Bool, Int, PyTree
from jaxde._core import State, Status
from jaxde._core.loop import Plan, is_success, outcomes_at
from jaxde._core.resolution import NOTICEABLE, SERIOUS, Resolution
from jaxde._core.result import Result
from jaxde._objective.program import call_jitted
from jaxde._objective.traced import Source, Traced
from jaxde._objective.wrappers import Objective
from jaxde._run.options import Options
from jaxde._space import Box, Space
from jaxde._space.grouping import group_variables

_STEPS = 2 * NOTICEABLE * 3.0 ** np.arange(6)  # in widths of the box
_AXES = 32  # at a time, so that the memory is not quadratic
_MOST_CHECKED = 8  # trials; others that are in the same doubt share the verdict
_NEGLIGIBLE = 1e-12  # of the variation of the cost


def check_answer(options: Options, plan: Plan, result: Result) -> Result:
    """The result with its `resolution` checked where that can be done."""
    if isinstance(plan.objective, Traced) and not checks.is_traced(result):
        _check_trace(options, plan.objective, plan.space, result.state)
    levels: PyTree = result.resolution
    is_checked = False
    if not checks.is_traced(result):
        levels, fun, status = jax.device_get((levels, result.fun, result.status))
        suspects = (levels != Resolution.SHARP) | (np.isinf(fun) & (status != Status.INVALID))
        if plan.objective.vector:  # a front has no one x to look around
            suspects = levels == Resolution.FLAT
        if not suspects.any():
            return result
        if _can_be_checked(plan, result):
            with contextlib.suppress(TypeError):  # the function is written for float32 alone
                levels, is_checked = _second_opinion(options, plan, result, levels, suspects), True
    else:
        levels = jnp.where(_has_rounded_data(plan.objective), jnp.int32(Resolution.LOST), levels)
    if not is_checked:  # nothing shows that a level cost was not levelled by rounding
        is_open = (levels == Resolution.FLAT) & (result.status != Status.TARGET)
        is_open &= jnp.abs(result.fun) > 2**24 if precision.is_double(result.fun) else True
        levels = jnp.where(is_open, jnp.int32(Resolution.LOST), levels)
    success = is_success(plan, result.state) & (levels != Resolution.LOST)
    return result.replace(resolution=jnp.asarray(levels), success=success)


def is_worth_repeating(plan: Plan, result: Result) -> bool:
    """Whether float64 may do better. A batch is repeated only for a trial that has failed."""
    if checks.is_traced(result) or not _has_a_wider_form(plan, result):
        return False
    levels = np.asarray(result.resolution)
    is_coarse = plan.trials is None and levels == Resolution.COARSE
    return bool(is_coarse or (levels == Resolution.LOST).any())


def _check_trace(options: Options, objective: Traced, space: Space, state: State) -> None:
    if objective.is_doubted or objective.has_indices:
        x, box, *merit = jax.device_get((state.best.x, state.box, state.fun, state.violation))
        best = np.unravel_index(np.lexsort([a.ravel() for a in merit])[0], x.shape[:-2])
        x, low, high = x[best][0], box.start_low[best], box.start_high[best]
        source = Source(options.objective, space, options.args, objective.rows or [1])
        source.check_answer(objective, x, (x - low) / np.where(low < high, high - low, 1))


def _has_rounded_data(objective: Objective) -> Bool:
    """Whether the caller's `jit` has left a series with few floats, as it does with dates."""
    found: Bool = False
    for array in filter(checks.is_traced, jax.tree.leaves(objective)):
        if array.dtype == np.float32 and array.size > 2:
            lines, axis = jax.lax.stop_gradient(array), int(np.argmax(array.shape))
            size, span = jnp.abs(lines).min(axis), jnp.ptp(lines, axis)
            found |= ((size > 2**24) & (span > 0) & (span < 1e3 * jnp.spacing(size))).any()
    return found


def _has_a_wider_form(plan: Plan, result: Result) -> bool:
    """Whether it is the same problem in float64, and nothing can notice more evaluations."""
    if not isinstance(plan.objective, Traced) or precision.is_double(result.fun):
        return False
    program = plan.objective.program
    has_fixed_draws = program.draws and not plan.objective.noisy  # float64 would draw others
    is_bound = program.calls_back or program.narrow_floats or placement.platform() == "tpu"
    return not (has_fixed_draws or is_bound)


def _can_be_checked(plan: Plan, result: Result) -> bool:
    """Only where the evaluations are few beside the run's."""
    is_cheap = 4 * len(_STEPS) * plan.space.dimension <= np.max(result.nfev)
    return is_cheap and _has_a_wider_form(plan, result) and not plan.objective.noisy


def _second_opinion(
    options: Options, plan: Plan, result: Result, levels: np.ndarray, suspects: np.ndarray
) -> np.ndarray:
    """Look along each axis for a better point that float32 takes for none."""
    state = jax.device_get((result.state.best.x, result.state.box, result.nit, result.status))
    with Mode.for_search(True).enter():
        space, objective = group_variables(options.space), options.objective
        objective = Source(objective, space, options.args, [plan.sizes.width]).trace(check=False)
        wide = plan.replace(objective=objective, space=space)
    found: list[int] = []
    levels, suspects = np.array(levels), np.array(suspects)
    for trial in map(tuple, np.argwhere(suspects)[:_MOST_CHECKED]):
        best, box, generation, status = jax.tree.map(lambda a: a[trial], state)  # noqa: B023
        look = functools.partial(_around, plan, wide, best, box, generation)
        blocks = map(look, range(0, best.size, _AXES))
        single, double, distances = map(np.concatenate, zip(*blocks, strict=True))
        if plan.objective.vector:
            is_levelled = (single == single[0]).all(axis=0) & (double != double[0]).any(axis=0)
            found.append(Resolution.LOST if is_levelled.any() else Resolution.FLAT)
        elif status == Status.TARGET:
            is_missed = double[0] > options.target and levels[trial] >= Resolution.COARSE
            found.append(Resolution.LOST if is_missed else Resolution.SHARP)
        else:
            found.append(_level(single, double, distances[1:], levels[trial]))
        levels[trial], suspects[trial] = found[-1], False
    return np.where(suspects & (levels > Resolution.TIED), max(found), levels).astype(np.int32)


def _around(
    plan: Plan, wide: Plan, best: np.ndarray, box: Box, generation: Int, first: int
) -> tuple[np.ndarray, ...]:
    """The costs in both types of x and of points along some axes, and their distances from x."""
    axes = np.eye(min(_AXES, best.size), best.size, first) * box.width
    steps = _STEPS[:, None, None] * np.concatenate([axes, -axes])
    x = np.concatenate([best, *np.clip(best + steps, box.low, box.high)]).astype(np.float32)
    with Mode.for_search(True).enter():
        double = _costs(wide, x.astype(float), generation)
    distances = np.abs(x - best) / np.where(box.width > 0, box.width, 1)
    return _costs(plan, x, generation), double, distances.max(axis=1)


def _level(single: np.ndarray, double: np.ndarray, distances: np.ndarray, presumed: int) -> int:
    """From the costs of x and of the points around it, in both types."""
    if np.isinf(single[0]):
        return Resolution.LOST if np.isfinite(double[0]) else Resolution.SHARP
    with np.errstate(invalid="ignore"):
        gains = double[0] - double[1:]
    least = _NEGLIGIBLE * np.abs(gains[np.isfinite(gains)]).max(initial=0)
    hidden = distances[(gains > least) & (single[1:] >= single[0])].max(initial=0)
    if hidden > NOTICEABLE:
        return Resolution.LOST if hidden > SERIOUS else Resolution.COARSE
    is_flat = presumed == Resolution.FLAT and (single == single[0]).all()
    return Resolution.FLAT if is_flat else Resolution.SHARP


def _costs(plan: Plan, x: np.ndarray, generation: Int) -> np.ndarray:
    costs = call_jitted(_feasible_costs, plan.objective_for_checks(), plan.space, x, generation)
    return np.asarray(costs, float)


def _feasible_costs(objective: Objective, space: Space, x: Array, generation: Array) -> Array:
    outcome = outcomes_at(objective, space, x, generation)
    if outcome.objectives is not None:
        return outcome.objectives
    return jnp.where(violation(outcome) > 0, jnp.inf, outcome.cost)
