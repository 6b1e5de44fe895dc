"""The filter on the sensor: it sees every sample, and the sensor sends its state. Both ends then extrapolate that
state with a motion model, which is called dead reckoning.

The trigger compares the filter's estimate with the dead-reckoned one, so an outlier costs no message. Each message is
complete in itself, so a lost one does no harm after the next has arrived. The estimator runs no filter.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import replace

from common.schemes.base import EstimatorHalf, Predictor, Reference, Scheme, SensorHalf
from common.schemes.no_feedback import NoFeedbackEstimator, resolution_for
from common.schemes.state_report import INITIAL_DEVIATION, StateReport, StateReportCodec, motion_of
from common.settings.description import RunDescription
from common.settings.keys import Scenario
from common.settings.models import build_model
from common.wire.messages import Measurement, PeerError, Session
from etvbf.accuracy import BiasVariance
from etvbf.arrays import Matrix
from etvbf.models.model import Model
from etvbf.triggers.budget import level_after, scale_at

if TYPE_CHECKING:
    from etvbf.filters.running import RunningFilter

HORIZON = 12  # The rounding of a velocity must stay harmless for this many steps.
# The sensor also sends when its variance has grown or shrunk by these factors since its last message.
GROWTH_TO_SEND, SHRINKAGE_TO_SEND = 2.0, 4.0
DEVIATION_GAIN = 0.03  # how quickly `StateReport.deviation` follows new silences


def _start_filter(model: Model, scenario: Scenario) -> "RunningFilter":
    from etvbf.filters.running import RunningFilter  # Imported here, so that no other sensor loads Numba.

    return RunningFilter(dataclasses.replace(model, noise=build_model(scenario.model).noise), scenario.filter)


class FilteringSensor(SensorHalf):
    # Many logs skip a few steps. Announcing a gap takes two messages, and no filter could misread it here.
    unannounced_gap = 3

    def __init__(self, session: Session, scenario: Scenario) -> None:
        super().__init__(session, scenario)
        model = Model(np.array(session.F), np.array(session.H), np.array(session.x0), np.array(session.P0))
        self._filter = _start_filter(model, scenario)
        self._motion, self._codec = motion_of(session), StateReportCodec(session)
        self._bias, self._measures_position = BiasVariance(session.effective_shared_error), session.measures_position
        self._H, self._Y, self._n = model.H, np.array(session.Y), len(model.F)
        # These turn each state's variance, and then the bias variance, into the units of the trigger.
        weights = np.append(np.diag(model.H.T @ self._Y @ model.H), np.trace(self._Y))
        self._variance_weights = weights / len(self._Y)
        self._current = StateReport(state=[], variances=[], bias_variance=0.0, deviation=INITIAL_DEVIATION)
        self._last_sent_variance = 0.0
        self._deviation = INITIAL_DEVIATION
        self._step_deviation: float | None = None  # It counts towards `_deviation` only if the step stays silent.
        self._age = 0  # steps since the last send
        self._level = 0  # of the rate budget, at the last send

    @staticmethod
    def hello_keys(model: Model, Y: Matrix, scenario: Scenario) -> dict[str, Any]:
        running = _start_filter(model, scenario)
        running.advance(running.blank)  # This compiles the filter before the first step is due.
        resolution = resolution_for(model, Y, ages=[*range(len(model.F)), HORIZON])
        return {"resolution": resolution, "on_road": RunDescription(scenario).source != "model"}

    def restart(self, session: Session) -> None:
        super().restart(session)
        self._reckoned: list[float] | None = None  # the state as the estimator predicts it

    def observe(self, z: list[float] | None, accuracy: float | None) -> list[float] | None:
        running, bias, n = self._filter, self._bias, self._n
        is_position = z is not None and self._measures_position
        extra_noise = bias.add_stated_accuracy(accuracy) if is_position else None
        running.advance(running.measurement(z, extra_noise) if z else running.blank)
        x = running.x.tolist()
        if z and is_position and bias.is_needed:
            bias.add_residual(z, x)
        if self._step_deviation is not None:
            self._deviation += DEVIATION_GAIN * (self._step_deviation - self._deviation)
            self._step_deviation = None
        variances = running.estimate[n : n + n * n : n + 1].tolist()  # the diagonal of P, which follows x
        self._current = StateReport(self._motion.augment(x), variances, bias.variance, self._deviation)
        return self._H.dot(running.x).tolist() if z else None

    def reference(self, step: int, z: list[float] | None) -> Reference | None:
        if self._reckoned is None:
            return None
        self._reckoned = self._motion.predict(self._reckoned)
        self._age += 1
        level = round(level_after(self._level, self.session.rate, self._age))
        scale = scale_at(level)
        # The estimator's uncertainty also includes the error that the trigger allows, which is 1 / scale.
        variance = self._total_variance(self._current) + 1 / scale
        known_variance = self._last_sent_variance + 1 / scale
        if variance > GROWTH_TO_SEND * known_variance or known_variance > SHRINKAGE_TO_SEND * variance:
            return None  # A silence would leave the estimator too certain, or far too uncertain.
        expected = self._H.dot(self._reckoned[: self._n])
        if z:
            error = z - expected
            self._step_deviation = float(error.dot(self._Y).dot(error)) * scale / len(z)
        return Reference(expected.tolist(), level)

    def on_send(self, measurement: Measurement) -> Measurement:
        code = self._codec.encode(self._current)
        as_received = self._codec.decode(code)
        self._reckoned, self._last_sent_variance = as_received.state, self._total_variance(as_received)
        self._age, self._level, self._step_deviation = 0, measurement.level, None
        return replace(measurement, z=[], tracker=code, accuracy=0)

    def _total_variance(self, report: StateReport) -> float:
        return float(self._variance_weights.dot([*report.variances, report.bias_variance]))


class DeadReckoningEstimator(EstimatorHalf):
    loss_changes_reference = True
    check_hello = staticmethod(NoFeedbackEstimator.check_hello)

    # Dead reckoning needs to know only that the sensor had a reference, and not its value.
    _ANY_REFERENCE = Reference(value=(), level=0)

    def __init__(self, session: Session, predictor: Predictor) -> None:
        super().__init__(session, predictor)
        self._code_length = StateReportCodec(session).length
        self._first_step_received = math.inf

    def check(self, measurement: Measurement) -> None:
        if measurement.z or len(measurement.tracker or ()) != self._code_length:
            raise PeerError("malformed", "a measurement that is not the state of the sensor's filter")

    def on_arrival(self, measurement: Measurement) -> None:
        self._first_step_received = min(self._first_step_received, measurement.step)

    def reference(self, step: int) -> Reference | None:
        return self._ANY_REFERENCE if step > self._first_step_received else None


SCHEME = Scheme(FilteringSensor, DeadReckoningEstimator)
