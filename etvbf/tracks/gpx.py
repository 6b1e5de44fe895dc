"""GPX 1.0 and 1.1: the timed points of the tracks.

Expat streams the file. A document tree would take gigabytes for a million points, and give none of them
when one is bad or the logger lost power before the closing tags.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import isnan, nan
from xml.parsers import expat

from etvbf.tracks.dates import unix_time
from etvbf.tracks.numbers import read_degrees
from etvbf.tracks.source import Fix, Skip, Source, listing

_DEEPEST = 64
_LONGEST_TAG = 2**22  # bytes; Expat scans an unfinished tag again with each piece
_LONGEST_TEXT = 256


@dataclass
class _Track:
    number: int
    name: str = ""
    start: float = nan
    end: float = nan

    def __str__(self) -> str:
        return f"{self.number} ({self.name})" if self.name else str(self.number)


def read_gpx(text: Iterable[str], source: Source) -> Iterator[Fix]:
    source.epoch = 0.0
    reader = _Reader(source)
    for piece in text:
        yield from reader.feed(piece)
    yield from reader.close()
    _check_tracks(reader.tracks, source)


class _Reader:
    def __init__(self, source: Source) -> None:
        self.tracks: list[_Track] = []
        self._source = source
        self._path: list[str] = []
        self._fixes: list[Fix] = []
        self._text = ""
        self._time = self._longitude = self._latitude = nan
        self._bytes_fed = 0
        self._parser = expat.ParserCreate("utf-8")  # already decoded, whatever the file declares
        self._parser.StartElementHandler = self._open
        self._parser.EndElementHandler = self._close
        self._parser.EntityDeclHandler = self._parser.AttlistDeclHandler = self._refuse_declaration

    def feed(self, piece: str) -> list[Fix]:
        data = piece.rstrip("\0\x1a").encode()
        self._bytes_fed += len(data)
        try:
            self._parser.Parse(data)
        except expat.ExpatError as error:
            raise self._source.error(f"broken XML ({error}); mend that line or export it again") from None
        if self._bytes_fed - self._parser.CurrentByteIndex > _LONGEST_TAG:
            raise self._source.error(f"an XML tag is over {_LONGEST_TAG >> 20} MiB long; export it again")
        fixes, self._fixes = self._fixes, []
        return fixes

    def close(self) -> list[Fix]:
        try:
            self._parser.Parse(b"", True)
        except expat.ExpatError:
            self._source.skip(Skip.CUT_FILE)
        return self._fixes

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2].lower()
        if not self._path and name != "gpx":
            raise self._source.error(f"this XML is <{listing([tag])}>, not GPX; export it as GPX or CSV")
        if len(self._path) > _DEEPEST:
            raise self._source.error(f"XML nested more than {_DEEPEST} deep; export it again")
        self._path.append(name)
        if name == "trkpt":
            self._time = nan
            self._longitude = read_degrees(attributes.get("lon", ""))
            self._latitude = read_degrees(attributes.get("lat", ""))
        elif name in ("time", "name"):
            self._text = ""
            self._parser.CharacterDataHandler = self._add_text
        elif name == "trk":
            self.tracks.append(_Track(len(self.tracks) + 1))
        elif name in ("wpt", "rtept"):
            self._source.skip(Skip.WAYPOINT)

    def _add_text(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:_LONGEST_TEXT]

    def _close(self, _: str) -> None:
        name = self._path.pop()
        self._parser.CharacterDataHandler = None
        if name == "time" and self._path[-1] == "trkpt":
            self._time = unix_time(self._text.strip(), "ymd")
        elif name == "name" and self._path[-1] == "trk":
            self.tracks[-1].name = self._text.strip()
        elif name == "trkpt":
            self._add_point()

    def _add_point(self) -> None:
        if not self.tracks:
            self.tracks.append(_Track(1))
        track, wanted = self.tracks[-1], self._source.settings.vehicle
        if wanted is not None and wanted not in (track.name, str(track.number)):
            self._source.skip(Skip.OTHER_VEHICLE)
            return
        self._fixes.append((self._time, self._longitude, self._latitude, nan, nan))
        if not isnan(self._time):
            track.start = self._time if isnan(track.start) else track.start
            track.end = self._time

    def _refuse_declaration(self, *_: object) -> None:
        raise self._source.error("it declares XML entities or attributes; remove its DOCTYPE")


def _check_tracks(tracks: list[_Track], source: Source) -> None:
    """Tracks that follow one another are one journey. Tracks that run at the same time are not."""
    spans = sorted(sorted((track.start, track.end)) for track in tracks if not isnan(track.start))
    choice = f"{listing(map(str, tracks))}; choose one with --set track.vehicle=NUMBER"
    if any(later[0] < earlier[1] for earlier, later in pairwise(spans)):
        raise source.error(f"its tracks overlap in time: {choice}")
    if not spans and Skip.OTHER_VEHICLE in source.skipped:
        raise source.error(f"no timed track {source.settings.vehicle} among {choice}")
    if not spans and Skip.NO_TIME in source.skipped:
        raise source.error("no point has a time, as in a planned route; export a recorded track instead")
    if not spans and Skip.WAYPOINT in source.skipped:
        raise source.error("only waypoints or a planned route, with no timed track; export a recorded track")
