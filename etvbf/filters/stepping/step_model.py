"""`StepModel`, the record from which a compiled step reads its inputs, and in which it builds its linear model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import BLANK, UNMEASURED_VARIANCE, LinearObservation, StepMotion
from etvbf.models.cubature import CubaturePoint, allocate_points
from etvbf.models.model import Model
from etvbf.models.stations import Station
from etvbf.models.uneven import ContinuousMotion, placeholder_motion
from etvbf.native.compiler import kernel

# To make a filter use a known R in place of its own, the known R goes into the evidence's spread, and the observation
# is multiplied by this factor. The filter's own R is not multiplied, so it becomes negligible.
KNOWN_NOISE_SCALE = 2.0**30
NO_LENGTH = -1.0  # No step has this length, so a motion that has it is computed again.


@dataclass
class SensorGeometry:
    """Where a sensor is and what it measures, with its linear model for the current step."""

    code: int  # the sensor's kind, as in `Station.code`
    at: Vector
    height: float
    angles: Vector  # 1 for each measured value that is an angle, and otherwise 0
    unmeasured: Matrix  # All sensors' vectors have one length. This gives a huge variance to the unused entries.
    expected: Vector  # the predicted measurement
    H: Matrix
    Hx: Vector  # H times the point of linearisation; for a nonlinear sensor it differs from `expected`
    error_covariance: Matrix  # Ω, the covariance of the linearisation error


@dataclass
class StepModel:
    """All that a compiled step needs, apart from the filter's state and the evidence."""

    tuning: Any  # the filter's constants
    period: float  # in seconds
    continuous: ContinuousMotion
    callback: float  # the address of the callback that evaluates a user's f and h, or 0

    # The caller sets these for each step. It may also call `set_transition`, and set a linear sensor's H.
    step_in_periods: float
    control_effect: Vector  # B u
    observation_scale: float  # 1, or KNOWN_NOISE_SCALE

    # The step computes these, and passes `motion` and `observations` to the filter.
    control_gain: Matrix  # turns the control effect of one period into that of this step
    motion: StepMotion
    sensors: list[SensorGeometry]
    observations: list[LinearObservation]

    # Only a nonlinear model uses these.
    motion_points: list[CubaturePoint]
    sensor_points: list[CubaturePoint]
    x_prior: Vector  # the prediction about which the stations were first linearised
    P_prior: Matrix


@kernel
def set_transition(step_model: StepModel, F: Matrix) -> None:
    """Replaces the F of one period."""
    step_model.continuous.F = F
    step_model.motion.length = NO_LENGTH


def build_step_model(model: Model, tuning: Any) -> StepModel:
    """Returns the StepModel for steps of one period with no control input."""
    n, m = model.size
    H = np.zeros((m, n)) if model.stations else model.H
    stations = model.stations or [Station("position")]  # A linear sensor uses only H, so any kind will do.
    blank = LinearObservation(BLANK, loss=0.0, value=np.zeros(m), spread=np.zeros((m, m)), H=H)
    return StepModel(
        tuning,
        period=model.period,
        continuous=placeholder_motion(model.F),
        callback=0.0,
        step_in_periods=1.0,
        control_effect=np.zeros(n),
        observation_scale=1.0,
        control_gain=np.eye(n),
        motion=StepMotion(model.F, shift=np.zeros(n), growth=np.ones((n, n)), bend=np.zeros((n, n)), length=1.0),
        sensors=[_build_geometry(station, H) for station in stations],
        observations=[blank] * len(stations),
        motion_points=allocate_points(n if model.f else 0, n),
        sensor_points=allocate_points(n if model.stations else 0, m),
        x_prior=model.x0,
        P_prior=model.P0,
    )


def _build_geometry(station: Station, H: Matrix) -> SensorGeometry:
    m = len(H)
    indices = np.arange(m)
    if station.H is not None:
        H = np.vstack([station.H, H[station.size :]])
    return SensorGeometry(
        station.code,
        station.at,
        station.height,
        angles=np.isin(indices, station.angles).astype(float),
        unmeasured=np.diag(np.where(indices >= station.size, UNMEASURED_VARIANCE, 0.0)),
        expected=np.zeros(m),
        H=H,
        Hx=np.zeros(m),
        error_covariance=np.zeros((m, m)),
    )
