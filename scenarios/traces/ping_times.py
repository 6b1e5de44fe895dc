"""Works out when each probe of a `ping` log was sent, from the timestamps on some lines or on none."""

import re
from math import isnan, nan

import numpy as np

from common.words import counted
from etvbf.arrays import Vector
from etvbf.tracks.dates import split_date, unwrap_time
from scenarios.traces.probes import TraceContext

_UNIX_TIME = re.compile(r"\s*\[?(\d{9,10}(?:[.,]\d+)?)[\]:\s]")  # from `ping -D`
# From `ping --apple-time`, or from a script that puts the date and time before each line.
_TIME_OF_DAY = re.compile(
    r"(?:[^=:]{0,30}?[\sT\[])?(\d\d?:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M)?)"
    r"(?:Z|[-+]\d\d:?\d\d| [A-Z]{3,5} \d{4})?(?:[\]:,]?\s|\])[-| ]*",
    re.IGNORECASE,
)


class TimestampReader:
    """Reads the timestamps at the start of a log's lines. It counts the days, if they give only the time of day."""

    def __init__(self) -> None:
        self._latest = nan

    def split(self, line: str) -> tuple[float, str]:
        """Return the line's timestamp in seconds, or NaN if it has none, and the rest of the line."""
        if match := _UNIX_TIME.match(line):
            return float(match[1].replace(",", ".")), line[match.end() :].strip()
        if match := _TIME_OF_DAY.match(line):
            _, time = split_date(match[1])
            self._latest = time if isnan(self._latest) else unwrap_time(self._latest, time)
            return self._latest, line[match.end() :].strip()
        return nan, line.strip()


def send_times(arrivals: Vector, round_trips: Vector, context: TraceContext) -> Vector | None:
    """Return when each probe was sent, or None if the log has too few timestamps to tell.

    `arrivals` has the timestamp of each probe's reply, or NaN. Probes without one are spaced evenly between the others.
    """
    stamped = np.flatnonzero(np.isfinite(arrivals))
    times = arrivals[stamped]
    if (times % 1).any():
        times = times - np.nan_to_num(round_trips[stamped])
    else:  # Whole seconds are too coarse to correct for the round trip, and several probes may share one.
        is_new = np.diff(times, prepend=-np.inf) != 0
        stamped, times = stamped[is_new], times[is_new]

    intervals = np.diff(times) / np.diff(stamped)
    is_rising = intervals > 0
    if not is_rising.any():
        return None
    usual_interval = np.median(intervals[is_rising])
    if not is_rising.all():
        context.note(
            f"The trace's clock went back {counted(int((~is_rising).sum()), 'time')}. "
            "The usual interval between probes was assumed there."
        )
    each_interval = np.full(len(arrivals) - 1, usual_interval)
    each_interval[stamped[0] : stamped[-1]] = np.repeat(
        np.where(is_rising, intervals, usual_interval), np.diff(stamped)
    )
    return np.concatenate([[0.0], np.cumsum(each_interval)])
