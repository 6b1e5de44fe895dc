"""The page of the control experiment."""

import math
from pathlib import Path

from matplotlib.figure import Figure

from common.settings.keys import Scenario
from common.words import counted, number
from scenarios.results.pages.figures import add_legend_below, new_figure, plot_curve, set_log_scale
from scenarios.results.pages.labels import metric_quantity
from scenarios.results.pages.page import PageHeader, PageSection, PageTable, save_figure
from scenarios.results.pages.setup import describe_setup
from scenarios.results.points import Point
from scenarios.results.warnings import BARELY_STABLE
from scenarios.studies.control.curves import COST, LOSS, ControlCurves, Curves

DETAILS = ("send_rate", "wire_bytes", COST, "inputs_missed", "diverged")
WAYS = (
    "A way of sending is a trigger and a feedback mode. With “every step”, the estimator sends each input. With “on "
    "change”, it answers each sample with its state, and the actuator works out the inputs. The bytes that a way needs "
    "are interpolated between its two points around the cost, which --cost sets."
)
FALLBACKS = (
    "Every sample is sent, and messages to the actuator are lost at random. It then applies zero, holds its last "
    "input, or follows the inputs that an earlier message planned. A loop counts as surviving if no trial diverged "
    f"and its cost stayed within {BARELY_STABLE:g} times that with no loss. Longer runs meet longer gaps, and so may "
    "survive less."
)


def control_header(curves: ControlCurves, scenario: Scenario) -> PageHeader:
    setup = {name: words for name, words in describe_setup(scenario).items() if name not in ("Trigger", "Feedback")}
    diverged = sum(point.has_diverged for point in curves.points)
    caution = f"Trials diverged at {counted(diverged, 'point')}, which get no cost. The last table lists them."
    setup["Trials"] = f"{curves.every_sample.summary['trials']:,}"
    return PageHeader(list(curves.answer()), setup, cautions=[caution] if diverged else [])


def needs_table(curves: ControlCurves) -> tuple[list[str], list[list[str]]]:
    rows = []
    for name, need in curves.needs.items():
        cells = ["over the cost", "–"]
        if need:
            spent, low, high = (number(value / 1000) for value in need.interval)
            cells = [f"at most {spent}", "–"] if need.is_upper_bound else [spent, f"{low} to {high}"]
        rows.append([name, *cells])
    return ["Trigger and feedback", "Traffic needed (kB)", "95% interval"], rows


def control_sections(curves: ControlCurves, folder: Path) -> list[PageSection]:
    ideal = curves.every_sample.value("ideal_control_cost")
    bytes_title, loss_title = metric_quantity("wire_bytes").title, "Inputs lost (%)"
    by_bytes = _figure(curves.ways, bytes_title, ideal, curves.limit)
    by_loss = _figure(curves.fallbacks, loss_title, ideal, BARELY_STABLE * curves.fallbacks["zero"][0].value(COST))
    by_bytes.axes[0].set_xlim(left=0)
    caption = "A bar is a 95% confidence interval. A curve leaves out the points at which a trial diverged."
    first = save_figure(by_bytes, caption, folder, "cost_by_bytes")
    second = save_figure(by_loss, caption, folder, "cost_by_loss")
    survived = [[name, "none" if loss is None else f"{loss:.0%}"] for name, loss in curves.survived.items()]
    return [
        PageSection("Cost against bytes", [WAYS], [PageTable(*needs_table(curves))], [first]),
        PageSection("Cost against loss", [FALLBACKS], [PageTable(["Fallback", "Loss survived"], survived)], [second]),
        PageSection("Every point", ["sweep.csv has every figure of these runs."], [_details(curves.points)]),
    ]


def _figure(curves: Curves, x_title: str, ideal: float, limit: float) -> Figure:
    figure, axes = new_figure("", x_title, metric_quantity(COST).title, height=4.4)
    costs = [point.value(COST) for curve in curves.values() for point in curve if not point.has_diverged]
    top = 2 * max(limit, min(costs, default=0))
    for index, (name, curve) in enumerate(curves.items()):
        if points := [point for point in curve if not point.has_diverged]:
            x = [100 * p.coordinates[LOSS] if LOSS in p.coordinates else p.value("wire_bytes") / 1000 for p in points]
            intervals = [point.interval(COST) for point in points]
            # The bar of a point far above the plot would reach down into it, with no point on it.
            intervals = [each._replace(low=each.value) if each.value > top else each for each in intervals]
            plot_curve(axes, x, intervals, index, name, as_bars=True)
    for cost, label, colour in ((limit, "the cost to stay within", "grey"), (ideal, "the ideal cost", "black")):
        if not math.isnan(cost):
            axes.axhline(cost, color=colour, linewidth=1, label=label)
            costs.append(cost)
    if min(costs, default=0) > 0:
        axes.set_ylim(min(costs) / 1.1, min(1.2 * max(costs), top))
        set_log_scale(axes, "y")
    if axes.get_legend_handles_labels()[0]:
        add_legend_below(figure, columns=2)
    return figure


def _details(points: list[Point]) -> PageTable:
    quantities = {name: metric_quantity(name) for name in DETAILS}
    rows = []
    for point in points:
        (_, method), (key, value) = point.coordinates.items()
        figures = [number(quantity.in_display_units(point.value(name))) for name, quantity in quantities.items()]
        rows.append([method, f"{key} = {value:g}", *figures])
    return PageTable(["Curve", "Setting", *(quantity.title for quantity in quantities.values())], rows, (0, 1))
