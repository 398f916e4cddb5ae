"""A descent along active constraints, by sequential quadratic programming (SQP).

A step is judged by the cost plus the weighted violations, so it may lead outside. Only a feasible
point counts, so the last steps of a round land: they aim ever deeper inside. Each round starts
from the best point with no curvature, and they go on while they gain.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.linalg import finite, product
from jaxde._base.outcome import Outcome, violation
from jaxde._base.pytree import Record, where
from jaxde._finish.objective import Account, CountedObjective

_FIRST_STEP = 0.05  # lengths are in widths of the box, and only the reals count
_TOUCHING = 1e-5  # from a bound, which may then be reached; and between two ends that are the same
_CORRECTIONS = 2  # for the bend of the constraints, before a step is shortened
_LANDING_KEPT, _LANDING_MOST = 4, 8  # evaluations
_LEAST_PRICE = 0.1  # of a violation, in the cost that a step of the same length could save
_LEAST_CURVATURE = 0.2  # along a step, as a fraction of the model's
_CAP, _MARGIN_CAP = 1e4, 10  # of the duals of a constraint and its margin, in those it needs alone
_CHANGES = 10  # of the active set, for each coordinate, after which it is taken to cycle


class _Model(Record):
    """The problem near a point."""

    terms: Array  # the cost and then the inequalities
    jacobian: Array  # it need not be finite
    root: Array  # times its transpose, the inverse of the Lagrangian's Hessian
    is_fresh: Array  # whether that is still a guess

    @classmethod
    def first(cls, terms: Array, jacobian: Array, length: Array) -> "_Model":
        """One whose step down the slope of the cost has that length."""
        slope = jnp.linalg.norm(finite(jacobian[0]))
        root = jnp.eye(jacobian.shape[1]) * jnp.sqrt(length / jnp.where(slope > 0, slope, 1))
        return cls(terms, jacobian, root, jnp.bool_(True))

    @property
    def slopes(self) -> Array:
        return finite(self.jacobian)

    def predict(self, change: Array) -> Array:
        return self.terms + product(self.slopes, change)

    def update(self, z: Array, duals: Array, terms: Array, jacobian: Array) -> "_Model":
        """At the end of a step, after BFGS's update, damped so that the curvature is positive."""
        weights, square = jnp.pad(duals, (1, 0), constant_values=1), jnp.sum(z**2)
        rise = product(product(weights, finite(jacobian - self.jacobian)), self.root)
        curvature = product(z, rise) / square
        # The first step gives the scale for all directions.
        scale = jnp.where(self.is_fresh, jnp.maximum(curvature, _LEAST_CURVATURE), 1)
        rise, curvature = rise / scale, curvature / scale
        damped = jnp.maximum(curvature, _LEAST_CURVATURE)
        trust = jnp.where(curvature < damped, (1 - damped) / (1 - curvature), 1)
        turn = (z / jnp.sqrt(damped) - (trust * rise + (1 - trust) * z) / damped) / square
        root = (self.root + jnp.outer(product(self.root, z), turn)) / jnp.sqrt(scale)
        root = jnp.where(jnp.isfinite(root).all(), root, self.root)
        return _Model(terms, jacobian, root, jnp.bool_(False))

    def merit_fall(self, terms: Array, weights: Array, change: Array) -> Array:
        """By how much a step that led to these terms has lowered the merit."""
        old, new = jnp.maximum(self.terms[1:], 0), jnp.maximum(terms[1:], 0)
        likely = jnp.linalg.norm(self.slopes, axis=1) * jnp.linalg.norm(change)
        # A constraint that the model did not see coming has no dual, and still has a price.
        spans = jnp.maximum(likely, jnp.abs(terms - self.terms))[1:]
        weights = jnp.maximum(weights, _LEAST_PRICE * finite(likely[0] / spans))
        cheaper = jnp.where(self.terms[0] == terms[0], 0, self.terms[0] - terms[0])
        # Outside, the cost may fall away without bound.
        cheaper = jnp.where(new.sum() > old.sum(), jnp.minimum(cheaper, likely[0]), cheaper)
        return cheaper + jnp.where(old == new, 0, weights * (old - new)).sum()


