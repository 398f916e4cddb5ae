"""The local search at the end, by one of SciPy's methods and with JAX's derivatives."""

import contextlib

import jax
import numpy as np
from scipy import optimize

from jaxde._base.types import PyTree, UserFunction
from jaxde.scipy.problem import Problem, make_result


def polish_result(
    result: optimize.OptimizeResult, problem: Problem, polish: bool | UserFunction, compiled: bool
) -> None:
    """Search from `result.x`, and put what is found into `result` if it is better."""
    start = result.x
    if problem.integer.all() or not (np.isfinite(result.fun) or problem.constraints):
        return
    cost, gradient = _prepare(lambda x: problem.cost(problem.points(x)), start, compiled)
    read, constraints = list(problem.constraints), [one.given for one in problem.constraints]
    for place, given in enumerate(constraints):
        if isinstance(given, optimize.Bounds):  # no method of SciPy's takes it as a constraint
            constraints[place] = optimize.LinearConstraint(np.eye(len(start)), given.lb, given.ub)
        elif isinstance(given, optimize.NonlinearConstraint):
            fun, jac = _prepare(read[place].values, start, compiled)
            read[place] = read[place]._replace(fun=fun)
            if jac is not None or problem.vectorized:
                constraints[place] = type(given)(fun, given.lb, given.ub, jac or "2-point")

    def evaluate(x: np.ndarray, *own_args: PyTree) -> float:
        """SciPy leaves it to a `polish` function to pass `args`; here it may or may not."""
        result.nfev += 1
        return float(problem.cost(problem.points(x), own_args) if own_args else cost(x))

    def violation(x: np.ndarray) -> float:
        return sum(one.excess(x.copy()).sum() for one in read)

    ends = (np.where(problem.integer, start, end) for end in (problem.low, problem.high))
    limits = {"bounds": optimize.Bounds(*ends), "constraints": constraints}
    if callable(polish):
        found = polish(evaluate, start.copy(), **limits)
    else:
        method = "trust-constr" if constraints else "L-BFGS-B"
        found = optimize.minimize(evaluate, start.copy(), method=method, jac=gradient, **limits)
    if not isinstance(found, optimize.OptimizeResult):
        subject = "The result from a user defined polishing function"  # as SciPy's users match it
        raise ValueError(f"{subject} must be an OptimizeResult; got {found!r}.")

    x, value = problem.points(np.asarray(found.x, float)), float(found.fun)
    allowed = sum(a.sum() for a in result.get("constr", []))
    # Success means that the constraints are met to a tolerance. A step back may meet them fully.
    is_better = found.get("success") and value < result.fun
    if is_better and violation(x) > allowed:
        path = (x + share * (start - x) for share in np.geomspace(1e-10, 1e-3, 15))
        if (back := next((y for y in path if violation(y) <= allowed), None)) is not None:
            x, value, is_better = back, evaluate(back), False
        elif value > result.fun - 1e-6 * abs(result.fun):
            return  # too little gain to give up a feasible point
    is_better = is_better or (violation(x), value) < (allowed, result.fun)
    if ((problem.low <= x) & (x <= problem.high)).all() and np.isfinite(value) and is_better:
        points, costs = result.population, result.population_energies
        points[0], costs[0] = x, value
        excess = [one.excess(x.copy()) for one in read]
        result.update(make_result(points, costs, excess), jac=found.get("jac"))


def _prepare(
    function: UserFunction, start: np.ndarray, compiled: bool
) -> tuple[UserFunction, UserFunction | None]:
    """The function for SciPy to call, and its derivative if it is written in JAX."""
    with contextlib.suppress(AttributeError, TypeError):  # it may need JAX's arrays
        if not compiled or not isinstance(function(start.copy()), jax.Array):
            return function, None
    # A new lambda, since JAX would answer for a function that it knows with the old globals.
    fun = jax.jit(lambda x: function(x))
    for mode in jax.jacrev, jax.jacfwd:  # a while loop has only the second
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            jac = _on_floats(jax.jit(mode(fun)).lower(start).compile())
            return _on_floats(fun), lambda x, jac=jac: np.nan_to_num(jac(x))
    return _on_floats(fun), None


def _on_floats(function: UserFunction) -> UserFunction:
    return lambda x: np.array(function(np.array(x, float)), float)
