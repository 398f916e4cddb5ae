"""After a run that rounding may have spoiled: a second opinion in float64, and the warning."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks, precision
from jaxde.core import Status
from jaxde.objective import Objective
from jaxde.outcome import violation
from jaxde.precision import Mode
from jaxde.run.driver.preparing import in_float64
from jaxde.run.finish.resolution import NOTICEABLE, SERIOUS, Resolution, in_words
from jaxde.run.loop import Plan, is_success, outcomes_at
from jaxde.run.result import Result
from jaxde.space import Space
from jaxde.space.grouping import grouped
from jaxde.tracing.objective import Traced
from jaxde.tracing.program import jitted
from jaxde.types import Int

_STEPS = 2 * NOTICEABLE * 3.0 ** np.arange(6)  # in widths of the box
_MOST_CHECKED = 8  # trials; others that are in the same doubt share the verdict
_NEGLIGIBLE = 1e-12  # of the variation of the cost


def confirmed(given: Plan, plan: Plan, result: Result) -> Result:
    """The result with its `resolution` checked where that can be done."""
    if checks.is_traced(result):
        return result
    levels, fun, status = jax.device_get((result.resolution, result.fun, result.status))
    suspects = (levels != Resolution.SHARP) | (np.isinf(fun) & (status != Status.INVALID))
    if plan.objective.vector:  # a front has no one x to look around
        suspects = levels == Resolution.FLAT
    if suspects.any() and _can_be_checked(plan, result):
        with contextlib.suppress(TypeError):  # the function is written for float32 alone
            levels = _second_opinion(given, plan, result, levels, suspects)
            success = is_success(plan, result.state) & (levels != Resolution.LOST)
            result = result.replace(resolution=jnp.asarray(levels), success=success)
    warn_if_lost(result)
    return result


def warn_if_lost(result: Result) -> None:
    if (np.asarray(result.resolution) == Resolution.LOST).any():
        checks.warn(f"{in_words(Resolution.LOST, result.fun.dtype)}.")


def _can_be_checked(plan: Plan, result: Result) -> bool:
    """Only where the evaluations are few beside the run's, and nothing can notice them."""
    objective = plan.objective
    if not isinstance(objective, Traced) or precision.is_double(result.fun):
        return False
    is_plain = not (objective.noisy or objective.program.calls_back)
    return is_plain and 4 * len(_STEPS) * plan.space.dimension <= np.max(result.nfev)


def _second_opinion(
    given: Plan, plan: Plan, result: Result, levels: np.ndarray, suspects: np.ndarray
) -> np.ndarray:
    """Look along each axis for a better point that float32 takes for none."""
    state = jax.device_get((result.state.best.x, result.state.box, result.nit, result.status))
    with Mode.for_search(True).entered():
        objective = in_float64(given, {plan.sizes.width})
        wide = given.replace(objective=objective, space=grouped(given.space))
    found: list[int] = []
    levels, suspects = np.array(levels), np.array(suspects)
    for trial in map(tuple, np.argwhere(suspects)[:_MOST_CHECKED]):
        best, box, generation, status = jax.tree.map(lambda a: a[trial], state)  # noqa: B023
        moves = np.concatenate([np.diag(box.width), -np.diag(box.width)])
        around = np.clip(best + _STEPS[:, None, None] * moves, box.low, box.high)
        x = np.concatenate([best, *around]).astype(np.float32)
        single = _costs(plan, x, generation)
        with Mode.for_search(True).entered():
            double = _costs(wide, x.astype(float), generation)
        if plan.objective.vector:
            is_levelled = (single == single[0]).all(axis=0) & (double != double[0]).any(axis=0)
            found.append(Resolution.LOST if is_levelled.any() else Resolution.FLAT)
        elif status == Status.TARGET:
            is_missed = double[0] > given.target and levels[trial] >= Resolution.COARSE
            found.append(Resolution.LOST if is_missed else Resolution.SHARP)
        else:
            distances = (np.abs(x[1:] - best) / np.where(box.width > 0, box.width, 1)).max(axis=1)
            found.append(_level(single, double, distances, levels[trial]))
        levels[trial], suspects[trial] = found[-1], False
    return np.where(suspects & (levels > Resolution.TIED), max(found), levels).astype(np.int32)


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
    costs = jitted(_feasible_costs, plan.objective_for_checks(), plan.space, x, generation)
    return np.asarray(costs, float)


def _feasible_costs(objective: Objective, space: Space, x: Array, generation: Array) -> Array:
    outcome = outcomes_at(objective, space, x, generation)
    if outcome.objectives is not None:
        return outcome.objectives
    return jnp.where(violation(outcome) > 0, jnp.inf, outcome.cost)
