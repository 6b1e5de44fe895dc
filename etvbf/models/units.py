"""Refuses stations' values that cannot be in metres and radians, and names their likely unit.

A wrong unit shows where values must agree: several stations must see one position, and the first values must be near
x0. Real values never agree exactly, so a unit is named only if they fit badly as they are, and well in that unit.
A misfit that no unit explains is refused if it is large, and otherwise gives a warning.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from etvbf.arrays import Matrix, Vector
from etvbf.errors import InputError
from etvbf.models.location import Layout
from etvbf.models.model import Model

# The units that a log's column may name, in metres and in radians. A mil is NATO's.
LENGTH_UNITS = {
    "m": 1.0,
    "mm": 1e-3,
    "cm": 1e-2,
    "km": 1e3,
    "ft": 0.3048,
    "inches": 0.0254,
    "nmi": 1852.0,
    "miles": 1609.344,
}
ANGLE_UNITS = {"rad": 1.0, "deg": math.tau / 360, "mil": math.tau / 6400}
MAX_BEARING = math.tau + 1  # well over a full turn

SNAPSHOTS = 41  # The values are compared at this many steps.
UNIT_SNAPSHOTS = 9  # Trying every unit is slow, so the median of only this many decides it.
LONGEST_GAP = 64  # steps; a station is left out of a snapshot that falls in a longer gap between its samples
# A length may be off by its bias, which is the larger of these two, plus its noise and any interpolation's error.
LAYOUT_SHARE, SMALLEST_LENGTH_BIAS = 0.03, 0.3  # of the layout's size; metres
BEARING_BIAS = 0.1  # radians
NOISE_DEVIATIONS = 2.0
MEDIAN_SECOND_DIFFERENCE = 1.65  # the median magnitude of the second differences of white noise, in standard deviations
CLEARLY_BETTER = 3.0  # A unit must reduce the misfit by this factor.
MISFIT_OF_FEW = 10.0  # tolerances; a few values may fit any unit by chance, so they must be this far off
# Outliers spoil some snapshots, but a fault in the setup spoils nearly all.
USUAL_BIAS_SHARE = 1 / 3  # of the biases above, for the tolerances of these two limits
DOUBTFUL_MISFIT, DOUBTFUL_RUN = 1.5, 14  # tolerances, at this many snapshots in a row, or at all if they are fewer
IMPOSSIBLE_MISFIT, IMPOSSIBLE_SHARE = 15.0, 0.9  # tolerances, at this share of all the snapshots

_WHAT_TO_CHECK = "check their units, their order, the direction of bearings, and where each station is"
UNWRAPPED = "the bearings grow past a full turn, and are taken as unwrapped radians; convert them if they are degrees"


class _Reading(NamedTuple):
    """Another way to read one kind of value: scale × value + offset is then in metres or radians."""

    kind: str
    words: str
    advice: str
    scale: float
    offset: float = 0.0


def _unit_reading(kind: str, unit: str, words: str) -> _Reading:
    scale = (LENGTH_UNITS | ANGLE_UNITS)[unit]
    return _Reading(kind, f"in {words}", f"multiply them by {scale:.6g}, or name a log's column {kind}_{unit}", scale)


_DEGREES = _unit_reading("bearing", "deg", "degrees")
_READINGS = (
    _unit_reading("range", "mm", "millimetres"),
    _unit_reading("range", "cm", "centimetres"),
    _unit_reading("range", "inches", "inches"),
    _unit_reading("range", "ft", "feet"),
    _unit_reading("range", "km", "kilometres"),
    _unit_reading("range", "nmi", "nautical miles"),
    _unit_reading("range", "miles", "statute miles"),
    _DEGREES,
    _Reading("bearing", "clockwise from north", "subtract each from a quarter turn", -1.0, math.pi / 2),
)
# It takes the scales and offsets of several readings, one row for each, and gives their misfits in tolerances.
_Misfit = Callable[[Matrix, Matrix], Vector]


def large_bearing_error(bearings: ArrayLike, ranges: ArrayLike = ()) -> InputError:
    """Returns the error for bearings that are too large for radians. `ranges` are those of the same stations."""
    size = np.nanmax(np.abs(bearings))
    causes = []
    if np.size(ranges) and not (np.less(bearings, 0).any() or (np.abs(ranges) > 360).any()):
        causes.append("the range and the bearing may be swapped: give the range first")
    if size * _DEGREES.scale <= MAX_BEARING:
        causes.append(f"the bearings are probably in degrees: {_DEGREES.advice}")
    elif not causes and size * ANGLE_UNITS["mil"] <= MAX_BEARING:
        causes.append("the bearings are probably in mils or milliradians: convert them to radians")
    cause = "; or ".join(reversed(causes)) or "a missing one must be NaN"
    return InputError(f"a bearing of {size:g} is over a full turn; {cause}; unwrapped radians must start within a turn")


def check_units(
    model: Model,
    values: Sequence[Matrix],
    r: ArrayLike,
    steps: Sequence[NDArray[np.int64]] | None = None,
    names: Sequence[str] | None = None,
    has_x0: bool = True,
) -> list[str]:
    """Raises InputError if the values cannot fit the model's stations, and returns warnings if they may not.

    Stations with a user's function or matrix are not checked.

    Args:
        model: The model with the stations.
        values: An array for each station, whose last axis is one sample. NaN is a missing value.
        r: The setting `filter.r`.
        steps: For each station, the rising steps of its samples. By default it has one at every step.
        names: The stations' names for a message. By default they are their indices.
        has_x0: False if the model's x0 is only a default.
    """
    indices = [i for i, station in enumerate(model.stations) if station.is_planar]
    if not indices:
        return []
    stations = [model.stations[i] for i in indices]
    layout = Layout(stations)
    series = []
    for i in indices:
        for column in values[i].reshape(-1, values[i].shape[-1]).T:
            rows = np.flatnonzero(~np.isnan(column))
            series.append(_Series(rows if steps is None else steps[i][rows], column[rows]))
    if not any(len(each.steps) for each in series):
        return []
    deviations = np.concatenate([np.sqrt(station.first_guess(r).diagonal()) for station in stations])
    labels = [str(names[i] if names else i) for i in indices]
    comparison = _Comparison(layout, series, deviations) if len(stations) > 1 else None

    warnings = []
    # A bearing is always a station's last value.
    if large := [i for i in indices if model.stations[i].angles and (np.abs(values[i][..., -1]) > MAX_BEARING).any()]:
        is_confirmed = comparison is not None and comparison.is_confirmed()
        if not all(_look_unwrapped(values[i][..., -1], steps[i] if steps else None, is_confirmed) for i in large):
            bearings = np.concatenate([values[i][..., -1].ravel() for i in large])
            raise large_bearing_error(bearings, np.concatenate([values[i][..., :-1].ravel() for i in large]))
        if not is_confirmed:
            warnings.append(UNWRAPPED)
    if comparison:
        warnings += comparison.check(labels)
    if len(series) <= 2 and has_x0 and not model.starts_from_data:  # So few values can seldom contradict each other.
        _check_start(layout, series, deviations, labels, model)
    return warnings


def _look_unwrapped(bearings: Matrix, steps: NDArray[np.int64] | None, may_start_anywhere: bool) -> bool:
    """True if each series of a station's bearings starts within a turn, and moves by at most half a turn a step."""
    for one_series in np.atleast_2d(bearings):
        rows = np.flatnonzero(~np.isnan(one_series))
        has_jump = (np.abs(np.diff(one_series[rows])) > math.pi * np.diff(rows if steps is None else steps[rows])).any()
        is_large = np.abs(one_series[rows]) > MAX_BEARING
        if is_large.any() and (has_jump or (is_large[0] and not may_start_anywhere)):
            return False
    return True


