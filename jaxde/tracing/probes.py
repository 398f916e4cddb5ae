"""A trace's values at a few points of the box. The checks compare two sets of those."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxde import checks
from jaxde.draws import blank_keys
from jaxde.outcome import as_outcome
from jaxde.space import Space
from jaxde.space.layout import by_coordinate
from jaxde.tracing.atoms import walk
from jaxde.tracing.program import Lifted, Recent
from jaxde.tracing.work import work_of
from jaxde.types import PyTree, T

POINTS = 16
# A larger program would add more than a tenth to the first call, if it were compiled again.
_MOST_EQUATIONS, _MOST_OPERATIONS = 80, 1e6
_COMPILED: Recent[jax.stages.Wrapped] = Recent(16)


def is_quick(eqns: list[JaxprEqn]) -> bool:
    """Whether they take next to no time to compile and to run."""
    is_long = any(itertools.islice(walk(eqns), _MOST_EQUATIONS, None))
    return not is_long and work_of(eqns).operations <= _MOST_OPERATIONS


def spread(space: Space, count: int = POINTS) -> np.ndarray:
    """In widths of the box: two opposite corners, and a Latin hypercube."""
    rng, strata = np.random.default_rng(0), np.arange(count - 2.0)[:, None]
    inner = rng.permuted(strata + rng.random((count - 2, space.dimension)), axis=0) / (count - 2)
    # On the very bound of a real variable, rounding decides a comparison.
    margin = by_coordinate(space, lambda variable: 1e-3 * variable.is_continuous)
    return np.vstack([1 - margin, margin, inner]).astype(np.float32)


def with_stand_ins(tree: T) -> T:
    """With ordinary numbers for the values that the caller's `jit` or `vmap` hides."""

    def known(leaf: PyTree) -> PyTree:
        if not checks.is_traced(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jnp.broadcast_to(jax.random.key(0, impl=jax.random.key_impl(leaf)), leaf.shape)
        numbers = np.random.default_rng(0).uniform(0.5, 1, leaf.shape).astype(np.float32)
        return numbers.astype(leaf.dtype)

    return jax.tree.map(known, tree)


def can_run(trace: Lifted, space: Space) -> bool:
    """Whether a few more evaluations are sure to end, and to be noticed by nothing."""
    program = trace.program
    if checks.is_traced(space) or program.calls_back:
        return False
    if checks.is_traced(trace):
        return "while" not in program.summary.primitives
    return all(getattr(array, "is_fully_addressable", True) for array in trace.arrays)


def evaluate(
    trace: Lifted, space: Space, rows: tuple[int, ...], x: np.ndarray | None = None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Points, by default those of `spread`, and each output but `aux` with the points first.

    `rows` is the shape of the batch that the trace takes.
    """
    shape = -(-POINTS // math.prod(rows)), *rows, space.dimension
    points = np.resize(spread(space), shape) if x is None else x.astype(trace.scalars.dtype)
    jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    key = trace.program, jax.tree.structure(space), x is None
    run = _COMPILED.get(key, lambda: jit(functools.partial(_evaluate, x is None)))
    with jax.core.eval_context():
        x, outputs = jax.device_get(run(with_stand_ins(trace), space, points))
    return x, [np.asarray(a, float) for a in outputs]


def _evaluate(in_widths: bool, trace: Lifted, space: Space, x: Array) -> tuple[Array, list[Array]]:
    def outputs(x: Array) -> list[Array]:
        returned = trace(space.values(x), blank_keys(x.shape[:-1]), jnp.int32(0))
        return jax.tree.leaves(as_outcome(returned).replace(aux=None))

    if in_widths:
        box = space.box()
        x = jnp.broadcast_to(box.start_low, x.shape) + jnp.broadcast_to(box.width, x.shape) * x
    return x, jax.vmap(outputs)(x)
