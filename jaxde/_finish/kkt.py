"""How a local optimum moves with its parameters p, by the Karush-Kuhn-Tucker conditions.

A search ends only near an optimum, where no distance tells an active constraint from a close one.
At the optimum itself the conditions hold to within rounding, whatever the units and the box.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxde._base.linalg import finite
from jaxde._base.pytree import index_leaves
from jaxde._finish.objective import can_trace
from jaxde._finish.sqp import solve_qp

_EPSILONS = 16  # the error of a sum, relative to its terms
_PROBE = 4  # such errors to either side of the optimum, at which a kink is looked for
_STEPS = 24  # of Newton's method, at most
_NEAR = 1e-2  # of the range; a search that ended farther away has not converged


class Program(NamedTuple):
    """A smooth problem in the reals x and the parameters p."""

    terms: Callable[[Array, Array], Array]  # the cost, the inequalities and the equalities
    equalities: int
    bounds: Callable[[Array], Array]  # the lower and the upper, as two rows
    width: Array
    jacobian: Callable  # `jax.jacrev` or `jax.jacfwd`

    def slopes(self, function: Callable[..., Array], x: Array, p: Array) -> Array:
        return jnp.concatenate(self.jacobian(function, (0, 1))(x, p), axis=-1)

    def gaps(self, x: Array, p: Array) -> Array:
        low, high = self.bounds(p)
        return jnp.concatenate([low - x, x - high])

    def lagrangian(self, duals: Array, x: Array, p: Array) -> Array:
        terms = self.terms(x, p)  # the bounds add no curvature
        return terms[0] + finite(terms[1:]) @ duals[: len(terms) - 1]


class _Point(NamedTuple):
    x: Array
    duals: Array  # the multiplier of each constraint, and then of each bound
    active: Array  # whether each of those holds x
    scale: Array  # for each real, a length over which the cost changes by about `energy`
    energy: Array  # the size of the cost's terms, to which its rounding is in proportion


class _Model(NamedTuple):
    """The problem to second order at a point. Slopes are in x and then in p."""

    point: _Point
    cost: Array
    slope: Array  # the cost's, in x alone
    values: Array  # those of the constraints and the bounds
    normals: Array  # their slopes
    gradient: Array  # the Lagrangian's slopes
    second: Array  # their slopes in x
    magnitude: Array  # that of the terms that add up to the gradient

    @property
    def hessian(self) -> Array:
        """In the frame of the point's scale and energy."""
        *_, scale, energy = self.point
        return scale[:, None] / energy * finite(self.second[: len(scale)]) * scale[None]


