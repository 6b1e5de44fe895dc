"""Reads a whole track from a file: as recorded for the library, or resampled to steps for a sensor."""

import functools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from os import PathLike, fspath
from pathlib import Path
from typing import Any, TextIO, cast

import numpy as np
from numpy.typing import NDArray

from etvbf.checking import check_settings
from etvbf.errors import InputError
from etvbf.geo import Origin, to_metres
from etvbf.tracks.context import MAX_FIXES, ReadContext
from etvbf.tracks.fix import ACCURACY, POSITION, TIME, TIME_DECIMALS, TRUE_POSITION, FixArray, iterate_fixes, to_array
from etvbf.tracks.formats.detect import read_fixes
from etvbf.tracks.grid import StepGrid
from etvbf.tracks.lines import read_text, split_lines
from etvbf.tracks.order import correct_times, path_length, sort_by_time
from etvbf.tracks.period import find_period
from etvbf.tracks.settings import TrackSettings, WatchedSettings
from etvbf.tracks.unpack import read_file_chunks


@dataclass(frozen=True)
class Track:
    """A recorded track, as `read_track` returns it. Each array has one row for each of its n fixes.

    Attributes:
        t: The seconds since the first fix, strictly rising. Shape (n,).
        xy: The positions in metres, east and north. Shape (n, 2).
        accuracy: The radius in metres that contains the true position 68% of the time, as the receiver states it.
            Shape (n,), with NaN where a fix states none. None if no fix does.
        truth: The true positions, if the file has columns such as `true_x` and `true_y`, and otherwise None.
            Shape (n, 2), with NaN where one is unknown.
        origin: The latitude and longitude of the point (0, 0), which is the first fix. None if the file is in metres.
        start_time: The Unix time of the first fix. None if the file has no dates.
        skipped: The number of records that were left out, by reason, such as {"no fix": 3}.
        notes: Sentences that say what was corrected or guessed in reading the file.

    Example:
        track = etvbf.read_track("drive.gpx")
        print(f"{len(track.t)} fixes in {track.t[-1]:.0f} s", track.skipped, *track.notes)
    """

    t: NDArray[np.float64]
    xy: NDArray[np.float64]
    accuracy: NDArray[np.float64] | None
    truth: NDArray[np.float64] | None
    origin: Origin | None
    start_time: float | None
    skipped: dict[str, int]
    notes: list[str]


@dataclass(frozen=True)
class ResampledTrack:
    """A track on the step grid. It is like a `Track`, but its arrays have one row for each step that has a sample."""

    period: float
    steps: NDArray[np.int64]  # rising from 1
    positions: NDArray[np.float64]
    accuracy: NDArray[np.float64] | None
    truth: NDArray[np.float64] | None
    origin: Origin | None
    start_time: float | None
    fixes: int  # the number of fixes before resampling
    skipped: dict[str, int]
    notes: list[str]


def read_track(path: str | PathLike[str], **keys: Any) -> Track:
    """Read a recorded track, and return its fixes in metres and in order of time.

    The format is detected from the content: CSV or TSV with a header, GPX, NMEA, FIT, TCX, KML, KMZ, GeoJSON, records
    in JSON, Google's location history, GeoLife PLT or a GnssLogger log. The file may be gzipped. The fixes keep their
    own times, and are not resampled.

    Args:
        path: The file to read.
        **keys: The `track.*` keys of a scenario, without that prefix. They are needed only if the file is ambiguous,
            and the error then names the one to set. A column is given by its name, or by its number as text.
            vehicle, vehicle_column: The vehicle to read if there are several, and the column that names it.
            time_column: The column of times, or "DATE+TIME" for two columns.
            time_unit: "ns", "us", "ms", "s", "min", "h", "d" or "hhmmss".
            date_order: "dmy", "mdy" or "ymd".
            decimal_mark: "point" or "comma".
            latitude_column, longitude_column: The columns of a position in degrees.
            x_column, y_column: The columns of a position in metres.
            accuracy_column, status_column: The columns of a fix's accuracy and validity, or "none" to ignore them.
            provider: The one location provider to read, such as "gps", or "all".

    Returns:
        A `Track`, with the times in `t` and the positions in `xy`. Its own help lists the other fields.

    Raises:
        etvbf.errors.InputError: The file cannot be read, is ambiguous, or has no usable fix.

    Example:
        track = etvbf.read_track("buses.csv", vehicle="bus 7")
        result = etvbf.smooth(track.xy, etvbf.constant_velocity(), "imm", times=track.t)
    """
    context = _new_context(check_settings(keys | {"file": fspath(path)}, TrackSettings, "track."))
    fixes, origin, start_time = _load_fixes(context)
    times, xy = fixes[:, TIME].copy(), fixes[:, POSITION].copy()
    return Track(times, xy, *_accuracy_and_truth(fixes), origin, start_time, context.skipped, context.notes)


