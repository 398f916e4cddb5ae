"""Whether earlier work was done on this objective.

A program's text differs between versions of JAX and Python, so equal texts settle the question and
different ones do not. Then stored points are evaluated again.
"""

import numbers
import os
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms.state import State
from jaxde.draws import blank_keys
from jaxde.host.form import tabulated
from jaxde.host.objective import HostObjective
from jaxde.objective import Objective, chunked
from jaxde.outcome import standardized, violation
from jaxde.precision import Mode
from jaxde.run.loop import Plan
from jaxde.run.storage.fitting import difference
from jaxde.space import Space
from jaxde.tracing.objective import Traced, named_args
from jaxde.tracing.program import jitted
from jaxde.tracing.reach import codes_in, digest, is_installed, is_table, reached

_SAMPLES = 4
_SHIFT = 1e-4  # in widths of the box; what so small a step changes may be rounding
_CLOSE = 1e-4

Samples = dict[str, np.ndarray]  # "x", and for each point its cost and violation in "values"
Words = dict[str, dict[str, str]]


def described_objective(given: Plan, plan: Plan) -> Words:
    """In words that mean the same in another process."""
    args = {"the number of args": str(len(given.args))}
    for name, leaf in named_args(given.args).items():
        # The numbers that a trace takes are among its data.
        if isinstance(plan.objective, HostObjective) or isinstance(leaf, str | bool | os.PathLike):
            args |= _in_words({name: leaf})
    if not isinstance(plan.objective, Traced):
        return {"args": args, "reach": _in_words(reached(fun=given.objective.fun, args=given.args))}
    data = sorted(digest(_as_run(a)) for a in jax.tree.leaves(plan.objective.widest))
    program = plan.objective.program.summary.digest
    return {
        "args": args,
        "trace": {"jax": jax.__version__, "program": program, "data": digest(data)},
    }


def unchanged(before: Words, now: Words) -> Words:
    """What a run itself changes, such as a count of calls, is no part of its objective."""
    return {
        part: {name: text for name, text in words.items() if now[part].get(name) == text}
        for part, words in before.items()
    }


def samples_of(state: State) -> Samples:
    """The best point and a few members of the first trial, as far as they have finite costs."""
    state = jax.tree.map(lambda a: a[(0,) * state.asks.ndim], jax.device_get(state))
    rows = jax.tree.map(
        lambda a, b: np.concatenate([a, b]), *map(_judged, (state.search.members, state.best))
    )
    sound = np.flatnonzero(np.isfinite(rows["values"]).all(axis=1))
    return jax.tree.map(lambda a: a[np.union1d(sound[:_SAMPLES], sound[-1:])], rows)


def other_objective(
    there: Words | None, here: Words, plan: Plan, samples: list[Samples], mode: Mode
) -> str | None:
    """Why a file is from another objective, if it is. Those of version 0.1 have no words."""
    there, objective = there or {}, plan.objective
    if (cause := difference(there.get("args", {}), here["args"])) is not None:
        return cause
    if not isinstance(objective, Traced):
        cause = difference(there.get("reach", {}), here["reach"])
        if cause is None and "trace" not in there:
            return None
        if objective.noisy or objective.dynamic:
            return cause
        return _other_costs(plan, jax.tree.map(lambda a: a[:1], samples[0]), mode)

    old, new = there.get("trace", {}), here["trace"]
    is_comparable = old.get("jax") == new["jax"]
    if old.get("program") == new["program"]:
        return None if old["data"] == new["data"] else "fun reads other numbers than it did"
    if not _is_repeatable(objective):
        return "fun is another program" if is_comparable else None
    return _other_costs(plan, jax.tree.map(lambda *a: np.concatenate(a), *samples), mode)


def check_costs(plan: Plan, state: State) -> None:
    """Warn if a state that is to go on has costs that the objective does not give."""
    if (
        not _is_repeatable(plan.objective)
        or checks.is_under_jit()
        or checks.is_traced((plan, state))
    ):
        return
    if (cause := _other_costs(plan, samples_of(state), Mode.present())) is not None:
        checks.warn(
            f"state is from another objective: {cause}. Its old costs stay in the search. To have "
            "its members evaluated again, pass it as x0= instead."
        )


