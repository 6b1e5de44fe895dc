"""Dates and times of day as people write them. Each function gives seconds, or NaN for text it cannot read.

A time with no zone is taken as UTC, so that a file reads the same on every machine.
"""

import re
from datetime import UTC, datetime
from functools import lru_cache
from math import nan

HOUR = 3600.0
DAY = 24 * HOUR
YEAR = 365 * DAY
SPREADSHEET_EPOCH = -25569 * DAY  # day 0 of Excel and LibreOffice

_UNIX_EPOCH = datetime(1970, 1, 1)
_TIME = re.compile(
    r"(?<![\d:])(\d\d?):(\d\d?)(?::(\d\d?)(?:([.,:])(\d+))?)?(?![\d:])"
    r"\s*(?:([ap])\.?\s?m\b\.?)?"
    r"\s*(z\b|[a-z]{1,3}t\b|utc)?\s*(?:([-+−])(\d\d?):?(\d\d)?(?!\d))?",
    re.IGNORECASE,
)
_AROUND_SECONDS = re.compile(r"([^:]*[ T]\d\d?:\d\d:)([0-5]\d(?:\.\d+)?)( .*|)")
_TIME_WITHOUT_COLONS = re.compile(r"(?<=[\sT_])(\d\d?)([-.]?)(\d\d)\2(\d\d(?:[.,]\d+)?Z?)$")
_HHMMSS = re.compile(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)")
_ZONES = {
    "BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11,
    "EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8,
}  # fmt: skip
_MONTH_NAMES = (
    *("jan|ene|gen", "feb|f[eé]v", "m[aä]r|mrz|mrt", "a[pbv]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ago|ao[uû]", "se[pt]", "o[cktu]t", "nov", "d[eéi][cz]"),
)


def unix_time(text: str, order: str) -> float:
    """A date with a time of day. `order` is that of day, month and year where the text leaves it open."""
    if text[4:5] == "-":
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            pass
        else:
            if text[13:14] == ":":  # it would read 12.30 as twelve o'clock and 0.3 s
                return moment.timestamp() if moment.tzinfo else (moment - _UNIX_EPOCH).total_seconds()
    if parts := _AROUND_SECONDS.fullmatch(text):  # all the rest changes once a minute, so it is read once
        before, seconds, after = parts.groups()
        return _read_stamp(f"{before}00{after}", order) + float(seconds)
    return _read_stamp(text, order)


@lru_cache(maxsize=64)
def _read_stamp(text: str, order: str) -> float:
    date, time_of_day = split_date(text)
    return start_of_day(date, order) + time_of_day


def split_date(text: str) -> tuple[str, float]:
    """The text that is not the time of day, and the seconds from UTC midnight."""
    match = _TIME.search(text)
    if not match:
        with_colons, found = _TIME_WITHOUT_COLONS.subn(r"\1:\3:\4", text)
        if not (found and (match := _TIME.search(text := with_colons))):
            return text, nan
    return f"{text[: match.start()]} {text[match.end() :]}".strip(), _time_of_day(match)


def _time_of_day(match: re.Match[str]) -> float:
    hours, minutes, seconds, mark, fraction, half, zone, sign, zone_hours, zone_minutes = match.groups()
    hour, minute, second = int(hours), int(minutes), float(seconds or 0)
    if hour > 24 or minute > 59 or second > 60:
        return nan
    if half and hour <= 12:
        hour = hour % 12 + (12 if half in "pP" else 0)
    if fraction:  # after a colon it is a count of milliseconds
        second += float("." + (fraction.zfill(3) if mark == ":" else fraction))
    if sign:
        second -= (int(zone_hours) * HOUR + int(zone_minutes or 0) * 60) * (1 if sign == "+" else -1)
    elif zone:
        second -= _ZONES.get(zone.upper(), 0) * HOUR
    return hour * HOUR + minute * 60 + second


def hhmmss(text: str) -> float:
    """A time of day in bare digits. Spreadsheets drop its leading zeros."""
    whole, point, fraction = text.strip().partition(".")
    match = _HHMMSS.fullmatch(whole.zfill(6) + point + fraction) if whole else None
    return int(match[1]) * HOUR + int(match[2]) * 60 + float(match[3]) if match else nan


def following(previous: float, time: float, cycle: float = DAY) -> float:
    """Place the time on a clock that wraps: up to a quarter of a cycle before `previous`, or after it."""
    return time - (time - previous + cycle / 4) // cycle * cycle


@lru_cache(maxsize=1024)
def start_of_day(date: str, order: str) -> float:
    try:
        fields = _date_fields(date, order)
        year = int(fields["y"])
        if len(fields["y"]) == 2:
            year += 1900 if year >= 80 else 2000  # GPS began in 1980
        elif len(fields["y"]) != 4:
            return nan
        return datetime(year, int(fields["m"]), int(fields["d"]), tzinfo=UTC).timestamp()
    except (ValueError, OverflowError):
        return nan


def _date_fields(date: str, order: str) -> dict[str, str]:
    numbers = re.findall(r"\d+", date)
    if len(numbers) == 1 and len(digits := numbers[0]) in (6, 8):
        first, second = (len(digits) - 4, len(digits) - 2) if order == "ymd" else (2, 4)
        return dict(zip(order, (digits[:first], digits[first:second], digits[second:]), strict=True))
    if numbers and len(numbers[0]) == 4:
        order = "ymd"
    elif order == "ymd" and numbers and len(numbers[-1]) == 4:
        raise ValueError("the year comes last")
    if len(numbers) == 2:
        return {"m": _month(date), **dict(zip(order.replace("m", ""), numbers, strict=True))}
    return dict(zip(order, numbers, strict=True))


def _month(date: str) -> str:
    """The last word that names a month: `mar` before it is a Tuesday."""
    for word in reversed(re.findall(r"[^\W\d_]+", date.lower())):
        for number, names in enumerate(_MONTH_NAMES, start=1):
            if re.match(names, word):
                return str(number)
    raise ValueError("no month")
