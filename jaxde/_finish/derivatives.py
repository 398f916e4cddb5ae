"""`jax.grad` of a result: that of the optimum. docs/reference/gradients.md has the method."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxde._base import checks, compat
from jaxde._base.draws import blank_keys
from jaxde._base.placement import is_on_cpu
from jaxde._base.precision import Mode, in_32_bits, is_double
from jaxde._base.pytree import index_leaves
from jaxde._base.types import PyTree, Scalar, T
from jaxde._core import Outcome
from jaxde._core.loop import Plan
from jaxde._core.result import Result
from jaxde._finish import kkt
from jaxde._finish.objective import can_trace
from jaxde._objective.program import run_compiled
from jaxde._objective.traced import Traced
from jaxde._objective.wide import in_x64
from jaxde._space import Real, Simplex, Sorted

_OF_THE_SEARCH = (
    "only x, fun and aux of a result have one, and the rest belongs to the search. So do the rows "
    "of pareto and optima: use minimize, on a weighted_sum or in a small box around one optimum"
)
_ONLY_FUN = "with a Simplex or a Sorted in the space, only fun has one. Use Real with constraints"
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


class _NoDerivative(Exception):
    """The objective has none anywhere, for the reason that is given."""


class _Found(NamedTuple):
    x: PyTree
    coordinates: Array  # they give the variables that are not continuous
    generation: Array


class _Tangents(NamedTuple):
    values: list[Array]  # of each variable
    fun: Array
    aux: PyTree  # None if JAX cannot take them
    is_stationary: Array  # whether the point is a smooth optimum; if not, none has a meaning
    is_isolated: Array  # whether it is the only one nearby too, which all but `fun` need


def detach(tree: T) -> T:
    """Out of the reach of `jax.grad`."""
    if not checks.is_traced(tree):
        return tree
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if _may_vary(a) else a, tree)


def as_optimum(plan: Plan, found: Result, result: Result, caller: Mode) -> Result:
    """The result, with the derivatives of an optimum. They cost nothing until they are used.

    `found` is the same in the present precision, the search's. JAX goes on in that of the `caller`.
    """
    problem = plan.objective, plan.space, plan.args
    if not isinstance(plan.objective, Traced):  # its function need not be an array
        problem = plan.objective.replace(fun=None), plan.space, plan.args
    if not (varying := list(filter(_may_vary, jax.tree.leaves(problem)))):
        return result
    if checks.is_under_jit():
        # Under vmap a field has to be batched if its tangent is. The compiler drops this again.
        tie = sum(jnp.sum(detach(a)) for a in varying) > 0
        result = jax.tree.map(lambda a: jax.lax.select(tie, a, a) if _may_vary(a) else a, result)
    point = _Found(found.x, found.state.best.x[..., 0, :], found.nit)
    return _optimum((Mode.present(), Mode.for_search(caller.x64)), problem, point, result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(modes: tuple[Mode, Mode], problem: tuple, found: _Found, result: Result) -> Result:
    return result


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
def _(modes: tuple[Mode, Mode], primals: tuple, tangents: tuple) -> tuple[Result, Result]:
    (own, outer), ((objective, space, _), found, fixed) = modes, primals
    leaves = jax.tree.leaves(tangents[0])
    changes = {k: a for k, a in enumerate(leaves) if not isinstance(a, SymbolicZero)}
    with own.enter():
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

        def refuse(tree: T, cause: str, loud: bool = False) -> T:
            return jax.tree.map(lambda leaf: _guard(leaf, link, None, cause, loud), tree)

        try:
            moves = _tangents((objective, space), changes, found, result.x, outer)
        except _NoDerivative as cause:
            return result, refuse(result, str(cause), loud=True)
        is_feasible = (fixed.violation == 0) & jnp.isfinite(fixed.fun)
        is_stationary = is_feasible & moves.is_stationary
        fun = _guard(result.fun, moves.fun, is_stationary, _NOT_STATIONARY, loud=True)
        violation = _guard(result.violation, 0 * link, is_feasible, _NOT_STATIONARY)
        is_isolated = is_feasible & moves.is_isolated
        guard = functools.partial(_guard, is_sound=is_isolated, cause=_NOT_ISOLATED)
        with outer.enter():
            values = space.structure.unflatten(moves.values)
        x = jax.tree.map(guard, result.x, values)
        aux = refuse(result.aux, "JAX cannot differentiate aux in forward mode")
        aux = aux if moves.aux is None else jax.tree.map(guard, result.aux, moves.aux)
        if any(isinstance(variable, Simplex | Sorted) for variable in space.variables):
            x, aux = refuse((result.x, result.aux), _ONLY_FUN)
        rest = refuse(result, _OF_THE_SEARCH)
        return result, rest.replace(x=x, fun=fun, aux=aux, violation=violation)


def _tangents(problem: tuple, changes: dict, found: _Found, x: PyTree, outer: Mode) -> _Tangents:
    """`changes` go by leaf. Through the result's `x`, higher derivatives see the optimum move."""
    if not isinstance(problem[0], Traced):
        raise _NoDerivative("fun is on the host, where JAX cannot differentiate it")
    if problem[0].noisy:
        raise _NoDerivative("fun is noisy. Draw the noise once and pass it in args")
    if problem[0].vector:
        raise _NoDerivative("a front is no single optimum. Use minimize on a weighted_sum")
    if outer.x64 or not compat.is_x64():
        return run_compiled(_map_trials, problem, changes, found._replace(x=x))

    def jacobians() -> tuple[PyTree, tuple]:
        like = {k: jnp.zeros(change.shape, change.dtype) for k, change in changes.items()}
        moving = jax.tree.map(lambda exact, a: exact + (a - detach(a)), found.x, x)
        return run_compiled(_jacobians, problem, like, found._replace(x=moving))

    def product(_: object, row: dict[int, Array]) -> Array:
        terms = (jnp.tensordot(row[k], a, a.ndim, precision="highest") for k, a in changes.items())
        return sum(terms, jnp.zeros(()))

    # JAX transposes later, and without x64. So all that is linear has to be in float32.
    matrices, like = in_x64(jacobians)
    with outer.enter():
        return _Tangents(*jax.tree.map(product, like[:3], matrices), *like[3:])


