"""Whether earlier work was done on this objective.

A program's text differs between versions of JAX and Python, so equal texts settle the question and
different ones do not. Then stored points are evaluated again.
"""

import numbers
import os
import types
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import checks
from jaxde.core import Members, State
from jaxde.core.units import as_told
from jaxde.host.form import tabulated
from jaxde.host.objective import HostObjective, point_at
from jaxde.host.receipt import as_limits
from jaxde.host.remote import attempt
from jaxde.objective import Objective
from jaxde.outcome import Outcome, standardized, violation
from jaxde.precision import Mode
from jaxde.run.driver import devices
from jaxde.run.loop import Plan, outcomes_at
from jaxde.run.storage.fitting import difference
from jaxde.space import Space
from jaxde.tracing.objective import Traced, named_args, traced
from jaxde.tracing.program import jitted
from jaxde.tracing.reach import codes_in, digest, is_installed, is_table, reached

_SAMPLES = 4
_SHIFT = 1e-4  # in widths of the box; what so small a step changes may be rounding
_CLOSE = 1e-4
_ROUNDING = 1e-12  # of the greatest cost, for one near 0
_ARRAY, _FUNCTION = "an array", "a function"

Samples = dict[str, np.ndarray]  # "x", and for each point its cost and violation in "values"
Words = dict[str, dict[str, str]]


def described_objective(given: Plan, plan: Plan) -> Words:
    """In words that mean the same in another process."""
    args = {"the number of args": str(len(given.args))}
    if given.objective.noisy:
        args["shared_key"] = str(given.objective.shared_key)
    for name, leaf in named_args(given.args).items():
        # The numbers that a trace takes are among its data.
        if isinstance(plan.objective, HostObjective) or isinstance(leaf, str | bool | os.PathLike):
            args |= _in_words({name: leaf})
    if not isinstance(plan.objective, Traced):
        reach = {"fun": type(given.objective.fun).__name__}
        more = {"screen": getattr(given.objective, "screen", None), "options": given.space.options}
        reach |= _in_words(reached(fun=given.objective.fun, args=given.args, **more))
        return {"args": args, "reach": reach}
    trace = plan.objective.widest
    returned = trace.program.outputs.unflatten([0] * trace.program.outputs.num_leaves)
    if isinstance(returned, Outcome) and returned.equality is not None:
        args["the tolerance of the equalities"] = f"{returned.tolerance:g}"
    data = [digest(_as_run(a)) for a in (*trace.arrays, *trace.scalars)]
    words = {"jax": jax.__version__, "program": trace.program.summary.digest}
    words["matmul"] = str(Mode.present().matmul)
    # A loop over a set reads the same numbers in another order in each process.
    return {"args": args, "trace": words | {"data": digest(data), "sorted": digest(sorted(data))}}


def described_as_there(there: Words, given: Plan, plan: Plan, caller: Mode) -> Words | None:
    """Release 0.2 left the precision of products as the caller had it, and so has other digests."""
    stored = there.get("trace")
    if stored is None or "matmul" in stored or not isinstance(plan.objective, Traced):
        return None
    if stored["program"] == plan.objective.program.summary.digest:  # as where it has no product
        return None
    objective = given.objective.replace(mesh=None, chunk=None)
    args, widths = devices.placed(plan.mesh, given.args), plan.objective.rows[-1:]
    for matmul in dict.fromkeys([None, caller.matmul]):
        with jax.default_matmul_precision(matmul):
            old = traced(objective, plan.space, args, widths, None)
        if old.program.summary.digest == stored["program"]:
            return described_objective(given, plan.replace(objective=old))
    return None


def unchanged(before: Words, now: Words) -> Words:
    """What a run itself changes, such as a count of calls, is no part of its objective.

    But an array that it writes to may hold data as well.
    """
    kept = {
        part: {name: text for name, text in words.items() if now[part].get(name) == text}
        for part, words in before.items()
    }
    written = [n for n, text in before["reach"].items() if text.startswith(_ARRAY)]
    kept["reach"] = dict.fromkeys(written, f"{_ARRAY} that fun writes to") | kept["reach"]
    return kept


