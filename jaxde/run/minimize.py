"""`minimize`: its arguments, checked and turned into a plan."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde import checks
from jaxde.algorithms.auto import Auto
from jaxde.algorithms.base import Algorithm, as_budget
from jaxde.draws import as_key
from jaxde.objective import Objective, as_objective
from jaxde.operators.population import Budget
from jaxde.pytree import Static
from jaxde.run.estimate import fresh_estimate
from jaxde.run.finish import Allotted, Finish
from jaxde.run.history import as_history
from jaxde.run.loop import Plan, example_outcome, is_endless
from jaxde.run.polish import as_polish
from jaxde.run.result import Result
from jaxde.run.segments import run
from jaxde.space import Space, as_space
from jaxde.stop import Converged, Rule

_EVALUATIONS_PER_DIMENSION = 10_000
_ENDLESS = checks.MOST - 1


def minimize(
    fun: Callable[..., Any],
    space: Any,
    *,
    key: Any = 0,
    algorithm: Algorithm | None = None,
    args: tuple = (),
    x0: Any = None,
    max_evaluations: Any = None,
    max_generations: Any = None,
    max_seconds: float | None = None,
    target: Any = None,
    stop: Rule | None = None,
    trials: int | None = None,
    history: Any = None,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    polish: Any = None,
    estimate: bool = True,
) -> Result:
    """Find the point of least cost. It can itself be put under `jit` and `vmap`.

    A trial stops at the first budget, target or rule that it meets. Without a budget, a cap of
    10,000 D evaluations holds. Given no budget, target or rule at all, it stops on convergence.

    Args:
        fun: `fun(x, *args)` returns a cost or an `Outcome`. JAX must be able to trace it.
        space: A variable, a pytree of variables, (low, high) pairs, or `scipy.optimize.Bounds`.
        key: An int or a JAX key. The same key gives the same result.
        algorithm: By default `Auto()`.
        args: Further arguments of `fun`. New numbers and arrays cause no new compilation.
        x0: A point to put into the first population.
        max_evaluations: For each trial, the first population included. Generations are whole, so
            the last that would not fit is left out.
        max_generations: For each trial, after the first population.
        max_seconds: On the clock, for all trials together, from the end of the first generation.
        target: The cost at or below which a feasible point ends its trial.
        stop: A rule from `jaxde.stop`.
        trials: The number of independent runs. Trial k has the same draws whatever the number.
        history: True, a function of the state, or a `History` with a stride.
        progress: Whether to show a progress bar.
        callback: Called after every generation with the result so far; a true answer ends the
            run (one for each trial: when all are true). It slows a run with a cheap objective.
        polish: A local search from the best point, once its trial has stopped. Its evaluations
            are set aside from `max_evaluations`.
        estimate: Whether a noisy or dynamic objective gets a last, fresh evaluation. If False, the
            result is the luckiest draw, as published tables count.

    >>> import jax.numpy as jnp
    >>> result = minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 2)
    >>> result.x.round(3).tolist()
    [1.0, 1.0]
    """
    space = as_space(space)
    algorithm = Auto() if algorithm is None else algorithm
    checks.instance("algorithm", algorithm, Algorithm, 'DE("rand/1/bin") or SHADE()')
    checks.instance("args", args, tuple, "(value,), a tuple")
    if stop is not None:
        checks.instance("stop", stop, Rule, "stop.Converged()")
    elif all(limit is None for limit in (max_evaluations, max_generations, max_seconds, target)):
        stop = Converged()
    if callback is not None:
        checks.function("callback", callback, "lambda result: print(result.fun)")
    if max_seconds is not None:
        max_seconds = checks.number("max_seconds", max_seconds, least=0)

    objective = as_objective(fun)
    budget = _capped(as_budget(max_evaluations, max_generations), algorithm, space, max_seconds)
    finishes = _allotted(
        _finishes(polish, estimate, objective, space, args), space.dimension, budget
    )
    budget = _for_search(budget, sum(last.evaluations for last in finishes), algorithm, space)
    history = as_history(history)
    plan = Plan(
        objective=objective,
        space=space,
        algorithm=algorithm,
        args=jax.tree.map(lambda leaf: leaf if _is_numeric(leaf) else Static(leaf), args),
        x0=None if x0 is None else space.encode(x0),
        budget=budget,
        target=None if target is None else checks.number("target", target),
        stop=stop,
        history=history,
        trials=None if trials is None else checks.whole("trials", trials),
        generations=0 if history is None else _most_generations(budget, algorithm, space.dimension),
        block=1 if jax.default_backend() == "cpu" or callback is not None else 8,
    )
    algorithm.check(space, example_outcome(plan))
    return run(plan, finishes, as_key(key), max_seconds, progress, callback)


def _finishes(
    polish: Any, estimate: bool, objective: Objective, space: Space, args: tuple
) -> list[Finish | None]:
    return [
        as_polish(polish, objective, space, args),
        fresh_estimate(objective) if estimate else None,
    ]


def _allotted(
    finishes: list[Finish | None], dimension: int, budget: Budget
) -> tuple[Allotted, ...]:
    unknown = checks.is_traced(budget.evaluations) or is_endless(budget)
    most = None if unknown else budget.evaluations
    allotted = (Allotted(f, f.evaluations(dimension, most)) for f in finishes if f is not None)
    return tuple(allotted)


def _capped(budget: Budget, algorithm: Algorithm, space: Space, seconds: float | None) -> Budget:
    if budget.evaluations is not None or budget.generations is not None:
        return budget
    cap = max(_EVALUATIONS_PER_DIMENSION * space.dimension, 2 * _first_cost(algorithm, space))
    return Budget(min(cap, _ENDLESS) if seconds is None else _ENDLESS)


def _for_search(budget: Budget, aside: int, algorithm: Algorithm, space: Space) -> Budget:
    """What is left of the budget for the search, once that is known to suit the algorithm."""
    each, evaluations = _first_cost(algorithm, space), budget.evaluations
    if evaluations is None:
        if not checks.is_traced(budget) and (budget.generations + 1) * each + aside > _ENDLESS:
            raise ValueError(
                f"max_generations={budget.generations} of {each} evaluations would overflow a "
                f"32-bit counter; it must be below {checks.MOST // each - 1:,}. Spread the work "
                "over more trials, or over several runs."
            )
        return budget
    if not checks.is_traced(evaluations) and evaluations < each + aside:
        after = f" and the {aside} evaluations that follow the search" if aside else ""
        raise ValueError(
            f"max_evaluations={evaluations} does not cover the first population of {each}{after}. "
            "Raise it, or pass an algorithm with a smaller population_size."
        )
    return budget.replace(evaluations=evaluations - aside)


def _first_cost(algorithm: Algorithm, space: Space) -> int:
    sizes = algorithm.sizes(space.dimension)
    return sizes.width * sizes.turns


def _most_generations(budget: Budget, algorithm: Algorithm, dimension: int) -> int:
    if checks.is_traced(budget) or is_endless(budget):
        raise ValueError(
            "history needs to know its length. Pass max_evaluations or max_generations, as a "
            "Python int."
        )
    if budget.evaluations is None:
        return budget.generations
    most = algorithm.most_generations(dimension, budget.evaluations) - 1
    return most if budget.generations is None else min(most, budget.generations)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)
