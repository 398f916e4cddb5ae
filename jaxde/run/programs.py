"""The compiled programs of a run: the loop of one trial, spread over trials, groups and devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.objective import over_devices, padded
from jaxde.pytree import Record
from jaxde.run import devices, loop
from jaxde.run.finish import Allotted
from jaxde.run.loop import Plan, Trial
from jaxde.run.origins import Origin
from jaxde.run.result import Result, Status

# Every program that is run goes through this.
_compiled = jax.jit

# Never run by itself: its cache lets `outline` and `begin` share one trace.
_begin_one = jax.jit(loop.begin)


class Pulse(Record):
    """What the host needs between two segments, the same in every process.

    Attributes:
        counts: The trials that are running, and the most generations and evaluations of any.
        best: The least feasible cost.
    """

    counts: Array
    best: Array


def outline(plan: Plan, key: Array) -> Trial:
    """The shapes of one trial. Nothing is allocated."""
    return _begin_one.eval_shape(plan, key, np.int32(0))


@_compiled
def begin(plan: Plan, key: Array, origin: Origin | None) -> Trial:
    """All trials before their next generation. Spare ones fill up the groups, and never run."""
    is_batch = origin is not None and origin.state.asks.ndim > 0

    def one(number: Array, own: Origin | None) -> Trial:
        trial = _begin_one(plan, key, number)
        if (source := own if is_batch else origin) is not None:
            trial = source.applied(plan, trial)
        is_spare = number >= (plan.trials or 1)
        return trial.replace(status=jnp.where(is_spare, jnp.int32(Status.INVALID), trial.status))

    if plan.trials is None:
        return _over_trials(plan, one, jnp.int32(0), None)
    rows = _layout(plan)[0]
    numbers = jnp.arange(rows, dtype=jnp.int32)
    return _over_trials(plan, one, numbers, padded(origin, rows) if is_batch else None)


@_compiled
def advance(plan: Plan, trial: Trial, generations: Any) -> tuple[Trial, Pulse]:
    """One segment."""
    trial = _over_trials(plan, functools.partial(loop.advance, plan, length=generations), trial)
    state = trial.state
    running = jnp.sum(trial.status == Status.RUNNING, dtype=jnp.int32)
    counts = jnp.stack([running, state.generation.max(), state.nfev.max()])
    best = jnp.where(state.violation == 0, state.fun, jnp.inf).min()
    return trial, devices.replicated(plan.mesh, Pulse(counts, best))


@_compiled
def conclude(plan: Plan, finishes: tuple[Allotted, ...], trial: Trial, halted: Any) -> Result:
    """The result, in which a trial that is still running has the status `halted`."""
    trial = trial.replace(status=jnp.where(trial.status == Status.RUNNING, halted, trial.status))
    result = _over_trials(plan, functools.partial(loop.conclude, plan, finishes), trial)
    if plan.trials is not None and len(result.fun) > plan.trials:
        result = jax.tree.map(lambda a: a[: plan.trials], result)
    return devices.replicated(plan.mesh, result) if devices.is_shared(plan.mesh) else result


def _layout(plan: Plan) -> tuple[int, int | None]:
    """The trials with the spare ones, and the size of a group if a device has several."""
    count = 1 if plan.mesh is None else plan.mesh.size
    own = -(-(plan.trials or 1) // count)
    groups = -(-own // (plan.group_size or own))
    size = -(-own // groups)
    return count * groups * size, size if groups > 1 else None


def _over_trials(plan: Plan, one: Callable[..., Any], *batch: Any) -> Any:
    if plan.trials is None:
        # Whole between segments, so that all of them are one program.
        return devices.replicated(plan.mesh, one(*batch))

    def own(*batch: Any) -> Any:
        if (size := _layout(plan)[1]) is None:
            return jax.vmap(one)(*batch)
        return jax.lax.map(lambda trial: one(*trial), batch, batch_size=size)

    return own(*batch) if plan.mesh is None else over_devices(own, plan.mesh)(*batch)
