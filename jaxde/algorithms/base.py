"""`init`, `ask` and `tell`, written once for every algorithm."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import checks, precision
from jaxde.algorithms.state import Proposal, State, in_its_precision
from jaxde.capacity import capacity, in_words
from jaxde.draws import Draws, seed_from
from jaxde.host.objective import HostObjective
from jaxde.objective import Objective, as_objective
from jaxde.operators.constraints.rule import check_summable
from jaxde.operators.population import Budget, Context, Members
from jaxde.outcome import (
    Outcome,
    check_constraints,
    merit,
    standardized,
    unevaluated,
    with_summed_violation,
)
from jaxde.pytree import Settings, take, where
from jaxde.space import Box, Space, as_space
from jaxde.tracing.objective import named_args, traced

_ASK, _EVALUATE, _TELL, _START = range(4)
_COPIES = 4  # of the population, at the least, while a generation is made


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The shapes of an algorithm's work at a given dimension.

    Attributes:
        width: The rows of an ask.
        turns: The asks in a generation.
        stages: The rows of the population, and the fewer that do once it has shrunk.
    """

    width: int
    turns: int
    stages: tuple[int, ...]


class Algorithm(Settings):
    """The settings of a method. All that changes during a run is in its `State`.

    A subclass provides `sizes`, `begin`, `propose` and `update`. To change the candidates, override
    `propose` and not `ask`: results hold what was proposed, and wrappers call no `ask` or `tell`.
    """

    @in_its_precision
    def init(
        self,
        key: Any,
        space: Any,
        *,
        x0: Any = None,
        outcome: Any = None,
        max_evaluations: Any = None,
        max_generations: Any = None,
        trial: ArrayLike = 0,
    ) -> State:
        """The state before anything is evaluated.

        Args:
            key: An int or a JAX key.
            space: The variables, as for `minimize`.
            x0: A point to put into the first population.
            outcome: What the objective returns for some one point; only its form matters.
                Without it the constraints are kept as one summed violation, and `aux` is not kept.
            max_evaluations, max_generations: For methods that plan by the budget. Stopping is
                left to your loop.
            trial: Gives the draws of that trial of `minimize` with the same key.
        """
        space = as_space(space)
        x0 = None if x0 is None else space.encode(x0)
        example = Outcome(0.0, inequality=0.0) if outcome is None else outcome
        example = example if isinstance(example, Outcome) else Outcome(example)
        example = example.replace(cost=jnp.asarray(example.cost))
        vector = example.cost.ndim == 1
        example = standardized(jax.tree.map(lambda a: jnp.asarray(a)[None], example), 1, vector)
        self.check(space, example)
        _check_fit(self.sizes(space.dimension).stages[0], space.dimension)
        budget = as_budget(max_evaluations, max_generations)
        state = self.first_state(seed_from(key, trial), space, budget, example, x0)
        # Each leaf gets memory of its own, so that the state can be donated.
        return jax.tree.map(jnp.copy, state.replace(summed=outcome is None))

    @in_its_precision
    def ask(self, state: State) -> tuple[Any, State]:
        """The next candidates, on the first axis, and the state to give to `tell`.

        Asking again without a `tell` gives the same candidates.
        """
        state = self._asked(_on_device(state))
        return state.space.decode(state.pending.x), state  # type: ignore[union-attr]

    @in_its_precision
    def tell(self, state: State, costs: Any) -> State:
        """The state after the candidates' costs, or an `Outcome` of arrays, have come in."""
        checks.instance("state", state, State, "the second thing that ask returns")
        if state.pending is None:
            raise ValueError("tell needs the state that ask returned; this one has no candidates.")
        vector = state.best.outcome.objectives is not None
        outcome = standardized(costs, len(state.pending.x), vector)
        if isinstance(costs, Outcome):
            check_constraints(costs)
        check_told_apart(state.box, state.pending.x, costs)
        return self._told(_on_device(state), outcome)

    def _asked(self, state: State) -> State:
        proposal = self.propose(self._draws(state, _ASK), context_of(state), state.search)
        return state.replace(pending=proposal)

    def _told(self, state: State, outcome: Outcome) -> State:
        proposal = state.pending
        assert proposal is not None
        if state.summed:
            check_summable(self, outcome)
        outcome = _in_form_of(state, outcome)
        count: Any = len(proposal.x)
        if proposal.live is not None:
            outcome = where(proposal.live, outcome, unevaluated(outcome, count))
            count = proposal.live.sum(dtype=jnp.int32)
        state = state.replace(nfev=state.nfev + count, pending=None)

        draws = self._draws(state, _TELL)
        search = self.update(draws, context_of(state), state.search, proposal, outcome)
        best = self.answer(search)
        if best is None:
            best = best_of(state.best, Members(proposal.x, outcome), state.asks == 0)
        return state.replace(asks=state.asks + 1, search=search, best=best)

    def first_state(
        self, seed: Array, space: Any, budget: Budget, example: Outcome, x0: Array | None
    ) -> State:
        """`init`, for arguments that are checked and in their inner form."""
        space, budget = jax.tree.map(jnp.asarray, (space, budget))
        zero = jnp.zeros((), jnp.int32)
        box = space.box()
        best = Members(box.start_low[None], unevaluated(example, 1))
        turns = self.sizes(space.dimension).turns
        state = State(space, box, budget, seed, zero, zero, None, best, turns=turns)
        search = self.begin(self._draws(state, _START), context_of(state), example, x0)
        # A weak type would change in the first step, and cost a second compilation.
        return jax.tree.map(lambda a: jnp.asarray(a, a.dtype), state.replace(search=search))

    def check(self, space: Space, example: Outcome) -> None:
        """Refuse a problem that the method cannot take. `example` is a standardized outcome."""

    def sizes(self, dimension: int) -> Sizes:
        """The shapes of the work. Settings that cannot go together are refused here."""
        raise NotImplementedError

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Any:
        """A new search, with nothing evaluated. Outcomes will have the form of `example`."""
        raise NotImplementedError

    def propose(self, draws: Draws, context: Context, search: Any) -> Proposal:
        """The next candidates, inside the box. The first are the first population."""
        raise NotImplementedError

    def update(
        self, draws: Draws, context: Context, search: Any, proposal: Proposal, outcome: Outcome
    ) -> Any:
        """The search after the outcomes of a proposal."""
        raise NotImplementedError

    def answer(self, search: Any) -> Members | None:
        """The point to report, as the only row. None stands for the best ever evaluated.

        That is a poor answer if the objective is noisy or moves. A method that knows of a better
        one always gives it, with an outcome that was told for it.
        """
        return None

    def evaluations_ahead(self, search: Any, dimension: int) -> Any:
        """How many points the next generation evaluates."""
        sizes = self.sizes(dimension)
        return sizes.width * sizes.turns

    def most_generations(self, dimension: int, evaluations: int) -> int:
        """A bound on how many generations, the first included, so many evaluations last."""
        sizes = self.sizes(dimension)
        return evaluations // (sizes.width * sizes.turns)

    def with_rows(self, search: Any, rows: int, spare: Any) -> Any:
        """The search cut to `rows` rows, or filled up to them from the search `spare`."""
        raise NotImplementedError

    def is_valid(self) -> Any:
        """Whether the numbers that could not be checked because they were traced are in range."""
        return True

    @property
    def source(self) -> type[Draws]:
        """Where the random numbers come from."""
        return Draws

    def _draws(self, state: State, phase: int) -> Draws:
        step = self.source(state.seed).fold(state.asks)
        return step.branch(phase)


