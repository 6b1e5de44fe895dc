"""Chooses which columns of a table give the time of each fix.

A table may have several clocks, such as the receiver's and a server's. The module `clocks` builds each candidate.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from math import isfinite, nan
from statistics import median_low

from etvbf.errors import InputError
from etvbf.tracks.context import format_names
from etvbf.tracks.tables.clocks import (
    MAX_CLOCKS,
    OF_FIX_WORDS,
    TIME_WORDS,
    TableClock,
    calendar_clock,
    column_clock,
    date_and_time_clock,
    is_named_time,
    may_date_position,
    most_are_true,
)
from etvbf.tracks.tables.columns import Column, find_column, format_column_names, require_column, word_set
from etvbf.tracks.tables.table import InputTable

_ARRIVAL_WORDS = word_set("server rx received receive arrival arrived upload uploaded inserted created")
_AGREEMENT_SECONDS = 1.5  # Clocks that agree may differ by this much, as one may be rounded or stamped on arrival.
_JITTER_SECONDS = 0.01  # A choice between clocks that differ by more than this gets a note.


def find_clock(table: InputTable, measured: Sequence[Column]) -> TableClock:
    """Return the table's best clock. `measured` are the columns of the values that it dates, such as the position.

    The candidates are, in order: separate columns for hour, minute and second; columns that are named as a time;
    columns whose names mention time; and any column whose cells contain a colon. A column that dates the position is
    a candidate beside any of them.
    """
    if wanted := table.context.settings.time_column:
        return _clock_named_by_user(wanted, table)
    taken = {column.index for column in measured}
    columns = [column for column in table.columns if column.sample and column.index not in taken]
    named = list(filter(is_named_time, columns))
    updates = [column for column in columns if may_date_position(column) and not is_named_time(column)]
    dating: list[TableClock] = []
    with suppress(InputError):  # Such a name may also be that of a flag or a count.
        dating = [clock for clock in _readable_clocks(updates[:MAX_CLOCKS], table) if clock.is_dated]
    calendar = calendar_clock(columns, table)
    if calendar and _count_distinct_times(calendar, table):
        others = [column for column in named if column.words & TIME_WORDS]
        return _choose_clock([calendar, *_readable_clocks(others[:MAX_CLOCKS], table), *dating], table, measured)
    for group in (
        named,
        [column for column in columns if column.words & TIME_WORDS],
        [column for column in columns if ":" in column.sample[0]],
    ):
        if clocks := _readable_clocks(group[:MAX_CLOCKS], table):
            return _choose_clock(clocks + dating, table, measured)
    if dating:
        return _choose_clock(dating, table, measured)
    if named:
        raise _unreadable_error(named[0], table)
    raise table.context.error(
        f"no time column among {format_column_names(table.columns)}; name one with --set track.time_column=NAME"
    )


def _clock_named_by_user(wanted: str, table: InputTable) -> TableClock:
    """Return the clock that `track.time_column` names, as one column or as DATE+TIME."""
    parts = [wanted] if find_column(table.columns, wanted) else wanted.split("+", 1)
    *date, time = (require_column(table.columns, part, "time_column", table.context) for part in parts)
    clock = date_and_time_clock(date[0], time, table) if date else column_clock(time, table)
    if clock:
        return clock
    raise _unreadable_error(time, table)


def _unreadable_error(column: Column, table: InputTable) -> InputError:
    return table.context.error(
        f"column {column.name} holds no times that can be read ({format_names(column.sample[:3])}); write them "
        "as seconds or ISO 8601, or name another column with --set track.time_column=NAME"
    )


def _readable_clocks(columns: list[Column], table: InputTable) -> list[TableClock]:
    """Return the clocks of these columns. An ambiguous column raises its error only if no other is usable."""
    clocks, errors = [], []
    for column in columns:
        try:
            clocks.append(column_clock(column, table))
        except InputError as error:
            errors.append(error)
    if errors and not any(clock and _advances(clock, table) for clock in clocks):
        raise errors[0]
    return [clock for clock in clocks if clock]


def _sample_times(clock: TableClock, table: InputTable) -> list[float]:
    return list(map(clock.new_reader(), table.sample))


def _count_distinct_times(clock: TableClock, table: InputTable) -> int:
    return len(set(filter(isfinite, _sample_times(clock, table))))


def _advances(clock: TableClock, table: InputTable) -> bool:
    return _count_distinct_times(clock, table) > 1 or len(table.sample) == 1


def _choose_clock(clocks: list[TableClock], table: InputTable, measured: Sequence[Column]) -> TableClock:
    """Choose the clock with the finest resolution among those that agree with the most trusted one.

    The time of the fix is kept unless it is too coarse, since another clock runs on while a position is stale. If the
    chosen clock has no dates and an agreeing one has, it is shifted to those dates.
    """

    def preference(clock: TableClock) -> tuple[bool, int, bool, int]:
        return _trust_rank(clock) > 0, _count_distinct_times(clock, table), clock.is_dated, _trust_rank(clock)

    clocks = [clock for clock in clocks if _advances(clock, table)] or clocks
    trusted = max(clocks, key=lambda clock: (_trust_rank(clock), preference(clock)))
    agreeing = []
    for other in clocks:
        _, is_steady = _offset(other, trusted, table, _AGREEMENT_SECONDS)
        is_less_trusted = _trust_rank(other) < _trust_rank(trusted)
        if is_steady or _is_coarse(other, table) or (is_less_trusted and _is_coarse(trusted, table)):
            agreeing.append(other)
        elif not is_less_trusted:
            raise table.context.error(
                f"time columns {trusted.name} and {other.name} disagree; choose one with --set track.time_column=NAME"
            )
    is_exact = _trust_rank(trusted) == 2 and _separates_values(trusted, table, measured)
    best = trusted if is_exact else max(agreeing, key=preference)
    dated = best
    for other in clocks:
        offset, is_same = _offset(other, best, table, _JITTER_SECONDS)
        is_as_good = _trust_rank(other) >= _trust_rank(best) and preference(other)[1] == preference(best)[1]
        if other not in agreeing or (not is_same and (is_as_good or _trust_rank(other) == 2 > _trust_rank(best))):
            table.context.note(
                f"Time columns {best.name} and {other.name} disagree. {best.name} was used; "
                "track.time_column chooses another."
            )
        if other in agreeing and other.is_dated and not dated.is_dated and isfinite(offset):
            dated = _shift_to_dates(best, offset)
    return dated


def _separates_values(clock: TableClock, table: InputTable, measured: Sequence[Column]) -> bool:
    """Return True if the measured values change in the sample, and nearly always do so at a new time."""
    values = [[row[column.index] for column in measured] for row in table.sample]
    pairs = pairwise(zip(_sample_times(clock, table), values, strict=True))
    return most_are_true(abs(after[0] - before[0]) > 0 for before, after in pairs if after[1] != before[1])


def _trust_rank(clock: TableClock) -> int:
    """Rank a clock by its name: the time of the fix is best, then the device's time, then the time of arrival.

    A plain number does not get the best rank, since a name such as `fix time` may then mean the time taken to get a
    fix.
    """
    words = word_set(clock.name)
    if words & _ARRIVAL_WORDS or ("updated" in words and not words & OF_FIX_WORDS):
        return 0
    return 2 if words & OF_FIX_WORDS and (clock.is_dated or clock.cycle) else 1


def _offset(clock: TableClock, base: TableClock, table: InputTable, tolerance: float) -> tuple[float, bool]:
    """Return the median time by which `clock` is ahead of `base`, and whether that offset is steady."""
    pairs = zip(_sample_times(clock, table), _sample_times(base, table), strict=True)
    offsets = [time - base_time for time, base_time in pairs if isfinite(time - base_time)] or [nan]
    offset = median_low(offsets)
    return offset, most_are_true(abs(each - offset) <= tolerance for each in offsets)


def _is_coarse(clock: TableClock, table: InputTable) -> bool:
    """Return True if the clock has only whole minutes, as when a spreadsheet saved the dates without their seconds."""
    return clock.is_dated and all(time % 60 == 0 for time in filter(isfinite, _sample_times(clock, table)))


def _shift_to_dates(clock: TableClock, offset: float) -> TableClock:
    return replace(clock, read=lambda row: clock.read(row) + offset, is_dated=True)
