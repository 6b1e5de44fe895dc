"""The one JSON reader, with its limits. The formats built on JSON take its records one by one."""

from collections.abc import Iterable, Iterator
from math import isnan, nan
from typing import Any

from etvbf.tracks.dates import unix_time
from etvbf.tracks.formats.xml import DEEPEST, LONGEST_TOKEN
from etvbf.tracks.lines import PADDING
from etvbf.tracks.numbers import read_number
from etvbf.tracks.reading import Reading
from etvbf.tracks.tables.time_units import is_unix_time

Record = dict[str, Any]

_RECORD_LISTS = ("features", "locations", "semanticSegments", "rawSignals")
_LONGEST_RECORD = 2**26  # bytes; a record is held whole


def json_records(text: Iterable[str], reading: Reading) -> Iterator[Record]:
    """The objects at the top, in a list at the top, or in one of the long lists of an object at the top."""
    stack: list[Any] = []  # the open objects and lists; None stands for a list of records, which is not kept
    top: Any = None
    key, is_wrapper, size = "", False, 0
    for events, length in _events(text, reading):
        if (size := size + length) > _LONGEST_RECORD:
            raise reading.error(f"one JSON record is over {_LONGEST_RECORD >> 20} MiB long; split it")
        for event, value in events:
            if event == "map_key":
                key = value
            elif event == "end_map" or event == "end_array":
                value, top = top, stack.pop()
                if top is None and event == "end_map" and (stack or not is_wrapper):
                    size = 0
                    yield value
            else:
                if is_container := event == "start_map" or event == "start_array":
                    value = {} if event == "start_map" else []
                    if not stack:
                        is_wrapper = False
                    if event == "start_array" and (not stack or (len(stack) == 1 and key in _RECORD_LISTS)):
                        value, is_wrapper = None, True
                if type(top) is dict:
                    top[key] = value
                elif top is not None:
                    top.append(value)
                if is_container:
                    stack.append(top)
                    top = value
                    if len(stack) > DEEPEST:
                        raise reading.error(f"JSON nested more than {DEEPEST} deep; export it again")


def member(value: object, *keys: str) -> Any:
    """What lies under those keys, or None. A file may hold anything anywhere."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def elements(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def read_time(value: object) -> float:
    """A date and time in ISO 8601, or Unix time in any unit."""
    number = read_number(value)
    if isnan(number):
        return unix_time(value, "ymd") if isinstance(value, str) else nan
    return next((number / size for size in (1, 1e3, 1e6, 1e9) if is_unix_time(number / size)), nan)


def _events(text: Iterable[str], reading: Reading) -> Iterator[tuple[list[tuple[str, Any]], int]]:
    """Each piece's events, and its length."""
    import ijson  # only these formats need it

    events = ijson.sendable_list()
    parser = ijson.basic_parse_coro(events, multiple_values=True, use_float=True)
    unfinished = 0
    try:
        for piece in text:
            if not (data := piece.rstrip(PADDING).replace("\x1e", "\n").encode()):  # 1E parts a sequence of GeoJSON
                continue
            try:
                parser.send(data)
            except (ijson.JSONError, UnicodeError) as error:
                cause = str(error).partition("\n")[0]
                raise reading.error(f"broken JSON ({cause:.80}); export it again") from None
            if (unfinished := 0 if events else unfinished + len(data)) > LONGEST_TOKEN:
                raise reading.error(f"a JSON value is over {LONGEST_TOKEN >> 20} MiB long; export it again")
            yield events, len(data)
            events.clear()
    finally:
        try:
            parser.close()
        except ijson.JSONError:
            reading.found_cut()
