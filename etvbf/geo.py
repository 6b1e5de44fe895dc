"""Degrees on WGS 84 to local metres and back, by the azimuthal equidistant projection.

Distance and bearing from the origin are true everywhere, so there is no zone edge and no trouble at the
antimeridian. An origin is (latitude, longitude); x is east and y is north.
"""

import math
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pyproj import Geod

Origin = tuple[float, float]
_EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438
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


def true_velocity(origin: Origin, x: Values, y: Values, vx: Values, vy: Values) -> tuple[Values, Values]:
    """A velocity in the plane at (x, y), as its true east and north components over the ground.

    Away from the origin the plane's axes turn from east and north, and it stretches what lies across the line
    to the origin. The turn is exact; the stretch is that of the sphere which fits best halfway.
    """
    maths: Any = np if isinstance(x, np.ndarray) else math
    bearing, distance = maths.atan2(x, y), maths.hypot(x, y)
    _, latitude, back = _ellipsoid().fwd(*_repeated(origin, x), maths.degrees(bearing), distance)
    flattening = 1 - _ECCENTRICITY_SQUARED * maths.sin(maths.radians(origin[0] + latitude) / 2) ** 2
    arc = distance * flattening / (_EQUATOR_RADIUS * math.sqrt(1 - _ECCENTRICITY_SQUARED)) + 1e-12
    sine, cosine = maths.sin(bearing), maths.cos(bearing)
    outward, across = vx * sine + vy * cosine, (vx * cosine - vy * sine) * maths.sin(arc) / arc
    sine, cosine = -maths.sin(maths.radians(back)), -maths.cos(maths.radians(back))
    return outward * sine + across * cosine, outward * cosine - across * sine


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
