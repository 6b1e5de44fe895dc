"""The sums, counts and histograms from which a summary is computed.

They are kept in place of means and percentiles because they can be added up over sensors, trials and workers. They
are a flat dict, so that JSON can hold them. The kinds of key are:

    sent, lost, steps, ...    a count
    NAME.sum and NAME.count   the parts of a mean
    NAME.histogram            a `Histogram`, for percentiles
    NAME.by_step              an array with a sum for each step
    uplink.wire_bytes, ...    a count of messages or bytes in one direction
    station/NAME/KEY          one station's share of KEY
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from etvbf.arrays import Vector
from scenarios.results.histogram import merge_histograms

Statistics = dict[str, Any]

DIRECTIONS = ("uplink", "downlink", "baseline.uplink", "baseline.downlink")


def sum_statistics(parts: Iterable[Statistics]) -> Statistics:
    """Adds statistics up, key by key."""
    total: Statistics = {}
    for stats in parts:
        for key, value in stats.items():
            if type(value) is list:
                total[key] = merge_histograms(total.get(key, []), value)
            else:
                total[key] = total.get(key, 0) + value
    return total


def sum_and_count(name: str, values: Vector) -> Statistics:
    """The parts of the mean of `values`, ignoring NaN."""
    known = values[~np.isnan(values)]
    return {f"{name}.sum": float(known.sum()), f"{name}.count": known.size}


def uses_backfill(stats: Statistics) -> bool:
    """True if a sensor had `delivery.backfill` on, even if it delivered nothing."""
    return "backfilled" in stats


def station_prefix(station_name: str) -> str:
    return f"station/{station_name}/"
