"""`jax.grad` of a result: that of the optimum. docs/reference/gradients.md has the method.

A search ends only near an optimum, where no distance tells an active constraint from a close one.
At the optimum itself the conditions hold to within rounding, whatever the units and the box.

Continuous variables are free to move; all others stay as they are.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.lax import stop_gradient

from jaxde._base import checks, compat
from jaxde._base.draws import blank_keys
from jaxde._base.linalg import finite
from jaxde._base.placement import is_on_cpu
from jaxde._base.precision import Mode, in_32_bits, is_double
from jaxde._base.pytree import index_leaves
from jaxde._base.types import PyTree, Scalar, T
from jaxde._core import Outcome
from jaxde._core.loop import Plan
from jaxde._core.result import Result
from jaxde._finish.projection import project
from jaxde._objective.program import run_compiled
from jaxde._objective.traced import Traced
from jaxde._objective.wide import in_x64
from jaxde._objective.wrappers import Objective
from jaxde._space import Real, Simplex, Sorted, Space

_EPSILONS = 16  # the error of a sum, relative to its terms
_PROBE = 4  # such errors to either side of the optimum, at which a kink is looked for
_STEPS = 24  # of Newton's method, at most
_NEAR = 1e-2  # of the range; a search that ended farther away has not converged


class Smooth(NamedTuple):
    """A problem in the reals x and the parameters p.

    Attributes:
        terms: The cost, the inequalities and, last, so many `equalities`.
        bounds: The lower and the upper, as two rows.
    """

    terms: Callable[[Array, Array], Array]
    equalities: int
    bounds: Callable[[Array], Array]
    width: Array
    jacobian: Callable[..., Callable[..., tuple[Array, Array]]]

    def slopes(self, function: Callable[..., Array], x: Array, p: Array) -> Array:
        """In x and then in p."""
        return jnp.concatenate(self.jacobian(function, (0, 1))(x, p), axis=-1)

    def gaps(self, x: Array, p: Array) -> Array:
        low, high = self.bounds(p)
        return jnp.concatenate([low - x, x - high])

    def lagrangian(self, forces: Array, x: Array, p: Array) -> Array:
        """Without the bounds, which add no curvature."""
        terms = self.terms(x, p)
        return terms[0] + finite(terms[1:]) @ forces[: len(terms) - 1]


class _Point(NamedTuple):
    """An iterate.

    Attributes:
        forces, active: For each constraint and then each bound, its multiplier and if it holds x.
        scale: For each real, a length over which the cost changes by about `energy`.
        energy: The size of the cost's terms, to which its rounding is in proportion.
    """

    x: Array
    forces: Array
    active: Array
    scale: Array
    energy: Array


class _Model(NamedTuple):
    """The problem to second order at a point. Slopes are in x and then in p.

    Attributes:
        slope: The cost's, in x alone.
        values, normals: Those of the constraints and the bounds, and their slopes.
        gradient, second: The Lagrangian's slopes, and their slopes in x.
        magnitude: That of the terms that add up to the gradient.
    """

    point: _Point
    cost: Array
    slope: Array
    values: Array
    normals: Array
    gradient: Array
    second: Array
    magnitude: Array

    @property
    def hessian(self) -> Array:
        """In the frame of the point's scale and energy."""
        scale = self.point.scale
        hessian = scale[:, None] / self.point.energy * finite(self.second[: len(scale)])
        return hessian * scale[None]


