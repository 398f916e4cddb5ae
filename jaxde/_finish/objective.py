"""The objective as a local method sees it: values and slopes, with every evaluation counted."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.draws import blank_keys
from jaxde._base.outcome import Outcome, violation, with_summed_violation
from jaxde._base.pytree import Record, take, where
from jaxde._base.tally import CallTally
from jaxde._base.types import Bool
from jaxde._core import Members, State, best_of
from jaxde._core.loop import Plan, outcomes_at
from jaxde._objective.traced import Traced
from jaxde._space.layout import real_coordinates

# What the slopes are taken of: a number or a vector for each outcome, given that of the center.
Measure = Callable[[Outcome, Outcome], Array]

_BACKWARD_MOST = 256  # rows of a Jacobian; in reverse mode its memory grows with their square


class Account(Record):
    """What a descent has found and spent."""

    best: Members  # as the only row
    left: Array  # evaluations
    gradients: Array
    tally: CallTally | None


def merit(outcome: Outcome, center: Outcome) -> Array:
    """What a descent lowers: the cost, or from an infeasible center the violation."""
    return jnp.where(violation(center)[0] == 0, outcome.cost, violation(outcome))


class CountedObjective:
    """That of one trial, as it was in the last generation. If `exact`, JAX takes its slopes."""

    def __init__(self, plan: Plan, state: State, exact: bool) -> None:
        self.plan, self.state, self.box, self.exact = plan, state, state.box, exact
        self.reals = real_coordinates(state.space)
        self.is_real = np.isin(np.arange(state.space.dimension), self.reals)
        form = jax.eval_shape(lambda x: self.evaluate(x)[0].outcome, state.best.x)
        self.blank = Members(state.best.x, jax.tree.map(jnp.zeros_like, form))

    def evaluate(
        self, x: Array, tally: CallTally | None = None, wanted: Bool = True
    ) -> tuple[Members, CallTally | None]:
        """The rows of `x` with their outcomes. Counting them is left to the caller."""
        # A state may keep one summed violation, but the objective still has each constraint.
        objective = self.plan.objective.replace(summed=False)
        space, generation = self.state.space, jnp.maximum(self.state.generation - 1, 0)
        inputs = space, space.values(x), blank_keys(len(x)), generation, self.plan.arguments
        outcome, tally = objective.evaluate(*inputs, wanted, tally)
        return Members(x, outcome), tally

    def at(
        self, account: Account, x: Array, wanted: Array, measure: Measure = merit
    ) -> tuple[Account, Members, Array]:
        """One evaluation, with its slopes if they are exact, and else zeros."""

        def value(x: Array) -> tuple[Array, tuple[Members, CallTally | None]]:
            point, tally = self.evaluate(x[None], account.tally, wanted)
            return measure(point.outcome, point.outcome)[0], (point, tally)

        like = measure(self.blank.outcome, self.blank.outcome)[0]
        forward = jax.jacfwd(value, has_aux=True)
        if not self.exact:
            slopes, (point, tally) = jnp.zeros(like.shape + x.shape), value(x)[1]
        elif like.size > max(_BACKWARD_MOST, len(x)) and can_trace(forward, x):
            slopes, (point, tally) = forward(x)
        else:
            slopes, (point, tally) = (jax.jacrev if like.ndim else jax.grad)(value, has_aux=True)(x)
        return self._count(account, point, tally, wanted, self.exact), point, slopes

    def differences(
        self, account: Account, point: Members, wanted: Array, measure: Measure = merit
    ) -> tuple[Account, Array]:
        """The slopes from two evaluations for each real coordinate; zeros if they do not fit."""
        x, eps = point.x[0], jnp.finfo(point.x.dtype).eps
        wanted &= account.left >= 2 * len(self.reals)
        # The step that balances rounding against curvature, for features a tenth of the range wide.
        reach = jnp.maximum(eps ** (1 / 3) * self.box.width / 100, 16 * eps * jnp.abs(x))
        steps = jnp.where(self.reals[:, None] == jnp.arange(len(x))[None], reach[None], 0)
        rows = self.box.clip(x[None] + jnp.concatenate([steps, -steps]))
        around, tally = jax.lax.cond(
            wanted,
            lambda: self.evaluate(rows, account.tally, wanted),
            lambda: (take(point, jnp.zeros(len(rows), jnp.int32)), account.tally),
        )
        values, center = (measure(one.outcome, point.outcome) for one in (around, point))
        sides, offsets = values.reshape(len(rows), -1), (rows - x[None]).sum(axis=1, keepdims=True)
        # Past a constraint there may be no value. Then the point itself stands in for that side.
        is_known = jnp.isfinite(sides)
        above, below = jnp.split(jnp.where(is_known, sides, center.reshape(1, -1)), 2)
        spans = jnp.subtract(*jnp.split(jnp.where(is_known, offsets, 0), 2))
        quotients = jnp.where(wanted & (spans > 0), (above - below) / spans, 0)
        slopes = jnp.zeros((sides.shape[1], len(x))).at[:, self.reals].set(quotients.T)
        account = self._count(account, around, tally, wanted, True)
        return account, slopes.reshape(values.shape[1:] + x.shape)

    def project(self, x: Array, gradient: Array) -> Array:
        """The gradient, with 0 for a coordinate that cannot follow it."""
        held = jnp.where(gradient > 0, x <= self.box.low, x >= self.box.high)
        return jnp.where(self.is_real & jnp.isfinite(gradient) & ~held, gradient, 0)

    def move(self, x: Array, step: Array) -> Array:
        """The point after as much of the step as the space allows."""
        return jnp.where(self.is_real & jnp.isfinite(x + step), self.box.clip(x + step), x)

    def is_same(self, one: Array, other: Array) -> Array:
        """Whether the float type can hardly tell two points apart. Near 0 the range decides."""
        eps = jnp.finfo(one.dtype).eps
        return (jnp.abs(one - other) <= eps * (jnp.abs(one) / 2 + 1e-3 * self.box.width)).all()

    def _count(
        self, old: Account, points: Members, tally: CallTally | None, wanted: Array, gradients: int
    ) -> Account:
        if self.state.summed:
            points = points.replace(outcome=with_summed_violation(points.outcome))
        best, times = where(wanted, best_of(old.best, points), old.best), jnp.int32(wanted)
        left = old.left - len(points.x) * times
        return Account(best, left, old.gradients + gradients * times, tally)


def has_gradient(plan: Plan) -> bool:
    """Whether JAX can differentiate the objective in reverse mode. Nothing is evaluated."""
    if isinstance(plan.objective, Traced) and plan.objective.program.has_collectives:
        return False  # each device would get the slope of its own data, and go its own way

    def total(x: Array) -> Array:
        outcome = outcomes_at(plan.objective, plan.space, x, args=plan.arguments)
        return jnp.sum(outcome.cost + violation(outcome))

    x = jax.ShapeDtypeStruct((1, plan.space.dimension), jnp.result_type(float))
    if not (is_differentiable := can_trace(jax.grad(total), x)):
        jax.eval_shape(total, x)  # an error that is not about the gradient is the user's to see
    return is_differentiable


def can_trace(derivative: Callable[..., object], *args: object) -> bool:
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        jax.eval_shape(derivative, *args)
        return True
    return False
