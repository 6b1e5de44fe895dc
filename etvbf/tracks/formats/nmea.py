"""NMEA 0183: the positions and accuracies from any talker, among whatever else a receiver or a logger wrote."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from math import isnan, nan
from typing import NamedTuple

from etvbf.tracks.accuracy import NMEA_FIX_TYPES, FixType, from_deviations, from_hdop
from etvbf.tracks.dates import DAY, following, hhmmss, start_of_day
from etvbf.tracks.numbers import read_number
from etvbf.tracks.reading import Fix, Reading, Skip

# A sentence ends at its checksum, or where the next one or a binary frame breaks in.
_SENTENCE = re.compile(r"\$([A-Z][A-Z0-9]{2,7}),[ -#%-)+-~]*(\*[0-9A-Fa-f]{0,2})?")
_ANGLE = re.compile(r"(\d{0,3})([0-5]\d(?:\.\d*)?)")
_EAST, _NORTH = {"E": 1, "W": -1}, {"N": 1, "S": -1}
_FIELDS = {"RMC": 11, "GGA": 14, "GLL": 6, "GNS": 12, "GST": 8, "GSA": 17}  # the fewest in a whole sentence
_AUTHORITY = {"RMC": 0, "GLL": 0, "GSA": 1, "GGA": 2, "GNS": 2, "GST": 3}  # on the accuracy
_PAUSE = 60.0  # seconds after which a sentence with no date may belong to another day
_LASTING = 10.0  # seconds for which a stated accuracy holds, if no other comes
_MOST_HELD = 16


class _Report(NamedTuple):
    talker: str
    kind: str
    time_of_day: float
    accuracy: float
    place: tuple[float, float] | None = None  # longitude and latitude
    midnight: float = nan  # as Unix time; only RMC has a date


def read_nmea(lines: Iterable[str], reading: Reading) -> Iterator[Fix]:
    """One fix for each instant, however many kinds of sentence report it.

    A live fix goes with its first sentence, and so with the accuracy that was stated last.
    """
    instant, seen = nan, set[tuple[str, str]]()
    place = None
    accuracy, authority, stated_at = nan, 0, nan
    for time, report in _timed(_reports(lines, reading), reading):
        sender = report.talker, report.kind
        if not abs(time - instant) < 1e-4 or sender in seen:
            if place:
                yield instant, *place, nan, nan, accuracy
            instant, seen, place = time, set(), None
        if _AUTHORITY[report.kind] >= authority or not abs(time - stated_at) <= _LASTING:
            accuracy, authority, stated_at = report.accuracy, _AUTHORITY[report.kind], time
        if report.place:
            if not seen and reading.live:
                yield time, *report.place, nan, nan, accuracy
            elif not seen:
                place = report.place
            seen.add(sender)
    if place:
        yield instant, *place, nan, nan, accuracy


def _timed(reports: Iterable[_Report], reading: Reading) -> Iterator[tuple[float, _Report]]:
    """Seconds from the first midnight. A sentence with no date takes its day from a neighbour."""
    time, held = nan, list[_Report]()
    for report in reports:
        previous = time
        time = report.time_of_day if isnan(time) else following(time, report.time_of_day)
        if not isnan(report.midnight):
            if reading.epoch is None:
                reading.epoch = report.midnight - round((time - report.time_of_day) / DAY) * DAY
            time = report.midnight - reading.epoch + report.time_of_day
        elif 0 < len(held) < _MOST_HELD and time == previous:
            held.append(report)
            continue
        for earlier in held:
            yield following(time, earlier.time_of_day), earlier
        # Days may have passed in a pause, and only the next RMC sentence can tell.
        must_wait = isnan(report.midnight) and reading.epoch is not None and abs(time - previous) > _PAUSE
        held = [report] if must_wait else []
        if not held:
            yield time, report
    for earlier in held:
        yield time, earlier


def _reports(lines: Iterable[str], reading: Reading) -> Iterator[_Report]:
    import pynmea2  # only this format needs it

    wanted = set(_FIELDS)
    time_of_day, fix_type = nan, FixType.NONE  # of the last position, since GSA has neither
    for text in _sentences(lines, wanted, reading):
        try:
            sentence = pynmea2.parse(text)
        except pynmea2.ParseError:
            reading.skip(Skip.BAD_CHECKSUM)
            continue
        kind, fields = sentence.sentence_type, sentence.data + [""] * _FIELDS["GSA"]
        if kind == "GST":
            time, accuracy = _time_of_day(fields[0]), from_deviations(read_number(fields[6]), read_number(fields[5]))
        elif kind == "GSA":
            time, accuracy = time_of_day, from_hdop(read_number(fields[15]), fix_type)
        else:
            fix_type, report = _position(sentence.talker, kind, fields)
            time_of_day = report.time_of_day
            if kind in ("GGA", "GNS"):
                wanted.discard("GSA")  # it would repeat their HDOP
            if fix_type is FixType.NONE:
                reading.skip(Skip.NO_FIX)
            elif isnan(time_of_day):
                reading.skip(Skip.NO_TIME)
            else:
                yield report
            continue
        if accuracy > 0 and not isnan(time):
            yield _Report(sentence.talker, kind, time, accuracy)
        else:
            reading.skip(Skip.OTHER_RECORD)


def _sentences(lines: Iterable[str], wanted: set[str], reading: Reading) -> Iterator[str]:
    """Whole sentences of the wanted kinds. A checksum is optional until the log has shown that it has them."""
    has_checksums = False
    for line in lines:
        matches = list(_SENTENCE.finditer(line))
        if not matches and line.strip():
            reading.skip(Skip.CUT_LINE if line.startswith("$") else Skip.NOT_NMEA)
        for match in matches:
            address, checksum = match[1], match[2] or ""
            if address[2:] not in wanted or address.startswith("P"):  # PGRMC is Garmin's own
                reading.skip(Skip.OTHER_RECORD)
            elif len(checksum) == 3:
                has_checksums = True
                yield match[0]
            elif has_checksums or checksum or match[0].count(",") < _FIELDS[address[2:]]:
                reading.skip(Skip.CUT_LINE)
            else:
                yield match[0]


def _position(talker: str, kind: str, fields: list[str]) -> tuple[FixType, _Report]:
    """From the raw fields: pynmea2's own conversions read a missing angle as zero."""
    hdop = midnight = nan
    if kind == "RMC":
        time, status, latitude, north, longitude, east = fields[:6]
        modes, midnight = (fields[11] or "A") if status == "A" else "", start_of_day(fields[8], "dmy")
    elif kind == "GLL":
        latitude, north, longitude, east, time, status, mode = fields[:7]
        modes = (mode or "A") if status == "A" else ""
    else:
        time, latitude, north, longitude, east, modes = fields[:6]
        hdop = read_number(fields[7])
    fix_type = _best_type(modes)
    place = _degrees(longitude) * _EAST.get(east, nan), _degrees(latitude) * _NORTH.get(north, nan)
    return fix_type, _Report(talker, kind, _time_of_day(time), from_hdop(hdop, fix_type), place, midnight)


@lru_cache(maxsize=64)
def _best_type(modes: str) -> FixType:
    """GNS gives a letter for each system of satellites."""
    types = {NMEA_FIX_TYPES.get(mode, FixType.PLAIN) for mode in modes.lstrip("0")} - {FixType.NONE}
    return min(types, key=lambda fix_type: fix_type.value, default=FixType.NONE)


def _time_of_day(text: str) -> float:
    return hhmmss(text) if len(text) >= 6 else nan


def _degrees(text: str) -> float:
    match = _ANGLE.fullmatch(text)
    return int(match[1] or 0) + float(match[2]) / 60 if match else nan
