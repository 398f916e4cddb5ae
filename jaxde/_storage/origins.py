"""Starting from an earlier state, if it fits: resuming it, or searching anew from its members."""

import re

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base import checks, outcome
from jaxde._base.pytree import Record, take, where
from jaxde._base.tally import CallTally
from jaxde._base.types import PyTree, T
from jaxde._core import State, Status, resolution
from jaxde._core.loop import Carry, Plan, status_of
from jaxde._host.calls import Calls
from jaxde._space import Space, layout
from jaxde._storage import identity, migrate, recheck, trees


class Seeds(Record):
    """The best point and members become the first population, and are evaluated again."""

    state: State

    def apply(self, plan: Plan, fresh: Carry) -> Carry:
        old, search = self.state.search, fresh.state.search
        ranked = take(old.members.x, old.fitness.order())
        best, living = self.state.best.x, old.alive.sum()
        is_member = ((ranked == best).all(axis=1) & (jnp.arange(len(ranked)) < living)).any()
        points = where(is_member, jnp.concatenate([ranked, best]), jnp.concatenate([best, ranked]))
        places = jnp.cumsum(search.alive) - 1
        seeds = take(points.astype(float), jnp.clip(places, 0, len(ranked)))
        is_seeded = search.alive & (places < living + ~is_member)
        x = where(is_seeded, fresh.state.box.clip(seeds), search.members.x)
        search = search.with_members(search.members.replace(x=x))
        gauge, known = fresh.state.gauge, self.state.gauge
        if gauge is not None and known is not None and known.shape == gauge.shape:
            gauge = known.astype(float)  # near the optimum, any equality would seem small
        state = fresh.state.replace(search=search, gauge=gauge)
        first_costs = resolution.blank_costs(state, len(fresh.first_costs))
        return fresh.replace(state=state, first_costs=first_costs)


class Resumption(Record):
    """The state continues as it is. Only a checkpoint has the rest of a `Carry`."""

    state: State
    status: jax.Array | None = None
    watch: PyTree = None
    log: PyTree = None
    first_costs: jax.Array | None = None
    tally: CallTally | None = None
    is_other: jax.Array | None = None  # under jit or vmap, whether it is from another objective

    def apply(self, plan: Plan, fresh: Carry) -> Carry:
        new = fresh.state
        state = self.state.replace(space=new.space, box=new.box, budget=new.budget)
        state = state.replace(samples=state.samples or new.samples)
        is_invalid = fresh.status == Status.INVALID
        if self.is_other is not None:  # nothing of it may pass for an answer
            is_invalid |= self.is_other
            search, best = where(is_invalid, (new.search, new.best), (state.search, state.best))
            state = state.replace(search=search, best=best)
        ruled, watch, log = jnp.int32(Status.RUNNING), fresh.watch, self.log
        if self.status is not None:
            by_rule = (self.status == Status.CONVERGED) | (self.status >= Status.RULE)
            ruled, watch = jnp.where(by_rule, self.status, ruled), self.watch
        elif plan.stop is not None:
            watch = plan.stop.start(state)
        if plan.history is not None and log is None:
            log = plan.history.complete(fresh.log, state, reached=0)
        tally = fresh.tally and (self.tally or fresh.tally)
        status = where(is_invalid, jnp.int32(Status.INVALID), status_of(plan, state, ruled, tally))
        first_costs = fresh.first_costs if self.first_costs is None else self.first_costs
        return Carry(state, status, watch, log, first_costs, tally)


Origin = Seeds | Resumption  # `apply` gives one trial, in place of the one that starts from nothing


def seeds(plan: Plan, state: State) -> Seeds:
    """`x0=state`, checked. The state of one trial serves for any number."""
    check_space("x0", state.space, layout.ungroup_variables(plan.space), bounds=False)
    if state.asks.shape:
        _check_trials("x0", plan, state)
    return Seeds(_off_devices(state.replace(space=None, pending=None)))


def resume(subject: str, plan: Plan, state: State, like: Carry) -> Resumption:
    """A state to resume, checked against the shapes of one new trial."""
    check_space(subject, state.space, layout.ungroup_variables(plan.space))
    _check_trials(subject, plan, state)
    state = match_state(subject, state, like.state, state.asks.shape)
    state = state.replace(samples=like.state.samples and state.samples)
    if not checks.is_traced((state, plan.budget)):
        spent = np.max(np.asarray(state.nfev)), np.max(np.asarray(state.asks)) // state.turns - 1
        for (unit, limit), used in zip(vars(plan.budget).items(), spent, strict=True):
            if limit is not None and used > limit:
                raise ValueError(
                    f"{subject} has used {used:,} {unit}, and the search may use {limit:,}. Raise "
                    f"max_{unit}, which counts from the start of the run."
                )
    return Resumption(_off_devices(state.replace(space=None, box=None, budget=None, pending=None)))


def resume_state(plan: Plan, state: State, like: Carry, calls: Calls | None) -> tuple[Plan, Origin]:
    """`state=`, checked."""
    origin = resume("state", plan, state, like)
    if isinstance(cause := recheck.find_change(plan, origin.state, calls), str):
        raise ValueError(
            f"state is from another objective: {cause}. To have its members evaluated again, pass "
            "it as x0= instead. If fun is only random, mark it as noisy in a new run."
        )
    if checks.is_traced((plan, cause)):
        is_other = jnp.full(state.asks.shape, False if cause is None else cause)
        origin = origin.replace(is_other=is_other)
    return with_room(plan, origin.state), origin