def read_on_grid(settings: TrackSettings) -> ResampledTrack:
    """Read `settings.file`, and resample it to the step grid."""
    context = _new_context(settings)
    fixes, origin, start_time = _load_fixes(context)
    period = settings.period or find_period(fixes[:, TIME])
    steps, samples = StepGrid(period, context).resample_array(fixes)
    arrays = steps, samples[:, POSITION].copy(), *_accuracy_and_truth(samples)
    return ResampledTrack(period, *arrays, origin, start_time, len(fixes), context.skipped, context.notes)


# Every trial of a simulation, and every sensor of a fleet, replays the same file, so it is read only once.
read_track_cached = functools.lru_cache(maxsize=1)(read_on_grid)


def describe(settings: TrackSettings, out: TextIO) -> dict[str, Any]:
    """Write the track's fixes to `out` as CSV, and return a summary of the track."""
    context = _new_context(settings)
    fixes, origin, _ = _load_fixes(context)
    out.write("t,x,y\n")
    for time, x, y, *_ in iterate_fixes(fixes):
        # Positions that were given in metres are written back exactly. Projected ones are rounded.
        out.write(f"{time!r},{x:z.4f},{y:z.4f}\n" if origin else f"{time!r},{x!r},{y!r}\n")
    return {
        "format": context.format,
        "fixes": len(fixes),
        "duration": float(fixes[-1, TIME]),
        "length": path_length(fixes),
        "period": settings.period or find_period(fixes[:, TIME]),
        "skipped": context.skipped,
        "notes": context.notes,
    }


def _new_context(settings: TrackSettings) -> ReadContext:
    if not settings.file:
        raise InputError("no track to read; give one with --track FILE")
    return ReadContext(settings.file, settings)


def _load_fixes(context: ReadContext) -> tuple[FixArray, Origin | None, float | None]:
    """Return the sorted fixes, in metres and seconds from the first, and that first fix's place and Unix time."""
    context.settings = cast(TrackSettings, watched := WatchedSettings(context.settings))
    fixes = correct_times(_parse_file(Path(context.name), context), context)
    for key in watched.unused_keys():
        context.note(f"track.{key} has no effect: this {context.format} file does not need it.")
    first_time, first_east, first_north, *_ = fixes[fixes[:, TIME].argmin()].tolist()
    fixes[:, TIME] = (fixes[:, TIME] - first_time).round(TIME_DECIMALS)
    origin = (first_north, first_east) if context.in_degrees else None
    for east, north in (fixes[:, POSITION].T, fixes[:, TRUE_POSITION].T):
        if origin and not np.isnan(east).all():
            east[:], north[:] = to_metres(origin, north, east)
    return sort_by_time(fixes, context), origin, context.unix_time(first_time)


def _parse_file(path: Path, context: ReadContext) -> FixArray:
    def reread() -> Iterator[str]:
        uncounted = replace(context, skipped={})
        return split_lines(read_text(read_file_chunks(path, uncounted), uncounted), uncounted)

    with suppress(OSError):  # Opening the file reports the same problem with a better message.
        context.reread = reread if path.is_file() else None  # A named pipe can be read only once.
    unread = read_fixes(read_file_chunks(path, context), context)
    fixes = to_array(islice(unread, MAX_FIXES))
    if next(unread, None):
        raise context.too_many_fixes_error()
    return fixes


def _accuracy_and_truth(fixes: FixArray) -> tuple[NDArray[np.float64] | None, NDArray[np.float64] | None]:
    """Return a copy of each, or None for one that no fix has."""
    accuracy, truth = fixes[:, ACCURACY], fixes[:, TRUE_POSITION]
    return None if np.isnan(accuracy).all() else accuracy.copy(), None if np.isnan(truth).all() else truth.copy()
