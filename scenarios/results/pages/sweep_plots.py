"""The figures of a sweep. Each is also written into the folder's figures/, for print.

A method keeps its colour and its marker in every figure, and a second factor has the dashes.
"""

import itertools
import textwrap
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from common.words import number
from scenarios.results.intervals import Interval
from scenarios.results.metrics import Quantity
from scenarios.results.pages import labels
from scenarios.results.pages.figures import (
    DASHES,
    add_key_below,
    line_style,
    new_figure,
    plain_number,
    plot_intervals,
    set_log_scale,
    spans_decades,
)
from scenarios.results.pages.heat_maps import GridAxis, heat_maps
from scenarios.results.pages.page import EmbeddedImage, save_figure
from scenarios.results.pages.sweep_curves import MAX_CURVES, MAX_PANELS, SweepCurves
from scenarios.results.points import Point, grouped

MOST_MARKERS = 8  # on one curve
MOST_STEP_CURVES = 4  # Curves over the steps are rough, so more would hide each other.
CHARACTERS_PER_INCH = 13  # in a label of a tick, with some room to spare
Style = dict[str, Any]


class CurveStyles:
    """The style and the legend of curves that run along the key `along`."""

    def __init__(self, curves: SweepCurves, along: str | None, points: Sequence[Point] = ()) -> None:
        """By default, there is a style for every point of the sweep."""
        self._curves, self._along, points = curves, along, points or curves.results
        self._colour_key = curves.method_key if curves.method_key != along else None
        self._first, self._second = (list(dict.fromkeys(map(part, points))) for part in (self._own, self._rest))
        if len(self._second) > len(DASHES):  # Dashes cannot tell so many apart, so each curve gets its own style.
            self._colour_key = None
            self._first, self._second = list(dict.fromkeys(map(self._own, points))), [""]

    def _own(self, point: Point) -> str:
        keys = [self._colour_key] if self._colour_key else self._curves.factors
        return repr([point.coordinates.get(key) for key in keys if key != self._along])

    def _rest(self, point: Point) -> str:
        return self._curves.name(point, without=[self._colour_key, self._along]) if self._colour_key else ""

    def of(self, point: Point) -> Style:
        dashes = self._second.index(self._rest(point)) if self._second[1:] else None
        return line_style(self._first.index(self._own(point)), dashes)

    def add_legend(self, figure: Figure, points: Sequence[Point], **changes: Any) -> None:
        """`points` has one point of each curve that was drawn. `changes` apply to every style."""
        key, entries = self._colour_key, {}
        for point in points:
            own = [other for other in self._curves.factors if other != key] if key else [self._along]
            solid = {"linestyle": "-"} if self._second[1:] else {}
            entries[self._own(point)] = (self._curves.name(point, without=own), self.of(point) | solid | changes)
        for point in points if self._second[1:] else ():
            entries[self._rest(point)] = (self._rest(point), self.of(point) | {"color": "black", "marker": ""})
        if self._first[1:] or self._second[1:]:
            add_key_below(figure, list(entries.values()))


def metric_plot(curves: SweepCurves, metric: str, folder: Path, against: str | None = None) -> EmbeddedImage:
    """Plots a metric along the sweep's x axis, or `against` another metric."""
    quantity = curves.quantity(metric)
    figure, axes = _draw(curves, curves.curves, quantity, lambda point: point.interval(metric), against)
    values = [quantity.in_display_units(point.value(metric)) for own in curves.curves[:MAX_CURVES] for point in own]
    caption = quantity.meaning
    if metric == "nees" and (honest := curves.honest_nees):
        axes.axhline(honest, color="black", linewidth=1)
        values.append(honest)
        caption += f" The black line is at that honest value, {number(honest)}."
    ideals = curves.values("ideal_control_cost")
    if metric == "control_cost" and np.allclose(ideals, ideals[0]):
        axes.axhline(ideals[0], color="black", linewidth=1)
        values.append(ideals[0])
        caption += f" The black line is the ideal cost, {number(ideals[0])}."
    _scale_y(axes, values)
    return save_figure(figure, caption, folder, f"{metric}_by_{against}" if against else metric)


def difference_plot(curves: SweepCurves, metric: str, folder: Path, points: Collection[Point]) -> EmbeddedImage:
    """Plots a metric at these points, minus that of the first method."""
    paired = ([point for point in own if point in points] for own in curves.curves)
    key, quantity = curves.method_key or "", curves.quantity(metric)
    first = labels.value_in_words(key, curves.results[0].coordinates[key])
    title = quantity._replace(words=textwrap.fill(f"{quantity.words} minus that of {first}", 32))
    figure, axes = _draw(curves, [*filter(None, paired)], title, lambda own: own.minus(curves.baselines[own], metric))
    axes.axhline(0, color="black", linewidth=0.8)
    caption = (
        f"The {quantity.words} minus that of {first}, over the same trials. Where the paired 95% interval includes "
        "zero, the two cannot be told apart."
    )
    return save_figure(figure, caption, folder, f"{metric}_difference")