def _is_repeatable(objective: Objective) -> bool:
    if not isinstance(objective, Traced):
        return False
    return not (objective.noisy or objective.dynamic or objective.program.calls_back)


def _other_costs(plan: Plan, samples: Samples, mode: Mode) -> str | None:
    x, stored = samples["x"], samples["values"]
    if not len(x):
        return None
    objective = plan.objective.replace(mesh=None)
    if isinstance(objective, HostObjective):
        found, noise = _on_host(objective, plan, x, mode), 0.0
    else:
        width = plan.algorithm.sizes(plan.space.dimension).width
        objective = chunked(objective, objective.chunk or width)
        # Always as many, so that one compilation serves.
        places = np.arange(2 * _SAMPLES + 2) % len(x)
        stored = stored[places]
        found, *near = np.asarray(jitted(_shifted_values, objective, plan.space, x[places]))
        with np.errstate(invalid="ignore"):
            noise = 2 * np.nan_to_num(np.abs(np.array(near) - found)).max(axis=0)
    for row, column in np.argwhere(~(np.abs(found - stored) <= _CLOSE * np.abs(stored) + noise)):
        what = "violation" if column else "cost"
        return (
            f"a point whose {what} was {stored[row, column]:.7g} now has {found[row, column]:.7g}"
        )
    return None


def _shifted_values(objective: Objective, space: Space, x: Array) -> Array:
    """At the points, and at two more close to each."""
    box = space.box()
    shifts = _SHIFT * jnp.array([0, 1, -1])[:, None, None] * box.width[None, None]
    rows = box.clip(x[None] + shifts).reshape(-1, x.shape[1])
    outcome = objective.at(space, rows, blank_keys(len(rows)), jnp.int32(0), ())
    return jnp.stack([outcome.cost, violation(outcome)], axis=1).reshape(3, len(x), 2)


def _on_host(objective: HostObjective, plan: Plan, x: np.ndarray, mode: Mode) -> np.ndarray:
    """One call, at the one point."""
    point = jax.tree.map(
        lambda a: np.array(a)[0 if not objective.batched else slice(1)],
        plan.space.decode(jnp.asarray(x)),
    )
    try:
        with mode.entered():
            returned = objective.fun(point, *plan.arguments)
    except objective.catch:
        return np.full((1, 2), np.inf)
    table = tabulated(returned, 1 if objective.batched else None, objective.vector)
    outcome = standardized(table, 1, objective.vector)
    return np.stack([outcome.cost, violation(outcome)], axis=1)


def _judged(members: Any) -> Samples:
    values = np.stack([members.cost, violation(members.outcome)], axis=1)
    return {"x": np.asarray(members.x), "values": values}


def _as_run(array: Any) -> Any:
    """With the digits that the run sees."""
    if isinstance(array, jax.Array):
        return array if array.is_fully_addressable else np.shape(array)
    array = np.asarray(array)
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def _in_words(objects: dict[str, Any]) -> dict[str, str]:
    words = {}
    for path, value in objects.items():
        if isinstance(value, types.FunctionType) and not is_installed(value.__code__):
            codes = [(c.co_code, c.co_names, _plain(c.co_consts)) for c in codes_in(value.__code__)]
            words[path] = f"a function with digest {digest(repr(codes))}"
        elif isinstance(value, types.FunctionType | types.BuiltinFunctionType | np.ufunc | type):
            words[path] = value.__name__
        elif isinstance(value, str | os.PathLike):
            words[path] = repr(os.fspath(value))
        elif isinstance(value, numbers.Number | np.generic):
            words[path] = str(value).removesuffix(".0")
        elif is_table(value):
            words[path] = f"an array with digest {digest(value)}"
    return words


def _plain(constants: tuple) -> list[Any]:
    """Those whose text is the same in every process."""
    return [c for c in constants if not isinstance(c, types.CodeType | frozenset)]
