"""A station: one of several sensors that watch the same target, each from its own place."""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, Vector, covariance, finite_array, shaped
from etvbf.checking import suggestion
from etvbf.errors import InputError
from etvbf.limits import MAX_MEASURED
from etvbf.models.functions import tried

POSITION, RANGE, BEARING, RANGE_BEARING, OWN = range(5)
# What each kind measures, in the order of the codes above.
KINDS = {"position": ("x", "y"), "range": ("range",), "bearing": ("bearing",), "range-bearing": ("range", "bearing")}
ANGLE_GUESS = 2e-4  # in rad²: the first guess of an angle's noise, which `filter.r` cannot give, being in m²


def seen(code: int, at: Vector, height: float, x: Vector) -> tuple[float, float]:
    """What a built-in kind measures of the state x. One that measures a single value has 0 for the second."""
    if code == POSITION:
        return x[0], x[1]
    east, north = x[0] - at[0], x[1] - at[1]
    if code == BEARING:
        return math.atan2(north, east), 0.0
    distance = math.sqrt(east * east + north * north + height * height)
    return distance, math.atan2(north, east) if code == RANGE_BEARING else 0.0


def wrapped(angle: float) -> float:
    """The same direction, from −π to π."""
    return angle - math.tau * math.floor(angle / math.tau + 0.5)


class Station:
    """`kind` is position, range, bearing or range-bearing, or a function h(x) whose values at `angles` are angles.

    `r` is the first guess of its noise and `y` its trigger's Y, where they differ from the filter's and the trigger's.
    `R` is its true noise, which only a simulation knows. Each is a matrix, its diagonal, or one number for all of that.
    """

    def __init__(
        self,
        kind: str | Callable[[Vector], ArrayLike],
        at: ArrayLike = (0.0, 0.0),
        height: float = 0.0,
        *,
        r: ArrayLike | None = None,
        y: ArrayLike | None = None,
        R: ArrayLike | None = None,
        angles: Sequence[int] = (),
    ) -> None:
        self.kind, self.r, self.y, self.R = kind, r, y, R
        self.at, self.height = shaped("at", at, (2,)), float(shaped("height", height, ()))
        if callable(kind):
            self.code, self.size, self.angles = OWN, 0, tuple(angles)  # `fitted` finds the size.
        elif isinstance(kind, str) and kind in KINDS:
            self.code, self.size = list(KINDS).index(kind), len(KINDS[kind])
            self.angles = tuple(i for i, name in enumerate(KINDS[kind]) if name == "bearing")
        else:
            known = ", ".join(KINDS)
            raise InputError(f"kind: expected {known} or a function, got {kind!r}{suggestion(str(kind), KINDS)}")

    def __repr__(self) -> str:
        return f"Station({self.kind!r}, at={self.at.tolist()}, height={self.height})"

    def fitted(self, x: Vector) -> "Station":
        """A copy that is checked against a state, with its noises as matrices."""
        station = copy.copy(self)
        if self.code == OWN:
            with np.errstate(all="ignore"):
                station.size = len(self.measure(x))
            if not 1 <= station.size <= MAX_MEASURED:
                raise InputError(f"h: must return 1 to {MAX_MEASURED} values, got {station.size}")
            if not set(self.angles) <= set(range(station.size)):
                raise InputError(f"angles: expected places from 0 to {station.size - 1}, got {list(self.angles)}")
        elif len(x) < 2:
            raise InputError(f"kind: {self.kind} needs a state that begins with a position in the plane")
        for key in ("r", "y", "R"):
            if (value := getattr(self, key)) is not None:
                setattr(station, key, station._matrix(key, value))
        return station

    def measure(self, x: Vector) -> Vector:
        """Its measurement of the state x, with no noise."""
        if callable(self.kind):
            return tried("h", self.kind, x)
        return np.array(seen(self.code, self.at, self.height, x)[: self.size])

    def nearest(self, reference: Sequence[float], z: Sequence[float]) -> list[float]:
        """The reference, with each angle moved by whole turns to lie within π of the sample's."""
        return [z[i] - wrapped(z[i] - c) if i in self.angles else c for i, c in enumerate(reference)]

    def first_guess(self, r: ArrayLike) -> Matrix:
        """Of its noise, given the filter's `r`."""
        return self._own_or("r", self.r, "filter.r", r, np.full(self.size, ANGLE_GUESS))

    def trigger_matrix(self, Y: ArrayLike, r: ArrayLike) -> Matrix:
        """Its Y, given the trigger's. By default an angle may stray by twice the first guess of its noise."""
        return self._own_or("y", self.y, "trigger.y", Y, 1 / (4 * self.first_guess(r).diagonal()))

    def _own_or(self, key: str, own: ArrayLike | None, name: str, shared: ArrayLike, for_angles: Vector) -> Matrix:
        """A setting that all stations share is for lengths, unless it is a matrix that treats the values unalike."""
        if own is not None:
            return self._matrix(key, own)
        given = finite_array(name, shared)
        if given.ndim == 2 and np.array_equal(given, given[0, 0] * np.eye(len(given))):
            given = given[0, 0]
        matrix = covariance(name, given, self.size)
        if not given.ndim:
            matrix[self.angles, self.angles] = for_angles[list(self.angles)]
        return matrix

    def _matrix(self, key: str, value: ArrayLike) -> Matrix:
        given = finite_array(key, value)
        return covariance(key, np.diag(given) if given.ndim == 1 else given, self.size)
