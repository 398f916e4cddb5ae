"""`minimize`: its arguments, checked and turned into a plan."""

import functools
import os
from collections.abc import Callable
from typing import cast

from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxde._algorithms.auto.recipe import Auto
from jaxde._base import checks, placement
from jaxde._base.devices import as_mesh
from jaxde._base.draws import as_key
from jaxde._base.types import Key, P, PyTree, Scalar, UserFunction
from jaxde._core import Algorithm, Budget, Outlook, State, as_budget
from jaxde._core.history import History, as_history
from jaxde._core.loop import Allotted, Finish, Plan
from jaxde._core.result import Conclusion, Result
from jaxde._finish.estimate import fresh_estimate
from jaxde._finish.polish import Optimizer, Polish, as_polish
from jaxde._host.objective import HostObjective
from jaxde._host.runners import Cutoff
from jaxde._objective.wrappers import Objective, as_objective
from jaxde._run.advice import advising
from jaxde._run.launch import Beginning, launch
from jaxde._run.segments import Hooks, Terminated, passed_on
from jaxde._space import Space
from jaxde._space.layout import read_space
from jaxde._storage.checkpoint import claimed, read_saved
from jaxde._storage.files import as_path
from jaxde.stop import Converged, Rule

_EVALUATIONS_PER_DIMENSION = 10_000
_AUTO = Auto()
_ENDLESS = checks.MOST - 1


def _guarded(run: Callable[P, Result]) -> Callable[P, Result]:
    """Hold the checkpoint for the whole call, and pass SIGTERM on only once all is tidied up."""

    @functools.wraps(run)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> Result:
        if (checkpoint := kwargs.get("checkpoint")) is None:
            return run(*args, **kwargs)
        path, mesh = as_path("checkpoint", checkpoint), as_mesh(cast(Mesh, kwargs.get("mesh")))
        try:
            with claimed(path, mesh):
                return run(*args, **kwargs)
        except Terminated as ending:
            return passed_on(ending)

    return guarded


@advising
@_guarded
def minimize(
    fun: UserFunction,
    space: PyTree,
    *,
    key: Key = 0,
    algorithm: Algorithm | None = None,
    args: tuple = (),
    x0: PyTree = None,
    max_evaluations: Scalar | None = None,
    max_generations: Scalar | None = None,
    max_seconds: float | None = None,
    target: Scalar | None = None,
    stop: Rule | None = None,
    trials: int | None = None,
    history: bool | History | Callable[[State], PyTree] | None = None,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
    polish: bool | Polish | Optimizer | None = None,
    checkpoint: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
    state: State | None = None,
    group_size: int | None = None,
    estimate: bool = True,
    dtype: DTypeLike | None = None,
) -> Result:
    """Find the global minimum of a function by derivative-free, evolutionary search.

    To maximize, negate the objective. A trial stops at the first budget, target or rule that it
    meets. Without a budget, a cap of 10,000 D evaluations holds, for D variables. Given no budget,
    target or rule at all, it stops on convergence. `minimize` can be put under `jit`, `vmap` and
    `grad`. See docs/reference/minimize.md.

    Args:
        fun: The objective function. `fun(x, *args)` returns a cost, or an `Outcome` with
            constraints. Wrap a black box that JAX cannot trace in `on_host`.
        space: The bounds, as (low, high) pairs or `scipy.optimize.Bounds`; or a pytree of variables
            such as `Real`, `Integer` and `Choice`.
        key: The random seed: an int or a JAX key. The same key gives the same result.
        algorithm: By default `Auto()`.
        args: Further arguments of `fun`. New numbers and arrays cause no recompilation.
        x0: An initial guess, or several, in a list or on a first axis. Or, for a warm start, a
            `State`, whose best members are evaluated again. They join the initial population.
        max_evaluations: The budget of each trial, the initial population included. Only complete
            generations are run.
        max_generations: The iterations of each trial, after the initial population.
        max_seconds: Wall-clock time for all trials together, from the end of the first generation.
            With `on_host` it counts from the first call, and calls that outlast it are abandoned.
        target: The cost at or below which a feasible point ends its trial.
        stop: A stopping criterion from `jaxde.stop`.
        trials: The number of independent runs. Trial k has the same random numbers whatever it is.
        history: What to record: True, a function of the state, or a `History` with a stride.
        progress: Whether to show a progress bar.
        callback: Called after every generation with the result so far; True ends the run. It slows
            a run with a cheap objective.
        polish: A local search from the best point, once its trial has stopped: True, an optax
            optimizer or a `Polish`. Its evaluations are set aside from `max_evaluations`.
        checkpoint: A file that is saved at intervals and at the end. If it exists, the run resumes
            from it. See docs/how-to/resume-a-run.md.
        mesh: Devices that share the trials, or the evaluations of a single trial.
        state: A state to resume, for the same objective. Budgets count from its start.
        group_size: The most trials that a device works on at once, to bound the memory.
        estimate: Whether a noisy or dynamic objective gets a last, fresh evaluation. If False, the
            result is the luckiest evaluation, as in published tables.
        dtype: "float32" or "float64"; neither needs `jax_enable_x64`. By default float32, unless
            JAX's x64 is on, `fun` is on the host, or float32 cannot hold the bounds, data or costs.

    Returns:
        A `Result`. An exception that ends the run, Ctrl-C included, has the result so far as its
        attribute `result`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> result = jaxde.minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 2)
        >>> result.x.round(3).tolist()
        [1.0, 1.0]
    """
    space = read_space(space) if isinstance(fun, HostObjective) else read_space(space).in_arrays()
    if algorithm is not None:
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

    mesh = as_mesh(mesh)
    hooks = Hooks(Cutoff(max_seconds), bool(progress), callback, mesh)
    with placement.on_cpu(isinstance(fun, HostObjective)):
        beginning = _beginning(checkpoint, state, x0, key, mesh)
        trials = _trials(trials, beginning, group_size)
        objective = as_objective(fun)
        if mesh is not None and trials is None:
            objective = objective.replace(mesh=mesh)

        method = _AUTO if algorithm is None else algorithm
        limits = as_budget(max_evaluations, max_generations)
        outlook = _outlook(objective, space, limits, beginning.earlier)
        budget = _capped(limits, method.suited(outlook), space, max_seconds)
        last_look = fresh_estimate(objective) if estimate else None
        finishes = _allotted([as_polish(polish, objective, space), last_look], space, budget)
        aside = sum(last.evaluations for last in finishes)
        if limits.evaluations is not None:
            outlook = outlook.replace(budget=limits.replace(evaluations=limits.evaluations - aside))
        algorithm = method.suited(outlook)
        budget = _for_search(budget, aside, algorithm, space)
        history = as_history(history)
        plan = Plan(
            objective=objective,
            space=space,
            algorithm=algorithm,
            args=args,
            x0=x0 if beginning.members is None else None,
            budget=budget,
            target=None if target is None else checks.number("target", target),
            stop=stop,
            history=history,
            finishes=finishes,
            trials=trials,
            generations=0 if history is None else _rows(budget, algorithm, space, objective),
            mesh=mesh,
            group_size=None if group_size is None else checks.integer("group_size", group_size),
        )
        return launch(plan, beginning, hooks, dtype)


