"""Feedback on change: the estimator answers each measurement with its updated state, and both ends extrapolate that.

A sensor whose answer does not come holds no reference, so it sends again. The two ends therefore always agree.
"""

from common.schemes.base import EstimatorHalf, Predictor, Projection, Reference, Scheme, SensorHalf, check_length
from common.schemes.extrapolation import ExtrapolatedReferences, LinearProjection
from common.settings.keys import Scenario
from common.settings.models import build_model
from common.station_model import StationModel
from common.varying import VaryingProjection
from common.wire.compact import round_to_float32
from common.wire.messages import Feedback, Measurement, Session
from etvbf.arrays import Vector


def _await_answer(references: ExtrapolatedReferences, measurement: Measurement, session: Session) -> None:
    lookahead = measurement.lookahead or session.lookahead
    references.add(measurement.step, x=None, level=measurement.level, lookahead=lookahead)


def _projection(session: Session, scenario: Scenario) -> Projection:
    if session.station:
        return StationModel.of(session, scenario).project
    return VaryingProjection(build_model(scenario.model)) if session.varying else LinearProjection(session)


class OnChangeSensor(SensorHalf):
    def __init__(self, session: Session, scenario: Scenario) -> None:
        super().__init__(session, scenario)
        self._project = _projection(session, scenario)

    def restart(self, session: Session) -> None:
        super().restart(session)
        self._references = ExtrapolatedReferences(session, session.lookahead, self._project, prior=session.x0)

    def reference(self, step: int, z: list[float] | None) -> Reference | None:
        self._references.forget(step)
        return self._references.at(step)

    def on_send(self, measurement: Measurement) -> Measurement:
        _await_answer(self._references, measurement, self.session)
        return measurement

    def on_feedback(self, feedback: Feedback, step: int) -> None:
        check_length(feedback, len(self.session.F))
        self._references.set_state(feedback.step, feedback.value)


class OnChangeEstimator(EstimatorHalf):
    def __init__(self, session: Session, predictor: Predictor) -> None:
        super().__init__(session, predictor)
        project = predictor.projection_for(session)
        self._references = ExtrapolatedReferences(session, session.lookahead, project, prior=session.x0)

    def on_arrival(self, measurement: Measurement) -> None:
        _await_answer(self._references, measurement, self.session)

    def reference(self, step: int) -> Reference | None:
        return self._references.at(step)

    def on_update(self, step: int) -> bool:
        x = round_to_float32(self._answer_to(step).tolist(), self.session.compact)
        self._references.set_state(step, x)
        if step < self.last_step:
            self.outbox.append(Feedback(step, x))
        return True

    def forget(self, step: int) -> None:
        self._references.forget(step)

    def _answer_to(self, step: int) -> Vector:
        return self.predictor.x


SCHEME = Scheme(OnChangeSensor, OnChangeEstimator)
