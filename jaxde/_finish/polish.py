"""A local descent from the best point, once its trial has stopped: L-BFGS, SQP or optax's."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.outcome import is_constrained, violation
from jaxde._base.pytree import KW_ONLY, Record, static, where
from jaxde._base.tally import count_spared
from jaxde._base.types import Count, PyTree, Scalar
from jaxde._core import Members, State
from jaxde._core.loop import Finish, Plan
from jaxde._finish.objective import Account, CountedObjective, has_gradient, merit
from jaxde._finish.sqp import SQP
from jaxde._objective.wrappers import Objective
from jaxde._space.layout import Space, real_coordinates

Optimizer: TypeAlias = PyTree  # one of optax's, which is a pytree of functions and slow to import

_FIRST_STEP = 0.01  # of the range
_EVALUATIONS_PER_COORDINATE = 100
_SQP_MOST = 200  # coordinates; the work of a step grows with their cube


class Polish(Finish):
    """Gradient-based local refinement of the best point, in its real variables. For `polish=`.

    The result changes only for a better point. With up to 200 real coordinates the default slides
    along active constraints. An optimizer follows the cost where the point is feasible and the
    violation where it is not, so it gains little on one.

    Attributes:
        optimizer: Any optax optimizer. By default L-BFGS, projected on the bounds, or SQP with
            constraints. These take central differences if JAX cannot differentiate the objective.
        max_evaluations: Set aside from the run's budget. A value with its gradient counts as one.
            By default 100 (D + 1), and at most a tenth of the budget; or up to a quarter, if two
            line searches of the optimizer or one step by differences need that.
    """

    optimizer: Optimizer | None = static(default=None)
    _: KW_ONLY
    max_evaluations: Count | None = static(default=None)

    def __post_init__(self) -> None:
        if (given := self.optimizer) is not None and not _is_optimizer(given):
            raise TypeError(f"optimizer must be optax's, such as optax.adam(1e-3); got {given!r}.")
        super().__post_init__()

    def evaluations(self, dimension: int, budget: int | None) -> int:
        usual = _EVALUATIONS_PER_COORDINATE * (dimension + 1)
        if self.max_evaluations or budget is None:
            return self.max_evaluations or usual
        half = _longest_search(self.optimizer, dimension) + 2 if self.optimizer else dimension + 1
        return min(usual, max(budget // 10, min(2 * half, budget // 4)))

    def widths(self, space: Space, evaluations: int) -> set[int]:
        return {1, 2 * len(real_coordinates(space))}

    def check(self, plan: Plan, evaluations: int) -> None:
        if self.optimizer is None:
            by_differences = 2 * len(real_coordinates(plan.space)) + 2
            least = by_differences if evaluations < by_differences and not has_gradient(plan) else 2
        elif has_gradient(plan):
            least = _longest_search(self.optimizer, plan.space.dimension) + 2
        else:
            raise ValueError(
                "polish with an optax optimizer needs the gradient of fun, which JAX cannot take "
                "through a while_loop or a callback. Pass polish=True, which needs none."
            )
        if evaluations < least:
            raise ValueError(
                f"polish has {evaluations} evaluations and needs {least} for one step. Raise "
                f"max_evaluations to {4 * least}, or pass Polish(max_evaluations={least}) or more."
            )

    def __call__(self, plan: Plan, state: State, evaluations: int) -> State:
        objective = CountedObjective(plan, state, self.optimizer is not None or has_gradient(plan))
        allowed = jnp.int32(evaluations) * (state.running is None or state.running)
        account = Account(state.best, allowed, jnp.int32(0), state.tally)
        if self.optimizer is not None:
            account = _run_optimizer(self.optimizer, objective, account)
        elif len(objective.reals) <= _SQP_MOST and is_constrained(objective.blank.outcome):
            account = SQP(objective).run(account)
        else:
            account = _run_lbfgs(objective, account)
        spent = allowed - account.left - count_spared(state.tally, account.tally)
        state = state.with_gradients(account.gradients)
        return state.replace(best=account.best, nfev=state.nfev + spent, tally=account.tally)


def as_polish(polish: Optimizer, objective: Objective, space: Space) -> Finish | None:
    """What `polish=` stands for."""
    if polish is None or polish is False:
        return None
    if polish is True or _is_optimizer(polish):
        polish = Polish(None if polish is True else polish)
    checks.instance("polish", polish, Polish, "True, optax.adam(1e-3) or Polish()")
    if objective.noisy:
        raise ValueError("polish would keep a noisy objective's luckiest value. Leave it out.")
    if not len(real_coordinates(space)):
        raise ValueError("polish moves Real variables only, and the space has none. Leave it out.")
    return polish


class _LBFGSState(Record):
    account: Account
    here: Members
    slope: Array
    memory: PyTree
    direction: Array  # in widths of the box
    step: Array  # the share of it that is tried next
    is_fresh: Array  # whether it leads straight down the slope
    has_begun: Array
    continues: Array


def _run_lbfgs(objective: CountedObjective, account: Account) -> Account:
    """Optax gives the directions. Its line searches know neither the box nor a budget."""
    import optax

    lbfgs, origin, box = optax.scale_by_lbfgs(), account.best.x[0], objective.box
    blank = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), lbfgs.init(origin))
    zeros, one, no = jnp.zeros_like(origin), jnp.ones(()), jnp.bool_(False)

    def scale(point: Members) -> Array:
        return (point.x[0] - origin) / box.unit

    def restart(now: _LBFGSState, length: Scalar) -> _LBFGSState:
        """With the curvature forgotten, and a step of that length down the slope."""
        memory, steepest = lbfgs.update(now.slope, blank, scale(now.here))[1], abs(now.slope).max()
        direction = -length * now.slope / jnp.where(steepest > 0, steepest, 1)
        return now.replace(memory=memory, direction=direction, step=one, is_fresh=~no)

    def next_point(now: _LBFGSState) -> Array:
        return objective.move(now.here.x[0], now.step * now.direction * box.width)

    def attempt(now: _LBFGSState) -> _LBFGSState:
        account, there, gradient = objective.at(now.account, next_point(now), now.continues)
        accepted = ~now.has_begun | there.fitness.beats(now.here.fitness)[0]
        if not objective.exact:
            account, gradient = objective.differences(account, there, now.continues & accepted)
        slope = objective.project(there.x[0], gradient) * box.width
        taken = scale(there) - scale(now.here)
        ascent, memory = lbfgs.update(slope, now.memory, scale(there))
        direction = jnp.where(slope == 0, 0, -ascent)
        moved = _LBFGSState(account, there, slope, memory, direction, one, no, ~no, ~no)
        # The curvature is of no use across a change of the active bounds, or where it is negative.
        sound = now.has_begun & ((slope == 0) == (now.slope == 0)).all()
        sound &= (violation(there.outcome)[0] == 0) == (violation(now.here.outcome)[0] == 0)
        sound &= (jnp.sum(taken * (slope - now.slope)) > 0) & (jnp.sum(direction * slope) < 0)
        length = jnp.where(now.has_begun, 2 * jnp.abs(taken).max(), _FIRST_STEP)
        moved = where(sound & jnp.isfinite(direction).all(), moved, restart(moved, length))
        now = where(accepted, moved, now.replace(account=account, step=now.step / 4))
        stuck = objective.is_same(next_point(now), now.here.x[0])
        now = now.replace(continues=~(stuck & now.is_fresh) & (account.left > 0))
        return where(stuck & ~now.is_fresh, restart(now, _FIRST_STEP), now)

    here, continues = objective.blank, account.left > 0
    first = _LBFGSState(account, here, zeros, blank, zeros, one, no, no, continues)
    return jax.lax.while_loop(lambda now: now.continues, attempt, first).account


def _run_optimizer(optimizer: Optimizer, objective: CountedObjective, account: Account) -> Account:
    """The optimizer's own steps, each cut off at the box, until none is left or it stands still."""

    def attempt(path: tuple) -> tuple:
        account, x, memory, continues = path
        account, here, gradient = objective.at(account, x, continues)
        value, slope = merit(here.outcome, here.outcome)[0], objective.project(x, gradient)

        def merit_at(y: Array) -> Array:
            there, _ = objective.evaluate(objective.move(x, y - x)[None])
            return merit(there.outcome, here.outcome)[0]

        # A line search cannot be cut short, so it starts only if its longest fits.
        fits = account.left > _longest_search(optimizer, len(x))
        step, memory, values, gradients = jax.lax.cond(
            fits,
            lambda: _update(optimizer, memory, x, value, slope, merit_at),
            lambda: (jnp.zeros_like(x), memory, jnp.int32(0), jnp.int32(0)),
        )
        moved = objective.move(x, step)
        # A schedule may warm up from 0, so standing still ends it only where the slope is gone.
        continues = fits & (slope != 0).any() & ((moved != x).any() | (values == 0))
        left, gradients = account.left - values, account.gradients + gradients
        return account.replace(left=left, gradients=gradients), moved, memory, continues

    first = account, account.best.x[0], optimizer.init(account.best.x[0]), account.left > 0
    return jax.lax.while_loop(lambda path: path[-1], attempt, first)[0]