def with_room(plan: Plan, state: State) -> Plan:
    """The plan with a history long enough for a population that shrank for a smaller budget."""
    evaluations, limit = plan.budget.evaluations, plan.budget.generations
    if not (plan.history and plan.history.grows) or evaluations is None or plan.records_by_calls:
        return plan
    if plan.generations <= evaluations // plan.sizes.evaluations:
        return plan  # every generation costs the same
    if checks.is_traced(state):
        raise ValueError(
            "history cannot know its length for a traced state of a population that shrinks. "
            "Pass max_generations and no max_evaluations, or call minimize directly."
        )
    left = (evaluations - np.asarray(state.nfev)) // np.asarray(state.search.size)
    most = plan.generations + int(np.max(np.asarray(state.generation) + left))
    return plan.replace(generations=most if limit is None else min(most, limit))


def check_space(subject: str, saved: Space, space: Space, bounds: bool = True) -> None:
    """Refuse other variables and, if asked, other bounds. `saved` may be that of many trials."""

    def words(space: Space) -> identity.Words:
        names = trees.named_leaves(space.structure.unflatten(range(len(space.variables))), "space")
        found = {"the list of variables": ", ".join(names)}
        for name, variable in zip(names, space.variables, strict=True):
            found |= identity.describe(jax.tree.map(lambda _: None, variable), name)
        return found

    cause = identity.difference(words(saved.in_arrays()), words(space.in_arrays()))
    if cause is None and bounds and not checks.is_traced((saved, space)):
        old, new = (trees.named_leaves(one.variables, "variable") for one in (saved, space))
        cause = next((f"{n} differs" for n in new if not _is_same(old.get(n), new[n])), None)
    if cause is not None:
        raise ValueError(
            f"{subject} is from another space: {cause}. Pass the space that it was made with, or "
            "start a new run."
        )


def match_state(subject: str, state: State, like: State, trials: tuple[int, ...] = ()) -> State:
    """The state in the classes of `like`, which has the shapes of one trial, or of as many."""
    if state.turns != like.turns:
        cause = f"a generation has {state.turns} asks there and {like.turns} here"
        raise _refusal(subject, "algorithm", cause)
    for name, what in [("best", "objective or precision"), ("search", "algorithm")]:
        try:
            part = match_leaves(name, getattr(state, name), getattr(like, name), trials)
        except ValueError as error:
            raise _refusal(subject, what, str(error)) from None
        state = state.replace(**{name: part})
    return migrate.complete_state(state, like).replace(summed=like.summed)


def match_leaves(root: str, tree: object, like: T, trials: tuple[int, ...]) -> T:
    """The leaves of one tree in the structure of another, matched by name."""
    given, wanted = trees.named_leaves(tree, root), trees.named_leaves(like, root)
    absent = dict.fromkeys(wanted | given, "absent")
    there = {name: f"{a.dtype}{list(a.shape)}" for name, a in given.items()}
    here = {name: f"{a.dtype}{list(trials + a.shape)}" for name, a in wanted.items()}
    if (cause := identity.difference(absent | there, absent | here)) is not None:
        raise ValueError(cause)
    return jax.tree.unflatten(jax.tree.structure(like), [given[name] for name in wanted])


def check_search(subject: str, state: State, like: State) -> None:
    """Refuse a state whose search has other arrays, those for the constraints and `aux` aside."""

    def arrays(state: State) -> dict[str, str]:  # by name, without their places among memories
        leaves = trees.named_leaves(state.search, "search").items()
        found = {name: re.sub(r"memory\.\d+", "memory", f"{name}{a.shape}") for name, a in leaves}
        return found | {"turns": f"a generation of {state.turns} asks"}

    for one, other, place in (state, like, "there"), (like, state, "here"):
        has_rule = outcome.is_constrained(one.best.outcome)  # whose memory, if any, comes first
        aside = r"\.outcome\.(?!cost)|\.violation$" + r"|memory\.0" * has_rule
        for name, words in arrays(one).items():
            if not re.search(aside, name) and words not in arrays(other).values():
                raise _refusal(subject, "algorithm", f"{words} is only {place}")


def _check_trials(subject: str, plan: Plan, state: State) -> None:
    if state.asks.shape != (() if plan.trials is None else (plan.trials,)):
        count = " x ".join(map(str, state.asks.shape)) or None
        raise ValueError(
            f"{subject} is from a run with trials={count}; got trials={plan.trials}. Pass the same."
        )


def _refusal(subject: str, what: str, cause: str) -> ValueError:
    return ValueError(
        f"{subject} is from another {what}: {cause}. Pass the algorithm and objective that it was "
        "made with, or start from its members with x0=state."
    )


def _is_same(saved: PyTree, given: PyTree) -> bool:
    """A bound may have been rounded either way, and to either precision."""
    if saved is None or np.shape(saved)[np.ndim(saved) - np.ndim(given) :] != np.shape(given):
        return False
    is_single = any(np.asarray(a).dtype == np.float32 for a in (saved, given))
    return np.allclose(saved, given, rtol=np.finfo(np.float32).eps * is_single, atol=0)


def _off_devices(state: State) -> State:
    return state if checks.is_traced(state) else jax.device_get(state)
