"""Find a table's header and separator, under any number of title lines."""

import re
from contextlib import suppress
from math import isfinite

from etvbf.tracks.numbers import read_degrees
from etvbf.tracks.reading import Reading, listing
from etvbf.tracks.tables.clocks import may_hold_time
from etvbf.tracks.tables.columns import Column
from etvbf.tracks.tables.positions import Positions, find_positions
from etvbf.tracks.tables.table import SEPARATORS, Header, split_line

_SPACE_BEFORE_UNIT = re.compile(r"\s+(?=[(\[])")
_CONTROL = re.compile("[\0-\x1f]")
_MOST_COLUMNS = 2000


class HeaderSearch:
    """Takes lines one by one. The header is the last line to name a position before a row that has one."""

    def __init__(self, reading: Reading) -> None:
        self.header: Header | None = None
        self._positions: Positions | None = None
        self._is_timed = False
        self._reading = reading
        self._lines_seen = 0

    def ends_at(self, line: str) -> bool:
        self._lines_seen += 1
        # With no time column it may be a summary above the real table, so look further if that is free.
        if self._is_data(line) and (self._is_timed or self._reading.live):
            return True
        for separator in SEPARATORS:
            cells = header_cells(line, separator)
            columns = [Column(index, cell) for index, cell in enumerate(cells)]
            if positions := find_positions(columns, self._reading.settings):
                return self._adopt(cells, separator, positions, columns)
        return False

    def result(self, lines: list[str]) -> Header:
        if self.header:
            return self.header
        if not any(line.strip() for line in lines):
            raise self._reading.error("it is empty; give a recorded track")
        cells = _likeliest_header(lines[:50])
        if len(cells) < 2 or _CONTROL.search("".join(cells)):
            raise self._reading.unknown_format("not a track in any known format")
        raise self._reading.error(
            f"no position columns among {listing(cells)}; name or number them with --set "
            "track.latitude_column=NAME and track.longitude_column=NAME, or in metres with "
            "track.x_column and track.y_column"
        )

    def _adopt(self, cells: list[str], separator: str, positions: Positions, columns: list[Column]) -> bool:
        if _has_position(cells, positions):  # the user gave columns by number
            if self.header is None or self.header.separator != separator:
                numbers = [str(column.index + 1) for column in columns]
                self.header = Header(numbers, separator, self._lines_seen - 1)
            return True
        is_timed = bool(self._reading.settings.time_column) or any(map(may_hold_time, columns))
        if is_timed or not self._is_timed:
            self.header = Header(cells, separator, self._lines_seen)
            self._positions, self._is_timed = positions, is_timed
        return False

    def _is_data(self, line: str) -> bool:
        """A header written as a comment often has another separator than its rows."""
        if not (self.header and self._positions):
            return False
        for separator in (self.header.separator, *SEPARATORS):
            cells = split_line(line, separator)
            is_lenient = separator == self.header.separator != " "
            fits = is_lenient or len(cells) == len(self.header.names)
            if fits and _has_position(cells, self._positions):
                tag = cells[0] if cells[0] == self.header.names[0] and cells[0].isalpha() else ""
                self.header = self.header._replace(separator=separator, tag=tag)
                return True
        return False


def header_cells(line: str, separator: str) -> list[str]:
    line = re.sub(r"^\s*(#+|%|//) *(?![,;\t|])", "", line)
    if separator == " ":
        line = _SPACE_BEFORE_UNIT.sub("", line)
    cells = [" ".join(cell.split()) for cell in split_line(line, separator)[:_MOST_COLUMNS]]
    return cells if len(cells) > 1 else []


def _has_position(cells: list[str], positions: Positions) -> bool:
    with suppress(IndexError):
        values = [read_degrees(cells[axis[0].index]) for axis in (positions.east, positions.north)]
        return all(map(isfinite, values))
    return False


def _likeliest_header(lines: list[str]) -> list[str]:
    """The first line with the most cells, by the first separator that splits most lines."""
    for separator in SEPARATORS:
        rows = [cells for line in lines if (cells := header_cells(line, separator))]
        if 2 * len(rows) >= sum(bool(line.strip()) for line in lines) and rows:
            widths = [len(row) for row in rows]
            usual = max(widths, key=widths.count)
            return next(row for row in rows if len(row) == usual)
    return []
