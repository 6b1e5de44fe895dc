"""NMEA 0183: RMC and GGA sentences from any talker, among whatever else a receiver or a logger wrote."""

import re
from collections.abc import Iterable, Iterator
from math import isnan, nan
from typing import Any, NamedTuple

from etvbf.tracks.dates import DAY, following, hhmmss, start_of_day
from etvbf.tracks.source import Fix, Skip, Source

# A sentence ends at its checksum, or where the next one or a binary frame breaks in.
_SENTENCE = re.compile(r"\$([A-Z][A-Z0-9]{2,7}),[ -#%-)+-~]*(\*[0-9A-Fa-f]{0,2})?")
_ANGLE = re.compile(r"(\d{0,3})([0-5]\d(?:\.\d*)?)")
_FIELDS = {"RMC": 11, "GGA": 14}
_NOT_MEASURED = ("0", "6", "7", "N", "E", "M")  # no fix, dead reckoning or typed in, as quality or mode
_PAUSE = 60.0  # seconds after which a GGA sentence may belong to another day


class _Report(NamedTuple):
    kind: str  # talker and type, such as GPRMC
    time_of_day: float
    midnight: float  # as Unix time; NaN in GGA, which has no date
    longitude: float
    latitude: float


def read_nmea(lines: Iterable[str], source: Source) -> Iterator[Fix]:
    """One fix for each instant, however many kinds of sentence report it."""
    instant, kinds = nan, set[str]()
    for time, report in _timed(_reports(lines, source), source):
        is_same_instant = abs(time - instant) < 1e-4
        if not is_same_instant or report.kind in kinds:
            instant, kinds = time, set()
            yield time, report.longitude, report.latitude, nan, nan
        kinds.add(report.kind)


def _timed(reports: Iterable[_Report], source: Source) -> Iterator[tuple[float, _Report]]:
    """Seconds from the first midnight. A sentence with no date takes its day from a neighbour."""
    time, held = nan, None
    for report in reports:
        previous = time
        time = report.time_of_day if isnan(time) else following(time, report.time_of_day)
        if not isnan(report.midnight):
            if source.epoch is None:
                source.epoch = report.midnight - round((time - report.time_of_day) / DAY) * DAY
            time = report.midnight - source.epoch + report.time_of_day
        if held:
            yield following(time, held.time_of_day), held
        # Days may have passed in a pause, and only the next RMC sentence can tell.
        must_wait = isnan(report.midnight) and source.epoch is not None and abs(time - previous) > _PAUSE
        held = report if must_wait else None
        if not held:
            yield time, report
    if held:
        yield time, held


def _reports(lines: Iterable[str], source: Source) -> Iterator[_Report]:
    import pynmea2  # only this format needs it

    for text in _position_sentences(lines, source):
        try:
            sentence = pynmea2.parse(text)
        except pynmea2.ParseError:
            source.skip(Skip.BAD_CHECKSUM)
            continue
        if not _has_fix(sentence):
            source.skip(Skip.NO_FIX)
        elif isnan((report := _report(sentence)).time_of_day):
            source.skip(Skip.NO_TIME)
        else:
            yield report


def _position_sentences(lines: Iterable[str], source: Source) -> Iterator[str]:
    """Whole RMC and GGA sentences. A checksum is optional until the log has shown that it has them."""
    has_checksums = False
    for line in lines:
        matches = list(_SENTENCE.finditer(line))
        if not matches and line.strip():
            source.skip(Skip.CUT_LINE if line.startswith("$") else Skip.NOT_NMEA)
        for match in matches:
            address, checksum = match[1], match[2] or ""
            if address[2:] not in _FIELDS or address.startswith("P"):  # PGRMC is Garmin's own
                source.skip(Skip.OTHER_RECORD)
            elif len(checksum) == 3:
                has_checksums = True
                yield match[0]
            elif has_checksums or checksum or match[0].count(",") < _FIELDS[address[2:]]:
                source.skip(Skip.CUT_LINE)
            else:
                yield match[0]


def _has_fix(sentence: Any) -> bool:
    if sentence.sentence_type == "RMC":
        return bool(sentence.status == "A" and sentence.mode_indicator not in _NOT_MEASURED)
    return sentence.gps_qual is not None and str(sentence.gps_qual) not in _NOT_MEASURED


def _report(sentence: Any) -> _Report:
    """From the raw fields: pynmea2's own conversions read a missing angle as zero."""
    date = "".join(sentence.data[8:9]) if sentence.sentence_type == "RMC" else ""
    return _Report(
        kind=sentence.talker + sentence.sentence_type,
        time_of_day=hhmmss(sentence.data[0]) if len(sentence.data[0]) >= 6 else nan,
        midnight=start_of_day(date, "dmy"),
        longitude=_degrees(sentence.lon) * {"E": 1, "W": -1}.get(sentence.lon_dir, nan),
        latitude=_degrees(sentence.lat) * {"N": 1, "S": -1}.get(sentence.lat_dir, nan),
    )


def _degrees(text: str) -> float:
    match = _ANGLE.fullmatch(text)
    return int(match[1] or 0) + float(match[2]) / 60 if match else nan