def _update(
    optimizer: Optimizer, memory: PyTree, x: Array, value: Array, slope: Array, fun: Callable
) -> tuple[Array, PyTree, Array, Array]:
    """A step, the next memory, and how many values and gradients a line search took of `fun`."""
    import optax

    taken, mark = set(), jax.custom_jvp(lambda value: value)

    @mark.defjvp
    def _(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
        taken.add("gradients")
        return values[0], changes[0]

    def value_fn(y: Array) -> Array:
        taken.add("values")
        return mark(fun(y))

    update = optax.with_extra_args_support(optimizer).update
    try:
        step, memory = update(slope, memory, x, value=value, grad=slope, value_fn=value_fn)
    except TypeError as error:  # some claim to take any keyword, and do not
        if "unexpected keyword" not in str(error):
            raise
        step, memory = update(slope, memory, x)
    counts = optax.tree_utils.tree_get_all_with_path(memory, "num_linesearch_steps")
    if taken and not counts:
        raise ValueError("jaxde cannot count its calls of value_fn: it has no num_linesearch_steps")
    values = jnp.asarray(sum(count for _, count in counts), jnp.int32)
    return step, memory, values, values * ("gradients" in taken)


@functools.lru_cache(maxsize=16)
def _longest_search(optimizer: Optimizer, dimension: int) -> int:
    """The most evaluations in one update. Optax hides the limit, so a hopeless search finds it."""

    def search(x: Array) -> Array:
        return _update(optimizer, optimizer.init(x), x, x[0], x + 1, lambda y: y.sum() * jnp.nan)[2]

    try:
        with jax.core.eval_context():  # the number is needed under jit too
            return int(jax.jit(search)(jnp.zeros(dimension)))
    except (AttributeError, TypeError, ValueError, AssertionError) as error:
        raise ValueError(
            f"polish cannot use this optimizer on one plain array of parameters ({error}). Pass "
            "another, such as optax.adam(1e-3) or optax.lbfgs(), or polish=True."
        ) from error


def _is_optimizer(value: object) -> bool:
    return not isinstance(value, type) and hasattr(value, "init") and hasattr(value, "update")
