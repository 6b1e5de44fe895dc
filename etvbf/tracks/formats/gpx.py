"""GPX 1.0 and 1.1: the timed points of the tracks."""

from math import nan

from etvbf.tracks.accuracy import FixType, from_hdop, from_radius
from etvbf.tracks.dates import unix_time
from etvbf.tracks.formats.xml import XmlFormat
from etvbf.tracks.numbers import read_degrees, read_number
from etvbf.tracks.reading import Skip

_FIX_TYPES = {"none": FixType.NONE, "dgps": FixType.DIFFERENTIAL}
_RADII = ("accuracy", "hacc", "accuracy_horizontal")  # as apps name it in a point's extensions


class Gpx(XmlFormat):
    name = "GPX"
    containers = frozenset({"trk", "trkpt", "wpt", "rtept"})
    texts = frozenset({"time", "name", "fix", "hdop", *_RADII})

    _time = _longitude = _latitude = _hdop = _radius = nan
    _fix_type: FixType | None = None

    def open(self, element: str, attributes: dict[str, str]) -> None:
        if element == "trkpt":
            self._time = self._hdop = self._radius = nan
            self._fix_type = None
            self._longitude = read_degrees(attributes.get("lon", ""))
            self._latitude = read_degrees(attributes.get("lat", ""))
        elif element == "trk":
            self.journey.begin()
        else:
            self.reading.skip(Skip.WAYPOINT)

    def text(self, element: str, text: str) -> None:
        parent = self.path[-1]
        if element == "time" and parent == "trkpt":
            self._time = unix_time(text, "ymd")
        elif element == "name" and parent == "trk" and self.journey.current:
            self.journey.current.name = text
        elif element == "fix" and parent == "trkpt":
            self._fix_type = _FIX_TYPES.get(text.lower())
        elif element == "hdop":
            self._hdop = read_number(text)
        elif element in _RADII:
            radius = read_number(text)
            self._radius = from_radius(radius, 0.95) if self.root.get("creator") == "etvbf" else radius  # as we export

    def close(self, element: str) -> None:
        if element != "trkpt" or not self.journey.admits(self._time):
            return
        accuracy = self._radius
        if self._fix_type or self._hdop > 0:
            if self._fix_type is FixType.NONE:
                self.reading.skip(Skip.NO_FIX)
                return
            accuracy = accuracy if accuracy > 0 else from_hdop(self._hdop, self._fix_type or FixType.PLAIN)
        self.ready.append([(self._time, self._longitude, self._latitude, nan, nan, accuracy)])
