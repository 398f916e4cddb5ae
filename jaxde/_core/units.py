"""The units of equalities that have no tolerance of their own, from the values that are told.

A state keeps each equality divided by its unit, so that one tolerance serves for all. A unit is 1
unless the equality is small all over the box; then it is a power of 2, and dividing is exact.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.outcome import Outcome, in_units, is_relative
from jaxde._base.pytree import rarely
from jaxde._core.state import State

_ORDINARY = -2.5  # log2 of the least size of an equality whose unit is 1
_NEAR = 0.01  # in widths of the box; so close to the best point, any equality is small
_FEW, _ENOUGH = 8, 32  # samples, after which a unit only rises, and after which it stays
_UNFORESEEN = 64  # equalities that a state has room for if it does not know their number


def blank_gauge(example: Outcome | None) -> Array | None:
    """For each equality: log2 of its unit, the moving mean of log2 of its size, and the samples."""
    if example is None:
        return jnp.zeros((3, _UNFORESEEN))
    return jnp.zeros((3, example.equality.shape[1])) if is_relative(example) else None


def measure(state: State, x: Array, outcome: Outcome) -> State:
    """The state with the units that the outcomes at these points show."""
    is_absolute = state.summed and not is_relative(outcome)
    if state.gauge is None or outcome.equality is None or is_absolute:
        return state
    if (count := outcome.equality.shape[1]) > state.gauge.shape[1]:
        raise ValueError(
            f"the state has room for {state.gauge.shape[1]} equalities; got {count}. Make it with "
            "init(key, space, outcome=fun(x)), for any point x."
        )
    own = _update_gauge(state.gauge[:, :count], state.replace(search=None), x, outcome.equality)
    return with_gauge(state, state.gauge.at[:, :count].set(own))


@jax.jit  # or a loop in Python would compile the branch anew each time
def _update_gauge(gauge: Array, state: State, x: Array, values: Array) -> Array:
    gauge, state, x, sizes = jax.lax.stop_gradient((gauge, state, x, jnp.abs(values)))
    old, mean, before = gauge
    # The first points may have been chosen to be feasible, so others have a say too.
    is_open = ((before < _ENOUGH + state.guesses) | (state.generation < 2)) & state.context.running

    def update() -> Array:
        origin = jnp.where(jnp.isinf(state.violation), x[:1], state.best.x)
        distance = jnp.max(jnp.abs(x - origin) / state.box.unit[None], axis=1, keepdims=True)
        # A number of a few bits is 0, or what rounding leaves of it. A vast one marks a failure.
        counts = (jax.lax.reduce_precision(sizes, 11, 4) != sizes) & (sizes < 1e12)
        counts &= (distance > _NEAR) & is_open[None]
        counts &= (sizes != jnp.roll(sizes, 1, axis=0)) | (len(x) == 1)  # what is fixed has no size
        ranked = jnp.sort(jnp.where(counts, sizes / jnp.clip(distance, 0.1, 1), jnp.inf), axis=0)
        seen = before + (fresh := counts.sum(axis=0))
        # The lower quartile, since an equality may be vast in much of the box.
        size = jnp.where(fresh > 0, jnp.log2(ranked[fresh // 4, jnp.arange(len(old))]), mean)
        size = mean + (size - mean) * jnp.minimum(fresh / jnp.clip(seen, 1, _FEW), 1)
        new = jnp.where(size < _ORDINARY, jnp.floor(size) - 2, 0)
        new = jnp.maximum(new, jnp.where(before < _FEW, jnp.finfo(new.dtype).minexp, old))
        # A summed violation cannot be converted exactly, so it waits for a sound estimate.
        return jnp.stack([jnp.where(seen >= (_FEW if state.summed else 1), new, old), size, seen])

    return rarely(is_open.any(), update, gauge)


def as_told(state: State) -> State:
    """One trial with its outcomes in the user's units. A sum of others becomes infinite."""
    if state.gauge is None:
        return state
    return with_gauge(state, jnp.where(state.summed & (state.gauge < 0), -1e3, 0.0))  # a unit of 0


def with_gauge(state: State, gauge: Array | None) -> State:
    """With every outcome that it holds in the new units."""
    old, new = state.units, state.replace(gauge=gauge).units
    if old is None or new is None:
        return state
    change = new / old

    def convert(node: object) -> object:
        if not isinstance(node, Outcome):
            return node
        if not state.summed:
            return in_units(node, change)
        rise = jnp.maximum(1 / change.min() - 1, 0)  # the most that the sum can be
        most = node.inequality + rise * (node.inequality + node.tolerance)
        return node.replace(inequality=jnp.where(rise > 0, most, node.inequality))

    rest = state.replace(samples=None)  # those are kept as they were told
    rest = jax.tree.map(convert, rest, is_leaf=lambda node: isinstance(node, Outcome))
    return rest.replace(gauge=gauge, samples=state.samples)
