"""Driving the loop from the host, in segments, so that Python gets a turn between them."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.run import loop
from jaxde.run.finish import Allotted
from jaxde.run.loop import Plan, Trial
from jaxde.run.progress import progress_bar
from jaxde.run.result import Result, Status

_SEGMENT_SECONDS = 0.25


def run(
    plan: Plan,
    finishes: tuple[Allotted, ...],
    key: Array,
    max_seconds: float | None,
    progress: bool,
    callback: Callable[[Result], Any] | None,
) -> Result:
    """Run a plan to its end. Under `jit` or `vmap` it is one segment."""
    trial, done = _begin(plan, key), np.int32(0)
    length, deadline = 1, None
    with progress_bar(plan, progress and not checks.is_traced(trial)) as show:
        while not checks.is_traced((plan, trial)):
            began = time.monotonic()
            trial, done = _advance(
                plan, trial, done, np.int32(min(int(done) + length, checks.MOST))
            )
            if checks.is_traced(trial):  # the objective holds a traced value
                break
            running = (np.asarray(trial.status) == Status.RUNNING).any()
            now = time.monotonic()
            show(trial)
            if callback is not None and _asks_to_stop(callback(_conclude(plan, (), trial))):
                return _conclude(plan, finishes, _halted(trial, Status.CALLBACK))
            if not running:
                return _conclude(plan, finishes, trial)

            seconds = _SEGMENT_SECONDS
            if max_seconds is not None:
                deadline = deadline or now + max_seconds  # the first segment holds the compilation
                if now >= deadline:
                    return _conclude(plan, finishes, _halted(trial, Status.MAX_SECONDS))
                seconds = min(seconds, deadline - now)
            if callback is None:
                length = max(1, int(length * min(seconds / max(now - began, 1e-6), 64)))

    if max_seconds is not None or progress or callback is not None:
        raise ValueError(
            "max_seconds, progress and callback need the host, so they cannot be used under jit "
            "or vmap. Leave them out, or call minimize directly, with trials=n for a batch."
        )
    return _conclude(plan, finishes, _advance(plan, trial, done, np.int32(checks.MOST))[0])


def _asks_to_stop(answer: Any) -> bool:
    return answer is not None and bool(np.all(answer))


def _halted(trial: Trial, status: Status) -> Trial:
    return trial.replace(status=jnp.where(trial.status == Status.RUNNING, status, trial.status))


@jax.jit
def _begin(plan: Plan, key: Array) -> Trial:
    begin = functools.partial(loop.begin, plan, key)
    return begin(jnp.array(0)) if plan.trials is None else jax.vmap(begin)(jnp.arange(plan.trials))


@jax.jit
def _advance(plan: Plan, trial: Trial, done: Any, until: Any) -> tuple[Trial, Any]:
    advance = functools.partial(loop.advance, plan, done=done, until=until)
    return advance(trial) if plan.trials is None else jax.vmap(advance, out_axes=(0, None))(trial)


@jax.jit
def _conclude(plan: Plan, finishes: tuple[Allotted, ...], trial: Trial) -> Result:
    conclude = functools.partial(loop.conclude, plan, finishes)
    return conclude(trial) if plan.trials is None else jax.vmap(conclude)(trial)
