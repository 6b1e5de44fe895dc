"""What the readers of all formats share: the probes that they return, their limit, and how they report."""

import re
from typing import NamedTuple

from etvbf.arrays import Vector
from etvbf.errors import InputError
from etvbf.tracks.context import ReadContext

MAX_PROBES = 2_000_000
ASSUMED_INTERVAL = 1.0  # seconds between probes, which is the default of `ping` on every system

_TRACK_KEY = re.compile(r"track\.(\w+)")
_ADVICE_FOR_KEY = {
    "time_column": "keep one column named time, with seconds or ISO 8601 times",
    "time_unit": "write ISO 8601 times, or numbers with the unit in the column's name, as in time_s or time_ms",
    "date_order": "write the dates as year-month-day",
    "decimal_mark": "write the numbers with a decimal point and no thousands separator",
}


class Probes(NamedTuple):
    """A probe is one measurement of the link, such as one ping."""

    times: Vector  # when each was sent, in seconds from any origin, rising
    delays: Vector  # one-way seconds; NaN for a lost probe


class TraceContext(ReadContext):
    """Collects a trace's notes and builds its errors.

    The table reader is shared with tracks, and advises setting `track.*` keys. Those keys do not apply to a trace, so
    this class replaces that advice with what to change in the file.
    """

    def error(self, problem: str) -> InputError:
        cause, _, advice = problem.rpartition("; ")
        key = _TRACK_KEY.search(advice)
        if key and key[1] in _ADVICE_FOR_KEY:
            problem = f"{cause}; {_ADVICE_FOR_KEY[key[1]]}"
        return super().error(problem)

    def note(self, sentence: str) -> None:
        super().note(re.sub(r"; track\.\w+ .*", ".", sentence))

    def count_skipped(self, reason: str, count: int = 1) -> None:
        if count:
            self.skipped[reason] = self.skipped.get(reason, 0) + count

    def check_probe_count(self, count: int) -> None:
        if count > MAX_PROBES:
            raise self.error(f"more than the limit of {MAX_PROBES:,} probes; keep a part of it")
