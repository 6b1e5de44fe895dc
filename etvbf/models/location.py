"""The place in the plane that one sample from each station points to."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Vector
from etvbf.errors import InputError
from etvbf.models.model import Model
from etvbf.models.stations import OWN, Station

STARTS = 8  # directions from which the search begins
MOST_PASSES = 50
AS_GOOD = 4.0  # A fit within this much of the best, in squared standard deviations, cannot be told from it.


def at_rest(model: Model, firsts: Sequence[Vector], r: ArrayLike) -> Vector:
    """The state of a target that stands where each station's first sample points."""
    position = located(model.stations, firsts, r)
    if position is None:
        raise InputError("x0: needed, because the stations' first values do not tell where the target is")
    return np.concatenate([position, np.zeros(len(model.F) - 2)])


def located(stations: Sequence[Station], values: Sequence[Vector], r: ArrayLike) -> Vector | None:
    """None if places far apart fit alike, as with one bearing or two ranges. NaN marks a missing value."""
    heard = [(station, z) for station, z in zip(stations, values, strict=True) if not np.isnan(z).any()]
    if sum(len(z) for _, z in heard) < 2 or any(station.code == OWN for station in stations):
        return None
    scales = np.concatenate([np.sqrt(station.first_guess(r).diagonal()) for station, _ in heard])

    def misfit(place: Vector) -> Vector:
        errors = [z - station.nearest(station.measure(place).tolist(), z.tolist()) for station, z in heard]
        return np.asarray(np.concatenate(errors) / scales)

    places = np.array([station.at for station, _ in heard])
    reach = max(np.ptp(places), *(np.abs(z).max() for _, z in heard), 1.0)
    turns = np.exp(2j * np.pi * (np.arange(STARTS) + 0.3) / STARTS)
    fits = [_descended(misfit, places.mean(axis=0) + reach * np.array([at.real, at.imag]), reach) for at in turns]
    least, best = min(fits, key=lambda fit: fit[0])
    rivals = [place for cost, place in fits if cost - least < AS_GOOD]
    return None if any(math.dist(place, best) > 0.01 * reach for place in rivals) else best


def _descended(misfit: Callable[[Vector], Vector], place: Vector, reach: float) -> tuple[float, Vector]:
    """The least sum of squares near a place, and where it is, by Gauss–Newton. A sensor may not load SciPy for it."""
    errors, nudge = misfit(place), 1e-6 * reach
    for _ in range(MOST_PASSES):
        slopes = np.column_stack([misfit(place + nudge * axis) - errors for axis in np.eye(2)]) / nudge
        move = np.linalg.lstsq(slopes, -errors)[0]
        while math.hypot(*move) > nudge and np.square(misfit(place + move)).sum() > errors @ errors:
            move = move / 2
        if math.hypot(*move) <= nudge:
            break
        place = place + move
        errors = misfit(place)
    return float(errors @ errors), place
