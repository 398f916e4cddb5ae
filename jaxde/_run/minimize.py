"""`minimize`, from top to bottom: check the options, prepare a plan, run it, check the answer."""

import contextlib
import functools
import os
from collections.abc import Callable

import jax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxde._algorithms.auto.recipe import Auto
from jaxde._base import checks, devices, placement, precision
from jaxde._base.draws import as_key
from jaxde._base.types import Key, PyTree, Scalar, UserFunction
from jaxde._core import Algorithm, State, as_budget
from jaxde._core.history import History, as_history
from jaxde._core.loop import Plan
from jaxde._core.result import Result, as_given
from jaxde._finish.derivatives import as_optimum, detach
from jaxde._finish.estimate import fresh_estimate
from jaxde._finish.polish import Optimizer, Polish, as_polish
from jaxde._host.objective import HostObjective
from jaxde._objective.wide import in_x64
from jaxde._objective.wrappers import as_objective
from jaxde._run import accelerators, advice, signals, verdict
from jaxde._run.options import Options, TrialKey, check_start, count_trials
from jaxde._run.prepare import narrow_bounds, prepare
from jaxde._run.progress import show_status
from jaxde._run.runners import choose_runner
from jaxde._space.layout import read_space
from jaxde._storage.checkpoint import claim, read_saved
from jaxde._storage.files import as_path
from jaxde.stop import Converged, Rule

_AUTO = Auto()


@advice.explain_keywords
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
    is_on_host, objective = isinstance(fun, HostObjective), as_objective(fun)
    space = read_space(space) if is_on_host else read_space(space).in_arrays()
    if algorithm is not None:
        checks.instance("algorithm", algorithm, Algorithm, 'DE("rand/1/bin") or SHADE()')
    algorithm = _AUTO if algorithm is None else algorithm
    checks.instance("args", args, tuple, "(value,), a tuple")
    if stop is not None:
        checks.instance("stop", stop, Rule, "stop.Converged()")
    elif all(limit is None for limit in (max_evaluations, max_generations, max_seconds, target)):
        stop = Converged()
    if callback is not None:
        checks.function("callback", callback, "lambda result: print(result.fun)")
    if max_seconds is not None:
        max_seconds = checks.number("max_seconds", max_seconds, least=0)
    check_start(x0, state)
    key, number = key if isinstance(key, TrialKey) else (key, None)
    path = None if checkpoint is None else as_path("checkpoint", checkpoint)
    mesh, caller = devices.as_mesh(mesh), precision.Mode.present()

    try:
        with claim(path, mesh), placement.on_cpu(is_on_host):
            last_look = fresh_estimate(objective) if estimate else None
            saved = None if path is None else read_saved(path, mesh)
            options = Options(
                objective=objective,
                space=space,
                key=as_key(key),
                trial_number=number,
                algorithm=algorithm,
                args=args,
                x0=x0,
                budget=as_budget(max_evaluations, max_generations),
                max_seconds=max_seconds,
                target=None if target is None else checks.number("target", target),
                stop=stop,
                trials=count_trials(trials, state or x0, group_size),
                history=as_history(history),
                progress=bool(progress),
                callback=callback,
                finishes=tuple(filter(None, [as_polish(polish, objective, space), last_look])),
                checkpoint=path,
                saved=saved and saved._replace(state=algorithm.adopt(saved.state)),
                mesh=mesh,
                state=state and algorithm.adopt(state),
                group_size=None if group_size is None else checks.integer("group_size", group_size),
                x64=None if dtype is None else precision.wants_x64(dtype),
                caller=caller,
            )
            device = devices.use_device(None, ()) if is_on_host else devices.use_device(mesh, args)
            with advice.explain_errors(is_on_host and dtype is None), device:
                result, _ = devices.outside_mesh(functools.partial(_solve, options))()
                return as_given(caller.usable(result))
    except signals.Terminated as ending:  # passed on only now that the checkpoint is free
        if path is None:  # it is for a run around this one
            raise
        return signals.pass_on(ending)


def _solve(options: Options, is_repeat: bool = False) -> tuple[Result, tuple]:
    """The result, and the inputs that it follows from. A repeat is in float64."""
    is_staged = checks.is_under_jit()
    with show_status("compiling", options.progress and not is_staged):
        mode, plan, source = prepare(options, is_repeat or options.x64)
    is_traced = is_staged or checks.is_traced((plan, options.key, options.state, options.members))
    # Under a transformation the result has to fit the program around it.
    is_wider = mode.x64 and not options.caller.x64
    if is_narrowed := is_wider and is_traced and options.x64 is None:
        plan = narrow_bounds(options, plan)
    is_placed = plan.mesh is not None or any(map(placement.is_committed, jax.tree.leaves(plan)))
    key = devices.uncommit(options.key) if options.is_on_host or is_placed else options.key
    inputs = plan, key, options.state, options.members

    # A derivative is that of the optimum, and not of the search.
    fixed, state, members = detach((plan, options.state, options.members))
    fixed_options = options.replace(key=key, state=state, x0=members)

    def search() -> tuple[Result, Result]:
        run = choose_runner(fixed_options, fixed)
        found = detach(verdict.check_answer(plan, source, run(), options.target))
        return found, precision.in_32_bits(found) if is_narrowed else found

    with mode.enter(), devices.use_device(plan.mesh, (plan, key)), _cpu_if_serial(plan, is_traced):
        result = as_optimum(plan, *(in_x64(search) if is_wider else search()), options.caller)

    # Only a run that nothing has seen or kept can be made again.
    is_private = options.state is None and not (options.is_watched or is_traced)
    if is_private and options.x64 is None and verdict.is_worth_repeating(plan, result):
        with contextlib.suppress(TypeError):  # fun may be written for float32 alone
            return _solve(options, is_repeat=True)
    return result, inputs


def _cpu_if_serial(plan: Plan, is_traced: bool) -> contextlib.AbstractContextManager:
    """Unless the caller has a say: by a device, a mesh, placed data or a transformation."""
    is_free = not (placement.is_on_cpu() or placement.is_chosen() or is_traced)
    return placement.on_cpu(is_free and accelerators.is_serial(plan))
