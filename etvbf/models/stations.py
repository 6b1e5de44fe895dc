"""`Station`: one of several sensors that observe the same target, each from its own position."""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, Vector, check_shape, count_rows, covariance, finite_array
from etvbf.checking import suggestion
from etvbf.errors import InputError
from etvbf.limits import MAX_MEASURED
from etvbf.models.functions import call_user_function

POSITION, RANGE, BEARING, RANGE_BEARING, USER_FUNCTION, LINEAR = range(6)
# What each kind measures, in the order of the codes above.
KINDS = {"position": ("x", "y"), "range": ("range",), "bearing": ("bearing",), "range-bearing": ("range", "bearing")}
ANGLE_VARIANCE = 2e-4  # The first guess of an angle's noise, in rad². `filter.r` is in m², so it cannot give this.


def measure_built_in(code: int, at: Vector, height: float, x: Vector) -> tuple[float, float]:
    """Returns what a station of a built-in kind measures in state x. If that is one value, the second is 0."""
    if code == POSITION:
        return x[0], x[1]
    east, north = x[0] - at[0], x[1] - at[1]
    if code == BEARING:
        return math.atan2(north, east), 0.0
    distance = math.sqrt(east * east + north * north + height * height)
    return distance, math.atan2(north, east) if code == RANGE_BEARING else 0.0


def wrap_angle(angle: float) -> float:
    """Returns the equivalent angle between −π and π."""
    return angle - math.tau * math.floor(angle / math.tau + 0.5)


