"""The paper's scheme: after estimating step k, the estimator sends its prediction of the sample at step k + L.

L is the *lookahead*. It is 1 in the paper, and larger where the feedback needs more than one step to arrive.
"""

from common.limits import MAX_LOOKAHEAD
from common.schemes.base import EstimatorHalf, Predictor, Reference, Scheme, SensorHalf, check_length
from common.wire.compact import round_to_float32
from common.wire.messages import Feedback, Measurement, PeerError, Session
from etvbf.triggers.budget import level_after


class EveryStepSensor(SensorHalf):
    def restart(self, session: Session) -> None:
        super().restart(session)
        self._references: dict[int, Reference] = {}

    def reference(self, step: int, z: list[float] | None) -> Reference | None:
        return self._references.pop(step, None)

    def origin_step(self, feedback: Feedback) -> int:
        return feedback.step - (feedback.lookahead or self.session.lookahead)

    def on_feedback(self, feedback: Feedback, step: int) -> None:
        check_length(feedback, self._feedback_length())
        if feedback.step <= step:
            raise PeerError("late reference", "a reference for a step that has passed")
        if feedback.step > step + 4 * MAX_LOOKAHEAD:  # This generous bound only limits memory use.
            raise PeerError("far future", "a reference for a step far ahead")
        self._references[feedback.step] = Reference(feedback.value, feedback.level)

    def _feedback_length(self) -> int:
        return len(self.session.H)


class EveryStepEstimator(EstimatorHalf):
    def __init__(self, session: Session, predictor: Predictor) -> None:
        super().__init__(session, predictor)
        self._references: dict[int, Reference] = {}
        # The newest measurement gives the trigger's level and the lookahead that the sensor wants.
        self._newest = Measurement(step=session.first_step - 1, sequence=0, z=[])

    def on_start(self) -> None:
        for step in range(1, self.session.lookahead + 1):
            self._send_reference(step)

    def on_arrival(self, measurement: Measurement) -> None:
        if measurement.step > self._newest.step:
            self._newest = measurement

    def reference(self, step: int) -> Reference | None:
        return self._references.get(step)

    def on_close(self, step: int, sensor_step: int) -> None:
        future_step = step + (self._newest.lookahead or self.session.lookahead)
        if future_step > sensor_step:
            self._send_reference(future_step)

    def forget(self, step: int) -> None:
        self._references.pop(step, None)

    def _send_reference(self, step: int) -> None:
        # A reference that was sent is never replaced, because the sensor may have used it already.
        if step > self.last_step or step in self._references:
            return
        session, newest = self.session, self._newest
        level = round(level_after(newest.level, session.rate, step - newest.step)) if session.rate else newest.level
        value = self._value_for(step)
        if session.compact is not None:
            value = round_to_float32(value, session.compact)
        self._references[step] = Reference(value, level)
        self.outbox.append(Feedback(step, value, level, newest.lookahead))

    def _value_for(self, step: int) -> list[float]:
        return self.predictor.predict_measurement(self.session, step)


SCHEME = Scheme(EveryStepSensor, EveryStepEstimator)
