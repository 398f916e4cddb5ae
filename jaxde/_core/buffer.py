"""Ask and tell for asynchronous evaluation: costs come back in any order."""

import copy
import dataclasses
import functools
import io
import pickle
from collections.abc import Callable
from types import FunctionType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.names import Portable
from jaxde._base.outcome import Outcome, check_constraints, standardize
from jaxde._base.precision import is_double
from jaxde._base.pytree import Replaceable, take, where
from jaxde._base.types import PyTree
from jaxde._core.algorithm import Algorithm, conform_outcome
from jaxde._core.resolution import widen_for_costs, widen_to_float64
from jaxde._core.search import Members, Proposal, best_of
from jaxde._core.state import State, in_its_precision
from jaxde._core.units import measure, with_gauge
from jaxde._objective.program import LRUCache
from jaxde._objective.reach import marks_of_parts

_PROGRAMS: LRUCache[tuple[Callable[..., PyTree], ...]] = LRUCache(16)


@dataclasses.dataclass(frozen=True)
class _Waiting(Replaceable):
    """An ask that is out: the start that it belongs to, its place in that, and what has come in."""

    x: PyTree
    proposal: Proposal
    start: int
    made: int
    outcomes: dict[int, Outcome]


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: object) -> PyTree:
        """A lambda or a closure among the settings has no name to be found by."""
        if not isinstance(obj, FunctionType) or "<" not in obj.__qualname__:
            return NotImplemented
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(obj),)


