"""KML: the tracks that have a time for each point, or else the placemarks that are timed points."""

import sys
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, repeat
from math import isnan, nan

from etvbf.tracks.dates import unix_time
from etvbf.tracks.formats.xml import XmlFormat
from etvbf.tracks.numbers import read_number
from etvbf.tracks.reading import MOST_FIXES, Fix, Reading, Skip


@dataclass
class _Lists:
    """A track lists all its times, and then all its places."""

    times: "array[float]" = field(default_factory=lambda: array("d"))
    east: "array[float]" = field(default_factory=lambda: array("d"))
    north: "array[float]" = field(default_factory=lambda: array("d"))
    accuracies: "array[float]" = field(default_factory=lambda: array("d"))

    def add_place(self, text: str) -> None:
        longitude, latitude, *_ = *text.replace(",", " ").split(), "", ""
        self.east.append(read_number(longitude))
        self.north.append(read_number(latitude))

    def fixes(self) -> Iterator[Fix]:
        unknown = repeat(nan)
        return zip(self.times, self.east, self.north, unknown, unknown, chain(self.accuracies, unknown), strict=False)


class Kml(XmlFormat):
    name = "KML"
    containers = frozenset({"folder", "placemark", "track", "linestring", "simplearraydata"})
    texts = frozenset({"name", "when", "begin", "coord", "coordinates", "value"})

    def __init__(self, path: list[str], root: dict[str, str], reading: Reading) -> None:
        super().__init__(path, root, reading)
        self._track, self._points = _Lists(), _Lists()
        self._labels: list[tuple[int, str]] = []  # each point's folder and name
        self._folders = self._tracks = 0
        self._name, self._time, self._place = "", nan, ""
        self._is_first_track = self._is_accuracy = False

    def open(self, element: str, attributes: dict[str, str]) -> None:
        self._is_accuracy = attributes.get("name", "").lower() == "accuracy"
        if element == "placemark":
            self._name, self._time, self._place, self._is_first_track = "", nan, "", True
        elif element == "folder":
            self._folders += 1
        elif element == "linestring":
            self.reading.skip(Skip.WAYPOINT)

    def text(self, element: str, text: str) -> None:
        parent, track = self.path[-1], self._track
        if element == "when" and parent == "track":
            track.times.append(unix_time(text, "ymd"))
        elif element == "coord":
            track.add_place(text)
        elif element == "value" and parent == "simplearraydata" and self._is_accuracy:
            track.accuracies.append(read_number(text))
        elif element in ("when", "begin") and self.path[-2:-1] == ["placemark"]:
            self._time = unix_time(text, "ymd")
        elif element == "coordinates" and parent == "point":
            self._place = text
        elif element == "name" and parent == "placemark":
            self._name = text
        if max(len(track.times), len(track.east), len(track.accuracies), len(self._labels)) > MOST_FIXES:
            raise self.reading.too_many_fixes()

    def close(self, element: str) -> None:
        if element == "track":
            if len(self._track.times) != len(self._track.east):
                raise self.reading.error("a track has not as many times as places; export it again")
            self.ready.append(self._track_fixes(self._track, self._name, self._is_first_track))
            self._track, self._is_first_track = _Lists(), False
            self._tracks += 1
        elif element == "placemark" and self._place and isnan(self._time):
            self.reading.skip(Skip.WAYPOINT)
        elif element == "placemark" and self._place:
            self._points.times.append(self._time)
            self._points.add_place(self._place)
            self._labels.append((self._folders, sys.intern(self._name)))

    def last_fixes(self) -> Iterator[Fix]:
        if self._track.east:  # the file was cut short
            yield from self._track_fixes(self._track, self._name, self._is_first_track)
        if self._tracks or self._track.east:  # beside a track, points mark its ends or repeat it
            self.reading.skip(Skip.WAYPOINT, len(self._labels))
            return
        # Names that come again are those of vehicles.
        are_vehicles = 1 < len({name for _, name in self._labels}) <= len(self._labels) / 2
        for (folder, name), fix in zip(self._labels, self._points.fixes(), strict=True):
            self.journey.resume(name if are_vehicles else f"folder {folder}")
            if self.journey.admits(fix[0]):
                yield fix

    def _track_fixes(self, track: _Lists, name: str, is_first: bool) -> Iterator[Fix]:
        """The tracks of one placemark are the segments of one recording."""
        if is_first:
            self.journey.begin(name)
        yield from (fix for fix in track.fixes() if self.journey.admits(fix[0]))
