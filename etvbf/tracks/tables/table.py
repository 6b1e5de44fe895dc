"""Lines to rows of cells, with a sample of each column to judge its contents by."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

from etvbf.tracks.grid import FIXES_FOR_EVEN_PERIOD
from etvbf.tracks.numbers import decimal_mark, number_reader
from etvbf.tracks.reading import Reading, Skip
from etvbf.tracks.tables.columns import Column, Row

SEPARATORS = ("\t", ";", ",", "|", " ")  # a comma comes after those that leave it free to be a decimal mark
SAMPLE_ROWS = 1000
_SAMPLE_CELLS = 200_000
_DATE_THEN_TIME = re.compile(r"([-./]\d+)\t(\d\d?:)")  # one column, though a space parts them
_UNIT = re.compile(r"[(\[]?(|[mnuµ]?s|sec|seconds|min|h|[kcm]?m|ft|deg|degrees|°|rad)[)\]]?", re.IGNORECASE)


class Header(NamedTuple):
    names: list[str]
    separator: str  # a space stands for any run of blanks
    lines_before_data: int
    tag: str = ""  # in a log of several kinds of record, the first cell of this header and of its rows


def split_line(line: str, separator: str) -> Row:
    try:
        return next(_cells([line], separator), [])
    except csv.Error:
        return []


def _cells(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


class Table:
    """Every row has at least as many cells as the header."""

    def __init__(self, names: list[str], rows: Iterator[Row], reading: Reading, header: Header | None = None) -> None:
        """`header` is that of a text which `reading` can read again."""
        self.reading = reading
        self._header = header
        self.names = names  # as written, without the units of a row below
        self.sample = _sample(rows, len(names), reading)
        while self.sample and all(_UNIT.fullmatch(cell.strip()) for cell in self.sample[0]):
            names = [f"{name} {unit}".strip() for name, unit in zip(names, self.sample.pop(0), strict=False)]
        self.rows = chain(self.sample, rows)
        self.columns = [
            Column(index, name, [cell for row in self.sample if (cell := row[index].strip())])
            for index, name in enumerate(names)
        ]

    def all_rows(self) -> Iterator[Row] | None:
        """A second pass, for a question that the sample leaves open. It counts nothing."""
        if not (self._header and self.reading.reread):
            return None
        return rows_under(self.reading.reread(), self._header, replace(self.reading, skipped={}))

    def number_reader(self, column: Column) -> Callable[[str], float]:
        mark = self.reading.settings.decimal_mark or decimal_mark(column.sample) or self._usual_mark
        return number_reader(mark, self.reading)

    @cached_property
    def _usual_mark(self) -> str | None:
        cells = [cell for column in self.columns for cell in column.sample[:50]]
        # Semicolons are there to leave the comma free.
        has_commas = self._header and self._header.separator == ";" and any("," in cell for cell in cells)
        return decimal_mark(cells) or ("comma" if has_commas else None)


def _sample(rows: Iterator[Row], width: int, reading: Reading) -> list[Row]:
    """Of a live feed, only the fixes that its start must wait for in any case."""
    sample, fixes_wanted = [], 1 if reading.settings.period else FIXES_FOR_EVEN_PERIOD
    for row in islice(rows, min(SAMPLE_ROWS, _SAMPLE_CELLS // width)):
        sample.append(row)
        if reading.live:
            fixes_wanted -= sum(any(map(str.isdigit, cell)) for cell in row) >= 3
        if not fixes_wanted:
            break
    return sample


def rows_under(lines: Iterator[str], header: Header, reading: Reading) -> Iterator[Row]:
    width = previous_width = len(header.names)
    for row, is_ended in _records(islice(lines, header.lines_before_data, None), header, reading):
        if not "".join(row).strip():
            continue
        if header.separator == " " and len(row) > width:
            row = _DATE_THEN_TIME.sub(r"\1 \2", "\t".join(row)).split("\t")
        if header.tag and row[0] != header.tag:
            reading.skip(Skip.OTHER_RECORD)
        elif len(row) == width:
            yield row
        elif len(row) < previous_width and not is_ended:
            reading.skip(Skip.CUT_LINE)
        elif header.separator == " " or "".join(row[width:]).strip():
            reading.skip(Skip.WRONG_WIDTH)  # the cells may have shifted into other columns
        else:
            yield row + [""] * (width - len(row))
        previous_width = len(row)


def _records(lines: Iterator[str], header: Header, reading: Reading) -> Iterator[tuple[Row, bool]]:
    """Cells, and whether their line was ended. A quoted cell may span lines, but not in a live feed."""
    names, separator, number, _ = header
    if reading.live:
        yield from ((split_line(line, separator), line.endswith("\n")) for line in lines)
        return
    taken: list[str] = []
    try:
        for row in _cells(_noted(lines, taken), separator):
            if len(taken) > 1 and any(cell.count(separator) >= len(names) - 1 for cell in row):
                raise csv.Error("the cell has swallowed whole rows")
            yield row, taken[-1].endswith("\n")
            number += len(taken)
            taken.clear()
    except csv.Error:
        raise reading.error(f"a quote on line {number + 1} is never closed; remove it") from None


def _noted(lines: Iterable[str], taken: list[str]) -> Iterator[str]:
    for line in lines:
        taken.append(line)
        yield line
