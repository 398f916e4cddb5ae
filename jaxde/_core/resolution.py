"""Whether the float type could tell the costs near the answer apart."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks, compat, precision
from jaxde._base.outcome import Outcome, as_outcome, is_constrained
from jaxde._base.precision import LAST_INTEGER, SERIOUS
from jaxde._base.types import Bool, Int, NDArray, PyTree, T
from jaxde._core.state import State
from jaxde._space.layout import real_coordinates

NOTICEABLE = 1e-3  # how far rounding may leave x from the optimum, in widths of the box, unsaid
SAMPLES = 8  # costs of the first population, which show how much the cost varies over the box


class Resolution(enum.IntEnum):
    """How sharp a trial's answer is. `TIED` alone is no fault: a variable may have no effect."""

    SHARP = 0
    TIED = 1
    COARSE = 2
    LOST = 3
    FLAT = 4
    LOOSE = 5  # by the tolerance of an equality, and not by rounding


def is_far_off(resolution: Int) -> Bool:
    return (resolution == Resolution.LOST) | (resolution == Resolution.LOOSE)


def describe(resolution: int, dtype: np.dtype) -> str | None:
    """What to tell the user, if anything."""
    cause, remedy = f"rounding, in fun or in dtype {dtype},", "Subtract"
    if dtype == jnp.float32:
        cause, remedy = f"the dtype {dtype}", 'Pass dtype="float64", or subtract'
    remedy += " a constant from the cost or rescale it"
    blurred = f"{cause} cannot tell the costs near x apart, so x"
    texts: dict[int, str] = {
        Resolution.COARSE: f"{blurred} has only a few digits. {remedy}",
        Resolution.LOST: f"{blurred} may be far off. {remedy}",
        Resolution.FLAT: "the cost was the same all over the space, so x is arbitrary. If it does "
        f"vary, the dtype {dtype} cannot tell. {remedy}",
        Resolution.LOOSE: "the default tolerance of an equality goes by the bounds, and leaves x "
        "far off. Give the Outcome a tolerance, or narrow the bounds",
    }
    return texts.get(resolution)


def costs_of(state: State, rows: int | None = None) -> Array:
    """Those of the first members, with a column for each objective."""
    outcome = state.search.members.outcome
    return (outcome.cost[:, None] if outcome.objectives is None else outcome.objectives)[:rows]


def blank_costs(state: State, rows: int) -> Array:
    """For the first costs: NaN, which stays, if a warm start has put those members in one spot."""
    extent = jnp.ptp(state.search.members.x[:rows], axis=0) / state.box.unit
    return jnp.where(extent.max() > 0.1, costs_of(state, rows), jnp.nan)


def judge_rounding(state: State, first: Array, narrow: tuple[np.dtype, ...]) -> Array:
    """The `Resolution` of one trial, from the costs that it has seen anyway.

    `narrow` has the types of fewer than 32 bits in which the objective computes.
    """
    members, alive, best = state.search.members, state.search.alive, state.best.cost
    if is_vector := state.best.outcome.objectives is not None:
        best = jnp.where(alive[:, None], costs_of(state), jnp.inf).min(axis=0)
    known = jnp.isfinite(first) & jnp.isfinite(best)[None]
    rises, best = jnp.where(known, jnp.abs(first - best[None]), 0), jax.lax.stop_gradient(best)
    gap: NDArray = precision.spacing(best, best.dtype)
    for info in map(jnp.finfo, (jnp.float32, *narrow)):  # the host may compute in float32
        rounded = jax.lax.reduce_precision(first, info.nexp, info.nmant)
        fits = ((rounded == first) | ~known).all(axis=0)
        gap = jnp.where(fits, jnp.maximum(gap, precision.spacing(best, info.dtype)), gap)
    blur = _blur(rises, rises.max(axis=0), gap)

    is_level = (known.sum(axis=0) > 1) & (rises == 0).all(axis=0)
    if is_constrained(state.best.outcome):  # a small constant is how to ask for any feasible point
        is_level &= jnp.abs(best) > LAST_INTEGER
    ties = alive & (jnp.abs(members.cost - state.fun) <= 4 * gap[0]) & (not is_vector)
    distances = (jnp.abs(members.x - state.best.x) / state.box.unit[None]) * ties[:, None]
    is_tied = (distances[:, real_coordinates(state.space)] > NOTICEABLE).any()
    is_flat = is_level.any() & (state.generation > 1)
    cases = [is_flat, blur > SERIOUS, is_tied & (blur > NOTICEABLE), is_tied]
    levels = [Resolution.FLAT, Resolution.LOST, Resolution.COARSE, Resolution.TIED]
    return jnp.select(cases, [jnp.int32(level) for level in levels], jnp.int32(Resolution.SHARP))


