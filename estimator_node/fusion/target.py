"""A target is one thing being estimated, from the evidence of one sensor or several.

It publishes each step once, in order. When the evidence of a published step is revised, it rewinds and replays. That
improves later estimates, and never takes back a published one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from common.schemes.base import Projection
from common.schemes.extrapolation import LinearProjection
from common.settings.keys import EstimatorSettings
from common.wire.messages import Measurement, Session, TargetDescription
from estimator_node.evidence.reader import EvidenceReader
from estimator_node.evidence.types import StepEvidence
from estimator_node.fusion.estimate import StepEstimate
from estimator_node.fusion.history import History, Rewindable
from etvbf.accuracy import radius
from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import BLANK, MEASUREMENT


class Target(ABC):
    """Subclasses say how the state is estimated. By default a step is published once its evidence is in."""

    can_read_silences = True
    weight_count = 0  # the length of each estimate's `weights`
    gain: Matrix | None = None  # in a control loop whose law is u = −K x

    def __init__(
        self,
        description: TargetDescription,
        settings: EstimatorSettings,
        estimation: Rewindable,
        blank: Any,
        stride: int,
        sensor_count: int = 1,
    ) -> None:
        """`blank` is what `estimation` takes from a sensor for a step of which nothing is known."""
        self.description = description
        self.readers: dict[int, EvidenceReader] = {}  # by the sensor's index
        self.outbox: list[StepEstimate] = []
        self.last_published_step = description.first_step - 1
        self.deadline = math.inf  # when `update` must be called, even if no reader has news
        self.blank = StepEvidence(BLANK, blank)
        self._settings, self._replay_window = settings, settings.replay_window
        self._n, self._has_accuracy = len(description.F), description.has_accuracy
        self._history = History(estimation, description.first_step, settings.replay_window, stride)
        self._evidence: dict[int, list[StepEvidence]] = {}  # by step, and then by the sensor's index
        self._all_blank = [self.blank] * sensor_count
        self._first_revised = math.inf  # the first published step whose evidence has changed since it was used
        self._project: Projection = LinearProjection(description)

    def add_sensor(self, session: Session, index: int = 0) -> EvidenceReader:
        reader = self.readers[index] = EvidenceReader(session, self, index, self._settings)
        return reader

    def remove_sensor(self, reader: EvidenceReader) -> None:
        if self.readers.get(reader.index) is reader:  # A newer session may have taken its place.
            del self.readers[reader.index]

    def start_of(self, session: Session, now: float) -> tuple[int, float] | None:
        """For a sensor that must keep time with others: its first step, and the seconds until that is due."""
        return None

    def learned_noise(self, reader: EvidenceReader) -> list[float] | None:
        """A station's own recent R, row after row. A single sensor's R is in the estimates."""
        return None

    @property
    def oldest_step(self) -> int:
        """The first step whose evidence can still be used."""
        return max(self.last_published_step + 1 - self._replay_window, self.description.first_step)

    def set_evidence(self, index: int, step: int, evidence: StepEvidence) -> None:
        row = self._evidence.get(step)
        if row is None:
            if step <= self.last_published_step and step < self.oldest_step:
                return
            row = self._evidence[step] = self._all_blank.copy()
        if step <= self.last_published_step and step < self._first_revised and row[index] != evidence:
            self._first_revised = step
        row[index] = evidence

    def update(self, now: float) -> None:
        """Replays what was revised and publishes what is ready.

        Call it after any reader has acted, and at `deadline`.
        """
        self._replay_if_revised()
        reader = self.readers[0]
        while self.last_published_step < reader.last_closed_step:
            self._publish_next(reader.closed_at)

    # What the schemes ask.

    @property
    @abstractmethod
    def x(self) -> Vector:
        """The state after the newest step."""

    def predict_measurement(self, session: Session, step: int) -> list[float]:
        return self._project(self.x, self.last_published_step, step)

    def projection_for(self, session: Session) -> Projection:
        return self._project

    # How the state is estimated.

    @abstractmethod
    def pack_measurement(self, message: Measurement, is_position: bool) -> StepEvidence: ...

    @abstractmethod
    def pack_silence(self, reference: Sequence[float], covariance: Matrix, loss_probability: float) -> StepEvidence: ...

    @abstractmethod
    def _estimate(self, step: int, row: list[StepEvidence], due: float) -> StepEstimate:
        """The estimate just after this row of evidence has been used."""

    def _combine(self, row: list[StepEvidence]) -> Any:
        """The evidence of all sensors, in the form that one step of the estimation takes."""
        return row[0].data

    def _accuracy(self, P: list[float], bias_variance: float) -> float:
        if not self._has_accuracy:
            return math.nan
        east, covariance, north = P[0], P[1], P[self._n + 1]  # P is flat, row after row.
        return radius(east + bias_variance, covariance, north + bias_variance)  # type: ignore[no-any-return]

    # The steps.

    def _publish_next(self, due: float) -> None:
        step = self.last_published_step + 1
        row = self._advance(step)
        self.last_published_step = step
        self._evidence.pop(step - self._replay_window, None)
        self.outbox.append(self._estimate(step, row, due))
        for reader in self.readers.values():
            if reader.session.first_step <= step <= reader.last_step:
                reader.on_publish(step)

    def _replay_if_revised(self) -> None:
        if self._first_revised > self.last_published_step:
            return
        first = int(self._first_revised)
        self._history.rewind(first)
        for step in range(first, self.last_published_step + 1):
            self._advance(step)
        self._first_revised = math.inf

    def _advance(self, step: int) -> list[StepEvidence]:
        row = self._evidence.get(step, self._all_blank)
        self._history.advance(self._combine(row))
        for index, reader in self.readers.items():
            if row[index].kind == MEASUREMENT and reader.on_update(step):
                self._on_new_references(reader, step)
        return row

    def _on_new_references(self, reader: EvidenceReader, step: int) -> None:
        """A late measurement has been answered in a replay, so the steps still to be replayed now have references."""
        reader.revise_from(step + 1, reader.last_closed_step)
