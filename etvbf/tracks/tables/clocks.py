"""Reads the times in a table as seconds, in whichever form they are written.

A clock here is one way to get a row's time: from one column, or from several, such as a date and a time of day. This
module builds clocks, and `clock_choice` chooses among them.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import isfinite, isnan, nan
from statistics import median_low

from etvbf.tracks import dates
from etvbf.tracks.context import format_names
from etvbf.tracks.numbers import parse_degrees
from etvbf.tracks.tables.columns import POSITION_WORDS, Column, TableRow, word_set
from etvbf.tracks.tables.date_order import infer_date_order
from etvbf.tracks.tables.table import InputTable
from etvbf.tracks.tables.time_units import SECONDS_IN, UNIT_WORDS, infer_time_unit, is_spreadsheet_date, is_unix_time

_DATE_WORDS = word_set("date day datum fecha data dato päivä дата 日期 日付 날짜")
TIME_WORDS = word_set(
    "time times timestamp timestamps datetime datetimes stamp stamps "
    "zeit uhrzeit zeitstempel zeitpunkt heure temps horodatage hora "
    "tiempo ora orario tempo tijd tid aika czas čas время 时间 時間 時刻 日時 时间戳 시간"
)
_SHORT_TIME_WORDS = word_set("t ts tst utc epoch unix elapsed clock seconds secs sec millis ms tow itow sow now")
# Other words that a time column's name may contain.
_QUALIFIERS = word_set(
    "gps gnss gmt local system device server phone fix location position iso 8601 iso8601 of in "
    "since since1970 1970 lcl week field header yyyy mm dd hh ss sss z"
).union(_DATE_WORDS, TIME_WORDS, _SHORT_TIME_WORDS, UNIT_WORDS)
OF_FIX_WORDS = POSITION_WORDS | word_set("recorded measured fixed observed captured header")  # A message has a header.
_UPDATE_WORDS = word_set("last latest update updated at as")
_YEAR_MONTH_DAY = tuple(map(word_set, ("year yr", "month mon", "day")))
_SECOND_WORDS = word_set("second seconds sec")
_HOUR_MINUTE_SECOND = (word_set("hour hr"), word_set("minute min"), _SECOND_WORDS)
_TWO_PARTS = re.compile(r"(\d+):([0-5]\d(?:[.,]\d+)?)")
_DURATION = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,6}):([0-5]?\d):([0-5]?\d(?:[.,]\d+)?)")
# A timestamp with no separators, such as 20250311093015.
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)([0-2]\d[0-5]\d[0-5]\d)[.,]?(\d*)")
MAX_CLOCKS = 8  # the most candidates that are tried, which bounds the work on a very wide table


@dataclass(frozen=True)
class TableClock:
    name: str
    read: Callable[[TableRow], float]
    is_dated: bool = False  # True if `read` gives Unix time
    cycle: float | None = None  # the seconds after which the clock wraps around, if it does

    def new_reader(self) -> Callable[[TableRow], float]:
        """Return a reader for one pass over the rows. It keeps count of the cycles if the clock wraps around."""
        return _unwrapping_reader(self.read, self.cycle) if self.cycle else self.read


def may_hold_time(column: Column) -> bool:
    return bool(column.words & (TIME_WORDS | _DATE_WORDS | _SECOND_WORDS | {"at"})) or is_named_time(column)


def is_named_time(column: Column) -> bool:
    """Return True if the column's name means a time and has no unrelated word."""
    return bool(column.words & (TIME_WORDS | _SHORT_TIME_WORDS | {"date"})) and column.fits(_QUALIFIERS)


def may_date_position(column: Column) -> bool:
    """Return True for a name such as `lastposupdate` or `recorded_at`, which may give the time of the position."""
    is_named = column.words & OF_FIX_WORDS and column.words & (_UPDATE_WORDS | TIME_WORDS | _SHORT_TIME_WORDS)
    return bool(is_named) and column.fits(_QUALIFIERS | OF_FIX_WORDS | _UPDATE_WORDS)


def most_are_true(results: Iterable[bool], share: float = 0.9) -> bool:
    votes = list(results)
    return bool(votes) and sum(votes) >= share * len(votes)


