"""The page of a sweep: what the varied keys did to the error and the traffic, with a plot of each figure."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from common.words import number
from scenarios.results.pages import labels
from scenarios.results.pages.figures import (
    add_legend_below,
    new_figure,
    plain_number,
    plot_curve,
    set_log_scale,
    spans_decades,
)
from scenarios.results.pages.heat_maps import GridAxis, heat_maps
from scenarios.results.pages.page import EmbeddedImage, PageSection, PageTable, save_figure
from scenarios.results.pages.sweep_curves import MAX_CURVES, MAX_PANELS, SweepCurves, SweepTopic

METHOD = (
    "A trial is one simulated run. Every point gets the same random numbers, so the differences between points are "
    "more exact than the bands suggest. A band is a 95% confidence interval. Each plot is also in figures/, for print. "
    "A row's bytes saved are counted from the baseline beside them: sending every sample, with that row's settings."
)


def sweep_sections(curves: SweepCurves, topic: SweepTopic, folder: Path) -> list[PageSection]:
    """It also writes the figures for print into `folder`."""
    plots = {metric: _plot(curves, metric, folder) for metric in curves.metrics}
    metrics = curves.leading_metrics(topic)
    if curves.is_best_as_map:
        leading, more = [_heat_map(curves, metric, folder) for metric in metrics], list(plots.values())
    else:
        leading = [plots.pop(metric) for metric in metrics]
        more = [*([_heat_map(curves, metrics[0], folder)] if curves.map_keys else []), *plots.values()]
    return [
        PageSection("", [topic.note] if topic.note else [], images=leading, more_images=more),
        PageSection("Numbers", [METHOD], [_table(curves)]),
    ]


def _plot(curves: SweepCurves, metric: str, folder: Path) -> EmbeddedImage:
    shown = dict(itertools.islice(curves.by_name.items(), MAX_CURVES))
    quantity = curves.quantity(metric)
    x_title = labels.key_quantity(curves.x_key).title
    figure, axes = new_figure("", x_title, quantity.title, height=3.5 + 0.2 * len(shown))
    for index, (label, curve) in enumerate(shown.items()):
        intervals = quantity.in_display_units(np.array([result.interval(metric) for result in curve]))
        plot_curve(axes, [curves.x(result) for result in curve], intervals, index, label)
    values = [quantity.in_display_units(result.value(metric)) for curve in shown.values() for result in curve]
    caption = quantity.meaning
    if metric == "nees" and (honest := curves.honest_nees):
        axes.axhline(honest, color="black", linewidth=1)
        values.append(honest)
        caption += f" The black line is at that honest value, {number(honest)}."
    _scale_y(axes, values)
    if curves.is_numeric:
        _scale_x(axes, sorted({float(curves.x(result)) for result in curves.results}))
    if len(shown) > 1:
        add_legend_below(figure, 1 if max(map(len, shown)) > 32 else 2)
    return save_figure(figure, caption, folder, metric)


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


def _heat_map(curves: SweepCurves, metric: str, folder: Path) -> EmbeddedImage:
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


def _table(curves: SweepCurves) -> PageTable:
    columns = [labels.key_quantity(key)._replace(unit="").title for key in curves.keys]
    titles, rows = curves.table([*curves.distinct_metrics(), "baseline_wire_bytes", "saving"], labels.value_in_words)
    return PageTable(columns + titles, rows, range(len(columns)))
