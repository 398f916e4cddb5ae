"""One generation: where candidates are asked for, evaluated and told."""

import functools
from collections.abc import Callable

import jax

from jaxde._base import checks, compat, placement, precision
from jaxde._base.tally import count_spared
from jaxde._base.types import PyTree, UserFunction
from jaxde._core.algorithm import Algorithm, Stream, draws_for, make_proposal
from jaxde._core.resolution import on_device
from jaxde._core.state import State, in_its_precision
from jaxde._host.objective import HostObjective
from jaxde._objective.traced import named_args, trace_objective
from jaxde._objective.wrappers import Objective, as_objective


@in_its_precision
def step(algorithm: Algorithm, fun: UserFunction, state: State, args: tuple = ()) -> State:
    """One generation: ask, evaluate `fun(x, *args)`, tell. It is pure, and made for `lax.scan`."""
    checks.instance("algorithm", algorithm, Algorithm, "DE()")
    checks.instance("args", args, tuple, "(value,), a tuple")
    objective, state = as_objective(fun), on_device(algorithm.adopt(state))
    algorithm = algorithm.specialize(state.outlook.replace(shared_key=objective.shared_key))
    objective = objective.replace(vector=state.best.outcome.objectives is not None)
    if isinstance(objective, HostObjective):
        if checks.is_traced(state) or checks.is_under_jit():
            return make_generation(algorithm, objective, args, state.turns)(state)
        for _ in range(state.turns):  # in the caller's thread
            state = _take_turn(algorithm, objective, args, state)
        return state
    if not compat.is_x64() and (loss := precision.first_loss(named_args(args))):
        raise ValueError(
            f"float32 cannot hold {loss}. Subtract an offset, or use {compat.ENABLE_X64}."
        )
    width = algorithm.sizes(state.space.dimension).width
    given = objective.replace(fun=functools.partial(_with_args, objective.fun, args))
    traced = trace_objective(given, state.space, (), [width])
    return make_generation(algorithm, traced, (), state.turns)(state)


def make_generation(
    algorithm: Algorithm, objective: Objective, args: tuple, turns: int
) -> Callable[[State], State]:
    """`step` as a function of the state, for arguments that are checked and in their inner form."""
    turn = functools.partial(_take_turn, algorithm, objective, args)
    if turns == 1:
        return turn
    return functools.partial(jax.lax.fori_loop, 0, turns, lambda _, state: turn(state))


def _take_turn(algorithm: Algorithm, objective: Objective, args: tuple, state: State) -> State:
    """Ask, evaluate and tell."""
    if type(algorithm).ask is Algorithm.ask:  # spares splitting a space of many variables
        proposal = make_proposal(algorithm, state)
        if placement.is_on_gpu():  # or the objective's kernel reads all that they are made of
            proposal = proposal.replace(x=jax.lax.optimization_barrier(proposal.x))
        state, values = state.replace(pending=proposal), state.space.values(proposal.x)
    else:
        candidates, state = algorithm.ask(state)
        values = state.space.structure.flatten_up_to(candidates)
    if objective.shared_key:  # for all asks of the generation
        first = state.replace(asks=state.generation * state.turns)
        keys = draws_for(algorithm, first, Stream.EVALUATE).keys(1).repeat(len(state.live))
    else:
        keys = draws_for(algorithm, state, Stream.EVALUATE).keys(len(state.live))
    wanted = state.live if state.running is None else state.live & state.running
    inputs = state.space, values, keys, state.generation, args
    outcome, tally = objective.replace(raw=True).evaluate(*inputs, wanted, state.tally)
    outcome = outcome.replace(aux=None) if objective.summed else outcome
    if tally is not None:
        state = state.replace(nfev=state.nfev - count_spared(state.tally, tally), tally=tally)
    after = algorithm.tell(state, outcome)
    if state.samples is None or state.pending is None:
        return after
    return after.replace(samples=state.next_samples(state.pending.x, keys, outcome, wanted))


def _with_args(fun: UserFunction, args: tuple, *first: PyTree) -> PyTree:
    return fun(*first, *args)
