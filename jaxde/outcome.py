"""What an objective says about a point."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.ordering import Merit
from jaxde.pytree import Record, static


class Outcome(Record):
    """A cost with constraints, or with anything else that the evaluation gave.

    Attributes:
        cost: The number to minimize, or for `pareto` a vector of them. NaN and both infinities
            count as the worst cost.
        inequality: Values that must be at most 0: a number, an array or a pytree of them.
        equality: Values that must be within `tolerance` of 0. NaN violates either kind.
        aux: Any pytree of arrays. `Result.aux` is that of the best point.
        tolerance: For the equalities. It is a Python float, the same at every point.
        objectives: Not for you to set. Inside `pareto` it has the vector, and `cost` its sum.
    """

    cost: Any
    inequality: Any = None
    equality: Any = None
    aux: Any = None
    _: dataclasses.KW_ONLY
    tolerance: float = static(default=1e-4)
    objectives: Any = None


def standardized(returned: Any, rows: int, vector: bool = False) -> Outcome:
    """The outcomes of `rows` points in the form that algorithms keep.

    The cost is a vector, each kind of constraint is None or a matrix with a row a point, and
    infinity stands for whatever was not a number. `vector` says that a point has several costs.
    """
    outcome = returned if isinstance(returned, Outcome) else Outcome(returned)
    cost = _as_real("cost", outcome.cost)
    objectives = None
    if vector:
        objectives = _as_objectives(
            cost if outcome.objectives is None else outcome.objectives, rows
        )
        cost = objectives.sum(axis=1)
    if cost.shape != (rows,):
        several = cost.ndim == 2 and len(cost) == rows and cost.shape[1] > 1
        raise ValueError(
            f"costs must hold one number for each of the {rows} candidates; got shape {cost.shape}."
            + several * " For several objectives, give init a vector of costs as outcome=."
        )
    if checks.is_traced(outcome.tolerance):
        raise TypeError("tolerance cannot be traced; pass a Python float, or scale the equalities.")
    return Outcome(
        jnp.where(jnp.isfinite(cost), cost, jnp.inf),
        _as_matrix("inequality", outcome.inequality, rows),
        _as_matrix("equality", outcome.equality, rows),
        jax.tree.map(jnp.asarray, outcome.aux),
        tolerance=checks.number("tolerance", outcome.tolerance, least=0),
        objectives=objectives,
    )


def unevaluated(like: Outcome, rows: int) -> Outcome:
    """Outcomes of the same form as those of `like`, worse than any real one."""

    def filled(tree: Any, value: float) -> Any:
        return jax.tree.map(lambda a: jnp.full((rows, *a.shape[1:]), value, a.dtype), tree)

    return filled(like.replace(aux=None), jnp.inf).replace(aux=filled(like.aux, 0))


def is_constrained(outcome: Outcome) -> bool:
    return outcome.inequality is not None or outcome.equality is not None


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


def merit(outcome: Outcome, measured: Array | None = None) -> Merit:
    """Feasibility first, by the true violation or by another measure of it.

    A cost that is not finite does no harm at an infeasible point, and puts a feasible one last.
    """
    if not is_constrained(outcome):
        return Merit(outcome.cost)
    measured = violation(outcome) if measured is None else measured
    useless = (measured == 0) & jnp.isinf(outcome.cost)
    return Merit(outcome.cost, jnp.where(useless, jnp.inf, measured))


def _as_real(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be made of real numbers; got {value!r}.") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real; got {array.dtype}. Take its abs or its real part.")
    return array.astype(jnp.result_type(float))


def _as_objectives(costs: Array, rows: int) -> Array:
    if costs.ndim != 2 or len(costs) != rows:
        raise ValueError(
            f"costs must hold a row of objectives for each of the {rows} candidates; got shape "
            f"{costs.shape}."
        )
    return jnp.where(jnp.isfinite(costs).all(axis=1, keepdims=True), costs, jnp.inf)


def _as_matrix(name: str, constraints: Any, rows: int) -> Array | None:
    columns = []
    for leaf in jax.tree.leaves(constraints):
        values = _as_real(name, leaf)
        if values.shape[:1] != (rows,):
            raise ValueError(
                f"each array in {name} must have a row for each of the {rows} candidates; "
                f"got shape {values.shape}."
            )
        if values.size:
            columns.append(values.reshape(rows, math.prod(values.shape[1:])))
    if not columns:
        return None
    matrix = jnp.concatenate(columns, axis=1)
    return jnp.where(jnp.isnan(matrix), jnp.inf, matrix)
