"""`jax.grad` of a result: that of the optimum, not of the search."""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxde import checks, compat
from jaxde.objective import Objective
from jaxde.placement import is_on_cpu
from jaxde.precision import Mode, in_32_bits, is_double
from jaxde.run.derivatives.optimality import Motion, NoDerivative, Optimum, motion
from jaxde.run.loop import Plan
from jaxde.run.result import Result
from jaxde.space import Simplex, Sorted, Space
from jaxde.tracing.objective import Traced
from jaxde.tracing.program import run_compiled
from jaxde.tracing.wide import in_x64
from jaxde.types import PyTree, Scalar, T

_OF_THE_SEARCH = (
    "only x, fun and aux of a result have one, and the rest belongs to the search. So do the rows "
    "of pareto and optima: use minimize, on a weighted_sum or in a small box around one optimum"
)
_HELD = "with a Simplex or a Sorted in the space, only fun has one. Use Real with constraints"
_NOT_STATIONARY = (
    "x is no smooth optimum. The search has not converged (raise its budget, or pass polish=True), "
    "x is infeasible, fun has a kink or a jump there (as abs, max and where make; write a limit as "
    "an inequality), or more constraints meet there than can move together"
)
_NOT_ISOLATED = (
    "x is no smooth and isolated optimum. The search has not converged (raise its budget, or pass "
    "polish=True), fun has a kink or a jump there, a constraint is about to take or lose its hold, "
    "or the cost is flat in some direction"
)


def detached(tree: T) -> T:
    """Out of the reach of `jax.grad`."""
    if not checks.is_traced(tree):
        return tree
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if _may_vary(a) else a, tree)


def as_optimum(plan: Plan, found: Result, result: Result, caller: Mode) -> Result:
    """The result, with the derivatives of an optimum. They cost nothing until they are used.

    Args:
        found: The same in the precision of the search, which is the present one.
        caller: The mode in which JAX will carry the derivatives on.
    """
    problem = plan.objective, plan.space, plan.args
    if not isinstance(plan.objective, Traced):  # its function need not be an array
        problem = plan.objective.replace(fun=None), plan.space, plan.args
    varying = list(filter(_may_vary, jax.tree.leaves(problem)))
    if not varying:
        return result
    if checks.is_under_jit():
        # Under vmap a field has to be batched if its tangent is. The compiler drops this again.
        tie = sum(jnp.sum(detached(a)) for a in varying) > 0
        result = jax.tree.map(lambda a: jax.lax.select(tie, a, a) if _may_vary(a) else a, result)
    ending = _Ending(found.x, found.state.best.x[..., 0, :], found.nit)
    return _optimum((Mode.present(), Mode.for_search(caller.x64)), problem, ending, result)


class _Ending(NamedTuple):
    x: PyTree
    coordinates: Array
    generation: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(modes: tuple[Mode, Mode], problem: tuple, ending: _Ending, result: Result) -> Result:
    return result


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
def _(modes: tuple[Mode, Mode], primals: tuple, tangents: tuple) -> tuple[Result, Result]:
    (own, outer), (problem, ending, fixed) = modes, primals
    leaves = jax.tree.leaves(tangents[0])
    changes = {k: a for k, a in enumerate(leaves) if not isinstance(a, SymbolicZero)}
    with own.entered():
        result = _optimum(modes, *primals)
        if not changes:
            return result, jax.tree.map(_zero, result)
        if not (compat.KEEPS_FLOAT64 or outer.x64) and is_double(fixed.fun):
            raise ValueError(
                'the derivative of a run with dtype="float64" needs JAX 0.8.2 or newer; '
                f"this is {jax.__version__}. Upgrade JAX, or put `with {compat.ENABLE_X64}():` "
                "around the outermost jit or grad."
            )
        # A tangent that is refused still has to depend on the change, or JAX would drop it.
        link = sum(jnp.sum(change).astype(np.float32) for change in changes.values())
        if (cause := _hopeless(problem[0])) is not None:
            return result, _refused(result, link, cause, loud=True)
        try:
            moving = _motion(problem[:2], changes, ending, result.x, outer)
        except NoDerivative:
            return result, _refused(result, link, "JAX cannot differentiate fun", loud=True)

        is_feasible = (fixed.violation == 0) & jnp.isfinite(fixed.fun)
        is_stationary = is_feasible & moving.is_stationary
        is_isolated = is_feasible & moving.is_isolated
        vouch = functools.partial(_vouched, is_sound=is_isolated, cause=_NOT_ISOLATED)
        aux = _refused(result.aux, link, "JAX cannot differentiate aux in forward mode")
        with outer.entered():
            values = problem[1].structure.unflatten(moving.values)
        x = jax.tree.map(vouch, result.x, values)
        aux = aux if moving.aux is None else jax.tree.map(vouch, result.aux, moving.aux)
        if any(isinstance(variable, Simplex | Sorted) for variable in problem[1].variables):
            x, aux = _refused((result.x, result.aux), link, _HELD)
        return result, _refused(result, link, _OF_THE_SEARCH).replace(
            x=x,
            fun=_vouched(result.fun, moving.fun, is_stationary, _NOT_STATIONARY, loud=True),
            aux=aux,
            violation=_vouched(result.violation, 0 * link, is_feasible, _NOT_STATIONARY),
        )


