"""Everything that an algorithm knows between two steps."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks, placement
from jaxde._base.outcome import Outcome, violation, with_summed_violation
from jaxde._base.precision import Mode, is_double
from jaxde._base.pytree import Record, static, take, where
from jaxde._base.tally import CallTally
from jaxde._base.types import Int, P, PyTree, T
from jaxde._core.contenders import Contenders
from jaxde._core.search import Budget, Context, Members, Outlook, Proposal, Search
from jaxde._space import Box, Space


def in_its_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function of a state or a result in float64 if that is, whatever JAX is set to."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        states = (getattr(arg, "state", arg) for arg in (*args, *kwargs.values()))
        is_wide = any(isinstance(state, State) and is_double(state.best.x) for state in states)
        caller = Mode.present()
        if (own := Mode.for_search(caller.x64 or is_wide)) == caller:
            return function(*args, **kwargs)
        with own.enter():
            return caller.usable(function(*args, **kwargs))

    return wrapped


def where_it_lies(method: Callable[P, T]) -> Callable[P, T]:
    """`in_its_precision`, for reading a state or a result. One on the host wakes no accelerator."""
    precise = in_its_precision(method)

    @functools.wraps(method)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with placement.use_device_of(cast(State, getattr(args[0], "state", args[0])).best.x):
            return precise(*args, **kwargs)

    return wrapped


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
        guesses: The number of points in `x0`, if it has several.
        tally: None, except inside a step of `minimize` with an objective on the host.
        njev: How many gradients or Jacobians have been taken; None if its file has no count.
        gauge: What is known of the sizes of the equalities; None if their tolerance is absolute.
        needs_float64: Whether it was put into float64 because float32 would spoil the search.
            None if that was for costs that came in float32, until one comes in float64.
        samples: A few recent evaluations of a noisy or dynamic objective, with their keys and
            generations as traits, by which `minimize` knows it again. Otherwise None.
        spans: How much each of several objectives varied in the first population.
        contenders: Under `pareto`, calls that may dominate a member; None if costs do not last.
    """

    space: Space
    box: Box
    budget: Budget
    seed: Array
    asks: Array
    nfev: Array
    search: Search
    best: Members
    pending: Proposal | None = None
    running: Array | None = None
    turns: int = static(default=1)
    summed: bool = static(default=False)
    guesses: int = static(default=0)
    tally: CallTally | None = None
    njev: Array | None = None
    gauge: Array | None = None
    needs_float64: bool | None = static(default=False)
    samples: Members | None = None
    spans: Array | None = None
    contenders: Contenders | None = None

    @property
    def generation(self) -> Array:
        """The number of finished generations, the first population included."""
        return self.asks if self.turns == 1 else self.asks // self.turns

    @property
    def x(self) -> PyTree:
        """The best point so far."""
        return self._decode_as_given(lambda state: jnp.asarray(state.best.x)[0])

    @property
    def fun(self) -> Array:
        """The cost of the best point."""
        return self.best.cost[..., 0]

    @property
    @where_it_lies
    def violation(self) -> Array:
        """The summed violation of the best point."""
        return violation(self.best.outcome)[..., 0]

    @property
    def population(self) -> PyTree:
        """The members, in the structure of the space. Rows outside the mask repeat the first."""
        return self.replace(space=self.space.in_arrays())._decode_as_given(lambda s: s.padded.x)

    @property
    @where_it_lies
    def population_mask(self) -> Array:
        """Which rows of `population` are members; a population that changes size has spare rows."""
        return self.per_trial(lambda state: state.search.alive)

    @property
    @where_it_lies
    def costs(self) -> Array:
        """The cost of each row of `population`."""
        return self.per_trial(lambda state: state.padded.cost)

    @property
    def live(self) -> Array:
        """After `ask`, which candidates need evaluating. `tell` ignores the costs of the rest."""
        if self.pending is None:
            raise ValueError("live is known only between ask and tell; use the state from ask.")
        return self.pending.mask

    @property
    def padded(self) -> Members:
        # The members of one trial, with the first in every dead row.
        alive = self.search.alive
        return take(self.search.members, jnp.where(alive, jnp.arange(len(alive)), 0))

    @property
    def units(self) -> Array | None:
        # What each equality in its outcomes has been divided by.
        return None if self.gauge is None else jnp.ldexp(1.0, self.gauge[..., 0, :].astype(int))

    @property
    def context(self) -> Context:
        turn = 0 if self.turns == 1 else self.asks % self.turns
        running = True if self.running is None else self.running
        place = self.space, self.box, self.budget, self.generation, turn, self.nfev
        fixed = Context(*place, running, turns=self.turns, guesses=self.guesses)
        return fixed.replace(tally=self.tally, units=self.units, spans=self.spans)

    @property
    def outlook(self) -> Outlook:
        return Outlook(self.space.dimension, search=self.search)

    def next_samples(self, x: Array, keys: Array, outcome: Outcome, wanted: Array) -> Members:
        # The first rows of an ask, as far as they have costs.
        outcome = with_summed_violation(outcome) if self.summed else outcome
        traits = {"key": jax.random.key_data(keys), "generation": jnp.full(len(x), self.generation)}
        rows = Members(x, outcome.replace(aux=None, tolerance=0.0), traits)
        first = jnp.minimum(jnp.arange(3), len(x) - 1)
        is_sound, rows = take((wanted & jnp.isfinite(outcome.cost), rows), first)
        return where(is_sound, rows, self.samples or rows)

    def with_gradients(self, count: Int) -> "State":
        if self.njev is None:
            return self
        # No budget limits them, so the count stops where it would overflow.
        return self.replace(njev=self.njev + jnp.minimum(count, checks.MOST - self.njev))

    def _decode_as_given(self, coordinates: Callable[["State"], Array]) -> PyTree:
        decoded = where_it_lies(State.per_trial)(self, lambda s: s.space.decode(coordinates(s)))
        return self.space.as_given(decoded)

    def per_trial(self, function: Callable[["State"], T]) -> T:
        # `function` is written for one trial, and a state may hold a batch on several axes.
        for _ in self.asks.shape:
            function = jax.vmap(function)
        return function(self)
