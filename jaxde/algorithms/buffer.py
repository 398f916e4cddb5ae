"""Ask and tell for costs that come back late and out of order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm, check_told_apart
from jaxde.algorithms.de import DE
from jaxde.algorithms.inner import changed
from jaxde.algorithms.restarts import Restarts
from jaxde.algorithms.state import Proposal, State, in_its_precision
from jaxde.operators.updating import Sequential
from jaxde.outcome import Outcome, check_constraints
from jaxde.pytree import take, where
from jaxde.tracing.program import Recent
from jaxde.tracing.reach import marks_of_parts

_COMPARED = 16  # costs at a time, to see whether float32 tells them apart
_PROGRAMS: Recent[tuple[Callable[..., Any], ...]] = Recent(16)


class _Waiting(NamedTuple):
    """A candidate that is out: the start that it belongs to, and its number in that start."""

    proposal: Proposal
    start: int
    made: int


class Buffer:
    """Hands out candidates one at a time, and takes their costs back in any order.

    A candidate remembers its target's row, and meets whoever holds that row when its cost comes
    in (Price, Storn and Lampinen 2005). So no worker waits for another. The same key and the same
    order of asks and tells give the same run. Use a buffer from one thread.

    Args:
        algorithm: A `DE`, a recipe such as `SHADE()` or `PSO()`, or `Restarts` round one.
        state: From `algorithm.init`, from a result, or from an earlier buffer.

    Attributes:
        state: All that has been told: `state.x`, `state.fun`, `state.nfev`.
    """

    def __init__(self, algorithm: Algorithm, state: State) -> None:
        checks.instance("state", state, State, "algorithm.init(key, space)")
        if np.ndim(state.asks):
            raise ValueError(
                f"state must be that of one trial; got {np.size(state.asks)}. Pick one with "
                "jax.tree.map(lambda a: a[k], state)."
            )
        self._algorithm = _one_at_a_time(algorithm)
        turns = self._algorithm.sizes(state.space.dimension).turns
        if turns != len(state.search.members.x):
            raise ValueError(
                f"state has {len(state.search.members.x)} members and algorithm has {turns}. "
                "Pass the algorithm that made the state."
            )
        asks = state.asks * (turns // state.turns)
        self.state = state.replace(asks=asks, turns=turns, pending=None)
        self._tickets, self._made, self._start = int(asks), int(state.search.made), 0
        self._waiting: dict[int, _Waiting] = {}
        self._latest: list[tuple[Array, np.ndarray]] = []
        self._ask, self._tell = _programs(self._algorithm)

    def ask(self) -> tuple[int, Any]:
        """A ticket and a candidate, as NumPy arrays in the structure of the space."""
        ticket = self._tickets
        x, proposal = self._ask(self._algorithm, self.state, np.int32(ticket), np.int32(self._made))
        self._waiting[ticket] = _Waiting(proposal, self._start, self._made)
        self._tickets, self._made = ticket + 1, self._made + 1
        return ticket, jax.device_get(x)

    def tell(self, ticket: int, cost: Any) -> None:
        """Take in the cost or the `Outcome` of a ticket. For a failed evaluation, tell NaN."""
        if not isinstance(ticket, int | np.integer) or ticket not in self._waiting:
            raise ValueError(
                f"ticket must come from ask, and be told only once; got {ticket!r}. "
                f"{len(self._waiting)} are waiting."
            )
        proposal, start, made = self._waiting[ticket]
        is_current = start == self._start
        row = _as_row(cost)
        self.state = self._tell(
            self._algorithm, self.state, proposal, row, np.int32(made), is_current
        )
        self._latest.append((proposal.x, row.cost))
        if len(self._latest) == _COMPARED:
            check_told_apart(self.state.box, *map(np.concatenate, zip(*self._latest, strict=True)))
            self._latest.clear()
        del self._waiting[ticket]
        if is_current and int(self.state.search.made) == 0:
            self._start, self._made = self._start + 1, 0


def _one_at_a_time(algorithm: Any) -> Algorithm:
    if isinstance(algorithm, Restarts):
        return algorithm.replace(algorithm=_one_at_a_time(algorithm.algorithm))
    checks.instance("algorithm", algorithm, DE, "DE(), SHADE(), PSO() or Restarts(DE())")
    if isinstance(algorithm.updating, Sequential):
        return algorithm
    return algorithm.replace(updating=Sequential())


def _as_row(cost: Any) -> Outcome:
    outcome = cost if isinstance(cost, Outcome) else Outcome(cost)
    try:
        number = checks.real_array("cost", outcome.cost, np.nan).astype(float)
    except TypeError:
        raise TypeError(
            f"cost must be a number or an Outcome; got {cost!r}. For none, tell NaN."
        ) from None
    check_constraints(outcome)
    limits = jax.tree.map(
        lambda a: checks.real_array("a constraint", a, np.nan).astype(float),
        {"inequality": outcome.inequality, "equality": outcome.equality},
    )
    return jax.tree.map(lambda a: np.asarray(a)[None], outcome.replace(cost=number, **limits))


def _programs(algorithm: Algorithm) -> tuple[Callable[..., Any], ...]:
    """Ask and tell, compiled anew if a function among the parts reads something else now."""

    def compiled() -> tuple[Callable[..., Any], ...]:
        return tuple(in_its_precision(jax.jit(functools.partial(one))) for one in (_ask, _tell))

    return _PROGRAMS.get((jax.tree.structure(algorithm), marks_of_parts(algorithm)), compiled)


def _ask(algorithm: Algorithm, state: State, ticket: Array, made: Array) -> tuple[Any, Any]:
    """The candidate that is due after `made` others, whether or not those have come back."""
    x, state = algorithm.ask(state.replace(asks=ticket, search=changed(state.search, made=made)))
    return jax.tree.map(lambda a: a[0], x), state.pending


def _tell(
    algorithm: Algorithm, state: State, proposal: Proposal, cost: Any, made: Array, is_current: Any
) -> State:
    before = state.search
    # A first member that a candidate has overtaken must win its row like any other.
    overtaken = jnp.isfinite(take(before.members.cost, made % before.size))
    made += before.size * ((made < before.size) & overtaken)
    state = algorithm.tell(state.replace(search=changed(before, made=made), pending=proposal), cost)
    restarted = state.search.made == 0
    after = changed(state.search, made=jnp.where(restarted, 0, before.made + 1))
    # What was asked before a restart counts for the result, and stays out of the new population.
    return state.replace(search=where(is_current, after, before))