def column_clock(column: Column, table: InputTable) -> TableClock | None:
    """Return the clock for one column, by the form of its cells, or None if they are not times."""

    def most_cells_pass(test: Callable[[str], object]) -> bool:
        return most_are_true((bool(test(cell)) for cell in column.sample), share=0.5)

    index = column.index
    if most_cells_pass(_COMPACT.fullmatch) and not table.context.settings.time_unit:
        return _timestamp_clock(column.name, lambda row: _COMPACT.sub(r"\1 \2.\g<3>0", row[index]), table)
    if most_cells_pass(_has_date_and_time):
        return _timestamp_clock(column.name, lambda row: row[index].strip(), table)
    if _is_date(column):
        return None
    date = _find_date_column(column, table)
    if date and (paired := date_and_time_clock(date, column, table)):
        return paired
    if most_cells_pass(_TWO_PARTS.fullmatch):
        return _two_part_clock(column, table)
    if most_cells_pass(lambda cell: not isnan(_time_of_day(cell))):
        is_elapsed = "elapsed" in column.words or "day" in column.sample[0]
        cycle = None if is_elapsed else dates.DAY
        return TableClock(column.name, lambda row: _time_of_day(row[index]), cycle=cycle)
    return _number_clock(column, table) if most_cells_pass(lambda cell: re.search(r"\d", cell)) else None


def _has_date_and_time(cell: str) -> bool:
    return any(not isnan(dates.parse_timestamp(cell, order)) for order in ("ymd", "dmy", "mdy"))


def _is_date(column: Column) -> bool:
    """Return True if the column holds dates. Plain digits count only if the column is named as a date."""
    days = [dates.split_date(cell)[0] for cell in column.sample[:20]]
    is_named = bool(column.words & _DATE_WORDS)
    if column.words & TIME_WORDS and not is_named:  # In Finland, 12.10.05 is a time of day.
        return False

    def is_date(text: str) -> bool:
        is_number = not isnan(parse_degrees(text))
        return (is_named or not is_number) and _has_date_and_time(f"{text} 0:00")

    return most_are_true(map(is_date, days), share=0.5)


def _find_date_column(time: Column, table: InputTable) -> Column | None:
    """Find the date column for a time column. `UTC DATE` goes with `UTC TIME`, and `LOCAL DATE` with `LOCAL TIME`."""
    named = [column for column in table.columns if column is not time and column.words & _DATE_WORDS]
    found = filter(_is_date, named[:MAX_CLOCKS])
    return max(found, key=lambda column: len(column.words & time.words), default=None)


def date_and_time_clock(date: Column, time: Column, table: InputTable) -> TableClock | None:
    """Combine a date column with a column of times of day. Return None if `time` holds something else.

    Plain digits are read as hhmmss if all are valid as that, some have five digits or more, and no unit is given.
    """
    has_colons = most_are_true((":" in cell or cell.count(".") == 2 for cell in time.sample), share=0.5)
    unit = table.context.settings.time_unit
    could_be_hhmmss = all(not isnan(dates.parse_hhmmss(cell)) for cell in time.sample) and any(
        len(cell.partition(".")[0]) >= 5 for cell in time.sample
    )
    has_stated_unit = unit or not time.words.isdisjoint(UNIT_WORDS)
    if not (has_colons or unit == "hhmmss" or (could_be_hhmmss and not has_stated_unit)):
        return None
    if most_are_true("." in cell or "," in cell for cell in time.sample) and _TWO_PARTS.fullmatch(time.sample[0]):
        return None  # 12:30.5 is minutes and seconds, and not a time of day.
    date_has_time = bool(date.sample) and ":" in date.sample[0]  # Spreadsheets append 00:00 to a date.

    def timestamp_of(row: TableRow) -> str:
        day, cell = row[date.index].strip(), row[time.index].strip()
        if cell and not has_colons:
            whole, point, fraction = cell.partition(".")
            cell = whole.rjust(6, "0") + point + fraction
        return f"{dates.split_date(day)[0] if date_has_time else day} {cell}"

    return _timestamp_clock(f"{date.name}+{time.name}", timestamp_of, table)


def _timestamp_clock(name: str, timestamp_of: Callable[[TableRow], str], table: InputTable) -> TableClock:
    """Return a clock that parses the date and time in the text that `timestamp_of` gives for a row."""
    order, is_certain = infer_date_order(timestamp_of, table)
    return TableClock(name, lambda row: dates.parse_timestamp(timestamp_of(row), order), is_dated=is_certain)