def differentiate(program: Smooth, start: Array, p: Array) -> tuple[Array, ...]:
    """The optimum near `start`, its Jacobian and its cost's gradient; and if the two are sound."""
    count, rounding = len(start), _EPSILONS * jnp.finfo(start.dtype).eps
    program = program._replace(width=stop_gradient(program.width))
    x0, p0 = stop_gradient((start, p))
    terms, (low, high) = stop_gradient((program.terms(x0, p0), program.bounds(p0)))
    is_level = jnp.arange(1, len(terms)) >= len(terms) - program.equalities
    is_equality = jnp.concatenate([is_level, low == high, jnp.zeros(count, bool)])
    # An equality is a band, and stays at the level in it that the search chose.
    levels = jnp.pad(jnp.where(is_level, terms[1:], 0), (0, 2 * count))

    def expand(point: _Point, p: Array, reach: Array | int = 1) -> _Model:
        x, values = point.x, program.terms(point.x, p)
        rows = jnp.concatenate([program.slopes(f, x, p) for f in (program.terms, program.gaps)])
        normals = jnp.where(point.active[:, None], rows[1:], 0)
        units, lengths = _normalize(normals, point.scale)
        rest = finite(rows[0] + point.forces @ normals)[:count] * point.scale
        forces = point.forces - rest @ _invert(units[:, :count]) / lengths
        forces = jnp.where(point.active & (is_equality | (forces > 0)), forces, 0)
        gradient = functools.partial(program.slopes, functools.partial(program.lagrangian, forces))
        length = reach * stop_gradient(jnp.abs(x) + jnp.minimum(point.scale, program.width))
        return _Model(
            point._replace(forces=forces),
            values[0],
            finite(rows[0, :count]),
            jnp.concatenate([values[1:], program.gaps(x, p)]) - levels,
            rows[1:],
            rows[0] + forces @ normals,
            _jacobian(lambda x: gradient(x, p), x, length),
            jnp.abs(rows[0]) + jnp.abs(forces) @ jnp.abs(normals),
        )

    def errors(model: _Model) -> tuple[Array, Array, Array]:
        """What rounding can do to x, to the constraints and to the gradient."""
        x, _, _, scale, energy = model.point
        blur = rounding * (jnp.abs(x) + jnp.minimum(scale, program.width) / 4)
        both = jnp.concatenate([blur, rounding * jnp.abs(p0)])
        of_sums = rounding * (model.magnitude[:count] + energy / scale)
        of_slopes = of_sums + both @ jnp.abs(finite(model.second))
        return blur, jnp.abs(finite(model.normals)) @ both, of_slopes

    def is_balanced(model: _Model, factor: int) -> Array:
        (_, of_values, of_slopes), active = errors(model), model.point.active
        is_met = jnp.where(active, jnp.abs(model.values), model.values) <= factor * of_values
        is_flat = jnp.abs(model.gradient[:count]) <= factor * of_slopes
        return is_met.all() & is_flat.all() & jnp.isfinite(model.cost + model.gradient.sum())

    def newton(carry: tuple) -> tuple:
        """A step of SQP. The first only finds multipliers, without which curvature is missing."""
        _, point, steps, _ = carry
        model = _rescale(stop_gradient(expand(point, p0)), p0, program.width)
        # The margin lets redundant constraints agree. Bounds are exact, and need none.
        margins = errors(model)[1] / 4 * (jnp.arange(len(levels)) < len(is_level))
        damping = jnp.maximum(0.1**steps, 4 * rounding).astype(x0.dtype)
        after = _solve(model, margins, is_equality, damping)
        after = after._replace(x=jnp.where(steps > 0, jnp.clip(after.x, low, high), x0))
        return model.point, after, steps + 1, (steps > 2) & is_balanced(model, 1)

    first = _Point(x0, jnp.zeros_like(levels), is_equality, program.width, jnp.ones_like(terms[0]))
    last = jax.lax.while_loop(lambda c: ~c[3] & (c[2] < _STEPS), newton, (first, first, 0, False))
    point, _, _, has_settled = stop_gradient(last)

    def examine(side: Array) -> tuple:
        step = side * _PROBE * rounding
        x = jnp.clip(point.x + step * size * direction, low, high)
        # Higher derivatives see the optimum move through `start`.
        return expand(point._replace(x=x + (start - x0)), p - step * p0 / 4, 2**side)

    size = jnp.abs(point.x) + jnp.minimum(point.scale, program.width) / 4
    direction = 1 + jnp.sin(jnp.arange(count, dtype=x0.dtype) ** 2) / 2  # along no likely kink
    models = jax.lax.map(examine, jnp.array([0, -1, 1], x0.dtype))
    model, fixed = index_leaves(models, 0), stop_gradient(models)
    blur, of_values, of_slopes = errors(index_leaves(fixed, 0))

    # A constraint that does not push is let go, but it must not be crossed.
    pushes = jnp.abs(point.forces[:, None] * model.normals[:, :count]) > of_slopes[None]
    active = point.active & (is_equality | pushes.any(axis=1))
    touching = jnp.where((point.active | (model.values >= -of_values))[:, None], model.normals, 0)
    hessians = jax.vmap(lambda model: model.hessian)(fixed)
    moves, is_solvable, is_determined = _linearize(model, active, touching, hessians)

    # A wall or a jump has no slope, and shows only in that the optimum costs too much.
    forces, way = point.forces, jnp.linspace(0, 1 / 8, 16)[:, None] * (x0 - point.x)[None]
    costs = jax.lax.map(lambda step: program.lagrangian(forces, point.x + step, p0), way)
    noise = rounding * point.energy + blur @ of_slopes + jnp.abs(forces) @ of_values
    gain = terms[0] - model.cost
    noise += 4 * jnp.ptp(costs)
    is_near = (jnp.abs(point.x - x0) <= _NEAR * program.width).all() | (gain <= noise)
    is_sound = has_settled & is_near & jnp.isfinite(noise) & (gain >= -noise) & is_solvable
    is_sound &= jax.vmap(lambda model: is_balanced(model, 4 * _PROBE))(fixed).all()
    # The first term makes up for the rounding of x.
    gradient = stop_gradient(finite(model.gradient[:count]) @ moves) + model.gradient[count:]
    return model.point.x, moves, finite(gradient), is_sound, is_sound & is_determined


