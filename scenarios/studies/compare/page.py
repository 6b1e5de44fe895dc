"""Lays out a comparison: its page, its figure for print, and its table for a terminal."""

from pathlib import Path
from typing import Any

from bokeh.models import ColumnDataSource, HoverTool, PrintfTickFormatter
from matplotlib.figure import Figure

from common import layout
from common.settings.keys import Scenario
from common.words import number
from scenarios.results.pages.charts import HOW_TO_ZOOM, xy_chart
from scenarios.results.pages.colours import COLOURS
from scenarios.results.pages.figures import DASHES, add_legend_below, new_figure, set_log_scale
from scenarios.results.pages.labels import metric_quantity
from scenarios.results.pages.page import Chart, ColouredText, PageHeader, PageSection, PageTable, save_figure
from scenarios.results.pages.setup import describe_setup
from scenarios.studies.compare.advice import Advice, format_percent, format_price
from scenarios.studies.compare.evaluation import Candidate

TITLE = "Error against bytes"
TERMS = (
    "imm is the filter that we recommend for real data: it runs several motion models at once and resists bad "
    "fixes. The filter runs at the estimator, unless a way says that it is on the sensor. Feedback is the estimator "
    "telling the sensor what it expects."
)
TRADE_OFF = (
    "These are the cheapest settings tried for other errors; compare.csv has them all. To tune for such an error, pass "
    "it to --error. Rows with fewer trials are rougher, and may differ from the others by chance."
)
BASELINES = (("every sample", "black"), ("compact baseline", "white"))  # their labels and the fills of their markers
SMALLEST_SHOWN = 1e-3  # A logarithmic axis has no zero.


def compare_header(advice: Advice, scenario: Scenario) -> PageHeader:
    best = advice.best
    saving = advice.saving_of(best)
    highlights: dict[str, str | ColouredText] = {
        "Bytes saved": ColouredText(format_percent(saving), "good" if saving > 0 else "bad"),
        "Error": ColouredText(
            advice.with_unit(best.summary["mean_error"]), "good" if best.error <= advice.limit else "bad"
        ),
        "Data a month": f"{number(best.megabytes_a_month)} MB",
    }
    if (price := best.summary["price_a_month"]) is not None:
        highlights["Price a month"] = format_price(price)
    setup = {name: words for name, words in describe_setup(scenario).items() if name in ("Run on", "Link")}
    setup["Steps"] = number(best.summary["steps"])
    return PageHeader(advice.answer(), setup, highlights, advice.cautions(), advice.warnings())


def compare_sections(advice: Advice, folder: Path) -> list[PageSection]:
    caption = f"Each dot is one setting; lower and further left is better. Bytes are modelled. {HOW_TO_ZOOM}"
    save_figure(_figure(advice), "", folder, "error_against_bytes")
    return [
        PageSection("", charts=[Chart(_chart(advice), TITLE, caption, is_wide=True)]),
        PageSection("How to use it", ["Give both nodes recommended.toml, beside this page.", advice.how_to_repeat()]),
        PageSection("Uncertainty", advice.uncertainty()),
        PageSection("Other ways of sending", [*advice.alternatives(), TERMS]),
        PageSection("Other error limits", [TRADE_OFF], tables=[_table(advice, advice.trade_off())]),
        PageSection("The best of each way", [advice.baseline()], [_table(advice, advice.best_of_each_family())]),
    ]


def terminal_table(advice: Advice) -> str:
    candidates = advice.best_of_each_family()
    rows = [{**_figures(advice, candidate), "": advice.remark_on(candidate)} for candidate in candidates]
    return layout.table(list(rows[0]), [list(row.values()) for row in rows], text_columns=(0, len(rows[0]) - 1))


def _figures(advice: Advice, candidate: Candidate) -> dict[str, str]:
    """The cells of a row that the page and the terminal share, by their columns."""
    summary = candidate.summary
    cells = {"Way of sending": candidate.way.family, "Error": advice.with_unit(summary["mean_error"])}
    if advice.judges_bad_runs:
        cells["In a bad run"] = advice.with_unit(candidate.error)
    cells["MB a month"] = number(candidate.megabytes_a_month)
    if advice.data_plan.price is not None:
        cells["Price"] = number(summary["price_a_month"])
    return cells | {"Saved": format_percent(advice.saving_of(candidate))}


def _table(advice: Advice, candidates: list[Candidate]) -> PageTable:
    rows = []
    for candidate in candidates:
        summary = candidate.summary
        row: dict[str, str | ColouredText] = {**_figures(advice, candidate)}
        row["95% within"] = advice.with_unit(summary["position_error_95"])
        row["Worst"] = advice.with_unit(summary["worst_position_error"])
        if remark := advice.remark_on(candidate):
            name = f"{candidate.way.family} ({remark})"
            row["Way of sending"] = ColouredText(name, "good") if candidate is advice.best else name
        rows.append(row | {"Trials": number(summary["trials"]), "Command": f"`{summary['command']}`"})
    return PageTable(list(rows[0]), [list(row.values()) for row in rows], text_columns=(0, len(rows[0]) - 1))