def samples_of(state: State) -> Samples:
    """The best point and a few members of the first trial, as far as they have finite costs."""
    state = as_told(jax.tree.map(lambda a: a[(0,) * state.asks.ndim], jax.device_get(state)))
    rows = _joined([_judged(state.search.members), _judged(state.best)])
    sound = np.flatnonzero(np.isfinite(rows["values"]).all(axis=1))
    return jax.tree.map(lambda a: a[np.union1d(sound[:_SAMPLES], sound[-1:])], rows)


def other_objective(
    there: Words, here: Words, plan: Plan, samples: list[Samples], mode: Mode
) -> str | None:
    """Why a file is from another objective, if it is. Those of version 0.1 have no words."""
    objective = plan.objective
    if (cause := difference(there.get("args", {}), here["args"])) is not None:
        return cause
    if not isinstance(objective, Traced):
        return _other_on_host(there, here, plan, samples, mode)

    old, new = there.get("trace", {}), here["trace"]
    if old.get("program") == new["program"] and old["data"] == new["data"]:
        return None
    if old.get("program") == new["program"] and old["sorted"] != new["sorted"]:
        return "fun reads other numbers than it did"
    if not _is_repeatable(objective):
        if old.get("jax") != new["jax"]:
            return None
        if (matmul := old.get("matmul", new["matmul"])) != new["matmul"]:
            return f"jax.default_matmul_precision was {matmul!r}, and is {new['matmul']!r}"
        return "fun is another program"
    return _other_costs(plan, _joined(samples))


def check_costs(plan: Plan, state: State) -> None:
    """Warn if a state that is to resume has costs that the objective does not give."""
    is_traced = checks.is_under_jit() or checks.is_traced((plan, state))
    if is_traced or not _is_repeatable(plan.objective):
        return
    if (cause := _other_costs(plan, samples_of(state))) is not None:
        checks.warn(
            f"state is from another objective: {cause}. Its old costs stay in the search. To have "
            "its members evaluated again, pass it as x0= instead."
        )


def _is_repeatable(objective: Objective) -> bool:
    if not isinstance(objective, Traced):
        return False
    return not (objective.noisy or objective.dynamic or objective.program.calls_back)


def _other_on_host(
    there: Words, here: Words, plan: Plan, samples: list[Samples], mode: Mode
) -> str | None:
    old, new = there.get("reach", {}), here["reach"]
    cause = difference(old, new)
    if cause is None and "trace" not in there:
        return None
    objective = cast(HostObjective, plan.objective)
    # The best point, and two that are spread over the box.
    early, late = samples[0], samples[-1]
    chosen = {name: np.concatenate([late[name][-1:], early[name][:2]]) for name in late}
    if not (objective.noisy or objective.dynamic):
        found = np.array([_on_host(objective, plan, x, mode) for x in chosen["x"]]).reshape(-1, 2)
        noise = _ROUNDING * np.abs(chosen["values"]).max(initial=0)
        if (other := _first_difference(found, chosen["values"], noise)) is None:
            return None
        worst = np.abs(found - chosen["values"]).sum(axis=1).argmax()
        if (_on_host(objective, plan, chosen["x"][worst], mode) == found[worst]).all():
            return other if cause is None else f"{cause}, and {other}"
    # Its costs vary from call to call. Other code is another objective; another value may be none.
    code = difference({n: text for n, text in old.items() if text.startswith(_FUNCTION)}, new)
    if code is None and cause is not None:
        checks.warn(
            f"the checkpoint may be from another objective: {cause}. The run resumes with its old "
            "costs. To have its members evaluated again, pass x0=jaxde.load(path)."
        )
    return code


