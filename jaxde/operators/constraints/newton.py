"""Repair by Newton steps on the constraints."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.draws import Draws
from jaxde.fields import Args, Count, Fraction
from jaxde.linalg import product, without_lapack_batches
from jaxde.objective import ObjectiveField, as_objective
from jaxde.operators.pool import Pool
from jaxde.operators.repair import midpoint
from jaxde.operators.slots import Repair
from jaxde.outcome import is_constrained, violations
from jaxde.pytree import Settings, static


class NewtonRepair(Settings):
    """Move infeasible candidates by x -= pinv(J) c (Takahama and Sakai 2006). For `repair=`.

    c holds the equalities and the violated inequalities, and J is their Jacobian. It puts
    candidates on curved equalities that mutation would rarely hit. Discrete variables stay as they
    are. Every step evaluates `fun` and J at every candidate, which `nfev` does not count.

    Attributes:
        fun: The objective, or a cheaper function whose `Outcome` has the same constraints. JAX
            must be able to differentiate them.
        args: Further arguments of `fun`.
        steps: The most steps for one candidate.
        probability: That a candidate is repaired.
        bounds: The repair that first brings candidates into the box.
    """

    fun: ObjectiveField
    _: dataclasses.KW_ONLY
    args: Args = ()
    steps: Count = static(default=3)
    probability: Fraction = 1.0
    bounds: Repair = midpoint

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        inside = pool.box.clip(self.bounds(draws, pool, candidates))
        chosen, keys = draws.chance(self.probability, pool.count), draws.keys(pool.count)
        step = jax.vmap(lambda x, key: self._step(pool, x, key))
        moved = jax.lax.fori_loop(0, self.steps, lambda _, x: step(x, keys), inside)
        return jnp.where(chosen[:, None], moved, inside)

    def _step(self, pool: Pool, x: Array, key: Array) -> Array:
        def constraints(x: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            point, generation = pool.context.space.decode(x[None]), pool.context.generation
            outcome = as_objective(self.fun).evaluate(point, key[None], generation, self.args)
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
