"""The contract of an algorithm, its audit, and `init`, `ask` and `tell`, once for all."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import keystr
from jax.typing import ArrayLike

from jaxde._base import checks, placement, precision
from jaxde._base.draws import Draws, seed_from
from jaxde._base.outcome import (
    Outcome,
    as_outcome,
    check_constraints,
    in_units,
    standardize,
    with_summed_violation,
    worst_outcomes,
)
from jaxde._base.placement import capacity, format_bytes
from jaxde._base.pytree import Replaceable, Settings, index_leaves, required, take, where
from jaxde._base.tally import CallTally
from jaxde._base.types import Bool, Int, Key, PyTree, Scalar, T
from jaxde._core.contenders import spans_of
from jaxde._core.resolution import on_device, widen_for_costs
from jaxde._core.search import (
    Budget,
    Context,
    Members,
    Outlook,
    Population,
    Proposal,
    Report,
    Search,
    as_budget,
    best_of,
)
from jaxde._core.state import State, in_its_precision
from jaxde._core.units import blank_gauge, measure
from jaxde._objective.program import LRUCache
from jaxde._space import Box, Space, as_space
from jaxde._space.points import encode_points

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
        x0 = None if x0 is None else encode_points(space, x0)
        example = Outcome(0.0, inequality=0.0) if outcome is None else as_outcome(outcome)
        check_constraints(example)
        example = example.replace(cost=jnp.asarray(example.cost))
        vector = example.cost.ndim == 1
        example = standardize(jax.tree.map(lambda a: jnp.asarray(a)[None], example), 1, vector)
        budget = as_budget(max_evaluations, max_generations)
        suited = self.specialize(Outlook(space.dimension, budget))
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
        candidates, state = _ask(self, self.adopt(state))
        return state.space.in_arrays().as_given(candidates), state

    def tell(self, state: State, costs: PyTree) -> State:
        """The state after the candidates' costs, or an `Outcome` of arrays, have come in.

        It goes to float64 if the costs are NumPy's or Python's, and float32 would level them.
        """
        checks.instance("state", state, State, "the second thing that ask returns")
        if state.pending is None:
            raise ValueError("tell needs the state that ask returned; this one has no candidates.")
        check_constraints(as_outcome(costs))
        return _tell(self, widen_for_costs(self.adopt(state), state.pending.x, costs), costs)

    # The rest serves wrappers and populations that change in size.

    def specialize(self, outlook: Outlook) -> "Algorithm":
        """The algorithm that runs in its place, if its shapes depend on the run."""
        return self

    def adopt(self, state: State) -> State:
        """The state in today's form, if an earlier release has stored it in another."""
        return state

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

    def recommend(self, search: S) -> tuple[Array, Bool] | None:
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

        def fit(own: Array, other: Array) -> Array:
            return jnp.concatenate([own[:rows], other[len(own) : rows]])

        return search.with_members(jax.tree.map(fit, search.members, spare.members))


@in_its_precision
def _ask(algorithm: Algorithm, state: State) -> tuple[PyTree, State]:
    proposal = make_proposal(algorithm.specialize(state.outlook), state := on_device(state))
    return state.space.decode(proposal.x), state.replace(pending=proposal)


@in_its_precision
def _tell(algorithm: Algorithm, state: State, costs: PyTree) -> State:
    proposal = cast(Proposal, (state := on_device(state)).pending)
    outcome = standardize(costs, len(proposal.x), state.best.outcome.objectives is not None)
    return apply_outcomes(algorithm.specialize(state.outlook), state, proposal, outcome)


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
            f"{rows:,} members need at least {format_bytes(size)}, and the device has "
            f"{format_bytes(room)} free. Lower population_size."
        )


class Stream(enum.IntEnum):
    """Each has draws of its own."""

    ASK, EVALUATE, TELL, START = range(4)


def draws_for(algorithm: Algorithm, state: State, phase: Stream) -> Draws:
    return algorithm.source(state.seed).fold(state.asks).branch(phase.value)


