"""The objective as a local method sees it: values and slopes, with every evaluation counted."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.draws import blank_keys
from jaxde._base.outcome import Outcome, violation, with_summed_violation
from jaxde._base.pytree import Forwarded, Record, static, take, where
from jaxde._base.tally import CallTally
from jaxde._base.types import Bool, Int
from jaxde._core import Members, State, best_of
from jaxde._core.loop import Plan, outcomes_at
from jaxde._finish.derivatives import works
from jaxde._objective.traced import Traced
from jaxde._space import Box
from jaxde._space.layout import real_coordinates

Measure = Callable[[Outcome], Array]  # a number or a vector for each point

_BACKWARD_MOST = 256  # rows of a Jacobian; in reverse mode its memory grows with their square


class Account(Record):
    """The best point so far, as the only row, the evaluations left and the gradients taken."""

    best: Members
    left: Array
    tally: CallTally | None
    gradients: Array
    summed: bool = static()  # whether `best` has its constraints as one violation

    def include(self, points: Members, tally: CallTally | None, wanted: Array) -> "Account":
        """After more points, if they were wanted."""
        if self.summed:
            points = points.replace(outcome=with_summed_violation(points.outcome))
        best = where(wanted, best_of(self.best, points), self.best)
        left = self.left - len(points.x) * jnp.int32(wanted)
        return self.replace(best=best, left=left, tally=tally)

    def with_gradients(self, count: Int) -> "Account":
        return self.replace(gradients=self.gradients + count)


@dataclasses.dataclass(frozen=True)
class Surface:
    """The objective of one trial, as it was in the last generation.

    Attributes:
        exact: Whether JAX can differentiate it.
    """

    plan: Plan
    state: State
    exact: bool
    box = Forwarded[Box]("state")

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

    def blank(self) -> Members:
        """The best point, with zeros in the form of its outcome. Nothing is evaluated."""
        x = self.state.best.x
        form = jax.eval_shape(lambda x: self.evaluate(x)[0].outcome, x)
        return Members(x, jax.tree.map(jnp.zeros_like, form))

    def is_feasible(self, point: Members) -> Array:
        return violation(point.outcome)[0] == 0

    def height(self, point: Members, feasible: Array) -> Array:
        """What a descent lowers: the cost, or from an infeasible point the violation."""
        return _heights(point.outcome, feasible)[0]

    def at(
        self, account: Account, x: Array, wanted: Array, measure: Measure | None = None
    ) -> tuple[Account, Members, Array]:
        """One evaluation, with the slopes of a measure or the height if exact, and else zeros."""

        def measured(x: Array) -> tuple[Array, tuple[Members, CallTally | None]]:
            point, tally = self.evaluate(x[None], account.tally, wanted)
            return self._measured(point, point, measure)[0], (point, tally)

        if not self.exact:
            values, (point, tally) = measured(x)
            return account.include(point, tally, wanted), point, jnp.zeros(values.shape + x.shape)
        rows = 1 if measure is None else measure(self.blank().outcome).size
        is_tall = rows > max(_BACKWARD_MOST, len(x)) and works(
            jax.jacfwd(measured, has_aux=True), x
        )
        mode = jax.grad if measure is None else jax.jacfwd if is_tall else jax.jacrev
        slopes, (point, tally) = mode(measured, has_aux=True)(x)
        return account.include(point, tally, wanted).with_gradients(wanted), point, slopes

    def differences(
        self, account: Account, point: Members, wanted: Array, measure: Measure | None = None
    ) -> tuple[Account, Array]:
        """The slopes from two evaluations for each real coordinate; zeros if they do not fit."""
        x, reals = point.x[0], real_coordinates(self.state.space)
        wanted &= account.left >= 2 * len(reals)
        # The step that balances rounding against curvature, for features a tenth of the range wide.
        eps, width = jnp.finfo(x.dtype).eps, self.box.width
        reach = jnp.maximum(eps ** (1 / 3) * width / 100, 16 * eps * jnp.abs(x))
        steps = jnp.where(reals[:, None] == jnp.arange(len(x))[None], reach[None], 0)
        rows = self.box.clip(x[None] + jnp.concatenate([steps, -steps]))
        around, tally = jax.lax.cond(
            wanted,
            lambda: self.evaluate(rows, account.tally, wanted),
            lambda: (take(point, jnp.zeros(len(rows), jnp.int32)), account.tally),
        )
        values, center = (self._measured(one, point, measure) for one in (around, point))
        sides, offsets = values.reshape(len(rows), -1), (rows - x[None]).sum(axis=1, keepdims=True)
        # Past a constraint there may be no value. Then the point itself stands in for that side.
        is_known = jnp.isfinite(sides)
        above, below = jnp.split(jnp.where(is_known, sides, center.reshape(1, -1)), 2)
        spans = jnp.subtract(*jnp.split(jnp.where(is_known, offsets, 0), 2))
        quotients = jnp.where(wanted & (spans > 0), (above - below) / spans, 0)
        slopes = jnp.zeros((sides.shape[1], len(x))).at[:, reals].set(quotients.T)
        account = account.include(around, tally, wanted).with_gradients(wanted)
        return account, slopes.reshape(values.shape[1:] + x.shape)

    def projected(self, x: Array, gradient: Array) -> Array:
        """The gradient, with 0 for a coordinate that cannot follow it."""
        held = jnp.where(gradient > 0, x <= self.box.low, x >= self.box.high)
        return jnp.where(self._movable() & jnp.isfinite(gradient) & ~held, gradient, 0)

    def moved(self, x: Array, step: Array) -> Array:
        """The point after as much of the step as the space allows."""
        return jnp.where(self._movable() & jnp.isfinite(x + step), self.box.clip(x + step), x)

    def is_same(self, one: Array, other: Array) -> Array:
        """Whether the float type can hardly tell two points apart. Near 0 the range decides."""
        eps = jnp.finfo(one.dtype).eps
        return (jnp.abs(one - other) <= eps * (jnp.abs(one) / 2 + 1e-3 * self.box.width)).all()

    def _measured(self, points: Members, center: Members, measure: Measure | None) -> Array:
        if measure is None:
            return _heights(points.outcome, self.is_feasible(center))
        return measure(points.outcome)

    def _movable(self) -> np.ndarray:
        space = self.state.space
        return np.isin(np.arange(space.dimension), real_coordinates(space))


def has_gradient(plan: Plan) -> bool:
    """Whether JAX can differentiate the objective in reverse mode. Nothing is evaluated."""
    if isinstance(plan.objective, Traced) and plan.objective.program.has_collectives:
        return False  # each device would get the slope of its own data, and go its own way

    def total(x: Array) -> Array:
        outcome = outcomes_at(plan.objective, plan.space, x, args=plan.arguments)
        return jnp.sum(outcome.cost + violation(outcome))

    x = jax.ShapeDtypeStruct((1, plan.space.dimension), jnp.result_type(float))
    try:
        jax.eval_shape(jax.grad(total), x)
    except (ValueError, TypeError, NotImplementedError):
        jax.eval_shape(total, x)  # an error that is not about the gradient is the user's to see
        return False
    return True


def _heights(outcome: Outcome, feasible: Array) -> Array:
    return jnp.where(feasible, outcome.cost, violation(outcome))
