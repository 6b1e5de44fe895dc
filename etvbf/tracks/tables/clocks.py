"""Which columns hold the time, and how to read them as seconds."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from math import isfinite, isnan, nan
from statistics import median_low

from etvbf.errors import InputError
from etvbf.tracks import dates
from etvbf.tracks.numbers import read_degrees
from etvbf.tracks.reading import listing
from etvbf.tracks.tables.columns import Column, Row, find_column, names, require_column, vocabulary
from etvbf.tracks.tables.date_order import date_order
from etvbf.tracks.tables.table import Table
from etvbf.tracks.tables.time_units import SECONDS_IN, UNIT_WORDS, is_spreadsheet_date, is_unix_time, time_unit

_DATE_WORDS = vocabulary("date day datum fecha data dato päivä дата 日期 日付 날짜")
_TIME_WORDS = vocabulary(
    "time times timestamp timestamps datetime datetimes stamp stamps "
    "zeit uhrzeit zeitstempel zeitpunkt heure temps horodatage hora "
    "tiempo ora orario tempo tijd tid aika czas čas время 时间 時間 時刻 日時 时间戳 시간"
)
_SHORT_TIME_WORDS = vocabulary("t ts tst utc epoch unix elapsed clock seconds secs sec millis ms tow itow sow")
_QUALIFIERS = vocabulary(
    "gps gnss gmt local system device server phone fix location position iso 8601 iso8601 of in "
    "since since1970 1970 lcl week field header yyyy mm dd hh ss sss z"
).union(_DATE_WORDS, _TIME_WORDS, _SHORT_TIME_WORDS, UNIT_WORDS)
_OF_THE_FIX = vocabulary("fix gps gnss position location recorded measured")
_OF_ARRIVAL = vocabulary("server received receive arrival arrived upload uploaded inserted created updated")
_CALENDAR = tuple(map(vocabulary, ("year yr", "month mon", "day", "hour hr", "minute min", "second seconds sec")))
_TWO_PARTS = re.compile(r"(\d+):([0-5]\d(?:[.,]\d+)?)")
_DURATION = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,6}):([0-5]?\d):([0-5]?\d(?:[.,]\d+)?)")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)([0-2]\d[0-5]\d[0-5]\d)[.,]?(\d*)")
_MOST_CLOCKS = 8
_AGREEMENT = 1.5  # seconds: one of two columns may be rounded, or stamped on arrival


@dataclass(frozen=True)
class Clock:
    name: str
    read: Callable[[Row], float]
    is_dated: bool = False  # it reads Unix time
    cycle: float | None = None  # it wraps round after this long

    def start(self) -> Callable[[Row], float]:
        """A reader for one pass over the rows."""
        return _unwrapping(self.read, self.cycle) if self.cycle else self.read


def may_hold_time(column: Column) -> bool:
    return bool(column.words & (_TIME_WORDS | _DATE_WORDS | _CALENDAR[-1])) or _is_named_time(column)


def _is_named_time(column: Column) -> bool:
    return bool(column.words & (_TIME_WORDS | _SHORT_TIME_WORDS | {"date"})) and column.words <= _QUALIFIERS


def find_clock(table: Table, taken: Sequence[Column]) -> Clock:
    """Try the columns that are plainly named, then those that mention time, then any that holds times."""
    if wanted := table.reading.settings.time_column:
        return _chosen_clock(wanted, table)
    columns = [column for column in table.columns if column.sample and column not in taken]
    if (calendar := _calendar_clock(columns, table)) and _ticks(calendar, table):
        others = [column for column in columns if _is_named_time(column) and column.words & _TIME_WORDS]
        return _agreed([calendar, *_readable_clocks(others[:_MOST_CLOCKS], table)], table)
    for group in (
        [column for column in columns if _is_named_time(column)],
        [column for column in columns if column.words & _TIME_WORDS],
        [column for column in columns if ":" in column.sample[0]],
    ):
        if clocks := _readable_clocks(group[:_MOST_CLOCKS], table):
            return _agreed(clocks, table)
    if named := next(filter(_is_named_time, columns), None):
        raise _unreadable(named, table)
    raise table.reading.error(
        f"no time column among {names(table.columns)}; name one with --set track.time_column=NAME"
    )


def _chosen_clock(wanted: str, table: Table) -> Clock:
    parts = [wanted] if find_column(table.columns, wanted) else wanted.split("+", 1)
    *date, time = (require_column(table.columns, part, "time_column", table.reading) for part in parts)
    if clock := _paired_clock(date[0], time, table) if date else _clock(time, table):
        return clock
    raise _unreadable(time, table)


def _unreadable(column: Column, table: Table) -> InputError:
    return table.reading.error(
        f"column {column.name} holds no times that can be read ({listing(column.sample[:3])}); write them "
        "as seconds or ISO 8601, or name another column with --set track.time_column=NAME"
    )


def _readable_clocks(columns: list[Column], table: Table) -> list[Clock]:
    """A column that is in doubt matters only when no other will do."""
    clocks, doubts = [], []
    for column in columns:
        try:
            clocks.append(_clock(column, table))
        except InputError as doubt:
            doubts.append(doubt)
    if doubts and not any(clock and _is_running(clock, table) for clock in clocks):
        raise doubts[0]
    return [clock for clock in clocks if clock]


def _times(clock: Clock, table: Table) -> list[float]:
    return list(map(clock.start(), table.sample))


def _ticks(clock: Clock, table: Table) -> int:
    return len(set(filter(isfinite, _times(clock, table))))


def _is_running(clock: Clock, table: Table) -> bool:
    return _ticks(clock, table) > 1 or len(table.sample) == 1


def _agreed(clocks: list[Clock], table: Table) -> Clock:
    """The finest of the clocks that agree with the most trusted. One that has dates lends them to it."""

    def merit(clock: Clock) -> tuple[bool, int, bool, int]:
        return _trust(clock) > 0, _ticks(clock, table), clock.is_dated, _trust(clock)

    clocks = [clock for clock in clocks if _is_running(clock, table)] or clocks
    trusted = max(clocks, key=lambda clock: (_trust(clock), merit(clock)))
    agreeing = []
    for other in clocks:
        _, is_steady = _offset(other, trusted, table)
        is_lesser = _trust(other) < _trust(trusted)
        if is_steady or _is_coarse(other, table) or (is_lesser and _is_coarse(trusted, table)):
            agreeing.append(other)
        elif is_lesser:
            table.reading.note(
                f"Time columns {trusted.name} and {other.name} disagree. {trusted.name} was believed; "
                "track.time_column chooses another."
            )
        else:
            raise table.reading.error(
                f"time columns {trusted.name} and {other.name} disagree; choose one with --set track.time_column=NAME"
            )
    best = max(agreeing, key=merit)
    for other in agreeing:
        if other.is_dated and not best.is_dated and isfinite(offset := _offset(other, best, table)[0]):
            return _shifted(best, offset)
    return best


def _trust(clock: Clock) -> int:
    """The time of the fix comes before a device's, and that before a server's. A bare number may be a time to fix."""
    words = vocabulary(clock.name)
    return 0 if words & _OF_ARRIVAL else 2 if words & _OF_THE_FIX and (clock.is_dated or clock.cycle) else 1


def _offset(clock: Clock, base: Clock, table: Table) -> tuple[float, bool]:
    """How far a clock is usually ahead of another, and whether it stays so."""
    pairs = zip(_times(clock, table), _times(base, table), strict=True)
    offsets = [theirs - ours for theirs, ours in pairs if isfinite(theirs - ours)] or [nan]
    offset = median_low(offsets)
    return offset, _mostly(abs(each - offset) <= _AGREEMENT for each in offsets)


def _is_coarse(clock: Clock, table: Table) -> bool:
    """Spreadsheets save dates without their seconds."""
    return clock.is_dated and all(time % 60 == 0 for time in filter(isfinite, _times(clock, table)))


def _shifted(clock: Clock, offset: float) -> Clock:
    return replace(clock, read=lambda row: clock.read(row) + offset, is_dated=True)


def _mostly(verdicts: Iterable[bool], share: float = 0.9) -> bool:
    votes = list(verdicts)
    return bool(votes) and sum(votes) >= share * len(votes)


def _clock(column: Column, table: Table) -> Clock | None:
    def holds(test: Callable[[str], object]) -> bool:
        return _mostly((bool(test(cell)) for cell in column.sample), share=0.5)

    index = column.index
    if holds(_COMPACT.fullmatch) and not table.reading.settings.time_unit:
        return _stamp_clock(column.name, lambda row: _COMPACT.sub(r"\1 \2.\g<3>0", row[index]), table)
    if holds(_has_date_and_time):
        return _stamp_clock(column.name, lambda row: row[index].strip(), table)
    if _is_date(column):
        return None
    if (date := _date_beside(column, table)) and (paired := _paired_clock(date, column, table)):
        return paired
    if holds(_TWO_PARTS.fullmatch):
        return _two_part_clock(column, table)
    if holds(lambda cell: not isnan(_time_of_day(cell))):
        is_elapsed = "elapsed" in column.words or "day" in column.sample[0]
        cycle = None if is_elapsed else dates.DAY
        return Clock(column.name, lambda row: _time_of_day(row[index]), cycle=cycle)
    return _number_clock(column, table) if holds(lambda cell: re.search(r"\d", cell)) else None


def _has_date_and_time(cell: str) -> bool:
    return any(not isnan(dates.unix_time(cell, order)) for order in ("ymd", "dmy", "mdy"))


def _is_date(column: Column) -> bool:
    """Bare digits are a date only under that name."""
    days = [dates.split_date(cell)[0] for cell in column.sample[:20]]
    is_named = bool(column.words & _DATE_WORDS)
    if column.words & _TIME_WORDS and not is_named:  # 12.10.05 is a time of day in Finland
        return False
    return _mostly(((is_named or isnan(read_degrees(day))) and _has_date_and_time(f"{day} 0:00") for day in days), 0.5)


def _date_beside(time: Column, table: Table) -> Column | None:
    """`UTC DATE` goes with `UTC TIME`, and `LOCAL DATE` with `LOCAL TIME`."""
    named = [column for column in table.columns if column is not time and column.words & _DATE_WORDS]
    found = filter(_is_date, named[:_MOST_CLOCKS])
    return max(found, key=lambda column: len(column.words & time.words), default=None)


def _paired_clock(date: Column, time: Column, table: Table) -> Clock | None:
    """Digits beside a date are hhmmss when each could be and they are not a count from zero."""
    has_colons = _mostly((":" in cell or cell.count(".") == 2 for cell in time.sample), share=0.5)
    unit = table.reading.settings.time_unit
    could_be_hhmmss = all(not isnan(dates.hhmmss(cell)) for cell in time.sample) and any(
        len(cell.partition(".")[0]) >= 5 for cell in time.sample
    )
    if not (has_colons or unit == "hhmmss" or (could_be_hhmmss and not unit and not time.words & {*UNIT_WORDS})):
        return None
    if _mostly("." in cell or "," in cell for cell in time.sample) and _TWO_PARTS.fullmatch(time.sample[0]):
        return None
    has_midnights = ":" in date.sample[0] if date.sample else False

    def stamp(row: Row) -> str:
        day, cell = row[date.index].strip(), row[time.index].strip()
        if cell and not has_colons:
            cell = "0" * (6 - len(cell.partition(".")[0])) + cell
        return f"{dates.split_date(day)[0] if has_midnights else day} {cell}"

    return _stamp_clock(f"{date.name}+{time.name}", stamp, table)


def _stamp_clock(name: str, stamp: Callable[[Row], str], table: Table) -> Clock:
    order, is_certain = date_order(stamp, table)
    return Clock(name, lambda row: dates.unix_time(stamp(row), order), is_dated=is_certain)


def _calendar_clock(columns: list[Column], table: Table) -> Clock | None:
    """Hour, minute and second in columns of their own, and perhaps year, month and day."""
    plain = [column for column in columns if column.words <= _QUALIFIERS.union(*_CALENDAR)]
    parts = [next((column for column in plain if column.words & words), None) for words in _CALENDAR]
    day, time = ([column for column in half if column] for half in (parts[:3], parts[3:]))
    if len({column.index for column in time}) < 3:
        return None
    if len(day) < 3:
        day = [date] if (date := _date_beside(time[0], table)) else []

    def joined(row: Row, sign: str, cells: list[Column]) -> str:
        return sign.join(row[column.index].strip() for column in cells)

    name = "+".join(column.name for column in day + time)
    if day:
        return _stamp_clock(name, lambda row: f"{joined(row, '-', day)} {joined(row, ':', time)}", table)
    return Clock(name, lambda row: _time_of_day(joined(row, ":", time)), cycle=dates.DAY)


def _time_of_day(cell: str) -> float:
    if match := _DURATION.fullmatch(cell.strip()):
        days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups())
        return days * dates.DAY + hours * dates.HOUR + minutes * 60 + seconds
    rest, seconds = dates.split_date(" " + cell.strip())
    return nan if rest or cell.strip().replace(".", "", 1).isdigit() else seconds


def _two_part_clock(column: Column, table: Table) -> Clock:
    """12:30.5 is minutes and seconds, but 12:30 could be hours and minutes."""
    has_fraction = any("." in cell or "," in cell for cell in column.sample)
    unit = table.reading.settings.time_unit or ("s" if has_fraction or "ss" in column.words else None)
    if unit not in ("s", "min"):
        raise table.reading.error(
            f"{listing(column.sample[:1])} in column {column.name} may end in minutes or in seconds; "
            "say which with --set track.time_unit=min or s"
        )

    def read(row: Row) -> float:
        if match := _TWO_PARTS.fullmatch(row[column.index].strip()):
            return (float(match[1]) * 60 + float(match[2].replace(",", "."))) * SECONDS_IN[unit]
        return _time_of_day(row[column.index])

    return Clock(column.name, read, cycle=dates.HOUR if unit == "s" else dates.DAY)


def _number_clock(column: Column, table: Table) -> Clock | None:
    index, number = column.index, table.number_reader(column)
    values = list(filter(isfinite, map(number, column.sample)))
    if 2 * len(values) < len(column.sample):
        return None
    unit = time_unit(column, values, table.reading)
    if unit == "hhmmss":
        return Clock(column.name, lambda row: dates.hhmmss(row[index].replace(",", ".")), cycle=dates.DAY)
    size, usual = SECONDS_IN[unit], median_low(values)
    if unit == "d" and is_spreadsheet_date(usual):
        # Spreadsheets keep time to the millisecond, and the further digits are rounding.
        epoch = dates.SPREADSHEET_EPOCH
        return Clock(column.name, lambda row: round(number(row[index]) * size + epoch, 3), is_dated=True)
    return Clock(column.name, lambda row: number(row[index]) * size, is_dated=is_unix_time(usual * size))


def _unwrapping(read: Callable[[Row], float], cycle: float) -> Callable[[Row], float]:
    earlier = latest = nan

    def unwrapped(row: Row) -> float:
        nonlocal earlier, latest
        time = read(row)
        if isfinite(time):
            if not isnan(latest):
                # One stray time must not carry all the later ones into the next day.
                resumed = dates.following(earlier, time, cycle)
                is_resumed = abs(resumed - earlier) < cycle / 100
                time = resumed if is_resumed else dates.following(latest, time, cycle)
            earlier, latest = latest, time
        return time

    return unwrapped
