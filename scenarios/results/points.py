"""A point of a study: one scenario, and what its trials gave."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from common.settings.description import RunDescription
from common.settings.files import Values
from common.settings.keys import Scenario
from common.wire.traffic import Traffic
from scenarios.results.intervals import Interval, Replicates, metric_interval, paired_difference, replicates_of_metrics
from scenarios.results.metrics import LEADING_METRICS, METRICS
from scenarios.results.statistics import Statistics, sum_statistics
from scenarios.results.summary import json_number, summary_of
from scenarios.results.tables import LaterColumn

# In a point's coordinates: the name of its method, and what comes before the name of a metric that it is tuned to.
METHOD, MATCH = "method", "match."

# Where a trial diverged, the others are the lucky ones. So a study plots and compares only these figures of that point.
_SHOWN_IF_DIVERGED = ("diverged", "ideal_control_cost", "send_rate", "wire_bytes")

# The metrics' columns keep this order, which has been released. A name with ± is followed by its interval.
_RELEASED_COLUMNS = """
    send_rate± rmse± position_rmse± rmse_now± position_rmse_now± raw_rmse position_error_95 worst_position_error
    coverage median_accuracy nees± iterations sent forced unsent lost late duplicate unpublished unserved missing
    collided overflowed wire_bytes± baseline_wire_bytes compared_wire_bytes saving age mean_variance± channel_load
"""


@dataclass(eq=False)
class Point:
    """Its results are empty until `record` has been called."""

    settings: Values  # the keys that the study chose
    scenario: Scenario
    # Its place in the study, which is the summary's `point`. By default that is its settings.
    coordinates: Values = field(default_factory=dict, kw_only=True)
    totals: Statistics = field(default_factory=dict, init=False)
    summary: dict[str, Any] = field(default_factory=dict, init=False)
    _replicates: dict[str, Replicates] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.coordinates = self.coordinates or self.settings

    def record(self, batches: Sequence[Statistics], summary: dict[str, Any] | None = None) -> None:
        """`summary` is given if the batches come from a folder that has one."""
        self.totals, self._replicates = sum_statistics(batches), replicates_of_metrics(batches)
        if summary is None:
            summary = summary_of(self.totals, self.scenario, self.settings) | {"point": self.coordinates}
            if len(batches) > 1:
                known = {name: self._replicates[name] for name in METRICS if summary[name] is not None}
                summary["intervals"] = {
                    name: list(map(json_number, metric_interval(name, each)[1:])) for name, each in known.items()
                }
        self.summary = summary

    @property
    def is_matched(self) -> bool:
        """False if it was to be tuned to a target, and missed it."""
        return bool(self.summary.get("matched", True))

    @property
    def has_diverged(self) -> bool:
        """True if a control loop diverged in any of its trials."""
        return bool(self.summary.get("diverged"))

    @property
    def is_comparable(self) -> bool:
        return self.is_matched and not self.has_diverged

    def _is_withheld(self, name: str) -> bool:
        if self.summary.get("outputs_differ") and name in METRICS and METRICS[name].unit == "m":
            return True
        return self.has_diverged and name not in _SHOWN_IF_DIVERGED

    def replicates(self, name: str) -> Replicates:
        return np.full_like(self._replicates[name], np.nan) if self._is_withheld(name) else self._replicates[name]

    def value(self, name: str) -> float:
        """A figure of the summary, or NaN if it is not known."""
        return float("nan" if self.summary.get(name) is None or self._is_withheld(name) else self.summary[name])

    def interval(self, name: str) -> Interval:
        return metric_interval(name, self.replicates(name))

    def minus(self, other: "Point", name: str) -> Interval:
        """The difference of a metric, with its paired 95% interval."""
        return paired_difference(self.replicates(name), other.replicates(name))

    def differs_from(self, other: "Point", name: str) -> bool:
        """True if the paired 95% interval of their ratio excludes 1, so that one huge trial does not hide a trend."""
        pair = np.array([self.replicates(name), other.replicates(name)])
        return paired_difference(*(np.log(pair) if (pair > 0).all() else pair)).excludes_zero

    def csv_row(self, *further_keys: str) -> dict[str, Any]:
        """The coordinates, each metric with its interval, the traffic, and these further keys of the summary."""
        summary = self.summary
        figures: dict[str, Any] = {}
        for name in METRICS:
            low, high = summary.get("intervals", {}).get(name, (None, None))
            figures |= {name: summary[name], f"{name}_low": low, f"{name}_high": high}
        row = {**self.coordinates, "trials": summary["trials"], "steps": summary["steps"]}
        for name in _RELEASED_COLUMNS.split():
            columns = [name.replace("±", end) for end in ("", "_low", "_high")] if "±" in name else [name]
            row |= {column: figures.pop(column) for column in columns}
        row |= {f"{way}_{count}": summary[way][count] for way in ("uplink", "downlink") for count in Traffic._fields}
        row |= {key: summary[key] for key in further_keys}
        if "matched" in summary:
            figures |= {"matched": summary["matched"]} | {f"tuned.{key}": v for key, v in summary["tuned"].items()}
        for name in METRICS if "differences" in summary else ():
            columns = [f"{name}_difference{end}" for end in ("", "_low", "_high")]
            figures |= zip(columns, summary["differences"].get(name, [None] * 3), strict=True)
        return row | {LaterColumn(column): value for column, value in figures.items()}


def leading_metric(points: Sequence[Point]) -> str:
    """The metric by which these points are judged."""
    return next(name for name in LEADING_METRICS if not all(np.isnan(point.value(name)) for point in points))


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def method_key(points: Sequence[Point]) -> str | None:
    """The coordinate whose values are compared with each other: the method, or else the first that is no number."""
    keys = (key for key in points[0].coordinates if not all(is_number(p.coordinates.get(key)) for p in points))
    return next(keys, None)


def grouped(points: Iterable[Point], *, apart_from: str | None) -> list[list[Point]]:
    """The groups of points that differ only in one coordinate."""
    groups: dict[str, list[Point]] = {}
    for point in points:
        others = [item for item in point.coordinates.items() if item[0] != apart_from]
        groups.setdefault(repr(others), []).append(point)
    return list(groups.values())


def baselines(points: Sequence[Point]) -> dict[Point, Point]:
    """For each point, the first method's point at the same place, if both can be compared."""
    groups = grouped(points, apart_from=key) if (key := method_key(points)) else []
    return {point: group[0] for group in groups for point in group if point.is_comparable and group[0].is_comparable}


def add_differences(points: Sequence[Point]) -> None:
    """Gives each summary its `differences`, if the points have methods to compare. Unlike errors are not compared."""
    if len({RunDescription(point.scenario).scored_output for point in points}) > 1:
        for point in points:
            point.summary["outputs_differ"] = True
    firsts = baselines(points)
    for point in points if method_key(points) else ():
        first = firsts.get(point)
        point.summary["differences"] = {
            name: list(map(json_number, point.minus(first, name)))
            for name in METRICS
            if first and not np.isnan([point.value(name), first.value(name)]).any()
        }
