"""Builds the live page with empty charts. In the browser, page.js fills their data sources from the frames."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from bokeh.models import ColumnDataSource, DataRange1d, PanTool, WheelZoomTool, WMTSTileSource

from etvbf.errors import InputError
from scenarios.results.pages.charts import map_chart, xy_chart
from scenarios.results.pages.colours import BLUE, GREY, RED
from scenarios.results.pages.page import render_template
from scenarios.watch.fleet import FleetState
from scenarios.watch.frame import FrameRequest, build_frame
from scenarios.watch.plants import MAX_INPUT_CHARTS, MAX_STATE_CHARTS, NO_CURVE


class TileServer(NamedTuple):
    url: str
    origin: str  # the scheme and host, which the page's security policy must allow
    credit: str


def parse_tiles(option: str) -> TileServer:
    if option == "osm":
        tiles = parse_tiles("https://tile.openstreetmap.org/{z}/{x}/{y}.png")
        return tiles._replace(credit="Map © OpenStreetMap contributors, openstreetmap.org/copyright.")
    parts = re.fullmatch(r"(https?://[\w.-]+(?::\d+)?)/\S*", option, re.ASCII)
    if not parts or not all(field in option.lower() for field in ("{z}", "{x}", "{y}")):
        raise InputError(f"--tiles {option}: expected osm, or a URL such as https://HOST/{{z}}/{{x}}/{{y}}.png")
    return TileServer(option, parts[1], f"Map from {parts[1]}.")


def live_page(tiles: TileServer | None) -> str:
    empty = build_frame(FleetState(), FrameRequest(), 0.0)
    plane = map_chart("East (m)", "North (m)", 560, name="plane")
    earth = map_chart(
        "Longitude (°)", "Latitude (°)", 560, name="earth", x_axis_type="mercator", y_axis_type="mercator"
    )
    if tiles:
        earth.add_tile(WMTSTileSource(url=tiles.url, max_zoom=19))
    for chart in (plane, earth):
        layers = empty["maps"][chart.name]
        _draw_fleet(chart, {name: ColumnDataSource(data, name=f"{chart.name} {name}") for name, data in layers.items()})
    traffic = _traffic(ColumnDataSource(empty["bytes"], name="bytes"))
    slots = [f"plant-{index}" for index in range(MAX_STATE_CHARTS + MAX_INPUT_CHARTS)]
    charts: Sequence[Any] = (plane, earth, traffic, *map(_plant_chart, slots))
    ids = {chart.name: chart.id for chart in charts}
    return render_template("watch/page.html", charts, title="etvbf live", tiles=tiles, ids=ids, slots=slots)


def _plant_chart(name: str) -> Any:
    chart: Any = xy_chart("", "", 170, name=name, toolbar_location=None, min_border_left=55)
    curve, sends = (ColumnDataSource(dict(NO_CURVE), name=f"{name} {part}") for part in ("curve", "sends"))
    chart.varea("time", "low", "high", source=curve, color=BLUE, alpha=0.18)
    chart.line("time", "value", source=curve, color=BLUE, width=1.5)
    chart.scatter("time", "value", source=sends, size=4, color=RED, line_color=None)
    chart.x_range.range_padding, chart.toolbar.active_drag = 0.01, None
    return chart


def _draw_fleet(chart: Any, sources: dict[str, ColumnDataSource]) -> None:
    shade = {"color": BLUE, "fill_alpha": 0.12, "line_alpha": 0.4}
    chart.circle(radius="radius", source=sources["circles"], legend_label="accuracy", **shade)
    trails = chart.multi_line("xs", "ys", source=sources["vehicles"], color="colour", alpha=0.6, legend_label="trail")
    chart.scatter(source=sources["sends"], size=4, color=RED, line_color=None, legend_label="a send")
    chart.scatter(source=sources["flashes"], size=17, color=RED, fill_color=None)
    chart.scatter(source=sources["vehicles"], size=8, color="colour", line_color="white")
    chart.scatter(source=sources["chosen"], size=24, color="black", fill_color=None, line_width=2)
    stations = chart.scatter(source=sources["stations"], marker="triangle", size=12, color="black")
    for named in ("names", "stations"):
        chart.text(text="name", source=sources[named], x_offset=10, y_offset=-6, text_font_size="12px", color=GREY)
    # The view follows the trails, and not the circles, which grow without end when a vehicle is lost.
    chart.x_range, chart.y_range = (
        DataRange1d(renderers=[trails, stations], range_padding=0.25, default_span=200) for _ in range(2)
    )
    chart.legend.ncols = 3
    chart.toolbar.active_drag = chart.select_one(PanTool)
    chart.toolbar.active_scroll = chart.select_one(WheelZoomTool)


def _traffic(source: ColumnDataSource) -> Any:
    chart: Any = xy_chart("Time before the latest count (s)", "Traffic so far (kB)", 250, name="traffic")
    chart.line("seconds", "used", source=source, color=BLUE, width=2, legend_label="used")
    chart.line("seconds", "baseline", source=source, color=GREY, line_dash="dashed", legend_label="every sample sent")
    chart.toolbar_location = None
    chart.toolbar.active_drag = None
    chart.y_range.start = 0
    return chart
