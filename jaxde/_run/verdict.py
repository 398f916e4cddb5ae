"""The answer, checked by points around it: for rounding, and for a loosely met equality."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks, placement, precision
from jaxde._base.outcome import Outcome, violation
from jaxde._base.precision import LAST_INTEGER, SERIOUS, Mode
from jaxde._base.pytree import in_any_trial
from jaxde._base.types import Bool, NDArray, PyTree
from jaxde._core import Draws, State, Status
from jaxde._core.loop import Plan, is_success, outcomes_at
from jaxde._core.resolution import NOTICEABLE, Resolution, is_far_off
from jaxde._core.result import Result
from jaxde._finish.derivatives import detach
from jaxde._objective import audit, program, rounding, wide
from jaxde._objective.traced import Source, Traced
from jaxde._objective.wrappers import Objective
from jaxde._space import Space

_STEPS = 2 * NOTICEABLE * 3.0 ** np.arange(6)  # in widths of the box
_MOST_CHECKED = 8  # trials; others that are in the same doubt share the verdict
_NEGLIGIBLE = 1e-12  # of the variation of the cost
_PAIRS = 64  # of x and a point near it; so many that a noisy step function passes
_WIDE = 100  # times the answer; in a narrower box the default tolerance is tight enough


def check_answer(plan: Plan, source: Source | None, result: Result, target: PyTree) -> Result:
    """The result with its `resolution` checked where that can be done. `target` is as given."""
    xp, state = precision.array_module(result), result.state  # NumPy needs no compilation
    found, fun, status = map(xp.asarray, (result.resolution, result.fun, result.status))
    # Until float64 shows otherwise, a level cost may have been levelled by rounding.
    is_open = (found == Resolution.FLAT) & (status != Status.TARGET)
    is_open &= xp.abs(fun) > LAST_INTEGER if precision.is_double(fun) else True
    levels = xp.where(is_open, Resolution.LOST, found)
    if source is not None and isinstance(objective := plan.objective, Traced):
        if xp is jnp:  # the caller's jit may have rounded dates
            for array in filter(checks.is_traced, objective.widest.arrays):
                levels = jnp.where(precision.is_coarse(array), Resolution.LOST, levels)
        else:
            best = np.lexsort([fun.ravel(), np.asarray(result.violation).ravel()])[0]
            source.check_values(objective, np.asarray(state.best.x).reshape(fun.size, -1)[best])
            with contextlib.suppress(TypeError):  # the function is written for float32 alone
                levels = _second_opinion(plan, source, result, target, levels)
        is_long_run = xp is np and np.asarray(result.nfev).max() > 20 * _PAIRS
        if is_long_run or audit.is_quick(objective.program.jaxpr.eqns):
            levels = xp.where(_is_loose(plan, objective, state), Resolution.LOOSE, levels)
            # Without noise, members tie on a plateau, unless the target has ended the run first.
            is_suspect = (found != Resolution.SHARP) | (status == Status.TARGET)
            if objective.noisy or (xp is jnp and _may_hold(is_suspect)):
                is_levelled = _is_levelled(plan, objective, source, state)
                levels = xp.where(is_levelled, Resolution.LOST, levels)
    if xp is np and (levels == found).all():
        return result
    success = is_success(plan, state) & ~is_far_off(levels)
    return result.replace(resolution=jnp.asarray(levels, jnp.int32), success=success)


def is_worth_repeating(plan: Plan, result: Result) -> bool:
    """Whether float64 may do better. A batch is repeated only for a trial that has failed."""
    if checks.is_traced(result):
        return False
    levels = np.asarray(result.resolution)
    is_coarse = plan.trials is None and levels == Resolution.COARSE
    return (is_coarse or Resolution.LOST in levels) and _has_a_wider_form(plan, result.state)


def _has_a_wider_form(plan: Plan, state: State) -> bool:
    """Whether it is the same problem in float64, and nothing can notice more evaluations."""
    if not isinstance(objective := plan.objective, Traced) or precision.is_double(state.best.x):
        return False
    has_fixed_draws = objective.program.draws and not objective.noisy  # float64 would draw others
    is_narrow = objective.narrow_floats or placement.platform() == "tpu"
    return not (has_fixed_draws or is_narrow or objective.program.calls_back)


def _second_opinion(
    plan: Plan, source: Source, result: Result, target: float, presumed: NDArray
) -> NDArray:
    """Look along each axis for a better point that float32 takes for none."""
    levels, fun, status = map(np.array, (result.resolution, result.fun, result.status))
    suspects = np.array((levels != Resolution.SHARP) | (np.isinf(fun) & (status != Status.INVALID)))
    if plan.objective.vector:  # a front has no one x to look around
        suspects &= levels == Resolution.FLAT
    is_cheap = 4 * len(_STEPS) * plan.space.dimension <= np.asarray(result.nfev).max()
    is_due = suspects.any() and is_cheap and not plan.objective.noisy
    if not (is_due and _has_a_wider_form(plan, result.state)):
        return presumed
    states, worst = jax.device_get(result.state.replace(space=None, search=None)), 0
    with (x64 := Mode.for_search(True)).enter():
        in_double = plan.replace(objective=source.trace(check=False))
    for trial in map(tuple, np.argwhere(suspects)[:_MOST_CHECKED]):
        state = jax.tree.map(lambda a: a[trial], states)  # noqa: B023
        single, distances = jax.device_get(_probe(_along_axes, plan, state))
        with x64.enter():
            double = np.asarray(_probe(_along_axes, in_double, state)[0])
        if plan.objective.vector:
            is_levelled = (single == single[0]).all(axis=0) & (double != double[0]).any(axis=0)
            levels[trial] = Resolution.LOST if is_levelled.any() else Resolution.FLAT
        elif status[trial] == Status.TARGET:
            is_missed = double[0] > target and levels[trial] >= Resolution.COARSE
            levels[trial] = Resolution.LOST if is_missed else Resolution.SHARP
        else:
            levels[trial] = _judge_axes(single, double, distances, levels[trial])
        worst, suspects[trial] = max(worst, levels[trial]), False
    return np.where(suspects & (levels > Resolution.TIED), worst, levels)


def _along_axes(objective: Objective, space: Space, state: State) -> tuple[Array, Array]:
    """The costs of x and of the feasible points along its axes, and their distances from x."""
    best, box, steps = state.best.x, state.box, np.r_[0, _STEPS, -_STEPS].astype("f4")[:, None]

    def along(axis: Array) -> tuple[Array, Array]:  # all at once take quadratic memory
        x = box.clip(best + steps * jnp.where(jnp.arange(best.size) == axis, box.width, 0)[None])
        outcome = outcomes_at(objective, space, x.astype(float), state.generation - 1)
        costs = jnp.where(violation(outcome) > 0, jnp.inf, outcome.cost)
        distances = (jnp.abs(x - best) / box.unit[None]).max(axis=1)
        return outcome.objectives if objective.vector else costs, distances

    return jax.tree.map(jnp.concatenate, jax.lax.map(along, jnp.arange(best.size)))


@np.errstate(invalid="ignore")
def _judge_axes(single: np.ndarray, double: np.ndarray, distances: np.ndarray, level: int) -> int:
    """From the costs of x and of the points around it, in both types."""
    if np.isinf(single[0]):
        return Resolution.LOST if np.isfinite(double[0]) else Resolution.SHARP
    gains = double[0] - double
    least = _NEGLIGIBLE * np.abs(gains[np.isfinite(gains)]).max(initial=0)
    hidden = distances[(gains > least) & (single >= single[0])].max(initial=0)
    if hidden > NOTICEABLE:
        return Resolution.LOST if hidden > SERIOUS else Resolution.COARSE
    if level == Resolution.FLAT and (single[np.isfinite(single)] == single[0]).all():
        return Resolution.LOST if abs(single[0]) > LAST_INTEGER else level  # by float64 too
    return Resolution.SHARP


def _may_hold(flags: NDArray) -> bool:
    """For any trial. Under `vmap` alone that is known, and a compilation can be spared."""
    return checks.is_under_jit() or bool(in_any_trial(jnp.any(flags)))


def _is_levelled(plan: Plan, objective: Traced, source: Source, state: State) -> Bool:
    """Whether many points near x have its very cost in float32, and none in float64.

    Unlike a comparison of costs, that works whatever is drawn, and with data that are hidden.
    """
    if source.check_once(rounding.may_cancel, objective.widest) and _has_a_wider_form(plan, state):
        is_level = _probe(_count_ties, plan, state) > _PAIRS // 4
        # The function may be written for float32 alone.
        with contextlib.suppress(Exception), Mode.for_search(True).enter():
            in_double = detach(plan.replace(objective=source.trace(check=False)))
            return is_level & wide.in_x64(lambda: _probe(_count_ties, in_double, state) == 0)
    return False


def _count_ties(objective: Objective, space: Space, state: State) -> Array:
    own, near = _evaluate_pairs(objective, space, state, state.box.width).cost
    return (own == near).sum()


def _is_loose(plan: Plan, objective: Traced, state: State) -> Bool:
    """Whether x is tiny beside the box, and must move by a hundredth to meet an equality."""
    may_vary = objective.noisy or objective.dynamic or objective.program.calls_back
    if state.gauge is None or state.summed or may_vary:
        return False
    ends = [variable.limits() for variable in plan.space.variables]
    width = np.inf if checks.is_traced(ends) else max(np.subtract(b, a).max() for a, b in ends)
    size = 1 if checks.is_traced(state) else np.abs(state.best.x).max(axis=-1).min()
    return width > _WIDE * max(size, 1) and _probe(_misses_an_equality, plan, state)


def _misses_an_equality(objective: Objective, space: Space, state: State) -> Array:
    size, width = jnp.abs(state.best.x).max(initial=1), state.box.width
    own, near = _evaluate_pairs(objective, space, state, jnp.minimum(size, width)).equality
    change = jnp.abs(near - own).max(axis=0)
    is_beyond = ((change > 0) & (change < jnp.abs(own[0]))).any()
    return is_beyond & (state.violation == 0) & (width.max() > _WIDE * size)


def _probe(test: Callable[[Objective, Space, State], PyTree], plan: Plan, state: State) -> PyTree:
    """A test of one trial, compiled, for each trial."""
    bound = detach(jax.tree_util.Partial(test, plan.objective_for_checks(), plan.space))
    return program.call_jitted(State.per_trial, state.replace(space=None, search=None), bound)


def _evaluate_pairs(objective: Objective, space: Space, state: State, scale: Array) -> Outcome:
    """Those of x, and of points a hundredth of `scale` away on each axis. Each pair has a key."""
    rng, shape = np.random.default_rng(0), (_PAIRS, space.dimension)
    units = rng.choice([-SERIOUS, SERIOUS], shape) * rng.uniform(1, 1.5, shape)
    steps = scale[None] * units.astype(np.float32)
    x, keys = jnp.broadcast_to(state.best.x, shape), Draws(state.seed).keys(_PAIRS)
    near = jnp.where(state.box.clip(x + steps) == x + steps, x + steps, x - steps)
    pairs = jnp.stack([x, near]).astype(float)
    return jax.lax.map(lambda x: objective.at(space, x, keys, state.generation, ()), pairs)