def _other_costs(plan: Plan, samples: Samples) -> str | None:
    if not len(samples["x"]):
        return None
    objective = plan.objective_for_checks()
    # Always as many, so that one compilation serves.
    places = np.arange(2 * _SAMPLES + 2) % len(samples["x"])
    found, *near = np.asarray(jitted(_shifted_values, objective, plan.space, samples["x"][places]))
    with np.errstate(invalid="ignore"):
        noise = 2 * np.nan_to_num(np.abs(np.array(near) - found)).max(axis=0)
    return _first_difference(found, samples["values"][places], noise)


def _first_difference(found: np.ndarray, stored: np.ndarray, noise: ArrayLike) -> str | None:
    for row, column in np.argwhere(~(np.abs(found - stored) <= _CLOSE * np.abs(stored) + noise)):
        what, old, new = "violation" if column else "cost", stored[row, column], found[row, column]
        return f"a point whose {what} was {old:.7g} now has {new:.7g}"
    return None


def _shifted_values(objective: Objective, space: Space, x: Array) -> Array:
    """At the points, and at two more close to each."""
    box = space.box()
    shifts = _SHIFT * jnp.array([0, 1, -1])[:, None, None] * box.width[None, None]
    rows = box.clip(x[None] + shifts).reshape(-1, x.shape[1])
    outcome = outcomes_at(objective, space, rows)
    return jnp.stack([outcome.cost, violation(outcome)], axis=1).reshape(3, len(x), 2)


def _on_host(objective: HostObjective, plan: Plan, x: np.ndarray, mode: Mode) -> np.ndarray:
    """The cost and the violation of one point."""
    alone = point_at(objective, plan.space, x)
    point = point_at(objective, plan.space, x[None] if objective.batched else x)
    with mode.entered():
        if objective.screen is not None and (as_limits(objective.screen(alone)) > 0).any():
            return np.full(2, np.inf)
        if objective.workers or objective.timeout:  # it may hang or crash
            from jaxde.host.workers import isolated

            ending = isolated(objective.timeout, mode.x64, objective.fun, point, *plan.arguments)
        else:
            ending = attempt(objective.fun, point, *plan.arguments)
    kind, returned, _ = ending
    if kind == "exception" and not isinstance(error := cast(list, returned)[0], objective.catch):
        raise error
    if kind != "returned":
        return np.full(2, np.inf)
    table = tabulated(returned, 1 if objective.batched else None, objective.vector)
    outcome = standardized(table, 1, objective.vector)
    return np.concatenate([outcome.cost, violation(outcome)])


def _judged(members: Members) -> Samples:
    values = np.stack([members.cost, violation(members.outcome)], axis=1)
    return {"x": np.asarray(members.x), "values": values}


def _joined(samples: list[Samples]) -> Samples:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *samples)


def _as_run(array: ArrayLike) -> np.ndarray | Array | tuple[int, ...]:
    """With the digits that the run sees."""
    if isinstance(array, jax.Array):
        return array if array.is_fully_addressable else np.shape(array)
    array = np.asarray(array)
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def _in_words(objects: dict[str, object]) -> dict[str, str]:
    words = {}
    for path, value in objects.items():
        if isinstance(value, types.FunctionType) and not is_installed(value.__code__.co_filename):
            codes = [(c.co_code, c.co_names, _plain(c.co_consts)) for c in codes_in(value.__code__)]
            words[path] = f"{_FUNCTION} with digest {digest(repr(codes))}"
        elif isinstance(value, types.FunctionType | types.BuiltinFunctionType | np.ufunc | type):
            words[path] = value.__name__
        elif isinstance(value, str | os.PathLike):
            words[path] = repr(os.fspath(value))
        elif isinstance(value, numbers.Number | np.generic):
            words[path] = str(value).removesuffix(".0")
        elif is_table(value):
            words[path] = f"{_ARRAY} with digest {digest(value)}"
    return words


def _plain(constants: tuple) -> list[object]:
    """Those whose text is the same in every process."""
    return [c for c in constants if not isinstance(c, types.CodeType | frozenset)]
