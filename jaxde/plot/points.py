"""Plots of points: a population on a contour map, and Pareto fronts."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxde import checks, compat
from jaxde.core import State
from jaxde.objective import as_objective
from jaxde.outcome import violation
from jaxde.plot.axes import Axes, Name, add_legend, axes, named, plain
from jaxde.precision import Mode
from jaxde.run.result import Result
from jaxde.space import Space, as_space
from jaxde.stats.fronts import Points, is_masked
from jaxde.types import PyTree, UserFunction

if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D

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
        points = space.decode(box.start_low[None] + unit * box.width[None])
        keys = jax.random.split(jax.random.key(0), len(unit))
        outcome = objective.evaluate(points, keys, jnp.int32(0), args)
        return points, outcome.cost, violation(outcome)

    with Mode.for_search(compat.is_x64()).entered():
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
