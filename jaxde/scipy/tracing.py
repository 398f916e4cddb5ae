"""Whether an objective that was written for SciPy is compiled."""

import contextlib
import inspect
import io
import itertools
import sys
import types
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import Outcome
from jaxde.draws import blank_keys
from jaxde.objective import Objective
from jaxde.precision import Mode
from jaxde.scipy.problem import ScipyProblem, as_costs
from jaxde.space import as_space
from jaxde.tracing import objective
from jaxde.tracing.program import run_compiled
from jaxde.tracing.reach import global_generators, is_users, names_in, reached, snapshot
from jaxde.types import PyTree

_ARITHMETIC = {"builtins", "functools", "math", "numpy"}


class Compiled(NamedTuple):
    """An objective for `minimize`, and its one argument: the entries of `args` that are traced."""

    fun: Callable[..., Outcome]
    numbers: dict[int, PyTree]


def traced(problem: ScipyProblem) -> tuple[Compiled | None, int]:
    """The problem in a form that can be compiled, or None if it has to stay on the host.

    With it comes the number of calls that `func` may have counted.
    """
    parts = problem.func, problem.args, [getattr(one, "fun", None) for one in problem.given]
    libraries = _libraries(list(reached(parts=parts).values()))
    is_jax = not libraries.isdisjoint({"jax", "jaxlib"})
    if not (is_jax or libraries <= _ARITHMETIC):  # what another one does cannot be seen
        return None, 0
    with Mode.for_search(True).entered():
        before, plain = (snapshot(parts=parts), global_generators()), None
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # it may need JAX's arrays
            x = problem.probe()
            plain = None if x is None else (x, problem.outcome(x, problem.args))
        # A trace would leave its tracers in what the function changes.
        if before != (snapshot(parts=parts), global_generators()) or not (plain or is_jax):
            return None, int(plain is not None)
        numbers = {place: arg for place, arg in enumerate(problem.args) if _is_real(arg)}
        for chosen in [numbers, {}] if numbers else [{}]:
            with contextlib.suppress(Exception):  # a true mistake comes up again on the host
                return _compiled(problem, chosen, plain), 0
    return None, 0


def _libraries(found: list[object]) -> set[str]:
    """The installed packages that these objects, or the functions among them, use."""
    modules: list[object] = []
    for value in found:
        modules += [value, inspect.getmodule(value if inspect.isroutine(value) else type(value))]
        modules += [itertools] * isinstance(value, Iterator)  # its place is hidden
        if isinstance(value, types.FunctionType):
            names = names_in(value.__code__)
            modules += [value.__globals__.get(name, sys.modules.get(name)) for name in names]
            modules += [io] * bool({"print", "open"}.intersection(names))
    installed = (m for m in modules if isinstance(m, types.ModuleType) and not is_users(m))
    return {module.__name__.partition(".")[0] for module in installed}


def _compiled(
    problem: ScipyProblem, numbers: dict[int, PyTree], plain: tuple[np.ndarray, Outcome] | None
) -> Compiled | None:
    def fun(x: Array, numbers: dict[int, PyTree]) -> Outcome:
        return problem.outcome(x, tuple(numbers.get(k, arg) for k, arg in enumerate(problem.args)))

    trace = objective.traced(Objective(fun), as_space(problem.space), (numbers,), ())
    if problem.vectorized:
        points = jax.ShapeDtypeStruct((len(problem.low), len(problem.low) + 1), float)
        jax.eval_shape(lambda x: as_costs(problem.func(x, *problem.args), x.shape[1], True), points)
    if plain is not None:
        found = run_compiled(trace.widest, [plain[0]], blank_keys(), np.int32(0))
        pairs = zip(*map(jax.tree.leaves, (found, plain[1])), strict=True)
        if trace.is_doubted or not all(np.allclose(a, b, 1e-6, 0, True) for a, b in pairs):
            return None
    return Compiled(fun, numbers)


def _is_real(arg: PyTree) -> bool:
    is_array = type(arg) is np.ndarray or isinstance(arg, jax.Array)
    return isinstance(arg, float) or (is_array and jnp.issubdtype(arg.dtype, np.floating))