def _beginning(
    checkpoint: object, state: State | None, x0: PyTree, key: Key, mesh: Mesh | None
) -> Beginning:
    if isinstance(x0, Conclusion):
        raise TypeError("x0 must be points or a state; got a result. Pass its x, or its state.")
    if state is not None:
        checks.instance("state", state, State, "result.state or jaxde.load(path)")
        if x0 is not None:
            raise ValueError("x0 starts a new search, and state resumes one. Pass only one.")
    path = None if checkpoint is None else as_path("checkpoint", checkpoint)
    saved = None if path is None else read_saved(path, mesh)
    return Beginning(path, saved, state, x0 if isinstance(x0, State) else None, as_key(key))


def _trials(trials: int | None, beginning: Beginning, group_size: int | None) -> int | None:
    earlier = beginning.state or beginning.members
    if trials is None and earlier is not None and earlier.asks.ndim:
        trials = len(earlier.asks)
    if trials is None and group_size is not None:
        raise ValueError(
            f"group_size={group_size} groups trials, and there is only one. Pass trials=n, or use "
            "chunked(fun, size) to evaluate fewer members at once."
        )
    return None if trials is None else checks.integer("trials", trials)


def _outlook(objective: Objective, space: Space, budget: Budget, earlier: State | None) -> Outlook:
    search = None if earlier is None else earlier.search
    traits = objective.noisy, objective.shared_key, objective.is_parallel, objective.at_once
    return Outlook(space.dimension, budget, search, *traits)


def _allotted(finishes: list[Finish | None], space: Space, budget: Budget) -> tuple[Allotted, ...]:
    unknown = checks.is_traced(budget.evaluations) or budget.is_endless
    most = None if unknown else cast(int | None, budget.evaluations)
    return tuple(Allotted(f, f.evaluations(space.dimension, most)) for f in filter(None, finishes))


def _capped(budget: Budget, algorithm: Algorithm, space: Space, seconds: float | None) -> Budget:
    if budget.evaluations is not None or budget.generations is not None:
        return budget
    each = algorithm.sizes(space.dimension).evaluations
    cap = max(_EVALUATIONS_PER_DIMENSION * space.dimension, 2 * each)
    return Budget(min(cap, _ENDLESS) if seconds is None else _ENDLESS)


def _for_search(budget: Budget, aside: int, algorithm: Algorithm, space: Space) -> Budget:
    """What is left of the budget for the search, once that is known to suit the algorithm."""
    each, evaluations = algorithm.sizes(space.dimension).evaluations, budget.evaluations
    if evaluations is None:
        generations = budget.generations
        if isinstance(generations, int) and (generations + 1) * each + aside > _ENDLESS:
            raise ValueError(
                f"max_generations={generations} of {each} evaluations would overflow a "
                f"32-bit counter; it must be below {checks.MOST // each - 1:,}. Spread the work "
                "over more trials, or over several runs."
            )
        return budget
    if not checks.is_traced(evaluations) and evaluations < each + aside:
        after = f", and {aside} more after the search" if aside else ""
        raise ValueError(
            f"max_evaluations={evaluations} does not cover the initial population of {each}{after}."
            " Raise it, or pass an algorithm with a smaller population_size or batch_size."
        )
    return budget.replace(evaluations=evaluations - aside)


def _rows(budget: Budget, algorithm: Algorithm, space: Space, objective: Objective) -> int:
    """The most generations that the history has to hold."""
    if checks.is_traced(budget) or budget.is_endless:
        raise ValueError(
            "history needs to know its length. Pass max_evaluations or max_generations, as a "
            "Python int."
        )
    limits = [] if budget.generations is None else [int(budget.generations)]
    if objective.spares_calls:  # see `Plan.rows_reached`
        each = algorithm.sizes(space.dimension).evaluations
        return limits[0] if limits else (int(cast(int, budget.evaluations)) - 1) // each
    if budget.evaluations is not None:
        limits.append(algorithm.most_generations(space.dimension, int(budget.evaluations)) - 1)
    return min(limits)