@in_its_precision
def step(algorithm: Algorithm, fun: Callable[..., Any], state: State, args: tuple = ()) -> State:
    """One generation: ask, evaluate `fun(x, *args)`, tell. It is pure, and made for `lax.scan`."""
    checks.instance("algorithm", algorithm, Algorithm, "DE()")
    checks.instance("args", args, tuple, "(value,), a tuple")
    objective, state = as_objective(fun), _on_device(state)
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


def check_told_apart(box: Box, x: Any, costs: Any) -> None:
    """Warn if float32 levels the known costs of points that are far apart."""
    costs = costs.cost if isinstance(costs, Outcome) else costs
    if precision.is_double(x) or checks.is_traced((box, x, costs)) or isinstance(costs, Array):
        return
    exact = checks.real_array("costs", costs, np.nan).astype(float).reshape(len(x), -1)
    sound = np.isfinite(exact).all(axis=1)
    if sound.sum() < 3 or not (np.ptp(np.asarray(x)[sound], axis=0) > box.width / 10).any():
        return
    for cause in filter(None, map(precision.levelled, exact[sound].T)):
        checks.warn(
            f"float32 cannot tell these costs apart: {cause}. Subtract a constant or rescale them"
            f"{precision.or_float64(x.dtype)}."
        )


def _check_fit(rows: int, dimension: int) -> None:
    size = _COPIES * rows * dimension * precision.float_type().itemsize
    if size > (room := capacity(jax.local_devices()[0])):
        raise ValueError(
            f"{rows:,} members need at least {in_words(size)}, and the device has "
            f"{in_words(room)}. Lower population_size."
        )