class _Series(NamedTuple):
    """One value of one station, such as its range, at each step that has it."""

    steps: NDArray[np.int64]
    values: Vector


def _evenly_chosen(count: int, most: int) -> NDArray[np.intp]:
    return np.linspace(0, count - 1, min(most, count)).astype(np.intp)


class _Comparison:
    """Compares several stations' values at a few steps, where they must all see one position."""

    def __init__(self, layout: Layout, series: list[_Series], deviations: Vector) -> None:
        self._layout, self._deviations = layout, deviations
        self._values, self._scatter = _snapshots(layout, series, deviations)
        sites = layout.sites[layout.is_range | layout.is_bearing]
        self._length_bias = LAYOUT_SHARE * np.abs(sites[:, None] - sites).max(initial=0.0)
        self._as_given = np.ones((1, len(series))), np.zeros((1, len(series)))
        self._are_few = len(series) <= 2 or len(self._values) <= 3

    def is_confirmed(self) -> bool:
        """True if the values fit as they are, and are too many to do so by chance."""
        return not self._are_few and len(self._deviations) > 3 and self._misfit_of_units(*self._as_given)[0] <= 1

    def check(self, labels: list[str]) -> list[str]:
        """Raises InputError for a wrong unit or a large misfit, and returns a warning for a smaller one."""
        if not len(self._values):
            return []
        allowance = MISFIT_OF_FEW if self._are_few else 1
        if (given := self._misfit_of_units(*self._as_given)[0]) > allowance:
            limit = min(1.0, given / CLEARLY_BETTER)
            _blame_a_unit(self._layout, labels, self._misfit_of_units, limit, "the stations' layout")
        length_bias = max(USUAL_BIAS_SHARE * self._length_bias, SMALLEST_LENGTH_BIAS)
        biases = np.where(self._layout.is_bearing, USUAL_BIAS_SHARE * BEARING_BIAS, length_bias)
        misfits = self._misfits(self._values, np.maximum(biases + self._scatter, self._deviations))
        if np.mean(misfits > IMPOSSIBLE_MISFIT * allowance) >= IMPOSSIBLE_SHARE:
            raise InputError(f"no position fits the stations' values; {_WHAT_TO_CHECK}")
        runs = sliding_window_view(misfits, min(DOUBTFUL_RUN, len(misfits)))
        if runs.min(axis=1).max() > DOUBTFUL_MISFIT * allowance:
            return [f"the stations' values disagree by more than their noise; {_WHAT_TO_CHECK}"]
        return []

    def _misfit_of_units(self, scales: Matrix, offsets: Matrix) -> Vector:
        rows = _evenly_chosen(len(self._values), UNIT_SNAPSHOTS)
        values, scatter, bias = self._values[rows], self._scatter[rows], max(self._length_bias, SMALLEST_LENGTH_BIAS)
        # A larger unit must not seem to fit merely because it makes the scatter larger, so that is capped.
        for_lengths = bias + np.minimum(scatter * np.abs(scales[:, None]), scatter + 5 * bias)
        # The noise of a bearing cannot be measured from the values, because in degrees it would excuse anything.
        for_bearings = BEARING_BIAS + NOISE_DEVIATIONS * self._deviations
        tolerances = np.where(self._layout.is_bearing, for_bearings, for_lengths)
        return np.asarray(np.median(self._misfits(values * scales[:, None] + offsets[:, None], tolerances), axis=-1))

    def _misfits(self, values: Matrix, tolerances: Matrix) -> Matrix:
        """Returns each snapshot's largest residual, in tolerances, at the position that fits it best."""
        _, residuals = self._layout.fit(values, tolerances)
        return np.asarray(np.abs(residuals).max(axis=-1).min(axis=0))


