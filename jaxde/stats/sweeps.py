"""Trials at every point of a grid of settings."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxde._algorithms.de import DE
from jaxde._base import checks, compat, devices, placement
from jaxde._base.draws import as_key
from jaxde._base.precision import Mode, wants_x64
from jaxde._base.types import Key, NDArray, PyTree, UserFunction
from jaxde._core import Algorithm, Status
from jaxde._core.algorithm import idle_settings
from jaxde._core.result import Result, as_given
from jaxde._host.objective import HostObjective
from jaxde._objective.traced import calls_for_float64
from jaxde._run.minimize import minimize
from jaxde._run.prepare import needs_float64
from jaxde._space import Space, as_space
from jaxde._space.layout import read_space
from jaxde._space.points import encode_points
from jaxde.stats.groups import Job, run_in_groups

Columns = dict[str, np.ndarray]  # an array for each setting
Maker = Callable[..., Algorithm]  # it takes the settings by name

# One core gains little from more coordinates at once, and a small group waits less for its slowest.
_GROUP_COORDINATES = 1024
_ON_HOST = "max_seconds", "progress", "callback", "checkpoint", "mesh", "state", "group_size"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `sweep` returns. It has the fields of its `result` too, such as `success` and `nfev`.

    Attributes:
        grid: The values of each setting.
        settings: What each trial ran with, which differs from `grid` if they were scattered.
        result: A `Result` whose arrays have an axis for each setting, and then one for the trials.
    """

    grid: dict[str, np.ndarray]
    settings: dict[str, np.ndarray]
    result: Result

    def __getattr__(self, name: str) -> PyTree:
        if name == "result" or name.startswith("__"):  # pickle asks before there is a result
            raise AttributeError(name)
        return getattr(self.result, name)

    def __dir__(self) -> set[str]:
        return {*super().__dir__(), *dir(self.result)}

    @property
    def best(self) -> dict[str, float]:
        """The settings of the best cell of the grid.

        That has the most successes, and among equals the fewest evaluations to the target (Price,
        Storn and Lampinen 2005). If no trial reached one, the median violation and cost decide.
        """
        reached = np.asarray(self.status) == Status.TARGET
        fun, violation = (np.median(a, axis=-1) for a in (self.fun, self.violation))
        keys = fun, violation, np.sum(self.nfev, axis=-1, where=reached), -self.success.sum(axis=-1)
        cell = np.unravel_index(np.lexsort([a.ravel() for a in keys])[0], fun.shape)
        return {name: a[i].item() for (name, a), i in zip(self.grid.items(), cell, strict=True)}

    def __repr__(self) -> str:
        grid = " x ".join(f"{len(values)} {name}" for name, values in self.grid.items())
        best = ", ".join(f"{name}={value:.4g}" for name, value in self.best.items())
        return f"{'grid':>9}: {grid}\n{'best':>9}: {best}\n{self.result}"


