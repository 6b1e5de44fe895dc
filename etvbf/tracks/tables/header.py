"""Finds a table's header line and its separator, below any number of title lines."""

import re
from contextlib import suppress
from dataclasses import replace
from math import isfinite

from etvbf.tracks.context import ReadContext, SkipReason, format_names
from etvbf.tracks.numbers import parse_degrees
from etvbf.tracks.tables.clocks import may_hold_time
from etvbf.tracks.tables.columns import Column
from etvbf.tracks.tables.positions import PositionColumns, find_positions, split_pair
from etvbf.tracks.tables.table import SEPARATORS, TableHeader, read_rows, split_line

_SPACE_BEFORE_UNIT = re.compile(r"\s+(?=[(\[])")
_COMMENT_MARK = re.compile(r"^\s*(#+|%|//) *(?![,;\t|])")
_CONTROL = re.compile("[\0-\x1f]")
_VALUE = re.compile(r"\d\.\d{3}|=-?\d")
_DEGREES = re.compile(r"\.\d{4}")  # Fewer decimals suggest metres.
_MAX_COLUMNS = 2000


class HeaderSearch:
    """Looks for the header, one line at a time.

    The header is the last line that names position columns before a row that has numbers in those columns.
    """

    def __init__(self, context: ReadContext) -> None:
        self.header: TableHeader | None = None
        self._positions: PositionColumns | None = None
        self._has_time_column = self._has_data = False
        self._context = context
        self._lines_seen = 0

    def add_line(self, line: str) -> bool:
        """Examine the next line. Return True if it is the first row of data, which ends the search."""
        self._lines_seen += 1
        # A table with no time column may be a summary above the real one. Keep looking, unless that would block.
        if self._match_data_row(line):
            self._has_data = True
            if self._has_time_column or self._context.is_live:
                return True
        for separator in SEPARATORS:
            cells = header_cells(line, separator)
            columns = [Column(index, cell) for index, cell in enumerate(cells)]
            if positions := find_positions(columns, self._context.settings):
                return self._consider_header(line, separator, positions, columns)
        return False

    def result(self, lines: list[str]) -> TableHeader:
        """Return the header, or raise an error that explains why `lines`, the lines examined, have none."""
        if not any(map(str.strip, lines)) and SkipReason.LONG_LINE not in self._context.skipped:
            raise self._context.error("it is empty; give a recorded track")
        # Prose may name a latitude and a longitude too, so a header with no data needs rows of the same width.
        if self.header and (self._has_data or _guess_header(lines[self.header.lines_before_data - 1 :][:50])):
            return self.header
        guess = _guess_header(lines[:50])
        if not guess or _CONTROL.search("".join(guess.names)):
            raise self._context.unknown_format_error("it has no table with positions")
        for line in lines[guess.lines_before_data : 50]:
            for index, (name, cell) in enumerate(zip(guess.names, split_line(line, guess.separator), strict=False)):
                if _DEGREES.search(cell) and split_pair(name, cell) and not self._context.settings.latitude_column:
                    return guess._replace(pair_index=index)
        raise self._context.error(
            f"the format is not known, or it is a table with no position columns among {format_names(guess.names)}; "
            "name or number them with --set track.latitude_column=NAME and track.longitude_column=NAME, "
            "or in metres with track.x_column and track.y_column"
        )

    def _consider_header(self, line: str, separator: str, positions: PositionColumns, columns: list[Column]) -> bool:
        """Consider a line in which the position columns were found. Return True if it is already a row of data."""
        cells = [column.name for column in columns]
        if _has_position(cells, positions) and not _COMMENT_MARK.match(line):  # The user gave the columns by number.
            if not self._fits_header(line, separator):
                numbers = [str(column.index + 1) for column in columns]
                self.header = TableHeader(numbers, separator, self._lines_seen - 1)
            self._has_data = True
            return True
        # A header has no values beside its names, as `lat: 48.123` has, or a log's `FMT, 130, 45, GPS, Lat, Lng`.
        if len(_VALUE.findall(" ".join(cells))) > 1 or sum(map(str.isdecimal, cells[: positions.east[0].index])) > 1:
            return False
        has_time_column = bool(self._context.settings.time_column) or any(map(may_hold_time, columns))
        if has_time_column or not self._has_time_column:
            self.header = TableHeader(cells, separator, self._lines_seen)
            self._positions = positions
            self._has_time_column = has_time_column
        return False

    def _match_data_row(self, line: str) -> bool:
        """Return True if the line has a position in the header's columns, and update the header to match the line.

        Every separator is tried, since a header that is written as a comment often uses a different one from its rows.
        """
        if not (self.header and self._positions):
            return False
        for separator in (self.header.separator, *SEPARATORS):
            cells = split_line(line, separator)
            fits = len(cells) == len(self.header.names) or (separator != " " and self._fits_header(line, separator))
            if fits and _has_position(cells, self._positions):
                tag = cells[0] if cells[0] == self.header.names[0] and cells[0].isalpha() else ""
                self.header = self.header._replace(separator=separator, tag=tag)
                return True
        return False

    def _fits_header(self, line: str, separator: str) -> bool:
        """Return True if the line would be read as a row under the header, and not skipped."""
        if not self.header or self.header.separator != separator:
            return False
        context = replace(self._context, skipped={}, notes=[])
        return any(read_rows(iter([line]), self.header._replace(lines_before_data=0), context))


def header_cells(line: str, separator: str) -> list[str]:
    """Split a possible header into names, without any comment mark. Return [] if it has fewer than two."""
    line = _COMMENT_MARK.sub("", line)
    if separator == " ":
        line = _SPACE_BEFORE_UNIT.sub("", line)
    cells = [" ".join(cell.split()) for cell in split_line(line, separator)[:_MAX_COLUMNS]]
    return cells if len(cells) > 1 else []


def _has_position(cells: list[str], positions: PositionColumns) -> bool:
    with suppress(IndexError):
        values = [parse_degrees(cells[axis[0].index]) for axis in (positions.east, positions.north)]
        return all(map(isfinite, values))
    return False


def _guess_header(lines: list[str]) -> TableHeader | None:
    """Take for the header the first line with the number of cells that most lines have."""
    for separator in SEPARATORS:
        widths = [len(header_cells(line, separator)) for line in lines]
        usual = max(filter(None, widths), key=widths.count, default=0)
        if usual and 2 * widths.count(usual) >= sum(bool(line.strip()) for line in lines):
            first = widths.index(usual)
            return TableHeader(header_cells(lines[first], separator), separator, first + 1)
    return None
