"""What a column of bare numbers counts: the unit in its name, or else the one that its values show."""

from itertools import pairwise
from math import isnan
from statistics import median_low

from etvbf.tracks.dates import DAY, HOUR, hhmmss
from etvbf.tracks.reading import Reading
from etvbf.tracks.tables.columns import Column, vocabulary

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": HOUR, "d": DAY}
UNIT_WORDS = {
    word: unit
    for unit, words in {
        "hhmmss": "hhmmss",
        "ns": "ns nsec nanos nanosecond nanoseconds",
        "us": "us usec micros microsecond microseconds",
        "ms": "ms msec msecs millis milli millisecond milliseconds",
        "s": "s sec secs second seconds sekunden",
        "min": "min mins minutes",
        "h": "h hr hrs hours",
        "d": "days",
    }.items()
    for word in sorted(vocabulary(words))
}
_SPREADSHEET_DAYS = (25_569, 73_050)  # 1970 to 2100
_UNIX_SECONDS = (3e8, 4.2e9)  # 1979 to 2103


def is_unix_time(seconds: float) -> bool:
    return _UNIX_SECONDS[0] <= seconds <= _UNIX_SECONDS[1]


def is_spreadsheet_date(days: float) -> bool:
    return _SPREADSHEET_DAYS[0] <= days <= _SPREADSHEET_DAYS[1]


def time_unit(column: Column, values: list[float], reading: Reading) -> str:
    named = next((unit for word, unit in UNIT_WORDS.items() if word in column.words), None)
    if unit := reading.settings.time_unit or named:
        return unit
    usual = median_low(values)
    steps = [abs(after - before) for before, after in pairwise(values) if after != before]
    step = median_low(steps) if steps else 1.0
    for unit in ("s", "ms", "us", "ns"):
        if is_unix_time(usual * SECONDS_IN[unit]) and (unit != "s" or step < 1e5):
            return unit
    if column.name == "t" and usual < 1e11:  # our own format, which is in seconds
        return "s"
    if _looks_like_hhmmss(column.sample):
        return "hhmmss"
    if reading.live and all(value >= 100_000 and not isnan(hhmmss(str(value))) for value in values):
        raise reading.error(
            f"{usual:g} in column {column.name} may be seconds or a time of day; "
            "say which with --set track.time_unit=s or hhmmss"
        )
    if is_spreadsheet_date(usual) and step < 0.004:
        return "d"
    if usual >= 1e11 or (step >= 100 and len(steps) > 1) or (usual < 1e-3 and step < 1e-4):
        raise reading.error(
            f"column {column.name} moves by {step:g} a row, in no stated unit; "
            "give it with --set track.time_unit=s, ms, us, ns, min, h or d"
        )
    return "s"


def _looks_like_hhmmss(cells: list[str]) -> bool:
    """A count of seconds has no leading zeros, and does not leap from 59 to 100."""
    digits = [cell.partition(".")[0] for cell in cells]
    if len(digits[0]) < 5 or any(isnan(hhmmss(whole)) for whole in digits):
        return False
    steps = [(int(after) - int(before), hhmmss(after) - hhmmss(before)) for before, after in pairwise(digits)]
    within_minutes = [abs(plain) for plain, as_clock in steps if plain == as_clock]
    across_minutes = [min(leap % DAY, -leap % DAY) for plain, leap in steps if plain != leap]
    is_smoother = bool(across_minutes) and min(across_minutes) <= max(within_minutes, default=0)
    return is_smoother or any(len(whole) == 6 and whole.startswith("0") for whole in digits)
