"""Which of a table's columns state the accuracy of each fix, and in which convention."""

from collections.abc import Callable
from math import isnan, nan
from string import ascii_lowercase

from etvbf.tracks.accuracy import AXIS_95, FixType, from_deviations, from_hdop, from_radius
from etvbf.tracks.settings import is_off
from etvbf.tracks.tables.columns import Column, Row, require_column, vocabulary
from etvbf.tracks.tables.positions import LENGTHS
from etvbf.tracks.tables.table import Table

_SHARES = {"68": 0.68, "95": 0.95, "cep95": 0.95, "r95": 0.95, "90": 0.9, "50": 0.5, "cep50": 0.5, "cep": 0.5}
_RADIUS = vocabulary(
    "accuracy horizontalaccuracy haccuracy hacc precision uncertainty eph epe ehpe hpe cep cep50 cep95 r95 "
    "genauigkeit precisione precisão nauwkeurigheid точность 精度 정확도"
)
_HORIZONTAL = vocabulary("horizontal horizontale horiz horz hor h 2d estimated est")
_QUALIFIERS = vocabulary("gps gnss position pos location loc fix coords radius in field").union(LENGTHS)
_DEVIATION = vocabulary("std sd stddev stdev sigma")
_AXES = (
    (vocabulary("x e east easting lon lng longitude"), vocabulary("sde sdx epx")),
    (vocabulary("y n north northing lat latitude"), vocabulary("sdn sdy epy")),
)


def accuracy_reader(table: Table) -> Callable[[Row, FixType], float] | None:
    """A radius comes before two deviations, and those before HDOP and the type of fix."""
    if is_off(wanted := table.reading.settings.accuracy_column):
        return None
    if wanted:
        columns = radii = [require_column(table.columns, wanted, "accuracy_column", table.reading)]
    else:
        columns = table.columns
        radii = [column for column in columns if _is_radius(column) and _has_known_unit(column, table)]
    hdops = [_metres(column, table) for column in columns if _is_hdop(column)]
    stated = [_radius(column, table) for column in radii if not _is_hdop(column)] + _deviations(columns, table)

    def read(row: Row, fix_type: FixType) -> float:
        for read_stated in stated:
            if (accuracy := read_stated(row)) > 0:
                return accuracy
        return from_hdop(hdops[0](row) if hdops else nan, fix_type)

    return read if stated or hdops else None


def _is_hdop(column: Column) -> bool:
    return "hdop" in column.words or column.words in ({"h", "dop"}, {"horizontal", "dilution", "of", "precision"})


def _is_radius(column: Column) -> bool:
    """Alone, `acc` may be an acceleration, and `error` the distance from a reference."""
    words = column.words
    is_named = words & _RADIUS or ("acc" in words and len(words) > 1) or ("error" in words and words & _HORIZONTAL)
    is_share = "%" in column.name and words.isdisjoint(_SHARES)
    return (
        bool(is_named) and not is_share and words <= _RADIUS.union(_HORIZONTAL, _QUALIFIERS, _SHARES, ["acc", "error"])
    )


def _has_known_unit(column: Column, table: Table) -> bool:
    """u-blox and MAVLink give `hAcc` in whole millimetres, and apps give it in metres."""
    if column.words in ({"hacc"}, {"h", "acc"}) and column.sample and all(map(str.isdigit, column.sample)):
        table.reading.note(
            f"Column {column.name} may be in metres or in millimetres, and was not used. "
            f"Put (mm) after its name, or for metres set track.accuracy_column={column.name}."
        )
        return False
    return True


def _radius(column: Column, table: Table) -> Callable[[Row], float]:
    return _metres(column, table, from_radius(1.0, column.unit(_SHARES) or 0.68))


def _deviations(columns: list[Column], table: Table) -> list[Callable[[Row], float]]:
    readers = [
        [
            _metres(column, table, 1 / AXIS_95 if column.words & {"epx", "epy"} else 1.0)
            for column in columns
            if column.words & short or (column.words & axis and column.words & _DEVIATION)
            if column.words <= axis | short | _DEVIATION | _QUALIFIERS
        ]
        for axis, short in _AXES
    ]
    east, north = readers
    return [lambda row: from_deviations(east[0](row), north[0](row))] if east and north else []


def _metres(column: Column, table: Table, factor: float = 1.0) -> Callable[[Row], float]:
    """A cell may carry its unit, as in ±5 m."""
    index, number = column.index, table.number_reader(column)
    size = factor * (column.unit(LENGTHS) or 1.0)

    def read(row: Row) -> float:
        if not isnan(value := number(cell := row[index])):
            return value * size
        digits = cell.strip("± ").rstrip(ascii_lowercase)
        return number(digits) * factor * LENGTHS.get(cell.strip("± ")[len(digits) :] or "m", nan)

    return read
