"""What all the readers share: a fix, the reasons to skip one, and the state of the input being read."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum

from etvbf.errors import InputError
from etvbf.tracks.settings import TrackSettings

# Seconds, east, north, true east, true north. In degrees, east is the longitude. NaN stands for unknown.
# A plain tuple, because there may be millions.
Fix = tuple[float, float, float, float, float]


class Skip(StrEnum):
    NO_TIME = "no time"
    NO_POSITION = "no position"
    OUT_OF_RANGE = "position out of range"
    NO_FIX = "no fix"
    BAD_CHECKSUM = "bad checksum"
    CUT_LINE = "cut line"
    LONG_LINE = "line too long"
    NOT_NMEA = "not NMEA"
    OTHER_RECORD = "other kind of record"
    WRONG_WIDTH = "cells do not match the header"
    OTHER_VEHICLE = "other vehicle"
    WAYPOINT = "waypoint or route point"
    CUT_FILE = "cut end of file"
    REPEATED_TIME = "repeated time"
    STRAY_TIME = "stray time"
    MERGED = "merged into a step"
    OFF_GRID = "too far from a step"


_ADVICE: dict[str, str] = {
    Skip.OUT_OF_RANGE: "give decimal degrees, or put the unit in the columns' names, as in lat_e7",
    Skip.WRONG_WIDTH: "give each column a name, and quote any cell that holds the separator",
    Skip.OTHER_RECORD: "record RMC or GGA sentences",
}


@dataclass
class Source:
    name: str
    settings: TrackSettings
    live: bool = False  # reading ahead would mean waiting
    reread: Callable[[], Iterator[str]] | None = None  # the lines once more, where that can be done
    skipped: dict[str, int] = field(default_factory=dict)
    # The readers fill these in.
    format: str = ""
    in_degrees: bool = True
    epoch: float | None = None  # the Unix time at which the fixes' clock reads zero

    def skip(self, reason: Skip, count: int = 1) -> None:
        if count:
            self.skipped[reason.value] = self.skipped.get(reason, 0) + count

    def error(self, problem: str) -> InputError:
        """The message quotes the file, which must not be able to break the line or drive the terminal."""
        message = f"{self.name}: {problem}"
        return InputError("".join(letter if letter.isprintable() else "?" for letter in message))

    def nothing_usable(self) -> InputError:
        counts = ", ".join(f"{reason}: {count:,}" for reason, count in self.skipped.items())
        detail = f" (skipped: {counts})" if counts else ""
        commonest = max(self.skipped, key=self.skipped.__getitem__, default="")
        advice = _ADVICE.get(commonest, "give a recorded track")
        return self.error(f"no fix with both a time and a position{detail}; {advice}")

    def unix_time(self, time: float) -> float | None:
        return None if self.epoch is None else self.epoch + time


def listing(names: Iterable[str], most: int = 20) -> str:
    """Text from a file, cut to a size that suits a message."""
    shown = [name if len(name) <= 40 else name[:40] + "…" for name in names]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "")
