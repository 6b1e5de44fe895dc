"""Recorded tracks."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np
from numpy.typing import NDArray

from common.text import decode_text
from common.track_settings import TrackSettings

Point = tuple[float, float]


@dataclass(frozen=True)
class Recording:
    period: float
    steps: NDArray[np.int64]
    positions: NDArray[np.float64]
    truth: NDArray[np.float64] | None
    origin: Point | None
    start_time: float | None
    fixes: int
    skipped: dict[str, int]


def read_track(settings: TrackSettings) -> Recording:
    name = str(settings.file)
    rows = np.array(list(csv.reader(decode_text(Path(name).read_bytes(), name).splitlines()))[1:], float)
    period = settings.period or round(float(np.median(np.diff(rows[:, 0]))), 6)
    steps = np.rint((rows[:, 0] - rows[0, 0]) / period).astype(np.int64) + 1
    truth = rows[:, 3:5] if rows.shape[1] > 3 else None
    return Recording(period, steps, rows[:, 1:3], truth, None, None, len(rows), {})


def describe(settings: TrackSettings, out: TextIO) -> dict[str, Any]:
    raise NotImplementedError


class TrackStream:
    period: float
    origin: Point | None
    start_time: float | None
    first: Point
    skipped: dict[str, int]

    def __init__(self, file: BinaryIO, settings: TrackSettings) -> None:
        raise NotImplementedError

    def __iter__(self) -> Iterator[tuple[int, Point, Point | None]]:
        raise NotImplementedError
