"""One generation with the objective in hand: ask, evaluate, tell."""

import functools

import jax

from jaxde import checks, precision
from jaxde.core.algorithm import Algorithm
from jaxde.core.state import State, in_its_precision
from jaxde.core.transitions import Phase, draws_for, on_device, proposed
from jaxde.host.objective import HostObjective
from jaxde.objective import Objective, as_objective
from jaxde.tracing.objective import named_args, traced
from jaxde.types import PyTree, UserFunction


@in_its_precision
def step(algorithm: Algorithm, fun: UserFunction, state: State, args: tuple = ()) -> State:
    """One generation: ask, evaluate `fun(x, *args)`, tell. It is pure, and made for `lax.scan`."""
    checks.instance("algorithm", algorithm, Algorithm, "DE()")
    checks.instance("args", args, tuple, "(value,), a tuple")
    objective, state = as_objective(fun), on_device(state)
    objective = objective.replace(vector=state.best.outcome.objectives is not None)
    if isinstance(objective, HostObjective):
        if checks.is_traced(state) or checks.is_under_jit():
            return one_generation(algorithm, objective, state, args)
        for _ in range(state.turns):  # in the caller's thread
            state = _turn(algorithm, objective, args, state)
        return state
    if not jax.enable_x64.value and (loss := precision.first_loss(named_args(args))):
        checks.warn(f"float32 cannot hold {loss}. Call init under `with jax.enable_x64():`.")
    width = algorithm.sizes(state.space.dimension).width
    given = objective.replace(fun=functools.partial(_with_args, objective.fun, args))
    return one_generation(algorithm, traced(given, state.space, (), [width]), state, ())


def one_generation(algorithm: Algorithm, objective: Objective, state: State, args: tuple) -> State:
    """`step`, for arguments that are checked and in their inner form."""
    turn = functools.partial(_turn, algorithm, objective, args)
    if state.turns == 1:
        return turn(state)
    return jax.lax.fori_loop(0, state.turns, lambda _, state: turn(state), state)


def _turn(algorithm: Algorithm, objective: Objective, args: tuple, state: State) -> State:
    if type(algorithm).ask is Algorithm.ask:  # spares splitting a space of many variables
        state = state.replace(pending=(proposal := proposed(algorithm, state)))
        values = state.space.values(proposal.x)
    else:
        candidates, state = algorithm.ask(state)
        values = state.space.structure.flatten_up_to(candidates)
    keys = draws_for(algorithm, state, Phase.EVALUATE).keys(len(state.live))
    wanted = state.live if state.running is None else state.live & state.running
    points = objective.points(state.space, values)
    return algorithm.tell(state, objective.evaluate(points, keys, state.generation, args, wanted))


def _with_args(fun: UserFunction, args: tuple, *first: PyTree) -> PyTree:
    return fun(*first, *args)
