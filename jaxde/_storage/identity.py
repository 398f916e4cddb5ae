"""Whether earlier work belongs to this run: by its form, its trace, and points evaluated again."""

import dataclasses
import hashlib
import os
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks, devices, placement
from jaxde._base.outcome import Outcome, is_constrained, side_by_side
from jaxde._base.precision import Mode
from jaxde._base.pytree import Static, concatenate, take
from jaxde._base.types import PyTree, T
from jaxde._core import Draws, Members, State
from jaxde._core.contenders import Contenders, spans_of
from jaxde._core.loop import Plan
from jaxde._core.units import as_told
from jaxde._host.calls import Answers, Calls, OtherForm
from jaxde._host.executors import Cutoff
from jaxde._host.objective import open_calls
from jaxde._host.stepwise import Stepwise
from jaxde._objective.program import call_jitted
from jaxde._objective.reach import digest
from jaxde._objective.traced import Traced, named_args, trace_objective
from jaxde._objective.wrappers import Objective
from jaxde._space import Space
from jaxde._storage.migrate import stored_name
from jaxde._storage.trees import is_key, named_leaves
from jaxde.operators.parameters import is_schedule

_REMEDY = (
    "Pass the algorithm and objective that it was made with, or start from its members with "
    "x0=state."
)
_PLACE = re.compile(r"(?<=memory\.)\d+")  # in a tuple of memories
_SCHEDULED = ".F", ".CR", ".K", ".w", ".c1", ".c2"
_GENERATIONS = 0, 1, 3, 10, 30, 100, 300, 1_000, 10_000, 100_000


def describe(node: object, name: str) -> dict[str, str]:
    """Settings in words that mean the same in another process: names, numbers and digests."""
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        own = stored_name(node)
        parts = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    elif isinstance(node, tuple | list):
        own, parts = f"a tuple of {len(node)}", {str(i): item for i, item in enumerate(node)}
    elif name.endswith(_SCHEDULED) and callable(node) and is_schedule(node):
        values = ", ".join(f"{float(np.mean(node(jnp.int32(k)))):.4g}" for k in _GENERATIONS)
        return {name: _in_words(node), f"{name} in generations {_GENERATIONS}": values}
    else:
        return {name: _in_words(node)}
    words = {name: own}
    for part, value in parts.items():
        words |= describe(value, f"{name}.{part}")
    return words


def difference(there: dict[str, str], here: dict[str, str]) -> str | None:
    """The first of two descriptions. What only one has, such as a new setting, does not count."""
    for name, words in here.items():
        if there.get(name, words) != words:
            return f"{name} is {there[name]} there and {words} here"
    return None


def check_space(subject: str, saved: Space, space: Space, bounds: bool = True) -> None:
    """Refuse other variables and, if asked, other bounds. `saved` may be that of many trials."""

    def words(space: Space) -> dict[str, str]:
        places = space.structure.unflatten(range(len(space.variables)))
        names = list(named_leaves(places, "space"))
        found = {"the list of variables": ", ".join(names)}
        for name, variable in zip(names, space.variables, strict=True):
            found |= describe(jax.tree.map(lambda _: None, variable), name)
        return found

    cause = difference(words(saved.in_arrays()), words(space.in_arrays()))
    if cause is None and bounds and not checks.is_traced((saved, space)):
        old, new = (named_leaves(one.variables, "variable") for one in (saved, space))
        cause = next((f"{n} differs" for n in new if not _is_same(old.get(n), new[n])), None)
    if cause is not None:
        raise ValueError(
            f"{subject} is from another space: {cause}. Pass the space that it was made with, or "
            "start a new run."
        )


