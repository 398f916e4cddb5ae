"""A local descent from the best point, once its trial has stopped."""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeGuard, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.outcome import is_constrained
from jaxde._base.pytree import KW_ONLY, Record, static, where
from jaxde._base.tally import count_spared
from jaxde._base.types import Count, PyTree, Scalar
from jaxde._core import Members, State
from jaxde._core.loop import Finish, Plan
from jaxde._finish.sliding import slide
from jaxde._finish.surface import Account, Surface, has_gradient
from jaxde._objective.wrappers import Objective
from jaxde._space import Space
from jaxde._space.layout import real_coordinates

Optimizer: TypeAlias = PyTree  # one of optax's, which is a pytree of functions and slow to import

_FIRST_STEP = 0.01  # of the range
_EVALUATIONS_PER_COORDINATE = 100
_SLIDING_MOST = 200  # coordinates; the work of a step along constraints grows with their cube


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
        if self.optimizer is not None and not _is_optimizer(self.optimizer):
            raise TypeError(
                f"optimizer must be an optax optimizer such as optax.adam(1e-3); got "
                f"{self.optimizer!r}."
            )
        super().__post_init__()

    def evaluations(self, dimension: int, budget: int | None) -> int:
        if self.max_evaluations is not None:
            return self.max_evaluations
        usual = _EVALUATIONS_PER_COORDINATE * (dimension + 1)
        if budget is None:
            return usual
        half = _least_evaluations(self.optimizer, dimension) if self.optimizer else dimension + 1
        return min(usual, max(budget // 10, min(2 * half, budget // 4)))

    def widths(self, space: Space, evaluations: int) -> set[int]:
        return {1, 2 * len(real_coordinates(space))}

    def check(self, plan: Plan, evaluations: int) -> None:
        by_differences = 2 * len(real_coordinates(plan.space)) + 2
        if self.optimizer is None:
            is_short = evaluations < by_differences and not has_gradient(plan)
            least = by_differences if is_short else 2
        elif has_gradient(plan):
            least = _least_evaluations(self.optimizer, plan.space.dimension)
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
        surface = Surface(plan, state, exact=self.optimizer is not None or has_gradient(plan))
        allowed = jnp.asarray(evaluations, jnp.int32)
        if state.running is not None:
            allowed = jnp.where(state.running, allowed, 0)
        account = Account(state.best, allowed, state.tally, jnp.int32(0), state.summed)
        is_small = len(real_coordinates(state.space)) <= _SLIDING_MOST
        if self.optimizer is not None:
            account = _follow(self.optimizer, surface, account)
        elif is_small and is_constrained(surface.blank().outcome):
            account = slide(surface, account)
        else:
            account = _quasi_newton(surface, account)
        spent = allowed - account.left - count_spared(state.tally, account.tally)
        state = state.with_gradients(account.gradients)
        return state.replace(best=account.best, nfev=state.nfev + spent, tally=account.tally)


def as_polish(polish: object, objective: Objective, space: Space) -> Finish | None:
    """What `polish=` stands for."""
    if polish is None or polish is False:
        return None
    if polish is True or _is_optimizer(polish):
        polish = Polish(None if polish is True else polish)
    checks.instance("polish", polish, Polish, "True, optax.adam(1e-3) or Polish()")
    if objective.noisy:
        raise ValueError(
            "polish cannot be used with a noisy objective, since it would keep the luckiest value "
            "and not the best point. Leave it out."
        )
    if not len(real_coordinates(space)):
        raise ValueError("polish moves Real variables only, and the space has none. Leave it out.")
    return cast(Polish, polish)


class _Descent(Record):
    """L-BFGS between two evaluations. `direction` is in widths of the box, and `step` scales it."""

    account: Account
    here: Members
    slope: Array
    memory: PyTree
    direction: Array
    step: Array
    steepest: Array
    started: Array
    over: Array


def _quasi_newton(surface: Surface, account: Account) -> Account:
    """Optax gives the directions. Its line searches know neither the box nor a budget."""
    import optax

    lbfgs, origin, width = optax.scale_by_lbfgs(), account.best.x[0], surface.box.width
    blank = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), lbfgs.init(origin))
    zeros, one, no = jnp.zeros_like(origin), jnp.ones(()), jnp.bool_(False)

    def continues(now: _Descent) -> Array:
        return ~now.over & (now.account.left > 0)

    def downhill(now: _Descent, length: Scalar) -> _Descent:
        """With the curvature forgotten, and a step of that length down the slope."""
        slope, steepest = now.slope, jnp.abs(now.slope).max()
        memory = lbfgs.update(slope, blank, scaled(now.here.x[0]))[1]
        direction = -length * slope / jnp.where(steepest > 0, steepest, 1)
        return now.replace(memory=memory, direction=direction, steepest=~no)

    def scaled(x: Array) -> Array:
        return (x - origin) / surface.box.unit

    def next_point(now: _Descent) -> Array:
        return surface.moved(now.here.x[0], now.step * now.direction * width)

    def attempt(now: _Descent) -> _Descent:
        go = continues(now)
        account, there, gradient = surface.at(now.account, next_point(now), go)
        accepted = ~now.started | there.fitness.beats(now.here.fitness)[0]
        if not surface.exact:
            account, gradient = surface.differences(account, there, go & accepted)
        slope = surface.projected(there.x[0], gradient) * width

        taken = scaled(there.x[0]) - scaled(now.here.x[0])
        ascent, memory = lbfgs.update(slope, now.memory, scaled(there.x[0]))
        direction = jnp.where(slope == 0, 0, -ascent)
        moved = _Descent(account, there, slope, memory, direction, one, no, ~no, no)
        # The curvature is of no use across a change of the active bounds, or where it is negative.
        sound = now.started & ((slope == 0) == (now.slope == 0)).all()
        sound &= surface.is_feasible(there) == surface.is_feasible(now.here)
        sound &= (jnp.sum(taken * (slope - now.slope)) > 0) & (jnp.sum(direction * slope) < 0)
        length = jnp.where(now.started, 2 * jnp.abs(taken).max(), _FIRST_STEP)
        moved = where(sound & jnp.isfinite(direction).all(), moved, downhill(moved, length))
        now = where(accepted, moved, now.replace(account=account, step=now.step / 4))

        stuck = surface.is_same(next_point(now), now.here.x[0])
        again = downhill(now.replace(step=one), _FIRST_STEP)
        return where(stuck & ~now.steepest, again, now.replace(over=stuck))

    first = _Descent(account, surface.blank(), zeros, blank, zeros, one, no, no, no)
    return jax.lax.while_loop(continues, attempt, first).account


