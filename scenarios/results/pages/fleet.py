"""The parts of a run's page that cover many sensors: a map of all paths, histograms, and a row for each sensor."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, HoverTool

from common.logs.reading import SessionLog
from common.words import number
from etvbf.geo import to_degrees, to_metres
from scenarios.results.pages import labels
from scenarios.results.pages.charts import path_chart, xy_chart
from scenarios.results.pages.colours import BLUE, COLOURS
from scenarios.results.pages.page import Chart, PageSection, PageTable
from scenarios.results.pages.session_plots import estimated_path
from scenarios.results.pages.time_axis import downsample

MAP_POINTS = 100_000  # shared among all paths
MIN_PATH_POINTS = 10
MIN_SENSORS_FOR_HISTOGRAM = 10
TABLE_METRICS = ("send_rate", "position_rmse", "wire_bytes", "saving")
TABLE_COUNTS = ("steps", "lost", "late", "forced")


def fleet_plots(logs: Sequence[SessionLog], summaries: Sequence[dict[str, Any]], own_model: bool) -> list[PageSection]:
    planar = [log for log in logs if len(log.estimates.step) and log.subject.has_path]
    # Tracks in degrees and tracks in plain metres have no common origin, so each kind gets its own map.
    groups = ([log for log in planar if bool(log.session.origin) == in_degrees] for in_degrees in (True, False))
    maps = [_map(group) for group in groups if group]
    charts = [*maps, *_histograms(summaries, own_model)]
    return [PageSection("The fleet", charts=charts)] if charts else []


def _map(logs: Sequence[SessionLog]) -> Chart:
    origin = logs[0].session.origin
    columns: dict[str, Any] = {"xs": [], "ys": []}
    for log in logs:
        x, y = downsample(estimated_path(log), max(MAP_POINTS // len(logs), MIN_PATH_POINTS)).T[:2]
        if origin and log.session.origin:
            x, y = to_metres(origin, *to_degrees(log.session.origin, x, y))
        columns["xs"].append(x)
        columns["ys"].append(y)
    columns["name"] = [log.session.name for log in logs]
    columns["colour"] = list(itertools.islice(itertools.cycle(COLOURS), len(logs)))
    plot: Any = path_chart(logs[0].subject, name="fleet")
    plot.multi_line("xs", "ys", source=ColumnDataSource(columns), color="colour", line_width=1.5, hover_line_width=4)
    plot.add_tools(HoverTool(tooltips=[("sensor", "@name")], line_policy="interp", visible=False))
    where = f" Distances are from {origin[0]:.4f}°, {origin[1]:.4f}°." if origin else ""
    return Chart(plot, "All paths", f"The estimated paths. Point at one to see its sensor's name.{where}", is_wide=True)


def _histograms(summaries: Sequence[dict[str, Any]], own_model: bool) -> Iterator[Chart]:
    for name in ("position_rmse", "wire_bytes"):
        quantity = labels.metric_quantity(name, own_model)
        values = [quantity.in_display_units(summary[name]) for summary in summaries if summary[name] is not None]
        if len(values) >= MIN_SENSORS_FOR_HISTOGRAM:
            counts, edges = np.histogram(values, bins=20)
            plot: Any = xy_chart(quantity.title, "Sensors")
            plot.quad(left=edges[:-1], right=edges[1:], bottom=0, top=counts, color=BLUE, line_color="white")
            yield Chart(plot, f"{quantity.words.capitalize()}, sensor by sensor", quantity.meaning)


def _how_it_ended(log: SessionLog) -> str:
    if log.diverged_at:
        return "diverged"
    endings = {own.closed_sessions[-1].totals.how for own in log.stations or [log] if own.closed_sessions}
    return ", ".join(sorted(endings)) or "–"


def fleet_table(logs: Sequence[SessionLog], summaries: Sequence[dict[str, Any]], own_model: bool) -> PageSection:
    has_output = any(log.subject.output != "none" for log in logs)
    names = [name if has_output else name.removeprefix("position_") for name in TABLE_METRICS]
    names += ["control_cost", "inputs_missed"] if any(log.inputs for log in logs) else []
    quantities = {name: labels.metric_quantity(name, own_model) for name in names}
    rows = [
        [
            log.session.name,
            _how_it_ended(log),
            *(quantity.format_value(summary[name]) for name, quantity in quantities.items()),
            *(number(summary[name]) for name in TABLE_COUNTS),
        ]
        for log, summary in zip(logs, summaries, strict=True)
    ]
    columns = ["sensor", "how it ended", *(quantity.words for quantity in quantities.values()), *TABLE_COUNTS]
    note = "A sensor that was restarted has a row for each start. To plot one, run etvbf report with --sensor NAME."
    return PageSection(
        "Each sensor", [note], [PageTable([name.capitalize() for name in columns], rows, text_columns=(0, 1))]
    )