def match_state(subject: str, state: State, like: State, trials: tuple[int, ...] = ()) -> State:
    """The state in the classes of `like`, which has the shapes of one trial, or of as many."""
    _check_turns(subject, state, like)
    parts = {}
    for name, what in [("best", "objective or precision"), ("search", "algorithm")]:
        try:
            parts[name] = match_leaves(name, getattr(state, name), getattr(like, name), trials)
        except ValueError as error:
            raise ValueError(f"{subject} is from another {what}: {error}. {_REMEDY}") from None
    if state.njev is None:  # an earlier release did not count them
        parts["njev"] = state.nfev * 0
    if state.spans is None and like.spans is not None:
        parts["spans"] = state.per_trial(lambda one: spans_of(one.search.members))
    if state.contenders is None and like.contenders is not None:
        parts["contenders"] = state.per_trial(lambda one: Contenders.empty(one.search.members))
    return state.replace(summed=like.summed, **parts)


def check_search(subject: str, state: State, like: State) -> None:
    """Refuse a state whose search has other arrays, those for the constraints and `aux` aside."""
    _check_turns(subject, state, like)
    there, here = _shapes_by_owner(state), _shapes_by_owner(like)
    for owner in here | there:
        old, new = there.get(owner, {}), here.get(owner, {})
        cause = _any_difference(_unconstrained(old, state), _unconstrained(new, like))
        if old != new and cause is not None:
            raise ValueError(f"{subject} is from another algorithm: {cause}. {_REMEDY}")


def match_leaves(root: str, tree: object, like: T, trials: tuple[int, ...]) -> T:
    """The leaves of one tree in the structure of another, matched by name."""
    given, wanted = named_leaves(tree, root), named_leaves(like, root)
    there = {name: f"{a.dtype}{list(a.shape)}" for name, a in given.items()}
    here = {name: f"{a.dtype}{list(trials + a.shape)}" for name, a in wanted.items()}
    if (cause := _any_difference(there, here)) is not None:
        raise ValueError(cause)
    return jax.tree.unflatten(jax.tree.structure(like), [given[name] for name in wanted])


def _shapes_by_owner(state: State) -> dict[str, dict[str, str]]:
    """Those of the search, with the arrays of each tuple of memories together."""
    found: dict[str, dict[str, str]] = {}
    for name, leaf in named_leaves(state.search, "search").items():
        if not re.search(r"\.outcome\.(?!cost)|\.violation$", name):
            found.setdefault(_PLACE.split(name)[0], {})[name] = str(list(leaf.shape))
    return found


def _unconstrained(shapes: dict[str, str], state: State) -> dict[str, str]:
    """A tuple of memories may begin with one that only constraints call for. This leaves it out."""
    if not is_constrained(state.best.outcome):
        return shapes
    moved = {_PLACE.sub(lambda n: str(int(n[0]) - 1), name, 1): s for name, s in shapes.items()}
    return {name: shape for name, shape in moved.items() if "memory.-1" not in name}


def _any_difference(there: dict[str, str], here: dict[str, str]) -> str | None:
    absent = dict.fromkeys(here | there, "absent")
    return difference(absent | there, absent | here)


def _check_turns(subject: str, state: State, like: State) -> None:
    if state.turns != like.turns:
        raise ValueError(
            f"{subject} is from another algorithm: a generation has {state.turns} asks there and "
            f"{like.turns} here. {_REMEDY}"
        )


def _is_same(saved: ArrayLike | None, given: ArrayLike) -> bool:
    if saved is None or np.shape(saved)[np.ndim(saved) - np.ndim(given) :] != np.shape(given):
        return False
    saved, given = np.asarray(saved), np.asarray(given)
    # A bound may have been rounded either way, and to either precision.
    floats = [a.dtype for a in (saved, given) if a.dtype.kind == "f"]
    is_single = np.dtype(np.float32) in floats
    return bool(np.all(np.isclose(saved, given, rtol=np.finfo(np.float32).eps * is_single, atol=0)))


