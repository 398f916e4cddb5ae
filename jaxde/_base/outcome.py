"""What an objective says about a point, and fitness, the one ordering of points."""

from collections.abc import Sequence
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks, precision
from jaxde._base.pytree import KW_ONLY, Record, index_leaves, put, static
from jaxde._base.types import NDArray, PyTree, T
from jaxde._base.vectorized import count_by_rows, takes_two_kernels

# Up to this many members, comparing all pairs is faster than XLA's sort.
_PAIRWISE_MOST = 512


class Fitness(Record):
    """What points are ranked by: a `cost` for each, and a `violation` if there are constraints.

    Less is better. No field holds NaN, and infinity is the worst.
    """

    cost: Array
    violation: Array | None = None

    @classmethod
    def feasible_first(cls, cost: Array, violation: Array) -> Self:
        """An infinite cost does no harm at an infeasible point, and puts a feasible one last."""
        return cls(cost, jnp.where((violation == 0) & jnp.isinf(cost), jnp.inf, violation))

    def beats(self, other: "Fitness") -> Array:
        """Whether each point is strictly better than its counterpart."""
        cheaper, own, rival = self.cost < other.cost, self.violation, other.violation
        if own is None or rival is None:
            return cheaper
        return jnp.where(own == rival, cheaper, own < rival)

    def gain_over(self, other: "Fitness") -> Array:
        """By how much each point is better, in whichever field decides; 0 if it is not."""
        gain, own, rival = other.cost - self.cost, self.violation, other.violation
        if own is not None and rival is not None:
            gain = jnp.where(own == rival, gain, rival - own)
        return jnp.where(self.beats(other), gain, 0)

    def only(self, mask: Array) -> "Fitness":
        """With the points outside the mask as bad as can be."""
        violation = None if self.violation is None else jnp.where(mask, self.violation, jnp.inf)
        return Fitness(jnp.where(mask, self.cost, jnp.inf), violation)

    def __neg__(self) -> Self:
        """The opposite order, in which the worst point comes first."""
        return jax.tree.map(jnp.negative, self)

    def best(self) -> Array:
        """The index of the best point; the first, in a tie."""
        rows = jnp.arange(len(self.cost), dtype=jnp.int32)
        if self.violation is None and takes_two_kernels(len(rows)):
            return jnp.argmin(self.cost).astype(jnp.int32)
        if self.violation is None:
            leading = self.cost == self.cost.min()
        else:
            least = self.violation == self.violation.min()
            leading = least & (self.cost == jnp.where(least, self.cost, jnp.inf).min())
        # Two plain reductions are faster than argmin's one over pairs.
        return jnp.where(leading, rows, len(rows) - 1).min()

    def ranks(self) -> Array:
        """Each point's place, 0 for the best. Ties go by index."""
        rows = jnp.arange(len(self.cost), dtype=jnp.int32)
        if len(rows) > _PAIRWISE_MOST:
            return put(rows, self.order(), rows)

        def is_ahead(rivals: tuple[Fitness, Array]) -> Array:
            (rival, row), own = jax.tree.map(lambda a: a[:, None], rivals), index_leaves(self, None)
            return jnp.where(row < rows[None], ~own.beats(rival), rival.beats(own))

        return count_by_rows(is_ahead, (self, rows))

    def order(self) -> Array:
        """The indices from the best point to the worst. Ties go by index."""
        rows = jnp.arange(len(self.cost), dtype=jnp.int32)
        if len(rows) <= _PAIRWISE_MOST:
            return put(rows, self.ranks(), rows)
        keys = [self.cost] if self.violation is None else [self.cost, self.violation]
        return jnp.lexsort(keys).astype(jnp.int32)


class _Default(float):
    """The tolerance that nobody gave. It equals no other, or the two would share a compilation."""

    __ne__, __hash__ = object.__ne__, float.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Default)


class Outcome(Record):
    """What an objective returns if it has constraints or auxiliary outputs beside its cost.

    Attributes:
        cost: The number to minimize, or for `pareto` a vector of them. NaN and both infinities
            count as the worst cost.
        inequality: Values that must be at most 0: a number, an array or a pytree of them.
        equality: Values that must be within `tolerance` of 0. NaN violates either kind.
        aux: Any pytree of arrays. `Result.aux` is that of the best point.
        tolerance: For the equalities: a Python float, the same at every point. One that you give
            is absolute. The default shrinks for an equality that is small all over the space.
        objectives: Not for you to set. Inside `pareto` it has the vector, and `cost` its sum.
    """

    cost: PyTree
    inequality: PyTree = None
    equality: PyTree = None
    aux: PyTree = None
    _: KW_ONLY
    tolerance: float = static(default=_Default(1e-4))
    objectives: PyTree = None

    def __post_init__(self) -> None:
        if self.equality is None and isinstance(self.tolerance, _Default):  # as a state has it
            object.__setattr__(self, "tolerance", float(self.tolerance))


def as_outcome(returned: PyTree) -> Outcome:
    return returned if isinstance(returned, Outcome) else Outcome(returned)