class Station:
    """One of a `Model`'s sensors, which measures a target's position, range or bearing, or H x for any state x.

    Each of `r`, `y` and `R` may be a matrix, a list of its diagonal entries, or one number for all of those entries.

    Args:
        kind: "position", "range", "bearing" or "range-bearing", or a function h(x) that returns the measured values.
            A bearing is in radians, anticlockwise from the x axis.
        at: The station's position (x, y).
        height: Its height above the target's plane, which adds to a range.
        H: The matrix of a linear sensor, m × n, in place of `kind`. Such a station has no position.
        r: The first guess of its noise covariance. By default it comes from `filter.r`.
        y: Its trigger's matrix Y. By default it comes from the trigger that all stations share.
        R: Its true noise covariance, which only a simulation uses.
        angles: For a function h, the indices of the values that are angles.

    Example:
        >>> import etvbf
        >>> radar = etvbf.Station("range-bearing", at=[-300, 0], r=[100, 1e-4])
        >>> radar.measure([100, 0]).tolist()
        [400.0, 0.0]
        >>> model = etvbf.constant_velocity(stations=[radar, etvbf.Station("range", at=[0, 500])])
        >>> model.measurement_sizes
        [2, 1]
    """

    H: Matrix | None = None

    def __init__(
        self,
        kind: str | Callable[[Vector], ArrayLike] | None = None,
        at: ArrayLike = (0.0, 0.0),
        height: float = 0.0,
        *,
        H: ArrayLike | None = None,
        r: ArrayLike | None = None,
        y: ArrayLike | None = None,
        R: ArrayLike | None = None,
        angles: Sequence[int] = (),
    ) -> None:
        self.kind = kind if H is None else "linear"
        self.r, self.y, self.R = r, y, R
        self.at = check_shape("at", at, (2,))
        self.height = float(check_shape("height", height, ()))
        if H is not None:
            if kind is not None or self.at.any() or self.height or len(angles):
                raise InputError("H: a linear station has no kind, at, height or angles; give H alone")
            if callable(H):
                raise InputError("H: a station's matrix cannot vary with the step")
            self.code, self.size = LINEAR, count_rows("H", H, MAX_MEASURED)
            self.H = finite_array("H", H)
            self.angles: tuple[int, ...] = ()
        elif callable(kind):
            self.code = USER_FUNCTION
            self.size = 0  # `resolve` finds the size, by calling the function.
            self.angles = tuple(angles)
        elif isinstance(kind, str) and kind in KINDS:
            self.code = list(KINDS).index(kind)
            self.size = len(KINDS[kind])
            self.angles = tuple(i for i, name in enumerate(KINDS[kind]) if name == "bearing")
        else:
            known = ", ".join(KINDS)
            hint = (
                "; for a linear sensor, give H alone"
                if str(kind) in ("None", "linear")
                else suggestion(str(kind), KINDS)
            )
            raise InputError(f"kind: expected {known} or a function, got {kind!r}{hint}")

    @property
    def is_planar(self) -> bool:
        """True for the kinds that measure a position in the plane, or its range or bearing."""
        return self.code < USER_FUNCTION

    def __repr__(self) -> str:
        if self.H is not None:
            return f"Station(H={self.H.tolist()})"
        return f"Station({self.kind!r}, at={self.at.tolist()}, height={self.height})"

    def resolve(self, x: Vector) -> "Station":
        """Checks that the station can measure the state x. Returns a copy in which r, y and R are matrices."""
        station = copy.copy(self)
        if self.code == USER_FUNCTION:
            with np.errstate(all="ignore"):
                station.size = len(self.measure(x))
            if not 1 <= station.size <= MAX_MEASURED:
                raise InputError(f"h: must return 1 to {MAX_MEASURED} values, got {station.size}")
            if not set(self.angles) <= set(range(station.size)):
                raise InputError(f"angles: expected indices from 0 to {station.size - 1}, got {list(self.angles)}")
        elif self.H is not None:
            check_shape("H", self.H, (self.size, len(x)))
        elif len(x) < 2:
            raise InputError(f"kind: {self.kind} needs a state that begins with a position in the plane")
        for key in ("r", "y", "R"):
            if (value := getattr(self, key)) is not None:
                setattr(station, key, station._to_covariance(key, value))
        return station

    def measure(self, x: Vector) -> Vector:
        """Returns what the station measures in the state x, without noise."""
        if self.H is not None:
            return self.H @ x
        if callable(self.kind):
            return call_user_function("h", self.kind, x)
        return np.array(measure_built_in(self.code, self.at, self.height, x)[: self.size])

    def nearest(self, reference: Sequence[float], z: Sequence[float]) -> list[float]:
        """Returns the reference, with each angle moved by whole turns to lie within π of that angle in the sample z."""
        return [z[i] - wrap_angle(z[i] - c) if i in self.angles else c for i, c in enumerate(reference)]

    def first_guess(self, r: ArrayLike) -> Matrix:
        """Returns the first guess of the station's noise covariance, given the setting `filter.r`."""
        if self.r is not None:
            return self._to_covariance("r", self.r)
        return self._from_shared_setting("filter.r", r, for_angles=np.full(self.size, ANGLE_VARIANCE))

    def trigger_matrix(self, Y: ArrayLike, r: ArrayLike) -> Matrix:
        """Returns the station's Y, given the Y of the shared trigger and the setting `filter.r`.

        By default, the trigger's width for an angle is twice the first guess of the angle's standard deviation.
        """
        for_angles = 1 / (4 * self.first_guess(r).diagonal())
        if self.y is not None:
            return self._to_covariance("y", self.y)
        return self._from_shared_setting("trigger.y", Y, for_angles)

    def _from_shared_setting(self, name: str, shared: ArrayLike, for_angles: Vector) -> Matrix:
        """Returns this station's matrix for a setting that all stations share.

        A number, or a multiple of the identity, is meant for lengths, so angles take their entries from `for_angles`.
        Any other matrix is used as it is.
        """
        given = finite_array(name, shared)
        if given.ndim == 2 and np.array_equal(given, given[0, 0] * np.eye(len(given))):
            given = given[0, 0]
        matrix = covariance(name, given, self.size)
        if not given.ndim:
            matrix[self.angles, self.angles] = for_angles[list(self.angles)]
        return matrix

    def _to_covariance(self, key: str, value: ArrayLike) -> Matrix:
        given = finite_array(key, value)
        return covariance(key, np.diag(given) if given.ndim == 1 else given, self.size)
