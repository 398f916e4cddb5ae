"""Plots of convergence, populations, parameter sweeps and Pareto fronts.

They need matplotlib: `pip install matplotlib`. Each function draws on `ax`, or on a new figure if
that is not given. All but `animation` return the axes. An argument `runs` is a result, a list of
results to pool, or a dict of either, which gives one curve for each name.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import studentized_range

from jaxde import operators, stats
from jaxde._algorithms.de import DE
from jaxde._base import checks, compat, outcome, precision
from jaxde._base.types import PyTree, Scalar, UserFunction
from jaxde._core import State
from jaxde._core.result import Result
from jaxde._objective.wrappers import as_objective
from jaxde._space import Space, as_space
from jaxde.stats.fronts import Points, is_masked
from jaxde.stats.performance import (
    Name,
    Runs,
    as_list,
    best_feasible,
    column,
    distribution_of,
    read_history,
)
from jaxde.stats.sweeps import cell_edges

try:
    from matplotlib import collections, colors, patches, ticker
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
except ImportError as error:
    raise ImportError("jaxde.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["adaptation", "convergence", "front", "runtime_distribution"]  # of runs
__all__ += ["critical_difference"]  # of comparisons
__all__ += ["control_portrait", "phase_portrait", "portrait"]  # of sweeps
__all__ += ["animation", "population"]  # of landscapes

_Curves = Runs | Mapping[Name, Runs]
_CURVE_POINTS = 500
_MAP_LEVELS = 14
_CLOUD_MEMBERS = 200  # the cloud of differences has the square of this many dots


def convergence(
    runs: _Curves, *, optimum: float | None = None, band: float = 0.5, ax: Axes | None = None
) -> Axes:
    """Plot the best feasible cost so far, less `optimum`, against the number of evaluations.

    The runs need `history=True`. The curve is the median over the trials, in a band that contains
    the fraction `band` of them. The scale is logarithmic unless a cost is negative.
    """
    curves = [(label, *_align(one, best_feasible)) for label, one in _by_label(runs)]
    if optimum is not None:  # rounding can put a cost below it
        level = checks.number("optimum", optimum)
        curves = [(label, x, np.maximum(costs - level, 0)) for label, x, costs in curves]
    ax = _draw_bands(curves, band, ax)
    has_positive = any((np.asarray(line.get_ydata(), float) > 0).any() for line in ax.lines)
    ax.set_yscale("log" if has_positive and not ax.dataLim.y0 < 0 else "linear")
    return _label(ax, ylabel="best cost" if optimum is None else "best cost - optimum")


def adaptation(runs: _Curves, *, band: float = 0.5, ax: Axes | None = None) -> Axes:
    """Plot the mean F and CR of each generation against the number of evaluations.

    The algorithm must be a DE, run with `history=True`. The curves are medians over the trials that
    are still running, in a band that contains the fraction `band` of them.
    """
    curves, remedy = [], "Only a DE has F and CR, and history=True records them."
    for label, one in _by_label(runs):
        for name in "F", "CR":
            evaluations, values = _align(one, read_history, name, remedy)
            values = np.where(evaluations <= column(one, "nfev").reshape(-1, 1), values, np.nan)
            curves.append((name if label is None else f"{label}: {name}", evaluations, values))
    return _label(_draw_bands(curves, band, ax), ylabel="mean over the members")


def runtime_distribution(
    runs: _Curves | stats.Comparison, targets: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the ECDF of the runtimes, which is the fraction of trials solved within each budget.

    By default the run's own target is used. Other `targets` need a run with `history=True`, and the
    fraction is then of the pairs of a trial and a target.

    A `Comparison` gives a curve for each algorithm over all its problems, with the targets of its
    method `runtimes`. On a suite in several dimensions, the evaluations are divided by those.
    """
    unit = "evaluations"
    if isinstance(runs, stats.Comparison):
        times, spent, unit = _pool_runtimes(runs, targets)
    else:
        times = [(label, stats.runtimes(one, targets)) for label, one in _by_label(runs)]
        spent = [column(result, "nfev") for _, one in _by_label(runs) for result in as_list(one)]
    curves = [(label, *distribution_of(own)) for label, own in times]
    first = min(a.min() for a in [*spent, *(curve[1] for curve in curves)] if a.size) / 1.2
    last = max(a.max() for a in spent) * 1.2
    ax = _as_axes(ax)
    for label, evaluations, fraction in curves:
        fractions = [0, *fraction, fraction.max(initial=0)]
        ax.step([first, *evaluations, last], fractions, where="post", label=label)
    has_many = targets is not None or (
        isinstance(runs, stats.Comparison) and times[0][1][0].size > 1
    )
    what = "targets reached" if has_many else "trials at the target"
    _label(ax, xscale="log", ylim=(-0.02, 1.02), xlabel=unit, ylabel=f"fraction of {what}")
    _shorten_counts(ax.xaxis)
    return ax