def _rescale(model: _Model, p: Array, width: Array) -> _Model:
    """With lengths that the problem itself suggests, so that its units do not matter."""
    count, eps = len(width), jnp.finfo(width.dtype).eps
    slopes, bends = finite(model.magnitude), jnp.abs(finite(jnp.diag(model.second)))
    sizes = jnp.concatenate([jnp.abs(model.point.x) + eps * width, jnp.abs(p)])
    energy = jnp.abs(model.cost) + (slopes * sizes).max()
    energy += (bends * (eps * sizes[:count]) ** 2).max()
    energy = jnp.where(energy > 0, energy, 1)
    scale = finite(1 / jnp.hypot(slopes[:count] / energy, jnp.sqrt(bends) / jnp.sqrt(energy)))
    # A real that the cost does not feel takes its length from the constraints that it is in.
    normals = jnp.abs(finite(model.normals[:, :count]))
    spans = (normals * scale[None]) @ (1 - jnp.eye(count)) / normals
    is_lent = (spans > 0) & model.point.active[:, None] & (model.slope == 0)[None]
    borrowed = jnp.min(spans, axis=0, where=is_lent, initial=jnp.inf)
    scale = jnp.minimum(jnp.where(scale > 0, scale, width), borrowed)
    return model._replace(point=model.point._replace(scale=scale, energy=energy))


def _solve(model: _Model, margins: Array, is_equality: Array, damping: Array) -> _Point:
    """The optimum of the model, with its curvature made at least `damping`."""
    x, _, active, scale, energy = model.point
    units, lengths = _normalize(model.normals[:, : len(x)], scale)
    along = _tangents(units * active[:, None])[1]
    bends, axes = jnp.linalg.eigh(finite(_reduce(model.hessian, along)))
    root = axes / jnp.sqrt(jnp.maximum(jnp.abs(bends), damping))[None]
    slope = model.slope * scale / energy
    sides = margins - model.values, jnp.where(is_equality, margins + model.values, jnp.inf)
    normals, limits = jnp.concatenate([units, -units]) @ root, jnp.stack(sides) / lengths[None]
    z, pushes = project(-slope @ root, normals, limits.ravel(), jnp.full(limits.size, jnp.inf))
    forces = jnp.subtract(*jnp.split(pushes, 2)) * energy / lengths
    return _Point(x + scale * (root @ z), forces, is_equality | (forces > 0), scale, energy)


