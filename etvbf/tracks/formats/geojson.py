"""GeoJSON: the lines that have a time for each point, or else the points, whose properties are read as a table."""

from collections.abc import Iterable, Iterator
from itertools import chain
from math import nan
from typing import Any

from etvbf.tracks.formats.json import Record, elements, member, read_time
from etvbf.tracks.journey import Journey
from etvbf.tracks.numbers import read_number
from etvbf.tracks.reading import Fix, Reading, Skip
from etvbf.tracks.settings import TrackSettings
from etvbf.tracks.tables.columns import Column
from etvbf.tracks.tables.fixes import table_fixes
from etvbf.tracks.tables.positions import find_positions
from etvbf.tracks.tables.table import SAMPLE_ROWS, Table
from etvbf.tracks.tables.vehicles import naming_a_vehicle

# The standard has no place for times, so each program has chosen its own.
_TIME_LISTS = (("coordTimes",), ("coordinateProperties", "times"), ("times",), ("timestamps",), ("time",))
_MOST_PROPERTIES = 200


def is_feature(record: Record) -> bool:
    return "geometry" in record


def read_geojson(features: Iterator[Record], reading: Reading) -> Iterator[Fix]:
    opening: list[Record] = []
    for feature in features:
        if _is_point(feature):
            opening.append(feature)
        elif _times(feature):
            return _read_lines(chain(opening, [feature], features), reading)
        else:
            reading.skip(Skip.WAYPOINT)
        if len(opening) == SAMPLE_ROWS:
            break
    return _read_points(opening, features, reading) if opening else _read_lines([], reading)


def _read_points(opening: list[Record], rest: Iterable[Record], reading: Reading) -> Iterator[Fix]:
    keys = list({key: None for feature in opening for key in _properties(feature)})[:_MOST_PROPERTIES]

    def rows() -> Iterator[list[str]]:
        for feature in chain(opening, rest):
            if _is_point(feature):
                values = (*_place(member(feature, "geometry", "coordinates")), *map(_properties(feature).get, keys))
                yield ["" if value is None else str(value) for value in values]
            else:
                reading.skip(Skip.WAYPOINT)

    table = Table(["longitude", "latitude", *keys], rows(), reading)
    return table_fixes(table, find_positions(table.columns[:2], TrackSettings()))


def _read_lines(features: Iterable[Record], reading: Reading) -> Iterator[Fix]:
    reading.epoch = 0.0
    journey = Journey(reading)
    for feature in features:
        if _is_point(feature) or not (times := _times(feature)):
            reading.skip(Skip.WAYPOINT)
            continue
        properties, places = _properties(feature), _places(feature)
        if len(times) != len(places):
            raise reading.error("a line has not as many times as places; export it again")
        key = reading.settings.vehicle_column
        if key not in properties:
            columns = [Column(0, name) for name in list(properties)[:_MOST_PROPERTIES]]
            key = next((column.name for column in naming_a_vehicle(columns)), "")
        journey.begin(str(properties.get("name") or ""), str(properties.get(key, "")))
        for time, place in zip(map(read_time, times), places, strict=True):
            if journey.admits(time):
                yield time, *_place(place), nan, nan, nan
    journey.check()


def _is_point(feature: Record) -> bool:
    return member(feature, "geometry", "type") in ("Point", None)


def _properties(feature: Record) -> Record:
    return properties if isinstance(properties := feature.get("properties"), dict) else {}


def _places(feature: Record) -> list[Any]:
    places = elements(member(feature, "geometry", "coordinates"))
    return _joined(places) if member(feature, "geometry", "type") == "MultiLineString" else places


def _times(feature: Record) -> list[Any]:
    for keys in _TIME_LISTS:
        if times := elements(member(feature, "properties", *keys)):
            return _joined(times) if isinstance(times[0], list) else times
    return [place[3] for place in _places(feature) if len(elements(place)) == 4 and read_time(place[3]) > 0]


def _joined(lists: list[Any]) -> list[Any]:
    return list(chain.from_iterable(map(elements, lists)))


def _place(coordinates: object) -> tuple[float, float]:
    east, north, *_ = *elements(coordinates), None, None
    return read_number(east), read_number(north)