def calendar_clock(columns: list[Column], table: InputTable) -> TableClock | None:
    """Return a clock from separate columns for hour, minute and second, with the date if there is one."""
    plain = [column for column in columns if column.words <= _QUALIFIERS.union(*_YEAR_MONTH_DAY, *_HOUR_MINUTE_SECOND)]

    def find_columns(fields: Iterable[frozenset[str]]) -> list[Column]:
        found = (next((column for column in plain if column.words & words), None) for words in fields)
        return [column for column in found if column]

    day, time = find_columns(_YEAR_MONTH_DAY), find_columns(_HOUR_MINUTE_SECOND)
    if len({column.index for column in time}) < 3:
        return None
    if len(day) < 3:
        date = _find_date_column(time[0], table)
        day = [date] if date else []

    def join_cells(row: TableRow, separator: str, cells: list[Column]) -> str:
        return separator.join(row[column.index].strip() for column in cells)

    name = "+".join(column.name for column in day + time)
    if day:
        return _timestamp_clock(name, lambda row: f"{join_cells(row, '-', day)} {join_cells(row, ':', time)}", table)
    return TableClock(name, lambda row: _time_of_day(join_cells(row, ":", time)), cycle=dates.DAY)


def _time_of_day(cell: str) -> float:
    """Parse a time of day, or a duration such as `2 days, 3:04:05`, into seconds."""
    if match := _DURATION.fullmatch(cell.strip()):
        days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups())
        return days * dates.DAY + hours * dates.HOUR + minutes * 60 + seconds
    rest, seconds = dates.split_date(" " + cell.strip())
    return nan if rest or cell.strip().replace(".", "", 1).isdigit() else seconds


def _two_part_clock(column: Column, table: InputTable) -> TableClock:
    """Return a clock for cells such as 12:30.5, which is minutes and seconds. 12:30 needs a stated unit."""
    has_fraction = any("." in cell or "," in cell for cell in column.sample)
    unit = table.context.settings.time_unit or ("s" if has_fraction or "ss" in column.words else None)
    if unit not in ("s", "min"):
        raise table.context.error(
            f"{format_names(column.sample[:1])} in column {column.name} may end in minutes or in seconds; "
            "say which with --set track.time_unit=min or s"
        )

    def read(row: TableRow) -> float:
        if match := _TWO_PARTS.fullmatch(row[column.index].strip()):
            return (float(match[1]) * 60 + float(match[2].replace(",", "."))) * SECONDS_IN[unit]
        return _time_of_day(row[column.index])

    return TableClock(column.name, read, cycle=dates.HOUR if unit == "s" else dates.DAY)


def _number_clock(column: Column, table: InputTable) -> TableClock | None:
    index = column.index
    number = table.number_reader(column)
    values = list(filter(isfinite, map(number, column.sample)))
    if 2 * len(values) < len(column.sample):
        return None
    unit = infer_time_unit(column, values, table.context)
    if unit == "hhmmss":
        return TableClock(column.name, lambda row: dates.parse_hhmmss(row[index].replace(",", ".")), cycle=dates.DAY)
    unit_seconds = SECONDS_IN[unit]
    median = median_low(values)
    if unit == "d" and is_spreadsheet_date(median):
        # Spreadsheets keep time to the millisecond, and the further digits are rounding.
        epoch = dates.SPREADSHEET_EPOCH
        return TableClock(column.name, lambda row: round(number(row[index]) * unit_seconds + epoch, 3), is_dated=True)
    return TableClock(
        column.name, lambda row: number(row[index]) * unit_seconds, is_dated=is_unix_time(median * unit_seconds)
    )


def _unwrapping_reader(read: Callable[[TableRow], float], cycle: float) -> Callable[[TableRow], float]:
    """Wrap a reader so that its times keep rising when the clock starts a new cycle, as at midnight."""
    before_latest = latest = nan

    def read_unwrapped(row: TableRow) -> float:
        nonlocal before_latest, latest
        time = read(row)
        if isfinite(time):
            if not isnan(latest):
                # Continue from the time before last if that fits, so that one wrong time
                # does not move all the later ones into the next cycle.
                resumed = dates.unwrap_time(before_latest, time, cycle)
                is_resumed = abs(resumed - before_latest) < cycle / 100
                time = resumed if is_resumed else dates.unwrap_time(latest, time, cycle)
            before_latest, latest = latest, time
        return time

    return read_unwrapped
