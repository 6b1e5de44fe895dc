"""Reads a trace from a table with a column of times and a column of delays or round trips.

The reader of track tables splits the rows, and parses the numbers and the times.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from math import isfinite, nan

import numpy as np

from common.words import counted
from etvbf.arrays import Vector
from etvbf.tracks.context import format_names
from etvbf.tracks.tables.clock_choice import find_clock
from etvbf.tracks.tables.clocks import may_hold_time
from etvbf.tracks.tables.columns import Column, format_column_names, word_set
from etvbf.tracks.tables.header import header_cells
from etvbf.tracks.tables.table import SEPARATORS, InputTable, TableHeader, read_rows, split_line
from etvbf.tracks.tables.time_units import SECONDS_IN, UNIT_WORDS
from scenarios.traces.probes import ASSUMED_INTERVAL, Probes, TraceContext

_ROUND_TRIP_WORDS = word_set("rtt round roundtrip ping")
_ONE_WAY_WORDS = word_set("owd oneway way")
_DELAY_WORDS = _ROUND_TRIP_WORDS | word_set("owd oneway delay latency")
# A column with one of these words holds something about the delay or the probe, and not the delay itself.
_LOSS_WORDS = word_set("loss losses lost packetloss plr drop drops dropped timeouts")
_OTHER_WORDS = _LOSS_WORDS | word_set("jitter min max std stddev mdev var variation seq id count interval timeout")
_EXTREME_WORDS = word_set("best worst minimum maximum low lowest high highest peak")
_AVERAGE_WORDS = word_set("avg average mean median")
_UNIT_SECONDS = {word: SECONDS_IN[unit] for word, unit in UNIT_WORDS.items() if unit in ("ns", "us", "ms", "s")}
_MAX_TITLE_LINES = 100
_MAX_DELAY_SECONDS = 86_400.0


def find_header(head: list[str]) -> TableHeader | None:
    """Find the header among a file's first lines: the last that names a delay column before the first row of data.

    A title may mention the delay too, so a line that also names a time column is preferred.
    """
    header = None
    has_time_column = False
    for line_number, line in enumerate(head[:_MAX_TITLE_LINES], start=1):
        if header and has_time_column and _is_data_row(line, header):
            break
        for separator in SEPARATORS:
            names = header_cells(line, separator)
            columns = [Column(index, name) for index, name in enumerate(names)]
            if _delay_columns(columns):
                names_time = any(map(may_hold_time, columns))
                if names_time or not has_time_column:
                    header = TableHeader(names, separator, line_number)
                    has_time_column = names_time
                break
    return header if header and any(_is_data_row(line, header) for line in head[header.lines_before_data :]) else None


def _is_data_row(line: str, header: TableHeader) -> bool:
    """A row of data has digits in two cells, or in one if the probe was lost and another cell is empty."""
    cells = split_line(line, header.separator)
    with_digits = sum(any(map(str.isdigit, cell)) for cell in cells)
    is_title = bool(_delay_columns([Column(0, line)])) and with_digits < len(cells) / 2
    return not is_title and (with_digits >= 2 or (with_digits == 1 and "" in cells))


def _delay_columns(columns: list[Column]) -> list[Column]:
    return [column for column in columns if column.words & _DELAY_WORDS and not column.words & _OTHER_WORDS]


def read_table(header: TableHeader, lines: Iterator[str], context: TraceContext) -> Probes:
    if header.separator == " " and _delay_columns([Column(0, header.names[-1])]):
        lines = _mark_empty_last_cells(lines, header)
    table = InputTable(header.names, read_rows(lines, header, context), context, header)
    column, unit_seconds = _choose_delay_column(table)
    is_one_way = column.words & _ONE_WAY_WORDS and "two" not in column.words
    is_round_trip = not is_one_way and column.words & (_ROUND_TRIP_WORDS | {"two", "latency"})
    read_time = find_clock(table, [column]).new_reader()
    read_number = table.number_reader(column)

    times, values = [], []
    # A loss in decibels is one of signal strength.
    loss_columns = [each for each in table.columns if each.words & _LOSS_WORDS and not each.words & {"db", "path"}]
    stated_losses: list[list[str]] = []
    loss_marks: Counter[str] = Counter()
    for row in table.rows:
        time = read_time(row)
        cell = row[column.index].strip()
        value = read_number(cell) if cell else nan
        if not isfinite(time):
            if row != table.names and sorted(row) == sorted(table.names):
                raise context.error("a second header puts the columns in another order; split the file there")
            context.count_skipped("with no time")
            continue
        if cell and not (isfinite(value) and value >= 0):
            if not value < 0 and any(map(str.isdigit, cell)):
                raise context.error(
                    f"{format_names([cell])} in column {column.name} is not a number; "
                    "write a plain number, or leave the cell empty for a loss"
                )
            loss_marks[cell] += 1
            value = nan
        times.append(time)
        values.append(value)
        if loss_columns:
            stated_losses.append([row[each.index] for each in loss_columns])

    delays = np.array(values) * (unit_seconds / 2 if is_round_trip else unit_seconds)
    if (delays > _MAX_DELAY_SECONDS).any():
        raise context.error(f"column {column.name} has a delay of over a day; check the unit in its name")
    for loss_column, cells in zip(loss_columns, zip(*stated_losses, strict=True), strict=False):
        _check_stated_losses(loss_column, cells, delays, table)
    if loss_marks:
        context.note(f"Read as a loss, in {counted(loss_marks.total(), 'row')}: {format_names(loss_marks, 3)}.")
    if zeros := int((delays == 0).sum()):
        context.note(f"A delay of 0 was read as instant delivery, in {counted(zeros, 'row')}. A loss is an empty cell.")
    if len(table.columns) > 2 and not np.isnan(delays).any():
        context.note(f"The trace has no loss, since no cell of {column.name} is empty. No other column can mark one.")
    probes = _sort_by_time(np.array(times), delays, context)
    if not column.words & (_ONE_WAY_WORDS | _ROUND_TRIP_WORDS):
        taken, other = ("a round trip", "one_way_delay") if is_round_trip else ("one way", "rtt")
        context.note(f"Column {column.name} was read as {taken}. If it is not, name it {other}, with its unit.")
    return probes


def _check_stated_losses(column: Column, cells: Iterable[str], delays: Vector, table: InputTable) -> None:
    """Refuse a column that reports losses which the delays do not show. A flag or a running count rises only at one."""
    read_number = table.number_reader(column)
    stated = [1 if cell.strip().lower() in ("true", "yes") else read_number(cell.strip("% ")) for cell in cells]
    is_lost = np.isnan(delays)
    rises = np.diff(np.nan_to_num(stated), prepend=0) > 0
    if (rises & ~is_lost & ~np.append(False, is_lost[:-1])).any():
        raise table.context.error(
            f"column {column.name} reports losses in rows that have a delay, so it is not known which probes were "
            "lost; give one row for each probe, with an empty delay for a loss, or remove that column to ignore them"
        )


def _mark_empty_last_cells(lines: Iterator[str], header: TableHeader) -> Iterator[str]:
    """Write "" for a missing last cell. Blanks cannot show an empty cell, so the row would be skipped as too short."""
    yield from islice(lines, header.lines_before_data)
    for line in lines:
        is_short = len(line.split()) == len(header.names) - 1 and line.endswith("\n")
        yield f'{line.rstrip()} ""\n' if is_short else line


def _choose_delay_column(table: InputTable) -> tuple[Column, float]:
    """Return the column of delays, and its unit in seconds. A round trip is preferred, as it covers both directions."""
    named = _delay_columns(table.columns)
    named = [column for column in named if not column.words & _EXTREME_WORDS] or named
    with_units = [(column, unit) for column in named if (unit := column.unit(_UNIT_SECONDS))]
    if not with_units:
        name = min(
            named or table.columns[-1:], key=lambda each: (not each.words & _AVERAGE_WORDS, len(each.words))
        ).name
        raise table.context.error(
            f"column {format_names([name])} states no unit; name it rtt_ms for a round trip, or one_way_delay_ms "
            "(or end the name in _s, _us or _ns)"
        )
    best = [(column, unit) for column, unit in with_units if column.words & _ROUND_TRIP_WORDS] or with_units
    if len(best) > 1:
        names = format_column_names([column for column, _ in best])
        raise table.context.error(f"several columns may hold the delay ({names}); keep one of them")
    if len(with_units) > 1:
        table.context.note(f"Of the columns that hold a delay, {best[0][0].name} was used.")
    return best[0]


def _sort_by_time(times: Vector, delays: Vector, context: TraceContext) -> Probes:
    """Put the rows in order. Rows that share a time, as with a coarse clock, are spread evenly up to the next time."""
    if backward := int((np.diff(times) < 0).sum()):
        context.note(f"The trace's time goes back in {counted(backward, 'row')}, so the rows were sorted.")
    order = np.argsort(times, kind="stable")
    distinct, first_rows = np.unique(times[order], return_index=True)
    if len(distinct) == len(times):
        return Probes(distinct, delays[order])
    context.note(
        f"The time repeats in {counted(len(times) - len(distinct), 'row')}. "
        "Rows that share a time were spread evenly up to the next time."
    )
    usual_interval = np.median(np.diff(distinct)) if len(distinct) > 1 else ASSUMED_INTERVAL
    rows = np.append(first_rows, len(times))
    spread = np.interp(np.arange(len(times)), rows, np.append(distinct, distinct[-1] + usual_interval) - distinct[0])
    return Probes(spread, delays[order])
