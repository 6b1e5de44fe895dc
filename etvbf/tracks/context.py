"""The state that all stages share while they read one input: its settings, skip counts, notes and error messages."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum

from etvbf.errors import InputError
from etvbf.text import printable
from etvbf.tracks.settings import TrackSettings

MAX_FIXES = 10_000_000
UNIX_EPOCH = 0.0  # the `ReadContext.epoch` of an input whose times are Unix times already
_MAX_NOTES = 20


class SkipReason(StrEnum):
    """Why a record was not used. The values appear as keys in summaries, and so must not change."""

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


# What to suggest when no fix is usable, by the most common reason for skipping.
_ADVICE: dict[str, str] = {
    SkipReason.NO_TIME: "no point has a time, as in a planned route, so export a recorded track instead",
    SkipReason.WAYPOINT: "it has only waypoints or a planned route, so export a recorded track instead",
    SkipReason.NO_FIX: "give a track with valid fixes, or set track.status_column=none to ignore a column's marks",
    SkipReason.OUT_OF_RANGE: "give decimal degrees, or put the unit in the columns' names, as in lat_e7",
    SkipReason.WRONG_WIDTH: "give each cell of a row a name, and quote any that holds the separator, or count the "
    "cells from 1 and --set track.time_column=N, track.latitude_column=N and track.longitude_column=N (or x and y)",
    SkipReason.OTHER_RECORD: "record positions too, such as NMEA's RMC or GGA sentences",
    SkipReason.OTHER_PROVIDER: "set track.provider to a value in the provider column, or to all",
}


@dataclass
class ReadContext:
    """One file or stream that is being read. Every stage receives it, and reports through it."""

    name: str  # what error messages call the input
    settings: TrackSettings
    is_live: bool = False  # True for a stream, where reading ahead would block
    reread: Callable[[], Iterator[str]] | None = None  # reads the lines again; None if that is impossible
    skipped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # The format's reader sets the remaining fields.
    format: str = ""
    in_degrees: bool = True
    epoch: float | None = None  # the Unix time of a fix whose time is zero; None if there are no dates
    date_correction: float = 0.0  # seconds to add to the epoch, if later fixes show that the first date was wrong

    def skip(self, reason: SkipReason, count: int = 1) -> None:
        if count:
            self.skipped[reason.value] = self.skipped.get(reason, 0) + count

    def mark_truncated(self) -> None:
        """Record that the file ends early. It counts once, though the decompressor and the parser may both notice."""
        self.skipped[SkipReason.CUT_FILE.value] = 1

    def note(self, sentence: str) -> None:
        """Tell the user about a correction or a guess. Repeated notes are dropped."""
        if len(self.notes) >= _MAX_NOTES:
            sentence = "Further notes are left out."
        sentence = printable(sentence)
        if sentence not in self.notes:
            self.notes.append(sentence)

    def error(self, problem: str) -> InputError:
        """Return an error, for the caller to raise, that names the input."""
        return InputError(printable(f"{self.name}: {problem}"))

    def too_many_fixes_error(self) -> InputError:
        return self.error(f"more than the limit of {MAX_FIXES:,} fixes; split it")

    def unknown_format_error(self, problem: str) -> InputError:
        return self.error(
            f"the format is not known: {problem}; export the track as CSV with a header, GPX, NMEA, FIT, TCX, KML, "
            "KMZ, GeoJSON, records in JSON, Google's location history, GeoLife PLT or a GnssLogger log"
        )

    def no_usable_fix_error(self) -> InputError:
        counts = ", ".join(f"{reason}: {count:,}" for reason, count in self.skipped.items())
        detail = f" (skipped: {counts})" if counts else ""
        commonest = max(self.skipped, key=self.skipped.__getitem__, default="")
        advice = _ADVICE.get(commonest, "give a recorded track")
        return self.error(f"no fix with both a time and a position{detail}; {advice}")

    def unix_time(self, time: float) -> float | None:
        """Convert the time of a fix to Unix time. Return None if the input has no dates."""
        return None if self.epoch is None else self.epoch + self.date_correction + time


def format_names(names: Iterable[str], limit: int = 20) -> str:
    """Join names from a file for use in a message, shortening long names and long lists."""
    shown = [name if len(name) <= 60 else name[:60] + "…" for name in names]
    return ", ".join(shown[:limit]) + (", …" if len(shown) > limit else "")
