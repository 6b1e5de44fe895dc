"""The time axis that the charts of one session share, and the thinning of long runs for them."""

from typing import Any

import numpy as np
from bokeh.models import DataRange1d

from common.logs.reading import SessionLog
from etvbf.arrays import Vector
from scenarios.results.pages.charts import xy_chart

MAX_PLOT_POINTS = 10_000


def downsample(rows: Any, limit: int = MAX_PLOT_POINTS) -> Any:
    """Every nth row, with n chosen to leave at most `limit` rows."""
    return rows[:: len(rows) // limit + 1]


def downsample_peaks(values: Vector) -> Vector:
    """Like `downsample`, but keeps the largest value of each group, so that no spike is hidden."""
    return np.fmax.reduceat(values, downsample(np.arange(len(values))))


def break_at_gaps(steps: Vector, *curves: Vector) -> list[Vector]:
    """Puts NaN at both ends of each run of steps with no estimate, so that no line is drawn across it."""
    after = np.flatnonzero(np.diff(steps) > 1) + 1
    ends = np.column_stack([steps[after - 1] + 1, steps[after] - 1]).ravel()
    places = after.repeat(2)
    return [np.insert(steps, places, ends), *(np.insert(curve, places, np.nan) for curve in curves)]


class TimeAxis:
    """Charts that are made from one axis zoom together."""

    def __init__(self, log: SessionLog) -> None:
        self.last_step = max([0, *log.samples.step[-1:], *log.estimates.step[-1:]])
        self._unit, unit_seconds = _unit_for(log.session.period * self.last_step)
        self.step_length = log.session.period / unit_seconds  # in the axis's unit
        self._range = DataRange1d(range_padding=0.01)

    def chart(self, y: str, **settings: Any) -> Any:
        return xy_chart(f"Time ({self._unit})", y, 340, x_range=self._range, **settings)

    def times(self, steps: Vector) -> Any:
        """The times of the steps that `downsample` keeps."""
        return downsample(steps) * self.step_length


def _unit_for(seconds: float) -> tuple[str, int]:
    if seconds <= 30 * 60:
        return "s", 1
    return ("min", 60) if seconds <= 4 * 3600 else ("h", 3600)
