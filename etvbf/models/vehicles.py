"""The two standard models of a vehicle in the plane: constant velocity and coordinated turn."""

import math
from typing import Any

import numpy as np

from etvbf.arrays import Matrix, Vector, covariance, duration
from etvbf.models.model import NARROW_VARIANCE, Model, on_each_axis

TURN_RATE_UNIT = 0.01  # the process noise in the rate of turn, in rad/s, for each 1 m/s of noise in the velocity
INITIAL_TURN_DEVIATION = 0.1  # the initial standard deviation of the rate of turn, in rad/s, when P0 is a number
# The default P0. A first fix may be a kilometre off, and the vehicle may be as fast as an airliner.
DEFAULT_VEHICLE_P0 = on_each_axis([[1000.0**2, 0], [0, 150.0**2]])


def constant_velocity(period: float = 1.0, **model: Any) -> Model:
    """Returns the model of a vehicle that keeps its velocity, apart from noise. The state is [x, y, vx, vy].

    Args:
        period: The length of one step, in seconds.
        **model: Keywords of `Model`, such as `x0`, `P0` and `stations`. The position (x, y) is measured, unless `H`,
            `h` or `stations` is given. The default P0 allows for errors of 1 km and 150 m/s. With `h` or `stations`
            it is 100, unless there is no `x0` and one station can locate the target by itself.

    Example:
        >>> import etvbf
        >>> model = etvbf.constant_velocity(period=0.5, x0=[0, 0, 10, 0], P0=25)
        >>> (model.F @ model.x0).tolist()
        [5.0, 0.0, 10.0, 0.0]
    """
    keywords = {"P0": _default_P0(model)} | model
    return Model(constant_velocity_matrix(duration("period", period)), period=period, **_add_default_H(keywords, 4))


def coordinated_turn(period: float = 1.0, **model: Any) -> Model:
    """Returns the model of a vehicle that keeps its speed and its rate of turn, apart from noise.

    The state is [x, y, vx, vy, ω], where the velocity turns anticlockwise at ω rad/s.

    Args:
        period: The length of one step, in seconds.
        **model: Keywords of `Model`, with the same defaults as in `constant_velocity`. If `P0` is a number, it applies
            to the first four states, and ω gets a standard deviation of 0.1 rad/s.

    Example:
        >>> import etvbf
        >>> model = etvbf.coordinated_turn(x0=[0, 0, 20, 0, 0.05], P0=25)
        >>> model.size
        (5, 2)
    """
    if np.ndim(model.get("P0", 0)) == 0:
        variances = covariance("P0", model.get("P0", _default_P0(model)), 4, may_be_singular=True).diagonal()
        model["P0"] = np.diag([*variances, INITIAL_TURN_DEVIATION**2])
    F = np.eye(5)
    F[:4, :4] = constant_velocity_matrix(duration("period", period))
    return Model(F, f=turn, period=period, **_add_default_H(model, 5))


def constant_velocity_matrix(period: float) -> Matrix:
    """Returns F of the constant-velocity model."""
    return on_each_axis([[1, period], [0, 1]])


def turn(x: Vector, dt: float) -> tuple[float, float, float, float, float]:
    """The motion function f of the coordinated-turn model: returns the state dt seconds after x."""
    vx, vy = x[2], x[3]
    angle = x[4] * dt
    # The vehicle moves along the chord of the arc, whose direction is its heading at half the angle.
    # Unlike the textbook form, this one does not divide by zero at ω = 0.
    half_sin, half_cos = math.sin(angle / 2), math.cos(angle / 2)
    chord = dt if angle == 0.0 else dt * half_sin / (angle / 2)
    sin, cos = 2 * half_sin * half_cos, 1 - 2 * half_sin * half_sin
    east, north = chord * (half_cos * vx - half_sin * vy), chord * (half_sin * vx + half_cos * vy)
    return x[0] + east, x[1] + north, cos * vx - sin * vy, sin * vx + cos * vy, x[4]


turn.noise_units = (1.0, 1.0, 1.0, 1.0, TURN_RATE_UNIT)  # type: ignore[attr-defined]


def _default_P0(keywords: dict[str, Any]) -> Matrix | float:
    """A vague prior suits nonlinear sensors only if one of them can locate the target by itself."""
    kinds = {getattr(station, "kind", None) for station in np.ravel(keywords.get("stations", ()))}
    if not _has_own_sensors(keywords) or kinds == {"linear"}:
        return DEFAULT_VEHICLE_P0
    can_locate = bool(kinds & {"position", "range-bearing"})
    return DEFAULT_VEHICLE_P0 if can_locate and keywords.get("x0") is None else NARROW_VARIANCE


def _add_default_H(keywords: dict[str, Any], n: int) -> dict[str, Any]:
    return keywords if _has_own_sensors(keywords) else {"H": np.eye(2, n)} | keywords


def _has_own_sensors(keywords: dict[str, Any]) -> bool:
    return bool(keywords.get("h") or keywords.get("stations"))
