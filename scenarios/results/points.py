"""A point of a study: one scenario, and what its trials gave."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from common.settings.files import Values
from common.settings.keys import Scenario
from common.wire.traffic import Traffic
from scenarios.results.intervals import (
    Interval,
    Replicates,
    confidence_interval,
    leave_one_out,
    metric_interval,
    replicates_of,
)
from scenarios.results.metrics import METRICS
from scenarios.results.statistics import Statistics, sum_statistics
from scenarios.results.summary import json_number, summary_of


@dataclass(eq=False)
class Point:
    """Its results are empty until `record` has been called."""

    settings: Values  # the keys that the study chose
    scenario: Scenario
    totals: Statistics = field(default_factory=dict, init=False)
    summary: dict[str, Any] = field(default_factory=dict, init=False)
    _left_out: Statistics = field(default_factory=dict, init=False)

    def record(self, batches: Sequence[Statistics]) -> None:
        self.totals, self._left_out = sum_statistics(batches), leave_one_out(batches)
        self.summary = summary_of(self.totals, self.scenario, self.settings) | {"point": self.settings}

    def replicates(self, name: str) -> Replicates:
        return replicates_of(name, self._left_out)

    def value(self, name: str) -> float:
        """A figure of the summary, or NaN if it is not known."""
        return float("nan" if self.summary[name] is None else self.summary[name])

    def interval(self, name: str) -> Interval:
        return metric_interval(name, self.replicates(name))

    def differs_from(self, other: "Point", name: str) -> bool:
        """True if the paired 95% interval of the difference excludes zero.

        Positive figures are compared on a log scale, so that one huge trial does not hide a large ratio.
        """
        pair = np.array([self.replicates(name), other.replicates(name)])
        first, second = np.log(pair) if (pair > 0).all() else pair
        difference = confidence_interval(first - second)
        return difference.low > 0 or difference.high < 0

    def csv_row(self, *further_keys: str) -> dict[str, Any]:
        """The settings, each metric with its interval, the traffic, and these further keys of the summary."""
        summary = self.summary
        row = {**self.settings, "trials": summary["trials"], "steps": summary["steps"]}
        for name, metric in METRICS.items():
            row[name] = summary[name]
            if metric.has_interval:
                _, row[f"{name}_low"], row[f"{name}_high"] = map(json_number, self.interval(name))
        row |= {f"{way}_{count}": summary[way][count] for way in ("uplink", "downlink") for count in Traffic._fields}
        return row | {key: summary[key] for key in further_keys}
