"""Plots of convergence, populations, parameter sweeps and Pareto fronts.

They need matplotlib: `pip install matplotlib`. Each function draws on `ax`, or on a new figure if
that is not given. All but `animation` return the axes. Where a function takes `runs`, a dict gives
one curve for each name.
"""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde import stats
from jaxde._algorithms.de import DE
from jaxde._base import checks, compat
from jaxde._base.outcome import violation
from jaxde._base.precision import Mode
from jaxde._base.types import PyTree, Scalar, UserFunction
from jaxde._core import State
from jaxde._core.result import Result
from jaxde._objective.wrappers import as_objective
from jaxde._space import Space, as_space
from jaxde.operators.crossover import no_crossover
from jaxde.operators.mutation import k_f
from jaxde.stats.comparison import printable
from jaxde.stats.fronts import Points, is_masked
from jaxde.stats.performance import ResultLike, Runs, best_feasible, column, recorded, several
from jaxde.stats.sweeps import cell_edges

if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D

try:
    from matplotlib.animation import FuncAnimation
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import Collection, LineCollection
    from matplotlib.colors import BoundaryNorm, LogNorm
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle
    from matplotlib.ticker import EngFormatter, LogFormatter
except ImportError as error:
    raise ImportError("jaxde.plot needs matplotlib: pip install matplotlib") from error

__all__ = [
    "adaptation",
    "animation",
    "control_portrait",
    "convergence",
    "front",
    "phase_portrait",
    "population",
    "portrait",
    "runtime_distribution",
]

Name = TypeVar("Name")  # the key of a dict of results
_Shown = TypeVar("_Shown", Runs, Points)


def axes(ax: Axes | None, projection: str | None = None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot  # whoever brings a Figure of their own needs no backend

        return pyplot.figure(layout="constrained").add_subplot(projection=projection)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def named(runs: _Shown | Mapping[Name, _Shown]) -> list[tuple[str | None, _Shown]]:
    """Labels and results, from one result or a dict of them."""
    if not isinstance(runs, Mapping) or "nfev" in runs:  # SciPy's result is a dict too
        return [(None, cast(_Shown, runs))]
    if not runs:
        raise ValueError("runs is empty; pass a result, or a dict of them by name.")
    return [(plain(name), one) for name, one in runs.items()]


def plain(name: object) -> str:
    """A label that matplotlib shows as it is: not as a formula, nor hidden for its underscore."""
    text = printable(str(name)).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def add_legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)


def label_counts(axis: Axis) -> None:
    """Ticks such as 20k, which are short enough not to collide."""
    if axis.get_scale() == "log":
        axis.set_major_formatter(_LogCounts())
        axis.set_minor_formatter(_LogCounts(minor_thresholds=(2, 0.4)))
    else:
        axis.set_major_formatter(EngFormatter(sep=""))