def _draw(
    curves: SweepCurves,
    lines: Sequence[Sequence[Point]],
    quantity: Quantity,
    interval_of: Callable[[Point], Interval],
    against: str | None = None,
) -> tuple[Figure, Axes]:
    across = curves.quantity(against) if against else curves.x_quantity
    figure, axes = new_figure("", across.title, quantity.title)
    styles, lines, all_x = CurveStyles(curves, curves.x_key), lines[:MAX_CURVES], set()
    # Values with no order stand side by side, and are not joined.
    names = {repr(point.coordinates[curves.x_key]): curves.x_in_words(point) for own in lines for point in own}
    unjoined = {} if curves.is_numeric else {"linestyle": ""}
    for index, line in enumerate(lines):
        if curves.is_numeric:
            x = [across.in_display_units(own.value(against)) if against else float(curves.x(own)) for own in line]
        else:
            shift = 0.5 * ((index + 0.5) / len(lines) - 0.5)
            x = [list(names).index(repr(point.coordinates[curves.x_key])) + shift for point in line]
        intervals = quantity.in_display_units(np.array([*map(interval_of, line)]))
        style = styles.of(line[0]) | {"markevery": 1 + len(x) // (2 * MOST_MARKERS)} | unjoined
        plot_intervals(axes, x, intervals, style, as_bars=len(x) == 1 or not curves.is_numeric)
        all_x |= set(x)
    if curves.is_numeric:
        _scale_x(axes, sorted(all_x))
    else:
        width = max(round(CHARACTERS_PER_INCH * figure.get_figwidth() / len(names)), 8)
        axes.set_xticks(range(len(names)), [textwrap.fill(name, width) for name in names.values()])
        axes.set_xlim(-0.5, len(names) - 0.5)
    styles.add_legend(figure, [line[0] for line in lines], **unjoined)
    return figure, axes


def step_plot(curves: SweepCurves, metric: str, folder: Path) -> EmbeddedImage:
    """Plots a metric at each step, with a curve for each point. Of many points, it takes all methods at a few."""
    groups = grouped(curves.results, apart_from=curves.method_key)
    if curves.method_key:
        groups.sort(key=lambda group: sum(not point.is_comparable for point in group))
        groups = groups[: min(max(MOST_STEP_CURVES // len(groups[0]), 1), len(DASHES))]
    chosen = [point for group in groups for point in group][:MAX_CURVES]
    points = [point for point in chosen if point.is_comparable]
    quantity, styles, values = curves.quantity(metric), CurveStyles(curves, None, chosen), []
    figure, axes = new_figure("", "Step", quantity.title)
    for index, point in enumerate(points):
        y = quantity.in_display_units(np.array(point.summary["by_step"][metric], dtype=float))
        spacing = 1 + len(y) // MOST_MARKERS  # Each curve's markers are shifted, so that they do not hide each other.
        axes.plot(range(1, len(y) + 1), y, **styles.of(point), markevery=(index * spacing // len(points), spacing))
        values += y.tolist()
    _scale_y(axes, values)
    styles.add_legend(figure, points)
    caption = f"The {quantity.words} at each step, over all the trials."
    if len(points) < len(curves.results):
        places = dict.fromkeys(curves.name(point, without=[curves.method_key]) for point in points)
        where = f", at {next(iter(places))}" if len(places) == 1 and "" not in places else ""  # Else the legend says.
        caption += f" These are {len(points)} of the {len(curves.results):,} points{where}; summary.json has them all."
    return save_figure(figure, caption, folder, f"{metric}_by_step")


def _scale_y(axes: Axes, values: Sequence[float]) -> None:
    """With few trials a band can be so wide that it would flatten the curves, so the axis cuts it off."""
    known = [value for value in values if np.isfinite(value)]
    lowest, highest = min(known, default=0.0), max(known, default=0.0)
    if lowest > 0 and spans_decades(known):
        axes.set_ylim(lowest / 2, 2 * highest)
        set_log_scale(axes, "y")
    elif axes.get_ylim()[1] > 2 * highest > 0:
        axes.set_ylim(0, 2 * highest)


def _scale_x(axes: Axes, values: Sequence[float]) -> None:
    if not spans_decades(values):
        return
    if values[0] > 0:
        set_log_scale(axes, "x")
    elif np.median(values) < values[-1] / 4:  # The values crowd towards zero, which a logarithm cannot show.
        axes.set_xscale("symlog", linthresh=values[1], linscale=0.5)
        axes.set_xlim(left=-0.2 * values[1])
        axes.xaxis.set_major_formatter(plain_number)


def heat_map(curves: SweepCurves, metric: str, folder: Path) -> EmbeddedImage:
    assert curves.map_keys is not None
    quantity, panels = curves.quantity(metric), curves.panels(metric)
    x, y = (_grid_axis(curves, key) for key in curves.map_keys)
    figure = heat_maps(dict(itertools.islice(panels.items(), MAX_PANELS)), x, y, quantity.title)
    caption = quantity.meaning
    if metric == "nees" and (honest := curves.honest_nees):
        figure.axes[-1].axhline(honest, color="black", linewidth=2)  # The last axes are the colour bar's.
        caption += f" Here that honest value is {number(honest)}."
    if len(panels) > MAX_PANELS:
        caption += f" These are the first {MAX_PANELS} of {len(panels):,} maps; the table has all the points."
    return save_figure(figure, caption, folder, f"{metric}_map")


def _grid_axis(curves: SweepCurves, key: str) -> GridAxis:
    quantity = labels.key_quantity(key)
    return GridAxis(quantity.title, [quantity.in_display_units(value) for value in curves.values_of(key)])
