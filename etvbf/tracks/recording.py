"""A track from a file, read whole."""

import struct
from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from os import PathLike, fspath
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
from numpy.typing import NDArray

from etvbf.checking import checked
from etvbf.errors import InputError
from etvbf.geo import Origin, to_metres
from etvbf.tracks.formats import read_fixes
from etvbf.tracks.grid import MOST_STEPS, TIME_DECIMALS, find_period, on_grid, step_at, steps_if_regular
from etvbf.tracks.lines import file_text, split_lines
from etvbf.tracks.order import Fixes, in_file_order, in_time_order, path_length
from etvbf.tracks.settings import TrackSettings
from etvbf.tracks.source import Fix, Source

MOST_FIXES = 10_000_000
_FIX = struct.Struct("5d")


@dataclass(frozen=True)
class Track:
    """The fixes as they were recorded, one to a row."""

    t: NDArray[np.float64]  # seconds from the first fix, rising
    xy: NDArray[np.float64]  # metres east and north
    accuracy: NDArray[np.float64] | None  # the radius in metres that holds the truth 68% of the time, or NaN
    truth: NDArray[np.float64] | None  # as `xy`, with NaN where it is unknown
    origin: Origin | None  # the latitude and longitude of (0, 0), for a track in degrees
    start_time: float | None  # Unix time of the first fix, where the file has dates
    skipped: dict[str, int]  # what was left out, by reason
    notes: list[str]  # what was mended or chosen, in sentences for the user


@dataclass(frozen=True)
class Recording:
    """A track on the step grid."""

    period: float
    steps: NDArray[np.int64]  # rising from 1; a step with no sample is absent
    positions: NDArray[np.float64]  # x and y in metres, one row a step
    truth: NDArray[np.float64] | None  # as `positions`, with NaN where it is unknown
    origin: Origin | None  # of a track in degrees
    start_time: float | None  # Unix time of step 1, where the file has dates
    fixes: int  # as read, before the grid
    skipped: dict[str, int]


class _Track(NamedTuple):
    fixes: Fixes  # in metres, and in seconds from the first
    period: float
    origin: Origin | None
    start_time: float | None
    source: Source


def read_track(path: str | PathLike[str], **keys: Any) -> Track:
    """The fixes in a file, in order of time. The keys are those of `track.*`, such as `vehicle="bus 7"`."""
    fixes, _, origin, start_time, source = _read(checked(keys | {"file": fspath(path)}, TrackSettings, "track."))
    return Track(
        t=fixes[:, 0].copy(),
        xy=fixes[:, 1:3].copy(),
        accuracy=None,
        truth=None if np.isnan(fixes[:, 3]).all() else fixes[:, 3:5].copy(),
        origin=origin,
        start_time=start_time,
        skipped=source.skipped,
        notes=[],
    )


def read_on_grid(settings: TrackSettings) -> Recording:
    """Read `settings.file` and put it on the step grid."""
    fixes, period, origin, start_time, source = _read(settings)
    if (count := step_at(fixes[-1, 0], period)) > MOST_STEPS:
        raise source.error(
            f"{fixes[-1, 0]:,.0f} s at a period of {period:g} s is {count:,} steps, over the limit of "
            f"{MOST_STEPS:,}; split the file, or set a longer period with --set track.period=SECONDS"
        )
    steps, samples = _gridded(fixes, period, source)
    return Recording(
        period=period,
        steps=steps,
        positions=samples[:, 1:3].copy(),
        truth=None if np.isnan(samples[:, 3]).all() else samples[:, 3:5].copy(),
        origin=origin,
        start_time=start_time,
        fixes=len(fixes),
        skipped=source.skipped,
    )


def describe(settings: TrackSettings, out: TextIO) -> dict[str, Any]:
    """Write the fixes as read to `out`, as CSV, and sum them up."""
    track = _read(settings)
    out.write("t,x,y\n")
    for time, x, y, _, _ in _each(track.fixes):
        out.write(f"{time!r},{x:z.4f},{y:z.4f}\n" if track.origin else f"{time!r},{x!r},{y!r}\n")
    return {
        "format": track.source.format,
        "fixes": len(track.fixes),
        "duration": float(track.fixes[-1, 0]),
        "length": path_length(track.fixes),
        "period": track.period,
        "skipped": track.source.skipped,
    }


def _read(settings: TrackSettings) -> _Track:
    if not settings.file:
        raise InputError("no track to read; give one with --track FILE")
    source = Source(settings.file, settings)
    fixes = in_file_order(_load(Path(settings.file), source), source)
    start, east, north = fixes[fixes[:, 0].argmin(), :3].tolist()
    fixes[:, 0] = (fixes[:, 0] - start).round(TIME_DECIMALS)
    origin = (north, east) if source.in_degrees else None
    if origin:
        _project(fixes, origin)
    fixes = in_time_order(fixes, source)
    return _Track(fixes, settings.period or find_period(fixes[:, 0]), origin, source.unix_time(start), source)


def _load(path: Path, source: Source) -> Fixes:
    def reread() -> Iterator[str]:
        return split_lines(file_text(path, source), replace(source, skipped={}))

    with suppress(OSError):  # opening it will say what is wrong
        source.reread = reread if path.is_file() else None  # a named pipe can be read only once
    fixes = read_fixes(file_text(path, source), source)
    values = np.fromiter(chain.from_iterable(islice(fixes, MOST_FIXES)), dtype=float)
    if next(fixes, None):
        raise source.error(f"more than the limit of {MOST_FIXES:,} fixes; split it")
    return values.reshape(-1, 5)


def _gridded(fixes: Fixes, period: float, source: Source) -> tuple[NDArray[np.int64], Fixes]:
    if (regular := steps_if_regular(fixes[:, 0], period)) is not None:
        return regular, fixes
    steps, samples = array("q"), array("d")
    for step, sample in on_grid(_each(fixes), period, source):
        steps.append(step)
        samples.extend(sample)
    return np.array(steps, dtype=np.int64), np.frombuffer(samples).reshape(-1, 5)


def _project(fixes: Fixes, origin: Origin) -> None:
    for east, north in (fixes[:, 1:3].T, fixes[:, 3:5].T):
        if not np.isnan(east).all():
            east[:], north[:] = to_metres(origin, north, east)


def _each(fixes: Fixes) -> Iterator[Fix]:
    """Rows as tuples of floats, without a list of them all."""
    return _FIX.iter_unpack(np.ascontiguousarray(fixes).data)
