"""The page of a sweep: which figures lead it, and its tables."""

from pathlib import Path

from scenarios.results.pages import labels
from scenarios.results.pages.page import EmbeddedImage, PageSection, PageTable
from scenarios.results.pages.sweep_curves import SweepCurves, SweepTopic
from scenarios.results.pages.sweep_plots import difference_plot, heat_map, metric_plot, step_plot
from scenarios.results.pages.sweep_tables import interval_table, key_titles
from scenarios.results.points import METHOD, Point

NEARLY_EQUAL = 0.05  # Two curves that differ by a smaller share at half of their points are hard to tell apart.
INTERVALS = (
    "A trial is one simulated run. A band or a bracket is a 95% confidence interval. Every point gets the same random "
    "numbers, so differences between points are more exact than their own intervals suggest. Each plot is also in "
    "figures/, and this table in table.tex, for print."
)
DIFFERENCES = (
    "A difference is from the first method, over the same trials. Each interval stands alone, so where two methods are "
    "equal, about one point in twenty will show a difference by chance."
)
TUNING = "Each trigger was tuned to its target on other random numbers. sweep.csv has the settings that were found."
SAVINGS = (
    "A row's bytes saved are counted from the baseline beside them: sending every sample, with that row's settings."
)


def sweep_sections(curves: SweepCurves, topic: SweepTopic, folder: Path) -> list[PageSection]:
    """It also writes the figures for print into `folder`."""
    leading, more = _images(curves, topic, folder) if curves.curves else ([], [])
    method = [INTERVALS, *[DIFFERENCES] * bool(curves.method_key), *[TUNING] * curves.is_tuned]
    return [
        PageSection("", [topic.note] if topic.note else [], images=leading, more_images=more),
        PageSection("Numbers", method, [interval_table(curves)]),
        PageSection("Other figures", [SAVINGS], [_table(curves)]),
    ]


def _images(curves: SweepCurves, topic: SweepTopic, folder: Path) -> tuple[list[EmbeddedImage], list[EmbeddedImage]]:
    """The figures that open the page, and those that the reader may open."""
    metrics, (first, *_) = curves.leading_metrics(topic), curves.metrics
    leading, more = [], []
    plotted = [name for name in curves.metrics if name != curves.x_metric]
    if curves.trigger_key and not topic.leading_metrics and first != "wire_bytes":
        along_trigger = SweepCurves(curves.results, curves.trigger_key)
        leading += [metric_plot(along_trigger, first, folder, against) for against in ("send_rate", "wire_bytes")]
        metrics = metrics if curves.is_best_as_map or curves.x_key != curves.trigger_key else []
    plots = {metric: metric_plot(curves, metric, folder) for metric in plotted}
    if curves.is_best_as_map:
        leading += [heat_map(curves, metric, folder) for metric in metrics]
    else:
        leading += [plots.pop(metric) for metric in metrics if metric in plots]
        more += [heat_map(curves, first, folder)] if curves.map_keys else []
    paired = {point for point, other in curves.baselines.items() if point is not other}
    if paired:  # A method that is far off would hide the small differences, and its own is plain to see.
        near = _nearly_coinciding(curves, first)
        is_needed = near and (curves.method_key == METHOD or not topic.leading_metrics)
        (leading if is_needed else more).append(difference_plot(curves, first, folder, near or paired))
    by_step = {name for point in curves.results if point.is_comparable for name in point.summary.get("by_step", ())}
    for index, metric in enumerate(name for name in curves.metrics if name in by_step):
        (more if index else leading).append(step_plot(curves, metric, folder))
    return leading, [*more, *plots.values()]


def _nearly_coinciding(curves: SweepCurves, metric: str) -> set[Point]:
    """The points of each method whose curve lies on the first method's."""
    is_near: dict[str, dict[Point, bool]] = {}
    for point, first in curves.baselines.items():
        if point is not first:
            gap = abs(point.value(metric) - first.value(metric))
            method = repr(point.coordinates[curves.method_key or ""])
            is_near.setdefault(method, {})[point] = gap < NEARLY_EQUAL * abs(first.value(metric))
    return {point for own in is_near.values() if 2 * sum(own.values()) >= len(own) for point in own}


def _table(curves: SweepCurves) -> PageTable:
    others = [name for name in curves.distinct_metrics() if name not in (curves.metrics[0], "send_rate", "wire_bytes")]
    titles, rows = curves.table([*others, "baseline_wire_bytes", "saving"], labels.value_in_words)
    return PageTable(key_titles(curves) + titles, rows, range(len(curves.keys)))