def _jacobians(problem: tuple, like: dict[int, Array], found: _Found) -> tuple[PyTree, _Tangents]:
    """Those of the tangents, in float32; and the tangents for no change, with their verdicts."""

    def tangents(changes: dict[int, Array]) -> tuple[tuple, _Tangents]:
        moves = _map_trials(problem, changes, found)
        return moves[:3], moves

    is_tall = sum(a.size for a in like.values()) <= found.coordinates.size
    matrices, moves = (jax.jacfwd if is_tall else jax.jacrev)(tangents, has_aux=True)(like)
    return in_32_bits(matrices), moves


def _map_trials(problem: tuple, changes: dict[int, Array], found: _Found) -> _Tangents:
    leaves, structure = jax.tree.flatten(problem)
    p = jnp.concatenate([jnp.ravel(leaves[k]).astype(float) for k in changes])
    change = jnp.concatenate([jnp.ravel(a).astype(float) for a in changes.values()])

    def problem_at(p: Array) -> tuple:
        new, pieces = list(leaves), jnp.split(p, np.cumsum([leaves[k].size for k in changes])[:-1])
        for k, piece in zip(changes, pieces, strict=True):
            new[k] = piece.reshape(leaves[k].shape).astype(leaves[k].dtype)
        objective, space = jax.tree.unflatten(structure, new)
        return objective.replace(mesh=None), space

    of_trial = functools.partial(_move_optimum, problem_at, p)
    trials = found._replace(x=problem[1].structure.flatten_up_to(found.x))
    if not found.generation.ndim:
        return of_trial(change, trials)

    def in_turn(change: Array) -> _Tangents:
        return jax.lax.map(functools.partial(of_trial, change), trials)

    def on_cpu() -> _Tangents:
        if not compat.SCAN_NEEDS_JVP:
            return in_turn(change)
        at_rest, moves = jax.jvp(in_turn, (jnp.zeros_like(change),), (change,))  # it is linear
        return _Tangents(*moves[:3], *at_rest[3:])

    # On a CPU, batched LAPACK calls can deadlock. The user's `jit` may yet put the program on one.
    if is_on_cpu():
        return on_cpu()
    at_once = jax.vmap(functools.partial(of_trial, change))
    return jax.lax.platform_dependent(cpu=on_cpu, default=lambda: at_once(trials))


