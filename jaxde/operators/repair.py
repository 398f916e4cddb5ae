"""`DE(repair=...)`: `repair(draws, pool, candidates)` is the last stage before the evaluation.

Bound handling comes first. The hybrids after it also put points from other methods than DE there.
"""

import copy
from typing import Annotated, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.linalg import finite, product, without_lapack_batches
from jaxde._base.outcome import Outcome, is_constrained, violation, violations
from jaxde._base.pytree import KW_ONLY, Record, Settings, rarely, required, static, take, where
from jaxde._base.types import Args, Count, Fraction, PyTree, Scalar, at_least, within
from jaxde._core import Draws, Members
from jaxde._core.search import Gradients
from jaxde._objective.wrappers import ObjectiveField, as_objective
from jaxde._space import Box
from jaxde.operators.pool import Adaptive, Contest, Pool, Repair, check_synchronous

__all__ = ["bounce_back", "brick_wall", "clip", "midpoint", "periodic", "redraw", "reflect"]
__all__ += ["Acceleration", "Barycenter", "NewtonRepair", "Refresh", "Respawn", "Surrogate"]
__all__ += ["Resample"]


def apply_repair(repair: Repair, draws: Draws, pool: Pool, candidates: Array) -> Array:
    x = checks.matrix("what repair returns", repair(draws, pool, candidates), pool.shape)
    return x if repair is midpoint else pool.box.clip(x)  # the default is the hot path


