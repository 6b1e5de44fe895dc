"""The table of metrics. A metric is one number of a summary, such as `rmse`.

Summaries, CSV files, intervals, the labels of plots and the list in docs/results.md all follow from its rows. To add a
metric, add its sums to a run's statistics, and a row here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from common.wire.baseline import saving
from common.words import number
from scenarios.results.histogram import percentile
from scenarios.results.statistics import Statistics

Formula = Callable[[Statistics], Any]  # It must also work on arrays of statistics, from which intervals come.
NOT_NEGATIVE, SHARE, AT_MOST_ONE = (0.0, math.inf), (0.0, 1.0), (-math.inf, 1.0)


class Quantity(NamedTuple):
    """How a metric or a scenario key is shown."""

    words: str
    unit: str = ""  # With "%", a value from 0 to 1 is shown as a percentage. With "kB", the value is in bytes.
    meaning: str = ""

    @property
    def title(self) -> str:
        """The label of an axis or a column, such as "Packet loss (%)"."""
        return self.words[:1].upper() + self.words[1:] + (f" ({self.unit})" if self.unit else "")

    def in_display_units(self, value: Any) -> Any:
        return value * {"%": 100, "kB": 0.001}.get(self.unit, 1)

    def format_value(self, value: float | None) -> str:
        """The value, rounded and with its unit."""
        if value is None or math.isnan(value):
            return number(None)
        # A tenth of a percent is fine enough, and adding zero turns −0 into 0.
        scaled = round(self.in_display_units(value), 1) + 0.0 if self.unit == "%" else self.in_display_units(value)
        return self.with_unit(number(scaled))

    def with_unit(self, digits: str) -> str:
        is_one = digits == "1" and self.unit in ("steps", "messages", "samples", "bytes")
        return digits + ("%" if self.unit == "%" else f" {self.unit[:-1] if is_one else self.unit}".rstrip())


class Metric(NamedTuple):
    words: str
    unit: str
    meaning: str
    formula: Formula | None = None  # None for a count that the statistics hold under the metric's own name
    bounds: tuple[float, float] = NOT_NEGATIVE  # of the value, and so of its interval
    plot_order: int = 0  # A sweep plots the metrics that have one, from the lowest up.
    per_station: bool = False  # whether each station's summary has it too


def ratio(stats: Statistics, numerator: str, denominator: str) -> Any:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.divide(stats.get(numerator, math.nan), stats.get(denominator, math.nan))


def per_trial(stats: Statistics, key: str) -> Any:
    """The mean of a count over the trials, apart from those in which a control loop diverged."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.divide(stats.get(key, math.nan), stats["trials"] - stats.get("diverged", 0))


def _per_trial(key: str) -> Formula:
    return lambda stats: per_trial(stats, key)


def _ratio(numerator: str, denominator: str) -> Formula:
    return lambda stats: ratio(stats, numerator, denominator)


def _mean(name: str) -> Formula:
    return _ratio(f"{name}.sum", f"{name}.count")


def _root_mean(name: str) -> Formula:
    return lambda stats: np.sqrt(ratio(stats, f"{name}.sum", f"{name}.count"))


@dataclass(frozen=True)
class Percentile:
    """The formula of a metric that comes from a histogram. Unlike the others, it takes no arrays of statistics."""

    key: str
    share: float

    def __call__(self, stats: Statistics) -> float:
        return percentile(stats.get(self.key, []), self.share)


def _count_or_zero(key: str) -> Formula:
    return lambda stats: per_trial({key: 0} | stats, key)


def _wire_bytes(stats: Statistics, prefix: str = "") -> Any:
    return sum(per_trial(stats, f"{prefix}{direction}.wire_bytes") for direction in ("uplink", "downlink"))


def _baseline_wire_bytes(stats: Statistics) -> Any:
    return _wire_bytes(stats, "baseline.")