def differentiate(program: Program, start: Array, p: Array) -> tuple[Array, ...]:
    """The optimum near `start`, its Jacobian and its cost's gradient; and if the two are sound."""
    count, rounding = len(start), _EPSILONS * jnp.finfo(start.dtype).eps
    x0, p0, width = stop_gradient((start, p, program.width))
    terms, (low, high) = stop_gradient((program.terms(x0, p0), program.bounds(p0)))
    is_level = jnp.arange(1, len(terms)) >= len(terms) - program.equalities
    is_equality = jnp.concatenate([is_level, low == high, jnp.zeros(count, bool)])
    # An equality is a band, and stays at the level in it that the search chose.
    levels = jnp.pad(jnp.where(is_level, terms[1:], 0), (0, 2 * count))

    def expand(point: _Point, p: Array, reach: Array | int = 1) -> _Model:
        x, terms = point.x, program.terms(point.x, p)
        rows = jnp.concatenate([program.slopes(f, x, p) for f in (program.terms, program.gaps)])
        normals = jnp.where(point.active[:, None], rows[1:], 0)
        units, lengths = _normalize(normals, point.scale)
        rest = finite(rows[0] + point.duals @ normals)[:count] * point.scale
        duals = point.duals - rest @ _invert(units[:, :count]) / lengths
        duals = jnp.where(point.active & (is_equality | (duals > 0)), duals, 0)
        lagrangian = functools.partial(program.lagrangian, duals)
        length = reach * stop_gradient(jnp.abs(x) + jnp.minimum(point.scale, width))
        return _Model(
            point._replace(duals=duals),
            cost=terms[0],
            slope=finite(rows[0, :count]),
            values=jnp.concatenate([terms[1:], program.gaps(x, p)]) - levels,
            normals=rows[1:],
            gradient=rows[0] + duals @ normals,
            second=_jacobian(lambda x: program.slopes(lagrangian, x, p), x, length),
            magnitude=jnp.abs(rows[0]) + jnp.abs(duals) @ jnp.abs(normals),
        )

    def errors(model: _Model) -> tuple[Array, Array, Array]:
        """What rounding can do to x, to the constraints and to the gradient."""
        x, _, _, scale, energy = model.point
        blur = rounding * (jnp.abs(x) + jnp.minimum(scale, width) / 4)
        both = jnp.concatenate([blur, rounding * jnp.abs(p0)])
        of_sums = rounding * (model.magnitude[:count] + energy / scale)
        of_slopes = of_sums + both @ jnp.abs(finite(model.second))
        return blur, jnp.abs(finite(model.normals)) @ both, of_slopes

    def is_stationary(model: _Model, factor: int) -> Array:
        (_, of_values, of_slopes), active = errors(model), model.point.active
        is_met = jnp.where(active, jnp.abs(model.values), model.values) <= factor * of_values
        is_flat = jnp.abs(model.gradient[:count]) <= factor * of_slopes
        return is_met.all() & is_flat.all() & jnp.isfinite(model.cost + model.gradient.sum())

    def newton(carry: tuple) -> tuple:
        """A step of SQP. The first only finds the duals, without which curvature is missing."""
        _, point, steps, _ = carry
        model = _rescale(stop_gradient(expand(point, p0)), p0, width)
        # The margin lets redundant constraints agree. Bounds are exact, and need none.
        margins = errors(model)[1] / 4 * (jnp.arange(len(levels)) < len(is_level))
        damping = jnp.maximum(0.1**steps, 4 * rounding).astype(x0.dtype)
        after = _solve(model, margins, is_equality, damping)
        after = after._replace(x=jnp.where(steps > 0, jnp.clip(after.x, low, high), x0))
        return model.point, after, steps + 1, (steps > 2) & is_stationary(model, 1)

    first = _Point(x0, jnp.zeros_like(levels), is_equality, width, jnp.ones_like(terms[0]))
    last = jax.lax.while_loop(lambda c: ~c[3] & (c[2] < _STEPS), newton, (first, first, 0, False))
    point, _, _, has_converged = stop_gradient(last)

    def probe(side: Array) -> _Model:
        step = side * _PROBE * rounding
        size = jnp.abs(point.x) + jnp.minimum(point.scale, width) / 4
        direction = 1 + jnp.sin(jnp.arange(count, dtype=x0.dtype) ** 2) / 2  # along no likely kink
        x = jnp.clip(point.x + step * size * direction, low, high)
        # Higher derivatives see the optimum move through `start`.
        return expand(point._replace(x=x + (start - x0)), p - step * p0 / 4, 2**side)

    models = jax.lax.map(probe, jnp.array([0, -1, 1], x0.dtype))
    model, fixed = index_leaves(models, 0), stop_gradient(models)
    blur, of_values, of_slopes = errors(index_leaves(fixed, 0))

    # A constraint that does not push is let go, but it must not be crossed.
    pushes = jnp.abs(point.duals[:, None] * model.normals[:, :count]) > of_slopes[None]
    active = point.active & (is_equality | pushes.any(axis=1))
    touching = jnp.where((point.active | (model.values >= -of_values))[:, None], model.normals, 0)
    hessians = jax.vmap(lambda model: model.hessian)(fixed)
    moves, is_solvable, is_determined = _linearize(model, active, touching, hessians)

    # A wall or a jump has no slope, and shows only in that the optimum costs too much.
    way, gain = jnp.linspace(0, 1 / 8, 16)[:, None] * (x0 - point.x)[None], terms[0] - model.cost
    costs = jax.lax.map(lambda step: program.lagrangian(point.duals, point.x + step, p0), way)
    noise = rounding * point.energy + blur @ of_slopes + jnp.abs(point.duals) @ of_values
    noise += 4 * jnp.ptp(costs)
    is_near = (jnp.abs(point.x - x0) <= _NEAR * width).all() | (gain <= noise)
    is_sound = has_converged & is_near & jnp.isfinite(noise) & (gain >= -noise) & is_solvable
    is_sound &= jax.vmap(lambda model: is_stationary(model, 4 * _PROBE))(fixed).all()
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
    z, pushes = solve_qp(-slope @ root, normals, limits.ravel(), jnp.full(limits.size, jnp.inf))
    duals = jnp.subtract(*jnp.split(pushes, 2)) * energy / lengths
    return _Point(x + scale * (root @ z), duals, is_equality | (duals > 0), scale, energy)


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


def _invert(matrix: Array, slack: int = 1) -> Array:
    """The pseudo-inverse, with its first seven derivatives. In a loop JAX's own gives NaN."""
    fixed = stop_gradient(matrix)
    inverse = jnp.linalg.pinv(finite(fixed), rtol=slack * _EPSILONS * jnp.finfo(fixed.dtype).eps)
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
    if can_trace(forward := jax.jit(jax.jacfwd(function)), x):
        return forward(x)
    steps = jnp.diag(jnp.finfo(x.dtype).eps ** (1 / 3) / 10 * length)
    points = x[None] + jnp.concatenate([steps, -steps])
    above, below = jnp.split(jax.lax.map(function, points), 2)
    return (above - below).T / jnp.diag(jnp.subtract(*jnp.split(points, 2)))[None]