def _move_optimum(problem_at: Callable, p: Array, change: Array, found: _Found) -> _Tangents:
    """They are linear in the `change` of the parameters p. Only continuous variables move."""

    def values_at(reals: Array, p: Array) -> list[Array]:
        space, values, start = problem_at(p)[1], [], 0
        for variable, value in zip(space.variables, space.values(found.coordinates), strict=True):
            if isinstance(variable, Real | Simplex | Sorted):  # their reals are their values
                value = reals[start : (start := start + value.size)].reshape(value.shape)
            elif variable.is_continuous:
                value = variable.decode(reals[start : (start := start + variable.size)])
            values.append(value)
        return values

    def outcome_at(reals: Array, p: Array) -> Outcome:
        (objective, space), rows = problem_at(p), index_leaves(values_at(reals, p), None)
        outcome, _ = objective.evaluate(space, rows, blank_keys(1), found.generation, ())
        return index_leaves(outcome, 0)

    @jax.jit  # so that it is traced once for all its derivatives
    def terms_at(reals: Array, p: Array) -> Array:
        """The cost, the inequalities and the equalities, with those that variables imply."""
        outcome = outcome_at(reals, p)
        pairs = list(zip(problem_at(p)[1].variables, values_at(reals, p), strict=True))
        orders = [-jnp.diff(a) for v, a in pairs if isinstance(v, Sorted)]
        sums = [a.sum() - v.total for v, a in pairs if isinstance(v, Simplex)]
        parts = outcome.cost, orders, outcome.inequality, outcome.equality, sums
        return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(parts)])

    def table_at(p: Array) -> Array:
        pairs = zip(problem_at(p)[1].variables, found.x, strict=True)
        columns = [_tabulate(v, a) for v, a in pairs if v.is_continuous]
        # A fixed variable stands in for none, since LAPACK takes no empty matrix.
        return jnp.concatenate(columns or [jnp.array([[0.0], [1], [0], [0]])], axis=1)

    reals, width = table_at(p)[:2]
    modes = [m for m in (jax.jacrev, jax.jacfwd) if can_trace(m(terms_at, (0, 1)), reals, p)]
    if not modes:
        raise _NoDerivative("JAX cannot differentiate fun")
    count = sum(a.size for a in jax.tree.leaves(jax.eval_shape(outcome_at, reals, p).equality))
    count += sum(isinstance(variable, Simplex) for variable in problem_at(p)[1].variables)
    program = kkt.Program(terms_at, count, lambda p: table_at(p)[2:], width, modes[0])
    with jax.default_matmul_precision("highest"):
        reals, moves, gradient, *verdicts = kkt.differentiate(program, reals, p)
        arguments, fun = ((reals, p), (moves @ change, change)), gradient @ change
    aux = None
    if jax.jacfwd in modes:
        aux = jax.jvp(lambda *both: outcome_at(*both).aux, *arguments)[1]
    tangents = _Tangents(jax.jvp(values_at, *arguments)[1], fun, aux, *verdicts)
    return jax.tree.map(lambda a: jnp.zeros(a.shape) if a.dtype == jax.float0 else a, tangents)


def _tabulate(variable: PyTree, value: Array) -> Array:
    """Four rows: its reals, the widths of their ranges, and their lower and upper bounds."""
    if isinstance(variable, Real | Sorted):
        low, high = variable.low, variable.high
    elif isinstance(variable, Simplex):
        low, high = 0, 2 * variable.total  # out of reach, as the sum is a constraint
    else:
        value, (low, high) = variable.encode(value), variable.limits()
    is_log = isinstance(variable, Real) and variable.log
    width = value * (jnp.log(high) - jnp.log(low)) if is_log else high - low
    ends = (low, high) if variable.confined else (-jnp.inf, jnp.inf)
    rows = jnp.broadcast_arrays(value, jnp.where(width > 0, width, 1), *ends)
    return jnp.stack([row.astype(float).ravel() for row in rows])


def _may_vary(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _zero(leaf: object) -> SymbolicZero:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())


def _guard(
    value: Array, tangent: Scalar, is_sound: Array | None, cause: str, loud: bool = False
) -> Array | SymbolicZero:
    """A tangent that fails when it is used, unless it `is_sound`, which None says it never is.

    A program may need the derivative of any field of a result, or of none. Reverse mode knows
    which, and raises where the values are known. Elsewhere it is NaN, and if `loud` also a warning.
    """
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return _zero(value)
    shape, never = jnp.shape(value), is_sound is None
    flags = jnp.asarray(False if never else is_sound)
    flags = jnp.broadcast_to(flags.reshape(flags.shape + (1,) * (len(shape) - flags.ndim)), shape)
    tangent = jnp.broadcast_to(tangent, shape).astype(jnp.result_type(value))
    message = f"the result has no derivative here: {cause}. To hold it fixed, use stop_gradient."
    return _guard_p.bind(tangent, flags, message=message, loud=loud, never=never)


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


def _batch(axis: PyTree, args: tuple, places: tuple, **params: object) -> tuple[Array, int]:
    to_front = functools.partial(batching.bdim_at_front, size=axis.size)
    return _guard_p.bind(*map(to_front, args, places), **params), 0


_guard_p = Primitive("guard")
_guard_p.def_impl(_forward)
_guard_p.def_abstract_eval(lambda tangent, *_, **__: tangent)
mlir.register_lowering(_guard_p, mlir.lower_fun(_forward, multiple_results=False))
batching.fancy_primitive_batchers[_guard_p] = _batch
ad.defjvp(_guard_p, lambda change, _, *rest, **params: _guard_p.bind(change, *rest, **params), None)
ad.primitive_transposes[_guard_p] = _backward
