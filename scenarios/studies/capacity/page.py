"""The page of the capacity experiment."""

from pathlib import Path

from matplotlib.figure import Figure
from msgspec.structs import replace

from common.settings.keys import Scenario
from common.words import number
from scenarios.results.pages.figures import add_legend_below, new_figure, plot_curve, set_log_scale
from scenarios.results.pages.labels import metric_quantity
from scenarios.results.pages.page import PageHeader, PageSection, PageTable, save_figure
from scenarios.results.pages.setup import describe_setup
from scenarios.results.words import NO_TRUTH
from scenarios.studies.capacity.curves import CapacityCurves
from scenarios.studies.capacity.tuning import JUDGED_BY
from scenarios.studies.ways import airtime_in_words

DETAILS = (
    JUDGED_BY,
    "position_error_95",
    "age",
    "send_rate",
    "channel_load",
    "uplink_duty_cycle",
    "downlink_duty_cycle",
)
METHOD = (
    "The error is the root mean square distance between the truth and what a user holds at each moment: the newest "
    "estimate, predicted to the present. For each number of vehicles, each way is tuned to its smallest error, and "
    "then simulated with new random numbers. A way that is far over the limit is not tried with more vehicles. "
    "The paper's scheme uses the ETVBF filter, and the other ways use imm, which runs several motion models at once. "
    "A receipt is the estimator's acknowledgement of a message; a sensor that gets none sends again."
)
ROUGH = (
    "These figures are rough, because on a busy channel a few long runs of collisions make most of the error. "
    "--trials runs more."
)


def capacity_header(curves: CapacityCurves, scenario: Scenario) -> PageHeader:
    points = [point for curve in curves.points.values() for point in curve]
    is_rough = any(not point.interval(JUDGED_BY).high <= 1.2 * point.value(JUDGED_BY) for point in points)
    has_no_truth = any(point.summary["truth"] == "smoothed" for point in points)
    cautions = [caution for caution, applies in ((ROUGH, is_rough), (NO_TRUTH, has_no_truth)) if applies]
    cautions.insert(0, airtime_in_words(curves.best_point()))
    setup = describe_setup(replace(scenario, sensors=1))
    return PageHeader(curves.answer(), {name: setup[name] for name in ("Run on", "Link")}, cautions=cautions)


def capacity_sections(curves: CapacityCurves, folder: Path) -> list[PageSection]:
    caption = "A bar is a 95% confidence interval, and the grey line is the error limit, which --error sets."
    return [
        PageSection("", [curves.how_to_repeat()], images=[save_figure(_figure(curves), caption, folder, "capacity")]),
        PageSection(curves.table_caption(), [METHOD], [PageTable(*curves.table(), text_columns=(0, 1))]),
        PageSection("The tuned settings", ["sweep.csv has every figure of these runs."], [_details(curves)]),
    ]


def _figure(curves: CapacityCurves) -> Figure:
    quantity = metric_quantity(JUDGED_BY, own_model=not curves.unit)
    figure, axes = new_figure("", "Vehicles on the channel", quantity.title, height=4.4)
    errors = [curves.limit]
    for index, (way, points) in enumerate(curves.points.items()):
        intervals = [point.interval(JUDGED_BY) for point in points]
        shift = 1.02 ** (index - (len(curves.points) - 1) / 2)  # so that the bars of one fleet do not hide each other
        plot_curve(
            axes, [size * shift for size in curves.fleet_sizes[: len(points)]], intervals, index, way, as_bars=True
        )
        errors += [interval.value for interval in intervals if interval.value > 0]
    axes.axhline(curves.limit, color="grey", linewidth=1)
    axes.set_ylim(min(errors) / 1.5, max(errors) * 1.5)
    set_log_scale(axes, "y")
    set_log_scale(axes, "x")
    axes.set_xticks(curves.fleet_sizes)
    axes.set_xticks([], minor=True)
    add_legend_below(figure, columns=2)
    return figure


def _details(curves: CapacityCurves) -> PageTable:
    quantities = {name: metric_quantity(name, own_model=not curves.unit) for name in DETAILS}
    rows = []
    for way, points in curves.points.items():
        for point in points:
            figures = [number(quantity.in_display_units(point.value(name))) for name, quantity in quantities.items()]
            rows.append([way, f"{point.scenario.sensors:,}", *figures, f"`{point.summary['command']}`"])
    columns = ["Way of sending", "Vehicles", *(quantity.title for quantity in quantities.values()), "Command"]
    return PageTable(columns, rows, text_columns=(0, len(columns) - 1))