def _linearize(
    model: _Model, active: Array, touching: Array, hessians: Array
) -> tuple[Array, Array, Array]:
    """The Jacobian of x; whether the conditions can follow p at all, and in just that one way."""
    _, _, _, scale, energy = model.point
    count, cutoff = len(scale), 4 * _EPSILONS * jnp.finfo(scale.dtype).eps
    is_finite, touching = jnp.isfinite(touching).all(), _normalize(touching, scale)[0]
    held = touching * active[:, None]
    mixed = finite(model.second[count:].T) * scale[:, None] / energy
    inverse, along = _tangents(held[:, :count])
    reduced, across = _reduce(model.hessian, along), -inverse @ held[:, count:]
    softness = _invert(reduced, 4)
    pull = along @ (mixed + model.hessian @ across)
    moves = across - along @ softness @ pull

    def is_kept(moves: Array) -> Array:
        """Whether all constraints that touch x go on doing so. If not, the derivative has sides."""
        both = jnp.concatenate([moves, jnp.eye(moves.shape[1])])
        allowed = 1e-3 * jnp.abs(touching) @ jnp.abs(both) + cutoff * jnp.abs(moves).max(0)[None]
        return (jnp.abs(touching @ both) <= allowed).all()

    # If p tilts a level valley, the optimum leaps to one of its ends.
    tilt = jnp.abs(pull - reduced @ softness @ pull).max(0)
    size = (jnp.abs(mixed) + jnp.abs(model.hessian) @ jnp.abs(across)).max(0)
    is_level = (tilt <= 1e-2 * size + cutoff * model.magnitude[count:] / energy).all()
    # Under vmap, two LAPACK calls at once can deadlock. A term of 0 makes each wait for the last.
    bends = jnp.linalg.eigvalsh(stop_gradient(finite(reduced + 0 * softness)))
    of_all = jnp.linalg.pinv(stop_gradient(touching[:, :count] + 0 * bends[0]), rtol=cutoff / 4)
    is_solvable = is_finite & is_level & (bends[0] > -1e-2) & is_kept(-of_all @ touching[:, count:])
    drift = softness[None] @ along[None] @ (hessians - hessians[:1]) @ along[None]
    is_determined = (bends[0] > cutoff * bends[-1]) & (jnp.abs(drift) < 0.05).all() & is_kept(moves)

    (at_low, at_high), ends = active[-2 * count :].reshape(2, -1, 1), model.normals[-2 * count :]
    is_determined &= (jnp.isfinite(model.second[count:].T) | at_low | at_high).all()
    moves = jnp.where(at_high, -ends[count:, count:], scale[:, None] * moves)
    return finite(jnp.where(at_low, ends[:count, count:], moves)), is_solvable, is_determined


def _normalize(normals: Array, scale: Array) -> tuple[Array, Array]:
    """Each with a greatest slope of 1 in the scaled reals, and what it was divided by."""
    normals = finite(normals).at[:, : len(scale)].multiply(scale[None])
    lengths = jnp.abs(stop_gradient(normals[:, : len(scale)])).max(axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    return normals / lengths[:, None], lengths


def _invert(matrix: Array, roundings: int = 1) -> Array:
    """The pseudo-inverse, with its first seven derivatives. In a loop JAX's own gives NaN."""
    fixed = stop_gradient(matrix)
    inverse = jnp.linalg.pinv(
        finite(fixed), rtol=roundings * _EPSILONS * jnp.finfo(fixed.dtype).eps
    )
    change, identity = (matrix - fixed).T, jnp.eye(len(inverse))
    left, right = inverse + inverse @ inverse.T @ change, identity + change @ inverse.T
    rest = (middle := left @ matrix @ right) - stop_gradient(middle)
    square = rest @ rest
    return right @ (identity - rest) @ (identity + square) @ (identity + square @ square) @ left


def _tangents(normals: Array) -> tuple[Array, Array]:
    """Their pseudo-inverse, and the projection on the directions that they leave free."""
    inverse = _invert(normals)
    return inverse, jnp.eye(len(inverse)) - inverse @ normals


def _reduce(hessian: Array, along: Array) -> Array:
    """The curvature in the free directions, with 1 in the others."""
    return along @ hessian @ along + jnp.eye(len(along)) - along


def _jacobian(function: Callable[[Array], Array], x: Array, length: Array) -> Array:
    """In forward mode; or by central differences, since many solvers allow only one derivative."""
    if works(jax.jacfwd(function), x):
        return jax.jacfwd(function)(x)
    steps = jnp.diag(jnp.finfo(x.dtype).eps ** (1 / 3) / 10 * length)
    points = x[None] + jnp.concatenate([steps, -steps])
    above, below = jnp.split(jax.lax.map(function, points), 2)
    return (above - below).T / jnp.diag(jnp.subtract(*jnp.split(points, 2)))[None]


def works(function: Callable[..., object], *args: Array) -> bool:
    """Whether JAX can trace a derivative."""
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        jax.eval_shape(function, *args)
        return True
    return False


_PLAIN = Real, Simplex, Sorted  # their reals are their values; those of others, their coordinates


class NoDerivative(Exception):
    """JAX can differentiate the objective in neither mode."""


class Motion(NamedTuple):
    """The tangents of an optimum.

    Attributes:
        values: Those of each variable's value.
        aux: None if JAX cannot take them.
        is_stationary: Whether the point is a smooth optimum. If not, no tangent has a meaning.
        is_isolated: Whether it is the only one nearby too, which all but `fun` need.
    """

    values: list[Array]
    fun: Array
    aux: PyTree
    is_stationary: Array
    is_isolated: Array


@dataclasses.dataclass(frozen=True)
class Optimum:
    """That of one trial.

    Attributes:
        problem: From the parameters, as one vector.
        coordinates: Those of the search, which give the variables that are not continuous.
    """

    problem: Callable[[Array], tuple[Objective, Space]]
    coordinates: Array
    generation: Array

    def values(self, reals: Array, parameters: Array) -> list[Array]:
        space, values, start = self.problem(parameters)[1], [], 0
        for variable, value in zip(space.variables, space.values(self.coordinates), strict=True):
            if isinstance(variable, _PLAIN):
                value = reals[start : (start := start + value.size)].reshape(value.shape)
            elif variable.is_continuous:
                value = variable.decode(reals[start : (start := start + variable.size)])
            values.append(value)
        return values

    def outcome(self, reals: Array, parameters: Array) -> Outcome:
        objective, space = self.problem(parameters)
        rows = [value[None] for value in self.values(reals, parameters)]
        outcome, _ = objective.evaluate(space, rows, blank_keys(1), self.generation, ())
        return index_leaves(outcome, 0)

    def terms(self, reals: Array, parameters: Array) -> Array:
        """The cost, the inequalities and the equalities, with those that variables imply."""
        outcome, variables = self.outcome(reals, parameters), self.problem(parameters)[1].variables
        pairs = list(zip(variables, self.values(reals, parameters), strict=True))
        orders = [-jnp.diff(a) for v, a in pairs if isinstance(v, Sorted)]
        sums = [a.sum() - v.total for v, a in pairs if isinstance(v, Simplex)]
        parts = outcome.cost, orders, outcome.inequality, outcome.equality, sums
        return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(parts)])

    def table(self, values: list[Array], parameters: Array) -> Array:
        """Four rows: the reals, the widths of their ranges, and their lower and upper bounds."""
        columns = []
        for variable, value in zip(self.problem(parameters)[1].variables, values, strict=True):
            if not variable.is_continuous:
                continue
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
            columns.append(jnp.stack([row.astype(float).ravel() for row in rows]))
        # A fixed variable stands in for none, since LAPACK takes no empty matrix.
        return jnp.concatenate(columns or [jnp.array([[0.0], [1], [0], [0]])], axis=1)


