"""Whether an objective that was written for SciPy means the same when it is compiled."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.outcome import Outcome
from jaxde.scipy.problem import Problem
from jaxde.space import as_space

_PROBES = 3


@dataclasses.dataclass(frozen=True)
class Traced:
    """An objective that equals another if it is the same program.

    So a new lambda causes no new compilation, and a global that has changed does.

    Attributes:
        numbers: The entries of `args` that are traced, by their places.
    """

    program: Any
    fun: Callable[..., Outcome] = dataclasses.field(compare=False)
    numbers: dict[int, Any] = dataclasses.field(compare=False)

    def __call__(self, x: Any, numbers: dict[int, Any]) -> Outcome:
        return self.fun(x, numbers)


def traced(problem: Problem) -> Traced | None:
    """The problem as an objective for `minimize`, or None if it has to stay on the host."""
    numbers = {place: arg for place, arg in enumerate(problem.args) if _is_real(arg)}
    for chosen in [numbers, {}] if numbers else [{}]:
        try:
            return _checked(problem, chosen)
        except Exception:  # a true mistake comes up again on the host, without JAX in the way
            continue
    return None


def _checked(problem: Problem, numbers: dict[int, Any]) -> Traced | None:
    def fun(x: Any, numbers: dict[int, Any]) -> Outcome:
        return problem.outcome(x, tuple(numbers.get(k, arg) for k, arg in enumerate(problem.args)))

    dtype = jnp.result_type(float)
    as_space(problem.space)  # refuses bounds that the float type cannot tell apart
    ends = np.abs([problem.low, problem.high])[:, problem.integer]
    if (ends >= 2 ** np.finfo(dtype).nmant).any():
        return None

    rng = np.random.default_rng(0)
    probes = rng.uniform(problem.low, problem.high, (_PROBES, len(problem.low))).astype(dtype)
    # Each lambda is traced anew. A function that draws from np.random gives two programs.
    first, second = (
        jax.jit(lambda x, numbers: fun(x, numbers)).lower(probes[0], numbers) for _ in range(2)
    )
    text = first.as_text()
    if text != second.as_text():
        return None
    jax.eval_shape(jax.vmap(fun, (0, None)), probes, numbers)
    program = first.compile()
    if not all(_agrees(problem, x, program(x, numbers)) for x in probes):
        return None
    # The text does not say which Python function a callback calls.
    name = object() if "callback" in text else hashlib.sha256(text.encode()).digest()
    return Traced(name, fun, numbers)


def _agrees(problem: Problem, x: np.ndarray, compiled: Outcome) -> bool:
    """False if, say, the function catches the tracer's errors, or overflows in float32."""
    try:
        with np.errstate(all="ignore"):
            plain = problem.outcome(x.astype(float), problem.args)
    except (AttributeError, TypeError):  # it takes only JAX arrays
        return True
    pairs = zip(jax.tree.leaves(plain), jax.tree.leaves(compiled), strict=True)
    return all(np.allclose(b, a, rtol=1e-3, atol=0, equal_nan=True) for a, b in pairs)


def _is_real(arg: Any) -> bool:
    is_array = type(arg) is np.ndarray or isinstance(arg, jax.Array)
    return isinstance(arg, float) or (is_array and jnp.issubdtype(arg.dtype, jnp.floating))
