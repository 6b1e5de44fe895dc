"""What a table's columns of validity, status, mode or quality say of each row's fix."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from statistics import mode

from etvbf.tracks.accuracy import NMEA_FIX_TYPES, FixType
from etvbf.tracks.numbers import read_number
from etvbf.tracks.settings import is_off
from etvbf.tracks.tables.columns import Column, Row, require_column, vocabulary
from etvbf.tracks.tables.table import Table

_VALIDITY = vocabulary("valid validity isvalid gültig")
_QUALITY = vocabulary("quality qual fixquality")
_OF_THE_FIX = vocabulary("fix fixtype fixmode fixstatus gpsfix gps gnss")
_STATES = vocabulary("status mode fix fixtype fixmode fixstatus gpsfix") | _VALIDITY | _QUALITY
_QUALIFIERS = vocabulary("is has ok type state indicator flag position pos location solution nmea field") | _OF_THE_FIX

_PLAIN_WORDS = {  # which mean the same under any name
    **dict.fromkeys(("nofix", "fixnone", "nogps", "nosignal", "invalid", "notvalid", "void"), FixType.NONE),
    **dict.fromkeys(("dgps", "dgnss", "sbas", "waas", "differential"), FixType.DIFFERENTIAL),
    **dict.fromkeys(("rtkfloat", "floatrtk"), FixType.RTK_FLOAT),
    **dict.fromkeys(("rtkfixed", "rtkfix", "fixedrtk"), FixType.RTK_FIXED),
}
_DENIALS = ("0", "false", "no", "none", "n", "v", "falsch", "faux", "falso")
_NMEA_LETTERS = set("avdrfpnems")


def fix_type_reader(table: Table, position: Sequence[Column]) -> Callable[[Row], FixType] | None:
    if is_off(wanted := table.reading.settings.status_column):
        return None
    if wanted:
        columns = [require_column(table.columns, wanted, "status_column", table.reading)]
    else:
        columns = [each for each in table.columns if each.words & _STATES and each.words <= _STATES | _QUALIFIERS]
    readers = [(column.index, _cell_reader(column, table, position)) for column in columns]

    def read(row: Row) -> FixType:
        found = FixType.PLAIN
        for index, read_cell in readers:
            if (fix_type := read_cell(row[index])) is FixType.NONE:
                return fix_type
            if found is FixType.PLAIN:
                found = fix_type
        return found

    return read if readers else None


def _cell_reader(column: Column, table: Table, position: Sequence[Column]) -> Callable[[str], FixType]:
    meanings = _PLAIN_WORDS | _codes(column, table, position)

    @lru_cache(maxsize=64)
    def read(cell: str) -> FixType:
        if (fix_type := meanings.get(_code(cell), FixType.PLAIN)) is FixType.NONE:
            table.reading.note(
                f"Rows where {column.name} is {cell.strip()} were taken to have no fix; "
                "track.status_column=none reads them."
            )
        return fix_type

    return read


def _codes(column: Column, table: Table, position: Sequence[Column]) -> dict[str, FixType]:
    """A column called just `status` or `mode` may be about a taxi's fare, so its cells must show their meaning."""
    cells = list(map(_code, column.sample))
    values = set(cells)
    is_about_fix = bool(column.words & (_OF_THE_FIX | _VALIDITY) or table.reading.settings.status_column)
    nmea = {code.lower(): fix_type for code, fix_type in NMEA_FIX_TYPES.items()}
    denials = ["-1"]  # as ROS has it
    if "a" in values and values <= _NMEA_LETTERS:
        return nmea | {"v": FixType.NONE} if values <= set("avdn") or is_about_fix else {}
    if column.words & _QUALITY and is_about_fix and "3" not in values:
        return nmea | dict.fromkeys(_DENIALS, FixType.NONE)
    if is_about_fix or column.words & _QUALITY:
        # ROS calls a plain fix status 0.
        denials += _DENIALS[1:] if "status" in column.words and values <= {"-1", "0"} else _DENIALS
    else:
        denials += [code for code in _DENIALS if code in values and _freezes(code, column, table, position)]
    if values & {"2d", "3d"}:
        denials.append("none")
    counts_dimensions = "mode" in column.words and values <= set("0123") and mode(cells or [""]) == "3"
    if counts_dimensions or (is_about_fix and "3" in values):
        denials += ["0", "1"]  # where 3 is a fix in three dimensions
    return dict.fromkeys(denials, FixType.NONE)


def _freezes(code: str, column: Column, table: Table, position: Sequence[Column]) -> bool:
    """Whether the position moves, but never while the column holds this code: a receiver repeats its last fix."""
    rows = [(_code(row[column.index]) == code, [row[axis.index] for axis in position]) for row in table.sample]
    moves = {(has, here != there) for (had, there), (has, here) in pairwise(rows) if had or not has or here == there}
    return (True, False) in moves and (True, True) not in moves and (False, True) in moves


def _code(cell: str) -> str:
    number = read_number(cell)
    return f"{number:g}" if number.is_integer() else "".join(filter(str.isalnum, cell.casefold()))
