"""No feedback: the sensor runs a fixed-gain tracker on all its samples, and adds its state to each measurement.

Both ends extrapolate that state. The state need not be precise, only the same at both ends, so it is quantised to about
five bytes.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from common.schemes.base import EstimatorHalf, Predictor, Reference, Scheme, SensorHalf
from common.schemes.extrapolation import ExtrapolatedReferences, LinearProjection
from common.settings.description import RunDescription
from common.settings.keys import Scenario
from common.settings.rules import OWN_MATRICES
from common.wire.messages import LARGEST_CODE, Measurement, PeerError, Session
from etvbf.arrays import Matrix, Vector, check_shape
from etvbf.errors import InputError
from etvbf.models.model import Model, on_each_axis

POSITION_GAIN, VELOCITY_GAIN = 0.8, 0.5
# One quantisation step of the state moves the reference by about this share of the trigger's width.
QUANTISATION = 1 / 16


def resolution_for(model: Model, Y: Matrix, ages: Iterable[int]) -> list[float]:
    """The quantisation step of each state, from how far that state moves the reference after each of `ages` steps."""
    projections = [model.H @ np.linalg.matrix_power(model.F, age) for age in ages]
    sensitivity = np.max([np.sqrt(np.diag(matrix.T @ Y @ matrix)) for matrix in projections], axis=0)
    resolution: list[float] = (QUANTISATION / sensitivity.clip(1e-9)).tolist()
    return resolution


class _StateQuantiser:
    """Codes a state by its difference from the state that the measurement alone suggests, which is small."""

    def __init__(self, session: Session) -> None:
        self.H_inverse = np.linalg.pinv(np.array(session.H))
        self._resolution = np.array(session.resolution)

    def encode(self, x: Vector, z: Sequence[float]) -> list[int]:
        counts = ((x - self.H_inverse.dot(z)) / self._resolution).tolist()
        return [0 if math.isnan(count) else round(min(max(count, -LARGEST_CODE), LARGEST_CODE)) for count in counts]

    def decode(self, code: Sequence[int], z: Sequence[float]) -> Vector:
        x: Vector = self.H_inverse.dot(z) + self._resolution * code
        return x


class FixedGainTracker:
    """A filter that is cheap enough for any sensor. For the usual vehicle it is an alpha-beta filter."""

    def __init__(self, session: Session, scenario: Scenario) -> None:
        self.x = np.array(session.x0)
        self._F, self._H = np.array(session.F), np.array(session.H)
        self._gain = _gain(scenario, self._F, self._H, session.period)
        self._measured_gain = np.linalg.pinv(self._H) @ self._H @ self._gain  # the part for the measured states
        self._steps_since_sample = 0

    def advance(self, z: list[float] | None) -> None:
        self.x = self._F.dot(self.x)
        self._steps_since_sample += 1
        if z is None:
            return
        gain = self._gain
        if self._steps_since_sample > 1:
            # The error built up over the whole gap, so the gain on the velocities is divided by the gap's length.
            gain = self._measured_gain + (gain - self._measured_gain) / self._steps_since_sample
        self.x = self.x + gain.dot(z - self._H.dot(self.x))
        self._steps_since_sample = 0


def _gain(scenario: Scenario, F: Matrix, H: Matrix, period: float) -> Matrix:
    if scenario.feedback.gain is not None:
        return np.array(scenario.feedback.gain)
    if not OWN_MATRICES.is_in(RunDescription(scenario)):
        return on_each_axis([[POSITION_GAIN], [VELOCITY_GAIN / period]])
    # Any other model gets the steady-state Kalman gain for equal process and measurement noise.
    P = np.eye(len(F))
    for _ in range(100):  # The Riccati recursion settles within these iterations.
        P = F @ P @ F.T + np.eye(len(F))
        gain: Matrix = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(len(H)))
        P = P - gain @ H @ P
    return gain


class NoFeedbackSensor(SensorHalf):
    def __init__(self, session: Session, scenario: Scenario) -> None:
        super().__init__(session, scenario)
        self._tracker, self._quantiser = FixedGainTracker(session, scenario), _StateQuantiser(session)

    @staticmethod
    def hello_keys(model: Model, Y: Matrix, scenario: Scenario) -> dict[str, Any]:
        return {"resolution": resolution_for(model, Y, ages=range(len(model.F)))}

    def restart(self, session: Session) -> None:
        super().restart(session)
        project = LinearProjection(session)
        self._references = ExtrapolatedReferences(session, lookahead=1, project=project, prior=session.x0)

    def reference(self, step: int, z: list[float] | None) -> Reference | None:
        self._tracker.advance(z)
        self._references.forget(step)
        return self._references.at(step)

    def on_send(self, measurement: Measurement) -> Measurement:
        code = self._quantiser.encode(self._tracker.x, measurement.z)
        x_as_received = self._quantiser.decode(code, measurement.z)
        self._references.add(measurement.step, x_as_received, measurement.level, lookahead=1)
        return replace(measurement, tracker=code)


class NoFeedbackEstimator(EstimatorHalf):
    loss_changes_reference = True

    def __init__(self, session: Session, predictor: Predictor) -> None:
        super().__init__(session, predictor)
        self._quantiser = _StateQuantiser(session)
        project = predictor.projection_for(session)
        self._references = ExtrapolatedReferences(session, lookahead=1, project=project, prior=session.x0)

    @staticmethod
    def check_hello(session: Session) -> None:
        if np.min(check_shape("resolution", session.resolution or [], (len(session.F),))) <= 0:
            raise InputError("resolution: must be positive")

    def check(self, measurement: Measurement) -> None:
        super().check(measurement)
        if len(measurement.tracker or ()) != len(self.session.F):
            raise PeerError("malformed", "a measurement without the sensor's own state")

    def on_arrival(self, measurement: Measurement) -> None:
        x = self._quantiser.decode(measurement.tracker or (), measurement.z)
        self._references.add(measurement.step, x, measurement.level, lookahead=1)

    def reference(self, step: int) -> Reference | None:
        return self._references.at(step)

    def forget(self, step: int) -> None:
        self._references.forget(step)


SCHEME = Scheme(NoFeedbackSensor, NoFeedbackEstimator)
