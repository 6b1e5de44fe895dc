"""Garmin's TCX: the track points of the activities. A course is a plan, and its times are invented."""

from math import nan

from etvbf.tracks.dates import unix_time
from etvbf.tracks.formats.xml import XmlFormat
from etvbf.tracks.numbers import read_degrees
from etvbf.tracks.reading import Skip


class Tcx(XmlFormat):
    name = "TCX"
    containers = frozenset({"activity", "trackpoint"})
    texts = frozenset({"id", "time", "longitudedegrees", "latitudedegrees"})

    _time = _longitude = _latitude = nan

    def open(self, element: str, attributes: dict[str, str]) -> None:
        self._time = self._longitude = self._latitude = nan
        if element == "activity":
            self.journey.begin()

    def text(self, element: str, text: str) -> None:
        if element == "time" and self.path[-1] == "trackpoint":
            self._time = unix_time(text, "ymd")
        elif element == "longitudedegrees":
            self._longitude = read_degrees(text)
        elif element == "latitudedegrees":
            self._latitude = read_degrees(text)
        elif element == "id" and self.path[-1] == "activity" and self.journey.current:
            self.journey.current.name = text

    def close(self, element: str) -> None:
        if element != "trackpoint":
            return
        if "course" in self.path:
            self.reading.skip(Skip.WAYPOINT)
        elif self.journey.admits(self._time):
            self.ready.append([(self._time, self._longitude, self._latitude, nan, nan, nan)])
