"""Whether the day or the month comes first, from all the dates in a file."""

import re
from collections.abc import Callable, Iterable, Iterator
from math import isnan

from etvbf.tracks.dates import DAY, split_date, start_of_day
from etvbf.tracks.reading import listing
from etvbf.tracks.tables.columns import Row
from etvbf.tracks.tables.table import Table

_ORDERS = ("dmy", "mdy", "ymd")
_DAY_FIRST_BY_CUSTOM = re.compile(r"\d\d?\. ?\d\d?\. ?\d+|\d\d?[- ][^\W\d]+[- ]\d\d\b")  # 1.2.2025, 1-Feb-25
_NEARLY_A_YEAR = 300 * DAY
_MOST_DATES = 200


def date_order(stamp: Callable[[Row], str], table: Table) -> tuple[str, bool]:
    """The order, and whether it is certain. Within one day it need not be, as no interval depends on it."""
    if order := table.reading.settings.date_order:
        return order, True
    dates = list(_distinct_dates(map(stamp, table.sample)))
    orders = _plausible_orders(dates)
    if len(orders) > 1 and (rows := table.all_rows()):
        for date in _distinct_dates(map(stamp, rows)):
            dates += [] if date in dates else [date]
            if len(orders := _plausible_orders(dates)) == 1:
                break
        if len({start_of_day(date, orders[0]) for date in dates}) == 1:
            return orders[0], len(orders) == 1
    if len(orders) > 1:
        raise table.reading.error(
            f"cannot tell day from month in {listing(dates, 3)}; "
            f"say which comes first with --set track.date_order={' or '.join(orders)}"
        )
    return orders[0], True


def _distinct_dates(stamps: Iterable[str]) -> Iterator[str]:
    seen, date = set[str](), "\n"
    for stamp in stamps:
        if stamp.startswith(date + " "):  # nearly always, and far cheaper than a split
            continue
        date = split_date(stamp)[0]
        if date not in seen and not all(isnan(start_of_day(date, order)) for order in _ORDERS):
            seen.add(date)
            yield date
        if len(seen) == _MOST_DATES:
            return


def _plausible_orders(dates: list[str]) -> list[str]:
    """One order for each distinct reading that makes sense of the most dates."""
    readings: dict[tuple[float, ...], str] = {}
    for order in _ORDERS:
        days = tuple(day for date in dates if not isnan(day := start_of_day(date, order)))
        readings.setdefault(days, order)
    most = max(map(len, readings))
    best = {days: order for days, order in readings.items() if len(days) == most}
    # Taking a two-digit year for the day turns a night into a year.
    brief = [order for days, order in best.items() if not days or max(days) - min(days) < _NEARLY_A_YEAR]
    orders = brief or list(best.values())
    return ["dmy"] if "dmy" in orders and any(map(_DAY_FIRST_BY_CUSTOM.match, dates)) else orders
