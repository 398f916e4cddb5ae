"""What all the plots share."""

from collections.abc import Mapping
from typing import TypeVar, cast

from jaxde.stats.comparison import printable
from jaxde.stats.fronts import Points
from jaxde.stats.performance import Runs

try:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.ticker import EngFormatter, LogFormatter
except ImportError as error:
    raise ImportError("jaxde.plot needs matplotlib: pip install matplotlib") from error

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