def _saving(stats: Statistics) -> Any:
    spent = _wire_bytes(stats) * (stats.get("unserved", 0) > 0)
    return saving(per_trial(stats, "compared"), _baseline_wire_bytes(stats), stats.get("served", 1), spent)


def _unspoiled_rmse(stats: Statistics) -> Any:
    return _root_mean("unspoiled_rmse" if np.any(stats.get("spoiled_steps")) else "position_rmse")(stats)


# fmt: off
METRICS = {
    "send_rate": Metric(
        "samples sent", "%", "The share of its samples that the sensor sent.",
        _ratio("sent", "samples"), SHARE, plot_order=4, per_station=True),
    "rmse": Metric(
        "RMSE over all states", "",
        "The paper's measure: the root mean square error over all states alike. It needs the whole true state.",
        _root_mean("rmse"), plot_order=6),
    "position_rmse": Metric(
        "position error", "m",
        "The root mean square (RMS) distance of each step's estimate, as first published, from the true position.",
        _root_mean("position_rmse"), plot_order=1),
    "rmse_now": Metric(
        "RMSE at each moment", "", "The RMSE over all states that a live user sees.",
        _root_mean("rmse_now"), plot_order=8),
    "position_rmse_now": Metric(
        "position error at each moment", "m",
        "The error that a live user sees: that of the newest estimate half a period after each step, predicted to "
        "that step. It counts the wait for estimates.",
        _root_mean("position_rmse_now"), plot_order=7),
    "raw_rmse": Metric(
        "error of the raw samples", "m", "The samples' own RMS distance from the truth.", _root_mean("raw_rmse")),
    "position_error_95": Metric(
        "95th percentile of the position error", "m", "The error that 95% of the steps stay within, found to 2%.",
        Percentile("position_error.histogram", 0.95)),
    "worst_position_error": Metric(
        "worst position error", "m", "The largest error of any step.",
        Percentile("position_error.histogram", 1.0)),
    "coverage": Metric(
        "truth within that accuracy", "%", "The share of the steps at which the stated accuracy held the truth.",
        _mean("coverage"), SHARE),
    "median_accuracy": Metric(
        "median stated accuracy", "m", "The median of the stated 95% radius, found to 2%.",
        Percentile("accuracy.histogram", 0.5)),
    "nees": Metric(
        "mean NEES", "",
        "NEES is the squared error divided by the variance that the filter claims. It should equal the number of "
        "states. A higher value means that the filter is overconfident.",
        _mean("nees"), plot_order=3),
    "iterations": Metric("mean iterations", "", "The filter's mean iterations in a step.", _mean("iterations")),
    "sent": Metric("measurements sent", "messages", "Measurements that the sensor sent.", per_station=True),
    "forced": Metric("forced sends", "messages", "Measurements sent without asking the trigger."),
    "unsent": Metric("measurements never sent", "messages", "Measurements that could not leave the sensor."),
    "lost": Metric("measurements lost", "messages", "Measurements that never arrived.", per_station=True),
    "late": Metric(
        "late measurements", "messages", "Measurements that arrived after their step's estimate was published.",
        per_station=True),
    "rejected": Metric("rejected measurements", "messages", "Measurements that arrived after their session had ended."),
    "duplicate": Metric("duplicates", "messages", "Measurements that arrived again."),
    "unpublished": Metric("steps with no estimate", "steps", "Steps with no estimate."),
    "unserved": Metric("steps in an outage", "steps", "Steps in an outage."),
    "missing": Metric(
        "missing samples", "samples",
        "Samples that reached the estimator neither as a measurement, a confirmed silence nor backfill."),
    "collided": Metric("collisions", "messages", "The sensors' messages that overlapped another, in one run."),
    "overflowed": Metric("queue drops", "messages", "The sensors' messages that met a full queue, in one run."),
    "replaced": Metric(
        "replaced messages", "messages", "The sensors' messages that a newer one replaced in the queue, in one run."),
    "replies_dropped": Metric(
        "replies dropped", "messages",
        "The estimator's messages that met a full queue, were replaced or found no reply window, in one run."),
    "wire_bytes": Metric(
        "traffic", "kB", "Bytes on the wire in one run, in both directions, with packet headers.",
        _wire_bytes, plot_order=2, per_station=True),
    "baseline_wire_bytes": Metric(
        "baseline", "kB", "What sending every sample would cost, with no feedback but a control loop's inputs.",
        _baseline_wire_bytes, per_station=True),
    "compared_wire_bytes": Metric(
        "traffic compared", "kB", "The bytes that are compared with the baseline.", _per_trial("compared")),
    "saving": Metric(
        "bytes saved", "%", "The share of the baseline that was saved. Below zero, it cost more.",
        _saving, AT_MOST_ONE, per_station=True),
    "age": Metric(
        "age of information", "s", "The mean over time of the age of the newest measurement that has arrived.",
        _mean("age")),
    "mean_variance": Metric(
        "mean variance", "", "The mean trace of the filter's covariance P: the squared error that the filter expects.",
        _mean("variance"), plot_order=5),
    "channel_load": Metric(
        "channel load", "%",
        "The airtime of all messages, in both directions, as a share of the length of the run. Packets that overlap "
        "or use separate links can take it over 100%.",
        _ratio("airtime", "seconds")),
    "uplink_duty_cycle": Metric(
        "duty cycle of the busiest sensor", "%",
        "The share of the time for which the busiest sensor transmitted, counting any time off that it still owed at "
        "the end of the run. Sensors in one shared queue count as one transmitter.",
        bounds=SHARE),
    "downlink_duty_cycle": Metric(
        "duty cycle of the estimator", "%",
        "The share of the time for which the estimator transmitted; with a link for each sensor, on the busiest.",
        bounds=SHARE),
    "setup_airtime": Metric(
        "airtime of greeting and goodbye", "s",
        "What the sensors' first greetings and last goodbyes would take. The load and the duty cycles leave it out."),
    "backfilled": Metric(
        "samples filled in", "samples", "Samples delivered after an outage.", _count_or_zero("backfilled")),
    "raw_scatter": Metric(
        "scatter of the raw samples", "m", "The samples' RMS distance from the smoothed track.",
        _root_mean("raw_scatter")),
    "wild_fixes": Metric("wild fixes", "samples", "Fixes that are gross outliers.", _count_or_zero("wild_fixes")),
    "spoiled_steps": Metric("spoiled steps", "steps", "Steps that wild fixes ruin.", _count_or_zero("spoiled_steps")),
    "unspoiled_rmse": Metric(
        "position error without spoiled steps", "m", "The position error over the other steps.", _unspoiled_rmse),
    "control_cost": Metric(
        "control cost", "", "The mean of xᵀWx + uᵀUu over the steps, with the true state and the applied input.",
        _mean("control_cost"), plot_order=-2),
    "ideal_control_cost": Metric(
        "ideal control cost", "",
        "The steady cost of the best controller with every sample, known and constant noise, and a perfect link.",
        _mean("ideal_control_cost")),
    "inputs_missed": Metric("inputs missed", "steps", "Steps at which the actuator fell back."),
    "diverged": Metric(
        "trials that diverged", "%",
        "The share of the trials in which a plant's state passed its limit. The other figures leave them out.",
        _ratio("diverged", "trials"), SHARE, plot_order=-1),
}
# fmt: on
# A study is judged by the first of these that is known.
LEADING_METRICS = ("control_cost", "diverged", "position_rmse", "rmse", "wire_bytes")


def metric(name: str, stats: Statistics) -> Any:
    """The metric's value, or NaN if the statistics lack what it needs. Counts and bytes are means over the trials."""
    formula = METRICS[name].formula or _per_trial(name)
    with np.errstate(invalid="ignore", divide="ignore"):
        return formula(stats)
