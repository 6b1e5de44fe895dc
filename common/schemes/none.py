"""No feedback. The sensor follows its own samples with a fixed gain, and adds that state to each measurement.

Both ends roll the state forward. It only has to be the same at both, so it is rounded to about five bytes.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from common.schemes.base import Agreed, AtEstimator, AtSensor, Scheme
from common.schemes.rolling import RolledStates
from common.settings.keys import Scenario
from common.wire.messages import Measurement, PeerError, Reference, Session
from etvbf.arrays import Matrix, Vector, shaped
from etvbf.errors import InputError
from etvbf.models.model import Model, on_each_axis

POSITION_GAIN, VELOCITY_GAIN = 0.8, 0.5
# The state is rounded until it moves the reference by about this share of the trigger's width.
ROUNDING = 1 / 16


def resolution_for(model: Model, Y: Matrix, ages: Iterable[int]) -> list[float]:
    """How finely each state is sent, from how far it moves the reference after these numbers of steps."""
    views = [model.H @ np.linalg.matrix_power(model.F, age) for age in ages]
    reach = np.max([np.sqrt(np.diag(view.T @ Y @ view)) for view in views], axis=0)
    resolution: list[float] = (ROUNDING / reach.clip(1e-9)).tolist()
    return resolution


class _Code:
    """A state as small whole steps away from its measurement."""

    def __init__(self, session: Session) -> None:
        self.lift = np.linalg.pinv(np.array(session.H))
        self._resolution = np.array(session.resolution)

    def encode(self, state: Vector, z: Sequence[float]) -> list[int]:
        steps = np.nan_to_num((state - self.lift.dot(z)) / self._resolution)
        return [round(step) for step in steps.clip(-(2.0**61), 2.0**61).tolist()]

    def decode(self, code: Sequence[int], z: Sequence[float]) -> Vector:
        state: Vector = self.lift.dot(z) + self._resolution * code
        return state


class Follower(AtSensor):
    def __init__(self, session: Session, scenario: Scenario) -> None:
        super().__init__(session, scenario)
        self._F, self._H, self._state = np.array(session.F), np.array(session.H), np.array(session.x0)
        self._code = _Code(session)
        self._gain = _gain(scenario, self._F, self._H, session.period)
        self._direct_gain = self._code.lift @ self._H @ self._gain
        self._steps_since_sample = 0

    @staticmethod
    def hello_keys(model: Model, Y: Matrix, scenario: Scenario) -> dict[str, Any]:
        return {"resolution": resolution_for(model, Y, ages=range(len(model.F)))}

    def agree(self, session: Session) -> None:
        super().agree(session)
        self._states = RolledStates(session, lookahead=1)

    def reference(self, step: int, z: list[float] | None) -> Agreed | None:
        self._follow(z)
        self._states.forget(step)
        return self._states.at(step)

    def sending(self, measurement: Measurement) -> Measurement:
        code = self._code.encode(self._state, measurement.z)
        self._states.add(measurement.step, self._code.decode(code, measurement.z), measurement.level, lookahead=1)
        return replace(measurement, tracker=code)

    def _follow(self, z: list[float] | None) -> None:
        self._state = self._F.dot(self._state)
        self._steps_since_sample += 1
        if z is None:
            return
        gain = self._gain
        if self._steps_since_sample > 1:
            # The error built up over the whole gap, so it says that much less about the rates.
            gain = self._direct_gain + (gain - self._direct_gain) / self._steps_since_sample
        self._state = self._state + gain.dot(z - self._H.dot(self._state))
        self._steps_since_sample = 0


def _gain(scenario: Scenario, F: Matrix, H: Matrix, period: float) -> Matrix:
    if scenario.feedback.gain is not None:
        return np.array(scenario.feedback.gain)
    if scenario.model.F is None and scenario.model.H is None:
        return on_each_axis([[POSITION_GAIN], [VELOCITY_GAIN / period]])
    # For any other model, the steady Kalman gain for equal process and measurement noise.
    P = np.eye(len(F))
    for _ in range(100):
        P = F @ P @ F.T + np.eye(len(F))
        gain: Matrix = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(len(H)))
        P = P - gain @ H @ P
    return gain


class Reader(AtEstimator):
    loss_hides_reference = True

    def __init__(self, session: Session, x: Vector, outbox: list[Reference]) -> None:
        super().__init__(session, x, outbox)
        self._code, self._states = _Code(session), RolledStates(session, lookahead=1)

    @staticmethod
    def check_hello(session: Session) -> None:
        if np.min(shaped("resolution", session.resolution or [], (len(session.F),))) <= 0:
            raise InputError("resolution: must be positive")

    def check(self, measurement: Measurement) -> None:
        super().check(measurement)
        if len(measurement.tracker or ()) != len(self.session.F):
            raise PeerError("malformed", "a measurement without the sensor's own state")

    def heard(self, measurement: Measurement) -> None:
        state = self._code.decode(measurement.tracker or (), measurement.z)
        self._states.add(measurement.step, state, measurement.level, lookahead=1)

    def reference(self, step: int) -> Agreed | None:
        return self._states.at(step)

    def forget(self, step: int) -> None:
        self._states.forget(step)


SCHEME = Scheme(Follower, Reader)
