"""One target that several stations watch: its filter, its step grid and its replay, with no socket and no clock.

Each station has a timeline of its own, which reads its messages and silences by its own clock and tells the target
the evidence. The target closes a step once every station that is live has told of it, or when it is overdue for
half of them. So one that lags, or runs ahead, holds no one up: its evidence is a blank until it comes, and is then
replayed.
"""

import math
from collections import deque
from typing import Any

from common.schemes import stations as station_schemes
from common.schemes.base import AtEstimator
from common.settings.keys import EstimatorSettings
from common.viewpoint import Viewpoint
from common.wire.messages import GRACE, Measurement, NoFix, PeerError, Session
from estimator_node.history import History
from estimator_node.timeline import FARTHEST_AHEAD, Published, Timeline
from etvbf.accuracy import Unseen, radius
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE
from etvbf.filters.running import RunningFilter

RECENT_NOISES = 25

Told = tuple[int, bytes]  # the kind of a station's evidence, and the evidence


class Target:
    """`first_due` is when the stations are to take their first step, if they have not begun already."""

    def __init__(
        self, session: Session, running: RunningFilter, settings: EstimatorSettings, first_due: float | None
    ) -> None:
        self.session, self.filter, self.settings = session, running, settings
        self.stations: dict[int, StationTimeline] = {}  # by their place in the model
        self.published_out: list[Published] = []
        self.closed = session.first_step - 1
        self.deadline = math.inf
        self._first_due = first_due
        self._has_accuracy = session.has_accuracy
        self._unseen = Unseen(session.error_shared).variance
        self._history = History(running, session.first_step, settings.replay_window)
        self._told: dict[int, list[Told]] = {}
        self._nothing: list[Told] = [(BLANK, running.blank)] * running.sensors
        self._changed = math.inf  # the first closed step whose evidence is no longer what the filter took
        self._expected: dict[int, list[list[float]]] = {}

    @property
    def oldest(self) -> int:
        """The first step of which evidence can still be used."""
        window = self.settings.replay_window if self.settings.replay else 0
        return max(self.closed + 1 - window, self.session.first_step)

    def due(self, step: int) -> float | None:
        """When a step's samples are expected; None while no clock tells."""
        if clocked := self._clocked():
            return _middle([station.deadline_of(step) for station in clocked]) - GRACE * self.session.step_seconds
        return self._first_due and self._first_due + (step - 1) * self.session.step_seconds

    def tell(self, index: int, step: int, told: Told) -> None:
        if step >= self.oldest and (row := self._told.setdefault(step, self._nothing.copy()))[index] != told:
            row[index] = told
            if step <= self.closed:
                self._changed = min(self._changed, step)

    def expected(self, step: int) -> list[list[float]]:
        """What each station is predicted to measure at a step to come."""
        if step not in self._expected:
            state = self.filter.snapshot()
            for _ in range(step - self.closed - 1):
                self.filter.advance(self.filter.all_blank)
            self._expected[step] = self.filter.expected()
            self.filter.restore(state)
        return self._expected[step]

    def settle(self, now: float) -> None:
        """Call it after anything has happened to a station, and at `deadline`."""
        while True:
            self._replay()
            step = self.closed + 1
            clocked = [station for station in self._clocked() if step <= station.last_step]
            awaited = [s for s in clocked if not s.is_stale and s.session.first_step <= step] or clocked
            self.deadline = _middle([station.deadline_of(step) for station in awaited])
            if not awaited or (now < self.deadline and any(station.closed < step for station in awaited)):
                return
            for station in clocked:  # Their clocks differ a little, and all that are past their time count as silent.
                if station.closed + 1 == step and station.deadline_of(step) <= now + GRACE * self.session.step_seconds:
                    station.close_next(now)
            self._replay()
            self._close(step, min(self.deadline, now))

    def _clocked(self) -> list["StationTimeline"]:
        """A station that has gone keeps time only if all have."""
        clocked = [station for station in self.stations.values() if station.deadline_of(0) < math.inf]
        return [station for station in clocked if station.is_connected] or clocked

    def _replay(self) -> None:
        if self._changed <= self.closed:
            self._history.rewind(first := int(self._changed))
            self._changed = math.inf
            for step in range(first, self.closed + 1):
                self._take(step)

    def _take(self, step: int) -> list[int]:
        kinds, evidence = zip(*self._told.get(step, self._nothing), strict=True)
        self._history.advance(b"".join(evidence))
        self._expected.clear()
        for index, station in self.stations.items():
            if kinds[index] == MEASUREMENT:
                station.answer(step)
        return list(kinds)

    def _close(self, step: int, due: float) -> None:
        kinds, self.closed = self._take(step), step
        self._told.pop(self.oldest - 1, None)
        n, numbers = len(self.session.F), self.filter.estimate.tolist()
        kind = next((kind for kind in (MEASUREMENT, SILENCE) if kind in kinds), BLANK)
        accuracy = math.nan
        if self._has_accuracy:
            accuracy = radius(numbers[n] + self._unseen, numbers[n + 1], numbers[2 * n + 1] + self._unseen)
        no_noise = [math.nan] * len(self.session.H) ** 2  # Each station has its own.
        estimate = [*numbers[: n + n * n], *no_noise, numbers[-1]]
        self.published_out.append(Published(step, kind, estimate, self.filter.weights.tolist(), due, accuracy))
        noises = self.filter.noises()
        for index, station in self.stations.items():
            station.conclude(Published(step, kinds[index], noises[index].ravel().tolist(), [], due, math.nan))


