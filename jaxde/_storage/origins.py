"""Starting from an earlier run: resuming its state, or searching anew from its members."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.pytree import Record, required, take, where
from jaxde._base.tally import CallTally
from jaxde._base.types import PyTree
from jaxde._core import State, Status
from jaxde._core.loop import Carry, Plan, status_of
from jaxde._core.resolution import blank_costs
from jaxde._host.calls import Calls
from jaxde._space.grouping import ungroup_variables
from jaxde._storage.identity import check_space, match_state, other_costs


class Origin(Record):
    """What a run takes over from the state of an earlier one."""

    state: State

    @required
    def apply(self, plan: Plan, fresh: Carry) -> Carry:
        """One trial, in place of the one that would start from nothing."""


class Seeds(Origin):
    """The best point and members become the first population, and are evaluated again."""

    def apply(self, plan: Plan, fresh: Carry) -> Carry:
        old, search = self.state.search, fresh.state.search
        ranked = take(old.members.x, old.fitness.order())
        best, living = self.state.best.x, old.alive.sum()
        is_member = ((ranked == best).all(axis=1) & (jnp.arange(len(ranked)) < living)).any()
        points = jnp.where(
            is_member, jnp.concatenate([ranked, best]), jnp.concatenate([best, ranked])
        )
        places = jnp.cumsum(search.alive) - 1
        seeds = take(points.astype(float), jnp.clip(places, 0, len(ranked)))
        is_seeded = search.alive & (places < living + ~is_member)
        x = where(is_seeded, fresh.state.box.clip(seeds), search.members.x)
        search = search.with_members(search.members.replace(x=x))
        gauge, known = fresh.state.gauge, self.state.gauge
        if gauge is not None and known is not None and known.shape == gauge.shape:
            gauge = known.astype(float)  # near the optimum, any equality would seem small
        state = fresh.state.replace(search=search, gauge=gauge)
        return fresh.replace(state=state, first_costs=blank_costs(state, len(fresh.first_costs)))


class Resumption(Origin):
    """The state continues as it is. Only a checkpoint has the rest; otherwise that is made anew.

    Attributes:
        status, watch: The stopping rule's last verdict and its memory.
        is_other: Under a transformation, whether the state is from another objective.
    """

    status: Array | None = None
    watch: PyTree = None
    log: PyTree = None
    first_costs: Array | None = None
    tally: CallTally | None = None
    is_other: Array | None = None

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


def seeds(plan: Plan, state: State) -> Seeds:
    """`x0=state`, checked. The state of one trial serves for any number."""
    check_space("x0", state.space, ungroup_variables(plan.space), bounds=False)
    if state.asks.shape:
        _check_trials("x0", plan, state)
    return Seeds(_anywhere(state.replace(space=None, pending=None)))


def resumption(subject: str, plan: Plan, state: State, like: Carry) -> Resumption:
    """A state to resume, checked against the shapes of one new trial."""
    check_space(subject, state.space, ungroup_variables(plan.space))
    _check_trials(subject, plan, state)
    state = match_state(subject, state, like.state, state.asks.shape)
    state = state.replace(samples=like.state.samples and state.samples)
    if not checks.is_traced((state, plan.budget)):
        spent = np.max(np.asarray(state.nfev)), np.max(np.asarray(state.asks)) // state.turns - 1
        limits = plan.budget.evaluations, plan.budget.generations
        for unit, used, limit in zip(("evaluations", "generations"), spent, limits, strict=True):
            if limit is not None and used > limit:
                raise ValueError(
                    f"{subject} has used {used:,} {unit}, and the search may use {limit:,}. Raise "
                    f"max_{unit}, which counts from the start of the run."
                )
    return Resumption(_anywhere(state.replace(space=None, box=None, budget=None, pending=None)))


def resume_state(
    plan: Plan, state: State, like: Carry, calls: Calls | None
) -> tuple[Plan, Resumption]:
    """`state=`, checked."""
    origin = resumption("state", plan, state, like)
    cause = other_costs(plan, origin.state, calls)
    if isinstance(cause, str):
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
    if plan.history is None or plan.budget.evaluations is None:
        return plan
    if (
        plan.records_by_calls
        or plan.generations <= plan.budget.evaluations // plan.sizes.evaluations
    ):
        return plan  # every generation costs the same
    if checks.is_traced(state):
        raise ValueError(
            "history cannot know its length for a traced state of a population that shrinks. "
            "Pass max_generations and no max_evaluations, or call minimize directly."
        )
    left = plan.budget.evaluations - np.asarray(state.nfev)
    more = int(np.max(np.asarray(state.generation) + left // np.asarray(state.search.size)))
    most = plan.generations + more
    limit = plan.budget.generations
    return plan.replace(generations=most if limit is None else min(most, limit))


def _check_trials(subject: str, plan: Plan, state: State) -> None:
    if state.asks.shape != (() if plan.trials is None else (plan.trials,)):
        count = " x ".join(map(str, state.asks.shape)) or None
        raise ValueError(
            f"{subject} is from a run with trials={count}; got trials={plan.trials}. Pass the same."
        )


def _anywhere(state: State) -> State:
    """Free of the devices that it was on."""
    return state if checks.is_traced(state) else jax.device_get(state)
