"""Whether stored outcomes are this objective's, found by evaluating some of their points again."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._algorithms.niching import OptimaArchive
from jaxde._base import checks
from jaxde._base.outcome import side_by_side
from jaxde._base.pytree import Static, concatenate, index_leaves, take, where
from jaxde._base.types import PyTree
from jaxde._core import Draws, Members, Outcome, State, fronts, loop, units
from jaxde._host import executors, stepwise
from jaxde._host.calls import Answers, Calls, OtherForm
from jaxde._host.objective import stand_in_for
from jaxde._objective import program, traced
from jaxde._objective.wrappers import Objective
from jaxde._space import Space

_POINTS, _POINTS_ON_HOST = 16, 3
_ROUNDS, _ROUNDS_IN_PYTHON = 32, 12  # evaluations of each, after which the outcomes are given up
_NEAR, _FAR = 2, 1000  # ranges of those by which half the points may be off, and any one
_SHIFT, _LEVELS = 1e-4, 5  # the longest step in widths of the box, and the steps up to it


def is_pure(objective: Objective) -> bool:
    """Whether its trace holds all that it does."""
    return isinstance(objective, traced.Traced) and not objective.program.calls_back


def find_change(
    plan: loop.Plan, state: State, calls: Calls | None, early: PyTree = None, only: PyTree = None
) -> PyTree:
    """A stored outcome that the objective does not give, in words; traced, whether there is one.

    A checkpoint's `early` samples stand in for the members. `only` picks some trials' best points.
    """
    objective = plan.objective_for_checks()
    if objective.dynamic and state.samples is None:  # no cost says when it held
        return None
    chosen = program.call_jitted(_choose, objective, state.replace(space=None), early, only)
    inputs = plan.space, plan.args, chosen
    if calls is None:
        verdict = program.call_jitted(_evaluate_again, objective, *inputs)
    else:
        # By the run's workers, but past its cache and its log. Its clock begins with the search.
        cutoff = calls.cutoff if calls.cutoff.is_for_each_ask else executors.Cutoff()
        aside = dataclasses.replace(calls, answers=Answers(False), log=None, cutoff=cutoff)
        aside.is_guess, aside.is_cut, aside.evaluated = calls.team is None, False, None
        try:
            with stand_in_for(aside) as stand_in:
                verdict = _ON_HOST(objective.replace(ticket=stand_in.ticket), *inputs)
        except OtherForm:
            if not calls.is_guess:
                return f"fun now returns {aside.learned}"
            calls.learned = aside.learned
            raise
        if aside.is_cut:
            return None
    if checks.is_traced(verdict):
        return verdict[0]
    is_other, column, old, new = jax.device_get(verdict)
    what = "one of whose outputs" if column else "whose cost"
    return f"a point {what} was {old!s} now has {new!s}" if is_other else None


def check_answer(
    plan: loop.Plan, earlier: State | None, state: State, calls: Calls | None, kept: list[float]
) -> None:
    """Refuse an answer that has come from the `earlier` state or the `kept` costs, and is stale."""
    if (earlier is None and not kept) or plan.objective.noisy or plan.objective.dynamic:
        return
    earlier, state = jax.device_get((earlier, state))
    if not is_pure(plan.objective):  # calls are spared: first just the best points that may be old
        members = [one.cost.ravel() for one in earlier.search.memories(Members)] if earlier else []
        is_old = np.isin(state.fun, np.concatenate([kept, *members], dtype=state.fun.dtype))
        if earlier is not None:  # its own were checked at the start
            is_old &= (state.best.x != earlier.best.x).any(axis=(-2, -1))
        if not is_old.any() or not find_change(plan, state, calls, only=is_old):
            return
    if cause := find_change(plan, state, calls):
        raise ValueError(
            f"the answer has a stored outcome from another objective: {cause}. To have the members "
            "evaluated again, pass this error's result.state as x0=, with a new checkpoint if any."
        )


class _Rounds(NamedTuple):
    """The evaluations so far, with a row for each point. One that has failed is infinite."""

    done: Array
    levels: Array  # of the steps; 0 is none
    latest: Array
    low: Array
    high: Array
    noise: Array  # the most that two at one place have differed


def _evaluate_again(objective: Objective, space: Space, args: tuple, chosen: tuple) -> tuple:
    """Whether the stored outputs are another objective's; the worst one's column, and its values.

    While the points are off, they are evaluated over and over: twice at each place, which shows
    noise, and at the shortest steps from them that change anything, which shows rounding.
    """
    points, stored, spread, reach, seed = chosen
    x, box, eps, is_known = points.x, space.box(), jnp.finfo(stored.dtype).eps, ~jnp.isnan(stored)
    wanted, generation = is_known[:, 0], jnp.max(points.traits.get("generation", jnp.int32(0)))
    args = tuple(arg.value if isinstance(arg, Static) else arg for arg in args)

    def misses(now: _Rounds) -> Array:  # in ranges of the fresh outputs
        noise = jnp.nan_to_num(now.noise, posinf=0).max(axis=0)[None]  # one may show that of all
        luck = jnp.clip(spread[None], noise, noise * reach)
        gap = jnp.maximum(now.low - stored, stored - now.high) - eps**0.7 * jnp.abs(stored)
        return jnp.where(is_known & (gap > 0), gap / jnp.maximum(now.high - now.low, luck), 0)

    def is_off(misses: Array) -> Array:
        return (misses > _FAR).any() | (2 * (misses > _NEAR).any(1).sum() > wanted.sum())

    def repeat(now: _Rounds) -> _Rounds:
        draws, is_second = Draws(seed), now.done % 2 == 1
        steps = _SHIFT * 64.0 ** (now.levels - _LEVELS)[:, None] * box.width[None]
        steps = (now.levels > 0)[:, None] * (steps + 16 * eps * jnp.abs(x))
        near = box.clip(x + steps * draws.fold(now.done // 2).uniform(x.shape, -1, 1))
        keys = draws.fold(now.done).keys(len(x))
        if points.traits:  # but a batch may have drawn all its noise from one of its keys
            is_kept = now.done == 0 if objective.batched else True
            words = jnp.where(is_kept, points.traits["key"], jax.random.key_data(keys))
            keys = jax.random.wrap_key_data(words, impl=jax.random.key_impl(keys))
        found = _outputs(objective, objective.at(space, near, keys, generation, args, wanted))
        low, high = jnp.fmin(now.low, found), jnp.fmax(now.high, found)
        found = jnp.where(jnp.isnan(found), jnp.inf, found)
        noise = jnp.fmax(now.noise, jnp.where(is_second, jnp.abs(found - now.latest), 0))
        now = _Rounds(now.done + 1, now.levels, found, low, high, noise)
        is_level = jnp.isinf(misses(now)).any(axis=1) & is_second
        is_level &= jnp.isfinite(low[:, 0]) | is_pure(objective)  # a call may fail by chance
        return now._replace(levels=jnp.minimum(now.levels + is_level, _LEVELS))

    most = _ROUNDS if is_pure(objective) else _ROUNDS_IN_PYTHON
    zeros, unseen = jnp.zeros_like(stored), jnp.full_like(stored, jnp.inf)
    first = _Rounds(jnp.int32(0), jnp.zeros(len(x), jnp.int32), zeros, unseen, -unseen, zeros)
    last = jax.lax.while_loop(lambda now: is_off(misses(now)) & (now.done < most), repeat, first)
    # Where calls fail by chance, a point that always has is no evidence.
    found = jnp.where(jnp.isinf(last.noise).any() & jnp.isinf(last.low), 0, misses(last))
    row, column = jnp.unravel_index(jnp.argmax(found > _NEAR), stored.shape)
    return is_off(found), column, stored[row, column], last.low[row, column]


_ON_HOST = stepwise.Stepwise(_evaluate_again)


def _choose(objective: Objective, state: State, early: PyTree, only: PyTree) -> tuple:
    """Each trial's answer and a few other points; their outputs, or NaN; and their luck."""

    def of_trial(state: State) -> tuple[Members, Members]:
        if state.samples is not None:
            return index_leaves(state.samples, slice(0)), state.samples
        rows = [(state := units.as_told(state)).best]
        if is_pure(objective):  # in Python, a call for each row would be too many
            rows += [archive.members for archive in state.search.memories(OptimaArchive)]
            if objective.vector:
                rows.append(fronts.front_of(state.search, state.spans, state.contenders)[0])
        *rows, members = (one.replace(traits={}) for one in (*rows, state.padded))
        return concatenate(*rows), members

    axes, parts = state.asks.ndim + 1, state.per_trial(of_trial)
    answers, others = jax.tree.map(lambda a: jax.lax.collapse(a, 0, axes), parts)
    points, first = concatenate(answers, others), len(answers.x)
    outputs = _outputs(objective, points.outcome)
    if objective.dynamic:  # one ask has one generation
        generations = jnp.where(jnp.isnan(outputs[:, 0]), -1, points.traits["generation"])
        outputs = jnp.where((generations == generations.max())[:, None], outputs, jnp.nan)
    spread = jnp.nan_to_num(jnp.nanmax(outputs, axis=0) - jnp.nanmin(outputs, axis=0))
    # A best point has the luckiest of all draws, and a member that of its share. With heavy tails,
    # n times the draws reach n times as far; but then the members are spread as far too.
    draws = state.nfev.max()
    share = draws / (state.search.size.max() * _ROUNDS_IN_PYTHON)
    if early and len(early["x"]) and state.samples is None:
        share = jnp.zeros(())  # no selection has passed over the first population
        blank = jnp.full((len(early["x"]), outputs.shape[1]), jnp.nan, outputs.dtype)
        outputs = concatenate(outputs[:first], blank.at[:, 0].set(early["values"][:, 0]))
        points = points.replace(x=concatenate(answers.x, early["x"]))

    wanted = max((_POINTS if isinstance(objective, traced.Traced) else _POINTS_ON_HOST) - first, 1)
    is_sound = ~jnp.isnan(outputs[first:, 0])
    count = jnp.clip(is_sound.sum(), 1, wanted)
    ranks = (jnp.minimum(jnp.arange(wanted) + 1, count) * is_sound.sum() // count - 1).clip(0)
    rows = jnp.concatenate([jnp.arange(first), first + jnp.argsort(~is_sound)[ranks]])
    points, outputs = take((points.replace(outcome=None), outputs), rows)
    places = jnp.arange(len(rows))
    is_used = places < first + count if only is None else jnp.pad(only.ravel(), (0, wanted))
    reach = 1 + jnp.where(places < first, draws, share)[:, None]
    return points, where(is_used, outputs, jnp.nan), spread, reach, state.seed.reshape(-1, 2)[0]


def _outputs(objective: Objective, outcome: Outcome) -> Array:
    """A row for each point, with the cost first. What is not finite, or has no cost, is NaN."""
    parts = [outcome.cost, outcome.objectives, outcome.inequality, outcome.equality]
    # Python may put anything in `aux`, even times; and samples have none.
    if is_pure(objective) and not (objective.noisy or objective.dynamic):
        parts += [a for a in jax.tree.leaves(outcome.aux) if a.dtype == outcome.cost.dtype]
    outputs = jnp.asarray(side_by_side(jax.tree.leaves(parts), jnp))
    return jnp.where(jnp.isfinite(outputs) & jnp.isfinite(outputs[:, :1]), outputs, jnp.nan)
