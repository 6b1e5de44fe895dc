"""Degrees on WGS 84 to local metres and back, by the azimuthal equidistant projection.

Distance and bearing from the origin are true everywhere, so there is no zone edge and no trouble at the
antimeridian. An origin is (latitude, longitude); x is east and y is north.
"""

from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pyproj import Geod

Origin = tuple[float, float]
Values = TypeVar("Values", float, NDArray[np.float64])


def to_metres(origin: Origin, latitude: Values, longitude: Values) -> tuple[Values, Values]:
    azimuth, _, distance = _ellipsoid().inv(*_repeated(origin, latitude), longitude, latitude)
    bearing = np.radians(azimuth)
    # Adding zero turns the origin's −0.0 into 0.0.
    x, y = distance * np.sin(bearing) + 0.0, distance * np.cos(bearing) + 0.0
    return (x, y) if isinstance(latitude, np.ndarray) else (float(x), float(y))


def to_degrees(origin: Origin, x: Values, y: Values) -> tuple[Values, Values]:
    azimuth, distance = np.degrees(np.arctan2(x, y)), np.hypot(x, y)
    longitude, latitude, _ = _ellipsoid().fwd(*_repeated(origin, x), azimuth, distance)
    return latitude, longitude


def _repeated(origin: Origin, like: Values) -> tuple[Any, Any]:
    """The origin as pyproj wants it: longitude first, and once for each point."""
    latitude, longitude = origin
    if isinstance(like, np.ndarray):
        return np.full(like.shape, longitude, dtype=float), np.full(like.shape, latitude, dtype=float)
    return longitude, latitude


@cache
def _ellipsoid() -> "Geod":
    from pyproj import Geod  # slow to load, and a track in metres never needs it

    return Geod(ellps="WGS84")
