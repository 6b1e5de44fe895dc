"""What a recorded track is scored against: its true positions, or else a smoothed track from all its fixes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import etvbf
from etvbf.arrays import Matrix, Vector

FEWEST_FIXES, MOST_FIXES = 5, 500_000  # for smoothing
# A distance is wild if it is over this many metres, and this many times what nine in ten stay within.
WILD_METRES, WILD_FACTOR = 15.0, 10.0


class Reference(NamedTuple):
    """A row for each fix."""

    positions: Matrix  # NaN where nothing is known
    is_smoothed: bool
    wild: NDArray[np.bool]  # the fixes that lie far off
    spoiled: NDArray[np.bool]  # where those throw even `imm` with every fix far off, as a wild first fix must


def reference_of(times: Vector, fixes: Matrix, truth: Matrix) -> Reference:
    """Every trial replays the same fixes, so the work is done once."""
    return _reference_of(np.column_stack([times, fixes, truth]).tobytes())


@functools.lru_cache(maxsize=1)
def _reference_of(table: bytes) -> Reference:
    positions: Matrix
    times, fixes, positions = np.split(np.frombuffer(table).reshape(-1, 5), [1, 3], axis=1)
    can_filter = FEWEST_FIXES <= len(fixes) <= MOST_FIXES
    is_smoothed = can_filter and bool(np.isnan(positions).all())
    if is_smoothed:
        positions = _smoothed(times[:, 0], fixes)
    wild = spoiled = _is_wild(fixes - positions)
    if wild.any():
        spoiled = can_filter & _is_wild(_track_by(etvbf.estimate, times[:, 0], fixes) - positions)
    return Reference(positions, is_smoothed, wild, spoiled)


def _smoothed(times: Vector, fixes: Matrix) -> Matrix:
    """The smoother believes a wild fix at the start or after a gap. Run backwards, it finds those out."""
    positions = _track_by(etvbf.smooth, times, fixes)
    backwards = _track_by(etvbf.smooth, -times[::-1], fixes[::-1])[::-1]
    suspects = _is_wild(fixes - positions) | _is_wild(fixes - backwards)
    for _ in range(2 if suspects.any() else 0):  # The second pass takes back the good fixes beside a wild one.
        positions = _track_by(etvbf.smooth, times, np.where(suspects[:, None], np.nan, fixes))
        suspects = _is_wild(fixes - positions)
    return positions


def _track_by(method: Callable[..., Any], times: Vector, fixes: Matrix) -> Matrix:
    first = fixes[np.isfinite(fixes[:, 0]).argmax()]
    model = etvbf.constant_velocity(float(np.diff(times).min()))
    return np.asarray(method(fixes - first, model, "imm", times=times - times[0]).x[:, :2] + first)


def _is_wild(errors: Matrix) -> NDArray[np.bool]:
    distances = np.linalg.norm(errors, axis=1)
    known = distances[~np.isnan(distances)]
    usual = float(np.quantile(known, 0.9)) if known.size else 0.0
    return np.asarray(distances > max(WILD_METRES, WILD_FACTOR * usual))