def _motion(
    problem: tuple, changes: dict[int, Array], ending: _Ending, x: PyTree, outer: Mode
) -> Motion:
    """`x` is that of the result, through which higher derivatives see the optimum move."""
    if outer.x64 or not compat.is_x64():
        return run_compiled(_of_all_trials, problem, changes, ending._replace(x=x))

    def matrices_at(like: dict[int, Array]) -> tuple[PyTree, tuple]:
        moving = jax.tree.map(lambda exact, a: exact + (a - detached(a)), ending.x, x)
        return run_compiled(_matrices, problem, like, ending._replace(x=moving))

    # JAX transposes later, and without x64. So all that is linear has to be in float32.
    like = {k: jnp.zeros(change.shape, change.dtype) for k, change in changes.items()}
    matrices, verdicts = in_x64(lambda: matrices_at(like))

    def product(_: object, row: dict[int, Array]) -> Array:
        terms = (jnp.tensordot(row[k], a, a.ndim, precision="highest") for k, a in changes.items())
        return sum(terms, jnp.zeros(()))

    with outer.entered():
        return Motion(*jax.tree.map(product, verdicts[0], matrices), *verdicts[1:])


def _matrices(problem: tuple, like: dict[int, Array], ending: _Ending) -> tuple[PyTree, tuple]:
    """The Jacobians of the tangents in float32; and a tree like the tangents, with the verdicts."""

    def tangents(changes: dict[int, Array]) -> tuple[tuple, tuple]:
        moving = _of_all_trials(problem, changes, ending)
        return moving[:3], (moving[:3], *moving[3:])

    is_tall = sum(a.size for a in like.values()) <= ending.coordinates.size
    matrices, rest = (jax.jacfwd if is_tall else jax.jacrev)(tangents, has_aux=True)(like)
    return in_32_bits(matrices), rest


def _hopeless(objective: Objective) -> str | None:
    if not isinstance(objective, Traced):
        return "fun is on the host, where JAX cannot differentiate it"
    if objective.noisy:
        return "fun is noisy. Draw the noise once and pass it in args"
    if objective.vector:
        return (
            "a front is no single optimum. Differentiate minimize(weighted_sum(fun, weights), ...)"
        )
    return None