def _pool_runtimes(
    comparison: stats.Comparison, targets: ArrayLike | None
) -> tuple[list, list, str]:
    """Those of each algorithm, the evaluations of all their trials, and the unit of both."""
    dimensions = {label: one.dimension for label, one in comparison._instances.items()}
    is_mixed = len(kinds := set(map(dimensions.get, comparison.results))) > 1 and None not in kinds
    times, spent = [], []
    for name, own in comparison.runtimes(targets).items():
        nfev = {label: column(runs[name], "nfev") for label, runs in comparison.results.items()}
        units = np.concatenate(
            [np.full(len(a), dimensions[k] if is_mixed else 1) for k, a in nfev.items()]
        )
        times.append((_escape(name), own / units[:, None]))
        spent.append(np.concatenate(list(nfev.values())) / units)
    return times, spent, "evaluations / dimension" if is_mixed else "evaluations"


def critical_difference(comparison: stats.Comparison, *, ax: Axes | None = None) -> Axes:
    """Plot the algorithms' mean ranks as a critical difference diagram (Demsar 2006).

    A thick bar joins algorithms whose mean ranks are closer than the critical difference, CD, of
    Nemenyi's test at the comparison's `alpha`. One joins all if Friedman's test finds none.
    """
    checks.instance("comparison", comparison, stats.Comparison, "what stats.compare returns")
    rows = sorted(comparison.summary, key=lambda row: row["mean_rank"])
    count, problems = len(rows), len(comparison.rows) // len(rows)
    if min(count, problems) < 2:
        raise ValueError(
            f"comparison must have two or more algorithms and problems; got {count} and {problems}."
        )
    quantile = studentized_range.ppf(1 - comparison.alpha, count, np.inf)
    difference = quantile * np.sqrt(count * (count + 1) / (12 * problems))
    ranks = np.array([row["mean_rank"] for row in rows])
    reach = np.inf if (comparison.friedman or 0) > comparison.alpha else difference
    lasts = np.searchsorted(ranks, ranks + reach) - 1
    bars = [
        (first, last) for first, last in enumerate(lasts) if last > max([first, *lasts[:first]])
    ]

    left, right, half = 0.9, max(count, 1 + difference) + 0.1, (count + 1) // 2
    depth = 0.5 * len(bars) + 0.5  # of the first name
    ax = _as_axes(
        ax,
        figsize=(
            5 + 0.18 * max(len(str(row["algorithm"])) for row in rows),
            1.1 + 0.25 * (depth + half),
        ),
    )
    for place, row in enumerate(rows):
        is_left = place < half
        edge, y = (left, depth + place) if is_left else (right, depth + count - 1 - place)
        ax.plot([ranks[place], ranks[place], edge], [0, y, y], color="0.3", linewidth=1)
        words = f" {_escape(row['algorithm'])} ({ranks[place]:.2f}) "
        ax.text(edge, y, words, ha="right" if is_left else "left", va="center")
    for level, (first, last) in enumerate(bars, start=1):
        ax.plot(ranks[[first, last]], [0.45 * level] * 2, color="C0", linewidth=4)
    ax.errorbar(1 + difference / 2, depth + half, xerr=difference / 2, color="C0", capsize=3)
    ax.text(1 + difference / 2, depth + half + 0.2, f"CD = {difference:.2f}", ha="center", va="top")
    ax.set(xlim=(left, right), ylim=(depth + half + 1, 0), xticks=range(1, count + 1), yticks=[])
    ax.spines[["left", "right", "bottom"]].set_visible(False)
    ax.xaxis.tick_top()
    ax.xaxis.set_label_position("top")
    return _label(ax, xlabel="mean rank (lower is better)")


def _align(runs: Runs, read: Callable, *args: str) -> tuple[np.ndarray, np.ndarray]:
    """Evaluation counts, and each trial's latest value at each, or NaN before its first."""
    counts, values = [], []
    for result in as_list(runs):
        nfev = read_history(result, "nfev")
        counts += list(nfev.reshape(-1, nfev.shape[-1]))
        values += list(read(result, *args).reshape(-1, nfev.shape[-1]))
    grid = np.unique(np.concatenate(counts))
    grid = grid[np.linspace(0, len(grid) - 1, min(len(grid), _CURVE_POINTS)).round().astype(int)]
    rows = [
        np.where(grid < own[0], np.nan, value[np.searchsorted(own, grid, side="right") - 1])
        for own, value in zip(counts, values, strict=True)
    ]
    return grid, np.array(rows)