def _snapshots(layout: Layout, series: list[_Series], deviations: Vector) -> tuple[Matrix, Matrix]:
    """Returns the values, interpolated to a few steps, and the scatter of each. Both are snapshots × values."""
    candidates = np.unique(np.concatenate([each.steps[:: len(each.steps) // 200 + 1] for each in series]))
    values = np.full((len(candidates), len(series)), math.nan)
    scatter = np.zeros_like(values)
    for i, (steps, samples) in enumerate(series):
        if not len(steps):
            continue
        before = np.maximum(steps.searchsorted(candidates, side="right") - 1, 0)
        after = np.minimum(steps.searchsorted(candidates), len(steps) - 1)
        is_covered = (
            (steps[0] <= candidates) & (candidates <= steps[-1]) & (steps[after] - steps[before] <= LONGEST_GAP)
        )
        earlier = _without_outliers(samples, before)
        change = _without_outliers(samples, after) - earlier
        if layout.is_bearing[i]:
            change = (change + math.pi) % math.tau - math.pi
        share = (candidates - steps[before]) / np.maximum(steps[after] - steps[before], 1)
        values[is_covered, i] = (earlier + share * change)[is_covered]
        noise = deviations[i]
        if len(samples) > 3:
            noise = np.median(np.abs(np.diff(samples[:1000], 2))) / MEDIAN_SECOND_DIFFERENCE
        scatter[:, i] = NOISE_DEVIATIONS * noise + np.abs(change) * np.minimum(share, 1 - share)
    # Two values can seldom disagree, so snapshots with three are used if there are any.
    counts = np.count_nonzero(~np.isnan(values), axis=1)
    rows = np.flatnonzero(counts >= max(min(counts.max(), 3), 2))
    rows = rows[_evenly_chosen(len(rows), SNAPSHOTS)]
    return values[rows], scatter[rows]


def _without_outliers(samples: Vector, indices: NDArray[np.intp]) -> Vector:
    """Returns the median of each of these samples and its two neighbours. That keeps steady motion as it is."""
    return np.asarray(np.median(samples.take(indices[:, None] + np.arange(-1, 2), mode="clip"), axis=1))


def _check_start(layout: Layout, series: list[_Series], deviations: Vector, labels: list[str], model: Model) -> None:
    """Compares the first values with x0. As x0 may be a rough guess, only a close match in another unit counts."""
    first_step = min(each.steps[0] for each in series if len(each.steps))
    first = np.array([each.values[0] if first_step in each.steps[:1] else math.nan for each in series])
    F = model.F[:2]
    expected, gradients = layout.measure(complex(*F @ model.x0))
    spread = math.sqrt(np.linalg.eigvalsh(F @ model.P0 @ F.T)[-1])
    tolerances = 3 * np.hypot(deviations, spread * np.abs(gradients))

    def misfit(scales: Matrix, offsets: Matrix) -> Vector:
        errors = np.abs(layout.difference(first * scales + offsets, expected)) / tolerances
        # Any value would match an expected one near zero, in a unit that is small enough.
        is_trivial = (np.abs(scales) < 1) & (np.abs(expected) < 2 * tolerances)
        return np.asarray(np.nanmax(np.where(is_trivial, math.inf, errors), axis=1))

    if first_step <= 1 and misfit(np.ones((1, len(series))), np.zeros((1, len(series))))[0] > CLEARLY_BETTER:
        _blame_a_unit(layout, labels, misfit, 1.0, "x0")


def _blame_a_unit(layout: Layout, labels: list[str], misfit: _Misfit, limit: float, reference: str) -> None:
    """Raises InputError if another reading of the values has a misfit under the limit."""
    for group in _groups_of_readings(layout, labels):
        scales = np.array([np.where(applies, reading.scale, 1.0) for reading, applies, _ in group])
        offsets = np.array([np.where(applies, reading.offset, 0.0) for reading, applies, _ in group])
        misfits = misfit(scales, offsets)
        if misfits.min() < limit:
            best, _, whose = group[misfits.argmin()]
            # Two ranges fit any unit in which their circles meet.
            rivals = [
                reading.words
                for (reading, _, other), value in zip(group, misfits, strict=True)
                if (reading.kind, other) == (best.kind, whose) and value <= min(limit, 1.5 * misfits.min() + 0.01)
            ]
            advice = best.advice if len(rivals) == 1 else "give them in metres and radians"
            problem = f"the {best.kind}s{whose} do not fit {reference}, but would {' or '.join(rivals)}"
            raise InputError(f"{problem}; {advice}")


def _groups_of_readings(layout: Layout, labels: list[str]) -> Iterator[list[tuple[_Reading, NDArray[np.bool_], str]]]:
    """Yields the readings that apply to all stations, and then those for one alone, each with the values it changes."""
    # Bearings alone would always fit in degrees: all would point east, at a very distant target.
    usable = [reading for reading in _READINGS if reading != _DEGREES or not layout.is_bearing.all()]
    readings = [(reading, layout.names == reading.kind) for reading in usable]
    for_all = [(reading, applies, "") for reading, applies in readings if applies.any()]
    for_one = [
        (reading, applies & (layout.station_of == index), f" of station {labels[index]}")
        for reading, applies in readings
        if applies.sum() > 1
        for index in layout.station_of[applies]
    ]
    yield from filter(None, (for_all, for_one))