class _LogCounts(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and EngFormatter(sep="").format_eng(x)


_Curves = Runs | Mapping[Name, Runs]
_POINTS = 500
_ONLY_DE = "Only a DE has F and CR, and history=True records them."


def convergence(
    runs: _Curves[Name], *, optimum: float | None = None, band: float = 0.5, ax: Axes | None = None
) -> Axes:
    """Plot the best feasible cost so far against the number of evaluations.

    The curve is the median over the trials, in a band of quantiles.

    Args:
        runs: A result of a run with `history=True`, a list of results to pool, or a dict of either
            by name.
        optimum: A value to subtract from the costs. The scale is logarithmic unless a cost is
            negative.
        band: The fraction of the trials that the band contains; 1 for all.
        ax: The axes to draw on. By default a new figure is made.
    """
    band = checks.number("band", band, 0, 1)
    level = None if optimum is None else checks.number("optimum", optimum)
    curves = [(label, *_aligned(one, best_feasible)) for label, one in named(runs)]
    ax = axes(ax)
    for label, evaluations, costs in curves:
        if level is not None:
            costs = np.maximum(costs - level, 0)  # rounding can put a cost below the optimum
        _draw_band(ax, evaluations, costs, band, label)
    drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    logarithmic = (drawn > 0).any() and not ax.dataLim.y0 < 0
    ax.set_yscale("log" if logarithmic else "linear")
    return _labelled(ax, "best cost" if level is None else "best cost - optimum")


def adaptation(runs: _Curves[Name], *, band: float = 0.5, ax: Axes | None = None) -> Axes:
    """Plot the mean F and CR of each generation against the number of evaluations.

    The curves are medians over the trials that are still running, in a band of quantiles. The
    arguments are those of `convergence`. The algorithm must be a DE, run with `history=True`.
    """
    band = checks.number("band", band, 0, 1)
    curves = []
    for label, one in named(runs):
        ends = column(one, "nfev").reshape(-1, 1)
        for name in "F", "CR":
            read = functools.partial(recorded, name=name, remedy=_ONLY_DE)
            evaluations, values = _aligned(one, read)
            values = np.where(evaluations <= ends, values, np.nan)
            curves.append((name if label is None else f"{label}: {name}", evaluations, values))
    ax = axes(ax)
    for label, evaluations, values in curves:
        _draw_band(ax, evaluations, values, band, label)
    return _labelled(ax, "mean over the members")


def runtime_distribution(
    runs: _Curves[Name], targets: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the ECDF of the runtimes, which is the fraction solved within each budget.

    The fraction is of the trials, or of the pairs of a trial and a target.

    Args:
        runs: A result, a list of results to pool, or a dict of either by name.
        targets: The costs to reach, which need a run with `history=True`. By default the run's own
            target is used.
        ax: The axes to draw on. By default a new figure is made.
    """
    curves = [(label, *stats.runtime_distribution(one, targets)) for label, one in named(runs)]
    spent = [column(result, "nfev") for _, one in named(runs) for result in several(one)]
    first = min(a.min() for a in [*spent, *(curve[1] for curve in curves)] if a.size) / 1.2
    last = max(a.max() for a in spent) * 1.2
    ax = axes(ax)
    for label, evaluations, fraction in curves:
        fractions = [0, *fraction, fraction.max(initial=0)]
        ax.step([first, *evaluations, last], fractions, where="post", label=label)
    what = "trials at the target" if targets is None else "targets reached"
    ax.set(xscale="log", ylim=(-0.02, 1.02))
    return _labelled(ax, f"fraction of {what}")


def _labelled(ax: Axes, ylabel: str) -> Axes:
    ax.set(xlabel="evaluations", ylabel=ylabel)
    label_counts(ax.xaxis)
    add_legend(ax)
    return ax


def _aligned(runs: Runs, read: Callable[[ResultLike], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Evaluation counts, and each trial's latest value at each, or NaN before its first."""
    counts, values = [], []
    for result in several(runs):
        nfev = recorded(result, "nfev")
        counts += list(nfev.reshape(-1, nfev.shape[-1]))
        values += list(read(result).reshape(-1, nfev.shape[-1]))
    grid = np.unique(np.concatenate(counts))
    grid = grid[np.linspace(0, len(grid) - 1, min(len(grid), _POINTS)).round().astype(int)]
    rows = [
        np.where(grid < own[0], np.nan, value[np.searchsorted(own, grid, side="right") - 1])
        for own, value in zip(counts, values, strict=True)
    ]
    return grid, np.array(rows)


def _draw_band(ax: Axes, x: np.ndarray, rows: np.ndarray, band: float, label: str | None) -> None:
    # Without interpolation, an infinite cost spoils only the quantiles that it is.
    fractions = [0.5 - band / 2, 0.5, 0.5 + band / 2]
    quantiles = np.nanquantile(rows, fractions, axis=0, method="inverted_cdf")
    low, median, high = np.where(np.isfinite(quantiles), quantiles, np.nan)
    (line,) = ax.plot(x, median, label=label, marker="o" if len(x) == 1 else None)
    if len(rows) > 1:
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def portrait(sweep: stats.Sweep, *, ax: Axes | None = None) -> Axes:
    """Plot a sweep over two parameters, colored by the evaluations needed to reach the target.

    The sweep must have a `target`. With `scatter=True` each trial is a dot, which is small and gray
    if the trial failed. Otherwise each cell shows its `jaxde.stats.enes`, and is blank if no trial
    succeeded. A frame marks the best cell, and the title gives Z, the fraction of all trials that
    succeeded.
    """
    checks.instance("sweep", sweep, stats.Sweep, "what stats.sweep returns")
    if len(sweep.grid) != 2 or any(len(set(a)) < max(len(a), 2) for a in sweep.grid.values()):
        raise ValueError(
            f"sweep must be over two settings, with two or more different values each; got "
            f"{sweep.grid}."
        )
    ax, success = axes(ax), sweep.success
    orders = [np.argsort(a) for a in sweep.grid.values()]
    centers = [np.sort(a) for a in sweep.grid.values()]
    x_edges, y_edges = edges = [cell_edges(a) for a in centers]
    x, y = sweep.settings.values()
    scattered = not np.isin(x, centers[0]).all()
    if scattered:
        ax.scatter(x[~success], y[~success], s=2, color="0.75", linewidths=0)
    if success.any():
        shown: Collection
        if scattered:
            colours = sweep.nfev[success]
            shown = ax.scatter(x[success], y[success], 14, colours, norm=LogNorm(), linewidths=0)
        else:
            enes = np.asarray(stats.enes(sweep, resamples=1).value)[np.ix_(*orders)]
            shown = ax.pcolormesh(x_edges, y_edges, np.ma.masked_invalid(enes.T), norm=LogNorm())
        bar = ax.figure.colorbar(shown, ax=ax, label="evaluations" if scattered else "ENES")
        label_counts(bar.ax.yaxis)
        (left, right), (low, high) = (
            ends[np.searchsorted(a, best) :][:2]
            for ends, a, best in zip(edges, centers, sweep.best.values(), strict=True)
        )
        frame = Rectangle((left, low), right - left, high - low, fill=False, color="red", lw=1.5)
        ax.add_patch(frame).set_clip_on(False)
    xlabel, ylabel = map(plain, sweep.grid)
    ax.set(xlabel=xlabel, ylabel=ylabel, xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]])
    ax.set_title(f"Z = {success.mean():.3f}")
    return ax


