"""The arguments of `minimize`, checked."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh

from jaxde._base import checks
from jaxde._base.precision import Mode
from jaxde._base.pytree import Replaceable
from jaxde._base.types import PyTree, Scalar
from jaxde._core import Algorithm, Budget, Rule, State
from jaxde._core.history import History
from jaxde._core.loop import Finish
from jaxde._core.result import Conclusion, Result
from jaxde._host.objective import HostObjective
from jaxde._objective.wrappers import Objective
from jaxde._space import Space
from jaxde._storage.files import Saved


class TrialKey(NamedTuple):
    """As `key`, for a single run that has the random numbers of one of that key's `trials`."""

    key: Array
    number: Array


@dataclasses.dataclass(frozen=True)
class Options(Replaceable):
    """A call of `minimize`, with its objective, bounds and data still as the user gave them.

    Attributes:
        finishes: The polish and the fresh estimate, if there are any.
        saved: What the `checkpoint` holds, if it exists. It goes before `state` and `x0`.
        x64: What `dtype` asks for; None leaves that open.
        caller: The settings of JAX around the call.
    """

    objective: Objective
    space: Space
    key: Array
    trial_number: Array | None
    algorithm: Algorithm
    args: tuple
    x0: PyTree
    budget: Budget
    max_seconds: float | None
    target: Scalar | None
    stop: Rule | None
    trials: int | None
    history: History | None
    progress: bool
    callback: Callable[[Result], object] | None
    finishes: tuple[Finish, ...]
    checkpoint: Path | None
    saved: Saved | None
    mesh: Mesh | None
    state: State | None
    group_size: int | None
    x64: bool | None
    caller: Mode

    @property
    def earlier(self) -> State | None:
        """The state that the run resumes."""
        return self.state if self.saved is None else self.saved.state

    @property
    def members(self) -> State | None:
        """The state whose members are the first population."""
        return self.x0 if isinstance(self.x0, State) else None

    @property
    def is_on_host(self) -> bool:
        return isinstance(self.objective, HostObjective)

    @property
    def host_mode(self) -> Mode:
        """For a function on the host. Only a caller who asks for float64 expects it there."""
        return self.caller if self.x64 is None else dataclasses.replace(self.caller, x64=self.x64)

    @property
    def is_timed(self) -> bool:
        """Whether the clock is its only budget."""
        return self.max_seconds is not None and not jax.tree.leaves(self.budget)

    @property
    def is_watched(self) -> bool:
        """Whether a clock, a callback or a checkpoint sees the run while it goes on."""
        return any(one is not None for one in (self.max_seconds, self.callback, self.checkpoint))


def check_start(x0: PyTree, state: State | None) -> None:
    if isinstance(x0, Conclusion):
        raise TypeError("x0 must be points or a state; got a result. Pass its x, or its state.")
    if state is not None:
        checks.instance("state", state, State, "result.state or jaxde.load(path)")
        if x0 is not None:
            raise ValueError("x0 starts a new search, and state resumes one. Pass only one.")


def count_trials(trials: int | None, start: PyTree, group_size: int | None) -> int | None:
    """By default those of the state that the run starts from."""
    if trials is None and isinstance(start, State) and start.asks.ndim:
        trials = len(start.asks)
    if trials is None and group_size is not None:
        raise ValueError(
            f"group_size={group_size} groups trials, and there is only one. Pass trials=n, or use "
            "chunked(fun, size) to evaluate fewer members at once."
        )
    return None if trials is None else checks.integer("trials", trials)