def _middle(times: list[float]) -> float:
    return sorted(times)[(len(times) - 1) // 2] if times else math.inf


class StationTimeline(Timeline):
    """What it publishes of a step is its own kind of evidence, with its learned R as the estimate."""

    def __init__(self, session: Session, target: Target, index: int) -> None:
        self.target, self.index = target, index
        self._noises: deque[list[float]] = deque(maxlen=RECENT_NOISES)
        self._unanswered: set[int] = set()
        super().__init__(session, target.filter, target.settings)

    @property
    def deadline(self) -> float:
        return min(super().deadline, self.target.deadline)

    def deadline_of(self, step: int) -> float:
        return self._clock.deadline(step)

    @property
    def noise(self) -> list[float] | None:
        """Its R as lately learned, row after row; None if it has sent nothing. The median passes over an outlier's."""
        if not (self._noises and self.counts["received"]):
            return None
        return sorted(self._noises)[len(self._noises) // 2]

    def can_reach(self, step: int) -> bool:
        return super().can_reach(step) and step <= self.target.closed + FARTHEST_AHEAD

    def tick(self, now: float) -> None:
        if super().deadline <= now:
            self.close_next(now)

    def close_next(self, now: float) -> None:
        self._close(now)

    def receive(self, message: Measurement | NoFix, now: float) -> None:
        step, is_timely_for_itself = message.step, message.step > self.closed
        super().receive(message, now)
        if isinstance(message, Measurement):
            self.counts["late"] += is_timely_for_itself and step <= self.target.closed
            if step < self.target.oldest:
                raise PeerError("too late", "a message for a step that is past replaying")
            self._unanswered.add(step)

    def answer(self, step: int) -> None:
        """The filter has just taken its measurement of this step."""
        if step in self._unanswered:
            self._unanswered.remove(step)
            self._scheme.measured(step)

    def conclude(self, published: Published) -> None:
        """The target has closed a step."""
        if self.session.first_step <= published.step <= self.last_step:
            self.published_out.append(published)
            if published.evidence != BLANK:
                self._noises.append(published.estimate)
            if self.ledger.newest.has_fix and self._clock.is_running and not self.is_stale:
                self._scheme.closed(published.step, self.closed)

    def _own_scheme(self) -> AtEstimator:
        viewpoint = Viewpoint(self.target.filter.model, self.index)
        return station_schemes.at_estimator(self.session, self.filter.x, self.references_out, viewpoint, self._expected)

    def _expected(self, step: int) -> list[float]:
        return self.target.expected(step)[self.index]

    def _take(self, step: int, kind: int, evidence: Any, due: float, newest: int, z: list[float] | None) -> None:
        self.target.tell(self.index, step, (kind, evidence))

    def _replay(self, first: int, newest: int, measured: int | None = None) -> None:
        for step in range(max(first, self._oldest), self.closed + 1):
            self.target.tell(self.index, step, self._evidence(step, newest))
