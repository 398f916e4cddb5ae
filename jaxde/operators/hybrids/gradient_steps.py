"""Hybrids that differentiate the objective. Each goes in `DE(repair=...)`."""

import copy

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core import Draws
from jaxde.core.search import Gradients
from jaxde.linalg import product, without_lapack_batches
from jaxde.objective import ObjectiveField, as_objective
from jaxde.operators.hybrids.local_steps import is_worst
from jaxde.operators.pool import Contest, Pool
from jaxde.operators.repair import midpoint
from jaxde.operators.slots import Adaptive, Repair
from jaxde.outcome import is_constrained, violation, violations
from jaxde.pytree import KW_ONLY, Record, Settings, rarely, static, take, where
from jaxde.types import Args, Count, Fraction, PyTree


class Slope(Record):
    """What `Acceleration` knows.

    Attributes:
        x, gradient: Where the latest gradient was taken, and its value.
        rate: The length of the next step, in gradients.
        due: Whether the ordinary candidates have just failed to improve on the best member.
        gradients: How many have been taken since the latest start.
    """

    x: Array
    gradient: Array
    rate: Array
    due: Array
    gradients: Array


class Acceleration(Adaptive[Slope]):
    """Tries a gradient descent step from the best member when DE fails to improve on it.

    This is the acceleration of Chiou and Wang (1998), and goes in `DE(repair=...)`. The new point
    replaces the worst member's trial vector, as in `Barycenter`. If the best member is infeasible,
    the step reduces its constraint violation. It makes the search greedy, so on a multimodal
    function combine it with `Respawn`.

    Unlike the source, it tries one step size in a generation and not a whole line search. The step
    size starts at 1, is divided by 4 after a failure, and is doubled after a success. Each ask
    takes at most one gradient, which is counted in `njev` and not in `nfev`.

    Attributes:
        fun: The objective function. JAX must be able to differentiate it.
        args: Further arguments of `fun`.
        bounds: The bound handling of all other trial vectors, which can be another hybrid.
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
            context = pool.context
            objective = as_objective(self.fun).replace(units=context.units)
            outcome = objective.at(context.space, x[None], keys, context.generation, self.args)
            return jnp.where(violation(outcome) > 0, violation(outcome), outcome.cost)[0]

        def renewed() -> Array:
            gradient = jax.grad(height)(best)
            return jnp.where(jnp.isfinite(gradient), gradient, 0)

        due = memory.due & (best != memory.x).any() & is_worst(pool.aimed()).any()
        due &= pool.context.running
        taken = Gradients(jnp.int32(due)), best, rarely(due, renewed, memory.gradient)
        return {self._entry(pool): taken}

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        chosen, guess = self._step(self._latest(pool.memory_of(self), pool), pool)
        return where(chosen, guess[None], self.bounds(draws, pool, candidates))

    def learn(self, memory: Slope, draws: Draws, pool: Pool, contest: Contest) -> Slope:
        memory = self._latest(memory, pool)
        chosen, _ = self._step(memory, pool)
        leads = contest.tried & contest.merit.beats(take(pool.merit, pool.merit.best()[None]))
        stepped, evolved = (leads & chosen).any(), (leads & ~chosen).any()
        rate = memory.rate * jnp.where(stepped, 2, jnp.where(chosen.any(), 0.25, 1))
        # From a new best point a step that had shrunk to nothing may work again.
        rate = jnp.where(evolved, jnp.maximum(rate, jnp.minimum(2 * rate, 1)), rate)
        return memory.replace(rate=rate, due=contest.tried.any() & ~evolved)

    def _entry(self, pool: Pool) -> str:
        return f"slope {list(pool.memories).index(self)}"

    def _latest(self, memory: Slope, pool: Pool) -> Slope:
        """With the gradient that this ask has taken, if any."""
        if (taken := pool.settings.get(self._entry(pool))) is None:  # asked by an earlier release
            return memory
        note, x, gradient = taken
        renewed = memory.replace(x=x, gradient=gradient, gradients=memory.gradients + 1)
        return where(note.points > 0, renewed, memory)

    def _step(self, memory: Slope, pool: Pool) -> tuple[Array, Array]:
        guess = pool.box.clip(memory.x - memory.rate * memory.gradient)
        return is_worst(pool) & memory.due & (guess != memory.x).any(), guess


class NewtonRepair(Settings):
    """Moves infeasible trial vectors onto the constraints by Newton steps.

    It goes in `DE(repair=...)`. A step is `x -= pinv(J) @ c`, where c holds the equalities and the
    violated inequalities, and J is their Jacobian (Takahama and Sakai 2006). This reaches nonlinear
    equalities that mutation would rarely satisfy. Discrete variables do not change. Every step
    evaluates `fun` and J at every trial vector, which is counted in `njev` and not in `nfev`.

    Attributes:
        fun: The objective function, or a cheaper function whose `Outcome` has the same constraints.
            JAX must be able to differentiate them.
        args: Further arguments of `fun`.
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
            context = pool.context
            objective = as_objective(self.fun).replace(units=context.units)
            outcome = objective.at(context.space, x[None], key[None], context.generation, self.args)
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
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0) * pool.box.width[None]
        lengths = jnp.linalg.norm(jacobian, axis=1)
        active &= jnp.isfinite(values) & (lengths > 0)
        rows = jnp.where(active[:, None], jacobian / lengths[:, None], 0)
        distances = jnp.where(active, values / lengths, 0)
        inverse = without_lapack_batches(jnp.linalg.pinv)(rows)
        step = product(inverse, distances) * pool.box.width
        return jnp.where(infeasible & jnp.isfinite(step).all(), pool.box.clip(x - step), x)
