"""The paper's scheme: on closing step k, the estimator sends H F^L x as the reference for step k + L."""

import numpy as np

from common.schemes.base import Agreed, AtEstimator, AtSensor, Scheme, check_length
from common.wire.compact import narrowed
from common.wire.limits import MAX_LOOKAHEAD
from common.wire.messages import Measurement, PeerError, Reference, Session
from etvbf.arrays import Matrix, Vector
from etvbf.triggers.budget import level_after


class Listener(AtSensor):
    def agree(self, session: Session) -> None:
        super().agree(session)
        self._references: dict[int, Agreed] = {}

    def reference(self, step: int, z: list[float] | None) -> Agreed | None:
        return self._references.pop(step, None)

    def answered_step(self, reference: Reference) -> int:
        return reference.step - (reference.lookahead or self.session.lookahead)

    def take(self, reference: Reference, step: int) -> None:
        check_length(reference, len(self.session.H))
        if reference.step <= step:
            raise PeerError("late reference", "a reference for a step that has passed")
        if reference.step > step + 4 * MAX_LOOKAHEAD:
            raise PeerError("far future", "a reference for a step far ahead")
        self._references[reference.step] = Agreed(reference.value, reference.level)


class Predictor(AtEstimator):
    def __init__(self, session: Session, x: Vector, outbox: list[Reference]) -> None:
        super().__init__(session, x, outbox)
        self._references: dict[int, Agreed] = {}
        self._newest = Measurement(session.first_step - 1, 0, [])
        self._view = self._view_after(session.lookahead)

    def start(self) -> None:
        for step in range(1, self.session.lookahead + 1):
            self._predict(step, self._view_after(step))

    def heard(self, measurement: Measurement) -> None:
        if measurement.step > self._newest.step:
            if measurement.lookahead != self._newest.lookahead:
                self._view = self._view_after(measurement.lookahead or self.session.lookahead)
            self._newest = measurement

    def reference(self, step: int) -> Agreed | None:
        return self._references.get(step)

    def closed(self, step: int, sensor_step: int) -> None:
        if (ahead := step + (self._newest.lookahead or self.session.lookahead)) > sensor_step:
            self._predict(ahead, self._view)

    def forget(self, step: int) -> None:
        self._references.pop(step, None)

    def _predict(self, step: int, view: Matrix) -> None:
        # A reference that has left stands, even if a shorter lookahead could now better it.
        if step <= self.last_step and step not in self._references:
            newest = self._newest
            level = round(level_after(newest.level, self.session.rate, step - newest.step))
            value = narrowed(self._expected(step, view), self.session.compact)
            self._references[step] = Agreed(value, level)
            self.outbox.append(Reference(step, value, level, newest.lookahead))

    def _expected(self, step: int, view: Matrix) -> list[float]:
        return view.dot(self.x).tolist()  # type: ignore[no-any-return]

    def _view_after(self, steps: int) -> Matrix:
        """H F^steps."""
        view: Matrix = self.session.H @ np.linalg.matrix_power(np.array(self.session.F), steps)
        return view


SCHEME = Scheme(Listener, Predictor)
