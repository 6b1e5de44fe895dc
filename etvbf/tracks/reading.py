"""What all the readers share: a fix, the reasons to skip one, and the state of the input being read."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum

from etvbf.errors import InputError
from etvbf.tracks.settings import TrackSettings

# Seconds, east, north, true east, true north, stated accuracy. In degrees, east is the longitude.
# NaN stands for unknown. A plain tuple, because there may be millions.
Fix = tuple[float, float, float, float, float, float]
FIX_WIDTH = 6

MOST_FIXES = 10_000_000
_MOST_NOTES = 20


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
    OTHER_STATION = "other station"
    NO_VALUE = "no value"
    OTHER_PROVIDER = "other provider"
    WAYPOINT = "waypoint or route point"
    CUT_FILE = "cut end of file"
    REPEATED_TIME = "repeated time"
    STRAY_TIME = "stray time"
    MERGED = "merged into a step"
    OFF_GRID = "too far from a step"


_ADVICE: dict[str, str] = {
    Skip.OUT_OF_RANGE: "give decimal degrees, or put the unit in the columns' names, as in lat_e7",
    Skip.WRONG_WIDTH: "give each column a name, and quote any cell that holds the separator",
    Skip.OTHER_RECORD: "record positions too, such as NMEA's RMC or GGA sentences",
    Skip.OTHER_PROVIDER: "set track.provider to a value in the provider column, or to all",
}


@dataclass
class Reading:
    name: str
    settings: TrackSettings
    live: bool = False  # reading ahead would mean waiting
    reread: Callable[[], Iterator[str]] | None = None  # the lines once more, where that can be done
    skipped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # The readers fill these in.
    format: str = ""
    in_degrees: bool = True
    epoch: float | None = None  # the Unix time at which the fixes' clock reads zero
    date_correction: float = 0.0  # seconds, where a later fix shows the first date to be wrong

    def skip(self, reason: Skip, count: int = 1) -> None:
        if count:
            self.skipped[reason.value] = self.skipped.get(reason, 0) + count

    def found_cut(self) -> None:
        """The unpacker and the parser may both find the one cut."""
        self.skipped[Skip.CUT_FILE.value] = 1

    def note(self, sentence: str) -> None:
        if len(self.notes) >= _MOST_NOTES:
            sentence = "Further notes are left out."
        if (sentence := _printable(sentence)) not in self.notes:
            self.notes.append(sentence)

    def error(self, problem: str) -> InputError:
        return InputError(_printable(f"{self.name}: {problem}"))

    def too_many_fixes(self) -> InputError:
        return self.error(f"more than the limit of {MOST_FIXES:,} fixes; split it")

    def unknown_format(self, problem: str) -> InputError:
        return self.error(
            f"{problem}; export the track as CSV with a header, GPX, NMEA, FIT, TCX, KML, KMZ, GeoJSON, "
            "gpsd's JSON, Google's location history, GeoLife PLT or a GnssLogger log"
        )

    def nothing_usable(self) -> InputError:
        counts = ", ".join(f"{reason}: {count:,}" for reason, count in self.skipped.items())
        detail = f" (skipped: {counts})" if counts else ""
        commonest = max(self.skipped, key=self.skipped.__getitem__, default="")
        advice = _ADVICE.get(commonest, "give a recorded track")
        return self.error(f"no fix with both a time and a position{detail}; {advice}")

    def unix_time(self, time: float) -> float | None:
        return None if self.epoch is None else self.epoch + self.date_correction + time


def _printable(text: str) -> str:
    """Messages quote the file, which must not be able to break the line or drive the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def listing(names: Iterable[str], most: int = 20) -> str:
    """Text from a file, cut to a size that suits a message."""
    shown = [name if len(name) <= 40 else name[:40] + "…" for name in names]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "")