def standardize(returned: PyTree, rows: int, vector: bool = False) -> Outcome:
    """The outcomes of `rows` points in the form that algorithms keep.

    The cost is a vector, each kind of constraint is None or a matrix with a row a point, and
    infinity stands for whatever was not a number. `vector` says that a point has several costs.
    """
    outcome = as_outcome(returned)
    cost, objectives = _as_real("cost", outcome.cost), None
    if vector:
        costs = cost if outcome.objectives is None else outcome.objectives
        if costs.ndim != 2 or len(costs) != rows:
            raise ValueError(
                f"costs must hold a row of objectives for each of the {rows} candidates; got shape "
                f"{costs.shape}."
            )
        objectives = jnp.where(jnp.isfinite(costs).all(axis=1, keepdims=True), costs, jnp.inf)
        cost = objectives.sum(axis=1)
    elif outcome.objectives is not None:
        raise ValueError("objectives is not for you to set. Give a vector as the cost, for pareto.")
    if cost.shape != (rows,):
        several = cost.ndim == 2 and len(cost) == rows and cost.shape[1] > 1
        raise ValueError(
            f"costs must hold one number for each of the {rows} candidates; got shape {cost.shape}."
            + several * " For several objectives, give init a vector of costs as outcome=."
        )
    tolerance = checks.number("tolerance", outcome.tolerance, least=0)
    return Outcome(
        jnp.where(jnp.isfinite(cost), cost, jnp.inf),
        _as_matrix("inequality", outcome.inequality, rows),
        _as_matrix("equality", outcome.equality, rows),
        jax.tree.map(jnp.asarray, outcome.aux),
        tolerance=outcome.tolerance if is_relative(outcome) else tolerance,
        objectives=objectives,
    )


def worst_outcomes(like: Outcome, rows: int | tuple[int, ...], xp: ModuleType = jnp) -> Outcome:
    """Outcomes of the same form as those of `like`, worse than any real one."""
    leading = rows if isinstance(rows, tuple) else (rows,)

    def fill(tree: T, value: float) -> T:
        return jax.tree.map(lambda a: xp.full((*leading, *a.shape[1:]), value, a.dtype), tree)

    return fill(like.replace(aux=None), np.inf).replace(aux=fill(like.aux, 0))


def side_by_side(tables: Sequence[NDArray], xp: ModuleType) -> NDArray | None:
    """Arrays with a row for each point, as one matrix. None if they hold no number."""
    columns = [table.reshape(len(table), -1) for table in tables if table.size]
    return xp.concatenate(columns, axis=1) if columns else None


def is_constrained(outcome: Outcome) -> bool:
    return outcome.inequality is not None or outcome.equality is not None


def is_relative(outcome: Outcome) -> bool:
    """Whether it has equalities whose tolerance is to follow their size."""
    return isinstance(outcome.tolerance, _Default) and outcome.equality is not None


def in_units(outcome: Outcome, units: Array | None) -> Outcome:
    """A standardized outcome with each equality divided by its unit, and a plain tolerance."""
    values = outcome.equality
    if units is not None and values is not None and values.shape[-1] <= len(units):
        values = values / jnp.broadcast_to(units[: values.shape[-1]], values.shape)
    return outcome.replace(equality=values, tolerance=float(outcome.tolerance))


def violations(outcome: Outcome) -> Array:
    """How far each standardized outcome is from meeting each constraint, inequalities first."""
    excess = [jnp.zeros((*outcome.cost.shape, 0), outcome.cost.dtype)]
    if outcome.inequality is not None:
        excess.append(outcome.inequality)
    if outcome.equality is not None:
        excess.append(jnp.abs(outcome.equality) - outcome.tolerance)
    return jnp.maximum(jnp.concatenate(excess, axis=-1), 0)


def violation(outcome: Outcome) -> Array:
    """The sum of the violations: 0 exactly where a point is feasible."""
    return violations(outcome).sum(axis=-1)


def with_summed_violation(outcome: Outcome) -> Outcome:
    """The form that a state keeps if it was made without knowing the constraints."""
    return in_units(Outcome(outcome.cost, violation(outcome)[:, None]), None)


def fitness_of(outcome: Outcome, measured: Array | None = None) -> Fitness:
    """Feasibility first, by the true violation or by another measure of it."""
    if not is_constrained(outcome):
        return Fitness(outcome.cost)
    measured = violation(outcome) if measured is None else measured
    return Fitness.feasible_first(outcome.cost, measured)


def check_constraints(outcome: Outcome) -> None:
    """Refuse a comparison in place of a number, and a tolerance that is not known."""
    if checks.is_traced(outcome.tolerance):
        raise TypeError("tolerance cannot be traced; pass a Python float, or scale the equalities.")
    for name, met in ("inequality", "at most 0"), ("equality", "0"):
        leaves = jax.tree.leaves(getattr(outcome, name))
        if any((a if isinstance(a, Array) else np.asarray(a)).dtype == bool for a in leaves):
            raise TypeError(
                f"{name} is True or False, which could mean either. A constraint is a number, "
                f"{met} if met: for x > 1 write inequality=1 - x, and for x == 1 equality=x - 1."
            )


def _as_real(name: str, value: PyTree) -> Array:
    if not (isinstance(value, Array) or checks.is_traced(value)):
        with np.errstate(over="ignore"):  # too great for float32 is as bad as infinite
            value = checks.real_array(name, value, np.nan).astype(precision.float_type())
    if jnp.iscomplexobj(array := jnp.asarray(value)):
        raise TypeError(f"{name} must be real; got {array.dtype}. Take its abs or its real part.")
    return array.astype(precision.float_type())


def _as_matrix(name: str, constraints: PyTree, rows: int) -> Array | None:
    tables = [_as_real(name, leaf) for leaf in jax.tree.leaves(constraints)]
    for table in tables:
        if table.shape[:1] != (rows,):
            raise ValueError(
                f"each array in {name} must have a row for each of the {rows} candidates; "
                f"got shape {table.shape}."
            )
    matrix = side_by_side(tables, jnp)
    return None if matrix is None else jnp.where(jnp.isnan(matrix), jnp.inf, matrix)
