"""Creates Matplotlib figures for print, in the style that all studies share."""

import textwrap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike

from common.words import number
from scenarios.results.pages.colours import COLOURS

LOG_SCALE_RATIO = 40
# Line styles keep curves distinct when they are printed in grey.
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = "os^DvPX*<>hp"
LONGEST_LABEL = 55  # in characters, on one line of a legend
COLUMN_INCHES = 3.5  # the width of one column of a two-column paper

_STYLE: Any = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "figure.figsize": (5.6, 3.8),
    "grid.color": "#e6e6e6",
    "legend.fontsize": 9,
    "legend.framealpha": 0.85,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # Labels may be users' text.
    "text.usetex": False,
}


_PAPER_STYLE: Any = {
    **dict.fromkeys(("font.size", "axes.labelsize", "axes.titlesize", "legend.fontsize"), 8),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize"), 8),
    "axes.linewidth": 0.6,
    "figure.figsize": (COLUMN_INCHES, 2.3),
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # Both come with Matplotlib, and the first matches Times.
    "grid.linewidth": 0.5,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 2.6,
    "legend.labelspacing": 0.25,
    "lines.linewidth": 1.0,
    "lines.markeredgewidth": 0.8,
    "savefig.bbox": "standard",  # Cropping would change the width.
}


def print_style(is_for_paper: bool = False) -> AbstractContextManager[None]:
    """Figures are drawn and saved in this context. Matplotlib's settings are global, so it restores the caller's."""
    return matplotlib.rc_context(_STYLE | _PAPER_STYLE if is_for_paper else _STYLE)


def is_for_paper() -> bool:
    return bool(matplotlib.rcParams["figure.figsize"][0] == COLUMN_INCHES)


def new_figure(title: str, x: str, y: str, height: float | None = None) -> tuple[Figure, Axes]:
    width, usual_height = matplotlib.rcParams["figure.figsize"]
    figure = Figure(figsize=(width, height or usual_height), layout="constrained")
    return figure, figure.add_subplot(title=title, xlabel=x, ylabel=y)


def add_legend_below(figure: Figure, columns: int = 3) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False)


def add_key_below(figure: Figure, entries: Sequence[tuple[str, dict[str, Any]]]) -> None:
    """Adds a legend of these labels and line styles, in as many columns as fit. The figure grows to hold it."""
    handles = [Line2D([], [], **style) for _, style in entries]
    for columns in range(min(len(entries), 3), 0, -1):
        legend = figure.legend(handles, ["-"] * len(handles), loc="outside lower center", ncols=columns, frameon=False)
        for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(textwrap.fill(label, LONGEST_LABEL))  # Matplotlib may drop a label that starts with "_".
        width, height = (pixels / figure.dpi for pixels in legend.get_window_extent().size)
        if width < 0.98 * figure.get_figwidth() or columns == 1:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + height)


def line_style(index: int, dashes: int | None = None) -> dict[str, Any]:
    """`index` chooses the colour and the marker, and also the dashes unless they are given."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": DASHES[(index if dashes is None else dashes) % len(DASHES)],
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 4.5,
        "markerfacecolor": "none",  # A filled marker would hide another at the same place.
    }


def plot_curve(
    axes: Axes, x: Sequence[Any], intervals: ArrayLike, index: int, label: str, as_bars: bool = False
) -> None:
    """Draws a curve with its confidence band, or bars where bands would overlap. `index` chooses its style."""
    dots = {"marker": "o" * (len(x) <= 15), "markersize": 3.5, "markerfacecolor": None}
    plot_intervals(axes, x, intervals, line_style(index) | dots | {"label": label}, as_bars)


def plot_intervals(axes: Axes, x: Sequence[Any], intervals: ArrayLike, style: dict[str, Any], as_bars: bool) -> None:
    values, low, high = np.asarray(intervals).T
    axes.plot(x, values, **style)
    if as_bars:
        axes.vlines(x, low, high, color=style["color"], alpha=0.6, linewidth=1)
    else:
        axes.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)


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