def control_portrait(
    fun: UserFunction, space: PyTree, *, target: float, ax: Axes | None = None, **options: PyTree
) -> Axes:
    """Run a sweep over F and CR, and plot which values reach the target.

    By default it runs 1000 trials, ten at random points in each of 10 x 10 cells of the unit
    square, and draws them with `portrait`. `options` are those of `jaxde.stats.sweep`, such as
    `algorithm`, `trials` and `max_evaluations`.
    """
    centers = (np.arange(10) + 0.5) / 10
    return _run_and_draw(fun, space, {"F": centers, "CR": centers}, target, ax, options)


def phase_portrait(
    fun: UserFunction,
    space: PyTree,
    *,
    target: float,
    algorithm: DE | None = None,
    reach: float = 4.0,
    ax: Axes | None = None,
    **options: PyTree,
) -> Axes:
    """Run a sweep over the mutation's F and K, and plot which values reach the target.

    This is `control_portrait` for the mutant vector `r0 + K (r1 + r2 - 2 r0) + F (r1 - r2)`,
    without crossover. Both parameters range from `-reach` to `reach`. `algorithm` gives the
    population size and the other operators.
    """
    base = DE() if algorithm is None else algorithm
    checks.instance("algorithm", base, DE, "DE(population_size=50)")
    if checks.number("reach", reach) <= 0:
        raise ValueError(f"reach must be above 0; got {reach!r}.")

    def make(F: Scalar, K: Scalar) -> DE:
        return base.replace(F=F, mutation=k_f(K), crossover=no_crossover)

    centers = reach * (np.arange(10) - 4.5) / 5
    options["algorithm"] = make
    return _run_and_draw(fun, space, {"F": centers, "K": centers}, target, ax, options)


def _run_and_draw(
    fun: UserFunction, space: PyTree, grid: dict, target: float, ax: Axes | None, options: dict
) -> Axes:
    target = checks.number("target", target)
    ax = None if ax is None else axes(ax)  # a mistake should not cost the run
    return portrait(stats.sweep(fun, space, grid, target=target, scatter=True, **options), ax=ax)


_LEVELS = 14
_CLOUD_MEMBERS = 200  # the cloud has the square of this many dots


