"""Everything that an algorithm knows between two steps."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.operators.population import Budget, Members
from jaxde.outcome import violation
from jaxde.precision import Mode, is_double
from jaxde.pytree import Record, static, take
from jaxde.space import Box, Space

P = ParamSpec("P")
T = TypeVar("T")


def in_its_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function of a state or a result in float64 if that is, whatever JAX is set to."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        states = (getattr(arg, "state", arg) for arg in (*args, *kwargs.values()))
        is_wide = any(isinstance(state, State) and is_double(state.best.x) for state in states)
        caller = Mode.present()
        if (own := Mode(caller.x64 or is_wide)) == caller:
            return function(*args, **kwargs)
        with own.entered():
            return caller.usable(function(*args, **kwargs))

    return wrapped


class Report(Record):
    """The latest generation in a few numbers.

    Attributes:
        counts: `tried`, `accepted` and `improved`, in one array because one sum is faster.
        F, CR: Their means over the latest ask.
    """

    counts: Array
    F: Array
    CR: Array

    @property
    def tried(self) -> Array:
        """How many candidates met a target; 0 for a first population."""
        return self.counts[..., 0]

    @property
    def accepted(self) -> Array:
        """How many of them were no worse than it."""
        return self.counts[..., 1]

    @property
    def improved(self) -> Array:
        """How many were strictly better."""
        return self.counts[..., 2]


class Search(Record):
    """A population and what goes with it. A restart replaces all of it.

    Attributes:
        members: The rows of the population. Only the first `size` are alive.
        size: The number of living members.
        made: Candidates made since the start, the first population included.
        report: The latest generation in a few numbers.
        memory: What the algorithm's parts have learned.
    """

    members: Members
    size: Array
    made: Array
    report: Report
    memory: Any

    @property
    def alive(self) -> Array:
        """Which rows are members."""
        return jnp.arange(len(self.members.x)) < self.size


class Nested(Record):
    """The search of a wrapper: that of the algorithm inside, and the wrapper's own memory."""

    inner: Any
    memory: Any

    def __getattr__(self, name: str) -> Any:
        if name in ("members", "size", "made", "report", "alive", "settled"):
            return getattr(self.inner, name)
        raise AttributeError(name)


class Proposal(Record):
    """Candidates that wait for their outcomes.

    Attributes:
        x: A candidate in each row.
        live: Which rows count, or None if all do.
        notes: What the algorithm wants back together with the outcomes.
    """

    x: Array
    live: Array | None = None
    notes: Any = None


class State(Record):
    """One trial between two steps: a plain pytree of arrays.

    Attributes:
        space: The variables.
        box: The limits of their coordinates.
        budget: The limits that the algorithm plans by.
        seed: The two words from which all draws follow.
        asks: How many asks have been answered.
        nfev: How many points have been evaluated.
        search: The population, and what the algorithm has learned.
        best: The best point ever evaluated, or the algorithm's own `answer`, as the only row.
        pending: The candidates, between `ask` and `tell`; None otherwise.
        running: None, except inside a step of `minimize`, where it is false for a finished trial.
        turns: The number of asks in a generation.
        summed: Whether the constraints are kept as one total, their shapes being unknown at `init`.
    """

    space: Space
    box: Box
    budget: Budget
    seed: Array
    asks: Array
    nfev: Array
    search: Any
    best: Members
    pending: Proposal | None = None
    running: Array | None = None
    turns: int = static(default=1)
    summed: bool = static(default=False)

    @property
    def generation(self) -> Array:
        """The number of finished generations, the first population included."""
        return self.asks if self.turns == 1 else self.asks // self.turns

    @property
    @in_its_precision
    def x(self) -> Any:
        """The best point so far."""
        if self.asks.ndim:  # a batch of trials, each with a space of its own
            return jax.vmap(lambda state: state.x)(self)
        return self.space.decode(jnp.asarray(self.best.x)[0])

    @property
    def fun(self) -> Array:
        """The cost of the best point."""
        return self.best.cost[..., 0]

    @property
    @in_its_precision
    def violation(self) -> Array:
        """The summed violation of the best point."""
        return violation(self.best.outcome)[..., 0]

    @property
    @in_its_precision
    def population(self) -> Any:
        """The members, in the structure of the space. Dead rows repeat the first member."""
        if self.asks.ndim:
            return jax.vmap(lambda state: state.population)(self)
        return self.space.decode(take(self.search.members.x, self.living_rows()))

    @property
    @in_its_precision
    def costs(self) -> Array:
        """The cost of each row of `population`."""
        if self.asks.ndim:
            return jax.vmap(lambda state: state.costs)(self)
        return take(self.search.members.cost, self.living_rows())

    @property
    def live(self) -> Array:
        """After `ask`, which candidates need evaluating. `tell` ignores the costs of the rest."""
        if self.pending is None:
            raise ValueError("live is known only between ask and tell; use the state from ask.")
        live = self.pending.live
        return jnp.ones(self.pending.x.shape[:-1], bool) if live is None else live

    def living_rows(self) -> Array:
        alive = self.search.alive
        return jnp.where(alive, jnp.arange(len(alive)), 0)
