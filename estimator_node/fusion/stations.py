"""A target that several stations watch. It differs from a single sensor's mainly in when it publishes a step.

Each station's reader closes steps, or stops waiting for their messages, by its own clock. The target publishes a step
once every live station's reader has closed it, or when the step is overdue for half of them. So a station that lags
or runs ahead delays no other: its evidence counts as a blank until it comes, and is then replayed.
"""

import math
from collections import deque

import numpy as np

from common.schemes.base import Projection
from common.settings.keys import EstimatorSettings
from common.station_model import StationModel
from common.wire.messages import GRACE, Session, TargetDescription
from estimator_node.evidence.reader import EvidenceReader
from estimator_node.evidence.types import StepEvidence
from estimator_node.fusion.estimate import StationStep, StepEstimate
from estimator_node.fusion.filtered import FilteredTarget
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE
from etvbf.filters.running import RunningFilter
from etvbf.models.station_bias import StationBias

RECENT_NOISES = 25  # steps, over which the median of a station's learned R is taken
LONGEST_WAIT_SECONDS = 1e5  # until a station's first step; the protocol allows no more


class StationTarget(FilteredTarget):
    """`first_due` is when the stations are to take their first step, or None if they have begun already."""

    def __init__(
        self,
        description: TargetDescription,
        settings: EstimatorSettings,
        running: RunningFilter,
        first_due: float | None,
    ) -> None:
        super().__init__(description, settings, running)
        if not settings.replay:
            self._replay_window = 0
        self._first_due, self._grace = first_due, GRACE * description.step_seconds
        self._indices: dict[str, int] = {}  # by the session's name
        self._predictions: dict[int, list[list[float]]] = {}  # by step, and then by the station's index
        self._recent_noises: dict[EvidenceReader, deque[list[float]]] = {}
        self._station_bias = StationBias(running.model.stations)
        self._unknown_R = [math.nan] * len(description.H) ** 2  # Each station has its own R.

    def add_sensor(self, session: Session, index: int = 0) -> EvidenceReader:
        self._indices[session.name] = index
        bias = session.station.bias if session.station else None
        self._station_bias.set_deviations(index, bias or [0.0] * len(session.H))
        reader = super().add_sensor(session, index)
        self._recent_noises[reader] = deque(maxlen=RECENT_NOISES)
        return reader

    def remove_sensor(self, reader: EvidenceReader) -> None:
        super().remove_sensor(reader)
        del self._recent_noises[reader]

    def start_of(self, session: Session, now: float) -> tuple[int, float]:
        due = self.expected_arrival(session.first_step) or now
        return session.first_step, min(due - now, LONGEST_WAIT_SECONDS)

    def learned_noise(self, reader: EvidenceReader) -> list[float] | None:
        """Returns the station's median R over recent steps, because an outlier raises R for a moment."""
        noises = self._recent_noises[reader]
        return sorted(noises)[len(noises) // 2] if noises and reader.counts.received else None

    def expected_arrival(self, step: int) -> float | None:
        """When a step's measurements are due, or None while that is not known."""
        if readers := self._timekeepers():
            return _median_deadline(readers, step) - self._grace
        return self._first_due and self._first_due + (step - 1) * self.description.step_seconds

    def update(self, now: float) -> None:
        while True:
            self._replay_if_revised()
            step = self.last_published_step + 1
            running = [reader for reader in self._timekeepers() if step <= reader.last_step]
            live = [reader for reader in running if not reader.is_stale and reader.session.first_step <= step]
            awaited = live or running
            self.deadline = _median_deadline(awaited, step)
            if not awaited or (now < self.deadline and any(reader.last_closed_step < step for reader in awaited)):
                return
            # The stations' clocks differ a little, so each whose message is overdue by now counts as silent.
            for reader in running:
                if reader.last_closed_step + 1 == step and reader.clock.deadline(step) <= now + self._grace:
                    reader.close_next(now)
            self._replay_if_revised()
            self._publish_next(min(self.deadline, now))

    def predict_measurement(self, session: Session, step: int) -> list[float]:
        if step not in self._predictions:
            state = self._filter.snapshot()
            for earlier in range(self.last_published_step + 1, step):
                self._filter.advance_step(earlier, self._filter.all_blank)
            self._predictions[step] = self._filter.expected_at(step)
            self._filter.restore(state)
        return self._predictions[step][self._indices[session.name]]

    def projection_for(self, session: Session) -> Projection:
        return StationModel(self._filter.model, self._indices[session.name]).project

    def _timekeepers(self) -> list[EvidenceReader]:
        """The readers whose clocks time the steps. Those of disconnected stations count only if no other is left."""
        running = [reader for reader in self.readers.values() if reader.clock.is_running]
        return [reader for reader in running if reader.is_connected] or running

    def _combine(self, row: list[StepEvidence]) -> bytes:
        self._predictions.clear()  # The filter is about to move on.
        return b"".join([evidence.data for evidence in row])

    def _on_new_references(self, reader: EvidenceReader, step: int) -> None:
        """Does nothing. A station that ran ahead had no reference at its later steps, so their evidence stays."""

    def _estimate(self, step: int, row: list[StepEvidence], due: float) -> StepEstimate:
        kinds = [evidence.kind for evidence in row]
        noises = self._filter.noises()
        stations = [StationStep(kind, R.ravel().tolist()) for kind, R in zip(kinds, noises, strict=True)]
        for index, reader in self.readers.items():
            if kinds[index] != BLANK and reader.session.first_step <= step <= reader.last_step:
                self._recent_noises[reader].append(stations[index].R)
        kind = MEASUREMENT if MEASUREMENT in kinds else SILENCE if SILENCE in kinds else BLANK
        x, P, _, iterations = self._read_filter()
        with_bias = P
        if self._station_bias.is_needed and self._has_accuracy:
            widened = np.reshape(P, (self._n, self._n))
            widened[:2, :2] += self._station_bias.add_step([each != BLANK for each in kinds], self.x, widened, noises)
            with_bias = widened.ravel().tolist()
        weights, accuracy = self._filter.weights.tolist(), self._accuracy(with_bias, self._bias.variance)
        return StepEstimate(step, kind, due, x, P, self._unknown_R, iterations, weights, accuracy, stations)


def _median_deadline(readers: list[EvidenceReader], step: int) -> float:
    deadlines = sorted([reader.clock.deadline(step) for reader in readers])
    return deadlines[(len(deadlines) - 1) // 2] if deadlines else math.inf