class Buffer(Portable):
    """Asynchronous ask and tell: one candidate at a time, with costs taken back in any order.

    When its cost arrives, a trial vector of a DE is compared with the member now at its target's
    index (Price, Storn and Lampinen 2005), so its updating becomes `Sequential`. Other algorithms
    are told a generation once all its costs are in, and are asked for more meanwhile. Any number of
    candidates may be out, and a ticket that never comes back holds nothing up. A cost from before a
    restart counts for the best point, and stays out of the new population.

    The same key and the same order of asks and tells give the same run, so real workers do not
    repeat it. Use a buffer from one thread. A pickle of it has the open tickets. See
    docs/how-to/optimize-a-simulator.md.

    Args:
        algorithm: A `DE`, a variant such as `SHADE()` or `PSO()`, your own, or `Restarts` around
            one. Of `Auto()`, only the DE runs.
        state: From `algorithm.init`, which needs the budget if the algorithm plans by one; or from
            a result or an earlier buffer. Open tickets are not part of a state.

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
        checks.instance("algorithm", algorithm, Algorithm, "DE() or Restarts(SHADE())")
        state = algorithm.adopt(state)
        self._algorithm = algorithm.specialize(state.outlook).asynchronous()
        sizes = self._algorithm.sizes(state.space.dimension)
        if sizes.rows != len(state.search.members.x):
            raise ValueError(
                f"state has {len(state.search.members.x)} members and algorithm has {sizes.rows}. "
                "Pass the algorithm that made the state."
            )
        asks = state.asks * (sizes.turns // state.turns)
        self.state = state.replace(asks=asks, turns=sizes.turns, pending=None)
        self._width, self._tickets = sizes.width, int(asks) * sizes.width
        self._made, self._start = int(state.search.made), 0
        self._waiting: dict[int, _Waiting] = {}
        self._ask, self._tell = _programs(self._algorithm)

    def __getstate__(self) -> bytes:
        _Pickler(file := io.BytesIO()).dump(vars(self) | {"_ask": None, "_tell": None})
        return file.getvalue()

    def __setstate__(self, stored: bytes) -> None:
        vars(self).update(pickle.loads(stored))
        self._ask, self._tell = _programs(self._algorithm)

    def __copy__(self) -> "Buffer":
        return copy.deepcopy(self)  # with open tickets of its own

    def ask(self) -> tuple[int, PyTree]:
        """A ticket and a candidate, as NumPy arrays in the structure of the space."""
        ticket = self._tickets
        number, row = divmod(ticket, self._width)
        if row == 0:
            counts = np.int32(number), np.int32(self._made)
            x, proposal = self._ask(self._algorithm, self.state, *counts)
            self._newest = _Waiting(jax.device_get(x), proposal, self._start, self._made, {})
            self._made += self._width
        self._waiting[ticket], self._tickets = self._newest, ticket + 1
        return ticket, self.state.space.as_given(
            jax.tree.map(lambda a: a[row, ...], self._newest.x)
        )

    def tell(self, ticket: int, cost: PyTree) -> None:
        """Take in the cost or the `Outcome` of a ticket. For a failed evaluation, tell NaN."""
        if not isinstance(ticket, int | np.integer) or ticket not in self._waiting:
            raise ValueError(
                f"ticket must come from ask, and be told only once; got {ticket!r}. "
                f"{len(self._waiting)} are waiting."
            )
        waiting, row = self._waiting[ticket], _as_row(cost)
        rows = [ticket % self._width]
        state = widen_for_costs(self.state, np.asarray(waiting.proposal.x)[rows], row)
        if is_double(state.best.x) and not is_double(waiting.proposal.x):
            waiting = waiting.replace(proposal=widen_to_float64(waiting.proposal))
        if self._width == 1:
            self._take_in(state, waiting, row)
        else:
            self.state = _count_cost(state, np.asarray(waiting.proposal.x)[rows], row)
            waiting.outcomes[ticket] = row
            if len(waiting.outcomes) == self._width:
                self._take_in(self.state, waiting, _join_rows(waiting.outcomes))
        del self._waiting[ticket]

    def _take_in(self, state: State, waiting: _Waiting, outcome: Outcome) -> None:
        is_current, made = waiting.start == self._start, np.int32(waiting.made)
        self.state = self._tell(self._algorithm, state, waiting.proposal, outcome, made, is_current)
        if is_current and int(self.state.search.made) == 0:
            self._start, self._made = self._start + 1, 0


@in_its_precision
@jax.jit
def _count_cost(state: State, x: Array, row: Outcome) -> State:
    """A cost counts for the result at once, though the algorithm waits for its generation."""
    row = standardize(row, 1, state.best.outcome.objectives is not None)
    row = conform_outcome(state := measure(state, x, row), row)
    return state.replace(nfev=state.nfev + 1, best=best_of(state.best, Members(x, row)))


def _join_rows(outcomes: dict[int, Outcome]) -> Outcome:
    return jax.tree.map(lambda *rows: np.concatenate(rows), *map(outcomes.get, sorted(outcomes)))


def _as_row(cost: PyTree) -> Outcome:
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


def _programs(algorithm: Algorithm) -> tuple[Callable[..., PyTree], ...]:
    """Ask and tell, compiled anew if a function among the parts reads something else now."""

    def compile_both() -> tuple[Callable[..., PyTree], ...]:
        return tuple(in_its_precision(jax.jit(functools.partial(one))) for one in (_ask, _tell))

    return _PROGRAMS.get((jax.tree.structure(algorithm), marks_of_parts(algorithm)), compile_both)


def _ask(
    algorithm: Algorithm, state: State, number: Array, made: Array
) -> tuple[PyTree, Proposal | None]:
    """The candidates that are due after `made` others, whether or not those have come back."""
    x, state = algorithm.ask(state.replace(asks=number, search=state.search.with_made(made)))
    return x, state.pending


def _tell(
    algorithm: Algorithm,
    state: State,
    proposal: Proposal,
    cost: Outcome,
    made: Array,
    is_current: Array,
) -> State:
    earlier, before = state, state.search
    # A first member that a candidate has overtaken must win its row like any other.
    overtaken = jnp.isfinite(take(before.members.cost, made % before.size))
    made += before.size * ((made < before.size) & overtaken)
    state = algorithm.tell(state.replace(search=before.with_made(made), pending=proposal), cost)
    before = (earlier := with_gauge(earlier, state.gauge)).search
    if len(proposal.x) > 1:  # its rows have been counted
        state = state.replace(nfev=earlier.nfev, best=best_of(state.best, earlier.best))
    restarted = state.search.made == 0
    after = state.search.with_made(jnp.where(restarted, 0, before.made + len(proposal.x)))
    # What was asked before a restart counts for the result, and stays out of the new population.
    return state.replace(search=where(is_current, after, before))
