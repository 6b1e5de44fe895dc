"""gpsd's JSON: the TPV reports, which give time, position and velocity."""

import re
from collections.abc import Iterable, Iterator
from math import nan

import msgspec

from etvbf.tracks.accuracy import AXIS_95, FixType, from_deviations, from_hdop, from_radius
from etvbf.tracks.formats.json import Record, read_time
from etvbf.tracks.journey import Journey
from etvbf.tracks.numbers import read_number
from etvbf.tracks.reading import Fix, Reading, Skip

REPORT = re.compile(r'(?<!")"class"\s*:\s*"([A-Z]+)"')
_STATUSES: dict[float, FixType] = {
    2: FixType.DIFFERENTIAL,
    3: FixType.RTK_FIXED,
    4: FixType.RTK_FLOAT,
    5: FixType.NONE,  # dead reckoning
}


def is_gpsd(record: Record) -> bool:
    return record.get("class") == "TPV"


def is_report_line(line: str) -> bool:
    """A GeoJSON feature may have a property called `class` too."""
    return line.startswith("{") and bool(REPORT.search(line)) and not re.search(r'"(geometry|properties)"', line)


def read_gpsd_lines(lines: Iterable[str], reading: Reading) -> Iterator[Fix]:
    return read_gpsd(_reports(lines, reading), reading)


def read_gpsd(reports: Iterable[Record], reading: Reading) -> Iterator[Fix]:
    reading.epoch = 0.0
    journey = Journey(reading, "device")
    for report in reports:
        fix_type = _STATUSES.get(read_number(report.get("status")), FixType.PLAIN)
        if not is_gpsd(report):
            reading.skip(Skip.OTHER_RECORD)
        elif read_number(report.get("mode")) < 2 or fix_type is FixType.NONE:
            reading.skip(Skip.NO_FIX)
        else:
            journey.resume(str(report.get("device", "")))
            if journey.admits(time := read_time(report.get("time"))):
                place = read_number(report.get("lon")), read_number(report.get("lat"))
                yield time, *place, nan, nan, _accuracy(report, fix_type)
    journey.check()


def _reports(lines: Iterable[str], reading: Reading) -> Iterator[Record]:
    """A line at a time, so that a damaged one costs only itself. gpspipe may put a time in front."""
    for line in lines:
        if "{" in line:
            try:
                yield msgspec.json.decode(line[line.index("{") :])
            except (msgspec.DecodeError, RecursionError):
                reading.skip(Skip.CUT_LINE)
        elif line.strip():
            reading.skip(Skip.OTHER_RECORD)


def _accuracy(report: Record, fix_type: FixType) -> float:
    """gpsd's own estimates are meant to hold 95% of the time."""
    if (radius := read_number(report.get("eph"))) > 0:
        return from_radius(radius, 0.95)
    accuracy = from_deviations(read_number(report.get("epx")), read_number(report.get("epy"))) / AXIS_95
    return accuracy if accuracy > 0 else from_hdop(nan, fix_type)
