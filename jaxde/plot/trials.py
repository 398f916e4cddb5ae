"""Plots over trials: curves against the evaluations, and which settings succeed."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.collections import Collection
from matplotlib.colors import LogNorm
from matplotlib.patches import Rectangle
from numpy.typing import ArrayLike

from jaxde import checks, stats
from jaxde.algorithms.de import DE
from jaxde.operators.crossover import no_crossover
from jaxde.operators.mutation import k_f
from jaxde.plot.axes import Axes, Name, add_legend, axes, label_counts, named, plain
from jaxde.stats.performance import ResultLike, Runs, best_feasible, column, recorded, several
from jaxde.stats.sweeps import cell_edges
from jaxde.types import PyTree, Scalar, UserFunction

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
