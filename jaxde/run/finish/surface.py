"""The objective as a local method sees it: values and slopes, with every evaluation counted."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import Members, State, best_of
from jaxde.draws import blank_keys
from jaxde.outcome import violation
from jaxde.pytree import Forwarded, Record, take, where
from jaxde.run.loop import Plan, outcomes_at
from jaxde.space import Box
from jaxde.space.layout import real_coordinates
from jaxde.tally import CallTally
from jaxde.types import Bool


class Account(Record):
    """The best point so far, as the only row, and the evaluations that are left."""

    best: Members
    left: Array
    tally: CallTally | None

    def including(self, points: Members, tally: CallTally | None, wanted: Array) -> "Account":
        """After more points, if they were wanted."""
        best = where(wanted, best_of(self.best, points), self.best)
        return Account(best, self.left - len(points.x) * jnp.int32(wanted), tally)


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
        objective, space, keys = self.plan.objective, self.state.space, blank_keys(len(x))
        points = objective.points(space, space.values(x))
        generation, args = jnp.maximum(self.state.generation - 1, 0), self.plan.arguments
        outcome, tally = objective.tallied(tally, points, keys, generation, args, wanted)
        return Members(x, outcome), tally

    def is_feasible(self, point: Members) -> Array:
        return violation(point.outcome)[0] == 0

    def height(self, point: Members, feasible: Array) -> Array:
        """What a descent lowers: the cost, or from an infeasible point the violation."""
        return _heights(point, feasible)[0]

    def at(self, account: Account, x: Array, wanted: Array) -> tuple[Account, Members, Array]:
        """One evaluation, with the gradient of the height if that is exact and else zeros."""

        def height(x: Array) -> tuple[Array, tuple[Members, CallTally | None]]:
            point, tally = self.evaluate(x[None], account.tally, wanted)
            return self.height(point, self.is_feasible(point)), (point, tally)

        if self.exact:
            gradient, (point, tally) = jax.grad(height, has_aux=True)(x)
        else:
            gradient, (point, tally) = jnp.zeros_like(x), height(x)[1]
        return account.including(point, tally, wanted), point, gradient

    def differences(self, account: Account, point: Members, wanted: Array) -> tuple[Account, Array]:
        """The gradient from two evaluations for each real coordinate; zeros if they do not fit."""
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
        above, below = _heights(around, self.is_feasible(point)).reshape(2, -1)
        spans = (rows[: len(reals)] - rows[len(reals) :]).sum(axis=1)
        quotients = (above - below) / jnp.where(spans > 0, spans, 1)
        slopes = jnp.where(wanted & (spans > 0), quotients, 0)
        return account.including(around, tally, wanted), jnp.zeros_like(x).at[reals].set(slopes)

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

    def _movable(self) -> np.ndarray:
        space = self.state.space
        return np.isin(np.arange(space.dimension), real_coordinates(space))


def has_gradient(plan: Plan) -> bool:
    """Whether JAX can differentiate the objective in reverse mode. Nothing is evaluated."""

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


def _heights(points: Members, feasible: Array) -> Array:
    return jnp.where(feasible, points.cost, violation(points.outcome))
