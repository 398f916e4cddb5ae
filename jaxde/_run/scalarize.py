"""Several objectives as one, for `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base import checks
from jaxde._base.outcome import Outcome, as_outcome
from jaxde._base.precision import array_module
from jaxde._base.pytree import Settings
from jaxde._base.types import NDArray, PyTree, UserFunction
from jaxde._host.objective import HostObjective
from jaxde._objective.wrappers import Objective, as_objective


def weighted_sum(fun: UserFunction, weights: PyTree) -> Objective:
    """Scalarize as `sum(weights * fun(x))`. `vmap` over the weights traces a Pareto front.

    It reaches only the convex parts of a front; `minimax` reaches all. Constraints pass through.
    The vector of costs becomes the `aux`, unless `fun` gives one.
    """
    return _combined(as_objective(fun), weights, None)


def minimax(fun: UserFunction, weights: PyTree, ideal: PyTree = 0.0) -> Objective:
    """Scalarize as `max(weights * (fun(x) - ideal))` (Chebyshev), otherwise as `weighted_sum`.

    `ideal` is a number, or one for each objective, no greater than its minimum. An objective
    with a weight of 0 is ignored, so the result may then be dominated.
    """
    return _combined(as_objective(fun), weights, _as_numbers("ideal", ideal))


class _Combined(Settings):
    fun: UserFunction
    weights: NDArray
    ideal: NDArray | None  # None for the sum

    def __post_init__(self) -> None:
        if self.ideal is not None and self.ideal.shape not in ((), self.weights.shape):
            raise ValueError(
                f"ideal must be one number, or {len(self.weights)} like the weights; got shape "
                f"{self.ideal.shape}."
            )

    def __call__(self, *args: PyTree) -> Outcome:
        outcome = as_outcome(self.fun(*args))
        costs = outcome.cost
        # On the host it has to stay clear of JAX.
        xp = array_module((costs, self.weights, self.ideal))
        if xp is np:
            costs = jax.tree.map(lambda a: checks.real_array("a cost", a, np.nan), costs)
        costs = xp.stack(costs, axis=-1) if isinstance(costs, tuple | list) else xp.asarray(costs)
        if costs.shape[-1:] != self.weights.shape:
            raise ValueError(
                f"fun must return a cost for each of the {len(self.weights)} weights; got shape "
                f"{costs.shape}."
            )
        finite = xp.isfinite(costs)
        terms, weights = xp.where(finite, costs, 0), xp.broadcast_to(self.weights, costs.shape)
        if self.ideal is None:
            cost = (weights * terms).sum(axis=-1)
        else:
            terms = weights * (terms - xp.broadcast_to(self.ideal, costs.shape))
            cost = xp.where(weights > 0, terms, -xp.inf).max(axis=-1)
        aux = costs if outcome.aux is None else outcome.aux
        return outcome.replace(cost=xp.where(finite.all(axis=-1), cost, xp.inf), aux=aux)


def _combined(objective: Objective, weights: PyTree, ideal: NDArray | None) -> Objective:
    if isinstance(objective, HostObjective) and checks.is_traced((weights, ideal)):
        raise TypeError(
            "weights and ideal cannot be traced for an objective on the host. Loop over them in "
            "Python, or pass them in args to a function of your own."
        )
    return objective.replace(fun=_Combined(objective.fun, _as_weights(weights), ideal))


def _as_weights(given: PyTree) -> NDArray:
    weights = _as_numbers("weights", given)
    if weights.ndim != 1 or len(weights) < 2:
        raise ValueError(
            f"weights must be one number for each of two or more objectives; got shape "
            f"{weights.shape}. To try several sets, use jax.vmap."
        )
    if not checks.is_traced(weights) and (weights.min() < 0 or weights.max() == 0):
        raise ValueError(f"weights must be at least 0, and not all 0; got {given!r}.")
    return weights


def _as_numbers(name: str, given: PyTree) -> NDArray:
    if checks.is_traced(given):
        return jnp.asarray(given, float)
    try:
        numbers = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be made of numbers; got {given!r}.") from error
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite; got {given!r}.")
    return numbers
