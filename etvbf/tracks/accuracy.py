"""A fix's stated accuracy: the radius in metres that holds the true position 68% of the time, as on Android.

Other conventions are converted on the assumption that the error is normal, and alike in all directions.
"""

from enum import Enum
from math import hypot, log, nan, sqrt

FINEST, COARSEST = 1e-3, 1e6  # metres; receivers write zero, −1 or a huge number for "not known"
AXIS_95 = 1.96  # standard deviations that hold the error along one axis 95% of the time
_UNKNOWN_HDOP = 99


class FixType(Enum):
    """Each value is the accuracy that we assume for that type of fix at an HDOP of 1."""

    NONE = -1.0  # not measured: no fix, dead reckoning, or typed in
    PLAIN = 4.0
    DIFFERENTIAL = 2.0
    RTK_FLOAT = 0.5
    RTK_FIXED = 0.03


# The quality digit of NMEA's GGA sentence, and the mode letter of its other sentences.
NMEA_FIX_TYPES = {
    **dict.fromkeys("067NEM", FixType.NONE),
    **dict.fromkeys("29D", FixType.DIFFERENTIAL),
    **dict.fromkeys("5F", FixType.RTK_FLOAT),
    **dict.fromkeys("4R", FixType.RTK_FIXED),
}


def from_radius(radius: float, share: float) -> float:
    """From a radius that holds the true position another share of the time."""
    return radius * _deviations(0.68) / _deviations(share)


def from_deviations(east: float, north: float) -> float:
    """From the standard deviations along two axes."""
    return _deviations(0.68) * hypot(east, north) / sqrt(2)


def from_hdop(hdop: float, fix_type: FixType = FixType.PLAIN) -> float:
    """HDOP is the factor by which the satellites' geometry magnifies the error. A plain fix says nothing without it."""
    if 0 < hdop < _UNKNOWN_HDOP:
        return hdop * fix_type.value
    return nan if fix_type is FixType.PLAIN else fix_type.value


def _deviations(share: float) -> float:
    """The radius that holds that share of the errors, in standard deviations along one axis."""
    return sqrt(-2 * log(1 - share))
