"""Garmin's FIT: the `record` messages of an activity."""

import io
from collections.abc import Iterator
from math import nan
from typing import Any

from etvbf.errors import InputError
from etvbf.tracks.journey import Journey
from etvbf.tracks.numbers import read_number
from etvbf.tracks.reading import Fix, Reading, Skip
from etvbf.tracks.unpack import ChunkFile

_EPOCH = 631_065_600.0  # 31 December 1989
_FIRST_DATE = 0x10000000  # a smaller time counts from when the device was switched on
_SEMICIRCLE = 180 / 2**31


def is_fit(head: bytes) -> bool:
    return head[8:12] == b".FIT" and head[0] < ord(" ")


def read_fit(chunks: Iterator[bytes], reading: Reading) -> Iterator[Fix]:
    reading.epoch = _EPOCH
    journey, is_planned = Journey(reading), False
    for name, values in _messages(chunks, reading):
        if name == "file_id":  # files may be joined end to end
            journey.begin()
            is_planned = values.get("type") == "course"
        elif is_planned:
            reading.skip(Skip.WAYPOINT)
        else:
            time, east, north, accuracy = (
                read_number(values.get(field))
                for field in ("timestamp", "position_long", "position_lat", "gps_accuracy")
            )
            if journey.admits(time := time if time >= _FIRST_DATE else nan):
                yield time, east * _SEMICIRCLE, north * _SEMICIRCLE, nan, nan, accuracy
    journey.check()


def _messages(chunks: Iterator[bytes], reading: Reading) -> Iterator[tuple[str, dict[str, Any]]]:
    import fitdecode  # only this format needs it

    frames = fitdecode.FitReader(
        io.BufferedReader(ChunkFile(chunks)),
        processor=None,
        check_crc=fitdecode.CrcCheck.RAISE,
        error_handling=fitdecode.ErrorHandling.IGNORE,
    )
    try:
        for frame in frames:
            if frame.frame_type == fitdecode.FIT_FRAME_DATA and frame.name in ("file_id", "record"):
                yield frame.name, {field.name: field.value for field in reversed(frame.fields)}
    except fitdecode.FitEOFError:
        reading.found_cut()
    except (InputError, OSError):
        raise
    except Exception as error:  # on damaged data, fitdecode raises errors of many kinds
        raise reading.error(f"damaged FIT data ({error!s:.80}); copy or export it again") from None
