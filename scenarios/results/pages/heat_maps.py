"""Draws a figure of heat maps: panels that share their two axes and their colour scale."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from common.words import number
from etvbf.arrays import Matrix
from scenarios.results.pages.figures import COLUMN_INCHES, is_for_paper, set_log_ticks, spans_decades

MOST_LABELLED_CELLS = 10  # on each axis. More cells leave no room for their values or for every tick.
MOST_LABELLED_CELLS_IN_COLUMN = 6
SEQUENTIAL = "YlOrBr"  # Its lightness falls steadily, so it also reads in grey.


class GridAxis(NamedTuple):
    """Each value gets one row or column of equal size, so the values may be spaced in any way."""

    title: str
    values: Sequence[float]


def heat_maps(
    panels: Mapping[str, Matrix],
    x: GridAxis,
    y: GridAxis,
    title: str,
    scale: Normalize | None = None,
    colours: str = SEQUENTIAL,
) -> Figure:
    """Each panel has a row for each y and a column for each x. NaN leaves a cell empty."""
    values = np.array(list(panels.values()))
    if scale is None:
        scale = (LogNorm if spans_decades(values) and np.nanmin(values) > 0 else Normalize)(
            np.nanmin(values), np.nanmax(values)
        )
    columns = 1 if is_for_paper() else min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    size = (COLUMN_INCHES, 0.2 + 2.4 * rows) if is_for_paper() else (1.0 + 4.6 * columns, 0.4 + 3.5 * rows)
    most_labelled = MOST_LABELLED_CELLS_IN_COLUMN if is_for_paper() else MOST_LABELLED_CELLS
    figure = Figure(figsize=size, layout="constrained")
    for index, (name, cells) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, index + 1, title=name, xlabel=x.title, ylabel=y.title)
        image = axes.imshow(cells, origin="lower", aspect="auto", cmap=colours, norm=scale, interpolation="nearest")
        axes.grid(visible=False)
        for axis, grid in ((axes.xaxis, x), (axes.yaxis, y)):
            ticks = range(0, len(grid.values), math.ceil(len(grid.values) / most_labelled))
            axis.set_ticks(ticks, [number(grid.values[tick]) for tick in ticks], fontsize=8 if is_for_paper() else 9)
        if max(cells.shape) <= most_labelled:
            _label_cells(axes, cells, np.asarray(image.to_rgba(cells)))
    is_clipped = scale.vmax is not None and np.nanmax(values) > scale.vmax
    bar = figure.colorbar(
        image, ax=figure.axes, label=title, extend="max" if is_clipped else "neither", aspect=20 * rows
    )
    if isinstance(scale, LogNorm):
        set_log_ticks(bar.ax.yaxis)
    return figure


def _label_cells(axes: Axes, cells: Matrix, colours: Matrix) -> None:
    for (row, column), value in np.ndenumerate(cells):
        if not math.isnan(value):
            is_dark = colours[row, column, :3] @ [0.3, 0.6, 0.1] < 0.5  # the usual weights of luminance
            text = f"{value:.2f}" if 0.5 <= value < 10 else number(float(value))
            axes.text(column, row, text, ha="center", va="center", fontsize=8, color="white" if is_dark else "black")
