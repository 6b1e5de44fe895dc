"""The place in the plane that one sample from each station points to."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Vector
from etvbf.models.stations import OWN, Station

STARTS = 8  # directions from which the search begins
AS_GOOD = 4.0  # A fit within this much of the best, in squared standard deviations, cannot be told from it.


def located(stations: Sequence[Station], values: Sequence[Vector], r: ArrayLike) -> Vector | None:
    """None if places far apart fit alike, as with one bearing or two ranges. NaN marks a missing value."""
    from scipy.optimize import least_squares  # slow to import, and seldom needed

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
    fits = [least_squares(misfit, places.mean(axis=0) + reach * np.array([at.real, at.imag])) for at in turns]
    best = min(fits, key=lambda fit: fit.cost)
    rivals = [fit.x - best.x for fit in fits if 2 * (fit.cost - best.cost) < AS_GOOD]
    return None if any(np.hypot(*away) > 0.01 * reach for away in rivals) else np.asarray(best.x)
