"""Tell the format from the content, and give the fixes that are fit for use."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from math import isnan, nan

from etvbf.text import decode_chunks
from etvbf.tracks.accuracy import COARSEST, FINEST
from etvbf.tracks.formats import fit, geojson, gnss_logger, google, gpsd, plt
from etvbf.tracks.formats.csv import read_csv
from etvbf.tracks.formats.gpx import Gpx
from etvbf.tracks.formats.json import Record, json_records
from etvbf.tracks.formats.kml import Kml
from etvbf.tracks.formats.nmea import read_nmea
from etvbf.tracks.formats.tcx import Tcx
from etvbf.tracks.formats.xml import XmlFormat, read_xml
from etvbf.tracks.lines import split_lines
from etvbf.tracks.reading import Fix, Reading, Skip
from etvbf.tracks.settings import is_off
from etvbf.tracks.tables.header import HeaderSearch
from etvbf.tracks.unpack import with_head

_XML_FORMATS: dict[str, type[XmlFormat]] = {"gpx": Gpx, "kml": Kml, "trainingcenterdatabase": Tcx}
_JSON_FORMATS: tuple[
    tuple[str, Callable[[Record], bool], Callable[[Iterator[Record], Reading], Iterator[Fix]]], ...
] = (
    ("GeoJSON", geojson.is_feature, geojson.read_geojson),
    ("Google Records", google.is_location, google.read_locations),
    ("Google Timeline", google.is_timeline, google.read_timeline),
    ("gpsd", gpsd.is_gpsd, gpsd.read_gpsd),
)

_XML = re.compile(r"<(\?xml|!--|!DOCTYPE|(\w+:)?(gpx|kml|html|TrainingCenterDatabase)\b)", re.IGNORECASE)
_JSON = re.compile(r'(\[\s*)?\{\s*"')
_SENTENCE = re.compile(r"\$[A-Z]{2}[A-Z0-9]{3},")
_OPENING = 16  # characters: enough to tell markup, and fewer than a header and a row
_LOOK_AHEAD = 2**18  # characters in which a header or a sentence must turn up
_LINES_AHEAD = 2000
_LATEST_TIME = 1e12  # seconds; a count of microseconds still fits in 64 bits
_FARTHEST = 1e9  # metres


def read_fixes(chunks: Iterator[bytes], reading: Reading) -> Iterator[Fix]:
    return _usable(_read(chunks, reading), reading)


def _read(chunks: Iterator[bytes], reading: Reading) -> Iterator[Fix]:
    head, chunks = with_head(chunks)
    if fit.is_fit(head):
        _refuse_live("FIT", reading)
        reading.format = "FIT"
        return fit.read_fit(chunks, reading)
    text = decode_chunks(chunks)
    opening = _opening(text)
    start = opening.lstrip()
    if _XML.match(start):
        _refuse_live("GPX and other XML", reading)
        return read_xml(chain([start], text), _XML_FORMATS, reading)
    if _JSON.match(start):
        if reading.live:
            opening = start = _opening(chain([start], text), _LOOK_AHEAD)
        if not gpsd.is_report_line(start.partition("\n")[0]):
            _refuse_live("JSON other than gpsd's", reading)
            return _read_json(json_records(chain([start], text), reading), reading)
    return _read_lines(split_lines(chain([opening], text), reading), reading)


def _refuse_live(kind: str, reading: Reading) -> None:
    if reading.live:
        raise reading.error(f"{kind} cannot be read line by line; give it as --track FILE")


def _opening(text: Iterator[str], enough: int = _OPENING) -> str:
    """The first line, or enough of it, past any blank space."""
    opening = ""
    for piece in text:
        opening = (opening if opening.strip() else opening[-_LOOK_AHEAD:]) + piece
        if len(start := opening.lstrip()) >= enough or "\n" in start:
            break
    return opening


def _read_json(records: Iterator[Record], reading: Reading) -> Iterator[Fix]:
    for record in records:
        for name, is_of_format, read in _JSON_FORMATS:
            if is_of_format(record):
                reading.format = name
                return read(chain([record], records), reading)
        reading.skip(Skip.OTHER_RECORD)
    raise reading.unknown_format("this JSON holds no track that can be read")


def _read_lines(lines: Iterator[str], reading: Reading) -> Iterator[Fix]:
    """Read no further than the first line that shows the format, or the first row of data under a header."""
    seen: list[str] = []
    search, size = HeaderSearch(reading), 0
    has_reports = False
    for line in lines:
        seen.append(line)
        # Under a header, a sentence or a report in mid-line is only a cell.
        if (_SENTENCE.match if search.header else _SENTENCE.search)(line):
            reading.format = "NMEA"
            return read_nmea(chain(seen, lines), reading)
        if gnss_logger.HEADER.match(line):
            reading.format = "GnssLogger"
            return gnss_logger.read_gnss_logger(chain(seen, lines), reading)
        if plt.TITLE.match(line) and not search.header:
            reading.format = "PLT"
            return plt.read_plt(chain([line], lines), reading)
        if _follows_a_comment(seen) and not gpsd.REPORT.search(line):
            raise reading.error("this JSON starts with a comment or a code fence; remove the lines that are not JSON")
        size += len(line)
        if not search.header and (report := gpsd.REPORT.search(line)):
            has_reports = True  # gpsd greets in JSON even when NMEA is to follow
            is_settled = report[1] == "TPV"
        else:
            is_settled = not has_reports and search.ends_at(line)
        if is_settled or size > _LOOK_AHEAD or len(seen) == _LINES_AHEAD:
            break
    if has_reports:
        reading.format = "gpsd"
        return gpsd.read_gpsd_lines(chain(seen, lines), reading)
    reading.format = "CSV"
    return read_csv(search.result(seen), chain(seen, lines), reading)


def _follows_a_comment(lines: list[str]) -> bool:
    return len(lines) == 2 and lines[0].startswith(("//", "```")) and lines[1].lstrip().startswith(("{", "[{", "[\n"))


def _usable(fixes: Iterable[Fix], reading: Reading) -> Iterator[Fix]:
    # Some files count longitude from 0 to 360.
    most_east, most_north = (360, 90) if reading.in_degrees else (_FARTHEST, _FARTHEST)
    coarsest = 0.0 if is_off(reading.settings.accuracy_column) else COARSEST
    for time, east, north, true_east, true_north, accuracy in fixes:
        if not (abs(east) <= most_east and abs(north) <= most_north):
            reading.skip(Skip.NO_POSITION if isnan(east) or isnan(north) else Skip.OUT_OF_RANGE)
        elif not abs(time) <= _LATEST_TIME:
            reading.skip(Skip.NO_TIME)
        else:
            if not (abs(true_east) <= most_east and abs(true_north) <= most_north):
                true_east = true_north = nan
            if reading.in_degrees and east > 180:
                east -= 360
            yield time, east, north, true_east, true_north, accuracy if FINEST <= accuracy <= coarsest else nan