def motion(optimum: Optimum, values: list[Array], parameters: Array, change: Array) -> Motion:
    """At these values of the variables. It is linear in the `change` of the parameters."""
    reals, width = optimum.table(values, parameters)[:2]
    modes = [
        m for m in (jax.jacrev, jax.jacfwd) if works(m(optimum.terms, (0, 1)), reals, parameters)
    ]
    if not modes:
        raise NoDerivative
    equalities = jax.tree.leaves(jax.eval_shape(optimum.outcome, reals, parameters).equality)
    count = sum(a.size for a in equalities)
    count += sum(isinstance(v, Simplex) for v in optimum.problem(parameters)[1].variables)
    program = Smooth(optimum.terms, count, lambda p: optimum.table(values, p)[2:], width, modes[0])
    with jax.default_matmul_precision("highest"):
        reals, moves, gradient, *verdicts = differentiate(program, reals, parameters)
        arguments, fun = ((reals, parameters), (moves @ change, change)), gradient @ change
    aux = None
    if jax.jacfwd in modes:
        aux = jax.jvp(lambda *both: optimum.outcome(*both).aux, *arguments)[1]
    return Motion(jax.jvp(optimum.values, *arguments)[1], fun, aux, *verdicts)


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


def detach(tree: T) -> T:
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
        tie = sum(jnp.sum(detach(a)) for a in varying) > 0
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
        with outer.enter():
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
        moving = jax.tree.map(lambda exact, a: exact + (a - detach(a)), ending.x, x)
        return run_compiled(_matrices, problem, like, ending._replace(x=moving))

    # JAX transposes later, and without x64. So all that is linear has to be in float32.
    like = {k: jnp.zeros(change.shape, change.dtype) for k, change in changes.items()}
    matrices, verdicts = in_x64(lambda: matrices_at(like))

    def product(_: object, row: dict[int, Array]) -> Array:
        terms = (jnp.tensordot(row[k], a, a.ndim, precision="highest") for k, a in changes.items())
        return sum(terms, jnp.zeros(()))

    with outer.enter():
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