class _Step(Record):
    """The optimum of a model."""

    z: Array  # in the frame of the model's `root`, in which the Hessian is the identity
    change: Array  # the same in widths of the box
    duals: Array  # the multipliers of the inequalities
    ends: Array  # for each coordinate, 1 or -1 if its upper or lower bound holds it, and else 0


class _LineSearch(Record):
    share: Array  # how much of the model's step is tried
    bend: Array  # what the linearized constraints have missed of it
    tries: Array  # those that have failed at this share; in a landing, all
    gain: Array  # how far the model expects the whole step to lower the merit; 0 before a try
    weights: Array  # those of the violations in the merit

    @classmethod
    def first(cls, weights: Array) -> "_LineSearch":
        return cls(jnp.ones(()), jnp.zeros_like(weights), jnp.int32(0), jnp.zeros(()), weights)

    def retry(self, bend: Array, fall: Array) -> "_LineSearch":
        """Allow for the bend if that can explain the failure, and else try a shorter step."""
        is_bent = product(self.weights, jnp.abs(bend - self.bend)) > jnp.abs(finite(fall)) / 2
        corrected = self.replace(bend=bend, tries=self.tries + 1)
        shortened = self.replace(share=self.share / 4, bend=bend / 16, tries=jnp.int32(0))
        return where(is_bent & (self.tries < _CORRECTIONS), corrected, shortened)


class _Round(Record):
    origin: Outcome  # that of the best point when it began
    x: Array
    model: _Model
    line: _LineSearch
    radius: Array  # the longest step
    margins: Array  # how far inside each constraint a landing aims, beyond its rounding
    is_wary: Array  # whether the round before it gained nothing, so that it starts more gently
    has_begun: Array
    is_landing: Array


_Carry = tuple[Account, _Round, Array]  # with whether it continues