def population(
    fun: UserFunction,
    space: PyTree,
    members: Result | State | PyTree,
    *,
    differences: bool = False,
    args: tuple = (),
    resolution: int = 128,
    ax: Axes | None = None,
) -> Axes:
    """Plot a population on the contour map of a two-dimensional objective function.

    The map is darker where the cost is lower, and hatched where it is infeasible.

    Args:
        fun, space, args: As for `jaxde.minimize`. The search space must have two coordinates.
        members: A result or a state of one trial, or points in the structure of the search space.
        differences: Whether to also draw all difference vectors, centered on the mean of the
            members. They are the steps that mutation can take at F = 1.
        resolution: The number of grid points along each axis at which `fun` is evaluated.
        ax: The axes to draw on. By default a new figure is made.
    """
    space = _plane(space)
    points = members.population if isinstance(members, Result | State) else members
    xy = _as_pairs(space, points, 1, "members must be one population, of one trial")
    ax = _draw_map(fun, space, args, resolution, ax)
    _draw_members(ax, differences)(xy)
    return ax


def animation(
    fun: UserFunction,
    space: PyTree,
    populations: Result | PyTree,
    *,
    differences: bool = False,
    args: tuple = (),
    resolution: int = 128,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Animate a population on a contour map, with a frame for each recorded generation.

    `populations` is the result of one trial run with `history=lambda state: state.population`, or
    points with the frames on the first axis and the members on the second. The other arguments are
    those of `population`.

    It returns matplotlib's `FuncAnimation`, which has the methods `save` and `to_jshtml`.
    """
    space = _plane(space)
    points = populations.history if isinstance(populations, Result) else populations
    wanted = "populations must be one trial's history=lambda state: state.population"
    frames = _as_pairs(space, points, 2, wanted)
    # A history repeats the last state to the end of the budget.
    moves = np.flatnonzero((frames != frames[-1]).any(axis=(1, 2)))
    frames = frames[: moves.max(initial=-1) + 2]
    canvas = _draw_map(fun, space, args, resolution, ax)
    show = _draw_members(canvas, differences)
    figure = cast(Figure, canvas.figure.canvas.figure)  # the root, if it is in a subfigure
    return FuncAnimation(figure, show, frames, interval=150)


def _plane(space: PyTree) -> Space:
    space = as_space(space)
    if space.dimension != 2 or sum(int(np.prod(v.value_shape)) for v in space.variables) != 2:
        raise ValueError(
            f"space must have two coordinates, of one number each; got {space.dimension}. For a "
            "slice, write a function of two variables that holds the others fixed."
        )
    return space


def _as_pairs(space: Space, points: PyTree, leading: int, wanted: str) -> np.ndarray:
    """Points in the structure of the space, as an array whose last axis is their two numbers."""
    try:
        arrays = [np.asarray(a, float) for a in space.structure.flatten_up_to(points)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}; got {jax.tree.structure(points)}.") from error
    shapes = [a.shape for a in arrays]
    expected = [shapes[0][:leading] + variable.value_shape for variable in space.variables]
    if shapes != expected or len(shapes[0]) < leading or 0 in shapes[0]:
        raise ValueError(f"{wanted}; got shapes {shapes}.")
    return np.concatenate([a.reshape(*a.shape[:leading], -1) for a in arrays], axis=-1)


def _draw_map(
    fun: UserFunction, space: Space, args: tuple, resolution: int, given: Axes | None
) -> Axes:
    checks.instance("args", args, tuple, "(value,), a tuple")
    count, objective = checks.integer("resolution", resolution, least=2), as_objective(fun)
    unit = np.indices((count, count)).reshape(2, -1).T / (count - 1)

    @jax.jit
    def survey(unit: Array) -> tuple[PyTree, Array, Array]:
        box = space.box()
        x = box.start_low[None] + unit * box.width[None]
        keys = jax.random.split(jax.random.key(0), len(unit))
        outcome = objective.at(space, x, keys, jnp.int32(0), args)
        return space.decode(x), outcome.cost, violation(outcome)

    with Mode.for_search(compat.is_x64()).enter():
        points, *values = survey(unit)
    x, y = _as_pairs(space, points, 1, "").T.reshape(2, count, count)
    cost, excess = (np.asarray(a, float).reshape(count, count) for a in values)

    ax, finite = axes(given), cost[np.isfinite(cost)]
    # Quantiles, closer at the bottom, show the valleys whatever the scale of the cost.
    levels = np.unique(np.quantile(finite if finite.size else 0, np.linspace(0, 1, _LEVELS) ** 2))
    if len(levels) > 1:
        norm = BoundaryNorm(levels, 256)
        ax.contourf(x, y, np.ma.masked_invalid(cost), levels, cmap="Blues_r", norm=norm, alpha=0.6)
    if (excess > 0).any():
        ax.contourf(x, y, 1.0 * (excess > 0), [0.5, 1.5], colors="none", hatches=["//"])
    scales = [v for v in space.variables for _ in range(v.size)]
    xscale, yscale = ("log" if getattr(v, "log", False) else "linear" for v in scales)
    xlabel, ylabel = _names(space)
    ax.set(xscale=xscale, yscale=yscale, xlabel=xlabel, ylabel=ylabel)
    ax.autoscale(False)
    return ax


def _names(space: Space) -> list[str]:
    paths, _ = jax.tree.flatten_with_path(space.structure.unflatten([0] * len(space.variables)))
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in paths]
    return [
        plain(name) for name in (names if len(names) == 2 else [f"{names[0]}[{k}]" for k in "01"])
    ]


def _draw_members(ax: Axes, differences: bool) -> Callable[[np.ndarray], tuple[Artist, ...]]:
    """Make empty dots, and return the function that puts them at a population."""
    cloud = ax.scatter([], [], s=5, color="0.1", alpha=0.55, linewidths=0, label="differences")
    dots = ax.scatter([], [], s=28, color="tab:orange", edgecolors="black", label="members")
    if differences:
        ax.legend(loc="upper right")
    else:
        cloud.remove()

    def show(xy: np.ndarray) -> tuple[Artist, ...]:
        dots.set_offsets(xy)
        if differences:
            # On a logarithmic axis the search takes differences of logarithms too.
            x = ax.transScale.transform(xy[:_CLOUD_MEMBERS])
            steps = (x[:, None] - x[None])[~np.eye(len(x), dtype=bool)]
            cloud.set_offsets(ax.transScale.inverted().transform(x.mean(axis=0) + steps))
        return dots, cloud

    return show


def front(
    runs: Points | Mapping[Name, Points],
    *,
    reference: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a Pareto front in objective space.

    Two or three objectives give a scatter plot. More objectives, or three on two-dimensional axes,
    give a parallel coordinates plot with a line for each point.

    Args:
        runs: A result of `jaxde.pareto`, an array with the objective values of one point in each
            row, or a dict of either by name. The fronts of several trials are overlaid.
        reference: The true Pareto front, which is drawn in gray in the background.
        ax: The axes to draw on. By default a new figure is made.
    """
    fronts = [(label, _costs(one), False) for label, one in named(runs)]
    if reference is not None:
        fronts.insert(0, ("reference", _costs(reference), True))
    counts = sorted({costs.shape[1] for _, costs, _ in fronts})
    if len(counts) > 1:
        raise ValueError(f"all fronts must have the same number of objectives; got {counts}.")
    count = counts[0]
    canvas = axes(ax, projection="3d" if count == 3 else None)
    as_dots = count == (3 if canvas.name == "3d" else 2)
    if canvas.name == "3d" and not as_dots:
        raise ValueError(f"ax is three-dimensional, and there are {count} objectives.")

    for place, (label, costs, behind) in enumerate(fronts, start=-(reference is not None)):
        if as_dots:
            style = {"color": "0.7", "ms": 2} if behind else {"ms": 4, "alpha": 0.85}
            canvas.plot(*costs.T, "o", markeredgewidth=0, label=label, **style)
        else:
            lines = [np.column_stack([np.arange(count), row]) for row in costs]
            colour = "0.8" if behind else f"C{place}"
            canvas.add_collection(LineCollection(lines, color=colour, alpha=0.4, label=label))
    if as_dots:
        canvas.set(**{f"{side}label": f"cost {k}" for k, side in enumerate("xyz"[:count])})
    else:
        canvas.autoscale_view()
        canvas.set(xticks=range(count), xlabel="objective", ylabel="cost")
    if canvas.name == "3d":
        cast("Axes3D", canvas).view_init(25, 45)  # from the side that a front faces
    add_legend(canvas)
    return canvas


def _costs(run: object) -> np.ndarray:
    if hasattr(run, "fun") and not is_masked(run):
        raise TypeError("runs must come from jaxde.pareto; this result has a single objective.")
    costs = np.asarray(run.fun)[np.asarray(run.mask)] if is_masked(run) else np.asarray(run, float)
    if costs.ndim != 2 or costs.shape[1] < 2:
        raise ValueError(
            f"a front must have a row of two or more costs for each point; got shape {costs.shape}."
        )
    return costs
