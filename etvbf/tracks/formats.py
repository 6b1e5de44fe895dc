"""Tell the format from the content, and give the fixes that are fit for use."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from math import isnan, nan

from etvbf.tracks.csv_track import read_csv
from etvbf.tracks.gpx import read_gpx
from etvbf.tracks.header import HeaderSearch
from etvbf.tracks.lines import split_lines
from etvbf.tracks.nmea import read_nmea
from etvbf.tracks.source import Fix, Skip, Source

_XML = re.compile(r"<(\?xml|!--|!DOCTYPE|(\w+:)?(gpx|kml|html|TrainingCenterDatabase)\b)", re.IGNORECASE)
_JSON = re.compile(r'(\[\s*)?\{\s*"')
_SENTENCE = re.compile(r"\$[A-Z]{2}[A-Z0-9]{3},")
_OPENING = 16  # characters: enough to tell markup, and fewer than a header and a row
_LOOK_AHEAD = 2**18  # characters in which a header or a sentence must turn up
_LINES_AHEAD = 2000
_LATEST_TIME = 1e12  # seconds; a count of microseconds still fits in 64 bits
_FARTHEST = 1e9  # metres


def read_fixes(text: Iterator[str], source: Source) -> Iterator[Fix]:
    opening = _opening(text)
    start = opening.lstrip()
    if _XML.match(start):
        if source.live:
            raise source.error("GPX and other XML cannot be read line by line; give it as --track FILE")
        source.format = "GPX"
        return _usable(read_gpx(chain([start], text), source), source)
    if _JSON.match(start):
        raise source.error("this is JSON; export the track as GPX or CSV")
    return _usable(_read_lines(split_lines(chain([opening], text), source), source), source)


def _opening(text: Iterator[str]) -> str:
    """Enough of the text to tell markup by, past any blank space."""
    opening = ""
    for piece in text:
        opening = (opening + piece)[-_LOOK_AHEAD:]
        if len(start := opening.lstrip()) >= _OPENING or "\n" in start:
            break
    return opening


def _read_lines(lines: Iterator[str], source: Source) -> Iterator[Fix]:
    """Read no further than the first NMEA sentence, or the first row of data under a header."""
    seen: list[str] = []
    search, size = HeaderSearch(source), 0
    for line in lines:
        seen.append(line)
        # Under a header, a sentence in mid-line is only a cell.
        if (_SENTENCE.match if search.header else _SENTENCE.search)(line):
            source.format = "NMEA"
            return read_nmea(chain(seen, lines), source)
        size += len(line)
        if search.ends_at(line) or size > _LOOK_AHEAD or len(seen) == _LINES_AHEAD:
            break
    source.format = "CSV"
    return read_csv(search.result(seen), chain(seen, lines), source)


def _usable(fixes: Iterable[Fix], source: Source) -> Iterator[Fix]:
    # Some files count longitude from 0 to 360.
    most_east, most_north = (360, 90) if source.in_degrees else (_FARTHEST, _FARTHEST)
    for time, east, north, true_east, true_north in fixes:
        if not (abs(east) <= most_east and abs(north) <= most_north):
            source.skip(Skip.NO_POSITION if isnan(east) or isnan(north) else Skip.OUT_OF_RANGE)
        elif not abs(time) <= _LATEST_TIME:
            source.skip(Skip.NO_TIME)
        else:
            if not (abs(true_east) <= most_east and abs(true_north) <= most_north):
                true_east = true_north = nan
            if source.in_degrees and east > 180:
                east -= 360
            yield time, east, north, true_east, true_north