def first_state(
    algorithm: Algorithm,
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
    best = worst_member(box, example)
    state = State(space, box, budget, seed, asks=zero, nfev=zero, search=Search(), best=best)
    state = state.replace(turns=turns, summed=summed, guesses=guesses)
    state = state.replace(njev=zero, gauge=gauge, spans=spans_of(best))
    draws, first = draws_for(algorithm, state, Stream.START), index_leaves(x0, 0) if guesses else x0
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


def _unwrap_periodic(box: Box, search: Search) -> Search:
    """With each periodic coordinate on the turn that is nearest to the best member's.

    So every method takes differences the short way round, and none has to know of it.
    """
    members = search.members
    x = jnp.where(search.is_evaluated, box.nearest(members.x, search.best.x), members.x)
    return search.with_members(members.replace(x=x))


def worst_member(box: Box, example: Outcome) -> Members:
    """One row that any evaluated point beats."""
    return Members(box.start_low[None], worst_outcomes(example, 1))


def make_proposal(algorithm: Algorithm, state: State) -> Proposal:
    return algorithm.propose(draws_for(algorithm, state, Stream.ASK), state.context, state.search)


def apply_outcomes(
    algorithm: Algorithm, state: State, proposal: Proposal, outcome: Outcome
) -> State:
    for one in algorithm.all_within() if state.summed else ():
        one.check_summable(outcome)
    count: Int = len(proposal.x)
    if proposal.live is not None:
        outcome = where(proposal.live, outcome, worst_outcomes(outcome, len(proposal.x)))
        count = proposal.live.sum(dtype=jnp.int32)
    state = measure(state, proposal.x, outcome)
    outcome = conform_outcome(state, outcome)
    state = state.replace(nfev=state.nfev + count, pending=None)
    for taken in proposal.gradients:
        state = state.with_gradients(taken)
    draws = draws_for(algorithm, state, Stream.TELL)
    search = algorithm.update(draws, state.context, state.search, proposal, outcome)
    if state.box.period is not None:
        search = _unwrap_periodic(state.box, search)
    if state.spans is not None:
        is_first = state.generation == 0
        state = state.replace(spans=where(is_first, spans_of(search.members), state.spans))
    best = algorithm.answer(search)
    if best is None:
        calls = Members(proposal.x, outcome)
        best = best_of(state.best, calls, state.asks == 0)
        if state.contenders is not None:
            kept = state.contenders.include(calls, state.search.members, state.running)
            state = state.replace(contenders=kept)
    return state.replace(asks=state.asks + 1, search=search, best=best)


def apply_review(reviews: Reviews, state: State, due: Array, tally: CallTally | None) -> State:
    """After the `tell` of `reviews.between`, with the draws and the context that this had."""
    earlier = state.replace(asks=state.asks - 1, running=due, tally=tally)
    draws = draws_for(reviews.between, earlier, Stream.TELL).branch(0)
    return state.replace(search=reviews.review(draws, earlier.context, state.search))


def conform_outcome(state: State, outcome: Outcome) -> Outcome:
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


_AUDITS: LRUCache[PyTree] = LRUCache(32)


def check_algorithm(algorithm: Algorithm, space: Space, example: Outcome) -> None:
    """Refuse a problem that an algorithm cannot take, and a user's that breaks the contract."""
    for one in algorithm.all_within():
        one.check(space, example)
        if not type(one).begin.__module__.startswith("jaxde."):
            audit_once(_check_contract, one, space, example)


def audit_once(audit: Callable[..., T], algorithm: Algorithm, space: Space, example: Outcome) -> T:
    """`audit(algorithm, space, example)`, made once for all calls that differ only in numbers."""
    shapes = tuple(a.shape[1:] for a in jax.tree.leaves(example))
    key = audit, jax.tree.structure((algorithm, space, example)), shapes
    return _AUDITS.get(key, lambda: audit(algorithm, space, example))


def any_state(algorithm: Algorithm, space: Space, example: Outcome) -> State:
    return first_state(algorithm, jnp.zeros(2, jnp.uint32), space, Budget(1000, 10), example, None)


def idle_settings(
    make: Callable[..., Algorithm], settings: dict[str, PyTree], space: Space
) -> list[str]:
    """Those that the search of `make(**settings)` ignores, with constraints or without."""

    def is_report(node: object) -> bool:
        return isinstance(node, Report)

    def generation(example: Outcome, settings: dict[str, PyTree]) -> PyTree:
        algorithm = make(**settings)
        proposal = make_proposal(algorithm, state := any_state(algorithm, space, example))
        after = apply_outcomes(algorithm, state, proposal, worst_outcomes(example, len(proposal.x)))
        return proposal.x, [a for a in jax.tree.leaves(after, is_report) if not is_report(a)]

    single, idle = jnp.zeros(1), sorted(settings)
    for example in Outcome(single), Outcome(single, single[None], single[None]):
        try:
            used = _find_used(functools.partial(generation, example), settings) if idle else {}
        except Exception:  # the algorithm is for another form of outcome
            return []
        idle = [name for name in idle if not used[name]]
    return idle


def _find_used(function: Callable[[T], PyTree], argument: T) -> T:
    """For each leaf of the argument, whether the result depends on it."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    _, flags = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return jax.tree.unflatten(jax.tree.structure(argument), flags)


def _check_contract(algorithm: Algorithm, space: Space, example: Outcome) -> None:
    name, sizes = type(algorithm).__name__, algorithm.sizes(space.dimension)

    def generation(state: State) -> Array:
        search, shape = state.search, (sizes.rows, space.dimension)
        checks.matrix(f"the members from {name}.begin", search.members.x, shape)
        proposal = make_proposal(algorithm, state)
        checks.instance(f"what {name}.propose returns", proposal, Proposal, "search.proposal(...)")
        draws, outcome = Draws(state.seed), worst_outcomes(example, sizes.width)
        after = algorithm.update(draws, state.context, search, proposal, outcome)
        if not isinstance(after, Search) or after.made is search.made:
            raise TypeError(f"{name}.update must return search.updated(...), to be counted.")
        if (old := _forms(search)) != (new := _forms(after)):
            change = f"{sorted(old - new)} became {sorted(new - old)}"
            raise TypeError(f"{name}.update must keep the shapes and dtypes from begin; {change}.")
        return proposal.x

    used = _find_used(generation, jax.eval_shape(lambda: any_state(algorithm, space, example)))
    if isinstance(used.search, Population) and not (used.box.low and used.search.members.x):
        checks.warn(
            f"{name}.propose ignores the bounds, or the initial population with its x0. Return "
            "search.proposal(context, x), which sees to both."
        )


def _forms(search: Search) -> set[str]:
    named = jax.tree.leaves_with_path(search)
    return {f"search{keystr(path)}: {jnp.result_type(a)}{list(jnp.shape(a))}" for path, a in named}
