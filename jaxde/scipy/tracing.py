"""Whether an objective that was written for SciPy means the same when it is compiled."""

import dis
import types
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.core import Outcome
from jaxde.draws import blank_keys
from jaxde.objective import Objective
from jaxde.precision import Mode
from jaxde.scipy.problem import ScipyProblem, as_costs
from jaxde.space import as_space
from jaxde.tracing import objective
from jaxde.tracing.program import run_compiled
from jaxde.tracing.reach import codes_in, names_in, reached
from jaxde.types import PyTree, UserFunction

_WRITES = {"STORE_ATTR", "STORE_GLOBAL", "STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"}
_RECORDS = {"append", "extend", "insert", "add", "update", "setdefault", "pop", "put", "next"}
_RECORDS |= {"print", "open", "write", "writerow", "execute", "debug", "info", "warning", "sleep"}


class Compiled(NamedTuple):
    """An objective for `minimize`, and its one argument: the entries of `args` that are traced."""

    fun: Callable[..., Outcome]
    numbers: dict[int, PyTree]


def traced(problem: ScipyProblem) -> Compiled | None:
    """The problem in a form that can be compiled, or None if it has to stay on the host."""
    functions = [problem.func, *(getattr(one, "fun", None) for one in problem.given)]
    if _may_have_side_effects(functions, problem.args):
        return None
    numbers = {place: arg for place, arg in enumerate(problem.args) if _is_real(arg)}
    for chosen in [numbers, {}] if numbers else [{}]:
        try:
            with Mode.for_search(True).entered():
                return _checked(problem, chosen)
        except Exception:  # a true mistake comes up again on the host, without JAX in the way
            continue
    return None


def _may_have_side_effects(functions: list[UserFunction | None], args: tuple) -> bool:
    """Judged by the code, since a trial call would be an evaluation that the search has not made.

    The host is always right, but a function that is written in JAX may not run there.
    """
    found = list(reached(fun=functions, args=args).values())
    own = [value for value in found if isinstance(value, types.FunctionType)]
    found += [one.__globals__.get(name) for one in own for name in names_in(one.__code__)]
    modules = (v.__name__ if isinstance(v, types.ModuleType) else type(v).__module__ for v in found)
    if any(name.partition(".")[0] in ("jax", "jaxlib") for name in modules):
        return False
    return any(_writes(one.__code__) for one in own)


def _writes(code: types.CodeType) -> bool:
    names = names_in(code)
    if "at" not in names and not _RECORDS.isdisjoint(names):  # x.at[0].add(1) is JAX's
        return True
    steps = [step for one in codes_in(code) for step in dis.get_instructions(one)]
    return any(
        step.opname in _WRITES or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        for step in steps
    )


def _checked(problem: ScipyProblem, numbers: dict[int, PyTree]) -> Compiled | None:
    def fun(x: Array, numbers: dict[int, PyTree]) -> Outcome:
        return problem.outcome(x, tuple(numbers.get(k, arg) for k, arg in enumerate(problem.args)))

    doubts: list[str] = []
    trace = objective.traced(Objective(fun), as_space(problem.space), (numbers,), (), doubts.append)
    if doubts:
        if any(doubt.startswith("fun changes") for doubt in doubts):
            checks.warn(
                "func has a side effect, and JAX's trial of it has left values that are not "
                "numbers. It now runs as plain Python; jaxde.on_host(func) skips that attempt."
            )
        return None
    if problem.vectorized:
        points = jax.ShapeDtypeStruct((len(problem.low), len(problem.low) + 1), float)
        jax.eval_shape(lambda x: as_costs(problem.func(x, *problem.args), x.shape[1], True), points)
    x = problem.probe()
    compiled = run_compiled(lambda: trace.evaluate([x[None]], blank_keys(1), jnp.int32(0), ()))
    return Compiled(fun, numbers) if _agrees(problem, x, compiled) else None


def _agrees(problem: ScipyProblem, x: np.ndarray, compiled: Outcome) -> bool:
    """False if, say, the function tests the type of its argument."""
    try:
        with np.errstate(all="ignore"):
            plain = problem.outcome(x.copy(), problem.args)
    except (AttributeError, TypeError):  # it takes only JAX arrays
        return True
    cost = plain.cost if np.isfinite(plain.cost) else np.inf
    pairs = zip([cost, *plain.aux], [compiled.cost, *compiled.aux], strict=True)
    return all(np.allclose(b[0], a, rtol=1e-6, atol=0) for a, b in jax.device_get(list(pairs)))


def _is_real(arg: PyTree) -> bool:
    is_array = type(arg) is np.ndarray or isinstance(arg, jax.Array)
    return isinstance(arg, float) or (is_array and jnp.issubdtype(arg.dtype, np.floating))