def _pareto_fronts(advice: Advice) -> dict[str, list[Candidate]]:
    """For each family, the candidates that no other of that family beats in both cost and error."""
    curves: dict[str, list[Candidate]] = {}
    candidates = [candidate for candidate in advice.search.candidates if candidate not in advice.every_sample]
    for candidate in sorted(candidates, key=lambda each: (each.megabytes_a_month, each.error)):
        curve = curves.setdefault(candidate.way.family, [])
        if not curve or candidate.error < curve[-1].error:
            curve.append(candidate)
    return {family: curves[family] for family in dict.fromkeys(p.way.family for p in candidates)}


def _baselines(advice: Advice) -> list[tuple[tuple[str, str], Candidate]]:
    return [pair for pair in zip(BASELINES, advice.every_sample, strict=False) if advice.is_possible(pair[1])]


def _coordinates(candidates: list[Candidate]) -> tuple[list[float], list[float]]:
    return [each.megabytes_a_month for each in candidates], [max(each.error, SMALLEST_SHOWN) for each in candidates]


def _axis_titles(advice: Advice) -> tuple[str, str]:
    direction = "on the uplink" if advice.data_plan.uplink_only else "both ways"
    error = metric_quantity("position_rmse", own_model=not advice.unit)
    if advice.judges_bad_runs:
        error = error._replace(words=f"{error.words} in a bad run")
    return f"Data {direction} (MB a month)", error.title


def _error_range(advice: Advice) -> tuple[float, float]:
    """The range of the error axis. It leaves out the widest candidates, whose errors would squash the rest."""
    _, errors = _coordinates(advice.search.candidates)
    _, trade_off_errors = _coordinates(advice.trade_off()[:4])
    low = min(*errors, advice.limit)
    high = max(advice.limit, advice.best.error, *trade_off_errors)
    return max(low, high / 1000) / 1.3, max(4 * advice.limit, 1.5 * high)


def _chart(advice: Advice) -> Any:
    """The zoomable chart for the page."""
    scales: dict[str, Any] = {"y_axis_type": "log", "y_range": _error_range(advice)}
    chart: Any = xy_chart(*_axis_titles(advice), height=560, **scales)
    dots = []
    for index, (family, candidates) in enumerate(_pareto_fronts(advice).items()):
        x, y = _coordinates(candidates)
        source = ColumnDataSource({"x": x, "y": y, "command": [each.summary["command"] for each in candidates]})
        style = {"source": source, "color": COLOURS[index % len(COLOURS)], "legend_label": family}
        chart.line("x", "y", line_width=2, line_dash="solid" if index < len(COLOURS) else "dotted", **style)
        dots.append(chart.scatter("x", "y", size=5, **style))
    for (name, fill), candidate in _baselines(advice):
        chart.scatter(
            *_coordinates([candidate]), marker="square", size=9, color="black", fill_color=fill, legend_label=name
        )
    costs, _ = _coordinates(advice.search.candidates)
    limit = {"color": "black", "line_dash": "dashed", "legend_label": f"limit, {advice.with_unit(advice.limit)}"}
    chart.line([0, max(costs)], [advice.limit] * 2, **limit)
    ring = {"size": 20, "fill_color": None, "line_color": "black", "line_width": 2, "legend_label": "the choice"}
    chart.scatter(*_coordinates([advice.best]), **ring)
    chart.add_tools(
        HoverTool(renderers=dots, tooltips=[("MB", "@x"), ("error", "@y"), ("", "@command")], visible=False)
    )
    chart.x_range.start = 0
    low, high = scales["y_range"]
    marks = (digit * 10.0**power for power in range(-3, 13) for digit in (1, 2, 3, 5))
    chart.yaxis.ticker = [mark for mark in marks if low <= mark <= high]
    chart.yaxis.formatter = PrintfTickFormatter(format="%g")
    return chart


def _figure(advice: Advice) -> Figure:
    """The same plot as `_chart`, for print."""
    figure, axes = new_figure(TITLE, *_axis_titles(advice), 5.0)
    for index, (family, candidates) in enumerate(_pareto_fronts(advice).items()):
        style = {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}
        axes.plot(*_coordinates(candidates), marker="o", markersize=3, label=family, **style)
    for (name, fill), candidate in _baselines(advice):
        axes.plot(*_coordinates([candidate]), "s", color="black", markerfacecolor=fill, label=name)
    axes.axhline(advice.limit, color="black", linewidth=0.8, label=f"limit, {advice.with_unit(advice.limit)}")
    axes.plot(
        *_coordinates([advice.best]), "o", markersize=13, markerfacecolor="none", color="black", label="the choice"
    )
    axes.set_ylim(*_error_range(advice))
    axes.set_xlim(left=0)
    set_log_scale(axes, "y")
    add_legend_below(figure, 2)
    return figure