_Path = tuple[Account, Array, PyTree, Array]  # with x, the optimizer's state, and if x still moves
_Update = tuple[Array, PyTree, Array, Array]


def _follow(optimizer: Optimizer, surface: Surface, account: Account) -> Account:
    """The optimizer's own steps, each cut off at the box, until none is left or it stands still."""
    x = account.best.x[0]
    longest = _longest_search(optimizer, len(x))

    def continues(path: _Path) -> Array:
        account, _, _, moving = path
        return moving & (account.left > 0)

    def attempt(path: _Path) -> _Path:
        account, x, memory, _ = path
        account, here, gradient = surface.at(account, x, continues(path))
        feasible, slope = surface.is_feasible(here), surface.projected(x, gradient)

        def height(y: Array) -> Array:
            return surface.height(surface.evaluate(surface.moved(x, y - x)[None])[0], feasible)

        def update() -> _Update:
            value = surface.height(here, feasible)
            return _update(optimizer, memory, x, value, slope, height)

        # A line search cannot be cut short, so it starts only if its longest fits.
        fits = account.left > longest
        step, memory, searched, gradients = jax.lax.cond(
            fits, update, lambda: (jnp.zeros_like(x), memory, jnp.int32(0), jnp.int32(0))
        )
        moved = surface.moved(x, step)
        # A schedule may warm up from 0, so standing still ends it only where the slope is gone.
        moving = fits & (slope != 0).any() & ((moved != x).any() | (searched == 0))
        account = account.replace(left=account.left - searched).with_gradients(gradients)
        return account, moved, memory, moving

    start = account, x, optimizer.init(x), jnp.bool_(True)
    return jax.lax.while_loop(continues, attempt, start)[0]


def _update(
    optimizer: Optimizer,
    memory: PyTree,
    x: Array,
    value: Array,
    slope: Array,
    height: Callable[[Array], Array],
) -> _Update:
    """A step, the next memory, and how many values and gradients a line search took of `height`."""
    import optax

    calls: list[None] = []
    slopes: list[None] = []
    marked = jax.custom_jvp(lambda value: value)

    @marked.defjvp
    def _(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
        slopes.append(None)
        return values[0], changes[0]

    def noticed(y: Array) -> Array:
        calls.append(None)
        return marked(height(y))

    update = optax.with_extra_args_support(optimizer).update
    try:
        step, memory = update(slope, memory, x, value=value, grad=slope, value_fn=noticed)
    except TypeError as error:  # some claim to take any keyword, and do not
        if "unexpected keyword" not in str(error):
            raise
        step, memory = update(slope, memory, x)
    counts = optax.tree_utils.tree_get_all_with_path(memory, "num_linesearch_steps")
    if calls and not counts:
        raise ValueError(
            "polish cannot count the evaluations of this optimizer, which calls value_fn and has "
            "no num_linesearch_steps in its state. Use one of optax's line searches, or none."
        )
    searched = jnp.asarray(sum(count for _, count in counts), jnp.int32)
    return step, memory, searched, searched * bool(slopes)


def _longest_search(optimizer: Optimizer, dimension: int) -> Array:
    """The most evaluations in one update. Optax hides the limit, so a hopeless search finds it."""
    x = jnp.zeros(dimension)
    slope = jnp.ones_like(x)
    return _update(optimizer, optimizer.init(x), x, x[0], slope, lambda y: jnp.sum(y * jnp.nan))[2]


@functools.lru_cache(maxsize=16)
def _least_evaluations(optimizer: Optimizer, dimension: int) -> int:
    """Those that one step may take. An optimizer that cannot take one is refused."""
    try:
        with jax.core.eval_context():  # the number is needed under jit too
            return int(jax.jit(lambda: _longest_search(optimizer, dimension))()) + 2
    except (AttributeError, TypeError, ValueError, AssertionError) as error:
        raise ValueError(
            f"polish cannot use this optimizer on one plain array of parameters ({error}). Pass "
            "another, such as optax.adam(1e-3) or optax.lbfgs(), or polish=True."
        ) from error


def _is_optimizer(value: object) -> TypeGuard[Optimizer]:
    return not isinstance(value, type) and hasattr(value, "init") and hasattr(value, "update")
