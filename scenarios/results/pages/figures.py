"""Creates Matplotlib figures for print, in the style that all studies share."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike

from common.words import number
from scenarios.results.pages.colours import COLOURS

LOG_SCALE_RATIO = 40
# Line styles keep curves distinct when they are printed in grey.
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))

_STYLE: Any = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "grid.color": "#e6e6e6",
    "legend.fontsize": 9,
    "legend.framealpha": 0.85,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # Labels may be users' text.
    "text.usetex": False,
}


def print_style() -> AbstractContextManager[None]:
    """Figures are drawn and saved in this context. Matplotlib's settings are global, so it restores the caller's."""
    return matplotlib.rc_context(_STYLE)


def new_figure(title: str, x: str, y: str, height: float = 3.8) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.6, height), layout="constrained")
    return figure, figure.add_subplot(title=title, xlabel=x, ylabel=y)


def add_legend_below(figure: Figure, columns: int = 3) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False)


def plot_curve(
    axes: Axes, x: Sequence[Any], intervals: ArrayLike, index: int, label: str, as_bars: bool = False
) -> None:
    """Draws a curve with its confidence band, or bars where bands would overlap. `index` chooses its style."""
    values, low, high = np.asarray(intervals).T
    colour, dashes = COLOURS[index % len(COLOURS)], DASHES[index % len(DASHES)]
    marker = "o" if len(x) <= 15 else ""
    axes.plot(x, values, color=colour, linestyle=dashes, marker=marker, markersize=3.5, label=label)
    if as_bars:
        axes.vlines(x, low, high, color=colour, alpha=0.6, linewidth=1)
    else:
        axes.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)


def plain_number(value: float, position: float) -> str:
    """The label of a tick, such as 1,000 in place of 10³."""
    return number(value)


def spans_decades(values: ArrayLike) -> bool:
    """True if no value is negative, and those above zero lie so far apart that they need a logarithmic scale."""
    known = np.asarray(values, dtype=float)
    positive = known[known > 0]
    return bool(len(positive) and not (known < 0).any() and positive.max() >= LOG_SCALE_RATIO * positive.min())


def set_log_scale(axes: Axes, which: str) -> None:
    """Makes the "x" or "y" axis logarithmic."""
    (axes.set_xscale if which == "x" else axes.set_yscale)("log")
    set_log_ticks(axes.xaxis if which == "x" else axes.yaxis)


def set_log_ticks(axis: Axis) -> None:
    """Gives a logarithmic axis plain numbers as its labels."""
    low, high = axis.get_view_interval()
    marks: Sequence[float] = (1, 1.5, 2, 3, 4, 5, 6, 8)
    if high > 1000 * low:
        marks = (1,)
    elif high > 8 * low:
        marks = (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=marks))
    axis.set_major_formatter(plain_number)
    axis.set_minor_formatter(NullFormatter())
