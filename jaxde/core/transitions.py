"""From one state to the next, for any algorithm. The arguments are checked, and in inner form."""

import enum
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.core.context import Budget
from jaxde.core.search import Members, Proposal, Search, best_of
from jaxde.core.state import State
from jaxde.draws import Draws
from jaxde.outcome import Outcome, unevaluated, with_summed_violation
from jaxde.pytree import where
from jaxde.space import Box, Space
from jaxde.types import Int

if TYPE_CHECKING:
    from jaxde.core.algorithm import Algorithm, Reviews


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
) -> State:
    space, budget = jax.tree.map(jnp.asarray, (space, budget))
    box, zero, turns = space.box(), jnp.int32(0), algorithm.sizes(space.dimension).turns
    best = nobody(box, example)
    state = State(space, box, budget, seed, zero, zero, Search(), best, turns=turns)
    search = algorithm.begin(draws_for(algorithm, state, Phase.START), state.context, example, x0)
    checks.instance("what begin returns", search, Search, "Population.first(...)")
    # A weak type would change in the first step, and cost a second compilation.
    return jax.tree.map(lambda a: jnp.asarray(a, jax.typeof(a).dtype), state.replace(search=search))


def nobody(box: Box, example: Outcome) -> Members:
    """One row that any evaluated point beats."""
    return Members(box.start_low[None], unevaluated(example, 1))


def proposed(algorithm: "Algorithm", state: State) -> Proposal:
    return algorithm.propose(draws_for(algorithm, state, Phase.ASK), state.context, state.search)


def told(algorithm: "Algorithm", state: State, proposal: Proposal, outcome: Outcome) -> State:
    for one in algorithm.all_within() if state.summed else ():
        one.check_summable(outcome)
    outcome = in_form_of(state, outcome)
    count: Int = len(proposal.x)
    if proposal.live is not None:
        outcome = where(proposal.live, outcome, unevaluated(outcome, len(proposal.x)))
        count = proposal.live.sum(dtype=jnp.int32)
    state = state.replace(nfev=state.nfev + count, pending=None)
    draws = draws_for(algorithm, state, Phase.TELL)
    search = algorithm.update(draws, state.context, state.search, proposal, outcome)
    best = algorithm.answer(search)
    if best is None:
        best = best_of(state.best, Members(proposal.x, outcome), state.asks == 0)
    return state.replace(asks=state.asks + 1, search=search, best=best)


def reviewed(reviews: "Reviews", state: State, due: Array) -> State:
    """After the `tell` of `reviews.between`, with the draws and the context that this had."""
    earlier = state.replace(asks=state.asks - 1, running=due)
    draws = draws_for(reviews.between, earlier, Phase.TELL).branch(0)
    return state.replace(search=reviews.review(draws, earlier.context, state.search))


def in_form_of(state: State, outcome: Outcome) -> Outcome:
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


def on_device(state: State) -> State:
    """A state in float64 comes as NumPy's arrays."""
    return jax.tree.map(jnp.asarray, state) if isinstance(state.best.x, np.ndarray) else state