def _blur(rises: NDArray, height: NDArray, gap: NDArray) -> NDArray:
    """The part of its width that is level in a bowl of this height, with floats `gap` apart.

    `rises` has costs less their least, with a column for each objective.
    """
    xp = precision.namespace(rises)
    # Costs that differ by round numbers, as counts do, were not rounded.
    step = xp.where(gap < 0.5, xp.minimum(256 * gap, 1), 256 * gap)
    return xp.sqrt(xp.where((rises % step[None] != 0).any(axis=0), gap / height, 0).max())


@np.errstate(all="ignore")
def widen_for_costs(state: State, x: NDArray, costs: PyTree) -> State:
    """The state, in float64 if float32 would blur the minimum of the known costs at `x`.

    Costs that come rounded get a chance, since they may follow the type of the candidates.
    """
    costs, had_chance = as_outcome(costs).cost, state.needs_float64 is None
    is_settled = precision.is_double(state.best.x) and not had_chance
    if is_settled or not precision.is_known((state, costs)) or checks.is_under_jit():
        return state
    told = checks.real_array("costs", costs, np.nan).astype(float)
    held = jax.device_get(state.search.members)
    kept = held.cost if held.outcome.objectives is None else held.outcome.objectives
    if told.shape != (len(x), *kept.shape[1:]):  # `tell` says what is wrong
        return state
    costs = np.concatenate([told, kept]).reshape(len(told) + len(kept), -1)
    known = np.isfinite(costs).all(axis=1)
    if known.sum() < 3 or not (new := known[: len(told)].sum()):
        return state
    costs, x = costs[known], np.concatenate([x, held.x])[known] / np.asarray(state.box.unit)
    errors = np.abs(costs.astype(np.float32) * (np.abs(costs) >= np.finfo("f4").tiny) - costs)
    rises = costs - costs.min(axis=0)
    typical, highest = np.median(rises, axis=0), rises.max(axis=0)
    height, gap = np.where(typical > 0, typical, highest), 4 * np.median(errors[:new], axis=0)
    if is_rounded := not errors.any():
        height, gap = highest, precision.spacing(costs.min(axis=0), np.float32)
    blur = np.ptp(x, axis=0).max() * _blur(rises, height, gap)
    if had_chance and is_rounded and blur > SERIOUS and not typical.any():
        raise ValueError(
            f"the costs come in float32, where points far apart all cost {costs.min():g}. Compute "
            "them in float64, or subtract a constant before they are rounded."
        )
    if had_chance:
        return state.replace(needs_float64=False) if errors[:new].any() else state
    # Later on it may be the mere width of a valley, for which no program should fail.
    is_needed = bool(blur > SERIOUS and state.nfev < len(kept))
    if is_needed or (blur > 4 * NOTICEABLE and not is_rounded):
        return widen_to_float64(state).replace(needs_float64=None if is_rounded else is_needed)
    return state


def widen_to_float64(tree: T) -> T:
    """In float64. Each rounded cost becomes the most that it can have been, so as to be beaten."""

    def widen(node: PyTree) -> PyTree:
        if not isinstance(node, Outcome):
            return np.asarray(node, float) if getattr(node, "dtype", 0) == np.float32 else node
        costs = jax.device_get({"cost": node.cost, "objectives": node.objectives})
        most = jax.tree.map(lambda a: a + 0.499 * precision.spacing(a, a.dtype), costs)
        return jax.tree.map(widen, node.replace(**most))

    return jax.tree.map(widen, tree, is_leaf=lambda node: isinstance(node, Outcome))


def on_device(state: State) -> State:
    """A state in float64 comes as NumPy's arrays."""
    if state.needs_float64 and not precision.is_double(state.best.x):
        raise ValueError(
            "float32 cannot tell this state's costs apart, and jit has rounded it to that. "
            f"Put the loop under `with {compat.ENABLE_X64}():`, or use no jit."
        )
    return jax.tree.map(jnp.asarray, state) if isinstance(state.best.x, np.ndarray) else state
