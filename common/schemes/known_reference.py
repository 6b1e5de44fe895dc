"""The two classic triggers whose reference both ends know with no feedback, and with nothing added to a measurement.

Send-on-delta compares a sample with the last one sent. The open-loop trigger of Han et al. compares it with zero.
"""

import numpy as np

from common.schemes.base import EstimatorHalf, Predictor, Reference, Scheme, SensorHalf
from common.schemes.extrapolation import ExtrapolatedReferences
from common.wire.messages import Measurement, Session


class _HeldReferences(ExtrapolatedReferences):
    """Each measurement sets the reference, which then stays constant until the next."""

    def __init__(self, session: Session) -> None:
        self._zero = np.zeros(len(session.H)) if session.reference == "zero" else None
        super().__init__(session, lookahead=1, project=lambda value, *_: value.tolist(), prior=self._zero)

    def follow(self, measurement: Measurement) -> None:
        value = np.array(measurement.z) if self._zero is None else self._zero
        self.add(measurement.step, value, measurement.level, lookahead=1)


class KnownReferenceSensor(SensorHalf):
    def restart(self, session: Session) -> None:
        super().restart(session)
        self._references = _HeldReferences(session)

    def reference(self, step: int, z: list[float] | None) -> Reference | None:
        self._references.forget(step)
        return self._references.at(step)

    def on_send(self, measurement: Measurement) -> Measurement:
        self._references.follow(measurement)
        return measurement


class KnownReferenceEstimator(EstimatorHalf):
    def __init__(self, session: Session, predictor: Predictor) -> None:
        super().__init__(session, predictor)
        self._references = _HeldReferences(session)
        # Zero stays zero, but under a rate budget a lost measurement has changed the trigger's sensitivity.
        self.loss_changes_reference = session.reference == "last-sent" or session.rate is not None

    def on_arrival(self, measurement: Measurement) -> None:
        self._references.follow(measurement)

    def reference(self, step: int) -> Reference | None:
        return self._references.at(step)

    def forget(self, step: int) -> None:
        self._references.forget(step)


SCHEME = Scheme(KnownReferenceSensor, KnownReferenceEstimator)
