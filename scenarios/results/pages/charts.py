"""Creates empty Bokeh charts with the look and the zoom tools that all pages share."""

from typing import Any

from bokeh.models import BasicTickFormatter, BoxZoomTool, PanTool, PlainText, ResetTool, SaveTool, WheelZoomTool
from bokeh.models.annotations.legends import Legend
from bokeh.plotting import figure

from common.settings.description import Subject

HOW_TO_ZOOM = "Drag across a plot to zoom in. The buttons above it pan, zoom with the wheel, reset and save."


def xy_chart(x: str, y: str, height: int = 280, **settings: Any) -> figure:
    tools = [BoxZoomTool(dimensions="auto"), PanTool(), WheelZoomTool(dimensions="width")]
    return _chart(x, y, height, tools, settings)


def map_chart(x: str, y: str, height: int = 480, **settings: Any) -> figure:
    """A chart on which a metre has the same length on both axes, however it is zoomed."""
    tools = [BoxZoomTool(match_aspect=True), PanTool(), WheelZoomTool(zoom_on_axis=False)]
    return _chart(x, y, height, tools, settings | {"match_aspect": True})


def path_chart(subject: Subject, name: str) -> figure:
    """A map whose axes are the first two states of the position."""
    x, y = [*map(subject.state_name, subject.position)][:2] or ("East", "North")
    chart: Any = map_chart("", "", name=name)
    # PlainText keeps Bokeh from reading a state's name as TeX.
    chart.xaxis.axis_label, chart.yaxis.axis_label = PlainText(text=f"{x} (m)"), PlainText(text=f"{y} (m)")
    return chart  # type: ignore[no-any-return]


def _chart(x: str, y: str, height: int, tools: list[Any], settings: dict[str, Any]) -> figure:
    defaults: dict[str, Any] = {"sizing_mode": "stretch_width", "toolbar_location": "above", "min_border_right": 16}
    tools = [*tools, ResetTool(), SaveTool()]
    chart: Any = figure(x_axis_label=x, y_axis_label=y, height=height, tools=tools, **defaults | settings)
    # Without a minimum width, the toolbar hides its last buttons in a menu.
    toolbar_style = {"min-width": "200px", "margin-left": "-35px"}
    chart.toolbar.update(logo=None, active_drag=tools[0], active_scroll=None, styles=toolbar_style)
    chart.grid.grid_line_color = "#ececec"
    chart.axis.axis_label_text_font_style = "normal"
    for axis in chart.axis:
        axis.update(minor_tick_line_color=None, axis_line_color="#999999", major_tick_line_color="#999999")
        if type(axis.formatter) is BasicTickFormatter:
            axis.formatter.power_limit_high = 9
    legend: dict[str, Any] = {"location": "center", "border_line_color": None, "margin": 0, "padding": 4, "spacing": 8}
    chart.add_layout(Legend(ncols=2, click_policy="hide", **legend), "below")  # Two columns fit a phone.
    return chart  # type: ignore[no-any-return]
