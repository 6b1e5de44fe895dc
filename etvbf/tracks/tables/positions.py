"""Which columns hold the position, and how to read them in degrees or metres."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

from etvbf.tracks.numbers import read_degrees
from etvbf.tracks.settings import TrackSettings
from etvbf.tracks.tables.columns import Column, Row, find_column, names, vocabulary
from etvbf.tracks.tables.table import Table

_DEGREES = dict.fromkeys(vocabulary("deg degree degrees dd grad"), 1.0)
_ANGLES = {
    **dict.fromkeys(("e7", "1e7", "dege7"), 1e-7),
    **dict.fromkeys(("e6", "1e6", "microdegrees"), 1e-6),
    **dict.fromkeys(("rad", "radians"), 180 / math.pi),
    "semicircles": 180 / 2**31,
    **_DEGREES,
}
LENGTHS = {
    **dict.fromkeys(("km", "kilometres", "kilometers"), 1000.0),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    **dict.fromkeys(("mi", "miles"), 1609.344),
    "cm": 0.01,
    "mm": 0.001,
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
}
_QUALIFIERS = vocabulary(
    "gps gnss position pos location loc coordinate coord point local utm enu wgs84 wgs 84 decimal in field "
    "measured meas raw"
).union(_ANGLES, LENGTHS)
_TRUTH = vocabulary("true truth ground groundtruth gt ref reference")
_NOT_A_POSITION = vocabulary(
    "error err accuracy acc accel acceleration std sd sigma stddev var variance speed vel velocity rate "
    "delta diff offset dir direction hemisphere g"
)


@dataclass(frozen=True)
class _Axis:
    key: str  # of the setting that names its column
    words: frozenset[str]
    is_distinctive: bool  # `drone_lat` is a latitude, but `gyro_x` is no position

    def candidates(self, columns: Sequence[Column], of_truth: bool) -> list[Column]:
        """The columns whose names fit best."""
        ranked = [
            (rank, column)
            for column in columns
            if bool(column.words & _TRUTH) == of_truth and (rank := self._rank(column.words))
        ]
        best = min((rank for rank, _ in ranked), default=None)
        return [column for rank, column in ranked if rank == best]

    def _rank(self, words: frozenset[str]) -> tuple[int, int] | None:
        if not words & self.words or words & _NOT_A_POSITION:
            return None
        others = words - self.words - _TRUTH
        foreign = others - _QUALIFIERS
        if foreign and not self.is_distinctive:
            return None
        return len(foreign), len(others.difference(_ANGLES, LENGTHS))


_LONGITUDE = _Axis(
    "longitude_column",
    vocabulary(
        "longitude longitudes lon lons lng long longitud longitudine länge laenge längengrad laengengrad lengtegraad "
        "долгота 经度 経度 經度 경도"
    ),
    is_distinctive=True,
)
_LATITUDE = _Axis(
    "latitude_column",
    vocabulary(
        "latitude latitudes lat lats lattitude latitud latitudine breite breitengrad breedtegraad широта 纬度 緯度 위도"
    ),
    is_distinctive=True,
)
_X = _Axis("x_column", vocabulary("x east easting px rechtswert"), is_distinctive=False)
_Y = _Axis("y_column", vocabulary("y north northing py hochwert"), is_distinctive=False)


@dataclass(frozen=True)
class Positions:
    """For east and for north, the columns that fit equally well."""

    axes: tuple[_Axis, _Axis]
    east: list[Column]
    north: list[Column]

    @property
    def in_degrees(self) -> bool:
        return self.axes[0] is _LONGITUDE or bool(self.east[0].unit(_DEGREES))


def find_positions(columns: Sequence[Column], settings: TrackSettings) -> Positions | None:
    pairs = [(_LONGITUDE, _LATITUDE), (_X, _Y)]
    named = [pair for pair in pairs if any(getattr(settings, axis.key) for axis in pair)]
    if _X.candidates(columns, of_truth=True):
        pairs.reverse()  # the position that the truth can be compared with
    for axes in named or pairs:
        east, north = (_columns_of(axis, columns, settings) for axis in axes)
        if east and north and east[0] is not north[0]:
            return Positions(axes, east, north)
    return None


def _columns_of(axis: _Axis, columns: Sequence[Column], settings: TrackSettings) -> list[Column]:
    if wanted := getattr(settings, axis.key):
        return [column] if (column := find_column(columns, wanted)) else []
    return axis.candidates(columns, of_truth=False)


def position_readers(positions: Positions, table: Table) -> list[Callable[[Row], float]]:
    """Readers of east and north, and then of true east and north if the table has them."""
    candidates = [positions.east, positions.north]
    truth = [axis.candidates(table.columns, of_truth=True) for axis in positions.axes]
    if all(truth):
        candidates += truth
    columns = [_only(*choice, table) for choice in zip(candidates, positions.axes * 2, strict=False)]
    if positions.in_degrees:
        return [_angle_reader(*pair, table) for pair in zip(columns, ["EW", "NS"] * 2, strict=False)]
    _refuse_degrees_as_metres(columns[0], columns[1], table)
    return [_scaled(column, table.number_reader(column), column.unit(LENGTHS)) for column in columns]


def _only(candidates: list[Column], axis: _Axis, table: Table) -> Column:
    if any(column.sample != candidates[0].sample for column in candidates):
        raise table.reading.error(
            f"several columns could be the position: {names(candidates)}; name one with --set track.{axis.key}=NAME"
        )
    return candidates[0]


def _scaled(column: Column, read: Callable[[str], float], unit: float | None) -> Callable[[Row], float]:
    index, size = column.index, unit or 1.0
    return lambda row: read(row[index]) * size


def _angle_reader(column: Column, hemispheres: str, table: Table) -> Callable[[Row], float]:
    """Loggers that copy NMEA keep the sign in a column of its own."""
    read = _scaled(column, read_degrees, column.unit(_ANGLES))
    letters = {*hemispheres.lower(), hemispheres.lower()}
    for other in table.columns:
        is_related = abs(other.index - column.index) == 1 or other.words & (column.words | letters)
        if is_related and other.sample and {cell.upper() for cell in other.sample} <= set(hemispheres):
            index, negative = other.index, hemispheres.strip("NE")
            return lambda row: -abs(read(row)) if row[index].strip().upper() == negative else read(row)
    return read


def _refuse_degrees_as_metres(east: Column, north: Column, table: Table) -> None:
    """Map tools export longitude and latitude as X and Y. Read as metres, such a track barely moves."""
    is_own_format = [column.name for column in table.columns[:3]] == ["t", "x", "y"]
    if is_own_format or east.unit(LENGTHS) or table.reading.settings.x_column:
        return
    if _look_like_degrees([(row[east.index], row[north.index]) for row in table.sample]):
        raise table.reading.error(
            f"{east.name} and {north.name} look like degrees; if so, name them with --set "
            "track.longitude_column=NAME and track.latitude_column=NAME, and if they are metres, "
            "with track.x_column and track.y_column"
        )


def _look_like_degrees(cells: list[tuple[str, str]]) -> bool:
    """As metres, they would move by millimetres, or be given to microns in a small far-off patch."""
    points = [(read_degrees(east), read_degrees(north)) for east, north in cells]
    points = [point for point in points if math.isfinite(sum(point)) and any(point)]
    hops = [math.dist(*pair) for pair in pairwise(points) if pair[0] != pair[1]]
    if not hops or not all(1 < max(map(abs, point)) <= 180 for point in points):
        return False
    is_fine = any(re.search(r"[.,]\d{5}", east) for east, _ in cells)
    is_far_off = max(math.dist(points[0], point) for point in points) < math.hypot(*points[0]) / 20
    return median(hops) < 0.005 or (is_fine and is_far_off)