def _in_words(value: PyTree) -> str:
    if value is None or isinstance(value, bool | str):
        return repr(value)
    if is_key(value):
        return str(np.asarray(jax.random.key_data(value)).tolist())
    if not isinstance(value, int | float | complex | np.generic | np.ndarray | jax.Array):
        return stored_name(value)
    is_remote = isinstance(value, jax.Array) and not value.is_fully_addressable
    array = np.asarray(np.shape(value) if is_remote else value)
    if array.dtype == object:  # its bytes are addresses
        return "an array of objects" if array.ndim else str(value)
    if jnp.issubdtype(array.dtype, jnp.floating):
        with np.errstate(over="ignore"):
            array = array.astype(np.float32)  # the same whether x64 is on or off
    elif array.dtype.kind in "iu":
        array = array.astype(np.int64)
    if array.ndim == 0:
        return str(array).removesuffix(".0")
    return f"an array {array.shape} with digest {hashlib.sha256(array.tobytes()).hexdigest()[:12]}"


_POINTS, _POINTS_ON_HOST = 16, 3
_REPEATS = 12  # evaluations of a point, after which its stored outcome is given up
_NEAR, _FAR = 2, 1000  # ranges of those by which half the points may be off, and any one
_SHIFT, _LEVELS = 1e-4, 8  # the longest step in widths of the box, and the steps up to it

Samples = dict[str, np.ndarray]  # "x", and "values", whose first column has the costs
Words = dict[str, dict[str, str]]


def describe_objective(given: tuple, plan: Plan) -> Words:
    """With the `given` args, in words that mean the same in another process."""
    args = {"the number of args": str(len(given))}
    if plan.objective.noisy:
        args["shared_key"] = str(plan.objective.shared_key)
    for name, leaf in named_args(given).items():
        if isinstance(leaf, str | bool | os.PathLike):
            args[name] = str(leaf) if isinstance(leaf, bool) else repr(os.fspath(leaf))
    if not isinstance(plan.objective, Traced):
        return {"args": args}
    trace = plan.objective.widest
    returned = trace.program.outputs.unflatten([0] * trace.program.outputs.num_leaves)
    if isinstance(returned, Outcome) and returned.equality is not None:
        args["the tolerance of the equalities"] = f"{returned.tolerance:g}"
    data = [digest(_as_run(a)) for a in (*trace.arrays, *trace.scalars)]
    words = {"jax": jax.__version__, "platform": placement.platform()}
    words |= {"rows": str(plan.objective.rows[-1:]), "matmul": str(Mode.present().matmul)}
    # A loop over a set reads the same numbers in another order in each process.
    words |= {"data": digest(data), "sorted": digest(sorted(data))}
    return {"args": args, "trace": words | {"program": trace.program.summary.digest}}


def described_as_there(
    there: Words, objective: Objective, given: tuple, plan: Plan, caller: Mode
) -> Words | None:
    """Release 0.2 left the precision of products as the caller had it, and so has other digests."""
    stored = there.get("trace")
    if stored is None or "matmul" in stored or not isinstance(plan.objective, Traced):
        return None
    if stored["program"] == plan.objective.program.summary.digest:  # as where it has no product
        return None
    objective = objective.replace(mesh=None, chunk=None)
    args, widths = devices.place(plan.mesh, given), plan.objective.rows[-1:]
    for matmul in dict.fromkeys([None, caller.matmul]):
        with jax.default_matmul_precision(matmul):
            old = trace_objective(objective, plan.space, args, widths, check=False)
        if old.program.summary.digest == stored["program"]:
            return describe_objective(given, plan.replace(objective=old))
    return None


def compare_words(there: Words, here: Words) -> tuple[str | None, bool]:
    """How two objectives differ, if their words show it; and whether their traces are equal."""
    cause = difference(there.get("args", {}), here["args"])
    if cause is not None or "trace" not in there or "trace" not in here:
        return cause, False
    old, new = {"rows": "()"} | there["trace"], here["trace"]
    if old["program"] == new["program"]:
        if old["sorted"] != new["sorted"]:
            return "fun reads other numbers than it did", False
        return None, old["data"] == new["data"]
    if any(old.get(name, new[name]) != new[name] for name in ("jax", "platform", "rows")):
        return None, False  # the same function may have another trace
    if (matmul := old.get("matmul", new["matmul"])) != new["matmul"]:
        return f"jax.default_matmul_precision was {matmul!r}, and is {new['matmul']!r}", False
    return "fun is another program", False