def _of_all_trials(problem: tuple, changes: dict[int, Array], ending: _Ending) -> Motion:
    leaves, structure = jax.tree.flatten(problem)
    parameters, change = (
        jnp.concatenate([jnp.ravel(source[k]).astype(float) for k in changes])
        for source in (leaves, changes)
    )

    def problem_of(parameters: Array) -> tuple[Objective, Space]:
        pieces = jnp.split(parameters, np.cumsum([leaves[k].size for k in changes])[:-1])
        new = list(leaves)
        for k, piece in zip(changes, pieces, strict=True):
            new[k] = piece.reshape(leaves[k].shape).astype(leaves[k].dtype)
        objective, space = jax.tree.unflatten(structure, new)
        return objective.replace(mesh=None), space

    def of_trial(trial: tuple, change: Array = change) -> Motion:
        values, ends = trial
        moving = motion(Optimum(problem_of, *ends), values, parameters, change)
        return jax.tree.map(lambda a: jnp.zeros(a.shape) if a.dtype == jax.float0 else a, moving)

    trials = problem[1].structure.flatten_up_to(ending.x), ending[1:]
    if not ending.generation.ndim:
        return of_trial(trials)

    def mapped(change: Array) -> Motion:
        return jax.lax.map(lambda trial: of_trial(trial, change), trials)

    def in_turn() -> Motion:
        if not compat.SCAN_NEEDS_JVP:
            return mapped(change)
        at_rest, moving = jax.jvp(mapped, (jnp.zeros_like(change),), (change,))  # it is linear
        return Motion(*moving[:3], *at_rest[3:])

    # On a CPU, batched LAPACK calls can deadlock. The user's `jit` may yet put the program on one.
    if is_on_cpu():
        return in_turn()
    return jax.lax.platform_dependent(cpu=in_turn, default=lambda: jax.vmap(of_trial)(trials))


def _may_vary(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _zero(leaf: object) -> SymbolicZero:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())


def _refused(tree: T, link: Scalar, cause: str, loud: bool = False) -> T:
    return jax.tree.map(lambda leaf: _vouched(leaf, link, None, cause, loud), tree)


def _vouched(
    value: Array, tangent: Scalar, is_sound: Array | None, cause: str, loud: bool = False
) -> Array | SymbolicZero:
    """A tangent that fails when it is used, unless it `is_sound`, which None says it never is.

    A result has many fields, and a program may need the derivative of one or of none. In reverse
    mode it is known which, and a refusal is an error where the values are known. Elsewhere it is
    NaN, and if it is `loud` also a warning.
    """
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return _zero(value)
    shape, never = jnp.shape(value), is_sound is None
    flags = jnp.asarray(False if never else is_sound)
    flags = jnp.broadcast_to(flags.reshape(flags.shape + (1,) * (len(shape) - flags.ndim)), shape)
    tangent = jnp.broadcast_to(tangent, shape).astype(jnp.result_type(value))
    message = f"the result has no derivative here: {cause}. To hold it fixed, use stop_gradient."
    return _vouch_p.bind(tangent, flags, message=message, loud=loud, never=never)


def _forward(tangent: Array, is_sound: Array, *, message: str, loud: bool, never: bool) -> Array:
    if loud and (never or not (checks.is_traced(is_sound) or np.all(is_sound))):
        checks.warn(message)
    return jax.lax.select(is_sound, tangent, jax.lax.full_like(tangent, jnp.nan))


def _backward(
    cotangent: Array | ad.Zero, _: object, is_sound: Array, *, message: str, loud: bool, never: bool
) -> tuple[Array | None, None]:
    if isinstance(cotangent, ad.Zero):
        return None, None
    with compat.enable_x64(compat.is_x64() or cotangent.dtype == np.float64):
        fails = ~is_sound & (cotangent != 0)
        known = is_sound if checks.is_traced(fails) and loud else ~fails
        if (never and loud) or not (checks.is_traced(known) or np.all(known)):
            raise ValueError(message)
        return jnp.where(fails, jnp.nan, jnp.where(is_sound, cotangent, 0)), None


class _MappedAxis(Protocol):  # JAX does not export its class
    size: int


def _batch(trials: _MappedAxis, args: tuple, axes: tuple, **params: object) -> tuple[Array, int]:
    to_front = functools.partial(batching.bdim_at_front, size=trials.size)
    return _vouch_p.bind(*map(to_front, args, axes), **params), 0


_vouch_p = Primitive("vouch")
_vouch_p.def_impl(_forward)
_vouch_p.def_abstract_eval(lambda tangent, *_, **__: tangent)
mlir.register_lowering(_vouch_p, mlir.lower_fun(_forward, multiple_results=False))
batching.fancy_primitive_batchers[_vouch_p] = _batch
ad.defjvp(_vouch_p, lambda change, _, *rest, **params: _vouch_p.bind(change, *rest, **params), None)
ad.primitive_transposes[_vouch_p] = _backward
