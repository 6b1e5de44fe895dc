"""The sums, counts and histograms from which a summary is computed.

They are kept in place of means and percentiles because they can be added up over sensors, trials and workers. They
are a flat dict, so that JSON can hold them. The kinds of key are:

    sent, lost, steps, ...    a count
    NAME.sum and NAME.count   the parts of a mean
    NAME.histogram            a `Histogram`, for percentiles
    by_step/KEY               an array with each step's share of KEY
    uplink.wire_bytes, ...    a count of messages or bytes in one direction
    station/NAME/KEY          one station's share of KEY
    state/INDEX/KEY           KEY for one state alone
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from etvbf.arrays import Vector
from scenarios.results.histogram import merge_histograms

Statistics = dict[str, Any]

BY_STEP = "by_step/"
DIRECTIONS = ("uplink", "downlink", "baseline.uplink", "baseline.downlink")


def sum_statistics(parts: Iterable[Statistics]) -> Statistics:
    """Adds statistics up, key by key."""
    total: Statistics = {}
    for stats in parts:
        for key, value in stats.items():
            if type(value) is list:
                total[key] = merge_histograms(total.get(key, []), value)
            elif type(value) is np.ndarray and key in total:  # One vehicle's track may be longer than another's.
                shorter, longer = sorted((total[key], value), key=len)
                total[key] = longer + np.pad(shorter, (0, len(longer) - len(shorter)))
            else:
                total[key] = total.get(key, 0) + value
    return total


def sum_and_count(name: str, values: Vector) -> Statistics:
    """The parts of the mean of `values`, ignoring NaN."""
    if math.isnan(total := values.sum()):
        values = values[~np.isnan(values)]
        total = values.sum()
    return {f"{name}.sum": float(total), f"{name}.count": values.size}


def sums_by_step(keys: tuple[str, str], steps: Vector, values: Vector, last_step: float) -> Statistics:
    """The sum and the count of `values` at each step from 1, under these two keys, ignoring NaN."""
    is_known = ~np.isnan(values)
    places = steps[is_known].astype(int) - 1
    sums, counts = (np.bincount(places, weights, int(last_step)) for weights in (values[is_known], None))
    return {BY_STEP + keys[0]: sums, BY_STEP + keys[1]: counts}


def part_under(prefix: str, stats: Statistics) -> Statistics:
    """The statistics of one station, or of each step, under their usual keys."""
    return {key.removeprefix(prefix): value for key, value in stats.items() if key.startswith(prefix)}


def uses_backfill(stats: Statistics) -> bool:
    """True if a sensor had `delivery.backfill` on, even if it delivered nothing."""
    return "backfilled" in stats


def state_prefix(index: int) -> str:
    return f"state/{index}/"


def station_prefix(station_name: str) -> str:
    return f"station/{station_name}/"
