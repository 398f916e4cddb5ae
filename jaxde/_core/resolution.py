"""Whether the float type could tell the costs near the answer apart."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks, compat, precision
from jaxde._base.outcome import Outcome, is_constrained
from jaxde._base.types import NDArray, PyTree, T
from jaxde._core.state import State
from jaxde._space.layout import real_coordinates

# How far rounding may leave x from the optimum, in widths of the box, before that is said.
NOTICEABLE, SERIOUS = 1e-3, 1e-2
_BLUR, _BLUR_SERIOUS = 2e-3, 5e-3  # the same for the costs that `tell` is given
SAMPLES = 8  # costs of the first population, which show how much the cost varies over the box


class Resolution(enum.IntEnum):
    """What rounding did to a trial. `TIED` alone is no fault: a variable may have no effect."""

    SHARP = 0
    TIED = 1
    COARSE = 2
    LOST = 3
    FLAT = 4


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

    A bowl that rises by r over the box is level within sqrt(gap / r) widths of its bottom, where
    gap is the distance between neighboring floats.
    """
    is_vector = state.best.outcome.objectives is not None
    best = state.best.cost
    if is_vector:
        best = jnp.where(state.search.alive[:, None], costs_of(state), jnp.inf).min(axis=0)
    known = jnp.isfinite(first) & jnp.isfinite(best)[None]
    rises = jnp.where(known, jnp.abs(first - best[None]), 0)
    gap = _gap(best)
    for info in map(jnp.finfo, (jnp.float32, *narrow)):  # the host may compute in float32
        rounded = jax.lax.reduce_precision(first, info.nexp, info.nmant)
        fits = ((rounded == first) | ~known).all(axis=0)
        gap = jnp.where(fits, jnp.maximum(gap, _gap(best.astype(info.dtype)).astype(float)), gap)
    # Costs that differ by round numbers, as counts do, were not rounded.
    is_rounded = (rises % (256 * gap[None]) != 0).any(axis=0)
    blur = jnp.sqrt(jnp.where(is_rounded, gap / rises.max(axis=0), 0).max())

    is_level = (known.sum(axis=0) > 1) & (rises == 0).all(axis=0)
    is_flat = is_level.any() & (state.generation > 1) & (not is_constrained(state.best.outcome))
    is_tied = jnp.bool_(False) if is_vector else _tied_extent(state, gap[0]) > NOTICEABLE
    cases = [is_flat, blur > SERIOUS, is_tied & (blur > NOTICEABLE), is_tied]
    levels = [Resolution.FLAT, Resolution.LOST, Resolution.COARSE, Resolution.TIED]
    return jnp.select(cases, [jnp.int32(level) for level in levels], jnp.int32(Resolution.SHARP))


def describe(resolution: int, dtype: np.dtype) -> str | None:
    """What to tell the user, if anything."""
    is_single = dtype == jnp.float32
    remedy = "Subtract a constant from the cost or rescale it"
    if is_single:
        remedy = 'Pass dtype="float64", or subtract a constant from the cost or rescale it'
    if resolution == Resolution.FLAT:
        return (
            f"the cost was the same all over the space, so x is arbitrary. If it does vary, the "
            f"dtype {dtype} cannot tell. {remedy}"
        )
    if resolution in (Resolution.COARSE, Resolution.LOST):
        error = "may be far off" if resolution == Resolution.LOST else "has only a few digits"
        cause = f"the dtype {dtype}" if is_single else f"rounding, in fun or in dtype {dtype},"
        return f"{cause} cannot tell the costs near x apart, so x {error}. {remedy}"
    return None


def widen_for_costs(state: State, x: NDArray, costs: PyTree) -> State:
    """The state, in float64 if float32 would blur the minimum of the known costs at `x`.

    A bowl that rises by r over a distance d is level within d sqrt(error / r) of its bottom.
    """
    costs = costs.cost if isinstance(costs, Outcome) else costs
    if precision.is_double(state.best.x) or isinstance(costs, Array):
        return state
    if checks.is_traced((state, costs)) or checks.is_under_jit():
        return state
    told = checks.real_array("costs", costs, np.nan).astype(float)
    held = jax.device_get(state.search.members)
    kept = held.cost if held.outcome.objectives is None else held.outcome.objectives
    if told.shape != (len(x), *kept.shape[1:]):  # `tell` says what is wrong
        return state
    x, blur = np.concatenate([x, held.x]) / np.asarray(state.box.unit), 0.0
    for column in np.concatenate([told, kept]).reshape(len(x), -1).T:
        known, new = np.isfinite(column), column[: len(told)]
        if known.sum() > 2 and (new := new[np.isfinite(new)]).size:
            with np.errstate(all="ignore"):
                rounded = new.astype(np.float32) * (np.abs(new) >= np.finfo(np.float32).tiny)
                rise = np.median(column[known]) - column[known].min() or np.ptp(column[known])
                error = np.median(np.abs(rounded - new)) / (rise or np.inf)
            blur = max(blur, np.ptp(x[known], axis=0).max() * np.sqrt(error))
    if blur < _BLUR:
        return state
    # Later on it may be the mere width of a valley, for which no program should fail.
    is_needed = bool(blur > _BLUR_SERIOUS and state.nfev < len(kept))
    return widen_to_float64(state).replace(needs_float64=is_needed)


def widen_to_float64(tree: T) -> T:
    """In float64. Each rounded cost becomes the most that it can have been, so as to be beaten."""

    def widen(node: PyTree) -> PyTree:
        if not isinstance(node, Outcome):
            return np.asarray(node, float) if getattr(node, "dtype", 0) == np.float32 else node
        costs = {"cost": node.cost, "objectives": node.objectives}
        most = jax.tree.map(
            lambda a: a + 0.499 * precision.spacing(a, a.dtype), jax.device_get(costs)
        )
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


def _gap(cost: Array) -> Array:
    """XLA flushes what is below the least normal number to 0."""
    return jnp.fmax(jnp.spacing(jnp.abs(jax.lax.stop_gradient(cost))), jnp.finfo(cost.dtype).tiny)


def _tied_extent(state: State, gap: Array) -> Array:
    """How far members that cost as little as the best lie from it, in its real variables."""
    members = state.search.members
    is_tied = state.search.alive & (jnp.abs(members.cost - state.fun) <= 4 * gap)
    distances = jnp.abs(members.x - state.best.x) / state.box.unit[None]
    reals = real_coordinates(state.space)
    return jnp.where(is_tied[:, None], distances, 0)[:, reals].max(initial=0)
