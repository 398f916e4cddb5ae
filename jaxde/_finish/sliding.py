"""A descent along active constraints, by sequential quadratic programming (SQP).

A step is judged by the cost plus the weighted violations, so it may lead outside. Only a feasible
point counts, so the last steps of a round land: they aim ever deeper inside. Each round starts
from the best point with no curvature, and they go on while they gain.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.linalg import finite, product
from jaxde._base.outcome import violation
from jaxde._base.pytree import Record, where
from jaxde._core import Members, Outcome
from jaxde._finish.projection import project
from jaxde._finish.surface import Account, Surface
from jaxde._space.layout import real_coordinates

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
        z, forces = project(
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


# Lengths, in widths of the box.
_FIRST_STEP = 0.05
_TOUCHING = 1e-5  # from a bound, which may then be reached; and between two ends that are the same

_CORRECTIONS = 2  # for the bend of the constraints, before a step is shortened
_LANDING_KEPT, _LANDING_MOST = 4, 8  # evaluations
_LEAST_PRICE = 0.1  # of a violation, in the cost that a step of the same length could save


class _Line(Record):
    """The search for one step.

    Attributes:
        share: How much of the model's step is tried.
        bend: What the linearized constraints have missed of it.
        tries: Those that have failed at this share; in a landing, all.
        gain: How far the model expects the whole step to lower the merit; 0 before the first try.
        weights: Those of the violations in the merit.
    """

    share: Array
    bend: Array
    tries: Array
    gain: Array
    weights: Array

    @classmethod
    def first(cls, weights: Array) -> "_Line":
        return cls(jnp.ones(()), jnp.zeros_like(weights), jnp.int32(0), jnp.zeros(()), weights)


class _Round(Record):
    """SQP between two evaluations.

    Attributes:
        origin: The best point when it began.
        radius: The longest step.
        margins: How far inside each constraint a landing aims, beyond its rounding.
        is_wary: Whether the round before it gained nothing, so that this one starts more gently.
    """

    origin: Members
    x: Array
    model: Model
    line: _Line
    radius: Array
    margins: Array
    is_wary: Array
    started: Array
    is_landing: Array


_Carry = tuple[Account, _Round, Array]  # with whether it is over


def slide(surface: Surface, account: Account) -> Account:
    """The account after a descent from its best point."""
    sqp = _SQP(surface, real_coordinates(surface.state.space), depths(surface.blank().outcome))
    no = jnp.bool_(False)
    return jax.lax.while_loop(_continues, sqp.attempt, (account, sqp.begun(account, no), no))[0]


def _continues(carry: _Carry) -> Array:
    account, _, over = carry
    return ~over & (account.left > 0)


@dataclasses.dataclass(frozen=True)
class _SQP:
    surface: Surface
    reals: np.ndarray
    depths: Array

    def begun(self, account: Account, is_wary: Array) -> _Round:
        best, zeros, no = account.best, jnp.zeros_like(self.depths), jnp.bool_(False)
        radius = _FIRST_STEP / jnp.where(is_wary, 30, 1).astype(float)
        terms = jnp.zeros(1 + len(zeros))
        model = Model.first(terms, jnp.zeros((len(terms), len(self.reals))), radius)
        return _Round(best, best.x[0], model, _Line.first(zeros), radius, zeros, is_wary, no, no)

    def attempt(self, carry: _Carry) -> _Carry:
        """One point, with its slopes."""
        (account, now, _), go, surface = carry, _continues(carry), self.surface
        step, line = self._planned(now)
        x, change = self._reached(now.x, step, line.share), line.share * step.change
        account, point, jacobian = surface.at(account, x, go, as_terms)
        old, new = now.model.terms, as_terms(point.outcome)[0]

        # A step that can gain nothing, or the end of the allowance, starts the landing.
        is_stuck = surface.is_same(x, now.x) | ~(line.share * line.gain > self._noise(now, step))
        is_stuck &= now.started
        fall = _fall(now.model, new, line.weights, change)
        is_better = jnp.where(
            now.is_landing, _excess(new) < _excess(old), fall > line.share * line.gain / 100
        )
        accepted, is_last = is_better | ~now.started, now.is_landing | is_stuck
        if not surface.exact:
            is_last |= accepted & (account.left < 2 * len(self.reals) + now.started * _LANDING_KEPT)
            account, jacobian = surface.differences(
                account, point, go & accepted & ~is_last, as_terms
            )
        jacobian = jacobian[:, self.reals] * surface.box.width[self.reals][None]

        model = where(
            now.started,
            now.model.moved(line.share * step.z, step.multipliers, new, jacobian),
            Model.first(new, jacobian, now.radius),
        )
        known = jacobian if surface.exact else now.model.jacobian
        moved = now.replace(
            x=x,
            model=where(is_last, now.model.replace(terms=new, jacobian=known), model),
            line=_Line.first(line.weights),
            radius=jnp.maximum(now.radius, 3 * jnp.abs(change).max()),
            started=jnp.bool_(True),
        )
        bend = finite(new - now.model.expected(change))[1:]
        after = where(accepted, moved, now.replace(line=_retried(line, bend, fall)))

        is_last |= (account.left <= _LANDING_KEPT) & (_excess(after.model.terms) > 0)
        margins = 2 * now.margins + self._rounding(after) + finite(jnp.maximum(new[1:], 0)) / 2
        landing = after.replace(
            line=_Line.first(line.weights).replace(tries=now.is_landing * (line.tries + 1)),
            margins=now.is_landing * margins,
            is_landing=is_last,
        )
        return self._ended(account, where(is_last, landing, after))

    def _planned(self, now: _Round) -> tuple[Step, _Line]:
        box, model, line = self.surface.box, now.model, now.line
        room = (jnp.stack([box.high - now.x, now.x - box.low]) / box.unit[None])[:, self.reals]
        room = jnp.where(box.width[self.reals][None] > 0, room, 0)
        margins = jnp.minimum(self._rounding(now) + now.margins, self.depths)
        step = model.solved(
            line.bend / line.share, margins, room, line.weights > 0, ~now.is_landing
        )

        # A bound is neared before it is touched, since a root or a logarithm has no slope on it.
        jumps = ((step.ends != 0) & (jnp.abs(step.change) > _TOUCHING)).any() & ~now.is_landing
        share = jnp.minimum(line.share, now.radius / jnp.abs(step.change).max())
        share = jnp.minimum(share, jnp.where(jumps, 0.99, 1))
        # The merit stays the same for all tries of a step.
        weights = jnp.maximum(2 * step.multipliers, line.weights / 4)
        relief = jnp.maximum(model.terms, 0) - jnp.maximum(model.expected(step.change), 0)
        gain = product(weights, finite(relief[1:])) - product(model.slopes[0], step.change)
        line = where(line.gain > 0, line, line.replace(gain=gain, weights=weights))
        return step, line.replace(share=share)

    def _reached(self, x: Array, step: Step, share: Array) -> Array:
        # Going a little too far puts a coordinate right on its bound.
        change = share * step.change + (share == 1) * _TOUCHING * step.ends
        change = jnp.zeros_like(x).at[self.reals].set(change)
        return self.surface.moved(x, change * self.surface.box.width)

    def _rounding(self, now: _Round) -> Array:
        """By how much the rounding of the point can change each constraint."""
        sizes = (jnp.abs(now.x) / self.surface.box.unit)[self.reals] + 1e-3
        return jnp.finfo(sizes.dtype).eps * product(jnp.abs(now.model.slopes[1:]), sizes)

    def _noise(self, now: _Round, step: Step) -> Array:
        """The least change of the merit that can be seen."""
        of_cost = jnp.finfo(now.x.dtype).eps * jnp.abs(finite(now.model.terms[0]))
        return (of_cost + product(step.multipliers, self._rounding(now))) / 2

    def _ended(self, account: Account, now: _Round) -> _Carry:
        """Once a round has landed or given up, the next follows if it gained or went astray."""
        has_landed = (_excess(now.model.terms) == 0) | (now.line.tries >= _LANDING_MOST)
        has_ended = now.is_landing & has_landed
        before, best = now.origin.outcome, account.best.outcome
        rounding = 100 * jnp.finfo(now.x.dtype).eps * jnp.abs(best.cost)
        has_gained = jnp.where(
            violation(before) > 0,
            violation(best) < 0.999 * violation(before),
            best.cost < before.cost - rounding,
        )[0]
        is_astray = (jnp.abs(now.x - account.best.x[0]) > _TOUCHING * self.surface.box.unit).any()
        over = has_ended & ~has_gained & (now.is_wary | ~is_astray)
        return account, where(has_ended, self.begun(account, ~has_gained), now), over


def _fall(model: Model, terms: Array, weights: Array, change: Array) -> Array:
    """By how much the merit has fallen."""
    old, new = jnp.maximum(model.terms[1:], 0), jnp.maximum(terms[1:], 0)
    likely = jnp.linalg.norm(model.slopes, axis=1) * jnp.linalg.norm(change)
    # A constraint that the model did not see coming has no multiplier, and still has a price.
    spans = jnp.maximum(likely, jnp.abs(terms - model.terms))[1:]
    weights = jnp.maximum(weights, _LEAST_PRICE * finite(likely[0] / spans))
    cheaper = jnp.where(model.terms[0] == terms[0], 0, model.terms[0] - terms[0])
    # Outside, the cost may fall away without bound.
    cheaper = jnp.where(new.sum() > old.sum(), jnp.minimum(cheaper, likely[0]), cheaper)
    return cheaper + jnp.where(old == new, 0, weights * (old - new)).sum()


def _retried(line: _Line, bend: Array, fall: Array) -> _Line:
    """After a failure: allow for the bend if that can explain it, and else try a shorter step."""
    is_bent = product(line.weights, jnp.abs(bend - line.bend)) > jnp.abs(finite(fall)) / 2
    corrected = line.replace(bend=bend, tries=line.tries + 1)
    shortened = line.replace(share=line.share / 4, bend=bend / 16, tries=jnp.int32(0))
    return where(is_bent & (line.tries < _CORRECTIONS), corrected, shortened)


def _excess(terms: Array) -> Array:
    return jnp.maximum(terms[1:], 0).sum()
