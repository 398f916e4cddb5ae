"""The model behind a step along constraints: a quadratic cost, linear constraints, and the box."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core import Outcome
from jaxde.linalg import finite, product
from jaxde.pytree import Record
from jaxde.run.finish.projection import projected

# The forces at which a constraint and its margin give way, in those that it would need by itself.
_CAP, _MARGIN_CAP = 1e4, 10
_LEAST_CURVATURE = 0.2  # along a step, as a fraction of the model's


class Step(Record):
    """The optimum of a model.

    Attributes:
        z: The step in the frame of `Model.root`, in which the Hessian is the identity.
        change: The same in widths of the box.
        multipliers: Those of the inequalities.
        ends: For each coordinate, 1 or -1 if its upper or lower bound holds it, and else 0.
    """

    z: Array
    change: Array
    multipliers: Array
    ends: Array


class Model(Record):
    """The problem near a point. Lengths are in widths of the box, and only the reals count.

    Attributes:
        terms: The cost and then the inequalities.
        jacobian: Their slopes, which need not be finite.
        root: Times its transpose, the inverse of the Lagrangian's Hessian.
        is_fresh: Whether that is still a guess.
    """

    terms: Array
    jacobian: Array
    root: Array
    is_fresh: Array

    @classmethod
    def first(cls, terms: Array, jacobian: Array, length: Array) -> Self:
        """One whose step down the slope of the cost has that length."""
        slope = jnp.linalg.norm(finite(jacobian[0]))
        root = jnp.eye(jacobian.shape[1]) * jnp.sqrt(length / jnp.where(slope > 0, slope, 1))
        return cls(terms, jacobian, root, jnp.bool_(True))

    @property
    def slopes(self) -> Array:
        return finite(self.jacobian)

    def expected(self, change: Array) -> Array:
        """The linearized terms after a step."""
        return self.terms + product(self.slopes, change)

    def solved(
        self, bend: Array, margins: Array, room: Array, matter: Array, descends: Array
    ) -> Step:
        """The step that meets each inequality by its margin, or comes as near as it can.

        Args:
            bend: What to add to the linearized inequalities.
            room: The distances to the upper bounds and to the lower ones, as two rows.
            matter: Which inequalities have been active.
            descends: Whether the cost counts. If not, the step is the shortest.
        """
        is_sound = jnp.isfinite(self.jacobian) | ~jnp.isfinite(self.terms)[:, None]
        root = self.root * (is_sound.all(axis=0) & (room.sum(axis=0) > 0))[:, None]
        framed, limits = product(self.slopes, root), -(self.terms[1:] + bend)
        lengths = jnp.linalg.norm(framed, axis=1)
        reach = jnp.max(finite((margins - limits) / lengths[1:]), initial=lengths[0])
        prices = finite(reach / lengths[1:])
        # Constraints in conflict get one price, since points rank by their summed violation.
        caps = _CAP * jnp.maximum(prices, jnp.max(prices, where=matter | (limits < 0), initial=0))
        # A margin is a weak limit of its own, since the feasible set may have no inside.
        z, forces = projected(
            jnp.where(descends, -framed[0], 0),
            jnp.concatenate([root, -root, framed[1:], framed[1:]]),
            jnp.concatenate([room.ravel(), limits, limits - margins]),
            jnp.concatenate([jnp.full(room.size, jnp.inf), caps, _MARGIN_CAP * prices]),
        )
        above, below = forces[: room.size].reshape(room.shape)
        multipliers = forces[room.size :].reshape(2, -1).sum(axis=0)
        return Step(z, product(root, z), multipliers, jnp.sign(above - below))

    def moved(self, z: Array, multipliers: Array, terms: Array, jacobian: Array) -> "Model":
        """At the end of a step, after BFGS's update, damped so that the curvature is positive."""
        forces = jnp.pad(multipliers, (1, 0), constant_values=1)
        rise = product(product(forces, finite(jacobian - self.jacobian)), self.root)
        square = jnp.sum(z**2)
        curvature = product(z, rise) / square
        # The first step gives the scale for all directions.
        scale = jnp.where(self.is_fresh, jnp.maximum(curvature, _LEAST_CURVATURE), 1)
        rise, curvature = rise / scale, curvature / scale
        damped = jnp.maximum(curvature, _LEAST_CURVATURE)
        trust = jnp.where(curvature < damped, (1 - damped) / (1 - curvature), 1)
        turn = (z / jnp.sqrt(damped) - (trust * rise + (1 - trust) * z) / damped) / square
        root = (self.root + jnp.outer(product(self.root, z), turn)) / jnp.sqrt(scale)
        root = jnp.where(jnp.isfinite(root).all(), root, self.root)
        return Model(terms, jacobian, root, jnp.bool_(False))


def as_terms(outcome: Outcome) -> Array:
    """The cost and the inequalities of each point. An equality gives two: the edges of its band."""
    if outcome.equality is not None:
        edges = jnp.concatenate([outcome.equality, -outcome.equality], axis=1)
        outcome = outcome.replace(equality=edges - outcome.tolerance)
    parts = outcome.cost[:, None], outcome.inequality, outcome.equality
    return jnp.concatenate(jax.tree.leaves(parts), axis=1)


def depths(like: Outcome) -> Array:
    """How far inside each of those inequalities a point can be."""
    zeros = jax.tree.map(jnp.zeros_like, like)
    inequality = jax.tree.map(lambda a: a - jnp.inf, zeros.inequality)
    return -as_terms(zeros.replace(inequality=inequality))[0, 1:]