class SQP:
    def __init__(self, objective: CountedObjective) -> None:
        self.objective, self.box, self.reals = objective, objective.box, objective.reals
        # How far inside each inequality a point can be: the edge of a band has its tolerance.
        zeros = objective.blank.outcome
        deepest = zeros.replace(inequality=jax.tree.map(lambda a: a - jnp.inf, zeros.inequality))
        self.depths = -_as_terms(deepest)[0, 1:]

    def run(self, account: Account) -> Account:
        """The account after a descent from its best point."""
        first = account, self._begin(account, jnp.bool_(False)), account.left > 0
        return jax.lax.while_loop(lambda carry: carry[2], self._attempt, first)[0]

    def _begin(self, account: Account, is_wary: Array) -> _Round:
        best, zeros, no = account.best, jnp.zeros_like(self.depths), jnp.bool_(False)
        radius = _FIRST_STEP / jnp.where(is_wary, 30, 1).astype(float)
        jacobian, line = jnp.zeros((1 + len(zeros), len(self.reals))), _LineSearch.first(zeros)
        model = _Model.first(jacobian[:, 0], jacobian, radius)
        return _Round(best.outcome, best.x[0], model, line, radius, zeros, is_wary, no, no)

    def _attempt(self, carry: _Carry) -> _Carry:
        """One point, with its slopes."""
        account, now, continues = carry
        objective, model, step = self.objective, now.model, self._solve(now)
        line = self._adjust_line(now, step)
        change, gain = line.share * step.change, line.share * line.gain
        # Going a little too far puts a coordinate right on its bound.
        stride = change + (line.share == 1) * _TOUCHING * step.ends
        x = objective.move(now.x, jnp.zeros_like(now.x).at[self.reals].set(stride) * self.box.width)
        account, point, jacobian = objective.at(account, x, continues, _as_terms)
        new = _as_terms(point.outcome)[0]
        fall = model.merit_fall(new, line.weights, change)
        is_nearer = _excess(new) < _excess(model.terms)
        accepted = ~now.has_begun | jnp.where(now.is_landing, is_nearer, fall > gain / 100)

        # A step that can gain no more than rounding, or the end of the allowance, starts a landing.
        noise = jnp.finfo(x.dtype).eps * jnp.abs(finite(model.terms[0]))
        noise += product(step.duals, self._rounding(now))
        is_stuck = now.has_begun & (objective.is_same(x, now.x) | ~(gain > noise / 2))
        lands = now.is_landing | is_stuck
        if not objective.exact:
            lands |= accepted & (account.left < 2 * len(self.reals) + now.has_begun * _LANDING_KEPT)
            wanted = continues & accepted & ~lands
            account, jacobian = objective.differences(account, point, wanted, _as_terms)
        jacobian = jacobian[:, self.reals] * self.box.width[self.reals][None]

        updated = model.update(line.share * step.z, step.duals, new, jacobian)
        updated = where(now.has_begun, updated, _Model.first(new, jacobian, now.radius))
        kept = model.replace(terms=new, jacobian=jacobian if objective.exact else model.jacobian)
        radius = jnp.maximum(now.radius, 3 * jnp.abs(change).max())
        next_line = _LineSearch.first(line.weights)
        moved = now.replace(x=x, model=where(lands, kept, updated), line=next_line, radius=radius)
        failed = now.replace(line=line.retry(finite(new - model.predict(change))[1:], fall))
        after = where(accepted, moved, failed).replace(has_begun=jnp.bool_(True))

        lands |= (account.left <= _LANDING_KEPT) & (_excess(after.model.terms) > 0)
        margins = 2 * now.margins + self._rounding(after) + finite(jnp.maximum(new[1:], 0)) / 2
        next_line = next_line.replace(tries=now.is_landing * (line.tries + 1))
        landing = after.replace(line=next_line, margins=now.is_landing * margins, is_landing=lands)
        return self._end_round(account, where(lands, landing, after))

    def _solve(self, now: _Round) -> _Step:
        """The step that meets each inequality by its margin, or comes as near as it can."""
        box, model, line = self.box, now.model, now.line
        room = jnp.stack([box.high - now.x, now.x - box.low]) / box.unit[None]
        room = jnp.where(box.width[None] > 0, room, 0)[:, self.reals]
        margins = jnp.minimum(self._rounding(now) + now.margins, self.depths)
        is_sound = jnp.isfinite(model.jacobian) | ~jnp.isfinite(model.terms)[:, None]
        root = model.root * (is_sound.all(axis=0) & (room.sum(axis=0) > 0))[:, None]
        framed, limits = product(model.slopes, root), -(model.terms[1:] + line.bend / line.share)
        lengths = jnp.linalg.norm(framed, axis=1)
        reach = jnp.max(finite((margins - limits) / lengths[1:]), initial=lengths[0])
        prices, matter = finite(reach / lengths[1:]), (line.weights > 0) | (limits < 0)
        # Constraints in conflict get one price, since points rank by their summed violation.
        caps = _CAP * jnp.maximum(prices, jnp.max(prices, where=matter, initial=0))
        # A margin is a weak limit of its own, since the feasible set may have no inside.
        z, duals = solve_qp(
            jnp.where(now.is_landing, 0, -framed[0]),  # a landing takes the shortest step
            jnp.concatenate([root, -root, framed[1:], framed[1:]]),
            jnp.concatenate([room.ravel(), limits, limits - margins]),
            jnp.concatenate([jnp.full(room.size, jnp.inf), caps, _MARGIN_CAP * prices]),
        )
        (above, below), rest = duals[: room.size].reshape(2, -1), duals[room.size :].reshape(2, -1)
        return _Step(z, product(root, z), rest.sum(axis=0), jnp.sign(above - below))

    def _adjust_line(self, now: _Round, step: _Step) -> _LineSearch:
        model, line = now.model, now.line
        # A bound is neared before it is touched, since a root or a logarithm has no slope on it.
        jumps = ((step.ends != 0) & (jnp.abs(step.change) > _TOUCHING)).any() & ~now.is_landing
        share = jnp.minimum(line.share, now.radius / jnp.abs(step.change).max())
        # The merit stays the same for all tries of a step.
        weights = jnp.maximum(2 * step.duals, line.weights / 4)
        relief = jnp.maximum(model.terms, 0) - jnp.maximum(model.predict(step.change), 0)
        gain = product(weights, finite(relief[1:])) - product(model.slopes[0], step.change)
        line = where(line.gain > 0, line, line.replace(gain=gain, weights=weights))
        return line.replace(share=jnp.minimum(share, jnp.where(jumps, 0.99, 1)))

    def _rounding(self, now: _Round) -> Array:
        """By how much the rounding of the point can change each constraint."""
        sizes = (jnp.abs(now.x) / self.box.unit)[self.reals] + 1e-3
        return jnp.finfo(sizes.dtype).eps * product(jnp.abs(now.model.slopes[1:]), sizes)

    def _end_round(self, account: Account, now: _Round) -> _Carry:
        """Once a round has landed or given up, the next follows if it gained or went astray."""
        has_landed = (_excess(now.model.terms) == 0) | (now.line.tries >= _LANDING_MOST)
        has_ended, before, best = now.is_landing & has_landed, now.origin, account.best.outcome
        is_cheaper = best.cost < before.cost - 100 * jnp.finfo(now.x.dtype).eps * jnp.abs(best.cost)
        is_nearer = violation(best) < 0.999 * violation(before)
        has_gained = jnp.where(violation(before) > 0, is_nearer, is_cheaper)[0]
        is_astray = (jnp.abs(now.x - account.best.x[0]) > _TOUCHING * self.box.unit).any()
        is_over = has_ended & ~has_gained & (now.is_wary | ~is_astray)
        now = where(has_ended, self._begin(account, ~has_gained), now)
        return account, now, ~is_over & (account.left > 0)


