"""The problem of one trial as a smooth program, and how its optimum moves with its parameters.

Continuous variables are free to move; all others stay as they are.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core import Outcome
from jaxde.draws import blank_keys
from jaxde.objective import Objective
from jaxde.pytree import sliced
from jaxde.run.derivatives.optimality import Smooth, differentiate, works
from jaxde.space import Real, Simplex, Sorted, Space
from jaxde.types import PyTree

_PLAIN = Real, Simplex, Sorted  # their reals are their values; those of others, their coordinates


class NoDerivative(Exception):
    """JAX can differentiate the objective in neither mode."""


class Motion(NamedTuple):
    """The tangents of an optimum.

    Attributes:
        values: Those of each variable's value.
        aux: None if JAX cannot take them.
        is_stationary: Whether the point is a smooth optimum. If not, no tangent has a meaning.
        is_isolated: Whether it is the only one nearby too, which all but `fun` need.
    """

    values: list[Array]
    fun: Array
    aux: PyTree
    is_stationary: Array
    is_isolated: Array


@dataclasses.dataclass(frozen=True)
class Optimum:
    """That of one trial.

    Attributes:
        problem: From the parameters, as one vector.
        coordinates: Those of the search, which give the variables that are not continuous.
    """

    problem: Callable[[Array], tuple[Objective, Space]]
    coordinates: Array
    generation: Array

    def values(self, reals: Array, parameters: Array) -> list[Array]:
        space, values, start = self.problem(parameters)[1], [], 0
        for variable, value in zip(space.variables, space.values(self.coordinates), strict=True):
            if isinstance(variable, _PLAIN):
                value = reals[start : (start := start + value.size)].reshape(value.shape)
            elif variable.is_continuous:
                value = variable.decode(reals[start : (start := start + variable.size)])
            values.append(value)
        return values

    def outcome(self, reals: Array, parameters: Array) -> Outcome:
        objective, space = self.problem(parameters)
        rows = [value[None] for value in self.values(reals, parameters)]
        points = objective.points(space, rows)
        return sliced(objective.evaluate(points, blank_keys(1), self.generation, ()), 0)

    def terms(self, reals: Array, parameters: Array) -> Array:
        """The cost, the inequalities and the equalities, with those that variables imply."""
        outcome, variables = self.outcome(reals, parameters), self.problem(parameters)[1].variables
        pairs = list(zip(variables, self.values(reals, parameters), strict=True))
        orders = [-jnp.diff(a) for v, a in pairs if isinstance(v, Sorted)]
        sums = [a.sum() - v.total for v, a in pairs if isinstance(v, Simplex)]
        parts = outcome.cost, orders, outcome.inequality, outcome.equality, sums
        return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(parts)])

    def table(self, values: list[Array], parameters: Array) -> Array:
        """Four rows: the reals, the widths of their ranges, and their lower and upper bounds."""
        columns = []
        for variable, value in zip(self.problem(parameters)[1].variables, values, strict=True):
            if not variable.is_continuous:
                continue
            if isinstance(variable, Real | Sorted):
                low, high = variable.low, variable.high
            elif isinstance(variable, Simplex):
                low, high = 0, 2 * variable.total  # out of reach, as the sum is a constraint
            else:
                value, (low, high) = variable.encode(value), variable.limits()
            is_log = isinstance(variable, Real) and variable.log
            width = value * (jnp.log(high) - jnp.log(low)) if is_log else high - low
            ends = (low, high) if variable.confined else (-jnp.inf, jnp.inf)
            rows = jnp.broadcast_arrays(value, jnp.where(width > 0, width, 1), *ends)
            columns.append(jnp.stack([row.astype(float).ravel() for row in rows]))
        # A fixed variable stands in for none, since LAPACK takes no empty matrix.
        return jnp.concatenate(columns or [jnp.array([[0.0], [1], [0], [0]])], axis=1)


def motion(optimum: Optimum, values: list[Array], parameters: Array, change: Array) -> Motion:
    """At these values of the variables. It is linear in the `change` of the parameters."""
    reals, width = optimum.table(values, parameters)[:2]
    modes = [
        m for m in (jax.jacrev, jax.jacfwd) if works(m(optimum.terms, (0, 1)), reals, parameters)
    ]
    if not modes:
        raise NoDerivative
    equalities = jax.tree.leaves(jax.eval_shape(optimum.outcome, reals, parameters).equality)
    count = sum(a.size for a in equalities)
    count += sum(isinstance(v, Simplex) for v in optimum.problem(parameters)[1].variables)
    program = Smooth(optimum.terms, count, lambda p: optimum.table(values, p)[2:], width, modes[0])
    with jax.default_matmul_precision("highest"):
        reals, moves, gradient, *verdicts = differentiate(program, reals, parameters)
        arguments, fun = ((reals, parameters), (moves @ change, change)), gradient @ change
    aux = None
    if jax.jacfwd in modes:
        aux = jax.jvp(lambda *both: optimum.outcome(*both).aux, *arguments)[1]
    return Motion(jax.jvp(optimum.values, *arguments)[1], fun, aux, *verdicts)
