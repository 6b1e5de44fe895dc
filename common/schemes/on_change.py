"""The estimator answers each measurement with its state just after it, and both ends roll that forward.

A sensor whose answer does not come holds no reference, so it sends again. The ends therefore always agree.
"""

from common.schemes.base import Agreed, AtEstimator, AtSensor, Scheme, check_length
from common.schemes.rolling import RolledStates, SeenAfter
from common.wire.compact import narrowed
from common.wire.messages import Measurement, Reference, Session
from etvbf.arrays import Vector


def _await_answer(states: RolledStates, measurement: Measurement, session: Session) -> None:
    states.add(measurement.step, None, measurement.level, measurement.lookahead or session.lookahead)


class Asker(AtSensor):
    seen_after: SeenAfter | None = None

    def agree(self, session: Session) -> None:
        super().agree(session)
        self._states = RolledStates(session, session.lookahead, self.seen_after)

    def reference(self, step: int, z: list[float] | None) -> Agreed | None:
        self._states.forget(step)
        return self._states.at(step)

    def sending(self, measurement: Measurement) -> Measurement:
        _await_answer(self._states, measurement, self.session)
        return measurement

    def take(self, reference: Reference, step: int) -> None:
        check_length(reference, len(self.session.F))
        self._states.answer(reference.step, reference.value)


class Answerer(AtEstimator):
    def __init__(
        self, session: Session, x: Vector, outbox: list[Reference], seen_after: SeenAfter | None = None
    ) -> None:
        super().__init__(session, x, outbox)
        self._states = RolledStates(session, session.lookahead, seen_after)

    def heard(self, measurement: Measurement) -> None:
        _await_answer(self._states, measurement, self.session)

    def reference(self, step: int) -> Agreed | None:
        return self._states.at(step)

    def measured(self, step: int) -> None:
        state = narrowed(self.x.tolist(), self.session.compact)
        self._states.answer(step, state)
        if step < self.last_step:
            self.outbox.append(Reference(step, state))

    def forget(self, step: int) -> None:
        self._states.forget(step)


SCHEME = Scheme(Asker, Answerer)
