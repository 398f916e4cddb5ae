"""From one state to the next, for any algorithm. The arguments are checked, and in inner form."""

import enum
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks, compat, precision
from jaxde.core.contenders import spans_of
from jaxde.core.context import Budget
from jaxde.core.search import Members, Proposal, Search, best_of
from jaxde.core.state import State
from jaxde.core.units import blank_gauge, measure
from jaxde.draws import Draws
from jaxde.outcome import Outcome, in_units, unevaluated, with_summed_violation
from jaxde.pytree import sliced, take, where
from jaxde.space import Box, Space
from jaxde.tally import CallTally
from jaxde.types import Int, NDArray, PyTree, T

if TYPE_CHECKING:
    from jaxde.core.algorithm import Algorithm, Reviews


_BLUR, _BLUR_SERIOUS = 2e-3, 5e-3  # in widths of the box


class Phase(enum.IntEnum):
    """Each has draws of its own."""

    ASK, EVALUATE, TELL, START = range(4)


def draws_for(algorithm: "Algorithm", state: State, phase: Phase) -> Draws:
    return algorithm.source(state.seed).fold(state.asks).branch(phase.value)


def first_state(
    algorithm: "Algorithm",
    seed: Array,
    space: Space,
    budget: Budget,
    example: Outcome,
    x0: Array | None,
    summed: bool = False,
) -> State:
    space, budget = jax.tree.map(jnp.asarray, (space, budget))
    box, zero, turns = space.box(), jnp.int32(0), algorithm.sizes(space.dimension).turns
    gauge, example = blank_gauge(None if summed else example), in_units(example, None)
    guesses = len(x0) if x0 is not None and x0.ndim == 2 else 0
    state = State(
        space,
        box,
        budget,
        seed,
        zero,
        zero,
        Search(),
        nobody(box, example),
        turns=turns,
        summed=summed,
        guesses=guesses,
        njev=zero,
        gauge=gauge,
        spans=spans_of(nobody(box, example)),
    )
    draws, first = draws_for(algorithm, state, Phase.START), sliced(x0, 0) if guesses else x0
    search = algorithm.begin(draws, state.context, example, first)
    checks.instance("what begin returns", search, Search, "Population.first(...)")
    if x0 is not None and guesses:
        search = _with_guesses(search, box.clip(x0))
    # A weak type would change in the first step, and cost a second compilation.
    return jax.tree.map(lambda a: jnp.asarray(a, jax.typeof(a).dtype), state.replace(search=search))


def _with_guesses(search: Search, x0: Array) -> Search:
    members = search.members
    if len(x0) > len(members.x):
        raise ValueError(
            f"x0 has {len(x0)} points, and the population only {len(members.x)} members. Pass an "
            f"algorithm with population_size={len(x0)}, or fewer points."
        )
    places = jnp.cumsum(search.alive) - 1
    guesses = take(x0, jnp.clip(places, 0, len(x0) - 1))
    x = where(search.alive & (places < len(x0)), guesses, members.x)
    return search.with_members(members.replace(x=x))


def _gathered(box: Box, search: Search) -> Search:
    """With each periodic coordinate on the turn that is nearest to the best member's.

    So every method takes differences the short way round, and none has to know of it.
    """
    members = search.members
    x = jnp.where(search.is_evaluated, box.nearest(members.x, search.best.x), members.x)
    return search.with_members(members.replace(x=x))


def nobody(box: Box, example: Outcome) -> Members:
    """One row that any evaluated point beats."""
    return Members(box.start_low[None], unevaluated(example, 1))


def proposed(algorithm: "Algorithm", state: State) -> Proposal:
    return algorithm.propose(draws_for(algorithm, state, Phase.ASK), state.context, state.search)


def told(algorithm: "Algorithm", state: State, proposal: Proposal, outcome: Outcome) -> State:
    for one in algorithm.all_within() if state.summed else ():
        one.check_summable(outcome)
    count: Int = len(proposal.x)
    if proposal.live is not None:
        outcome = where(proposal.live, outcome, unevaluated(outcome, len(proposal.x)))
        count = proposal.live.sum(dtype=jnp.int32)
    state = measure(state, proposal.x, outcome)
    outcome = in_form_of(state, outcome)
    state = state.replace(nfev=state.nfev + count, pending=None)
    for taken in proposal.gradients:
        state = state.with_gradients(taken)
    draws = draws_for(algorithm, state, Phase.TELL)
    search = algorithm.update(draws, state.context, state.search, proposal, outcome)
    if state.box.period is not None:
        search = _gathered(state.box, search)
    if state.spans is not None:
        is_first = state.generation == 0
        state = state.replace(spans=where(is_first, spans_of(search.members), state.spans))
    best = algorithm.answer(search)
    if best is None:
        calls = Members(proposal.x, outcome)
        best = best_of(state.best, calls, state.asks == 0)
        if state.contenders is not None:
            kept = state.contenders.including(calls, state.search.members, state.running)
            state = state.replace(contenders=kept)
    return state.replace(asks=state.asks + 1, search=search, best=best)


def reviewed(reviews: "Reviews", state: State, due: Array, tally: CallTally | None) -> State:
    """After the `tell` of `reviews.between`, with the draws and the context that this had."""
    earlier = state.replace(asks=state.asks - 1, running=due, tally=tally)
    draws = draws_for(reviews.between, earlier, Phase.TELL).branch(0)
    return state.replace(search=reviews.review(draws, earlier.context, state.search))


def in_form_of(state: State, outcome: Outcome) -> Outcome:
    if state.summed and jax.tree.leaves(outcome.aux):
        raise ValueError(
            "this state has no room for aux. Leave that out, or make the state with init(key, "
            "space, outcome=fun(x)), for any point x: the same key gives the same first candidates."
        )
    outcome = in_units(outcome, state.units)
    if state.summed:
        return with_summed_violation(outcome)
    given, kept = (
        jax.tree.map(lambda a: f"{a.dtype}{list(a.shape[1:])}", one)
        for one in (outcome, state.best.outcome)
    )
    if jax.tree.flatten(given) != jax.tree.flatten(kept):
        raise ValueError(
            f"the outcomes must keep the form that the state was made for, {kept}; got {given}. "
            "Make a new state for an objective that returns something else."
        )
    return outcome


def fit_for(state: State, x: NDArray, costs: PyTree) -> State:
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
    return widened(state).replace(needs_float64=is_needed)


def widened(tree: T) -> T:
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