def _draw_bands(curves: list[tuple], band: float, ax: Axes | None) -> Axes:
    fractions = 0.5 + checks.number("band", band, 0, 1) * np.array([-0.5, 0, 0.5])
    ax = _as_axes(ax)
    for label, x, rows in curves:
        # Without interpolation, an infinite cost spoils only the quantiles that it is.
        quantiles = np.nanquantile(rows, fractions, axis=0, method="inverted_cdf")
        low, median, high = np.where(np.isfinite(quantiles), quantiles, np.nan)
        (line,) = ax.plot(x, median, label=label, marker="o" if len(x) == 1 else None)
        if len(rows) > 1:
            ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    _shorten_counts(ax.xaxis)
    return _label(ax, xlabel="evaluations")


def front(
    runs: Points | Mapping[Name, Points],
    *,
    reference: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a Pareto front in objective space, with the true one, `reference`, behind it in gray.

    `runs` is a result of `jaxde.pareto`, whose trials are overlaid, an array with the objective
    values of one point in each row, or a dict of either. Two or three objectives give a scatter
    plot. More, or three on two-dimensional axes, give parallel coordinates: a line for each point.
    """
    behind = [] if reference is None else [("reference", reference)]
    fronts = [(label, _as_costs(one)) for label, one in [*behind, *_by_label(runs)]]
    count, *others = counts = sorted({costs.shape[1] for _, costs in fronts})
    if others:
        raise ValueError(f"all fronts must have the same number of objectives; got {counts}.")
    ax = _as_axes(ax, projection="3d" if count == 3 else None)
    if ax.name == "3d":
        if count != 3:
            raise ValueError(f"ax is three-dimensional, and there are {count} objectives.")
        ax.view_init(25, 45)  # type: ignore[attr-defined]  # from the side that a front faces
    places = enumerate(fronts, start=-len(behind))
    if count == 2 or ax.name == "3d":
        for place, (label, costs) in places:
            style = {"color": "0.7", "ms": 2} if place < 0 else {"ms": 4, "alpha": 0.85}
            ax.plot(*costs.T, "o", markeredgewidth=0, label=label, **style)
        return _label(ax, **{f"{side}label": f"cost {k}" for k, side in enumerate("xyz"[:count])})
    for place, (label, costs) in places:
        lines = [np.column_stack([np.arange(count), row]) for row in costs]
        color = "0.8" if place < 0 else f"C{place}"
        ax.add_collection(collections.LineCollection(lines, color=color, alpha=0.4, label=label))
    ax.autoscale_view()
    return _label(ax, xticks=range(count), xlabel="objective", ylabel="cost")


def _as_costs(run: object) -> np.ndarray:
    if hasattr(run, "fun") and not is_masked(run):
        raise TypeError("runs must come from jaxde.pareto; this result has a single objective.")
    costs = np.asarray(run.fun)[np.asarray(run.mask)] if is_masked(run) else np.asarray(run, float)
    if costs.ndim != 2 or costs.shape[1] < 2:
        raise ValueError(f"a front must have rows of two or more costs; got shape {costs.shape}.")
    return costs


def portrait(sweep: stats.Sweep, *, ax: Axes | None = None) -> Axes:
    """Plot a sweep over two parameters, colored by the evaluations needed to reach its `target`.

    With `scatter=True` each trial is a dot, which is small and gray if the trial failed. Otherwise
    each cell shows its `jaxde.stats.enes`, and is blank if no trial succeeded. A frame marks the
    best cell, and the title gives Z, the fraction of all trials that succeeded.
    """
    checks.instance("sweep", sweep, stats.Sweep, "what stats.sweep returns")
    grid = sweep.grid
    if len(grid) != 2 or any(len(set(a)) < max(len(a), 2) for a in grid.values()):
        raise ValueError(
            f"sweep needs two settings, of 2 or more distinct values each; got {grid}."
        )
    ax, success = _as_axes(ax), sweep.success
    x_edges, y_edges = edges = [cell_edges(np.sort(a)) for a in grid.values()]
    (x_name, x), (y_name, y) = sweep.settings.items()
    is_scattered = not np.isin(x, grid[x_name]).all()
    if is_scattered:
        ax.scatter(x[~success], y[~success], s=2, color="0.75", linewidths=0)
    if success.any():
        shown: collections.Collection
        if is_scattered:
            shown = ax.scatter(x[success], y[success], 14, sweep.nfev[success], norm="log", lw=0)
        else:
            order = np.ix_(*map(np.argsort, grid.values()))
            enes = np.asarray(stats.enes(sweep, resamples=1).value)[order]
            shown = ax.pcolormesh(x_edges, y_edges, np.ma.masked_invalid(enes.T), norm="log")
        bar = ax.figure.colorbar(shown, ax=ax, label="evaluations" if is_scattered else "ENES")
        _shorten_counts(bar.ax.yaxis)
        i, j = map(np.searchsorted, edges, sweep.best.values())
        low, high = np.array([x_edges[i - 1 : i + 1], y_edges[j - 1 : j + 1]]).T
        frame = patches.Rectangle(low, *(high - low), fill=False, color="red", lw=1.5)
        ax.add_patch(frame).set_clip_on(False)
    ax.set(xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]], title=f"Z = {success.mean():.3f}")
    ax.set(xlabel=_escape(x_name), ylabel=_escape(y_name))
    return ax


def control_portrait(
    fun: UserFunction, space: PyTree, *, target: float, ax: Axes | None = None, **options: PyTree
) -> Axes:
    """Run a sweep over F and CR, and plot which values reach the target, as `portrait` does.

    By default it runs 1000 trials, ten at random points in each of 10 x 10 cells of the unit
    square. `options` are those of `jaxde.stats.sweep`, such as `algorithm` and `max_evaluations`.
    """
    centers = (np.arange(10) + 0.5) / 10
    return _sweep_and_draw(fun, space, {"F": centers, "CR": centers}, target, ax, **options)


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
    """Run a sweep over the mutation's F and K, from `-reach` to `reach`, and plot the successes.

    This is `control_portrait` for the mutant vector `r0 + K (r1 + r2 - 2 r0) + F (r1 - r2)`,
    without crossover. `algorithm` gives the population size and the other operators.
    """
    base = DE() if algorithm is None else algorithm
    checks.instance("algorithm", base, DE, "DE(population_size=50)")
    if checks.number("reach", reach) <= 0:
        raise ValueError(f"reach must be above 0; got {reach!r}.")

    def make(F: Scalar, K: Scalar) -> DE:
        return base.replace(F=F, mutation=operators.k_f(K), crossover=operators.no_crossover)

    grid = dict.fromkeys(["F", "K"], reach * (np.arange(10) - 4.5) / 5)
    return _sweep_and_draw(fun, space, grid, target, ax, algorithm=make, **options)


def _sweep_and_draw(
    fun: UserFunction, space: PyTree, grid: dict, target: float, ax: Axes | None, **options: PyTree
) -> Axes:
    target = checks.number("target", target)
    ax = None if ax is None else _as_axes(ax)  # a mistake should not cost the run
    return portrait(stats.sweep(fun, space, grid, target=target, scatter=True, **options), ax=ax)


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
    """
    space = as_space(space)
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
    """Animate the plot of `population`, with a frame for each recorded generation.

    `populations` is the result of one trial run with `history=lambda state: state.population`, or
    points with the frames on the first axis and the members on the second. It returns matplotlib's
    `FuncAnimation`, which has the methods `save` and `to_jshtml`.
    """
    space = as_space(space)
    points = populations.history if isinstance(populations, Result) else populations
    wanted = "populations must be one trial's history=lambda state: state.population"
    frames = _as_pairs(space, points, 2, wanted)
    # A history repeats the last state to the end of the budget.
    moves = np.flatnonzero((frames != frames[-1]).any(axis=(1, 2)))
    frames = frames[: moves.max(initial=-1) + 2]
    ax = _draw_map(fun, space, args, resolution, ax)
    figure = ax.figure.canvas.figure  # the root, if it is in a subfigure
    return FuncAnimation(figure, _draw_members(ax, differences), frames, interval=150)


def _as_pairs(space: Space, points: PyTree, leading: int, wanted: str) -> np.ndarray:
    """Points in the structure of the space, as an array whose last axis is their two numbers."""
    if space.dimension != 2 or sum(int(np.prod(v.value_shape)) for v in space.variables) != 2:
        raise ValueError(
            f"space must have two coordinates, of one number each; got {space.dimension}. For a "
            "slice, write a function of two variables that holds the others fixed."
        )
    try:
        arrays = [np.asarray(a, float) for a in space.structure.flatten_up_to(points)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}; got {jax.tree.structure(points)}.") from error
    shapes = [a.shape for a in arrays]
    expected = [shapes[0][:leading] + variable.value_shape for variable in space.variables]
    if shapes != expected or len(shapes[0]) < leading or 0 in shapes[0]:
        raise ValueError(f"{wanted}; got shapes {shapes}.")
    return np.concatenate([a.reshape(*a.shape[:leading], -1) for a in arrays], axis=-1)


def _draw_map(fun: UserFunction, space: Space, args: tuple, count: int, ax: Axes | None) -> Axes:
    checks.instance("args", args, tuple, "(value,), a tuple")
    count, objective = checks.integer("resolution", count, least=2), as_objective(fun)

    def survey(unit: jax.Array) -> tuple[PyTree, jax.Array, jax.Array]:
        box, keys = space.box(), jax.random.split(jax.random.key(0), len(unit))
        x = box.start_low[None] + unit * box.width[None]
        found = objective.at(space, x, keys, jnp.int32(0), args)
        return space.decode(x), found.cost, outcome.violation(found)

    with precision.Mode.for_search(compat.is_x64()).enter():
        points, *values = jax.jit(survey)(np.indices((count, count)).reshape(2, -1).T / (count - 1))
    x, y = _as_pairs(space, points, 1, "").T.reshape(2, count, count)
    cost, excess = (np.asarray(a, float).reshape(count, count) for a in values)

    ax, finite = _as_axes(ax), cost[np.isfinite(cost)]
    # Quantiles, closer at the bottom, show the valleys whatever the scale of the cost.
    fractions = np.linspace(0, 1, _MAP_LEVELS) ** 2
    levels = np.unique(np.quantile(finite if finite.size else 0, fractions))
    if len(levels) > 1:
        norm = colors.BoundaryNorm(levels, 256)
        ax.contourf(x, y, np.ma.masked_invalid(cost), levels, cmap="Blues_r", norm=norm, alpha=0.6)
    if (excess > 0).any():
        ax.contourf(x, y, 1.0 * (excess > 0), [0.5, 1.5], colors="none", hatches=["//"])

    paths, _ = jax.tree.flatten_with_path(space.structure.unflatten([0] * len(space.variables)))
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in paths]
    xlabel, ylabel = map(_escape, names if names[1:] else [f"{names[0]}[0]", f"{names[0]}[1]"])
    scales = ["log" if getattr(one, "log", False) else "linear" for one in space.variables]
    ax.set(xscale=scales[0], yscale=scales[-1], xlabel=xlabel, ylabel=ylabel)
    ax.autoscale(False)
    return ax