def samples_of(state: State) -> Samples:
    """A few members of the first trial, as far as they have finite costs."""
    search = jax.tree.map(lambda a: a[(0,) * state.asks.ndim], state.search)
    x, costs = np.asarray(search.members.x), np.asarray(search.members.cost)
    rows = np.flatnonzero(np.isfinite(costs) & np.asarray(search.alive))[:4]
    return {"x": x[rows], "values": costs[rows, None]}


def other_costs(
    plan: Plan, state: State, calls: Calls | None, early: Samples | None = None
) -> str | Array | None:
    """A stored outcome that the objective does not give, in words; traced, whether there is one."""
    objective = plan.objective_for_checks()
    if objective.dynamic and state.samples is None:  # no cost says when it held
        return None
    if state.asks.ndim:
        state = jax.tree.map(lambda a: a[np.array([0, -1])], state)
    inputs = plan.space, plan.args, state, early
    if calls is None:
        verdict = call_jitted(_evaluate_again, objective, *inputs)
    else:
        # By the run's workers, but past its cache, its log and its clock.
        aside = dataclasses.replace(calls, answers=Answers(False), log=None, cutoff=Cutoff())
        aside.is_guess, aside.evaluated = calls.team is None, None
        try:
            with open_calls(aside) as stand_in:
                verdict = _ON_HOST(objective.replace(ticket=stand_in.ticket), *inputs)
        except OtherForm:
            if not calls.is_guess:
                return f"fun now returns {aside.learned}"
            calls.learned = aside.learned
            raise
    if checks.is_traced(verdict):
        return verdict[0]
    is_other, column, old, new = jax.device_get(verdict)
    what = "one of whose outputs" if column else "whose cost"
    return f"a point {what} was {old!s} now has {new!s}" if is_other else None


class _Repeats(NamedTuple):
    """Each array has a row for each point. `low` and `high` span its fresh outputs."""

    wanted: Array
    counts: Array
    levels: Array
    low: Array
    high: Array


def _evaluate_again(
    objective: Objective, space: Space, args: tuple, state: State, early: Samples | None
) -> tuple[Array, ...]:
    """Whether the stored outputs are another objective's; the worst one's column, and its values.

    Rounding and noise move an output too. So a point that is off is evaluated over and over, at the
    shortest steps from it that change anything, until it is off by no more than those differ.
    """
    points, stored, is_known = _stored_points(objective, state, early)
    x, box, eps = points.x, space.box(), jnp.finfo(stored.dtype).eps
    generation = points.traits.get("generation", jnp.zeros(1, jnp.int32))[0]
    args = tuple(arg.value if isinstance(arg, Static) else arg for arg in args)

    def misses(now: _Repeats) -> Array:  # in ranges of the fresh outputs
        gap = jnp.maximum(now.low - stored, stored - now.high) - eps**0.7 * jnp.abs(stored)
        return jnp.where(is_known & (gap > 0), gap / jnp.maximum(now.high - now.low, 0), 0)

    def is_off(worst: Array) -> Array:
        return (worst > _FAR).any() | (2 * (worst > _NEAR).sum() > is_known[:, 0].sum())

    def repeat(now: _Repeats) -> _Repeats:
        draws = Draws(state.seed.reshape(-1, 2)[0]).fold(now.counts.sum())
        steps = _SHIFT * 8.0 ** (now.levels - _LEVELS)[:, None] * box.width[None]
        steps = (now.counts > 0)[:, None] * (steps + 16 * eps * jnp.abs(x))
        near = box.clip(x + steps * (2 * draws.uniform(x.shape) - 1))
        keys = draws.keys(len(x))
        if points.traits:  # but a batch may have drawn all its noise from one of its keys
            is_kept = now.counts[:, None] == 0 if objective.batched else True
            words = jnp.where(is_kept, points.traits["key"], jax.random.key_data(keys))
            keys = jax.random.wrap_key_data(words, impl=jax.random.key_impl(keys))
        found = _outputs(objective, objective.at(space, near, keys, generation, args, now.wanted))
        found = jnp.where(now.wanted[:, None] & jnp.isfinite(found), found, jnp.nan)
        now = now._replace(low=jnp.fmin(now.low, found), high=jnp.fmax(now.high, found))
        now = now._replace(counts=now.counts + now.wanted)
        worst = misses(now).max(axis=1)
        wanted = (worst > _NEAR) & is_off(worst) & (now.counts.max() < _REPEATS)
        if not isinstance(objective, Traced):  # one point that stays far off settles it
            wanted &= ~(worst > _FAR).any() | (jnp.arange(len(x)) == jnp.argmax(worst > _FAR))
        levels = jnp.minimum(now.levels + (wanted & jnp.isinf(worst)), _LEVELS)
        return now._replace(wanted=wanted, levels=levels)

    zeros, unseen = jnp.zeros(len(x), jnp.int32), jnp.full(stored.shape, jnp.inf, stored.dtype)
    first = _Repeats(is_known[:, 0], zeros, zeros, unseen, -unseen)
    last = jax.lax.while_loop(lambda now: now.wanted.any(), repeat, first)
    row, column = jnp.unravel_index(jnp.argmax(misses(last) > _NEAR), stored.shape)
    return is_off(misses(last).max(axis=1)), column, stored[row, column], last.low[row, column]


