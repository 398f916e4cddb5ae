"""The last, local search. It is SciPy's own, so that it takes the same constraints and options."""

from collections.abc import Callable

import jax
import numpy as np
from scipy import optimize

from jaxde.scipy.problem import ScipyProblem
from jaxde.scipy.searches import with_violations
from jaxde.types import PyTree, UserFunction


def polish_result(
    result: optimize.OptimizeResult,
    problem: ScipyProblem,
    polish: bool | UserFunction,
    compiled: bool,
) -> None:
    """Search from `result.x`, and put what is found into `result` if it is better."""
    start = result.x
    if problem.integer.all() or not (np.isfinite(result.fun) or problem.constraints):
        return
    cost, gradient = _local(lambda x: problem.cost(problem.points(x)), start, compiled)
    constraints, read = list(problem.given), list(problem.constraints)
    for place, given in enumerate(problem.given):
        if isinstance(given, optimize.Bounds):  # no method of SciPy's takes it as a constraint
            constraints[place] = optimize.LinearConstraint(np.eye(len(start)), given.lb, given.ub)
        elif isinstance(given, optimize.NonlinearConstraint):
            fun, jac = _local(read[place].values, start, compiled)
            read[place] = read[place]._replace(fun=fun)
            if jac is not None or problem.vectorized:
                constraints[place] = type(given)(fun, given.lb, given.ub, jac or "2-point")

    def counted(x: np.ndarray, *own_args: PyTree) -> float:
        """SciPy leaves it to a `polish` function to pass `args`; here it may or may not."""
        result.nfev += 1
        return float(problem.cost(problem.points(x), own_args) if own_args else cost(x))

    ends = (np.where(problem.integer, start, end) for end in (problem.low, problem.high))
    limits = {"bounds": optimize.Bounds(*ends), "constraints": constraints}
    if callable(polish):
        found = polish(counted, start.copy(), **limits)
    else:
        method = "trust-constr" if constraints else "L-BFGS-B"
        found = optimize.minimize(counted, start.copy(), method=method, jac=gradient, **limits)
    if not isinstance(found, optimize.OptimizeResult):
        raise ValueError(
            f"The result from a user defined polishing function must be an OptimizeResult; got "
            f"{found!r}."
        )

    def violation(x: np.ndarray) -> float:
        return sum(one.excess(x.copy()).sum() for one in read)

    x, value = problem.points(np.asarray(found.x, float)), float(found.fun)
    old = sum(a.sum() for a in result.get("constr", [])), result.fun
    # Success means that the constraints are met to a tolerance. A step back may meet them fully.
    is_better = found.get("success") and value < old[1]
    if is_better and violation(x) > old[0]:
        path = (x + share * (start - x) for share in np.geomspace(1e-10, 1e-3, 15))
        if (back := next((y for y in path if violation(y) <= old[0]), None)) is not None:
            x, value = back, counted(back)
        elif value > old[1] - 1e-6 * abs(old[1]):
            return  # too little gain to give up a feasible point
        is_better = back is None
    is_better = is_better or (violation(x), value) < old
    if ((problem.low <= x) & (x <= problem.high)).all() and np.isfinite(value) and is_better:
        result.update(x=x, fun=np.float64(value), jac=found.get("jac"))
        result.population[0], result.population_energies[0] = x, value
        with_violations(result, [one.excess(x.copy()) for one in read])


def _local(
    function: UserFunction, start: np.ndarray, compiled: bool
) -> tuple[UserFunction, UserFunction | None]:
    """The function for SciPy to call, and its derivative if it is written in JAX."""
    if not compiled or not _is_in_jax(function, start):
        return function, None
    # A new lambda, since JAX would answer for a function that it knows with the old globals.
    fun = jax.jit(lambda x: function(x))
    for mode in jax.jacrev, jax.jacfwd:  # a while loop has only the second
        try:
            jac = jax.jit(mode(fun)).lower(start).compile()
        except (TypeError, ValueError, NotImplementedError):
            continue
        return _on_floats(fun), lambda x, jac=jac: np.nan_to_num(_on_floats(jac)(x))
    return _on_floats(fun), None


def _is_in_jax(function: UserFunction, x: np.ndarray) -> bool:
    try:
        return isinstance(function(x.copy()), jax.Array)
    except (AttributeError, TypeError):
        return True


def _on_floats(function: UserFunction) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.array(function(np.array(x, float)), float)
