"""The fixed-gain tracker that stands in for feedback in the mode `none`."""

import numpy as np

from common.settings.keys import Scenario
from etvbf.arrays import Matrix, Vector
from etvbf.models.linear import Model, on_each_axis

POSITION_GAIN, VELOCITY_GAIN = 0.8, 0.5
# The state is rounded until it moves the reference by about this share of the trigger's width.
ROUNDING = 1 / 16


class Tracker:
    def __init__(self, model: Model, gain: Matrix) -> None:
        self._F, self._H, self._gain = model.F, model.H, gain
        self._direct_gain = np.linalg.pinv(model.H) @ model.H @ gain
        self._steps_since_sample = 0
        self.state: Vector = model.x0

    def advance(self, z: list[float] | None) -> None:
        self.state = self._F.dot(self.state)
        self._steps_since_sample += 1
        if z is None:
            return
        gain = self._gain
        if self._steps_since_sample > 1:
            # The error built up over the whole gap, so it says that much less about the rates.
            gain = self._direct_gain + (gain - self._direct_gain) / self._steps_since_sample
        self.state = self.state + gain.dot(z - self._H.dot(self.state))
        self._steps_since_sample = 0


def tracker_gain(scenario: Scenario, model: Model, period: float) -> Matrix:
    if scenario.feedback.gain is not None:
        return np.array(scenario.feedback.gain)
    if scenario.model.F is None and scenario.model.H is None:
        return on_each_axis([[POSITION_GAIN], [VELOCITY_GAIN / period]])
    # For any other model, the steady Kalman gain for equal process and measurement noise.
    (n, m), F, H = model.size, model.F, model.H
    P = np.eye(n)
    for _ in range(100):
        P = F @ P @ F.T + np.eye(n)
        gain: Matrix = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(m))
        P = P - gain @ H @ P
    return gain


def resolution(model: Model, Y: Matrix) -> list[float]:
    """How finely each state is sent, from how far it moves the reference within a few steps."""
    views = [model.H @ np.linalg.matrix_power(model.F, j) for j in range(len(model.F))]
    reach = np.max([np.sqrt(np.diag(view.T @ Y @ view)) for view in views], axis=0)
    return (ROUNDING / reach.clip(1e-9)).tolist()  # type: ignore[no-any-return]
