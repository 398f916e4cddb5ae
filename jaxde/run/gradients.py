"""`jax.grad` of a result: that of the optimum, not of the search. See docs/gradients.md."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxde import checks
from jaxde.precision import Mode
from jaxde.run.loop import Plan
from jaxde.run.result import Result
from jaxde.run.sensitivity import Motion, NoDerivative, Optimum, motion
from jaxde.tracing.objective import Traced
from jaxde.tracing.program import run_compiled

T = TypeVar("T")

_OF_THE_SEARCH = "only x, fun and aux of a result have one, and the rest belongs to the search"
_NOT_STATIONARY = (
    "x is no smooth optimum. The search has not converged (raise its budget, or pass polish=True), "
    "x is infeasible, or fun has a kink there, as abs and max have"
)
_NOT_ISOLATED = (
    "x is no smooth and isolated optimum. The search has not converged (raise its budget, or pass "
    "polish=True), fun has a kink there, or the cost is level in some direction"
)


def detached(tree: T) -> T:
    """Out of the reach of `jax.grad`."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if _may_vary(a) else a, tree)


def as_optimum(plan: Plan, result: Result) -> Result:
    """The same result, with the derivatives of an optimum. They cost nothing until used."""
    problem = plan.objective, plan.space, plan.args
    if not isinstance(plan.objective, Traced):  # its function need not be an array
        problem = plan.objective.replace(fun=None), plan.space, plan.args
    if not any(map(_may_vary, jax.tree.leaves(problem))):
        return result
    return _optimum(Mode.present(), problem, result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(mode: Mode, problem: tuple, result: Result) -> Result:
    return result


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
def _(mode: Mode, primals: tuple, tangents: tuple) -> tuple[Result, Result]:
    problem, found = primals
    leaves = jax.tree.leaves(tangents[0])
    changes = {k: a for k, a in enumerate(leaves) if not isinstance(a, SymbolicZero)}
    with mode.entered():
        result = _optimum(mode, problem, found)  # so that higher derivatives see x move
        if not changes:
            return result, jax.tree.map(_zero, result)
        # A tangent that is refused still has to depend on the change, or JAX would drop it.
        link = sum(jnp.sum(change).astype(float) for change in changes.values())
        if (cause := _hopeless(problem[0])) is not None:
            return result, _refused(result, link, cause, loud=True)
        try:
            moving = run_compiled(_motions, problem[:2], changes, result.x, _where_it_ended(found))
        except NoDerivative:
            return result, _refused(result, link, "JAX cannot differentiate fun", loud=True)

        is_stationary = moving.is_stationary & (found.violation == 0) & jnp.isfinite(found.fun)
        is_isolated = is_stationary & moving.is_isolated
        vouch = functools.partial(_vouched, is_sound=is_isolated, cause=_NOT_ISOLATED)
        x = jax.tree.map(vouch, result.x, problem[1].structure.unflatten(moving.values))
        aux = _refused(result.aux, link, "JAX cannot differentiate aux in forward mode")
        return result, _refused(result, link, _OF_THE_SEARCH).replace(
            x=x,
            fun=_vouched(result.fun, moving.fun, is_stationary, _NOT_STATIONARY, loud=True),
            aux=aux if moving.aux is None else jax.tree.map(vouch, result.aux, moving.aux),
            violation=_vouched(result.violation, 0 * link, found.violation == 0, _NOT_STATIONARY),
        )


def _hopeless(objective: Any) -> str | None:
    if not isinstance(objective, Traced):
        return "fun is on the host, where JAX cannot differentiate it"
    if objective.noisy:
        return "fun is noisy. Draw the noise once and pass it in args"
    if objective.vector:
        return (
            "a front is no single optimum. Differentiate minimize(weighted_sum(fun, weights), ...)"
        )
    return None


def _where_it_ended(result: Result) -> tuple[Array, Array]:
    return result.state.best.x[..., 0, :], result.nit


def _motions(
    problem: tuple, changes: dict[int, Array], x: Any, ends: tuple[Array, Array]
) -> Motion:
    """Those of all trials."""
    leaves, structure = jax.tree.leaves(problem), jax.tree.structure(problem)
    parameters, change = (
        jnp.concatenate([jnp.ravel(source[k]).astype(float) for k in changes])
        for source in (leaves, changes)
    )

    def problem_of(parameters: Array) -> Any:
        pieces = jnp.split(parameters, np.cumsum([leaves[k].size for k in changes])[:-1])
        new = {
            k: a.reshape(leaves[k].shape).astype(leaves[k].dtype)
            for k, a in zip(changes, pieces, strict=True)
        }
        objective, space = jax.tree.unflatten(
            structure, [new.get(*pair) for pair in enumerate(leaves)]
        )
        return objective.replace(mesh=None), space

    def of_trial(trial: tuple) -> Motion:
        values, ends = trial
        moving = motion(Optimum(problem_of, *ends), values, parameters, change)
        return jax.tree.map(lambda a: jnp.zeros(a.shape) if a.dtype == jax.float0 else a, moving)

    trials = problem[1].structure.flatten_up_to(x), ends
    if not ends[1].ndim:
        return of_trial(trials)
    # On a CPU, batched LAPACK calls can deadlock.
    return (
        jax.lax.map(of_trial, trials)
        if jax.default_backend() == "cpu"
        else jax.vmap(of_trial)(trials)
    )


def _may_vary(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _zero(leaf: Any) -> Any:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())


def _refused(tree: T, link: Any, cause: str, loud: bool = False) -> T:
    return jax.tree.map(lambda leaf: _vouched(leaf, link, None, cause, loud), tree)


def _vouched(value: Any, tangent: Any, is_sound: Any, cause: str, loud: bool = False) -> Any:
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


def _forward(tangent: Array, is_sound: Any, *, message: str, loud: bool, never: bool) -> Array:
    if loud and (never or not (checks.is_traced(is_sound) or np.all(is_sound))):
        checks.warn(message)
    return jax.lax.select(is_sound, tangent, jax.lax.full_like(tangent, jnp.nan))


def _backward(
    cotangent: Any, _: Any, is_sound: Any, *, message: str, loud: bool, never: bool
) -> Any:
    if isinstance(cotangent, ad.Zero):
        return None, None
    with jax.enable_x64(jax.enable_x64.value or cotangent.dtype == np.float64):
        fails = ~is_sound & (cotangent != 0)
        known = is_sound if checks.is_traced(fails) and loud else ~fails
        if (never and loud) or not (checks.is_traced(known) or np.all(known)):
            raise ValueError(message)
        return jnp.where(fails, jnp.nan, jnp.where(is_sound, cotangent, 0)), None


_vouch_p = Primitive("vouch")
_vouch_p.def_impl(_forward)
_vouch_p.def_abstract_eval(lambda tangent, *_, **__: tangent)
mlir.register_lowering(_vouch_p, mlir.lower_fun(_forward, multiple_results=False))
batching.defbroadcasting(_vouch_p)
ad.defjvp(_vouch_p, lambda change, _, *rest, **params: _vouch_p.bind(change, *rest, **params), None)
ad.primitive_transposes[_vouch_p] = _backward