def _as_terms(outcome: Outcome, _center: Outcome | None = None) -> Array:
    """The cost and the inequalities of each point. An equality gives two: the edges of its band."""
    parts = [outcome.cost[:, None], outcome.inequality]
    if outcome.equality is not None:
        parts += [edge - outcome.tolerance for edge in (outcome.equality, -outcome.equality)]
    return jnp.concatenate(jax.tree.leaves(parts), axis=1)


def _excess(terms: Array) -> Array:
    return jnp.maximum(terms[1:], 0).sum()


class _ActiveSet(Record):
    """The limits that hold the point. Each has a slot, and there is a slot for each coordinate."""

    point: Array
    rows: Array  # the limit in each slot, or -1
    inverse: Array  # the pseudo-inverse of their normals, with a row for each slot
    duals: Array  # the multiplier of each limit
    signs: Array  # -1 for a limit that has given way: it pushes with its cap, and is turned round
    entering: Array  # the limit that the point is on its way to, or -1
    changes: Array

    def release(self, chosen: Array, gives_way: Array | bool) -> "_ActiveSet":
        signs = jnp.where(chosen & gives_way, -self.signs, self.signs)
        return self.replace(duals=jnp.where(chosen, 0, self.duals), signs=signs)


def solve_qp(start: Array, normals: Array, limits: Array, caps: Array) -> tuple[Array, Array]:
    """The z with the least |z - start|^2 / 2 + caps . max(normals z - limits, 0); and the duals.

    A dual active-set method that needs no LAPACK: from `start`, one exceeded limit after another is
    met. With finite caps, limits that contradict each other have an answer too; an infinite one
    makes its limit strict. An infinite limit, or a normal of 0, has no effect.
    """
    count, eps, none = len(start), jnp.finfo(start.dtype).eps, jnp.int32(-1)
    lengths = jnp.linalg.norm(normals, axis=1)
    usable = (lengths > 0) & jnp.isfinite(lengths) & jnp.isfinite(limits)
    lengths = jnp.where(usable, lengths, 1)
    normals = jnp.where(usable[:, None], normals / lengths[:, None], 0)
    limits, caps = jnp.where(usable, limits / lengths, 0), caps * lengths
    numbers, slots = (jnp.arange(n, dtype=jnp.int32) for n in (len(limits), count))

    def in_slots(now: _ActiveSet) -> tuple[Array, Array]:
        signs = jnp.where(now.rows >= 0, now.signs[now.rows], 0)
        return normals[now.rows] * signs[:, None], limits[now.rows] * signs

    def choose_entering(now: _ActiveSet) -> _ActiveSet:
        """The limit that is exceeded most comes next, unless one is under way."""
        (held, levels), point = in_slots(now), now.point
        for _ in range(2):  # the start may be far away, and its rounding must not stay
            point -= product(product(held, point) - levels, now.inverse)
        excess = now.signs * (product(normals, point) - limits)
        noise = 8 * eps * (jnp.abs(limits) + jnp.linalg.norm(point))
        is_open = (excess > noise) & (numbers[:, None] != now.rows[None]).all(axis=1)
        worst = jnp.int32(jnp.where(is_open.any(), jnp.argmax(jnp.where(is_open, excess, 0)), -1))
        return now.replace(point=point, entering=jnp.where(now.entering >= 0, now.entering, worst))

    def change(now: _ActiveSet) -> _ActiveSet:
        """Push toward the entering limit, until it is met or a dual reaches 0 or its cap."""
        row, held, is_taken = now.entering, in_slots(now)[0], now.rows >= 0
        across = normal = now.signs[row] * normals[row]
        shares = jnp.zeros_like(start)
        for _ in range(2):  # the second pass takes out the rounding of the first
            shares += product(now.inverse, across)
            across = normal - product(shares, held)
        square = jnp.sum(across**2)
        is_free = ~is_taken.all() & (jnp.sqrt(square) > 16 * eps * (1 + jnp.abs(shares).sum()))
        excess = product(normal, now.point) - now.signs[row] * limits[row]
        to_limit = jnp.where(is_free, jnp.maximum(excess, 0) / square, jnp.inf)
        room = jnp.where(shares > 0, now.duals[now.rows], (caps - now.duals)[now.rows])
        to_ends = jnp.where(is_taken & (shares != 0), room / jnp.abs(shares), jnp.inf)
        to_cap, slot = caps[row] - now.duals[row], jnp.argmin(to_ends)
        push = jnp.minimum(jnp.minimum(to_limit, to_cap), to_ends[slot])

        eased = jnp.where(numbers[:, None] == now.rows[None], shares[None], 0).sum(axis=1)
        duals = jnp.clip(now.duals + push * ((numbers == row) - eased), 0, caps)
        point = now.point - jnp.where(is_free, push * across, 0)
        moved = now.replace(point=point, duals=duals, entering=none, changes=now.changes + 1)

        is_new = slots == jnp.argmin(is_taken)
        inverse = jnp.outer(is_new - shares, across / square) + now.inverse
        added = moved.replace(rows=jnp.where(is_new, row, now.rows), inverse=inverse)

        is_old, old = slots == slot, now.inverse[slot]
        inverse = now.inverse - jnp.outer(product(now.inverse, old), old / jnp.sum(old**2))
        rows, inverse = jnp.where(is_old, -1, now.rows), jnp.where(is_old[:, None], 0, inverse)
        dropped = moved.release(numbers == now.rows[slot], shares[slot] < 0)
        dropped = dropped.replace(rows=rows, inverse=inverse, entering=row)
        capped = moved.release(numbers == row, True)
        after = where(push == to_limit, added, where(push == to_cap, capped, dropped))
        return where(jnp.isfinite(push), choose_entering(after), now.replace(entering=none))

    def continues(now: _ActiveSet) -> Array:
        return (now.entering >= 0) & (now.changes < _CHANGES * (count + 10))

    zeros, inverse = jnp.zeros_like(limits), jnp.zeros((count, count), start.dtype)
    first = _ActiveSet(start, jnp.full(count, none), inverse, zeros, zeros + 1, none, jnp.int32(0))
    last = jax.lax.while_loop(continues, change, choose_entering(first))
    return last.point, jnp.where(last.signs > 0, last.duals, caps - last.duals) / lengths