def _turn(algorithm: Algorithm, objective: Objective, args: tuple, state: State) -> State:
    if type(algorithm).ask is Algorithm.ask:  # spares splitting a space of many variables
        state = algorithm._asked(state)
        values = state.space.values(state.pending.x)  # type: ignore[union-attr]
    else:
        candidates, state = algorithm.ask(state)
        values = state.space.structure.flatten_up_to(candidates)
    keys = algorithm._draws(state, _EVALUATE).keys(len(state.live))
    wanted = state.live if state.running is None else state.live & state.running
    points = objective.points(state.space, values)
    return algorithm.tell(state, objective.evaluate(points, keys, state.generation, args, wanted))


def _with_args(fun: Callable[..., Any], args: tuple, *first: Any) -> Any:
    return fun(*first, *args)


def _on_device(state: State) -> State:
    """A state in float64 comes as NumPy's arrays."""
    return jax.tree.map(jnp.asarray, state) if isinstance(state.best.x, np.ndarray) else state


def best_of(best: Members, rivals: Members, outdated: Any = False) -> Members:
    """The best of the rivals, as one row, if it beats the single row `best` or that is outdated."""
    leader = take(rivals, merit(rivals.outcome).best()[None])
    return where(merit(leader.outcome).beats(merit(best.outcome)) | outdated, leader, best)


def context_of(state: State) -> Context:
    turn = 0 if state.turns == 1 else state.asks % state.turns
    running = True if state.running is None else state.running
    return Context(
        state.space, state.box, state.budget, state.generation, turn, state.nfev, running
    )


def as_budget(max_evaluations: Any, max_generations: Any) -> Budget:
    def limit(name: str, value: Any, least: int) -> Any:
        if value is None:
            return None
        if checks.is_traced(value):
            return checks.number(name, value).astype(jnp.int32)
        if isinstance(value, numbers.Real) and float(value) >= checks.MOST:
            raise ValueError(
                f"{name}={value} would overflow a 32-bit counter; it must be below "
                f"{checks.MOST:,}. Spread the work over more trials, or over several runs."
            )
        return checks.whole(name, value, least, checks.MOST - 1)

    return Budget(
        limit("max_evaluations", max_evaluations, 1), limit("max_generations", max_generations, 0)
    )


def _in_form_of(state: State, outcome: Outcome) -> Outcome:
    if state.summed:
        return with_summed_violation(outcome)
    told, kept = (
        jax.tree.map(lambda a: f"{a.dtype}{list(a.shape[1:])}", one)
        for one in (outcome, state.best.outcome)
    )
    if jax.tree.flatten(told) != jax.tree.flatten(kept):
        raise ValueError(
            f"the outcomes must keep the form that the state was made for, {kept}; got {told}. "
            "Make a new state for an objective that returns something else."
        )
    return outcome