def _draw_members(ax: Axes, differences: bool) -> Callable[[np.ndarray], tuple]:
    """Make empty dots, and return the function that puts them at a population."""
    cloud = ax.scatter([], [], s=5, color="0.1", alpha=0.55, linewidths=0, label="differences")
    dots = ax.scatter([], [], s=28, color="tab:orange", edgecolors="black", label="members")
    if differences:
        ax.legend(loc="upper right")
    else:
        cloud.remove()

    def show(xy: np.ndarray) -> tuple:
        dots.set_offsets(xy)
        if differences:  # on a logarithmic axis the search takes differences of logarithms too
            x = ax.transScale.transform(xy[:_CLOUD_MEMBERS])
            steps = (x[:, None] - x[None])[~np.eye(len(x), dtype=bool)]
            cloud.set_offsets(ax.transScale.inverted().transform(x.mean(axis=0) + steps))
        return dots, cloud

    return show


def _as_axes(ax: Axes | None, projection: str | None = None, figsize: tuple | None = None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # whoever brings a Figure of their own needs no backend

        return pyplot.figure(figsize=figsize, layout="constrained").add_subplot(
            projection=projection
        )
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def _by_label(runs: object) -> list[tuple[str | None, Any]]:
    if isinstance(runs, stats.Comparison):
        raise TypeError("runs is a whole study. Pass those on one problem, its results[name].")
    if not isinstance(runs, Mapping) or "nfev" in runs:  # SciPy's result is a dict too
        return [(None, runs)]
    if not runs:
        raise ValueError("runs is empty; pass a result, or a dict of them by name.")
    return [(_escape(name), one) for name, one in runs.items()]


def _escape(name: Name) -> str:
    """A label that matplotlib shows as it is: not as a formula, nor hidden for its underscore."""
    text = checks.printable(str(name), allowed="").replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _label(ax: Axes, **labels: object) -> Axes:
    ax.set(**labels)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def _shorten_counts(axis: Axis) -> None:
    """Ticks such as 20k, which are short enough not to collide."""
    if axis.get_scale() == "log":
        axis.set_major_formatter(_LogCounts())
        axis.set_minor_formatter(_LogCounts(minor_thresholds=(1, 0.4)))
    else:
        axis.set_major_formatter(ticker.EngFormatter(sep=""))


class _LogCounts(ticker.LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and ticker.EngFormatter(sep="").format_eng(x)
