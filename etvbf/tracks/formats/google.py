"""Google's location history: the Records.json of Takeout, and the Timeline that a phone exports."""

from array import array
from collections.abc import Iterable, Iterator
from math import inf, nan

from etvbf.tracks.formats.json import Record, elements, member, read_time
from etvbf.tracks.journey import Journey
from etvbf.tracks.numbers import read_number
from etvbf.tracks.reading import MOST_FIXES, Fix, Reading, Skip


def is_location(record: Record) -> bool:
    return "latitudeE7" in record


def is_timeline(record: Record) -> bool:
    return "timelinePath" in record or member(record, "position", "LatLng") is not None


def read_locations(records: Iterable[Record], reading: Reading) -> Iterator[Fix]:
    reading.epoch = 0.0
    journey = Journey(reading, "device")
    for record in records:
        journey.resume(str(record.get("deviceTag", "")))
        time = read_time(record["timestamp"]) if "timestamp" in record else read_number(record.get("timestampMs")) / 1e3
        if journey.admits(time):
            place = _from_e7(record.get("longitudeE7")), _from_e7(record.get("latitudeE7"))
            yield time, *place, nan, nan, read_number(record.get("accuracy"))
    journey.check()


def read_timeline(records: Iterable[Record], reading: Reading) -> Iterator[Fix]:
    """Paths go back years. The last weeks also have the raw fixes that their paths were drawn from."""
    reading.epoch = 0.0
    paths, signals = array("d"), array("d")
    first, last = inf, -inf
    for record in records:
        if not is_timeline(record):
            reading.skip(Skip.OTHER_RECORD)
        elif "timelinePath" in record:
            for point in elements(record["timelinePath"]):
                paths.extend((_path_time(point, record), *_place(member(point, "point")), nan))
        else:
            fix = record["position"]
            time = read_time(fix.get("timestamp"))
            signals.extend((time, *_place(fix["LatLng"]), read_number(fix.get("accuracyMeters"))))
            first, last = min(first, time), max(last, time)
        if len(paths) + len(signals) > 4 * MOST_FIXES:
            raise reading.too_many_fixes()
    yield from (fix for fix in _fixes(paths) if not fix[0] >= first)
    yield from _fixes(signals)
    yield from (fix for fix in _fixes(paths) if fix[0] > last >= first)
    if covered := sum(first <= time <= last for time in paths[::4]):
        reading.skip(Skip.OTHER_PROVIDER, covered)
        reading.note("Where the timeline has raw fixes, they were read in place of the paths drawn from them.")


def _fixes(values: "array[float]") -> Iterator[Fix]:
    for time, east, north, accuracy in zip(*[iter(values)] * 4, strict=True):
        yield time, east, north, nan, nan, accuracy


def _path_time(point: object, segment: Record) -> float:
    if time := member(point, "time"):
        return read_time(time)
    return read_time(segment.get("startTime")) + 60 * read_number(member(point, "durationMinutesOffsetFromStartTime"))


def _place(text: object) -> tuple[float, float]:
    """Android writes `48.2°, 11.4°`, and an iPhone `geo:48.2,11.4`."""
    latitude, _, longitude = str(text).removeprefix("geo:").partition(",")
    return read_number(longitude.strip("° ")), read_number(latitude.strip("° "))


def _from_e7(value: object) -> float:
    """Some exports write a negative angle as an unsigned 32-bit number."""
    number = read_number(value)
    return (number - 2**32 if number >= 2**31 else number) / 1e7
