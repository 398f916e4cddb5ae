"""The contract of an algorithm; and `init`, `ask`, `tell` and `step`, written once for all."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde import checks, compat, placement, precision
from jaxde.capacity import capacity, in_words
from jaxde.core.audit import check_algorithm
from jaxde.core.context import Context, Outlook, as_budget
from jaxde.core.search import Members, Proposal, Search
from jaxde.core.state import State, in_its_precision
from jaxde.core.transitions import (
    Phase,
    draws_for,
    first_state,
    fit_for,
    on_device,
    proposed,
    told,
)
from jaxde.draws import Draws, seed_from
from jaxde.host.objective import HostObjective
from jaxde.objective import Objective, as_objective
from jaxde.outcome import Outcome, as_outcome, check_constraints, standardized
from jaxde.pytree import Replaceable, Settings, required
from jaxde.space import Space, as_space
from jaxde.space.points import encoded
from jaxde.tally import spared_since
from jaxde.tracing.objective import named_args, traced
from jaxde.types import Bool, Int, Key, PyTree, Scalar, UserFunction

S = TypeVar("S", bound=Search)

_COPIES = 4  # of the population, at the least, while a generation is made


@dataclasses.dataclass(frozen=True)
class Sizes(Replaceable):
    """The shapes of an algorithm's work. `Sizes(n)` is n members, and n candidates a generation.

    Attributes:
        width: The candidates in an ask.
        turns: The asks in a generation.
        stages: The rows of the population, and the fewer that do once it has shrunk.
    """

    width: int
    turns: int = 1
    stages: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if checks.is_traced(self.width):
            raise TypeError("a size cannot be traced. Declare its field with static(default=...).")
        width = checks.integer("the population size", self.width)
        vars(self).update(width=width, stages=self.stages or (width,))

    @property
    def rows(self) -> int:
        return self.stages[0]

    @property
    def evaluations(self) -> int:
        return self.width * self.turns


@dataclasses.dataclass(frozen=True)
class Reviews(Generic[S]):
    """Steps that follow every `period`-th generation. A branch in each would copy the search.

    Attributes:
        between: The algorithm without them.
        review: Takes the search after `update`, with `context.running` true where it is due.
    """

    period: int
    between: "Algorithm[S]"
    review: Callable[[Draws, Context, S], S]


class Algorithm(Settings, Generic[S]):
    """The settings of a method. All that changes during a run is in its `State`.

    A subclass defines `sizes`, `begin`, `propose` and `update`, as pure functions for one trial;
    see docs/how-to/write-an-algorithm.md. To change the candidates, override `propose` and not
    `ask`: results hold what was proposed, and wrappers call no `ask` or `tell`.
    """

    # Whether others may make its candidates and count them, as `Buffer` and `Alternating` do.
    shares_population: ClassVar[bool] = True
    # Whether its answer would be lost inside a wrapper.
    outermost: ClassVar[bool] = False
    # Whether its answer is complete once every point of a finite space has been evaluated.
    ends_with_the_space: ClassVar[bool] = True

    @required
    def sizes(self, dimension: int) -> Sizes:
        """The shapes of the work. Settings that cannot go together are refused here."""

    @required
    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> S:
        """A new search, with nothing evaluated. Outcomes will have the form of `example`."""

    @required
    def propose(self, draws: Draws, context: Context, search: S) -> Proposal:
        """The next candidates, within the bounds. The first are the initial population."""

    @required
    def update(
        self, draws: Draws, context: Context, search: S, proposal: Proposal, outcome: Outcome
    ) -> S:
        """The search after the outcomes of a proposal."""

    def check(self, space: Space, example: Outcome) -> None:
        """Optional: refuse a problem that the method cannot take."""

    def answer(self, search: S) -> Members | None:
        """Optional: the point to report, as the only row. None stands for the best ever evaluated.

        That is a poor answer if the objective is noisy or moves. A method that knows of a better
        one always gives it, with an outcome that was told for it.
        """
        return None

    @property
    def keeps_front(self) -> bool:
        """Optional: true if it selects by `outcome.objectives`, so that `pareto` may run it."""
        return False

    @in_its_precision
    def init(
        self,
        key: Key,
        space: PyTree,
        *,
        x0: PyTree = None,
        outcome: PyTree = None,
        max_evaluations: Scalar | None = None,
        max_generations: Scalar | None = None,
        trial: ArrayLike = 0,
    ) -> State:
        """The state before anything is evaluated.

        Args:
            key: An int or a JAX key.
            space: The variables, as for `minimize`.
            x0: An initial guess, or several.
            outcome: What the objective returns for some one point; only its form matters.
                Without it the constraints are kept as one summed violation, and `aux` is refused.
            max_evaluations, max_generations: For methods that plan by the budget. Stopping is
                left to your loop.
            trial: Gives the random numbers of that trial of `minimize` with the same key.
        """
        space = as_space(space)
        x0 = None if x0 is None else encoded(space, x0)
        example = Outcome(0.0, inequality=0.0) if outcome is None else as_outcome(outcome)
        check_constraints(example)
        example = example.replace(cost=jnp.asarray(example.cost))
        vector = example.cost.ndim == 1
        example = standardized(jax.tree.map(lambda a: jnp.asarray(a)[None], example), 1, vector)
        budget = as_budget(max_evaluations, max_generations)
        suited = self.suited(Outlook(space.dimension, budget))
        check_algorithm(suited, space, example)
        _check_fit(suited.sizes(space.dimension).rows, space.dimension)
        seed = seed_from(key, trial)
        state = first_state(suited, seed, space, budget, example, x0, summed=outcome is None)
        # Each leaf gets memory of its own, so that the state can be donated.
        return jax.tree.map(jnp.copy, state)

    def ask(self, state: State) -> tuple[PyTree, State]:
        """The next candidates, on the first axis, and the state to give to `tell`.

        Asking again without a `tell` gives the same candidates.
        """
        candidates, state = _asked(self, state)
        return state.space.in_arrays().as_given(candidates), state

    def tell(self, state: State, costs: PyTree) -> State:
        """The state after the candidates' costs, or an `Outcome` of arrays, have come in.

        It goes to float64 if the costs are NumPy's or Python's, and float32 would level them.
        """
        checks.instance("state", state, State, "the second thing that ask returns")
        if state.pending is None:
            raise ValueError("tell needs the state that ask returned; this one has no candidates.")
        check_constraints(as_outcome(costs))
        return _told(self, fit_for(state, state.pending.x, costs), costs)

    # The rest serves wrappers and populations that change in size.

    def suited(self, outlook: Outlook) -> "Algorithm":
        """The algorithm that runs in its place, if its shapes depend on the run."""
        return self

    @property
    def source(self) -> type[Draws]:
        """Where the random numbers come from."""
        return Draws

    @property
    def shrinks(self) -> bool:
        """Whether the number of members can change."""
        return False

    def all_within(self) -> list["Algorithm"]:
        """Itself, and those that it works through. Each gets its own checks."""
        return [self]

    def check_summable(self, outcome: Outcome) -> None:
        """Refuse to have these constraints as one summed violation, if it needs them one by one."""

    def is_valid(self) -> Bool:
        """Whether the numbers that could not be checked because they were traced are in range."""
        return True

    def recommended(self, search: S) -> tuple[Array, Bool] | None:
        """A point, and whether it rests on more evaluations than a last estimate could match."""
        return None

    def asynchronous(self) -> "Algorithm":
        """The form of it that `Buffer` runs: with as few candidates in an ask as it can do with."""
        check_shares_population("algorithm", self)
        return self

    def at_rest(self, before: S, after: S) -> S:
        """What a finished trial of a batch keeps, when a generation has run all the same.

        It may have arrays of `after` in which `context.running` has barred every change. The loop
        then need not copy those.
        """
        return before

    def reviews(self) -> "Reviews[S] | None":
        """Its rare steps, if the loop may take them between two blocks of generations."""
        return None

    def evaluations_ahead(self, search: S, dimension: int) -> Int:
        """How many points the next generation evaluates."""
        return self.sizes(dimension).evaluations

    def most_generations(self, dimension: int, evaluations: int) -> int:
        """A bound on how many generations, the first included, so many evaluations last."""
        return evaluations // self.sizes(dimension).evaluations

    def with_rows(self, search: S, rows: int, spare: S) -> S:
        """The search cut to `rows` rows, or filled up to them from the search `spare`."""

        def fitted(own: Array, other: Array) -> Array:
            return jnp.concatenate([own[:rows], other[len(own) : rows]])

        return search.with_members(jax.tree.map(fitted, search.members, spare.members))


@in_its_precision
def _asked(algorithm: Algorithm, state: State) -> tuple[PyTree, State]:
    proposal = proposed(algorithm.suited(state.outlook), state := on_device(state))
    return state.space.decode(proposal.x), state.replace(pending=proposal)


@in_its_precision
def _told(algorithm: Algorithm, state: State, costs: PyTree) -> State:
    proposal = cast(Proposal, (state := on_device(state)).pending)
    outcome = standardized(costs, len(proposal.x), state.best.outcome.objectives is not None)
    return told(algorithm.suited(state.outlook), state, proposal, outcome)


def check_shares_population(name: str, algorithm: Algorithm) -> None:
    if not algorithm.shares_population:
        raise TypeError(
            f"{name} must be something like DE() or PSO(), which keeps one plain population; got "
            f"{type(algorithm).__name__}."
        )


def _check_fit(rows: int, dimension: int) -> None:
    size = _COPIES * rows * dimension * precision.float_type().itemsize
    if size > (room := capacity(placement.device())):
        raise ValueError(
            f"{rows:,} members need at least {in_words(size)}, and the device has "
            f"{in_words(room)} free. Lower population_size."
        )


@in_its_precision
def step(algorithm: Algorithm, fun: UserFunction, state: State, args: tuple = ()) -> State:
    """One generation: ask, evaluate `fun(x, *args)`, tell. It is pure, and made for `lax.scan`."""
    checks.instance("algorithm", algorithm, Algorithm, "DE()")
    checks.instance("args", args, tuple, "(value,), a tuple")
    objective, state = as_objective(fun), on_device(state)
    algorithm = algorithm.suited(state.outlook.replace(shared_key=objective.shared_key))
    objective = objective.replace(vector=state.best.outcome.objectives is not None)
    if isinstance(objective, HostObjective):
        if checks.is_traced(state) or checks.is_under_jit():
            return one_generation(algorithm, objective, state, args)
        for _ in range(state.turns):  # in the caller's thread
            state = _turn(algorithm, objective, args, state)
        return state
    if not compat.is_x64() and (loss := precision.first_loss(named_args(args))):
        raise ValueError(
            f"float32 cannot hold {loss}. Subtract an offset, or use {compat.ENABLE_X64}."
        )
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
    if objective.shared_key:  # for all asks of the generation
        first = state.replace(asks=state.generation * state.turns)
        keys = draws_for(algorithm, first, Phase.EVALUATE).keys(1).repeat(len(state.live))
    else:
        keys = draws_for(algorithm, state, Phase.EVALUATE).keys(len(state.live))
    wanted = state.live if state.running is None else state.live & state.running
    points = objective.points(state.space, values)
    raw = objective.replace(raw=True)
    outcome, tally = raw.tallied(state.tally, points, keys, state.generation, args, wanted)
    outcome = outcome.replace(aux=None) if objective.summed else outcome
    if tally is not None:
        state = state.replace(nfev=state.nfev - spared_since(state.tally, tally), tally=tally)
    after = algorithm.tell(state, outcome)
    if state.samples is None or state.pending is None:
        return after
    return after.replace(samples=state.sampled(state.pending.x, keys, outcome, wanted))


def _with_args(fun: UserFunction, args: tuple, *first: PyTree) -> PyTree:
    return fun(*first, *args)