def sweep(
    fun: UserFunction,
    space: PyTree,
    grid: Mapping[str, ArrayLike],
    *,
    algorithm: Algorithm | Maker | None = None,
    trials: int = 10,
    scatter: bool = False,
    key: Key = 0,
    **options: PyTree,
) -> Sweep:
    """Run independent trials at every combination of settings, with one compiled program.

    On a CPU the trials run in small groups, which the cores take in turn, so one that ends early
    costs little more. On an accelerator as many run at once as fit into its memory. It cannot be
    put under `jit`. A setting that the algorithm ignores, as `SHADE` does F and CR, gets a warning,
    and a grid of nothing else raises an error.

    Args:
        fun, space, key: As for `minimize`.
        grid: The values of each setting, as in `{"F": [0.5, 0.7], "CR": [0.1, 0.9]}`. They must be
            numbers that JAX can trace; for population sizes or strategies use `compare`.
        algorithm: One that has the settings as fields, by default `DE()`; or a function that
            takes them by name, as in `lambda F, K: DE(F=F, mutation=operators.k_f(K))`.
        trials: For each combination.
        scatter: Whether each value is the center of a cell, in which every trial gets a random
            point of its own, as in Price's portraits. Cells meet halfway between values.
        **options: For `minimize`, such as `target`, `max_evaluations`, `args` and `history`.
    """
    values, trials = _as_grid(grid, scatter), checks.integer("trials", trials)
    if refused := [name for name in _ON_HOST if options.get(name)]:
        raise ValueError(f"sweep cannot take {refused[0]}, as it runs minimize under jit and vmap.")
    make, space = _as_maker(algorithm, list(values)), read_space(space)
    is_hosted, dtype = isinstance(fun, HostObjective), options.get("dtype")
    is_wide = is_hosted or needs_float64(space, options.get("args", ())) or calls_for_float64(fun)
    dtype = np.float64 if dtype is None and is_wide else dtype
    x64 = compat.is_x64() if dtype is None else wants_x64(dtype)
    if isinstance(fun, HostObjective) and not (fun.executor or fun.workers or fun.timeout):
        caller = Mode.present()  # in this thread it keeps the caller's settings
        caller = caller if options.get("dtype") is None else dataclasses.replace(caller, x64=x64)
        fun = fun.replace(fun=caller.enter()(fun.fun))
    shape = (*map(len, values.values()), trials)
    with placement.on_cpu() if is_hosted else devices.use_device(None, options.get("args")):
        mode, key = Mode.for_search(x64), as_key(key)
        scattering = jax.random.fold_in(key, checks.MOST) if scatter else None
        settings = _draw_settings(values, shape, scattering)
    # Traced values go unchecked, so the extremes are tried first.
    for extreme in np.min, np.max:
        example = make(**{name: extreme(a).item() for name, a in settings.items()})
        checks.instance("what algorithm returns", example, Algorithm, "DE(F=F, CR=CR)")

    def run(number: NDArray, setting: Mapping[str, NDArray]) -> Result:
        own = jax.random.fold_in(jax.random.fold_in(key, number // trials), number % trials)
        return minimize(fun, space, key=own, algorithm=make(**setting), **options)

    inputs = np.arange(math.prod(shape)), {name: a.ravel() for name, a in settings.items()}
    with mode.enter():
        if options.get("x0") is not None:
            encode_points(as_space(space), options["x0"])
        _check_effect(make, {name: a.flat[0] for name, a in settings.items()}, space)
        if is_hosted:  # with no jit round it, it runs in this thread and skips finished trials
            flat = jax.tree.map(np.array, jax.vmap(run)(*inputs))
        else:
            size = math.prod(shape)
            if placement.is_on_cpu():  # the trials of a cell take about as long, so keep to cells
                coordinates = example.sizes(space.dimension).width * space.dimension
                most = max(1, _GROUP_COORDINATES // coordinates)
                size = min(most - most % trials or most, size)
            [flat] = run_in_groups(run, [Job((), inputs)], size)
    result = jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), flat)
    return Sweep(values, settings, as_given(result))


def cell_edges(centers: np.ndarray) -> np.ndarray:
    """Halfway between neighbors, and as far again beyond the first and the last."""
    inner = (centers[1:] + centers[:-1]) / 2
    return np.concatenate([2 * centers[:1] - inner[:1], inner, 2 * centers[-1:] - inner[-1:]])


def _as_grid(grid: object, scatter: bool) -> Columns:
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(n, str) for n in grid):
        raise TypeError(f'grid must be a dict such as {{"F": [0.5, 0.9]}}; got {grid!r}.')
    values = {name: np.atleast_1d(np.asarray(given)) for name, given in grid.items()}
    for name, a in values.items():
        if a.ndim != 1 or not a.size or a.dtype.kind not in "iuf" or not np.isfinite(a).all():
            raise ValueError(
                f"grid[{name!r}] must be a list of finite numbers; got {grid[name]!r}. To try "
                "strategies or parts, use compare."
            )
        if scatter and (len(a) < 2 or (np.diff(a) <= 0).any()):
            raise ValueError(
                f"scatter=True needs 2 or more increasing values in grid[{name!r}]; got {a}. Put a "
                "fixed setting into the algorithm."
            )
    return values


def _as_maker(algorithm: Algorithm | Maker | None, names: list[str]) -> Maker:
    if callable(algorithm):
        return algorithm
    algorithm = DE() if algorithm is None else algorithm
    checks.instance("algorithm", algorithm, Algorithm, "DE(), or a function that makes one")
    fields = [field.name for field in dataclasses.fields(algorithm)]
    if unknown := [name for name in names if name not in fields]:
        raise ValueError(
            f"grid names {unknown[0]!r}, and {type(algorithm).__name__} has only {fields}. Pass a "
            f"function as the algorithm: lambda {', '.join(names)}: ..."
        )
    return algorithm.replace


def _check_effect(make: Maker, setting: dict[str, float], space: Space) -> None:
    """A setting that the algorithm ignores would still seem to have a best value."""
    try:
        jax.eval_shape(lambda setting: make(**setting) and None, setting)
    except TypeError as error:
        raise TypeError(
            f"grid must have only settings that JAX can trace; one of {list(setting)} is not "
            f"({error}) Make a sweep for each of its values, or use compare."
        ) from error
    if idle := idle_settings(make, setting, space):
        words = (
            f"the algorithm ignores {' and '.join(idle)}, as an adaptive one does F and CR, so "
            "the cells of the grid differ there only by chance. Sweep a setting that it uses."
        )
        if len(idle) == len(setting):
            raise ValueError(words)
        checks.warn(words)


def _draw_settings(values: Columns, shape: tuple, key: jax.Array | None) -> Columns:
    """What each trial runs with: the values of its cell or, with a key, a random point in it."""
    cells = dict(zip(values, np.indices(shape)[:-1], strict=True))
    if key is None:
        return {name: values[name][cell] for name, cell in cells.items()}
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    # With the trials first, more of them leave the earlier ones as they were.
    units = np.moveaxis(rng.random((shape[-1], len(values), *shape[:-1])), 0, -1)
    settings = {}
    for (name, cell), unit in zip(cells.items(), units, strict=True):
        edges = cell_edges(values[name])
        settings[name] = edges[cell] + unit * np.diff(edges)[cell]
    return settings
