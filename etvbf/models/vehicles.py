"""Two models of a vehicle in the plane, whose position is measured unless stations or a function h are given."""

import math
from typing import Any

import numpy as np

from etvbf.arrays import Matrix, Vector, covariance
from etvbf.models.model import NEAR, Model, on_each_axis

TURN_RATE_UNIT = 0.01  # The noise in rad/s that goes with noise of 1 m/s in the velocity.
FIRST_TURN_RATE = 0.1  # in rad/s: its first standard deviation, when P0 is a number
# A first fix may be a kilometre off, and may be an airliner's.
ABOUT_FIRST_FIX = on_each_axis([[1000.0**2, 0], [0, 150.0**2]])


def constant_velocity(period: float = 1.0, **model: Any) -> Model:
    """The state is [x, y, vx, vy]. The keywords are those of `Model`."""
    return Model(straight(period), period=period, **_measured({"P0": _first_spread(model)} | model, 4))


def coordinated_turn(period: float = 1.0, **model: Any) -> Model:
    """The state is [x, y, vx, vy, ω]: the velocity turns anticlockwise at ω rad/s. The keywords are `Model`'s."""
    if np.ndim(model.get("P0", 0)) == 0:
        model["P0"] = np.diag(
            [*covariance("P0", model.get("P0", _first_spread(model)), 4).diagonal(), FIRST_TURN_RATE**2]
        )
    F = np.eye(5)
    F[:4, :4] = straight(period)
    return Model(F, f=turn, period=period, **_measured(model, 5))


def straight(period: float) -> Matrix:
    return on_each_axis([[1, period], [0, 1]])


def turn(x: Vector, dt: float) -> tuple[float, float, float, float, float]:
    vx, vy, angle = x[2], x[3], x[4] * dt
    # The chord of the arc points half-way round the turn. This form holds at ω = 0 too.
    half_sin, half_cos = math.sin(angle / 2), math.cos(angle / 2)
    chord = dt if angle == 0.0 else dt * half_sin / (angle / 2)
    sin, cos = 2 * half_sin * half_cos, 1 - 2 * half_sin * half_sin
    east, north = chord * (half_cos * vx - half_sin * vy), chord * (half_sin * vx + half_cos * vy)
    return x[0] + east, x[1] + north, cos * vx - sin * vy, sin * vx + cos * vy, x[4]


turn.noise_units = (1.0, 1.0, 1.0, 1.0, TURN_RATE_UNIT)  # type: ignore[attr-defined]


def _first_spread(model: dict[str, Any]) -> Matrix | float:
    """Only a sensor that places the target by itself can narrow a vague belief at once."""
    if not (model.get("h") or model.get("stations")):
        return ABOUT_FIRST_FIX
    kinds = {getattr(station, "kind", None) for station in np.ravel(model.get("stations", ()))}
    return ABOUT_FIRST_FIX if model.get("x0") is None and kinds & {"position", "range-bearing"} else NEAR


def _measured(model: dict[str, Any], n: int) -> dict[str, Any]:
    return model if model.get("h") or model.get("stations") else {"H": np.eye(2, n)} | model