_ON_HOST = Stepwise(_evaluate_again)


def _stored_points(
    objective: Objective, state: State, early: Samples | None
) -> tuple[Members, Array, Array]:
    """The best point and a few others, their outputs, and which of those are to be compared."""

    def of_trial(state: State) -> Members:
        if state.samples is not None:
            return state.samples
        state = as_told(state)
        best = state.best.replace(traits={})
        return best if early else concatenate(best, state.padded.replace(traits={}))

    points = state.per_trial(of_trial)
    if state.asks.ndim:
        points = jax.tree.map(lambda a: jnp.concatenate(list(a)), points)
    outputs = _outputs(objective, points.outcome)
    if early and state.samples is None:
        blank = jnp.full((len(early["x"]), outputs.shape[1]), jnp.nan, outputs.dtype)
        outputs = concatenate(outputs, blank.at[:, 0].set(early["values"][:, 0]))
        points = points.replace(x=concatenate(points.x, early["x"]))
    points, is_sound = points.replace(outcome=None), jnp.isfinite(outputs[:, 0])
    if objective.dynamic:  # one ask has one generation
        generations = jnp.where(is_sound, points.traits["generation"], -1)
        is_sound &= generations == generations.max()
    places = jnp.arange(_POINTS if isinstance(objective, Traced) else _POINTS_ON_HOST)
    count = jnp.minimum(is_sound.sum(), len(places))
    spread = jnp.minimum(places, count - 1) * (is_sound.sum() - 1) // jnp.maximum(count - 1, 1)
    points, outputs = take((points, outputs), jnp.argsort(~is_sound)[spread])
    return points, outputs, (places < count)[:, None] & jnp.isfinite(outputs)


def _outputs(objective: Objective, outcome: Outcome) -> Array:
    """A row for each point, with the cost first. Python may put anything in `aux`, even times."""
    parts = [outcome.cost, outcome.objectives, outcome.inequality, outcome.equality]
    if is_pure(objective) and not (objective.noisy or objective.dynamic):  # samples have no aux
        parts += [a for a in jax.tree.leaves(outcome.aux) if a.dtype == outcome.cost.dtype]
    return jnp.asarray(side_by_side(jax.tree.leaves(parts), jnp))


def is_pure(objective: Objective) -> bool:
    """Whether its trace holds all that it does."""
    return isinstance(objective, Traced) and not objective.program.calls_back


def _as_run(array: ArrayLike) -> np.ndarray | Array | tuple[int, ...]:
    """With the digits that the run sees."""
    if isinstance(array, jax.Array):
        return array if array.is_fully_addressable else np.shape(array)
    array = np.asarray(array)
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