def midpoint(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Move each out-of-bounds coordinate halfway between the target vector and the violated bound.

    This is the default of `DE(repair=...)`. Unlike clipping, it keeps members apart near a bound.
    """
    inside = pool.box.clip(candidates)
    return jnp.where(inside == candidates, candidates, (pool.targets + inside) / 2)


def bounce_back(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Draw each out-of-bounds coordinate uniformly between the base vector and the violated bound.

    If the mutation returns no base vector, the target vector is used.
    """
    inside = pool.box.clip(candidates)
    bounced = draws.uniform(pool.shape, pool.box.clip(pool.bases), inside)
    return jnp.where(inside == candidates, candidates, bounced)


def clip(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Set each out-of-bounds coordinate to the bound that it violates.

    This finds an optimum on a bound exactly. But once all members are on it, none can move off.
    """
    return pool.box.clip(candidates)


def redraw(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Reinitialize each out-of-bounds coordinate uniformly at random within its bounds."""
    anew = draws.uniform(pool.shape, pool.box.start_low, pool.box.start_high)
    return jnp.where(_is_outside(pool.box, candidates), anew, candidates)


def reflect(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Reflect each out-of-bounds coordinate at the bounds, repeatedly until it is inside."""
    return mirror(pool.box, candidates)


def mirror(box: Box, x: Array) -> Array:
    phase = _phase(box, x, widths=2)
    inside = box.start_low[None] + jnp.minimum(phase, 2 * box.width[None] - phase)
    return jnp.where(_is_outside(box, x), inside, x)


def periodic(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Wrap each out-of-bounds coordinate around to the opposite bound, as for an angle."""
    wrapped = pool.box.start_low[None] + _phase(pool.box, candidates, widths=1)
    return jnp.where(_is_outside(pool.box, candidates), wrapped, candidates)


def brick_wall(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """Reject each trial vector that is out of bounds, and evaluate its target vector instead.

    It is slow if the optimum is near a bound, or if there are many coordinates.
    """
    return where(_is_outside(pool.box, candidates).any(axis=1), pool.targets, candidates)


class Resample(Settings):
    """Generates each out-of-bounds trial vector again, with the same F and CR, until it is inside.

    That uses no evaluations. If `tries` new ones are all outside, `otherwise` repairs the original.
    """

    tries: Count = static(default=10)
    otherwise: Repair = midpoint

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        def is_wanted(x: Array) -> Array:
            return _is_outside(pool.box, x).any(axis=1) & pool.of_targets(pool.alive)

        def goes_on(carry: tuple[Array, Array]) -> Array:
            tried, x = carry
            return (tried < self.tries) & is_wanted(x).any()

        def try_again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            tried, x = carry
            anew = pool.vary(draws.fold(tried))  # type: ignore[misc]
            return tried + 1, where(is_wanted(x) & ~is_wanted(anew), anew, x)

        _, x = jax.lax.while_loop(goes_on, try_again, (jnp.int32(0), candidates))
        return self.otherwise(draws, pool, x)


def _is_outside(box: Box, x: Array) -> Array:
    return (x < box.low[None]) | (x > box.high[None])


def _phase(box: Box, x: Array, widths: int) -> Array:
    """The distance from the lower bound, modulo so many widths; 0 for a fixed coordinate."""
    period = widths * box.width[None]
    distance = x - box.start_low[None]
    return jnp.where(period > 0, distance % jnp.where(period > 0, period, 1), 0)


class Barycenter(Settings):
    """Tries the mean of the `among` best members in each generation (Feoktistov 2006).

    It goes in `DE(repair=...)`. The point takes the place of the worst member's trial vector, so it
    is counted in `nfev` and replaces that member unless it is worse. `bounds`, which can be another
    hybrid, repairs the other trial vectors. It speeds up convergence, which helps on a multimodal
    function with one overall basin. It can stall in a curved valley, or with a small constant F.
    """

    among: Annotated[int, at_least(2)] = 10
    _: KW_ONLY
    bounds: Repair = midpoint

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        leading = (pool.merit.ranks() < self.among) & pool.alive
        guess = jnp.mean(pool.x, axis=0, where=leading[:, None])
        return where(_is_worst(pool), guess[None], self.bounds(draws, pool, candidates))


def _is_worst(pool: Pool) -> Array:
    """Which candidate's target is the worst living member, if any is."""
    return pool.indices == (-pool.merit).only(pool.alive).best()


class Surrogate(Settings):
    """Tries the stationary point of a quadratic model in each generation, if it is in the bounds.

    A least-squares support vector machine, or LS-SVM, fits the members' costs and ignores their
    constraints (Feoktistov 2006). It is exact on a quadratic only with `(D + 1)(D + 2) / 2` members
    or more, and of little use with far fewer. Its time is cubic in their number. It goes in
    `DE(repair=...)`, and the point replaces the worst member's trial vector, as in `Barycenter`.

    Attributes:
        gamma: The weight of the fitting error against the regularization. The book gives no value.
        centered: Whether to center and scale the members before the fit. The book does not, which
            biases the points toward the origin.
        bounds: The repair of the other trial vectors, which can be another hybrid.
        among: The number of best members to fit, at least D + 2. By default all are used.
        switch_off: Once the condition number of the model's Hessian exceeds this, the search
            continues without the model, as in the book's Algorithm 6. The book gives no value.
    """

    gamma: Annotated[Scalar, within(1e-30)] = 1e3
    _: KW_ONLY
    centered: bool = static(default=True)
    bounds: Repair = midpoint
    among: Annotated[int, at_least(3)] | None = static(default=None)
    switch_off: "Scalar | _Switch | None" = None

    def __post_init__(self) -> None:
        super().__post_init__()
        # Only the switch has a memory. One of the surrogate's own would shift those in checkpoints.
        if (given := self.switch_off) is not None:
            limit = given.limit if isinstance(given, _Switch) else given
            fit = Surrogate(self.gamma, centered=self.centered, among=self.among)
            self._set(switch_off=_Switch(checks.number("switch_off", limit, least=1), fit))

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        def stationary_point() -> Array:
            center, scale, u, weighted = self._fit(pool)
            curvature = product(weighted.T, u) + jnp.diag((u == 0).all(axis=0))
            step = without_lapack_batches(jnp.linalg.solve)(curvature, weighted.sum(axis=0))
            return center - scale * step

        chosen = _is_worst(pool)
        if isinstance(self.switch_off, _Switch):
            chosen &= pool.memory_of(self.switch_off)
        guess = rarely(chosen.any(), stationary_point, pool.x[0])
        inside = (pool.box.clip(guess) == guess).all() & jnp.isfinite(guess).all()
        return where(chosen & inside, guess[None], self.bounds(draws, pool, candidates))

    def _fit(self, pool: Pool) -> tuple[Array, Array, Array, Array]:
        """The origin and the units of the fit, its points, and those times their support values."""
        x, costs, alive = pool.x, pool.members.cost, pool.alive
        if self.among is not None:
            if self.among < x.shape[1] + 2:
                raise ValueError(
                    f"among must be at least D + 2 = {x.shape[1] + 2}, or the fit has no unique "
                    f"stationary point; got {self.among}."
                )
            x, costs, alive = take((x, costs, alive), pool.merit.order()[: self.among])
        known = alive & jnp.isfinite(costs)
        rows = known[:, None]
        center, scale = jnp.zeros_like(x[:1]), jnp.ones_like(x[:1])
        if self.centered:
            center = x[:1] + jnp.mean(x - x[:1], axis=0, where=rows, keepdims=True)
            scale = jnp.sqrt(x.shape[1] * jnp.mean((x - center) ** 2, 0, where=rows, keepdims=True))
        u = jnp.where(rows & (scale > 0), (x - center) / scale, 0)
        cost = jnp.where(known, costs - costs.min(), 0)
        # The book's bordered system, solved for the costs and for ones. Unknown rows get weight 0.
        kernel = jnp.where(rows & rows.T, (product(u, u.T) + 1) ** 2, 0)
        kernel += jnp.eye(len(x)) / self.gamma
        sides = jnp.stack([cost / cost.max(), known], axis=1)
        fit, ones = without_lapack_batches(jnp.linalg.solve)(kernel, sides).T
        return center[0], scale[0], u, (fit - ones * fit.sum() / ones.sum())[:, None] * u


class _Switch(Adaptive[Array]):
    """Remembers whether every fit so far was well conditioned, where the members differ."""

    limit: Scalar
    surrogate: Surrogate

    def init(self, draws: Draws, pool: Pool) -> Array:
        return jnp.bool_(True)

    def revise(self, memory: Array, draws: Draws, pool: Pool) -> tuple[Array, Members]:
        def stays_on() -> Array:
            _, _, u, weighted = self.surrogate._fit(pool)  # this is the pool of the next guess
            values = without_lapack_batches(jnp.linalg.eigvalsh)(product(weighted.T, u))
            sizes = jnp.sort(jnp.abs(values))
            condition = sizes[-1] / sizes[jnp.minimum((u == 0).all(axis=0).sum(), len(sizes) - 1)]
            return ~(condition > self.limit)  # a fit that fails, as on a plateau, decides nothing

        due = memory & _is_worst(pool).any() & (pool.made >= pool.size)
        return rarely(due, stays_on, memory), pool.members


def _evaluate(part: "Acceleration | NewtonRepair", pool: Pool, x: Array, keys: Array) -> Outcome:
    objective = as_objective(part.fun).replace(units=pool.context.units)
    return objective.at(pool.context.space, x[None], keys, pool.context.generation, part.args)


class Slope(Record):
    x: Array  # where the latest gradient was taken
    gradient: Array
    rate: Array  # the length of the next step, in gradients
    due: Array  # whether the ordinary candidates have just failed to improve on the best member
    gradients: Array  # how many have been taken since the latest start


class Acceleration(Adaptive[Slope]):
    """Tries a gradient descent step from the best member when DE fails to improve on it.

    This is the acceleration of Chiou and Wang (1998), as Engelbrecht (2007, 13.3.1) gives it, but
    with one step size in a generation for a whole line search. That starts at 1, is divided by 4
    after a failure, and is doubled after a success. From an infeasible member, the step reduces the
    violation. It makes the search greedy, so on a multimodal function combine it with `Respawn`.
    It goes in `DE(repair=...)`, and the point replaces the worst member's trial vector.

    Attributes:
        fun, args: The objective function, which JAX must be able to differentiate, and its further
            arguments. Each ask takes at most one gradient, counted in `njev` and not in `nfev`.
        bounds: The repair of the other trial vectors, which can be another hybrid.
    """

    fun: ObjectiveField
    _: KW_ONLY
    args: Args = ()
    bounds: Repair = midpoint

    def init(self, draws: Draws, pool: Pool) -> Slope:
        nowhere = jnp.full_like(pool.x[0], jnp.inf)
        return Slope(nowhere, jnp.zeros_like(nowhere), jnp.ones(()), jnp.bool_(False), jnp.int32(0))

    def choose(self, memory: Slope, draws: Draws, pool: Pool) -> dict[str, PyTree]:
        # From a copy, so that the other candidates are those of the same DE without it.
        best, keys = pool.best[0], copy.copy(draws).branch(0).keys(1)

        def height(x: Array) -> Array:
            outcome = _evaluate(self, pool, x, keys)
            return jnp.where(violation(outcome) > 0, violation(outcome), outcome.cost)[0]

        due = memory.due & (best != memory.x).any() & _is_worst(pool.with_targets()).any()
        due &= pool.context.running
        gradient = rarely(due, lambda: finite(jax.grad(height)(best)), memory.gradient)
        return {self._entry(pool): (Gradients(jnp.int32(due)), best, gradient)}

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        _, chosen, guess = self._step(pool.memory_of(self), pool)
        return where(chosen, guess[None], self.bounds(draws, pool, candidates))

    def learn(self, memory: Slope, draws: Draws, pool: Pool, contest: Contest) -> Slope:
        memory, chosen, _ = self._step(memory, pool)
        leads = contest.tried & contest.merit.beats(take(pool.merit, pool.merit.best()[None]))
        stepped, evolved = (leads & chosen).any(), (leads & ~chosen).any()
        rate = memory.rate * jnp.where(stepped, 2, jnp.where(chosen.any(), 0.25, 1))
        # From a new best point a step that had shrunk to nothing may work again.
        rate = jnp.where(evolved, jnp.maximum(rate, jnp.minimum(2 * rate, 1)), rate)
        return memory.replace(rate=rate, due=contest.tried.any() & ~evolved)

    def _entry(self, pool: Pool) -> str:
        return f"slope {list(pool.memories).index(self)}"

    def _step(self, memory: Slope, pool: Pool) -> tuple[Slope, Array, Array]:
        """The memory with any gradient of this ask, which candidate gives way, and to what."""
        if taken := pool.settings.get(self._entry(pool)):  # unless an earlier release has asked
            note, x, gradient = taken
            renewed = memory.replace(x=x, gradient=gradient, gradients=memory.gradients + 1)
            memory = where(note.points > 0, renewed, memory)
        guess = pool.box.clip(memory.x - memory.rate * memory.gradient)
        return memory, _is_worst(pool) & memory.due & (guess != memory.x).any(), guess


class NewtonRepair(Settings):
    """Moves infeasible trial vectors onto the constraints by Newton steps.

    It goes in `DE(repair=...)`. A step is `x -= pinv(J) @ c`, where c holds the equalities and the
    violated inequalities, and J is their Jacobian (Takahama and Sakai 2006). This reaches nonlinear
    equalities that mutation would rarely satisfy. Discrete variables do not change. Every step
    evaluates `fun` and J at every trial vector, which is counted in `njev` and not in `nfev`.

    Attributes:
        fun, args: The objective function, or a cheaper one whose `Outcome` has the same
            constraints, and its further arguments. JAX must be able to differentiate it.
        steps: The maximum number of steps for one trial vector.
        probability: The probability that a trial vector is repaired.
        bounds: The bound handling that is applied before the steps.
    """

    fun: ObjectiveField
    _: KW_ONLY
    args: Args = ()
    steps: Count = static(default=3)
    probability: Fraction = 1.0
    bounds: Repair = midpoint

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        inside = pool.box.clip(self.bounds(draws, pool, candidates))
        chosen, keys = draws.chance(self.probability, pool.count), draws.keys(pool.count)
        note: PyTree = Gradients(pool.size if pool.window is None else pool.count, self.steps)
        pool.settings[f"jacobians {len(pool.settings)}"] = note  # a name that no other has
        step = jax.vmap(lambda x, key: self._step(pool, x, key))
        moved = jax.lax.fori_loop(0, self.steps, lambda _, x: step(x, keys), inside)
        return jnp.where(chosen[:, None], moved, inside)

    def _step(self, pool: Pool, x: Array, key: Array) -> Array:
        def constraints(x: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            outcome = _evaluate(self, pool, x, key[None])
            if not is_constrained(outcome):
                raise ValueError(
                    "NewtonRepair needs a fun that returns Outcome(cost, inequality, equality) "
                    "with at least one constraint; this one has none."
                )
            kinds = jax.tree.leaves((outcome.inequality, outcome.equality))
            values, violated = jnp.concatenate(kinds, axis=1)[0], violations(outcome)[0] > 0
            first_equality = 0 if outcome.inequality is None else outcome.inequality.shape[1]
            active = violated | (jnp.arange(len(values)) >= first_equality)
            return values, (values, active, violated.any())

        jacobian, (values, active, infeasible) = jax.jacfwd(constraints, has_aux=True)(x)
        # In units of the box and with rows of length 1, no scale is lost to pinv's cutoff.
        jacobian = finite(jacobian) * pool.box.width[None]
        lengths = jnp.linalg.norm(jacobian, axis=1)
        active &= jnp.isfinite(values) & (lengths > 0)
        rows = jnp.where(active[:, None], jacobian / lengths[:, None], 0)
        distances = jnp.where(active, values / lengths, 0)
        step = product(without_lapack_batches(jnp.linalg.pinv)(rows), distances) * pool.box.width
        return jnp.where(infeasible & jnp.isfinite(step).all(), pool.box.clip(x - step), x)


_Verdict = tuple[Array, Members] | None  # it lasts only from `learn` to `revise`


class _Renewal(Adaptive[_Verdict]):
    """In a generation in which some members are to leave, it takes the place of the selection."""

    selects_others: ClassVar[bool] = False  # whether the others then compete one to one

    @required
    def _is_leaving(self, pool: Pool) -> Array:
        """A mask of the members whose candidates are new points, which enter whatever they cost."""

    def learn(self, memory: _Verdict, draws: Draws, pool: Pool, contest: Contest) -> _Verdict:
        # Only `revise` can overrule the selection, and it does not see the candidates.
        leaving = self._is_leaving(pool) & contest.tried
        entering = leaving | contest.no_worse if self.selects_others else leaving
        return leaving.any(), pool.replacing(entering, contest.candidates)

    def revise(self, memory: _Verdict, draws: Draws, pool: Pool) -> tuple[None, Members]:
        assert memory is not None
        return None, where(*memory, pool.members)


class Respawn(_Renewal):
    """Scatters all members but the best once the population has converged around it.

    This is the migration of Chiou and Wang (1998), as Engelbrecht (2007, 13.3.1) gives it. It goes
    in `DE(repair=...)`, and needs synchronous updating. Each coordinate moves from the best
    member's a uniform fraction of the way to one of its bounds, more often the farther one. The new
    points replace the trial vectors of one generation, and enter whatever their cost.

    Attributes:
        share: It acts once less than this fraction of all coordinates are apart from the best's.
        apart: The distance that counts as apart, as a fraction of the range (in the source, of the
            best member's coordinate). It limits the precision that DE alone can reach.
        bounds: The repair of all other generations, as in `Respawn(bounds=Acceleration(fun))`.
    """

    share: Fraction = 0.1
    apart: Fraction = 1e-6
    _: KW_ONLY
    bounds: Repair = midpoint

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        check_synchronous(self, pool, "Restarts")
        best, low, high = pool.best, pool.box.start_low[None], pool.box.start_high[None]
        downward = draws.uniform(pool.shape, low, high) < best
        spawned = draws.uniform(pool.shape, best, jnp.where(downward, low, high))
        return where(self._is_leaving(pool), spawned, self.bounds(draws, pool, candidates))

    def _is_leaving(self, pool: Pool) -> Array:
        others, width = pool.alive & (pool.indices != pool.merit.best()), pool.box.width[None]
        apart = jnp.abs(pool.x - pool.best) > self.apart * width
        return others & (jnp.mean(apart, where=others[:, None] & (width > 0)) < self.share)


class Refresh(_Renewal):
    """Replaces the `count` worst members by uniform random points, once in `every` generations.

    jDE-2 so replaces 70 of 200. It goes in `DE(repair=...)`, and needs synchronous updating. The
    new points take the place of those members' trial vectors, and enter whatever their cost.
    `bounds` repairs the others, which in that generation undergo one-to-one selection.
    """

    selects_others = True
    count: Count = static()
    every: Count = 1000
    _: KW_ONLY
    bounds: Repair = midpoint

    def init(self, draws: Draws, pool: Pool) -> None:
        if self.count >= len(pool.x):
            raise ValueError(
                f"Refresh(count={self.count}) would leave only the best of the {len(pool.x)} "
                "members. Lower count, or raise population_size."
            )

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        check_synchronous(self, pool, "Restarts")
        new = draws.uniform(pool.shape, pool.box.start_low, pool.box.start_high)
        return where(self._is_leaving(pool), new, self.bounds(draws, pool, candidates))

    def _is_leaving(self, pool: Pool) -> Array:
        ranks = pool.merit.ranks()  # the best member stays, however far the population has shrunk
        return pool.context.is_due(self.every) & (ranks >= pool.size - self.count) & (ranks > 0)
